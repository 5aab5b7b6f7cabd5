"""Square matrices, with the names of their rows and columns. A table may also have a line for each entry."""

from collections.abc import Sequence
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.core.spec.names import Claim, Named, canonical, listed, order_of, repeated, warn_of_lookalikes
from hetsim.inputs.files import npy
from hetsim.inputs.networks import graphs
from hetsim.inputs.requests.ids import TextIds
from hetsim.inputs.summaries import if_any, summary
from hetsim.inputs.tables import headers, table
from hetsim.inputs.tables.layout import Column, Row, cell_at, layout_of
from hetsim.inputs.tables.roles import folded, has_ends, role_of
from hetsim.inputs.tables.selection import selected
from hetsim.inputs.tables.table import Table
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located
from hetsim.support.limits import MAX_OBJECTS, require_at_most


def read_matrix(
    path: str | PathLike[str], columns: Sequence[Column] | None = None, *, repeats: str | None = None, **layout: Any
) -> Named:
    """Read a square matrix from a table, an array or a graph. A table may name its columns, its rows or both.

    Args:
        path: The file. It may be compressed.
        columns: For a table with a line for each entry: the columns of its row, its column and its value.
        repeats: "sum" to add up an entry that is listed several times, or "once" to count it once.
        layout: The keys of docs/files.md that settle how a table is read.

    Returns:
        A value for `contacts`, `network` or the matrix of a rule. It has `values`, `names` and a `summary` of what
        was read, and NumPy takes it as an array. The columns are in the order of the rows.

    Raises:
        InputError: If the matrix is not square, if an entry is missing or negative, if a name comes twice, or if the
            file can be read in two ways. The message names the line, and the key that settles it.
    """
    path, settings = Path(path), layout_of(layout)
    graphs.check_repeats(repeats)
    kind = table.format_of(path, settings, ("npy", *graphs.FORMATS), "a matrix")
    if columns is not None and kind in ("npy", *graphs.FORMATS):
        raise InputError(f"columns are those of a table, and {path} is in the {kind} format. Leave columns out.")
    if kind in graphs.FORMATS:
        return graphs.read(path, kind, graphs.Keys(repeats=repeats, bipartite=False, keep_loops=True), must_ask=True)
    if kind == "npy":
        values = checks.numbers(str(path), npy.read(path))
        return Named(values, None, summary(path, [f"a matrix of shape {values.shape}"]))
    source = selected(Table.in_file(path, settings, kind, columns or ()))
    if columns is None:
        return _from_table(source, repeats)
    given = [headers.find_column(source, "columns", column) for column in columns]
    if len(given) != 3:
        raise InputError(f"columns = {columns}: give those of an entry's row, of its column and of its value.")
    headers.find_start(source, given[2:])
    return _from_entries(source, list(source.rows()), given, repeats)


def _from_table(source: Table, repeats: str | None) -> Named:
    path, settings, columns = source.path, source.layout, source.numeric or source.measured
    require_at_most(f"entries in {path}", len(columns) ** 2, MAX_OBJECTS)
    if settings.header is None and _names_its_rows(source):
        source.layout = settings.model_copy(update={"header": True})
    headers.find_start(source, columns)
    remaining = source.rows()
    rows = list(islice(remaining, len(source.columns) + 1))
    names_entries = has_ends(source.names) or {"row", "col"} <= {folded(name)[:3] for name in source.names}
    if (len(rows) != len(columns) or names_entries) and (parts := _columns_of_entries(source)):
        return _from_entries(source, [*rows, *remaining], parts, repeats)
    source.refuse_total(rows[-1])
    if source.names and len(columns) == len(rows) + 1:  # the first column numbers the rows
        columns = columns[1:]
    if len(columns) != len(rows):
        count = len(rows) + sum(1 for _ in remaining)
        raise InputError(
            f"{source.place(rows[0].line)}: from here on it has {count:,} rows of {len(columns)} numbers, and a "
            "matrix must be square. Correct it, or set header, delimiter or skip. If each line is one entry, set "
            "columns to those of its row, its column and its value."
        )
    cells = [source.filled(row, column) for row in rows for column in columns]
    values = source.numbers([row.line for row in rows for _ in columns], cells).reshape(len(rows), -1)

    across = _column_names(source, columns)
    naming = _naming_column(source, columns, rows)
    down = None if naming is None else [row.cell(naming) for row in rows]
    if across and down and naming is not None and _of_one_kind(across, down):
        with located(str(path)):
            values = values[:, order_of(across, down, "its header", f"its column {naming + 1}")]
    merely_numbered = down and across and _counts_up(down) and set(across) != set(down)
    names = down if down and not merely_numbered else across
    if twice := repeated(names or ()):
        raise InputError(f"{path} names {listed(twice)} more than once: give each row a name of its own.")
    warn_of_lookalikes(str(path), names or [])
    return _named(source, values, names, source.passed_over([*columns, naming]))


def _named(source: Table, values: Array, names: list[str] | None, passed_over: list[str]) -> Named:
    about = [f"a {len(values):,} by {len(values):,} matrix", "with names" if names else "with no names"]
    claim = Claim.POSITIONS if names and _counts_up(names) else Claim.HEADER
    return Named(values, names, summary(source.path, about, passed_over), claim)


def _columns_of_entries(source: Table) -> list[int] | None:
    """The columns of the row, the column and the value, if the table has just three and the first two share names."""
    has_index = len(source.columns) > 3 and bool(source.names)
    columns = [c for c in source.columns if not (has_index and role_of(source.name(c)) == "index")]
    columns = sorted(columns, key=lambda column: column in source.numeric)
    if len(columns) != 3 or columns[2] not in source.numeric + source.measured:
        return None
    down, across = (source.first_cells(column) for column in columns[:2])
    if len(set(down)) == len(down) or not (set(down) <= set(across) or set(across) <= set(down)):
        return None
    first, second = (folded(source.name(column)) for column in columns[:2])
    if has_ends(source.names) or (second in first and first != second):  # as contact_age, age has the row second
        raise InputError(
            f"{source.path}: entry (k, j) of a matrix lets j act on k, and either column could be k. If it lists "
            "edges, read it as edges. Or set columns to those of an entry's row, its column and its value."
        )
    return columns


def _from_entries(source: Table, rows: list[Row], columns: list[int], repeats: str | None) -> Named:
    """A matrix in long form. Names keep the order in which they first come, and numbers their own."""
    source.refuse_total(rows[-1])
    ids, lines = TextIds(), [row.line for row in rows]
    down, across, cells = ([source.filled(row, column) for row in rows] for column in columns)
    if all(map(str.isdecimal, down + across)):
        ids.codes(sorted(set(down + across), key=int))
    places, names = ids.paired_codes(down, across), ids.names()
    require_at_most(f"entries in {source.path}", len(names) ** 2, MAX_OBJECTS)
    warn_of_lookalikes(str(source.path), names)
    values = source.numbers(lines, cells, columns[2])
    matrix, merged = graphs.merged(source.path, places[:, ::-1], values, names, True, repeats, must_ask=True)
    absent = len(names) ** 2 - (len(rows) - merged)
    if absent and not source.layout.skip_blank:
        present = np.zeros(matrix.shape, bool)
        present[tuple(places.T)] = True
        raise InputError(
            f"{source.path} has no entry for ({listed(names[at] for at in np.argwhere(~present)[0])}). Add it, or set "
            "skip_blank = true if the entries that it lacks are 0."
        )
    passed_over = [f"rows from {source.title(columns[0])}", *graphs.repeats_phrase(merged, repeats)]
    passed_over += if_any(absent, "missing pair", "taken as 0")
    return _named(source, matrix.toarray(), names, passed_over + source.passed_over(columns))


def _column_names(source: Table, columns: list[int]) -> list[str] | None:
    names = source.names or source.commented_header
    if len(names) == len(columns):  # the header has no corner cell
        return names
    across = [cell_at(names, column) for column in columns]
    return across if all(across) else None


def _naming_column(source: Table, columns: list[int], rows: list[Row]) -> int | None:
    """The column that names the rows, on either side. Of several, the one most like the header."""
    header = set(source.names)

    def likeness(column: int) -> tuple[int, bool]:
        return len(header.intersection(row.cell(column) for row in rows)), column not in source.numeric

    return max(sorted(set(source.columns).difference(columns)), key=likeness, default=None)


def _counts_up(names: list[str]) -> bool:
    """Whether the names are just 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(names == list(map(str, range(first, first + len(names)))) for first in (0, 1))


def _of_one_kind(across: list[str], down: list[str]) -> bool:
    """False if the rows are merely numbered, or are named in quite another way than the columns."""
    above, beside = set(map(canonical, across)), set(map(canonical, down))
    return above == beside or not (above.isdisjoint(beside) or _counts_up(down))


def _names_its_rows(source: Table) -> bool:
    """Whether an empty corner is followed by the same names across and down, which may well be numbers."""
    top = next((row.cells for row in source.head if sum(map(bool, row.cells)) > 1), None)
    if top is None or top[0] or 0 not in source.columns:
        return False
    size = len(source.columns) - 1
    if len(source.head) < size:  # the head holds only some of the rows
        return True
    return sorted(filter(None, top)) == sorted(row.cell(0) for row in source.head[-size:])
