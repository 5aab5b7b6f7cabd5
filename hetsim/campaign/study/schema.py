"""The keys of a study. Values are checked where they are used, by the same code as for Python arguments."""

from typing import Any, Literal

from pydantic import Field

from hetsim.inputs.tables.layout import Layout
from hetsim.support.keys import Section


class Study(Section):
    title: str | None = None
    methods: list[str] | None = Field(None, min_length=1)
    times: Any = None
    keep: Literal["all", "observables"] = "all"
    model: dict[str, Any]
    simulation: dict[str, Any] = {}
    sweep: dict[str, Any] = {}
    sample: dict[str, Any] | None = None
    target: dict[str, Any] | None = None
    sensitivity: dict[str, Any] | None = None


class Target(Section):
    observable: str | None = None
    below: Any = None
    above: Any = None
    minimize: str | None = None
    maximize: str | None = None
    tolerance: Any = None
    method: str | None = None
    confidence: Any = None
    max_seconds: Any = None


class Sample(Section):
    points: Any = 256
    design: Literal["sobol", "latin", "random"] = "sobol"
    seed: Any = None


class DrawnColumn(Layout):
    file: str
    column: str | int | None = None


class Sensitivity(Section):
    observable: str
    parameter: str
    method: str = "mean_field"
    objects: Any = None


class Range(Section):
    start: float = Field(allow_inf_nan=False)
    stop: float = Field(allow_inf_nan=False)
    step: float = Field(1, allow_inf_nan=False)


class Times(Section):
    start: float = 0.0
    stop: float
    points: Any = 101


class Simulation(Section):
    duration: Any = None
    warmup: Any = None
    replicas: Any = None
    seed: Any = None
    confidence: Any = None
    control: Any = None
    precision: Any = None
    relative_precision: Any = None
    max_seconds: Any = None
    engine: str | None = None
    trajectories: Any = None
    events: Any = None
    outcomes: Any = None
    workers: Any = None


class Rule(Section):
    name: str = ""
    rate: Any = 1.0
    where: dict[str, Any] = {}
    moves: list[Any]
    watches: list[Any] = []
    duration: Any = None
    matrix: Any = None


class Move(Section):
    source: str | int = Field(alias="from")
    target: str | int = Field(alias="to")
    weights: Any = 1.0
    restart: Any = None


class Watch(Section):
    states: Any
    weights: Any = 1.0
    matrix: Any = None


class Observable(Section):
    values: Any
    weights: Any = 1.0
    power: Any = 1


class Flow(Section):
    flow: str | int
    cumulative: Any = False


class ScheduleKeys(Section):
    linear: Any = False
    period: Any = None
    unit: str | None = None
    start: Any = None
    timezone: str | None = None
    date_order: str | None = None


class Schedule(ScheduleKeys):
    times: Any
    values: Any


class ScheduleFile(Layout, ScheduleKeys):
    file: str
    columns: list[str | int] | None = None
    select: dict[str, str | int] | None = None


class Erlang(Section):
    erlang: Any
    mean: Any = 1.0


class Moments(Section):
    mean: Any = 1.0
    cv: Any = 1.0


class Generator(Section):
    initial: Any
    generator: Any


class SampleFile(Layout):
    file: str
    column: str | int | None = None
    max_phases: Any = None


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


class MatrixFile(Layout):
    file: str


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
