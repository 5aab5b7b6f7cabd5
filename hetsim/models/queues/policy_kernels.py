"""Ticks under the other policies. In `picks`, row 0 is the change in jobs, and row 1 the server that serves."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.core.formula import Formula
from hetsim.core.schedule import Schedule
from hetsim.models.queues.kernel import QueueTables, tick_rates
from hetsim.models.queues.policy import DROPPED_BITS, Policy
from hetsim.sim.engines import alias, programs, random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import STATE, Log, log_jump
from hetsim.sim.engines.programs import HIGH, HORIZON, LOW, STATUS, Programs
from hetsim.support.arrays import Array, widened
from hetsim.support.intrinsics import reinterpret, select_below
from hetsim.support.jit import inline, kernel
from hetsim.support.limits import MAX_STATES

ONE, COUNT = uint64(1), uint64(26)
KEY, BEST = range(2)


def tables_for(policy: Policy, arrival_rate: float | Schedule, buffer: int | None) -> Any:
    """`policy` has one row a server."""
    peak = arrival_rate.extremes[1] if isinstance(arrival_rate, Schedule) else arrival_rate
    rates = tick_rates(policy.speeds, peak if policy.sampling is None else peak * policy.n * policy.sampling)
    room = uint64(buffer or MAX_STATES)
    tables: Any
    if policy.samples and policy.replacement and policy.sampling is None and policy.prefer == "shortest":
        tables = QueueTables.of(rates, policy.choices, buffer)
    elif policy.samples:
        tables = Sampled(
            Alias.of(rates),
            Alias.of(policy.shares),
            policy.ranking(),
            policy.replacement,
            room,
            policy.choices,
            policy.choices + 1,
        )
    elif policy.choices == "idle":
        tables = Idle(Alias.of(rates), room)
    elif policy.prefer == "shortest":
        tables = Sorted(Alias.of(rates), room)
    else:
        tables = Tournament(Alias.of(rates), policy.ranking(), room)
    if not isinstance(arrival_rate, Schedule):
        return tables
    return Scheduled(tables, Programs.of([Formula.following(arrival_rate)], [()]), peak, 512 / rates.sum())


class Sampled(NamedTuple):
    """A job samples `picks` - 1 servers. A tie goes to the earlier, which is fair as the draws are exchangeable.

    A service samples its own server each time.
    """

    ticks: Alias
    servers: Alias
    ranking: Array
    replacement: bool
    buffer: uint64
    draws: int
    picks: int

    def arrange(self, states: Array) -> tuple[Array]:
        return (states.astype(STATE),)

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        _draw_ticks(self.ticks, words, picks)
        changes, servers = picks[0], picks[1]
        if self.replacement:
            for row in range(2, len(picks)):
                alias.fill(self.servers, words[row - 1], picks[row])
        else:
            _draw_distinct(len(records[0]), words, picks)
        for row in range(2, len(picks)):
            rivals = picks[row]
            for i in range(len(changes)):
                rival, server = rivals[i], servers[i]
                rivals[i] = rival if changes[i] == 1 else server

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> int:
        lengths = records[0]
        for i in ticks:
            best = uint64(picks[1, i])
            least = _key(self.ranking, best, lengths[best])
            for row in range(2, len(picks)):
                key = _key(self.ranking, picks[row, i], lengths[picks[row, i]])
                best, least = select_below(key, least, picks[row, i], best), min(key, least)
            _change(lengths, best, picks[0, i], self.buffer, when, i, log)
        return 0

    def copy_states(self, records: Any, out: Array) -> None:
        _copy(records[0], out)


class Idle(NamedTuple):
    """The first `count` entries of `idle` are the idle servers. With none, a job goes to its tick's own server."""

    ticks: Alias
    buffer: uint64
    draws: int = 2
    picks: int = 2

    def arrange(self, states: Array) -> tuple[Array, ...]:
        idle = np.flatnonzero(states == 0)
        return states.astype(STATE), widened(idle, len(states) + 1).astype(uint32), np.array([len(idle)], uint64)

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        _draw_ticks(self.ticks, words, picks)

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> int:
        lengths, idle, count = records[0], records[1], records[2][0]
        for i in ticks:
            server = uint64(picks[1, i])
            if picks[0, i] == 1 and count:
                place, count = uint64(random.below(words[1, i], count)), count - ONE
                server, idle[place] = uint64(idle[place]), idle[count]
            old, new = _change(lengths, server, picks[0, i], self.buffer, when, i, log)
            idle[count] = server
            count += uint64(new < min(old, ONE))
        records[2][0] = count
        return 0

    def copy_states(self, records: Any, out: Array) -> None:
        _copy(records[0], out)


class Sorted(NamedTuple):
    """The servers are kept in `order` of their lengths, and `ends[q + 1]` of them have q jobs or fewer.

    So the shortest are the first few, and a server changes length by a swap to the border of its stretch.
    """

    ticks: Alias
    buffer: uint64
    draws: int = 2
    picks: int = 2

    def arrange(self, states: Array) -> tuple[Array, ...]:
        order = np.argsort(states, kind="stable").astype(uint32)
        ends = np.cumsum(np.bincount(states + 1, minlength=int(self.buffer) + 2), dtype=uint32)
        return states.astype(STATE), order, np.argsort(order).astype(uint32), ends

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        _draw_ticks(self.ticks, words, picks)

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> int:
        lengths, order, places, ends = records
        lowest = uint64(lengths[order[0]])
        for i in ticks:
            if picks[0, i] == 1:
                place = uint64(random.below(words[1, i], ends[lowest + ONE]))
                server = uint64(order[place])
                if _change(lengths, server, uint32(1), self.buffer, when, i, log)[1] == lowest:
                    continue
                swapped = uint64(ends[lowest + ONE]) - ONE
                ends[lowest + ONE], lowest = swapped, lowest + uint64(swapped == 0)
            else:
                server = uint64(picks[1, i])
                old, new = _change(lengths, server, picks[0, i], self.buffer, when, i, log)
                place, lowest = uint64(places[server]), min(lowest, new)
                swapped = select_below(new, old, ends[old], place)
                ends[old] += uint32(old - new)
            other = order[swapped]
            order[place], order[swapped] = other, server
            places[other], places[server] = place, swapped
        return 0

    def copy_states(self, records: Any, out: Array) -> None:
        _copy(records[0], out)


class Tournament(NamedTuple):
    """A binary tree over the servers. A node has the least KEY below it, and in BEST the sum of the numbers of
    the servers that have it, above their count. So a lone winner is known at the root, and a tie is settled on the
    way down.
    """

    ticks: Alias
    ranking: Array
    buffer: uint64
    draws: int = 2
    picks: int = 2

    def arrange(self, states: Array) -> tuple[Array, Array]:
        leaves = 1 << (len(states) - 1).bit_length()
        tree = np.full((2 * leaves, 2), np.iinfo(np.int64).max, uint64)
        _plant(self.ranking, states.astype(STATE), tree)
        return states.astype(STATE), tree

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        _draw_ticks(self.ticks, words, picks)

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> int:
        lengths, tree = records
        for i in ticks:
            server = select_below(picks[0, i], 2, tree[1, BEST] >> COUNT, picks[1, i])
            if _count(tree, ONE) > ONE and picks[0, i] == 1:
                server = _one_of_the_best(tree, words[1, i])
            old, new = _change(lengths, server, picks[0, i], self.buffer, when, i, log)
            if old != new:
                _replay_matches(tree, server, _key(self.ranking, server, new))
        return 0

    def copy_states(self, records: Any, out: Array) -> None:
        _copy(records[0], out)


@kernel
def _plant(ranking: Array, lengths: Array, tree: Array) -> None:
    for server in range(len(lengths)):
        _replay_matches(tree, uint64(server), _key(ranking, server, lengths[server]))


@inline
def _replay_matches(tree: Array, server: Any, key: Any) -> None:
    node, best = uint64(len(tree) // 2) + server, server << COUNT | ONE
    tree[node, KEY], tree[node, BEST] = key, best
    while node > ONE:
        other_key, other = tree[node ^ ONE, KEY], tree[node ^ ONE, BEST]
        best = select_below(other_key, key, 0, best) + select_below(key, other_key, 0, other)
        key, node = min(key, other_key), node >> ONE
        tree[node, KEY], tree[node, BEST] = key, best


@inline
def _count(tree: Array, node: Any) -> Any:
    return tree[node, BEST] & ((ONE << COUNT) - ONE)


@inline
def _one_of_the_best(tree: Array, word: Any) -> Any:
    node, key, leaves = ONE, tree[1, KEY], uint64(len(tree) // 2)
    rank = uint64(random.below(word, _count(tree, ONE)))
    while node < leaves:
        node += node
        on_left = select_below(key, tree[node, KEY], 0, _count(tree, node))
        node, rank = node + uint64(rank >= on_left), select_below(rank, on_left, rank, rank - on_left)
    return node - leaves


class Scheduled(NamedTuple):
    """Any of the kernels, with arrivals at the `peak` of a schedule. Those that it does not admit change nothing."""

    inner: Any
    schedule: Programs
    peak: float
    window: float

    @property
    def draws(self) -> int:
        return int(self.inner.draws) + 1

    @property
    def picks(self) -> int:
        return int(self.inner.picks)

    def arrange(self, states: Array) -> tuple[Array, ...]:
        return *self.inner.arrange(states), programs.new_work(self.schedule)

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        self.inner.draw_block(records[:-1], words[: len(words) - 1], picks)

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> Any:
        work, draws = records[-1], words[len(words) - 2]  # the last row gave the times
        for i in ticks:
            if when[i] >= work[STATUS, HORIZON]:
                work[STATUS, HORIZON] = programs.set_times(
                    self.schedule, work, when[i], when[i] + self.window, LOW, HIGH
                )
            draw = random.uniform(draws[i]) * self.peak
            admitted = draw < work[LOW, 0]
            if admitted != (draw < work[HIGH, 0]):
                admitted = draw < programs.value(self.schedule, work, 0, when[i])
            kept = uint64(admitted) + uint64(picks[0, i] != 1)
            picks[0, i] = select_below(0, kept, picks[0, i], 0)
            for row in range(2, len(picks)):
                picks[row, i] = select_below(0, kept, picks[row, i], picks[1, i])
        return self.inner.serve(records[:-1], words, picks, ticks, when, log)

    def copy_states(self, records: Any, out: Array) -> None:
        _copy(records[0], out)


@inline
def _draw_ticks(ticks: Alias, words: Array, picks: Array) -> None:
    changes, servers = picks[0], picks[1]
    alias.fill(ticks, words[0], changes)
    for i in range(len(changes)):
        arrival = uint32(changes[i] & uint32(1))
        servers[i], changes[i] = changes[i] >> uint32(1), arrival + arrival - uint32(1)


@inline
def _draw_distinct(n: int, words: Array, picks: Array) -> None:
    """Each draw is a place among the servers that are left. From the last back, each steps over those before it."""
    for row in range(2, len(picks)):
        random.fill_between(words[row - 1], uint64(0), uint64(0), uint64(n - row + 1), picks[row])
    for earlier in range(len(picks) - 2, 0, -1):
        for later in range(earlier + 1, len(picks)):
            taken, own = picks[earlier], picks[later]
            for i in range(len(own)):
                own[i] += uint32(own[i] >= taken[i])


@inline
def _key(ranking: Array, server: Any, length: Any) -> Any:
    bits = reinterpret((np.int64(length) + ranking[server, 0]) * ranking[server, 1])
    return (bits + uint64(1 << DROPPED_BITS - 1)) >> uint64(DROPPED_BITS)


@inline
def _change(
    lengths: Array, server: Any, change: Any, buffer: Any, when: Array, i: Any, log: Log | None
) -> tuple[Any, Any]:
    """A server's length before and after."""
    old = uint64(lengths[server])
    new = uint64(uint32(old + change))
    new = select_below(buffer, new, old, new)  # unsigned, so this also catches -1
    lengths[server] = new
    if log is not None:  # noqa: SIM102  (Numba drops the branch only if the test stands alone)
        if new != old:
            log_jump(log, when[i], server, new)
    return old, new


@inline
def _copy(lengths: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = lengths[k]
