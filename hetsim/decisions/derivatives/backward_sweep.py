"""Integrating the adjoint equation backwards in time, in the notation of `adjoint.py`.

The unknowns are lambda and the integral of lambda . f_theta, for each output time. SciPy's solvers run on s = -t, in
which d lambda / ds = J^T lambda, and the integral grows at the rate lambda . f_theta.

The sizes of these unknowns depend on the model's units, and change by orders of magnitude along the way. So each has
an absolute tolerance that follows its own largest entry, and that is set again before every step.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import RK45

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.bdf import BDF
from hetsim.approx.integration.ode import Ode
from hetsim.approx.integration.stiffness import implicit_pays
from hetsim.core.spec.schedule import before
from hetsim.decisions.derivatives.functionals import WeightedFlow
from hetsim.decisions.derivatives.objectives import Objective
from hetsim.decisions.derivatives.partials import Partials
from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError

TOLERANCE = 1e-6
"""The error that one step may add, as a share of an adjoint's largest entry. The derivatives come out within 5e-5."""
PATH_TOLERANCE = 1e-7
"""That of the mean field along which the adjoints run. It is kept as a cubic for each step, which is as accurate."""
LEAST_STEPS = 10
"""A backward step spans at most one in this many parts of the distance that the mean field travels. So it cannot pass
over an outbreak, however short that is beside the whole time."""
DECAYED = 1e-9
"""An adjoint that has decayed to this share of its peak is followed only to within the peak's rounding."""
NEGLIGIBLE = 1e-30
"""The least scale of any unknown, for those that are still 0."""


class Adjoints(NamedTuple):
    """For each output time that the sweep has passed, earliest first: lambda and the integral of lambda . f_theta.

    Their shapes are (output time, row, state) and (output time, entry of theta).
    """

    adjoints: Array
    integrals: Array

    def flat(self) -> Array:
        """All the unknowns as one vector, for SciPy."""
        return np.concatenate([self.adjoints.ravel(), self.integrals.ravel()])

    def like(self, flat: Array) -> "Adjoints":
        """A flat vector in the shapes of these."""
        adjoints, integrals = np.split(flat, [self.adjoints.size])
        return Adjoints(adjoints.reshape(self.adjoints.shape), integrals.reshape(self.integrals.shape))

    def largest(self) -> Array:
        """The largest entry in size, (adjoint or integral, output time)."""
        return np.array([abs(part).reshape(len(part), -1).max(axis=1) for part in self])

    def spread(self, values: Array) -> Array:
        """A flat vector that holds, for each unknown, its entry of values in the shape of `largest`."""
        return np.concatenate([own.repeat(part[0].size) for own, part in zip(values, self)])


def _centred(adjoints: Array) -> Array:
    """Only differences between an object's states matter. A common part would never decay, and would mask them."""
    states = adjoints.shape[-1]
    return adjoints - (adjoints @ np.full(states, 1 / states))[..., None]


class BackwardSweep:
    """Integrates the adjoints along the mean field's path, from the time `end` back to 0.

    Attributes:
        path: The mean field, which gives the probabilities at any time.
        last_step: The length of the latest step, with which the next stretch starts.
        least_scales: The sizes below which the tolerances stop shrinking, in the shape of `Adjoints.largest`.
        travelled: The distance that the mean field has covered by each of the path's times.
        path_error: The error in each of the path's probabilities.
        everywhere: The equations at a point at which every state is occupied.
    """

    def __init__(self, partials: Partials, objective: Objective, end: float) -> None:
        self.partials, self.objective, self.end = partials, objective, end
        self.terms = Terms(partials.system)
        ode = Ode(self.terms, PATH_TOLERANCE)
        self.path = ode.path(end)
        moves = (abs(late - early).max() for early, late in pairwise(self.path.points[:: self.path.degree]))
        self.travelled = np.cumsum([0, *moves])
        self.last_step: float | None = None
        self.least_scales = np.zeros((2, 0))
        rows, states = partials.system.rows, partials.system.states
        self.everywhere = Drift(self.terms, np.full((rows, states), 1 / states), end)
        self.path_error = ode.atol

    def join(self, state: Adjoints, adjoint: Array) -> Adjoints:
        """The state with the adjoint of one more output time, whose integral is still 0."""
        self.least_scales = np.insert(self.least_scales, 0, NEGLIGIBLE, axis=1)
        return Adjoints(np.concatenate([_centred(adjoint), state.adjoints]), np.insert(state.integrals, 0, 0, axis=0))

    def carry(self, state: Adjoints, late: float, early: float, report: Callable[[float], None]) -> Adjoints:
        """The state at the `early` time, from that at the `late` one. No schedule breaks in between."""

        def drift_at(negative_time: float) -> Drift:
            time = max(min(-negative_time, before(late)), 0.0)  # at `late` itself, a schedule has its next value
            return Drift(self.terms, self.path(time), time)

        def slope(negative_time: float, flat: Array) -> Array:
            adjoints = state.like(flat).adjoints
            drift = drift_at(negative_time)
            flow = WeightedFlow.of_adjoint(drift, adjoints)
            in_state, in_parameter = flow.state_gradient(), self.partials.of(flow, len(adjoints))
            if self.objective.cumulative:  # g_x and g_theta are under the integral
                for rate in self.objective.at(0, drift.x, drift.time):
                    in_state += rate.state_gradient()
                    in_parameter += self.partials.of(rate, 1)
            return Adjoints(_centred(in_state), in_parameter).flat()

        def jacobian(negative_time: float, flat: Array) -> Any:  # the solver needs only its resolvent
            return _SweepJacobian(drift_at(negative_time), self.partials, state)

        def fastest_rate() -> float:
            return drift_at(solver.t).jacobian.fastest_rate()

        first_step = min(self.last_step or self._longest_step(late), late - early)
        solver: Any = RK45(slope, -late, state.flat(), -early, rtol=TOLERANCE, first_step=first_step)
        while solver.status == "running":
            solver.atol = self._tolerances(state, solver)
            solver.max_step = self._longest_step(-solver.t)
            began = solver.t
            if (failure := solver.step()) is not None:
                raise SolverError(f"The derivatives could not be followed back past time {-solver.t:g}: {failure}")
            report(1 + solver.t / self.end)
            is_explicit = isinstance(solver, RK45)
            self.last_step = solver.h_abs if is_explicit else solver.t - began
            if is_explicit and implicit_pays(solver.t - began, -early - solver.t, fastest_rate):
                solver = BDF(slope, solver.t, solver.y, -early, jacobian=jacobian, rtol=TOLERANCE, atol=solver.atol)
        return state.like(solver.y)

    def _tolerances(self, shapes: Adjoints, solver: Any) -> Array:
        """The absolute error that the next step may add to each unknown."""
        scales = shapes.like(solver.y).largest()
        if not scales.all() and isinstance(solver, RK45):  # what is still 0 takes its scale from where the step leads
            scales = np.where(scales > 0, scales, shapes.like(solver.f).largest() * solver.h_abs)
        self.least_scales = np.maximum(self.least_scales, DECAYED * scales)
        tolerances = TOLERANCE * np.maximum(scales, self.least_scales)
        # The path's own error makes an integrand noisy. After an outbreak that is all there is, and it is not followed.
        flow = WeightedFlow.of_adjoint(self.everywhere, shapes.like(solver.y).adjoints)
        noise = self.path_error * abs(self.partials.of(flow, len(shapes.adjoints))).max(axis=1)
        tolerances[1] += noise * (self.last_step or 0)
        return shapes.spread(tolerances)

    def _longest_step(self, time: float) -> float:
        """The longest step back from `time`; see `LEAST_STEPS`."""
        distance = np.interp(time, self.path.times, self.travelled) - self.travelled[-1] / LEAST_STEPS
        return time - float(np.interp(distance, self.travelled, self.path.times)) if distance > 0 else np.inf


class _SweepJacobian(NamedTuple):
    """The Jacobian of the sweep's equations, for the implicit solver.

    It is block triangular: the adjoints act on themselves and on the integrals, and the integrals act on nothing.
    Without the second block, Newton's method would move the integrals one iteration late, and seem to diverge.
    """

    drift: Drift
    partials: Partials
    shapes: Adjoints

    def resolvent(self, shift: float) -> Callable[[Array], Array]:
        """(This - shift)^-1. J^T acts on the adjoints of whole rows, which are those of one object times the counts."""
        solve, counts = self.drift.jacobian.transposed().resolvent(shift), self.drift.counts[:, None]

        def apply(flat: Array) -> Array:
            adjoints, integrals = self.shapes.like(flat)
            solved = _centred(np.array([solve(counts * adjoint) / counts for adjoint in adjoints]))
            in_parameter = self.partials.of(WeightedFlow.of_adjoint(self.drift, solved), len(solved))
            # The equations map a common part and an integral to 0, so on those the resolvent is -1 / shift.
            common_parts = adjoints - _centred(adjoints)
            return Adjoints(solved - common_parts / shift, (in_parameter - integrals) / shift).flat()

        return apply
