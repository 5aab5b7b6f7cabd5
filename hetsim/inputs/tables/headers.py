"""Finding a table's header, and the row at which its data start."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hetsim.inputs.files import sheets
from hetsim.inputs.tables import delimiters
from hetsim.inputs.tables.layout import Column, Row, body_of
from hetsim.inputs.tables.numerals import is_number
from hetsim.inputs.tables.quantities import is_quantity
from hetsim.inputs.tables.roles import folded, role_of
from hetsim.inputs.tables.table import Table
from hetsim.support.errors import InputError, unknown

TITLE_ROWS = 30
"""How far down a header is looked for by its names. The notes above a statistical office's tables take up to 20."""
TEXT_TITLE_ROWS = 4
"""The same for a table of text alone, where a later row of data could pass for a header."""

_ID_SHAPES = [re.compile(shape) for shape in (r"[\d/.]", r"^\S+$", r"^[A-Z]", r"^[^A-Z]")]
"""Traits that all the ids of a file tend to share, and that its header may lack."""
_BAD_VALUE = re.compile(r"[-+.]?\d[\d.,eE+-]*\w{0,2}|#?n/?a|null|none|-+|\?|#[\w/]+[!?]?", re.IGNORECASE)
"""A cell that is neither a number nor a name: a slip such as 12o, or a mark for a missing value."""


class _Candidate(NamedTuple):
    """A possible header. `position` is its index in the head, or -1 for a comment above the head."""

    position: int
    names: list[str]


def find_column(table: Table, key: str, which: Column) -> int:
    """The index of a column that the user gave under `key`. A name also finds the header."""
    if isinstance(which, bool) or not isinstance(which, int | str):
        raise InputError(f"{key} = {which!r}: give a column's name, or its number from 1.")
    if isinstance(which, int):
        if -table.width <= which < 0 and not table.ragged:
            return table.width + which
        if which < 1 or (which > table.width and not table.ragged):
            raise InputError(f"{key} = {which}, but {table.path} has columns 1 to {table.width}.")
        return which - 1
    position, names = _header_with(table, key, which)
    place = table.place(table.head[max(position, 0)].line)
    if table.delimiter == delimiters.SPACE and len(names) != table.width:
        raise InputError(
            f"{place}: {len(names)} names stand over {table.width} columns. Give {key} as a number, from 1, or set "
            "delimiter."
        )
    found = [column for column, name in enumerate(names) if folded(name) == folded(which)]
    if len(found) > 1:
        raise InputError(f"{place}: {which!r} stands twice. Give {key} as a number.")
    table.start, table.names = position + 1, names
    return found[0]


def _header_with(table: Table, key: str, name: str) -> _Candidate:
    if table.names:
        candidates = [_Candidate(table.start - 1, table.names)]
    else:
        candidates = [_Candidate(position, row.cells) for position, row in enumerate(table.head[:TITLE_ROWS])]
    matches = [candidate for candidate in candidates if folded(name) in map(folded, candidate.names)]
    if not matches and folded(name) in map(folded, table.commented_header):
        return _Candidate(-1, table.commented_header)
    if not matches:
        cells = [*table.commented_header, *(cell for candidate in candidates[:5] for cell in candidate.names)]
        raise InputError(f"{table.path}: {unknown(key, name, [c for c in cells if c and not is_number(c)])}")

    def rank(candidate: _Candidate) -> tuple[int, int]:
        """A title may repeat the name, and so may data. Prefer the fullest line, and of those the last above data."""
        may_be_data = table.width == 1 or any(map(is_number, candidate.names))
        return sum(map(bool, candidate.names)), -candidate.position if may_be_data else candidate.position

    return max(matches, key=rank)


def find_start(table: Table, columns: Sequence[int], is_value: Callable[[str], object] | None = None) -> None:
    """Pass over the title and the header, unless a name has done so. Data start where all `columns` hold values."""
    if table.names:
        return
    is_value = is_value or (is_number if set(columns) <= set(table.numeric) else is_quantity)
    top = _below_titles(table)
    cells = table.head[top].cells
    if table.layout.header is False:
        table.start = top
        return
    numbered_by_pandas = 0 in table.columns and len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]
    if table.layout.header or numbered_by_pandas:
        table.start, table.names = top + 1, cells
        return
    with_values = (at for at in range(top, len(table.head)) if all(is_value(table.head[at].cell(c)) for c in columns))
    table.start = next(with_values, top)
    above = table.head[top : table.start]
    _refuse_bad_rows(table, above, columns)
    if above:
        table.names = above[-1].cells


def _below_titles(table: Table) -> int:
    """The index of the first row that is no title. In a table of several columns, a title fills only one."""
    least = 2 if len(table.columns) > 1 else 1
    top = next((at for at, row in enumerate(table.head) if sum(map(bool, row.cells)) >= least), 0)
    for line, cells in table.head[:top]:
        if any(map(is_number, cells)):
            raise InputError(f"{table.place(line)}: a value is missing. If the line is a title, set skip = {line}.")
    return top


def _refuse_bad_rows(table: Table, above: Sequence[Row], columns: Sequence[int]) -> None:
    """Ask about a row above the data that may be data with a bad value, so that no row is dropped in silence."""
    full_lines = {row.line for row in above if len(row.cells) == table.width}
    for row in above:
        if sheets.NO_VALUE in row.cells:
            table.filled(row, row.cells.index(sheets.NO_VALUE))
        lined_up = row.line in full_lines and len(table.columns) > 1
        if lined_up:
            suspects = [row.cell(column) for column in table.numeric]
        else:
            suspects = [row.cell(column) for column in columns if table.width == 1]
        suspects = [unicodedata.normalize("NFKC", cell) for cell in suspects]
        # Only under another such row can a single cell with a number in it, such as 'about 12', be told from a name.
        like_data = lined_up or any(is_number(word) for cell in suspects for word in cell.split())
        second_header = like_data and row.line - 1 in full_lines
        if second_header or any(map(_BAD_VALUE.fullmatch, suspects)) or "" in suspects[1:]:
            raise InputError(
                f"{table.place(row.line)}: {row.cells[:8]} could be a header or a row with a bad value. "
                f"Correct it, or set skip = {row.line} to pass over it."
            )


def settle_text_header(table: Table, columns: Sequence[int]) -> None:
    """Where no column holds numbers, tell a header from the ids by its words, or ask if its shape is unlike theirs."""
    if table.names or table.layout.header is not None or table.numeric:
        return
    rows = [[row.cell(column) for column in columns] for row in table.head[table.start :]]
    for at, cells in enumerate(rows[:TEXT_TITLE_ROWS]):
        comes_again = any(not set(cells).isdisjoint(row) for row in rows[at + 1 :])
        if not comes_again and all(role_of(cell) in ("source", "target", "name") for cell in cells):
            table.names = table.head[table.start + at].cells
            table.start += at + 1
            return
    first, ids = rows[0], {cell for row in body_of(rows) for cell in row}
    unlike = any(all(map(shape.search, ids)) and not any(map(shape.search, first)) for shape in _ID_SHAPES)
    if unlike and len(ids) > 2 and all(set(first).isdisjoint(row) for row in rows[1:]):
        raise InputError(
            f"{table.place(table.head[table.start].line)}: {first} could be a header or data. "
            "Set header = true or header = false, and skip for a title."
        )
