"""One request to a RANDOM(m) cache, at a cost that does not depend on n and with no branch.

The objects sit in slots, list after list, and a request swaps the contents of two slots. A request in
the top list swaps within that list, which changes no state.

At small n each request waits for the one before, which may have moved its object. So a victim is
looked up in every list ahead of that wait, and the object's place only selects among them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import AHEAD, PREFETCH_ABOVE, STATE, UNROLL, Log, log_jump
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import prefetch, select
from hetsim.support.jit import inline, kernel


class CacheTables(NamedTuple):
    """Each list's first slot and size. They are tuples, so the loops over lists unroll."""

    requests: Alias
    starts: tuple[Any, ...]
    sizes: tuple[Any, ...]

    @classmethod
    def of(cls, rates: Array, lists: tuple[int, ...]) -> "CacheTables":
        starts = np.cumsum([len(rates) - sum(lists), *lists[:-1]]).astype(uint64)
        return cls(Alias.of(rates, max(lists)), tuple(starts), tuple(np.array(lists, uint64)))

    @property
    def picks(self) -> int:
        return len(self.starts) + 1

    @property
    def draws(self) -> int:
        return 1 if self.requests.spare else 2

    def arrange(self, states: Array) -> tuple[Array, Array]:
        """Each object's slot, and each slot's object. Narrow numbers are measurably faster, where they suffice."""
        slots: Array = states.argsort(kind="stable").astype(uint32 if len(states) > PREFETCH_ABOVE else np.uint16)
        places = np.empty_like(slots)
        places[slots] = np.arange(len(slots))
        return places, slots

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        """For each request, a uniform slot in every list. Only one is used, so they share a word.

        At large n, the last row gets the requested objects. At small n they are drawn during the wait.
        """
        source, shift = alias.second_words(self.requests, words)
        for s in range(len(self.starts)):
            random.fill_between(source, shift, self.starts[s], self.sizes[s], picks[s])
        if len(records[0]) > PREFETCH_ABOVE:
            alias.fill(self.requests, words[0], picks[-1])

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> int:
        places, slots = records
        if len(places) > PREFETCH_ABOVE:
            for i in ticks:
                _look_ahead(self, places, slots, picks, i)
                _request(self, places, slots, picks[-1, i], picks, i, when, log)
        elif ticks.stop < ticks.start + uint64(UNROLL):  # not worth a call
            for i in ticks:
                _request(self, places, slots, alias.draw(self.requests, words[0, i]), picks, i, when, log)
        else:
            _serve_small(self, places, slots, words[0], picks, uint64(ticks.start), uint64(ticks.stop), when, log)
        return 0

    def copy_states(self, records: Any, out: Array) -> None:
        places = records[0]
        for k in range(len(out)):
            out[k] = state_of(self, places[k])


@kernel
def _serve_small(
    tables: CacheTables,
    places: Array,
    slots: Array,
    words: Array,
    picks: Array,
    first: Any,
    last: Any,
    when: Array,
    log: Log | None,
) -> None:
    """As a function of its own, the loop keeps its values in registers. It is unrolled by hand, as LLVM will not."""
    while first + uint64(UNROLL) <= last:
        for offset in range(UNROLL):
            i = first + uint64(offset)
            _request(tables, places, slots, alias.draw(tables.requests, words[i]), picks, i, when, log)
        first += uint64(UNROLL)
    for i in range(first, last):
        _request(tables, places, slots, alias.draw(tables.requests, words[i]), picks, i, when, log)


@inline
def _request(
    tables: CacheTables, places: Array, slots: Array, rising: Any, victims: Array, i: Any, when: Array, log: Log | None
) -> None:
    low = places[rising]
    high, falling = uint64(victims[0, i]), uint64(slots[victims[0, i]])
    for s in range(1, len(tables.starts)):
        settled, higher = low < tables.starts[s - 1], uint64(victims[s, i])
        high, falling = select(settled, high, higher), select(settled, falling, uint64(slots[higher]))
    slots[high], slots[low] = rising, falling
    places[rising], places[falling] = high, low
    if log is not None:  # noqa: SIM102  (Numba drops the branch only if the test stands alone)
        if low < tables.starts[-1]:
            log_jump(log, when[i], rising, state_of(tables, uint32(high)))
            log_jump(log, when[i], falling, state_of(tables, low))


@inline
def _look_ahead(tables: CacheTables, places: Array, slots: Array, picks: Array, i: Any) -> None:
    """Fetch what a far request will read, and from that, what a nearer one will write."""
    near, far = i + AHEAD, i + AHEAD + AHEAD
    if far < uint64(picks.shape[1]):
        prefetch(places, picks[-1, far])
        for s in range(len(tables.starts)):
            prefetch(slots, picks[s, far])
        low = places[picks[-1, near]]
        prefetch(slots, low)
        prefetch(places, slots[picks[min(state_of(tables, low), len(tables.starts) - 1), near]])


@inline
def state_of(tables: CacheTables, slot: Any) -> Any:
    state = STATE(0)
    for s in range(len(tables.starts)):
        state = STATE(state + STATE(slot >= uint32(tables.starts[s])))
    return state
