"""What the comments and titles above a list of edges say about it.

A statement in a known form, or in a short line, is followed. One inside a sentence may be about something else,
such as the network that this one was made from, so the user is asked.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from hetsim.inputs.files.text import Line
from hetsim.support.errors import InputError

Topic = Literal["directed", "bipartite", "weighted", "multiple", "adjacency", "first", "nodes", "left", "edges"]
"""`multiple` is whether an edge may come several times, `adjacency` whether a line lists a node's neighbours, `first`
the number of the first node, and `left` the number of nodes of the first kind in a bipartite network."""

SHORT = 6
"""Words in a line that is a label and not a sentence, such as 'weighted directed graph with 5 nodes'."""
LONGEST = 500
"""Characters of a line that are searched. A declaration is near the start."""

_KONECT = re.compile(r"(sym|asym|bip)(?: (\w+))?")
_NUMBER = r"(\d{1,3}(?:,\d{3})++|\d{1,18}+)(?![.\d])"
_NODES, _EDGES = "(?:nodes|vertices|people|individuals)", "(?:edges|arcs|links)"
_COUNTS: dict[Topic, list[str]] = {
    "nodes": [rf"(?<![a-z])(?:{_NODES}|n) ?[:=] ?{_NUMBER}", rf"(?<![\w.,]){_NUMBER} {_NODES}\b(?! ?[:=])"],
    "edges": [rf"(?<![a-z])(?:{_EDGES}|m) ?[:=] ?{_NUMBER}", rf"(?<![\w.,]){_NUMBER} {_EDGES}\b(?! ?[:=])"],
}
_QUALITIES: dict[Topic, str] = {
    "directed": r"directed(?! by\b)|digraph|asymmetric|directional|arcs",
    "bipartite": "bipartite|two[- ]mode|2-mode",
    "weighted": "weighted",
    "multiple": "multigraph",
    "adjacency": "adjacency[-_ ]?(?:lists?|matrix)|adjlist",
}
_DENIED = r"(?<![a-z])(un-?|non[- ]?|not (?:an? )?)?(?:{})\b(?:\W{{1,4}}(false|no$|0$))?"
_FIRST = re.compile(r"\b(0|1|zero|one)[- ](?:based|indexed)|(?:start|starts|starting|numbered) (?:at|from) ([01])\b")


class Statement(NamedTuple):
    """One thing that a line says. It is `sure` unless it stands in a sentence, or another line contradicts it."""

    topic: Topic
    value: Any
    line: Line
    sure: bool = True


class Declarations:
    """The statements of one file, by topic."""

    def __init__(self, path: Path, statements: Iterable[Statement] = ()) -> None:
        self.path = path
        self.statements: dict[Topic, Statement] = {}
        for statement in statements:
            self.add(statement)

    @classmethod
    def in_lines(cls, path: Path, lines: Iterable[Line]) -> "Declarations":
        return cls(path, (statement for line in lines for statement in _statements(line)))

    def add(self, statement: Statement) -> None:
        earlier = self.statements.get(statement.topic)
        if earlier is None or (statement.sure and not earlier.sure and earlier.value == statement.value):
            self.statements[statement.topic] = statement
        elif earlier.value != statement.value:
            self.statements[statement.topic] = earlier._replace(value=earlier.value or statement.value, sure=False)

    def get(self, topic: Topic) -> Statement | None:
        return self.statements.get(topic)

    def sure_value(self, topic: Topic) -> Any:
        """What the file says beyond doubt, or None."""
        statement = self.get(topic)
        return statement.value if statement and statement.sure else None

    def flag(self, topic: Literal["directed", "bipartite"], given: bool | None) -> bool:
        """The user's answer, or else the file's, or else False. Raises if the file may mean True."""
        statement = self.get(topic)
        if given is not None or statement is None:
            return bool(given)
        if statement.value and not statement.sure:
            raise InputError(
                f"{self.quoted(statement)} suggests that the network is {topic}. Set {topic} = true or {topic} = false."
            )
        return bool(statement.value)

    def quoted(self, statement: Statement) -> str:
        """The beginning of a message about a statement."""
        return f"{self.path}, line {statement.line.number}: {statement.line.text.strip()[:80]!r}"


def _statements(line: Line) -> Iterator[Statement]:
    words = line.text[:LONGEST].lower().replace('"', "").lstrip("#%/ \t").rstrip(",; \t").split()
    text = " ".join(words)
    if konect := _KONECT.fullmatch(text):
        yield from _of_konect(konect[1], konect[2], line)
        return
    if 0 < len(words) <= 3 and all(word.isdecimal() for word in words):
        yield from _of_sizes(list(map(int, words)), line)
        return
    for topic, pattern in _QUALITIES.items():
        for match in re.finditer(_DENIED.format(pattern), text):
            holds = bool(match[1]) == bool(match[2])
            # Only KONECT says how the two kinds of a bipartite network are numbered.
            yield Statement(topic, holds, line, topic != "bipartite" and (len(words) <= SHORT or match.start() == 0))
    if re.search(r"\w ?(?:->|→) ?\w", text):
        yield Statement("directed", True, line, sure=False)
    for topic, patterns in _COUNTS.items():
        if count := next(filter(None, (re.search(pattern, text) for pattern in patterns)), None):
            yield Statement(topic, int(count[1].replace(",", "")), line, len(words) <= SHORT or count.start() == 0)
    if first := _FIRST.search(text):
        yield Statement("first", int((first[1] or first[2]) in ("1", "one")), line)


def _of_konect(structure: str, weights: str | None, line: Line) -> Iterator[Statement]:
    """The first line of a file from KONECT, such as '% asym unweighted'."""
    yield Statement("directed", structure == "asym", line)
    yield Statement("bipartite", structure == "bip", line)
    yield Statement("first", 1, line)
    if weights is not None:
        yield Statement("weighted", weights if weights == "dynamic" else weights != "unweighted", line)
        yield Statement("multiple", weights == "positive" or weights.startswith("multi"), line)


def _of_sizes(numbers: list[int], line: Line) -> Iterator[Statement]:
    """KONECT's second line gives the edges, the nodes on the left and the nodes on the right.

    Two numbers alone are mostly those of the nodes and the edges.
    """
    if len(numbers) == 2:
        yield Statement("nodes", numbers[0], line, sure=False)
    if len(numbers) == 3:
        edges, left, right = numbers
        yield Statement("edges", edges, line)
        yield Statement("left", left, line)
        yield Statement("nodes", right, line)
