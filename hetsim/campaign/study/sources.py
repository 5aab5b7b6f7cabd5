"""Where a study's numbers come from: a list, a formula or a file."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.campaign.store.codec import digest
from hetsim.campaign.study import schema
from hetsim.core.rates import mixture, object_count, zipf
from hetsim.inputs import readers
from hetsim.inputs.network import from_edges
from hetsim.support import checks
from hetsim.support.arrays import apportion
from hetsim.support.errors import InputError, located, unknown
from hetsim.support.keys import parse

VECTOR_FORMS = ("zipf", "file", "trace", "parts", "uniform", "spaced", "value")
Labels = list[str] | None


class Sources:
    """Reads each file once. `digests` fingerprints what was read, so that a change can be named later."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests: dict[str, str] = {}
        self._read: dict[str, Any] = {}

    def vector(self, key: str, given: Any) -> tuple[Any, Labels]:
        """A value for each object, and the objects' labels if the source has them."""
        if not isinstance(given, dict):
            return given, None
        form = _form(key, given, VECTOR_FORMS)
        if form == "file":
            column = parse(schema.ColumnFile, given, key)
            values, labels = self._file(
                key, given, column.file, readers.read_column, column, column.column, column.labels
            )
            if column.total is not None:
                with located(key):
                    shares = checks.rates("values", values)
                    whole = key.endswith("counts")
                    values = (
                        apportion(shares, checks.whole("total", column.total))
                        if whole
                        else shares * (column.total / shares.sum())
                    )
            return values, labels
        if form == "trace":
            trace = parse(schema.TraceFile, given, key)
            return self._file(key, given, trace.trace, readers.read_trace, trace, trace.column)
        return _formula(key, form, given), None

    def matrix(self, key: str, given: Any, n: int | None = None) -> tuple[Any, Labels]:
        """A matrix between objects, from rows of numbers, a file of them or a file of edges."""
        if not isinstance(given, dict):
            return given, None
        if _form(key, given, ("file", "edges")) == "file":
            table = parse(schema.MatrixFile, given, key)
            values = self._file(key, given, table.file, readers.read_matrix, table)
            return checks.matrix(key, values), None
        source = parse(schema.EdgeFile, given, key)
        edges = self._file(key, given, source.edges, readers.read_edges, source, source.columns, source.first)
        with located(key):
            return from_edges(edges, n if source.n is None else object_count(source.n))

    def _file(self, key: str, given: dict[str, Any], name: str, reader: Callable[..., Any], *arguments: Any) -> Any:
        identity = f"{name} {reader.__name__} {json.dumps(given, sort_keys=True)}"
        if identity not in self._read:
            with located(key):
                self._read[identity] = reader(self.folder / Path(name).expanduser(), *arguments)
            self.digests[f"{key} ({name})"] = digest(self._read[identity])
        return self._read[identity]


def _form(key: str, given: dict[str, Any], forms: tuple[str, ...]) -> str:
    present = [form for form in forms if form in given]
    if not present:
        strange = next((name for name in given if name not in ("n", "seed", "column")), "")
        raise unknown("key", f"{key}.{strange}", forms)
    return present[0]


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
