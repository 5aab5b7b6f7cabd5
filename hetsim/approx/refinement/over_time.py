"""The refinement over time, by whichever of its two solvers suits the system.

- "dense" keeps all of W, and takes compiled explicit steps (`ode.py`). It serves small systems, and matrix rules.
- "structured" keeps W as blocks plus a matrix of low rank, and takes implicit steps (`structured_path.py`). It serves
  large systems, and takes over where fast rates would slow the dense solver down.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Ode, Solver, TooStiffError
from hetsim.approx.integration.stiffness import USUAL_STEPS
from hetsim.approx.moments import Moments
from hetsim.approx.refinement import dense
from hetsim.approx.refinement.structured_path import FINE, Accuracy, StructuredPath, segment_work
from hetsim.core.compiled.system import System
from hetsim.core.compiled.turning_points import stops
from hetsim.support.arrays import Array

SWITCH_MARGIN = 3
"""The structured solver starts again from time 0, and its forecast is rough, so it must promise this gain."""
EXPLICIT_MARGIN = 0.1
"""The explicit solver takes many more steps, and its error estimate is less cautious, so its tolerance is tighter."""


class MomentPath(NamedTuple):
    """The moments at some consecutive times. Each part of them has a first axis for the time."""

    times: Array
    moments: Moments


def faster_solver(system: System) -> str:
    """The solver that "auto" stands for over time: the one with less work, while no rate is fast."""
    if Terms.of(system).is_coupled:
        return "dense"
    dense_work = USUAL_STEPS / 2 * Ode(Terms.of(system), covariance=True).step_work  # its tolerance is not so fine
    is_cheaper = dense_work < segment_work(system, FINE)
    return "dense" if is_cheaper and system.rows * system.states <= dense.MAX_SIZE else "structured"


class Refinement:
    """Follows x' = f(x),  v' = J v + H:W / 2  and  W' = J W + W J^T + Q from the initial state.

    Args:
        system: The system.
        accuracy: The tolerance, and the order of the structured solver.
        solver: "auto", "dense" or "structured".

    Attributes:
        solver: The solver that gave the latest moments.
    """

    def __init__(self, system: System, accuracy: Accuracy = FINE, solver: str = "auto") -> None:
        self.system, self.accuracy = system, accuracy
        self.solver = faster_solver(system) if solver == "auto" else solver
        self._may_switch = solver == "auto" and not Terms.of(system).is_coupled
        self._structured: StructuredPath | None = None
        self._last_dense = np.zeros((0, 0)), system.start()

    def stretches(self, times: Array, at_steps: bool = False) -> Iterator[MomentPath]:
        """The moments at `times`, a few times at once, and with `at_steps` at the end of each step too.

        Raises:
            SolverError: The equations cannot be followed to the last time.
        """
        done = -1.0
        if self.solver == "dense":
            try:
                for path in self._dense_stretches(times, at_steps):
                    done = path.times[-1]
                    yield path
                return
            except TooStiffError:
                if not self._may_switch:
                    raise
        self.solver, self._structured = "structured", StructuredPath(self.system, self.accuracy)
        for when, moments in self._structured.stretches(times[times > done], at_steps):
            if when[0] > done:
                yield MomentPath(when, moments)

    def at(self, times: Array) -> Iterator[Moments]:
        """The moments at each of `times`, one after the other."""
        for path in self.stretches(times):
            yield from map(Moments, *path.moments)

    def whole(self, times: Array) -> Moments:
        """The moments at all of `times`, each part with a first axis for the time."""
        return Moments(*map(np.concatenate, zip(*(path.moments for path in self.stretches(times)))))

    def info(self) -> dict[str, object]:
        """The entries of a result's `info`: the solver, its tolerance and, for product rules, the rank of C."""
        found: dict[str, object] = {"solver": self.solver, "tolerance": self.accuracy.tolerance}
        if self._structured is not None:
            found["rank"] = self._structured.rank
        elif self._may_switch:
            found["rank"] = dense.shared_rank(self.system, *self._last_dense, self.accuracy.tolerance)
        return found

    def _dense_stretches(self, times: Array, at_steps: bool) -> Iterator[MomentPath]:
        system, stiff_work = self.system, None
        if self._may_switch:
            segments = len(stops(system, times[-1])) - 1
            stiff_work = SWITCH_MARGIN * max(segments, 1) * segment_work(system, self.accuracy)
        ode = Ode(Terms.of(system), EXPLICIT_MARGIN * self.accuracy.tolerance, covariance=True, stiff_work=stiff_work)
        for stretch in Solver(ode, times, points=int(at_steps)):
            self._last_dense = stretch.matrix[-1], stretch.x[-1]
            yield MomentPath(stretch.times, dense.moments_of(system, stretch))
