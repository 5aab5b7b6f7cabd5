"""Networks from files: from the edges as they are listed, and what the file and the user say of them, to `Edges`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.spec.edges import Edges
from hetsim.core.spec.names import Named, warn_of_lookalikes
from hetsim.core.spec.rates import object_count
from hetsim.inputs.files import npy
from hetsim.inputs.networks import edge_formats, edge_tables, graphs
from hetsim.inputs.networks.declarations import Declarations, Statement
from hetsim.inputs.networks.edge_tables import Listing
from hetsim.inputs.networks.network import numbered
from hetsim.inputs.summaries import counted, if_any, summary
from hetsim.inputs.tables import table
from hetsim.inputs.tables.layout import Column, Layout, layout_of
from hetsim.inputs.tables.selection import selected
from hetsim.inputs.tables.table import Table
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError, unknown

_OWN_SYNTAX = {"DIMACS": edge_formats.from_dimacs, "Pajek": edge_formats.from_pajek}


class _Numbering(NamedTuple):
    """How numbered nodes become people: as names, or as positions from `first` among `n`. None is not yet known."""

    as_names: bool
    first: int | None
    n: int | None


def read_edges(
    path: str | PathLike[str],
    columns: Sequence[Column] | None = None,
    *,
    weight: str | bool | None = None,
    directed: bool | None = None,
    bipartite: bool | None = None,
    repeats: str | None = None,
    nodes: str = "auto",
    first: int | None = None,
    n: int | None = None,
    keep_loops: bool = False,
    **layout: Any,
) -> Edges | Named:
    """Read a network from a list of edges or from a standard format. What a header declares is followed.

    Args:
        path: The file. It may be compressed.
        columns: The columns of the two nodes and perhaps of the weight, by name or by number from 1.
        weight: The name of the column or attribute that holds the weights, or False for none.
        directed: Whether an edge u v only lets u act on v. By default it is what the file declares, or else False.
        bipartite: Whether the two columns number two kinds of node, each kind from its own start. The people are
            then the first kind, followed by the second.
        repeats: "once" if an edge that is listed several times counts once, or "sum" to add up its weights.
        nodes: "names" if numbered nodes are not positions.
        first: 0 or 1, the number of the first person.
        n: The number of people, if the last have no edges.
        keep_loops: Keep edges from a node to itself.
        layout: The keys of docs/files.md that settle how a table is read.

    Returns:
        A value for a model's `network`, or for the matrix of a rule. Its `summary` says what was read, and its
        `names` are the people's, or None if they are numbered.

    Raises:
        InputError: If the file cannot be read, or can be read in two ways. The message names the key that settles it.
    """
    path, settings = Path(path), layout_of(layout)
    _check_options(directed, bipartite, repeats, nodes)
    kind = table.format_of(path, settings, ("npy", *_OWN_SYNTAX, *graphs.FORMATS), "a network")
    n = None if n is None else object_count(n)
    if columns is not None and len(columns) == 2 and weight is None:
        weight = False
    if kind in graphs.FORMATS and not (kind == "npz" and _holds_edges(path)):
        _refuse_columns(path, kind, columns)
        keys = graphs.Keys(weight, directed, bipartite, repeats, nodes == "names", first, n, keep_loops)
        return graphs.read(path, kind, keys)
    listing = _listing(path, kind, settings, columns, weight, nodes == "names")
    declared = listing.declared
    directed = declared.flag("directed", directed)
    numbering = _Numbering(nodes == "names", first, n)
    if _has_two_kinds(listing, bipartite):
        listing, numbering = _kinds_apart(listing, numbering)
        ends, people = _people(listing)
    else:
        ends, people = _people(listing)
        numbering = _declared_numbering(declared, people, numbering)
    if numbering.as_names:
        people = list(map(str, people))
    if isinstance(people, list):
        warn_of_lookalikes(str(path), people)

    loops = ends[:, 0] == ends[:, 1]
    loop_count, weights = int(loops.sum()), listing.weights
    if loop_count and not keep_loops:
        ends = ends.compress(~loops, axis=0)  # several times faster than indexing rows by a mask
        weights = None if weights is None else weights[~loops]
    multiple = declared.get("multiple")
    must_ask = repeats is None and multiple is not None and multiple.value
    edges = Edges.of(ends, weights, people, str(path), directed, summed=repeats == "sum" or must_ask)
    merged = len(ends) - len(edges.ends)
    if merged and must_ask and multiple:
        raise InputError(
            f"{declared.quoted(multiple)} says that an edge may come several times, and some do. "
            'Set repeats = "sum" to add them up, or repeats = "once".'
        )
    _compare_with_declared(listing, len(edges.ends), weight is None and columns is None)

    size = numbering.n or len(people)
    about = [f"{size:,} people", counted(len(edges.ends), "directed edge" if directed else "edge"), *listing.about]
    dropped = if_any(loop_count, "loop", "kept" if keep_loops else "dropped")
    dropped += graphs.repeats_phrase(merged, repeats)
    text = summary(path, about, [*dropped, *listing.passed_over])
    return replace(edges, first=numbering.first, n=numbering.n, summary=text)


def _check_options(directed: Any, bipartite: Any, repeats: Any, nodes: Any) -> None:
    for name, value in (("directed", directed), ("bipartite", bipartite)):
        if value is not None:
            checks.flag(name, value)
    graphs.check_repeats(repeats)
    if nodes not in ("auto", "names"):
        raise unknown("nodes", nodes, ("auto", "names"))


def _refuse_columns(path: Path, kind: str, columns: Sequence[Column] | None) -> None:
    """A format with a syntax of its own has no columns to choose among, beyond its nodes and its weight."""
    if columns is not None and list(columns) not in ([1, 2], [1, 2, 3]):
        raise InputError(f"columns are those of a table, and {path} is in the {kind} format. Leave columns out.")


def _holds_edges(path: Path) -> bool:
    """Whether an archive has rows of edges, and not a matrix."""
    if "format" in npy.members(path):
        return False
    shape = npy.read(path).shape
    return len(shape) == 2 and shape[1] in (2, 3) and shape[0] != shape[1]


def _listing(
    path: Path, kind: str, layout: Layout, columns: Sequence[Column] | None, weight: str | bool | None, named: bool
) -> Listing:
    if kind in ("npy", "npz"):
        return edge_tables.from_array(path, columns, weight)
    if kind in _OWN_SYNTAX:
        _refuse_columns(path, kind, columns)
        return _OWN_SYNTAX[kind](path, layout, weight)
    if kind == "text" and columns is None and not layout.select and edge_formats.has_attributes(path):
        return edge_formats.from_networkx(path, layout, weight)
    return edge_tables.from_table(selected(Table.in_file(path, layout, kind, columns or ())), columns, weight, named)


def _people(listing: Listing) -> tuple[Array, Any]:
    """The ends as indices into the distinct nodes, and those nodes: a list of names, or an array of numbers."""
    if listing.names is not None:
        return listing.ends, listing.names
    if not listing.alone:
        return numbered(listing.ends)
    codes, numbers = numbered(np.append(listing.ends, listing.alone))
    return codes[: listing.ends.size].reshape(-1, 2), numbers


def _has_two_kinds(listing: Listing, given: bool | None) -> bool:
    """Whether a node in the first column differs from one of the same name in the second."""
    statement = listing.declared.get("bipartite")
    if given is None and statement is not None and not statement.sure:
        sources, targets = listing.ends.T
        if not np.isin(targets, sources).any():
            return False  # the kinds are apart already
    return listing.declared.flag("bipartite", given)


def _kinds_apart(listing: Listing, numbering: _Numbering) -> tuple[Listing, _Numbering]:
    """Give the second column's nodes numbers after those of the first, or names of their own."""
    declared, (sources, targets) = listing.declared, listing.ends.astype(np.int64).T
    listing = listing._replace(alone=())
    if listing.names is not None or numbering.as_names:
        left, left_codes = np.unique(sources, return_inverse=True)
        right, right_codes = np.unique(targets, return_inverse=True)
        sides = (("left", left), ("right", right))
        names = [f"{side} {listing.names[node] if listing.names else node}" for side, own in sides for node in own]
        about = [f"of two kinds ({len(left):,} and {len(right):,})", *listing.about]
        ends = np.column_stack([left_codes, right_codes + len(left)])
        return listing._replace(ends=ends, names=names, about=about), numbering
    first = numbering.first if numbering.first is not None else declared.sure_value("first")
    if first is None and listing.ends.min() > 0:
        raise InputError(f"{declared.path}: no node is 0, so they may count from 0 or from 1. Set first = 0 or 1.")
    first = first or 0
    if listing.ends.min() < first:
        raise InputError(f"{declared.path}: first = {first}, but there is a node {listing.ends.min()}. Correct first.")
    declared_right = declared.sure_value("nodes") if declared.get("left") else 0
    left_size = max(int(sources.max()) + 1 - first, declared.sure_value("left") or 0)
    right_size = max(int(targets.max()) + 1 - first, declared_right or 0)
    about = [f"of two kinds ({left_size:,}, then {right_size:,})", *listing.about]
    listing = listing._replace(ends=np.column_stack([sources, targets + left_size]), about=about)
    return listing, _Numbering(False, first, numbering.n or object_count(left_size + right_size))


def _declared_numbering(declared: Declarations, people: Any, given: _Numbering) -> _Numbering:
    """Fill in what the user left open from the file's own first node and number of nodes."""
    first = given.first if given.first is not None else declared.sure_value("first")
    statement = declared.get("nodes")
    if statement is None or given.n is not None:
        return given._replace(first=first)
    size = statement.value
    if isinstance(people, list) or given.as_names:
        if len(people) != size:
            _warn_of_mismatch(declared, statement, f"{len(people):,} nodes")
        return given
    lowest, highest = people.min(), people.max()
    if first is None and (lowest == 0 or highest == size):
        first = int(lowest > 0)
    fits = highest - (first or 0) < size
    if fits and (statement.sure or len(people) == size):
        return _Numbering(False, first, object_count(size))
    if len(people) == size and given.first is None:  # there are as many as declared, with gaps between their numbers
        return _Numbering(True, None, None)
    _warn_of_mismatch(declared, statement, f"{len(people):,} nodes, numbered up to {highest:,}")
    return given._replace(first=first)


def _compare_with_declared(listing: Listing, distinct: int, weights_left_open: bool) -> None:
    """Warn if the file has fewer or more edges than it says, or no weights although it says so."""
    declared, lines = listing.declared, len(listing.ends)
    edges = declared.get("edges")
    if edges and edges.value not in (lines, distinct, lines / 2, 2 * distinct):  # some count each direction
        _warn_of_mismatch(declared, edges, counted(lines, "edge"))
    weighted = declared.get("weighted")
    lacks_weights = weights_left_open and listing.weights is None and not declared.sure_value("multiple")
    if weighted and weighted.sure and weighted.value and lacks_weights:
        _warn_of_mismatch(declared, weighted, "no weights")


def _warn_of_mismatch(declared: Declarations, statement: Statement, found: str) -> None:
    message = f"{declared.quoted(statement)} does not agree with the file, which has {found}. Check that it is whole."
    warnings.warn(message, HetsimWarning, stacklevel=4)
