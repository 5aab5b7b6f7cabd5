"""Gaussian moment closure: a third approximation, which serves to judge the other two.

It has the refinement's equations, but feeds the correction back into the path:

    x' = f(x) + H(x):W / 2        W' = J(x) W + W J(x)^T + Q(x)

It also averages a formula's curves and kinks over the Gaussian law, where the refinement takes derivatives at one
point. The two agree to order 1/n, so their difference has the size of the terms that the refinement leaves out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hetsim.approx.checks.coarsening import CHECK_WORK
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import SETTLING_JUMPS, FixedPoint
from hetsim.approx.integration.ode import Ode, Solver, Stretch, TooStiffError
from hetsim.approx.integration.runge_kutta import END
from hetsim.approx.moments import Moments
from hetsim.approx.refinement import dense
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError, spend, work_budget
from hetsim.support.errors import SolverError

ROUNDS = 4
"""Of the iteration in steady state. Each adds an order in 1/n. Where they do not converge, the error shows by then."""
RUNAWAY = 0.5
"""A probability this far below 0 shows that the closure has run away, as it does when fluctuations are not small."""
RUNAWAY_VARIANCE = 4
"""So does this variance, where that of a share cannot exceed 1/4."""


class Spread(NamedTuple):
    """A path with its covariances, as far as it could be followed. In steady state, it has one time.

    Attributes:
        moments: Each part has a first axis for the time. In a closure the correction v is 0, since x includes it.
        matrices: The kernels' matrix at each watched time.
        ran_away: Whether a closure ended early because it diverged. Any path may end early for want of work.
    """

    moments: Moments
    matrices: Array
    ran_away: bool


def follow(ode: Ode, times: Array, watched: Array) -> Spread:
    """Follow the closure, the refinement or the mean field of a small system, within the budget of a check.

    Args:
        ode: The equations.
        times: The output times, in increasing order, from 0 on.
        watched: Those of them at which the whole covariance is wanted.

    Raises:
        SolverError: The budget does not cover a few steps, or the first steps fail.
    """
    paths, matrices, ran_away = [], [], False
    with work_budget(CHECK_WORK):
        spend(SETTLING_JUMPS * ode.step_work)
        solver = Solver(ode, times)
        try:
            for stretch in _while_sound(solver) if ode.closure else solver:
                paths.append(dense.moments_of(ode.terms.system, stretch))
                matrices.append(stretch.matrix[np.isin(stretch.times, watched)])
            ran_away = sum(len(path.x) for path in paths) < len(times)
        except (BudgetSpentError, TooStiffError):  # a path that blows up between two outputs spends its budget too
            x, matrix = np.split(solver.stepper.vectors[END], [solver.size])
            ran_away = ode.closure and not _is_sound(x, matrix)
        except SolverError:
            ran_away = True
    if not paths:
        raise SolverError("The path cannot be followed from its start.")
    return Spread(Moments(*map(np.concatenate, zip(*paths))), np.concatenate(matrices), ran_away)


def steady(point: FixedPoint) -> tuple[Moments, Spread]:
    """The refinement and the closure at a stable fixed point of a small system, each with one time."""
    equations = dense.SteadyEquations(point)
    with np.errstate(all="ignore"):
        refinement = equations.refinement()
        equations.matrix[:, point.x.size] = 0
        for done in range(ROUNDS + 1):
            if done:
                equations.improve_covariance(closure=True)
            equations.x -= equations.inverse @ equations.residuals(closure=True)[0]
        ran_away = not _is_sound(equations.x, equations.matrix)
        return refinement, Spread(equations.moments(), equations.matrix[None], ran_away)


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


def with_fields(terms: Terms, matrices: Array) -> Array:
    """From the kernels' matrices to the covariances of the probabilities with the fields, (time, field, row, state)."""
    rows, states, fields = terms.system.rows, terms.system.states, len(terms.fields)
    gradients = terms.field_states[:, None] * terms.field_weights * terms.system.counts[:, None]
    covariances = matrices[:, :, : states * rows] @ gradients.reshape(states * rows, fields)
    return covariances.reshape(len(matrices), states, rows, fields).transpose(0, 3, 2, 1)
