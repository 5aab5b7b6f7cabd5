"""The chance that the chain has left the mean field's path, and rests somewhere else.

A small outbreak may die out, and a system with two stable fixed points may cross to the other. No expansion in 1/n
shows that, since the chance falls exponentially with n. It is estimated here from z, the distance to the point of no
return in standard deviations. The estimates are good to a small factor, which is enough to decide on a caveat.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from hetsim.approx.checks.attractors import exit_rates_when_all_are_in
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array

IDLE = 2
"""A state is idle if all the objects together leave it less than this many times as fast as one leaves another."""
UNDRIVEN = 0.25
"""Objects must also leave it at no more than this share of their usual rate. Empty queues fill as fast as ever."""
SETTLED = 0.03
"""A distance has settled if it changes by less than this share from one watched time to the next."""
NEGLIGIBLE_CHANCE = 1e-7
"""With less, even a refuge that is a thousand standard deviations away changes no variance by much."""
SECTIONS = 20
"""The points between two stable fixed points at which the drift is read, to find where it turns."""


class Barrier(NamedTuple):
    """How hard it is to cross a border that lies z standard deviations away.

    Attributes:
        passing: A path that passes it once crosses with the chance exp(-passing z^2).
        staying: A path that stays there crosses at a rate in proportion to exp(-staying z^2).
    """

    passing: float
    staying: float


EXTINCTION = Barrier(1.2, 0.4)
"""A branching process passes with 2, but among few people the spread is damped before it shows the whole risk. The SIS
epidemic at R0 = 2 stays with 0.4."""
REGROWTH = 2
"""Once it has left an idle state, the chain takes about this many of one object's jumps to catch up with the path."""
SADDLE = Barrier(0.5, 0.2)
"""The normal tail, and Kramers' law, which gives 1/6 for a cubic potential and 1/4 for a quartic one."""


class Refuge(NamedTuple):
    """A place where the chain may rest, away from the mean field's path.

    Attributes:
        x: The probabilities there, (row, state).
        normal, offset: The chain is caught once normal · shares falls to `offset`, for the shares in each state.
        barrier: How hard that is.
        attempt_rate: How often the fluctuations towards it are renewed.
        return_rate: How fast the chain comes back.
        cause: What a caveat says of it.
    """

    x: Array
    normal: Array
    offset: float
    barrier: Barrier
    attempt_rate: float
    return_rate: float
    cause: str

    def chance_over_time(self, times: Array, shares: Array, covariances: Array) -> Array:
        """The chance of being there at each time. The shares are (time, state), and time 0 comes first."""
        distances, z_squared = self._distances(shares, covariances)
        growth = np.diff(distances, prepend=distances[0]) / np.maximum(distances, 1e-200)
        passing = np.exp(-self.barrier.passing * z_squared) * (distances > 0)
        if self.barrier is EXTINCTION:  # an outbreak that is ending anyway loses nothing by it
            passing *= growth > -SETTLED
        has_settled = (abs(growth) < SETTLED) & (distances > 0) & (times * self.attempt_rate > 1)
        gaps = np.diff(times, prepend=0)
        hazards = self._hazard(z_squared) * has_settled * gaps / (1 + self.return_rate * gaps)
        if max(passing.max(), hazards.sum()) < NEGLIGIBLE_CHANCE:
            return np.zeros(len(times))
        not_yet_back = np.tril(np.exp(-self.return_rate * abs(times[:, None] - times)))
        return 1 - (1 - (not_yet_back * passing).max(axis=1)) * np.exp(-not_yet_back @ hazards)

    def chance_in_steady_state(self, shares: Array, covariances: Array) -> Array:
        """The share of the time that is spent there."""
        distances, z_squared = self._distances(shares, covariances)
        hazard = self._hazard(z_squared) * (distances > 0)
        return hazard / (hazard + self.return_rate + 1e-300)

    def _distances(self, shares: Array, covariances: Array) -> tuple[Array, Array]:
        """The distances to the point of no return, and their squares in units of the variance."""
        distances, variances = shares @ self.normal - self.offset, covariances @ self.normal @ self.normal
        return distances, distances**2 / np.maximum(variances, 1e-200)

    def _hazard(self, z_squared: Array) -> Array:
        return self.attempt_rate * np.exp(-self.barrier.staying * z_squared)


def shares_of(system: System, x: Array) -> Array:
    """The shares of all objects in each state, for probabilities (..., row, state)."""
    return system.counts @ x / system.objects


def state_exit_rates(terms: Terms, x: Array) -> Array:
    """The mean rate at which an object leaves each state, at the probabilities x."""
    by_channel = shares_of(terms.system, abs(Drift(terms, x).exit_rates))
    return np.bincount(terms.sources, by_channel, terms.system.states)


def extinction(system: System, exit_rates: Array) -> Iterator[Refuge]:
    """The refuge in which every object is idle, if there is one. `exit_rates` are those of one object, by state."""
    together = exit_rates_when_all_are_in(system)
    of_others = np.where(np.eye(system.states, dtype=bool), 0, exit_rates).max(axis=1)
    is_idle = (together < IDLE * of_others) & (together <= UNDRIVEN * system.objects * exit_rates)
    if is_idle.all() or not is_idle.any():
        return
    x = system.start() * is_idle
    ends = (m.target for jump in system.jumps for m in jump.movers if is_idle[m.target] and not is_idle[m.source])
    x[x.sum(axis=1) == 0, next(ends, is_idle.argmax())] = 1
    leaving_rate, attempt_rate = float(shares_of(system, x) @ together), float(exit_rates[~is_idle].mean())
    return_rate = leaving_rate * attempt_rate / (attempt_rate + REGROWTH * leaving_rate or 1)
    cause = "the few objects that drive the others may run out by chance, as when an outbreak fails"
    yield Refuge(x, 1.0 - is_idle, 0.0, EXTINCTION, attempt_rate, return_rate, cause)


def other_basins(terms: Terms, points: list[Array]) -> Iterator[Refuge]:
    """A refuge for each way from one stable fixed point to another. Its border is where the drift turns."""
    system, steps = terms.system, np.arange(1, SECTIONS) / SECTIONS
    cause = "the mean field has several stable fixed points, and chance may take the chain to another"
    for home, away in permutations(points, 2):
        normal = shares_of(system, home - away)
        if normal @ normal == 0:
            continue
        on_the_way = [home + step * (away - home) for step in steps]
        pulls = np.array([shares_of(system, Drift(terms, x).value) @ normal for x in on_the_way]) / (normal @ normal)
        offset = float(shares_of(system, on_the_way[int(np.argmax(pulls <= 0))]) @ normal)
        relaxation_rate = abs(pulls[0]) / steps[0]
        yield Refuge(away, normal, offset, SADDLE, relaxation_rate / (2 * np.pi), 0.0, cause)
