"""The nodes and edges in GraphML, GML and Matrix Market, just as they are listed.

The libraries' readers pass over what they do not understand. networkx takes GML's 1e-05 for 1, drops all but the first
graph of a GraphML file, and adds up repeated edges. SciPy cuts 1.9 short to 1 where it expects an integer.
"""

import html
import re
import warnings
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from scipy import io, sparse

from hetsim.core.spec.names import listed, repeated
from hetsim.inputs.files import formats, npy, text
from hetsim.inputs.tables import roles
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_OBJECTS, require_at_most

_GML_TOKEN = re.compile(r'#.*|"[^"]*"|[\[\]]|[^\s\[\]"]+|"')

Attributes = dict[str, Any]


class Graph(NamedTuple):
    """Edges as a file lists them.

    Attributes:
        ends: (edge, 2), from the node that acts to the one that is acted on. In a matrix, the column and the row.
        weights: One for each edge.
        shape: The numbers of rows and of columns.
        directed: What the file declares.
        names: Those of the nodes, or None for a matrix.
        about: Phrases for the summary.
        multiple: Whether the file says that an edge may come several times.
    """

    ends: Array
    weights: Array
    shape: tuple[int, ...]
    directed: bool = True
    names: list[str] | None = None
    about: tuple[str, ...] = ()
    multiple: bool = False


def from_graphml(path: Path, weight: str | bool | None) -> Graph:
    """All the graphs of a file, nested ones too, make one network, since each node's id is unique in the file."""
    root = ElementTree.parse(formats.whole(path)).getroot()
    if root.find(".//{*}hyperedge") is not None:
        raise InputError(f"{path} has hyperedges. Save the network with an edge for each pair.")
    keys = {key.get("id"): key for key in root.iterfind("{*}key") if key.get("for", "all") in ("edge", "all")}

    def attribute(key: Any, content: str) -> tuple[str, Any]:
        is_numeric = key.get("attr.type") in ("int", "integer", "long", "float", "double")
        return key.get("attr.name", key.get("id")), float(content) if is_numeric else content

    defaults = dict(attribute(key, default) for key in keys.values() if (default := key.findtext("{*}default")))
    edges, directions = [], []
    for graph in root.iterfind(".//{*}graph"):
        for edge in graph.iterfind("{*}edge"):
            own = dict(attribute(keys[data.get("key")], data.text) for data in edge.iterfind("{*}data") if data.text)
            edges.append((edge.attrib["source"], edge.attrib["target"], defaults | own))
            by_default = graph.get("edgedefault") == "directed"
            directions.append(edge.attrib["directed"] in ("true", "1") if "directed" in edge.attrib else by_default)
    if any(directions):  # among directed edges, an undirected one stands for one each way
        edges += [(v, u, own) for (u, v, own), directed in zip(edges, directions) if not directed and u != v]
    ids = [node.attrib["id"] for node in root.iterfind(".//{*}node")]
    ids += _undeclared(ids, edges)
    return _of_attributes(path, ids, ids, edges, weight)._replace(directed=any(directions))


def _undeclared(ids: list[str], edges: list[Any]) -> list[str]:
    """The ends of edges that no node declares, as they first come."""
    declared = set(ids)
    return list(dict.fromkeys(end for edge in edges for end in edge[:2] if end not in declared))


def from_gml(path: Path, weight: str | bool | None) -> Graph:
    content = "\n".join(line.text for line in text.lines(path))
    tokens = (token for token in _GML_TOKEN.findall(content) if not token.startswith("#"))
    graph, *others = (value for key, value in _gml_pairs(tokens, closed=False) if key == "graph")
    if others:
        raise InputError(f"{path} holds {len(others) + 1} graphs. Save the one that is meant in a file of its own.")
    nodes, edges = ([dict(value) for key, value in graph if key == kind] for kind in ("node", "edge"))
    ids, names = [node["id"] for node in nodes], [str(node.get("label", node["id"])) for node in nodes]
    found = _of_attributes(path, ids, names, [(edge.pop("source"), edge.pop("target"), edge) for edge in edges], weight)
    return found._replace(directed=bool(dict(graph).get("directed")), multiple=bool(dict(graph).get("multigraph")))


def _gml_pairs(tokens: Iterator[str], closed: bool) -> list[tuple[str, Any]]:
    """Keys and their values, up to the bracket that ends a `closed` list."""
    pairs: list[tuple[str, Any]] = []
    for key in tokens:
        if key == "]" and closed:
            return pairs
        value = next(tokens, "]")
        if not key[0].isalpha() or value in ("]", '"'):
            raise ValueError(f"{key[:80]} is not a key with its value")
        pairs.append((key, _gml_pairs(tokens, closed=True) if value == "[" else _gml_value(value)))
    if closed:
        raise ValueError("a bracket is never closed")
    return pairs


def _gml_value(token: str) -> Any:
    if token.startswith('"') or not re.match(r"[-+.\d]|(?i:inf|nan)$", token):
        return html.unescape(token.strip('"'))
    return int(token) if token.lstrip("-+").isdecimal() else float(token)


def _of_attributes(
    path: Path, ids: list[Any], names: list[str], edges: list[tuple[Any, Any, Attributes]], weight: str | bool | None
) -> Graph:
    """From the nodes' `ids` and `names`, and edges between those ids."""
    if not ids:
        raise InputError(f"{path} holds a graph with no nodes. Check the file.")
    if twice := repeated(names) or repeated(ids):
        raise InputError(f"{path} labels several nodes {listed(twice)}. Give each its own label, or keep one graph.")
    places = {node: at for at, node in enumerate(ids)}
    if strangers := [end for edge in edges for end in edge[:2] if end not in places]:
        raise InputError(f"{path} has an edge at {listed(strangers[:1])}, which is no node's id. Correct it.")
    numeric = {
        name: None
        for *_, own in edges
        for name, value in own.items()
        if isinstance(value, int | float) or roles.folded(name) == "weight" or name == weight
    }
    chosen = roles.weight_among(str(path), [name for name in numeric if name != "key"], weight)
    ends = np.array([(places[source], places[target]) for source, target, _ in edges], int).reshape(-1, 2)
    weights = np.array([float(own.get(chosen or "", 1)) for *_, own in edges])
    about = (f"weights from `{chosen}`",) if chosen else ()
    return Graph(ends, weights, (len(ids), len(ids)), names=names, about=about)


def from_matrix_market(path: Path, weight: str | bool | None) -> Graph:
    """SciPy reads the header, and NumPy, which refuses what is no number, reads the entries."""
    content = formats.whole(path).getvalue()
    if encoding := text.marked_encoding(content):
        content = content.decode(encoding).encode()
    content = re.sub(formats.MATRIX_MARKET_BANNER.encode(), b"%%MatrixMarket", content, count=1)
    content = content.rstrip(b"\x1a \t\r\n") + b"\n"
    if b"\n" not in content[:-1]:
        content = content.replace(b"\r", b"\n")
    rows, columns, count, form, field, symmetry = io.mminfo(BytesIO(content))
    require_at_most(f"entries in {path}", max(rows, columns, count), MAX_OBJECTS)
    if field == "complex" or symmetry not in ("general", "symmetric"):
        raise InputError(f"{path} holds a {field}, {symmetry} matrix. Give one of rates, which are 0 or more.")
    header = re.match(rb"(?:\s*+%.*+)*+\s*+.*+", content)
    assert header is not None
    body = content[header.end() :]
    if b"," in body and re.search(rb"(?m)^[^%\n,]*+,", body):
        raise InputError(f"{path} has a comma in an entry. Write numbers with a decimal point, between spaces.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of a matrix with no entries
            entries = np.loadtxt(BytesIO(body), comments="%", ndmin=2, encoding="latin-1")
    except ValueError as error:  # its row counts from the first entry, and would be taken for the line
        raise ValueError(str(error).partition(" at row")[0]) from None
    if form == "array":
        is_symmetric = symmetry == "symmetric"
        across, down = np.triu_indices(rows) if is_symmetric else np.indices((columns, rows)).reshape(2, -1)
        entries, count = np.column_stack([down + 1, across + 1, entries.ravel()]), len(down)
    widths = [3] if field != "pattern" else [2, 3] if weight is False else [2]
    if len(entries) != count or (count and entries.shape[1] not in widths):
        raise InputError(
            f"{path} declares {count:,} {field} entries, and has {len(entries):,} lines of {entries.shape[1]} numbers. "
            "Check that it is whole, and correct its header."
        )
    entries = entries if count else np.zeros((0, 3))
    ends = entries[:, 1::-1] - 1
    if ((ends != np.floor(ends)) | (ends < 0) | (ends >= (columns, rows))).any():
        raise InputError(f"{path} has an entry outside rows 1 to {rows} and columns 1 to {columns}. Correct it.")
    weights = entries[:, 2] if field != "pattern" else np.ones(count)
    return Graph(ends.astype(np.int64), weights, (rows, columns), directed=symmetry == "general")


def from_archive(path: Path, weight: str | bool | None) -> Graph:
    """SciPy's sparse matrix, or a single array."""
    if "format" in npy.members(path):
        require_at_most(f"rows in {path}", npy.read(path, "shape").max(), MAX_OBJECTS)
        matrix = sparse.load_npz(formats.whole(path))
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    else:
        matrix = npy.read(path)
    if matrix.ndim != 2:
        raise InputError(f"{path} has shape {matrix.shape}: give a square matrix.")
    entries = sparse.coo_array(matrix, dtype=float)
    entries.sum_duplicates()  # to SciPy, an entry that is stored twice is their sum
    return Graph(np.column_stack([entries.col, entries.row]), entries.data, entries.shape)
