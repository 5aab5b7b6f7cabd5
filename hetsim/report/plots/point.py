"""Plots of one point: which plot a call asks for, and those of observables."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hetsim.compare.comparison import Comparison
from hetsim.core.results.result import SIMULATION, Result
from hetsim.report.figures.courses import count_entries
from hetsim.report.plots import objects as object_plots
from hetsim.report.plots import style
from hetsim.report.plots.differences import plot_differences
from hetsim.report.plots.outcomes import draw_band, plot_outcome
from hetsim.report.plots.passage import plot_passage
from hetsim.support import checks
from hetsim.support.errors import InputError, unknown

OTHER_PLOTS = ("objects", "states", "trajectory")
LOWEST_IN_A_TAIL = 1e-9
"""An approximation's tail falls doubly exponentially, and would squeeze what a simulation can see into a sliver."""


def plot(
    results: Mapping[str, Result],
    what: str | None = None,
    *,
    ax: Axes | None = None,
    entry: int | None = None,
    state: str | int | None = None,
    object: str | int | None = None,
    time: float | None = None,
    replica: int = 0,
    log: bool | None = None,
    tolerance: float | str | None = None,
    outcome: str | None = None,
    band: bool | None = None,
) -> Axes:
    """Draw `what` for each of the results, and return the axes. docs/plots.md lists the choices."""
    if not results:
        raise InputError("There is no result to plot yet.")
    first = next(iter(results.values()))
    if what is None and "until" in first.info:
        return plot_passage(results, ax)
    simulated = results.get(SIMULATION, first)
    observables = list(dict.fromkeys(name for result in results.values() for name in result.observables))
    what = what or _default_plot(first, observables)
    if what not in (*observables, *OTHER_PLOTS):
        raise unknown("plot", what, [*observables, *OTHER_PLOTS])
    row = None if object is None else object_plots.row_of(first, object)

    if what == "trajectory":
        return object_plots.plot_trajectory(simulated, ax, replica, row)
    if outcome is not None:
        return plot_outcome(simulated.outcome(what, outcome), ax, entry)
    if band:
        simulated.outcome(what)  # raises, with the remedy, unless the single runs were kept
    ax = style.axes(ax)
    moment = _moment(first, time)
    having = {method: result for method, result in results.items() if what in result.observables}
    if what == "objects":
        object_plots.plot_objects(results, ax, state, row, moment)
    elif not having:
        object_plots.plot_states(results, ax, moment)
    elif tolerance is not None:
        point = results if isinstance(results, Comparison) else Comparison(dict(results))
        return plot_differences(point, what, ax, tolerance, entry)
    elif first.times is not None and time is None and (not first.meaning(what).tail_of or entry is not None):
        _over_time(having, ax, what, entry, band is not False)
    elif count_entries(next(iter(having.values())), what) is None:
        _by_method(having, ax, what, moment)
    else:
        _by_entry(having, ax, what, moment)
        log = bool(first.meaning(what).tail_of) if log is None else log
    if log or (log is None and "until" in first.info and first.times is not None):
        _use_log_scale(ax, LOWEST_IN_A_TAIL if first.meaning(what).tail_of else 0)
    return ax


def _default_plot(result: Result, observables: list[str]) -> str:
    if result.times is not None:
        return observables[0]
    return result.tail_name or "objects"


def _moment(result: Result, time: float | None) -> tuple[int, ...]:
    """The index of the output time nearest to `time`, by default the last. Empty in steady state."""
    if result.times is None:
        return ()
    if time is None:
        return (len(result.times) - 1,)
    return (int(np.abs(result.times - checks.number("time", time)).argmin()),)


def _use_log_scale(ax: Axes, lowest: float) -> None:
    ax.set_yscale("log")
    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    visible = drawn[drawn > lowest]
    if visible.size:
        ax.set_ylim(visible.min() / 3, visible.max() * 2)


def _over_time(results: Mapping[str, Result], ax: Axes, name: str, entry: int | None, band: bool) -> None:
    """A curve for each method, and for each entry unless one is chosen."""
    for position, (method, result) in enumerate(results.items()):
        times, entries = np.asarray(result.times), count_entries(result, name)
        count = entries or 1
        if entry is not None and checks.whole("entry", entry) >= count:
            raise InputError(f"entry = {entry}, but {name} has entries 0 to {count - 1}.")
        for drawn in range(min(count, style.MAX_LINES)) if entry is None else [entry]:
            curve = result.observables[name].at(np.s_[:] if entries is None else np.s_[:, drawn])
            style.curve(ax, method, times, curve.value, curve.low, curve.high, curve.marked)
            if band and name in result.outcome_names:
                draw_band(result, name, drawn, ax)
            if position == 0 and count > 1 and entry is None:
                style.name_line(ax, _entry_names(result, name, count)[drawn], times[-1], curve.value[-1])
    style.finish(ax, "time", style.observable_label(result, name, entry))


def _by_method(results: Mapping[str, Result], ax: Axes, name: str, moment: tuple[int, ...]) -> None:
    """An observable that is one number, with the methods side by side."""
    for position, (method, result) in enumerate(results.items()):
        style.points(ax, method, [position], result.observables[name].at(moment), linestyle="")
    ax.set_xticks(range(len(results)), [method.replace("_", "\n") for method in results])
    ax.margins(x=0.2)
    style.finish(ax, "", style.observable_label(result, name) + style.when(result, moment), legend=False)


def _by_entry(results: Mapping[str, Result], ax: Axes, name: str, moment: tuple[int, ...]) -> None:
    """An observable's entries at one time. A tail is a curve, and other entries are separate points."""
    for position, (method, result) in enumerate(results.items()):
        estimate = result.observables[name].at(moment)
        entries = np.arange(len(estimate.value))
        if result.meaning(name).tail_of:
            style.points(ax, method, entries, estimate)
        else:
            style.points(ax, method, style.dodged(entries, position, len(results)), estimate, linestyle="")
    when = style.when(result, moment)
    if result.meaning(name).tail_of:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        style.finish(ax, f"{result.meaning(name).tail_of} s", style.observable_label(result, name) + when)
    else:
        style.name_ticks(ax, _entry_names(result, name, len(entries)))
        style.finish(ax, "", style.observable_label(result, name) + when)


def _entry_names(result: Result, name: str, count: int) -> list[str]:
    """The states, for an observable that has an entry for each of them, and otherwise numbers."""
    if result.meaning(name).by_state or count == len(result.states):
        return list(result.states[:count])
    return [str(entry) for entry in range(count)]
