"""Networks from formats that declare all their nodes: graphs and sparse matrices."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hetsim.core.spec.edges import MANY_ALONE, Edges, without_diagonal
from hetsim.core.spec.names import Claim, Named, warn_of_lookalikes
from hetsim.inputs.files import formats, text
from hetsim.inputs.files.text import Line
from hetsim.inputs.networks import graph_formats
from hetsim.inputs.networks.declarations import Declarations
from hetsim.inputs.networks.graph_formats import Graph
from hetsim.inputs.summaries import counted, if_any, summary
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError, unknown

FORMATS = {
    "Matrix Market": graph_formats.from_matrix_market,
    "npz": graph_formats.from_archive,
    "GraphML": graph_formats.from_graphml,
    "GML": graph_formats.from_gml,
}


class Keys(NamedTuple):
    """The arguments of `read_edges`. `as_names` says that numbered nodes are names."""

    weight: str | bool | None = None
    directed: bool | None = None
    bipartite: bool | None = None
    repeats: str | None = None
    as_names: bool = False
    first: int | None = None
    n: int | None = None
    keep_loops: bool = False


def read(path: Path, kind: str, keys: Keys, must_ask: bool = False) -> Named:
    """Read a matrix, whose entry (k, j) lets j act on k, or a graph, whose edge u -> v lets u act on v.

    A repeated edge counts once, unless `repeats` says otherwise, or the file or the caller says that we `must_ask`.
    """
    with formats.through_library(path, f"{kind} file"):
        graph = FORMATS[kind](path, keys.weight)
    weights = checks.numbers(f"{path}: weights", graph.weights)
    if graph.names is None:  # in a matrix, an entry of 0 is no edge
        graph, weights = graph._replace(ends=graph.ends[weights > 0]), weights[weights > 0]
        graph = _square(path, kind, graph, keys.bipartite)
    elif keys.directed and not graph.directed and len(weights):
        raise InputError(f"{path} declares an undirected graph, so directed cannot be true. Leave it out.")
    if keys.weight is False:
        weights = np.ones(len(weights))
    nodes, names = _nodes(path, kind, graph, keys)
    directed = graph.directed and keys.directed is not False
    is_loop = graph.ends[:, 0] == graph.ends[:, 1]
    kept = ~is_loop | keys.keep_loops
    must_ask = must_ask or graph.multiple
    matrix, repeats = merged(path, graph.ends[kept], weights[kept], nodes, directed, keys.repeats, must_ask)

    apart, size = without_diagonal(matrix), len(nodes)
    if (apart != apart.T).nnz:
        edges = counted(apart.nnz, "directed edge") + " (entry (k, j) lets j act on k)" * (graph.names is None)
    else:
        edges = counted(apart.nnz // 2, "edge")
    alone = np.count_nonzero(apart.sum(axis=0) + apart.sum(axis=1) == 0)
    if not keys.keep_loops and keys.n is None and alone > MANY_ALONE * size:
        warnings.warn(f"{path}: {alone:,} of {size:,} people have no edge.", HetsimWarning, stacklevel=3)
    loops = if_any(int(is_loop.sum()), "loop", "kept" if keys.keep_loops else "dropped")
    about = summary(path, [f"{size:,} people", edges, *graph.about], loops + repeats_phrase(repeats, keys.repeats))
    return Named(matrix, names, about, Claim.GRAPH)


def merged(
    path: Path, ends: Array, weights: Array, nodes: Any, directed: bool, repeats: str | None, must_ask: bool
) -> tuple[sparse.csr_array, int]:
    """The matrix of the edges among all the `nodes`, and the number of edges that repeat an earlier one."""
    must_ask = must_ask and repeats is None
    edges = Edges.of(ends, weights, nodes, str(path), directed, summed=repeats == "sum" or must_ask)
    if must_ask and len(edges.ends) < len(ends):
        raise InputError(f'{path} lists a pair several times. Set repeats = "sum" to add them up, or repeats = "once".')
    matrix = replace(edges, nodes=np.arange(len(nodes))).matrix(len(nodes))
    return checks.matrix(str(path), matrix), len(ends) - len(edges.ends)


def check_repeats(repeats: Any) -> None:
    if repeats not in (None, "once", "sum"):
        raise unknown("repeats", repeats, ("once", "sum"))


def repeats_phrase(count: int, repeats: str | None) -> list[str]:
    return if_any(count, "repeat", "added up" if repeats == "sum" else "merged")


def _nodes(path: Path, kind: str, graph: Graph, keys: Keys) -> tuple[Any, list[str] | None]:
    """The nodes as the file writes them, and their names if they have any."""
    declared, size = graph.shape[0], keys.n or graph.shape[0]
    if size < declared or (size > declared and graph.names):
        raise InputError(f"n = {size}, but {path} declares {declared:,} nodes. Leave n out.")
    if graph.names is not None:
        warn_of_lookalikes(str(path), graph.names)
        return graph.names, graph.names
    numbers = np.arange(size) + (int(kind == "Matrix Market") if keys.first is None else keys.first)
    return numbers, list(map(str, numbers)) if keys.as_names else None


def _square(path: Path, kind: str, graph: Graph, bipartite: bool | None) -> Graph:
    """The rows and the columns of a bipartite network's matrix are different people: the rows come first."""
    rows, columns = graph.shape
    if kind == "Matrix Market" and bipartite is None and graph.directed:  # a symmetric matrix has the kinds apart
        comments = [Line(at, line) for at, line in enumerate(text.first_lines(path), 1) if line.startswith("%")]
        bipartite = Declarations.in_lines(path, comments).flag("bipartite", None)
    if bipartite and graph.directed:
        about = (f"of two kinds ({rows:,}, then {columns:,})",)
        return graph._replace(
            ends=np.add(graph.ends, [rows, 0]), shape=(rows + columns,) * 2, directed=False, about=about
        )
    if rows != columns:
        raise InputError(
            f"{path} has shape {graph.shape}: give a square matrix. If its rows and its columns are two kinds of "
            "node, read it as edges with bipartite = true."
        )
    return graph
