"""How long to run: the default lengths, a longer try, and a run that is sized to a precision."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtri

from hetsim.core.results.intervals import critical_value
from hetsim.sim.control.over_time import PathControl
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.settings import STEADY_REPLICAS, TRANSIENT_REPLICAS, Settings
from hetsim.sim.snapshots.kernels import BLOCK_ENTRIES
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.limits import MAX_REPLICAS

BATCHES = 20
"""A lone replica is cut into this many batches, whose means stand in for replicas. Student's t is then 2.09."""
SEGMENTS = 8
"""Each of several replicas is cut into this many segments to check that it mixes: four in each half."""

DURATION_RELAXATIONS, DURATION_STEPS = 50, 3e5
"""A default replica lasts this many relaxation times, so that the warm-up is a small part of the work, and takes at
least this many steps, which is a few milliseconds."""
TRIAL_RELAXATIONS, TRIAL_STEPS = 30, 5e3
"""The same for the first stage of a run to a precision: enough to check the mixing, and to measure a variance."""
DEFAULT_SECONDS = 1.5
"""The nominal time past which a default run takes no more steps than its relaxation times call for."""
WARMUP_RELAXATIONS = 10
"""After this many relaxation times, 5e-5 of a start's distance from the steady state is left."""
GROWTH = 4
"""A try after a stage that did not mix is this many times as long, so all the tries before it cost a third of it."""
LONGEST_REPLICA, LONGEST_RETRY = 7.0, 0.5
"""The most nominal seconds of a replica whose length hetsim chooses: in the first two tries, and in later ones. A run
that has failed twice seldom mixes at all, so less is staked on it."""
GROUP_SECONDS = 0.05
"""The most nominal seconds of the replicas that are summed together. Beside more, Python's part does not count."""

FIRST_TRY_CHANCE = 0.975
"""The chance that a run which is sized from its pilot meets the target. A miss costs a whole second run."""
MAX_STAGES = 12
"""A run that has missed its target this often has a variance that keeps growing, and gives up."""
BLIND_PILOTS = 3
"""While a target has never been observed, up to this many pilots follow each other, each ten times as long."""

KEPT_SNAPSHOTS, KEPT_ENTRIES = 100, 1_000_000
"""A steady-state trajectory is thinned to this many snapshots, enough to plot, and to this many states in all."""


@dataclass(frozen=True)
class Stage:
    """A set of equal replicas.

    Attributes:
        stream: The number from which, with the seed, the replicas' random streams follow.
        warmup: The model time that each replica discards. It is zero over time.
        duration: The model time for which each is measured. Over time, it is the last output time.
        spacing: In steady state, about the model time between two snapshots.
        pilot: Whether the stage serves only to size the next.
        trial: Whether it serves to size the next, unless it proves to be ample itself.
        capped: Whether it was shortened to fit the time allowed.
    """

    stream: int
    replicas: int
    warmup: float
    duration: float
    spacing: float = 0.0
    pilot: bool = False
    trial: bool = False
    capped: bool = False

    @property
    def lone(self) -> bool:
        """Whether there is a single replica."""
        return self.replicas == 1

    @property
    def span(self) -> float:
        """The model time of one replica."""
        return self.warmup + self.duration

    @property
    def total(self) -> float:
        """The model time of all the replicas."""
        return self.replicas * self.span

    @property
    def sizes_the_next(self) -> bool:
        """Whether the stage's length was chosen before any variance was known."""
        return self.pilot or self.trial

    def within(self, total: float, steady: bool) -> "Stage":
        """This stage in at most that `total` time: with shorter replicas in `steady` state, and else with fewer."""
        if self.total <= total:
            return self
        shorter = replace(self, pilot=self.sizes_the_next, trial=False, capped=not self.sizes_the_next)
        if not steady:
            return replace(shorter, replicas=max(2, int(total / self.duration)))
        span = total / self.replicas
        warmup = min(self.warmup, span / 2)
        return replace(shorter, warmup=warmup, duration=span - warmup)


@dataclass(frozen=True)
class Grid:
    """The evenly spaced snapshots of a steady-state replica.

    Attributes:
        start: The end of the warm-up. The first snapshot is one `spacing` later.
        count: The number of snapshots.
        segment_length: The number of them in one segment, or in one batch of a lone replica.
        kept: The number that a trajectory keeps, which are every `stride`-th.
    """

    start: float
    spacing: float
    count: int
    segment_length: int
    kept: int
    stride: int

    @classmethod
    def of(cls, stage: Stage, objects: int) -> "Grid":
        """The grid of a stage, for a model with this many objects."""
        segments = BATCHES if stage.lone else SEGMENTS
        segment_length = max(math.ceil(stage.duration / stage.spacing / segments), 1)
        count = segments * segment_length
        kept = min(count, kept_snapshots(objects))
        return cls(stage.warmup, stage.duration / count, count, segment_length, kept, count // kept)

    def times(self, first: int, stop: int) -> Array:
        """The times of the snapshots from `first` up to `stop`."""
        return self.start + self.spacing * np.arange(first + 1.0, stop + 1)

    def kept_times(self) -> Array:
        """The times of the snapshots that a trajectory keeps."""
        return self.start + self.spacing * (self.stride * np.arange(1.0, self.kept + 1))


def kept_snapshots(objects: int) -> int:
    """The most snapshots in a steady-state trajectory of this many objects."""
    return min(KEPT_SNAPSHOTS, max(2, KEPT_ENTRIES // objects))


def samples_a_replica(replicas: int) -> int:
    """How many samples each of this many steady-state replicas gives."""
    return BATCHES if replicas == 1 else 1


def batch_size(plan: Plan, stage: Stage) -> int:
    """The number of replicas that make one sample together, and so must share a job.

    Short steady-state replicas share the cost of Python. The number never depends on the workers, so that the sums do
    not. It is small where replicas may be added later.
    """
    if plan.settings.times is not None:
        return plan.control.batch if isinstance(plan.control, PathControl) else 1
    count, by_memory = Grid.of(stage, plan.model.n).count, replicas_held(plan, stage)
    by_work = work.done_in(GROUP_SECONDS) / plan.choice.replica_work(stage.span * plan.scales.step_rate, count)
    most = STEADY_REPLICAS if plan.settings.has_targets else STEADY_REPLICAS // 4
    return 2 ** int(math.log2(max(min(by_memory, by_work, most), 1)))


def replicas_held(plan: Plan, stage: Stage) -> int:
    """The number of steady-state replicas whose snapshots fit in one array that takes the room of four blocks."""
    if plan.reducer.holds_counts and len(plan.model.truncation_levels) > 1:  # such snapshots differ in shape
        return 0
    return 8 * BLOCK_ENTRIES // (Grid.of(stage, plan.model.n).count * plan.starts.initial.nbytes)


def first_stage(plan: Plan) -> Stage:
    """The stage that a run begins with. If the run has precision targets, it sizes the next."""
    settings, scales = plan.settings, plan.scales
    if settings.times is not None:
        if settings.has_targets:
            return Stage(1, TRANSIENT_REPLICAS // 2, 0.0, settings.end, pilot=True)
        return Stage(0, settings.replicas, 0.0, settings.end)

    # Of the longest replica, the warm-up may take a quarter.
    longest = _time_covered(plan, LONGEST_REPLICA)
    if settings.has_targets:
        duration = min(max(TRIAL_RELAXATIONS * scales.relaxation, TRIAL_STEPS / scales.step_rate), longest / 2)
    else:
        for_the_steps = min(DURATION_STEPS / scales.step_rate, _time_covered(plan, DEFAULT_SECONDS / STEADY_REPLICAS))
        duration = min(max(DURATION_RELAXATIONS * scales.relaxation, for_the_steps), longest * 3 / 4)
    warmup = settings.warmup
    if warmup is None:
        # The time to pass between basins is unknown. If the run mixes, that time is short beside a quarter of the run.
        passage = (settings.duration or duration) / 4 if len(plan.starts.attractors) > 1 else 0
        warmup = min(max(automatic_warmup(plan), passage), longest / 4)
    if settings.has_targets:
        may_be_last = settings.replicas == STEADY_REPLICAS
        return Stage(1, STEADY_REPLICAS, warmup, duration, _spacing(plan), pilot=not may_be_last, trial=may_be_last)
    duration = settings.duration or duration * samples_a_replica(settings.replicas)
    return Stage(0, settings.replicas, warmup, duration, _spacing(plan))


def automatic_warmup(plan: Plan) -> float:
    """The warm-up from a start that is drawn near the steady state, or else from the initial state.

    The initial state gets twice as long, and the ln n relaxation times in which one case grows into an epidemic.
    """
    relaxations = WARMUP_RELAXATIONS if plan.starts.drawn else 2 * WARMUP_RELAXATIONS + math.log(plan.model.n)
    return plan.scales.relaxation * relaxations


def _time_covered(plan: Plan, seconds: float) -> float:
    """The model time that a replica covers in these nominal seconds."""
    return work.done_in(seconds) / plan.choice.step_work / plan.scales.step_rate


def _spacing(plan: Plan) -> float:
    """The time between snapshots: about that in which a typical object moves, since closer ones would add little."""
    choice, scales, n = plan.choice, plan.scales, plan.model.n
    steps_to_move = choice.steps_to_move or scales.relaxation * scales.step_rate / 2
    # After n steps, most of the objects that move at all have moved. Dear snapshots wait longer, if they may.
    affordable = n * choice.steps_a_snapshot
    if scales.obstacle is not None:  # with no control variate, a thousand snapshots follow the slowest change closely
        affordable = max(affordable, min(steps_to_move / 1_000, 100))
    elif plan.control is not None and scales.steady is not None:
        # Measuring the drift may take as long as the steps, which bounds the loss if the control variate gains nothing.
        affordable = max(affordable, len(scales.steady.point.terms.rates.monomials) / choice.step_work)
    return max(min(steps_to_move, max(n, affordable)), n / 8, 8) / scales.step_rate


def longer(plan: Plan, stage: Stage, warmup_may_do: bool, least_growth: float) -> Stage | None:
    """A new try after a stage that did not mix, and that would have to be `least_growth` times as long to mix.

    Returns:
        None if the user has fixed the lengths that would help, or if the try that could mix would be too long.
    """
    settings = plan.settings
    if settings.duration is not None and (settings.warmup is not None or not warmup_may_do):
        return None
    duration = settings.duration or GROWTH * stage.duration
    duration_a_sample = duration / samples_a_replica(stage.replicas)
    warmup = max(GROWTH * stage.warmup, duration_a_sample / 4) if settings.warmup is None else settings.warmup
    first_stream = 1 if settings.has_targets else 0
    longest = _time_covered(plan, LONGEST_REPLICA if stage.stream <= first_stream else LONGEST_RETRY)
    if (warmup + duration_a_sample) * max(least_growth / GROWTH, 1) <= longest:
        return replace(stage, stream=stage.stream + 1, warmup=warmup, duration=duration)
    if stage.pilot:  # a pilot keeps no trajectories, so it cannot be the last stage
        return replace(stage, stream=stage.stream + 1, replicas=settings.replicas, pilot=False)
    return None


def to_meet_targets(
    settings: Settings, stage: Stage, shortfall: float, by_halves: float | None, degrees: int
) -> Stage | None:
    """The run that should meet the precision targets, sized from an earlier stage whose data it does not use.

    This is Stein's two-stage procedure. Stopping a run when its own interval looks narrow would favour the runs whose
    variance looks low. So a trial is judged by the differences between the halves of its replicas. Those have the
    variance of the sums of the halves, from which the interval comes, and are uncorrelated with them.

    Args:
        settings: What was asked for.
        stage: The earlier stage.
        shortfall: Its widest half-width over the one asked for. Infinite if a target was never observed.
        by_halves: The same, as those differences give it, if the replicas have halves.
        degrees: The degrees of freedom of its intervals. Fisher's F allows for the error of each variance.

    Returns:
        None if the earlier stage is the last.
    """
    if not stage.sizes_the_next and (shortfall <= 1 or shortfall == math.inf or stage.stream >= MAX_STAGES):
        return None
    steady = settings.times is None
    if shortfall == math.inf:  # there is no variance to size by
        growth, pilot = 10.0, stage.stream < BLIND_PILOTS
    else:
        new_degrees = settings.replicas * samples_a_replica(settings.replicas) - 1 if steady else degrees
        new_t, old_t = (critical_value(settings.confidence, own) for own in (new_degrees, degrees))
        if by_halves is not None:
            if stage.trial and shortfall <= 1 and by_halves**2 * fdtri(new_degrees, degrees, FIRST_TRY_CHANCE) <= 1:
                return None
            shortfall, degrees = math.hypot(shortfall, by_halves) / math.sqrt(2), 2 * degrees
        growth, pilot = (shortfall * (new_t / old_t)) ** 2 * float(fdtri(new_degrees, degrees, FIRST_TRY_CHANCE)), False
    following = replace(stage, stream=stage.stream + 1, pilot=pilot, trial=False)
    if not steady:
        replicas = min(max(math.ceil(growth * stage.replicas), settings.replicas), MAX_REPLICAS)
        return replace(following, replicas=replicas)
    replicas = stage.replicas if pilot else settings.replicas
    long_enough_to_mix = stage.duration * (1 if stage.lone else samples_a_replica(replicas))
    duration = max(growth * stage.duration * stage.replicas / replicas, long_enough_to_mix)
    return replace(following, replicas=replicas, duration=duration)
