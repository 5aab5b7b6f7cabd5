"""Plots of a search's candidates, and of the objects that matter most."""

from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hetsim.decisions.choosing.answer import Answer
from hetsim.decisions.derivatives.sensitivity_result import Sensitivity
from hetsim.report.plots import style

MEETS, FAILS, NEUTRAL = "#009E73", "#D55E00", "#555555"
RAISES, LOWERS = "#D55E00", "#0072B2"
BARS = 12
"""How many objects are drawn: as many as can be told apart at the usual size of a figure."""


def plot_answer(answer: Answer, ax: Axes | None = None) -> Axes:
    """The observable against the candidates that were tried, with the target as a line and the answer ringed."""
    ax, target, tried = style.axes(ax), answer.target, answer.tried
    numeric = all(isinstance(trial.candidate, Real) for trial in tried)
    places = {trial: trial.candidate if numeric else trial.position for trial in tried}
    solved = {trial: trial.worst for trial in tried if trial.worst is not None}
    line, meets, fails, ring = answer.legend
    ax.axhline(target.bound, color=NEUTRAL, linestyle="--", linewidth=1, label=line)
    ax.plot([places[trial] for trial in solved], [worst.value for worst in solved.values()], color="#BBBBBB")
    for trial, worst in solved.items():
        colour, label = (MEETS, meets) if trial.meets else (FAILS, fails)
        if not trial.sure:
            colour, label = NEUTRAL, "not sure"
        ax.plot(places[trial], worst.value, "o" if trial.meets else "s", color=colour, label=label)
        if worst.low is not None:
            ax.vlines(places[trial], worst.low, worst.high, color=colour)
        if trial is answer.found:
            ax.plot(places[trial], worst.value, "o", color="black", fillstyle="none", markersize=13, label=ring)
    for trial in tried:
        if trial.worst is None:  # it has no value, so it stands at the edge on the failing side
            edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(places[trial], float(target.below), "x", color=FAILS, label=trial.verdict, **edge)

    values = [target.bound, *(worst.value for worst in solved.values())]
    if style.suit_a_log_scale(values):
        ax.set_yscale("log")
    if not numeric:
        ax.set_xticks(list(places.values()), [style.short(str(trial.candidate)) for trial in places])
    elif all(isinstance(place, int) for place in places.values()):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return style.finish(ax, answer.name, target.quantity.text + " at its worst" * answer.over_time)


def plot_sensitivity(found: Sensitivity, ax: Axes | None = None) -> Axes:
    """The entries that matter most: their elasticities as bars or, over several times, their effects as curves."""
    ax, names = style.axes(ax), found.objects or (found.parameter,)
    relative = bool(np.nan_to_num(found.value * found.entries).any())
    if found.times is not None and len(found.times) > 1:
        effects = found.by_time(found.value * found.entries / 100 if relative else found.value)
        marker = "o" if len(found.times) <= style.MAX_MARKERS else ""
        for entry, colour in zip(found.ranking()[: style.MAX_LINES], style.SETTINGS):
            ax.plot(found.times, effects[:, entry], color=colour, marker=marker, label=style.short(names[entry]))
        ax.axhline(0, color=NEUTRAL, linewidth=0.8)
        step = "1%" if relative else "one unit"
        return style.finish(ax, "time", f"change in {found.observable}\nfor {step} more {found.parameter}")

    relative = relative and bool(np.all(found.estimate.value))
    shown = found.ranking()[:BARS]
    lengths = found.by_time(found.elasticity if relative else found.value)[0, shown]
    ax.barh(range(len(shown)), lengths, color=[RAISES if length > 0 else LOWERS for length in lengths])
    ax.set_yticks(range(len(shown)), [style.short(names[entry]) for entry in shown])
    ax.invert_yaxis()
    ax.axvline(0, color=NEUTRAL, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    label = f"% change in {found.observable} for 1% more" if relative else f"derivative of {found.observable} in"
    ax.set_xlabel(style.literal(f"{label} {found.parameter}"))
    return ax
