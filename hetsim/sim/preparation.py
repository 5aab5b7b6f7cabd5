"""What is worked out once, before any replica runs: the engine, the time scales, the start and the control."""

from dataclasses import dataclass, field

import numpy as np

from hetsim.approx.drift import Drift
from hetsim.approx.steady import SteadyState, linear_memory, steady_state
from hetsim.approx.terms import Terms
from hetsim.model.arrays import Array
from hetsim.model.base import Model
from hetsim.model.cache import RandomCache
from hetsim.model.clock import work_clock
from hetsim.model.errors import SolverError, TooLargeError
from hetsim.model.reach import Reach
from hetsim.model.resources import memory_limit, one_blas_thread
from hetsim.model.system import System
from hetsim.sim.control import Control, DriftMeter
from hetsim.sim.engines import tuned
from hetsim.sim.engines.base import STATE, Engine
from hetsim.sim.engines.gillespie import GeneralEngine
from hetsim.sim.settings import Settings


@dataclass(frozen=True, eq=False)
class Scales:
    """A model's time scales.

    Attributes:
        relaxation: The time in which it forgets its state by a factor e.
        tick_rate: Ticks or jumps in a unit of time.
        steady: The mean field's steady state, if it has one.
        obstacle: Why that says too little about the chain's, if it does.
    """

    relaxation: float
    tick_rate: float
    steady: SteadyState | None = None
    obstacle: str | None = None

    @classmethod
    def of(cls, model: Model, settings: Settings, rough: bool = True) -> "Scales":
        uniformized = float(tuned.tick_rates(model).sum()) if settings.engine == "tuned" else None
        if settings.times is not None:
            return cls(0.0, uniformized or _activity(model.system(10), None)[0])
        try:
            steady = steady_state(model, rough=rough)
        except (SolverError, TooLargeError) as error:
            rate, slowest = _activity(model.system(10), None)
            why = "is too large" if isinstance(error, TooLargeError) else "has no stable fixed point"
            return cls(10 / slowest, uniformized or rate, None, f"the mean field {why}")
        point = steady.point
        relaxation = max(point.relaxation_time, model.least_relaxation_time()) or 1.0
        if not point.isolated:
            rate = uniformized or 10 * model.n / relaxation
            return cls(relaxation / 10, rate, steady, "the mean field's fixed point is one of a continuum")
        rate = uniformized or max(_activity(point.system, point.x)[0], model.n / relaxation)
        return cls(relaxation, rate, steady, None if steady.trap is None else "the chain dies out")

    def starts_near(self, model: Model, settings: Settings) -> bool:
        """Whether replicas start from a draw of the fixed point. That must respect all that the model conserves."""
        if settings.warmup is not None or self.steady is None or self.obstacle:
            return False
        return isinstance(model, RandomCache) or self.steady.point.reach.independent_movers


def _activity(system: System, x: Array | None) -> tuple[float, float]:
    """The total rate of moves and the slowest object's rate, at x or else with the objects spread evenly."""
    if x is None:
        system = system.lumped(resolution=0.5)[0]
        x = Reach.of(system).spread()
    drift = Drift(Terms(system), x)
    rates = drift.exit_rates[drift.exit_rates > 0]
    return float(drift.counts @ drift.densities @ drift.rates) or 1.0, float(rates.min()) if rates.size else 1.0


@dataclass(frozen=True, eq=False)
class Preparation:
    """`no_control` says why there is no control variate, when one was asked for."""

    model: Model
    settings: Settings
    engine: Engine
    scales: Scales
    control: Control | None
    no_control: str | None
    seconds: float
    _systems: dict[int, System] = field(default_factory=dict)
    _meters: dict[int, DriftMeter] = field(default_factory=dict)

    def system(self, states: int) -> System:
        """The model on this many states, with one row an object."""
        if states not in self._systems:
            self._systems[states] = self.model.system(states).expanded()
        return self._systems[states]

    def meter(self, states: int) -> DriftMeter:
        if states not in self._meters:
            self._meters[states] = DriftMeter(self.system(states))
        return self._meters[states]

    def ticks_between_snapshots(self) -> float:
        """About the ticks in which a typical object moves, so that closer snapshots would add little."""
        n, scales = self.model.n, self.scales
        if isinstance(self.model, RandomCache):
            wanted = 3.0 * min(self.model.lists)
        else:
            wanted = scales.relaxation * scales.tick_rate / 2
        return max(min(max(wanted, n / 8), n), 8 if self.settings.engine == "tuned" else 1)

    def starting_states(self, stream: int, replica: int) -> Array:
        steady, system = self.scales.steady, self.model.system()
        if steady is None or not self.scales.starts_near(self.model, self.settings):
            return np.repeat(system.initial, system.counts).astype(STATE)
        random = np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=(stream, replica)))
        x, places = steady.point.x, np.repeat(steady.places, system.counts)
        draws, states = random.random(len(places)) * x.sum(axis=1)[places], np.zeros(len(places), STATE)
        for below in np.cumsum(x, axis=1).T[:-1]:
            states += draws >= below[places]
        if isinstance(self.model, RandomCache):
            _fill_lists(states, x, places, self.model.lists, random)
        return states


def _fill_lists(states: Array, x: Array, places: Array, lists: tuple[int, ...], random: np.random.Generator) -> None:
    """Move a few objects from over-full states to short ones, each in proportion to its chance of being there."""
    excess = np.bincount(states, minlength=len(lists) + 1) - [len(states) - sum(lists), *lists]
    while excess.any():
        source, target = excess.argmax(), excess.argmin()
        members, number = np.flatnonzero(states == source), min(excess[source], -excess[target])
        order = random.exponential(size=len(members)) / (x[places[members], target] + 1e-300)
        states[members[np.argpartition(order, number - 1)[:number]]] = target
        excess[[source, target]] -= number, -number


def prepare(model: Model, settings: Settings) -> Preparation:
    began, steady = work_clock(), settings.times is None
    engine: Engine = GeneralEngine(model)
    if settings.engine == "tuned":
        engine = tuned.TunedEngine(model, timed=not steady or settings.events)
    wanted = steady and settings.control
    with one_blas_thread():
        fits = wanted and control_memory(model) < memory_limit() / 2
        scales = Scales.of(model, settings, rough=not fits)
        control, reason = None, (scales.obstacle or "it would not fit in memory") if wanted else None
        if fits and scales.steady is not None and scales.obstacle is None:
            control, reason = Control.at(scales.steady, model.system(scales.steady.point.system.states)), None
    return Preparation(model, settings, engine, scales, control, reason, work_clock() - began)


def control_memory(model: Model) -> float:
    system = model.system(10)
    return linear_memory(system) * system.objects / system.rows
