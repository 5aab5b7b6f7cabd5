"""The look that every plot shares."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter
from matplotlib.transforms import offset_copy

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
METHODS: dict[str, dict[str, Any]] = {
    "simulation": {"color": "#0072B2", "linestyle": "-", "marker": "o", "zorder": 2},
    "mean_field": {"color": "#009E73", "linestyle": "--", "marker": "s", "zorder": 3},
    "refined": {"color": "#D55E00", "linestyle": "-.", "marker": "^", "zorder": 4},
    "exact": {"color": "#000000", "linestyle": ":", "marker": "x", "zorder": 5},
    "homogeneous_mean_field": {"color": "#CC79A7", "linestyle": "--", "marker": "D", "zorder": 3},
    "homogeneous_refined": {"color": "#E69F00", "linestyle": "-.", "marker": "v", "zorder": 3},
    "replay": {"color": "#7B3294", "linestyle": "-", "marker": "P", "zorder": 5},
}
SETTINGS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#7B3294")
CAVEAT: dict[str, Any] = {"label": "has a caveat", "color": "#B3261E", "linestyle": "", "marker": "*", "zorder": 6}
MARKERS_UP_TO = 25


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def curve(
    ax: Axes, method: str, x: Any, y: Any, low: Any = None, high: Any = None, marked: Any = None, **options: Any
) -> None:
    """One method's line, with its interval as a band, or as a bar for a single point. `marked` points get a star."""
    look = {**METHODS[method], "label": method.replace("_", " "), "markersize": 5, "fillstyle": "none", **options}
    if len(x) > MARKERS_UP_TO:
        look["marker"] = ""
    ax.plot(x, y, **look)
    if low is not None and (len(x) == 1 or look["linestyle"] == ""):
        ax.vlines(x, low, high, color=look["color"])
    elif low is not None:
        ax.fill_between(x, low, high, color=look["color"], alpha=0.22, linewidth=0)
    if np.any(marked):
        at = np.flatnonzero(np.broadcast_to(marked, len(x)))
        at = at[:: -(-len(at) // MARKERS_UP_TO)]
        above = offset_copy(ax.transData, ax.get_figure(root=True), y=7, units="points")
        ax.plot(np.asarray(x)[at], np.asarray(y)[at], transform=above, markersize=5, **CAVEAT)


def finish(ax: Axes, x_label: str, y_label: str, legend: bool = True) -> Axes:
    """Label the axes, and list each method once: above them, where its sample cannot be taken for data."""
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label))
    ax.grid(alpha=0.2)
    if isinstance(ticks := ax.yaxis.get_major_formatter(), ScalarFormatter):
        ticks.set_useOffset(False)  # methods often share many digits, and an offset would hide them
    handles, names = ax.get_legend_handles_labels()
    if names and legend:
        once = dict(zip(names, handles))
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "columnspacing": 1}
        columns = 4 if len(once) == 4 and len("".join(once)) < 50 else 3
        ax.legend(once.values(), once.keys(), ncols=columns, frameon=False, fontsize="small", **place)
    return ax


def name_line(ax: Axes, text: str, x: float, y: float) -> None:
    """Say what a line is, beside its end."""
    ax.annotate(literal(text), (x, y), xytext=(5, 0), textcoords="offset points", va="center", fontsize="small")


def literal(text: str) -> str:
    """Users' words, kept from being read as mathematics."""
    return text.replace("$", r"\$")
