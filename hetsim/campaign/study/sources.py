"""Where a study's numbers come from: a list, a formula or a file."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.core.spec.phase_type import PhaseType
from hetsim.core.spec.rates import mixture, object_count, zipf
from hetsim.core.spec.schedule import Schedule
from hetsim.inputs import keys as schema
from hetsim.inputs.columns import read_column, read_pairs
from hetsim.inputs.matrices import read_matrix
from hetsim.inputs.networks.edge_lists import read_edges
from hetsim.inputs.requests.traces import read_trace
from hetsim.inputs.schedules.series import read_schedule
from hetsim.support import checks
from hetsim.support.arrays import apportion
from hetsim.support.errors import InputError, located, unknown
from hetsim.support.keys import parse

VECTOR_FORMS = ("zipf", "file", "trace", "parts", "uniform", "spaced", "value")


class Sources:
    """Reads each file once. `digests` fingerprints what was read, so that a change can be named later."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests: dict[str, str] = {}
        self._read: dict[str, Any] = {}
        self._fits: dict[str, PhaseType] = {}

    @property
    def summaries(self) -> list[str]:
        """A line for each way in which a file was read."""
        fits = [
            f"durations as a law of {law.phases} phase{'s' * (law.phases > 1)}. {law.report}"
            for law in self._fits.values()
        ]
        return [*dict.fromkeys(found.summary for found in self._read.values()), *fits]

    def path(self, name: str) -> Path:
        return self.folder / Path(name).expanduser()

    def vector(self, key: str, given: Any) -> Any:
        """A value for each object. A table of none of the forms gives them by name."""
        if not isinstance(given, dict):
            return given
        if (form := _form(key, given, VECTOR_FORMS)) is None:
            return given
        if form == "trace":
            parse(schema.TraceFile, given, key)
            return self.file(key, given, "trace", read_trace)
        if form != "file":
            return _formula(key, form, given)
        total = parse(schema.ColumnFile, given, key).total
        options = {name: value for name, value in given.items() if name != "total"}
        column = self.file(key, options | {"words": key.endswith(("initial", "groups"))}, "file", read_column)
        if total is None:
            return column
        with located(key):
            shares = checks.rates("values", column.values)
            if key.endswith("counts"):
                return replace(column, values=apportion(shares, checks.whole("total", total)))
            return replace(column, values=shares * (total / shares.sum()))

    def matrix(self, key: str, given: Any) -> Any:
        """A matrix between objects, from rows of numbers, a file of them or a file of edges."""
        if not isinstance(given, dict):
            return given
        if (form := _form(key, given, ("file", "edges"))) is None:
            return given
        if form == "file":
            parse(schema.MatrixFile, given, key)
            return self.file(key, given, "file", read_matrix)
        parse(schema.EdgeFile, given, key)
        return self.file(key, given | {"keep_loops": key != "model.network"}, "edges", read_edges)

    def rate(self, key: str, given: Any) -> Any:
        """A schedule, from a table of its keys or from a file. Anything else is left as it is."""
        if not isinstance(given, dict):
            return given
        if "file" in given:
            parse(schema.ScheduleFile, given, key)
            return self.file(key, given, "file", read_schedule)
        parse(schema.ScheduleTable, given, key)
        with located(key):
            return Schedule(**given)

    def pairs(self, key: str, given: Any) -> list[tuple[str, str]]:
        """Pairs of names, from two columns of a file."""
        parse(schema.PairFile, given, key)
        return list(self.file(key, given, "file", read_pairs).values)

    def fitted(self, key: str, given: dict[str, Any], fit: Callable[[], PhaseType]) -> PhaseType:
        """The law that is fitted to the measurements that are `given`. All the points of a sweep share one fit."""
        if (identity := repr(sorted(given.items()))) not in self._fits:
            with located(key):
                self._fits[identity] = fit()
        return self._fits[identity]

    def file(self, key: str, given: dict[str, Any], form: str, reader: Callable[..., Any]) -> Any:
        """What the reader makes of the file that the key `form` names, with the other keys as its arguments."""
        identity = f"{reader.__name__} {sorted(given.items())}"
        if identity not in self._read:
            options = {name: value for name, value in given.items() if name != form}
            with located(key):
                self._read[identity] = reader(self.path(given[form]), **options)
            self.digests[f"{key} ({given[form]})"] = _file_digest(self.path(given[form]))
        return self._read[identity]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()[:24]


def _form(key: str, given: dict[str, Any], forms: tuple[str, ...]) -> str | None:
    """None for a table by name. One that has a key of some form, or nearly, is a mistake."""
    if present := [form for form in forms if form in given]:
        return present[0]
    common = ("n", "seed", "column", "columns", "labels")
    strange = [name for name in given if name not in common]
    if (
        len(given) > 1
        and len(strange) == len(given)
        and not any(isinstance(v, str) and "." in v for v in given.values())
    ):
        return None
    raise unknown("key", f"{key}.{next(iter(strange), '')}", forms)


def _formula(key: str, form: str, given: dict[str, Any]) -> Any:
    shapes: dict[str, Any] = {
        "zipf": schema.Zipf,
        "value": schema.Constant,
        "spaced": schema.Spaced,
        "uniform": schema.Uniform,
    }
    keys: Any = parse(shapes.get(form, schema.Mixture), given, key)
    parts = [parse(schema.Part, part, f"{key}.parts[{i}]") for i, part in enumerate(given.get("parts", ()))]
    with located(key):
        n = object_count(keys.n)
        if form == "zipf":
            return zipf(n, checks.number("zipf", keys.zipf))
        if form == "value":
            return np.full(n, checks.number("value", keys.value))
        if form == "spaced":
            first, last = checks.numbers("spaced", keys.spaced)
            return np.linspace(first, last, n)
        if form == "uniform":
            return mixture(n, [(1, keys.uniform)], seed=keys.seed)
        if any((part.rate is None) == (part.uniform is None) for part in parts):
            raise InputError("give each part a share, and either a rate or uniform = [low, high].")
        return mixture(n, [(part.share, part.uniform or part.rate or 0.0) for part in parts], seed=keys.seed)
