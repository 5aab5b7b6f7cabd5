"""The control variate in steady state.

In steady state the chain's true drift f has mean zero, so mean(X) - M mean(f(X)) has the mean of X for any
fixed matrix M. With M the inverse of the mean field's Jacobian, the noise cancels to first order. A poor
M costs variance only: nothing here relies on the mean field being right.
"""

from dataclasses import dataclass, replace

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import Resolvent
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import jacobian_on_span
from hetsim.approx.integration.steady import SteadyState
from hetsim.core.spec.model import Model
from hetsim.sim.control.over_time import folded
from hetsim.support.arrays import Array
from hetsim.support.budget import spend, without_budget


@dataclass(frozen=True, eq=False)
class SteadyControl:
    """The matrix M, as the `inverse` of the Jacobian of the model's system on `states` states.

    The objects of a class share their correction, since results show only their mean.

    Attributes:
        resolution: The least relative error of a corrected estimate. Where the control variate removes all the noise
            that was seen, the error lies in the states past M's last. A geometric tail that is cut at K states, where
            its probability is p, holds the share p K of its mean.
    """

    inverse: Resolvent
    states: int
    resolution: float

    @classmethod
    def at(cls, steady: SteadyState, model: Model) -> "SteadyControl":
        """The control variate at a fixed point. Raises BudgetSpentError if its factorisation would take too long."""
        places, point = steady.places, steady.point
        system = model.system(point.system.states)
        spend(system.rows * system.states**2 * (2 + system.states / 50))
        with without_budget():
            reach = replace(point.reach, kinds=point.reach.kinds[places])
            jacobian = jacobian_on_span(Drift(Terms.of(system), point.x[places]), reach)
            resolution = point.system.boundary_probability(point.x) * system.states if model.unbounded else 0.0
            return cls(jacobian.resolvent(), system.states, resolution)

    def correction(self, drifts: Array) -> Array:
        """-M times each mean drift, (replica, state, row of the model's system). It is NaN if the solve fails."""
        by_row, shifts = folded(drifts, self.states).T, np.zeros_like(drifts)
        try:
            if self.inverse.coupled is None:
                shifts[:, : self.states] = -self.inverse(by_row).T
            else:  # an iterative solve takes one vector at a time
                shifts[:, : self.states] = [-self.inverse(by_row[..., own]).T for own in range(len(drifts))]
        except np.linalg.LinAlgError:
            shifts.fill(np.nan)
        return shifts
