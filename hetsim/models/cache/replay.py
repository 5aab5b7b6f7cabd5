"""A trace run through a cache in its own order."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
from numpy import uint64

from hetsim.core.estimate import Estimate
from hetsim.core.result import REPLAY, Result
from hetsim.inputs.traces import Requests, by_popularity
from hetsim.models.cache.links import BEFORE, insert_after, unlink
from hetsim.models.cache.model import checked_policy
from hetsim.sim.planning.settings import new_seed
from hetsim.support import checks
from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.clock import work_clock
from hetsim.support.errors import InputError
from hetsim.support.intrinsics import prefetch
from hetsim.support.jit import inline, kernel
from hetsim.support.limits import MAX_OBJECTS, MAX_STATES, require_at_most

PLACE, LIST = 0, 2
"""Columns of a node beside its links. Under RANDOM, its place in the slots stands in for those."""
AHEAD = 16


def replay(
    requests: Iterable[Any] | str | PathLike[str],
    lists: Any,
    policy: str = "lru",
    *,
    seed: int | None = None,
    **reading: Any,
) -> Result:
    """Run a trace in its order, from an empty cache.

    The result has a cache's observables, and `info` has the numbers of "requests" and "misses". An object's
    probabilities are the shares of all requests that came while it was in each state, most requested first.

    Args:
        requests: The ids, or the path of a trace, which is streamed.
        lists, policy: As for `Cache`. A list takes objects in until it is full.
        seed: For the policy "random". Drawn if not given, and kept in `info`.
        reading: For a path, the other arguments of `read_trace`.
    """
    began, policy = work_clock(), checked_policy(policy)
    sizes = checks.wholes("lists", [lists] if np.isscalar(lists) else lists, least=1)
    require_at_most("lists", len(sizes), MAX_STATES - 1)
    info: dict[str, Any] = {"policy": policy, "lists": sizes.tolist()}
    if policy == "random":
        require_at_most("places in a RANDOM cache", sizes.sum(), MAX_OBJECTS)
        info["seed"] = new_seed() if seed is None else checks.whole("seed", seed)
    source, cache = _source(requests, reading), _Cache(np.append(0, sizes), policy, info.get("seed", 0))
    for codes in source:
        cache.serve(codes, source.ids.count)
    total, (counts, probabilities) = int(cache.found.sum()), cache.by_object(source.ids.count)
    order, shares = by_popularity(counts), cache.found / total
    values = {"miss_ratio": shares[0], "hit_ratio": cache.found[1:].sum() / total, "list_popularity": shares}
    return Result(
        REPLAY,
        probabilities.take(order, axis=0),
        states=("not cached", *(f"list {s}" for s in range(1, len(shares)))),
        observables={name: Estimate(value) for name, value in values.items()},
        labels=tuple(source.ids.names(order)),
        info=info | {"requests": total, "misses": int(cache.found[0]), "read": source.summary(total)},
        seconds=work_clock() - began,
    )


def _source(requests: Any, reading: dict[str, Any]) -> Requests:
    if isinstance(requests, str | PathLike):
        return Requests.in_file(requests, **reading)
    if reading or not isinstance(requests, Iterable) or getattr(requests, "ndim", 1) != 1:
        raise InputError(f"requests = {checks.shown(requests)}: give a flat list of ids alone, or the path of a trace.")
    return Requests.of(requests)


class _Cache:
    """`found` counts the requests by the state that they found. `tallies` (node, state) holds an object's requests,
    and then the time that it has spent in each list, less the time at which it entered the one that it is in.
    """

    def __init__(self, sizes: Array, policy: str, seed: int) -> None:
        self.sizes, self.policy = sizes, policy
        # A stream of its own, since the requests may have been drawn from the same seed.
        self.random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1 << 31,)))
        self.held, self.found = np.zeros_like(sizes), np.zeros_like(sizes)
        self.nodes, self.tallies = np.zeros((len(sizes), 4), np.uint32), np.zeros((len(sizes),) * 2, np.int64)
        self.nodes[:, :LIST] = np.arange(len(sizes))[:, None]
        self.slots = np.zeros(sizes.sum() * (policy == "random"), np.uint32)

    def serve(self, codes: Array, objects: int) -> None:
        if (needed := objects + len(self.sizes)) > len(self.nodes):
            self.nodes, self.tallies = _with_rows(self.nodes, 2 * needed), _with_rows(self.tallies, 2 * needed)
        shared = self.sizes, self.held, self.found, self.nodes, self.tallies, codes + np.uint32(len(self.sizes))
        if self.policy == "random":
            _serve_at_random(*shared, self.slots, np.cumsum(self.sizes) - self.sizes, self.random.random(len(codes)))
        else:
            _serve_in_order(*shared, self.policy == "lru")

    def by_object(self, objects: int) -> tuple[Array, Array]:
        """Each object's requests, and its share of the time in each state."""
        own, total = slice(len(self.sizes), len(self.sizes) + objects), self.found.sum()
        spent = self.tallies[own] + total * (self.nodes[own, LIST, None] == np.arange(len(self.sizes)))
        spent[:, 0] = total - spent[:, 1:].sum(axis=1)
        return self.tallies[own, 0], spent / total


def _with_rows(table: Array, rows: int) -> Array:
    grown = aligned_zeros((rows, table.shape[1]), table.dtype)
    grown[: len(table)] = table
    return grown


@kernel
def _serve_in_order(
    sizes: Array, held: Array, found: Array, nodes: Array, tallies: Array, requests: Array, lru: bool
) -> None:
    now, top = found.sum(), uint64(len(sizes) - 1)
    for i in range(len(requests)):
        rising, low = _counted(found, nodes, tallies, requests, i)
        now, high = now + 1, low + uint64(1)
        if low == top:
            if lru:
                unlink(nodes, rising)
                insert_after(nodes, top, rising)
            continue
        if held[high] == sizes[high]:
            falling = uint64(nodes[high, BEFORE])
            unlink(nodes, falling)
            if low:
                insert_after(nodes, low if lru else rising, falling)
            _move(held, nodes, tallies, falling, high, low, now)
        if low:
            unlink(nodes, rising)
        insert_after(nodes, high, rising)
        _move(held, nodes, tallies, rising, low, high, now)


@kernel
def _serve_at_random(
    sizes: Array,
    held: Array,
    found: Array,
    nodes: Array,
    tallies: Array,
    requests: Array,
    slots: Array,
    starts: Array,
    draws: Array,
) -> None:
    now = found.sum()
    for i in range(len(requests)):
        rising, low = _counted(found, nodes, tallies, requests, i)
        now, high = now + 1, low + uint64(1)
        if high == len(sizes):
            continue
        if held[high] == sizes[high]:
            place = starts[high] + int(draws[i] * sizes[high])
            filler = uint64(slots[place])
            _move(held, nodes, tallies, filler, high, low, now)
        else:  # the last of the list below closes the gap
            place, filler = starts[high] + held[high], uint64(slots[starts[low] + held[low] - 1] if low else 0)
        if low:
            slots[nodes[rising, PLACE]], nodes[filler, PLACE] = filler, nodes[rising, PLACE]
        slots[place], nodes[rising, PLACE] = rising, place
        _move(held, nodes, tallies, rising, low, high, now)


@inline
def _counted(found: Array, nodes: Array, tallies: Array, requests: Array, i: int) -> tuple[Any, Any]:
    """Count request i, and return its node and the list that it is in."""
    later = uint64(requests[min(i + AHEAD, len(requests) - 1)])
    prefetch(nodes, later * uint64(4))
    prefetch(tallies, later * uint64(len(found)))
    node = uint64(requests[i])
    tallies[node, 0] += 1
    found[nodes[node, LIST]] += 1
    return node, uint64(nodes[node, LIST])


@inline
def _move(held: Array, nodes: Array, tallies: Array, node: Any, source: Any, target: Any, now: int) -> None:
    nodes[node, LIST] = target
    held[source] -= 1
    held[target] += 1
    tallies[node, source] += now * (source > 0)
    tallies[node, target] -= now * (target > 0)
