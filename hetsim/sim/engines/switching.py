"""The engine for tuned kernels that take over from each other at set times, as under `Model.then` or an envelope.

Uniformized steps form a Poisson process, which has no memory. So it is exact to drop the steps that a kernel has drawn
past the end of its regime, and to start the next kernel afresh there.
"""

from typing import Any, NamedTuple

import numpy as np

from hetsim.core.spec.offers import Kernel
from hetsim.sim.engines.base import Engine, Log
from hetsim.sim.engines.uniformization import UniformizedEngine, UniformizedState
from hetsim.support.arrays import Array


class SwitchingState(NamedTuple):
    """The number of the regime that a replica is in, and its state under that regime's kernel."""

    regime: int
    inner: UniformizedState


class SwitchingEngine(Engine):
    """Runs the kernel `first`, and then each of its `later` ones from its time on, on this many `objects`."""

    def __init__(self, first: Kernel, objects: int) -> None:
        kernels = [first, *(kernel for _, kernel in first.later)]
        distinct = {id(kernel.tables): kernel for kernel in kernels}
        engines = {key: UniformizedEngine(kernel, objects, timed=True) for key, kernel in distinct.items()}
        self.engines = [engines[id(kernel.tables)] for kernel in kernels]
        self.ends = np.array([*(time for time, _ in first.later), np.inf])
        self.method, self.ordered, self.objects = first.name, first.ordered, objects

    def start(self, snapshot: Array, generator: Array, now: float = 0.0) -> SwitchingState:
        return SwitchingState(0, self.engines[0].start(snapshot, generator, now))

    def restore(self, saved: Any) -> SwitchingState:
        regime, inner = saved
        return SwitchingState(regime, self.engines[regime].restore(inner))

    def advance(self, state: SwitchingState, times: Array, out: Array, log: Log | None) -> tuple[SwitchingState, int]:
        regime, engine, end = state.regime, self.engines[state.regime], self.ends[state.regime]
        if times[0] <= end:
            inner, reached = engine.advance(state.inner, times[: np.searchsorted(times, end, "right")], out, log)
            return SwitchingState(regime, inner), reached
        last = engine.blank_snapshot(state.inner)
        inner, ended = engine.advance(state.inner, np.array([end]), last[None], log)
        if not ended:
            return SwitchingState(regime, inner), 0
        following = self.engines[regime + 1].start(last, inner.block.generator, end)
        if self.ordered:  # a snapshot does not hold the order within a cache's lists
            following = following._replace(records=inner.records)
        return SwitchingState(regime + 1, following), 0

    def now(self, state: SwitchingState) -> float:
        return self.engines[state.regime].now(state.inner)
