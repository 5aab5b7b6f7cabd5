"""Listing a chain only up to an event: the states in which the event or its rival holds are not left."""

import math
from typing import NamedTuple

import numpy as np

from hetsim.core.compiled.turning_points import stops
from hetsim.core.conditions.event import Event
from hetsim.core.conditions.variables import first_layout, larger_layout
from hetsim.core.spec.model import Model
from hetsim.exact import counting, planning
from hetsim.exact.explorer import Dynamics, MarkovChain, explore
from hetsim.exact.lumping import Lumped
from hetsim.exact.rule_transitions import RuleDynamics
from hetsim.support.arrays import Array
from hetsim.support.errors import NotApplicableError, TooLargeError

MOST_ENTRIES = 5e8
"""States times objects. A listing of this size takes a gigabyte."""
USE_SIMULATION = 'Use method = "simulation", which measures rare events too.'


class Stopped(NamedTuple):
    """A chain that stops at an event.

    Attributes:
        hit: Marks the states in which the event has happened.
        states_before: The number of states in which neither it nor its rival has.
        turns: The times at which a rate turns; see `turning_points.py`.
    """

    chain: MarkovChain
    hit: Array
    states_before: int
    turns: Array


def stopped_chain(model: Model, event: Event, end: float, limit: int = planning.MAX_CHAIN_STATES) -> Stopped:
    """The chain up to the event, for times up to `end`. Long queues are laid out as far as they get before it.

    Raises:
        TooLargeError: There are more states than the limit.
        NotApplicableError: The model's policy has no chain that can be listed.
    """
    if model.unbounded and model.beyond_rules(False):
        raise NotApplicableError(f"Under this policy the exact solver needs a buffer. Set one. {USE_SIMULATION}")
    size = first_layout(model)
    while (stopped := _listed(model, event, end, limit, size)) is None:
        size = larger_layout(model, size)
    return stopped


def _listed(model: Model, event: Event, end: float, limit: int, size: int) -> Stopped | None:
    """The chain on `size` internal states, or None if an object reaches the last of them before the event."""
    lumped, own = planning.own_dynamics(model) if model.beyond_rules(False) else (Lumped.of(model, size), None)
    system = lumped.system
    variables, until, unless = event.on(model, system)
    if own is not None and variables.totals:
        raise NotApplicableError(f"{model.beyond_rules(False)}, so a condition cannot count its jumps.")
    dynamics: Dynamics = own or RuleDynamics(system, lumped.lumps, variables.totals)
    before = 0

    def goes_on(states: Array) -> Array:
        nonlocal before
        values = variables.of_states(dynamics.object_states(states))
        going = ~(until.holds(values) | unless.holds(values))
        before += int(going.sum())
        if variables.totals and states[:, system.objects :].max() == np.iinfo(states.dtype).max:
            raise TooLargeError(f"A total can grow past {states.max():,} before the event. {USE_SIMULATION}")
        return going

    limit = min(limit, int(MOST_ENTRIES / system.objects))
    log10_bound = math.inf if model.unbounded else counting.log10_states_before(system, lumped.lumps, variables, until)
    is_hopeless = math.log10(limit) < log10_bound < math.inf
    chain = explore(dynamics, planning.quick_look(system.objects) if is_hopeless else limit, goes_on) if limit else None
    if chain is None:
        counted = f"up to {counting.as_text(log10_bound)}" if is_hopeless else f"over {max(before, 1):,}"
        raise TooLargeError(
            f"The chain has {counted} states before the event. The exact solver stops at {limit:,} for "
            f"{system.objects:,} objects, counting those in which the event has just happened. {USE_SIMULATION}"
        )
    values = variables.of_states(chain.states)
    hit = until.holds(values)
    going = ~(hit | unless.holds(values))
    if model.unbounded and (system.visible[chain.states[going, : system.objects]] == system.visible[-1]).any():
        return None
    return Stopped(chain, hit, before, stops(system, end))
