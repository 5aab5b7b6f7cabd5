"""What an observable did in each replica: its peak, the time of the peak, its final value and the area under it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import bdtr

from hetsim.core.results import display, intervals
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import MORE_REPLICAS
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("peak", "peak_time", "final", "area")
BAND = 0.9
"""The share of single runs that the band over time holds."""
BAND_EDGES = ((1 - BAND) / 2, (1 + BAND) / 2)
BAND_VALUES, LEAST_BAND_REPLICAS, MOST_BAND_REPLICAS = 400_000, 100, 2_000
"""The band is made from 3 MB of values an entry. A hundred replicas leave five beyond each of its edges, and with two
thousand the edges are smooth to the eye."""


def of_runs(runs: Array, times: Array) -> Array:
    """The outcomes (replica, kind, entry) of paths (replica, time, entry). The area is by the trapezoid rule."""
    area = np.cumsum((runs[:, 1:] + runs[:, :-1]) / 2 * np.diff(times)[:, None], axis=1)
    last_area = area[:, -1] if len(times) > 1 else np.zeros_like(runs[:, 0])
    peaks = runs.max(axis=1)
    at_peak = runs >= (peaks - intervals.ROUNDING * abs(peaks))[:, None]  # the first of equals, whatever the rounding
    return np.stack([peaks, times[at_peak.argmax(axis=1)], runs[:, -1], last_area], axis=1)


def band_replicas(times: int) -> int:
    """How many replicas the band is made from, for this many output times. Taking the first few keeps memory flat."""
    return min(max(BAND_VALUES // times, LEAST_BAND_REPLICAS), MOST_BAND_REPLICAS)


def band(runs: Array) -> Array:
    """The low and the high edge of the band that holds most single paths, (2, time, entry)."""
    return np.quantile(runs, BAND_EDGES, axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """One number from each replica of a simulation over time, such as the peak of an observable.

    Attributes:
        name: The observable and the kind of outcome.
        samples: The numbers, (replica,) or (replica, entry).
        confidence: The level of every interval.
    """

    name: str
    samples: Array
    confidence: float

    @property
    def mean(self) -> Estimate:
        """The mean over the replicas, with Student's interval. A skewed outcome gets a lopsided one."""
        count, value = len(self.samples), self.samples.mean(axis=0)
        deviations = self.samples - value
        error = np.sqrt((deviations**2).sum(axis=0) / max(count - 1, 1) / count)
        varied = error > intervals.ROUNDING * abs(value)
        # If k replicas stand out among many, the skewness is sqrt(count / k), and its sign is their side.
        skewness = (deviations**3).mean(axis=0) / np.where(varied, error * count**0.5, 1) ** 3 * varied
        events, t = count / np.maximum(skewness**2, 1e-30), intervals.critical_value(self.confidence, count - 1)
        skewed_t = intervals.skewed(t, events)
        low = value - np.where(skewness < 0, skewed_t, t) * error
        high = value + np.where(skewness > 0, skewed_t, t) * error
        estimate = Estimate(value, low, high, error)
        caveats = [
            Caveat(Kind.NEVER_SEEN, "the outcome was the same in every replica", (MORE_REPLICAS,), ~varied),
            Caveat(
                Kind.FEW_EVENTS,
                "the mean rests on a few extreme replicas",
                (MORE_REPLICAS,),
                events < intervals.FEW_EVENTS,
            ),
        ]
        return estimate.with_caveats(caveats)

    def quantile(self, share: float) -> Estimate:
        """The value that a share of the runs stay at or below.

        Args:
            share: A number between 0 and 1, such as 0.95.

        Returns:
            The quantile. Its interval lies between two of the samples, and holds whatever their distribution.

        Raises:
            InputError: The share is not between 0 and 1.
        """
        share, count, tail = checks.fraction("share", share), len(self.samples), (1 - self.confidence) / 2
        ends = np.full((1, *self.samples.shape[1:]), np.inf)
        ordered = np.concatenate([-ends, np.sort(self.samples, axis=0), ends])
        below, above = np.searchsorted(bdtr(np.arange(count + 1), count, share), [tail, 1 - tail])
        estimate = Estimate(
            np.quantile(self.samples, share, axis=0, method="inverted_cdf"), ordered[below], ordered[above + 1]
        )
        return estimate.with_caveats(
            [
                Caveat(
                    Kind.FEW_EVENTS,
                    "too few replicas lie beyond this quantile",
                    (MORE_REPLICAS,),
                    below == 0 or above == count,
                )
            ]
        )

    def probability(self, *, above: float | None = None, below: float | None = None) -> Estimate:
        """The chance that a run's outcome lies in a range.

        Args:
            above: A number that the outcome must strictly exceed.
            below: A number that it must stay strictly under.

        Returns:
            The share of such replicas, with Wilson's interval.

        Raises:
            InputError: Neither bound is given, or one is not a number.
        """
        if above is None and below is None:
            raise InputError("Give above, below or both, as in probability(above=0.1).")
        inside = np.ones(self.samples.shape, bool)
        for name, limit, side in (("above", above, 1), ("below", below, -1)):
            if limit is not None:  # a share such as 20 / 200 is not above 0.1, whatever its rounding
                bound = checks.numbers(name, limit, signed=True)
                inside &= side * (self.samples - bound) > intervals.ROUNDING * abs(bound)
        share, count = inside.mean(axis=0), len(inside)
        low, high = intervals.wilson(share, count, self.confidence)
        return Estimate(share, low, high, np.sqrt(share * (1 - share) / count))

    def plot(self, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the histogram of the samples.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
            options: Passed on to the histogram.

        Returns:
            The axes.
        """
        return display.plot(self, ax, **options)

    def __repr__(self) -> str:
        return f"<Outcome: {self.name} in {len(self.samples):,} replicas>"
