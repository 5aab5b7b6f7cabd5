"""The chance that an event has happened, against time."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.result import Result
from hetsim.passage.result import CURVE
from hetsim.report import words
from hetsim.report.plots import style
from hetsim.support.errors import InputError

LOWEST_SHARE = 1e-6
"""A curve starts at this share of its last value. Before that it falls as a high power of time, and tells little."""


def plot_passage(results: Mapping[str, Result], ax: Axes | None) -> Axes:
    """Each method's curve on log axes, with its interval. The times that were asked for are points."""
    curves = {method: own.details[CURVE] for method, own in results.items() if own.details[CURVE][:2, -1].all()}
    run = Diagnostics.of(next(iter(results.values())).info)
    if not curves:
        raise InputError(f"{run.reason or 'No run saw the event'}, so there is no curve to draw.")
    ax = style.axes(ax)
    for method, curve in curves.items():
        result = results[method]
        probability = result.observables["probability"]
        asked = np.ravel(probability.value)
        lowest = np.min(asked[asked > 0], initial=LOWEST_SHARE * curve[1, -1])
        times, value, low, high = curve[:, (curve[0] > 0) & (curve[1] >= lowest)]
        band: dict[str, Any] = {} if probability.low is None else {"low": np.maximum(low, lowest / 2), "high": high}
        style.curve(ax, method, times, value, marked=result.times is None and probability.marked, marker="", **band)
        if result.times is not None:
            style.points(ax, method, result.times[asked > 0], probability.at(asked > 0), linestyle="", label="_")
    ax.set(xscale="log", yscale="log")
    return style.finish(ax, "time t", textwrap.fill(f"chance that {words.shortened(words.event(run))} by time t", 40))
