"""The refinement with all of W as one matrix, as the paper writes it. It serves any rules.

    v' = J v + H:W / 2        W' = J W + W J^T + Q

This file solves the steady state, for a system in which every row is one object. Over time the compiled solver of
`ode.py` follows the equations, and this file reads its output.
"""

from collections.abc import Callable

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import flat
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Stretch
from hetsim.approx.moments import Moments, Probes
from hetsim.approx.refinement.structured import LEAST_NOISE, SteadyMoments, draw_covariance
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread
from hetsim.support.errors import SolverError
from hetsim.support.progress import in_background, report_progress

MAX_SIZE = 4_000
"""The most objects times states. At this size the matrices take 2 GB, and the steady state takes minutes."""
USUAL_ITERATIONS, MAX_ITERATIONS = 12, 100
"""Newton's iteration for the sign of a stable matrix converges in a dozen steps or so."""
BACKGROUND_ABOVE = 700
"""With more rows than this, one operation on a matrix takes long enough to hold up Ctrl-C."""
CONVERGED = 1e-13
"""The distance from -I, for each row of the matrix, that is left by rounding alone."""
AT_REST = 1e-15
"""A state whose noise has a standard deviation this small beside the largest does not move."""
CONSERVED = 1e-12
"""An eigenvalue this small, of a noise matrix with a unit diagonal, belongs to a conserved sum."""


def size(system: System, transient: bool) -> int:
    """The rows of W. Over time a class takes one row for each state, and in steady state each of its objects does."""
    return (system.rows if transient else system.objects) * system.states


def memory(system: System, transient: bool) -> float:
    """The bytes that the refinement needs."""
    return 8.0 * 12 * size(system, transient) ** 2


def steady(system: System, x: Array) -> SteadyMoments:
    """Solve J W + W J^T + Q = 0 and J v + H:W / 2 = 0 at the fixed point x, on the span of the jumps.

    Raises:
        SolverError: The fixed point is not stable.
    """
    drift = Drift(Terms.of(system), x)
    jacobian, noise = drift.jacobian.dense(), drift.dense_noise()
    basis = _interruptibly(_jump_span, noise)
    reduced, reduced_noise = (_interruptibly(_congruence, basis.T, matrix) for matrix in (jacobian, noise))
    w = _interruptibly(_congruence, basis, _lyapunov(reduced, reduced_noise))
    curvature = _curvature(drift, w).ravel()
    v = -basis @ _interruptibly(np.linalg.solve, reduced, basis.T @ curvature)
    half = drift.jacobian @ w
    residual = max(np.linalg.norm(half + half.T + noise), np.linalg.norm(jacobian @ v + curvature))
    scale = max(np.linalg.norm(noise), LEAST_NOISE * np.abs(jacobian).max()) or 1
    return SteadyMoments(Moments(x, v.reshape(x.shape), _variances(system, x, w)), float(residual / scale))


def _lyapunov(a: Array, q: Array) -> Array:
    """The W with A W + W A^T + Q = 0, by Newton's iteration for the sign of A, which is -I just if A is stable.

    SciPy's solver would hold the GIL for minutes, during which Ctrl-C does nothing.
    """
    for iteration in range(MAX_ITERATIONS):
        if np.abs(a + np.eye(len(a))).sum(axis=0).max(initial=0) < CONVERGED * max(len(a), 1):
            return q / 2
        report_progress(iteration / USUAL_ITERATIONS)
        try:
            inverse = _interruptibly(np.linalg.inv, a)
        except np.linalg.LinAlgError:
            break
        scale = np.sqrt(np.linalg.norm(inverse) / np.linalg.norm(a))
        a = (scale * a + inverse / scale) / 2
        q = (scale * q + _interruptibly(_congruence, inverse, q) / scale) / 2
    raise SolverError("The fixed point is not stable, so it has no refinement. Ask for times instead.")


def _congruence(outer: Array, inner: Array) -> Array:
    return outer @ inner @ outer.T


def _interruptibly(operation: Callable[..., Array], *matrices: Array) -> Array:
    """The value of an operation on matrices. On large ones it runs in a thread, so that Ctrl-C need not wait."""
    if len(matrices[0]) <= BACKGROUND_ABOVE:
        return operation(*matrices)

    def on_one_thread() -> Array:
        with one_blas_thread():
            return operation(*matrices)

    return in_background(on_one_thread)


def _jump_span(noise: Array) -> Array:
    """An orthonormal basis of the span of the jumps, which is the range of Q.

    Q is scaled to a unit diagonal first, so that slow objects are not mistaken for conserved sums.
    """
    scale = np.sqrt(np.maximum(noise.diagonal(), 0))
    moving = np.where(scale > AT_REST * scale.max(), scale, np.inf)
    sizes, vectors = np.linalg.eigh(noise / moving / moving[:, None])
    return np.linalg.qr(scale[:, None] * vectors[:, sizes > CONSERVED])[0]


def moments_of(system: System, stretch: Stretch) -> Moments:
    """The moments at the times of a stretch of the compiled solver."""
    entries, by_state = system.rows * system.states, (len(stretch.times), system.states, system.rows)
    v = stretch.matrix[:, :, entries].reshape(by_state).swapaxes(1, 2)
    w = stretch.matrix[:, :, :entries]
    if any(observable.extras for observable in system.observables.values()):
        variances = np.array([_variances(system, x, _by_row(system, own)) for x, own in zip(stretch.x, w)])
    else:
        probes = Probes.of(system)
        totals = flat((probes.columns * system.counts[:, None, None]).swapaxes(0, 1))
        variances = probes.products(totals, w @ totals)
    return Moments(stretch.x.copy(), v.copy(), variances)


def shared_rank(system: System, matrix: Array, x: Array, tolerance: float) -> int:
    """The numerical rank of C, the part of W that independent objects would not have, for the kernels' matrix."""
    rows = np.arange(system.rows)
    roots = np.repeat(np.sqrt(system.counts), system.states)
    shared = _by_row(system, matrix[:, : x.size]) * roots * roots[:, None]
    shared.reshape(*x.shape, *x.shape)[rows, :, rows] -= draw_covariance(x)
    return int(np.count_nonzero(abs(np.linalg.eigvalsh(shared)) > tolerance))


def _by_row(system: System, w: Array) -> Array:
    """W with its entries in the order (row, state), from the kernels' order (state, row)."""
    return w.reshape((system.states, system.rows) * 2).transpose(1, 0, 3, 2).reshape(w.shape)


def _curvature(drift: Drift, w: Array) -> Array:
    """H:W / 2."""
    gradients, shape = drift.field_gradients, drift.x.shape
    with_fields = (w @ flat(gradients)).reshape(gradients.shape)
    return drift.curvature(with_fields, w.diagonal().reshape(shape), w.reshape(*shape, *shape))


def _variances(system: System, x: Array, w: Array) -> Array:
    """What the observables need of W. For a sum over pairs, that is its part of the mean: see `moments.estimates`."""
    probes = Probes.of(system, x)
    columns = flat(probes.columns * system.counts[:, None, None])
    found = probes.products(columns, w @ columns)
    entry, by_object = len(found) - columns.shape[1], w.reshape(*x.shape, *x.shape)
    for observable in system.observables.values():
        entry += len(observable.table)
        for pairs in observable.extras:
            found[entry] = (pairs.matrix * by_object[:, pairs.source, :, pairs.partner]).sum()
            entry += 1
    return found
