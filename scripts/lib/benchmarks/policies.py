"""The cache and dispatch policies, and the replay of a trace."""

from functools import partial
from typing import Any

import numpy as np

import hetsim
from hetsim import exact, sim
from hetsim.inputs.requests.traces import ORACLE_GENERAL
from scripts.lib.benchmarks.general import QUIET
from scripts.lib.benchmarks.harness import in_turns, scratch, show, standard_model, textbook, timed

DISPATCH: list[dict[str, Any]] = [
    {"replacement": False},
    {"sampling": np.linspace(1, 1.4, 1_000)},
    {"prefer": "fastest"},
    {"prefer": "soonest"},
    {"choices": "idle"},
    {"choices": "all"},
    {"choices": "all", "prefer": "fastest"},
    {"choices": "all", "prefer": "soonest"},
]


def caches() -> None:
    for policy in ("lru", "fifo"):
        for n, ours, theirs in ((1_000, 1e8, 2e7), (1_000_000, 2e8, 1e7)):
            model = standard_model(policy, n)[0]
            run = partial(sim.simulate, model, duration=ours / 2, warmup=0, replicas=2, trajectories=0, **QUIET)
            answers = run().observables["miss_ratio"].value, model.rates @ textbook(policy, n, 0, theirs, 1)[1][0, :, 0]  # type: ignore[attr-defined]
            seconds = in_turns(partial(timed, run), partial(_textbook_seconds, policy, n, theirs), rounds=3)
            costs = 1e9 * seconds[0] / ours, 1e9 * seconds[1] / theirs
            detail = f"{costs[0]:.1f} ns against {costs[1]:.0f} ns; miss ratios {answers[0]:.3f} and {answers[1]:.3f}"
            show(f"{policy}, n = {n:,}: times textbook C++", costs[1] / costs[0], detail, at_least=5)
    solves = [partial(exact.solve, hetsim.Cache(hetsim.zipf(n, 0.8), [n // 5])) for n in (10_000, 100_000)]
    small, large = in_turns(*(partial(timed, solve) for solve in solves), rounds=3)
    show(
        "exact LRU, n = 10,000 to 100,000: growth in time",
        large / small,
        f"{small:.2f} s and {large:.2f} s",
        at_most=15,
    )


def _textbook_seconds(policy: str, n: int, ticks: float) -> float:
    return textbook(policy, n, 3 * n, ticks, 1)[0]


def replay() -> None:
    import libcachesim

    trace, path = np.zeros(10_000_000, ORACLE_GENERAL), scratch() / "trace.oracleGeneral"
    random = np.random.default_rng(1)
    for n, size in ((10_000, 1_000), (1_000_000, 100_000)):
        trace["id"] = random.integers(1, 2**62, n)[random.choice(n, len(trace), p=hetsim.zipf(n, 0.8))]
        trace["size"], trace["next"] = 1, -1
        trace.tofile(path)
        for policy, peer in (("lru", libcachesim.LRU), ("fifo", libcachesim.FIFO)):

            def theirs(peer: Any = peer, size: int = size) -> int:
                reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
                return round(peer(size, hashpower=size.bit_length() + 1).process_trace(reader)[0] * len(trace))

            ours = partial(hetsim.replay, path, [size], policy, format="oracleGeneral")
            misses = ours().info["misses"], theirs()
            seconds = in_turns(partial(timed, ours), partial(timed, theirs), rounds=3)
            detail = f"{seconds[0]:.2f} s against {seconds[1]:.2f} s; {misses[0]:,} and {misses[1]:,} misses"
            ratio = seconds[1] / seconds[0] * (misses[0] == misses[1])
            show(f"replay, {policy} of {size:,} among {n:,}: times libcachesim", ratio, detail, at_least=3)


def dispatch() -> None:
    ticks = 1e8
    runs = [
        partial(
            sim.simulate,
            hetsim.Supermarket(np.linspace(1, 1.4, 1_000), 1.0, **options),
            duration=ticks / 4_400,
            warmup=0,
            replicas=2,
            **QUIET,
        )
        for options in ({}, *DISPATCH)
    ]
    two_choices, *others = in_turns(*(partial(timed, run) for run in runs), rounds=3)
    for options, seconds in zip(DISPATCH, others):
        name = ", ".join(key if key == "sampling" else f"{key} = {value}" for key, value in options.items())
        show(f"{name}: a tick, over two choices'", seconds / two_choices, f"{1e9 * seconds / ticks:.1f} ns", at_most=4)
