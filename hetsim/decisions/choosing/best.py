"""The best of some candidates."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, cast

from numpy.typing import ArrayLike

from hetsim.compare.tolerance import DEFAULT_TOLERANCE
from hetsim.core.results.intervals import CONFIDENCE
from hetsim.core.results.result import SIMULATION
from hetsim.decisions.choosing.candidates import Candidates
from hetsim.decisions.choosing.pick import Pick
from hetsim.decisions.choosing.selection import Selection
from hetsim.decisions.choosing.targets import Goal
from hetsim.support.errors import HetsimWarning
from hetsim.support.progress import watched


def best(
    build: Callable[[Any], Any],
    candidates: Iterable[Any],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    tolerance: float | str = DEFAULT_TOLERANCE,
    method: str = SIMULATION,
    times: ArrayLike | None = None,
    confidence: float = CONFIDENCE,
    seed: int | None = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Pick:
    """Pick the candidate with the lowest or the highest value of an observable, such as the best dispatch policy.

    Every candidate is solved once. A simulation then runs only those that may still beat the leader for longer, on
    common random numbers. An unstable candidate is worse than any other.

    Args:
        build: Takes a candidate and returns its model, or a finished result, as for `search`.
        candidates: The values to try, in any order.
        minimize, maximize: An observable's name, as for `search`. Give one of the two.
        tolerance: How far the pick may lie from the true best: a number in the observable's units, or a share of
            the pick's value such as "1%". Halving it takes up to four times as long.
        method: "simulation", "mean_field", "refined", "exact" or "replay".
        times: Output times. A candidate is then judged at its worst of them. By default, it is judged in steady state.
        confidence: The chance that a simulation's decided pick is within the tolerance of the true best.
        seed: Makes the pick repeatable, unless it runs out of time. It is drawn if not given.
        max_seconds: A cap on the whole time, but for compiling. For a simulation it is a minute by default.
        options: Further arguments of the method, such as `workers`, or the `duration` of a first run. With
            `until`, they are those of `first_passage`, and the observable is "probability" or "mean_time".

    Returns:
        The pick: its `value`, its `estimate`, whether it is `decided`, and the candidates that were `tried`.

    Raises:
        InputError: If an argument is wrong, if a candidate's model is, or if the method does not apply to it.

    Warns:
        HetsimWarning: If the pick is not decided, or no candidate has a value.

    >>> import hetsim
    >>> def pair(speed):  # two servers share a speed of 3, and each gets half of the jobs
    ...     return hetsim.Supermarket([speed, 3 - speed], 0.5, choices=1)
    >>> hetsim.best(pair, [0.25, 1, 1.5, 2.25], minimize="mean_response_time", seed=1).value
    1.5
    """
    pool = Candidates.of(build, candidates, Goal.of(minimize, maximize), method, times, seed, options)
    selection = Selection.of(pool, tolerance, confidence, max_seconds)
    cap = "Set max_seconds to cap it, or raise the tolerance."
    with watched("The choice of the best", options.get("progress"), cap=cap) as report:
        pick = cast(Pick, selection.finish(report))
    if not pick.decided or pick.found is None:
        warnings.warn(repr(pick), HetsimWarning, stacklevel=2)
    return pick
