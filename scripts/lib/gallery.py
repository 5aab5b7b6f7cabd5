"""Run the gallery's examples and draw their pictures. The US contact matrix needs HETSIM_TEST_DATA."""

import argparse
import os
import tempfile
import warnings
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hetsim
from hetsim.report.plots import style

FOLDER = Path(__file__).absolute().parents[2] / "docs" / "gallery"


class Picture(NamedTuple):
    """How to `draw` an example's campaign, the axes' labels, and `changes` to its study for the picture's sake."""

    draw: Callable[[hetsim.Campaign, Axes], object]
    x_label: str
    y_label: str
    changes: dict[str, Any] = {}  # noqa: RUF012


def observable(name: str, **options: Any) -> Callable[[hetsim.Campaign, Axes], object]:
    """Draws an observable of the first point."""
    return lambda campaign, ax: campaign[0].plot(name, ax=ax, **options)


def swept(name: str) -> Callable[[hetsim.Campaign, Axes], object]:
    """Draws an observable against the swept key."""
    return lambda campaign, ax: campaign.plot(name, ax=ax)


def states(stop: int | None = None) -> Callable[[hetsim.Campaign, Axes], object]:
    """Draws the steady share of the objects in each of the first states, for a model of one class."""

    def draw(campaign: hetsim.Campaign, ax: Axes) -> None:
        for method, result in campaign[0].items():
            shares = result.probabilities[0, :stop]
            style.curve(ax, method, np.arange(len(shares)), shares)
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        style.finish(ax, "", "")

    return draw


def write_amplification(campaign: hetsim.Campaign, ax: Axes) -> None:
    flows = [point["mean_field"].observables for point in campaign]
    amplifications = [64 * flow["erasures"].value / flow["writes"].value for flow in flows]
    style.curve(ax, "mean_field", [values["model.spare"] for values in campaign.parameters], amplifications)
    style.finish(ax, "", "")


def until(stop: float) -> dict[str, Any]:
    return {"times": {"stop": stop, "points": 61}}


def sweep(key: str, values: list[Any]) -> dict[str, Any]:
    return {"sweep": {f"model.{key}": values}}


PICTURES = {
    "cache": Picture(
        observable("objects", state=2), "object, from the most popular", "chance of being in the top list"
    ),
    "disks": Picture(
        swept("mean_time"),
        "disks down at once",
        "mean time in years",
        {"sweep": {"passage.until": [f"down >= {down}" for down in range(3, 9)]}},
    ),
    "tandem": Picture(
        swept("probability"), "places in each queue", "chance of filling first", sweep("room", [4, 6, 8, 10, 12, 14])
    ),
    "cluster": Picture(lambda campaign, ax: campaign[0].plot(ax=ax), "hours", "chance that service was lost"),
    "storm": Picture(
        swept("probability"), "clients", "chance within a day", sweep("clients", [150, 200, 250, 300, 350, 400])
    ),
    "timers": Picture(swept("hit_ratio"), "phases of the timer", "hit ratio", sweep("phases", [1, 2, 4, 8, 20])),
    "heavy-tails": Picture(
        swept("mean_response_time"),
        "cv of the job sizes",
        "mean response time",
        sweep("job_size.cv", [0.5, 1, 2, 3.16]),
    ),
    "seir-erlang": Picture(observable("cases", outcome="final"), "cases", "share of the replicas"),
    "two-choice": Picture(swept("mean_queue_length"), "servers", "mean queue length"),
    "supermarket": Picture(states(12), "jobs at a server", "share of the servers"),
    "work-stealing": Picture(states(12), "jobs at a server", "share of the servers"),
    "loss-nodes": Picture(
        swept("blocking"), "nodes", "share of the calls lost", sweep("nodes", [10, 20, 50, 100, 200])
    ),
    "closed-network": Picture(
        swept("throughput"), "users", "requests in a unit of time", sweep("counts.0", [5, 10, 15, 20, 30, 40, 50])
    ),
    "back-off": Picture(states(), "stage", "share of the stations"),
    "flash-drive": Picture(
        write_amplification,
        "share of spare pages",
        "write amplification",
        sweep("spare", [0.0625, 0.125, 0.1875, 0.25]),
    ),
    "bike-sharing": Picture(states(), "bikes at a station", "share of the stations"),
    "malware": Picture(observable("infected_share"), "time", "share infected", until(4)),
    "sirs": Picture(observable("state_shares", entry=0), "time", "share susceptible", until(4)),
    "outbreak": Picture(observable("attack_rate", outcome="final"), "share ever infected", "share of the replicas"),
    "households": Picture(observable("prevalence"), "time", "share infectious", until(20)),
    "us-contacts": Picture(observable("prevalence"), "day", "share infectious", until(80)),
    "cycle": Picture(observable("state_shares", entry=1), "time", "share in state y", until(4)),
    "dimerisation": Picture(observable("dimers"), "time", "dimers"),
}


def draw(name: str, scratch: Path) -> None:
    picture = PICTURES[name]
    campaign = hetsim.run(hetsim.example(name).study | picture.changes, scratch / f"{name}.h5")
    figure = Figure((6, 3.2), layout="constrained")
    ax = style.axes(figure.subplots())
    picture.draw(campaign, ax)
    ax.set(xlabel=picture.x_label, ylabel=picture.y_label)
    figure.savefig(FOLDER / f"{name}.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/draw_gallery", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(PICTURES)}")
    names = parser.parse_args().names or list(PICTURES)
    if strange := set(names) - set(PICTURES):
        parser.error(f"no example {min(strange)!r}; choose from {', '.join(PICTURES)}")
    warnings.simplefilter("ignore", hetsim.HetsimWarning)
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, chdir(os.environ.get("HETSIM_TEST_DATA", ".")):
        for name in names:
            draw(name, Path(scratch))
            print(f"Drew {name}.", flush=True)


if __name__ == "__main__":
    main()
