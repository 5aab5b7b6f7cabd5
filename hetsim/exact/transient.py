"""A finite chain's distribution over time, by uniformization."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from hetsim.support.arrays import Array
from hetsim.support.errors import TooLargeError

SQUARING_UP_TO = 4_000
MAX_PRODUCTS = 3e12


def distributions(rates: sparse.csr_array, times: Array) -> Iterator[Array]:
    """The distribution at each time, from state 0. Every term is positive, so nothing cancels."""
    size, exits = rates.shape[0], rates.sum(axis=1)
    clock = exits.max() or 1.0
    tick = sparse.csr_array((rates + sparse.diags_array(clock - exits)).T / clock)
    current = np.zeros(size)
    current[0] = 1
    ticks_by_gap = clock * np.diff(times, prepend=0)
    work = ticks_by_gap.sum() * (tick.nnz + 3_000)
    if size > SQUARING_UP_TO and work > MAX_PRODUCTS:
        raise TooLargeError(
            f"Reaching time {times[-1]:g} at rates up to {clock:.3g} takes {work:.1e} operations on "
            f"{size:,} states. Ask for earlier times or the steady state, or use the simulation."
        )
    last_gap, propagator = math.nan, np.empty(0)
    for ticks in ticks_by_gap:
        if size <= SQUARING_UP_TO and ticks * (tick.nnz + 3_000) > size**3 + 1e6:
            if not math.isclose(ticks, last_gap, rel_tol=1e-13):
                last_gap, propagator = ticks, _by_squaring(tick, ticks)
            current = propagator @ current
        else:
            current = _mixture(tick, current, ticks)
        yield current


def _mixture(tick: sparse.csr_array, start: Array, mean: float) -> Array:
    """The sum over j of Poisson(j; mean) tick^j start."""
    if mean == 0:
        return start
    total = np.zeros_like(start)
    for j in range(int(mean + 9 * math.sqrt(mean) + 15)):
        weight = math.exp(j * math.log(mean) - mean - gammaln(j + 1))
        if weight > 1e-20:
            total += weight * start
        elif j > mean:
            break
        start = tick @ start
    return total / total.sum(axis=0)


def _by_squaring(tick: sparse.csr_array, ticks: float) -> Array:
    """The transition matrix over very many ticks, as stiff rates need."""
    doublings = max(0, math.ceil(math.log2(ticks)))
    propagator = _mixture(tick, np.eye(tick.shape[0]), ticks / 2**doublings)
    for _ in range(doublings):
        propagator = propagator @ propagator
        propagator /= propagator.sum(axis=0)
    return propagator
