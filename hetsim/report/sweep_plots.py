"""Plots of a whole campaign: the error, the time or an observable against a swept value."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter

from hetsim.campaign.results import Campaign
from hetsim.compare.comparison import Comparison
from hetsim.report import style
from hetsim.support.errors import InputError, unknown

MAX_NAMED_LINES = 8
BLANKS = np.nan, np.nan, np.nan, False


def plot_sweep(
    campaign: Campaign,
    what: str,
    *,
    against: str | None = None,
    ax: Axes | None = None,
    entry: int = 0,
    log: bool | None = None,
) -> Axes:
    """A line for each method and each setting of the other swept keys. Over time, the last time is drawn."""
    keys = list(campaign.parameters[0])
    if not keys:
        raise InputError("This campaign has no sweep: plot its one point, with campaign[0].plot().")
    against = against or max(keys, key=lambda key: len({str(values[key]) for values in campaign.parameters}))
    if against not in keys:
        raise unknown("swept key", against, keys)
    numeric = all(type(values[against]) in (int, float) for values in campaign.parameters)
    positions = list(dict.fromkeys(str(values[against]) for values in campaign.parameters))
    others = _independent_keys(campaign, against)
    lines: dict[tuple[str, str], list[tuple[float, ...]]] = defaultdict(list)
    for point in campaign:
        x = point.parameters[against] if numeric else positions.index(str(point.parameters[against]))
        setting = ", ".join(f"{key.rsplit('.', 1)[-1]} = {point.parameters[key]}" for key in others)
        for method, figures in _figures(point, what, entry).items():
            lines[method, setting].append((x, *figures))
    if not lines:
        raise InputError(
            f"No point has {what} to draw. An error needs the simulation or the exact answer, and one more method."
        )

    ax, named = style.axes(ax), set()
    for (method, setting), rows in lines.items():
        x, value, *band = np.array(sorted(rows)).T
        if method == "noise":
            style.curve(ax, "simulation", x, value, label="simulation's noise", linestyle=":", marker="", alpha=0.7)
            continue
        style.curve(ax, method, x, value, *band)
        if setting and setting not in named and len({other for _, other in lines}) <= MAX_NAMED_LINES:
            named.add(setting)
            style.name_line(ax, setting, x[-1], value[-1])
    if (what in ("error", "seconds") if log is None else log) and any(
        row[1] > 0 for rows in lines.values() for row in rows
    ):
        ax.set_yscale("log")
    _x_axis(ax, [values[against] for values in campaign.parameters] if numeric else None, positions)
    return style.finish(ax, against, "mean per-object error" if what == "error" else what.replace("_", " "))


def _independent_keys(campaign: Campaign, against: str) -> list[str]:
    """The swept keys that do not move in step with `against`."""

    def distinct(*keys: str) -> int:
        return len({str([values[key] for key in keys]) for values in campaign.parameters})

    return [key for key in campaign.parameters[0] if distinct(against, key) > distinct(against)]


def _figures(point: Comparison, what: str, entry: int) -> dict[str, tuple[float, ...]]:
    """For each method, its value, and for an observable the ends of its interval and its mark."""
    if what == "seconds":
        return {method: (result.seconds,) for method, result in point.items()}
    if what == "error":
        errors = {method: (error.value,) for method in point if (error := point.error(method)) is not None}
        return errors | ({"noise": (point.noise,)} if errors and point.noise is not None else {})
    found = {}
    for method, result in point.items():
        if what not in result.observables:
            raise unknown("observable", what, result.observables)
        estimate = result.observables[what]
        shape = np.shape(estimate.value)
        given = estimate.value, estimate.low, estimate.high, estimate.marked
        parts = [np.full(shape, blank) if part is None else np.asarray(part) for part, blank in zip(given, BLANKS)]
        at_end = [np.atleast_1d(part if result.times is None else part[-1]) for part in parts]
        if entry < len(at_end[0]) and (estimate.observed is None or np.atleast_1d(estimate.observed)[entry]):
            found[method] = tuple(float(part[entry]) for part in at_end)
    return found


def _x_axis(ax: Axes, numbers: list[Any] | None, names: list[str]) -> None:
    if numbers is None:
        ax.set_xticks(range(len(names)), [style.literal(name[:24]) for name in names])
    elif 0 < 20 * min(numbers) <= max(numbers) and np.median(numbers) < max(numbers) / 3:
        ax.set_xscale("log")
        if min(numbers) >= 1 and max(numbers) < 1e4:
            ax.xaxis.set_major_formatter(ScalarFormatter())
            ax.xaxis.set_minor_formatter(NullFormatter())
