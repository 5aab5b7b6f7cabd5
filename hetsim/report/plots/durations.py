"""A phase-type law's survival function, beside the data that it was fitted to."""

import numpy as np
from matplotlib.axes import Axes

from hetsim.core.spec.phase_type import PhaseType
from hetsim.report.plots import style

RAREST = 1e-5
"""The plot ends at this chance of lasting longer, which is past any percentile that is reported."""


def plot_law(law: PhaseType, ax: Axes | None) -> Axes:
    """Where the fit goes on past all that was measured, it is dashed, and drawn to twice that time."""
    ax, report = style.axes(ax), law.report
    law_colour, data_colour = style.SETTINGS[:2]
    shortest, longest, reach = law.quantile(0.02), law.quantile(1 - RAREST / 2), np.inf
    is_wide = round(law.cv, 9) > 1  # such durations span decades, and time gets a log scale too
    if report is not None:
        reach, shown = report.reach, report.survival >= RAREST
        shortest = min(shortest, report.times[0]) if report.is_extrapolated else shortest
        rarest = report.survival[shown].min(initial=1)
        longest = 2 * reach if report.is_extrapolated else law.quantile(1 - rarest / 2)
        shown &= report.times >= shortest * is_wide
        label = report.source + " (Kaplan-Meier)" * report.is_censored
        ax.plot(report.times[shown], report.survival[shown], ".", color=data_colour, markersize=5, label=label)
    times = np.geomspace(shortest, longest, 200) if is_wide else np.linspace(0, longest, 200)
    seen, unseen = np.minimum(times, reach), np.append(reach, times[times > reach])
    ax.plot(seen, law.survival(seen), color=law_colour, label=f"{law.phases} phase{'s' * (law.phases > 1)}")
    if len(unseen) > 1:
        ax.plot(unseen, law.survival(unseen), "--", color=law_colour, label="extrapolation")
    ax.set(xscale="log" if is_wide else "linear", yscale="log" if law.survival(longest) < 0.1 else "linear")
    return style.finish(ax, "duration", "chance of lasting longer")
