"""Durations as cells hold them: 585 ms, 28:09, a bin such as 10-20, a censored 12+, or a percentile's label."""

import re
from collections.abc import Sequence

import numpy as np

from hetsim.inputs.tables import numerals
from hetsim.inputs.tables.layout import BLOCK_ROWS
from hetsim.inputs.tables.quantities import is_quantity, split
from hetsim.inputs.tables.table import Table
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

_INFINITE = re.compile(r"\+?(inf|infinity|∞)|more", re.IGNORECASE)
_TWO_FIELDS = re.compile(r"(\d+):([0-5]\d)([.,]\d+)?")
_ABOVE = re.compile(r"(?:>=?|≥) ?(.+)|(.+?) ?\+(.*)")
_BELOW = re.compile(r"(?:<=?|≤) ?(.+)")
_BETWEEN = re.compile(r"[\[(](.+?)[,;] ?(.+)[\])]|(.+?) ?(?:-|–|to|\.\.|->) ?(.+)")
_LABEL = re.compile(r"[pq]?\(?(\d+(?:[.,]\d+)?)\)? ?(?:%|th|st|nd|rd)?", re.IGNORECASE)
_WORDS = {"min": "0%", "median": "50%", "max": "100%"}


def is_duration(cell: str) -> bool:
    return all(is_quantity(end) or _TWO_FIELDS.fullmatch(end) for end in ends_of(cell))


def ends_of(cell: str) -> tuple[str, str]:
    """The least and the greatest duration that a cell stands for."""
    if is_quantity(cell):
        return cell, cell
    if above := _ABOVE.fullmatch(cell):
        return "".join(above.groups("")), "inf"
    if below := _BELOW.fullmatch(cell):
        return "0", below[1]
    if between := _BETWEEN.fullmatch(cell):
        low, high = filter(None, between.groups())
        return f"{low} {split(high).unit * numerals.is_number(low)}".strip(), high  # as in 10-20 ms
    return cell, cell


def intervals(table: Table, lines: Sequence[int], cells: list[str], column: int, written_in: str | None) -> Array:
    """The two ends of each cell, (2, cell), in the unit that the table then has for the column."""
    if numerals.plain_values(cells, ".", signed=False) is not None:
        # Once the first block has proved the decimal mark, NumPy converts the others.
        blocks = (slice(at, at + BLOCK_ROWS) for at in range(0, len(cells), BLOCK_ROWS))
        return np.tile(np.concatenate([table.numbers(lines[block], cells[block], column) for block in blocks]), (2, 1))
    ends = _with_three_fields(table, lines, [end for cell in cells for end in ends_of(cell)], written_in)
    is_infinite = np.array([bool(_INFINITE.fullmatch(end)) for end in ends])
    finite = ["0" if infinite else end for end, infinite in zip(ends, is_infinite)]
    values = np.where(is_infinite, np.inf, table.numbers(np.repeat(lines, 2).tolist(), finite, column))
    return values.reshape(-1, 2).T


def _with_three_fields(table: Table, lines: Sequence[int], ends: list[str], written_in: str | None) -> list[str]:
    """28:09 is minutes and seconds beside a fraction or a span with hours. Otherwise it may be hours and minutes."""
    short = {at: match for at, end in enumerate(ends) if (match := _TWO_FIELDS.fullmatch(end))}
    has_seconds = any(match[3] for match in short.values()) or any(end.count(":") == 2 for end in ends)
    for at, match in short.items():
        if has_seconds or written_in == "minute":
            ends[at] = f"{int(match[1]) // 60}:{int(match[1]) % 60:02}:{match[2]}{match[3] or ''}"
        elif written_in == "hour":
            ends[at] += ":00"
        else:
            raise InputError(
                f"{table.place(lines[at // 2])}: {match[0]!r} could be minutes and seconds, or hours and minutes. "
                'Set written_in = "minute" or written_in = "hour".'
            )
    return ends


def shares(cells: Sequence[str]) -> Array | None:
    """Shares up to 1 from such as 0.99, 99, 99%, p99 or median. None if some cell is none of these."""
    labels = [_WORDS.get(cell.lower(), cell) for cell in cells]
    matches = [_LABEL.fullmatch(label) for label in labels]
    numbers = [match[1] if match else label for match, label in zip(matches, labels)]
    values = numerals.plain_values([number.replace(",", ".") for number in numbers], ".", signed=False)
    if values is None or values.max() > 100:
        return None
    in_percent = np.array([label.endswith("%") for label in labels])
    return values / np.where(in_percent | (values[~in_percent].max(initial=0) > 1), 100, 1)
