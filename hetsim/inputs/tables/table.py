"""A text file, a workbook or a Parquet file as a stream of rows, with its title and header set aside."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

import numpy as np

from hetsim.inputs.files import formats, sheets
from hetsim.inputs.summaries import if_any
from hetsim.inputs.tables import delimiters, numerals, quantities
from hetsim.inputs.tables.delimiters import Fits
from hetsim.inputs.tables.layout import BLOCK_ROWS, Column, Layout, Row, body_of, cell_at, sample_of
from hetsim.inputs.tables.numerals import is_number
from hetsim.inputs.tables.roles import folded
from hetsim.inputs.tables.text_rows import Block, TextRows
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.limits import require_at_most

MAX_CELLS = 1_000_000
"""Cells in a row. Each column is judged by itself, which takes seconds for this many."""
NAME_WORDS = 2
"""A line of more words above a single column is a title, which a blank line may well follow."""
TOTALS = {"total", "totals", "sum", "grandtotal", "summe", "gesamt"}
"""The words that mark a last row as a sum of the others."""

Item = TypeVar("Item")


def format_of(path: Path, layout: Layout, others: tuple[str, ...], what: str) -> str:
    """The format of a file that holds `what`: that of a table, or one of the `others`."""
    kind = formats.format_of(path, (*others, "xlsx", "Parquet"), what)
    if kind in others and layout.select:
        raise InputError(f"select chooses rows of a table, and {path} is in the {kind} format. Leave select out.")
    return kind


class Table:
    """The rows of a table, for one pass. Columns are counted from 0.

    Attributes:
        head: The first rows, from which the layout is judged.
        columns, numeric: The columns that hold anything, and those that mostly hold numbers.
        width: The usual number of cells in a row.
        start, names: The index in `head` of the first row of data, and the header. `headers.py` sets both.
        selecting: The columns that `select` names. They are not among `columns`.
        units: The unit in which each column's numbers have been given so far, or "" for none.
        ragged: Whether rows may differ in their number of cells.
        last_cells: The last row that `blocks` has given so far.
    """

    def __init__(self, path: Path, layout: Layout, rows: Iterator[Row], text: TextRows | None = None) -> None:
        """`text` is the source of the rows, if they come from a text file."""
        self.path = path
        self.layout = layout
        self.text = text
        self.delimiter = text.delimiter if text else ","
        self._rest = without_last((row for row in rows if any(row.cells)), layout.skip_last)
        self.head = sample_of(self._rest, lambda row: len(row.cells))
        if not self.head:
            raise InputError(f"{path} holds no data. Check the file, and skip and sheet.")
        require_at_most(f"cells in a row of {path}", max(len(row.cells) for row in self.head), MAX_CELLS)
        self.start = 0
        self.selecting: set[int] = set()
        self.is_filtered = False
        self._survey()
        if self.text:
            ((self.width, _),) = Counter(len(row.cells) for row in self.body).most_common(1)
        else:
            self.width = max(self.columns) + 1
        self.units: dict[int, str] = {}
        self._blank_rows = 0
        self.names: list[str] = []
        self.ragged = False
        self.last_cells: list[str] = []
        self._decimal: str | None = layout.decimal
        self._align_short_header()

    @classmethod
    def in_file(
        cls,
        path: Path,
        layout: Layout,
        kind: str,
        given: Iterable[Column | None] = (),
        fits: Fits = lambda width: width > 1,
        is_trace: bool = False,
    ) -> "Table":
        """`kind` is the file's format. The columns that are `given`, and `fits`, help to find the delimiter."""
        if kind == "text":
            text = TextRows(path, layout, fits, is_trace, by_number=any(isinstance(column, int) for column in given))
            return cls(path, text.layout, text.rows(), text)
        if kind == "xlsx":
            return cls(path, layout, sheets.workbook_rows(path, layout))
        return cls(path, layout.model_copy(update={"header": True}), sheets.parquet_rows(path, streamed=is_trace))

    def _survey(self) -> None:
        filled = {column for row in self.body for column, cell in enumerate(row.cells) if cell}
        self.columns = sorted(filled - self.selecting or filled)
        self.numeric = self.columns_of(is_number)

    def keep(self, test: Callable[[Row], bool]) -> bool:
        """Drop the rows of data that fail the test, and judge the columns anew. Returns whether any row is left."""
        self._rest, self.is_filtered = filter(test, self.rows()), True
        kept = sample_of(self._rest, lambda row: len(row.cells))
        if kept:
            self.head = self.head[: self.start] + kept
            self._survey()
        return bool(kept)

    def skip_blank(self, columns: Sequence[int], dropped: Callable[[Row], object] = id) -> None:
        """Leave out the rows that `skip_blank` or `missing` says have no value there, and show them to `dropped`."""

        def is_whole(row: Row) -> bool:
            if any(is_absent(row.cell(column)) for column in columns):
                self._blank_rows += 1
                dropped(row)
                return False
            return True

        is_absent = self.layout.absence_test()
        if (self.layout.skip_blank or self.layout.missing is not None) and not self.keep(is_whole):
            raise InputError(f"{self.path} has no row with a value in {' and '.join(map(self.title, columns))}.")

    def _align_short_header(self) -> None:
        """R writes no name above the column that numbers the rows. Put an empty one there."""
        top, *rows = self.head
        numbered = rows and all(row.cell(0) == str(number) for number, row in enumerate(rows, 1))
        if numbered and len(top.cells) == self.width - 1 > 0 and not any(map(is_number, top.cells)):
            top.cells.insert(0, "")

    @property
    def body(self) -> Sequence[Row]:
        """Rows of the head that are surely data."""
        return body_of(self.head[self.start :] if self.is_filtered else self.head)

    @property
    def measured(self) -> list[int]:
        """The columns that mostly hold numbers with a unit, or spans of time."""
        return [column for column in self.columns_of(quantities.is_quantity) if column not in self.numeric]

    @property
    def commented_header(self) -> list[str]:
        return self.text.commented_header if self.text else []

    def columns_of(self, test: Callable[[str], object]) -> list[int]:
        """The columns in which at least half of the cells pass the test."""
        body = self.body
        return [c for c in self.columns if 2 * sum(bool(test(row.cell(c))) for row in body) >= len(body)]

    def place(self, line: int) -> str:
        """The beginning of a message about a line."""
        return f"{self.path}, line {line}"

    def name(self, column: int) -> str:
        """A column's name, or "". Blanks inside names or cells can keep a header from lining up with its columns."""
        lined_up = self.delimiter != delimiters.SPACE or len(self.names) == self.width or self.ragged
        return cell_at(self.names, column) if lined_up else ""

    def title(self, column: int) -> str:
        """A column as a message calls it."""
        return f"`{name}`" if (name := self.name(column)) else f"column {column + 1}"

    def title_and_unit(self, column: int) -> str:
        """A column that has been read, as a summary calls it."""
        return self.title(column) + f" in {self.units.get(column)}" * bool(self.units.get(column))

    def passed_over(self, used: Iterable[int | None]) -> list[str]:
        """For a summary, phrases on all that was not read."""
        others = sorted(set(self.columns).difference(used))
        unused = ", ".join(map(self.title, others)) if self.names or len(others) < 3 else f"{len(others)} columns"
        titles = self.layout.skip + max(self.start - bool(self.names), 0) + self.layout.skip_last
        comments = len(self.text.comment_lines) if self.text else 0
        lines = if_any(self._blank_rows, "row", "with no value skipped")
        lines += if_any(comments, "comment line", "skipped") + if_any(titles, "other line", "skipped")
        return [f"{unused} not used", *lines] if unused else lines

    def require_data(self) -> None:
        if self.start >= len(self.head):
            raise InputError(f"{self.path} has a header and no data below it.")

    def first_cells(self, column: int) -> list[str]:
        """A column's cells in the rows of data that the head has."""
        return [row.cell(column) for row in self.head[self.start :]]

    def rows(self) -> Iterator[Row]:
        """The rows of data. One that does not line up with the others is an error."""
        self.require_data()
        return self._even(chain(self.head[self.start :], self._rest))

    def _even(self, rows: Iterator[Row]) -> Iterator[Row]:
        width = max(self.width, len(self.names))
        by_blanks = self.delimiter in (delimiters.SPACE, delimiters.ALIGNED)
        for row in rows:
            uneven = any(row.cells[width:]) or (by_blanks and len(row.cells) != self.width)
            if uneven and not self.ragged:
                raise InputError(
                    f"{self.place(row.line)}: it has {len(row.cells)} cells where other lines have {self.width}. "
                    "Correct it, or set delimiter, skip or skip_last."
                )
            yield row

    def blocks(
        self, columns: Sequence[int], as_text: Iterable[int] = (), may_be_empty: Sequence[int] = ()
    ) -> Iterator[Block]:
        """Some columns of the data, many rows at a time. All but those `as_text` must hold numbers of 0 or more.

        Whole numbers may come as integers or as floats. An empty cell is an error, unless its column `may_be_empty`.
        """
        types: dict[int, type] = dict.fromkeys(columns, np.int64) | dict.fromkeys(as_text, object)
        rows = self.rows()
        some = list(islice(rows, len(self.head) + BLOCK_ROWS))
        while some:
            self.last_cells = some[-1].cells
            yield self._in_order(self._converted(some, types, may_be_empty), types, columns)
            bulk = None if self.layout.skip_last or self.is_filtered or any(self.units.values()) else self.text
            while bulk and (block := bulk.bulk_block(types, None if self.ragged else self.width, self._decimal)):
                self.last_cells = bulk.last_cells
                yield self._in_order(block, types, columns)
            some = list(islice(rows, len(bulk.waiting) if bulk else BLOCK_ROWS))

    @staticmethod
    def _in_order(block: Block, types: dict[int, type], columns: Sequence[int]) -> Block:
        """A column may be wanted twice, and is parsed once."""
        found = dict(zip(types, block.columns))
        return Block(block.lines, [found[column] for column in columns])

    def _converted(self, rows: list[Row], types: dict[int, type], may_be_empty: Sequence[int]) -> Block:
        """Convert rows one cell at a time, and note in `types` which columns hold more than plain digits."""
        lines, found = [row.line for row in rows], []
        for column, kind in types.items():
            cells = [row.cell(column) if column in may_be_empty else self.filled(row, column) for row in rows]
            if kind is not object and not "".join(cells).isdecimal():
                types[column] = float
            found.append(cells if kind is object else self.numbers(lines, cells, column))
        return Block(lines, found)

    def filled(self, row: Row, column: int) -> str:
        """A cell that must not be empty."""
        cell = row.cell(column)
        if cell == sheets.NO_VALUE:
            raise InputError(
                f"{self.place(row.line)}: column {column + 1} has a formula with no stored value. "
                "Open the workbook in a spreadsheet program and save it again."
            )
        if not cell:
            raise InputError(
                f"{self.place(row.line)}: a value is missing in column {column + 1}. "
                "Correct it, or set skip_blank or skip_last."
            )
        return cell

    def numbers(self, lines: Sequence[int], cells: list[str], column: int = -1, signed: bool = False) -> Array:
        """The values of a column's cells on these lines, in the unit that `units` then has for it."""
        if not self.units.get(column) and numerals.plain_values(cells, ".", signed) is not None:
            self.units[column] = ""
            return self._bare_numbers(lines, cells, signed)
        numbers, factors, units = zip(*map(quantities.split, cells))
        values = self._bare_numbers(lines, list(numbers), signed) * factors
        used = Counter(unit for unit, value in zip(units, values) if unit or value)  # 0 is 0 in any unit
        usual = max(used, key=used.__getitem__, default="")
        unit = self.units.setdefault(column, quantities.unit_called(usual).base if len(used) > 1 else usual)
        base, size = quantities.unit_called(unit)
        for other in used:
            if quantities.unit_called(other).base != base:
                at = next(at for at, own in enumerate(units) if own == other and (own or values[at]))
                raise InputError(
                    f"{self.place(lines[at])}: {cells[at][:80]!r} cannot be converted to the unit of the other cells, "
                    f"which is {unit or 'none'}. Write them in one unit."
                )
        return values * [quantities.unit_called(own).size / size for own in units]

    def _bare_numbers(self, lines: Sequence[int], cells: list[str], signed: bool) -> Array:
        """A decimal mark, once it is proved, holds for the rest of the file."""
        if (plain := numerals.plain_values(cells, self._decimal, signed)) is not None:
            return plain
        others = (row.cell(column) for row in self.head[self.start :] for column in self.numeric)
        mark = self._decimal or numerals.decimal_mark(str(self.path), lines, cells, others, self.delimiter)
        if any(mark in cell for cell in cells):
            self._decimal = mark
        plain = numerals.plain_values(cells, mark, signed)
        return numerals.values(str(self.path), lines, cells, mark, signed) if plain is None else plain

    def signed_numbers(self, rows: Sequence[Row], column: int) -> Array:
        """The values in one column of these rows, which may be negative."""
        return self.numbers([row.line for row in rows], [self.filled(row, column) for row in rows], column, signed=True)

    @property
    def is_one_row(self) -> bool:
        """Whether the table is a list of numbers that is written across."""
        return len(self.head) == 1 and not self.is_filtered and self.numeric == self.columns

    def across(self) -> Array:
        (row,) = self.head
        return self.numbers([row.line] * len(self.columns), list(map(row.cell, self.columns)))

    def refuse_blank_lines(self, lines: Array) -> None:
        """In a single column, a blank among the `lines` of data is an empty cell, unless the file is double-spaced."""
        if len(self.columns) > 1 or self.is_filtered:
            return
        if self.names and self.start and len(" ".join(self.names).split()) <= NAME_WORDS:
            lines = np.append(self.head[self.start - 1].line, lines)
        comments = np.array(sorted(self.text.comment_lines if self.text else ()), int)
        blanks = np.diff(lines) - 1 - np.diff(np.searchsorted(comments, lines))
        double_spaced = self.text is not None and len(blanks) > 1 and blanks.all()
        if blanks.any() and not double_spaced:
            above, below = lines[np.flatnonzero(blanks)[0] :][:2]
            line = next(line for line in range(above + 1, below) if line not in comments)
            raise InputError(f"{self.place(line)}: a value is missing. Fill it in, or set skip_blank = true.")

    def refuse_total(self, last: Row) -> None:
        """Ask about a last row that calls itself a total."""
        words = {folded(cell).rstrip(":") for cell in last.cells if not is_number(cell)}
        if words & TOTALS and "skip_last" not in self.layout.model_fields_set:
            raise InputError(
                f"{self.place(last.line)}: this looks like a total. Set skip_last = 1, or skip_last = 0 to keep it."
            )


def without_last(items: Iterator[Item], count: int) -> Iterator[Item]:
    """All but the last `count` items of a stream."""
    held = deque(islice(items, count))
    for item in items:
        held.append(item)
        yield held.popleft()
