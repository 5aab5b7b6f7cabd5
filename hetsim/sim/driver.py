"""One simulation, from its first stage to its result.

A stage is a set of equal replicas. Most runs have one. Another follows a stage that has not mixed, and a run to a
precision begins with one that sizes the next. The result comes from the last stage alone.
"""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

from hetsim.core.results.result import Recordings, Result
from hetsim.sim.planning import stages
from hetsim.sim.planning.forecast import require_countable
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.scales import MEAN_FIELD_SECONDS, PREPARATION_SHARE
from hetsim.sim.planning.stages import Grid, Stage
from hetsim.sim.replicas.dispatch import Dispatcher, StageProgress, advance
from hetsim.sim.replicas.jobs import Job
from hetsim.sim.replicas.journal import Journal, MemoryJournal, MemoryRecordings
from hetsim.sim.replicas.replay import ReplayedRecordings, replay
from hetsim.sim.replicas.workers import StoppedError, Workers
from hetsim.sim.splitting.takeover import RareValues
from hetsim.sim.statistics.findings import Findings
from hetsim.support.arrays import Array
from hetsim.support.clock import Stopwatch, wall_clock, work_clock
from hetsim.support.errors import InputError
from hetsim.support.progress import QUIET_SECONDS, expect

TIMING_SHARE = 0.05
"""A run with a cap on its time first times itself for this share of the cap, or for a tenth of a second at most."""
STAGE_SHARE, PILOT_SHARE = 0.8, 0.2
"""A stage is planned to take this share of the time that is left, since its pace is known only to about a fifth.

A pilot takes the rest at most, since its data are thrown away.
"""


class CannotResumeError(InputError):
    """The saved work is sound, but cannot be carried on here."""


def measure_pace(plan: Plan, stage: Stage, seconds: float) -> tuple[float, float]:
    """Run a stage for about `seconds`, and throw the work away.

    Returns:
        The seconds that one unit of model time takes, and the seconds that were spent on finding that out.
    """
    trial = replace(stage, pilot=True, warmup=0.0)
    warming = advance(plan, trial, Job(first=0, stop=1, replica=0), seconds / 10)  # loads the kernels
    timed = advance(plan, trial, Job(first=0, stop=stage.replicas, replica=0), seconds)
    return timed.seconds / max(timed.job.done * trial.duration, 1e-300), warming.seconds + timed.seconds


class Run:
    """A simulation in progress.

    Args:
        plan: What was settled before the run.
        workers: Where the replicas run.
        journal: Where the recordings and the checkpoints go.
        saved: An earlier `state()` of this run, to carry on from. `preparation` must have kept its "choices".

    Attributes:
        rare: The targets that are left to splitting.
        current: The dispatcher of the current stage.
        seconds: The computing time outside the current stage.
        elapsed: The time on the wall clock, less any pauses. This is what `max_seconds` caps.
        needed: The cap under which no stage so far would have been cut.

    Raises:
        CannotResumeError: The saved run made choices that this machine cannot keep.
        TooLargeError: A replica could never finish.
    """

    def __init__(self, plan: Plan, workers: Workers, journal: Journal, saved: dict[str, Any] | None) -> None:
        self.plan, self.settings = plan, plan.settings
        self.workers, self.journal = workers, journal
        self.seconds = self.elapsed = plan.seconds
        self.needed = 0.0
        self.rare = RareValues(self.settings, plan.model, saved and saved.get("rare"))
        stage = stages.first_stage(plan)
        require_countable(plan, stage)
        if saved is not None and (resumed := self._resumed_stage(saved)) is not None:
            self.seconds += saved["seconds"]
            self.elapsed, self.needed = saved["elapsed"], saved["needed"]
            self.current = Dispatcher(plan, resumed, workers, journal, self._seconds_left())
            self.current.progress = StageProgress.restored(saved["progress"])
            return
        if self.settings.max_seconds is not None and stage.duration > 0:
            allowed = min(TIMING_SHARE * self.settings.max_seconds, 0.1)
            pace, took = workers.call(measure_pace, plan, stage, allowed)
            self.elapsed += took
            stage = self._within_the_cap(stage, pace)
        self._begin(stage)

    def finish(self, report: Callable[[float], None]) -> Result:
        """Run every stage to its end.

        Args:
            report: Called many times a second with the share of the current stage that is done.

        Returns:
            The result, without its recordings, which are in the journal.

        Raises:
            StoppedError: The workers were told to stop. The journal then has a checkpoint.
        """
        while True:
            self._run_stage(report)
            stage, progress = self.current.stage, self.current.progress
            began = work_clock()
            findings = Findings(self.plan, stage, progress.tally)
            took = work_clock() - began
            self.seconds += took
            self.elapsed += took
            self.rare.take_over(findings)
            wanted = self._next_stage(findings)
            if wanted is None:
                return self._result(findings, cut_short=stage.capped)
            following = self._within_the_cap(wanted, pace=progress.seconds / (stage.total or 1))
            if following.capped and not stage.pilot and following.total < 2 * stage.total:  # too little to gain
                return self._result(findings, cut_short=True)
            self.seconds += progress.seconds
            self._begin(following)

    def state(self) -> dict[str, Any]:
        """All that is needed to carry on later, as plain values and arrays."""
        return {
            "replicas": self.settings.replicas,
            "choices": self.plan.choices._asdict(),
            "stage": vars(self.current.stage),
            "progress": self.current.progress.saved(),
            "seconds": self.seconds,
            "elapsed": self.elapsed,
            "needed": self.needed,
            "rare": self.rare.state(),
        }

    @property
    def kept(self) -> int:
        """The number of replicas whose trajectories were kept."""
        return min(self.settings.trajectories, self.current.progress.folded)

    def snapshot_times(self) -> Array:
        """The times of a kept trajectory."""
        if self.settings.times is not None:
            return self.settings.times
        return Grid.of(self.current.stage, self.plan.model.n).kept_times()

    def recordings(self, journal: MemoryJournal) -> Recordings:
        """The kept replicas of a finished run whose journal is in memory."""
        if self.plan.reducer.replays:
            return ReplayedRecordings(self.plan, self.current.stage, self.kept, self.snapshot_times())
        return MemoryRecordings(journal, self.kept, self.snapshot_times())

    def record_replays(self) -> None:
        """Give the journal the kept replicas' trajectories, if the run itself followed population counts only.

        Raises:
            StoppedError: The workers were told to stop.
        """
        if not self.plan.reducer.replays:
            return
        self.journal.save(self.state())
        self.journal.discard_recordings()
        stage, times = self.current.stage, self.snapshot_times()
        for replica in range(self.kept):
            for pieces in replay(self.plan, stage, replica, times, self.settings.events):
                if self.workers.stop.is_set():
                    raise StoppedError
                self.journal.record(pieces)

    def _begin(self, stage: Stage) -> None:
        self.journal.discard_recordings()
        seconds = self._seconds_left() * (PILOT_SHARE if stage.pilot else 1)
        self.current = Dispatcher(self.plan, stage, self.workers, self.journal, seconds)

    def _resumed_stage(self, saved: dict[str, Any]) -> Stage | None:
        """The saved stage, with any replicas that have been asked for since.

        None if a run of that many replicas would not have begun as the saved run did.
        """
        stage = Stage(**saved["stage"])
        same_choices = saved["choices"] == self.plan.choices._asdict()
        if saved["replicas"] != self.settings.replicas:
            whole_batches = saved["replicas"] % stages.batch_size(self.plan, stage) == 0
            extends = same_choices and stage.stream == 0 and whole_batches
            return replace(stage, replicas=self.settings.replicas) if extends else None
        if not same_choices:
            raise CannotResumeError(
                "This run began with a mean field or a control variate that does not fit in the memory here. "
                "Its work is kept: carry on where there is more memory, or start anew with --overwrite."
            )
        return stage

    def _run_stage(self, report: Callable[[float], None]) -> None:
        stopwatch, began, done_before = Stopwatch(), wall_clock(), self.current.share_done
        with closing(self.current) as current:
            while not current.finished and not self._out_of_time():
                if self.workers.stop.is_set():
                    current.wind_down()
                    self.journal.save(self.state())
                    raise StoppedError
                current.work()
                self.elapsed += stopwatch.lap()
                report(share := current.share_done)
                if (took := wall_clock() - began) > QUIET_SECONDS and share > done_before:
                    expect(min(took * (1 - share) / (share - done_before), self._seconds_left()))
                if self.journal.due():
                    self.journal.save(self.state())
            if not current.finished:
                self.needed = max(self.needed, self.elapsed / current.share_done)

    def _seconds_left(self) -> float:
        return max(self.settings.cap - self.elapsed, TIMING_SHARE * self.settings.cap)

    def _out_of_time(self) -> bool:
        """An interval needs two samples, so a run goes on past its cap until it has them."""
        return self.elapsed > self.settings.cap and self.current.progress.tally.count >= 2

    def _next_stage(self, findings: Findings) -> Stage | None:
        """A longer try if this stage has not mixed, or else a run that is sized to meet the targets, if any."""
        stage, mixing = self.current.stage, findings.mixing
        if not mixing.too_short:
            if not self.settings.has_targets:
                return None
            shortfalls = findings.shortfall, findings.shortfall_by_halves
            return stages.to_meet_targets(self.settings, stage, *shortfalls, findings.summary.degrees_of_freedom)
        following = stages.longer(self.plan, stage, mixing.warmup_may_do, mixing.least_growth)
        if following is not None and following.sizes_the_next and self.elapsed > PILOT_SHARE * self.settings.cap:
            return replace(following, replicas=self.settings.replicas, pilot=False, trial=False)
        return following

    def _within_the_cap(self, stage: Stage, pace: float) -> Stage:
        """The stage, shortened to fit the time that is left. `pace` is a worker's seconds for a unit of model time."""
        share = PILOT_SHARE if stage.sizes_the_next else STAGE_SHARE
        seconds_a_unit = max(pace, 1e-300) / min(self.workers.count, stage.replicas) / share
        self.needed = max(self.needed, self.elapsed + stage.total * seconds_a_unit)
        return stage.within(self._seconds_left() / seconds_a_unit, steady=self.settings.times is None)

    def _result(self, findings: Findings, cut_short: bool) -> Result:
        """A cut run advises twice the cap that it needed, since the pace and the variance are only estimates."""
        progress, finished = self.current.progress, self.current.finished
        self.rare.measure(findings, self.workers, self._seconds_left(), self._save)
        self.needed, cut_short = max(self.needed, self.rare.needed), cut_short or self.rare.needed > 0
        if self.plan.scales.cut_short and PREPARATION_SHARE * self.settings.cap < MEAN_FIELD_SECONDS:
            self.needed, cut_short = math.inf, True  # without the mean field, the length that the run needs is unknown
        was_cut = cut_short or not finished or progress.tally.unreached < math.inf
        advised = 2 * max(self.needed, self.settings.cap) if was_cut else None
        result = findings.reported(progress.folded, finished, advised)
        seconds = self.seconds + progress.seconds + self.rare.seconds
        return replace(result, seconds=seconds, info={**result.info, **self.rare.info})

    def _save(self, at_once: bool) -> None:
        if at_once or self.journal.due():
            self.journal.save(self.state())
