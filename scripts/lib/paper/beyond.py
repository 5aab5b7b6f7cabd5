"""Experiments that the paper's solvers could not reach."""

from typing import Any

import numpy as np

import hetsim
from hetsim import approx, exact, sim
from hetsim.report.plots import style
from scripts.lib.paper.output import Output, error, shipped, took

APPROXIMATIONS = ("mean_field", "refined")


def error_against_n(output: Output) -> None:
    sizes = [10, 30, 100, 300, 1_000, 3_000, 10_000, 30_000, 100_000][: 5 if output.quick else None]
    study = {
        **shipped("cache-errors"),
        "methods": ["mean_field", "refined", "exact"],
        "sweep": {"model.rates.n": sizes},
    }
    campaign = output.run(study, workers=1)
    with output.figure("error-against-n", 1, 1) as (panel,):
        campaign.plot("error", ax=panel).set(xlabel="n")
    output.table(
        "Error out to large n",
        "The cache of the error table, against the exact answer.",
        ["n", "n x mean field's error", "n² x refined error", "Time, refined", "Time, exact"],
        (
            [
                f"{n:,}",
                f"{n * error(point, 'mean_field'):.4f}",
                f"{n * n * error(point, 'refined'):.4f}",
                took(point["refined"].seconds),
                took(point["exact"].seconds),
            ]
            for n, point in zip(sizes, campaign)
        ),
    )


def error_over_time(output: Output) -> None:
    """The paper's main theorem, against a simulation with the control variate."""
    sizes, rows = [10, 30, 100, 300, 1_000, 3_000, 10_000][: 3 if output.quick else None], list[Any]()
    for n in sizes:
        cache, times = hetsim.RandomCache(hetsim.zipf(n, 0.5), list_fractions=[0.3, 0.3]), np.linspace(0, 5 * n, 21)[1:]
        replicas = 2_000 if output.quick else int(np.clip(2e7 / n, 1_000, 500_000))
        simulated = sim.simulate(cache, times, replicas=replicas, seed=1, trajectories=0)
        point = hetsim.Comparison.of(cache, simulated, approx.mean_field(cache, times), approx.refined(cache, times))
        miss_ratios = {method: point[method].observables["miss_ratio"] for method in point}
        gaps = [abs(miss_ratios[method].value - miss_ratios["simulation"].value).mean() for method in APPROXIMATIONS]
        noise = np.sqrt(2 / np.pi) * miss_ratios["simulation"].standard_error.mean()
        rows.append([*(error(point, method) for method in APPROXIMATIONS), point.noise, *gaps, noise])
    with output.figure("error-over-time", 1, 2) as panels:
        for panel, columns, title in zip(panels, np.hsplit(np.array(rows), 2), ("Each object", "The miss ratio")):
            for method, errors in zip(APPROXIMATIONS, columns.T):
                style.curve(panel, method, sizes, errors)
            panel.fill_between(sizes, columns[:, 2], columns.min() / 2, color="0.88", label="simulation's noise")
            style.finish(style.axes(panel), "n", "error, averaged over time").set(
                title=title, xscale="log", yscale="log"
            )
    output.table(
        "Error over time",
        "The same cache as it warms up, at 20 times up to 5 n, against the simulation. Errors are per object.",
        ["n", "n x mean field's error", "n² x refined error", "n² x the simulation's noise"],
        (
            [f"{n:,}", f"{n * row[0]:.3f}", f"{n * n * row[1]:,.2f}", f"{n * n * row[2]:,.2f}"]
            for n, row in zip(sizes, rows)
        ),
    )


def error_against_time(output: Output) -> None:
    requests = np.geomspace(1e6, 1e7, 2) if output.quick else np.geomspace(1e6, 1e9, 7)
    with output.figure("error-against-time", 1, 2, sharey=True) as panels:
        for n, panel in zip((50, 1_000), panels):
            cache = hetsim.RandomCache(hetsim.zipf(n, 0.5), list_fractions=[0.3, 0.3])
            truth = exact.solve(cache)
            runs = {
                "simulation": [
                    sim.simulate(cache, duration=total / 8, replicas=8, seed=1, workers=1) for total in requests
                ],
                "simulation, no control variate": [
                    sim.simulate(cache, duration=total / 8, replicas=8, seed=1, workers=1, control=False)
                    for total in requests
                ],
                "mean field": [approx.mean_field(cache)],
                "refined": [approx.refined(cache)],
            }
            for name, results in runs.items():
                errors = [error(hetsim.Comparison.of(cache, result, truth), result.method) for result in results]
                dashes = {"linestyle": ":"} if "no control" in name else {}
                style.curve(
                    panel, results[0].method, [result.seconds for result in results], errors, label=name, **dashes
                )
            panel.axvline(truth.seconds, color="black", linestyle=":", label="exact")
            style.finish(style.axes(panel), "seconds on one core", "mean per-object error").set(
                title=f"n = {n:,}", xscale="log", yscale="log"
            )
