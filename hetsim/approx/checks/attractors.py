"""Where else a chain can stay for long, besides the fixed point that its mean field reaches.

There are two such places: another stable fixed point, and a state that all the objects can enter together and then
leave slowly or never. The mean field from the initial state shows neither.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import softmax

from hetsim.approx.checks.coarsening import coarsened, row_means
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import FixedPoint, Search
from hetsim.core.compiled.bytecode import extremes
from hetsim.core.compiled.formula import finite
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError, work_budget
from hetsim.support.errors import SolverError

EXTREME_STARTS, RANDOM_STARTS = 6, 2
"""The starts of a search. Basins mostly meet an extreme of the simplex, and each start costs one solve."""
SAME_POINT = 0.02
"""Fixed points count as one if no probability differs by more than this, which is well above a rough solve's error."""
SEARCH_WORK = 5e7
"""The work budget of a search: a few tenths of a second."""
NUDGE = 1e-6
"""A push that is far above rounding error, and far below the effect of one object in an ordinary model."""
LONG_STAY = 10
"""A stay of this many relaxation times is one that the mean field's own time scale cannot account for."""
EXPECTED_VISIT = 0.05
"""If even independent objects would all be in a state this often, then the fixed point accounts for the visits."""
NOTICEABLE_SHARE = 0.01
"""The share of time in an absorbing state from which that state shifts an observable by a percent."""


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
        return replace(cls() if unique else _other_fixed_points(point), absorbing=_absorbing_state(point))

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
        The known points, followed by the new ones.
    """
    found = list(known)
    with work_budget(SEARCH_WORK):
        for start in _spread_starts(search.terms.system, search.reach):
            try:
                point = search.follow_roughly(start)
            except BudgetSpentError:
                return StablePoints(found, is_complete=False)
            except SolverError:  # this start leads to no fixed point
                continue
            if point.isolated and all(_differ(point.x, other) for other in found):
                found.append(point.x)
    return StablePoints(found, is_complete=True)


def _other_fixed_points(point: FixedPoint) -> Attractors:
    """The other stable fixed points, and whether the initial state lies on the border between two basins."""
    system, places = coarsened(point.system)
    search = Search(Terms(system), Reach.of(system))
    own = row_means(point.x, point.system.counts, places)
    if system is not point.system:  # coarsening moves the fixed point a little
        try:
            with work_budget(SEARCH_WORK):
                own = search.follow_roughly(own).x
        except SolverError:
            return Attractors(is_complete=False)
    points, is_complete = stable_points(search, [own])
    others = tuple(x[places] for x in points[1:])
    return Attractors(others, bool(others) and _on_border(search, points), is_complete=is_complete)


def _on_border(search: Search, points: list[Array]) -> bool:
    """Whether the slightest push of the initial state towards one point or another changes the limit."""
    start = search.terms.system.start()
    try:
        first, *others = (search.follow_roughly(start + NUDGE * (x - start)).x for x in points)
    except SolverError:
        return False
    return any(_differ(first, other) for other in others)


def _differ(x: Array, other: Array) -> bool:
    return bool(np.abs(x - other).max() > SAME_POINT)


def _spread_starts(system: System, reach: Reach) -> Iterator[Array]:
    """Starts with 99% of the objects in one state, for each of a few states, and then random starts."""
    possible, random = reach.states[reach.kinds], np.random.default_rng(0)
    states = np.flatnonzero(possible.any(axis=0))
    favoured = states[np.unique(np.linspace(0, len(states) - 1, EXTREME_STARTS).round().astype(int))]
    leanings = [np.eye(system.states)[state] + 0.01 / len(states) for state in favoured]
    leanings += [random.random(possible.shape) ** 3 + 1e-3 for _ in range(RANDOM_STARTS)]
    for leaning in leanings:
        yield _conserving(possible * leaning, system, reach)


def _conserving(weights: Array, system: System, reach: Reach) -> Array:
    """Probabilities in proportion to `weights`, exponentially tilted until each conserved sum has its initial value."""
    laws = reach.conserved[reach.kinds]
    wanted = np.einsum("k,ks,ksl->l", system.counts, system.start(), laws) / system.objects
    log_weights = np.log(weights, out=np.full(weights.shape, -np.inf), where=weights > 0)

    def tilted(tilt: Array) -> Array:
        return softmax(log_weights + laws @ tilt, axis=1)

    def excess(tilt: Array) -> Array:
        return np.einsum("k,ks,ksl->l", system.counts, tilted(tilt), laws) / system.objects - wanted

    tilt = np.zeros(len(wanted))
    if len(wanted):
        tilt = least_squares(excess, tilt, xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    return tilted(tilt)


def _absorbing_state(point: FixedPoint) -> AbsorbingState | None:
    """The state that holds all the objects longest once they are in it, if the chain spends much time there."""
    exit_rates = exit_rates_when_all_are_in(point.system)
    for state in np.argsort(exit_rates):
        exits_per_relaxation = exit_rates[state] * point.relaxation_time
        if exits_per_relaxation > 1 / LONG_STAY:
            break
        is_the_fixed_point = point.x[:, state].min() > 1 - 1e-6
        if is_the_fixed_point or not _can_hold_all(point, state):
            continue
        if exit_rates[state] == 0:
            return AbsorbingState(int(state), math.inf)
        # Objects that interact gather far more often than independent ones. The fourth root allows for that.
        if_independent = math.exp(point.system.counts @ np.log(np.maximum(point.x[:, state], 1e-300)))
        visits_per_relaxation = if_independent**0.25
        if if_independent < EXPECTED_VISIT and visits_per_relaxation > NOTICEABLE_SHARE * exits_per_relaxation:
            return AbsorbingState(int(state), 1 / exit_rates[state])
    return None


def _can_hold_all(point: FixedPoint, state: int) -> bool:
    """Whether every object can reach this state, and all can be there with the conserved sums as they are."""
    system, reach = point.system, point.reach
    laws = reach.conserved[reach.kinds]
    totals = np.einsum("k,ks,ksl->l", system.counts, point.x, laws)
    conserves = np.allclose(system.counts @ laws[:, state], totals, rtol=0, atol=1e-6 + 1e-12 * system.objects)
    return bool(conserves and reach.states[:, state].all())


def exit_rates_when_all_are_in(system: System) -> Array:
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
