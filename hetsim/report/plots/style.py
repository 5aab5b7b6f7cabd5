"""The look that every plot shares."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter
from matplotlib.transforms import offset_copy

from hetsim.core.results.digits import among
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import Result
from hetsim.report.words import MAX_VALUE_LENGTH
from hetsim.support.arrays import Array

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

# What a plot of the default size has room for, before markers, lines or labels run into each other.
MAX_MARKERS = 25
MAX_LINES = 6
MAX_NAMED_TICKS = 20
CHARACTERS_ACROSS = 50
LEGEND_ACROSS = 62
LOG_SPAN = 20
"""Values that span this factor get a log scale, or the small ones would run together."""


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def look(method: str, **options: Any) -> dict[str, Any]:
    """The keywords of `Axes.plot` for one method's line."""
    return {**METHODS[method], "label": method.replace("_", " "), "markersize": 5, "fillstyle": "none", **options}


def curve(
    ax: Axes, method: str, x: Any, y: Any, low: Any = None, high: Any = None, marked: Any = None, **options: Any
) -> None:
    """One method's line. Its interval is a band, or bars where there is no line. `marked` points get a star."""
    line = look(method, **options)
    if len(x) > MAX_MARKERS and line["linestyle"]:
        line["marker"] = ""
    ax.plot(x, y, **line)
    if low is not None and (len(x) == 1 or line["linestyle"] == ""):
        ax.vlines(x, low, high, color=line["color"])
    elif low is not None:
        ax.fill_between(x, low, high, color=line["color"], alpha=0.22, linewidth=0)
    stars(ax, x, y, marked)


def points(ax: Axes, method: str, x: Any, estimate: Estimate, **options: Any) -> None:
    """Draw an estimate with `curve`. What was never observed is left out, since its interval says nothing."""
    observed = True if estimate.observed is None else estimate.observed
    value, low, high = (
        None if part is None else np.atleast_1d(np.where(observed, part, np.nan))
        for part in (estimate.value, estimate.low, estimate.high)
    )
    curve(ax, method, x, value, low, high, estimate.marked, **options)


def stars(ax: Axes, x: Any, y: Any, marked: Any) -> None:
    """Put a star above the points that have a caveat, or above a sample of them if they are many."""
    if not np.any(marked):
        return
    chosen = np.flatnonzero(np.broadcast_to(marked, len(x)))
    chosen = chosen[:: math.ceil(len(chosen) / MAX_MARKERS)]
    above = offset_copy(ax.transData, ax.get_figure(root=True), y=7, units="points")
    ax.plot(np.asarray(x)[chosen], np.asarray(y)[chosen], transform=above, markersize=5, **CAVEAT)


def dodged(x: Array, position: int, count: int, step: float = 0.1) -> Array:
    """Positions for one of `count` series, shifted so that the series do not hide each other."""
    return x + step * (position - (count - 1) / 2)


def name_ticks(ax: Axes, names: Sequence[str]) -> None:
    """Put names at 0, 1, 2 and so on of the x axis, slanted if they are long. Too many are left as numbers."""
    if len(names) > MAX_NAMED_TICKS:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    labels = [short(name) for name in names]
    is_crowded = len(labels) * max(map(len, labels)) > CHARACTERS_ACROSS
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if is_crowded else {}
    ax.set_xticks(range(len(labels)), labels, **slant)


def observable_label(result: Result, name: str, entry: int | None = None) -> str:
    """An observable, or one entry of it, in the words of an axis."""
    meaning = result.meaning(name)
    if entry is None or meaning.tail_of:
        return meaning.label.format("s" if entry is None else entry) if meaning.tail_of else meaning.label
    return f"{meaning.label} [{result.entry_name(name, entry)}]"


def suit_a_log_scale(values: Sequence[float]) -> bool:
    """Whether the values are positive and span a wide range, with most of them in its lowest third."""
    return bool(min(values) > 0 and max(values) >= LOG_SPAN * min(values) and np.median(values) < max(values) / 3)


def log_x_axis(ax: Axes, numbers: Sequence[float]) -> None:
    """A logarithmic x axis for these numbers. Small ones read better as 10, 20, 50 than as powers of ten."""
    ax.set_xscale("log")
    if min(numbers) >= 1 and max(numbers) < 10_000:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(ScalarFormatter())
        ax.xaxis.set_minor_formatter(NullFormatter())


def when(result: Result, moment: tuple[int, ...]) -> str:
    """The end of an axis label, such as " at time 20". Empty in steady state."""
    return "" if result.times is None else f" at time {among(result.times[moment], result.times)}"


def finish(ax: Axes, x_label: str, y_label: str, legend: bool = True) -> Axes:
    """Label the axes, and list each method once. The legend goes above the axes, where it hides no data."""
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label))
    ax.grid(alpha=0.2)
    if isinstance(ticks := ax.yaxis.get_major_formatter(), ScalarFormatter):
        ticks.set_useOffset(False)  # methods often share many digits, and an offset would hide them
    handles, names = ax.get_legend_handles_labels()
    if names and legend:
        once = dict(zip(names, handles))
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "columnspacing": 1}
        widths = [len(name) + len("--o-- ") for name in once]
        columns = len(widths) if sum(widths) <= LEGEND_ACROSS else max(LEGEND_ACROSS // max(widths), 1)
        ax.legend(once.values(), once.keys(), ncols=columns, frameon=False, fontsize="small", **place)
    return ax


def name_line(ax: Axes, text: str, x: float, y: float) -> None:
    """Say what a line is, beside its end."""
    ax.annotate(literal(text), (x, y), xytext=(5, 0), textcoords="offset points", va="center", fontsize="small")


def short(name: str) -> str:
    """A user's name for a tick or a legend. A long one, such as an address in a trace, keeps its end."""
    return literal(name if len(name) <= MAX_VALUE_LENGTH else f"…{name[1 - MAX_VALUE_LENGTH :]}")


def literal(text: str) -> str:
    """Users' words, escaped so that matplotlib does not typeset them as mathematics."""
    return text.replace("$", r"\$")
