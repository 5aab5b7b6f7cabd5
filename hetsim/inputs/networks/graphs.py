"""Graphs and sparse matrices in standard formats, through their libraries."""

import re
import warnings
from io import BytesIO
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io, sparse

from hetsim.core.spec.edges import MANY_ALONE, without_diagonal
from hetsim.core.spec.names import Claim, Named, listed, repeated, warn_of_lookalikes
from hetsim.inputs.files import formats, npy, text
from hetsim.inputs.files.text import Line
from hetsim.inputs.networks.declarations import Declarations
from hetsim.inputs.summaries import counted, if_any, summary
from hetsim.inputs.tables import roles
from hetsim.support import checks
from hetsim.support.errors import HetsimWarning, InputError
from hetsim.support.extras import optional_module
from hetsim.support.limits import MAX_OBJECTS, require_at_most

FORMATS = ("Matrix Market", "npz", "GraphML", "GML")


class _Graph(NamedTuple):
    """A matrix whose entry (k, j) lets j act on k, the `names` of its nodes, and phrases for the summary."""

    matrix: Any
    names: list[str] | None = None
    about: tuple[str, ...] = ()


def read(
    path: Path,
    kind: str,
    weight: str | bool | None,
    keep_loops: bool,
    directed: bool | None = None,
    bipartite: bool | None = None,
) -> Named:
    """Read a matrix, whose entry (k, j) lets j act on k, or a graph, whose edge u -> v lets u act on v.

    The arguments are those of `read_edges`.
    """
    with formats.through_library(path, f"{kind} file"):
        if kind in ("GraphML", "GML"):
            graph = _graph(path, kind, weight, directed)
        else:
            entries = _matrix_market(path) if kind == "Matrix Market" else _archive(path)
            if kind == "Matrix Market" and bipartite is None:
                bipartite = _declares_two_kinds(path)
            graph = _square(path, entries, bipartite)
    matrix = checks.matrix(str(path), graph.matrix)
    if weight is False:
        matrix.data[:] = 1
    if directed is False:
        matrix = _both_ways(path, matrix)
    apart, size = without_diagonal(matrix), matrix.shape[0]
    if (apart != apart.T).nnz:
        edges = counted(apart.nnz, "directed edge") + " (entry (k, j) lets j act on k)" * (graph.names is None)
    else:
        edges = counted(apart.nnz // 2, "edge")
    alone = np.count_nonzero(apart.sum(axis=0) + apart.sum(axis=1) == 0)
    if not keep_loops and alone > MANY_ALONE * size:
        warnings.warn(f"{path}: {alone:,} of {size:,} people have no edge.", HetsimWarning, stacklevel=3)
    loops = if_any(int(np.count_nonzero(matrix.diagonal())), "loop", "kept" if keep_loops else "dropped")
    about = summary(path, [f"{size:,} people", edges, *graph.about], loops)
    return Named(matrix if keep_loops else apart, graph.names, about, Claim.GRAPH)


def _both_ways(path: Path, matrix: sparse.csr_array) -> sparse.csr_array:
    larger = sparse.csr_array(matrix.maximum(matrix.T))
    if (larger.multiply(matrix > 0) != matrix).nnz:
        raise InputError(
            f"{path} gives an edge a different weight each way, so directed cannot be false. Leave it out."
        )
    return larger


def _square(path: Path, entries: Any, bipartite: bool | None) -> _Graph:
    """The rows and the columns of a bipartite network's matrix are different people: the rows come first."""
    if bipartite:
        entries = sparse.csr_array(entries)
        rows, columns = entries.shape
        matrix = sparse.block_array([[None, entries], [entries.T, None]])
        return _Graph(matrix, None, (f"of two kinds ({rows:,}, then {columns:,})",))
    if entries.ndim == 2 and len(set(entries.shape)) > 1:
        raise InputError(
            f"{path} has shape {entries.shape}: give a square matrix. If its rows and its columns are two kinds of "
            "node, read it as edges with bipartite = true."
        )
    return _Graph(entries)


def _matrix_market(path: Path) -> Any:
    content = formats.whole(path).getvalue()
    if encoding := text.marked_encoding(content):
        content = content.decode(encoding).encode()
    content = re.sub(formats.MATRIX_MARKET_BANNER.encode(), b"%%MatrixMarket", content, count=1)
    content = content.rstrip(b"\x1a \t\r\n") + b"\n"
    if b"\n" not in content[:-1]:
        content = content.replace(b"\r", b"\n")
    rows, columns, entries, *_ = io.mminfo(BytesIO(content))
    require_at_most(f"entries in {path}", max(rows, columns, entries), MAX_OBJECTS)
    if re.search(rb"(?m)^[ \t\d]*+[.,]\d++,|^[ \t\d]*+,", content):  # SciPy would read 1,5 as 1
        raise InputError(f"{path} has a comma in an entry. Write numbers with a decimal point, between spaces.")
    return io.mmread(BytesIO(content))


def _declares_two_kinds(path: Path) -> bool:
    """What the comments say, such as SuiteSparse's 'kind: bipartite graph'. A symmetric matrix has the kinds apart."""
    comments = [Line(number, line) for number, line in enumerate(text.first_lines(path), 1) if line.startswith("%")]
    is_general = any(re.search(r"(?i)MatrixMarket.{,40} general", comment.text) for comment in comments)
    return is_general and Declarations.in_lines(path, comments).flag("bipartite", None)


def _archive(path: Path) -> Any:
    """SciPy's sparse matrix, or a single array."""
    if "format" not in npy.members(path):
        return npy.read(path)
    require_at_most(f"rows in {path}", npy.read(path, "shape").max(), MAX_OBJECTS)
    matrix = sparse.load_npz(formats.whole(path))
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return matrix


def _graph(path: Path, kind: str, weight: str | bool | None, directed: bool | None) -> _Graph:
    networkx, content = optional_module("networkx", "graphs"), formats.whole(path)
    if kind == "GraphML":
        graph = networkx.read_graphml(content)
        names = list(map(str, graph))
    else:
        graph = networkx.parse_gml([line.text for line in text.lines(path)], label=None)
        names = [str(node if label is None else label) for node, label in graph.nodes(data="label")]
    if not names:
        raise InputError(f"{path} holds a graph with no nodes. Check the file.")
    if twice := repeated(names):
        raise InputError(f"{path} labels several nodes {listed(twice)}. Give each its own label.")
    if directed and not graph.is_directed():
        raise InputError(f"{path} declares an undirected graph, so directed cannot be true. Leave it out.")
    warn_of_lookalikes(str(path), names)
    defaults = graph.graph.get("edge_default", {})
    edges = [attributes for *_, attributes in graph.edges(data=True)]
    for attributes in edges:
        attributes.update(defaults | attributes)
    numeric = {
        name: None for own in edges for name, value in own.items() if isinstance(value, Real) or name == "weight"
    }
    chosen = roles.weight_among(str(path), list(numeric), weight)
    for attributes in edges if chosen else ():
        attributes[chosen] = float(attributes.get(chosen, 1))
    matrix = networkx.to_scipy_sparse_array(graph, weight=chosen).T
    return _Graph(matrix, names, (f"weights from `{chosen}`",) if chosen else ())
