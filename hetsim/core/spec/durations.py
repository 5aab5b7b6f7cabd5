"""Measured durations in one form: intervals with weights.

A sample is an interval of no length. A censored time, which has not ended yet, reaches to infinity. A histogram's bin
and the gap between two quantiles lie in between.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Durations:
    """Measurements for `PhaseType.fit`: each lies above `low` and at most at `high`, or equals both.

    Attributes:
        weights: How many measurements each interval holds. Fractions are shares, with no sampling error.
        source: What the measurements are, in words.
        known_mean: Their mean, if it was recorded beside a histogram.
        unit: Their unit of time, if a file said it.
        summary: What was read, for measurements from a file.
    """

    low: Array
    high: Array
    weights: Array
    source: str
    known_mean: float | None = None
    unit: str | None = None
    summary: str = ""

    @classmethod
    def of(cls, given: Any, weights: ArrayLike | None = None, censored: ArrayLike | None = None) -> "Durations":
        """From the arguments of `PhaseType.fit`."""
        if hasattr(given, "as_durations") and weights is None and censored is None:
            return cls.of(given.as_durations())  # a column, whose file may say more than its values do
        if not isinstance(given, Durations) and not hasattr(given, "num_censored"):
            return cls.of_samples(given, weights, censored)
        if weights is not None or censored is not None:
            raise InputError("These measurements have their own weights and censoring: leave weights and censored out.")
        return given if isinstance(given, Durations) else cls._of_scipy(given)

    @classmethod
    def of_samples(
        cls, samples: Any, weights: ArrayLike | None = None, censored: ArrayLike | None = None
    ) -> "Durations":
        """Each sample counts as often as its weight says. One that is `censored` lasted at least that long."""
        low = high = _checked_samples(samples)
        if censored is not None:
            flags = _one_for_each("censored", censored, low)
            if not np.isin(flags, (0, 1)).all():
                raise InputError(f"censored = {checks.shown(flags)}: give true for each sample that has not ended.")
            high = np.where(flags, np.inf, low)
        return cls.of_intervals(low, high, None if weights is None else _one_for_each("weights", weights, low))

    @classmethod
    def of_intervals(cls, low: Array, high: Array, weights: Array | None, source: str = "") -> "Durations":
        """Intervals with no weight are left out. By default the `source` is called samples."""
        if weights is None:
            weights = np.ones(len(low))
        else:
            low, high, weights = low[weights > 0], high[weights > 0], weights[weights > 0]
        if not source:
            source = f"{weights.sum():,.0f} samples" if _are_whole(weights) else f"{len(low):,} weighted samples"
            if (unended := weights[np.isinf(high)].sum()) > 0:
                source += f", {100 * unended / weights.sum():.3g}% of them censored"
        return cls(low, high, weights, source)

    @classmethod
    def of_histogram(cls, edges: ArrayLike, counts: ArrayLike) -> "Durations":
        """counts[i] durations lie between edges[i] and edges[i + 1]. The last edge may be infinite."""
        checks.require_unmasked("edges", edges)
        weights = checks.vector("counts", counts)
        if np.shape(edges) != (len(weights) + 1,):
            raise InputError(
                f"edges has shape {np.shape(edges)}: give {len(weights) + 1}, one more than there are counts. "
                "The first may be 0, and the last may be infinite."
            )
        *finite, last = np.asarray(edges)
        ends = np.append(checks.vector("edges", finite), last if last == np.inf else checks.number("edges[-1]", last))
        if (np.diff(ends) <= 0).any():
            raise InputError(f"edges = {checks.shown(ends)}: give them in increasing order.")
        return cls.of_intervals(ends[:-1], ends[1:], weights, f"a histogram of {len(weights):,} bins")

    @classmethod
    def of_quantiles(cls, quantiles: Mapping[float, float]) -> "Durations":
        """Each key is a share of the durations, and its value the time within which that share end."""
        if not hasattr(quantiles, "items") or not len(quantiles):
            raise InputError(f"quantiles = {checks.shown(quantiles)}: map shares to times, as in {{0.5: 2, 0.99: 9}}.")
        pairs = [
            (checks.number("a quantile's share", p), checks.number(f"quantiles[{p}]", t)) for p, t in quantiles.items()
        ]
        shares, times = np.array(sorted(pairs)).T
        if shares[-1] > 1:
            raise InputError(f"quantiles has the share {shares[-1]:g}: give shares up to 1, such as 0.99 for p99.")
        if (np.diff(times) < 0).any():
            raise InputError(f"quantiles = {checks.shown(quantiles)}: a larger share cannot have a shorter time.")
        return cls.of_cumulative(times, shares, 1, f"{len(times)} quantile{'s' * (len(times) > 1)}")

    @classmethod
    def of_cumulative(cls, times: Array, ended: Array, total: float, source: str) -> "Durations":
        """Of `total` durations, ended[i] were over by times[i]. Neither falls."""
        edges = np.concatenate([[0], times, [np.inf]])
        return cls.of_intervals(edges[:-1], edges[1:], np.diff(ended, prepend=0, append=total), source)

    @classmethod
    def _of_scipy(cls, data: Any) -> "Durations":
        """`scipy.stats.CensoredData` shows its values only through these attributes."""
        ended, left, right, (starts, stops) = data._uncensored, data._left, data._right, data._interval.T
        low = _checked_samples(np.concatenate([ended, np.zeros(len(left)), right, starts]))
        high = np.concatenate([ended, checks.numbers("left", left), np.full(len(right), np.inf), stops])
        return cls.of_intervals(low, high, None)

    @property
    def count(self) -> float:
        """The number of measurements, which is infinite if only their shares are known."""
        is_one_share = len(self.weights) == 1 and self.low[0] < self.high[0]
        return float(self.weights.sum()) if _are_whole(self.weights) and not is_one_share else np.inf

    def __len__(self) -> int:
        return len(self.low)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if (self.low != self.high).any() or not _are_whole(self.weights):
            raise InputError(f"{self.source} cannot be listed one by one. Use low, high and weights.")
        return np.repeat(self.low, self.weights.astype(int)).astype(dtype)

    def __repr__(self) -> str:
        return f"<{self.summary or self.source}>"


def _are_whole(weights: Array) -> bool:
    return bool((weights == np.floor(weights)).all())


def _one_for_each(name: str, given: ArrayLike, samples: Array) -> Array:
    values = checks.numbers(name, given).ravel()
    if len(values) != len(samples):
        raise InputError(f"{name} has {len(values):,} entries: give one for each of the {len(samples):,} samples.")
    return values


def _checked_samples(given: Any) -> Array:
    checks.require_unmasked("samples", given)
    try:
        samples = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(
            f"samples = {checks.shown(given)}: give durations as numbers, or a frozen distribution of scipy.stats."
        ) from None
    if np.asarray(given).dtype.kind in "mM":  # as floats, these would be counts of a unit that the user never saw
        raise InputError(
            "The samples are dates or time spans. Give numbers in the model's unit of time, as with "
            "spans / np.timedelta64(1, 's')."
        )
    if samples.ndim and samples.size not in samples.shape:
        raise InputError(
            f"samples has shape {samples.shape}: give one column of durations, and any counts or flags as weights or "
            "censored."
        )
    samples = samples.ravel()
    for wrong, fault, remedy in (
        (~np.isfinite(samples), "missing or infinite", "Leave them out, as with samples[np.isfinite(samples)]."),
        (samples < 0, "negative", "A duration cannot be negative: correct them, or leave them out."),
    ):
        if wrong.any():
            first = int(wrong.argmax())
            raise InputError(
                f"{wrong.sum():,} of the samples are {fault}, first samples[{first}] = {samples[first]:g}. {remedy}"
            )
    return samples
