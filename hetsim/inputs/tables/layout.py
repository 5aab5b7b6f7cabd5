"""The keys that settle how a table is read, and the rows from which the rest is judged."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, NonNegativeInt

from hetsim.core.spec.names import canonical
from hetsim.inputs.tables.numerals import MISSING
from hetsim.support.keys import parse

SAMPLE_ROWS = 400
"""The rows from which a layout is judged. Their second half must lie well below any title."""
SAMPLE_SIZE = 1_000_000
"""A sample of very long rows ends at this many characters or cells, since it is split in several ways."""
BLOCK_ROWS = 4_000
"""Rows that are converted at once. That many spread the cost of a call, and take under a megabyte a column."""
ENOUGH = 10
"""The lines or distinct values from which a pattern among them, such as that none repeats, is no longer chance."""

Column = str | int
"""A column as the user gives it: its name, or its number from 1."""
Item = TypeVar("Item")


class Row(NamedTuple):
    """The cells on one line, as text. `line` counts from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return cell_at(self.cells, column)


class Layout(BaseModel):
    """The keys that settle how a file is read. Each is worked out from the file if it is left out."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    delimiter: Literal[",", ";", "\t", "|", "space", "aligned", "none"] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    comments: bool | None = None
    select: dict[str | int, Any] | None = None
    skip_blank: bool = False
    missing: Any = None
    encoding: str | None = None
    sheet: str | None = None
    skip: NonNegativeInt = 0
    skip_last: NonNegativeInt = 0

    def absence_test(self) -> Callable[[str], bool]:
        """A test of whether a cell is one that `skip_blank` or `missing` leaves out."""
        is_marker = one_of([] if self.missing is None else self.missing)
        return lambda cell: bool(self.skip_blank and MISSING.fullmatch(cell)) or is_marker(cell)


def layout_of(keys: dict[str, Any]) -> Layout:
    select = keys.get("select")
    return parse(Layout, keys | {"select": dict(select)} if isinstance(select, Mapping) else keys, "")


def holds(columns: Iterable[Column | None]) -> Callable[[int], bool]:
    """A test of whether a number of columns is enough to have those that are given by number."""
    return lambda width: all(width >= column for column in columns if isinstance(column, int))


def one_of(wanted: Any) -> Callable[[str], bool]:
    """A test of whether a cell is the wanted value, or is in a list of them."""
    spellings = set(map(spelling, wanted if isinstance(wanted, list | tuple | set) else [wanted]))
    return lambda cell: cell in spellings or spelling(cell) in spellings


def spelling(value: Any) -> str:
    """The same text for 200 and 200.0, and for true and TRUE."""
    text = canonical(value)
    return text.lower() if text.lower() in ("true", "false") else re.sub(r"^(-?\d+)\.0+$", r"\1", text)


def cell_at(cells: Sequence[str], column: int) -> str:
    """A row that ends early has empty cells from there on."""
    return cells[column] if column < len(cells) else ""


def sample_of(items: Iterable[Item], size: Callable[[Item], int]) -> list[Item]:
    """The first lines or rows, and at least two if there are two. The rest stay in the iterator."""
    sample, total = [], 0
    for item in items:
        sample.append(item)
        total += size(item)
        if len(sample) == SAMPLE_ROWS or (total > SAMPLE_SIZE and len(sample) > 1):
            break
    return sample


def body_of(sample: Sequence[Item]) -> Sequence[Item]:
    """The second half of a sample. Titles and headers come first, so this half is data."""
    return sample[len(sample) // 2 :]
