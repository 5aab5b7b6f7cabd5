"""What happened in single runs: histograms, and the band that holds most of them."""

import numpy as np
from matplotlib.axes import Axes

from hetsim.core.results.outcomes import BAND, BAND_EDGES, Outcome
from hetsim.core.results.result import Result
from hetsim.report.figures.digits import ROUNDING
from hetsim.report.plots import style
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

MAX_BINS = 50
"""Narrower bars than these show the noise of a thousand runs more than their shape."""
COLOUR = style.METHODS["simulation"]["color"]


def plot_outcome(outcome: Outcome, ax: Axes | None, entry: int | None = None, noun: str = "runs") -> Axes:
    """The histogram of an outcome, with its mean and the range that holds most runs."""
    samples, name = outcome.samples, outcome.name
    if samples.ndim > 1:
        if entry is None or checks.whole("entry", entry) >= samples.shape[1]:
            raise InputError(f"{name} has entries 0 to {samples.shape[1] - 1}: set entry to one of them.")
        samples, name = samples[:, entry], f"{name} [{entry}]"
    ax = style.axes(ax)
    ax.hist(samples, _bin_edges(samples), weights=np.full(len(samples), 1 / len(samples)), color=COLOUR, alpha=0.6)
    ax.axvline(samples.mean(), color="black", label="mean")
    for end in np.quantile(samples, BAND_EDGES, method="inverted_cdf"):
        ax.axvline(end, color="black", linestyle=":", label=f"{BAND:.0%} of {noun}")
    return style.finish(ax, name.replace("_", " "), f"share of {len(samples):,} {noun}")


def _bin_edges(samples: Array) -> list[float]:
    """Edges for about twice the square root of the samples' number of bins.

    Outcomes often lie on a lattice, such as the multiples of 1 / n. Each bin then holds equally many lattice points,
    or else the bars would be ragged.
    """
    spread = np.ptp(samples) or 1.0
    gaps = np.diff(np.unique(samples))
    gaps = gaps[gaps > ROUNDING * spread]
    lattice_step = gaps.min() if gaps.size else spread / 10
    wanted_bins = min(MAX_BINS, 2 * len(samples) ** 0.5)
    width = lattice_step * np.ceil(spread / lattice_step / wanted_bins)
    first_edge = samples.min() - lattice_step / 2
    bins = (samples.max() - first_edge) // width + 1
    return list(first_edge + width * np.arange(bins + 1))


def draw_band(result: Result, name: str, entry: int, ax: Axes) -> None:
    """Draw the band of single runs, grey and outlined so that nobody takes it for the interval of the mean."""
    low, high = np.atleast_3d(result.details[f"band/{name}"])[:, :, entry]
    look = {"facecolor": "0.93", "edgecolor": "0.55", "linestyle": ":", "zorder": 1}
    ax.fill_between(np.asarray(result.times), low, high, label=f"{BAND:.0%} of single runs", **look)  # type: ignore[arg-type]
