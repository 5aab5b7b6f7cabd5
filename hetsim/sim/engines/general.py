"""The engine for any rules, object by object: thinning while enough proposals fire, and sum trees while few do.

A replica changes method only just after a step, and by a rule that looks at its own past. That is a stopping time, so
the law stays exact, and the path depends on no clock and no output time. A model with long queues is truncated, and is
laid out again, at such a time too, whenever an object reaches the boundary.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from hetsim.core.compiled.bytecode import require_rates
from hetsim.core.compiled.system import System
from hetsim.core.spec.model import Model
from hetsim.core.spec.offers import Kernel
from hetsim.sim.engines.base import Engine, Log, boundary_state, states_needed
from hetsim.sim.engines.families import Family, families_of
from hetsim.sim.engines.sum_trees import Halts, TreeEngine, TreeState
from hetsim.sim.engines.thinning import Thinning, ThinningHalts
from hetsim.sim.engines.uniformization import UniformizedEngine
from hetsim.support.arrays import Array

THINNING, TREES = range(2)
BOTH = "thinning and sum trees"
FIRST_METHOD = {"thinning": THINNING, "sum trees": TREES, BOTH: THINNING}

PROPOSALS_A_JUMP, PROPOSALS_A_RULE, PROPOSALS_A_NEIGHBOUR = 32, 1 / 4, 4
"""What a jump on the sum trees costs, in thinning's proposals: a fixed part, a part for each rule whose rate is summed,
and a part for each neighbour that a matrix rule must tell."""
LEAST_WINDOW = 4_096
"""Thinning judges its yield over a window of proposals. A change of method costs O(n) and a call from Python, so the
window is several times longer than either. The sum trees keep a replica for an eighth as many jumps at least."""
HYSTERESIS = 2
"""The sum trees hand back at this many times the break-even rate, so that a replica near that rate does not flap."""


class GeneralState(NamedTuple):
    """The method in use (THINNING or TREES), the number of states that are laid out, and that method's own state."""

    method: int
    size: int
    inner: Any


class GeneralEngine(Engine):
    """Runs a model's rules by thinning, by sum trees, or by each in turn.

    Args:
        model: Any model that rules express.
        method: A key of FIRST_METHOD. Sum trees take the place of thinning where that does not apply.
        timed: Whether the times of the jumps matter. If not, thinning alone counts steps and draws no times.
    """

    def __init__(self, model: Model, method: str, timed: bool) -> None:
        self.model, self.size = model, states_needed(model, int(model.system().initial.max()))
        self.objects, self.window = model.n, max(4 * model.n, LEAST_WINDOW)
        self._families: dict[int, tuple[list[Family], float]] = {}
        self._engines: dict[tuple[int, int], UniformizedEngine | TreeEngine] = {}
        self.method = method if self.proposal_rate(self.size) else "sum trees"
        self.timed = timed or self.method != "thinning"

    @classmethod
    def choose(cls, model: Model, jump_rate: float | None, timed: bool) -> "GeneralEngine":
        """The engine with the one best method for a chain that keeps to `jump_rate`, or with both if that is None."""
        engine = cls(model, BOTH, timed=True)
        if jump_rate is not None and engine.method == BOTH and len(model.truncation_levels) == 1:
            busy = jump_rate * engine._proposals_a_jump(engine.size) > engine.proposal_rate(engine.size)
            engine.method, engine.timed = ("thinning", timed) if busy else ("sum trees", True)
        return engine

    def start(self, snapshot: Array, generator: Array, now: float = 0.0) -> GeneralState:
        return self._start(FIRST_METHOD[self.method], snapshot, generator, now)

    def restore(self, saved: Any) -> GeneralState:
        method, size, inner = saved
        return GeneralState(method, size, self._engine(method, size).restore(inner))

    def advance(self, state: GeneralState, times: Array, out: Array, log: Log | None) -> tuple[GeneralState, int]:
        engine = self._engine(state.method, state.size)
        inner, reached = engine.advance(state.inner, times, out, log)
        if (states := engine.halted_in(inner)) is None:
            return state._replace(inner=inner), reached

        on_trees = isinstance(inner, TreeState)
        if (system := self._system(state.size)).factors:
            require_rates(system, inner.work if on_trees else inner.records.box.work)
        method = state.method
        if states.max() < boundary_state(self.model, state.size):  # then it halted because the other method is faster
            method = THINNING if on_trees else TREES
        generator = inner.generator if on_trees else inner.block.generator
        return self._start(method, states, generator, engine.now(inner)), reached

    def now(self, state: GeneralState) -> float:
        return self._engine(state.method, state.size).now(state.inner)

    def run_short_replicas(self, snapshot: Array, key: Array, first: int, times: Array, out: Array) -> int:
        return self._engine(FIRST_METHOD[self.method], self.size).run_short_replicas(snapshot, key, first, times, out)

    def proposal_rate(self, size: int) -> float:
        """The total rate of thinning's proposals on `size` states, or 0 if thinning does not apply."""
        if size not in self._families:
            families = families_of(self._system(size).expanded()) or []
            self._families[size] = families, float(sum(family.rates.max() for family in families))
        _, rate = self._families[size]
        return rate

    def _start(self, method: int, states: Array, generator: Array, now: float) -> GeneralState:
        size = max(states_needed(self.model, int(states.max())), self.size)
        if not self.proposal_rate(size):
            method = TREES
        return GeneralState(method, size, self._engine(method, size).start(states, generator, now))

    def _system(self, size: int) -> System:
        return self.model.system(size).with_idle_jumps

    def _engine(self, method: int, size: int) -> Any:
        if (method, size) not in self._engines:
            self._engines[method, size] = self._thinning(size) if method == THINNING else self._trees(size)
        return self._engines[method, size]

    def _thinning(self, size: int) -> UniformizedEngine:
        """Thinning that halts when so few proposals fire that the sum trees would be faster."""
        (families, rate), system = self._families[size], self._system(size).expanded()
        least_fired = math.ceil(self.window / self._proposals_a_jump(size)) if self._may_switch(size) else 0
        halts = ThinningHalts(boundary_state(self.model, size), self.window, least_fired)
        tables: Any = partial(Thinning.of, system, families, halts)
        return UniformizedEngine(Kernel("thinning", rate, tables), self.model.n, self.timed, restarts=False)

    def _trees(self, size: int) -> TreeEngine:
        """Sum trees that halt when jumps come so fast that thinning would be clearly faster."""
        busy_rate = math.inf
        if self._may_switch(size):
            busy_rate = HYSTERESIS * self.proposal_rate(size) / self._proposals_a_jump(size)
        halts = Halts(boundary_state(self.model, size), busy_rate, self.window // 8)
        return TreeEngine(self._system(size).expanded(), halts)

    def _may_switch(self, size: int) -> bool:
        return self.method == BOTH and self.proposal_rate(size) > 0

    def _proposals_a_jump(self, size: int) -> float:
        """The break-even point: how many of thinning's proposals take as long as one jump on the sum trees."""
        jumps = self._system(size).jumps
        links = sum(jump.matrix.nnz for jump in jumps if jump.matrix is not None)
        updated = min(len(jumps), 16 * math.sqrt(len(jumps)))  # four states, each read by 4 sqrt(R) of R rules on pairs
        return PROPOSALS_A_JUMP + PROPOSALS_A_RULE * updated + PROPOSALS_A_NEIGHBOUR * links / self.model.n
