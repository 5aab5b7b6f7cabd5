"""The keys that settle how a table is read, and the rows from which the rest is judged."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, NonNegativeInt

from hetsim.support.keys import parse

SAMPLE_ROWS = 400
"""The rows from which a layout is judged. Their second half must lie well below any title."""
SAMPLE_SIZE = 1_000_000
"""A sample of very long rows ends at this many characters or cells, since it is split in several ways."""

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

    delimiter: Literal[",", ";", "\t", "|", "space", "none"] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    comments: bool | None = None
    skip_blank: bool = False
    encoding: str | None = None
    sheet: str | None = None
    skip: NonNegativeInt = 0
    skip_last: NonNegativeInt = 0


def layout_of(keys: dict[str, Any]) -> Layout:
    return parse(Layout, keys, "")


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
