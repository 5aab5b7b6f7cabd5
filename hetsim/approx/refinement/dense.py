"""The refinement with all of W as one matrix, as the paper writes it. It serves any rules.

    v' = J v + H:W / 2        W' = J W + W J^T + Q

The compiled equations of `kernels.py` give the right sides. This file solves them in steady state. Over time the solver
of `ode.py` follows them, and this file reads its output.
"""

import math
from collections.abc import Callable

import numpy as np

from hetsim.approx.equations import kernels
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import flat
from hetsim.approx.equations.tape import ONE
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import FixedPoint, jacobian_on_span
from hetsim.approx.integration.ode import LONG_STEP_WORK, Ode, Stretch
from hetsim.approx.moments import Moments, Probes
from hetsim.approx.refinement.structured import LEAST_NOISE, SteadyMoments, draw_covariance, steady_own_covariance
from hetsim.approx.tolerances import EPSILON
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread
from hetsim.support.budget import spend
from hetsim.support.errors import SolverError
from hetsim.support.progress import in_background, report_progress
from hetsim.support.work import FLOP

MAX_SIZE = 4_000
"""The most rows times states. At this size the matrices take 2 GB, and the steady state takes minutes."""
USUAL_DOUBLINGS = 8
"""Smith's iteration takes about this many steps, and two more if the rates are sixteen times as far apart."""


def memory(system: System) -> float:
    """The bytes that the refinement needs: a dozen matrices, and the moments of each product on the tape."""
    size = system.rows * system.states
    return 8.0 * size * (12 * size + 2 * len(Terms.of(system).rates.monomials))


def steady(point: FixedPoint) -> SteadyMoments:
    """Solve J W + W J^T + Q = 0 and J v + H:W / 2 = 0 at a stable fixed point."""
    equations = SteadyEquations(point)
    noise = float(np.linalg.norm(equations.residuals()[1]))
    moments = equations.refinement()
    residual = np.linalg.norm(equations.residuals()[1]) / max(noise, LEAST_NOISE * equations.fastest_rate)
    return SteadyMoments(Moments(*(part[0] for part in moments)), float(residual))


class SteadyEquations:
    """The chord method for x' = 0, W' = 0 and v' = 0: Newton's method, with J kept as it is at the fixed point.

    Attributes:
        x, matrix: The unknowns, as `kernels.py` lays them out. They start at the fixed point, with W = 0 and v = 0.
    """

    def __init__(self, point: FixedPoint) -> None:
        self.system, self.size, self.ode = point.system, point.x.size, Ode(point.terms, covariance=True)
        spend(self.ode.step_work + 4 * FLOP * self.size**3)
        self.work = kernels.new_workspace(self.ode.tape, self.system.states, self.ode.width, closure=False)
        self.work.inputs[ONE + 1 :][: len(self.ode.tape.schedules)] = [own.at(0.0) for own in self.ode.tape.schedules]
        self.unknowns, self.residual = np.zeros((2, self.size * (1 + self.ode.width)))
        self.x, self.matrix = self._split(self.unknowns)
        self.x[:] = point.x.T.ravel()

        drift = Drift(point.terms, point.x)
        jacobian = jacobian_on_span(drift, point.reach)
        by_state = np.arange(self.size).reshape(point.x.shape).T.ravel()
        if self.ode.width > self.size + 1:
            self.matrix[:, self.size + 1 :] = steady_own_covariance(drift, jacobian).reshape(self.size, -1)[by_state]
        matrix, self.fastest_rate = jacobian.dense()[np.ix_(by_state, by_state)], jacobian.fastest_rate()
        self.shift = math.sqrt(self.fastest_rate / (point.relaxation_time or 1))
        self.inverse = _interruptibly(np.linalg.inv, matrix)
        self.resolvent = _interruptibly(np.linalg.inv, matrix - self.shift * np.eye(self.size))

    def refinement(self) -> Moments:
        """Solve for W and then for v. The moments have one time."""
        self.improve_covariance()
        self.matrix[:, self.size] -= self.inverse @ self.residuals()[1][:, self.size]
        return self.moments()

    def improve_covariance(self, closure: bool = False) -> None:
        """Add the D with J D + D J^T + R = 0, for the residual R, by Smith's iteration.

        With K = (J - p)^-1 and C = I + 2 p K, it is the sum over i of  C^i (2 p K R K^T) C^iT.  Each step doubles the
        terms. SciPy's solver would hold the GIL for minutes, during which Ctrl-C does nothing.
        """
        power = np.eye(self.size) + 2 * self.shift * self.resolvent
        total = 2 * self.shift * _interruptibly(_congruence, self.resolvent, self.residuals(closure)[1][:, : self.size])
        for doubling in range(-int(math.log2(EPSILON))):
            if np.vdot(power, power) < EPSILON:
                self.matrix[:, : self.size] += total
                return
            report_progress(doubling / USUAL_DOUBLINGS)
            total += _interruptibly(_congruence, power, total)
            power = _interruptibly(np.matmul, power, power)
        raise SolverError("The fixed point is not stable, so it has no refinement. Ask for times instead.")

    def moments(self) -> Moments:
        x = self.x.reshape(1, self.system.states, self.system.rows).swapaxes(1, 2)
        return moments_of(self.system, Stretch(np.zeros(1), x, self.matrix[None]))

    def residuals(self, closure: bool = False) -> tuple[Array, Array]:
        """The changes in time of x and of the matrix."""
        kernels.derivative(self.ode.tape.tables, self.work._replace(closure=closure), self.unknowns, self.residual)
        return self._split(self.residual)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self.size], vector[self.size :].reshape(self.size, -1)


def _congruence(outer: Array, inner: Array) -> Array:
    return outer @ inner @ outer.T


def _interruptibly(operation: Callable[..., Array], *matrices: Array) -> Array:
    """The value of an operation on matrices. On large ones it runs in a thread, so that Ctrl-C need not wait."""
    if 4 * FLOP * len(matrices[0]) ** 3 < LONG_STEP_WORK:
        return operation(*matrices)
    return in_background(one_blas_thread()(lambda: operation(*matrices)))


def moments_of(system: System, stretch: Stretch) -> Moments:
    """The moments at the times of a stretch of the compiled solver."""
    if not stretch.matrix.size:  # the mean field alone
        return Moments(stretch.x, 0 * stretch.x, stretch.matrix[:, 0])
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
