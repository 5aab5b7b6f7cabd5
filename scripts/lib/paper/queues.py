"""The paper's two-choice experiments."""

from dataclasses import replace

import numpy as np

import hetsim
from scripts.lib.paper.output import Output, error, shipped

HETEROGENEOUS = ("simulation", "mean_field", "refined")


def two_choice(output: Output) -> None:
    study = shipped("two-choice")
    strong = output.run(study)
    even = {"n": 10, "seed": 1, "uniform": [1.0, 1.4]}
    light = output.run({**study, "model": {**study["model"], "service_rates": even}})
    steady = list(strong)
    sizes = [point.parameters["model.service_rates.n"] for point in steady]

    with output.figure("queue-length", 1, 4, sharey=True) as panels:
        for n, over_time, point, panel in zip(sizes, output.run(shipped("two-choice-transient")), steady, panels):
            over_time.plot("mean_queue_length", ax=panel)
            for method in HETEROGENEOUS:
                _after_the_end(point[method], 110).plot(ax=panel)
            panel.set(title=f"n = {n}", xticks=[0, 25, 50, 75, 110], xticklabels=[0, 25, 50, 75, "steady"])

    with output.figure("heterogeneity", 1, 2, sharey=True) as panels:
        for campaign, title, panel in zip((strong, light), ("speeds 0.5, 2, and 1 to 1.4", "speeds 1 to 1.4"), panels):
            campaign.plot("error", ax=panel).set(title=title, xlabel="n", xticks=sizes)

    with output.figure("tails", 2, 4, sharey="row") as panels:
        for index, panel in enumerate(panels):
            point = steady[index % 4]
            shown = replace(point, results={method: point[method] for method in HETEROGENEOUS})
            shown.plot("queue_tail", log=index >= 4, ax=panel).set(
                title=f"n = {sizes[index % 4]}", xlim=(-0.5, 14), ylabel="share with s jobs or more"
            )

    rows = []
    for spread, campaign in (("strong", strong), ("light", light)):
        for n, point in zip(sizes, campaign):
            simulated, *others = (point[method].observable("mean_queue_length") for method in HETEROGENEOUS)
            lengths = [
                f"{simulated.value:.4f} ± {simulated.high - simulated.value:.4f}",
                *(f"{other.value:.4f}" for other in others),
            ]
            errors = [error(point, method) for method in point if method != "simulation"]
            output.expect(
                errors[1] < errors[0] and errors[1] < errors[3], f"refined is not the best at n = {n}, {spread} spread"
            )
            rows.append([spread, n, *lengths, *(f"{value:.4f}" for value in errors), f"{point.noise:.4f}"])
    output.table(
        "Two-choice in steady state",
        "The mean queue length by three methods, and then the error of four against the simulation. "
        "The paper gives plots only.",
        [
            "Spread",
            "n",
            "Simulation",
            "Mean field",
            "Refined",
            "Error: mean field",
            "Refined",
            "Homogeneous mean field",
            "Homogeneous refined",
            "Simulation's noise",
        ],
        rows,
    )


def _after_the_end(result: hetsim.Result, time: float) -> hetsim.Result:
    """The steady-state mean queue length as a single point in time."""
    length = result.observable("mean_queue_length")
    value, low, high = (None if part is None else np.array([part]) for part in (length.value, length.low, length.high))
    return replace(result, times=np.array([time]), observables={"mean_queue_length": hetsim.Estimate(value, low, high)})
