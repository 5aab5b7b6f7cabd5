"""One request to an LRU or a FIFO cache, at a cost that does not depend on n and with no branch."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.models.cache.kernel import CacheTables, state_of
from hetsim.models.cache.links import AFTER, BEFORE, insert_after, rings, unlink
from hetsim.sim.engines import alias
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import AHEAD, PREFETCH_ABOVE, STATE, Log, log_jump
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import prefetch, select_below
from hetsim.support.jit import inline

ONE = uint64(1)


class LruTables(NamedTuple):
    """The objects outside the cache form a list too, so that every request makes the same two moves to a front."""

    requests: Alias
    top: uint64
    draws: int = 1
    picks: int = 1

    @classmethod
    def of(cls, rates: Array, lists: tuple[int, ...]) -> "LruTables":
        return cls(Alias.of(rates), uint64(len(lists)))

    def arrange(self, states: Array) -> tuple[Array, Array]:
        return states.astype(STATE), rings(states, int(self.top) + 1)

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        alias.fill(self.requests, words[0], picks[0])

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> int:
        states, links = records
        heads, large = self.top + ONE, len(states) > PREFETCH_ABOVE
        for i in ticks:
            if large and i + AHEAD + AHEAD < uint64(picks.shape[1]):
                _look_ahead(states, links, heads, picks[0, i + AHEAD], picks[0, i + AHEAD + AHEAD])
            rising = uint64(picks[0, i]) + heads
            low = uint64(states[rising - heads])
            high = min(low + ONE, self.top)
            falling = select_below(low, high, links[high, BEFORE], rising)  # in the top list, it moves twice itself
            unlink(links, rising)
            insert_after(links, high, rising)
            unlink(links, falling)
            insert_after(links, low, falling)
            states[rising - heads], states[falling - heads] = high, low
            if log is not None:  # noqa: SIM102  (Numba drops the branch only if the test stands alone)
                if low < high:
                    log_jump(log, when[i], rising - heads, high)
                    log_jump(log, when[i], falling - heads, low)
        return 0

    def copy_states(self, records: Any, out: Array) -> None:
        states = records[0]
        for k in range(len(out)):
            out[k] = states[k]


@inline
def _look_ahead(states: Array, links: Array, heads: Any, near: Any, far: Any) -> None:
    """Fetch a far request's node, and a nearer one's neighbours."""
    prefetch(states, far)
    prefetch(links, uint64(2) * (far + heads))
    for side in (BEFORE, AFTER):
        prefetch(links, uint64(2) * links[near + heads, side])


class FifoTables(NamedTuple):
    """RANDOM's slots, but a list is a ring whose `hand` points at its last object. That is the one to leave."""

    slots: CacheTables
    draws: int = 1
    picks: int = 1

    @classmethod
    def of(cls, rates: Array, lists: tuple[int, ...]) -> "FifoTables":
        return cls(CacheTables.of(rates, lists))

    def arrange(self, states: Array) -> tuple[Array, ...]:
        return *self.slots.arrange(states), np.add(self.slots.starts, self.slots.sizes) - ONE

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        alias.fill(self.slots.requests, words[0], picks[0])

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> int:
        places, slots, hands = records
        starts, sizes, large = self.slots.starts, self.slots.sizes, len(places) > PREFETCH_ABOVE
        for i in ticks:
            if large and i + AHEAD + AHEAD < uint64(picks.shape[1]):
                prefetch(places, picks[0, i + AHEAD + AHEAD])
                prefetch(slots, places[picks[0, i + AHEAD]])
            rising = picks[0, i]
            low = high = uint64(places[rising])
            for s in range(len(starts)):
                hand, floor = hands[s], starts[s - 1] if s else uint64(0)
                turned = select_below(starts[s], hand, hand - ONE, starts[s] + sizes[s] - ONE)
                high = select_below(low - floor, starts[s] - floor, hand, high)  # unsigned: in the list below s
                hands[s] = select_below(low - floor, starts[s] - floor, turned, hand)
            falling = slots[high]
            slots[high], slots[low] = rising, falling
            places[rising], places[falling] = high, low
            if log is not None:  # noqa: SIM102
                if low != high:
                    log_jump(log, when[i], rising, state_of(self.slots, high))
                    log_jump(log, when[i], falling, state_of(self.slots, low))
        return 0

    def copy_states(self, records: Any, out: Array) -> None:
        self.slots.copy_states(records, out)
