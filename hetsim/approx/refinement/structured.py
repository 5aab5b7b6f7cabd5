"""The refinement for product rules, with no dense matrix. The paper's equations are

    v' = J v + H:W / 2        W' = J W + W J^T + Q.

With J = D + U V^T, where D is block diagonal, W is split as B + C:

    B' = D B + B D^T + Q_own
    C' = J C + C J^T + U (B V)^T + (B V) U^T + Q_shared

B is block diagonal, and holds each object's *own* randomness. C holds what objects *share*, and its source has low
rank. All objects of a row have the same B and C, so the cost follows the rows, whatever their counts.

This file has the steady state, and the parts that `over_time.py` needs too.
"""

from typing import NamedTuple

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import Jacobian, flat
from hetsim.approx.integration.fixed_point import FixedPoint, jacobian_on_span
from hetsim.approx.integration.steady import linear_memory
from hetsim.approx.moments import Moments, Probes
from hetsim.approx.refinement import lyapunov
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array

LEAST_NOISE = 1e-6
"""A residual is relative to the noise, but to no less than this share of the fastest rate: a chain at rest has none."""


class SteadyMoments(NamedTuple):
    """The moments in steady state, and the relative residual of their equations."""

    moments: Moments
    residual: float


def memory(system: System, transient: bool) -> float:
    """The bytes that the refinement needs: a few thin matrices, and over time those of each node of a step."""
    tied = any(len({mover.source for mover in jump.movers}) < len(jump.movers) for jump in system.jumps)
    each_row = transient * 300 * system.states + tied * (12 if transient else 3) * system.states**4
    return (6 if transient else 2) * linear_memory(system) + 8.0 * each_row * system.rows


def steady(point: FixedPoint) -> SteadyMoments:
    """Solve J W + W J^T + Q = 0 and J v + H:W / 2 = 0 at a stable fixed point, in O(n).

    Raises:
        SolverError: The equation of C does not converge.
    """
    drift, probes = Drift(point.terms, point.x), Probes.of(point.system)
    if point.independent:
        return SteadyMoments(_of_independent_objects(drift, probes), 0.0)
    jacobian = jacobian_on_span(drift, point.reach)
    own = steady_own_covariance(drift, jacobian)
    factor, middle = shared_source(drift, jacobian, own)

    # C is never formed. Only its products with the fields, the observables and two test vectors are summed.
    test = np.random.default_rng(0).standard_normal(jacobian.size)
    targets = np.column_stack([flat(drift.jacobian.right), test, jacobian.transposed() @ test])
    totals = flat(probes.columns * drift.counts[:, None, None])
    products, diagonal = np.zeros_like(targets), np.zeros(jacobian.size)
    variances = probes.own_products(own, drift.counts)
    for columns, weights in lyapunov.pieces(jacobian, factor, middle, 1 / (point.relaxation_time or 1)):
        products += (columns @ (weights[:, None] * (columns.conj().T @ targets))).real
        along = columns.T @ totals
        variances += probes.products(along.conj(), weights[:, None] * along).real
        if point.terms.has_ties:
            diagonal += np.abs(columns) ** 2 @ weights
    times_fields, times_test, times_transposed_test = products[:, :-2], products[:, -2], products[:, -1]

    with_fields = own @ drift.field_gradients + times_fields.reshape(drift.field_gradients.shape)
    curvature = drift.curvature(with_fields, block_diagonals(own) + diagonal.reshape(point.x.shape))
    v = -jacobian.resolvent()(curvature)

    source = factor @ (middle @ (factor.T @ test))
    shared_residual = np.linalg.norm(jacobian @ times_test + times_transposed_test + source)
    correction_residual = np.linalg.norm(drift.jacobian @ v + curvature)
    noise = float(np.linalg.norm(drift.own_noise()) + np.linalg.norm(source))
    residual = max(shared_residual, correction_residual) / max(noise, LEAST_NOISE * jacobian.fastest_rate())
    return SteadyMoments(Moments(point.x, v, variances), float(residual))


def _of_independent_objects(drift: Drift, probes: Probes) -> Moments:
    """v = 0 and C = 0. The variances are summed from deviations, which needs no (state, state) block."""
    deviations = probes.columns - np.einsum("ks,kse->ke", drift.x, probes.columns)[:, None]
    weighted = deviations * (drift.x * drift.counts[:, None])[:, :, None]
    return Moments(drift.x, np.zeros_like(drift.x), probes.products(flat(weighted), flat(deviations)))


def steady_own_covariance(drift: Drift, jacobian: Jacobian) -> Array:
    """The B with D B + B D^T + Q_own = 0. Without ties, it is the covariance of one draw from x."""
    if not drift.terms.has_ties:
        return draw_covariance(drift.x)
    noise = drift.own_noise().reshape(len(drift.x), -1, 1)
    return -np.linalg.solve(on_both_sides(jacobian.blocks), noise).reshape(jacobian.blocks.shape)


def draw_covariance(x: Array) -> Array:
    """For each row, diag(x) - x x^T: the covariance of the indicators of one draw from x."""
    return x[:, :, None] * (np.eye(x.shape[1]) - x[:, None, :])


def on_both_sides(blocks: Array) -> Array:
    """For each block D, the matrix of the map B -> D B + B D^T."""
    identity = np.eye(blocks.shape[1])
    return np.kron(blocks, identity) + np.kron(identity[None], blocks)


def shared_source(drift: Drift, jacobian: Jacobian, own: Array) -> tuple[Array, Array]:
    """The source of C, which is U (B V)^T + (B V) U^T + Z N Z^T. See `Drift.shared_noise` for Z and N.

    Returns:
        R = [U, B V, Z] and T, such that the source is R T R^T.
    """
    left = flat(jacobian.left)
    right = flat(own @ (jacobian.right / drift.counts[:, None, None]))
    columns, pair_rates = drift.shared_noise()
    fields = left.shape[1]
    middle = np.zeros((2 * fields + len(pair_rates),) * 2)
    middle[:fields, fields : 2 * fields] = middle[fields : 2 * fields, :fields] = np.eye(fields)
    middle[2 * fields :, 2 * fields :] = pair_rates
    return np.hstack([left, right, flat(columns)]), middle


def block_diagonals(blocks: Array) -> Array:
    """The diagonal of each block, (row, state)."""
    return np.diagonal(blocks, axis1=1, axis2=2)
