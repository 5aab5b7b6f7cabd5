"""The four kinds of input: a column of numbers, a matrix, an edge list and a trace."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.inputs import npy
from hetsim.inputs.numerals import is_number
from hetsim.inputs.table import SAMPLE_ROWS, Layout, Row, Table, cell_at, folded
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_OBJECTS, require_at_most

Column = str | int
_HEADER_WORD = re.compile(
    r"(source|target|from|to|src|dst|node|person|object|obj|item|page|request|key|url|path|name|product|id)(id)?[ab12]?"
)
_ID_SHAPES = [re.compile(shape) for shape in (r".*[\d/.].*", r"\S+", r"[A-Z].*", r"[^A-Z].*")]


def read_column(
    path: Path, layout: Layout, column: Column | None, labels: Column | None
) -> tuple[Array, list[str] | None]:
    """One number for each object, and their labels if a column of them is named."""
    if npy.is_npy(path):
        values = np.concatenate([np.empty(0), *_limited(path, npy.column(path, column), len)])
        return checks.vector(str(path), values), None
    table = Table(path, layout, fits=lambda width: width >= column if isinstance(column, int) else True)
    if column is not None:
        index = table.column("column", column)
    elif len(table.head) == 1 and table.numeric == table.columns:  # one row, written across
        return table.numbers([(table.head[0][0], table.head[0][1][c]) for c in table.columns]), None
    elif len(table.numeric) == 1 or len(table.columns) == 1:
        index = (table.numeric or table.columns)[0]
    else:
        raise InputError(
            f"{path}, line {table.head[0][0]}: {len(table.numeric)} of its columns hold numbers. "
            "Set column to the name or the number, from 1, of the one to read."
        )
    label_index = None if labels is None else table.column("labels", labels)
    table.find_start([index])
    cells, names = [], []
    for line, row in _limited(path, table.rows()):
        cells.append((line, cell_at(row, index)))
        if label_index is not None:
            names.append(cell_at(row, label_index))
    _refuse_total(table, (line, row))
    return table.numbers(cells), names or None


def read_matrix(path: Path, layout: Layout) -> Array:
    """A square matrix, which may have names above its columns and before its rows."""
    if npy.is_npy(path):
        return checks.numbers(str(path), npy.read(path))
    table = Table(path, layout, fits=lambda width: width > 1)
    columns = table.numeric
    if layout.header is None and _names_its_rows(table):
        table.layout = layout.model_copy(update={"header": True})
    table.find_start(columns)
    rows = list(_limited(path, table.rows(), lambda row: len(row[1])))
    _refuse_total(table, rows[-1])
    if table.names and len(columns) == len(rows) + 1:  # the first column numbers the rows
        columns = columns[1:]
    if len(columns) != len(rows):
        raise InputError(
            f"{path}, line {rows[0][0]}: from here on it has {len(rows)} rows of {len(columns)} numbers, and a "
            "matrix must be square. Correct it, or set header, delimiter or skip."
        )
    if table.names and columns[0] > 0:
        across, down = ([cell_at(table.names, c) for c in columns], [cells[columns[0] - 1] for _, cells in rows])
        if across != down and sorted(across) == sorted(down):
            raise InputError(f"{path}, line {rows[0][0]}: rows and columns are in different orders. Sort them alike.")
    values = table.numbers([(line, cell_at(cells, c)) for line, cells in rows for c in columns])
    return values.reshape(len(rows), len(rows))


def _names_its_rows(table: Table) -> bool:
    """Whether an empty corner is followed by the same names across and down, which may well be numbers."""
    top = next((cells for _, cells in table.head if sum(map(bool, cells)) > 1), ["none"])
    down = [cells[0] for _, cells in table.head[1 - len(table.columns) :]]
    whole = len(table.head) < SAMPLE_ROWS
    return not top[0] and 0 in table.columns and (sorted(filter(None, top)) == sorted(down) or not whole)


def read_edges(path: Path, layout: Layout, columns: list[Column] | None, first: int | None) -> list[tuple[Any, ...]]:
    """Edges (u, v) or (u, v, weight). Numbered nodes are returned counting from 0."""
    if npy.is_npy(path):
        array = checks.numbers(str(path), npy.read(path))
        if array.ndim != 2 or array.shape[1] not in (2, 3) or not len(array):
            raise InputError(f"{path} has shape {array.shape}: give one row (u, v) or (u, v, weight) an edge.")
        return _from_zero(f"{path}, line 1", array[:, :2], array[:, 2:], first)
    table = Table(path, layout, fits=lambda width: width > 1)
    used = [table.column("columns", column) for column in columns or _named_edge_columns(table)]
    used = used or [c for c in table.columns if cell_at(table.head[-1][1], c) != "{}"]
    if len(used) not in (2, 3):
        raise InputError(
            f"{path}, line {table.head[-1][0]}: an edge is two nodes and perhaps a weight, not {len(used)} cells. "
            "Set columns, such as columns = [1, 2], or delimiter."
        )
    table.find_start([c for c in used if c in table.numeric])
    _settle_text_header(table, used[:2])
    rows = list(_limited(path, table.rows()))
    ends = [[_required(table, row, c) for c in used[:2]] for row in rows]
    weights = table.numbers([(line, cell_at(cells, c)) for line, cells in rows for c in used[2:]]).reshape(
        len(rows), -1
    )
    if not set(used[:2]) <= set(table.numeric):
        return [(*pair, *weight) for pair, weight in zip(ends, weights)]
    nodes = table.numbers([(line, cell) for (line, _), pair in zip(rows, ends) for cell in pair])
    return _from_zero(f"{path}, line {rows[0][0]}", nodes.reshape(-1, 2), weights, first)


def _named_edge_columns(table: Table) -> list[str]:
    """The columns whose names say what they hold, in any order. Other named columns, such as times, are left."""
    roles = ("source", "from", "src"), ("target", "to", "dst"), ("weight", "rate")
    for _, cells in table.head[:30]:
        found = [[cell for cell in cells if folded(cell) in names] for names in roles]
        if found[0] and found[1]:
            return [names[0] for names in found if names]
    return []


def _from_zero(where: str, nodes: Array, weights: Array, first: int | None) -> list[tuple[Any, ...]]:
    if first is None and nodes.min() > 0:
        raise InputError(f"{where}: no node is 0, so they may count from 0 or from 1. Set first = 0 or first = 1.")
    if nodes.min() < (first or 0):
        raise InputError(f"{where}: first = {first}, but there is a node {nodes.min():g}. Correct first.")
    return [(*pair, *weight) for pair, weight in zip((nodes - (first or 0)).tolist(), weights.tolist())]


def read_trace(path: Path, layout: Layout, column: Column | None) -> tuple[Array, list[str]]:
    """Each object's share of the requests, most requested first, and its id. Memory follows the distinct ids."""
    if npy.is_npy(path):
        ids: Iterator[str] = (item for chunk in npy.column(path, column) for item in chunk.astype(str).tolist())
    else:
        table = Table(path, layout, fits=lambda width: width > 1, comments_in_body=False)
        if column is None and len(table.columns) > 1:
            line, cells = table.head[len(table.head) // 2]
            raise InputError(
                f"{path}, line {line}: {cells} has several columns. Set column to the name or the number, from 1, "
                'of the ids, or delimiter = "none" if each whole line is an id.'
            )
        index = table.columns[0] if column is None else table.column("column", column)
        body = table.head[len(table.head) // 2 :]  # ids that are only mostly numbers are text
        table.numeric = [c for c in table.numeric if all(is_number(cell_at(cells, c)) for _, cells in body)]
        table.find_start([index] if index in table.numeric else table.numeric)
        _settle_text_header(table, [index])
        ids = (_required(table, row, index) for row in table.rows())
    requests: Counter[str] = Counter()
    while batch := list(islice(ids, 10_000)):
        requests.update(batch)
        require_at_most(f"objects in {path}", len(requests), MAX_OBJECTS)
    if not requests:
        raise InputError(f"{path} holds no requests.")
    labels, counts = zip(*requests.most_common())
    return np.array(counts) / requests.total(), list(labels)


def _settle_text_header(table: Table, columns: list[int]) -> None:
    """Where no column holds numbers, a header can be told from the ids only by its words or its shape."""
    if table.names or table.layout.header is not None or table.numeric:
        return
    rows = [[cell_at(cells, c) for c in columns] for _, cells in table.head[table.start :]]
    for at, cells in enumerate(rows[:4]):
        later = {cell for row in rows[at + 1 :] for cell in row}
        if later.isdisjoint(cells) and all(_HEADER_WORD.fullmatch(folded(cell)) for cell in cells):
            table.start, table.names = table.start + at + 1, table.head[table.start + at][1]
            return
    first, later = rows[0], {cell for row in rows[len(rows) // 2 :] for cell in row}
    unlike = any(all(map(shape.fullmatch, later)) and not any(map(shape.fullmatch, first)) for shape in _ID_SHAPES)
    if unlike and len(later) > 2 and all(set(first).isdisjoint(row) for row in rows[1:]):
        raise InputError(
            f"{table.where}, line {table.head[table.start][0]}: {first} could be a header or data. "
            "Set header = true or header = false, and skip for a title."
        )


def _required(table: Table, row: Row, column: int) -> str:
    if not (cell := cell_at(row[1], column)):
        raise InputError(f"{table.where}, line {row[0]}: column {column + 1} is empty. Correct it, or set skip_last.")
    return cell


def _refuse_total(table: Table, last: Row) -> None:
    words = {folded(cell).rstrip(":") for cell in last[1] if not is_number(cell)}
    if (
        words & {"total", "totals", "sum", "grandtotal", "summe", "gesamt"}
        and "skip_last" not in table.layout.model_fields_set
    ):
        raise InputError(
            f"{table.where}, line {last[0]}: this looks like a total. Set skip_last = 1, or skip_last = 0 to keep it."
        )


def _limited(path: Path, items: Iterable[Any], size: Any = lambda _: 1) -> Iterator[Any]:
    total = 0
    for item in items:
        if (total := total + size(item)) > MAX_OBJECTS:
            require_at_most(f"entries in {path}", total, MAX_OBJECTS)
        yield item
