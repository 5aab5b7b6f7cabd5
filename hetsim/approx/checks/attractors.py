"""Where else a chain can stay for long, besides the fixed point that its mean field reaches.

There are two such places: another stable fixed point, and a state that all the objects can enter together and then
leave slowly or never. The mean field from the initial state shows neither.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hetsim.approx.checks.barriers import Barrier, Refuge
from hetsim.approx.checks.coarsening import CHECK_WORK, coarsened, row_means
from hetsim.approx.equations.drift import Drift
from hetsim.approx.integration.fixed_point import SETTLING_JUMPS, FixedPoint, Search, jacobian_on_span
from hetsim.core.compiled.bytecode import extremes
from hetsim.core.compiled.formula import finite
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import STATED_ERROR
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError, work_budget
from hetsim.support.errors import SolverError

STARTS = 6
"""The most starts of a search. Each is near a corner of the simplex, which most basins meet, and costs one solve."""
SAME_POINT = 0.02
"""Fixed points count as one if no probability differs by more than this, which is well above a rough solve's error."""
NUDGE = 1e-6
"""A push that is far above rounding error, and far below the effect of one object in an ordinary model."""
NOTICEABLE_SHARE = STATED_ERROR**2
"""A share p of the time, as far from the mean as the mean is from 0, gives a relative standard deviation of √p."""
IDLE = 2
"""A state is idle if all the objects together leave it less than this many times as fast as one leaves another."""
UNDRIVEN = 0.25
"""Objects must also leave it at no more than this share of their usual rate. Empty queues fill as fast as ever."""


class AbsorbingState(NamedTuple):
    """A `state` that can hold all the objects at once, for a `mean_stay` that may be infinite."""

    state: int
    mean_stay: float


class StablePoints(NamedTuple):
    """Stable fixed points, each (row, state), and whether the search tried all its starts within its work budget."""

    points: list[Array]
    is_complete: bool


@dataclass(frozen=True, eq=False)
class Attractors:
    """The places where a chain can stay for long, other than one stable fixed point.

    Attributes:
        others: The other stable fixed points, each (row, state).
        on_border: Whether the initial state lies between two basins, so that rounding chose the fixed point.
        absorbing: A state in which all objects can get stuck together, although the mean field settles elsewhere.
        is_complete: False if the search for other points ran out of its work budget.
    """

    others: tuple[Array, ...] = ()
    on_border: bool = False
    absorbing: AbsorbingState | None = None
    is_complete: bool = True

    @classmethod
    def around(cls, point: FixedPoint, unique: bool) -> "Attractors":
        """Search for the attractors beside a fixed point.

        Args:
            point: The fixed point that the mean field reaches from the initial state.
            unique: Whether the model is known to have one stable fixed point at most, so that no other is sought.

        Returns:
            What the search found. It is empty for independent objects, and for a point that is one of a continuum.
        """
        if not point.isolated or point.independent:
            return cls()
        try:
            found = cls() if unique else _other_fixed_points(point)
            return replace(found, absorbing=_absorbing_state(point))
        except SolverError:
            return cls(is_complete=False)

    @property
    def dies_out(self) -> bool:
        """Whether the chain ends for good in the absorbing state."""
        return self.absorbing is not None and self.absorbing.mean_stay == math.inf


def stable_points(search: Search, known: list[Array]) -> StablePoints:
    """Follow the mean field from starts that are spread over the simplex, within a work budget.

    Args:
        search: The search on a coarsened system.
        known: Stable fixed points that are known already, each (row, state).

    Returns:
        The known points, followed by the new ones. If all starts lead to one place, it is not looked at closely.
    """
    found = list(known)
    try:
        with work_budget(2 * CHECK_WORK):
            ends = list(known)
            for start in _spread_starts(search):
                if (end := _unless_unsettled(search.later, start)) is not None and _is_new(end, ends):
                    ends.append(end)
            for end in ends[len(known) :] if len(ends) > 1 else ():
                point = _unless_unsettled(search.follow_on, end)
                if point is not None and point.isolated and _is_new(point.x, found):
                    found.append(point.x)
    except BudgetSpentError:
        return StablePoints(found, is_complete=False)
    return StablePoints(found, is_complete=True)


def _unless_unsettled(follow: Callable[[Array], Any], start: Array) -> Any:
    """Where the mean field leads from this start, or None if it leads nowhere."""
    try:
        return follow(start)
    except BudgetSpentError:
        raise
    except SolverError:
        return None


def refuges(search: Search, has_one_attractor: bool, may_solve: bool) -> tuple[list[Refuge], bool]:
    """The refuges of a coarsened system, and whether the search for them was complete."""
    idle, others, is_complete = idle_refuges(search), list[Refuge](), True
    if not has_one_attractor and (search.terms.system.schedules or not may_solve):  # no fixed points are at hand
        others = _corners(search)
    elif not has_one_attractor:
        points, is_complete = stable_points(search, [])
        others = [_basin(search, home, away) for home in points for away in points if away is not home]
    return idle + [refuge for refuge in others if _is_new(refuge.x, [own.x for own in idle])], is_complete


def _basin(search: Search, home: Array, away: Array) -> Refuge:
    """The stable fixed point `away` as a refuge from `home`.

    Its normal is the left eigenvector of the fastest growth between the two, to which quick changes add no noise.
    """
    drifts = (Drift(search.terms, x) for x in np.linspace(home, away, STARTS + 2)[1:-1])
    values, vectors = np.linalg.eig([jacobian_on_span(drift, search.reach).dense().T for drift in drifts])
    place, mode = np.unravel_index(values.real.argmax(), values.shape)
    normal = vectors[place, :, mode].real.reshape(home.shape).sum(axis=0)
    return Refuge(away, normal * np.sign(search.terms.system.counts @ (away - home) @ normal))


def _corners(search: Search) -> list[Refuge]:
    """The starts of a search, as refuges. A basin around one of them shows as a ridge on the way there."""
    counts = search.terms.system.counts
    return [Refuge(x, np.eye(x.shape[1])[np.argmax(counts @ x)]) for x in _spread_starts(search)]


def idle_refuges(search: Search) -> list[Refuge]:
    """The refuge in which every object is idle, if there is one. The normal counts the idle objects."""
    system, terms = search.terms.system, search.terms
    alone = np.bincount(terms.sources, system.counts @ abs(search.exit_rates) / system.objects, system.states)
    together = _exit_rates_when_all_are_in(system)
    of_others = np.where(np.eye(system.states, dtype=bool), 0, alone).max(axis=1)
    is_idle = (together < IDLE * of_others) & (together <= UNDRIVEN * system.objects * alone)
    if is_idle.all() or not is_idle.any():
        return []
    x = system.start() * is_idle
    ends = (m.target for jump in system.jumps for m in jump.movers if is_idle[m.target] and not is_idle[m.source])
    x[x.sum(axis=1) == 0, next(ends, is_idle.argmax())] = 1
    leaving_rate = float(system.counts @ x @ together / system.objects)
    return [Refuge(x, _with_those_that_lead_there(system, is_idle), leaving_rate)]


def _with_those_that_lead_there(system: System, is_idle: Array) -> Array:
    """The idle states, and those from which objects drift into them and affect no other, as immune people do."""
    affects_others = np.zeros(system.states, bool)
    for jump in system.jumps:
        affects_others[[state for field in jump.fields for state in field.states]] = True
        affects_others[[mover.source for mover in jump.movers]] |= len(jump.movers) > 1
    moves = np.array([(mover.source, mover.target) for jump in system.jumps for mover in jump.movers])
    is_passive = is_idle | ~affects_others
    while (leaves := is_passive[moves[:, 0]] & ~is_idle[moves[:, 0]] & ~is_passive[moves[:, 1]]).any():
        is_passive[moves[leaves, 0]] = False
    return 1.0 * (is_idle if is_passive.all() else is_passive)


def _on_coarse_system(point: FixedPoint) -> tuple[Search, Array, Array]:
    """The search on a coarsened system, the fixed point there, and each row's place in it."""
    system, places = coarsened(point.system)
    search, x = Search.of(system), row_means(point.x, point.system.counts, places)
    with work_budget(CHECK_WORK):  # coarsening moves the fixed point a little
        return search, x if system is point.system else search.follow_on(x).x, places


def _other_fixed_points(point: FixedPoint) -> Attractors:
    """The other stable fixed points, and whether the initial state lies on the border between two basins."""
    search, own, places = _on_coarse_system(point)
    points, is_complete = stable_points(search, [own])
    others = tuple(x[places] for x in points[1:])
    return Attractors(others, bool(others) and _on_border(search, points), is_complete=is_complete)


def _on_border(search: Search, points: list[Array]) -> bool:
    """Whether the slightest push of the initial state towards one point or another changes the limit."""
    start = search.terms.system.start()
    try:
        with work_budget(CHECK_WORK):
            first, *others = (search.follow_on(search.later(start + NUDGE * (x - start))).x for x in points)
    except SolverError:
        return False
    return any(_is_new(other, [first]) for other in others)


def _is_new(x: Array, others: list[Array]) -> bool:
    return all(np.abs(x - other).max() > SAME_POINT for other in others)


def _spread_starts(search: Search) -> Iterator[Array]:
    """Starts with 99% of the objects in one state, for each of a few states."""
    states = np.flatnonzero(search.reach.states.any(axis=0))
    for state in states[np.unique(np.linspace(0, len(states) - 1, STARTS).round().astype(int))]:
        yield search.spread((np.arange(search.terms.system.states) == state) + 0.01 / len(states))


def _absorbing_state(point: FixedPoint) -> AbsorbingState | None:
    """The state that holds all the objects longest once they are in it, if the chain spends much time there."""
    exit_rates = _exit_rates_when_all_are_in(point.system)
    for state in np.argsort(exit_rates):
        if exit_rates[state] * point.relaxation_time > 1 / SETTLING_JUMPS:
            break
        is_the_fixed_point = point.x[:, state].min() > 1 - NUDGE
        if is_the_fixed_point or not _can_hold_all(point, state):
            continue
        if exit_rates[state] == 0:
            return AbsorbingState(int(state), math.inf)
        # If even independent objects would often all be there, then the fixed point accounts for the visits.
        if np.prod(point.x[:, state] ** point.system.counts) < NOTICEABLE_SHARE:
            search, x, _ = _on_coarse_system(point)
            barriers = [Barrier.before(refuge, search.terms.system, x[None]) for refuge in idle_refuges(search)]
            if any(barrier.hazard > NOTICEABLE_SHARE * exit_rates[state] for barrier in barriers):
                return AbsorbingState(int(state), 1 / exit_rates[state])
    return None


def _can_hold_all(point: FixedPoint, state: int) -> bool:
    """Whether every object can reach this state, and all can be there with the conserved sums as they are."""
    system, reach = point.system, point.reach
    laws = reach.conserved[reach.kinds]
    totals = np.einsum("k,ks,ksl->l", system.counts, point.x, laws)
    conserves = np.allclose(system.counts @ laws[:, state], totals, rtol=0, atol=1e-6 + 1e-12 * system.objects)
    return bool(conserves and reach.states[:, state].all())


def _exit_rates_when_all_are_in(system: System) -> Array:
    """For each state, about the total rate of jumps when every object is in that state, at its peak in time."""
    totals, exit_rates = system.weights @ system.counts, np.zeros(system.states)
    for jump in system.jumps:
        state = jump.movers[0].source
        movers_are_there = all(mover.source == state for mover in jump.movers)
        if not movers_are_there or not all(state in field.states for field in jump.watchers):
            continue
        movers = math.prod(totals[m.weights] for m in jump.movers) if jump.matrix is None else jump.matrix.sum()
        rate = jump.constant * movers * math.prod(totals[f.weights] * f.scale for f in jump.watchers)
        if jump.factor is not None:
            fields = np.array([totals[f.weights] * f.scale * (state in f.states) for f in jump.factor.fields])
            formula = jump.factor.formula
            if formula.schedules:
                _, peak = extremes(formula, fields, fields)
            else:
                peak = float(finite(formula(fields, 0.0)))
            rate *= max(peak, 0)
        exit_rates[state] += rate
    return exit_rates
