"""Numbering ids as they first appear, in memory that follows the distinct ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import uint64

from hetsim.core.spec.names import canonical
from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.intrinsics import prefetch
from hetsim.support.jit import inline, kernel

AHEAD = 24
"""How many ids ahead a slot is fetched. So many look-ups take about as long as one trip to memory."""
WIDEST = len(str(-(2**63)))
"""The characters in the longest id, with its sign."""
SPREAD = uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio, the multiplier of Fibonacci hashing."""
ID, NUMBER = range(2)
"""The columns of the hash table. NUMBER is one more than the id's number, so 0 marks an empty slot."""


class TextIds(dict[Any, int]):
    """Maps each spelling to its number. The Unicode forms of a name share one."""

    def __init__(self) -> None:
        self._names: list[str] = []

    def __missing__(self, spelling: Any) -> int:
        number = self.setdefault(canonical(spelling), len(self._names))
        if number == len(self._names):
            self._names.append(str(spelling))
        self[spelling] = number
        return number

    @property
    def count(self) -> int:
        return len(self._names)

    def codes(self, ids: Sequence[Any]) -> Array:
        """Each id's number. A new id gets the next."""
        return np.fromiter(map(self.__getitem__, ids), np.uint32, len(ids))

    def paired_codes(self, sources: list[str], targets: list[str]) -> Array:
        """The numbers of the two ends of each edge, (edge, 2), given in the order in which a reader meets them."""
        ends = sources + targets
        ends[0::2], ends[1::2] = sources, targets
        return self.codes(ends).reshape(-1, 2)

    def drop_prefix(self, prefix: str) -> None:
        """Shorten the names by what all of them begin with."""
        self._names = [name.removeprefix(prefix) for name in self._names]

    def names(self, order: Array | None = None) -> list[str]:
        """The first spelling of each id, by number or in this order."""
        return self._names if order is None else [self._names[at] for at in order.tolist()]


class NumberIds:
    """Numbers whole ids by a hash table with linear probing, at most half full. `_known` lists the ids by number."""

    def __init__(self) -> None:
        self.count = 0
        self._signed = True
        self._table = aligned_zeros((1 << 12, 2), uint64)
        self._known = np.zeros(len(self._table) // 2, uint64)

    def codes(self, ids: Array) -> Array:
        """Each id's number. A new id gets the next."""
        self._signed = ids.dtype.kind != "u"
        words, codes, done = ids.astype(uint64), np.empty(len(ids), np.uint32), 0
        while True:
            done, self.count = _number(self._table, self._known, words, codes, done, self.count)
            if done == len(words):
                return codes
            self._grow()

    def _grow(self) -> None:
        """Enter the known ids, in their order, into a table four times as large."""
        known = self._known
        self._table = aligned_zeros((4 * len(self._table), 2), uint64)
        self._known = np.zeros(len(self._table) // 2, uint64)
        _number(self._table, self._known, known, np.empty(len(known), np.uint32), 0, 0)

    def names(self, order: Array) -> list[str]:
        """The ids in this order, as text. Splitting one text is several times faster than `str` on each id."""
        text = np.full((len(order), WIDEST + 1), ord(" "), np.uint8)
        _spell(self._known[order], self._signed, text)
        return str(text.data, "ascii").split()


@kernel
def _spell(ids: Array, signed: bool, text: Array) -> None:
    """Write each id in decimal, at the end of its row."""
    ten = uint64(10)
    for i in range(len(ids)):
        negative = signed and np.int64(ids[i]) < 0
        rest, place = uint64(0) - ids[i] if negative else ids[i], WIDEST
        while rest or place == WIDEST:
            text[i, place] = uint64(ord("0")) + rest % ten
            rest, place = rest // ten, place - 1
        if negative:
            text[i, place] = ord("-")


@kernel
def _number(table: Array, known: Array, ids: Array, codes: Array, first: int, count: int) -> tuple[int, int]:
    """Fill `codes` from `first` on, until the table is half full. Returns how far it got, and the new count."""
    mask = uint64(len(table) - 1)
    for i in range(first, len(ids)):
        prefetch(table, uint64(2) * (_hashed(ids[min(i + AHEAD, len(ids) - 1)]) & mask))
        slot = _hashed(ids[i]) & mask
        while table[slot, ID] != ids[i] and table[slot, NUMBER]:
            slot = (slot + uint64(1)) & mask
        if not table[slot, NUMBER]:
            if count == len(known):
                return i, count
            known[count], count = ids[i], count + 1
            table[slot, ID], table[slot, NUMBER] = ids[i], count
        codes[i] = table[slot, NUMBER] - uint64(1)
    return len(ids), count


@inline
def _hashed(word: Any) -> Any:
    return ((word ^ (word >> uint64(32))) * SPREAD) >> uint64(32)
