"""What a campaign costs beyond its solvers."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hetsim
from hetsim.report.summary.compose import summarise
from scripts.lib.benchmarks.harness import in_new_process, on_cores, scratch, show, timed

CACHE = {"kind": "cache", "rates": {"zipf": 0.5, "n": 50}, "lists": [15, 15]}
ISHIGAMI = {"model.x": (0.3139, 0.5576), "model.y": (0.4424, 0.4424), "model.z": (0, 0.2437)}
"""The first-order and the total index of each argument of Ishigami's function, from their closed forms."""


def overhead() -> None:
    """All four methods at each point, with trajectories, on one core, so that nothing hides behind the solvers."""
    study = {"model": CACHE, "simulation": {"duration": 8e5, "replicas": 10, "seed": 1}}
    hetsim.run(study, scratch() / "first.h5", workers=1)
    sweep = {"model.rates.zipf": np.linspace(0.2, 1.0, 250)}
    path = scratch() / "sweep.h5"
    whole = timed(lambda: hetsim.run({**study, "sweep": sweep}, path, workers=1, progress=False))
    solving = sum(result.seconds for point in hetsim.load(path) for result in point.values())
    detail = f"{solving:.1f} s of {whole:.1f} s in the solvers"
    show("250 points: % of the time outside the solvers", 100 * (1 - solving / whole), detail, at_most=10)


def _replicating(folder: Path, keys: dict[str, Any], replicas: int) -> Iterator[None]:
    for count in (100, replicas):
        simulation = {**keys["simulation"], "replicas": count, "seed": 1}
        study = {**keys, "model": CACHE, "methods": ["simulation"], "simulation": simulation}
        hetsim.run(study, folder / "replicas.h5", workers=1, overwrite=True, progress=False)
        yield None


def memory() -> None:
    cases: dict[str, dict[str, Any]] = {
        "over time, keeping all trajectories": {
            "times": {"stop": 100, "points": 21},
            "simulation": {"trajectories": "all"},
        },
        "in steady state": {"simulation": {"duration": 1_000}},
    }
    for name, keys in cases.items():
        few, many = (in_new_process(_replicating, scratch(), keys, replicas)[1] for replicas in (10_000, 100_000))
        show(
            f"peak memory, 100,000 replicas over 10,000, {name}",
            many / few,
            f"{few / 1e6:.0f} MB and {many / 1e6:.0f} MB",
            at_most=1.2,
        )


def two_workers(points: int = 1_000) -> None:
    """Whole calls of `run`, with the checking of the points, the start of a helper and the writing of the file."""
    simulation = {"relative_precision": {"miss_ratio": 0.01}, "seed": 1}
    for method in ("simulation", "refined"):
        study = {"model": CACHE, "methods": [method], "simulation": simulation}
        hetsim.run(study, scratch() / "first.h5", workers=1, overwrite=True)
        study["sweep"] = {"model.rates.zipf": np.linspace(0.2, 1.0, points)}
        run = partial(hetsim.run, study, scratch() / "short.h5", overwrite=True, progress=False)
        with on_cores(2):
            one, two = (timed(partial(run, workers=workers)) for workers in (1, 2))
        show(
            f"{points:,} short points by {method}: two workers over one",
            one / two,
            f"{one:.1f} s and {two:.1f} s",
            at_least=1.7,
        )


def _ishigami(x: float, y: float, z: float) -> hetsim.Model:
    """One object, whose observable has the function's value in both of its states."""
    value = np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)
    rules = [hetsim.Rule(hetsim.Move(0, 1)), hetsim.Rule(hetsim.Move(1, 0))]
    return hetsim.Model(["a", "b"], rules, "a", n=1).with_observables(f=hetsim.Observable([value, value]))


def _ishigami_study(points: int) -> dict[str, Any]:
    laws = {key: {"uniform": [-np.pi, np.pi]} for key in ISHIGAMI}
    return {"model": _ishigami, "methods": ["exact"], "sample": {"points": points, "seed": 1, **laws}}


def sobol_indices() -> None:
    found = hetsim.run(_ishigami_study(1_024), scratch() / "ishigami.h5", progress=False).importance("f")
    pairs = [pair for key, truths in ISHIGAMI.items() for pair in zip((found.first[key], found.total[key]), truths)]
    widest = max(index.high - index.low for index, _ in pairs)
    error = max(abs(index.value - truth) for index, truth in pairs)
    show("Ishigami indices from 1,024 points: the largest error", error, at_most=0.03)
    inside = sum(index.low <= truth <= index.high for index, truth in pairs)
    show("  those of the six that lie in their intervals", inside, f"the widest is {widest:.3f}", at_least=6)


def _sampling(folder: Path, points: int) -> Iterator[None]:
    for count in (8, points):
        campaign = hetsim.run(_ishigami_study(count), folder / "points.h5", workers=1, overwrite=True, progress=False)
        summarise(campaign)
        yield None


def memory_of_points(points: int = 1_000) -> None:
    few, many = (in_new_process(_sampling, scratch(), count)[1] for count in (points, 10 * points))
    detail = f"{few / 1e6:.0f} MB and {many / 1e6:.0f} MB, run and summed up"
    show(f"peak memory, {10 * points:,} sampled points over {points:,}", many / few, detail, at_most=2)
