"""Plots of a sample: its answer against an input, the law of that answer, and the inputs that matter most."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hetsim.campaign.results import Campaign
from hetsim.campaign.study import sample
from hetsim.campaign.uncertainty.draws import settings
from hetsim.campaign.uncertainty.importance import Importance, input_name
from hetsim.report import words
from hetsim.report.figures.digits import Reading
from hetsim.report.plots import style
from hetsim.report.plots.decisions import BARS
from hetsim.report.sweep_keys import SweepKeys

Marks = Sequence[tuple[int, str, Reading]]
"""Figures, each with the number of its point and its method."""


def draw_scatter(ax: Axes, campaign: Campaign, marks: Marks, against: str | None) -> str:
    """Draw each figure at its point's value of a key, and return that key's name.

    By default it is the drawn key whose ranks follow those of the figures most closely.
    """
    marks = [mark for mark in marks if mark[1] in style.METHODS]
    drawn = [key for keys in sample.inputs(campaign.study["sample"]) for key in keys]
    against = against or max(drawn, key=lambda key: _closeness(_positions(campaign, key)[0], marks))
    positions, names = _positions(campaign, against)
    swept = SweepKeys([values for values, _ in settings(campaign)])
    count = len(swept.parameters)
    by_colour = 1 < count <= len(style.SETTINGS)  # the colour then tells the setting, and the marker the method
    clouds = defaultdict(list)
    for point, method, reading in marks:
        clouds[method, point % count if by_colour else 0].append(
            (positions[point], reading.value, bool(reading.caveats))
        )
    for (method, setting), cloud in clouds.items():
        look = {"color": style.SETTINGS[setting], "label": style.literal(swept.setting(setting))} if by_colour else {}
        x, y, marked = zip(*cloud)
        style.curve(ax, method, x, y, marked=marked, linestyle="", markersize=4, alpha=0.7, **look)
    if names:
        style.name_ticks(ax, names)
        ax.set_xlim(-0.5, len(names) - 0.5)
    elif style.suit_a_log_scale(positions):
        ax.set_xscale("log")
    return input_name((against,))


def _positions(campaign: Campaign, key: str) -> tuple[list[float], list[str]]:
    """Each point's place on an axis, and the names of those places if the key's values are not numbers."""
    values = [own[key] for own in campaign.parameters]
    if all(type(value) in (int, float) for value in values):
        return values, []
    names, positions = np.unique(list(map(words.swept_value, values)), return_inverse=True)
    return positions.tolist(), names.tolist()


def _closeness(positions: list[float], marks: Marks) -> float:
    """The size of the covariance of the ranks."""
    pairs = np.array([(positions[point], reading.value) for point, _, reading in marks])
    x, y = (np.searchsorted(np.sort(own), own) for own in pairs.T)
    return abs(float((x - x.mean()) @ (y - y.mean())))


def plot_importance(importance: Importance, ax: Axes | None = None) -> Axes:
    """Each input's total and first-order index as bars with their intervals, the most important on top."""
    ax, inputs = style.axes(ax), importance.inputs[:BARS]
    kinds = {"with interactions": importance.total, "alone": importance.first}
    for position, (label, indices) in enumerate(kinds.items()):
        places = style.dodged(np.arange(len(inputs)), position, len(kinds), step=0.38)
        estimates = [indices[keys[0]] for keys in inputs]
        ax.barh(places, [own.value for own in estimates], 0.36, color=style.SETTINGS[position], label=label)
        ax.hlines(places, [own.low for own in estimates], [own.high for own in estimates], color="black")
    ax.set_yticks(range(len(inputs)), [style.literal(input_name(keys).replace(" with ", ",\n")) for keys in inputs])
    ax.invert_yaxis()
    ax.set_xlim(0, 1)
    label = f"share of the variance of {importance.observable.replace('_', ' ')}"
    return style.finish(ax, label + "\n(has a caveat)" * (importance.caveat is not None), "")
