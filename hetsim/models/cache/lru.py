"""LRU's steady state: the characteristic-time approximation, and the exact one for a single list."""

import math

import numpy as np
from scipy.integrate import quad_vec
from scipy.optimize import brentq
from scipy.special import exprel, softmax

from hetsim.exact import contour
from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError


def characteristic(rates: Array, counts: Array, lists: tuple[int, ...]) -> tuple[Array, Array] | None:
    """x[k,s], proportional to the product over j <= s of exp(rate[k] T_j) - 1, and the T_j that fill the lists.

    None when the requested objects cannot fill the cache. Source: Gast and Van Houdt, 2017.
    """
    requested = rates > 0
    outside = counts[requested].sum() - sum(lists)
    if outside < 0:
        return None
    lowest = 0 if outside else 1
    x = np.zeros((len(rates), len(lists) + 1))
    x[~requested, 0] = 1
    x[requested, lowest:], times = _solved(
        rates[requested], counts[requested], np.array([outside, *lists], float)[lowest:]
    )
    return x, times


def _solved(rates: Array, counts: Array, sizes: Array) -> tuple[Array, Array]:
    """Damped Newton on log T, for the objects in each list or above. It starts from a sorted filling."""
    wanted, order = np.cumsum(sizes[::-1])[::-1][1:], np.argsort(-rates)
    times = math.log(2) / rates[order[np.searchsorted(np.cumsum(counts[order]), wanted)]]

    def evaluate(times: Array) -> tuple[Array, Array, Array]:
        exposures = np.outer(rates, times)
        gains = np.minimum(exposures, 300) + np.log(-np.expm1(-exposures))
        x = softmax(np.column_stack([np.zeros(len(rates)), np.cumsum(gains, axis=1)]), axis=1)
        tails = np.cumsum(x[:, ::-1], axis=1)[:, -2::-1]
        return x, tails, np.log(counts @ tails / wanted)

    for _ in range(300):
        x, tails, excess = evaluate(times)
        if abs(excess).max(initial=0) < 1e-12:
            return x, times
        slopes = counts[:, None] / exprel(-np.outer(rates, times))  # of each gain in log T
        levels = np.arange(len(times))
        jacobian = (tails.T @ slopes)[np.maximum.outer(levels, levels), levels] - tails.T @ (slopes * tails)
        step = -np.linalg.lstsq(jacobian / (counts @ tails)[:, None], excess, rcond=None)[0]
        step /= max(1, abs(step).max())
        while np.linalg.norm(evaluate(times * np.exp(step))[2]) > np.linalg.norm(excess) and abs(step).max() > 1e-3:
            step /= 2
        times = times * np.exp(step)
    raise SolverError("LRU's characteristic times were not found. Check for rates that differ by 1e100 or more.")


def one_list(rates: Array, counts: Array, size: int) -> Array:
    """The exact probabilities (row, state), for more requested objects than the list holds.

    An object is cached if fewer than `size` others were requested in the time t since it last was. Outside a
    narrow range of t that is certain one way or the other, so only that range is integrated.
    """
    early, late = _uncertain_range(rates, counts, size)

    def density(log_time: float) -> Array:
        exposures = rates * math.exp(log_time)
        seen = np.column_stack([np.exp(-exposures), -np.expm1(-exposures)])
        return exposures * contour.absent_and_outnumbered(seen, counts, size)

    # The integrand has rounding errors that grow with the number of objects.
    tolerance = max(1e-12, 1e-14 * counts.sum())
    within, error = quad_vec(density, early, late, epsabs=tolerance, epsrel=0, norm="max", limit=200)
    cached = np.clip(within - np.expm1(-rates * math.exp(early)), 0, 1)
    if not (error < 100 * tolerance and abs(counts @ cached / size - 1) < 1e-8):
        raise SolverError("LRU's exact steady state could not be integrated. Use the mean field or the simulation.")
    return np.column_stack([1 - cached, cached])


def _uncertain_range(rates: Array, counts: Array, size: int) -> tuple[float, float]:
    """The log times before which `size` objects have surely not been requested, and after which more surely have."""

    def surprise(log_time: float, count: float) -> float:
        """Minus the logarithm of Chernoff's bound on the count, signed by the side of the mean that it lies on."""
        exposures = rates * math.exp(log_time)
        seen, unseen = (max(float(counts @ part), 1e-300) for part in (-np.expm1(-exposures), np.exp(-exposures)))
        rest = counts.sum() - count
        return math.copysign(count * math.log(count / seen) + rest * math.log(rest / unseen), count - seen)

    rates, counts = rates[rates > 0], counts[rates > 0]
    bracket = -math.log(counts @ rates) - 50, -math.log(rates.min()) + 6
    early = brentq(lambda time: surprise(time, size) - contour.NEGLIGIBLE, *bracket, xtol=1e-6)
    return early, brentq(lambda time: surprise(time, size) + contour.NEGLIGIBLE, *bracket, xtol=1e-6)
