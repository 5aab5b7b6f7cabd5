"""Columns that are lined up with blanks, as commands print them. A cell may be empty, or hold several words."""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile, zip_longest

from hetsim.inputs.tables import delimiters
from hetsim.inputs.tables.layout import body_of
from hetsim.inputs.tables.numerals import is_number

Gutters = list[tuple[int, int]]
"""The ranges of character positions that lie between the columns."""

RULER = re.compile(r"[ |+:]*+(?:[-=]{2,}+[ |+:]*+){2,}+")
"""A line of dashes that sets off a header."""


def split(line: str, gutters: Gutters) -> list[str]:
    """A line's cells. If it is too wide to leave a blank in each gutter, its cells are its words."""
    padded, cuts = line.ljust(gutters[-1][1]), []
    for start, stop in gutters:
        wide_gap = padded.find("  ", start, stop)
        cuts.append(wide_gap if wide_gap >= 0 else padded.find(" ", start, stop))
    if min(cuts) < 0:
        return delimiters.split(line, delimiters.SPACE)
    return [line[start:stop].strip() for start, stop in pairwise([0, *cuts, None])]


def under_ruler(ruler: str) -> Gutters:
    """The gaps in a ruler of dashes and blanks. One that has bars or crosses belongs to a delimited table."""
    return [] if set(ruler) & set("|+") else [gap.span() for gap in re.finditer(r"(?<=\S) +(?=\S)", ruler)]


def under_header(lines: Sequence[str]) -> Gutters:
    """The gutters that the header and all the lines below it leave blank, or none if they make no such table.

    One blank may also part the words of a cell. It is a gutter only between two columns that have a name and data.
    """
    above = list(takewhile(lambda line: not any(map(is_number, line.split())), lines[: len(lines) // 2]))
    if not above:
        return []
    header, data = above[-1], lines[len(above) :]
    below = _inked(data)
    gutters, start = [], 0
    for left, right in pairwise(re.finditer(r"\S+", _inked([header, below]))):
        sides = slice(start, left.end()), slice(*right.span())
        if right.start() - left.end() > 1 or all(text[side].strip() for text in (header, below) for side in sides):
            gutters.append((left.end(), right.start()))
            start = right.start()
    if not gutters or not all(split(header, gutters)[1:]):
        return []
    cells = (cell for line in body_of(data) for cell in split(line, gutters))
    joins_columns = any("  " in cell or sum(map(is_number, cell.split())) > 1 for cell in cells)
    return [] if joins_columns else gutters


def words_fail(lines: Sequence[str]) -> bool:
    """Whether the lines are padded with blanks, and yet differ in their number of words."""
    return len({len(line.split()) for line in lines}) > 1 and any("  " in line.strip() for line in lines)


def _inked(lines: Sequence[str]) -> str:
    """A line with a mark wherever any of these has one."""
    return "".join(max(column) for column in zip_longest(*lines, fillvalue=" "))
