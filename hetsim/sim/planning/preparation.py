"""What is worked out once, before any replica runs: the engine, the time scales, the start and the control."""

from dataclasses import dataclass, field

import numpy as np

from hetsim.approx.steady import linear_memory
from hetsim.core.model import Model
from hetsim.core.system import System
from hetsim.sim.engines.base import STATE, Engine
from hetsim.sim.engines.gillespie import GeneralEngine
from hetsim.sim.engines.ticks import TickEngine
from hetsim.sim.planning.scales import Scales
from hetsim.sim.planning.settings import Settings
from hetsim.sim.statistics.control import Control, DriftMeter
from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread
from hetsim.support.clock import work_clock
from hetsim.support.machine import memory_limit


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
        n, kernel = self.model.n, self.model.kernel()
        wanted = self.scales.relaxation * self.scales.tick_rate / 2
        if kernel is not None and kernel.ticks_to_move is not None:
            wanted = kernel.ticks_to_move
        affordable = min(max(wanted, n / 8), n)
        return max(affordable, 8 if self.settings.engine == "tuned" else 1)

    def starting_states(self, stream: int, replica: int) -> Array:
        steady, system = self.scales.steady, self.model.system()
        if steady is None or not self.scales.starts_near(self.model, self.settings):
            return np.repeat(system.initial, system.counts).astype(STATE)
        random = np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=(stream, replica)))
        x, places = steady.point.x, np.repeat(steady.places, system.counts)
        draws, states = random.random(len(places)) * x.sum(axis=1)[places], np.zeros(len(places), STATE)
        for below in np.cumsum(x, axis=1).T[:-1]:
            states += draws >= below[places]
        if (mend := self.model.mend_draw()) is not None:
            mend(states, x, places, random)
        return states


def prepare(model: Model, settings: Settings) -> Preparation:
    began = work_clock()
    engine = _engine(model, settings)
    wanted = settings.times is None and settings.control
    with one_blas_thread():
        fits = wanted and control_memory(model) < memory_limit() / 2
        scales = Scales.of(model, settings, rough=not fits)
        control, no_control = _control(model, scales, fits) if wanted else (None, None)
    return Preparation(model, settings, engine, scales, control, no_control, work_clock() - began)


def _engine(model: Model, settings: Settings) -> Engine:
    if (kernel := settings.kernel(model)) is None:
        return GeneralEngine(model)
    return TickEngine(kernel, model.n, timed=settings.times is not None or settings.events)


def _control(model: Model, scales: Scales, fits: bool) -> tuple[Control | None, str | None]:
    """The control variate, or else why there is none."""
    if scales.obstacle is not None or scales.steady is None:
        return None, scales.obstacle
    if not fits:
        return None, "it would not fit in memory"
    return Control.at(scales.steady, model.system(scales.steady.point.system.states)), None


def control_memory(model: Model) -> float:
    system = model.system(10)
    return linear_memory(system) * system.objects / system.rows
