"""Numbers as people write them, with a decimal point or a decimal comma and perhaps thousands separators."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

_SPACES = " '’_\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    body = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+\-−]?(?:(?:{body})(?:e[+\-−]?\d+)?|nan|inf(?:inity)?)\s?%?", re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEANING = {
    mark: str.maketrans({mark: ".", "−": "-", "%": None, other: None, **dict.fromkeys(_SPACES)})
    for mark, other in (".,", ",.")
}


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def parse(text: str, decimal: str) -> float | None:
    """The number, or None if the text is not one under this decimal mark."""
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    try:
        return float(text.translate(_CLEANING[decimal])) / (100 if text.endswith("%") else 1)
    except ValueError:
        return None


def plain_values(cells: list[str], decimal: str | None) -> Array | None:
    """The numbers at once, if they are sound and can be read in one way only."""
    digits = "".join(cells)
    if not digits.isascii() or "_" in digits or ("." in digits and decimal != "."):
        return None
    try:
        found = np.array(cells, float)
    except ValueError:
        return None
    return found if ((found >= 0) & (found < math.inf)).all() else None


def values(where: str, cells: Sequence[tuple[int, str]], decimal: str) -> list[float]:
    """The numbers in (line, text) cells, none of which may be negative or missing."""
    found = []
    for line, text in cells:
        value = parse(text, decimal)
        if value is None or not 0 <= value < math.inf:
            problem = f"{text!r} is not a finite number of 0 or more" if text else "a value is missing"
            hint = f" with {decimal!r} as the decimal mark" if value is None and is_number(text) else ""
            raise InputError(f"{where}, line {line}: {problem}{hint}. Correct it, or set column, decimal or skip.")
        found.append(value)
    return found


def decimal_mark(where: str, cells: Sequence[tuple[int, str]], others: Iterable[str], delimiter: str) -> str:
    """The mark that the cells, or else the file's other cells, prove. Raises where 1,234 could be either."""
    marked = [(line, text) for line, text in cells if ("." in text or "," in text) and is_number(text)]
    if not marked:
        return "."
    for texts in ((text for _, text in marked), others):
        for text in texts:
            fitting = [mark for mark in ".," if parse(text, mark) is not None]
            if len(fitting) == 1:
                return fitting[0]
    # 1.234 is a plain decimal, unless semicolons or bare whole numbers beside it suggest thousands.
    plain = delimiter == "," or (delimiter != ";" and len(marked) == len(cells))
    if plain and not any("," in text for _, text in marked):
        return "."
    line, text = marked[0]
    raise InputError(
        f"{where}, line {line}: {text!r} could be {parse(text, '.'):g} or {parse(text, ','):g}. "
        'Set decimal = "." or decimal = ",".'
    )
