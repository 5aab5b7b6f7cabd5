"""Finding what separates a text file's columns."""

import csv
import re
from collections.abc import Callable, Sequence

from hetsim.inputs.numerals import is_number
from hetsim.support.errors import InputError

SPACE, NONE = "space", "none"
_WORDS = re.compile(r'"([^"]*)"|([^ \t]+)')


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, trimmed and unquoted."""
    if delimiter == SPACE:
        return [quoted or bare for quoted, bare in _WORDS.findall(line.strip())]
    if '"' in line:
        cells = next(csv.reader([line], delimiter="\x1f" if delimiter == NONE else delimiter, skipinitialspace=True))
    else:
        cells = [line] if delimiter == NONE else line.split(delimiter)
    return [cell.strip() for cell in cells]


def detect(where: str, sample: Sequence[tuple[int, str]], fits: Callable[[int], bool], decimal_comma: bool) -> str:
    """The delimiter of the sampled (line, text) pairs. `fits` says whether a number of columns makes sense."""
    # Titles and headers come first, so the lines from the middle on are data.
    texts = [text for _, text in sample]
    body = texts[len(texts) // 2 :]

    def widths(delimiter: str, lines: Sequence[str] = body) -> set[int]:
        return {len(split(line, delimiter)) for line in lines}

    for delimiter in "\t;|":
        if sum(len(split(line.strip(" "), delimiter)) > 1 for line in body) > len(body) / 2:
            return delimiter
    bare = [re.sub(r'"[^"]*"', "x", line) for line in body]
    columns = widths(SPACE)
    spaced = SPACE if len(columns) == 1 and min(columns) > 1 else NONE
    if any("," in line for line in bare):
        words = [word for line in bare for word in split(line, spaced) if "," in word]
        if not all(is_number(word) and re.search(r"\d,\d", word) for word in words):
            return ","
        if decimal_comma:
            return spaced
        first, second = ",", spaced  # every comma could be part of a number
    elif spaced == SPACE and all(is_number(line.strip()) for line in body):
        first, second = SPACE, NONE  # every space could be a thousands separator
    else:
        return spaced

    data = [line for line in texts if line in body or all(map(is_number, split(line, second)))]
    readings = [d for d in (first, second) if len(widths(d, data)) == 1]
    headers = [line for line in texts[: texts.index(data[0])] if not is_number(split(line, first)[-1])]
    if len(readings) == 2 and headers:
        readings = [d for d in readings if widths(d, headers[-1:]) == widths(d)] or readings
    if len(readings) == 2 and first == "," and headers and re.search(r"\w,\w", headers[-1]):
        return ","  # words are not joined by a bare comma
    if len(readings) == 2:
        readings = [d for d in readings if fits(min(widths(d)))] or readings
    if len(readings) == 2:
        line, text = next(
            pair for pair in sample if split(pair[1], first) != split(pair[1], second) and pair[1] in data
        )
        raise InputError(
            f"{where}, line {line}: {text.strip()!r} could be {split(text, first)} or {split(text, second)}. "
            f'Set delimiter = "{first}" or delimiter = "{second}".'
        )
    return readings[0] if readings else first
