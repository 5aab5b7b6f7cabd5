"""The tuned engine, for the cache and the queues.

Their proposals (requests, arrivals, service attempts) come at a fixed total rate, so the chain is
uniformized: ticks are drawn in blocks from an alias table, and some change nothing. The chain of ticks
has the same steady state as the chain in time, so a steady-state run just counts ticks.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from hetsim.model.arrays import Array, aligned_copy
from hetsim.model.base import Model
from hetsim.model.cache import RandomCache
from hetsim.model.jit import kernel
from hetsim.model.supermarket import Supermarket
from hetsim.sim.engines import cache_kernel, queue_kernel, random
from hetsim.sim.engines.base import LOG_CAPACITY, PREFETCH_ABOVE, STATE, Chain, Log
from hetsim.sim.engines.cache_kernel import CacheTables
from hetsim.sim.engines.queue_kernel import QueueTables

TICKS_PER_CALL = 2_000_000


class _Chain(NamedTuple):
    """`position` is (ticks before this block, ticks done in it); `when` holds the block's times so far."""

    records: Array
    slots: Array
    lanes: Array
    words: Array
    picks: Array
    when: Array
    position: Array


def applies(model: Model) -> bool:
    return isinstance(model, RandomCache | Supermarket)


def tick_rates(model: Model) -> Array:
    """The rate of each kind of tick."""
    repeats = 1 if model.counts is None else model.counts
    if isinstance(model, RandomCache):
        return np.repeat(model.rates, repeats)
    assert isinstance(model, Supermarket)
    return np.column_stack([np.repeat(model.service_rates, repeats), np.full(model.n, model.arrival_rate)]).ravel()


class TunedEngine:
    """With `timed`, ticks come at exponential intervals. Without, they come like clockwork."""

    def __init__(self, model: Model, timed: bool) -> None:
        rates = tick_rates(model)
        self.rate, self.timed = float(rates.sum()), timed
        self.cache = CacheTables.of(model, rates) if isinstance(model, RandomCache) else None
        self.queues = QueueTables.of(model, rates) if isinstance(model, Supermarket) else None
        tables = self.cache or self.queues
        assert tables is not None
        self.draws, self.picks = tables.draws, tables.picks
        self.block = 256 if timed and model.n < 1_000 else 1_024 if model.n < 100_000 else 8_192

    def start(self, states: Array, key: Array, replica: int) -> Chain:
        arranged: tuple[Array, Array] = (states.astype(STATE), np.empty(0))
        if self.cache is not None:
            arranged = cache_kernel.arrange(states)
        if len(states) > PREFETCH_ABOVE:
            arranged = aligned_copy(arranged[0]), aligned_copy(arranged[1])
        lanes, words = random.new_stream(key, replica, (self.draws + self.timed) * self.block)
        picks, position = np.zeros((self.picks, self.block), np.uint32), np.array([-self.block, self.block])
        return _Chain(*arranged, lanes, words.reshape(-1, self.block), picks, np.zeros(self.block), position)

    def advance(self, chain: Chain, stops: Array, out: Array, log: Log | None) -> tuple[Chain, int]:
        budget = TICKS_PER_CALL // self.draws if log is None else LOG_CAPACITY // 2 - self.block
        return chain, _advance(self.cache, self.queues, self.rate, self.timed, _Chain(*chain), stops, out, log, budget)

    def now(self, chain: Chain) -> float:
        return float(_Chain(*chain).position.sum() / self.rate)


@kernel
def _advance(
    cache: CacheTables | None,
    queues: QueueTables | None,
    rate: float,
    timed: bool,
    chain: _Chain,
    stops: Array,
    out: Array,
    log: Log | None,
    budget: int,
) -> int:
    """One of `cache` and `queues` is None, and Numba compiles only the other's branches."""
    records, slots, lanes, words, picks, when, position = chain
    before, done, block, reached = position[0], position[1], len(when), 0
    while reached < len(stops) and budget > 0:
        if done == block:
            for row in range(len(words)):
                random.fill(lanes, words[row])
            if cache is not None:
                cache_kernel.draw_block(cache, len(records), words[: len(words) - timed], picks)
            if queues is not None:
                queue_kernel.draw_block(queues, len(records), words[: len(words) - timed], picks)
            before, done = before + block, 0
            if timed:
                clock = when[-1]
                for i in range(block):
                    clock += random.exponential(words[-1, i]) / rate
                    when[i] = clock

        end = done
        if timed:
            while end < block and when[end] <= stops[reached]:
                end += 1
        else:
            end = min(np.int64(stops[reached] * rate) - before, block)

        ticks = range(uint64(done), uint64(end))
        if cache is not None:
            cache_kernel.serve(cache, records, slots, words[0], picks, ticks, when, log)
        if queues is not None:
            queue_kernel.serve(queues, records, picks, ticks, when, log)
        budget, done = budget - (end - done), end

        if end < block:
            row_out = out[reached]
            if cache is not None:
                cache_kernel.copy_states(cache, records, row_out)
            if queues is not None:
                for k in range(len(row_out)):
                    row_out[k] = records[k]
            reached += 1
    position[0], position[1] = before, done
    return reached
