"""A model's steady state under mean field: on merged rows, and cut to size if the model is unbounded."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hetsim.approx import fixed_point
from hetsim.approx.fixed_point import FixedPoint
from hetsim.core.model import Model
from hetsim.core.system import System
from hetsim.support.arrays import Array, group, widened
from hetsim.support.limits import require_memory

EDGE_MASS = 1e-12
"""An unbounded model is cut where no object is more likely than this to be in the last state."""
SKETCH_ABOVE = 300
SKETCH_RESOLUTION = 0.02


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A fixed point on merged rows, with the place there of each row of the model's system.

    `trap` is a state that can absorb every object, although the mean field does not end there.
    """

    point: FixedPoint
    places: Array
    trap: int | None

    @property
    def x(self) -> Array:
        return self.point.x[self.places]

    def reservations(self, model: Model) -> list[str]:
        if self.trap is not None:
            return [
                f"The chain dies out: it stops for good once every object is in state "
                f"{model.states[self.trap]!r}, but the mean field settles elsewhere. That fixed point describes "
                "the time before extinction, not the chain's steady state, so the two are not compared. "
                "Add a way out, such as outside_rate, or ask for times."
            ]
        if not self.point.isolated:
            return [
                "The mean field has a continuum of fixed points, or is at a threshold. This is its limit from the "
                "initial state; chance early on, such as an outbreak that fails, is not part of it."
            ]
        return []


def steady_state(model: Model, *, rough: bool = False) -> SteadyState:
    """Solve on a sketch that merges similar rows, then finish on the true rows unless `rough` is enough."""
    model.require_steady_state()
    guess = None
    for states in truncations(model):
        system = model.system(states)
        sketch, sketch_places = system.lumped(SKETCH_RESOLUTION if system.rows > SKETCH_ABOVE else 0)
        point = _solve(model, sketch, None if guess is None else widened(guess, states))
        guess = point.x
        if point.x[:, -1].max() < EDGE_MASS:
            break
    trap = fixed_point.trap(point) if point.isolated else None
    if rough or system.rows <= SKETCH_ABOVE or system.has_matrix:
        return SteadyState(point, sketch_places, trap)
    merged, places = system.lumped()
    guess = point.x[sketch_places[group([places])[0]]] if point.isolated else None
    return SteadyState(_solve(model, merged, guess, point.relaxation_time), places, trap)


def _solve(model: Model, system: System, guess: Array | None, relaxation_time: float | None = None) -> FixedPoint:
    require_memory("The mean field", linear_memory(system), "Use classes (counts) or fewer states.")
    x = model.fixed_point(system)
    return fixed_point.find(system, guess) if x is None else fixed_point.known(system, x, relaxation_time)


def linear_memory(system: System) -> float:
    """Bytes for a Jacobian, its factors and a few dozen vectors."""
    movers = {(m.weights, (m.source,)) for jump in system.jumps if len(jump.movers) > 1 for m in jump.movers}
    fields = len(movers | {field[:2] for jump in system.jumps for field in jump.watchers})
    return 8.0 * system.rows * system.states * (5 * system.states + 7 * fields + 40)


def truncations(model: Model) -> Iterator[int]:
    """Growing numbers of states to try: up to all that the model has, or else while the work stays moderate."""
    cuts = model.cuts
    states = min(max(cuts[0] + 2, 10), cuts[-1])
    yield states
    while states < cuts[-1]:
        coupled = any(jump.watchers for jump in model.system(0).jumps)
        states = min(states + max(3, states // 2), cuts[-1])
        if model.unbounded and states**2 * (min(model.rows, 200) + 2 * states * coupled) > 5e7:
            return
        yield states


def truncation_report(model: Model, probabilities: Array) -> tuple[dict[str, Any], list[str]]:
    """Where an unbounded model was cut and the mass there, with a warning if that mass matters."""
    if not model.unbounded:
        return {}, []
    edge, mass = probabilities.shape[-1] - 1, float(abs(probabilities[..., -1]).max())
    warning = (
        f"Queues were cut at {edge} jobs, where a server still has probability {mass:.2g}: "
        "longer queues are missed. Use the simulation, or set a buffer."
    )
    return {"truncation": edge, "edge_mass": mass}, [warning] if mass > 1e-7 else []
