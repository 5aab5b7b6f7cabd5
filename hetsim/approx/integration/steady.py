"""A model's steady state under mean field: on merged rows, and cut to size if the model is unbounded."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hetsim.approx.checks.attractors import Attractors
from hetsim.approx.integration import fixed_point
from hetsim.approx.integration.fixed_point import FixedPoint
from hetsim.approx.tolerances import RESOLVED
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.remedies import USE_EXACT, USE_FIRST_PASSAGE, USE_SIMULATION, Remedy
from hetsim.core.spec.model import Model, require_rules
from hetsim.support.arrays import Array, group, widened
from hetsim.support.limits import require_memory

BOUNDARY_PROBABILITY = 1e-12
"""An unbounded model is cut where no object is more likely than this to be in the last state: Newton's error."""
COARSEN_ABOVE = 300
"""Up to this many rows, a solve costs little more than its calls to NumPy, so merging rows would save nothing."""
COARSE_RESOLUTION = 0.02
"""Weights within 2% are merged. That is close enough for Newton's method to finish from, in a few steps."""
FIRST_TRUNCATION = 10
"""The states that are tried first. Under two choices, few queues grow longer."""
MAX_TRUNCATION_WORK = 5e7
"""The entries of the Jacobian past which an unbounded model is not grown, since a solve would take minutes."""


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A model's fixed point.

    Attributes:
        point: The fixed point, on a system whose equal rows are merged.
        places: The place in that system of each row of the model's own.
        rough, rough_places: The same on a smaller system, in which similar rows are merged too.
        attractors: Where else the chain may stay, on that smaller system.
    """

    point: FixedPoint
    places: Array
    rough: FixedPoint
    rough_places: Array
    attractors: Attractors

    def caveats(self, model: Model, when: str = "") -> list[Caveat]:
        """Why the chain's steady state may be far from this one. `when` says how soon the chain leaves it."""
        attractors, absorbing, found = self.attractors, self.attractors.absorbing, []
        state = "" if absorbing is None else repr(model.name_of(absorbing.state))
        if attractors.dies_out:
            cause = (
                f"the chain dies out once every object is in state {state}{when}, so the mean "
                "field's fixed point describes the time before that and is no steady state"
            )
            way_out = Remedy("add a way out, such as outside_rate")
            found.append(Caveat(Kind.DIES_OUT, cause, (way_out, USE_FIRST_PASSAGE)))
        elif absorbing is not None:
            cause = (
                f"the chain rests for about {absorbing.mean_stay:.3g} whenever every object is in state {state}, "
                "which the mean field does not see"
            )
            found.append(Caveat(Kind.METASTABLE, cause, (USE_SIMULATION, USE_EXACT)))
        if attractors.others:
            cause = (
                f"the mean field has {len(attractors.others) + 1} or more stable fixed points, and this is only the "
                f"one that the initial state leads to, from which chance tips the chain into another{when}"
            )
            found.append(Caveat(Kind.METASTABLE, cause, (USE_FIRST_PASSAGE, USE_EXACT)))
        return found + model.mean_field_caveats(self.rough.system, self.rough.x, None)


def steady_state(model: Model, *, rough: bool = False) -> SteadyState:
    """Solve on a system whose similar rows are merged, and then finish on the true rows.

    Args:
        model: The model.
        rough: Leave out the second step.

    Raises:
        InputError: The model has no steady state, or is too large.
        SolverError: The mean field does not settle.
    """
    model.require_steady_state()
    guess = None
    for states in truncations(model):
        system = model.system(states)
        coarse, coarse_places = for_search(system)
        point = solve_on(model, coarse, None if guess is None else widened(guess, states))
        guess = point.x
        if coarse.boundary_probability(point.x) < BOUNDARY_PROBABILITY:
            break
    attractors = Attractors.around(point, model.has_one_attractor())
    if rough or system.rows <= COARSEN_ABOVE or system.has_matrix:
        return SteadyState(point, coarse_places, point, coarse_places, attractors)
    merged, places = system.lumped()
    members, _ = group([places])
    guess = point.x[coarse_places[members]] if point.isolated else None
    return SteadyState(solve_on(model, merged, guess, point.relaxation_time), places, point, coarse_places, attractors)


def for_search(system: System) -> tuple[System, Array]:
    """The system on which a fixed point is first sought, with similar rows merged, and each row's place in it."""
    return system.lumped(COARSE_RESOLUTION if system.rows > COARSEN_ABOVE else 0)


def solve_on(model: Model, system: System, guess: Array | None, relaxation_time: float | None = None) -> FixedPoint:
    """The fixed point of one of the model's systems: by the model's closed form, or else from the `guess`, if any."""
    require_memory("The mean field", linear_memory(system), "Use classes (counts) or fewer states.")
    x = model.fixed_point(system)
    if x is None:
        require_rules(model, True, "mean field")
        return fixed_point.find(system, guess)
    return fixed_point.known(system, x, relaxation_time or model.relaxation_time())


def linear_memory(system: System) -> float:
    """The bytes for a Jacobian, its factors and a few dozen vectors."""
    movers = {(m.weights, (m.source,)) for jump in system.jumps if len(jump.movers) > 1 for m in jump.movers}
    watched = {(field.weights, field.states) for jump in system.jumps for field in jump.fields}
    return 8.0 * system.rows * system.states * (5 * system.states + 7 * len(movers | watched) + 40)


def truncations(model: Model) -> Iterator[int]:
    """Growing numbers of states to try: up to all that the model has, or else while the work stays moderate."""
    levels = model.truncation_levels
    phases = levels.step
    lengths = max(levels[0] // phases + 2, FIRST_TRUNCATION)
    yield (states := _level_with(levels, lengths))
    while states < levels[-1]:
        lengths += max(3, lengths // 2)
        states = _level_with(levels, lengths)
        fields = 2 * lengths if any(jump.fields for jump in model.system(0).jumps) else 0
        if model.unbounded and states**2 * (min(model.rows, 200) + fields) > MAX_TRUNCATION_WORK:
            return
        yield states


def _level_with(levels: range, lengths: int) -> int:
    """The truncation level that has this many queue lengths, or the nearest. An empty queue has one phase."""
    return min(max(1 + (lengths - 1) * levels.step, levels[0]), levels[-1])


def truncation_report(model: Model, probabilities: Array) -> tuple[dict[str, Any], list[Caveat]]:
    """For an unbounded model, the entries of `info` that say where it was cut, and a caveat if the cut matters."""
    if not model.unbounded:
        return {}, []
    last, probability = probabilities.shape[-1] - 1, float(abs(probabilities[..., -1]).max())
    cause = f"queues were cut at {last} jobs, where a server still has probability {probability:.2g}, "
    cause += "so longer ones are missed"
    caveat = Caveat(Kind.TRUNCATED, cause, (USE_SIMULATION, Remedy("set a buffer")), probability > RESOLVED)
    return {"truncation": last, "edge_mass": probability}, [caveat]
