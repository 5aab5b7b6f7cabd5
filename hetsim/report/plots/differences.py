"""Each method's difference from the reference, for when the curves themselves lie on top of each other."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hetsim.compare.comparison import Comparison
from hetsim.compare.tolerance import Tolerance
from hetsim.core.results.estimate import Estimate
from hetsim.report.figures.courses import count_entries
from hetsim.report.plots import style
from hetsim.support.arrays import widened
from hetsim.support.errors import InputError

OFF_THE_SCALE = 10
"""A tolerance that is this many times the differences is stated and not drawn, since it would flatten them."""


def plot_differences(point: Comparison, name: str, ax: Axes, tolerance: float | str, entry: int | None = None) -> Axes:
    """Draw the differences in one observable. Over time one entry is drawn, by default the one that differs most."""
    differences = {method: found for method in point if (found := point.difference(method, name)) is not None}
    if not differences:
        raise InputError(f"A difference in {name} needs the simulation or the exact answer, and one more method.")
    reference = point[str(point.reference)]
    entries = count_entries(reference, name)
    label = f"difference from\n{point.reference}"
    if reference.times is not None and entries is not None:
        entry = _most_different_entry(differences) if entry is None else entry
        label += f" in [{reference.entry_name(name, entry)}]"
        differences = {method: _padded(own, entry + 1).at(np.s_[:, entry]) for method, own in differences.items()}

    for position, (method, difference) in enumerate(differences.items()):
        if reference.times is not None:
            style.points(ax, method, reference.times, difference)
        elif entries is None:
            style.points(ax, method, [list(point).index(method)], difference)
        else:
            on_reference_entries = _padded(difference, entries).at(np.s_[:entries])
            measured = replace(on_reference_entries, observed=reference.observables[name].observed)
            style.points(
                ax, method, style.dodged(np.arange(entries), position, len(differences)), measured, linestyle=""
            )
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _draw_tolerance(ax, Tolerance.parse(tolerance).around(reference.observables[name].value))
    return style.finish(ax, "" if reference.times is None else "time", label, legend=False)


def _padded(estimate: Estimate, entries: int) -> Estimate:
    """The estimate with at least this many entries. Methods follow an unbounded queue up to different lengths."""
    parts: dict[str, Any] = {name: widened(part, entries) for name, part in estimate.parts().items()}
    return replace(estimate, **parts)


def _most_different_entry(differences: dict[str, Estimate]) -> int:
    largest_by_entry = (abs(difference.value).max(axis=0) for difference in differences.values())
    return int(max(largest_by_entry, key=np.max).argmax())


def _draw_tolerance(ax: Axes, size: float) -> None:
    ax.axhline(0, color="0.3", linewidth=0.6, zorder=1)
    if size > OFF_THE_SCALE * np.abs(ax.get_ylim()).max():
        where = "off the scale"
    else:
        where = "shaded"
        ax.axhspan(-size, size, color="0.5", alpha=0.15, linewidth=0, zorder=0)
    ax.set_title(f"tolerance ±{size:.2g}, {where}", loc="right", fontsize="small")
