"""Statistics from blocks of snapshots, (snapshot, object).

The engines keep no statistics. They copy out their states at times that do not depend on the state,
and these kernels reduce the copies. A sum is always taken in the same order, so a snapshot's values do
not depend on the block that it came in.
"""

from typing import Any

import numpy as np

from hetsim.core.compiled.observables import CompiledObservable
from hetsim.sim.engines.base import UNROLL
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import LANES, STATES_AT_ONCE, weights_in
from hetsim.support.jit import inline, kernel

BLOCK_ENTRIES = 1 << 20
"""A block of this many states takes 2 MB, which stays in the processor's cache while it is reduced."""
STRIP = 1_024
"""Inner loops run over this many entries: long enough to vectorise, and within the first-level cache."""
FEW_STATES = 6
"""Up to this many states, a vectorised comparison with each state beats one scattered addition for each object."""
FEW_STATES_TO_COUNT = 32
"""The same for plain counts, whose comparisons run on 16-bit lanes and so go further."""


def block_rows(objects: int, states: int, vectors: int) -> int:
    """How many snapshots to reduce at once: a balance between Python's overhead and the processor's cache."""
    return max(1, BLOCK_ENTRIES // max(objects, states * vectors, 16))  # a reading takes room too


def count(block: Array, visits: Array) -> None:
    """Add to visits[s, k] the number of snapshots in which object k is in state s."""
    side_by_side = max(1, STRIP // block.shape[1])  # short snapshots are put end to end to fill a strip
    whole = len(block) - len(block) % (UNROLL * side_by_side)
    if whole >= 16 * side_by_side and len(visits) <= FEW_STATES_TO_COUNT:
        strips = block[:whole].reshape(-1, side_by_side * block.shape[1])
        _count_by_comparing(strips, visits, np.zeros((len(visits), strips.shape[1]), np.uint16))
        block = block[whole:]
    _count_one_by_one(block, visits)


@kernel
def _count_by_comparing(strips: Array, visits: Array, counters: Array) -> None:
    """Comparing a long strip with one state vectorises, and beats a scattered increment for each entry."""
    objects, top = visits.shape[1], 0
    for first in range(0, len(strips), UNROLL):
        group, highest = strips[first : first + UNROLL], np.uint16(0)
        for i in range(strips.shape[1]):
            for row in range(UNROLL):
                highest = max(highest, group[row, i])
        top = max(top, int(highest))
        for state in range(1, highest + 1):
            counter, wanted = counters[state], np.uint16(state)
            for i in range(strips.shape[1]):
                found = counter[i]
                for row in range(UNROLL):
                    found = np.uint16(found + np.uint16(group[row, i] == wanted))
                counter[i] = found
    rest = counters[0]  # state 0 was not counted: it gets what the other states leave
    for i in range(len(rest)):
        rest[i] = len(strips)
    for state in range(top, -1, -1):
        counter, total = counters[state], visits[state]
        for i in range(len(rest) if state else 0):
            rest[i] -= counter[i]
        for first in range(0, len(counter), objects):
            part = counter[first : first + objects]
            for k in range(objects):
                total[k] += part[k]


@kernel
def _count_one_by_one(block: Array, visits: Array) -> None:
    for row in range(len(block)):
        states = block[row]
        for k in range(len(states)):
            visits[states[k], k] += 1


def count_by_time(block: Array, first: int, counts: Array) -> None:
    """Add each snapshot to counts[state, time, object], but for state 0. The times start at `first` and wrap round."""
    _count_round(block.reshape(-1), first * block.shape[1], counts.reshape(len(counts), -1))


@kernel
def _count_round(states: Array, at: int, counts: Array) -> None:
    """Count states[i] at place at + i of `counts`, wrapping round.

    One strip of the counts takes its part from every pass round, while that strip is in the processor's cache.
    """
    done, period = 0, counts.shape[1]
    while done < min(len(states), period):
        width = min(period - at, period - done, 2 * STRIP)
        for first in range(done, len(states), period):
            strip, top = states[first : first + width], np.uint16(0)
            for i in range(len(strip)):
                top = max(top, strip[i])
            for state in range(1, top + 1):
                into, wanted = counts[state, at : at + len(strip)], np.uint16(state)
                for i in range(len(strip)):
                    into[i] += np.uint32(strip[i] == wanted)
        done, at = done + width, (at + width) % period


@kernel
def count_classes(block: Array, ends: Array, counts: Array) -> None:
    """Add to counts[snapshot, state, class], for classes that end at objects `ends`."""
    for i in range(len(block)):
        for row in range(len(ends)):
            for k in range(ends[row - 1] if row else 0, ends[row]):
                counts[i, block[i, k], row] += 1


def occupancies(block: Array, weights: Array, states: int) -> Array:
    """The weight in each state, (vector, state, snapshot)."""
    occupancy = np.zeros((len(weights), states, len(block)))
    by_comparing = states <= FEW_STATES and block.shape[1] >= LANES
    (_occupancies_by_comparing if by_comparing else _add_occupancies)(block, weights, occupancy)
    return occupancy


@kernel
def _occupancies_by_comparing(block: Array, weights: Array, occupancy: Array) -> None:
    for vector in range(len(weights)):
        for first in range(0, occupancy.shape[1], STATES_AT_ONCE):
            for i in range(len(block)):
                found = weights_in(block[i], weights[vector], np.uint16(first))
                for step in range(STATES_AT_ONCE):
                    if first + step < occupancy.shape[1]:
                        occupancy[vector, np.uint64(first + step), i] = found[step]


@kernel
def _add_occupancies(block: Array, weights: Array, occupancy: Array) -> None:
    for vector in range(len(weights)):
        weight, into = weights[vector], occupancy[vector]
        for first in range(0, len(block) - UNROLL + 1, UNROLL):
            _add_occupancy(block, first, UNROLL, weight, into)
        for first in range(len(block) - len(block) % UNROLL, len(block)):
            _add_occupancy(block, first, 1, weight, into)


@inline
def _add_occupancy(block: Array, first: int, snapshots: int, weight: Array, into: Array) -> None:
    """Several snapshots go side by side, so that no addition waits for the one before."""
    for k in range(len(weight)):
        own = weight[k]
        for offset in range(snapshots):
            i = np.uint64(first + offset)
            into[block[i, k], i] += own


def combine(table: Array, occupancy: Array) -> Array:
    """The sum over w and s of table[e, w, s] * occupancy[w, s, i], (snapshot, entry)."""
    sums = np.empty((occupancy.shape[2], len(table)))
    _combine(np.ascontiguousarray(table), occupancy, sums, np.empty(STRIP))
    return sums


def readings(observable: CompiledObservable, occupancy: Array, block: Array, times: Any) -> Array:
    """An observable in each snapshot, (snapshot, entry), from the occupancy by its own weight vectors."""
    sums = combine(observable.table, occupancy)
    extras = [extra.of_states(block) for extra in observable.extras]
    return observable.value(np.column_stack([sums, *extras]) if extras else sums, times)


@kernel
def _combine(table: Array, occupancy: Array, values: Array, sums: Array) -> None:
    """A strip of snapshots at a time, so that the sums vectorise and stay in the processor's cache."""
    for first in range(0, len(values), STRIP):
        strip = values[first : first + STRIP]
        for entry in range(len(table)):
            for i in range(len(strip)):
                sums[i] = 0
            for vector in range(len(occupancy)):
                for state in range(occupancy.shape[1]):
                    coefficient, row = table[entry, vector, state], occupancy[vector, state, first:]
                    for i in range(len(strip) if coefficient else 0):
                        sums[i] += coefficient * row[i]
            for i in range(len(strip)):
                strip[i, entry] = sums[i]


@kernel
def accumulate(block: Array, amounts: Array, first: int, totals: Array) -> None:
    """Add amounts[i, s] to totals[time, s, k] if object k is in state s in snapshot i. Times wrap round.

    All the snapshots of one time go together. With few states, comparing vectorises and beats scattering.
    """
    for start in range(min(len(totals), len(block))):
        into = totals[(first + start) % len(totals)]
        for i in range(start, len(block), len(totals)):
            states, amount = block[i], amounts[i]
            if len(into) > FEW_STATES or len(states) < 32:
                for k in range(len(states)):
                    into[states[k], k] += amount[states[k]]
                continue
            for state in range(len(into)):
                row, own, wanted = into[state], amount[state], np.uint16(state)
                for k in range(len(states) if own else 0):
                    row[k] += own if states[k] == wanted else 0.0


@kernel
def accumulate_counts(block: Array, amounts: Array, first: int, totals: Array) -> None:
    """`accumulate` for population counts, (snapshot, state, row)."""
    for i in range(len(block)):
        into = totals[(first + i) % len(totals)]
        for state in range(block.shape[1]):
            for row in range(block.shape[2]):
                into[state, row] += amounts[i, state] * block[i, state, row]


@kernel
def add_count_occupancies(block: Array, weights: Array, occupancy: Array) -> None:
    """Add each state's weight to occupancy[vector, state, snapshot], for population counts (snapshot, state, row)."""
    for i in range(len(block)):
        for vector in range(len(weights)):
            for state in range(block.shape[1]):
                for row in range(block.shape[2]):
                    occupancy[vector, state, i] += weights[vector, row] * block[i, state, row]
