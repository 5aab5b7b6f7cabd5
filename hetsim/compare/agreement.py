"""The equivalence test of one method against the reference, on one observable.

The method agrees if the confidence interval of its difference from the reference lies within the tolerance. This is
Schuirmann's two one-sided tests, applied to every entry and output time at once.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hetsim.compare.tolerance import DEFAULT_TOLERANCE, Tolerance
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.digits import among
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import ROUNDING, critical_value
from hetsim.support.arrays import Array, widened

AGREES = "agrees"
DIFFERS = "differs"
UNDECIDED = "undecided"
NOT_MIXED = "not mixed"
NOT_COMPARABLE = "not comparable"

FAULT_LEVEL = 0.999
"""The confidence at which a simulation is said to miss the exact answer. Such a miss means a fault in hetsim, so a
sound simulation should be accused no more than once in a thousand validations."""
NEGLIGIBLE_SHARE = 0.01
"""A miss of the exact answer by less than this share of the tolerance is no fault. The control variate can narrow an
interval to the size of the solvers' own rounding."""


@dataclass(frozen=True, slots=True)
class Check:
    """The verdict on one method and one observable. The figures are those of the entry and time that decide it.

    Attributes:
        point: The number of the campaign's point, from 0.
        method: The method that was checked.
        reference: The method that it was checked against.
        observable: The observable's name.
        verdict: "agrees", "differs", "undecided", "not mixed" or "not comparable".
        where: The deciding time and entry, in words. Empty for an observable that is one number.
        difference: The method's value minus the reference's.
        low, high: The confidence interval of the difference.
        tolerance: The distance that was allowed, as an absolute number.
        longer: For an undecided check, how many times as long the simulation must be to decide it.
        reference_value: The reference's own value there.
    """

    point: int
    method: str
    reference: str
    observable: str
    verdict: str
    where: str = ""
    difference: float = math.nan
    low: float = math.nan
    high: float = math.nan
    tolerance: float = math.nan
    longer: float | None = None
    reference_value: float = math.nan


class Judgement(NamedTuple):
    """`check` is None if no entry could be measured. `left_out` is True for the entries that were too rare."""

    check: Check | None
    left_out: Array


class Pair(NamedTuple):
    """One observable's `estimate` by a method, and its `truth` by the reference, at one point.

    Attributes:
        run: The reference's diagnostics.
        comparable: Whether the two answer the same question.
        states: The names of the entries, if they stand for states.
    """

    point: int
    method: str
    reference: str
    observable: str
    estimate: Estimate
    truth: Estimate
    times: Array | None
    run: Diagnostics
    comparable: bool
    states: tuple[str, ...] = ()

    @property
    def obstacle(self) -> str | None:
        """The verdict, if the figures do not come into it."""
        return NOT_COMPARABLE if not self.comparable else None if self.run.mixed else NOT_MIXED

    def place(self, flat_index: int) -> str:
        """An entry in words, such as "t = 2, state I"."""
        shape = np.shape(self.truth.value)
        at = list(np.unravel_index(flat_index, shape)) if shape else []
        words = [] if self.times is None else [f"t = {among(self.times[at.pop(0)], self.times)}"]
        words += [f"state {self.states[entry]}" if entry < len(self.states) else f"entry {entry}" for entry in at]
        return ", ".join(words)


def judge(pairs: Sequence[Pair], allowed: Tolerance, confidence: float) -> tuple[list[Judgement], int]:
    """Test every entry of every pair, at the level at which all the tests hold together at `confidence`.

    Returns:
        A judgement for each pair, and the number of those tests.
    """
    by_shape = defaultdict(list)
    for position, pair in enumerate(pairs):
        by_shape[np.shape(pair.truth.value)].append(position)
    batches = [_Batch([pairs[position] for position in positions], shape) for shape, positions in by_shape.items()]
    comparisons = max(sum(int(batch.measured.sum()) for batch in batches), 1)
    judgements: dict[int, Judgement] = {}
    for positions, batch in zip(by_shape.values(), batches):
        with np.errstate(invalid="ignore", over="ignore"):  # the mean time to what cannot happen is infinite
            judgements.update(zip(positions, batch.judge(allowed, confidence, comparisons)))
    return [judgements[position] for position in range(len(pairs))], comparisons


class _Batch:
    """Pairs of one shape as arrays (pair, entry), since a large sweep has too many to test one by one.

    Attributes:
        measured: True for the entries and times that the reference observed.
    """

    def __init__(self, pairs: Sequence[Pair], shape: tuple[int, ...]) -> None:
        self.pairs, self.shape = pairs, shape
        self.truth = self._stacked(pair.truth.value for pair in pairs)
        self.is_exact = self._column(pair.method == "exact" for pair in pairs)
        self.is_relative = self._column(pair.run.is_relative(pair.observable) for pair in pairs)
        self.measured = (self._of_truth("observed", 1) > 0) | self._column(bool(pair.obstacle) for pair in pairs)

    def judge(self, allowed: Tolerance, confidence: float, comparisons: int) -> Iterator[Judgement]:
        share = allowed.size if allowed.relative else Tolerance.parse(DEFAULT_TOLERANCE).size
        tolerance = allowed.around(self.truth, axis=1)[:, None]
        tolerance = np.where(self.is_relative, np.minimum(tolerance, share * abs(self.truth)), tolerance)
        difference = self._stacked(pair.estimate.value for pair in self.pairs) - self.truth
        below, above = self._margins(_bonferroni(confidence, comparisons))
        low, high = difference - above, difference + below

        differs = (low > tolerance) | (high < -tolerance)
        is_marked = self._of_truth("marked", 0) > 0
        # A rare value is known to some 10%, which no usual tolerance allows. Its interval tests the exact answer.
        by_interval = self.is_exact & self.is_relative & ~is_marked
        if self.is_exact.any():
            by_chance = np.maximum(*self._margins(_bonferroni(FAULT_LEVEL, comparisons)))
            is_fault = abs(difference) > np.maximum(by_chance, NEGLIGIBLE_SHARE * tolerance)
            differs = np.where(by_interval, is_fault, differs | (self.is_exact & is_fault))
            tolerance = np.where(by_interval, by_chance, tolerance)
        undecided = ~differs & ~by_interval & ((low < -tolerance) | (high > tolerance))

        # An entry that rests on few events has a caveat. It counts only where those few events settle the test.
        counted = self.measured & ~(is_marked & undecided) & ~np.isnan(difference)
        largest = abs(self.truth).max(axis=1, keepdims=True)
        counted &= self.is_relative | (largest == 0) | (largest > ROUNDING) | differs  # or anything tiny would agree
        gravity = np.where(counted, 2 * differs + undecided, -1)
        gravest = gravity.max(axis=1)
        longer = _lengthening(difference, np.maximum(below, above), tolerance)
        scores = np.where(undecided, longer, np.maximum(abs(low), abs(high)))
        deciding = np.where(gravity == gravest[:, None], scores, -1).argmax(axis=1)
        figures = np.stack(np.broadcast_arrays(difference, low, high, tolerance, longer, self.truth), axis=-1)
        deciding_figures = figures[np.arange(len(deciding)), deciding].tolist()

        left_out = ~counted.reshape(-1, *self.shape)
        for pair, level, at, own, rare in zip(self.pairs, gravest.tolist(), deciding, deciding_figures, left_out):
            names = pair.point, pair.method, pair.reference, pair.observable
            if pair.obstacle:
                yield Judgement(Check(*names, pair.obstacle), np.zeros_like(rare))
            elif level < 0:
                yield Judgement(None, rare)
            else:
                verdict = (AGREES, UNDECIDED, DIFFERS)[level]
                own[-2] = own[-2] if verdict == UNDECIDED else None
                yield Judgement(Check(*names, verdict, pair.place(at), *own), rare)

    def _margins(self, confidence: float) -> tuple[Array, Array]:
        """How far the reference's interval reaches below and above its value, at another level than the stored one."""
        t = self._column(critical_value(confidence, pair.run.freedom) for pair in self.pairs)
        stored = self._column(critical_value(pair.run.confidence, pair.run.freedom) for pair in self.pairs)
        below, above = self.truth - self._of_truth("low", self.truth), self._of_truth("high", self.truth) - self.truth
        error = self._of_truth("standard_error", (below + above) / (2 * stored))  # a quantile has only its interval
        # With no spread in the sample, the interval is a binomial bound, which grows with the square of t.
        stretch = np.where(error > 0, t / stored, (t / stored) ** 2)
        by_standard_error = t * np.maximum(error, self._implied_error())
        return np.maximum(stretch * below, by_standard_error), np.maximum(stretch * above, by_standard_error)

    def _implied_error(self) -> Array:
        """The standard error that the exact variance implies over time, and 0 where that variance is not known.

        A sample that missed a rare event has too small a spread, and the exact answer would be accused of differing.
        The exact variance does not describe an estimate that the control variate corrected.
        """
        implied = np.zeros_like(self.truth)
        for row, pair in enumerate(self.pairs):
            if pair.method == "exact" and pair.times is not None and pair.estimate.variance is not None:
                corrected = pair.truth.plain is not None and np.ravel(pair.truth.value != pair.truth.plain)
                implied[row] = np.where(
                    corrected, 0, np.sqrt(self._stacked([pair.estimate.variance]) / pair.run.replicas)
                )
        return implied

    def _of_truth(self, part: str, default: Any) -> Array:
        """A part of each reference's estimate, with the `default` for those that lack it."""
        values = np.array(np.broadcast_to(default, self.truth.shape), float)
        given = {row: own for row, pair in enumerate(self.pairs) if (own := getattr(pair.truth, part)) is not None}
        if given:
            values[list(given)] = self._stacked(given.values())
        return values

    def _stacked(self, values: Iterable[Any]) -> Array:
        """Each is cut or padded to the reference's entries. Methods follow an unbounded queue to different lengths."""
        if self.shape:
            values = (widened(np.asarray(own), self.shape[-1])[..., : self.shape[-1]] for own in values)
        return np.array(list(values), float).reshape(-1, math.prod(self.shape))

    @staticmethod
    def _column(values: Iterable[Any]) -> Array:
        return np.array(list(values))[:, None]


def _bonferroni(confidence: float, comparisons: int) -> float:
    """The level of each of several intervals that must all hold at `confidence`."""
    return 1 - (1 - confidence) / comparisons


def _lengthening(difference: Array, margin: Array, tolerance: Array) -> Array:
    """How many times as long a run must be to decide the test. Its margin falls as 1 / sqrt(length)."""
    room = np.maximum(abs(abs(difference) - tolerance), 1e-30)  # never a division by 0
    return np.asarray((margin / room) ** 2)
