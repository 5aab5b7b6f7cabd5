"""A control variate over time.

Let D = X - x be the chain's distance from any smooth path x, and g = f(X) - x' for its true drift f. For any
matrix function A, the mean of A D grows at the mean of A' D + A g. On a stratum that ends at time t, take for
A(s) the Taylor polynomial of exp((t - s) J), and sample that growth at one uniform time. This gives E[D(t)] with
no bias and no discretisation error, whatever x and J are. With the mean field and its Jacobian for them, the
noise cancels to first order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.sim.statistics.products import Products
from hetsim.support.arrays import Array
from hetsim.support.jit import inline, kernel

ORDER = 4


class Flow(NamedTuple):
    """The Jacobian on each stratum, on merged rows. Column k of a snapshot takes row `places[k]`.

    `entries` is (stratum, entry, row): each row's block, and then the left and the right factor, (field, state), of
    which the right is for one object. Matrix rules add a sparse matrix for each stratum; these are stacked. Any
    matrix leaves the estimate unbiased, so single precision will do.
    """

    entries: Array
    pointers: Array
    partners: Array
    couplings: Array
    places: Array
    counts: Array
    merged: bool


@dataclass(frozen=True, eq=False)
class PathControl:
    """The strata lie between `edges`, of which `outputs` are the output times. `batch` replicas share their samples.

    The path is `x` at the edges, (edge, state, column), with `slopes` (edge, side, state, column). Only the `followed`
    columns are corrected: the others move too fast for the strata. With `products`, there is one state, and the
    columns are the extended head counts.
    """

    edges: Array
    outputs: Array
    batch: int
    x: Array
    slopes: Array
    flow: Flow
    followed: Array
    products: Products | None = None

    @property
    def states(self) -> int:
        return int(self.x.shape[1])

    @cached_property
    def is_output(self) -> Array:
        """For each of a replica's stops, whether it is an output time and not a stratum's sample."""
        marks = np.zeros(len(self.edges) - 1 + len(self.outputs), bool)
        marks[self.outputs + np.arange(len(self.outputs))] = True
        return marks

    def stops(self, shares: Array) -> Array:
        """The output times, and the time at each stratum's share of its length."""
        stops = np.empty(len(self.is_output))
        stops[self.is_output] = self.edges[self.outputs]
        stops[~self.is_output] = np.minimum(self.edges[:-1] + shares * np.diff(self.edges), self.edges[1:])
        return stops

    def correction(self, shares: Array, start: Array, sampled: Array, drifts: Array, plain: Array) -> Array:
        """What to add to a batch's means `plain` at the output times. Its own mean is zero.

        `sampled` and `drifts` are the batch's means of X and f(X) in the strata. All are (..., state, column).
        """
        start, sampled, drifts, folded = (_folded(values, self.states) for values in (start, sampled, drifts, plain))
        estimates, scratch = np.empty((len(self.edges), start.size)), np.empty((5, start.size))
        estimates[0], own = start.ravel(), np.empty((self.flow.entries.shape[1], start.shape[1]), np.float32)
        path = self.x.reshape(len(self.x), -1), self.slopes.reshape(len(self.x), 2, -1)
        means = sampled.reshape(len(shares), -1), drifts.reshape(len(shares), -1)
        _follow(self.flow, np.diff(self.edges), shares, *path, *means, estimates, scratch, own)
        shift = np.zeros_like(plain)
        shift[:, : self.states] = (estimates[self.outputs].reshape(folded.shape) - folded) * self.followed
        return shift


def _folded(values: Array, states: int) -> Array:
    """States past the last, which unbounded queues reach, count as the last. That is linear, and so adds no bias."""
    if values.shape[-2] == states:
        return np.ascontiguousarray(values)
    folded = values[..., :states, :].copy()
    folded[..., -1, :] += values[..., states:, :].sum(axis=-2)
    return folded


@kernel
def _follow(
    flow: Flow,
    lengths: Array,
    shares: Array,
    x: Array,
    slopes: Array,
    sampled: Array,
    drifts: Array,
    estimates: Array,
    scratch: Array,
    own: Array,
) -> None:
    """From the estimate of X at each edge to that at the next. Vectors are flat, state by state."""
    before, distance, g, total, product = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for j in range(len(lengths)):
        length, u = lengths[j], shares[j]
        first, last, leaving, arriving = x[j], x[j + 1], slopes[j, 0], slopes[j + 1, 1]
        for i in range(len(before)):
            value, slope = _hermite((first[i], last[i], length * leaving[i], length * arriving[i]), u)
            distance[i], g[i] = sampled[j, i] - value, drifts[j, i] - slope * (1 / length)
        for i in range(len(before)):
            before[i], product[i] = estimates[j, i] - first[i], 0.0
        if flow.merged:
            _spread(flow.entries[j], flow.places, own)
        entries = own if flow.merged else flow.entries[j]
        for power in range(ORDER, -1, -1):  # Horner's rule in J
            of_before, of_g = _taylor(length, power), length * _taylor(length * (1 - u), power)
            of_distance = length * _taylor(length * (1 - u), power - 1) if power else 0.0
            for i in range(len(before)):
                total[i] = product[i] + of_before * before[i] + of_g * g[i] - of_distance * distance[i]
            if power:
                _times_jacobian(flow, entries, j, total, product)
        for i in range(len(before)):
            estimates[j + 1, i] = last[i] + total[i]


@inline
def _spread(entries: Array, places: Array, own: Array) -> None:
    """From an entry for each merged row to one for each column."""
    for entry in range(len(own)):
        for k in range(own.shape[1]):
            own[entry, k] = entries[entry, places[k]]


@inline
def _hermite(ends: Any, u: float) -> tuple[float, float]:
    """The cubic with these values and slopes at 0 and 1, and its slope, at u."""
    first, last, first_slope, last_slope = ends
    square = 3 * (last - first) - 2 * first_slope - last_slope
    cube = 2 * (first - last) + first_slope + last_slope
    return first + u * (first_slope + u * (square + u * cube)), first_slope + u * (2 * square + 3 * u * cube)


@inline
def _taylor(value: float, power: int) -> float:
    """value^power / power!"""
    term = 1.0
    for factor in range(1, power + 1):
        term *= value / factor
    return term


@inline
def _times_jacobian(flow: Flow, entries: Array, stratum: int, vector: Array, out: Array) -> None:
    """The columns are innermost, so that every loop vectorises."""
    columns = entries.shape[1]
    states = len(vector) // columns
    fields = (len(entries) // states - states) // 2
    for i in range(len(out)):
        out[i] = 0
    for s in range(states):
        for r in range(states):
            into, block, source = out[s * columns :], entries[s * states + r], vector[r * columns :]
            for k in range(columns):
                into[k] += block[k] * source[k]
    for a in range(fields):
        field = 0.0
        for s in range(states):
            field += _weighted_dot(entries[(states + fields + a) * states + s], flow.counts, vector[s * columns :])
        for s in range(states):
            into, left = out[s * columns :], entries[(states + a) * states + s]
            for k in range(columns):
                into[k] += left[k] * field
    for at in range(len(out) if len(flow.couplings) else 0):
        line, coupled = stratum * len(out) + at, 0.0
        for entry in range(flow.pointers[line], flow.pointers[line + 1]):
            coupled += flow.couplings[entry] * vector[flow.partners[entry]]
        out[at] += coupled


@inline
def _weighted_dot(first: Array, weights: Array, second: Array) -> float:
    """Four sums side by side, so that no addition waits for the one before."""
    a = b = c = d = 0.0
    for quad in range(len(first) // 4):
        k = uint64(4 * quad)
        a += first[k] * weights[k] * second[k]
        b += first[k + uint64(1)] * weights[k + uint64(1)] * second[k + uint64(1)]
        c += first[k + uint64(2)] * weights[k + uint64(2)] * second[k + uint64(2)]
        d += first[k + uint64(3)] * weights[k + uint64(3)] * second[k + uint64(3)]
    for rest in range(len(first) - len(first) % 4, len(first)):
        a += first[rest] * weights[rest] * second[rest]
    return a + b + c + d
