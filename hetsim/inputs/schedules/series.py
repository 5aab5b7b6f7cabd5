"""Schedules from tables: finding the rows of one series. `series_columns` chooses its columns."""

from collections.abc import Sequence
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from hetsim.core.spec import dates
from hetsim.core.spec.schedule import Schedule
from hetsim.core.spec.timeline import SECONDS, Calendar, RepeatedTimeError
from hetsim.inputs.schedules import events
from hetsim.inputs.schedules.series_columns import SeriesColumns, is_clock_time
from hetsim.inputs.schedules.series_times import timeline_in
from hetsim.inputs.summaries import counted, if_any, summary
from hetsim.inputs.tables import headers, quantities, roles, selection, table
from hetsim.inputs.tables.layout import Column, Row, layout_of
from hetsim.inputs.tables.numerals import MISSING, is_number
from hetsim.inputs.tables.table import Table
from hetsim.support import checks
from hetsim.support.errors import InputError, located
from hetsim.support.limits import MAX_TIMES, require_at_most


def read_schedule(
    path: str | PathLike[str],
    columns: Sequence[Column] | None = None,
    *,
    linear: bool = False,
    period: float | None = None,
    unit: str | None = None,
    start: Any = None,
    timezone: str | None = None,
    date_order: str | None = None,
    every: float | None = None,
    weights: Column | Literal[False] | None = None,
    **layout: Any,
) -> Schedule:
    """Read a schedule from a table of times and values, or from a list of events.

    The times may be numbers, dates, timestamps or clock times. A rate such as 58 req/s is converted to `unit`.

    Args:
        path: The file. It may be compressed.
        columns: The column of the times and then that of the values, by name or by number from 1. A time may take
            several columns, as in ["date", "hour", "requests"].
        linear, period, unit, start, timezone, date_order: As for `Schedule`.
        every: For a list of events, the length in model time of the intervals in which they are counted into rates.
            `columns` are then those of the time alone. With a period, the rates are averaged over the periods.
        weights: With `every`, the column that says how many events a row stands for. False if none does.
        layout: The keys of docs/files.md that settle how a table is read. Where the dates run across the header,
            `select` chooses the one row to read.

    Returns:
        The schedule. Its `summary` says what was read, with the first and the last date.

    Raises:
        InputError: If dates come without `unit`, if a time comes twice, if a value is missing, or if the file can be
            read in two ways. The message names the line, and the key that settles it.
    """
    path = Path(path)
    calendar = Calendar(unit, start, timezone, date_order).checked()
    period = None if period is None else checks.number("period", period, positive=True)
    settings = layout_of(layout)
    kind = table.format_of(path, settings, (), "a schedule")
    source = selection.selected(Table.in_file(path, settings, kind, columns or ()))
    if columns is None and (header_at := _dates_across(source)) is not None:
        source = _transposed(source, header_at)
    given = [headers.find_column(source, "columns", column) for column in columns or ()]
    weighing = headers.find_column(source, "weights", weights) if weights else None
    _find_start(source, given)
    if every is None:
        if len(given) == 1 or weights:
            raise InputError(f"{path}: give columns for the times and then for the values. {events.ADVICE}")
        return _series(source, given, calendar, period, linear)
    every = checks.number("every", every, positive=True)
    known = SeriesColumns(source)
    time_columns = given + [column for column in known.offsets if column - 1 in given and column not in given]
    time_columns = time_columns or known.of_events()
    source.skip_blank(time_columns)
    if weights is None:
        events.refuse_counts(source, time_columns)
    return events.rate_of_events(source, time_columns, weighing, calendar, every, period, linear)


def _series(source: Table, given: list[int], calendar: Calendar, period: float | None, linear: bool) -> Schedule:
    """From a table that has a value for each time."""
    rows = _all_rows(source)
    *time_columns, value_column = given or _chosen_columns(source, rows, calendar)
    kept = _rows_with_a_value(source, rows, value_column)
    values = source.signed_numbers(kept, value_column)
    base, size = quantities.unit_called(source.units[value_column])
    if calendar.unit and base.endswith("/s"):
        values, source.units[value_column] = values * size * SECONDS[calendar.unit], base[:-1] + calendar.unit
    try:
        timeline = timeline_in(source, kept, time_columns, calendar, period)
    except RepeatedTimeError as error:
        raise InputError(f"{error}{_advice_on_select(source, kept, time_columns)} {events.ADVICE}") from None
    is_rate = base.endswith("/s") or roles.RATE.search(roles.folded(source.name(value_column)))
    if not given and not is_rate and timeline.origin.unit and events.look_like_events(timeline.times):
        columns = SeriesColumns(source).as_key([*time_columns, value_column])
        raise InputError(f"{source.path}: {events.IRREGULAR} Otherwise set {columns}.")
    with located(str(source.path)):
        schedule = Schedule(timeline.times, values[timeline.order], linear=linear, period=period)

    times_from = f"{counted(len(kept), 'time')} from {' and '.join(map(source.title, time_columns))}"
    about = [times_from, f"values from {source.title_and_unit(value_column)}", *timeline.about]
    left_out = if_any(len(rows) - len(kept), "row", "with no value skipped")
    left_out += source.passed_over([*time_columns, value_column])
    return schedule._replaced(summary=summary(source.path, about, left_out), _origin=timeline.origin)


def _advice_on_select(source: Table, rows: list[Row], times: list[int]) -> str:
    """A time may come twice because a column of text tells several series apart."""
    for column in source.columns:
        if column not in times + source.numeric and source.name(column) and len({r.cell(column) for r in rows}) > 1:
            example = selection.example(source, column, rows[0].cell(column))
            return f" If the file holds several series, set select, such as select = {example}."
    return ""


def _find_start(source: Table, given: list[int]) -> None:
    """A published series may begin with rows that have no value yet, so the data start where the times do."""
    dated, on_clock = source.columns_of(dates.is_date), source.columns_of(is_clock_time)
    measured = [column for column in source.measured if column not in dated + on_clock]
    source.numeric = sorted(source.numeric + measured)
    wanted = given or source.columns
    numbers = [column for column in wanted if column in source.numeric]
    texts = [column for column in wanted if column not in numbers and not _holds_notes(source, column, numbers)]
    for columns, is_time in ((dated, dates.is_date), (on_clock, is_clock_time)):
        if found := [column for column in columns if column in texts]:
            headers.find_start(source, found[:1], is_time)
            break
    else:
        headers.find_start(source, numbers, quantities.is_quantity if measured else is_number)
    if not source.names and "time" in map(roles.role_of, source.commented_header):
        source.names = source.commented_header


def _holds_notes(source: Table, column: int, numbers: list[int]) -> bool:
    """Whether a column has no date or clock time in a row that is whole without one: time 0 and a value."""
    for row in source.head[1:]:
        cells = [row.cell(number) for number in numbers]
        if len(cells) > 1 and "0" in cells and all(map(is_number, cells)):
            return not (dates.is_date(row.cell(column)) or is_clock_time(row.cell(column)))
    return False


def _chosen_columns(source: Table, rows: list[Row], calendar: Calendar) -> list[int]:
    """The columns that make up the time, and then that of the values."""
    columns = SeriesColumns(source)
    asks_for_dates = calendar.unit is not None or calendar.start is not None
    if not asks_for_dates and (own := columns.with_own_model_time(rows, calendar)):
        return own
    return columns.chosen()


def _rows_with_a_value(source: Table, rows: list[Row], column: int) -> list[Row]:
    """Raises if some have none, unless `skip_blank` or `missing` leaves those out."""
    is_absent = source.layout.absence_test()
    rows = [row for row in rows if not is_absent(row.cell(column))] or rows
    if not any(MISSING.fullmatch(row.cell(column)) for row in rows):
        return rows
    line = next(row.line for row in rows if MISSING.fullmatch(row.cell(column)))
    raise InputError(
        f"{source.place(line)}: a value is missing in {source.title(column)}. "
        "Fill it in, or set skip_blank = true to leave such rows out."
    )


def _dates_across(source: Table) -> int | None:
    """The index in the head of a header whose names are dates, with numbers below them, if there is one."""
    for position, row in enumerate(source.head[: headers.TITLE_ROWS]):
        dated = [column for column in source.numeric if dates.is_date(row.cell(column))]
        if len(dated) > 1:
            return position
    return None


def _transposed(source: Table, position: int) -> Table:
    """From a table with a column for each date, the one row that `select` chooses, as a column beside the dates."""
    header = source.head[position]
    source.start, source.names = position + 1, header.cells
    dated = [column for column, name in enumerate(header.cells) if dates.is_date(name)]
    chosen, *others = _all_rows(source)
    if others:
        differing = [c for c in source.columns if c not in dated and chosen.cell(c) != others[0].cell(c)]
        example = "".join(f", such as select = {selection.example(source, c, chosen.cell(c))}" for c in differing[:1])
        raise InputError(
            f"{source.place(header.line)}: the dates run across, so each row is a series, and {len(others) + 1:,} "
            f"rows are left. Choose one with select{example}."
        )
    rows = [Row(chosen.line, [header.cell(column), chosen.cell(column)]) for column in dated]
    layout = source.layout.model_copy(update={"header": True, "skip": 0, "skip_last": 0, "select": None})
    return Table(source.path, layout, iter([Row(header.line, ["dates", f"line {chosen.line}"]), *rows]))


def _all_rows(source: Table) -> list[Row]:
    rows = list(islice(source.rows(), MAX_TIMES + 1))
    require_at_most(f"times in {source.path}", len(rows), MAX_TIMES)
    source.refuse_total(rows[-1])
    return rows
