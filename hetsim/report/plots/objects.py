"""Plots of the objects themselves: their probabilities, their distribution over the states, and one trajectory."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import Result
from hetsim.core.spec.rules import state_index
from hetsim.report.plots import style
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown

MAX_POINTS = 400
"""About a point for each pixel of a plot. More objects are drawn as means over bins, or sampled for a trajectory."""


def row_of(result: Result, which: str | int) -> int:
    """The row of the object with this label or number."""
    if isinstance(which, str):
        labels = result.labels or ()
        if which not in labels:
            raise unknown("object", which, labels)
        return labels.index(which)
    objects = result.probabilities.shape[-2]
    if checks.whole("object", which) >= objects:
        raise InputError(f"object = {which}: give a number from 0 to {objects - 1}.")
    return which


def plot_objects(
    results: Mapping[str, Result], ax: Axes, state: str | int | None, row: int | None, moment: tuple[int, ...]
) -> None:
    """Each object's probability of one state at one `moment`, or that of the object in `row` over time."""
    results = _with_objects(results)
    # Methods follow an unbounded queue up to different lengths. Every method has the states of the shortest.
    first = min(results.values(), key=lambda result: len(result.states))
    default = 0 if first.tail_name else len(first.states) - 1  # an idle server, or the last state
    column = default if state is None else state_index(state, first.states)
    quantity = f"probability of state {first.states[column]}"
    if row is None:
        by_object = {method: _probabilities(own).at((*moment, np.s_[:], column)) for method, own in results.items()}
        style.finish(ax, _draw_objects(ax, by_object, first), quantity + style.when(first, moment))
        return
    if first.times is None:
        raise InputError("object draws one object over time: leave it out in steady state.")
    for method, result in results.items():
        style.points(ax, method, first.times, _probabilities(result).at(np.s_[:, row, column]))
    style.finish(ax, "time", quantity)


def _probabilities(result: Result) -> Estimate:
    """A result's probabilities as one estimate. A caveat on the whole result marks them all."""
    marked = None if result.caveat is None else np.broadcast_to(True, result.probabilities.shape)
    return Estimate(result.probabilities, result.low, result.high, observed=result.observed, marked=marked)


def _with_objects(results: Mapping[str, Result]) -> dict[str, Result]:
    kept = {method: result for method, result in results.items() if result.probabilities.size}
    if not kept:
        raise InputError("The study kept only its observables: plot one of those, or leave out keep.")
    return kept


def _draw_objects(ax: Axes, by_method: Mapping[str, Estimate], result: Result) -> str:
    """Draw one probability for each object, and return the label of the x axis."""
    objects = result.probabilities.shape[-2]
    noun = "object" if result.counts is None else "class"
    if objects <= MAX_POINTS:
        # A few classes or named objects have no order that a line between them could stand for.
        are_categories = result.counts is not None or result.labels is not None
        unjoined = {"linestyle": ""} if are_categories and objects <= style.MAX_NAMED_TICKS else {}
        for method, estimate in by_method.items():
            style.points(ax, method, np.arange(objects), estimate, **unjoined)
        if result.labels is None:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        else:
            style.name_ticks(ax, result.labels)
        return noun

    # If the first few objects stand out, as when they are ranked by popularity, they get a log axis, from 1.
    curves = [estimate.value for estimate in by_method.values()]
    by_rank = all(abs(own[: objects // 100].mean() - own.mean()) > 2 * own.std() for own in curves)
    spaced = np.geomspace(1, objects + 1, MAX_POINTS) - 1 if by_rank else np.linspace(0, objects, MAX_POINTS + 1)
    edges = np.unique(np.round(spaced).astype(int))
    starts, sizes = edges[:-1], np.diff(edges)
    centres = starts + (sizes - 1) / 2 + (1 if by_rank else 0)
    for method, estimate in by_method.items():
        means = np.add.reduceat(estimate.value, starts) / sizes
        style.curve(ax, method, centres, means, marked=np.any(estimate.marked))
    if by_rank:
        ax.set_xscale("log")
        return f"{noun}, from 1 (means over bins)"
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return f"{noun} (means over bins)"


def plot_states(results: Mapping[str, Result], ax: Axes, moment: tuple[int, ...]) -> None:
    """The share of all the objects in each state, as bars side by side for a few states and as curves for many."""
    results = _with_objects(results)
    shortest = min(results.values(), key=lambda result: len(result.states))
    states = np.arange(len(shortest.states))
    width = 0.8 / len(results)
    for position, (method, result) in enumerate(results.items()):
        shares = np.average(result.probabilities[moment], axis=0, weights=result.counts)[states]
        if len(states) > style.MAX_LINES:
            style.curve(ax, method, states, shares, marked=result.caveat is not None)
            continue
        x = style.dodged(states, position, len(results), width)
        ax.bar(x, shares, width, color=style.METHODS[method]["color"], label=method.replace("_", " "))
        style.stars(ax, x, shares, result.caveat is not None)
    style.name_ticks(ax, shortest.states)
    style.finish(ax, "state", "share of the objects" + style.when(shortest, moment))


def plot_trajectory(result: Result, ax: Axes | None, replica: int, row: int | None) -> Axes:
    """One kept replica: an image of all the objects, a line for the object in `row`, or the counts of large classes."""
    times, states = result.trajectory(replica)
    ax = style.axes(ax)
    if states.ndim == 3:  # (time, class, state): too many objects to keep one by one
        counts = states.sum(axis=1) if row is None else states[:, row]
        for name, count in zip(result.states[: style.MAX_LINES], counts.T):
            ax.plot(times, count, label=style.literal(name))
        return style.finish(ax, f"time, in replica {replica}", "objects")
    if row is not None:
        ax.step(times, states[:, row], where="post", color="0.6", linewidth=1, label="one trajectory", zorder=1)
        return style.finish(ax, "time", "state")

    objects, state_count = states.shape[1], len(result.states)
    rows, snapshots = _sample(objects, MAX_POINTS), _sample(len(times), 4 * MAX_POINTS)
    image = states[np.ix_(snapshots, rows)].T
    colours = colormaps["cividis"].resampled(state_count)
    mesh = ax.pcolormesh(
        times[snapshots], rows, image, cmap=colours, vmin=-0.5, vmax=state_count - 0.5, rasterized=True
    )
    labelled = range(0, state_count, math.ceil(state_count / style.MAX_NAMED_TICKS))
    colour_bar = ax.figure.colorbar(mesh, ax=ax, label="state")
    colour_bar.set_ticks(labelled, labels=[style.literal(result.states[state]) for state in labelled])
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    y_label = "object" if len(rows) == objects else f"object ({len(rows)} of {objects:,})"
    ax.set(xlabel=f"time, in replica {replica}", ylabel=y_label)
    return ax


def _sample(count: int, most: int) -> Array:
    """At most this many positions out of `count`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
