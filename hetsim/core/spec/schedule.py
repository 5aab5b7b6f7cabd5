"""Numbers that change with time: piecewise constant or piecewise linear, and perhaps periodic."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.spec.timeline import Calendar, Origin, compare_origins, timeline_of
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.frozen import Frozen
from hetsim.support.limits import MAX_TIMES, require_at_most

SNAP = 1e-12
"""A time within this share of a break counts as the break, so that rounding does not choose the side. It is some
thousands of rounding errors, which is what a long sum of periods gathers."""
SHORTEST_PIECE = 1e3 * SNAP
"""The least distance between two times, as a share of their size. It leaves room to snap at both ends of a piece."""


@dataclass(eq=False, init=False, repr=False)
class Schedule(Frozen):
    """A number that takes each of `values` from its time on. The last value holds for ever, unless there is a period.

    Args:
        times: Numbers in order, of which the least is 0 unless there is a period. Or dates, timestamps or
            clock times, as text or as Python, NumPy and pandas hold them.
        values: One for each time. They may be negative only in a schedule that stands inside a formula.
        linear: Go in a straight line from each value to the next.
        period: Start again after this long. A linear schedule then returns to its first value.
        unit: For dates and clock times, one unit of model time: "second", "minute", "hour", "day" or "week".
        start: The date, clock time or number that is time 0. By default it is the first date, or midnight for
            clock times with a period.
        timezone: Such as "Europe/Paris", for local times that carry no offset from UTC.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2031.

    Attributes:
        times, values, slopes: Where each piece begins in model time, from 0 on, and its value and slope there.
        summary: What was read, for a schedule from a file.

    Raises:
        InputError: If the times cannot be read in exactly one way, or the values do not match the times.

    >>> Schedule([0, 20, 50], [0.6, 0.2, 0.4]).at([10, 20, 99])
    array([0.6, 0.2, 0.4])
    >>> Schedule(["08:00", "17:30"], [5, 1], unit="hour", period=24).at([3, 12, 32])
    array([1., 5., 5.])
    """

    times: Array
    values: Array
    linear: bool
    period: float | None
    slopes: Array
    summary: str
    _extremes: tuple[float, float]
    _origin: Origin

    def __init__(
        self,
        times: Any,
        values: ArrayLike,
        *,
        linear: bool = False,
        period: float | None = None,
        unit: str | None = None,
        start: Any = None,
        timezone: str | None = None,
        date_order: str | None = None,
    ) -> None:
        self.linear = checks.flag("linear", linear)
        self.period = None if period is None else checks.number("period", period, positive=True)
        timeline = timeline_of(times, Calendar(unit, start, timezone, date_order), self.period)
        given = checks.numbers("values", values, signed=True)
        if given.shape != timeline.times.shape:
            raise InputError(f"values has shape {given.shape}: give one for each of the {len(timeline.times)} times.")
        starts, levels = timeline.times, given[timeline.order]
        if (np.diff(starts) < SHORTEST_PIECE * abs(starts[:-1])).any():
            raise InputError("times has two that differ only by rounding: leave one out.")
        if self.period is None:
            starts, levels = _from_time_zero(starts, levels, self.linear)
            pieces = starts, levels, self._slopes(np.append(starts, math.inf), np.append(levels, levels[-1]))
        else:
            knots, heights = _closed_cycle(starts, levels, self.period, self.linear)
            pieces = _rotated(knots[:-1], heights[:-1], self._slopes(knots, heights), self.period)
        for array in pieces:
            array.flags.writeable = False
        self.times, self.values, self.slopes = pieces
        self._extremes = float(levels.min()), float(levels.max())
        self._origin = timeline.origin
        self.summary = ""

    def _slopes(self, knots: Array, heights: Array) -> Array:
        return np.diff(heights) / np.diff(knots) if self.linear else np.zeros(len(knots) - 1)

    def at(self, time: ArrayLike) -> Any:
        """Evaluate the schedule.

        Args:
            time: A model time, or an array of times.

        Returns:
            The value at each time. At a break, it is the new value.
        """
        snapped = np.multiply(time, 1 + SNAP)
        phase = snapped if self.period is None else snapped % self.period
        piece = np.searchsorted(self.times, phase, "right") - 1
        since = np.maximum(phase - (snapped - time) - self.times[piece], 0)
        return np.maximum(self.values[piece] + self.slopes[piece] * since, self.floor)

    @property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self._extremes

    @property
    def floor(self) -> float:
        """What values are raised to, so that rounding at the foot of a slope does not make a negative rate."""
        least, _ = self.extremes
        return min(least, 0.0)

    def scaled(self, factor: float) -> "Schedule":
        """Multiply the schedule by a number.

        Args:
            factor: A finite number.

        Returns:
            A new schedule with the same times.
        """
        least, most = sorted(extreme * factor for extreme in self.extremes)
        return self._replaced(values=self.values * factor, slopes=self.slopes * factor, _extremes=(least, most))

    def __repr__(self) -> str:
        options = ", linear=True" * self.linear + (f", period={self.period:g}" if self.period else "")
        return f"Schedule({checks.shown(self.times)}, {checks.shown(self.values)}{options})"


def _from_time_zero(starts: Array, levels: Array, linear: bool) -> tuple[Array, Array]:
    """Cut off what comes before time 0, and keep the value that is then in force."""
    if starts[0] > 0:
        raise InputError(
            f"times starts at {starts[0]:g}: give the value at time 0 too, or a period, or set start = {starts[0]:g}."
        )
    later = starts > 0
    first = np.interp(0, starts, levels) if linear else levels[~later][-1]
    return np.append(0.0, starts[later]), np.append(first, levels[later])


def _closed_cycle(starts: Array, levels: Array, period: float, linear: bool) -> tuple[Array, Array]:
    """One period's times and values, with a last point one period after the first. The user may have given that."""
    end = starts[0] + period
    reaches_end = math.isclose(starts[-1] - starts[0], period, rel_tol=SHORTEST_PIECE)
    if reaches_end and (linear or levels[-1] == levels[0]):
        return starts, levels
    if reaches_end or starts[-1] > end:
        raise InputError(
            f"period = {period:g} does not cover the times from {starts[0]:g} to {starts[-1]:g}: give a longer one."
        )
    return np.append(starts, end), np.append(levels, levels[0])


def _rotated(starts: Array, levels: Array, slopes: Array, period: float) -> tuple[Array, Array, Array]:
    """The pieces of a cycle that starts anywhere, as pieces from time 0 to the period."""
    phases = starts % period
    rounding = SNAP * max(period, abs(starts).max())
    phases[np.minimum(phases, period - phases) < rounding * (starts[0] != 0)] = 0
    order = np.argsort(phases)
    phases, levels, slopes = phases[order], levels[order], slopes[order]
    if phases[0] == 0:
        return phases, levels, slopes
    at_zero = levels[-1] + slopes[-1] * (period - phases[-1])  # the last piece runs on into the next period
    return np.append(0.0, phases), np.append(at_zero, levels), np.append(slopes[-1], slopes)


CLOCK = Schedule([0], [0], linear=True)._replaced(slopes=np.ones(1), _extremes=(0.0, math.inf))
"""Time itself, which a formula calls t: one piece of slope 1 that never ends."""


def check_in_step(schedules: Iterable[Schedule]) -> None:
    """Refuse the schedules of one model if their units of time differ, and warn if their times 0 do."""
    compare_origins(schedule._origin for schedule in schedules)


def segments(schedules: Iterable[Schedule], end: float) -> Array:
    """The times from 0 to `end`, both included, between which no schedule jumps or changes its slope."""
    found = [np.zeros(1)]
    for schedule in schedules:
        cycles = end // schedule.period + 1 if schedule.period else 1
        require_at_most("changes of a schedule", (cycles - 1) * len(schedule.times), MAX_TIMES)
        found.append(np.add.outer(np.arange(cycles) * (schedule.period or 0), schedule.times).ravel())
    breaks = np.unique(np.concatenate(found))
    closest = 4 * SNAP  # a segment must be longer than the step that `before` takes
    breaks = breaks[breaks < end * (1 - closest)]
    return np.append(breaks[np.diff(breaks, prepend=-1) > closest * breaks], end)


def before(time: Any) -> Any:
    """A moment earlier, and too early to be snapped: a schedule that breaks at `time` still has its old value."""
    return time * (1 - 3 * SNAP)


def rate(name: str, value: Any) -> float | Schedule:
    """Check an argument that is a rate: a number or a schedule, and never negative."""
    if not isinstance(value, Schedule):
        return checks.number(name, value)
    least, _ = value.extremes
    if least < 0:
        raise InputError(
            f"{name} falls to {least:g}, and a rate cannot be negative. Correct the schedule, or use it inside a "
            "rule's formula, such as 0.5 * (1 + change / 100)."
        )
    return value
