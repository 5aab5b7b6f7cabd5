"""How fast a model moves, and how long it takes to forget its state."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hetsim.approx.checks.attractors import Attractors
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration import fixed_point
from hetsim.approx.integration.steady import SteadyState, steady_state
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.core.spec.model import Model
from hetsim.sim.engines.envelopes import mean_step_rate
from hetsim.sim.planning import prices
from hetsim.sim.planning.prices import TYPICAL_STATES
from hetsim.sim.planning.settings import Settings
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError, without_budget, work_budget
from hetsim.support.errors import NotApplicableError, SolverError, TooLargeError

MEAN_FIELD_WORK = 3e8
MEAN_FIELD_WORK_AN_ENTRY = 300
"""What a simulation lets the mean field spend: a few seconds, and more for each object and state."""
NETWORK_SOLVE_SECONDS = 2e-6
"""The price of a network's fixed point and relaxation time, for each link and each entry of the probabilities."""
CHECKS_SHARE, UNNOTICED_SECONDS = 0.1, 0.05
"""A mean field that serves only to check a run may take this share of the run's price, or this long."""
GUESSED_RELAXATION = 10
"""With no mean field, the relaxation time is taken for this many of the slowest object's waits. Objects that interact
relax more slowly than each would alone, and the checks of mixing lengthen a run that is still too short."""


@dataclass(frozen=True, eq=False)
class Scales:
    """A model's time scales.

    Attributes:
        relaxation: The time in which the chain forgets its state by a factor e. It is zero for a run over time.
        step_rate: The engine's steps in a unit of model time: uniformized steps for a tuned kernel, and else jumps.
        steady: The mean field's steady state, if one was found.
        obstacle: Why the mean field says too little about the chain's steady state, if it does.
        rough: Whether the mean field was solved with similar rows merged.
        well_mixed: Whether it was solved with each network replaced by its mean, since the run is short.
        cut_short: Whether it was given up, since its work budget was spent.
    """

    relaxation: float
    step_rate: float
    steady: SteadyState | None = None
    obstacle: str | None = None
    rough: bool = True
    well_mixed: bool = False
    cut_short: bool = False

    @classmethod
    def of(cls, model: Model, settings: Settings, rough: bool = True) -> "Scales":
        """The scales for a run with these settings. Only a steady-state run solves the mean field for them."""
        if settings.times is None:
            scales = cls._in_steady_state(model, settings, rough)
        else:
            scales = cls(0.0, _activity_when_spread(model).total_rate)
        kernel = settings.kernel(model)
        end = 0.0 if settings.times is None else settings.times[-1]
        step_rate = scales.step_rate if kernel is None else mean_step_rate(kernel, end)
        return replace(scales, rough=rough, step_rate=step_rate)

    @property
    def dies_out(self) -> bool:
        """Whether the chain ends in an absorbing state, although its mean field settles elsewhere."""
        return self.steady is not None and self.steady.attractors.dies_out

    @classmethod
    def _in_steady_state(cls, model: Model, settings: Settings, rough: bool) -> "Scales":
        try:
            well_mixed = _outweighs_the_run(model, settings)
            steady = _well_mixed_steady_state(model) if well_mixed else steady_state(model, rough=rough)
            with without_budget():
                return replace(cls._around(model, steady), well_mixed=well_mixed)
        except BudgetSpentError:
            return replace(cls._guessed(model, "the mean field would take too long"), cut_short=True)
        except TooLargeError:
            return cls._guessed(model, "the mean field is too large")
        except (SolverError, NotApplicableError):
            return cls._guessed(model, "the mean field has no stable fixed point")

    @classmethod
    def _guessed(cls, model: Model, obstacle: str) -> "Scales":
        activity = _activity_when_spread(model)
        relaxation = max(GUESSED_RELAXATION / activity.slowest_rate, model.least_relaxation_time())
        return cls(relaxation, activity.total_rate, None, obstacle)

    @classmethod
    def _around(cls, model: Model, steady: SteadyState) -> "Scales":
        point = steady.point
        relaxation = max(point.relaxation_time, model.least_relaxation_time()) or 1.0
        if not point.isolated:
            # That time is then the whole way to the limit: about ten relaxations, in each of which every object moves.
            obstacle = "the mean field's fixed point is one of a continuum"
            return cls(relaxation / 10, 10 * model.n / relaxation, steady, obstacle)
        total_rate = _activity(point.system, point.x).total_rate
        comes_to_rest = total_rate * relaxation < 1e-9
        if comes_to_rest:  # only the jumps on the way there count
            total_rate = model.n / relaxation
        if steady.attractors.dies_out:
            return cls(relaxation, total_rate, steady, "the chain dies out")
        doubtful = any(np.any(caveat.where) for caveat in steady.caveats(model))
        return cls(relaxation, total_rate, steady, "the mean field is outside its range" if doubtful else None)


def mean_field_budget(model: Model, settings: Settings) -> AbstractContextManager[None]:
    """A simulation never waits long on an approximation, and gives it a fifth of any cap on its time."""
    work = MEAN_FIELD_WORK + MEAN_FIELD_WORK_AN_ENTRY * min(model.n, model.rows + 100_000) * max(
        model.internal_states, 12 * model.unbounded * model.truncation_levels.step
    )
    return work_budget(work, math.inf if settings.max_seconds is None else settings.max_seconds / 5)


def _outweighs_the_run(model: Model, settings: Settings) -> bool:
    """Whether a network's mean field would serve only to check a run of a given length, and cost too much for that."""
    if settings.control or settings.duration is None or model.unbounded or not model.system().has_matrix:
        return False
    system = model.system()
    solve = NETWORK_SOLVE_SECONDS * (prices.links(system) + system.rows * system.states)
    if solve < UNNOTICED_SECONDS:
        return False
    mixed, _ = system.averaged().lumped()
    jump_rate = _activity(mixed, Reach.of(mixed).spread()).total_rate
    jumps = settings.replicas * (settings.duration + (settings.warmup or 0)) * jump_rate
    return solve > CHECKS_SHARE * jumps * prices.step_seconds(model, settings)


def _well_mixed_steady_state(model: Model) -> SteadyState:
    """The steady state with every matrix and weight replaced by its mean."""
    system, places = model.system().averaged().lumped()
    point = fixed_point.find(system)
    return SteadyState(point, places, point, places, Attractors.around(point, model.has_one_attractor()))


class _Activity(NamedTuple):
    """The rate at which objects move in all, and the least rate at which one object leaves a state."""

    total_rate: float
    slowest_rate: float


def _activity(system: System, x: Array) -> _Activity:
    drift = Drift(Terms.of(system), x)
    rates = drift.exit_rates[drift.exit_rates > 0]
    return _Activity(float(drift.counts @ drift.densities @ drift.rates), float(rates.min()) if rates.size else 1.0)


def _activity_when_spread(model: Model) -> _Activity:
    """The activity with the objects spread evenly over the states that they can reach, which needs no solve."""
    with without_budget():
        system, _ = model.system_showing(TYPICAL_STATES).lumped(resolution=0.5)
        activity = _activity(system, Reach.of(system).spread())
    return _Activity(activity.total_rate or 1.0, model.slowest_rate(system) or activity.slowest_rate)
