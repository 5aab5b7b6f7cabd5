"""Numbers as people write them, with a decimal point or a decimal comma and perhaps thousands separators."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

_GROUPING_MARKS = " '’_\u00a0\u202f\u2009"
"""The thousands separators that no locale takes for a decimal mark."""


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    in_threes = rf"[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING_MARKS}]\d{{3}})+"
    in_lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}"
    digits = rf"(?:{in_threes}|{in_lakhs}|\d++)(?:[{decimal}]\d*+)?|[{decimal}]\d++"
    return re.compile(rf"[+\-−]?(?:(?:{digits})(?:e[+\-−]?\d++)?|nan|inf(?:inity)?)\s?%?", re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-", "%": None, other: None, **dict.fromkeys(_GROUPING_MARKS)})
    for mark, other in (".,", ",.")
}
MISSING = re.compile(r"|#?n/?a|nan|nat|null|none|unknown|[-.:?]+", re.IGNORECASE)
"""An empty cell, or a mark that stands for one."""
UNKNOWN = re.compile(r"-(1|9+)([.,]0*)?")
"""The numbers that formats write for a duration or a count that is not known."""


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def parse(text: str, decimal: str) -> float | None:
    """The number, or None if the text is not one under this decimal mark."""
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    try:
        return float(text.translate(_TO_PYTHON[decimal])) / (100 if text.endswith("%") else 1)
    except ValueError:
        return None


def are_allowed(numbers: Array, signed: bool = False) -> bool:
    """Whether all are finite, and none is negative unless they are `signed`."""
    return bool(np.isfinite(numbers).all() and (signed or (numbers >= 0).all()))


def plain_values(cells: list[str], decimal: str | None, signed: bool) -> Array | None:
    """All the numbers at once, or None unless they are allowed and can be read in one way only."""
    digits = "".join(cells)
    if not digits.isascii() or "_" in digits or ("." in digits and decimal != "."):
        return None
    try:
        found = np.array(cells, float)
    except ValueError:
        return None
    return found if are_allowed(found, signed) else None


def values(where: str, lines: Sequence[int], cells: Sequence[str], decimal: str, signed: bool) -> Array:
    """The numbers in the cells on these lines, one at a time. An error names the first line at fault."""
    found = []
    for line, text in zip(lines, cells):
        value = parse(text, decimal)
        if value is None or not math.isfinite(value) or (value < 0 and not signed):
            problem = f"{text[:80]!r} is not a finite number{' of 0 or more' * (not signed)}"
            hint = f" with {decimal!r} as the decimal mark" if value is None and is_number(text) else ""
            marks = UNKNOWN.fullmatch(text) or MISSING.fullmatch(text)
            keys = f'missing = "{text}" to leave such rows out' if marks else "column, decimal or skip"
            raise InputError(f"{where}, line {line}: {problem}{hint}. Correct it, or set {keys}.")
        found.append(value)
    return np.array(found)


def decimal_mark(where: str, lines: Sequence[int], cells: Sequence[str], others: Iterable[str], delimiter: str) -> str:
    """The decimal mark that the cells prove, or else the file's `others`. Raises where 1,234 could be either."""
    marked = [at for at, text in enumerate(cells) if ("." in text or "," in text) and is_number(text)]
    if not marked:
        return "."
    for text in chain((cells[at] for at in marked), others):
        fitting = [mark for mark in ".," if parse(text, mark) is not None]
        if len(fitting) == 1:
            return fitting[0]
    # 1.234 is a plain decimal, unless semicolons or bare whole numbers beside it suggest thousands.
    plain = delimiter == "," or (delimiter != ";" and len(marked) == len(cells))
    if plain and not any("," in cells[at] for at in marked):
        return "."
    line, text = lines[marked[0]], cells[marked[0]]
    raise InputError(
        f"{where}, line {line}: {text!r} could be {parse(text, '.'):g} or {parse(text, ','):g}. "
        'Set decimal = "." or decimal = ",".'
    )
