"""Walkers move a chain one step at a time, with all of its state in a few arrays that can be copied and put back.

The engines draw whole blocks of steps between two snapshots, and so cannot stop at the jump that crosses a threshold.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy import uint64

from hetsim.core.compiled.system import System
from hetsim.core.spec.offers import Kernel
from hetsim.sim.engines import random
from hetsim.sim.engines.base import STATE, Log
from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.jit import inline, kernel_methods

WORDS = 4 * random.COPIES
"""Random words are drawn this many at once."""
MOVE = np.dtype([(name, uint64) for name in ("object", "row", "source", "target")])
"""One object's change of state."""


class Words(NamedTuple):
    """A replica's random words, of which `used[0]` are spent. All its trials draw from them in turn."""

    generator: Array
    words: Array
    used: Array

    @classmethod
    def of(cls, generator: Array) -> "Words":
        return cls(generator, aligned_zeros(WORDS, uint64), np.array([WORDS], uint64))


@inline
def next_word(supply: Words) -> Any:
    if supply.used[0] == WORDS:
        random.fill(supply.generator, supply.words)
        supply.used[0] = 0
    at = supply.used[0]
    supply.used[0] = at + uint64(1)
    return supply.words[at]


@inline
def next_uniform(supply: Words) -> float:
    return random.uniform(next_word(supply))


class Walker(Protocol):
    """A NamedTuple of tables. `take_step` is compiled into the kernel of `restart.py`."""

    @property
    def most_moves(self) -> int:
        """The most moves that one step makes."""

    def records(self, system: System) -> Any:
        """The chain's state at time 0, as nested tuples of arrays."""

    def scratch(self, rule_counts: Array) -> Any:
        """Working space, which all the trials of one replica share.

        If `rule_counts` has a row for each jump of the system, a walker on rules adds two sums over its steps there:
        the chance that the jump is the next, and 1 if that is positive.
        """

    def take_step(self, records: Any, scratch: Any, supply: Words, now: float, moves: Array) -> tuple[float, int, Any]:
        """Make the next step after `now`, and list its moves.

        Returns:
            The step's time, the number of moves, and the mask of the cumulative flows that count it. The time is
            infinite if the chain has stopped for good, and NaN if the walker cannot go on.
        """
        return math.nan, 0, uint64(0)


kernel_methods(Walker.take_step)


class _Block(NamedTuple):
    """A block of uniformized steps, as in `uniformization.py`, of which `used[0]` are spent.

    The last row of `words` gives the waits, which stand in `when` until a step is taken.
    """

    words: Array
    picks: Array
    when: Array
    used: Array
    log: Log


class KernelWalker(NamedTuple):
    """Takes the steps of a model's own kernel, which come at a fixed total `rate`. `rows` gives each object's row."""

    tables: Any
    rate: float
    rows: Array

    @classmethod
    def of(cls, kernel: Kernel, system: System) -> "KernelWalker":
        return cls(kernel.tables(), float(kernel.step_rate), np.repeat(np.arange(system.rows), system.counts))

    @property
    def most_moves(self) -> int:
        return max(int(self.tables.picks), 2)  # a request to a cache picks one object, and swaps it with another

    def records(self, system: System) -> Any:
        states = np.repeat(system.initial, system.counts).astype(STATE)
        return self.tables.arrange(states.copy()), states

    def scratch(self, rule_counts: Array) -> _Block:
        words, picks = (
            aligned_zeros((self.tables.draws + 1, WORDS), uint64),
            np.zeros((self.tables.picks, WORDS), np.uint32),
        )
        return _Block(words, picks, np.zeros(WORDS), np.array([WORDS], uint64), Log.empty(self.most_moves))

    def take_step(self, records: Any, scratch: Any, supply: Words, now: float, moves: Array) -> tuple[float, int, Any]:
        own, states = records
        words, picks, when, used, log = scratch
        if used[0] == WORDS:
            for row in range(len(words)):
                random.fill(supply.generator, words[row])
            self.tables.draw_block(own, words[: len(words) - 1], picks)
            for step in range(WORDS):
                when[step] = random.exponential(words[len(words) - 1, step]) / self.rate
            used[0] = 0
        step = used[0]
        used[0], log.length[0] = step + uint64(1), 0
        when[step] += now
        if self.tables.serve(own, words, picks, range(step, step + uint64(1)), when, log):
            return math.nan, 0, uint64(0)
        for entry in range(log.length[0]):
            read_move(log, entry, self.rows, states, moves[entry])
        return when[step], log.length[0], uint64(0)


@inline
def read_move(log: Log, entry: Any, rows: Array, states: Array, move: Any) -> None:
    """Fill in a move from an entry of an engine's log, and carry it out in `states`."""
    mover = log.objects[entry]
    move.object, move.row, move.source, move.target = mover, rows[mover], states[mover], log.states[entry]
    states[mover] = log.states[entry]
