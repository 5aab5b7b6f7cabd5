"""Making the plan: the engine, the time scales, the control variate and the start."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hetsim.approx.integration.steady import linear_memory
from hetsim.core.spec.model import Model
from hetsim.sim.control.over_time import PathControl
from hetsim.sim.control.steady import SteadyControl
from hetsim.sim.control.strata import NoControlError, PlainRun, path_control
from hetsim.sim.planning.engines import EngineChoice, choose_engine
from hetsim.sim.planning.forks import Forks
from hetsim.sim.planning.plan import Choices, Plan
from hetsim.sim.planning.scales import Scales, mean_field_budget
from hetsim.sim.planning.settings import Settings
from hetsim.sim.planning.starts import Starts
from hetsim.sim.snapshots.reducers import typical_system
from hetsim.support import work
from hetsim.support.blas import one_blas_thread
from hetsim.support.budget import BudgetSpentError, work_budget
from hetsim.support.clock import work_clock
from hetsim.support.errors import SolverError
from hetsim.support.machine import memory_limit

UNNOTICED_SECONDS = 0.5
"""A control variate with a lower price than this is always tried, since its gain is seldom known beforehand."""
GAIN_AN_OBJECT = 5
"""The factor by which the control variate is expected to divide the variance, for each object that another feels."""
LIKELY_FORK = 0.01
"""A fork with this chance, as in an outbreak from fewer than about eight cases, leaves too little gain."""


def prepare(model: Model, settings: Settings, choices: Mapping[str, Any] | None = None) -> Plan:
    """Settle all that a run needs before its first replica.

    Args:
        model: The model to simulate.
        settings: What was asked for.
        choices: For a resumed run, the `Choices` that it was saved with. They are made again whatever they cost.
    """
    began, choice, steady = work_clock(), choose_engine(model, settings), settings.times is None
    if choices is None:
        memory, budget = memory_limit() / 2, mean_field_budget(model, settings)
        rough = not (settings.control and steady and linear_memory(typical_system(model)) < memory)
        no_control = None
    else:
        earlier = Choices(**choices)
        memory, budget = math.inf, work_budget(math.inf if earlier.mean_field or earlier.control else 0)
        rough, no_control = earlier.rough, earlier.no_control
    control = None
    with one_blas_thread():
        forks = Forks.of(model, settings)
        with budget:
            scales = Scales.of(choice, rough)
            if settings.control and no_control is None:
                try:
                    control = _control(choice, scales, forks, memory, must_pay=choices is None)
                except NoControlError as error:
                    no_control = str(error)
        starts = Starts.of(choice.reducer, settings, scales)
    stays_busy = steady and (scales.obstacle is None or scales.well_mixed)
    engine = choice.build(scales.step_rate, stays_busy)
    return Plan(model, settings, choice, engine, scales, starts, forks, control, no_control, work_clock() - began)


def _control(
    choice: EngineChoice, scales: Scales, forks: Forks, memory: float, must_pay: bool
) -> SteadyControl | PathControl:
    """The control variate, if it fits in memory. Raises NoControlError, with the reason, if there can be none."""
    model, settings = choice.model, choice.settings
    if model.beyond_rules(settings.times is None):
        raise NoControlError("rules cannot express this model")
    try:
        if settings.times is not None:
            a_replica = choice.replica_work(float(scales.step_rate) * settings.end, len(settings.times))
            worth = _worth_of_a_path_control(model, settings.replicas * a_replica, forks) if must_pay else math.inf
            plain = PlainRun(settings.times, settings.replicas, settings.has_targets, a_replica, memory / 4, worth)
            return path_control(choice.reducer, plain)
        if scales.obstacle is not None or scales.steady is None:
            raise NoControlError(scales.obstacle)
        if scales.rough:
            raise NoControlError("it would not fit in memory")
        return SteadyControl.at(scales.steady, model)
    except BudgetSpentError:
        raise NoControlError("it would take too long") from None
    except SolverError:
        raise NoControlError("the mean field could not be followed") from None


def _worth_of_a_path_control(model: Model, plain_work: float, forks: Forks) -> float:
    """The work with which plain replicas would gain as much as the control variate is likely to.

    Its gain grows with the number of objects that each object feels: all, or its neighbours. For independent objects
    it has no bound. It has none where a fork is likely, since the replicas then stray far from the mean field.
    """
    system = typical_system(model)
    if not system.objects_interact:
        return math.inf
    if np.median(forks.escapes.chance) > LIKELY_FORK:
        return 0.0
    neighbours = (jump.matrix.nnz / model.n for jump in system.jumps if jump.matrix is not None)
    gain = GAIN_AN_OBJECT * (1 + max(neighbours, default=model.n))
    return max(gain * plain_work, work.done_in(UNNOTICED_SECONDS))
