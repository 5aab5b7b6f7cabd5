"""How often `best` is wrong among 30 close candidates, and its work beside that of equal runs with the same guarantee.

The exact solver gives the true values. Work is the model time that is simulated, over all replicas and candidates.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import cache
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

import hetsim

SPEEDS = np.linspace(1.0, 1.29, 30).round(2).tolist()
OBSERVABLE, TOLERANCE, CONFIDENCE = "mean_response_time", 0.005, 0.95
FIRST_RUN: dict[str, Any] = {"duration": 1_000, "warmup": 100, "replicas": 32, "control": False, "workers": 1}
"""The first runs are short, so that the candidates near the best take several looks."""
MOST_WRONG, MOST_WORK = 0.05, 1 / 3


class Outcome(NamedTuple):
    decided: bool
    wrong: bool
    work: float


@cache
def pair(speed: float) -> hetsim.Model:
    """Two servers share a speed of 2. An even split is best, and the response time rises slowly away from it."""
    return hetsim.Supermarket([speed, 2 - speed], 0.6, buffer=4)


@cache
def true_values() -> Any:
    return np.array([hetsim.exact.solve(pair(speed)).observables[OBSERVABLE].value for speed in SPEEDS])


def outcome(seed: int) -> Outcome:
    with warnings.catch_warnings(action="ignore", category=hetsim.HetsimWarning):
        pick = hetsim.best(
            pair, SPEEDS, minimize=OBSERVABLE, tolerance=TOLERANCE, seed=seed, progress=False, **FIRST_RUN
        )
    is_wrong = true_values()[pick.position] > true_values().min() + TOLERANCE
    spans = (trial.length + trial.runs * FIRST_RUN["warmup"] for trial in pick.tried)
    return Outcome(pick.decided, bool(is_wrong), FIRST_RUN["replicas"] * sum(spans))


def work_of_equal_runs(common_numbers: bool) -> float:
    """The work at which the lowest of equal runs is within the tolerance, by Bonferroni's inequality over the others.

    The variances are taken as known, from long runs, and warm-ups are left out. Both favour the equal runs.
    """
    long_run: dict[str, Any] = FIRST_RUN | {"duration": 5_000, "replicas": 128}
    runs = [
        hetsim.sim.simulate(pair(speed), seed=0 if common_numbers else at, **long_run)
        for at, speed in enumerate(SPEEDS)
    ]
    best = runs.pop(int(true_values().argmin()))
    error = max(hetsim.difference(run, best, OBSERVABLE).standard_error for run in runs)
    z = ndtri(1 - (1 - CONFIDENCE) / len(runs))
    return float(len(SPEEDS) * long_run["replicas"] * long_run["duration"] * (z * error / TOLERANCE) ** 2)


def table(seeds: int, each: Callable[..., Iterable[Outcome]] = map) -> list[str]:
    """Print the row for this many seeds, which `each` maps over, and return the targets that it misses."""
    outcomes = list(each(outcome, range(seeds)))
    decided, wrong, work = (mean(column) for column in zip(*outcomes))
    paired, independent = (work / work_of_equal_runs(common) for common in (True, False))
    within = int((true_values() <= true_values().min() + TOLERANCE).sum())
    print("| Candidates | Within the tolerance | Decided | Wrong | Work over equal runs: paired; independent |")
    print("| --- " * 5 + "|")
    print(f"| {len(SPEEDS)} | {within} | {decided:.1%} | {wrong:.1%} | {paired:.2f}; {independent:.2f} |")
    return ["best is too often wrong"] * (wrong > MOST_WRONG) + ["best takes too much work"] * (paired > MOST_WORK)
