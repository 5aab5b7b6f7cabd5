"""Running one case with many seeds."""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import hetsim
from hetsim import exact, sim
from hetsim.core.results.quantity import Quantity
from hetsim.support.arrays import widened


class Case(NamedTuple):
    """A model and a way to run it. Over time, the last time counts.

    `truth` gives the exact result, where `exact.solve` on the same model cannot. With a `baseline`, the
    estimate is the difference from that model's, whose seed is `seed_shift` further on.
    """

    name: str
    run: str
    model: hetsim.Model
    observable: str
    options: dict[str, Any]
    truth: Callable[[], hetsim.Result] | None = None
    baseline: hetsim.Model | None = None
    seed_shift: int = 0

    def __str__(self) -> str:
        return f"{self.name}, {self.run}"


class Shares(NamedTuple):
    """Shares of the runs, but for `objects`, which is that of all the observed probabilities in unmarked runs."""

    covered: float
    marked: float
    missed_unmarked: float
    objects: float


def measure(case: Case, seeds: Iterable[int]) -> Shares:
    truth = case.truth() if case.truth else exact.solve(case.model, case.options.get("times"))
    when = () if truth.times is None else (-1,)
    value = np.asarray(_estimate(case, truth, exact.solve(case.baseline) if case.baseline else None).value)[when]
    runs, objects = [], list[bool]()
    for seed in seeds:
        with warnings.catch_warnings(action="ignore", category=hetsim.HetsimWarning):
            run: Any = partial(sim.simulate, workers=1, trajectories=0, progress=False, **case.options)
            result = run(case.model, seed=seed)
            baseline = run(case.baseline, seed=seed + case.seed_shift) if case.baseline else None
            estimate = _estimate(case, result, baseline)
        covered = estimate.low[when] <= value <= estimate.high[when]
        marked = estimate.caveat is not None and estimate.marked[when]
        runs.append((covered, marked, not covered and not marked))
        if result.caveat is None:
            p = widened(truth.probabilities, len(result.states))[..., : len(result.states)]
            seen = (
                (result.probabilities > 0) & (result.probabilities < 1) if result.observed is None else result.observed
            )
            objects.extend(((result.low <= p) & (p <= result.high))[when][seen[when]])
    covered, marked, missed = np.mean(runs, axis=0)
    return Shares(covered, marked, missed, float(np.mean(objects)) if objects else math.nan)


def _estimate(case: Case, result: hetsim.Result, baseline: hetsim.Result | None) -> hetsim.Estimate:
    if baseline is not None:
        return hetsim.difference(result, baseline, case.observable)
    return Quantity.named(case.observable).estimate(result)
