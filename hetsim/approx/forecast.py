"""How long an approximation will take, from the model's size and rates alone. Nothing is solved for it.

The constants are fitted to one core of a recent server. The benchmark sections `forecasts` and `awkward` check them.
"""

import math
from typing import NamedTuple

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import IMPLICIT_STEPS, Ode
from hetsim.approx.integration.steady import for_search, linear_memory
from hetsim.approx.refinement import dense, structured
from hetsim.approx.refinement.structured_path import FINE, segment_work
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.core.compiled.turning_points import stops
from hetsim.core.spec.model import Model
from hetsim.support.arrays import Array

SECONDS_PER_WORK = 5e-9
"""The time of one unit of work, as `support/budget.py` counts it."""
FIXED_SECONDS = 0.02
"""Making the result, and checking it on a small model."""
SECONDS_PER_RULE = 1e-4
"""Turning one rule into polynomials and tables, in Python."""
LEAST_STEPS, STEPS_PER_DECADE = 10, 100
"""After a stop, a transient dies out and the steps grow. So their number follows the logarithm of the time."""
STABLE_STEP = 3.0
"""No explicit step is longer than this, in units of the fastest rate's time."""
SEARCH_STEPS = 200
"""A search for a fixed point does about the work of this many implicit steps, with Newton's method."""
SEARCH_SECONDS = 1.5
"""The most that the searches for other fixed points and the estimate of the error add, within their budgets."""
SECONDS_PER_BYTE, STEADY_SECONDS_PER_BYTE = 1e-9, 7e-9
"""A fixed point in closed form, and the structured refinement there, take time in proportion to their memory."""
DENSE_SECONDS = 2e-9
"""The dense refinement in steady state takes this times the cube of its size."""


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
        terms, segments = Terms.of(system), max(len(stops(system, end)) - 1, 1)
        leaving = Drift(terms, Reach.of(system).spread()).exit_rates @ np.eye(system.states)[terms.sources]
        jumps = abs(leaving) * end / segments
        return cls(segments, float(jumps.mean()), float(jumps.max()))

    def explicit_work(self, ode: Ode) -> tuple[float, float]:
        """The work of explicit steps: what accuracy asks for, and what stability adds."""
        for_accuracy = LEAST_STEPS + STEPS_PER_DECADE * math.log10(1 + self.typical_jumps)
        for_stability = self.most_jumps / STABLE_STEP
        return self.segments * for_accuracy * ode.step_work, self.segments * for_stability * ode.step_work


def mean_field_seconds(model: Model, system: System, times: Array | None) -> float:
    """The time of a whole call of the mean field, on the first system that it solves."""
    fixed = FIXED_SECONDS + SECONDS_PER_RULE * len(system.jumps) + SECONDS_PER_BYTE * linear_memory(system)
    if times is not None:
        ode = Ode(Terms.of(system))
        return fixed + SECONDS_PER_WORK * _path_work(ode, _Span.of(system, times[-1]), _implicit_work(ode))
    if model.beyond_rules(True) or system.rows > len(system.jumps) * SEARCH_STEPS:
        return fixed  # a closed form serves, or the search runs on far fewer rows
    searched, _ = for_search(system)
    ode = Ode(Terms.of(searched))
    search = SECONDS_PER_WORK * SEARCH_STEPS * min(ode.implicit_step_work, ode.step_work * SEARCH_STEPS)
    checks = min(4 * search, SEARCH_SECONDS) if system.objects_interact else 0.0
    return fixed + search + checks


def refinement_seconds(system: System, times: Array | None, solver: str) -> float:
    """The time that the refinement adds to the mean field, with the solver "dense" or "structured"."""
    if times is None and solver == "dense":
        return DENSE_SECONDS * dense.size(system, transient=False) ** 3
    if times is None:
        return STEADY_SECONDS_PER_BYTE * structured.memory(system, transient=False)
    ode, span = Ode(Terms.of(system), covariance=True), _Span.of(system, times[-1])
    if solver == "structured":
        return SECONDS_PER_WORK * span.segments * segment_work(system, FINE)
    when_stiff = _implicit_work(ode) if system.has_matrix else segment_work(system, FINE)
    return SECONDS_PER_WORK * _path_work(ode, span, when_stiff)


def _path_work(ode: Ode, span: _Span, implicit_work: float) -> float:
    """The work of a path, if an implicit solver could cover one segment for `implicit_work`."""
    for_accuracy, for_stability = span.explicit_work(ode)
    return for_accuracy + min(for_stability, span.segments * implicit_work)


def _implicit_work(ode: Ode) -> float:
    return IMPLICIT_STEPS * ode.implicit_step_work if ode.has_implicit_solver else math.inf
