"""The approximations and the exact solvers at real sizes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import hetsim
from hetsim import approx, exact, sim
from scripts.lib.benchmarks.harness import in_new_process, in_turns, show, standard_model, timed

GB = 1e9


def _cache(n: int, lists: Any = None, alpha: float = 0.5) -> hetsim.Model:
    return hetsim.RandomCache(hetsim.zipf(n, alpha), lists or [3 * n // 10] * 2)


def _queues(n: int, load: float, buffer: int | None) -> hetsim.Model:
    return hetsim.Supermarket(np.linspace(1, 1.4, n), 1.2 * load, buffer=buffer)


def _solving(solve: Callable[..., Any], make: Callable[[], hetsim.Model], times: Any, rounds: int) -> Iterator[float]:
    solve(_cache(300 if times is None else 10), times)
    yield 0
    yield min(timed(lambda: solve(make(), times)) for _ in range(rounds))


def _measure(
    solve: Callable[..., Any], make: Callable[[], hetsim.Model], times: Any = None, rounds: int = 1
) -> tuple[float, float, float]:
    """Seconds, the process's peak memory, and the part of it that the solve added."""
    return in_new_process(_solving, solve, make, times, rounds)


def refined() -> None:
    cache = standard_model("cache", 1_000)[0]
    results: dict[str, hetsim.Result] = {}

    def solve(solver: str) -> float:
        return timed(lambda: results.update({solver: approx.refined(cache, solver=solver)}))

    fast, dense = in_turns(partial(solve, "structured"))[0], solve("dense")
    gap = np.abs(results["structured"].probabilities - results["dense"].probabilities).max()
    detail = f"{fast:.3g} s against {dense:.3g} s; they differ by {gap:.0e}"
    show("steady state, cache n = 1,000: times the dense path", dense / fast, detail, at_least=200)

    small, large = in_turns(*(partial(_measure, approx.refined, partial(_cache, n), rounds=2) for n in (10**4, 10**5)))
    show(
        "steady state, n = 10,000 to 100,000: growth in time",
        large[0] / small[0],
        f"{small[0]:.2f} s and {large[0]:.2f} s",
        at_most=15,
    )
    show(
        "    growth in memory", large[2] / small[2], f"{small[2] / 1e6:.0f} MB and {large[2] / 1e6:.0f} MB", at_most=15
    )
    for name, make in (
        ("cache, n = 1,000,000", partial(_cache, 10**6)),
        ("two-choice, n = 10,000, buffer 12", partial(_queues, 10**4, 1 / 1.2, 12)),
    ):
        seconds, peak, _ = _measure(approx.refined, make)
        show(f"steady state, {name}: GB", peak / GB, f"{seconds:.3g} s", at_most=8)


def refined_over_time() -> None:
    times = np.linspace(0, 1_000, 101)
    show(
        "cache n = 1,000, to time 1,000: seconds", _measure(approx.refined, partial(_cache, 1_000), times, rounds=3)[0]
    )
    small, large = (_measure(approx.refined, partial(_cache, n), np.linspace(0, n, 101)) for n in (10**4, 10**5))
    show(
        "n = 10,000 to 100,000, to time n: growth in time",
        large[0] / small[0],
        f"{small[0]:.2f} s and {large[0]:.1f} s",
        at_most=15,
    )
    show("    GB at 100,000", large[1] / GB, at_most=8)
    servers, times = _queues(10**4, 1 / 1.2, None), np.linspace(0, 10, 11)
    refined, simulated = approx.refined(servers, times), sim.simulate(servers, times, replicas=200, seed=1)
    ours, theirs = (result.observables["mean_queue_length"] for result in (refined, simulated))
    errors = abs(ours.value - theirs.value)[1:] / theirs.standard_error[1:]
    detail = (
        f"{refined.seconds:.1f} s, rank {refined.info['rank']}; standard errors to {theirs.standard_error.max():.0e}"
    )
    show("10,000 servers: standard errors from the simulation, at most", errors.max(), detail, at_most=4)


def large() -> None:
    stiff, late = partial(_cache, 10**6, alpha=1.2), np.array([1e3, 1e6, 1e9])
    cases: dict[str, tuple[Any, ...]] = {
        "exact, n = 1,000,000, two lists of 300,000": (exact.solve, partial(_cache, 10**6)),
        "exact, n = 10,000, three lists of 2,000": (exact.solve, partial(_cache, 10**4, [2_000] * 3)),
        "exact by the generator, SIS with 2^20 states": (exact.solve, _sis),
        "mean field, Zipf 1.2, n = 1,000,000": (approx.mean_field, stiff),
        "mean field, Zipf 1.2, n = 100,000, to time 1e9": (approx.mean_field, partial(_cache, 10**5, alpha=1.2), late),
        "mean field, load 0.99, n = 10,000, no buffer": (approx.mean_field, partial(_queues, 10**4, 0.99, None)),
    }
    for name, case in cases.items():
        seconds, peak, _ = _measure(*case)
        show(f"{name}: seconds", seconds, f"{peak / GB:.2f} GB")


def _sis() -> hetsim.Model:
    return hetsim.Epidemic("SIS", transmission_rate=2, recovery_rate=np.linspace(0.8, 1.2, 20), outside_rate=0.1)
