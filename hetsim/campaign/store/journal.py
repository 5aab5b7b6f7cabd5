"""A simulation's checkpoints and recordings, as parts."""

from collections.abc import Iterator
from time import monotonic
from typing import Any

from hetsim import __version__
from hetsim.campaign.store.codec import DamagedError
from hetsim.campaign.store.parts import Parts
from hetsim.sim.replicas.jobs import Piece

CHECKPOINT_SECONDS = 20.0
BUFFER_BYTES = 2_000_000
STATE_VERSION = f"{__version__}/2"
"""A saved state is continued only by the code that made it. Raise the number when a path or a sum changes."""


class PartsJournal:
    """Recordings gather in a buffer and go to numbered parts. A saved state names the parts that belong to it."""

    def __init__(self, parts: Parts, key: str) -> None:
        self.parts, self.key = parts, key
        self.first = self.stop = self.buffered = 0
        self.buffer: list[Any] = []
        self.saved_at = monotonic()

    def restore(self) -> dict[str, Any] | None:
        """The newest sound checkpoint, or else the end of a finished run with fewer replicas."""
        for kind in ("checkpoint", "simulation"):
            for number in self.parts.numbered(self.key, kind):
                tree = self.parts.read(name := f"{self.key}.{kind}.{number}")
                state = tree and tree["state"]
                if state and state["version"] == STATE_VERSION and self.sound(tree["recordings"]):
                    self.first, self.stop, self.buffer = (tree["recordings"][k] for k in ("first", "stop", "buffer"))
                    return dict(state)
                self.parts.remove(name)  # the parts that it names are about to be written anew
        return None

    def restart(self) -> None:
        """Forget every saved state, since the recordings that they name are about to be written anew."""
        for kind in ("checkpoint", "simulation"):
            for number in self.parts.numbered(self.key, kind):
                self.parts.remove(f"{self.key}.{kind}.{number}")

    def record(self, pieces: list[Piece]) -> None:
        for piece in pieces:
            self.buffer.append(piece)
            self.buffered += piece.size
            if self.buffered > BUFFER_BYTES:
                self.parts.write(f"{self.key}.recording.{self.stop}", self.buffer)
                self.stop, self.buffer, self.buffered = self.stop + 1, [], 0

    def discard_recordings(self) -> None:
        self.first, self.buffer, self.buffered = self.stop, [], 0

    def due(self) -> bool:
        return monotonic() - self.saved_at > CHECKPOINT_SECONDS

    def save(self, state: dict[str, Any]) -> None:
        """The checkpoint before this one stays, in case this one is damaged later."""
        older = self.parts.numbered(self.key, "checkpoint")
        self.parts.write(f"{self.key}.checkpoint.{older[0] + 1 if older else 0}", self.tree(state), durable=True)
        for number in older[1:]:
            self.parts.remove(f"{self.key}.checkpoint.{number}")
        self.saved_at = monotonic()

    def tree(self, state: dict[str, Any] | None) -> dict[str, Any]:
        recordings = {"first": self.first, "stop": self.stop, "buffer": self.buffer}
        return {"state": state and {"version": STATE_VERSION, **state}, "recordings": recordings}

    def pieces(self, recordings: dict[str, Any]) -> Iterator[Piece]:
        """Every piece that a saved state names, in the order recorded."""
        for number in range(recordings["first"], recordings["stop"]):
            if (pieces := self.parts.read(f"{self.key}.recording.{number}")) is None:
                raise DamagedError
            yield from (Piece(*piece) for piece in pieces)
        yield from (Piece(*piece) for piece in recordings["buffer"])

    def sound(self, recordings: dict[str, Any]) -> bool:
        numbers = range(recordings["first"], recordings["stop"])
        return all(self.parts.read(f"{self.key}.recording.{number}") is not None for number in numbers)
