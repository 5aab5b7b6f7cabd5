"""The control variate over time.

Let D = X - x be the chain's distance from a smooth path x, and let g = f(X) - x' for the chain's true drift f. By
Dynkin's formula, for any matrix function A(s),

    E[A(t) D(t)] = E[A(t0) D(t0)] + the integral from t0 to t of E[A'(s) D(s) + A(s) g(s)] ds.

Time is cut into strata. On the stratum from t0 to t, A(s) is the Taylor polynomial of exp((t - s) J), so that A(t) is
the identity, and the integrand is sampled at one uniform time. Stratum by stratum, this gives E[D(t)] with no bias and
no discretisation error, whatever x and J are. When they are the mean field and its Jacobian, A' D + A g is of second
order in D, and so the noise cancels to first order.

Arrays here are (state, column), the transpose of those in `approx`. So a column is a row of the model's system: one
object, or the mean over a class. A "row" is one of the smaller system on which the mean field was solved, where similar
columns are merged. An *edge* is a time at which one stratum ends and the next begins. `strata.py` chooses the edges.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.core.compiled.system import System
from hetsim.sim.control.products import Products
from hetsim.support.arrays import Array, widened
from hetsim.support.jit import inline, kernel

ORDER = 4
"""The degree of the Taylor polynomial. Like the classical Runge-Kutta method, it is stable for steps up to 2.8."""
AFTER, BEFORE = 0, 1
"""The two sides of an edge. The path has a derivative on each, since a schedule may jump there."""


class StratumJacobians(NamedTuple):
    """The mean field's Jacobian on each stratum: a block for each row, plus a term of low rank, plus a sparse matrix.

    Any matrix leaves the estimate unbiased, so single precision will do.

    Attributes:
        entries: (stratum, entry, row). A row's entries are its block (state, state), then the left factor of the
            low-rank term (field, state), and then the right factor for one object (field, state).
        pointers, partners, couplings: The sparse matrices that matrix rules add, one below the other, in CSR form.
        places: The row that each column takes its entries from.
        counts: The number of objects in each column.
        merged: Whether the rows differ from the columns.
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
    """The control variate of one run.

    Attributes:
        edges: The times between which the strata lie.
        outputs: The places of the output times among the edges.
        batch: The number of replicas that share their sampling times, and give one corrected estimate together.
        x: The path at the edges, (edge, state, column).
        derivatives: Its derivative on each side of the edges, (edge, side, state, column).
        followed: The columns that are corrected. The others move too fast for the strata.
        products: If given, X is the extended vector of `products.py`. It has one state, and a column for each entry.
    """

    edges: Array
    outputs: Array
    batch: int
    x: Array
    derivatives: Array
    jacobians: StratumJacobians
    followed: Array
    products: Products | None = None

    @property
    def states(self) -> int:
        """The number of states that the path has."""
        return int(self.x.shape[1])

    @cached_property
    def is_output(self) -> Array:
        """For each of a replica's snapshots, whether it is at an output time, and not in a stratum."""
        marks = np.zeros(len(self.edges) - 1 + len(self.outputs), bool)
        marks[self.outputs + np.arange(len(self.outputs))] = True
        return marks

    def snapshot_times(self, positions: Array) -> Array:
        """The output times and one time in each stratum, at these shares of the strata's lengths, in order."""
        times = np.empty(len(self.is_output))
        times[self.is_output] = self.edges[self.outputs]
        times[~self.is_output] = np.minimum(self.edges[:-1] + positions * np.diff(self.edges), self.edges[1:])
        return times

    def correction(self, positions: Array, start: Array, sampled: Array, drifts: Array, plain: Array) -> Array:
        """What to add to a batch's plain means at the output times. The expected value of this is zero.

        Args:
            positions: Where each stratum was sampled, as a share of its length.
            start: X at time 0, (state, column).
            sampled: The batch's mean of X at those times, (stratum, state, column).
            drifts: Its mean of f(X) there.
            plain: Its mean of X at the output times, (time, state, column).
        """
        start, sampled, drifts, means = (folded(values, self.states) for values in (start, sampled, drifts, plain))
        estimates = np.empty((len(self.edges), start.size))
        estimates[0] = start.ravel()
        scratch = np.empty((5, start.size))  # the five vectors that `_propagate` names
        spread = np.empty((self.jacobians.entries.shape[1], start.shape[1]), np.float32)
        path = self.x.reshape(len(self.x), -1), self.derivatives.reshape(len(self.x), 2, -1)
        in_strata = sampled.reshape(len(positions), -1), drifts.reshape(len(positions), -1)
        _propagate(self.jacobians, np.diff(self.edges), positions, *path, *in_strata, estimates, scratch, spread)
        shift = np.zeros_like(plain)
        shift[:, : self.states] = (estimates[self.outputs].reshape(means.shape) - means) * self.followed
        return shift


def first_order_changes(system: System, mean_field: Callable[[], Array], shift: Array, time: Any) -> dict[str, Array]:
    """How far each observable moves when the probabilities (..., row, state) move by `shift`.

    A nonlinear observable moves by its gradient on the mean field, since one that followed the run would add bias.
    A count is no function of the state, so it keeps its plain estimate.
    """
    moved, changes = system.occupancy(shift), {}
    for name, observable in system.observables.items():
        if observable.cumulative:
            changes[name] = np.zeros(1)
        elif observable.linear:
            changes[name] = observable.sums(moved)
        else:
            x = widened(mean_field(), system.states)
            variables = system.variables(observable, x, system.occupancy(x))
            change = system.variable_changes(observable, np.broadcast_to(x, shift.shape), shift, moved)
            changes[name] = observable.change(variables, change, time)
    return changes


def folded(values: Array, states: int) -> Array:
    """States past the last, which unbounded queues reach, count as the last. That is linear, and so adds no bias."""
    if values.shape[-2] == states:
        return np.ascontiguousarray(values)
    kept = values[..., :states, :].copy()
    kept[..., -1, :] += values[..., states:, :].sum(axis=-2)
    return kept


@kernel
def _propagate(
    jacobians: StratumJacobians,
    lengths: Array,
    positions: Array,
    x: Array,
    derivatives: Array,
    sampled: Array,
    drifts: Array,
    estimates: Array,
    scratch: Array,
    spread_entries: Array,
) -> None:
    """Fill in the estimate of E[X] at each edge from that at the edge before. Vectors are flat, state by state.

    For a stratum from t0 to t, of length h, that is sampled at the time s = t - r, the estimate is

        D(t) = sum over p of J^p (h^p / p! D(t0) + h r^p / p! g(s) - h r^(p-1) / (p-1)! D(s)).

    Below, `before` is D(t0) and `distance` is D(s). Between two edges, x is the cubic through their values and slopes.
    """
    before, distance, g, total, product = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for j in range(len(lengths)):
        length, u = lengths[j], positions[j]
        first, last, leaving, arriving = x[j], x[j + 1], derivatives[j, AFTER], derivatives[j + 1, BEFORE]
        for i in range(len(before)):
            value, slope = _hermite(first[i], last[i], length * leaving[i], length * arriving[i], u)
            distance[i], g[i] = sampled[j, i] - value, drifts[j, i] - slope * (1 / length)
        for i in range(len(before)):
            before[i], product[i] = estimates[j, i] - first[i], 0.0
        if jacobians.merged:
            _spread(jacobians.entries[j], jacobians.places, spread_entries)
        entries = spread_entries if jacobians.merged else jacobians.entries[j]
        for power in range(ORDER, -1, -1):  # Horner's rule in J
            of_before, of_g = _taylor(length, power), length * _taylor(length * (1 - u), power)
            of_distance = length * _taylor(length * (1 - u), power - 1) if power else 0.0
            for i in range(len(before)):
                total[i] = product[i] + of_before * before[i] + of_g * g[i] - of_distance * distance[i]
            if power:
                _times_jacobian(jacobians, entries, j, total, product)
        for i in range(len(before)):
            estimates[j + 1, i] = last[i] + total[i]


@inline
def _spread(entries: Array, places: Array, spread_entries: Array) -> None:
    """From an entry for each merged row to one for each column."""
    for entry in range(len(spread_entries)):
        for k in range(spread_entries.shape[1]):
            spread_entries[entry, k] = entries[entry, places[k]]


@inline
def _hermite(first: float, last: float, first_slope: float, last_slope: float, u: float) -> tuple[float, float]:
    """The cubic with these values and slopes at 0 and 1, and its slope, at u."""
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
def _times_jacobian(jacobians: StratumJacobians, entries: Array, stratum: int, vector: Array, out: Array) -> None:
    """Write J times `vector` to `out`. The columns are innermost, so that every loop vectorises."""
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
    for a in range(fields):  # the low-rank part: the change in each field, and then its effect on every column
        field = 0.0
        for s in range(states):
            field += _weighted_dot(entries[(states + fields + a) * states + s], jacobians.counts, vector[s * columns :])
        for s in range(states):
            into, left = out[s * columns :], entries[(states + a) * states + s]
            for k in range(columns):
                into[k] += left[k] * field
    for at in range(len(out) if len(jacobians.couplings) else 0):  # the sparse part, which only matrix rules have
        line, coupled = stratum * len(out) + at, 0.0
        for entry in range(jacobians.pointers[line], jacobians.pointers[line + 1]):
            coupled += jacobians.couplings[entry] * vector[jacobians.partners[entry]]
        out[at] += coupled


@inline
def _weighted_dot(first: Array, weights: Array, second: Array) -> float:
    """The sum of first * weights * second, in four parts so that no addition waits for the one before."""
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
