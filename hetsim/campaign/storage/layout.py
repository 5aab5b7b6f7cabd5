"""How results, recordings and models lie in a result file: each writer beside its reader. See docs/format.md."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from hetsim.campaign.storage import codec, hdf5
from hetsim.campaign.storage.hdf5 import Writer
from hetsim.model.arrays import Array
from hetsim.model.result import ARRAYS, Estimate, Events, Result, Trajectory
from hetsim.sim.engines.base import STATE
from hetsim.sim.jobs import Piece

EVENT_COLUMNS = {"time": float, "object": np.uint32, "state": STATE}
PIECE_ENTRIES = 1 << 20


def write_result(point: h5py.Group, result: Result) -> h5py.Group:
    lead = [] if result.times is None else ["time"]
    steps = np.shape(result.times)
    entries = {name: np.shape(estimate.value)[len(lead) :] for name, estimate in result.observables.items()}
    parts = {
        name: [p for p, v in vars(estimate).items() if v is not None]
        for name, estimate in result.observables.items()
    }
    about = {
        "seconds": result.seconds,
        "info": result.info,
        "warnings": result.warnings,
        "observables": {name: {"shape": entries[name], "parts": parts[name]} for name in entries},
    }
    writer = Writer(point, result.method, about=about)
    writer.axis("object", result.labels or np.arange(result.probabilities.shape[-2]))
    writer.axis("state", result.states)
    if result.times is not None:
        writer.axis("time", result.times)
    if result.counts is not None:
        writer.array("count", result.counts, ["object"])
    for name, values in result.arrays().items():
        writer.array(name, values, [*lead, "object", "state"])

    present = [part for part in vars(Estimate(0)) if any(part in own for own in parts.values())]
    names = [
        name + (f"[{i}]" if shape else "") for name, shape in entries.items() for i in range(math.prod(shape))
    ]
    table, first = np.full((len(present), *steps, len(names)), np.nan), 0
    for name, estimate in result.observables.items():
        columns = slice(first, first := first + math.prod(entries[name]))
        for part in parts[name]:
            table[present.index(part), ..., columns] = np.reshape(getattr(estimate, part), (*steps, -1))
    writer.axis("part", present)
    writer.axis("quantity", names)
    writer.array("observables", table, ["part", *lead, "quantity"])
    return writer.group


def read_result(group: h5py.Group, method: str) -> Result:
    about = hdf5.attribute(group, "about")
    arrays = {name: hdf5.read(group[name]) for name in ARRAYS if name in group}
    if "observed" in arrays:
        arrays["observed"] = arrays["observed"].astype(bool)
    times = hdf5.read(group["time"]) if "time" in group else None
    shape = (*np.shape(times), len(group["object"]), len(group["state"]))
    if any(values.shape != shape for values in arrays.values()):
        raise ValueError(f"the arrays of {group.name} do not fit its axes")
    table, present = hdf5.read(group["observables"]), hdf5.read(group["part"])
    observables, first = {}, 0
    for name, own in about["observables"].items():
        columns = slice(first, first := first + math.prod(own["shape"]))
        parts = {
            p: table[present.index(p), ..., columns].reshape((*np.shape(times), *own["shape"]))
            for p in own["parts"]
        }
        observables[name] = Estimate(
            **{p: (v.astype(bool) if p == "observed" else v)[()] for p, v in parts.items()}
        )
    return Result(
        method,
        states=tuple(hdf5.read(group["state"])),
        observables=observables,
        times=times,
        labels=tuple(hdf5.read(group["object"])) if group["object"].dtype == object else None,
        counts=hdf5.read(group["count"]) if "count" in group else None,
        seconds=float(about["seconds"]),
        info=dict(about["info"]),
        warnings=tuple(about["warnings"]),
        **arrays,
    )


def write_model(point: h5py.Group, tree: dict[str, Any]) -> None:
    writer = Writer(point, "model", definition=tree["definition"])
    for name, values in tree["arrays"].items():
        axes = (
            [name.rsplit("_", 1)[0] + "_entry"]
            if name.startswith("rule_")
            else ["vector", "row"][-values.ndim :]
        )
        for axis, length in zip(axes, values.shape):
            if axis not in writer.scales:
                writer.long_axis(axis, length)
        writer.array(name, values, axes)


def write_state(simulation: h5py.Group, state: dict[str, Any]) -> None:
    """What a later run needs to add replicas."""
    content = np.frombuffer(b"".join(codec.encode(state)), np.uint8)
    writer = Writer(simulation, "resume")
    writer.long_axis("byte", len(content))
    writer.array("state", content, ["byte"])


def read_state(simulation: h5py.Group) -> Any:
    try:
        return codec.decode(hdf5.read(simulation["resume/state"]).tobytes())
    except (KeyError, codec.DamagedError):
        return None


@dataclass(frozen=True)
class Kept:
    """Which recordings a simulation has: `count` replicas of `objects` objects, with snapshots at `times`."""

    count: int
    objects: int
    times: Array
    events: bool


def write_recordings(simulation: h5py.Group, kept: Kept, pieces: Callable[[], Iterator[Piece]]) -> None:
    """Stream the pieces into place. Those of different replicas may come interleaved."""
    if not kept.count:
        return
    writer = Writer(simulation, "trajectories")
    writer.long_axis("replica", kept.count)
    writer.axis("snapshot", kept.times)
    writer.long_axis("individual", kept.objects)
    states = writer.empty("states", STATE, ["replica", "snapshot", "individual"])
    if kept.events:
        lengths = np.zeros(kept.count, np.int64)
        for piece in pieces():
            if piece.kind == "events" and piece.replica < kept.count:
                lengths[piece.replica] += len(piece.arrays[0])
        cursors = np.cumsum(lengths) - lengths
        writer.array("first_event", cursors, ["replica"])
        writer.array("event_count", lengths, ["replica"])
        writer.long_axis("event", int(lengths.sum()))
        initial = writer.empty("initial", STATE, ["replica", "individual"])
        columns = [writer.empty(f"event_{name}", dtype, ["event"]) for name, dtype in EVENT_COLUMNS.items()]
    for kind, replica, offset, arrays in pieces():
        if replica >= kept.count:
            continue
        if kind == "states":
            hdf5.write_block(states, (replica, offset, 0), arrays[0][None])
        elif kind == "initial":
            hdf5.write_block(initial, (replica, 0), arrays[0][None])
        else:
            for column, values in zip(columns, arrays):
                hdf5.write_block(column, (cursors[replica],), values)
            cursors[replica] += len(arrays[0])


def read_kept(simulation: h5py.Group) -> Kept:
    if "trajectories" not in simulation:
        return Kept(0, 0, np.empty(0), False)
    group = simulation["trajectories"]
    count, _, objects = group["states"].shape
    return Kept(count, objects, hdf5.read(group["snapshot"]), "initial" in group)


def read_trajectory(simulation: h5py.Group, replica: int) -> Trajectory:
    group = simulation["trajectories"]
    return Trajectory(hdf5.read(group["snapshot"]), hdf5.read(group["states"], replica))


def read_events(simulation: h5py.Group, replica: int) -> Events | None:
    group = simulation["trajectories"]
    if "initial" not in group:
        return None
    times, objects, states = (
        hdf5.read(group[f"event_{name}"], _span(group, replica)) for name in EVENT_COLUMNS
    )
    return Events(times, objects, states, hdf5.read(group["initial"], replica))


def read_pieces(simulation: h5py.Group) -> Iterator[Piece]:
    """All the recordings, a piece at a time."""
    kept = read_kept(simulation)
    for replica in range(kept.count):
        group = simulation["trajectories"]
        yield Piece("states", replica, 0, [hdf5.read(group["states"], replica)])
        if kept.events:
            yield Piece("initial", replica, 0, [hdf5.read(group["initial"], replica)])
            span = _span(group, replica)
            for start in range(span.start, span.stop, PIECE_ENTRIES):
                part = slice(start, min(start + PIECE_ENTRIES, span.stop))
                yield Piece(
                    "events", replica, 0, [hdf5.read(group[f"event_{name}"], part) for name in EVENT_COLUMNS]
                )


def _span(group: h5py.Group, replica: int) -> slice:
    first = int(group["first_event"][replica])
    return slice(first, first + int(group["event_count"][replica]))
