"""The unit of work: some replicas, which are advanced one slice of computing time at once.

A runner changes nothing that it is given, and returns the job's whole state. So a slice can run on any worker, be run
again after a crash, or be saved and continued, and the outcome is the same to the bit.
"""

import copy
import math
import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hetsim.sim.engines import random
from hetsim.sim.engines.base import EngineState, Log
from hetsim.sim.engines.counters import Counters
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.samples import ARRAY_OVERHEAD, Sample
from hetsim.sim.replicas.visible_jumps import visible_jumps
from hetsim.sim.snapshots import kernels
from hetsim.support.arrays import Array, reuse_freed_memory
from hetsim.support.blas import one_blas_thread
from hetsim.support.clock import Stopwatch, work_clock

SLICE_BYTES = 16_000_000
"""A slice ends early once it holds this much output, so that memory stays flat however long the run is."""
LEDGERS = 16
"""The replicas' ledgers are summed in this many independent batches, which give the intervals."""


class Piece(NamedTuple):
    """Part of a replica's recording.

    Attributes:
        kind: "states" for snapshots, "events" for jumps, or "initial" for the states that the jumps start from.
        offset: For snapshots, the number of the first one in the piece.
        arrays: One array of states or, for jumps, their times, objects and new states.
    """

    kind: str
    replica: int
    offset: int
    arrays: list[Array]

    @property
    def size(self) -> int:
        """The memory that the piece takes. The tuple and its list count as two more arrays."""
        return 2 * ARRAY_OVERHEAD + sum(ARRAY_OVERHEAD + array.nbytes for array in self.arrays)


@dataclass
class Job:
    """The replicas from `first` up to `stop`, and how far they have got.

    Attributes:
        replica: The replica that is running, or is the next to start.
        snapshot: The number of snapshots that this replica has taken.
        chain: The engine's state for this replica, or None between two replicas.
        sums: What the runner has summed since its last sample. Each kind of runner has a dataclass of its own.
        samples: The samples that are finished and wait to be folded into the tally.
        done: The number of replicas that are done, with the share of the one that is running.
        logged_states: If the running replica's jumps are kept, each object's state after the last of them.
        ledgers: The sums of `Engine.take_ledger` that wait to be folded into the tally, by the number of their batch.
        seconds_left: The time on the wall clock after which a replica over time stops where it is.
    """

    first: int
    stop: int
    replica: int
    snapshot: int = 0
    chain: EngineState | None = None
    sums: Any = None
    samples: list[Sample] = field(default_factory=list)
    done: float = 0.0
    logged_states: Array | None = None
    ledgers: dict[str, Array] = field(default_factory=dict)
    seconds_left: float = math.inf

    @property
    def finished(self) -> bool:
        """Whether every replica has run to its end."""
        return self.replica == self.stop


class Slice(NamedTuple):
    """A job after one slice of work, with what it recorded meanwhile and the computing time that it took."""

    job: Job
    pieces: list[Piece]
    seconds: float


@dataclass
class Link:
    """What a dispatcher shares with workers in its own process, while their slices run.

    Attributes:
        stop: Set when the whole run is to stop.
        done: `Job.done` of each running job, by its first replica.
        abandoned: Set when the dispatcher no longer wants the slices.
    """

    stop: threading.Event
    done: dict[int, float] = field(default_factory=dict)
    abandoned: bool = False


class Runner:
    """Runs one slice of a job. A subclass says when to take snapshots, and what to make of them."""

    def __init__(self, plan: Plan, stage: Stage, job: Job) -> None:
        self.began = work_clock()
        self.plan, self.stage = plan, stage
        self.model, self.settings = plan.model, plan.settings
        self.engine, self.reducer = plan.engine, plan.reducer
        self.key = plan.key(stage.stream)
        self.job = copy.copy(job)
        self.job.sums, self.job.samples = copy.deepcopy(job.sums), list(job.samples)
        self.job.logged_states, self.job.ledgers = copy.copy(job.logged_states), dict(job.ledgers)
        self.job.chain = job.chain and self.engine.restore(job.chain)
        self.log = Log.empty() if self.settings.events else None
        self.block: Array = np.empty((0, 0))
        self.pieces: list[Piece] = []
        self.output_bytes = 0

    def run(self, seconds: float, link: Link | None) -> Slice:
        """Work on the job until it is finished, or for about this many seconds."""
        job, stopwatch = self.job, Stopwatch()
        reuse_freed_memory()
        with one_blas_thread():
            while not job.finished:
                self.step()
                job.seconds_left -= stopwatch.lap()
                job.done = job.replica - job.first + self._share_of_replica()
                if work_clock() - self.began > seconds or self.output_bytes > SLICE_BYTES:
                    break
                if link is not None:
                    link.done[job.first] = job.done
                    if link.abandoned or link.stop.is_set():
                        break
            self.flush()
        return Slice(job, self.pieces, work_clock() - self.began)

    def step(self) -> None:
        """Advance the job by some milliseconds."""
        raise NotImplementedError

    def flush(self) -> None:
        """Bring the job's sums up to date with any snapshots that wait in the block."""

    @property
    def recorded(self) -> bool:
        """Whether the trajectory of the current replica is to be kept."""
        return self.job.replica < self.settings.trajectories and not (self.stage.pilot or self.reducer.replays)

    def fit_block(self) -> None:
        """Start a replica if none is running, and make sure that the block can hold its snapshots."""
        if self.job.chain is None:
            self._start_replica()
        assert self.job.chain is not None
        if len(self.block) and len(self.model.truncation_levels) == 1:
            return
        blank = self.engine.blank_snapshot(self.job.chain)
        if self.block.shape[1:] != blank.shape:
            self.flush()
            self.block = np.empty((self.block_rows(blank.size), *blank.shape), blank.dtype)

    def block_rows(self, entries: int) -> int:
        """How many snapshots of this many entries the block holds."""
        system = self.model.system(0)
        return kernels.block_rows(entries, system.states, len(system.weights))

    def take_snapshots(self, times: Array, out: Array, counters: Counters | None = None) -> Array:
        """Advance the replica towards these times, and return the part of `out` that was filled."""
        job, log = self.job, self.log if self.recorded else None
        if counters is not None:
            log = (log or Log.empty(0))._replace(counters=counters)
        assert job.chain is not None
        job.chain, reached = self.engine.advance(job.chain, times, out, log)
        if log is not None and log.length[0]:
            assert job.logged_states is not None
            self._record("events", 0, *visible_jumps(self.model, job.logged_states, *log.drain()))
        return out[:reached]

    def record_states(self, offset: int, block: Array) -> None:
        """Keep a block of snapshots as part of the current replica's trajectory, from snapshot `offset` on."""
        self._record("states", offset, self.reducer.trajectory(block))

    def keep_ledger(self, number: int) -> None:
        """Add what the engine has counted to the batch whose turn it is. `number` counts the independent samples."""
        if (ledger := self.engine.take_ledger(self.job.chain)) is not None:
            batch = str(number % LEDGERS)
            self.job.ledgers[batch] = self.job.ledgers.get(batch, 0) + ledger

    def end_replica(self) -> None:
        """Pass on to the next replica."""
        self.keep_ledger(self.job.replica)
        self.job.chain, self.job.snapshot = None, 0
        self.job.replica += 1

    def hand_in(self, sample: Sample) -> None:
        """Add a finished sample to the job."""
        self.job.samples.append(sample)
        self.output_bytes += sample.nbytes

    def grown(self, totals: Array | None, leading: Any, states: int, columns: int, kind: Any = float) -> Array:
        """Sums (*leading, state, column) with room for this many states. None stands for sums that are all zero."""
        if totals is not None and totals.shape[-2] >= states:
            return totals
        larger = np.zeros((*leading, states, columns), kind)
        if totals is not None:
            larger[..., : totals.shape[-2], :] = totals
        return larger

    def _start_replica(self) -> None:
        states = self.plan.first_snapshot(self.stage.stream, self.job.replica)
        self.job.chain = self.engine.start(states, random.new_generator(self.key, self.job.replica))
        if self.recorded and self.settings.events:
            self.job.logged_states = self.model.visible_states(states.copy())
            self._record("initial", 0, self.job.logged_states.copy())

    def _share_of_replica(self) -> float:
        """How much of its model time the running replica has covered."""
        if self.job.chain is None:
            return 0.0
        return min(self.engine.now(self.job.chain) / (self.stage.span or 1), 1)

    def _record(self, kind: str, offset: int, *arrays: Array) -> None:
        piece = Piece(kind, self.job.replica, offset, list(arrays))
        self.pieces.append(piece)
        self.output_bytes += piece.size
