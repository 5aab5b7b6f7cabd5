"""Lists of edges with a syntax of their own: networkx's default, DIMACS and Pajek.

These are read a line at a time. networkx would hold a whole graph for the first, has no reader for the second, and
knows only some sections of the third.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice, takewhile
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.spec.names import listed, repeated
from hetsim.inputs.files import formats, text
from hetsim.inputs.files.text import Line
from hetsim.inputs.networks.declarations import Declarations, Statement
from hetsim.inputs.networks.edge_tables import Listing, positions
from hetsim.inputs.requests.ids import TextIds
from hetsim.inputs.summaries import if_any
from hetsim.inputs.tables import delimiters, roles
from hetsim.inputs.tables.layout import SAMPLE_ROWS, Layout
from hetsim.inputs.tables.table import without_last
from hetsim.support import checks
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_OBJECTS, require_at_most

MAX_ATTRIBUTES = 10_000
"""Characters in an edge's attributes. Python's parser is not safe on much more."""

Edge = tuple[int, int, float]

_WITH_ATTRIBUTES = re.compile(r"([^\s{]+?)[ \t,;]++([^\s,;]++)[ \t,;]++(\{.*\})")
_PAJEK_SECTIONS = ("*network", "*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


class _Attributed(NamedTuple):
    source: str
    target: str
    attributes: dict[str, Any]


def has_attributes(path: Path) -> bool:
    """Whether the file has lines `u v {'weight': 2}`, which networkx writes by default."""
    lines = text.first_lines(path)[:SAMPLE_ROWS]
    return any(line.rstrip().endswith("}") and re.search(r"[ \t,;]\{['}]", line) for line in lines)


def from_networkx(path: Path, layout: Layout, weight: str | bool | None) -> Listing:
    sample = [edge.attributes for edge in islice(_attributed(path, layout), SAMPLE_ROWS)]
    numeric = {name: None for attributes in sample for name, value in attributes.items() if isinstance(value, Real)}
    chosen = roles.weight_among(str(path), list(numeric), weight) or ("weight" if weight is None else "")
    ids = TextIds()
    edges = ((ids[u], ids[v], attributes.get(chosen, 1)) for u, v, attributes in _attributed(path, layout))
    comments = takewhile(lambda line: line.text.startswith("#"), _lines(path, layout))
    with formats.through_library(path, "networkx edge list"):
        listing = _listing(path, edges, Declarations.in_lines(path, comments), f"`{chosen}`")
    if all(map(str.isdecimal, ids.names())):
        return listing._replace(ends=positions(path, np.array(ids.names(), float))[listing.ends])
    return listing._replace(names=ids.names())


def _attributed(path: Path, layout: Layout) -> Iterator[_Attributed]:
    for number, line in _lines(path, layout):
        if line.startswith("# "):
            continue
        if match := _WITH_ATTRIBUTES.fullmatch(line.strip()[:MAX_ATTRIBUTES]):
            if (attributes := _attributes(match[3])) is None:
                raise InputError(f"{path}, line {number}: {match[3][:80]} is not a table of plain values. Correct it.")
            yield _Attributed(match[1], match[2], attributes)
        elif not line.startswith("#"):
            raise InputError(
                f"{path}, line {number}: this is not two nodes and their attributes. "
                "If names hold spaces, save the graph as GraphML."
            )


@lru_cache(1_000)
def _attributes(content: str) -> dict[str, Any] | None:
    try:
        found = ast.literal_eval(re.sub(r"np\.(?:float|int)\d+\(([^()]*)\)", r"\1", content))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
    return {str(name): value for name, value in found.items()} if isinstance(found, dict) else None


def from_dimacs(path: Path, layout: Layout, weight: str | bool | None) -> Listing:
    """`p kind nodes edges`, then `e u v` for an edge or `a u v weight` for an arc. Nodes count from 1."""
    declared, node_lines = Declarations(path), []

    def edges() -> Iterator[Edge]:
        for line in _lines(path, layout):
            kind, *words = line.text.split()
            if kind.isdecimal():  # the PACE challenges leave the letter out
                kind, words = "e", [kind, *words]
            if kind == "p" and len(words) == 3 and all(map(str.isdecimal, words[1:])):
                _, nodes, count = words
                declared.add(Statement("nodes", int(nodes), line))
                declared.add(Statement("edges", int(count), line))
                declared.add(Statement("first", 1, line))
            elif kind == "n":
                node_lines.append(line.number)
            elif kind in ("a", "e") and len(words) <= 3:
                declared.add(Statement("directed", kind == "a", line))
                yield _edge(path, line, words, weight)
            elif kind != "c":
                raise _no_edge(path, line)

    listing = _listing(path, edges(), declared, "the third number")
    return listing._replace(passed_over=if_any(len(node_lines), "line", "about nodes skipped"))


def from_pajek(path: Path, layout: Layout, weight: str | bool | None) -> Listing:
    """Sections of vertices, arcs and edges. Where there are arcs, each edge stands for an arc each way."""
    declared, labels = Declarations(path), dict[int, str]()
    arcs, edges = list[Edge](), list[Edge]()
    section, size, first_kind, matrix_row = "", 0, 0, 0
    for line in _lines(path, layout):
        words = delimiters.split(line.text, delimiters.SPACE)
        if words[0].startswith("%"):
            continue
        if words[0].startswith("*"):
            section, matrix_row = words[0].lower(), 0
            if section not in _PAJEK_SECTIONS or (size and section in ("*network", "*vertices")):
                raise InputError(f"{path}, line {line.number}: {words[0][:80]} is not part of one network. Remove it.")
            if section == "*vertices":
                size, first_kind, *_ = *_wholes(path, line, words[1:]), 0, 0
                require_at_most(f"people in {path}", size, MAX_OBJECTS)
                declared.add(Statement("nodes", size, line))
                declared.add(Statement("first", 1, line))
        elif section == "*vertices":
            (number,) = _wholes(path, line, words[:1])
            labels[number] = words[1] if len(words) > 1 else str(number)
        elif section == "*matrix":  # in a two-mode network, the columns are the vertices of the second kind
            matrix_row += 1
            cells = [[str(matrix_row), str(column), cell] for column, cell in enumerate(words, first_kind + 1)]
            found = [_edge(path, line, cell, True) for cell in cells]
            (edges if first_kind else arcs).extend((u, v, 1 if weight is False else w) for u, v, w in found if w)
        elif section.endswith("list"):
            source, *targets = _wholes(path, line, words)
            (arcs if section == "*arcslist" else edges).extend((source, target, 1) for target in targets)
        else:
            has_weight = len(words) > 2 and not words[2][:1].isalpha()  # else drawing options follow
            (arcs if section == "*arcs" else edges).append(_edge(path, line, words[: 2 + has_weight], weight))
    declared.add(Statement("directed", bool(arcs), Line(1, "*Arcs")))
    both_ways = [(v, u, w) for u, v, w in edges if u != v] if arcs else []
    listing = _listing(path, arcs + edges + both_ways, declared, "the third number")
    if listing.ends.min() < 1 or listing.ends.max() > size:
        raise InputError(f"{path} has an edge whose vertex is not among 1 to {size}. Correct it, or *Vertices.")
    if not labels:
        return listing
    names = [labels.get(number, str(number)) for number in range(1, size + 1)]
    if twice := repeated(names):
        raise InputError(f"{path} labels several vertices {listed(twice)}. Give each its own label.")
    return listing._replace(ends=listing.ends - 1, names=names)


def _lines(path: Path, layout: Layout) -> Iterator[Line]:
    lines = (line for line in text.lines(path, layout.encoding) if line.number > layout.skip)
    return without_last(lines, layout.skip_last)


def _edge(path: Path, line: Line, words: list[str], weight: str | bool | None) -> Edge:
    try:
        source, target, *rest = words
        return int(source), int(target), float(rest[0]) if rest and weight is not False else 1.0
    except ValueError:
        raise _no_edge(path, line) from None


def _wholes(path: Path, line: Line, words: list[str]) -> list[int]:
    if not all(map(str.isdecimal, words)):
        raise InputError(f"{path}, line {line.number}: {line.text[:80]!r} lacks a vertex's number. Correct it.")
    return list(map(int, words))


def _no_edge(path: Path, line: Line) -> InputError:
    return InputError(f"{path}, line {line.number}: {line.text[:80]!r} is not two nodes and a weight. Correct it.")


def _listing(path: Path, edges: Iterable[Edge], declared: Declarations, weight_name: str) -> Listing:
    array = checks.numbers(str(path), np.fromiter(edges, (float, 3)))
    if not len(array):
        raise InputError(f"{path} holds no edges. Check the file.")
    weights = array[:, 2] if (array[:, 2] != 1).any() else None
    about = [] if weights is None else [f"weights from {weight_name}"]
    return Listing(positions(path, array[:, :2]), weights, None, declared, about)
