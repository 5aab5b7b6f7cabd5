"""Results over time: cheap replicas, the control variate, and the refinement in O(n)."""

from functools import partial
from typing import Any

import numpy as np

import hetsim
from hetsim import sim
from scripts.lib.benchmarks.general import QUIET, SIR_TIMES, race, sir
from scripts.lib.benchmarks.harness import by_hand, in_turns, show, standard_model, timed


def _warming(n: int) -> tuple[hetsim.Model, Any]:
    return standard_model("cache", n)[0], np.linspace(0, 10 * n, 101)


def replicas() -> None:
    for n, count, target in ((20, 25_000, 3), (50, 10_000, 4), (1_000, 400, 10)):
        ours = partial(sim.simulate, *_warming(n), replicas=8 * count, **QUIET)
        race(f"warming cache, n = {n:,}", ours, partial(by_hand, "cache", n, 10 * n, count), 8, target, at=-1)


def equal_error() -> None:
    """Variance times time, with the variance averaged over the output times."""
    cases = {
        "miss ratio, n = 50": (_warming(50), 20_000, ("cache", 50, 500, 5_000), 300),
        "miss ratio, n = 1,000": (_warming(1_000), 2_000, ("cache", 1_000, 10_000, 300), 5_000),
        "prevalence in the sir example": ((sir(10_000), SIR_TIMES), 2_000, ("sir", 10_000, 500), 100),
    }
    for name, (problem, count, arguments, target) in cases.items():
        run = partial(sim.simulate, *problem, replicas=count, seed=1, workers=1, progress=False)
        errors, hand = next(iter(run().observables.values())).standard_error, by_hand(*arguments)
        ours, theirs = in_turns(partial(timed, run), lambda a=arguments: by_hand(*a).seconds, rounds=3)  # type: ignore[misc]
        saved, speed = hand.variance / (np.mean(errors**2) * count), theirs / arguments[-1] / (ours / count)
        detail = f"{saved:,.0f} times less variance, {speed:.2f} times the replicas a second"
        show(f"{name}: times sooner than the C++", saved * speed, detail, at_least=target)
