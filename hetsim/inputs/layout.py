"""The keys that settle how a table is read."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, NonNegativeInt

from hetsim.support.keys import parse

SAMPLE_ROWS = 400

Row = tuple[int, list[str]]
"""A line's number and its cells."""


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
