"""The fixed point of RANDOM(m), in closed form."""

import numpy as np

from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError


def fixed_point(rates: Array, counts: Array, lists: tuple[int, ...]) -> Array | None:
    """x[k,s] is proportional to rate[k]^s z[s], with z such that each list has its size.

    None when the requested objects cannot fill the cache: where the others end then depends on the start.
    """
    requested = rates > 0
    outside = counts[requested].sum() - sum(lists)
    if outside < 0:
        return None
    lowest = 0 if outside else 1
    sizes = np.array([outside, *lists], float)[lowest:]
    x = np.zeros((len(rates), len(lists) + 1))
    x[~requested, 0] = 1
    x[requested, lowest:] = _tilted(np.log(rates[requested]), counts[requested], sizes).T
    return x


def _tilted(log_rates: Array, counts: Array, sizes: Array) -> Array:
    """Probabilities (state, row) proportional to rate^s z[s], whose totals are `sizes`.

    The totals less the sizes are the gradient of a convex function of log z, so damped Newton finds it.
    """
    powers = np.arange(len(sizes))[:, None] * log_rates
    # Start with the rates at which a sorted filling of the lists passes from one to the next.
    order = np.argsort(log_rates)
    borders = log_rates[order[np.searchsorted(np.cumsum(counts[order]), np.cumsum(sizes)[:-1])]]
    log_z = np.concatenate([[0], -np.cumsum(borders)])

    def evaluate(log_z: Array) -> tuple[Array, Array]:
        exponents = powers + log_z[:, None]
        x = np.exp(exponents - exponents.max(axis=0))
        x /= x.sum(axis=0)
        return x, (x * counts).sum(axis=1) - sizes

    x, excess = evaluate(log_z)
    for _ in range(500):
        if np.abs(excess / sizes).max() < 1e-13:
            return x
        curvature = np.diag(excess + sizes) - (x * counts) @ x.T
        step = np.concatenate([[0], -np.linalg.lstsq(curvature[1:, 1:], excess[1:], rcond=None)[0]])
        step /= max(1, np.abs(np.diff(step)).max() / 2)
        for _ in range(30):
            x, trial = evaluate(log_z + step)
            if trial @ step <= -0.5 * (excess @ step):  # not far past the minimum along this line
                break
            step /= 2
        log_z, excess = log_z + step, trial
        if np.abs(step).max() < 1e-12 and np.abs(excess / sizes).max() < 1e-9:
            return x
    raise SolverError("The cache's fixed point was not found. Check for rates that differ by 1e100 or more.")
