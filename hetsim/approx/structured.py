"""The refinement for product rules, with no dense Jacobian.

    v' = J v + H:W / 2        W' = J W + W J^T + Q

W is split as B + C. B is block diagonal and holds each object's own randomness: B' = D B + B D^T + Q_own,
where D is the block-diagonal part of J. C holds what objects share, and its source has low rank.
All objects of a row have the same B and C, so the cost follows the rows, whatever their counts.
"""

from collections.abc import Iterator

import numpy as np

from hetsim.approx import lyapunov, refined_slope
from hetsim.approx.drift import Drift
from hetsim.approx.fixed_point import FixedPoint, jacobian_on_span
from hetsim.approx.jacobian import Jacobian, flat
from hetsim.approx.moments import Moments, probes
from hetsim.approx.ode import Ode
from hetsim.approx.steady import linear_memory
from hetsim.approx.terms import Terms
from hetsim.core.system import System
from hetsim.support.arrays import Array


def memory(system: System, transient: bool) -> float:
    """Bytes needed: a few thin matrices in steady state, and the integrator's copies of C over time."""
    return 2 * linear_memory(system) + transient * 8.0 * 11 * (system.rows * system.states) ** 2


def steady(point: FixedPoint) -> tuple[Moments, float]:
    """The steady-state moments in O(n), and the relative residual of their equations."""
    drift, entries = Drift(point.terms, point.x), probes(point.system)
    jacobian = jacobian_on_span(drift, point.reach)
    own = _own_covariance(drift, jacobian)
    factor, middle = _shared_source(drift, jacobian, own)

    # C is needed only through its products with the fields, the observables and two test vectors.
    test = np.random.default_rng(0).standard_normal(jacobian.size)
    targets = np.column_stack([flat(drift.jacobian.right), test, jacobian.transposed() @ test])
    totals = flat(entries * drift.counts[:, None, None])
    products, diagonal = np.zeros_like(targets), np.zeros(jacobian.size)
    variances = _own_variances(own, entries, drift.counts)
    for piece, weights in lyapunov.pieces(jacobian, factor, middle, 1 / (point.relaxation_time or 1)):
        products += (piece @ (weights[:, None] * (piece.conj().T @ targets))).real
        variances += np.abs(totals.T @ piece) ** 2 @ weights
        if point.terms.has_ties:
            diagonal += np.abs(piece) ** 2 @ weights

    with_fields = own @ drift.field_gradients + products[:, :-2].reshape(drift.field_gradients.shape)
    curvature = drift.curvature(with_fields, _diagonal(own) + diagonal.reshape(point.x.shape))
    v = -jacobian.resolvent()(curvature)
    source = factor @ (middle @ (factor.T @ test))
    left_over = jacobian @ products[:, -2] + products[:, -1] + source
    scale = float(np.linalg.norm(drift.own_noise()) + np.linalg.norm(source))
    residual = max(np.linalg.norm(left_over), np.linalg.norm(drift.jacobian @ v + curvature))
    return Moments(point.x, v, variances), float(residual / max(scale, 1e-6 * jacobian.fastest_rate()))


def _own_covariance(drift: Drift, jacobian: Jacobian) -> Array:
    """B in steady state. Unless movers share a source, it is the covariance of one draw from x."""
    x, identity = drift.x, np.eye(drift.x.shape[1])
    if not drift.terms.has_ties:
        return x[:, :, None] * (identity - x[:, None, :])
    operators = np.kron(jacobian.blocks, identity) + np.kron(identity[None], jacobian.blocks)
    return -np.linalg.solve(operators, drift.own_noise().reshape(len(x), -1, 1)).reshape(jacobian.blocks.shape)


def _shared_source(drift: Drift, jacobian: Jacobian, own: Array) -> tuple[Array, Array]:
    """The source of C as R T R^T. With J = D + U V^T, it is U (B V)^T + (B V) U^T + Z N Z^T."""
    left, right = flat(jacobian.left), flat(own @ (jacobian.right / drift.counts[:, None, None]))
    columns, pair_rates = drift.shared_noise()
    fields = left.shape[1]
    middle = np.zeros((2 * fields + len(pair_rates),) * 2)
    middle[: 2 * fields, : 2 * fields] = np.kron([[0, 1], [1, 0]], np.eye(fields))
    middle[2 * fields :, 2 * fields :] = pair_rates
    return np.hstack([left, right, flat(columns)]), middle


def transient(system: System, times: Array) -> Iterator[Moments]:
    """The moments at each time, at O(n^2) a step."""
    terms, entries, start = Terms(system), probes(system), system.start()
    tables, (rows, states), size = refined_slope.Tables.of(terms), start.shape, start.size

    def unpack(y: Array) -> tuple[Array, Array, Array, Array]:
        x, v = y[: 2 * size].reshape(2, rows, states)
        own = y[2 * size : (2 + states) * size].reshape(rows, states, states)
        return x, v, own, y[(2 + states) * size :].reshape(size, size)

    def slope(y: Array, out: Array) -> None:
        out[: (2 + states) * size] = 0
        refined_slope.fill(tables, *unpack(y), unpack(out))

    y = np.zeros((2 + states + size) * size)
    y[:size] = start.ravel()
    totals = flat(entries * system.counts[:, None, None])
    atol = 1e-10 / min(system.counts.max(), 1e6)
    ode = Ode(slope, lambda y: Drift(terms, unpack(y)[0]).jacobian, y, 1e-8, atol, (2 + states) * size)
    for x, v, own, shared in map(unpack, ode.at(times)):
        variances = _own_variances(own, entries, system.counts) + (totals * (shared @ totals)).sum(axis=0)
        yield Moments(x.copy(), v.copy(), variances)


def _own_variances(own: Array, entries: Array, counts: Array) -> Array:
    return counts @ (entries * (own @ entries)).sum(axis=1)


def _diagonal(blocks: Array) -> Array:
    return np.diagonal(blocks, axis1=1, axis2=2)
