"""The times in a table's rows, which may be spread over several columns, or be dates written as numbers."""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from itertools import takewhile
from typing import Any

from hetsim.core.spec import dates
from hetsim.core.spec.timeline import SECONDS, Calendar, Origin, Timeline, timeline_of
from hetsim.inputs.tables.layout import Row
from hetsim.inputs.tables.numerals import is_number
from hetsim.inputs.tables.roles import folded
from hetsim.inputs.tables.table import Table
from hetsim.inputs.tables.time_names import UNIX_SECONDS, is_named_week, names_a_multiple, part_of_a_date, unit_of
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError, located

WINDOWS_EPOCHS = {"filetime": datetime(1601, 1, 1, tzinfo=UTC), "ticks": datetime(1, 1, 1, tzinfo=UTC)}
"""Windows and .NET count steps of 100 ns from these. As Unix nanoseconds, today would be 1974 or 1990."""
SPREADSHEET_DAYS = (10_000, 80_000)
"""In a column called date, numbers in this range are a spreadsheet's days, from 1927 to 2119."""
SPREADSHEET_ORIGIN = datetime(1899, 12, 30)

_YEAR = re.compile(r"[12]\d{3}")
_COMPACT_MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])")
_COMPACT_CLOCK = re.compile(r"(?:[01]\d|2[0-4])[0-5]\d")
_DOTTED_CLOCK = re.compile(r"(?:[01]\d|2[0-4])\.[0-5]\d")
_YEAR_AND_WEEK = re.compile(r"((?:19|20)\d\d)(?:[-/_ ]W?|W|(?=\d\d))(\d\d?)", re.IGNORECASE)
_SPAN_OF_HOURS = re.compile(r"(\d\d?) ?[-–] ?\d\d?")
_COMPACT_DATE = re.compile(r"((?:19|20)\d{6})(\d\d(?:\d\d){0,2})?")


def timeline_in(
    source: Table, rows: list[Row], columns: list[int], calendar: Calendar, period: float | None
) -> Timeline:
    """The model times of the rows. Plain numbers in a column that is named after a unit are in that unit."""
    times: Any = _joined_times(source, rows, columns)
    unit = calendar.unit
    if len(columns) == 1 and all(map(is_number, times)):
        numbers, name = source.signed_numbers(rows, columns[0]), source.name(columns[0])
        if found := dates_in_numbers(times, numbers, name):
            times = found
        elif calendar.unit and folded(name) == "year" and all(map(_YEAR.fullmatch, times)):
            times = [f"{year}-01-01" for year in times]
        elif calendar.unit and (length := unit_of(name)):
            if names_a_multiple(name):
                raise InputError(
                    f"{source.path}: the column `{name}` may count whole steps of that length, or its plain unit. "
                    "Name it after what it counts, such as `minutes`, or leave unit out to take it as model time."
                )
            times = numbers * (length / SECONDS[calendar.unit])
            calendar = calendar._replace(unit=None)
        else:
            times = numbers
    with located(str(source.path)):
        timeline = timeline_of(times, calendar, period, lambda index: f"line {rows[index].line}")
    if unit == calendar.unit:
        return timeline
    return timeline._replace(about=(*timeline.about, f"in {unit}s"), origin=Origin(unit))


def _joined_times(source: Table, rows: list[Row], columns: list[int]) -> list[str]:
    """Each row's time as one text. The columns of its date come first, and then those of its time of day."""
    cells = [[source.filled(row, column) for row in rows] for column in columns]
    names = list(map(source.name, columns))
    if _YEAR.fullmatch(cells[0][0]) and (count := _columns_of_the_date(names)):
        if count == 3:
            _require_parts(source, names[1:], ("month", "day"))
        days = ["-".join(part.zfill(2) for part in parts) for parts in zip(*cells[:count])]
        cells[:count], names[:count] = [days], [names[1]]
    if is_named_week(names[0]) and all(map(_YEAR_AND_WEEK.fullmatch, cells[0])):
        cells[0] = _mondays(source, rows, cells[0])
    cells[-1] = _as_clock_times(cells[-1], names[-1])
    if len(cells) == 1:
        return cells[0]
    first, *rest = cells
    counted = [name for name, column in zip(names[1:], rest) if column[0].isdecimal()]
    _require_parts(source, counted, ("hour", "minute", "second"))
    # A spreadsheet gives a date alone the time 00:00:00.
    days = _compact_dates(first) or [re.sub(r"[ T]00:00:00$", "", day) for day in first]
    return [f"{day} {_time_of_day(parts)}" for day, parts in zip(days, zip(*rest))]


def _columns_of_the_date(names: list[str]) -> int:
    """How many columns make the date, if the first holds years: with a week, a month, or a month and a day."""
    if len(names) > 1 and is_named_week(names[1]):
        return 2
    if len(names) == 2 and "month" in folded(names[1]):
        return 2
    return 3 if len(names) >= 3 else 0


def _require_parts(source: Table, names: list[str], parts: Sequence[str]) -> None:
    """Columns are joined by their order. Raise if one is named after another part than its place gives it."""
    for name, part in zip(names, parts):
        if part_of_a_date(name) not in (None, part) or names_a_multiple(name):
            raise InputError(
                f"{source.path}: the column `{name}` stands where the {part} belongs. List the time's columns in the "
                "order year, month, day, hour, minute, or write the date and the time in one column."
            )


def _mondays(source: Table, rows: list[Row], cells: list[str]) -> list[str]:
    """The first days of weeks such as 2031-18, numbered as in ISO 8601.

    Other numberings, such as that of American epidemiology, give week 53 to other years. Where that shows, this raises.
    """
    weeks = [(int(match[1]), int(match[2])) for match in map(_YEAR_AND_WEEK.fullmatch, cells) if match]
    present = set(weeks)
    for row, (year, week) in zip(rows, weeks):
        last = date(year, 12, 28).isocalendar().week  # this day is always in the last week
        skips_the_last = week == last - 1 == 52 and (year, last) not in present and (year + 1, 1) in present
        if skips_the_last or not 1 <= week <= last:
            raise InputError(
                f"{source.place(row.line)}: in ISO 8601 the weeks of {year} run from 1 to {last}, and here they do "
                "not. Give each week as the date of its first day."
            )
    return [str(date.fromisocalendar(year, week, 1)) for year, week in weeks]


def _as_clock_times(cells: list[str], name: str) -> list[str]:
    """Cells such as 0830 and 08.30, or 8-9 in a column of hours, as clock times. Others are left as they are."""
    if unit_of(name) == SECONDS["hour"] and all(map(_SPAN_OF_HOURS.fullmatch, cells)):
        return [_SPAN_OF_HOURS.sub(r"\1:00", span) for span in cells]
    if are_compact_clock_times(cells):
        return [f"{cell[:2]}:{cell[-2:]}" for cell in cells]
    return cells


def _time_of_day(parts: Sequence[str]) -> str:
    """One text from the cells that follow a date: a clock time, or an hour and perhaps a minute, and perhaps PM."""
    numbers = list(takewhile(str.isdecimal, parts))
    if not numbers:
        return dates.start_of_span(" ".join(parts))  # after a date, the end of 08:00-09:00 would pass for an offset
    clock = ":".join(number.zfill(2) for number in (numbers if len(numbers) > 1 else [*numbers, "0"]))
    return " ".join([clock, *parts[len(numbers) :]])


def are_compact_clock_times(cells: list[str]) -> bool:
    """Whether the cells are such as 0830 and 12.00. Only a leading zero tells those from plain numbers."""
    alike = any(all(map(shape.fullmatch, cells)) for shape in (_COMPACT_CLOCK, _DOTTED_CLOCK))
    return alike and len(cells) > 1 and min(cells).startswith("0")


def dates_in_numbers(cells: list[str], numbers: Array, name: str) -> list[Any] | None:
    """The dates, if the numbers are such as 20310501, Unix or Windows times, or a spreadsheet's days."""
    if compact := _compact_dates(cells):
        return compact
    if "month" in folded(name) and all(map(_COMPACT_MONTH.fullmatch, cells)):
        return [f"{cell[:4]}-{cell[4:]}" for cell in cells]
    stated_unit = unit_of(name)
    if stated_unit is None and (windows := _windows_times(cells, numbers, name)):
        return windows
    for per_second in (1, 1e3, 1e6, 1e9):
        if stated_unit is not None and not math.isclose(stated_unit * per_second, 1):
            continue
        earliest, latest = (per_second * limit for limit in UNIX_SECONDS)
        if earliest <= numbers.min() and numbers.max() <= latest:
            return [datetime.fromtimestamp(number / per_second, UTC) for number in numbers.tolist()]
    earliest, latest = SPREADSHEET_DAYS
    if "date" in folded(name) and earliest <= numbers.min() and numbers.max() <= latest:
        return [SPREADSHEET_ORIGIN + timedelta(seconds=round(days * SECONDS["day"])) for days in numbers.tolist()]
    return None


def _windows_times(cells: list[str], numbers: Array, name: str) -> list[datetime] | None:
    """The times, if the numbers count from one of WINDOWS_EPOCHS to some time in this century."""
    for kind, epoch in WINDOWS_EPOCHS.items():
        earliest, latest = (1e7 * (datetime(year, 1, 1, tzinfo=UTC) - epoch).total_seconds() for year in (2000, 2100))
        if earliest <= numbers.min() and numbers.max() <= latest:
            if kind not in folded(name):
                warnings.warn(
                    f"Times such as {cells[0]} were read as Windows counts them, in steps of 100 ns. Name their column "
                    f"`{kind}` if that is right, or `time_ns` if they are Unix times in nanoseconds.",
                    HetsimWarning,
                    stacklevel=6,
                )
            steps = (int(cell) if cell.isdecimal() else int(number) for cell, number in zip(cells, numbers))
            return [epoch + timedelta(microseconds=count // 10) for count in steps]
    return None


def _compact_dates(cells: list[str]) -> list[str] | None:
    """ISO 8601, if every cell is a date such as 20310501, perhaps with hours, minutes and seconds after it."""
    found = []
    for cell in cells:
        if (match := _COMPACT_DATE.fullmatch(cell)) is None:
            return None
        try:
            found.append(str(datetime.fromisoformat("T".join(filter(None, match.groups())))))
        except ValueError:
            return None
    return found
