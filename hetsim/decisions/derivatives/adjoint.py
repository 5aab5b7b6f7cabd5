"""The adjoint method: the derivatives of one observable of the mean field, in all the entries of a parameter.

Let f(x, theta) be the drift, J its Jacobian and g(x, theta) the observable. A subscript is a partial derivative. The
adjoint lambda[k, s] is the change in g if one object of row k is put in state s. Its equation does not depend on which
entry of theta is meant, so one solve serves them all.

In the code, g is a sum of functionals, and lambda . f is one more: a `WeightedFlow`. `Partials.of` differentiates a
functional in theta with x held fixed, so it gives both g_theta and lambda . f_theta.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import jacobian_on_span
from hetsim.approx.tolerances import ROUNDING
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.turning_points import stops
from hetsim.core.spec.schedule import before
from hetsim.decisions.derivatives.backward_sweep import Adjoints, BackwardSweep
from hetsim.decisions.derivatives.functionals import Functional, WeightedFlow, total_state_gradient
from hetsim.decisions.derivatives.objectives import Objective
from hetsim.decisions.derivatives.partials import Partials
from hetsim.support.arrays import Array

MAX_RESIDUAL = 1e-6
"""A larger share of the steady adjoint's equation is left only if the equation is singular."""


def in_steady_state(partials: Partials, objective: Objective, x: Array, reach: Reach) -> Array:
    """dg/dtheta = g_theta + lambda . f_theta, where J^T lambda = -g_x at the fixed point x.

    J is singular, since probabilities add up to 1. The solve is on the span of the jumps of `reach`, where f lies.

    Raises:
        LinAlgError: If J is singular on that span too.
    """
    functionals = objective.at(0, x, 0.0)
    drift = Drift(Terms(partials.system), x)
    counts = drift.counts[:, None]  # J^T acts on the adjoints of whole rows: those of one object times the counts
    (gradient,) = counts * total_state_gradient(functionals)
    transposed = jacobian_on_span(drift, reach).transposed()
    with np.errstate(all="ignore"):
        adjoint = -transposed.resolvent()(gradient)
        size = abs(gradient).max()
        is_solved = abs(transposed @ adjoint + gradient).max() <= MAX_RESIDUAL * size
        # Rounding may turn an eigenvalue of 0 into a tiny one. The solve then succeeds, with a huge adjoint.
        least_true_rate = ROUNDING * (drift.jacobian.fastest_rate() or 1.0)  # all rates may be 0
        is_bounded = abs(adjoint).max() * least_true_rate <= size
        if not (is_solved and is_bounded):
            raise np.linalg.LinAlgError("The adjoint equation is singular.")
    functionals.append(WeightedFlow.of_adjoint(drift, (adjoint / counts)[None]))
    return _partial_sum(partials, functionals)


def over_time(sweep: BackwardSweep, times: Array, report: Callable[[float], None]) -> Array:
    """dg(T)/dtheta = g_theta + the integral from 0 to T of lambda . f_theta, for each output time T.

    Here lambda' = -J^T lambda, backwards from lambda(T) = g_x. A cumulative objective is the integral of g up to T.
    Then lambda' = -J^T lambda - g_x from lambda(T) = 0, and g_theta goes under the integral.

    One backward sweep carries the adjoints of all the output times, each of which joins it at its own time. `report`
    is told the share of the sweep that is done.

    Returns:
        The gradients, (time, `partials.size`).
    """
    partials, objective, system = sweep.partials, sweep.objective, sweep.partials.system
    state = Adjoints(np.zeros((0, system.rows, system.states)), np.zeros((0, partials.size)))
    direct = np.zeros((len(times), partials.size))  # g_theta
    output_at = {time: output for output, time in enumerate(times.tolist())}
    # The sweep halts at each output time, and wherever a schedule jumps or turns. The latest comes first.
    edges = np.union1d(stops(system, times[-1]), times)[::-1].tolist()
    for late, early in pairwise([*edges, 0.0]):
        output = output_at.get(late)
        if output is not None and objective.cumulative:
            state = sweep.join(state, np.zeros((1, system.rows, system.states)))
        elif output is not None:
            functionals = objective.at(output, sweep.path(late), late)
            direct[output] = _partial_sum(partials, functionals)
            state = sweep.join(state, total_state_gradient(functionals))
        if early < before(late):  # two edges may differ by rounding alone
            state = sweep.carry(state, late, early, report)
    return direct + state.integrals


def _partial_sum(partials: Partials, functionals: list[Functional]) -> Array:
    """The derivative in theta of the sum of the functionals, with x held fixed."""
    return np.sum([partials.of(functional, 1)[0] for functional in functionals], axis=0)
