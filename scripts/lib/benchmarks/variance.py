"""Time to an equal error: the C++'s variance times its time, over ours."""

from time import perf_counter

import numpy as np

import hetsim
from hetsim import exact, sim
from scripts.lib.benchmarks.harness import in_turns, show, standard_model, textbook


def equal_error() -> None:
    """Our time is all of `simulate`, with its fixed point and warm-up. The C++'s is its measured ticks alone."""
    for n, target in ((50, 500), (1_000, 5_000)):
        _compare(f"cache, n = {n:,}, per-object error", "cache", standard_model("cache", n)[0], 1.0, target)
    speeds = hetsim.mixture(40, [(0.2, 2.0), (0.2, 0.5), (0.6, (1.0, 1.4))], seed=1)
    queues = hetsim.Supermarket(speeds, arrival_rate=1.0)
    _compare("two-choice, n = 40, mean queue length", "queues", queues, 40 + speeds.sum(), 100)

    cache = standard_model("cache", 50)[0]
    result = sim.simulate(cache, duration=1e8 / 32, replicas=32, seed=1, workers=1)
    error = hetsim.Comparison.of(cache, result, exact.solve(cache)).error("simulation")
    assert error is not None
    show(
        "cache, n = 50: error after 1e8 requests", error.value, "the refined mean field's is the target", at_most=7.7e-5
    )


def _compare(name: str, kind: str, model: hetsim.Model, rate: float, target: float) -> None:
    replicas, ours, theirs = 200, 1e6, 2e5
    seeds = iter(range(100))
    variances: tuple[list[float], list[float]] = [], []

    def run_ours() -> float:
        began = perf_counter()
        result = sim.simulate(model, duration=ours / rate, replicas=replicas, seed=next(seeds), workers=1)
        seconds = perf_counter() - began
        errors = result.standard_error if kind == "cache" else result.observable("mean_queue_length").standard_error
        variances[0].append(np.square(errors).sum())  # type: ignore[arg-type]
        return seconds

    def run_theirs() -> float:
        speeds = getattr(model, "service_rates", None)
        seconds, x = textbook(kind, model.n, 3e4, theirs, replicas, next(seeds), speeds)
        values = x if kind == "cache" else x.mean(axis=1) @ np.arange(x.shape[2])
        variances[1].append(values.var(axis=0, ddof=1).sum() / replicas)
        return seconds

    sim.simulate(model, duration=1e4 / rate)
    seconds = in_turns(run_ours, run_theirs)
    saved = np.mean(variances[1]) * theirs / (np.mean(variances[0]) * ours)
    faster = (ours / seconds[0]) / (theirs / seconds[1])
    detail = f"{saved:,.0f} times less variance a tick, {faster:.1f} times the ticks a second"
    show(f"{name}: times sooner", saved * faster, detail, at_least=target)
