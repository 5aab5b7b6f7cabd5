"""One request to a RANDOM(m) cache, at a cost that does not depend on n and with no branch.

The objects sit in slots, list after list, and a request swaps the contents of two slots. A request in
the top list swaps within that list, which changes no state.

At small n each request waits for the one before, which may have moved its object. So a victim is
looked up in every list ahead of that wait, and the object's place only selects among them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.model.arrays import Array
from hetsim.model.cache import RandomCache
from hetsim.model.jit import inline
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import AHEAD, PREFETCH_ABOVE, STATE, Log, log_jump
from hetsim.sim.engines.intrinsics import blend, prefetch


class CacheTables(NamedTuple):
    """Each list's first slot and size. They are tuples, so the loops over lists unroll."""

    requests: Alias
    starts: tuple[Any, ...]
    sizes: tuple[Any, ...]

    @classmethod
    def of(cls, cache: RandomCache, rates: Array) -> "CacheTables":
        sizes = np.array(cache.lists, uint64)
        starts = np.cumsum([cache.n - sum(cache.lists), *cache.lists[:-1]]).astype(uint64)
        return cls(Alias.of(rates, max(cache.lists)), tuple(starts), tuple(sizes))

    @property
    def picks(self) -> int:
        """Uniform draws for each request."""
        return len(self.starts)

    @property
    def draws(self) -> int:
        """Random words for each request."""
        return 1 if self.requests.spare else 2


def arrange(states: Array) -> tuple[Array, Array]:
    """Each object's slot, and each slot's object."""
    slots = states.argsort(kind="stable").astype(uint32)
    places = np.empty_like(slots)
    places[slots] = np.arange(len(slots))
    return places, slots


@inline
def draw_victims(tables: CacheTables, words: Array, victims: Array) -> None:
    """For each request of a block, a uniform slot in every list. Only one is used, so they share a word."""
    source, shift = alias.second_words(tables.requests, words)
    for s in range(len(tables.starts)):
        random.fill_between(source, shift, tables.starts[s], tables.sizes[s], victims[s])


@inline
def serve(
    tables: CacheTables,
    places: Array,
    slots: Array,
    asks: Array,
    victims: Array,
    ticks: range,
    when: Array,
    log: Log | None,
) -> None:
    """Serve some of a block's requests."""
    if len(places) > PREFETCH_ABOVE:
        for i in ticks:
            _look_ahead(tables, places, slots, asks, victims, i)
            _request(tables, places, slots, asks, victims, i, when, log)
    else:
        for i in ticks:
            _request(tables, places, slots, asks, victims, i, when, log)


@inline
def _request(
    tables: CacheTables,
    places: Array,
    slots: Array,
    asks: Array,
    victims: Array,
    i: Any,
    when: Array,
    log: Log | None,
) -> None:
    rising = alias.draw(tables.requests, asks[i])
    low = places[rising]
    high, falling = uint64(victims[0, i]), uint64(slots[victims[0, i]])
    for s in range(1, len(tables.starts)):
        settled, higher = low < tables.starts[s - 1], uint64(victims[s, i])
        high, falling = blend(settled, high, higher), blend(settled, falling, uint64(slots[higher]))
    slots[high], slots[low] = rising, falling
    places[rising], places[falling] = high, low
    if log is not None:
        if low < tables.starts[-1]:
            log_jump(log, when[i], rising, _state(tables, uint32(high)))
            log_jump(log, when[i], falling, _state(tables, low))


@inline
def _look_ahead(
    tables: CacheTables, places: Array, slots: Array, asks: Array, victims: Array, i: Any
) -> None:
    """A request follows a chain of three addresses. Fetch each link for a nearer request than the link before."""
    near, middle, far = i + AHEAD, i + uint64(2) * AHEAD, i + uint64(3) * AHEAD
    if far < uint64(len(asks)):
        alias.prepare(tables.requests, asks[far])
        prefetch(places, alias.draw(tables.requests, asks[middle]))
        for s in range(len(tables.starts)):
            prefetch(slots, victims[s, middle])
        low = places[alias.draw(tables.requests, asks[near])]
        prefetch(slots, low)
        prefetch(places, slots[victims[min(_state(tables, low), len(tables.starts) - 1), near]])


@inline
def _state(tables: CacheTables, slot: Any) -> Any:
    state = STATE(0)
    for s in range(len(tables.starts)):
        state = STATE(state + STATE(slot >= uint32(tables.starts[s])))
    return state


@inline
def copy_states(tables: CacheTables, places: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = _state(tables, places[k])
