"""The plan of a simulation: all that is settled before its first replica, and that every later step reads."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetsim.core.spec.model import Model
from hetsim.core.spec.offers import SojournTimes
from hetsim.sim.control.drift_meter import DriftMeter
from hetsim.sim.control.over_time import PathControl
from hetsim.sim.control.steady import SteadyControl
from hetsim.sim.engines.base import Engine
from hetsim.sim.planning.engines import EngineChoice
from hetsim.sim.planning.forks import Forks
from hetsim.sim.planning.scales import Scales
from hetsim.sim.planning.settings import Settings
from hetsim.sim.planning.starts import Starts
from hetsim.sim.snapshots.reducers import SnapshotReducer
from hetsim.support.arrays import Array


class Choices(NamedTuple):
    """The parts of a plan that depend on the machine's memory or speed. A resumed run must keep them.

    Attributes:
        mean_field: Whether the mean field's steady state was found.
        control: Whether there is a control variate.
        rough: `Scales.rough`.
        no_control: `Plan.no_control`.
        batch: The replicas that make one corrected sample over time.
    """

    mean_field: bool
    control: bool
    rough: bool
    no_control: str | None
    batch: int


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the replicas of a run share. `preparation.py` makes it.

    Attributes:
        choice: What the engine can do, and the work that it takes.
        forks: The paths that the replicas may take, and that the mean field does not.
        no_control: Why there is no control variate, when one was asked for.
        seconds: The computing time that making the plan took.
    """

    model: Model
    settings: Settings
    choice: EngineChoice
    engine: Engine
    scales: Scales
    starts: Starts
    forks: Forks
    control: SteadyControl | PathControl | None
    no_control: str | None
    seconds: float
    _meters: dict[int, DriftMeter] = field(default_factory=dict)

    @property
    def reducer(self) -> SnapshotReducer:
        """Sums over the engine's snapshots."""
        return self.choice.reducer

    @property
    def pooled(self) -> SnapshotReducer:
        """Sums over the same snapshots after their passage through `pool`, which pays where the drift is measured."""
        return self.reducer if self.control is None else self.reducer.pooled

    def meter(self, states: int) -> DriftMeter:
        """The meter of the drift, for pooled snapshots of the model on this many states."""
        if states not in self._meters:
            self._meters[states] = DriftMeter(self.pooled, states)
        return self._meters[states]

    @cached_property
    def sojourn_times(self) -> SojournTimes | None:
        """What gives the distribution of the response time, if the model has one."""
        return self.model.sojourn_times(self.settings.times is None)

    @property
    def choices(self) -> Choices:
        """What a resumed run must keep."""
        found_mean_field, has_control = self.scales.steady is not None, self.control is not None
        batch = self.control.batch if isinstance(self.control, PathControl) else 1
        return Choices(found_mean_field, has_control, self.scales.rough, self.no_control, batch)

    def key(self, *path: int) -> Array:
        """Four random words that follow from the seed and `path`. Those of a stage's stream key its replicas."""
        return np.random.SeedSequence(self.settings.seed, spawn_key=path).generate_state(4, np.uint64)

    def generator(self, *path: int) -> np.random.Generator:
        """A NumPy generator that follows from the seed and `path`."""
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=path))

    def first_snapshot(self, stream: int, replica: int) -> Array:
        """The state in which a replica starts."""
        return self.starts.draw(replica, self.generator(stream, replica)) if self.starts.drawn else self.starts.initial
