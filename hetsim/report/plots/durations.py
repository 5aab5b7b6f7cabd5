"""A phase-type law's survival function, beside the data that it was fitted to."""

import numpy as np
from matplotlib.axes import Axes

from hetsim.core.spec.phase_type import PhaseType
from hetsim.report.plots import style

RAREST = 1e-5
"""The plot ends at this chance of lasting longer, which is past any percentile that is reported."""
WIDE = 1.0
"""From this coefficient of variation on, the durations span decades, and time gets a log scale too."""


def plot_law(law: PhaseType, ax: Axes | None) -> Axes:
    ax, report = style.axes(ax), law.report
    rarest = RAREST if report is None else max(report.survival.min(), RAREST)
    shortest, longest = law.quantile(0.02), law.quantile(1 - rarest / 2)
    is_wide = law.cv > WIDE
    times = np.geomspace(shortest, longest, 200) if is_wide else np.linspace(0, longest, 200)
    law_colour, data_colour = style.SETTINGS[:2]
    if report is not None:
        shown = (report.survival >= rarest) & (report.times >= times[0])
        ax.plot(report.times[shown], report.survival[shown], ".", color=data_colour, markersize=4, label=report.source)
    ax.plot(times, law.survival(times), color=law_colour, label=f"{law.phases} phase{'s' * (law.phases > 1)}")
    ax.set(xscale="log" if is_wide else "linear", yscale="log")
    return style.finish(ax, "duration", "chance of lasting longer")
