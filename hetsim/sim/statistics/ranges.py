"""The values that an observable can take at all."""

import numpy as np

from hetsim.core.gauges import FormulaGauge, Gauge
from hetsim.core.reach import Reach
from hetsim.core.system import System
from hetsim.sim.engines.programs import extremes
from hetsim.support.arrays import Array


class Ranges:
    def __init__(self, system: System) -> None:
        """Merged rows keep the sum of each weight vector, and so the range of a gauge that has one vector."""
        if all(len(gauge.weights) == 1 for gauge in system.gauges.values()) and system.rows * system.states**2 > 10_000:
            system = system.lumped(resolution=1e3)[0]
        reach = Reach.of(system)
        self.system, self.reachable = system, reach.states[reach.kinds]

    def of(self, gauge: Gauge) -> tuple[Array, Array]:
        """Bounds on each entry, from the states that each object can reach."""
        values = np.where(self.reachable[:, :, None], self.system.coefficients(gauge), np.nan)
        ends = self.system.counts @ np.array([np.nanmin(values, axis=1), np.nanmax(values, axis=1)])
        if isinstance(gauge, FormulaGauge):
            return _of_terms(gauge, np.hstack([ends, np.outer([0, 1], [extra.highest for extra in gauge.extras])]))
        powers = np.array([*ends, np.clip(0, *ends)]) ** gauge.power
        return powers.min(axis=0), powers.max(axis=0)


def _of_terms(gauge: FormulaGauge, ends: Array) -> tuple[Array, Array]:
    """`ends` bounds the variables. The result may be infinite."""
    found = np.zeros((2, gauge.entries))
    for entry, formula, variables in gauge.terms:
        found[:, entry] += extremes(formula, ends[0, variables], ends[1, variables], cells=1)
    return np.maximum(found[0], gauge.floor), found[1]
