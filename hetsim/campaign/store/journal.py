"""A simulation's checkpoints and recorded paths, as parts."""

from collections.abc import Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from hetsim import __version__
from hetsim.campaign.store.codec import DamagedError
from hetsim.campaign.store.parts import Parts

if TYPE_CHECKING:
    from hetsim.sim.replicas.jobs import Piece

CHECKPOINT_SECONDS = 20.0
"""A crash loses about this much work. A checkpoint waits for the disk, which takes under 1% of this as a rule."""
BUFFER_BYTES = 2_000_000
"""Recordings go to parts of about this size: large enough to make few files, small enough to copy at a checkpoint."""
STATE_VERSION = f"{__version__}/4"
"""A saved state is continued only by the code that made it. Raise the number when a path or a sum changes."""


class RecordingIndex(TypedDict):
    """Where a run's recordings are: in the parts numbered from `first` to before `stop`, and then in `buffer`."""

    first: int
    stop: int
    buffer: list[Any]


class PartsJournal:
    """The journal of the simulation at the point with this `key`.

    Recordings gather in a buffer, which goes to a numbered part when it is full. A saved state lists the
    recordings that belong to it, so those that a killed run wrote after its last checkpoint are ignored.
    """

    def __init__(self, parts: Parts, key: str) -> None:
        self.parts, self.key = parts, key
        self._first = self._stop = 0
        self._buffer: list[Any] = []
        self._buffered_bytes = 0
        self._saved_at = monotonic()

    def restore(self) -> dict[str, Any] | None:
        """The state of the newest usable checkpoint, or else of a finished run with fewer replicas, or else None."""
        for name in self._saved_states():
            tree = self.parts.read(name)
            state = None if tree is None else tree["state"]
            if state and state["version"] == STATE_VERSION and self.is_intact(tree["recordings"]):
                index: RecordingIndex = tree["recordings"]
                self._first, self._stop, self._buffer = index["first"], index["stop"], index["buffer"]
                return dict(state)
            self.parts.remove(name)  # the recordings that it lists are about to be overwritten
        return None

    def restart(self) -> None:
        """Remove every saved state, since the recordings that they list are about to be overwritten."""
        for name in self._saved_states():
            self.parts.remove(name)

    def record(self, pieces: list["Piece"]) -> None:
        """Add pieces of the replicas' paths."""
        for piece in _joined(pieces):
            self._buffer.append(piece)
            self._buffered_bytes += piece.size
            if self._buffered_bytes > BUFFER_BYTES:
                self.parts.write(self._recording(self._stop), self._buffer)
                self._stop += 1
                self._buffer, self._buffered_bytes = [], 0

    def discard_recordings(self) -> None:
        """Start the recordings afresh. Their parts stay, because an older checkpoint may list them."""
        self._first = self._stop
        self._buffer, self._buffered_bytes = [], 0

    def due(self) -> bool:
        """Whether it is time for a checkpoint."""
        return monotonic() - self._saved_at > CHECKPOINT_SECONDS

    def save(self, state: dict[str, Any]) -> None:
        """Write a checkpoint. The one before it stays, in case this one is damaged later."""
        older = self.parts.numbered(self.key, "checkpoint")
        self.parts.write(f"{self.key}.checkpoint.{max(older, default=-1) + 1}", self.tree(state), durable=True)
        for number in older[1:]:
            self.parts.remove(f"{self.key}.checkpoint.{number}")
        self._saved_at = monotonic()

    def tree(self, state: dict[str, Any] | None) -> dict[str, Any]:
        """A run's state beside the index of its recordings. A state that was read from a file keeps its version."""
        versioned = None if state is None else {"version": STATE_VERSION, **state}
        return {
            "state": versioned,
            "recordings": RecordingIndex(first=self._first, stop=self._stop, buffer=self._buffer),
        }

    def pieces(self, index: RecordingIndex) -> Iterator["Piece"]:
        """Every piece that an index lists, in the order recorded.

        Raises:
            DamagedError: If one of the parts is missing or damaged.
        """
        from hetsim.sim.replicas.jobs import Piece  # here, so that reading a file does not load the simulator

        for number in range(index["first"], index["stop"]):
            pieces = self.parts.read(self._recording(number))
            if pieces is None:
                raise DamagedError
            yield from map(Piece._make, pieces)
        yield from map(Piece._make, index["buffer"])

    def is_intact(self, index: RecordingIndex) -> bool:
        """Whether every part that an index lists can be read."""
        numbers = range(index["first"], index["stop"])
        return all(self.parts.read(self._recording(number)) is not None for number in numbers)

    def _recording(self, number: int) -> str:
        return f"{self.key}.recording.{number}"

    def _saved_states(self) -> list[str]:
        """The names of the parts that may hold a state, in order of preference."""
        kinds = ("checkpoint", "simulation")
        return [f"{self.key}.{kind}.{number}" for kind in kinds for number in self.parts.numbered(self.key, kind)]


def _joined(pieces: list["Piece"]) -> Iterator["Piece"]:
    """The pieces, with a replica's consecutive snapshots joined into one, since each piece costs a write."""
    runs: list[list[Piece]] = []
    for piece in pieces:
        if runs and _follows(piece, runs[-1][-1]):
            runs[-1].append(piece)
        else:
            runs.append([piece])
    for first, *later in runs:
        if later:
            blocks = [block for piece in (first, *later) for block in piece.arrays]
            first = first._replace(arrays=[np.concatenate(blocks)])
        yield first


def _follows(piece: "Piece", earlier: "Piece") -> bool:
    """Whether a piece holds the snapshots that come right after those of an earlier one, and of the same shape."""
    if piece.kind != "states" or earlier.kind != "states" or piece.replica != earlier.replica:
        return False
    (snapshots,), (earlier_snapshots,) = piece.arrays, earlier.arrays
    is_next = piece.offset == earlier.offset + len(earlier_snapshots)
    return is_next and snapshots.shape[1:] == earlier_snapshots.shape[1:]
