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
    passage: dict[str, Any] | None = None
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
    splitting: Any = None
    score: Any = None
    workers: Any = None


class Passage(Section):
    until: str
    unless: str | None = None
    score: str | None = None
    relative_precision: Any = None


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
