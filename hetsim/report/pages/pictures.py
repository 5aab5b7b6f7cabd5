"""Which plots the report holds, each drawn as a PNG. A plot with nothing to show is left out."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hetsim.campaign.results import Campaign
from hetsim.compare.comparison import Comparison
from hetsim.core.results import outcomes
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import SIMULATION
from hetsim.report.figures.courses import count_entries
from hetsim.report.summary.compose import Summary
from hetsim.report.summary.point import OUTCOME_NAMES, main_plot
from hetsim.report.sweep_keys import SweepKeys
from hetsim.support.errors import InputError

SIZE = (5.0, 3.7)
"""In inches. Labels are then legible on a phone, and two plots fit side by side on a laptop."""
TALL_SIZE = (5.0, 4.8)
"""Leaves room under a plot for the differences between the methods."""
DOTS_PER_INCH = 200
"""Sharp on a screen that has two dots to a CSS pixel."""
MAX_OBSERVABLE_PLOTS = 6
"""Three rows of two on a laptop. Each further picture adds to the size of the page and the time to draw it."""


class Picture(NamedTuple):
    """`png` is in base 64, and `name` says what it shows to a reader who cannot see it."""

    name: str
    png: str


def main(summary: Summary) -> Picture | None:
    """The plot of the answer."""
    if summary.plot is None:
        return None
    return next(_drawn("The main plot. " + " ".join(summary.answer), summary.plot), None)


def of_point(point: Comparison, quantities: Sequence[Quantity], tolerance: str) -> dict[str, list[Picture]]:
    """The further plots of a study with one point, under their headings."""
    if not point or any("until" in result.info for result in point.values()):  # its main plot shows it all
        return {}
    result = next(iter(point.values()))
    details = [name for name, meaning in result.meanings.items() if meaning.role == "detail" and result.times is None]
    names = [quantity.observable for quantity in quantities] + details
    plottable = [name for name in dict.fromkeys(names) if _has_something_to_show(point, name)]
    return {
        "Each observable, with the differences between the methods": [
            picture for name in plottable[:MAX_OBSERVABLE_PLOTS] for picture in _observable(point, name, tolerance)
        ],
        "Single runs": list(_single_runs(point)),
        "Each object": list(_objects(point)),
    }


def of_sweep(campaign: Campaign, summary: Summary) -> dict[str, list[Picture]]:
    """The further plots of a sweep, under their headings."""
    ranked = SweepKeys(campaign.parameters).trend_axis() is None
    costs: dict[str, Callable[..., Any]] = {
        name: partial(campaign.plot, name, ranked=ranked) for name in ("error", "seconds")
    }
    further = (
        "What matters most" if campaign.answer is not None or "sample" in campaign.study else "The other observables"
    )
    groups = {further: summary.further_plots, "Each method's error and computing time": costs}
    return {
        heading: [picture for name, plot in plots.items() for picture in _drawn(name, plot)]
        for heading, plots in groups.items()
    }


def of_swept_point(point: Comparison, quantities: Sequence[Quantity]) -> list[Picture]:
    """The main plot of one point of a sweep."""
    plot = main_plot(point, quantities[0]) if point else None
    return [] if plot is None else list(_drawn(point.description, plot))


def _has_something_to_show(point: Comparison, name: str) -> bool:
    """Whether an observable is a curve or has entries. One number is better read from a table."""
    result = next((result for result in point.values() if name in result.observables), None)
    if result is None or not np.any(result.observables[name].value):
        return False
    return count_entries(result, name) is not None or (result.times is not None and len(result.times) > 1)


def _observable(point: Comparison, name: str, tolerance: str) -> Iterator[Picture]:
    """The observable, and beneath it each method's difference from the reference if there is one."""
    if all(point.difference(method, name) is None for method in point):
        return _drawn(name, partial(point.plot, name))

    def draw(figure: Figure) -> None:
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        point.plot(name, ax=below, tolerance=tolerance)
        point.plot(name, ax=above)
        below.set_xlabel(above.get_xlabel())
        above.set_xlabel("")

    return _saved(f"{name}, and the differences between the methods", draw, TALL_SIZE)


def _single_runs(point: Comparison) -> Iterator[Picture]:
    if SIMULATION not in point:
        return
    simulation = point[SIMULATION]
    for name in simulation.outcome_names:
        for kind in outcomes.KINDS:
            if np.ptp(simulation.outcome(name, kind).samples) > 0:
                yield from _drawn(f"{name}, {OUTCOME_NAMES[kind]}", partial(point.plot, name, outcome=kind))
    yield from _drawn("One trajectory", partial(point.plot, "trajectory"))


def _objects(point: Comparison) -> Iterator[Picture]:
    if any(result.probabilities.shape[-2] > 1 for result in point.values()):
        yield from _drawn("Each object's probability", partial(point.plot, "objects"))


def _drawn(name: str, plot: Callable[..., Any]) -> Iterator[Picture]:
    """The picture of a plot that takes `ax=`, if the results hold what it needs."""
    return _saved(name, lambda figure: plot(ax=figure.subplots()), SIZE)


def _saved(name: str, draw: Callable[[Figure], Any], size: tuple[float, float]) -> Iterator[Picture]:
    figure, content = Figure(size, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's label in a script that the font lacks
        try:
            draw(figure)
        except InputError:  # such as a trajectory that was not kept
            return
        figure.savefig(content, format="png", dpi=DOTS_PER_INCH)
    yield Picture(name, base64.b64encode(content.getvalue()).decode())
