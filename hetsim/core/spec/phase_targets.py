"""What a fit aims at: the measurements in a few hundred narrow bins, and the figures by which it is judged.

The bins keep the work from growing with the number of measurements.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from hetsim.core.spec.durations import Durations
from hetsim.core.spec.phase_curves import Curve
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

LEAST_SAMPLES = 10
"""With fewer, even the spread is uncertain by more than a third. A quantile is judged only if so many lie beyond it."""
SHARES = (0.5, 0.9, 0.99, 0.999)
"""The quantiles by which a fit is judged. Where the mean and the cv are unknown, the quartiles stand in for them."""
REMAINDER_SHARE = 0.97
"""A fit is also judged by this quantile of what remains of a duration that is in progress. A job that joins a queue
waits for such a remainder, so with about a third of the jobs waiting, that sets the 99th percentile of the response."""
BIN_WIDTH = 0.02
"""On the scale of log time. An Erlang law of 200 phases is still 3.5 times as wide as that."""
SHORTEST = 1 / 50
"""No branch has a mean below this share of the whole mean. A faster one would make every solver stiff, and what
happens in so short a time hardly delays anything else."""
NEGLIGIBLE_NEGATIVE = 1e-4
"""A distribution may be negative with this chance, as a narrow normal law is. Such values count as 0."""
LOG_ODDS = np.linspace(-12, 20, 3_201)
"""Those of the quantiles that stand for a distribution. They reach a tail of 2e-9."""
REMAINDER = f"p{100 * REMAINDER_SHARE:g} of the remainder"


class Figure(NamedTuple):
    """One statistic: its value in the `data`, the range that sampling leaves open, and its value under the `fit`.

    For a quantile, `share` is that of the durations which end by then. At the edge of a bin, the time is exact and
    the share has the standard error.
    """

    data: float
    low: float
    high: float
    fit: float = math.nan
    share: float | None = None
    share_error: float = 0.0

    @property
    def error(self) -> float:
        """How far the fit lies outside that range, as a share of the larger of the two values. At most 1.

        No law can meet an infinite value, so that does not count towards choosing one.
        """
        outside = max(self.low - self.fit, self.fit - self.high, 0)
        return 0.0 if math.isinf(self.data) else min(outside / max(self.data, self.fit), 1)


class Target(NamedTuple):
    """The data of a fit.

    Attributes:
        source: What they are, in words.
        times, weights: The share of the durations that end at each time. Those that outlast the last time are missing.
        scale: Their mean, or else the mean time for which they were seen to last.
        figures: The statistics to meet.
        intervals: The merged measurements, with weights that sum to 1. None if each duration is known exactly.
        reach: The last time at which any duration was seen, if some had not ended.
    """

    source: str
    times: Array
    weights: Array
    scale: float
    figures: dict[str, Figure]
    intervals: Durations | None = None
    reach: float = math.inf

    @property
    def fullest_bin(self) -> float:
        """The largest share of the durations that one bin holds, unless their mean is known."""
        if (data := self.intervals) is None or data.known_mean is not None:
            return 0.0
        return float(data.weights[(data.low < data.high) & np.isfinite(data.high)].max(initial=0))

    @property
    def survival(self) -> Array:
        """The share that last longer than each time. Of a bin of exact durations, half outlast its mean time."""
        if self.intervals is None:
            return np.cumsum(self.weights[::-1])[::-1] - self.weights / 2
        return np.maximum(1 - np.cumsum(self.weights), 0)


def of_durations(data: Durations) -> Target:
    if data.count < LEAST_SAMPLES or not len(data):
        raise InputError(
            f"{data.count:.0f} samples are too few to fit: give {LEAST_SAMPLES} or more, or use PhaseType.from_moments."
        )
    if np.isinf(data.high).all():
        raise InputError(f"None of the durations in {data.source} has ended, so they show no law. Check censored.")
    if not data.high[np.isfinite(data.high)].any() and not data.low.any():
        raise InputError("The samples are all 0. Record them in a finer unit of time.")
    return _of_samples(data) if np.array_equal(data.low, data.high) else _of_intervals(data)


def of_distribution(law: Any) -> Target:
    """The quantiles at evenly spaced log-odds stand in for samples, so that the far tail is seen too."""
    quantile = getattr(law, "ppf", None) or law.icdf
    try:
        mean, variance = float(law.mean()), float((getattr(law, "var", None) or law.variance)())
    except TypeError:
        raise InputError("The distribution lacks its parameters: freeze it, as in scipy.stats.lognorm(1.5).") from None
    if not 0 < mean < math.inf:
        raise InputError(f"The distribution has the mean {mean:g}. A duration needs one that is positive and finite.")
    if quantile(NEGLIGIBLE_NEGATIVE) < 0:
        raise InputError("The distribution takes negative values, which a duration cannot: truncate it at 0.")
    weights = np.diff(expit(LOG_ODDS))
    times = np.maximum(quantile(expit((LOG_ODDS[1:] + LOG_ODDS[:-1]) / 2)), 0)
    times, weights, _ = _binned(times, weights / weights.sum(), mean)
    cv = math.sqrt(variance) / mean if math.isfinite(variance) else math.inf
    figures = {"mean": _around(mean), "cv": _around(cv)}
    figures |= {_name(share): _around(float(quantile(share)))._replace(share=share) for share in SHARES}
    figures[REMAINDER] = _around(_remainder_quantile(times, weights))
    return Target("the distribution", times, weights, mean, figures)


def _of_samples(data: Durations) -> Target:
    samples, count, total = data.low, data.count, data.weights.sum()
    mean, shares = float((samples * data.weights).sum() / total), data.weights / total
    scaled = samples / mean - 1
    cv = math.sqrt(shares @ scaled**2)
    # By the delta method, each sample's influence on the cv gives its standard error.
    influence = (scaled**2 - cv**2) / (2 * cv) - cv * scaled if cv > 1e-9 else scaled
    figures = {"mean": _around(mean), "cv": _around(cv, math.sqrt(shares @ influence**2 / count))}

    if np.ptp(data.weights):
        order = np.argsort(samples)
        ordered, counts = samples[order], np.cumsum(data.weights[order])
    else:
        ordered, counts = np.sort(samples), np.cumsum(data.weights)  # several times faster than finding the order
    rounding = _rounding(ordered)
    for share in SHARES:
        if count * (1 - share) >= LEAST_SAMPLES - 1e-9:
            error = math.sqrt(share * (1 - share) / count)
            low, value, high = (_quantile(ordered, counts, p, count) for p in (share - error, share, share + error))
            figures[_name(share)] = Figure(value, low - rounding, max(high + rounding, SHORTEST * mean), share=share)
    times, weights, _ = _binned(samples, shares, mean)
    remainder = _remainder_quantile(times, weights)
    if data.weights[samples > remainder].sum() > total / count:  # a lone outlier says nothing about the tail's shape
        figures[REMAINDER] = _around(remainder, rounding)
    return Target(data.source, times, weights, mean, figures)


def _of_intervals(data: Durations) -> Target:
    is_open, is_exact, shares = np.isinf(data.high), data.low == data.high, data.weights / data.weights.sum()
    seen = np.where(is_open, data.low, data.high)
    scale = data.known_mean or float(shares @ np.where(data.low > 0, np.sqrt(data.low * seen), seen / 2))
    grid, first, last, weights = _on_grid(data, shares, scale)
    curve, count = Curve.of(grid, first, last, weights), data.count
    if len(curve.times) == 1 and not is_open.any():
        raise InputError(f"All the durations of {data.source} lie in one bin, which shows no shape. Use finer bins.")
    ends = np.append(grid, np.inf)
    merged = Durations(ends[first], ends[last], weights, data.source, data.known_mean)
    reach = float(max(merged.low.max(), curve.times[-1])) if is_open.any() else math.inf
    if curve.left[-1] > 0 and data.known_mean is None:
        merged = _with_tail(merged, curve, reach)

    figures = {} if data.known_mean is None else {"mean": _around(scale)}
    rounding, errors = _rounding(np.sort(data.low[is_exact])), np.sqrt(curve.variances(count))
    for at in _judged(curve, count):
        share, time = float(curve.ended[at]), float(curve.times[at])
        low, high = time - rounding, max(time + rounding, SHORTEST * scale)
        figures[_name(share)] = Figure(time, low, high, share=share, share_error=(1 - share) * errors[at])
    return Target(data.source, curve.times, curve.masses, scale, figures, merged, reach)


def _judged(curve: Curve, count: float) -> Array:
    """The points of the curve at which a fit is judged: each of a few given quantiles, or those nearest to SHARES.

    If the curve stops short of the 90th percentile, the shares are those of the durations that were seen to end.
    """
    known = np.flatnonzero(curve.left > max((LEAST_SAMPLES - 0.5) / count, 1e-12))
    if len(known) <= (LEAST_SAMPLES if math.isinf(count) else 0):
        return known
    wanted = np.array([0.25, 0.75, *SHARES]) * (curve.ended[-1] if curve.ended[-1] < SHARES[1] else 1)
    return np.unique(known[abs(logit(curve.ended[known]) - logit(wanted)[:, None]).argmin(axis=1)])


def _with_tail(data: Durations, curve: Curve, reach: float) -> Durations:
    """Add what a smooth tail says of the durations past `reach`. A branch that never ends would explain them best.

    The interval from `reach` on gets a negative weight, so that the tail says how they end and not how many they are.
    It weighs no more than they do, nor than the durations that were seen to end.
    """
    times, shares = curve.tail(reach)
    weight = min(1 - curve.ended[-1], data.weights[np.isfinite(data.high)].sum())
    low, high = np.concatenate([data.low, times, [reach]]), np.concatenate([data.high, times, [np.inf]])
    return Durations(low, high, np.concatenate([data.weights, weight * shares, [-weight]]), data.source)


def _on_grid(data: Durations, shares: Array, scale: float) -> tuple[Array, Array, Array, Array]:
    """A grid of times from 0, and the distinct intervals on it: the indices of their two ends, and their shares.

    The index of infinity is the grid's length.
    """
    ends, size = np.concatenate([data.low, data.high]), len(data)
    is_inner = np.isfinite(ends) & np.append((data.low > 0) | (data.high == 0), np.ones(size, bool))
    times, _, bins = _binned(ends[is_inner], np.tile(shares, 2)[is_inner], scale)
    places = np.repeat([0, len(times) + 1], size)
    places[is_inner] = bins + 1
    width = len(times) + 2
    totals = np.bincount(places[:size] * width + places[size:], shares)
    first, last = np.divmod(np.flatnonzero(totals), width)
    return np.append(0, times), first, last, totals[totals > 0]


def _binned(times: Array, weights: Array, mean: float) -> tuple[Array, Array, Array]:
    """Each bin's mean time and its weight, and each time's bin. Times far below the shortest branch share one bin."""
    times = np.maximum(times, mean * SHORTEST / 10)
    bins = (np.log(times / times.min()) / BIN_WIDTH).astype(int)
    totals = np.bincount(bins, weights)
    used = totals > 0
    return np.bincount(bins, weights * times)[used] / totals[used], totals[used], (np.cumsum(used) - 1)[bins]


def _quantile(ordered: Array, counts: Array, share: float, count: float) -> float:
    """What `np.quantile` gives if each sample is written out as often as it counts. `counts` are cumulative."""
    if math.isinf(count):
        return float(ordered[np.searchsorted(counts, share * counts[-1])])
    rank = share * (count - 1)
    below, above = ordered[np.searchsorted(counts, [math.floor(rank), math.ceil(rank)], "right")]
    return float(below + (above - below) * (rank % 1))


def _rounding(ordered: Array) -> float:
    """Whole days, say, hide half a day each way. A grid that the samples were rounded to has 0 as one of its points."""
    steps = np.diff(ordered, prepend=0)
    return float(steps[steps > 0].min()) / 2 if np.count_nonzero(steps[1:]) > 1 else 0.0


def _remainder_quantile(times: Array, weights: Array) -> float:
    """The time t at which E[max(T - t, 0)] / E[T], the chance of a longer remainder, falls to 1 - REMAINDER_SHARE."""
    allowed = (1 - REMAINDER_SHARE) * (weights @ times)
    return float(brentq(lambda time: weights @ np.maximum(times - time, 0) - allowed, 0, times.max()))


def _around(value: float, margin: float = 0) -> Figure:
    return Figure(value, value - margin, value + margin)


def _name(share: float) -> str:
    """Such as p50 or p99.95, with enough digits to show the nearer tail."""
    decimals = 2 - math.floor(math.log10(min(share, 1 - share)))
    return f"p{100 * round(share, decimals):.12g}"
