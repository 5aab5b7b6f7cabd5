"""Gaussian moment closure: a third approximation, which serves to judge the other two.

It has the refinement's equations, but feeds the correction back into the path:

    x' = f(x) + H(x):W / 2        W' = J(x) W + W J(x)^T + Q(x)

It also averages a formula's curves and kinks over the Gaussian law, where the refinement takes derivatives at one
point. The two agree to order 1/n, so their difference has the size of the terms that the refinement leaves out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, schur

from hetsim.approx.equations import kernels
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import FixedPoint, jacobian_on_span
from hetsim.approx.integration.ode import Ode, Solver, Stretch, TooStiffError
from hetsim.approx.integration.runge_kutta import END
from hetsim.approx.moments import Moments
from hetsim.approx.refinement import dense
from hetsim.approx.refinement.structured import steady_own_covariance
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError, spend
from hetsim.support.errors import SolverError

TOLERANCE = 1e-4
"""Of a step. An estimate of an error needs two digits."""
ROUNDS = 4
"""Of the iteration in steady state. Each adds an order in 1/n. Where they do not converge, the error shows by then."""
RUNAWAY = 0.5
"""A probability this far below 0 shows that the closure has run away, as it does when fluctuations are not small."""
RUNAWAY_VARIANCE = 4
"""So does this variance, where that of a share cannot exceed 1/4."""
LEAST_STEPS = 10
"""A path is not begun unless the work budget covers this many steps."""


class Closure(NamedTuple):
    """The closure's path, as far as it could be followed. In steady state, it has one time.

    Attributes:
        moments: Each part has a first axis for the time. The correction v is 0, since x includes it.
        with_counts: The covariance of the probabilities with the head counts, (watched time, row, state, state).
        with_fields: The covariance of each field with the probabilities, (watched time, field, row, state).
        ran_away: Whether it ended early because it diverged. It may also end early for want of work.
    """

    moments: Moments
    with_counts: Array
    with_fields: Array
    ran_away: bool


def over_time(terms: Terms, times: Array, watched: Array) -> Closure:
    """Follow the closure from the initial state, within the caller's work budget.

    Args:
        terms: The rules of a small system.
        times: The output times, in increasing order, from 0 on.
        watched: The places among those times at which the covariances of the counts and of the fields are wanted.

    Raises:
        BudgetSpentError: It cannot even begin.
    """
    system, ode = terms.system, Ode(terms, TOLERANCE, covariance=True, closure=True)
    spend(LEAST_STEPS * ode.step_work)
    solver, paths, covariances, with_fields, done = Solver(ode, times), [], [], [], 0
    try:
        for stretch in _while_sound(solver):
            paths.append(dense.moments_of(system, stretch))
            wanted = stretch.matrix[watched[(watched >= done) & (watched < done + len(stretch.times))] - done]
            covariances.append(with_counts(system, wanted))
            with_fields.append(_with_fields(terms, wanted))
            done += len(stretch.times)
        ran_away = done < len(times)
    except (BudgetSpentError, TooStiffError):  # a path that blows up between two outputs spends its budget too
        x, matrix = np.split(solver.stepper.vectors[END], [solver.size])
        ran_away = not _is_sound(x, matrix)
    except SolverError:
        ran_away = True
    moments = Moments(*map(np.concatenate, zip(*paths)))
    return Closure(moments, np.concatenate(covariances), np.concatenate(with_fields), ran_away)


def steady(point: FixedPoint) -> tuple[Moments, Closure]:
    """The refinement and the closure at a stable fixed point of a small system, each with one time."""
    iteration = _SteadyIteration(point)
    with np.errstate(all="ignore"):
        iteration.improve_covariance(closure=False)
        refinement = iteration.refinement()
        iteration.improve_mean()
        for _ in range(ROUNDS):
            iteration.improve_covariance(closure=True)
            iteration.improve_mean()
        ran_away = not _is_sound(iteration.x, iteration.matrix)
        moments, matrices = iteration.moments(), iteration.matrix[None]
        covariances = with_counts(point.system, matrices)
        return refinement, Closure(moments, covariances, _with_fields(point.terms, matrices), ran_away)


class _SteadyIteration:
    """The chord method for x' = 0 and W' = 0: Newton's method, with J kept as it is at the fixed point.

    Attributes:
        x, matrix: The unknowns, as `kernels.py` lays them out.
    """

    def __init__(self, point: FixedPoint) -> None:
        self.system, self.size = point.system, point.x.size
        ode = Ode(point.terms, covariance=True)
        spend(ROUNDS * ode.step_work + self.size**3)
        self.solver = Solver(ode, np.ones(1))
        self.unknowns, self.residual = np.zeros((2, self.size * (1 + ode.width)))
        self.x, self.matrix = self._split(self.unknowns)
        self.x[:] = point.x.T.ravel()

        drift = Drift(point.terms, point.x)
        jacobian = jacobian_on_span(drift, point.reach)
        by_state = np.arange(self.size).reshape(point.x.shape).T.ravel()
        matrix = jacobian.dense()[np.ix_(by_state, by_state)]
        self.inverse = np.linalg.inv(matrix)
        self.triangle, self.basis = schur(matrix)
        if ode.width > self.size + 1:
            self.matrix[:, self.size + 1 :] = steady_own_covariance(drift, jacobian).reshape(self.size, -1)[by_state]

    def improve_covariance(self, closure: bool) -> None:
        """Solve a Lyapunov equation for the change in W, by the method of Bartels and Stewart."""
        _, residual = self._residuals(closure)
        source = self.basis.T @ residual[:, : self.size] @ self.basis
        change, scale, _ = lapack.dtrsyl(self.triangle, self.triangle, source, tranb="T")
        self.matrix[:, : self.size] -= self.basis @ change @ self.basis.T / scale

    def improve_mean(self) -> None:
        drift, _ = self._residuals(closure=True)
        self.x -= self.inverse @ drift

    def refinement(self) -> Moments:
        """The present moments, with the v of J v + H:W / 2 = 0."""
        _, residual = self._residuals(closure=False)
        return self.moments()._replace(v=self._by_row(-self.inverse @ residual[:, self.size]))

    def moments(self) -> Moments:
        return dense.moments_of(self.system, Stretch(np.zeros(1), self._by_row(self.x), self.matrix[None]))

    def _residuals(self, closure: bool) -> tuple[Array, Array]:
        work = self.solver.work._replace(closure=closure)
        kernels.derivative(self.solver.tables, work, self.unknowns, self.residual)
        return self._split(self.residual)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self.size], vector[self.size :].reshape(self.size, -1)

    def _by_row(self, vector: Array) -> Array:
        return vector.reshape(1, self.system.states, self.system.rows).swapaxes(1, 2)


def _is_sound(x: Array, matrix: Array, axis: tuple[int, ...] | None = None) -> Array:
    """Whether the closure has not run away."""
    return (x.min(axis=axis) > -RUNAWAY) & (matrix.max(axis=axis) < RUNAWAY_VARIANCE)


def _while_sound(solver: Solver) -> Iterator[Stretch]:
    """The solver's output, up to the first time at which it has run away."""
    for stretch in solver:
        is_sound = np.logical_and.accumulate(_is_sound(stretch.x, stretch.matrix, axis=(1, 2)))
        if is_sound[0]:
            yield Stretch(*(part[is_sound] for part in stretch))
        if not is_sound[-1]:
            return


def with_counts(system: System, matrices: Array) -> Array:
    """From the kernels' matrices to the covariances of x with the states' head counts, (time, row, state, state)."""
    shape = len(matrices), system.states, system.rows, system.states, system.rows
    return (matrices[:, :, : system.rows * system.states].reshape(shape) @ system.counts).swapaxes(1, 2)


def _with_fields(terms: Terms, matrices: Array) -> Array:
    """From the kernels' matrices to the covariances of the probabilities with the fields, (time, field, row, state)."""
    rows, states, fields = terms.system.rows, terms.system.states, len(terms.fields)
    gradients = terms.field_states[:, None] * terms.field_weights * terms.system.counts[:, None]
    covariances = matrices[:, :, : states * rows] @ gradients.reshape(states * rows, fields)
    return covariances.reshape(len(matrices), states, rows, fields).transpose(0, 3, 2, 1)
