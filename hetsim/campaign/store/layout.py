"""How results and models lie in a result file, with each writer beside its reader. See docs/format.md."""

import math
from bisect import bisect_right
from typing import Any

import h5py
import numpy as np

from hetsim.campaign.store import codec, reading, trees
from hetsim.campaign.store.trees import StoredSpecification
from hetsim.campaign.store.writing import CHUNK_BYTES, Writer, text_array
from hetsim.compare.comparison import Comparison, Error
from hetsim.core.results.estimate import PARTS, Estimate
from hetsim.core.results.result import ARRAYS, Result
from hetsim.support.arrays import Array

BRIEFS = "briefs"
BOOLEAN_PARTS = ("observed", "marked")
"""The parts of an estimate that are true or false. The table of observables holds them as 1 and 0."""


def write_result(point: Writer, result: Result) -> Writer:
    """Write all of a result but its recordings, and return its group."""
    time_axes = [] if result.times is None else ["time"]
    observables = {
        name: {
            "shape": np.shape(estimate.value)[len(time_axes) :],
            "parts": list(estimate.parts()),
            "caveat": None,
            **trees.reservations_tree(estimate),
        }
        for name, estimate in result.observables.items()
    }
    about = {
        "seconds": result.seconds,
        "info": result.info,
        "n": result.size,
        **trees.records_tree(result),
        "details": list(result.details),
        "observables": observables,
    }
    group = point.child(result.method, about=about)
    rows = result.probabilities.shape[-2]
    group.axis("object", result.labels or (range(rows) if rows else 0))
    group.axis("state", result.states)
    if result.times is not None:
        group.axis("time", result.times)
    if result.counts is not None:
        group.array("count", result.counts, ["object"])
    for name, values in result.arrays().items():
        group.array(name, values, [*time_axes, "object", "state"])
    _write_observables(group, result, observables)
    for index, values in enumerate(result.details.values()):
        group.array(f"detail_{index}", values, [f"detail_{index}_axis_{axis}" for axis in range(values.ndim)])
    return group


def read_result(group: h5py.Group, method: str) -> Result:
    """The result in a group of any format, without its recordings. Format 1 has no caveats and no details."""
    about = reading.attribute(group, "about")
    arrays = {name: reading.read(group[name]) for name in ARRAYS if name in group}
    if "observed" in arrays:
        arrays["observed"] = arrays["observed"].astype(bool)
    times = reading.read(group["time"]) if "time" in group else None
    time_shape = () if times is None else times.shape
    shape = (*time_shape, len(group["object"]), len(group["state"]))
    if any(values.shape != shape for values in arrays.values()):
        raise ValueError(f"the arrays of {group.name} do not fit its axes")
    details = {name: reading.read(group[f"detail_{index}"]) for index, name in enumerate(about.get("details", ()))}
    return Result(
        method,
        states=tuple(reading.read(group["state"])),
        observables=_read_observables(group, about["observables"], time_shape),
        times=times,
        labels=tuple(reading.read(group["object"])) if group["object"].dtype == object else None,
        counts=reading.read(group["count"]) if "count" in group else None,
        seconds=float(about["seconds"]),
        info=dict(about["info"]),
        n=about.get("n"),
        **trees.records_from_tree(about),
        details=details,
        **arrays,
    )


def _write_observables(group: Writer, result: Result, described: dict[str, dict[str, Any]]) -> None:
    """All the estimates go into one table (part, time, quantity), since every dataset costs time and room."""
    time_axes, time_shape = ([], ()) if result.times is None else (["time"], result.times.shape)
    given = {part for about in described.values() for part in about["parts"]}
    parts = [part for part in PARTS if part in given]
    quantities = [
        f"{name}[{entry}]" if about["shape"] else name
        for name, about in described.items()
        for entry in range(math.prod(about["shape"]))
    ]
    table = np.full((len(parts), *time_shape, len(quantities)), np.nan)
    for name, columns in _columns(described).items():
        for part, values in result.observables[name].parts().items():
            table[parts.index(part), ..., columns] = np.reshape(values, (*time_shape, -1))
    group.axis("part", parts)
    group.axis("quantity", quantities)
    group.array("observables", table, ["part", *time_axes, "quantity"])


def _read_observables(
    group: h5py.Group, described: dict[str, dict[str, Any]], time_shape: tuple[int, ...]
) -> dict[str, Estimate]:
    table, parts = reading.read(group["observables"]), reading.read(group["part"])
    estimates = {}
    for name, columns in _columns(described).items():
        about, found = described[name], {}
        for part in about["parts"]:
            values = table[parts.index(part), ..., columns].reshape((*time_shape, *about["shape"]))
            if part in BOOLEAN_PARTS:
                values = values.astype(bool)
            found[part] = values[()]  # an array of no axes becomes a number
        estimates[name] = Estimate(**found, **trees.reservations_from_tree(about))
    return estimates


def _columns(described: dict[str, dict[str, Any]]) -> dict[str, slice]:
    """Where each observable's entries lie along the axis "quantity"."""
    columns, start = {}, 0
    for name, about in described.items():
        stop = start + math.prod(about["shape"])
        columns[name], start = slice(start, stop), stop
    return columns


class BriefWriter:
    """Writes each point's `Comparison.brief` into a few blocks, so that reading across points opens no point's group.

    The points come in order, and a block is named for the number of its first one.
    """

    def __init__(self, root: Writer) -> None:
        self._group = root.child(BRIEFS)
        self._block: list[Array] = []
        self._first = self._bytes = 0

    def add(self, point: Comparison) -> None:
        if self._bytes > CHUNK_BYTES:
            self.flush()
        brief = point.brief()
        results = [trees.result_tree(result) for result in brief.values()]
        self._block.append(codec.as_array({"results": results, "errors": brief.known_errors}))
        self._bytes += self._block[-1].size

    def flush(self) -> None:
        """Write the block that has gathered. Call it after the last point."""
        self._group.array(str(self._first), codec.as_array(self._block), [f"byte_of_{self._first}"])
        self._first, self._block, self._bytes = self._first + len(self._block), [], 0


def read_briefs(briefs: h5py.Group, point: int) -> dict[int, Array]:
    """The encoded briefs, by their points' numbers, of the block that holds this point's."""
    firsts = sorted(int(name) for name in briefs if name.isdecimal())
    first = firsts[bisect_right(firsts, point) - 1]
    return dict(enumerate(codec.decode(reading.read(briefs[str(first)]).tobytes()), first))


def decoded_brief(brief: Array) -> tuple[dict[str, Any], dict[str, Error]]:
    """One brief's results and errors, by method."""
    tree = codec.decode(brief.tobytes())
    results = {own["method"]: trees.result_from_tree(own) for own in tree["results"]}
    return results, {method: Error(*error) for method, error in tree["errors"].items()}


def write_specification(point: Writer, specification: StoredSpecification) -> None:
    """Write a point's model. hetsim never reads it back: it is there for whoever asks what was run."""
    group = point.child("model", specification=specification.outline)
    for name, stored in specification.arrays.items():
        values = text_array(stored) if isinstance(stored, list) else stored
        group.array(name, values, [f"axis_{axis}_of_{length}" for axis, length in enumerate(values.shape)])


def write_state(simulation: Writer, state: dict[str, Any]) -> None:
    """Write what a later run needs to add replicas."""
    simulation.child("resume").array("state", codec.as_array(state), ["byte"])


def read_state(simulation: h5py.Group) -> Any:
    """The state that `write_state` wrote, or None if it is missing or damaged."""
    try:
        return codec.decode(reading.read(simulation["resume/state"]).tobytes())
    except (KeyError, codec.DamagedError):
        return None
