"""Which columns of a table hold a schedule's times and its values, when the user has not said."""

import re
from contextlib import suppress

import numpy as np

from hetsim.core.spec import dates
from hetsim.core.spec.timeline import SECONDS, Calendar
from hetsim.inputs.schedules import events
from hetsim.inputs.schedules.series_times import are_compact_clock_times, dates_in_numbers, timeline_in
from hetsim.inputs.tables.layout import Row
from hetsim.inputs.tables.numerals import is_number
from hetsim.inputs.tables.roles import folded, role_of
from hetsim.inputs.tables.table import Table
from hetsim.inputs.tables.time_names import YEAR, unit_of
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

DATE_PARTS = (("year", "month", "day"), ("year", "week"), ("year", "month"))
"""The names of the columns over which a date may be spread, the finest first."""

_HOLDS_A_YEAR = re.compile(r"(?<![\w.])(19|20)\d\d(?!\d)")
_MONTH = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|(sept?|nov|dec)(ember)?|oct(ober)?",
    re.IGNORECASE,
)


class SeriesColumns:
    """A table's columns, sorted by what they hold. One column may be in several of the lists.

    Attributes:
        candidates: All but those that only select rows.
        numbers: Those of numbers, but for a plain index.
        dates, clocks, weekdays, halves, offsets: Those of text such as 2031-05-01, 08:30, Monday, PM and +0200.
        date_parts: Those that make a date together, such as a year, a month and a day.
        hours: Those of numbers that are named as the hour of the day.
        named_times: Those that are named as a time or after a unit of time.
    """

    def __init__(self, source: Table) -> None:
        self.source = source
        self.candidates = source.columns
        names = {column: folded(source.name(column)) for column in self.candidates}
        self._roles = {column: role_of(name) if source.names else None for column, name in names.items()}
        indices = [column for column in names if self._roles[column] == "index" and len(names) > 2]
        self.numbers = [column for column in names if column in source.numeric and column not in indices]
        self._texts = [column for column in names if column not in source.numeric]

        self.dates = [column for column in source.columns_of(_is_meant_as_date) if column in self._texts]
        on_clock = [column for column in source.columns_of(is_clock_time) if column in self._texts]
        self.clocks = [column for column in on_clock if re.search(r"\d", source.body[-1].cell(column))]
        self.weekdays = [column for column in on_clock if column not in self.clocks]
        for column in self.numbers if self.dates else ():
            if self._roles[column] == "time" and are_compact_clock_times(source.first_cells(column)):
                self.clocks.append(column)
        self.halves = source.columns_of(lambda cell: cell.lower() in ("am", "pm"))
        self.offsets = source.columns_of(re.compile(r"[-+]\d{4}\]").fullmatch)

        by_name = {name: column for column, name in names.items()}
        spread = (parts for parts in DATE_PARTS if set(parts) < set(by_name))
        self.date_parts = [by_name[part] for part in next(spread, ())]
        self.hours = [column for column in self.numbers if names[column] in ("hour", "hr", "hourofday")]
        self.named_times = [column for column in names if self._roles[column] == "time" or unit_of(names[column])]

    def chosen(self) -> list[int]:
        """The columns that make up the time, and then that of the values.

        Raises:
            InputError: If that is in doubt.
        """
        if len(self.candidates) == 1:
            raise InputError(
                f"{self.source.path} has one column, and a series needs one of times and one of values. {events.ADVICE}"
            )
        times = self._times()
        values = self._values_beside(times)
        if not times or len(values) != 1:
            raise self._question(times, values)
        times_are_a_guess = times[0] in self.numbers and times[0] not in self.named_times + self.date_parts
        if times_are_a_guess and self._may_be_dates(values[0]):
            raise self._question(values, times)
        return times + values

    def of_events(self) -> list[int]:
        """The columns that make up the time of an event."""
        if self.offsets:  # a web server's log, where the date stands just before its offset
            return [self.offsets[0] - 1, self.offsets[0]]
        times = self._times()
        is_a_guess = set(times) <= set(self.numbers).difference(self.named_times) and len(self.numbers) > 1
        if not times or is_a_guess:
            raise InputError(
                f"{self.source.path}: which of {self._titles()} holds the time of each event? "
                f"Set columns, such as {self.as_key((self.dates or self.clocks or self.candidates)[:1])}."
            )
        return times

    def as_key(self, columns: list[int]) -> str:
        """The key that names these columns."""
        names = (f'"{self.source.name(column)}"' if self.source.name(column) else str(column + 1) for column in columns)
        return f"columns = [{', '.join(names)}]"

    def _titles(self) -> str:
        return ", ".join(map(self.source.title, self.candidates))

    def with_own_model_time(self, rows: list[Row], calendar: Calendar) -> list[int] | None:
        """The columns of the time and of the values, if the file counts model time itself, beside its dates.

        So it is in `day, date, rate`, if `day` counts the dates from 0, or if the dates are only labels such as May.
        Such a file needs no `unit`.
        """
        counters = [column for column in self.numbers if self._roles[column] == "time"]
        values = [column for column in self.numbers if column not in counters]
        labels = self.dates or self.clocks or self.weekdays
        if len(counters) != 1 or len(values) != 1 or not labels:
            return None
        counts = self.source.signed_numbers(rows, counters[0])
        times = self._times() or labels[:1]
        are_only_labels = counts[0] == 0 and not self._readings(rows[:1], times, calendar)
        if are_only_labels or any(_counts_time(counts, seconds) for seconds in self._readings(rows, times, calendar)):
            return counters + values
        return None

    def _times(self) -> list[int]:
        """Dates come first, then clock times, and numbers last. The list is empty if two columns are as likely."""
        if len(self.dates) > 1 or len(self.clocks) > 1:
            return []
        time_of_day = self.clocks or self.hours
        time_of_day = time_of_day + self.halves[:1] if time_of_day else []
        if self.date_parts and set(self.dates) <= set(self.date_parts):
            return self.date_parts + time_of_day
        if self.dates:
            return self.dates + (self.offsets[:1] if self._has_time_of_day(self.dates[0]) else time_of_day)
        if self.clocks or self.weekdays:
            return self.weekdays[:1] + time_of_day
        named_texts = [column for column in self.named_times if column in self._texts]
        named_numbers = [column for column in self.named_times if self._roles[column]]
        return (named_texts or named_numbers or self.numbers)[:1]

    def _has_time_of_day(self, column: int) -> bool:
        """A spreadsheet gives a date alone the time 00:00:00, so that one does not count."""
        return any(":" in row.cell(column).replace("00:00:00", "") for row in self.source.body)

    def _values_beside(self, times: list[int]) -> list[int]:
        values = [column for column in self.numbers if column not in times]
        if len(values) > 1 and not set(times) <= set(self.numbers):  # beside dates, a numbered day or hour is no value
            return [column for column in values if column not in self.named_times]
        return values

    def _may_be_dates(self, column: int) -> bool:
        """Whether a column's numbers rise, and could be dates such as 20310501 or Unix times."""
        source = self.source
        cells = source.first_cells(column)
        if not all(map(str.isdecimal, cells)):
            return False
        numbers = np.array(cells, float)
        return bool((np.diff(numbers) > 0).all() and dates_in_numbers(cells, numbers, source.name(column)))

    def _readings(self, rows: list[Row], times: list[int], calendar: Calendar) -> list[Array]:
        """The rows' times in seconds, under each order of day and month in which they can be read."""
        readings = []
        for order in [calendar.date_order] if calendar.date_order else dates.DATE_ORDERS:
            with suppress(InputError):
                in_seconds = calendar._replace(unit="second", date_order=order, events=True)
                readings.append(timeline_in(self.source, rows, times, in_seconds, None).times)
        return readings

    def _question(self, times: list[int], values: list[int]) -> InputError:
        """Ask for `columns`, with the likeliest ones as an example."""
        source = self.source
        times = times or self.dates[:1] or self.clocks[:1] or self.candidates[:1]
        others = [column for column in reversed(self.candidates + values) if column not in times]
        if any(map(events.look_like_events, self._readings(source.head[source.start :], times, Calendar()))):
            return InputError(f"{source.path}: {events.IRREGULAR} Otherwise set columns to the times and the values.")
        return InputError(
            f"{source.path}: which of {self._titles()} hold the times and the values? Set columns, such as "
            f"{self.as_key(times + others[:1])}. {events.ADVICE}"
        )


def is_clock_time(cell: str) -> bool:
    return dates.clock_time(cell) is not None


def _is_meant_as_date(cell: str) -> bool:
    """A month, or text that holds a year, counts too, so that such dates are refused and not passed over."""
    return not is_number(cell) and bool(dates.is_date(cell) or _HOLDS_A_YEAR.search(cell) or _MONTH.fullmatch(cell))


def _counts_time(counts: Array, seconds: Array) -> bool:
    """Whether the counts are the seconds in some unit, which may be the month or the year."""
    if any(np.allclose(counts * length, seconds) for length in SECONDS.values()):
        return True
    is_in_order = bool((np.diff(counts) > 0).all())
    return is_in_order and any(np.array_equal(counts, np.round(seconds / length)) for length in (YEAR / 12, YEAR))
