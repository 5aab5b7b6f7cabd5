"""How the paths of a simulation's kept replicas lie in a result file. See docs/format.md."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import h5py
import numpy as np

from hetsim.campaign.store import reading
from hetsim.campaign.store.writing import Writer, write_block
from hetsim.core.results.result import Events, Trajectory
from hetsim.support.arrays import Array
from hetsim.support.limits import MAX_OBJECTS

if TYPE_CHECKING:
    from hetsim.sim.replicas.jobs import Piece

STATE = np.uint16
"""The type in which a file holds one object's state."""
EVENT_COLUMNS = {"event_time": float, "event_object": np.uint32, "event_state": STATE}
"""The datasets of the jump log with their types, in the order of a piece's arrays."""
EVENTS_AT_ONCE = 1 << 20
"""A jump log may not fit in memory, so it is read back in pieces of about 14 MB."""

PieceSource = Callable[[], Iterator["Piece"]]
"""Gives all the recorded pieces, anew each time that it is called."""


@dataclass(frozen=True)
class Kept:
    """Which recordings a simulation has: `count` replicas of `objects` objects, with snapshots at `times`.

    `events` says whether every jump of those replicas was logged.
    """

    count: int
    objects: int
    times: Array
    events: bool


def write_recordings(simulation: Writer, kept: Kept, pieces: PieceSource) -> None:
    """Stream the pieces into place. The pieces of different replicas may come interleaved."""
    if not kept.count:
        return
    group = simulation.child("trajectories")
    group.axis("replica", kept.count)
    group.axis("snapshot", kept.times)
    states = _new_head_counts(group, pieces) if kept.objects > MAX_OBJECTS else _new_states(group, kept)
    log = _JumpLog(group, kept, pieces) if kept.events else None
    for piece in pieces():
        if piece.replica >= kept.count:
            continue
        if piece.kind == "states":
            (snapshots,) = piece.arrays
            corner = (piece.replica, piece.offset, *[0] * (snapshots.ndim - 1))
            write_block(states, corner, snapshots[None])
        elif log is not None:
            log.write(piece)


def _new_states(group: Writer, kept: Kept) -> h5py.h5d.DatasetID:
    group.axis("individual", kept.objects)
    return group.empty("states", STATE, ["replica", "snapshot", "individual"])


def _new_head_counts(group: Writer, pieces: PieceSource) -> h5py.h5d.DatasetID:
    """Head counts gain states as queues grow, so the dataset is as wide as the widest piece."""
    _, classes, states = np.max([snapshots.shape for piece in pieces() for snapshots in piece.arrays], axis=0)
    group.axis("class", int(classes))
    group.axis("counted_state", int(states))
    return group.empty("head_counts", np.int64, ["replica", "snapshot", "class", "counted_state"])


class _JumpLog:
    """The datasets that hold every replica's initial states and jumps, one replica after another."""

    def __init__(self, group: Writer, kept: Kept, pieces: PieceSource) -> None:
        lengths = np.zeros(kept.count, np.int64)
        for piece in pieces():
            if piece.kind == "events" and piece.replica < kept.count:
                times, *_ = piece.arrays
                lengths[piece.replica] += len(times)
        self._next_event = np.cumsum(lengths) - lengths
        group.array("first_event", self._next_event, ["replica"])
        group.array("event_count", lengths, ["replica"])
        group.axis("event", int(lengths.sum()))
        self._initial = group.empty("initial", STATE, ["replica", "individual"])
        self._columns = [group.empty(name, dtype, ["event"]) for name, dtype in EVENT_COLUMNS.items()]

    def write(self, piece: "Piece") -> None:
        if piece.kind == "initial":
            (states,) = piece.arrays
            write_block(self._initial, (piece.replica, 0), states[None])
            return
        for column, values in zip(self._columns, piece.arrays):
            write_block(column, (self._next_event[piece.replica],), values)
        self._next_event[piece.replica] += len(values)


def read_kept(simulation: h5py.Group) -> Kept:
    """Which recordings a stored simulation has."""
    if "trajectories" not in simulation:
        return Kept(count=0, objects=0, times=np.empty(0), events=False)
    group = simulation["trajectories"]
    states = _states(group)
    objects = int(states[0, 0].sum()) if "head_counts" in group else states.shape[2]
    return Kept(len(states), objects, reading.read(group["snapshot"]), "initial" in group)


def read_trajectory(simulation: h5py.Group, replica: int) -> Trajectory:
    """One kept replica's snapshots."""
    group = simulation["trajectories"]
    return Trajectory(reading.read(group["snapshot"]), reading.read(_states(group), replica))


def read_events(simulation: h5py.Group, replica: int) -> Events | None:
    """One kept replica's jumps, or None if jumps were not logged."""
    group = simulation["trajectories"]
    if "initial" not in group:
        return None
    times, objects, states = (reading.read(group[name], _events_of(group, replica)) for name in EVENT_COLUMNS)
    return Events(times, objects, states, reading.read(group["initial"], replica))


def read_pieces(simulation: h5py.Group) -> Iterator["Piece"]:
    """All the recordings, a piece at a time."""
    from hetsim.sim.replicas.jobs import Piece  # here, so that reading a file does not load the simulator

    kept = read_kept(simulation)
    for replica in range(kept.count):
        group = simulation["trajectories"]
        yield Piece("states", replica, 0, [reading.read(_states(group), replica)])
        if not kept.events:
            continue
        yield Piece("initial", replica, 0, [reading.read(group["initial"], replica)])
        events = _events_of(group, replica)
        for start in range(events.start, events.stop, EVENTS_AT_ONCE):
            block = slice(start, min(start + EVENTS_AT_ONCE, events.stop))
            yield Piece("events", replica, 0, [reading.read(group[name], block) for name in EVENT_COLUMNS])


def _states(trajectories: h5py.Group) -> h5py.Dataset:
    return trajectories["head_counts" if "head_counts" in trajectories else "states"]


def _events_of(trajectories: h5py.Group, replica: int) -> slice:
    first = int(trajectories["first_event"][replica])
    return slice(first, first + int(trajectories["event_count"][replica]))
