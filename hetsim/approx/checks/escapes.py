"""The chance that the chain has left the mean field's path, and rests in a *refuge*: a place far from that path.

An outbreak may fail, and a system with two stable fixed points may tip into the other. No expansion in 1/n shows that,
since the chance falls exponentially with n. `barriers.py` gives the chance and the rate of a crossing at each time,
and this file adds them up along the path. The approximations' caveats and the simulation's intervals both rest on it.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from hetsim.approx.checks import attractors, closure
from hetsim.approx.checks.barriers import TINY, Barrier, Refuge
from hetsim.approx.checks.coarsening import CHECK_WORK
from hetsim.approx.integration.fixed_point import FIRST_LOOK, FixedPoint, Search
from hetsim.approx.integration.ode import Ode
from hetsim.approx.tolerances import ROUGH, ROUNDING
from hetsim.core.compiled.system import System
from hetsim.core.compiled.turning_points import stops
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.remedies import USE_EXACT, USE_FIRST_PASSAGE, USE_SIMULATION
from hetsim.support.arrays import Array
from hetsim.support.budget import work_budget
from hetsim.support.errors import SolverError

WATCHES_PER_DOUBLING, WATCHED_BREAKS = 4, 64
"""The path is watched at times that grow geometrically, and at and between the first breaks of its schedules."""
FOR_EVER = 1 / TINY
"""Later times count as this one, so that no product with a rate overflows."""


class Escape(NamedTuple):
    """One way to leave the path.

    Attributes:
        refuge: Where it leads.
        chance: That of being there, at each time.
        mean_time: The mean time until it is taken, if that is mostly while the path rests.
    """

    refuge: Refuge
    chance: Array
    mean_time: float = math.inf

    def caveat(self) -> Caveat:
        """What a caveat says of it."""
        if not self.refuge.is_idle:
            cause = "the mean field has several stable fixed points, and chance may tip the chain into another"
        else:
            cause = "the few objects that drive the others may run out by chance, as when an outbreak fails"
        if self.mean_time == math.inf:
            return Caveat(Kind.ESCAPE, cause, (USE_SIMULATION, USE_EXACT))
        return Caveat(Kind.METASTABLE, cause + after([self]), (USE_FIRST_PASSAGE, USE_SIMULATION))


class Escapes(NamedTuple):
    """The escapes that were `found`, and whether a work budget `cut_short` the search for them."""

    found: Sequence[Escape] = ()
    cut_short: bool = False

    @property
    def chance(self) -> Array:
        """For each time, the chance of having taken any of them. It is one 0 if there are none."""
        return np.minimum(sum((escape.chance for escape in self.found), np.zeros(1)), 1)


def after(found: Sequence[Escape]) -> str:
    """A clause with the mean time until the first of these escapes. Empty if no time is known."""
    hazard = sum(1 / escape.mean_time for escape in found)
    rounded = float(f"{1 / hazard:.1g}") if hazard else math.inf
    return f", after a mean time of about {rounded:,.6g} once it has settled" if rounded < math.inf else ""


def find(
    system: System,
    times: Array,
    has_one_attractor: bool,
    whole_path: bool = True,
    path: tuple[Array, Array] | None = None,
) -> Escapes:
    """The escapes up to each of these times. The chance at one time does not depend on the other times.

    Args:
        system: A coarsened system.
        times: The output times, in increasing order.
        has_one_attractor: Whether the model is known to have one stable fixed point at most.
        whole_path: Without it, only the initial state is looked at, which needs no solver.
        path: The mean field and its covariances at the first `watched_times`, as `closure.follow` gives them, if the
            caller has them already.
    """
    has_jumps_beyond_rules = not system.complete
    if has_jumps_beyond_rules or not system.objects_interact or times[-1] == 0:
        return Escapes()
    search, times = Search.of(system), np.minimum(times, FOR_EVER)
    found: list[Escape] = []
    try:
        refuges, found_all = attractors.refuges(search, has_one_attractor, may_solve=whole_path)
        if not refuges:
            return Escapes(cut_short=not found_all)
        watched = watched_times(search, times[-1]) if whole_path else np.zeros(1)
        x, covariances = _path(search, watched, path)
        with work_budget(CHECK_WORK):
            for refuge in refuges:
                barrier = Barrier.before(refuge, system, x, watched[: len(x)], covariances @ refuge.normal)
                if max(barrier.chance.max(), barrier.hazard.max() * float(times[-1])) < ROUNDING:
                    continue
                escape = _added_up(refuge, barrier, watched[: len(x)], times)
                if not whole_path:  # it is not known when the path moves away, so that is taken to be at once
                    escape = Escape(refuge, np.maximum(escape.chance, barrier.chance))
                found.append(escape)
    except SolverError:  # the budget is spent, or the path cannot be followed. What was found still holds
        return Escapes(found, cut_short=True)
    return Escapes(found, cut_short=not found_all or len(x) < len(watched))


def _path(search: Search, watched: Array, known: tuple[Array, Array] | None) -> tuple[Array, Array]:
    """The mean field and its covariances with the head counts, at as many watched times as the budget allows."""
    system = search.terms.system
    if known is None and len(watched) == 1:  # the initial state does not vary
        return system.start()[None], np.zeros((1, system.rows, system.states, system.states))
    if known is None:
        moments, matrices, _ = closure.follow(Ode(search.terms, ROUGH, covariance=True), times=watched, watched=watched)
        known = moments.x, matrices
    return known[0], closure.with_counts(system, known[1])


def from_fixed_point(point: FixedPoint, matrices: Array, has_one_attractor: bool) -> Sequence[Escape]:
    """The escapes from a stable fixed point with these covariances, each with its chance in the long run."""
    return find(point.system, np.array([FOR_EVER]), has_one_attractor, path=(point.x[None], matrices)).found


def watched_times(search: Search, end: float) -> Array:
    """Times from 0 on, which do not depend on the `end` but for where they stop."""
    first = FIRST_LOOK / search.fastest
    count = math.ceil(WATCHES_PER_DOUBLING * math.log2(max(min(end, FOR_EVER) / first, 1)))
    breaks = np.append(0.0, stops(search.terms.system, end)[1:-1][:WATCHED_BREAKS])
    geometric = first * 2 ** (np.arange(count) / WATCHES_PER_DOUBLING)
    return np.unique(np.concatenate([geometric, breaks, (breaks[1:] + breaks[:-1]) / 2]))


def _added_up(refuge: Refuge, barrier: Barrier, watched: Array, times: Array) -> Escape:
    """The chance c of being in the refuge, as in a chain of two states:  c' = hazard (1 - c) - return_rate c.

    Those rates hold from one watched time to the next. Beside that, a share `bound_to_leave` of the chains will cross
    the ridge and not follow a path that moves away from it, as failed outbreaks do. They part from the path only as it
    moves: while its distance grows from `near` to `far`, the share 1 - near / far of those that are left does so.
    """
    turnover = barrier.hazard + barrier.return_rate

    def carried(at: Array, spans: Array) -> tuple[Array, Array]:
        """The solution of that equation: over these spans of time, c becomes kept * c + gained."""
        return np.exp(-turnover[at] * spans), barrier.hazard[at] * spans * exprel(-turnover[at] * spans)

    chances, bound_to_leave = [0.0], 0.0
    all_kept, all_gained = carried(np.arange(len(watched) - 1), np.diff(watched))
    for kept, gained, chance, (near, far) in zip(all_kept, all_gained, barrier.chance, pairwise(barrier.distance)):
        bound_to_leave, there = max(bound_to_leave, chance) * kept, chances[-1] * kept + gained
        chances.append(there + max(bound_to_leave - there, 0) * (1 - near / far if far > near else 0))
    last = np.searchsorted(watched, times, "right") - 1
    kept, gained = carried(last, times - watched[last])
    chance = np.array(chances)[last] * kept + gained
    hazard = float(barrier.hazard[-1])
    # A mean time would mislead if most escapes come early on, and not from waiting at the end of the path.
    mean_time = 1 / hazard if hazard * float(times[-1]) > chance[-1] / 2 else math.inf
    return Escape(refuge, chance, mean_time)
