"""A text file, a workbook or a Parquet file as a stream of rows, with its title and header set aside."""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hetsim.inputs import delimiters, numerals, sheets
from hetsim.inputs.layout import SAMPLE_ROWS, Layout, Row
from hetsim.inputs.numerals import is_number
from hetsim.inputs.roles import folded, role_of
from hetsim.inputs.text_rows import TextRows
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown
from hetsim.support.limits import MAX_OBJECTS, require_at_most

FORMATS = ("xlsx", "Parquet")
BLOCK_ROWS = 4_000
TOTALS = {"total", "totals", "sum", "grandtotal", "summe", "gesamt"}
_ID_SHAPES = [re.compile(shape) for shape in (r".*[\d/.].*", r"\S+", r"[A-Z].*", r"[^A-Z].*")]
_LOOKS_LIKE_DATA = re.compile(r"[-+.]?\d[\d.,eE+-]*\w{0,2}|#?n/?a|null|none|-+|\?|#\w+[!?]?", re.IGNORECASE)


class Block(NamedTuple):
    lines: Sequence[int]
    columns: list[list[str]]


class Table:
    """`head` holds the first rows, from which the layout is judged; `rows()` streams from `start` on."""

    def __init__(
        self, path: Path, layout: Layout, kind: str, fits: Callable[[int], bool], comments_in_body: bool = True
    ) -> None:
        """`kind` is the file's format. `fits` says whether a number of columns makes sense."""
        self.where, self.layout = str(path), layout
        self.text = TextRows(path, layout, fits, comments_in_body) if kind == "text" else None
        self.delimiter = self.text.delimiter if self.text else ","
        if self.text:
            rows = self.text.rows()
        elif kind == "xlsx":
            rows = sheets.workbook_rows(path, layout)
        else:
            rows, self.layout = sheets.parquet_rows(path), layout.model_copy(update={"header": True})
        self._rest = _without_last((row for row in rows if any(row[1])), layout.skip_last)
        self.head = list(islice(self._rest, SAMPLE_ROWS))
        if not self.head:
            raise InputError(f"{path} holds no data. Check the file, and skip and sheet.")
        body = [cells for _, cells in self.head[len(self.head) // 2 :]]
        self.columns = sorted({index for cells in body for index, cell in enumerate(cells) if cell})
        self.width = Counter(map(len, body)).most_common(1)[0][0] if self.text else max(self.columns) + 1
        self.numeric = [c for c in self.columns if 2 * sum(is_number(cell_at(cells, c)) for cells in body) >= len(body)]
        self.start, self.names, self.ragged = 0, list[str](), False
        self._mark: str | None = layout.decimal
        self._align_short_header()

    def _align_short_header(self) -> None:
        """R writes no name above the column that numbers the rows."""
        names, *rows = (cells for _, cells in self.head)
        numbered = rows and all(cells[0] == str(at) for at, cells in enumerate(rows, 1))
        if numbered and len(names) == self.width - 1 > 0 and not any(map(is_number, names)):
            names.insert(0, "")

    @property
    def commented_header(self) -> list[str]:
        return self.text.commented_header if self.text else []

    def rows(self) -> Iterator[Row]:
        """The data rows. One that does not line up with the others is an error."""
        if self.start >= len(self.head):
            raise InputError(f"{self.where} has a header and no data below it.")
        width = max(self.width, len(self.names))
        for line, cells in chain(self.head[self.start :], self._rest):
            uneven = any(cells[width:]) or (self.delimiter == delimiters.SPACE and len(cells) != self.width)
            if uneven and not self.ragged:
                raise InputError(
                    f"{self.where}, line {line}: it has {len(cells)} cells where other lines have {self.width}. "
                    "Correct it, or set delimiter, skip or skip_last."
                )
            yield line, cells

    def blocks(self, columns: list[int]) -> Iterator[Block]:
        """Some columns of the data rows, many rows at a time. An empty cell is an error."""
        rows = self.rows()
        some = list(islice(rows, max(len(self.head) - self.start, 1)))
        quick = self.text if not self.layout.skip_last else None
        while some:
            yield Block([line for line, _ in some], [[self.filled(row, c) for row in some] for c in columns])
            while quick and (block := quick.plain_block(self.width, columns)):
                yield Block(*block)
            some = list(islice(rows, len(quick.waiting) if quick else BLOCK_ROWS))

    def filled(self, row: Row, column: int) -> str:
        cell = cell_at(row[1], column)
        if cell == sheets.NO_VALUE:
            raise InputError(
                f"{self.where}, line {row[0]}: column {column + 1} has a formula with no stored value. "
                "Open the workbook in a spreadsheet program and save it again."
            )
        if not cell:
            raise InputError(
                f"{self.where}, line {row[0]}: a value is missing in column {column + 1}. Correct it, or set skip_last."
            )
        return cell

    def title(self, column: int) -> str:
        return f"`{name}`" if (name := cell_at(self.names, column)) else f"column {column + 1}"

    def passed_over(self, used: Iterable[int | None]) -> list[str]:
        """For a summary: all that was not read."""
        unused = [self.title(c) for c in self.columns if c not in used]
        titles = self.layout.skip + max(self.start - bool(self.names), 0) + self.layout.skip_last
        counts = {"comment line": self.text.comments if self.text else 0, "other line": titles}
        lines = [f"{counted(number, what)} skipped" for what, number in counts.items() if number]
        return [f"{', '.join(unused)} not used"] * bool(unused) + lines

    def column(self, key: str, which: str | int) -> int:
        """The index of a column given by its number, from 1, or by its name, which also finds the header."""
        if isinstance(which, int):
            if which < 1 or (which > self.width and not self.ragged):
                raise InputError(f"{key} = {which}, but {self.where} has columns 1 to {self.width}.")
            return which - 1
        candidates = (
            [(self.start - 1, self.names)] if self.names else [(i, row[1]) for i, row in enumerate(self.head[:30])]
        )
        matches = [(at, names) for at, names in candidates if folded(which) in map(folded, names)]
        if not matches and folded(which) in map(folded, self.commented_header):
            matches = [(-1, self.commented_header)]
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
            if sheets.NO_VALUE in cells:
                self.filled((line, cells), cells.index(sheets.NO_VALUE))
            if second_header or any(map(_LOOKS_LIKE_DATA.fullmatch, suspects)) or "" in suspects[1:]:
                raise InputError(
                    f"{self.where}, line {line}: {cells} could be a header or a row with a bad value. "
                    f"Correct it, or set skip = {line} to pass over it."
                )
        if above:
            self.names = above[-1][1]

    def numbers(self, lines: Sequence[int], cells: list[str]) -> Array:
        """The values of the cells on these lines. A decimal mark, once it is proved, holds for the rest of the file."""
        if (plain := numerals.plain_values(cells, self._mark)) is not None:
            return plain
        pairs = list(zip(lines, cells))
        others = (cell_at(row, c) for _, row in self.head[self.start :] for c in self.numeric)
        mark = self._mark or numerals.decimal_mark(self.where, pairs, others, self.delimiter)
        self._mark = mark if any(mark in cell for cell in cells) else self._mark
        return np.array(numerals.values(self.where, pairs, mark))

    def settle_text_header(self, columns: list[int]) -> None:
        """Where no column holds numbers, a header can be told from the ids only by its words or its shape."""
        if self.names or self.layout.header is not None or self.numeric:
            return
        rows = [[cell_at(cells, c) for c in columns] for _, cells in self.head[self.start :]]
        for at, cells in enumerate(rows[:4]):
            later = {cell for row in rows[at + 1 :] for cell in row}
            if later.isdisjoint(cells) and all(role_of(cell) in ("source", "target", "name") for cell in cells):
                self.start, self.names = self.start + at + 1, self.head[self.start + at][1]
                return
        first, later = rows[0], {cell for row in rows[len(rows) // 2 :] for cell in row}
        unlike = any(all(map(shape.fullmatch, later)) and not any(map(shape.fullmatch, first)) for shape in _ID_SHAPES)
        if unlike and len(later) > 2 and all(set(first).isdisjoint(row) for row in rows[1:]):
            raise InputError(
                f"{self.where}, line {self.head[self.start][0]}: {first} could be a header or data. "
                "Set header = true or header = false, and skip for a title."
            )

    def refuse_total(self, last: Row) -> None:
        words = {folded(cell).rstrip(":") for cell in last[1] if not is_number(cell)}
        if words & TOTALS and "skip_last" not in self.layout.model_fields_set:
            raise InputError(
                f"{self.where}, line {last[0]}: this looks like a total. "
                "Set skip_last = 1, or skip_last = 0 to keep it."
            )


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _without_last(rows: Iterator[Row], count: int) -> Iterator[Row]:
    held = deque(islice(rows, count))
    for row in rows:
        held.append(row)
        yield held.popleft()


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def summary(path: Path, found: Iterable[str], passed_over: Iterable[str] = ()) -> str:
    """Such as 'edges.csv: 5 people, 4 edges; 1 loop dropped'."""
    return "; ".join([f"{path.name}: {', '.join(found)}", *passed_over])


def limited(path: Path, items: Iterable[Any], size: Callable[[Any], int] = lambda _: 1) -> Iterator[Any]:
    total = 0
    for item in items:
        if (total := total + size(item)) > MAX_OBJECTS:
            require_at_most(f"entries in {path}", total, MAX_OBJECTS)
        yield item
