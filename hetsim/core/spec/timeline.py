"""From a schedule's times, which may be dates, timestamps or clock times, to model time."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, time, timedelta
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from hetsim.core.spec import dates
from hetsim.core.spec.dates import Locate, Stamp
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError, unknown
from hetsim.support.limits import MAX_OBJECTS, MAX_TIMES, require_at_most

SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
"""The units of model time. Months and years are left out, because their lengths vary."""
HOUR, DAY, WEEK = SECONDS["hour"], SECONDS["day"], SECONDS["week"]
SPRING_MONTHS = (3, 4, 9, 10)
"""The months in which clocks go forward, in either hemisphere. Nearly everywhere they do so early on a Sunday."""


class RepeatedTimeError(InputError):
    """One time has two values. A reader that sees the other columns may know why."""


class Calendar(NamedTuple):
    """The arguments of `Schedule` that say how its times become model time.

    The times of `events` may come in any order and several at once, and time 0 may lie before the first.
    """

    unit: str | None = None
    start: Any = None
    timezone: str | None = None
    date_order: str | None = None
    events: bool = False

    def checked(self) -> "Calendar":
        """The same calendar with its unit in the singular."""
        unit = None if self.unit is None else str(self.unit).lower().removesuffix("s")
        if unit is not None and unit not in SECONDS:
            raise unknown("unit", self.unit, SECONDS)
        if self.date_order is not None and self.date_order not in dates.DATE_ORDERS:
            raise unknown("date_order", self.date_order, dates.DATE_ORDERS)
        return self._replace(unit=unit)

    def seconds_in_unit(self, what: str) -> int:
        if self.unit is None:
            raise InputError(
                f"the times are {what}, so say what one unit of model time is. "
                'Set unit = "second", "minute", "hour", "day" or "week".'
            )
        return SECONDS[self.unit]


class Origin(NamedTuple):
    """What a schedule's model time means on the clock, as far as its times say.

    Attributes:
        unit: One unit of model time.
        moment: Time 0. For clock times, it lies in a week that begins at `datetime.min`, a Monday.
        cycle: The seconds after which that moment comes again, as a clock time does every day.
        chosen: Whether the user gave that moment as `start`.
    """

    unit: str | None = None
    moment: datetime | None = None
    cycle: float = math.inf
    chosen: bool = False

    def agrees_with(self, other: "Origin") -> bool:
        """Whether time 0 may be the same moment in both, or else was chosen to differ."""
        one, two = self.moment, other.moment
        if one is None or two is None or (self.chosen and other.chosen):
            return True
        if not (one.tzinfo and two.tzinfo):
            one, two = one.replace(tzinfo=None), two.replace(tzinfo=None)
        return not round(math.remainder((one - two).total_seconds(), min(self.cycle, other.cycle)), 3)

    def __str__(self) -> str:
        assert self.moment is not None
        if self.moment.year > datetime.min.year:
            return _written(self.moment)
        return self.moment.strftime("%A %H:%M" if self.cycle > DAY else "%H:%M")


class Timeline(NamedTuple):
    """Model `times` in increasing order, the `order` of the entries that gives them, and phrases for a summary."""

    times: Array
    order: Array
    about: tuple[str, ...] = ()
    origin: Origin = Origin()


def timeline_of(times: Any, calendar: Calendar, period: float | None, locate: Locate = "times[{}]".format) -> Timeline:
    """Turn a list of numbers, dates, timestamps or clock times into model time, which may be negative before `start`.

    Raises:
        InputError: If an entry cannot be read in exactly one way, or comes twice.
    """
    calendar = calendar.checked()
    if np.ndim(np.asarray(times, object)) != 1 or not len(times):
        raise InputError(f"times = {checks.shown(times)}: give a list of numbers, dates or clock times.")
    require_at_most("times in a schedule", len(times), MAX_OBJECTS if calendar.events else MAX_TIMES)
    checks.require_unmasked("times", times)
    if isinstance(times, np.ndarray) and times.dtype.kind in "mM":
        times = times.astype(f"{times.dtype.kind}8[us]").tolist()
    first = next(iter(times))
    if isinstance(first, Real) and not isinstance(first, np.timedelta64):
        return _of_numbers(checks.numbers("times", times, signed=True), calendar, period, locate)
    texts = [str(entry).strip() for entry in times]
    if dates.clock_time(texts[0]) is not None:
        return _of_clock_times(texts, calendar, period, locate)
    return _of_dates(texts, calendar, period, locate)


def compare_origins(origins: Iterable[Origin]) -> None:
    """Refuse the schedules of one model if they count in different units, and warn if from different moments."""
    for one, other in combinations(dict.fromkeys(origins), 2):
        if one.unit and other.unit and one.unit != other.unit:
            raise InputError(
                f"One of the model's schedules counts time in {one.unit}s and another in {other.unit}s, and a model "
                "has one unit of time. Give them the same unit."
            )
        if not one.agrees_with(other):
            warnings.warn(
                f"Time 0 is {one} in one of the model's schedules and {other} in another, so they are out of step. "
                "Give each a start, and the same moment to line them up.",
                HetsimWarning,
                stacklevel=3,
            )


def _of_numbers(given: Array, calendar: Calendar, period: float | None, locate: Locate) -> Timeline:
    if calendar.unit is not None or not isinstance(calendar.start, Real | None):
        raise InputError(
            "the times are plain numbers, which count as model time. Leave unit out and give start as a number, "
            "or write the times as dates."
        )
    numbers, order = _ordered(given, period, calendar, lambda at: f"{given[at]:.12g}", locate)
    if calendar.start is None:
        return Timeline(numbers, order)
    start = float(checks.numbers("start", calendar.start, signed=True))
    _require_start_inside(numbers - start, period, calendar, f"{start:g}", f"{numbers[0]:g} to {numbers[-1]:g}")
    return Timeline(numbers - start, order, (f"time 0 is {start:g}",))


def _of_clock_times(texts: Sequence[str], calendar: Calendar, period: float | None, locate: Locate) -> Timeline:
    unit = calendar.seconds_in_unit("clock times")
    seconds = np.array([_seconds_on_clock(text, locate(index)) for index, text in enumerate(texts)])
    cycle, cycle_start = (WEEK, "Monday 00:00") if dates.names_a_weekday(texts[0]) else (DAY, "00:00")
    seconds, order = _ordered(seconds, cycle if seconds.max() <= cycle else WEEK, calendar, texts.__getitem__, locate)
    first, last = texts[order[0]], texts[order[-1]]
    start = str(calendar.start) if calendar.start is not None else cycle_start if period else first
    zero = _seconds_on_clock(start, "start")
    if zero < seconds[0] and zero + cycle <= seconds[-1]:
        zero += cycle
    times = (seconds - zero) / unit
    _require_start_inside(times, period, calendar, start, f"{first} to {last}")
    moment = None if dates.is_elapsed(first) else datetime.min + timedelta(seconds=zero % cycle)
    origin = Origin(calendar.unit, moment, min(cycle, unit * (period or math.inf)), calendar.start is not None)
    return Timeline(times, order, (f"{first} to {last}", f"time 0 is {start}, in {calendar.unit}s"), origin)


def _ordered(
    values: Array, cycle: float | None, calendar: Calendar, text: Callable[[int], str], locate: Locate
) -> tuple[Array, Array]:
    """Times that are listed oldest first or newest first, in increasing order, and the entries that give them."""
    order = np.arange(len(values))
    if len(values) > 2 and (np.diff(values) < 0).all():
        order = order[::-1]
    elif cycle is not None:
        values = _past_the_wrap(values, cycle)
    if calendar.events:
        order = np.argsort(values, kind="stable")
    else:
        _require_increasing(values, order, text, locate)
    return values[order], order


def _seconds_on_clock(text: str, place: str) -> float:
    if (since_midnight := dates.clock_time(text)) is None:
        raise InputError(f"{place}: {text[: dates.LONGEST]!r} is not a clock time. Write it as 08:30 or 08:30:15.")
    return since_midnight.total_seconds()


def _past_the_wrap(phases: Array, cycle: float) -> Array:
    """Carry on counting where times pass the end of their cycle once, as in the hours 22, 23, 0, 1.

    Times that span less than half of the cycle are left alone: 11, 12, 1, 2 may be noon on a 12-hour clock.
    """
    fall = _first_fall(phases)
    falls_once = np.count_nonzero(np.diff(phases) <= 0) == 1
    if not falls_once or phases[-1] > phases[0] or np.ptp(phases) <= cycle / 2:
        return phases
    return np.append(phases[:fall], phases[fall:] + cycle)


def _of_dates(texts: Sequence[str], calendar: Calendar, period: float | None, locate: Locate) -> Timeline:
    stamps = dates.stamps(texts, calendar.date_order, locate)
    unit = calendar.seconds_in_unit("dates")
    zone = _zone(calendar.timezone)
    moments = _with_offsets(stamps, zone, locate)
    reference = moments[0].astimezone(UTC) if moments[0].tzinfo else moments[0]
    seconds = np.array([(moment - reference).total_seconds() for moment in moments])
    order = np.argsort(seconds, kind="stable")
    if not calendar.events:
        _require_increasing(seconds, order, texts.__getitem__, locate, ask_for_zone=reference.tzinfo is None)
    if reference.tzinfo is None:
        _require_no_skipped_hour(moments, seconds, order, locate)
    first, last = moments[order[0]], moments[order[-1]]
    midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    if calendar.start is None:
        start = midnight if calendar.events and period else first
    elif (time_of_day := dates.clock_time(str(calendar.start))) is not None and ":" in str(calendar.start)[:3]:
        start = midnight + time_of_day
    else:
        start = _start(calendar, zone, moments)
    times = (seconds[order] - (start - reference).total_seconds()) / unit
    span = f"{_written(first)} to {_written(last)}"
    _require_start_inside(times, period, calendar, _written(start), span)
    about = (span, f"time 0 is {_written(start)}, in {calendar.unit}s")
    origin = Origin(calendar.unit, start, unit * (period or math.inf), calendar.start is not None)
    return Timeline(times, order, about, origin)


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise unknown("timezone", name, ["UTC", *sorted(available_timezones())]) from None


def _with_offsets(stamps: Sequence[Stamp], zone: ZoneInfo | None, locate: Locate) -> list[datetime]:
    """The moments, all with an offset from UTC or all without one."""
    if zone is None:
        for index, stamp in enumerate(stamps):
            if stamp.zone != stamps[0].zone or (stamp.moment.tzinfo is None) != (stamps[0].moment.tzinfo is None):
                raise InputError(
                    f"{locate(index)}: its time zone is not written as that of {locate(0)} is, and no offset from UTC "
                    'relates the two. Set timezone to the local one, such as "Europe/Paris".'
                )
        return [stamp.moment for stamp in stamps]
    newest_first = stamps[0].moment.replace(tzinfo=None) > stamps[-1].moment.replace(tzinfo=None)
    moments = [stamp.moment for stamp in stamps]
    previous = None
    for index in reversed(range(len(stamps))) if newest_first else range(len(stamps)):
        moments[index] = previous = _localised(stamps[index], zone, previous, locate(index))
    return moments


def _localised(stamp: Stamp, zone: ZoneInfo, previous: datetime | None, place: str) -> datetime:
    """A local time comes twice when clocks go back. Its abbreviation, or else the time before it, says which."""
    if stamp.moment.tzinfo is not None:
        return stamp.moment
    earlier, later = (stamp.moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if earlier.timestamp() > later.timestamp():
        if stamp.moment.time() == time():  # a date alone, on a day that begins at 01:00
            return earlier
        raise InputError(f"{place}: clocks in {zone} skipped {stamp.moment}. Correct it, or timezone.")
    if stamp.zone is None:
        return later if previous is not None and earlier.timestamp() <= previous.timestamp() else earlier
    for reading in (earlier, later):
        if reading.tzname() == stamp.zone:
            return reading
    raise InputError(f"{place}: {zone} was on {earlier.tzname()} then, not {stamp.zone}. Correct it, or timezone.")


def _start(calendar: Calendar, zone: ZoneInfo | None, moments: Sequence[datetime]) -> datetime:
    """The moment that is time 0. With no zone of its own, it is a local time of the series."""
    (stamp,) = dates.stamps([str(calendar.start)], calendar.date_order, lambda _: "start")
    if zone is not None:
        return _localised(stamp, zone, None, "start")
    if moments[0].tzinfo is None and stamp.moment.tzinfo is not None:
        raise InputError("start has an offset from UTC and the times have none. Set timezone, or leave the offset out.")
    if stamp.moment.tzinfo is not None:
        return stamp.moment
    nearest = min(moments, key=lambda moment: abs(moment.replace(tzinfo=None) - stamp.moment))
    return stamp.moment.replace(tzinfo=nearest.tzinfo)


def _require_no_skipped_hour(moments: Sequence[datetime], seconds: Array, order: Array, locate: Locate) -> None:
    """Ask for the zone where evenly spaced local times leap by an hour, just when clocks go forward."""
    gaps = np.diff(seconds[order])
    if not len(gaps) or gaps.min() > HOUR:
        return
    for gap in np.flatnonzero(gaps == gaps.min() + HOUR):
        resumed = moments[order[gap + 1]]
        if resumed.month in SPRING_MONTHS and resumed.isoweekday() == 7 and 1 <= resumed.hour <= 4:
            raise InputError(
                f"{locate(order[gap + 1])}: an hour is missing before {_written(resumed)}, as when summer time begins. "
                'Set timezone to the local one, such as "Europe/Paris", or to "UTC" if the hour did pass.'
            )


def _first_fall(values: Array) -> int:
    """The index of the first value that is no greater than the one before it, or the length if there is none."""
    falls = np.flatnonzero(np.diff(values) <= 0)
    return int(falls[0]) + 1 if falls.size else len(values)


def _require_increasing(
    values: Array, order: Array, text: Callable[[int], str], locate: Locate, ask_for_zone: bool = False
) -> None:
    if (fall := _first_fall(values[order])) == len(values):
        return
    earlier, later = order[fall - 1], order[fall]
    if values[earlier] != values[later]:
        raise InputError(
            f"{locate(later)}: {text(later)} does not come after {text(earlier)}. Give times in increasing order."
        )
    zone = ' If summer time ends here, set timezone, such as "Europe/Paris".' * (ask_for_zone and ":" in text(later))
    raise RepeatedTimeError(
        f"{locate(later)}: the time {text(later)} is also at {locate(earlier)}. "
        f"Give each time once, in increasing order.{zone}"
    )


def _require_start_inside(times: Array, period: float | None, calendar: Calendar, start: str, span: str) -> None:
    if period is None and (times[-1] < 0 or (times[0] > 0 and not calendar.events)):
        raise InputError(f"start = {start} lies outside the times, which run from {span}. Choose a start among them.")


def _written(moment: datetime) -> str:
    """ISO 8601, without a time of day or seconds that say nothing."""
    if moment.tzinfo is None and moment.time() == time():
        return moment.date().isoformat()
    has_seconds = moment - moment.replace(second=0, microsecond=0) > timedelta()
    return moment.isoformat(" ", "auto" if has_seconds else "minutes")
