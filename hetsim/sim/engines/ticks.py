"""The engine for models whose proposals come at a fixed total rate.

The chain is uniformized: ticks are drawn in blocks, and some change nothing. The chain of ticks has the
same steady state as the chain in time, so a steady-state run just counts ticks.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from hetsim.core.offers import Kernel, TickTables
from hetsim.sim.engines import random
from hetsim.sim.engines.base import LOG_CAPACITY, PREFETCH_ABOVE, Chain, Log
from hetsim.support.arrays import Array, aligned_copy
from hetsim.support.jit import kernel, kernel_methods

TICKS_PER_CALL = 2_000_000

kernel_methods(TickTables.draw_block, TickTables.serve, TickTables.copy_states)


class _Block(NamedTuple):
    """`position` is (ticks before this block, ticks done in it); `when` holds the block's times.

    A chain is these arrays, followed by the tables' own records.
    """

    lanes: Array
    words: Array
    picks: Array
    when: Array
    position: Array


class TickEngine:
    """With `timed`, ticks come at exponential intervals. Without, they come like clockwork."""

    def __init__(self, kernel: Kernel, objects: int, timed: bool) -> None:
        self.rate, self.tables, self.timed = kernel.tick_rate, kernel.tables(), timed
        self.block = _block_length(objects, timed)

    def start(self, states: Array, key: Array, replica: int) -> Chain:
        records = self.tables.arrange(states)
        if len(states) > PREFETCH_ABOVE:
            records = tuple(map(aligned_copy, records))
        lanes, words = random.new_stream(key, replica, (self.tables.draws + self.timed) * self.block)
        picks = np.zeros((self.tables.picks, self.block), np.uint32)
        position = np.array([-self.block, self.block])
        return lanes, words.reshape(-1, self.block), picks, np.zeros(self.block), position, *records

    def advance(self, chain: Chain, stops: Array, out: Array, log: Log | None) -> tuple[Chain, int]:
        budget = TICKS_PER_CALL // self.tables.draws if log is None else LOG_CAPACITY // 2 - self.block
        return chain, _advance(self.tables, self.rate, self.timed, *_split(chain), stops, out, log, budget)

    def now(self, chain: Chain) -> float:
        return float(_split(chain)[0].position.sum() / self.rate)


def _block_length(objects: int, timed: bool) -> int:
    """Short for short replicas, and long where it must leave time to fetch from memory."""
    if timed and objects < 1_000:
        return 256
    return 1_024 if objects < 100_000 else 8_192


def _split(chain: Chain) -> tuple[_Block, Chain]:
    shared = len(_Block._fields)
    return _Block(*chain[:shared]), tuple(chain[shared:])


@kernel
def _advance(
    tables: TickTables,
    rate: float,
    timed: bool,
    block: _Block,
    records: Chain,
    stops: Array,
    out: Array,
    log: Log | None,
    budget: int,
) -> int:
    lanes, words, picks, when, position = block
    before, done, length, reached = position[0], position[1], len(when), 0
    while reached < len(stops) and budget > 0:
        if done == length:
            for row in range(len(words)):
                random.fill(lanes, words[row])
            tables.draw_block(records, words[: len(words) - timed], picks)
            before, done = before + length, 0
            if timed:
                clock = when[-1]
                for i in range(length):
                    clock += random.exponential(words[-1, i]) / rate
                    when[i] = clock

        end = done
        if timed:
            while end < length and when[end] <= stops[reached]:
                end += 1
        else:
            end = min(np.int64(stops[reached] * rate) - before, length)
        tables.serve(records, words, picks, range(uint64(done), uint64(end)), when, log)
        budget, done = budget - (end - done), end

        if end < length:
            tables.copy_states(records, out[reached])
            reached += 1
    position[0], position[1] = before, done
    return reached
