"""How often 95% intervals hold the exact value. Run it with scripts/coverage."""

import argparse
import sys
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hetsim
from hetsim import exact, sim
from hetsim.inputs.readers import read_trace
from hetsim.inputs.table import Layout
from hetsim.support.machine import default_workers

BAND = 0.93, 0.97


class Case(NamedTuple):
    """A model and a way to run it. The warm-up is always automatic."""

    name: str
    run: str
    model: hetsim.Model
    observable: str
    options: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.name}, {self.run}"


def _cases(name: str, model: hetsim.Model, observable: str, duration: float, precision: float) -> list[Case]:
    runs: dict[str, dict[str, Any]] = {
        "plain": {"duration": duration, "replicas": 16, "control": False},
        "control variate": {"duration": duration, "replicas": 16},
        "one replica": {"duration": 16 * duration, "replicas": 1},
        "to a precision": {"precision": {observable: precision}, "replicas": 16},
    }
    return [Case(name, run, model, observable, options) for run, options in runs.items()]


_SPREAD = np.linspace(0.5, 1.5, 10)
_SIS = hetsim.Epidemic(
    "SIS", transmission_rate=1.5, recovery_rate=_SPREAD[::-1], susceptibility=_SPREAD, outside_rate=0.2
)
CASES = [
    *_cases("cache, n = 50", hetsim.RandomCache(hetsim.zipf(50, 0.5), [15, 15]), "miss_ratio", 1e4, 4e-5),
    *_cases("3 queues", hetsim.Supermarket([0.5, 1, 2], 0.9, buffer=4), "mean_response_time", 2e3, 8e-3),
    *_cases("SIS, n = 10", _SIS, "prevalence", 500, 1e-3),
]


def coverage(case: Case, seeds: Iterable[int]) -> tuple[float, float]:
    """The share of intervals that hold the exact value: the observable's, and those of the observed probabilities."""
    truth, observable, objects = exact.solve(case.model), [], []
    value, p = truth.observable(case.observable).value, truth.probabilities
    for seed in seeds:
        with warnings.catch_warnings(action="ignore", category=hetsim.HetsimWarning):
            result = sim.simulate(case.model, seed=seed, workers=1, trajectories=0, progress=False, **case.options)
        estimate = result.observable(case.observable)
        observable.append(estimate.low <= value <= estimate.high)
        objects.append(((result.low <= p) & (p <= result.high))[result.observed].mean())
    return float(np.mean(observable)), float(np.mean(objects))


def main() -> None:
    parser = argparse.ArgumentParser("scripts/coverage", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2_000)
    parser.add_argument("--trace", type=Path, help="measure a cache with lists [50, 150] on this trace instead")
    arguments = parser.parse_args()
    cases = CASES
    if arguments.trace:
        model = hetsim.RandomCache(read_trace(arguments.trace, Layout(), None)[0], [50, 150])
        cases = _cases(arguments.trace.name, model, "miss_ratio", 2e5, 1e-4)[:2]
    print(
        "| Model | Run | Observable | Its coverage | Coverage of the probabilities |\n| --- | --- | --- | --- | --- |"
    )
    held = True
    with ProcessPoolExecutor(default_workers()) as pool:
        for case, shares in zip(cases, pool.map(partial(coverage, seeds=range(arguments.seeds)), cases)):
            print(f"| {case.name} | {case.run} | `{case.observable}` | {shares[0]:.1%} | {shares[1]:.1%} |", flush=True)
            held &= all(BAND[0] <= share <= BAND[1] for share in shares)
    sys.exit(0 if held else f"Some coverage is outside {BAND[0]:.0%} to {BAND[1]:.0%}.")


if __name__ == "__main__":
    main()
