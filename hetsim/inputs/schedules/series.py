"""Schedules from tables: finding the rows of one series. `series_columns` chooses its columns."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from hetsim.core.spec import dates
from hetsim.core.spec.names import canonical, listed
from hetsim.core.spec.schedule import Schedule
from hetsim.core.spec.timeline import Calendar
from hetsim.inputs.files import formats
from hetsim.inputs.schedules.series_columns import SeriesColumns, is_clock_time
from hetsim.inputs.schedules.series_times import timeline_in
from hetsim.inputs.summaries import counted, if_any, summary
from hetsim.inputs.tables import headers, table
from hetsim.inputs.tables.layout import Column, Row, layout_of
from hetsim.inputs.tables.numerals import is_number
from hetsim.inputs.tables.roles import role_of
from hetsim.inputs.tables.table import Table
from hetsim.support import checks
from hetsim.support.errors import InputError, located
from hetsim.support.limits import MAX_TIMES, require_at_most

_MISSING = re.compile(r"|#?n/?a|nan|null|none|[-.:?]+", re.IGNORECASE)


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
    select: Mapping[str, Any] | None = None,
    **layout: Any,
) -> Schedule:
    """Read a schedule from a table of times and values. The times may be numbers, dates, timestamps or clock times.

    Args:
        path: The file. It may be compressed.
        columns: The column of the times and then that of the values, by name or by number from 1. A time may take
            several columns, as in ["date", "hour", "requests"].
        linear, period, unit, start, timezone, date_order: As for `Schedule`.
        select: Keep only the rows that have these cells, such as {"region": "North"}. Where the dates run across the
            header, it chooses the one row to read.
        layout: The keys of docs/files.md that settle how a table is read. `skip_blank` leaves out rows with no value.

    Returns:
        The schedule. Its `summary` says what was read, with the first and the last date.

    Raises:
        InputError: If dates come without `unit`, if a time comes twice, if a value is missing, or if the file can be
            read in two ways. The message names the line, and the key that settles it.
    """
    path = Path(path)
    calendar = Calendar(unit, start, timezone, date_order).checked()
    period = None if period is None else checks.number("period", period, positive=True)
    kind = formats.format_of(path, table.FORMATS, "a schedule")
    source = Table.in_file(path, layout_of(layout), kind)
    if columns is None and (header_at := _dates_across(source)) is not None:
        source, select = _transposed(source, header_at, select or {}), None
    filters = _filters(source, select or {})
    given = [headers.find_column(source, "columns", column) for column in columns or ()]
    if len(given) == 1:
        raise InputError(f"columns = {columns}: give the column of the times, and then that of the values.")
    _find_start(source, given)
    rows = _selected_rows(source, filters)
    *time_columns, value_column = given or _chosen_columns(source, rows, set(filters), calendar)

    kept = _rows_with_a_value(source, rows, value_column)
    values = source.signed_numbers(kept, value_column)
    timeline = timeline_in(source, kept, time_columns, calendar, period)
    with located(str(path)):
        schedule = Schedule(timeline.times, values[timeline.order], linear=linear, period=period)

    times_from = f"{counted(len(kept), 'time')} from {' and '.join(map(source.title, time_columns))}"
    about = [times_from, f"values from {source.title(value_column)}", *timeline.about]
    left_out = if_any(len(rows) - len(kept), "row", "with no value skipped")
    left_out += source.passed_over([*time_columns, value_column, *filters])
    return schedule._replaced(summary=summary(path, about, left_out), _first_date=timeline.first_date)


def _find_start(source: Table, given: list[int]) -> None:
    """A published series may begin with rows that have no value yet, so the data start where the times do."""
    wanted = given or source.columns
    numbers = [column for column in wanted if column in source.numeric]
    texts = [column for column in wanted if column not in numbers and not _holds_notes(source, column, numbers)]
    dated = [column for column in source.columns_of(dates.is_date) if column in texts]
    on_clock = [column for column in source.columns_of(is_clock_time) if column in texts]
    if dated:
        headers.find_start(source, dated[:1], dates.is_date)
    elif on_clock:
        headers.find_start(source, on_clock[:1], is_clock_time)
    else:
        headers.find_start(source, numbers)
    if not source.names and "time" in map(role_of, source.commented_header):
        source.names = source.commented_header


def _holds_notes(source: Table, column: int, numbers: list[int]) -> bool:
    """Whether a column has no date or clock time in a row that is whole without one: time 0 and a value."""
    for row in source.head[1:]:
        cells = [row.cell(number) for number in numbers]
        if len(cells) > 1 and "0" in cells and all(map(is_number, cells)):
            return not (dates.is_date(row.cell(column)) or is_clock_time(row.cell(column)))
    return False


def _chosen_columns(source: Table, rows: list[Row], selecting: set[int], calendar: Calendar) -> list[int]:
    """The columns that make up the time, and then that of the values."""
    columns = SeriesColumns(source, selecting)
    asks_for_dates = calendar.unit is not None or calendar.start is not None
    if not asks_for_dates and (own := columns.with_own_model_time(rows, calendar)):
        return own
    return columns.chosen()


def _rows_with_a_value(source: Table, rows: list[Row], column: int) -> list[Row]:
    """Raises if some have none, unless `skip_blank` is set."""
    kept = [row for row in rows if not _MISSING.fullmatch(row.cell(column))]
    if len(kept) == len(rows) or (source.layout.skip_blank and kept):
        return kept
    line = next(row.line for row in rows if _MISSING.fullmatch(row.cell(column)))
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


def _transposed(source: Table, position: int, select: Mapping[str, Any]) -> Table:
    """From a table with a column for each date, the one row that `select` chooses, as a column beside the dates."""
    header = source.head[position]
    source.start, source.names = position + 1, header.cells
    dated = [column for column, name in enumerate(header.cells) if dates.is_date(name)]
    chosen, *others = _selected_rows(source, _filters(source, select))
    if others:
        differing = [c for c in source.columns if c not in dated and chosen.cell(c) != others[0].cell(c)]
        example = ""
        if differing:
            example = f', such as select = {{ "{source.name(differing[0])}" = "{chosen.cell(differing[0])}" }}'
        raise InputError(
            f"{source.place(header.line)}: the dates run across, so each row is a series, and {len(others) + 1:,} "
            f"rows are left. Choose one with select{example}."
        )
    rows = [Row(chosen.line, [header.cell(column), chosen.cell(column)]) for column in dated]
    layout = source.layout.model_copy(update={"header": True, "skip": 0, "skip_last": 0})
    return Table(source.path, layout, iter([Row(header.line, ["dates", f"line {chosen.line}"]), *rows]))


def _filters(source: Table, select: Mapping[str, Any]) -> dict[int, str]:
    """For each column that `select` names, the cell that a row must have."""
    return {headers.find_column(source, "select", name): canonical(cell) for name, cell in select.items()}


def _selected_rows(source: Table, filters: dict[int, str]) -> list[Row]:
    rows = []
    for row in source.rows():
        if all(canonical(row.cell(column)) == cell for column, cell in filters.items()):
            rows.append(row)
            require_at_most(f"times in {source.path}", len(rows), MAX_TIMES)
    if not rows:
        examples = listed(dict.fromkeys(row.cell(column) for column in filters for row in source.head[source.start :]))
        raise InputError(f"{source.path} has no row that select matches. Its first rows have {examples}.")
    source.refuse_total(rows[-1])
    return rows
