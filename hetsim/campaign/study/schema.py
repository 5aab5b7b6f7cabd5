"""The keys of a study. Values are checked where they are used, by the same code as for Python arguments."""

from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from hetsim.campaign.files.table import Layout
from hetsim.model.checks import shown
from hetsim.model.errors import InputError, unknown

Keys = TypeVar("Keys", bound=BaseModel)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


def parse(schema: type[Keys], data: Any, where: str) -> Keys:
    """`data` as a `schema`, or an error that names the key at fault."""
    if not isinstance(data, dict):
        raise InputError(f"{where} = {shown(data)}: give a table of keys.")
    prefix = f"{where}." if where else ""
    known = [field.alias or name for name, field in schema.model_fields.items()]
    for key in data:
        if key not in known:
            raise unknown("key", f"{prefix}{key}", known)
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0])
        if first["type"] == "missing":
            raise InputError(f"{prefix}{key} is missing: add it.") from None
        raise InputError(f"{prefix}{key} = {shown(data[key])}: {first['msg'][0].lower()}{first['msg'][1:]}.") from None


class Study(Section):
    title: str | None = None
    methods: list[str] | None = Field(None, min_length=1)
    times: Any = None
    model: dict[str, Any]
    simulation: dict[str, Any] = {}
    sweep: dict[str, Any] = {}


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
    workers: Any = None


class _AnyModel(Section):
    kind: str
    initial: Any = None
    counts: Any = None
    labels: list[Any] | None = None
    observables: dict[str, Any] = {}


class Cache(_AnyModel):
    rates: Any
    lists: Any = None
    list_fractions: Any = None


class Supermarket(_AnyModel):
    service_rates: Any
    arrival_rate: Any
    choices: Any = None
    buffer: Any = None


class Epidemic(_AnyModel):
    dynamics: str
    transmission_rate: Any
    recovery_rate: Any
    incubation_rate: Any = None
    susceptibility: Any = None
    infectivity: Any = None
    outside_rate: Any = None
    contacts: Any = None
    groups: Any = None
    network: Any = None
    infected: Any = None
    n: Any = None


class Rules(_AnyModel):
    states: list[str]
    rules: list[Any]
    initial: Any
    weights: dict[str, Any] = {}
    n: Any = None


class Rule(Section):
    name: str = ""
    rate: Any = 1.0
    moves: list[Any]
    watches: list[Any] = []
    matrix: Any = None


class Move(Section):
    source: str | int = Field(alias="from")
    target: str | int = Field(alias="to")
    weights: Any = 1.0


class Watch(Section):
    states: Any
    weights: Any = 1.0
    matrix: Any = None


class Observable(Section):
    values: Any
    weights: Any = 1.0
    power: Any = 1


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
    total: float | None = Field(None, gt=0, allow_inf_nan=False)


class MatrixFile(Layout):
    file: str


class EdgeFile(Layout):
    edges: str
    columns: list[str | int] | None = None
    first: Literal[0, 1] | None = None
    n: Any = None


class TraceFile(Layout):
    trace: str
    column: str | int | None = None
