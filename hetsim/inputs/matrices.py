"""Square matrices, with the names of their rows and columns."""

from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

from hetsim.core.spec.names import Claim, Named, canonical, listed, order_of, repeated, warn_of_lookalikes
from hetsim.inputs.files import formats, npy
from hetsim.inputs.networks import graphs
from hetsim.inputs.summaries import summary
from hetsim.inputs.tables import headers, table
from hetsim.inputs.tables.layout import Row, cell_at, layout_of
from hetsim.inputs.tables.table import Table
from hetsim.support import checks
from hetsim.support.errors import InputError, located
from hetsim.support.limits import MAX_OBJECTS, require_at_most

SURPLUS_ROWS = 1_000
"""Rows beyond a square that are still counted for the error. Reading stops there."""


def read_matrix(path: str | PathLike[str], **layout: Any) -> Named:
    """Read a square matrix from a table, an array or a graph. A table may name its columns, its rows or both.

    Args:
        path: The file. It may be compressed.
        layout: The keys of docs/files.md that settle how a table is read.

    Returns:
        A value for `contacts`, `network` or the matrix of a rule. It has `values`, `names` and a `summary` of what
        was read, and NumPy takes it as an array. The columns are in the order of the rows.

    Raises:
        InputError: If the matrix is not square, if an entry is missing or negative, if a name comes twice, or if the
            file can be read in two ways. The message names the line, and the key that settles it.
    """
    path, settings = Path(path), layout_of(layout)
    kind = formats.format_of(path, ("npy", *graphs.FORMATS, *table.FORMATS), "a matrix")
    if kind in graphs.FORMATS:
        return graphs.read(path, kind, None, keep_loops=True, bipartite=False)
    if kind == "npy":
        values = checks.numbers(str(path), npy.read(path))
        return Named(values, None, summary(path, [f"a matrix of shape {values.shape}"]))
    source = Table.in_file(path, settings, kind)
    columns = source.numeric
    require_at_most(f"entries in {path}", len(columns) ** 2, MAX_OBJECTS)
    if settings.header is None and _names_its_rows(source):
        source.layout = settings.model_copy(update={"header": True})
    headers.find_start(source, columns)
    rows = list(islice(source.rows(), len(columns) + SURPLUS_ROWS))
    source.refuse_total(rows[-1])
    if source.names and len(columns) == len(rows) + 1:  # the first column numbers the rows
        columns = columns[1:]
    if len(columns) != len(rows):
        count = f"{'at least ' * (len(rows) == len(columns) + SURPLUS_ROWS)}{len(rows)}"
        raise InputError(
            f"{source.place(rows[0].line)}: from here on it has {count} rows of {len(columns)} numbers, and a "
            "matrix must be square. Correct it, or set header, delimiter or skip."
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
    about = [f"a {len(rows):,} by {len(rows):,} matrix", "with names" if names else "with no names"]
    claim = Claim.POSITIONS if names and _counts_up(names) else Claim.HEADER
    return Named(values, names, summary(path, about, source.passed_over([*columns, naming])), claim)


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
