"""What a simulation will need, worked out before it starts."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hetsim.approx.costs import mean_field_cost, refined_cost
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Ode
from hetsim.core.results.remedies import USE_EXACT, merged
from hetsim.core.results.result import Cost
from hetsim.core.spec.model import Model
from hetsim.core.spec.schedule import segments
from hetsim.sim.control.over_time import PathControl
from hetsim.sim.control.strata import work_added
from hetsim.sim.planning import stages
from hetsim.sim.planning.engines import EngineChoice, choose_engine
from hetsim.sim.planning.forks import stand_in
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.preparation import prepare
from hetsim.sim.planning.scales import mean_field_budget
from hetsim.sim.planning.settings import Settings
from hetsim.sim.snapshots.reducers import typical_system
from hetsim.support import work
from hetsim.support.blas import one_blas_thread
from hetsim.support.errors import InputError, SolverError, TooLargeError
from hetsim.support.limits import MAX_OBJECTS, require_at_most, require_memory
from hetsim.support.progress import QUIET_SECONDS

MAX_STEPS = 1e18
"""The engines count their steps in 64 bits. At a nanosecond each, this many would take thirty years."""
LOOKS = 40
"""The rate of jumps is summed over this many even stretches of time, which are cut again at a schedule's breaks."""


def cost(model: Model, settings: Settings, workers: int, timed: bool) -> Cost:
    """A rough cost, with no time unless `timed`. For a run to a precision, the time is that of its first stage.

    The plan is made and timed. The replicas are priced, and not run.
    """
    memory = _working_memory(choose_engine(model, settings), workers)
    if not timed:
        return Cost(0.0, memory)
    plan = prepare(model, settings)
    seconds = plan.seconds + work.seconds((_steady_work if settings.times is None else _transient_work)(plan))
    return Cost(min(seconds, settings.cap * workers), memory)


def recording_bytes(model: Model, settings: Settings) -> float:
    """Bytes of trajectories and jump logs, before compression.

    A log over time is not counted if the engine rests: its chain may stop at any moment, however fast it starts.
    """
    snapshots = stages.kept_snapshots(model.n) if settings.times is None else len(settings.times)
    each = snapshots * (2.0 * model.n if model.n <= MAX_OBJECTS else 8.0 * model.rows * len(model.states))
    if settings.events and (settings.times is None or not choose_engine(model, settings).rests):
        plan = prepare(model, replace(settings, control=False))
        each += 14 * 2 * stages.first_stage(plan).span * plan.scales.step_rate
    return min(settings.trajectories, settings.replicas) * each


def require_room_in_memory(model: Model, settings: Settings, workers: int) -> None:
    """Raise TooLargeError if a run that keeps its recordings in memory would not fit."""
    choice = choose_engine(model, settings)
    memory = _working_memory(choice, workers)
    require_room_for_trajectories(memory + (0 if choice.reducer.replays else recording_bytes(model, settings)))


def require_room_for_trajectories(size: float) -> None:
    """Raise TooLargeError if this many bytes of recordings would not fit in memory."""
    require_memory("Keeping the trajectories", size, "Keep fewer, or run a study, which streams them to disk.")


def require_countable(plan: Plan, stage: stages.Stage) -> None:
    """Raise TooLargeError if a replica could never finish. Over time, an engine that rests may finish any."""
    steps = stage.span * plan.scales.step_rate
    if not steps < MAX_STEPS and (plan.settings.times is None or not plan.choice.rests):
        raise TooLargeError(f"A replica would take {steps:.1e} steps, which no run could finish. Ask for less time.")


def quicker_method(model: Model, settings: Settings) -> str:
    """A sentence that names the methods which would answer at once, or "" if there is none.

    Over time, a horizon that makes the simulation long makes the exact solver long too.
    A relative precision is often asked of a rare value, which the approximations get wrong.
    """
    quick = ["the exact solver"] if settings.times is None and merged([[USE_EXACT]], model, True)[0] else []
    approximations = (("the refined mean field", refined_cost), ("the mean field", mean_field_cost))
    for name, cost_of in () if settings.relative_precision else approximations:
        with suppress(InputError, SolverError), np.errstate(all="ignore"):
            if cost_of(model, settings.times).seconds < QUIET_SECONDS:
                quick.append(name)
                break
    return f"{' or '.join(quick).capitalize()} would answer at once." if quick else ""


def _working_memory(choice: EngineChoice, workers: int) -> float:
    """Bytes for the open jobs and the tally. Raises if they would not fit."""
    model, settings = choice.model, choice.settings
    system, columns = typical_system(model), choice.reducer.columns
    require_at_most("objects in a simulation that follows each", columns, MAX_OBJECTS)
    open_jobs = min(3 * workers, settings.replicas + 1)
    if settings.times is None:
        statistics = 8.0 * columns * system.states * (8 + 3 * open_jobs)
    else:
        statistics = 8.0 * len(settings.times) * model.rows * system.states * (7 + open_jobs)
    statistics += 64.0 * settings.replicas * sum(system.observables[name].entries for name in settings.outcomes)
    memory = columns * (open_jobs * choice.bytes_a_column + 32) + statistics
    require_memory("The simulation", memory, "Use fewer workers, times or objects.")
    return memory


def _steady_work(plan: Plan) -> float:
    """The work of the first stage. A run that does not mix will take longer."""
    stage = stages.first_stage(plan)
    snapshots = stage.duration / stage.spacing * (1 if plan.control is None else 4)  # the drift takes three more passes
    segments = stages.SEGMENTS * 10 * work.CALL / stages.batch_size(plan, stage)
    return stage.replicas * (segments + plan.choice.replica_work(stage.span * plan.scales.step_rate, snapshots))


def _transient_work(plan: Plan) -> float:
    control, times = plan.control, plan.settings.times
    assert times is not None
    a_replica = plan.choice.replica_work(_steps_over_time(plan), len(times))
    if isinstance(control, PathControl):
        terms = Terms(plan.model.system(control.states if control.products is None else None))
        to_a_replica, to_a_batch = work_added(plan.reducer, terms, len(control.edges))
        a_replica += to_a_replica + to_a_batch / control.batch
    return stages.first_stage(plan).replicas * a_replica


def _steps_over_time(plan: Plan) -> float:
    """A replica's steps: the jumps along the mean field of a small stand-in, or a kernel's steps at its mean rate."""
    model, end = plan.model, plan.settings.end
    at_a_fixed_rate = plan.scales.step_rate * end
    if end == 0 or not plan.choice.rests:
        return at_a_fixed_rate
    system, _ = stand_in(model)
    terms = Terms(system)
    breaks = segments(terms.system.schedules, end)
    edges = np.union1d(np.linspace(0, end, LOOKS + 1), breaks[:: len(breaks) // LOOKS**2 + 1])
    middles = (edges[:-1] + edges[1:]) / 2
    try:
        with one_blas_thread(), mean_field_budget(model, plan.settings):
            path = zip(Ode(terms, rtol=1e-4).at(middles), middles)
            drifts = [Drift(terms, x.reshape(terms.system.rows, -1), time) for x, time in path]
    except SolverError:
        return at_a_fixed_rate
    return float(np.diff(edges) @ [drift.counts @ drift.densities @ drift.rates for drift in drifts])
