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

from hetsim.support.arrays import Array, widened
from hetsim.support.jit import inline, kernel

ORDER = 4


class Flow(NamedTuple):
    """The Jacobian on each stratum, on merged rows. Column k of a snapshot takes row `places[k]`.

    `blocks` is (stratum, row, state, state). `left` and `right` are (stratum, row, field, state), and `right` is
    for one object. Matrix rules add a sparse matrix for each stratum; these are stacked.
    """

    blocks: Array
    left: Array
    right: Array
    pointers: Array
    partners: Array
    couplings: Array
    places: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class PathControl:
    """The strata lie between `edges`, of which `outputs` are the output times. `batch` replicas share their samples.

    The path is `x` at the edges, (edge, row, state), with `slopes` (stratum, end, row, state). Only the `followed`
    columns are corrected: the others move too fast for the strata.
    """

    edges: Array
    outputs: Array
    batch: int
    x: Array
    slopes: Array
    flow: Flow
    followed: Array

    @property
    def states(self) -> int:
        return int(self.x.shape[2])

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

        `sampled` and `drifts` are the batch's means of X and f(X) in the strata. All are (..., column, state).
        """
        start, sampled, drifts, folded = (_folded(values, self.states) for values in (start, sampled, drifts, plain))
        estimates, scratch = np.empty((len(self.edges), *start.shape)), np.empty((3, *start.shape))
        estimates[0], fields = start, np.empty(self.flow.left.shape[2])
        _follow(
            self.flow, np.diff(self.edges), shares, self.x, self.slopes, sampled, drifts, estimates, scratch, fields
        )
        return widened((estimates[self.outputs] - folded) * self.followed[:, None], plain.shape[-1])


def _folded(values: Array, states: int) -> Array:
    """States past the last, which unbounded queues reach, count as the last. That is linear, and so adds no bias."""
    folded = widened(values, states)[..., :states].copy()
    folded[..., -1] += values[..., states:].sum(axis=-1)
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
    fields: Array,
) -> None:
    """From the estimate of X at each edge to that at the next. `sampled` and `drifts` become D and g."""
    before, total, product = scratch[0], scratch[1], scratch[2]
    for j in range(len(lengths)):
        length, u, distance, g = lengths[j], shares[j], sampled[j], drifts[j]
        for k in range(len(before)):
            row = flow.places[k]
            for s in range(before.shape[1]):
                ends = x[j, row, s], x[j + 1, row, s], length * slopes[j, 0, row, s], length * slopes[j, 1, row, s]
                value, slope = _hermite(ends, u)
                before[k, s], product[k, s] = estimates[j, k, s] - ends[0], 0.0
                distance[k, s] -= value
                g[k, s] -= slope / length
        for power in range(ORDER, -1, -1):  # Horner's rule in J
            of_before, of_g = _taylor(length, power), length * _taylor(length * (1 - u), power)
            of_distance = length * _taylor(length * (1 - u), power - 1) if power else 0.0
            for k in range(len(before)):
                for s in range(before.shape[1]):
                    total[k, s] = (
                        product[k, s] + of_before * before[k, s] + of_g * g[k, s] - of_distance * distance[k, s]
                    )
            if power:
                _times_jacobian(flow, j, total, product, fields)
        for k in range(len(before)):
            for s in range(before.shape[1]):
                estimates[j + 1, k, s] = x[j + 1, flow.places[k], s] + total[k, s]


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
def _times_jacobian(flow: Flow, stratum: int, vector: Array, out: Array, fields: Array) -> None:
    blocks, left, right, (columns, states) = flow.blocks[stratum], flow.left[stratum], flow.right[stratum], vector.shape
    for a in range(len(fields)):
        field = 0.0
        for k in range(columns):
            own = 0.0
            for s in range(states):
                own += right[flow.places[k], a, s] * vector[k, s]
            field += own * flow.counts[k]
        fields[a] = field
    for k in range(columns):
        row = flow.places[k]
        for s in range(states):
            entry = 0.0
            for r in range(states):
                entry += blocks[row, s, r] * vector[k, r]
            for a in range(len(fields)):
                entry += left[row, a, s] * fields[a]
            out[k, s] = entry
    for at in range(columns * states if len(flow.couplings) else 0):
        line = stratum * columns * states + at
        for entry in range(flow.pointers[line], flow.pointers[line + 1]):
            out.flat[at] += flow.couplings[entry] * vector.flat[flow.partners[entry]]
