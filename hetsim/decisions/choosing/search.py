"""The first candidate that meets a target."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from hetsim.core.results.intervals import CONFIDENCE
from hetsim.core.results.result import SIMULATION
from hetsim.decisions.choosing.answer import Answer
from hetsim.decisions.choosing.candidates import Candidates
from hetsim.decisions.choosing.searching import Search
from hetsim.decisions.choosing.targets import Target
from hetsim.support.errors import HetsimWarning
from hetsim.support.progress import watched


def search(
    build: Callable[[Any], Any],
    candidates: Iterable[Any],
    observable: str,
    *,
    below: float | None = None,
    above: float | None = None,
    method: str = SIMULATION,
    times: ArrayLike | None = None,
    confidence: float = CONFIDENCE,
    seed: int | None = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Answer:
    """Find the first candidate that meets a target, such as the fewest servers that keep a latency.

    The search bisects, so it solves at most 12 of 200 candidates. A simulation starts at the mean field's answer,
    and lengthens only the runs that are too close to the target to call. An unstable candidate fails the target.

    Args:
        build: Takes a candidate and returns its model. It may instead return the result of `replay`, of an
            approximation or of the exact solver, and `method` is then not used.
        candidates: The values to try, in an order along which the observable moves towards the target.
        observable: An observable's name. It may also be one entry, as in "queue_tail[3]", a percentile, as in
            "response_time_p99", or a simulation's outcome, as in "prevalence_peak".
        below, above: The target: the observable must be at most, or at least, this. Give one of the two.
        method: "simulation", "mean_field", "refined", "exact" or "replay".
        times: Output times, at each of which the target must hold. By default, it must hold in steady state.
        confidence: The chance that a simulation's decided answer is right, over all the runs that led to it.
        seed: Makes the search repeatable, unless it runs out of time. It is drawn if not given.
        max_seconds: A cap on the time of the whole search, but for compiling. For a simulation it is a minute by
            default.
        options: Further arguments of the method, such as `workers`, or the `duration` of a first run. With
            `until`, they are those of `first_passage`, and the observable is "probability" or "mean_time". For
            "replay", `requests` is the trace, and the others say how to read it.

    Returns:
        The answer: its `value`, its `estimate`, whether it is `decided`, and the candidates that were `tried`.

    Raises:
        InputError: If an argument is wrong, if a candidate's model is, or if the method does not apply to it.

    Warns:
        HetsimWarning: If the search is not decided, or no candidate meets the target.

    >>> import hetsim
    >>> def exchange(lines):  # Erlang's loss system, offered 5 calls in the time of one
    ...     return hetsim.Supermarket([1.0], 5 / lines, choices="all", buffer=1, counts=[lines])
    >>> answer = hetsim.search(exchange, range(1, 16), "loss_probability", below=0.01, method="exact")
    >>> answer.value, answer.decided
    (11, True)
    """
    pool = Candidates.of(build, candidates, Target.of(observable, below, above), method, times, seed, options)
    under_way = Search.of(pool, confidence, max_seconds)
    with watched("The search", options.get("progress"), cap="Set max_seconds to cap it.") as report:
        under_way.start_at_guess()
        answer = under_way.finish(report)
    if not answer.decided or answer.found is None:
        warnings.warn(repr(answer), HetsimWarning, stacklevel=2)
    return answer
