"""Where the replicas start: in the initial state, or at random near each place where the chain stays for long."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hetsim.approx.steady import SteadyState
from hetsim.core.model import Model
from hetsim.core.reach import Reach
from hetsim.sim.engines.base import STATE
from hetsim.sim.planning.scales import Scales
from hetsim.sim.planning.settings import Settings
from hetsim.support.arrays import Array, same_width


@dataclass(frozen=True, eq=False)
class Starts:
    """`wells` holds, for each such place, probabilities (row, state) and the row of each of the model's system's.

    With `drawn`, the replicas take turns among the wells. So they differ, and can be seen to mix.
    """

    model: Model
    wells: tuple[tuple[Array, Array], ...] = ()
    drawn: bool = False

    @classmethod
    def of(cls, model: Model, settings: Settings, scales: Scales) -> "Starts":
        steady = scales.steady
        if steady is None or not steady.point.isolated or steady.landscape.dies_out:
            return cls(model)
        others = list(steady.landscape.rivals)
        if steady.landscape.corner is not None:
            others.append(
                np.broadcast_to(np.eye(steady.rough.system.states)[steady.landscape.corner], steady.rough.x.shape)
            )
        wells = ((steady.point.x, steady.places), *((x, steady.rough_places) for x in others))
        conserves = model.mend_draw() is not None or steady.point.reach.independent_movers
        return cls(model, wells, settings.warmup is None and conserves and _forgets_its_start(model, steady))

    def states(self, random: Callable[[], np.random.Generator], replica: int) -> Array:
        """Each object's state."""
        system = self.model.system()
        if not self.drawn:
            return np.repeat(system.initial, system.counts).astype(STATE)
        x, places = self.wells[replica % len(self.wells)]
        chance, places = random(), np.repeat(places, system.counts)
        draws, states = chance.random(len(places)) * x.sum(axis=1)[places], np.zeros(len(places), STATE)
        for below in np.cumsum(x, axis=1).T[:-1]:
            states += draws >= below[places]
        if (mend := self.model.mend_draw()) is not None:
            mend(states, x, places, chance)
        return states

    def nearest(self, heads: Array) -> int:
        """The well that is nearest to these head counts by state."""
        counts = self.model.system().counts
        gaps = [np.subtract(*same_width(counts @ x[places], heads)) for x, places in self.wells]
        return int(np.argmin([abs(gap).sum() for gap in gaps]))


def _forgets_its_start(model: Model, steady: SteadyState) -> bool:
    """Whether every state that the start leads to can be reached again from each well.

    Otherwise the way from the start may decide where the chain ends, and the replicas must take it.
    """
    point = steady.rough
    if point.independent or model.fixed_point(point.system) is not None:
        return True
    ever = Reach.of(point.system)
    again = (Reach.of(point.system, x > 1e-7) for x in (point.x, *steady.landscape.rivals))
    return all(np.array_equal(reach.states[reach.kinds], ever.states[ever.kinds]) for reach in again)
