"""A text file or a workbook as a stream of rows, with its title and header set aside."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from hetsim.inputs import delimiters, numerals, text
from hetsim.inputs.numerals import is_number
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown
from hetsim.support.extras import optional_module

SAMPLE_ROWS = 400
Row = tuple[int, list[str]]
_LOOKS_LIKE_DATA = re.compile(r"[-+.]?\d[\d.,eE+-]*\w{0,2}|#?n/?a|null|none|-+|\?|#\w+[!?]?", re.IGNORECASE)


class Layout(BaseModel):
    """The keys that settle how a file is read. Each is worked out from the file if it is left out."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    delimiter: Literal[",", ";", "\t", "|", "space", "none"] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip: NonNegativeInt = 0
    skip_last: NonNegativeInt = 0


class Table:
    """`head` holds the first rows, from which the layout is judged; `rows()` streams from `start` on."""

    def __init__(self, path: Path, layout: Layout, fits: Callable[[int], bool], comments_in_body: bool = True) -> None:
        self.where, self.layout = str(path), layout
        self.delimiter: str = layout.delimiter or ","
        magic = text.first_bytes(path)
        if magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old .xls workbook: save it as .xlsx or CSV.")
        rows = (
            self._sheet_rows(path) if magic.startswith(b"PK\x03\x04") else self._text_rows(path, fits, comments_in_body)
        )
        self._rest = _without_last((row for row in rows if any(row[1])), layout.skip_last)
        self.head = list(islice(self._rest, SAMPLE_ROWS))
        if not self.head:
            raise InputError(f"{path} holds no data. Check the file, and skip and sheet.")
        body = [cells for _, cells in self.head[len(self.head) // 2 :]]
        self.columns = sorted({index for cells in body for index, cell in enumerate(cells) if cell})
        self.width = Counter(map(len, body)).most_common(1)[0][0]
        self.numeric = [c for c in self.columns if 2 * sum(is_number(cell_at(cells, c)) for cells in body) >= len(body)]
        self.start, self.names = 0, list[str]()

    def rows(self) -> Iterator[Row]:
        """The data rows. One that does not line up with the others is an error."""
        if self.start >= len(self.head):
            raise InputError(f"{self.where} has a header and no data below it.")
        width = max(self.width, len(self.names))
        for line, cells in chain(self.head[self.start :], self._rest):
            if any(cells[width:]) or (self.delimiter == delimiters.SPACE and len(cells) != self.width):
                raise InputError(
                    f"{self.where}, line {line}: it has {len(cells)} cells where other lines have {self.width}. "
                    "Correct it, or set delimiter, skip or skip_last."
                )
            yield line, cells

    def column(self, key: str, which: str | int) -> int:
        """The index of a column given by its number, from 1, or by its name, which also finds the header."""
        if isinstance(which, int):
            if not 1 <= which <= self.width:
                raise InputError(f"{key} = {which}, but {self.where} has columns 1 to {self.width}.")
            return which - 1
        candidates = (
            [(self.start - 1, self.names)] if self.names else [(i, row[1]) for i, row in enumerate(self.head[:30])]
        )
        matches = [(at, names) for at, names in candidates if folded(which) in map(folded, names)]
        if not matches:
            known = [name for _, names in candidates[:5] for name in names if name and not is_number(name)]
            raise InputError(f"{self.where}: {unknown(key, which, known)}")
        # A title may repeat the name, so take the fullest line, and of equals the last that holds no numbers.
        at, names = max(
            matches,
            key=lambda m: (sum(map(bool, m[1])), -m[0] if any(map(is_number, m[1])) or self.width == 1 else m[0]),
        )
        if self.delimiter == delimiters.SPACE and len(names) != self.width:
            raise InputError(
                f"{self.where}, line {self.head[at][0]}: {len(names)} names stand over {self.width} columns. "
                f"Give {key} as a number, from 1."
            )
        found = [index for index, name in enumerate(names) if folded(name) == folded(which)]
        if len(found) > 1:
            raise InputError(f"{self.where}, line {self.head[at][0]}: {which!r} stands twice. Give {key} as a number.")
        self.start, self.names = at + 1, names
        return found[0]

    def find_start(self, numeric: Sequence[int]) -> None:
        """Pass over the title and header, given the columns that hold numbers, unless a name has done so."""
        if self.names:
            return
        full = [i for i, (_, cells) in enumerate(self.head) if sum(map(bool, cells)) > (len(self.columns) > 1)]
        top = full[0] if full else 0
        for line, cells in self.head[:top]:
            if any(map(is_number, cells)):
                raise InputError(
                    f"{self.where}, line {line}: a value is missing. If the line is a title, set skip = {line}."
                )
        cells = self.head[top][1]
        index_corner = len(cells) > 1 and not cells[0] and 0 in self.columns and all(cells[1:])
        if self.layout.header is False:
            self.start = top
            return
        if self.layout.header or (index_corner and cells[1:] == [str(i) for i in range(len(cells) - 1)]):
            self.start, self.names = top + 1, cells
            return
        is_data = (bool(numeric) and all(is_number(cell_at(cells, c)) for c in numeric) for _, cells in self.head[top:])
        self.start = top + next((i for i, data in enumerate(is_data) if data), 0)
        above = self.head[top : self.start]
        for line, cells in above:
            lined_up = len(cells) == self.width and len(self.columns) > 1
            suspects = [cell_at(cells, c) for c in (self.numeric if lined_up else numeric if self.width == 1 else ())]
            second_header = lined_up and any(at == line - 1 and len(other) == self.width for at, other in above)
            if second_header or any(map(_LOOKS_LIKE_DATA.fullmatch, suspects)) or "" in suspects[1:]:
                raise InputError(
                    f"{self.where}, line {line}: {cells} could be a header or a row with a bad value. "
                    f"Correct it, or set skip = {line} to pass over it."
                )
        if above:
            self.names = above[-1][1]

    def numbers(self, cells: Sequence[tuple[int, str]]) -> Array:
        """The values of (line, text) cells."""
        others = (cell_at(row, c) for _, row in self.head[self.start :] for c in self.numeric)
        mark = self.layout.decimal or numerals.decimal_mark(self.where, cells, others, self.delimiter)
        return np.array(numerals.values(self.where, cells, mark))

    def _text_rows(self, path: Path, fits: Callable[[int], bool], comments_in_body: bool) -> Iterator[Row]:
        def is_comment(pair: tuple[int, str]) -> bool:
            return pair[1].lstrip().startswith(("#", "% ", "%%"))

        lines: Iterator[tuple[int, str]] = islice(text.lines(path, self.layout.encoding), self.layout.skip, None)
        lines = (pair for pair in lines if pair[1].strip(" \t;,\u00a0"))
        if comments_in_body:
            lines = (pair for pair in lines if not re.match(r"\s*(#\s|#+$|%[ %])", pair[1]))
        sample = list(islice(dropwhile(lambda pair: is_comment(pair) and " " in pair[1], lines), SAMPLE_ROWS))
        declared = re.fullmatch(r'"?sep=(.)"?', sample[0][1]) if sample else None  # as Excel writes it
        if declared:
            self.delimiter, sample = self.layout.delimiter or declared[1], sample[1:]
        elif sample and self.layout.delimiter is None:
            comma_is_decimal = self.layout.decimal == ","
            self.delimiter = delimiters.detect(self.where, sample, fits, comma_is_decimal)
        lines = chain(sample, lines)
        for number, line in lines:
            while line.count('"') % 2 and re.search(r'(^|[,;\t|])\s*"[^"]*(""[^"]*)*$', line):  # a line break in a cell
                more = next(lines, None)
                if more is None or len(line) > 100_000:
                    raise InputError(f"{path}, line {number}: a quotation mark is never closed. Close or remove it.")
                line += " " + more[1]
            try:
                yield number, delimiters.split(line, self.delimiter)
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {error}. Correct it, or set delimiter.") from None

    def _sheet_rows(self, path: Path) -> Iterator[Row]:
        openpyxl = optional_module("openpyxl", "xlsx")
        with text.opened(path) as stream:
            content = io.BytesIO(stream.read())
        try:
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if self.layout.sheet is None:
                filled = [name for name, sheet in sheets.items() if any(map(any, islice(sheet.values, SAMPLE_ROWS)))]
                if len(filled) > 1:
                    raise InputError(f"{path} has the sheets {filled}. Set sheet to one of them.")
            elif not (filled := [name for name in sheets if folded(name) == folded(self.layout.sheet)]):
                raise InputError(f"{path}: {unknown('sheet', self.layout.sheet, sheets)}")
            sheet = sheets[filled[0]] if filled else book.worksheets[0]
            for number, values in islice(enumerate(sheet.values, 1), self.layout.skip, None):
                yield number, [_cell_text(value) for value in values]
        except InputError:
            raise
        except Exception as error:  # a damaged workbook fails in the zip, XML or workbook layer
            raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def folded(name: str) -> str:
    """A column's name without its case, spaces and joining marks."""
    return re.sub(r"[\s_#-]+", "", name).casefold()


def _cell_text(value: Any) -> str:
    if isinstance(value, float):  # in a form that can be read in one way only
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return "" if value is None else str(value).strip()


def _without_last(rows: Iterator[Row], count: int) -> Iterator[Row]:
    held = deque(islice(rows, count))
    for row in rows:
        held.append(row)
        yield held.popleft()
