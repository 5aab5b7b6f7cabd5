"""The interface of a simulation engine, and what all engines share."""

from bisect import bisect_left
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hetsim.core.results.estimate import Estimate
from hetsim.core.spec.model import Model
from hetsim.sim.engines.counters import NO_COUNTERS, Counters
from hetsim.support.arrays import Array, aligned_copy
from hetsim.support.errors import SolverError
from hetsim.support.jit import inline

STATE = np.uint16
"""The type of one object's state in a snapshot."""
NO_BOUNDARY = 1 << 16
"""The boundary state of a model that is not truncated. No `STATE` is this large, so no object reaches it."""
TYPICAL_STATES = 10
"""Under two choices, few queues grow longer. The mean field tries this size first, so one compiled system serves."""
LOG_CAPACITY = 1 << 17
"""Entries in a jump log. Filling them takes about a millisecond, which hides the cost of draining them in Python."""
WORK_A_CALL = 2_000_000
"""About ten milliseconds, after which a kernel returns, so that Python may look for a request to stop."""
UNROLL = 8
"""Steps in one pass of a hand-unrolled loop. Eight 32-bit numbers also fill one AVX2 register."""
PREFETCH_ABOVE = 60_000
"""Past this many objects, a tuned kernel's arrays outgrow the processor's second-level cache."""
AHEAD = np.uint64(32)
"""How many steps early a kernel prefetches. At a few nanoseconds a step, that covers the latency of main memory."""

EngineState: TypeAlias = Any
"""All that a replica needs to go on: its objects' states, its clock and its generator state.

Each engine defines its own NamedTuple, whose fields are arrays, whole numbers or further such tuples. Callers only
hand it back to the engine, or save it as nested lists for `Engine.restore`.
"""


class Log(NamedTuple):
    """What an engine notes of its jumps beside the snapshots: the jumps themselves, their `counters`, or both.

    The first `length[0]` entries of the buffer are filled, and an engine returns before it overflows. A buffer with no
    room keeps no jumps.
    """

    times: Array
    objects: Array
    states: Array
    length: Array
    counters: Counters

    @classmethod
    def empty(cls, capacity: int = LOG_CAPACITY) -> "Log":
        """A log with no jumps in it, and no counters."""
        return cls(
            times=np.empty(capacity),
            objects=np.empty(capacity, np.uint32),
            states=np.empty(capacity, STATE),
            length=np.zeros(1, np.int64),
            counters=NO_COUNTERS,
        )

    def drain(self) -> list[Array]:
        """Empty the log, and return the times, the objects and the new states of its jumps."""
        length = self.length[0]
        self.length[0] = 0
        return [buffer[:length].copy() for buffer in (self.times, self.objects, self.states)]


class Engine:
    """An exact simulation method for one model. It runs replicas and copies out snapshots, and keeps no statistics.

    Attributes:
        method: The name that `info["method"]` shows.
        algorithm: What `info["algorithm"]` shows, for a method that has more than one.
        objects: The number of objects.
    """

    method: str
    objects: int
    algorithm: str | None = None

    def start(self, snapshot: Array, generator: Array, now: float = 0.0) -> EngineState:
        """Begin a replica.

        Args:
            snapshot: The replica's first snapshot.
            generator: The generator state from which the replica draws, and which it changes in place.
            now: The time of that snapshot.

        Returns:
            The replica's state, for `advance`.
        """
        raise NotImplementedError

    def restore(self, saved: Any) -> EngineState:
        """A private copy of a replica's state, from the state itself or from the nested lists of a checkpoint."""
        raise NotImplementedError

    def advance(self, state: EngineState, times: Array, out: Array, log: Log | None) -> tuple[EngineState, int]:
        """Run a replica for some milliseconds at most. Its path does not depend on where the calls end.

        Args:
            state: The replica's state, which may be changed in place.
            times: The output times that have not been reached yet, in increasing order.
            out: Receives the snapshot at times[i] in out[i].
            log: Receives every jump, and the counts at each snapshot, if it is given.

        Returns:
            The state to go on from, and the number of output times that were reached.

        Raises:
            RateError: If a formula gives a negative or infinite rate on the way.
            SolverError: If a queue outgrows the limit on states.
        """
        raise NotImplementedError

    def now(self, state: EngineState) -> float:
        """The time up to which a replica has run, roughly."""
        raise NotImplementedError

    def blank_snapshot(self, state: EngineState) -> Array:
        """An uninitialised array with the shape and the type of the replica's next snapshot."""
        return np.empty(self.objects, STATE)

    def run_short_replicas(self, snapshot: Array, key: Array, first: int, times: Array, out: Array) -> int:
        """Run many whole replicas in one call. They take the same paths as under `advance`, with less overhead.

        Args:
            snapshot: The first snapshot of every replica.
            key: The key from which the replicas' generators are seeded.
            first: The number of the first replica.
            times: The output times.
            out: Receives the snapshots, replica after replica, until it is full.

        Returns:
            The number of replicas that were finished. An engine may stop early, or decline and return 0.
        """
        return 0

    def take_ledger(self, state: EngineState) -> Array | None:
        """What a replica has counted of its customers since the last call, as whole numbers that can be summed."""
        return None

    def read_ledgers(self, batches: Array, confidence: float) -> tuple[dict[str, Estimate], dict[str, Array]]:
        """From the ledgers' sums over independent batches, (batch, ...): further observables, and `Result.details`."""
        raise NotImplementedError


@inline
def log_jump(log: Log, time: float, mover: Any, state: Any) -> None:
    """Note that object `mover` entered `state`."""
    at = log.length[0]
    if len(log.times):
        log.times[at], log.objects[at], log.states[at] = time, mover, state
        log.length[0] = at + 1


def leaves(tree: Any) -> list[Array]:
    """The arrays of a nested tuple or list, depth first."""
    if isinstance(tree, tuple | list):
        return [array for branch in tree for array in leaves(branch)]
    return [tree]


def shaped_like(template: Any, arrays: Any) -> Any:
    """The inverse of `leaves`: nested tuples of the template's types, which take their arrays from an iterator."""
    if not isinstance(template, tuple):
        return next(arrays)
    branches = [shaped_like(branch, arrays) for branch in template]
    return type(template)(*branches) if hasattr(template, "_fields") else tuple(branches)


def copied(saved: Any) -> list[Array]:
    """Aligned copies of all the arrays in a nested tuple or list."""
    return [aligned_copy(array) for array in leaves(saved)]


def boundary_state(model: Model, size: int) -> int:
    """The lowest state whose visit calls for a larger layout, on `size` internal states, or NO_BOUNDARY."""
    truncated = model.unbounded or size < model.internal_states
    return size - model.truncation_levels.step if truncated else NO_BOUNDARY


def states_needed(model: Model, highest: int) -> int:
    """The number of states to lay a model out on, so that its boundary lies above the `highest` occupied state.

    Raises:
        SolverError: If an unbounded queue has outgrown the limit on states.
    """
    levels = model.truncation_levels
    if len(levels) == 1:
        return levels[0]
    needed = highest + 1 + levels.step
    if model.unbounded and needed > levels[-1]:
        raise SolverError(
            f"A queue grew past the limit of {levels[-1] // levels.step - 2:,} jobs. Set a buffer, lower the load, "
            "or ask for earlier times."
        )
    size = max(levels[0], TYPICAL_STATES)
    while size < needed:
        size += size // 2  # geometric growth keeps the number of layouts logarithmic
    return levels[min(bisect_left(levels, size), len(levels) - 1)]
