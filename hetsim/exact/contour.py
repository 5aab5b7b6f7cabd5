"""Exact cache probabilities by a contour integral.

With phi_k(theta) = sum over s of x[k, s] e^(i theta_s), the probability that the objects other than k
have counts m - e_s is a Fourier coefficient of the product of their phi. The trapezoid rule gives it to
rounding error once the grid is wider than the spread of the counts, and the product is negligible at
all but some hundreds of nodes, whatever n is.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hetsim.core.results.result import Cost
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.jit import inline, kernel
from hetsim.support.progress import report_progress

NEGLIGIBLE = 36.0
"""Terms below e^-36 of the largest are dropped, since that is the rounding error of a double."""
FACTORS_PER_CALL = 20_000_000
"""A kernel returns after this many factors, some tens of milliseconds, so that Ctrl-C is heard."""


def cost(x: Array, counts: Array, sizes: Sequence[int]) -> Cost:
    """The forecast for `probabilities`. The nodes fill an ellipsoid, whose volume follows from the covariance."""
    grid, lists = _grid(x, counts, sizes), len(sizes)
    covariance = (np.diag(counts @ x) - (x.T * counts) @ x)[1:, 1:]
    log_ball = lists / 2 * math.log(2 * NEGLIGIBLE * math.pi) - math.lgamma(lists / 2 + 1)
    log_share = log_ball - np.linalg.slogdet(covariance)[1] / 2 - lists * math.log(2 * math.pi)
    nodes = math.exp(min(np.log(grid).sum() + min(log_share + 0.5, 0), 300))
    needed = 50 * work.CALL + nodes * (10 * work.LOOKUP + 6 * work.FLOP * len(x) * (lists + 3))
    return Cost(work.seconds(needed), nodes * 300 * (lists + 1) + 4 * x.nbytes)


def probabilities(x: Array, counts: Array, sizes: Sequence[int]) -> Array:
    """Condition independent objects on the population of each state.

    Args:
        x: The objects' independent probabilities, (row, state).
        counts: The number of objects in each row.
        sizes: The populations of states 1, 2, ...

    Returns:
        P(S_k = s), (row, state).
    """
    grid = _grid(x, counts, sizes)
    nodes = _nodes(x, counts, grid)
    nodes = nodes[nodes[:, 0] >= 0]  # the others are their complex conjugates
    angles = 2 * np.pi * np.vstack([np.zeros(len(nodes)), (nodes / grid).T])
    turns = (nodes * np.array(sizes) % grid / grid).sum(axis=1)
    found = _without_each(x, counts, angles, np.where(nodes[:, 0] > 0, 2.0, 1.0) * np.exp(-2j * np.pi * turns))
    return found / found.sum(axis=1, keepdims=True)


def absent_and_outnumbered(x: Array, counts: Array, size: int) -> Array:
    """The probability that object k is in state 0 while fewer than `size` others are in state 1.

    The population of state 1 lies in a window about its mean. Summing its probabilities from the window's start up to
    `size` multiplies each node's term by a geometric series.

    Args:
        x: The independent probabilities of two states, (row, state).
        counts: The number of objects in each row.
        size: The population that must not be reached.

    Returns:
        That probability for each row.
    """
    mean, spread = counts @ x[:, 1], _negligible_beyond(counts @ (x[:, 0] * x[:, 1]))
    lowest, highest = max(math.floor(mean - spread) - 1, 0), min(math.ceil(mean + spread), int(counts.sum()))
    if not lowest < size <= highest:
        return x[:, 0] * (size > highest)
    grid = np.array([(highest - lowest + 1) | 1])
    nodes = np.unique(abs(_nodes(x, counts, grid)))
    angles = np.vstack([0 * nodes, 2 * np.pi * nodes / grid])
    first, last = (np.exp(-2j * np.pi * (nodes[1:] * count % grid) / grid) for count in (lowest, size))
    window = np.append(size - lowest, 2 * (first - last) / -np.expm1(-1j * angles[1, 1:])) / grid
    return _without_each(x, counts, angles, window)[:, 0]


def _without_each(x: Array, counts: Array, angles: Array, weights: Array) -> Array:
    """x[k, s] times the real part of the sum over nodes of weight * e^(i theta_s) * the product of the others' phi."""
    cosines, sines = np.cos(angles), np.sin(angles)
    product, phi = np.array([weights.real, weights.imag]), np.empty((2, len(weights)))
    batch = max(1, FACTORS_PER_CALL // cosines.size)
    parts = [slice(start, start + batch) for start in range(0, len(x), batch)]
    found = np.empty_like(x)
    for part in parts:
        report_progress(part.start / len(x) / 2)
        _multiply(product, x[part], counts[part], cosines, sines, phi)
    for part in parts:
        report_progress((1 + part.start / len(x)) / 2)
        _leave_one_out(found[part], product, x[part], cosines, sines, phi)
    return np.maximum(found, 0, out=found)


def _negligible_beyond(variance: Any) -> Any:
    """The distance from its mean past which Bernstein's inequality makes a sum of indicators negligibly likely."""
    exponent = NEGLIGIBLE + 2
    return exponent / 3 + np.sqrt((exponent / 3) ** 2 + 2 * exponent * variance)


def _grid(x: Array, counts: Array, sizes: Sequence[int]) -> Array:
    """The number of nodes on each axis: enough that the counts which the trapezoid rule confuses are negligible.

    Odd numbers keep the nodes off theta = pi, where a factor can vanish.
    """
    spread = _negligible_beyond(counts @ (x * (1 - x))[:, 1:])
    whole_range = np.maximum(sizes, counts.sum() - np.array(sizes))
    return (np.minimum(spread, whole_range) + 2).astype(np.int64) | 1


def _nodes(x: Array, counts: Array, grid: Array) -> Array:
    """The nodes (node, list) that matter, by |product| <= exp(-sum over s < r of A_sr (1 - cos(theta_s - theta_r))).

    A = x^T x. No term is negative, so the nodes can be pruned as each axis is added. Leaving one
    object out weakens the bound by at most a factor e.
    """
    overlap = (x.T * counts) @ x
    nodes, decay = np.zeros((1, 0), np.int64), np.zeros(1)
    for axis, size in enumerate(grid):
        steps = np.arange(size) - size // 2
        own = overlap[0, axis + 1] * (1 - np.cos(2 * np.pi * steps / size))
        steps, own = steps[own < NEGLIGIBLE + 1], own[own < NEGLIGIBLE + 1]
        total = decay[:, None] + own
        for other in range(axis):
            gaps = nodes[:, other, None] / grid[other] - steps / size
            total += overlap[other + 1, axis + 1] * (1 - np.cos(2 * np.pi * gaps))
        old, new = np.nonzero(total < NEGLIGIBLE + 1)
        nodes, decay = np.column_stack([nodes[old], steps[new]]), total[old, new]
    return nodes


@inline
def _characteristic(phi: Array, x: Array, cosines: Array, sines: Array) -> None:
    """One object's phi at every node. Real and imaginary parts lie apart, so that the loops vectorise."""
    real, imaginary = phi[0], phi[1]
    for j in range(len(real)):
        real[j], imaginary[j] = x[0], 0.0
    for s in range(1, len(x)):
        share, cosine, sine = x[s], cosines[s], sines[s]
        for j in range(len(real)):
            real[j] += share * cosine[j]
            imaginary[j] += share * sine[j]


@inline
def _times(product: Array, phi: Array) -> None:
    """(a + ib) <- (a + ib) (c + id) at every node."""
    a, b, c, d = product[0], product[1], phi[0], phi[1]
    for j in range(len(a)):
        a[j], b[j] = a[j] * c[j] - b[j] * d[j], a[j] * d[j] + b[j] * c[j]


@kernel
def _multiply(product: Array, x: Array, counts: Array, cosines: Array, sines: Array, phi: Array) -> None:
    """Multiply `product` by each row's phi to the power of the row's count, by repeated squaring."""
    for k in range(len(x)):
        _characteristic(phi, x[k], cosines, sines)
        power = counts[k]
        while power:
            if power & 1:
                _times(product, phi)
            power >>= 1
            if power:
                _times(phi, phi)


@kernel
def _leave_one_out(found: Array, product: Array, x: Array, cosines: Array, sines: Array, phi: Array) -> None:
    """found[k, s] = x[k, s] * the real part of the sum over nodes of e^(i theta_s) product / phi_k."""
    a, b, c, d = product[0], product[1], phi[0], phi[1]
    for k in range(len(x)):
        _characteristic(phi, x[k], cosines, sines)
        for j in range(len(a)):
            scale = 1 / (c[j] * c[j] + d[j] * d[j] + 1e-300)
            c[j], d[j] = (a[j] * c[j] + b[j] * d[j]) * scale, (b[j] * c[j] - a[j] * d[j]) * scale
        for s in range(x.shape[1]):
            cosine, sine, total = cosines[s], sines[s], 0.0
            for j in range(len(a)):
                total += c[j] * cosine[j] - d[j] * sine[j]
            found[k, s] = x[k, s] * total
