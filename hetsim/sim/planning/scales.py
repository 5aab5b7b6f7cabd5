"""How fast a model moves, and how long it takes to forget its state."""

import math
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace

import numpy as np

from hetsim.approx.checks.attractors import Attractors
from hetsim.approx.equations.drift import Drift
from hetsim.approx.integration import fixed_point
from hetsim.approx.integration.steady import SteadyState, steady_state
from hetsim.core.compiled.system import System
from hetsim.core.results.intervals import ROUNDING
from hetsim.core.spec.model import Model
from hetsim.sim.planning.engines import EngineChoice
from hetsim.sim.planning.settings import Settings
from hetsim.sim.snapshots.reducers import typical_system
from hetsim.support import work
from hetsim.support.budget import BudgetSpentError, without_budget, work_budget
from hetsim.support.errors import NotApplicableError, SolverError, TooLargeError

MEAN_FIELD_SECONDS = 1.5
"""The nominal time that a simulation lets the mean field take. A large model gets more."""
PREPARATION_SHARE = 0.2
"""The share of a cap on the time that the mean field may take."""
GUESSED_RELAXATION = 10
"""With no mean field, the relaxation time is taken for this many times that of the slowest object by itself. Objects
that interact relax more slowly than each would alone, and the checks of mixing lengthen a run that is too short."""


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
    def of(cls, choice: EngineChoice, rough: bool) -> "Scales":
        """The scales for a run by this engine. Only a steady-state run solves the mean field for them."""
        if choice.settings.times is None:
            scales = cls._in_steady_state(choice, rough)
        else:
            scales = cls(0.0, _total_rate(_when_spread(typical_system(choice.model))) or 1.0)
        return replace(scales, rough=rough, step_rate=choice.step_rate(scales.step_rate))

    @property
    def dies_out(self) -> bool:
        """Whether the chain ends in an absorbing state, although its mean field settles elsewhere."""
        return self.steady is not None and self.steady.attractors.dies_out

    @classmethod
    def _in_steady_state(cls, choice: EngineChoice, rough: bool) -> "Scales":
        model = choice.model
        try:
            well_mixed = _outweighs_the_run(choice)
            steady = _well_mixed_steady_state(model) if well_mixed else steady_state(model, rough=rough)
            with without_budget():
                return replace(cls._around(model, steady), well_mixed=well_mixed)
        except BudgetSpentError:
            return replace(cls.guessed(model, "the mean field would take too long"), cut_short=True)
        except TooLargeError:
            return cls.guessed(model, "the mean field is too large")
        except (SolverError, NotApplicableError):
            return cls.guessed(model, "the mean field has no stable fixed point")

    @classmethod
    def guessed(cls, model: Model, obstacle: str) -> "Scales":
        """The scales with no mean field, because of this obstacle."""
        drift = _when_spread(typical_system(model))
        slowest = model.slowest_rate(drift.terms.system) or _slowest_decay(drift)
        relaxation = max(GUESSED_RELAXATION / slowest, model.least_relaxation_time())
        return cls(relaxation, _total_rate(drift) or 1.0, None, obstacle)

    @classmethod
    def _around(cls, model: Model, steady: SteadyState) -> "Scales":
        point = steady.point
        relaxation = _relaxation_at(model, point)
        if not point.isolated:  # every object moves in each relaxation
            return cls(relaxation, model.n / relaxation, steady, "the mean field's fixed point is one of a continuum")
        total_rate = _total_rate(Drift(point.terms, point.x))
        comes_to_rest = total_rate * relaxation < 1e-9
        if comes_to_rest:  # only the jumps on the way there count
            total_rate = model.n / relaxation
        if steady.attractors.dies_out:
            return cls(relaxation, total_rate, steady, "the chain dies out")
        doubtful = any(np.any(caveat.where) for caveat in steady.caveats(model))
        return cls(relaxation, total_rate, steady, "the mean field is outside its range" if doubtful else None)


def relaxation_time(model: Model) -> float:
    """The time in which any chain forgets its state by a factor e, near the fixed point that its mean field reaches."""
    if not (model.changes_with_time or model.beyond_rules(True)):
        with suppress(SolverError, NotApplicableError, TooLargeError), work_budget(work.done_in(MEAN_FIELD_SECONDS)):
            return _relaxation_at(model, fixed_point.find(typical_system(model).lumped(resolution=0.5)[0]))
    return Scales.guessed(model, "").relaxation


def _relaxation_at(model: Model, point: fixed_point.FixedPoint) -> float:
    """In a continuum of fixed points, the point's own time is the whole way to the limit: about ten relaxations."""
    return (max(point.relaxation_time, model.least_relaxation_time()) or 1.0) / (1 if point.isolated else 10)


def mean_field_budget(model: Model, settings: Settings) -> AbstractContextManager[None]:
    """A simulation never waits long on an approximation, but allows some hundred passes over its probabilities."""
    entries = min(model.n, model.rows + 100_000) * typical_system(model).states
    seconds = PREPARATION_SHARE * (settings.max_seconds or math.inf)
    return work_budget(work.done_in(MEAN_FIELD_SECONDS) + 300 * entries, seconds)


def _outweighs_the_run(choice: EngineChoice) -> bool:
    """Whether a network's mean field would serve only to check a run of a given length, and add over a tenth to it."""
    model, settings = choice.model, choice.settings
    if settings.control or settings.duration is None or model.unbounded or not model.system().has_matrix:
        return False
    system = model.system()
    links = sum(jump.matrix.nnz for jump in system.jumps if jump.matrix is not None)
    solve = 400 * (links + system.rows * system.states)  # the passes of the fixed point and of the relaxation time
    if work.seconds(solve) < 0.05:
        return False
    jumps = (settings.duration + (settings.warmup or 0)) * _total_rate(_when_spread(system.averaged()))
    return 10 * solve > settings.replicas * choice.replica_work(jumps, 0)


def _well_mixed_steady_state(model: Model) -> SteadyState:
    """The steady state with every matrix and weight replaced by its mean."""
    system, places = model.system().averaged().lumped()
    point = fixed_point.find(system)
    return SteadyState(point, places, point, places, Attractors.around(point, model.has_one_attractor()))


def _when_spread(system: System) -> Drift:
    """The drift with the objects spread evenly over the states that they can reach, which needs no solve."""
    with without_budget():
        search = fixed_point.Search.of(system.lumped(resolution=0.5)[0])
        return Drift(search.terms, search.spread(np.ones(system.states)))


def _total_rate(drift: Drift) -> float:
    """The rate at which objects move in all."""
    return float(drift.counts @ drift.densities @ drift.rates)


def _slowest_decay(drift: Drift) -> float:
    """The least spectral gap of one object's chain, while the others stand still.

    The least rate of any move stands in for it where the eigenvalues would take long.
    """
    terms, rates = drift.terms, drift.exit_rates
    if len(rates) * (work.CALL / 4 + terms.system.states**3) < work.done_in(MEAN_FIELD_SECONDS):
        generators = np.zeros((terms.system.states, len(rates), terms.system.states))
        np.add.at(generators, terms.sources, rates.T[:, :, None] * terms.steps[:, None])
        rates = -np.linalg.eigvals(generators.swapaxes(0, 1)).real
        rates[rates < ROUNDING * rates.max(axis=1, keepdims=True)] = 0
    return float(rates[rates > 0].min()) if (rates > 0).any() else 1.0
