"""The walker of last resort, for a model that has neither rules nor a kernel that can be taken step by step.

It hands on the jumps that the model's own engine has logged. The engine's state is out of reach, so there is no
splitting.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from hetsim.core.compiled.system import System
from hetsim.core.spec.model import Model
from hetsim.sim.engines import random
from hetsim.sim.engines.base import STATE, Log
from hetsim.sim.planning.engines import choose_engine
from hetsim.sim.planning.settings import Settings
from hetsim.sim.splitting.walkers import Words, read_move
from hetsim.support.arrays import Array

HANDED, LOGGED, REACHED = range(3)
"""A root's progress: the log's entries that were handed on, those that it holds, and the time up to which it is whole.
"""


class Replay(NamedTuple):
    """`rows` gives each object's row."""

    rows: Array

    @property
    def most_moves(self) -> int:
        return len(self.rows)

    def records(self, system: System) -> tuple[Array, Array]:
        return np.repeat(system.initial, system.counts).astype(STATE), np.zeros(3)

    def scratch(self, rule_counts: Array) -> Log:
        return Log.empty()

    def take_step(self, records: Any, scratch: Any, supply: Words, now: float, moves: Array) -> tuple[float, Any, Any]:
        (states, progress), log = records, scratch
        first = last = int64(progress[HANDED])
        if first == progress[LOGGED]:
            return (progress[REACHED] if progress[REACHED] > now else math.nan), 0, uint64(0)
        while last < min(progress[LOGGED], first + len(moves)) and log.times[last] == log.times[first]:
            read_move(log, last, self.rows, states, moves[last - first])
            last += 1
        progress[HANDED] = last
        return log.times[first], last - first, uint64(0)


class Feed:
    """Runs the engine for one replica of a `Replay`, afresh for each root."""

    def __init__(self, model: Model, horizon: float, key: Array, replica: int) -> None:
        self.model, self.horizon, self.entropy, self.root = model, horizon, [*map(int, key), replica], 0

    def refill(self, root: int, records: tuple[Array, Array], log: Log) -> None:
        """Log the next jumps. The spans of time double, so that a root which ends early wastes little."""
        states, progress = records
        if not self.root:
            settings = Settings.of(self.model, [2 * self.horizon], events=True, seed=0)
            self.engine = choose_engine(self.model, settings).build(None)
            self.key = np.random.SeedSequence(self.entropy).generate_state(4, uint64)
        if root != self.root:
            self.root, self.chain = root, self.engine.start(states.copy(), random.new_generator(self.key, root))
        log.length[0], until = 0, np.array([2 * progress[REACHED] or self.horizon / 1000])
        self.chain, reached = self.engine.advance(self.chain, until, self.engine.blank_snapshot(self.chain)[None], log)
        progress[:] = 0, log.length[0], until[0] if reached else progress[REACHED]
