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
MOST_FORWARD_STEPS, SHORT_SHARE = 4, 0.01
"""A backward step spans at most this many steps of the mean field, so that it cannot pass over an outbreak. It may
always span this share of the whole time, since the mean field's steps may be short for stability alone."""
DECAYED = 1e-9
"""An adjoint that has decayed to this share of its peak is followed only to within the peak's rounding."""
SAMPLES, SMALL_SHARE = 6, 1e-3
"""An integral's size is guessed from this many times along the path, and what lies below this share of the guess is not
followed to all its digits. The end of an outbreak would otherwise take most of the steps, and add nothing."""
NEGLIGIBLE = 1e-30
"""The least scale of any unknown, for when no guess is at hand."""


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
        last_step: The explicit solver's latest step, with which the next stretch starts.
        least_scales: The sizes below which the tolerances stop shrinking, in the shape of `Adjoints.largest`.
    """

    def __init__(self, partials: Partials, objective: Objective, end: float) -> None:
        self.partials, self.objective, self.end = partials, objective, end
        self.terms = Terms(partials.system)
        self.path = Ode(self.terms, PATH_TOLERANCE).path(end)
        self.last_step: float | None = None
        self.least_scales = np.zeros((2, 0))

    def join(self, state: Adjoints, adjoint: Array, time: float) -> Adjoints:
        """The state with the adjoint of one more output time, whose integral is still 0."""
        least_adjoint = NEGLIGIBLE
        least_integral = NEGLIGIBLE + SMALL_SHARE * self._guess_integral(adjoint, time)
        self.least_scales = np.column_stack([(least_adjoint, least_integral), self.least_scales])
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

        first_step = min(self.last_step or self._longest_step(late) / MOST_FORWARD_STEPS, late - early)
        solver: Any = RK45(slope, -late, state.flat(), -early, rtol=TOLERANCE, first_step=first_step)
        while solver.status == "running":
            solver.atol = self._tolerances(state, solver)
            solver.max_step = self._longest_step(-solver.t)
            if (failure := solver.step()) is not None:
                raise SolverError(f"The derivatives could not be followed back past time {-solver.t:g}: {failure}")
            report(1 + solver.t / self.end)
            if isinstance(solver, RK45):
                self.last_step = solver.h_abs
                if implicit_pays(solver.step_size, -early - solver.t, fastest_rate):
                    solver = BDF(slope, solver.t, solver.y, -early, jacobian=jacobian, rtol=TOLERANCE, atol=solver.atol)
        return state.like(solver.y)

    def _guess_integral(self, adjoint: Array, end: float) -> float:
        """The rough size of the integral from 0 to `end`: its largest part if the adjoint kept its value throughout."""
        passed = self.path.times[self.path.times < end]
        samples = np.append(passed[:: len(passed) // SAMPLES + 1], end)
        guess = 0.0
        for early, late in pairwise(samples):
            flow = WeightedFlow.of_adjoint(Drift(self.terms, self.path(early), early), adjoint)
            guess = max(guess, (late - early) * abs(self.partials.of(flow, 1)).max())
        return guess

    def _tolerances(self, shapes: Adjoints, solver: Any) -> Array:
        """The absolute error that the next step may add to each unknown."""
        scales = shapes.like(solver.y).largest()
        if not scales.all() and isinstance(solver, RK45):  # what is still 0 takes its scale from where the step leads
            scales = np.where(scales > 0, scales, shapes.like(solver.f).largest() * solver.h_abs)
        self.least_scales = np.maximum(self.least_scales, DECAYED * scales)
        return shapes.spread(TOLERANCE * np.maximum(scales, self.least_scales))

    def _longest_step(self, time: float) -> float:
        """The longest step back from `time`; see `MOST_FORWARD_STEPS`."""
        earliest = np.searchsorted(self.path.times, time) - MOST_FORWARD_STEPS
        return max(time - float(self.path.times[earliest]), SHORT_SHARE * self.end) if earliest > 0 else np.inf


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
