"""The engine for classes. Their objects are exchangeable, so it follows population counts, whatever their size.

A replica leaps while that is cheaper than single jumps, by nominal costs that follow from its own past. Otherwise it
makes single jumps for a stint, and then tries leaps again. Each change comes at a stopping time, so the law is exact.
"""

import math
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.compiled import bytecode
from hetsim.core.compiled.bytecode import FAULT, STATUS, Bytecode
from hetsim.core.spec.model import Model
from hetsim.sim.engines import random
from hetsim.sim.engines.base import Engine, Log, boundary_state, copied, leaves, shaped_like, states_needed
from hetsim.sim.engines.populations import leaps, single_jumps
from hetsim.sim.engines.populations.leap_plans import Tuning
from hetsim.sim.engines.populations.leaps import CREDIT, Leaps
from hetsim.sim.engines.populations.reactions import Reactions, reactions_of
from hetsim.sim.engines.populations.single_jumps import PROPOSAL_COST, Bounds
from hetsim.sim.engines.populations.slots import Links
from hetsim.sim.engines.populations.state import CLOCK, NANOSECONDS_A_CALL, NO_LOG, Population
from hetsim.sim.engines.variates import Draws
from hetsim.support.arrays import Array, packed
from hetsim.support.limits import MAX_OBJECTS, MAX_POPULATION, require_at_most

SHORTEST_STINT, LONGEST_STINT = 2_048, 1 << 17
"""The proposals in a stint of single jumps. The shortest outweighs the two calls from Python that a change of method
takes. A stint doubles whenever leaps fail to take over, up to a few milliseconds."""
LEAST_GAIN = 2
"""A model leaps only if that is expected to be this many times faster, since the leaps take some seconds to compile."""
LONGEST_OVER_TYPICAL = 16
"""The longest leap that N objects allow saves this many times more than a whole run does. Fitted to SIR outbreaks."""


class Tables(NamedTuple):
    """A model that is laid out on some number of states."""

    layout: Reactions
    code: Bytecode | None
    first_boundary_cell: int
    links: Links
    tuning: Tuning


class PopulationState(NamedTuple):
    """A replica: the number of states that are laid out, what both methods share, and each one's own part."""

    size: int
    population: Population
    bounds: Bounds
    leaps: Leaps


class PopulationEngine(Engine):
    """Runs a model with classes. Its log holds cells in place of objects, which `individuals.py` turns into objects.

    Attributes:
        may_leap: Whether the model is large enough for leaps to pay. If not, they are never compiled.
        gain: About how many times faster a run is than with single jumps alone.
    """

    method = "head counts"

    def __init__(self, model: Model) -> None:
        require_at_most("objects in a simulation", model.n, MAX_POPULATION)
        self.model = model
        self._tables: dict[int, Tables] = {}
        tuning = self.tables(states_needed(model, int(model.system().initial.max()))).tuning
        longest_leap = math.sqrt(model.n * tuning.leap_cost / tuning.unsure_cost)
        gain = longest_leap * PROPOSAL_COST / tuning.leap_cost / LONGEST_OVER_TYPICAL
        self.may_leap = gain > LEAST_GAIN
        self.gain = max(gain, 1.0) if self.may_leap else 1.0
        self.algorithm = "exact leaps and single jumps" if self.may_leap else "single jumps"

    def start(self, snapshot: Array, generator: Array, now: float = 0.0) -> PopulationState:
        highest = int(np.flatnonzero(snapshot)[-1]) // snapshot.shape[1]
        state = self._blank_state(states_needed(self.model, highest), generator)
        occupied = snapshot[: highest + 1].ravel()
        state.population.counts[: len(occupied)] = occupied
        clock = state.population.clock[0]
        clock["now"], clock["stint"] = now, SHORTEST_STINT / 2 if self.may_leap else math.inf
        if self.may_leap:
            _hand_to_leaps(state, PROPOSAL_COST)
        return state

    def restore(self, saved: Any) -> PopulationState:
        size, *parts = saved
        _, *templates = self._blank_state(size, np.empty(0, np.uint64))
        # A checkpoint keeps the bytes of a record, but not the names of its fields.
        arrays = (array.view(template.dtype) for array, template in zip(copied(parts), leaves(templates)))
        return PopulationState(size, *shaped_like(tuple(templates), arrays))

    def advance(self, state: PopulationState, times: Array, out: Array, log: Log | None) -> tuple[PopulationState, int]:
        population, logged = state.population, 0 if log is None else log.length[0]
        reached = self._advance(state, times, out.reshape(len(out), -1), log or NO_LOG)
        if log is not None:
            _sort_by_time(log, logged)
        bytecode.require_rates(self.model.system(state.size).with_idle_jumps, population.work)
        if population.clock[0]["at_boundary"]:
            snapshot = population.counts.reshape(state.size, -1)
            return self.start(snapshot, population.draws.generator, self.now(state)), reached
        return state, reached

    def now(self, state: PopulationState) -> float:
        return float(state.population.clock[0]["now"])

    def blank_snapshot(self, state: PopulationState) -> Array:
        return np.empty_like(state.population.counts).reshape(state.size, -1)

    def run_short_replicas(self, snapshot: Array, key: Array, first: int, times: Array, out: Array) -> int:
        if len(self.model.truncation_levels) > 1:
            return 0
        size, *parts = self.start(snapshot, random.new_generator(key, first))
        memory, arrays = packed(leaves(parts))
        state, fresh = PopulationState(size, *shaped_like(tuple(parts), iter(arrays))), memory.copy()
        population, seconds = state.population, NANOSECONDS_A_CALL / 1e9
        deadline = monotonic() + seconds
        for done, snapshots in enumerate(out.reshape(-1, len(times), len(population.counts))):
            if done and monotonic() > deadline:
                return done
            memory[:] = fresh
            random.seed(population.draws.generator, key, first + done)
            reached = 0
            while reached < len(times):
                if population.work[STATUS, FAULT] or monotonic() > deadline + seconds:
                    return done
                reached += self._advance(state, times[reached:], snapshots[reached:], NO_LOG)
        return len(out) // len(times)

    def tables(self, size: int) -> Tables:
        """The model laid out on `size` states."""
        if size not in self._tables:
            system = self.model.system(size).with_idle_jumps
            layout, code = reactions_of(system), Bytecode.of_factors(system)
            first_boundary_cell = min(boundary_state(self.model, size), size) * system.rows
            links = Links.of(layout, size * system.rows, first_boundary_cell)
            tuning = Tuning.of(layout, code, links, may_be_logged=self.model.n <= MAX_OBJECTS)
            self._tables[size] = Tables(layout, code, first_boundary_cell, links, tuning)
        return self._tables[size]

    def _blank_state(self, size: int, generator: Array) -> PopulationState:
        tables = self.tables(size)
        cells = size * tables.layout.rows
        population = Population(
            counts=np.zeros(cells),
            box=np.zeros((2, cells + tables.layout.fields)),
            clock=np.zeros(1, CLOCK),
            draws=Draws.of(generator),
            work=bytecode.new_work(tables.code),
        )
        return PopulationState(size, population, Bounds.of(tables.layout), Leaps.of(tables.layout, tables.links))

    def _advance(self, state: PopulationState, times: Array, out: Array, log: Log) -> int:
        """Make one call of the method that has the replica, and hand the replica over if that method gives it up."""
        tables, population, clock = self.tables(state.size), state.population, state.population.clock[0]
        if clock["leaping"]:
            reached = leaps.advance(*tables, population, state.leaps, times, out, log)
            if not clock["leaping"]:
                _hand_to_single_jumps(state)
        else:
            rules = tables.layout, tables.code, tables.first_boundary_cell, tables.links.cells
            reached = single_jumps.advance(*rules, population, state.bounds, times, out, log)
            if clock["leaping"]:
                _hand_to_leaps(state, clock["effort"] / clock["proposals"])
        return reached


def _hand_to_leaps(state: PopulationState, jump_cost: float) -> None:
    """Let leaps take over, with a fresh plan, for as long as they beat single jumps of this cost."""
    leap = state.leaps.leap[0]
    leap["jump_cost"], leap["lead"], leap["made"] = jump_cost, 0, 0
    state.leaps.plan.terms[0]["leaps_left"] = 0
    state.population.clock[0]["leaping"] = True


def _hand_to_single_jumps(state: PopulationState) -> None:
    """Begin a stint of single jumps, which is longer than the last if the leaps in between came to little."""
    clock, came_to_little = state.population.clock[0], state.leaps.leap[0]["made"] < 4 * CREDIT
    clock["stint"] = min(2 * clock["stint"], LONGEST_STINT) if came_to_little else SHORTEST_STINT
    clock["proposals"] = clock["effort"] = 0
    state.bounds.starts[:] = np.inf


def _sort_by_time(log: Log, first: int) -> None:
    """Put the log in order from entry `first` on. The sort is stable, so the moves of one jump stay together."""
    entries = slice(first, log.length[0])
    order = log.times[entries].argsort(kind="stable")
    for buffer in (log.times, log.objects, log.states):
        buffer[entries] = buffer[entries][order]
