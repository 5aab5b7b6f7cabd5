"""Where the replicas start: in the initial state, or at random near each place where the chain stays for long."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetsim.approx.integration.steady import SteadyState
from hetsim.core.compiled.bytecode import extremes
from hetsim.core.compiled.reach import OCCUPIED, Reach
from hetsim.core.compiled.system import Factor, Field, System
from hetsim.core.spec.model import Model
from hetsim.sim.planning.scales import Scales
from hetsim.sim.planning.settings import Settings
from hetsim.sim.snapshots.reducers import SnapshotReducer
from hetsim.support.arrays import Array, same_width


class Attractor(NamedTuple):
    """A place where the chain stays for long: a stable fixed point of the mean field, or an absorbing state.

    Attributes:
        x: Probabilities on merged rows, (row, state).
        places: The merged row of each row of the model's system.
    """

    x: Array
    places: Array


@dataclass(frozen=True, eq=False)
class Starts:
    """How each replica's first state is made.

    Attributes:
        attractors: Those that are known, with the one that the initial state leads to first.
        drawn: Whether first states are drawn near the attractors, which the replicas take in turn. The replicas then
            differ from the start, and can be seen to mix. Otherwise all start in the initial state.
    """

    reducer: SnapshotReducer
    attractors: tuple[Attractor, ...] = ()
    drawn: bool = False

    @classmethod
    def of(cls, reducer: SnapshotReducer, settings: Settings, scales: Scales) -> "Starts":
        """First states are drawn if the warm-up was left to hetsim, and a draw cannot change the steady state."""
        model, steady = reducer.model, scales.steady
        if steady is None or not steady.point.isolated or scales.dies_out:
            return cls(reducer)
        others = list(steady.attractors.others)
        if steady.attractors.absorbing is not None:
            all_in_one_state = np.eye(steady.rough.system.states)[steady.attractors.absorbing.state]
            others.append(np.broadcast_to(all_in_one_state, steady.rough.x.shape))
        attractors = (Attractor(steady.point.x, steady.places), *(Attractor(x, steady.rough_places) for x in others))
        can_mend = model.mend_draw() is not None and not reducer.holds_counts
        keeps_conserved_sums = can_mend or steady.point.reach.independent_movers
        may_draw = settings.warmup is None and keeps_conserved_sums and not scales.well_mixed
        drawn = may_draw and _forgets_its_start(model, steady)
        return cls(reducer, attractors, drawn)

    @cached_property
    def initial(self) -> Array:
        """The model's initial state, as a snapshot."""
        return self.reducer.initial()

    def draw(self, replica: int, random: np.random.Generator) -> Array:
        """A snapshot near the attractor whose turn it is."""
        x, places = self.attractors[replica % len(self.attractors)]
        return self.reducer.draw(x, places, random)

    def nearest(self, population: Array) -> int:
        """The number of the attractor that is nearest to a population, given as the objects in each state."""
        counts = self.reducer.model.system().counts
        gaps = [np.subtract(*same_width(counts @ x[places], population)) for x, places in self.attractors]
        return int(np.argmin([abs(gap).sum() for gap in gaps]))


def _forgets_its_start(model: Model, steady: SteadyState) -> bool:
    """Whether every state that the initial state leads to can be reached again from each stable fixed point.

    Otherwise the way from the initial state may decide where the chain ends, and the replicas must take that way.
    Formulas must not bar the way there or back, or else a draw could be a state that the chain never reaches.
    """
    point = steady.rough
    if point.independent or model.fixed_point(point.system) is not None:
        return True
    system = _without_formulas(point.system)
    if system is None:
        return False
    ever, start = Reach.of(point.system), system.start() > 0
    # From a place that holds the initial state, all that the initial state leads to can be reached.
    elsewhere = [x > OCCUPIED for x in (point.x, *steady.attractors.others) if not (x[start] > OCCUPIED).all()]
    again = (Reach.of(system, occupied) for occupied in (None, *elsewhere))
    return all(np.array_equal(reach.states[reach.kinds], ever.states[ever.kinds]) for reach in again)


def _without_formulas(system: System) -> System | None:
    """Plain rules that can fire only where the system's can. None if a formula may stop a rule at some threshold."""
    needed = {factor: _needed_fields(system, factor) for factor in system.factors}
    jumps = []
    for jump in system.jumps:
        fields = () if jump.factor is None else needed[jump.factor]
        if fields is None:
            return None
        jumps.append(jump if jump.factor is None else replace(jump, watchers=jump.watchers + fields, factor=None))
    return replace(system, jumps=tuple(jumps)) if needed else system


def _needed_fields(system: System, factor: Factor) -> tuple[Field, ...] | None:
    """Fields that make a formula positive once none of them is empty, or None if that is not enough.

    A formula may still vanish when a field holds every object, as 1 - B / n does, since that bars no state.
    """
    weights = [system.weights[field.weights] * field.scale for field in factor.fields]
    lightest = np.array([own[own > 0].min(initial=own.max()) for own in weights])
    all_but_one = np.maximum(np.array([own @ system.counts for own in weights]) - lightest, lightest)
    for lowest, fields in ((0 * lightest, ()), (lightest, factor.fields)):
        least, _ = extremes(factor.formula, lowest, all_but_one)
        if least > 0:
            return fields
    return None
