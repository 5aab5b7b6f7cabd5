"""Trace-driven simulation: a trace is run through a cache in its own order."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np

from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import REPLAY, Result
from hetsim.inputs.requests.traces import Requests, by_popularity
from hetsim.models.cache.model import checked_policy
from hetsim.models.cache.replay_kernels import ReplayedCache
from hetsim.sim.planning.settings import new_seed
from hetsim.support import checks
from hetsim.support.clock import work_clock
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_OBJECTS, MAX_STATES, require_at_most


def replay(
    requests: Iterable[Any] | str | PathLike[str],
    lists: Any,
    policy: str = "lru",
    *,
    seed: int | None = None,
    **reading: Any,
) -> Result:
    """Run a trace through a cache, in the trace's own order and from an empty cache.

    A `Cache` model takes the requests to be independent. A replay keeps the trace's bursts and its changes in
    popularity.

    Args:
        requests: The requested ids in order, or the path of a trace, which is streamed.
        lists: The size of each list, from the lowest up. A list takes objects in until it is full.
        policy: "lru", "fifo" or "random", as for `Cache`.
        seed: For the policy "random". It is drawn if not given, and kept in `info`.
        reading: For a path, the other arguments of `read_trace`.

    Returns:
        A result with the observables `hit_ratio`, `miss_ratio` and `list_popularity`. Its `info` has the numbers of
        "requests" and "misses". The objects come most requested first, and an object's probability of a state is
        the share of all requests that arrived while the object was in that state.

    Raises:
        InputError: If the trace is empty or cannot be read, or if `lists` or `policy` is not valid.

    Example:
        >>> import hetsim
        >>> result = hetsim.replay(["a", "b", "a", "c", "a", "b"], lists=[2], policy="lru")
        >>> result.info["misses"], result.info["requests"]
        (4, 6)
    """
    began = work_clock()
    policy = checked_policy(policy)
    sizes = checks.wholes("lists", [lists] if np.isscalar(lists) else lists, least=1)
    require_at_most("lists", len(sizes), MAX_STATES - 1)
    info: dict[str, Any] = {"policy": policy, "lists": sizes.tolist()}
    if policy == "random":
        require_at_most("places in a RANDOM cache", sizes.sum(), MAX_OBJECTS)
        info["seed"] = new_seed() if seed is None else checks.whole("seed", seed)

    trace = trace_of(requests, reading)
    cache = ReplayedCache(sizes, policy, info.get("seed", 0))
    for codes in trace:
        cache.serve(codes, trace.ids.count)

    found = cache.found
    total = int(found.sum())
    request_counts, probabilities = cache.by_object(trace.ids.count)
    order = by_popularity(request_counts)
    values = {"miss_ratio": found[0] / total, "hit_ratio": found[1:].sum() / total, "list_popularity": found / total}
    return Result(
        REPLAY,
        probabilities.take(order, axis=0),
        states=("not cached", *(f"list {s}" for s in range(1, len(found)))),
        observables={name: Estimate(value) for name, value in values.items()},
        labels=tuple(trace.ids.names(order)),
        info=info | {"requests": total, "misses": int(found[0]), "read": trace.summary(total)},
        seconds=work_clock() - began,
    )


def trace_of(requests: Any, reading: dict[str, Any]) -> Requests:
    """The arguments of `replay` as a stream of requests, whose ids are numbered in the order of their first use."""
    if isinstance(requests, str | PathLike):
        return Requests.in_file(requests, **reading)
    if reading or not isinstance(requests, Iterable) or getattr(requests, "ndim", 1) != 1:
        raise InputError(f"requests = {checks.shown(requests)}: give a flat list of ids alone, or the path of a trace.")
    return Requests.of(requests)
