"""The kernels of the policies that know every queue. The methods of each are those of `StepTables`.

In each, `steps` draws a step in proportion to the `step_rates`, and `buffer` is the most jobs that a server holds.
A second random word splits an arrival's ties evenly.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.models.queues.kernels.steps import ARRIVAL, CHANGE, SERVER, change_length, copy_lengths, draw_steps
from hetsim.models.queues.policy import key_of
from hetsim.sim.engines import random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import STATE, Log
from hetsim.support.arrays import Array, widened
from hetsim.support.intrinsics import lowest_bit, select_below
from hetsim.support.jit import inline

ONE = uint64(1)
TIE_BREAK = 1
"""The row of `words` that chooses among the servers that tie."""


class IdleRecords(NamedTuple):
    """Each server's jobs, and a list of the `idle` servers, whose length is the one entry of `idle_count`."""

    lengths: Array
    idle: Array
    idle_count: Array


class Idle(NamedTuple):
    """Join-idle-queue, in O(1) a step. With no server idle, a job goes to its step's server, which is uniform."""

    steps: Alias
    buffer: uint64
    draws: int = 2
    picks: int = 2

    def arrange(self, states: Array) -> IdleRecords:
        idle = np.flatnonzero(states == 0)
        with_room = widened(idle, len(states) + 1).astype(uint32)
        return IdleRecords(states.astype(STATE), with_room, np.array([len(idle)], uint64))

    def draw_block(self, records: IdleRecords, words: Array, picks: Array) -> None:
        draw_steps(self.steps, words, picks)

    def serve(
        self, records: IdleRecords, words: Array, picks: Array, steps: range, when: Array, log: Log | None
    ) -> int:
        lengths, idle, idle_count = records
        count = idle_count[0]
        for i in steps:
            server = uint64(picks[SERVER, i])
            if picks[CHANGE, i] == ARRIVAL and count:
                chosen = uint64(random.below(words[TIE_BREAK, i], count))
                count -= ONE
                server, idle[chosen] = uint64(idle[chosen]), idle[count]
            old, new = change_length(lengths, server, picks[CHANGE, i], self.buffer, when, i, log)
            # To save a branch, the server is always written past the list's end. It counts only if it became idle.
            idle[count] = server
            count += uint64(new < min(old, ONE))
        idle_count[0] = count
        return 0

    def copy_states(self, records: IdleRecords, out: Array) -> None:
        copy_lengths(records.lengths, out)


class SortedRecords(NamedTuple):
    """The servers, sorted by their numbers of jobs.

    Attributes:
        lengths: Each server's jobs.
        order: The servers, shortest queue first.
        positions: Each server's position in `order`.
        shorter_than: Entry q is the number of servers with fewer than q jobs.
    """

    lengths: Array
    order: Array
    positions: Array
    shorter_than: Array


class Sorted(NamedTuple):
    """Join-the-shortest-queue, in O(1) a step.

    The servers of one length are a stretch of a sorted array, so the shortest are its first stretch. A server gains
    or loses a job by swapping to the end of its stretch, whose boundary then moves past it. `Ranked` could serve this
    policy too, but walks a tree at every step and must list its places anew as the queues grow.
    """

    steps: Alias
    buffer: uint64
    draws: int = 2
    picks: int = 2

    def arrange(self, states: Array) -> SortedRecords:
        order = np.argsort(states, kind="stable").astype(uint32)
        shorter_than = np.cumsum(np.bincount(states + 1, minlength=int(self.buffer) + 2), dtype=uint32)
        return SortedRecords(states.astype(STATE), order, np.argsort(order).astype(uint32), shorter_than)

    def draw_block(self, records: SortedRecords, words: Array, picks: Array) -> None:
        draw_steps(self.steps, words, picks)

    def serve(
        self, records: SortedRecords, words: Array, picks: Array, steps: range, when: Array, log: Log | None
    ) -> int:
        lengths, order, positions, shorter_than = records
        shortest = uint64(lengths[order[0]])
        for i in steps:
            if picks[CHANGE, i] == ARRIVAL:
                position = uint64(random.below(words[TIE_BREAK, i], shorter_than[shortest + ONE]))
                server = uint64(order[position])
                old, new = change_length(lengths, server, uint32(ARRIVAL), self.buffer, when, i, log)
                if new == shortest:  # every queue is full
                    continue
                boundary = uint64(shorter_than[shortest + ONE]) - ONE
                shorter_than[shortest + ONE] = boundary
                shortest += uint64(boundary == 0)
            else:
                server = uint64(picks[SERVER, i])
                old, new = change_length(lengths, server, picks[CHANGE, i], self.buffer, when, i, log)
                position = uint64(positions[server])
                shortest = min(shortest, new)
                boundary = select_below(new, old, shorter_than[old], position)  # an empty server swaps with itself
                shorter_than[old] += uint32(old - new)
            other = order[boundary]
            order[position], order[boundary] = other, server
            positions[other], positions[server] = position, boundary
        return 0

    def copy_states(self, records: SortedRecords, out: Array) -> None:
        copy_lengths(records.lengths, out)


FAN_OUT, FAN_OUT_BITS = uint64(64), uint64(6)
"""A node of the bit tree is one word, with a bit for each child."""
START, FREE = range(2)
"""The columns of `RankedRecords.spans`."""
KEY_GROWTH = 1.5
"""The bound on the listed keys grows by this factor until it takes in enough places, so at most half are surplus."""


class RankedRecords(NamedTuple):
    """The best places of all the queues, by rank. A place is a server with a given number of jobs ahead.

    Attributes:
        lengths: Each server's jobs.
        first_place: The number of each server's first place, and then the number of all places.
        rank_of_place: Each place's rank. Places whose keys tie share a rank.
        spans: For each rank, where its stretch of `free_servers` STARTs, and how many of its places are FREE.
        free_servers: For each rank, the servers whose place of that rank is free.
        tree: A tree of bits. A leaf is set if its rank has a free place, and a node if any leaf below it is.
        level_starts: The number of the first node of each level. The last entry is that of the first leaf.
    """

    lengths: Array
    first_place: Array
    rank_of_place: Array
    spans: Array
    free_servers: Array
    tree: Array
    level_starts: Array


class Ranked(NamedTuple):
    """A job joins the best of all queues, by the `ranking` of `Policy.ranking`, in O(log n / 6) a step.

    The key of a place in a queue never changes, so the places are ranked once, and a job takes the best that is free.
    That is always the next place of its server, since a server's keys grow with its length. Only the better places
    are listed. When the last of them is taken the chain halts, and the engine arranges records with more.
    """

    steps: Alias
    ranking: Array
    buffer: uint64
    draws: int = 2
    picks: int = 2

    def arrange(self, states: Array) -> RankedRecords:
        wanted = 2 * int(states.sum()) + len(states)  # the jobs must double before the next halt
        places = _best_places(self.ranking, wanted, int(self.buffer))
        _, ranks, places_of_rank = np.unique(places.keys, return_inverse=True, return_counts=True)
        free = places.jobs_ahead >= states[places.servers]
        free_first = places.servers[np.lexsort((~free, ranks))]
        # Each rank gets a spare entry, so that `serve` can write past its free places with no branch.
        free_servers = np.insert(free_first, np.cumsum(places_of_rank), 0)
        starts = np.cumsum(places_of_rank + 1) - places_of_rank - 1
        spans = np.column_stack([starts, np.bincount(ranks, free)])
        tree, level_starts = _bit_tree(spans[:, FREE] > 0)
        return RankedRecords(
            lengths=states.astype(STATE),
            first_place=np.searchsorted(places.servers, np.arange(len(states) + 1)).astype(uint32),
            rank_of_place=ranks.astype(uint32),
            spans=np.ascontiguousarray(spans, uint32),
            free_servers=free_servers.astype(uint32),
            tree=tree,
            level_starts=level_starts,
        )

    def draw_block(self, records: RankedRecords, words: Array, picks: Array) -> None:
        draw_steps(self.steps, words, picks)

    def serve(
        self, records: RankedRecords, words: Array, picks: Array, steps: range, when: Array, log: Log | None
    ) -> Any:
        lengths, first_place, rank_of_place, spans, free_servers, tree, level_starts = records
        first_leaf = level_starts[-1]
        for i in steps:
            if picks[CHANGE, i] == ARRIVAL:
                leaf = _first_set_leaf(tree, first_leaf)
                rank = leaf - first_leaf
                start, free = uint64(spans[rank, START]), uint64(spans[rank, FREE])
                chosen = start + uint64(random.below(words[TIE_BREAK, i], free))
                server = uint64(free_servers[chosen])
                old, new = change_length(lengths, server, uint32(ARRIVAL), self.buffer, when, i, log)
                if new == old:  # the job is lost, and the place stays free
                    continue
                free_servers[chosen] = free_servers[start + free - ONE]
                spans[rank, FREE] = free - ONE
                if _clear_leaf(tree, leaf, uint64(free == ONE)):
                    return i + ONE
            else:
                server = uint64(picks[SERVER, i])
                old, new = change_length(lengths, server, picks[CHANGE, i], self.buffer, when, i, log)
                place = first_place[server] + new
                if place < first_place[server + ONE]:
                    served = old - new  # 0 at an empty server, for which the next three lines change nothing
                    rank = uint64(rank_of_place[place])
                    free_servers[spans[rank, START] + spans[rank, FREE]] = server
                    spans[rank, FREE] += uint32(served)
                    _set_leaf(tree, first_leaf + rank, served)
        return uint64(0)

    def copy_states(self, records: RankedRecords, out: Array) -> None:
        copy_lengths(records.lengths, out)


class _Places(NamedTuple):
    """Places in the queues, in the order of their servers and then of the jobs ahead of them."""

    servers: Array
    jobs_ahead: Array
    keys: Array


def _best_places(ranking: Array, wanted: int, buffer: int) -> _Places:
    """All the places up to some key, which is chosen so that there are `wanted` of them or more.

    A job that is sent to the place just past a buffer is lost, so that place is always free. No place that is worse
    than the best of those is ever needed.
    """
    offsets, scales = ranking.T

    def places_up_to(bound: float) -> Array:
        return np.clip(np.floor(bound / scales - offsets) + 1, 0, buffer)

    bound = (offsets * scales).min()
    best_past_buffer = ((buffer + offsets) * scales).min()
    while places_up_to(bound).sum() < wanted and bound < best_past_buffer:
        bound = min(KEY_GROWTH * bound, best_past_buffer)
    depths = places_up_to(bound).astype(int) + 1  # one more, since rounding may have left out a tie
    servers = np.repeat(np.arange(len(depths)), depths)
    jobs_ahead = np.arange(len(servers)) - (np.cumsum(depths) - depths)[servers]
    keys = key_of((jobs_ahead + offsets[servers]) * scales[servers])
    listed = keys <= key_of(np.array([bound]))
    return _Places(servers[listed], jobs_ahead[listed], keys[listed])


def _bit_tree(leaves: Array) -> tuple[Array, Array]:
    """The nodes of a tree of bits with these leaves, and the number of the first node of each level.

    The nodes are numbered as in a heap: bit b of node k stands for node 64 k + 1 + b.
    """
    levels: list[Array] = []  # from the bottom up
    bits = leaves
    while not levels or len(bits) > 1:
        whole_words = widened(bits, -(-len(bits) // 64) * 64)
        levels.append(np.packbits(whole_words, bitorder="little").view("<u8"))
        bits = levels[-1] > 0
    bottom, *upper = levels
    full_upper = [widened(words, 64**depth) for depth, words in enumerate(reversed(upper))]
    level_starts = (64 ** np.arange(len(levels) + 1) - 1) // 63
    return np.concatenate([*full_upper, bottom]).astype(uint64), level_starts.astype(uint64)


@inline
def _first_set_leaf(tree: Array, first_leaf: Any) -> Any:
    """Walk down from the root, by the lowest bit that is set in each node."""
    node = uint64(0)
    while node < first_leaf:
        node = FAN_OUT * node + ONE + lowest_bit(tree[node])
    return node


@inline
def _set_leaf(tree: Array, node: Any, flag: Any) -> None:
    """If `flag` is 1, set a leaf and its ancestors."""
    while node:
        node, bit = (node - ONE) >> FAN_OUT_BITS, (node - ONE) % FAN_OUT
        tree[node] |= flag << bit


@inline
def _clear_leaf(tree: Array, node: Any, flag: Any) -> Any:
    """If `flag` is 1, clear a leaf and each ancestor that this empties. Returns 1 if the whole tree is empty."""
    while node:
        node, bit = (node - ONE) >> FAN_OUT_BITS, (node - ONE) % FAN_OUT
        tree[node] ^= flag << bit
        flag = uint64(tree[node] == 0)
    return flag
