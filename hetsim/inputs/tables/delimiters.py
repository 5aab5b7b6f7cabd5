"""Finding what separates a text file's columns."""

import csv
import re
from collections.abc import Callable, Sequence

from hetsim.inputs.files.text import Line
from hetsim.inputs.tables.layout import body_of
from hetsim.inputs.tables.numerals import is_number
from hetsim.inputs.tables.quantities import has_known_unit
from hetsim.support.errors import InputError

SPACE, ALIGNED, NONE = "space", "aligned", "none"
"""The delimiters that are no single character: any run of blanks, the position in the line, and none at all."""

Fits = Callable[[int], bool]
"""Says whether a number of columns makes sense to a reader."""

_WORDS = re.compile(r'"([^"]*)"|([^ \t]+)')
_ENCLOSED = re.compile(r'"[^"]*"|\([^()]*\)')


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, trimmed and unquoted."""
    if delimiter == SPACE:
        return [quoted or bare for quoted, bare in _WORDS.findall(line.strip())]
    if '"' in line:
        cells = next(csv.reader([line], delimiter="\x1f" if delimiter == NONE else delimiter, skipinitialspace=True))
    else:
        cells = [line] if delimiter == NONE else line.split(delimiter)
    return [cell.strip() for cell in cells]


def detect(where: str, sample: Sequence[Line], fits: Fits, decimal_comma: bool) -> str:
    """The delimiter of the sampled lines.

    A mark between quotes or brackets, or inside one field of a log, is none. Any other tab, semicolon or bar is taken
    at its word. A comma or a space may also be part of a number.
    """
    body = [line.text for line in body_of(sample)]
    if _is_log([line.text for line in sample]):
        return SPACE
    unquoted = [_ENCLOSED.sub("x", text) for text in body]
    for delimiter in "\t;|":
        if sum(delimiter in text for text in unquoted) > len(body) / 2:
            return SPACE if delimiter == "\t" and _mixes_blanks(body) else delimiter
    if fits(1) and 2 * sum(map(has_known_unit, body)) > len(body):
        return NONE
    word_counts = _widths(body, SPACE)
    without_commas = SPACE if len(word_counts) == 1 and min(word_counts) > 1 else NONE
    with_commas = [word for text in unquoted if "," in text for word in split(text, without_commas) if "," in word]
    if not all(is_number(word) and re.search(r"\d,\d", word) for word in with_commas):
        return ","
    if with_commas and not decimal_comma:
        return _one_of_two(where, sample, fits, ",", without_commas)
    if not with_commas and without_commas == SPACE and all(is_number(text.strip()) for text in body):
        return _one_of_two(where, sample, fits, SPACE, NONE)
    return without_commas


def _is_log(texts: Sequence[str]) -> bool:
    """Whether spaces give every line the same fields, and any other mark only comes and goes inside one of them."""
    counts = {sum(map(text.count, ";|,")) for text in texts}
    if len(counts) == 1 or any("\t" in text for text in texts) or len(_widths(texts, SPACE)) > 1:
        return False
    fields = list(zip(*(split(text, SPACE) for text in texts)))
    marked = [at for at, field in enumerate(fields) if re.search(r"[;|,]", "".join(field))]
    return 0 not in marked and len(fields) > 2 * len(marked) + 1


def _mixes_blanks(texts: Sequence[str]) -> bool:
    """Whether tabs separate some numbers and spaces others, as in many files from KONECT."""
    if not all(is_number(word) for text in texts for word in text.split()) or len(_widths(texts, SPACE)) > 1:
        return False
    return not all(is_number(cell) for text in texts for cell in split(text, "\t") if cell)


def _one_of_two(where: str, sample: Sequence[Line], fits: Fits, mark: str, other: str) -> str:
    """Choose where every `mark` could separate columns, or be part of a number in a file delimited by `other`."""
    body = set(body_of(sample))
    data = [line for line in sample if line in body or all(map(is_number, split(line.text, other)))]
    texts = [line.text for line in data]
    above = [line.text for line in sample[: sample.index(data[0])]]
    headers = [text for text in above if not is_number(split(text, mark)[-1])]

    readings = [delimiter for delimiter in (mark, other) if len(_widths(texts, delimiter)) == 1]
    if len(readings) == 2 and headers:
        readings = [d for d in readings if _widths(headers[-1:], d) == _widths(texts, d)] or readings
    if len(readings) == 2 and mark == "," and headers and re.search(r"\w,\w", headers[-1]):
        return ","  # a bare comma between two words of the header is no punctuation
    if len(readings) == 2:
        readings = [delimiter for delimiter in readings if fits(min(_widths(texts, delimiter)))] or readings
    if len(readings) == 2:
        number, text = next(line for line in data if split(line.text, mark) != split(line.text, other))
        raise InputError(
            f"{where}, line {number}: {text.strip()[:80]!r} could be {split(text, mark)[:8]} or "
            f'{split(text, other)[:8]}. Set delimiter = "{mark}" or delimiter = "{other}".'
        )
    return readings[0] if readings else mark


def _widths(texts: Sequence[str], delimiter: str) -> set[int]:
    return {len(split(text, delimiter)) for text in texts}
