"""What is worked out once, before any replica runs: the time scales, the control variate, the start and the engine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hetsim.approx.integration.steady import linear_memory
from hetsim.core.spec.model import Model
from hetsim.core.spec.offers import SojournTimes
from hetsim.sim.control.drift_meter import DriftMeter
from hetsim.sim.control.over_time import PathControl
from hetsim.sim.control.steady import SteadyControl
from hetsim.sim.control.strata import Limits, NoControlError, path_control
from hetsim.sim.engines.base import Engine
from hetsim.sim.planning import prices
from hetsim.sim.planning.engines import choose_engine, reducer_for
from hetsim.sim.planning.forks import Forks, find_forks
from hetsim.sim.planning.scales import Scales, mean_field_budget
from hetsim.sim.planning.settings import Settings
from hetsim.sim.planning.starts import Starts
from hetsim.sim.replicas.reducers import SnapshotReducer
from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread
from hetsim.support.budget import BudgetSpentError, work_budget
from hetsim.support.clock import work_clock
from hetsim.support.errors import SolverError
from hetsim.support.limits import MAX_OBJECTS
from hetsim.support.machine import memory_limit

UNNOTICED_SECONDS = 0.5
"""A control variate with a lower price than this is always tried, since its gain is seldom known beforehand."""
GAIN_AN_OBJECT = 5
"""The factor by which the control variate is expected to divide the variance, for each object that another feels."""
LIKELY_FORK = 0.01
"""A fork with this chance, as in an outbreak from fewer than about eight cases, leaves too little gain."""


class Choices(NamedTuple):
    """The parts of a preparation that depend on the machine's memory or speed. A resumed run must keep them.

    Attributes:
        mean_field: Whether the mean field's steady state was found.
        control: Whether there is a control variate.
        rough: `Scales.rough`.
        no_control: `Preparation.no_control`.
        batch: `Preparation.batch`.
    """

    mean_field: bool
    control: bool
    rough: bool
    no_control: str | None
    batch: int


@dataclass(frozen=True, eq=False)
class Preparation:
    """All that the replicas of a run share.

    Attributes:
        no_control: Why there is no control variate, when one was asked for.
        seconds: The computing time that the preparation took.
    """

    model: Model
    settings: Settings
    engine: Engine
    reducer: SnapshotReducer
    scales: Scales
    starts: Starts
    forks: Forks
    control: SteadyControl | PathControl | None
    no_control: str | None
    seconds: float
    _meters: dict[int, DriftMeter] = field(default_factory=dict)

    def meter(self, states: int) -> DriftMeter:
        """The meter of the drift, for the model on this many states."""
        if states not in self._meters:
            self._meters[states] = DriftMeter(self.reducer, states)
        return self._meters[states]

    @cached_property
    def sojourn_times(self) -> SojournTimes | None:
        """What gives the distribution of the response time, if the model has one."""
        return self.model.sojourn_times(self.settings.times is None)

    @property
    def choices(self) -> Choices:
        """What a resumed run must keep."""
        found_mean_field, has_control = self.scales.steady is not None, self.control is not None
        return Choices(found_mean_field, has_control, self.scales.rough, self.no_control, self.batch)

    @property
    def replays(self) -> bool:
        """Whether objects' trajectories come from running a replica again, since the engine follows counts only."""
        return self.engine.follows_counts and self.model.n <= MAX_OBJECTS

    @property
    def batch(self) -> int:
        """The number of replicas that make one corrected sample together, and so must share a job."""
        return self.control.batch if isinstance(self.control, PathControl) else 1

    def key(self, *path: int) -> Array:
        """Four random words that follow from the seed and `path`. Those of a stage's stream key its replicas."""
        return np.random.SeedSequence(self.settings.seed, spawn_key=path).generate_state(4, np.uint64)

    def generator(self, *path: int) -> np.random.Generator:
        """A NumPy generator that follows from the seed and `path`."""
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=path))

    def first_snapshot(self, stream: int, replica: int) -> Array:
        """The state in which a replica starts."""
        return self.starts.draw(replica, self.generator(stream, replica)) if self.starts.drawn else self.starts.initial


def prepare(model: Model, settings: Settings, choices: Mapping[str, Any] | None = None) -> Preparation:
    """Settle all that a run needs before its first replica.

    Args:
        model: The model to simulate.
        settings: What was asked for.
        choices: For a resumed run, the `Choices` that it was saved with. They are made again whatever they cost.
    """
    began = work_clock()
    reducer = reducer_for(model, settings)
    if choices is None:
        memory, budget = memory_limit() / 2, mean_field_budget(model, settings)
        wants_jacobian = settings.control and settings.times is None
        rough = not (wants_jacobian and linear_memory(model.system_showing(prices.TYPICAL_STATES)) < memory)
        no_control = None
    else:
        earlier = Choices(**choices)
        memory, budget = math.inf, work_budget(math.inf if earlier.mean_field or earlier.control else 0)
        rough, no_control = earlier.rough, earlier.no_control
    control = None
    with one_blas_thread():
        forks = Forks(np.zeros(0)) if settings.times is None else find_forks(model, settings.times, settings.control)
        with budget:
            scales = Scales.of(model, settings, rough)
            if settings.control and no_control is None:
                try:
                    must_pay = choices is None and settings.times is not None
                    seconds = _worth_of_a_path_control(model, settings, scales, forks) if must_pay else math.inf
                    control = _control(reducer, settings, scales, Limits(memory / 4, seconds))
                except NoControlError as error:
                    no_control = str(error)
        starts = Starts.of(reducer, settings, scales)
    stays_busy = settings.times is None and (scales.obstacle is None or scales.well_mixed)
    engine = choose_engine(model, settings, scales.step_rate if stays_busy else None)
    took = work_clock() - began
    return Preparation(model, settings, engine, reducer, scales, starts, forks, control, no_control, took)


def _control(
    reducer: SnapshotReducer, settings: Settings, scales: Scales, limits: Limits
) -> SteadyControl | PathControl:
    """The control variate, within these limits. Raises NoControlError, with the reason, if there can be none."""
    if reducer.model.beyond_rules(settings.times is None):
        raise NoControlError("rules cannot express this policy")
    try:
        if settings.times is not None:
            return path_control(reducer, settings, scales.step_rate, limits)
        if scales.obstacle is not None or scales.steady is None:
            raise NoControlError(scales.obstacle)
        if scales.rough:
            raise NoControlError("it would not fit in memory")
        return SteadyControl.at(scales.steady, reducer)
    except BudgetSpentError:
        raise NoControlError("it would take too long") from None
    except SolverError:
        raise NoControlError("the mean field could not be followed") from None


def _worth_of_a_path_control(model: Model, settings: Settings, scales: Scales, forks: Forks) -> float:
    """The nominal time in which plain replicas would gain as much as the control variate is likely to.

    Its gain grows with the number of objects that each object feels: all, or its neighbours. For independent objects
    it has no bound. It has none where a fork is likely, since the replicas then stray far from the mean field.
    """
    assert settings.times is not None
    system = model.system_showing(prices.TYPICAL_STATES)
    if not system.objects_interact:
        return math.inf
    if np.median(forks.chance) > LIKELY_FORK:
        return 0.0
    neighbours = (jump.matrix.nnz / model.n for jump in system.jumps if jump.matrix is not None)
    gain = GAIN_AN_OBJECT * (1 + max(neighbours, default=model.n))
    steps = float(scales.step_rate) * float(settings.times[-1])  # Python's floats overflow to infinity in silence
    a_replica = prices.replica_seconds(model, settings, steps, len(settings.times))
    return max(gain * settings.replicas * a_replica, UNNOTICED_SECONDS)
