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
from hetsim.sim.replicas.reducers import SnapshotReducer
from hetsim.support.arrays import Array, widened
from hetsim.support.budget import spend, without_budget


@dataclass(frozen=True, eq=False)
class SteadyControl:
    """The matrix M, as the `inverse` of the Jacobian of the model's system on `states` states.

    The objects of a class share their correction, since results show only their mean.
    """

    inverse: Resolvent
    states: int
    reducer: SnapshotReducer

    @classmethod
    def at(cls, steady: SteadyState, reducer: SnapshotReducer) -> "SteadyControl":
        """The control variate at a fixed point. Raises BudgetSpentError if its factorisation would take too long."""
        places, point = steady.places, steady.point
        system = reducer.model.system(point.system.states)
        spend(system.rows * system.states**2 * (2 + system.states / 50))
        with without_budget():
            reach = replace(point.reach, kinds=point.reach.kinds[places])
            jacobian = jacobian_on_span(Drift(Terms.of(system), point.x[places]), reach)
            return cls(jacobian.resolvent(), system.states, reducer)

    def correction(self, drift: Array) -> Array:
        """-M times a mean drift (row of the model's system, state), as (column, state). It is NaN if the solve fails.

        States past M's last, which unbounded queues reach, count as the last. That is linear, so the mean stays zero.
        """
        folded = drift[:, : self.states].copy()
        folded[:, -1] += drift[:, self.states :].sum(axis=1)
        try:
            by_row = widened(-self.inverse(folded), drift.shape[1])
        except np.linalg.LinAlgError:
            by_row = np.full_like(drift, np.nan)
        return self.reducer.by_column(by_row)
