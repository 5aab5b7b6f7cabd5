"""One simulation from its first stage to its result."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from time import perf_counter
from typing import Any

from hetsim.core.result import Result
from hetsim.sim.planning import stages
from hetsim.sim.planning.forecast import require_countable
from hetsim.sim.planning.preparation import Preparation
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.dispatch import Dispatcher, advance
from hetsim.sim.replicas.jobs import Job
from hetsim.sim.replicas.journal import Journal
from hetsim.sim.replicas.steady import Grid
from hetsim.sim.replicas.workers import StoppedError, Workers
from hetsim.sim.statistics import diagnostics
from hetsim.sim.statistics.summary import Summary
from hetsim.support.arrays import Array
from hetsim.support.clock import work_clock


def measure_pace(preparation: Preparation, stage: Stage, seconds: float) -> float:
    """Seconds for one unit of model time, once the kernels are compiled."""
    trial = replace(stage, pilot=True, warmup=0.0)
    advance(preparation, trial, Job(0, 1, 0), 0.01)
    job, _, took = advance(preparation, trial, Job(0, stage.replicas, 0), seconds)
    return took / max(job.done * trial.duration, 1e-300)


class Run:
    """`seconds` is the computing time outside the current stage, and `elapsed` the time on the wall clock."""

    def __init__(self, preparation: Preparation, workers: Workers, journal: Journal) -> None:
        self.preparation, self.settings, self.workers = preparation, preparation.settings, workers
        self.journal, self.seconds, self.elapsed = journal, preparation.seconds, preparation.seconds
        settings, stage = self.settings, stages.first_stage(preparation.model, self.settings, preparation.scales)
        require_countable((stage.warmup + stage.duration) * preparation.scales.tick_rate, settings)
        if (state := journal.restore()) is not None:
            self.seconds, self.elapsed = self.seconds + state["seconds"], state["elapsed"]
            if settings.has_targets or settings.max_seconds:  # else the stage follows from the settings alone
                stage = Stage(**state["stage"])
        elif settings.max_seconds is not None and stage.duration > 0:
            pace = workers.call(measure_pace, preparation, stage, min(0.1, settings.max_seconds / 20))
            stage = self._affordable(stage, pace)
        self.current = Dispatcher(preparation, stage, workers, journal)
        if state is not None:
            self.current.restore(state["progress"])
        self._began = perf_counter() - self.elapsed

    def state(self) -> dict[str, Any]:
        """All that is needed to go on later, as plain values and arrays."""
        times = {"seconds": self.seconds, "elapsed": self.elapsed}
        return {"stage": vars(self.current.stage), "progress": self.current.state(), **times}

    def finish(self, report: Callable[[float], None]) -> Result:
        """Run every stage, telling `report` the share of it that is done. The journal gets the recordings."""
        while True:
            self._run_stage(report)
            stage, began = self.current.stage, work_clock()
            summary = Summary(self.preparation, self.current.tally)
            result = summary.result()
            self.seconds += work_clock() - began
            following = stages.next_stage(self.settings, stage, result) if self.settings.has_targets else None
            if following is None:
                return self._annotated(result, summary, at_cap=False)
            following = self._affordable(following, self.current.seconds / (stage.work or 1))
            if following.capped and not stage.pilot and following.work < 2 * stage.work:
                return self._annotated(result, summary, at_cap=True)
            self.seconds += self.current.seconds
            self.current = Dispatcher(self.preparation, following, self.workers, self.journal)
            self.journal.discard_recordings()

    @property
    def kept(self) -> int:
        """The number of replicas that were recorded."""
        return min(self.settings.trajectories, self.current.folded)

    def snapshot_times(self) -> Array:
        if self.settings.times is not None:
            return self.settings.times
        return Grid.of(self.preparation, self.current.stage).kept_times()

    def _affordable(self, stage: Stage, pace: float) -> Stage:
        """The stage within the time that is left, of which a pilot may take a fifth. `pace` is one worker's."""
        left = max(self.settings.cap - self.elapsed, self.settings.cap / 20) * (0.2 if stage.pilot else 0.8)
        busy = min(self.workers.count, stage.replicas)
        return stage.within(left * busy / max(pace, 1e-300), steady=self.settings.times is None)

    def _run_stage(self, report: Callable[[float], None]) -> None:
        with closing(self.current) as current:
            while not current.finished and not (self.elapsed > self.settings.cap and current.tally.count >= 2):
                if self.workers.stop.is_set():
                    current.wind_down()
                    self.journal.save(self.state())
                    raise StoppedError
                current.work()
                self.elapsed = perf_counter() - self._began
                report(current.share_done)
                if self.journal.due():
                    self.journal.save(self.state())

    def _annotated(self, result: Result, summary: Summary, at_cap: bool) -> Result:
        settings, scales, stage = self.settings, self.preparation.scales, self.current.stage
        info = {"seed": settings.seed, "engine": settings.engine, "replicas": self.current.folded or 1, **result.info}
        if settings.times is None:
            near = scales.starts_near(self.preparation.model, settings)
            info |= {
                "warmup": stage.warmup,
                "duration": stage.duration,
                "relaxation_time": scales.relaxation,
                "start": "near the steady state" if near else "initial state",
                "control": summary.variant == "corrected",
                "variance_saved": summary.saved,
            }
            if scales.steady is not None and scales.steady.trap is not None:
                info["before_extinction"] = True
        if settings.has_targets:
            info["precision_met"] = max(stages.shortfalls(settings, result).values()) <= 1
        cut_short = at_cap or stage.capped or not self.current.finished
        warnings = tuple(diagnostics.reservations(self.preparation, stage, summary, result, cut_short))
        return replace(result, info=info, warnings=warnings, seconds=self.seconds + self.current.seconds)
