"""Confidence intervals."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from hetsim.support.arrays import Array

CONFIDENCE = 0.95
"""The level of every interval and verdict, unless the user gives another."""

ROUNDING = 1e-12
"""No interval is narrower than this share of its scale: a control variate can remove all other noise."""

SUMMED_ROUNDING = 1e3 * ROUNDING
"""Two long sums of the same values, in different orders, may differ by this share of their scale."""

FEW_EVENTS = 30
"""An estimate that rests on fewer independent events is uncertain by a third or more, and gets a caveat."""
SKEWED_EVENTS = 400
"""Up to this many events, an interval is made lopsided. With more, that would change it by less than 8%."""


@lru_cache
def critical_value(confidence: float, degrees_of_freedom: int) -> float:
    """Student's t: the half-width of a two-sided interval, in standard errors."""
    return float(stdtrit(max(degrees_of_freedom, 1), (1 + confidence) / 2))


def effective_events(gap: Array, error: Array) -> Array:
    """The number of independent events that an estimate rests on.

    A sum of k events of one size has a relative error of 1 / sqrt(k). So an estimate that lies `gap` from the end of
    its range, with this standard `error`, is as sure as (gap / error)^2 events make it.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(error > 0, np.divide(gap, error) ** 2, np.inf)


def skewed(t: Any, events: Array) -> Array:
    """How far, in standard errors, an interval that rests on few events must reach on the side where they lie.

    A run that met too few events, or too small ones, also finds too small a spread. This is the score interval for a
    Poisson number of events of exponential size. `t` is the usual half-width in standard errors.
    """
    offset = np.where(events < SKEWED_EVENTS, 0.75 * t / np.sqrt(np.maximum(events, 1)), 0)
    return t * (offset + np.sqrt(1 + offset**2))


def wilson(share: Any, trials: int, confidence: float) -> tuple[Array, Array]:
    """The low and the high end of Wilson's binomial interval, which keeps a width when the share is 0 or 1."""
    added = ndtri((1 + confidence) / 2) ** 2  # as if there had been so many more trials, half of them successes
    centre = (trials * share + added / 2) / (trials + added)
    half = np.sqrt(added * trials * share * (1 - share) + added**2 / 4) / (trials + added)
    return np.clip(centre - half, 0, share), np.clip(centre + half, share, 1)


def unseen_share(trials: int, confidence: float) -> float:
    """The upper end of the binomial interval for something that happened in none of the trials."""
    return float(wilson(0.0, trials, confidence)[1])


class RatioVariances(NamedTuple):
    """The variances of a ratio's numerator, of its denominator and of their sum."""

    of_top: float
    of_bottom: float
    of_sum: float


def ratio(top: float, bottom: float, variances: RatioVariances, t: float) -> tuple[float, float, float]:
    """Fieller's interval for top / bottom.

    The interval holds every r for which top - r bottom is within t standard errors of zero. It has no ends if bottom
    itself is that close to zero.

    Returns:
        The low end, the high end, and the standard error by the delta method.
    """
    of_top, of_bottom, of_sum = variances
    covariance, value = (of_sum - of_top - of_bottom) / 2, top / bottom
    residual = max(of_top - 2 * value * covariance + value**2 * of_bottom, 0)
    offset, leading = t**2 * (value * of_bottom - covariance), bottom**2 - t**2 * of_bottom
    error = float(np.sqrt(residual) / abs(bottom))
    if leading <= 0:
        return -np.inf, np.inf, error
    half = np.sqrt(offset**2 + leading * t**2 * residual) / leading + ROUNDING * abs(value)
    return value + offset / leading - half, value + offset / leading + half, error
