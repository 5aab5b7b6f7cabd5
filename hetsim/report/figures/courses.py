"""One quantity by one method: its number, or its curve over time with the ends and the peaks."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.digits import among
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.remedies import Remedy
from hetsim.core.results.result import Result
from hetsim.report.figures.digits import ROUNDING, Reading
from hetsim.support.arrays import Array

MAX_ENTRIES = 8
"""Each entry of an observable takes a row. Later ones, as of a queue's tail, are left to the exports."""
DISTINCT_PEAK = 0.02
"""The share of a curve's range that a plot can just show. A peak must top both ends of the curve by this much."""

Moment = Literal["final", "peak"]


def count_entries(result: Result, name: str) -> int | None:
    """How many entries an observable or a summary has, or None if it is one number at each time."""
    shape = np.shape(result.estimates[name].value)
    return shape[-1] if len(shape) > (result.times_of(name) is not None) else None


def quantities_of(result: Result, name: str) -> Iterator[Quantity]:
    """An observable or a summary, or else its first entries."""
    count = count_entries(result, name)
    if count is None:
        yield Quantity(name, name)
    for entry in range(min(count or 0, MAX_ENTRIES)):
        yield Quantity(f"{name}[{result.entry_name(name, entry)}]", name, entry)


class Course(NamedTuple):
    """One quantity by one method.

    Attributes:
        estimate: One number, or one for each of the `times`.
        times: None if it is one number, which is then its own first, peak and final reading.
        error: Roughly how far an approximation is off, in the shape of the estimate. See `Reading`.
    """

    estimate: Estimate
    times: Array | None
    error: Any = 0.0

    @classmethod
    def of(cls, result: Result, quantity: Quantity) -> "Course | None":
        """None if the result lacks the quantity. Methods follow an unbounded queue up to different lengths."""
        name, entry = quantity.observable, quantity.entry
        if (estimate := result.observables.get(name) or result.estimates.get(name)) is None:
            return None
        if isinstance(entry, int):
            if entry >= (count_entries(result, name) or 0):
                return None
            estimate = estimate.at((..., entry))
        return cls(estimate, result.times_of(name))

    def reading(self, position: int) -> Reading:
        """The number at the output time with this index."""
        if self.times is None:
            return Reading.of(self.estimate, error=self.error)
        error = self.error[position] if np.ndim(self.error) else self.error
        return Reading.of(self.estimate.at(position), float(self.times[position]), error)

    @property
    def first(self) -> Reading:
        return self.reading(self._defined()[0])

    @property
    def final(self) -> Reading:
        return self.reading(self._defined()[-1])

    @property
    def peak(self) -> Reading:
        """The highest number. It carries the `doubts_on_peak`."""
        reading = self.reading(self.peak_position)
        return reading._replace(caveats=reading.caveats + self.doubts_on_peak)

    def at(self, moment: Moment) -> Reading:
        return self.peak if moment == "peak" else self.final

    def time_text(self, time: float | None) -> str:
        """One of the times, with the digits that tell it from the others."""
        return "" if time is None or self.times is None else among(time, self.times)

    @property
    def peak_position(self) -> int:
        return 0 if self.times is None else int(np.argmax(np.nan_to_num(self.estimate.value, nan=-np.inf)))

    @property
    def has_peak(self) -> bool:
        """Whether the curve rises above both of its ends, by more than its intervals explain."""
        if self.times is None:
            return False
        (low, high), ends = self._ends(), self._defined()
        top = low[self.peak_position]
        return bool(top - high[[ends[0], ends[-1]]].max() > DISTINCT_PEAK * self._range() + ROUNDING * abs(top))

    @property
    def resolves_peak(self) -> bool:
        """Whether the output times are so close around the highest value that none between them is clearly higher.

        A parabola rises above three of its evenly spaced points by at most an eighth of their spread.
        """
        (low, high), position = self._ends(), self.peak_position
        around = high[max(position - 2, 0) : position + 3]
        is_near = ~(low[position] - around > 8 * DISTINCT_PEAK * self._range() + ROUNDING * abs(around))
        return bool((is_near[:-2] & is_near[1:-1] & is_near[2:]).any())

    @property
    def doubts_on_peak(self) -> tuple[Caveat, ...]:
        """A caveat if the curve has a peak that the output times do not resolve."""
        if self.times is None or not self.has_peak or self.resolves_peak:
            return ()
        before, after = (self.time_text(self.times[self.peak_position + step]) for step in (-1, 1))
        cause = "the output times are too few to show the peak, which may be far higher"
        return (Caveat(Kind.FEW_TIMES, cause, (Remedy(f"ask for more times from {before} to {after}"),)),)

    @property
    def second_wave(self) -> Reading | None:
        """The highest later peak, if the curve clearly rises again after its peak and falls again."""
        if not self.has_peak:
            return None
        start = self.peak_position
        value, low, high = (part[start:] for part in (self.estimate.value, *self._ends()))
        rise = low - np.minimum.accumulate(high)
        fall = low - np.minimum.accumulate(high[::-1])[::-1]
        is_distinct = np.minimum(rise, fall) > DISTINCT_PEAK * self._range()
        return (
            self.reading(start + int(np.argmax(np.where(is_distinct, value, -np.inf)))) if is_distinct.any() else None
        )

    def _defined(self) -> Any:
        """The positions at which a curve has a value, or else all. A percentile has none while no job is accepted."""
        if self.times is None:
            return [0]
        is_defined = ~np.isnan(self.estimate.value)
        return np.flatnonzero(is_defined | ~is_defined.any())

    def _ends(self) -> tuple[Array, Array]:
        own = self.estimate
        return (own.value, own.value) if own.low is None else (own.low, own.high)

    def _range(self) -> float:
        return float(np.ptp(self.estimate.value[self._defined()]))
