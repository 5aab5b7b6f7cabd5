"""How often the intervals of first passages and of rare values hold the exact answer."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

import hetsim
from hetsim import Estimate
from scripts.lib.coverage.random_models import draw
from scripts.lib.rare_cases import CASES, POOR_SCORE

ROWS = {**CASES, "The tandem with room for 8, under a poor score": POOR_SCORE}
LEAST_COVERED = 0.92
Each = Callable[..., Iterable[Any]]


def _judged(estimate: Estimate, truth: Any) -> list[tuple[bool, bool]]:
    """For each entry, whether it is covered and whether it is marked."""
    covered = (estimate.low <= truth * (1 + 1e-9)) & (truth * (1 - 1e-9) <= estimate.high)
    return list(
        zip(
            np.ravel(covered),
            np.ravel(np.broadcast_to(estimate.caveat is not None and estimate.marked, np.shape(covered))),
        )
    )


def _estimate(row: str, seed: int) -> Estimate:
    return ROWS[row].simulated(seed)[0]


def random_passage(seed: int) -> list[tuple[bool, bool]]:
    """A random model, until some state holds unusually many or few objects: by its last time, and ever."""
    problem, random, found = draw(seed), np.random.default_rng(seed), []
    model, state = problem.model, int(random.integers(len(problem.model.states)))
    model = model.with_observables(chosen=hetsim.Observable(np.arange(len(model.states)) == state))
    until = f"chosen {random.choice(['>=', '<='])} {random.integers(model.n + 1)}"
    for times in [problem.times[-1:]] if model.changes_with_time else [problem.times[-1:], None]:
        with warnings.catch_warnings(action="ignore", category=hetsim.HetsimWarning):
            try:
                exact = hetsim.first_passage(model, until, times, method="exact")
            except (hetsim.InputError, hetsim.SolverError):
                continue
            if "reason" not in exact.info and np.all(exact.probability.value > 1e-30):
                simulated = hetsim.first_passage(
                    model, until, times, seed=seed, workers=1, max_seconds=5, progress=False
                )
                name = "mean_time" if times is None else "probability"
                found += _judged(simulated.result.observables[name], exact.result.observables[name].value)
    return found


def table(seeds: int, models: range, only: str, each: Each = map) -> list[str]:
    """Print the rows whose name holds `only`, and return those that cover too seldom.

    Where the full chain is too large, the truth is the mean of all the runs.
    """
    print("| Case | Runs | Marked | Unmarked intervals that cover |\n" + "| --- " * 4 + "|")
    failed = []
    for row in (row for row in [*ROWS, "Random models"] if only in row):
        if row in ROWS:
            estimates = list(each(partial(_estimate, row), range(seeds)))
            truth = ROWS[row].truth or np.mean([estimate.value for estimate in estimates])
            judged = [pair for estimate in estimates for pair in _judged(estimate, truth)]
        else:
            judged = [pair for pairs in each(random_passage, models) for pair in pairs]
        covered, marked = np.transpose(judged)
        share = covered[~marked].mean() if not marked.all() else 1.0
        print(f"| {row} | {len(judged)} | {marked.mean():.1%} | {share:.1%} |", flush=True)
        failed += [row] * bool(share < LEAST_COVERED)
    return failed
