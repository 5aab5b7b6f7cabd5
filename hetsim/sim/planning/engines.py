"""Choosing the engine, and all that a plan may know of it: what it can do, and the work that it takes.

The choice follows from the model, so that a seed gives the same bits on any machine. Work is counted as in
`support/work.py`, and is right to a factor of two or three.
"""

import math
from functools import cached_property

from hetsim.core.spec.model import Model
from hetsim.core.spec.offers import Kernel
from hetsim.sim.engines.base import Engine
from hetsim.sim.engines.envelopes import mean_step_rate, under_envelopes
from hetsim.sim.engines.general import GeneralEngine
from hetsim.sim.engines.populations.engine import PopulationEngine
from hetsim.sim.engines.populations.reactions import reaction_count
from hetsim.sim.engines.switching import SwitchingEngine
from hetsim.sim.engines.uniformization import UniformizedEngine
from hetsim.sim.planning.settings import Settings
from hetsim.sim.snapshots.reducers import CountsReducer, SnapshotReducer, typical_system
from hetsim.support.limits import MAX_OBJECTS, require_at_most
from hetsim.support.work import BRANCH, CALL, FLOP, STREAMED

OBJECTS_A_REACTION = 30
"""The cost of population counts grows with the reactions, so they pay only with many more objects than reactions."""
MAX_REACTIONS = 2_000_000
"""Reactions are listed one by one in Python, so more would take too long to lay out."""
OBJECTS_IN_CACHE = 100_000
"""The records of more objects outgrow the processor's cache. A step then takes about four times as long."""


class EngineChoice:
    """The general engine for a model and its settings, before its tables are built. Subclasses are the other engines.

    Attributes:
        name: What `info["engine"]` shows.
        rests: Whether a chain that has stopped costs nothing more. Otherwise steps come at a fixed rate.
        steps_to_move: About how many steps pass before a typical object has moved, if that is known.
        steps_a_snapshot: The steps, for each object, that take as long as one snapshot does.
        reducer: Sums over the snapshots that this engine takes.
    """

    name = "general"
    rests = True
    steps_to_move: float | None = None
    steps_a_snapshot = 1 / 8

    def __init__(self, model: Model, settings: Settings, reducer: SnapshotReducer) -> None:
        self.model, self.settings, self.reducer = model, settings, reducer

    def build(self, jump_rate: float | None, stays_busy: bool = False) -> Engine:
        """The engine, for a chain that jumps at about this rate, if that is known.

        Its tables may show that a step takes less work than was thought.
        """
        if self.settings.method != "auto":
            engine = GeneralEngine(self.model, self.settings.method, self.settings.timed)
        else:
            engine = GeneralEngine.choose(self.model, jump_rate if stays_busy else None, self.settings.timed)
        # Thinning does not look at every rule.
        if jump_rate and engine.method != "sum trees" and not self.model.system().factors:
            self.step_work = min(self.step_work, BRANCH * (5 + engine.proposal_rate(engine.size) / jump_rate))
        return engine

    def step_rate(self, jump_rate: float) -> float:
        """The steps in a unit of model time, for a chain that jumps at this rate."""
        return jump_rate

    @cached_property
    def step_work(self) -> float:
        """The work of one step, while the objects' records are in the processor's cache."""
        system = typical_system(self.model)
        neighbours = sum(jump.matrix.nnz for jump in system.jumps if jump.matrix is not None) / system.objects
        operations = sum(len(factor.formula.steps) for factor in system.factors if factor.fields)
        jumps_within_bounds = max(math.sqrt(system.objects) / 10, 1)  # a formula is bounded anew after so many
        return BRANCH * (5 + 2 * operations / jumps_within_bounds) + 2 * FLOP * (len(system.jumps) + neighbours)

    @property
    def bytes_a_column(self) -> float:
        """The memory of a replica, for each column of a snapshot."""
        return 64.0 * len(typical_system(self.model).jumps)

    def replica_work(self, steps: float, snapshots: float) -> float:
        """The work of a replica without a control variate."""
        columns = self.reducer.columns
        a_step = self.step_work * (4 if columns > OBJECTS_IN_CACHE else 1)
        return CALL + steps * a_step + snapshots * (10 * BRANCH + STREAMED * columns)


class _HeadCounts(EngineChoice):
    """Classes as population counts, which leap where that pays."""

    def build(self, jump_rate: float | None, stays_busy: bool = False) -> Engine:
        return self._engine

    @cached_property
    def step_work(self) -> float:
        return super().step_work / self._engine.gain

    @cached_property
    def _engine(self) -> PopulationEngine:
        return PopulationEngine(self.model)


class _Tuned(EngineChoice):
    """A model's own kernel. The kernel is not kept, since a plan goes to other processes, and it may not."""

    name, rests, step_work, bytes_a_column = "tuned", False, BRANCH, 24.0

    def __init__(self, model: Model, settings: Settings, reducer: SnapshotReducer) -> None:
        super().__init__(model, settings, reducer)
        kernel = self._kernel()
        self.steps_to_move = kernel.steps_to_move
        if kernel.has_clocks:  # a step draws a duration too, and a snapshot brings every clock up to date
            self.steps_a_snapshot, self.step_work = 8.0, 3 * BRANCH

    def build(self, jump_rate: float | None, stays_busy: bool = False) -> Engine:
        kernel, objects = self._enveloped(), self.model.n
        for own in (kernel, *(later for _, later in kernel.later)):
            if own.own_engine is not None:
                return own.own_engine(self.model, self.settings.times)
        if kernel.later:
            return SwitchingEngine(kernel, objects)
        return UniformizedEngine(kernel, objects, self.settings.timed)

    def step_rate(self, jump_rate: float) -> float:
        return mean_step_rate(self._enveloped(), self.settings.end)

    def _kernel(self) -> Kernel:
        kernel = self.model.kernel()
        assert kernel is not None
        return kernel if self.settings.events or self.model.totals else kernel.unlogged or kernel

    def _enveloped(self) -> Kernel:
        if self.settings.times is None:
            return self._kernel()
        return under_envelopes(self._kernel(), self.model.n, self.settings.end)


def choose_engine(model: Model, settings: Settings) -> EngineChoice:
    """The engine that was asked for, or else the fastest."""
    if _head_counts_pay(model, settings):
        return _HeadCounts(model, settings, CountsReducer(model))
    return (_Tuned if settings.engine == "tuned" else EngineChoice)(model, settings, SnapshotReducer(model))


def _head_counts_pay(model: Model, settings: Settings) -> bool:
    """They do once the objects far outnumber the reactions, and outgrow any kernel's place in the cache."""
    if model.counts is None or settings.asked_engine not in ("auto", "general", "head counts"):
        return False
    if model.beyond_rules(False):
        return False
    reactions = reaction_count(typical_system(model))
    if model.n > MAX_OBJECTS:
        require_at_most("combinations of classes and rules in a simulation", reactions, MAX_REACTIONS)
        return True
    least = max(OBJECTS_A_REACTION * reactions, OBJECTS_IN_CACHE * (settings.engine == "tuned"))
    return settings.method == "head counts" or (model.n > least and reactions <= MAX_REACTIONS)
