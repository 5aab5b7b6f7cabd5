"""The keys with which a study gives numbers: by a file, for each reader, or by a formula."""

from typing import Any, Literal

from pydantic import Field

from hetsim.inputs.tables.layout import Layout
from hetsim.support.keys import Section


class ScheduleKeys(Section):
    linear: Any = False
    period: Any = None
    unit: str | None = None
    start: Any = None
    timezone: str | None = None
    date_order: str | None = None


class ScheduleTable(ScheduleKeys):
    times: Any
    values: Any


class ScheduleFile(Layout, ScheduleKeys):
    file: str
    columns: list[str | int] | None = None
    every: Any = None
    weights: str | int | Literal[False] | None = None


class Zipf(Section):
    zipf: Any
    n: Any


class Constant(Section):
    value: Any
    n: Any


class Spaced(Section):
    spaced: list[float] = Field(min_length=2, max_length=2)
    n: Any


class Uniform(Section):
    uniform: list[float]
    n: Any
    seed: Any


class Mixture(Section):
    parts: list[Any]
    n: Any
    seed: Any = None


class Part(Section):
    share: Any
    rate: float | None = None
    uniform: list[float] | None = None


class ColumnFile(Layout):
    file: str
    column: str | int | None = None
    labels: str | int | None = None
    repeats: Literal["sum", "mean"] | None = None
    total: float | None = Field(None, gt=0, allow_inf_nan=False)


class PairFile(Layout):
    file: str
    columns: list[str | int] | None = None


class MatrixFile(PairFile):
    repeats: Literal["once", "sum"] | None = None


class EdgeFile(Layout):
    edges: str
    columns: list[str | int] | None = None
    weight: str | bool | None = None
    directed: bool | None = None
    bipartite: bool | None = None
    repeats: Literal["once", "sum"] | None = None
    nodes: Literal["auto", "names"] = "auto"
    first: Literal[0, 1] | None = None
    n: Any = None


class TraceFile(Layout):
    trace: str
    format: str | None = None
    column: str | int | None = None
    run: str | int | Literal[False] | None = None
    repeat: str | int | Literal[False] | None = None
    block_size: Any = None
