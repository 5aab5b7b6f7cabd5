"""The paper's cache experiments."""

from dataclasses import replace

import numpy as np

import hetsim
from hetsim import approx, sim
from scripts.lib.paper.output import Output, error, shipped, took

# n: the errors of mean field, refined mean field and simulation, and the time of each
ERROR_TABLE = {
    10: (0.0142, 0.00197, 0.00026, "10 ms", "10 ms", "4.3 s"),
    20: (0.0074, 0.00049, 0.00043, "11 ms", "13 ms", "4.6 s"),
    30: (0.0050, 0.00022, 0.00047, "14 ms", "17 ms", "4.9 s"),
    40: (0.0038, 0.00012, 0.00055, "13 ms", "22 ms", "6.1 s"),
    50: (0.0031, 0.00008, 0.00055, "17 ms", "30 ms", "5.7 s"),
}


def four_objects(output: Output) -> None:
    point = output.run(shipped("cache-four"))[0]
    with output.figure("four-objects", 1, 4, sharey=True) as panels:
        for k, panel in enumerate(panels):
            point.plot("trajectory", object=k, ax=panel)
            point.plot("objects", object=k, ax=panel).set(title=f"object {k + 1}", ylabel="probability of being cached")


def popularities(output: Output) -> None:
    point = output.run(shipped("cache-transient"))[0]
    with output.figure("popularities", 1, 4) as panels:
        for state, panel in enumerate(panels):
            point.plot("list_popularity", entry=state, ax=panel).set(
                title=point["refined"].states[state], ylabel="popularity"
            )


def eight_objects(output: Output) -> None:
    point = output.run(shipped("cache-eight"))[0]
    with output.figure("eight-objects", 1, 4) as panels:
        for state, panel in enumerate(panels):
            point.plot("objects", state=state, ax=panel).set(title=point["exact"].states[state], ylabel="probability")


def error_table(output: Output) -> None:
    study, rows = shipped("cache-errors"), []
    plain = output.run(
        {**study, "methods": ["simulation", "exact"], "simulation": {**study["simulation"], "control": False}},
        workers=1,
    )
    for point, without, (n, paper) in zip(output.run(study, workers=1), plain, ERROR_TABLE.items(), strict=True):
        mean_field, refined = error(point, "mean_field"), error(point, "refined")
        output.expect(
            abs(mean_field - paper[0]) < 1e-4 and abs(refined - paper[1]) < 1e-5,
            f"the errors at n = {n} are not the paper's",
        )
        rows.append(
            [
                n,
                f"{mean_field:.5f} ({paper[0]:.4f})",
                f"{n * mean_field:.3f}",
                f"{took(point['mean_field'].seconds)} ({paper[3]})",
                f"{refined:.6f} ({paper[1]:.5f})",
                f"{n * n * refined:.3f}",
                f"{took(point['refined'].seconds)} ({paper[4]})",
                f"{error(without, 'simulation'):.5f} ({paper[2]:.5f})",
                f"{took(without['simulation'].seconds)} ({paper[5]})",
                f"{error(point, 'simulation'):.6f}",
                took(point["simulation"].seconds),
            ]
        )
    info = plain[0]["simulation"].info
    output.table(
        "Mean per-object error",
        "Zipf 0.5 and two lists of 0.3 n, against the exact answer, on one core. "
        f"Each simulation is {info['replicas'] * info['duration']:.1e} requests.",
        [
            "n",
            "Mean field",
            "x n",
            "Time",
            "Refined",
            "x n²",
            "Time",
            "Simulation",
            "Time",
            "With control variate",
            "Time",
        ],
        rows,
    )


def variance_claim(output: Output) -> None:
    """The appendix says that W gives the mean square distance of a list's popularity from its mean field."""
    times, replicas, rows = np.linspace(0, 200, 41), 2_000 if output.quick else 40_000, []
    with output.figure("variance", 1, 3) as panels:
        for copies, panel in zip((1, 4, 16), panels):
            rates = np.repeat(hetsim.zipf(20, 0.8), copies)
            cache = hetsim.RandomCache(rates, copies * np.array([5, 3, 2]))
            simulated = sim.simulate(cache, times, replicas=replicas, seed=1, trajectories="all")
            popularity = np.array([(simulated.trajectory(r).states == 3) @ rates / copies for r in range(replicas)])
            squares = (popularity - approx.mean_field(cache, times).observable("list_popularity").value[:, 3]) ** 2
            mean, half = squares.mean(axis=0), 1.96 * squares.std(axis=0, ddof=1) / np.sqrt(replicas)
            predicted = approx.refined(cache, times).observable("list_popularity").variance[:, 3]
            # Both are drawn as observables, so that they get their methods' colours.
            curves = {
                "simulation": hetsim.Estimate(mean, mean - half, mean + half),
                "refined": hetsim.Estimate(predicted),
            }
            for method, estimate in curves.items():
                replace(simulated, method=method, observables={"variance": estimate}).plot(ax=panel)
            panel.set(title=f"n = {cache.n}", ylabel="mean square distance, list 3")
            rows.append(
                [
                    cache.n,
                    f"{mean[-1]:.3e} ± {half[-1]:.1e}",
                    f"{predicted[-1]:.3e}",
                    f"{predicted[-1] / mean[-1] - 1:+.1%}",
                ]
            )
    output.expect(abs(predicted[-1] - mean[-1]) < 2 * half[-1] + 0.02 * mean[-1], "W does not give the variance")
    output.table(
        "The variance of a list's popularity",
        f"List 3 at time 200, for 1, 4 and 16 copies of the cache of 20 objects, from {replicas:,} replicas.",
        ["n", "Simulated mean square distance from mean field", "By W", "Difference"],
        rows,
    )
