"""Edges as they stand in a table or an array: which columns hold the nodes and the weight."""

import warnings
from collections.abc import Sequence
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hetsim.core.spec.edges import NAMES_REMEDY
from hetsim.inputs.files import npy
from hetsim.inputs.files.text import Line
from hetsim.inputs.networks.declarations import Declarations, Statement
from hetsim.inputs.requests.ids import TextIds
from hetsim.inputs.tables import headers, roles
from hetsim.inputs.tables.layout import ENOUGH, Column, Row
from hetsim.inputs.tables.numerals import MISSING
from hetsim.inputs.tables.table import Table
from hetsim.inputs.tables.time_names import UNIX_SECONDS
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError

_DIRECTIONS = {"directed": True, "undirected": False, "true": True, "false": False}


class Listing(NamedTuple):
    """Edges as they stand in a file.

    Attributes:
        ends: (edge, 2). They index `names`, or are the nodes' own numbers if `names` is None.
        weights: One for each edge, or None.
        about, passed_over: Phrases for the summary.
        alone: Numbered nodes that stand on a line with no other end.
    """

    ends: Array
    weights: Array | None
    names: list[str] | None
    declared: Declarations
    about: Sequence[str] = ()
    passed_over: Sequence[str] = ()
    alone: Sequence[int] = ()


def from_array(path: Path, columns: Sequence[Column] | None, weight: str | bool | None) -> Listing:
    array = checks.numbers(str(path), npy.read(path))
    if columns is not None and array.ndim == 2:
        if not set(columns) <= set(range(1, array.shape[1] + 1)):
            raise InputError(f"columns = {columns}, but {path} has the columns 1 to {array.shape[1]}, with no names.")
        array = array[:, np.array(columns, int) - 1]
    if array.ndim != 2 or array.shape[1] not in (2, 3) or not len(array):
        raise InputError(f"{path} has shape {array.shape}: give one row (u, v) or (u, v, weight) an edge.")
    weights = array[:, 2] if array.shape[1] == 3 and weight is not False else None
    return Listing(positions(path, array[:, :2]), weights, None, Declarations(path))


def from_table(table: Table, columns: Sequence[Column] | None, weight: str | bool | None, named: bool) -> Listing:
    """`named` says that even numbered nodes are names."""
    given = [headers.find_column(table, "columns", column) for column in columns or ()]
    _find_header(table, given)
    declared = Declarations.in_lines(table.path, _lines_above(table))
    used = given or _chosen_columns(table, weight, declared)
    if len(used) not in (2, 3):
        raise InputError(
            f"{table.place(table.head[-1].line)}: an edge is two nodes and perhaps a weight, not {len(used)} "
            "cells. Set columns, such as columns = [1, 2], or delimiter."
        )
    nodes, weighing, directions = used[:2], used[2:], _direction_columns(table)
    halves: list[Row] = []
    table.skip_blank(used, halves.append)
    ids = TextIds() if named or not set(nodes) <= set(table.numeric) else None
    ends, weights = [], []
    for block in table.blocks(
        [*nodes, *weighing, *directions], as_text=directions + (nodes if ids is not None else [])
    ):
        sources, targets, *others = block.columns
        if ids is None:
            ends.append(positions(table.path, np.column_stack([sources, targets])))
        else:
            ends.append(ids.paired_codes(sources, targets))
        weights += others[: len(weighing)]
        for word in dict.fromkeys(others[-1]) if directions else ():
            line = Line(block.lines[others[-1].index(word)], word)
            declared.add(Statement("directed", _DIRECTIONS.get(word.lower(), True), line))
    if roles.are_two_kinds(*map(table.name, nodes)):
        header = Line(table.head[max(table.start - 1, 0)].line, ", ".join(map(table.name, nodes)))
        declared.add(Statement("bipartite", True, header, sure=False))
    alone = list(filterfalse(table.layout.absence_test(), (row.cell(column) for row in halves for column in nodes)))
    if ids is not None:
        ids.codes(alone)
    listing = Listing(
        np.concatenate(ends),
        np.concatenate(weights).astype(float) if weights else None,
        None if ids is None else ids.names(),
        declared,
        [f"weights from {table.title_and_unit(column)}" for column in weighing],
        table.passed_over(used + directions),
        [int(node) for node in alone if node.isdecimal()],
    )
    _warn_of_marks(table, listing.names or [])
    if not table.names:
        _refuse_other_readings(table, listing, guessed_weights=not given and not declared.sure_value("weighted"))
        _warn_of_unknown_header(table, listing)
    return listing


def positions(path: Path, ends: Array) -> Array:
    """Numbered nodes as integers, in as few bytes as they need."""
    highest = ends.max()
    fractions = ends[ends != np.floor(ends)] if ends.dtype.kind == "f" else []
    if len(fractions) or highest > 2**53:
        bad = fractions[0] if len(fractions) else highest
        raise InputError(f"{path} has a node {bad:g}, which is no position. Set columns, or {NAMES_REMEDY}.")
    return ends.astype(np.int32 if highest < 2**31 else np.int64)


def _find_header(table: Table, given: list[int]) -> None:
    if not given and table.layout.header is not False:
        _find_named_ends(table)
    headers.find_start(table, [column for column in given or table.columns if column in table.numeric])
    headers.settle_text_header(table, (given or table.columns)[:2])
    if not given and not table.names and {"time", "source"} & set(map(roles.role_of, table.commented_header)):
        table.names = table.commented_header


def _find_named_ends(table: Table) -> None:
    """Take a row that names both ends for the header, unless those names are such as nodes have, and come again."""
    for at, row in enumerate(table.head[: headers.TITLE_ROWS]):
        if roles.has_ends(row.cells):
            later = {cell for below in table.head[at + 1 :] for cell in below.cells if cell}
            plain = {"source", "target", "from", "to", "src", "dst"} & set(map(roles.folded, row.cells))
            if plain or (later.isdisjoint(row.cells) and (at == 0 or table.numeric)):
                table.start, table.names = at + 1, row.cells
            return


def _lines_above(table: Table) -> list[Line]:
    """The comments and the titles."""
    titles = [row for row in table.head[: table.start] if row.cells is not table.names]
    return (table.text.lead if table.text else []) + [Line(row.line, " ".join(row.cells)) for row in titles]


def _chosen_columns(table: Table, weight: str | bool | None, declared: Declarations) -> list[int]:
    """The columns of the two nodes and of the weight, by the header, by what the file declares, or by their order."""
    weighted = declared.get("weighted")
    if weighted and weighted.value == "dynamic":
        raise InputError(
            f"{declared.quoted(weighted)} says that edges come and go, and a network here is fixed. "
            "Save the edges of one moment, or set columns = [1, 2] for every edge that ever was."
        )
    adjacency = declared.get("adjacency")
    if adjacency and adjacency.value and table.width > 2 and not roles.has_ends(table.names):
        raise InputError(
            f"{declared.quoted(adjacency)} suggests that a line is not one edge. Read a matrix with file, or "
            "read_matrix, and save an adjacency list with one edge a line. If these are edges, set columns = [1, 2, 3]."
        )
    if weight is None and declared.sure_value("weighted") is False:
        weight = False
    if len(table.names) >= table.width:
        filled = sorted({c for row in table.head[table.start :] for c, cell in enumerate(row.cells) if cell})
        numeric = [at for at, column in enumerate(filled) if column in table.numeric]
        names = [table.names[column] if column < len(table.names) else "" for column in filled]
        return [filled[at] for at in roles.edge_columns(str(table.path), names, numeric, weight)]
    if weighted and weighted.sure and declared.get("multiple"):  # KONECT: two nodes, a weight and a time
        return table.columns[: 2 if weight is False else 3]
    if weight is None and _starts_with_times(table):
        raise InputError(
            f"{table.path}: column 1 looks like times or row numbers. Set columns = [2, 3], "
            "or [1, 2, 3] for two nodes and a weight."
        )
    return table.columns[:2] if weight is False and len(table.columns) == 3 else table.columns


def _direction_columns(table: Table) -> list[int]:
    """The column, if there is one, that says of each edge whether it is directed, as Gephi's `Type` does."""
    saying = table.columns_of(lambda cell: cell.lower() in ("directed", "undirected"))
    named = [c for c in table.columns if roles.folded(table.name(c)) in ("directed", "isdirected")]
    flags = table.columns_of(lambda cell: cell.lower() in _DIRECTIONS)
    return (saying or [column for column in named if column in flags])[:1]


def _starts_with_times(table: Table) -> bool:
    """Whether the first of three unnamed columns only rises, while the other two hold the same nodes."""
    rows = [row for row in table.head[table.start :] if len(row.cells) == 3]
    if table.columns != [0, 1, 2] or 0 not in table.numeric or not all(row.cell(0).isdecimal() for row in rows):
        return False
    times = [int(row.cell(0)) for row in rows]
    if times != sorted(times):
        return False
    firsts, seconds, thirds = ({row.cell(column) for row in rows} for column in range(3))
    mostly_shared = len(thirds) > ENOUGH and 2 * len(seconds & thirds) > max(len(thirds), len(seconds))
    first_stands_apart = firsts.isdisjoint(seconds) and not seconds.isdisjoint(thirds) and max(times) >= ENOUGH
    return mostly_shared or first_stands_apart or 2 not in table.numeric


def _refuse_other_readings(table: Table, listing: Listing, guessed_weights: bool) -> None:
    """With no header, ask about weights that look like times, and about a first line that gives the sizes."""
    ends, weights = listing.ends, listing.weights
    if guessed_weights and weights is not None and weights.min() > min(UNIX_SECONDS):
        raise InputError(
            f"{table.path}: column 3 looks like times. Set columns = [1, 2], or [1, 2, 3] if they are weights."
        )
    if listing.names is not None or table.layout.header is False or len(ends) < 3 or listing.declared.get("edges"):
        return
    (nodes, second), edges = ends[0], len(ends) - 1
    gives_sizes = second == edges if weights is None else nodes == second and weights[0] == edges
    if gives_sizes and nodes >= ends[1:].max():
        line = table.head[table.start].line
        raise InputError(
            f"{table.place(line)}: this could be an edge, or say that there are {nodes} nodes and {edges} edges. "
            f"Set skip = {line} and n = {nodes}, or header = false if it is an edge."
        )


def _warn_of_marks(table: Table, names: list[str]) -> None:
    """A mark for a missing value, such as NA, reads as one person who meets everybody that has it."""
    if "skip_blank" not in table.layout.model_fields_set and (mark := next(filter(MISSING.fullmatch, names), None)):
        warnings.warn(
            f"{table.path}: {mark!r} was read as a name. Set skip_blank = true if it means nobody, or else false.",
            HetsimWarning,
            stacklevel=5,
        )


def _warn_of_unknown_header(table: Table, listing: Listing) -> None:
    """A header in words that we do not know reads as an edge between two people who have no other."""
    if listing.names is None or table.numeric or table.layout.header is False or len(listing.ends) < 3:
        return
    degrees = np.bincount(listing.ends.ravel())
    apart = (degrees[listing.ends] == 1).all(axis=1)
    if apart[0] and not apart[1:].any():
        line, cells = table.head[table.start]
        warnings.warn(
            f"{table.place(line)}: {cells[:8]} was read as an edge, and is the only one that touches no other. "
            "Set header = true if it is a header, or else header = false.",
            HetsimWarning,
            stacklevel=5,
        )
