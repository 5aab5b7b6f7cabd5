"""Whether each method agrees with the simulation, over all the points and observables of a campaign."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hetsim.compare.agreement import AGREES, Check, Judgement, Pair, judge
from hetsim.compare.comparison import Comparison
from hetsim.compare.orders import Errors
from hetsim.compare.tolerance import Tolerance
from hetsim.core.results import caveats
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.display import Displayed
from hetsim.core.results.result import METHODS, REPLAY, SIMULATION
from hetsim.support import checks
from hetsim.support.arrays import Array, same_width
from hetsim.support.errors import InputError, unknown

CHECKED_BY_DEFAULT = tuple(method for method in METHODS if method != REPLAY)
"""A replay keeps the order of its trace, so it answers another question than the model does."""


@dataclass(frozen=True, repr=False)
class Validation(Displayed):
    """What `hetsim.validate` returns. It is true if it has `passed`.

    Attributes:
        checks: One for each point, method and observable.
        confidence: The chance that all the intervals hold together.
        comparisons: The number of those intervals, which counts every entry and output time.
        unobserved: The number of entries that were left out as too rare to measure.
        missing: The number of methods that failed or have not finished.
        left_out: The entries that were left out, in words, for each observable.
        orders: In a sweep over n, a sentence on each approximation's order of convergence. `passed` ignores them.
    """

    checks: tuple[Check, ...]
    confidence: float
    comparisons: int
    unobserved: int
    missing: int
    left_out: tuple[str, ...] = ()
    orders: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether every check agrees, and no method is missing."""
        return not self.missing and all(check.verdict == AGREES for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def summary(self) -> str:
        """Sum the checks up.

        Returns:
            Text such as "Not passed (agrees: 5, differs: 1).", followed by what was left out and by the orders.
        """
        counts = Counter(check.verdict for check in self.checks)
        if self.missing:
            counts["missing"] = self.missing
        tally = ", ".join(f"{verdict}: {count}" for verdict, count in counts.items())
        text = f"{'Passed' if self.passed else 'Not passed'} ({tally})."
        if self.left_out:
            text += f" Left out as too rare to measure: {'; '.join(self.left_out)}."
        return " ".join([text, *self.orders])

    def __repr__(self) -> str:
        return f"<Validation: {self.summary()}>"


class NothingToValidateError(InputError):
    """No point has both a reference and another method."""


def validate_points(
    points: Iterable[Comparison],
    tolerance: float | str,
    confidence: float,
    methods: Sequence[str] | None,
    observables: Sequence[str] | None,
) -> Validation:
    """Check all the points together. `hetsim.validate` describes the arguments and the verdicts."""
    allowed = Tolerance.parse(tolerance)
    confidence = checks.fraction("confidence", confidence)
    methods, observables = _as_list(methods), _as_list(observables)
    for method in methods:
        if method not in METHODS:
            raise unknown("method", method, METHODS)

    pairs: list[Pair] = []
    missing, errors = 0, Errors()
    for index, point in enumerate(points):
        pairs += _pairs(index, point, methods or CHECKED_BY_DEFAULT, observables)
        missing += _count_missing(point, methods)
        errors.add(point)
    if not pairs:
        raise NothingToValidateError(
            "There is nothing to validate: run the simulation or the exact solver beside another method."
        )

    judgements, comparisons = judge(pairs, allowed, confidence)
    made = tuple(judgement.check for judgement in judgements if judgement.check is not None)
    if not made:  # everything was too rare to measure, which must not pass
        missing += 1
    unobserved = sum(int(judgement.left_out.sum()) for judgement in judgements)
    orders = tuple(own.sentence() for own in errors.convergences(confidence) if own.method in (methods or METHODS))
    return Validation(made, confidence, comparisons, unobserved, missing, _describe_left_out(pairs, judgements), orders)


def _as_list(names: Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _pairs(index: int, point: Comparison, methods: Sequence[str], observables: Sequence[str]) -> Iterator[Pair]:
    """Each of the methods beside the simulation, or else beside the exact answer. No `observables` means all."""
    reference = next((method for method in (SIMULATION, "exact") if method in point), None)
    if reference is None:
        return
    truth = point[reference]
    known, run = truth.observables, Diagnostics.of(truth.info)
    for name in observables:
        if name not in known:
            raise unknown("observable", name, known)
    for method, result in point.items():
        if method == reference or method not in methods:
            continue
        comparable = point.comparable(method) and point.comparable(reference)
        for name in observables or known:
            if name in result.observables:
                states = truth.states if truth.meaning(name).by_state else ()
                own = result.observables[name]
                yield Pair(index, method, reference, name, own, known[name], truth.times, run, comparable, states)


def _count_missing(point: Comparison, asked: Sequence[str]) -> int:
    """How many methods the checks need and the point lacks. No methods `asked` for means all that the study ran."""
    unfinished = {*point.failed, *point.pending}
    if not asked:
        return len(unfinished)
    absent = {method for method in asked if method not in point}
    return len(absent | (unfinished & {SIMULATION}))


def _describe_left_out(pairs: list[Pair], judgements: list[Judgement]) -> tuple[str, ...]:
    """Each observable that was not checked in full, with the entries and times that any point left out."""
    merged: dict[tuple[str, tuple[float, ...] | None], Array] = {}
    for pair, judgement in zip(pairs, judgements):
        key = pair.observable, None if pair.times is None else tuple(pair.times)
        earlier, later = merged.get(key, judgement.left_out), judgement.left_out
        if later.ndim:
            earlier, later = same_width(earlier, later)
        merged[key] = np.logical_or(earlier, later)
    return tuple(
        caveats.at_place(observable, caveats.place(left_out, None if times is None else np.array(times)))
        for (observable, times), left_out in merged.items()
        if left_out.any()
    )
