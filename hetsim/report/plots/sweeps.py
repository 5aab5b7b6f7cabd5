"""Plots of a whole campaign: the error, the time or an observable, against a swept value or as a ranking."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from hetsim.campaign.results import Campaign
from hetsim.compare.comparison import Comparison
from hetsim.compare.orders import Errors
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import SIMULATION, TRUST_ORDER, Result
from hetsim.report.figures.courses import Course, count_entries
from hetsim.report.figures.digits import Reading
from hetsim.report.figures.points import owners_in
from hetsim.report.plots import style
from hetsim.report.plots.orders import plot_orders
from hetsim.report.plots.samples import draw_scatter
from hetsim.report.sweep_keys import SweepKeys
from hetsim.support.errors import InputError, unknown

NOISE = "noise"
"""Drawn as if it were a method: the error that the simulation is expected to have."""


class _Mark(NamedTuple):
    """One method's figure at one point."""

    point: int
    method: str
    reading: Reading


def plot_sweep(
    campaign: Campaign,
    what: str,
    *,
    against: str | None = None,
    ax: Axes | None = None,
    entry: int = 0,
    log: bool | None = None,
    peak: bool = False,
    ranked: bool = False,
    observable: str | None = None,
) -> Axes:
    """Draw `what` for every point and method, and return the axes. docs/plots.md lists the choices."""
    keys = SweepKeys(campaign.parameters)
    if not keys.all:
        raise InputError("This campaign has no sweep: plot its one point, with campaign[0].plot().")
    campaign, axis = campaign.in_brief(), against or keys.best_axis()
    if axis not in keys.all:
        raise unknown("swept key", axis, keys.all)
    if what == "orders":
        return plot_orders(Errors(campaign, observable).required(), ax, observable)
    is_one_curve = what == "error" and not ranked and log is not False and not keys.independent_of(axis)
    if is_one_curve and (convergences := Errors(campaign).convergences()):
        return plot_orders(convergences, ax)
    marks = [
        _Mark(index, method, reading)
        for index, point in enumerate(campaign)
        for method, reading in _readings(point, what, entry, peak)
    ]
    if not marks:
        names = (name for point in campaign for name in owners_in(point))
        known = dict.fromkeys(["error", "seconds", "orders", *names])
        if what not in known:
            raise unknown("observable", what, known)
        raise InputError(
            f"No point has {what} to draw. An error needs the simulation or the exact answer, and one more method."
        )

    ax = style.axes(ax)
    result = campaign[marks[0].point][marks[0].method]
    label = _label(result, what, entry, peak)
    if log is None:
        log = (
            what in ("error", "seconds")
            or "until" in result.info
            or style.suit_a_log_scale([mark.reading.value for mark in marks])
        )
    log = log and any(mark.reading.value > 0 for mark in marks)
    if "sample" in campaign.study:
        ax.set_yscale("log" if log else "linear")
        return style.finish(ax, draw_scatter(ax, campaign, marks, against), label)
    if ranked:
        several = len({mark.method for mark in marks}) > 1 or any(mark.reading.caveats for mark in marks)
        _draw_ranking(ax, keys, marks, descending=result.meaning(what).better == "higher")
        if log:
            ax.set_xscale("log")
            ax.xaxis.set_minor_formatter(NullFormatter())
        return style.finish(ax, label, ", ".join(keys.short[key] for key in keys.naming), legend=several)
    _draw_curves(ax, keys, marks, axis)
    if log:
        ax.set_yscale("log")
    return style.finish(ax, keys.short[axis], label)


def _label(result: Result, what: str, entry: int, peak: bool) -> str:
    if what not in result.estimates:
        return "mean per-object error" if what == "error" else what
    name = style.observable_label(result, what, None if count_entries(result, what) is None else entry)
    return name if result.times_of(what) is None else f"{'peak' if peak else 'final'} {name}"


def _readings(point: Comparison, what: str, entry: int, peak: bool) -> Iterator[tuple[str, Reading]]:
    """Each method's figure. Over time, that is an observable's last value, or its highest if `peak`."""
    if what == "seconds":
        yield from ((method, Reading.of(Estimate(result.seconds))) for method, result in point.items())
        return
    if what == "error":
        errors = {method: error.value for method, error in point.errors.items()}
        if errors and point.noise is not None:
            errors[NOISE] = point.noise
        yield from ((method, Reading.of(Estimate(error))) for method, error in errors.items())
        return
    for method, result in point.items():
        if what in result.estimates:
            has_entries = entry > 0 or count_entries(result, what) is not None
            course = Course.of(result, Quantity(what, what, entry if has_entries else None))
            reading = None if course is None else course.at("peak" if peak else "final")
            if reading is not None and reading.observed and np.isfinite(reading.value):
                yield method, reading


def _draw_curves(ax: Axes, keys: SweepKeys, marks: list[_Mark], against: str) -> None:
    """A line for each method and each setting of the other swept keys."""
    numbers = keys.numbers(against)
    names = [name for index in range(len(keys.parameters)) for name in keys.values(index, [against])]
    categories = list(dict.fromkeys(names))
    positions = numbers or [categories.index(name) for name in names]
    other_keys = keys.independent_of(against)
    lines: dict[tuple[str, str], list[_Mark]] = defaultdict(list)
    for mark in sorted(marks, key=lambda mark: positions[mark.point]):
        lines[mark.method, keys.setting(mark.point, other_keys)].append(mark)

    # With a few settings, the colour tells the setting, and the marker and dashes tell the method.
    settings = list(dict.fromkeys(keys.setting(mark.point, other_keys) for mark in marks))
    colours = dict(zip(settings, style.SETTINGS)) if 1 < len(settings) <= len(style.SETTINGS) else {}
    for (method, setting), line in lines.items():
        x = [positions[mark.point] for mark in line]
        readings = [mark.reading for mark in line]
        values = [reading.value for reading in readings]
        if method == NOISE:
            style.curve(ax, SIMULATION, x, values, label="simulation's noise", linestyle=":", marker="", alpha=0.7)
            continue
        look: dict[str, Any] = {} if numbers else {"linestyle": ""}
        if colours:
            width = np.interp(settings.index(setting), [0, len(settings) - 1], [2.8, 1])  # so that equal lines show
            look |= {"color": colours[setting], "label": "_", "linewidth": width}
        low, high = [reading.low for reading in readings], [reading.high for reading in readings]
        if low != high:
            look |= {"low": low, "high": high}
        style.curve(ax, method, x, values, marked=[bool(reading.caveats) for reading in readings], **look)
    for setting, colour in colours.items():
        ax.plot([], [], color=colour, linewidth=4, label=style.literal(setting))
    for method in dict.fromkeys(mark.method for mark in marks if colours and mark.method != NOISE):
        style.curve(ax, method, [], [], color="0.3")

    if numbers is None:
        style.name_ticks(ax, categories)
    elif style.suit_a_log_scale(numbers):
        style.log_x_axis(ax, numbers)


def _draw_ranking(ax: Axes, keys: SweepKeys, marks: list[_Mark], descending: bool) -> None:
    """A row for each point, the best on top. The most trusted method's figure is a bar, and sets the order."""
    marks = [mark for mark in marks if mark.method != NOISE]
    leading: dict[int, _Mark] = {}
    for mark in sorted(marks, key=lambda mark: TRUST_ORDER.index(mark.method)):
        leading.setdefault(mark.point, mark)
    order = sorted(leading.values(), key=lambda mark: mark.reading.value, reverse=descending)
    if len(order) > style.MAX_NAMED_TICKS:
        ax.set_title(
            f"the first {style.MAX_NAMED_TICKS - 1} of {len(order):,} points, and the last",
            loc="right",
            fontsize="small",
        )
        order[style.MAX_NAMED_TICKS - 1 : -1] = []
    rows = {mark.point: row for row, mark in enumerate(order)}

    for row, mark in enumerate(order):
        reading = mark.reading
        ax.barh(row, reading.value, height=0.6, color=style.METHODS[mark.method]["color"], alpha=0.15 if row else 0.45)
        end = max(
            other.reading.high for other in marks if other.point == mark.point and np.isfinite(other.reading.high)
        )
        ax.annotate(reading.text(4), (end, row), (7, 0), textcoords="offset points", va="center", fontsize="small")
    for method in dict.fromkeys(mark.method for mark in marks):
        own = [mark for mark in marks if mark.method == method and mark.point in rows]
        values, heights = [mark.reading.value for mark in own], [rows[mark.point] for mark in own]
        ax.plot(values, heights, **style.look(method, linestyle=""))
        low, high = [mark.reading.low for mark in own], [mark.reading.high for mark in own]
        ax.hlines(heights, low, high, color=style.METHODS[method]["color"])
        style.stars(ax, values, heights, [bool(mark.reading.caveats) for mark in own])
    ax.set_yticks(range(len(order)), [style.literal(", ".join(keys.values(mark.point))) for mark in order])
    ax.invert_yaxis()
    ax.margins(x=0.4)  # room for the figures beside the bars
