"""The work that an approximation will take, from the model's size and rates alone. Nothing is solved for it.

The benchmark sections `forecasts` and `awkward` check it.
"""

import math
from typing import NamedTuple

import numpy as np

from hetsim.approx.checks.coarsening import CHECK_WORK
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import Search
from hetsim.approx.integration.ode import Ode
from hetsim.approx.integration.steady import COARSEN_ABOVE, for_search, linear_memory
from hetsim.approx.integration.stiffness import STIFF, USUAL_STEPS
from hetsim.approx.refinement import dense, structured
from hetsim.approx.refinement.structured_path import FINE, segment_work
from hetsim.core.compiled.system import System
from hetsim.core.compiled.turning_points import stops
from hetsim.core.spec.model import Model
from hetsim.support.arrays import Array
from hetsim.support.work import CALL, FLOP

FIXED_WORK, RULE_WORK = 1_000 * CALL, 5 * CALL
"""Making a small model's result and checking it, and turning one rule into polynomials and tables."""
LEAST_STEPS, STEPS_PER_DECADE = 10, 100
"""After a stop, a transient dies out and the steps grow. So their number follows the logarithm of the time."""


class _Span(NamedTuple):
    """The time to cover.

    Attributes:
        segments: The number of stretches between two stops.
        typical_jumps, most_jumps: How often an object leaves its state in one of them, on average and at most.
    """

    segments: int
    typical_jumps: float
    most_jumps: float

    @classmethod
    def of(cls, system: System, end: float) -> "_Span":
        """The span from 0 to `end`, at the rates of objects that are spread evenly over their states."""
        search, segments = Search.of(system), max(len(stops(system, end)) - 1, 1)
        leaving = search.exit_rates @ np.eye(system.states)[search.terms.sources]
        jumps = abs(leaving) * end / segments
        return cls(segments, float(jumps.mean()), float(jumps.max()))

    def explicit_work(self, ode: Ode) -> tuple[float, float]:
        """The work of explicit steps: what accuracy asks for, and what stability adds."""
        for_accuracy = LEAST_STEPS + STEPS_PER_DECADE * math.log10(1 + self.typical_jumps)
        for_stability = self.most_jumps / (2 * STIFF)
        return self.segments * for_accuracy * ode.step_work, self.segments * for_stability * ode.step_work


def mean_field_work(model: Model, system: System, times: Array | None) -> float:
    """The work of a whole call of the mean field, on the first system that it solves."""
    fixed = FIXED_WORK + RULE_WORK * len(system.jumps) + linear_memory(system) / 4  # each entry is written and read
    if times is not None:
        ode = Ode(Terms.of(system))
        return fixed + _path_work(ode, _Span.of(system, times[-1]), _implicit_work(ode))
    if model.beyond_rules(True) or (system.rows > len(system.jumps) * COARSEN_ABOVE and not system.has_matrix):
        return fixed  # a closed form serves, or the search runs on far fewer rows
    ode = Ode(Terms.of(for_search(system)[0]))
    # Newton's method costs about as much as the path before it, or as implicit steps if those factor the Jacobian.
    search = USUAL_STEPS * (ode.step_work + (ode.step_work if ode.terms.is_coupled else ode.implicit_step_work))
    return fixed + search + 2 * min(search, CHECK_WORK) * system.objects_interact


def refinement_work(system: System, times: Array | None, solver: str) -> float:
    """The work that the refinement adds to the mean field, with the solver "dense" or "structured"."""
    if times is None and solver == "dense":  # a doubling is three products of matrices
        return dense.USUAL_DOUBLINGS * 6 * FLOP * (system.rows * system.states) ** 3
    if times is None:  # about a dozen shifts pass over each entry
        return 12 * structured.memory(system, transient=False) / 8
    span = _Span.of(system, times[-1])
    if solver == "structured":
        return span.segments * segment_work(system, FINE)
    ode = Ode(Terms.of(system), covariance=True)
    return _path_work(ode, span, _implicit_work(ode) if ode.terms.is_coupled else segment_work(system, FINE))


def _path_work(ode: Ode, span: _Span, implicit_work: float) -> float:
    """The work of a path, if an implicit solver could cover one segment for `implicit_work`."""
    for_accuracy, for_stability = span.explicit_work(ode)
    return for_accuracy + min(for_stability, span.segments * implicit_work)


def _implicit_work(ode: Ode) -> float:
    return USUAL_STEPS * ode.implicit_step_work if ode.has_implicit_solver else math.inf
