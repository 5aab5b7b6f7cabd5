"""What a simulation will need, worked out before it starts."""

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Ode
from hetsim.core.results.result import Cost
from hetsim.core.spec.model import Model
from hetsim.core.spec.schedule import segments
from hetsim.sim.control.over_time import PathControl
from hetsim.sim.control.strata import replica_seconds_added
from hetsim.sim.planning import prices, stages
from hetsim.sim.planning.engines import follows_counts, reducer_for
from hetsim.sim.planning.forks import stand_in
from hetsim.sim.planning.preparation import Preparation, prepare
from hetsim.sim.planning.scales import Scales, mean_field_budget
from hetsim.sim.planning.settings import Settings
from hetsim.sim.planning.starts import Starts
from hetsim.support.blas import one_blas_thread
from hetsim.support.errors import SolverError, TooLargeError
from hetsim.support.limits import MAX_OBJECTS, require_at_most, require_memory

MAX_STEPS = 1e18
"""The engines count their steps in 64 bits. At a nanosecond each, this many would take thirty years."""
SEGMENTS_SECONDS = 2e-3
"""What the statistics of its segments add to a steady-state replica."""
DRIFT_IN_SNAPSHOTS = 4
"""A snapshot at which the drift is measured costs about as much as this many plain ones."""
LOOKS, MOST_LOOKS = 40, 1_000
"""The rate of jumps is summed over this many even stretches of time, which are cut again at a schedule's breaks."""
STEPS_A_JUMP = 4
"""A kernel that follows a schedule takes about this many steps for each jump."""


def working_memory(model: Model, settings: Settings, workers: int) -> float:
    """Bytes for the open jobs and the tally. Raises if they would not fit."""
    system, columns = model.system_showing(max(len(model.states), 12)), reducer_for(model, settings).columns
    require_at_most("objects in a simulation that follows each", columns, MAX_OBJECTS)
    open_jobs = min(3 * workers, settings.replicas + 1)
    chain = columns * (24.0 if settings.engine == "tuned" else 64 * len(system.jumps))
    if settings.times is None:
        statistics = 8.0 * columns * system.states * (8 + 3 * open_jobs)
    else:
        statistics = 8.0 * len(settings.times) * model.rows * system.states * (7 + open_jobs)
    statistics += 64.0 * settings.replicas * sum(system.observables[name].entries for name in settings.outcomes)
    memory = open_jobs * chain + statistics + 32.0 * columns
    require_memory("The simulation", memory, "Use fewer workers, times or objects.")
    return memory


def recording_bytes(model: Model, settings: Settings) -> float:
    """Bytes of trajectories and jump logs, before compression.

    The general engine's log over time is not counted: its chain may stop at any moment, however fast it starts.
    """
    snapshots = stages.kept_snapshots(model.n) if settings.times is None else len(settings.times)
    each = snapshots * (2.0 * model.n if model.n <= MAX_OBJECTS else 8.0 * model.rows * len(model.states))
    if settings.events and (settings.times is None or settings.engine == "tuned"):
        each += 14 * 2 * _steps_a_replica(model, settings)
    return min(settings.trajectories, settings.replicas) * each


def cost(model: Model, settings: Settings, workers: int, timed: bool) -> Cost:
    """A rough cost, with no time unless `timed`. For a run to a precision, the time is that of its pilot.

    The preparation is made and timed. The replicas are priced, and not run.
    """
    if not timed:
        return Cost(0.0, working_memory(model, settings, workers))
    memory = working_memory(model, settings, workers)
    preparation = prepare(model, settings)
    seconds = preparation.seconds + (_steady_seconds if settings.times is None else _transient_seconds)(preparation)
    return Cost(min(seconds, settings.cap * workers), memory)


def require_room_in_memory(model: Model, settings: Settings, workers: int) -> None:
    """Raise TooLargeError if a run that keeps its recordings in memory would not fit."""
    recordings = (
        0 if follows_counts(model, settings) else recording_bytes(model, settings)
    )  # those are replayed, not kept
    require_room_for_trajectories(working_memory(model, settings, workers) + recordings)


def require_room_for_trajectories(size: float) -> None:
    """Raise TooLargeError if this many bytes of recordings would not fit in memory."""
    require_memory("Keeping the trajectories", size, "Keep fewer, or run a study, which streams them to disk.")


def require_countable(steps: float, settings: Settings) -> None:
    """Raise TooLargeError if a replica of this many steps could never finish.

    The general engine may well finish a long run over time, since a chain that has stopped costs it nothing more.
    """
    if not steps < MAX_STEPS and (settings.engine == "tuned" or settings.times is None):
        raise TooLargeError(f"A replica would take {steps:.1e} steps, which no run could finish. Ask for less time.")


def _steps_a_replica(model: Model, settings: Settings) -> float:
    with one_blas_thread(), mean_field_budget(model, settings):
        scales = Scales.of(model, settings)
    stage = stages.first_stage(model, settings, scales, Starts.of(reducer_for(model, settings), settings, scales))
    return stage.span * scales.step_rate


def _steady_seconds(preparation: Preparation) -> float:
    """The price of the first stage. A run that does not mix will take longer."""
    model, settings, scales = preparation.model, preparation.settings, preparation.scales
    stage = stages.first_stage(model, settings, scales, preparation.starts)
    snapshots = stage.duration / stage.spacing * (1 if preparation.control is None else DRIFT_IN_SNAPSHOTS)
    a_replica = prices.replica_seconds(model, settings, stage.span * scales.step_rate, snapshots)
    return stage.replicas * (SEGMENTS_SECONDS + a_replica)


def _transient_seconds(preparation: Preparation) -> float:
    model, settings, control = preparation.model, preparation.settings, preparation.control
    assert settings.times is not None
    replicas = stages.first_stage(model, settings, preparation.scales, preparation.starts).replicas
    seconds = replicas * prices.replica_seconds(model, settings, _steps_over_time(preparation), len(settings.times))
    if isinstance(control, PathControl):
        terms = Terms(model.system(control.states if control.products is None else None))
        seconds += replica_seconds_added(preparation.reducer, terms, len(control.edges), control.batch) * replicas
    return seconds


def _steps_over_time(preparation: Preparation) -> float:
    """A replica's steps: the jumps along the mean field of a small stand-in, or a kernel's steps at its fixed rate."""
    model, settings = preparation.model, preparation.settings
    assert settings.times is not None
    end = float(settings.times[-1])
    at_a_fixed_rate = preparation.scales.step_rate * end
    is_uniformized = settings.engine == "tuned" and not preparation.engine.follows_counts
    if end == 0 or model.beyond_rules(False) or (is_uniformized and not model.system().schedules):
        return at_a_fixed_rate
    terms = Terms(stand_in(model))
    edges = np.union1d(np.linspace(0, end, LOOKS + 1), segments(terms.system.schedules, end))
    if len(edges) > MOST_LOOKS:
        edges = np.linspace(0, end, MOST_LOOKS)
    middles = (edges[:-1] + edges[1:]) / 2
    try:
        with one_blas_thread(), mean_field_budget(model, settings):
            path = zip(Ode(terms, rtol=1e-4).at(middles), middles)
            drifts = [Drift(terms, x.reshape(terms.system.rows, -1), time) for x, time in path]
    except SolverError:
        return at_a_fixed_rate
    jumps = float(np.diff(edges) @ [drift.counts @ drift.densities @ drift.rates for drift in drifts])
    return min(STEPS_A_JUMP * jumps, at_a_fixed_rate) if is_uniformized else jumps
