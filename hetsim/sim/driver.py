"""Hands jobs to workers and folds their samples in order, stage after stage."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter
from typing import Any

from hetsim.model.arrays import Array
from hetsim.model.result import Result
from hetsim.sim import diagnostics, stages
from hetsim.sim.forecast import require_countable
from hetsim.sim.jobs import SLICE_BYTES, Job, Link, Slice
from hetsim.sim.journal import Journal
from hetsim.sim.preparation import Preparation
from hetsim.sim.stages import Stage
from hetsim.sim.steady import Grid, SteadyRunner
from hetsim.sim.summary import Summary
from hetsim.sim.tally import Tally
from hetsim.sim.transient import TransientRunner
from hetsim.sim.workers import StoppedError, Workers

SLICE_SECONDS = 5.0
JOB_SECONDS = 0.25
"""Short replicas are grouped into jobs of about this length."""


def advance(preparation: Preparation, stage: Stage, job: Job, seconds: float, link: Link | None = None) -> Slice:
    """The job after about `seconds` more of work."""
    runner = SteadyRunner if preparation.settings.times is None else TransientRunner
    return runner(preparation, stage, job).run(seconds, link)


def measure_pace(preparation: Preparation, stage: Stage, seconds: float) -> float:
    """Seconds for one unit of model time, once the kernels are compiled."""
    trial = replace(stage, pilot=True, warmup=0.0)
    advance(preparation, trial, Job(0, 1, 0), 0.01)
    job, _, took = advance(preparation, trial, Job(0, stage.replicas, 0), seconds)
    return took / max(job.done * trial.duration, 1e-300)


class Run:
    """One simulation. `report` is told the share of the current stage that is done."""

    def __init__(
        self, preparation: Preparation, workers: Workers, journal: Journal, report: Callable[[float], None]
    ) -> None:
        self.preparation, self.settings = preparation, preparation.settings
        self.workers, self.journal, self.report = workers, journal, report
        self.steady = self.settings.times is None
        self.stage = stages.first_stage(preparation.model, self.settings, preparation.scales)
        self.tally, self.folded, self.jobs = Tally(), 0, dict[int, Job]()
        self.seconds, self.elapsed, self.job_size = preparation.seconds, preparation.seconds, 1
        require_countable((self.stage.warmup + self.stage.duration) * preparation.scales.tick_rate, self.settings)
        if (state := journal.restore()) is not None:
            self._restore(state)
        elif self.settings.max_seconds is not None and self.stage.duration > 0:
            pace = workers.call(measure_pace, preparation, self.stage, min(0.1, self.settings.max_seconds / 20))
            self.stage = self._affordable(self.stage, pace / min(workers.count, self.stage.replicas))
        self.began = perf_counter() - self.elapsed

    def state(self) -> dict[str, Any]:
        """All that is needed to go on later, as plain values and arrays."""
        return {
            "stage": vars(self.stage),
            "tally": vars(self.tally),
            "folded": self.folded,
            "jobs": [vars(job) for job in self.jobs.values()],
            "seconds": self.seconds,
            "elapsed": self.elapsed,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        stage, self.tally = Stage(**state["stage"]), Tally(**state["tally"])
        self.stage = (
            stage if self.settings.has_targets or stage.capped else replace(stage, replicas=self.settings.replicas)
        )
        self.jobs = {job["first"]: Job(**job) for job in state["jobs"]}
        self.folded, self.seconds, self.elapsed = (state["folded"], self.seconds + state["seconds"], state["elapsed"])

    def finish(self) -> Result:
        """Run every stage. The result comes without its recordings, which the journal has."""
        while True:
            before = self.seconds
            self._run_stage()
            with self._counted():
                summary = Summary(self.preparation, self.tally)
                result = summary.result()
            following = stages.next_stage(self.settings, self.stage, result) if self.settings.has_targets else None
            if following is not None:
                busy = min(self.workers.count, following.replicas)
                following = self._affordable(following, (self.seconds - before) / (self.stage.work or 1) / busy)
            if following is None or (
                following.capped and not self.stage.pilot and following.work < 2 * self.stage.work
            ):
                return self._annotated(result, summary, following is not None)
            self.stage, self.tally, self.folded, self.job_size = following, Tally(), 0, 1
            self.journal.discard_recordings()

    @property
    def kept(self) -> int:
        """The number of replicas that were recorded."""
        return min(self.settings.trajectories, self.folded)

    def snapshot_times(self) -> Array:
        return (
            Grid.of(self.preparation, self.stage).kept_times() if self.settings.times is None else self.settings.times
        )

    def _affordable(self, stage: Stage, pace: float) -> Stage:
        """A pilot may take a fifth of the time that is left."""
        left = max(self.settings.cap - self.elapsed, self.settings.cap / 20)
        return stage.within(left * (0.2 if stage.pilot else 0.8) / max(pace, 1e-300), self.steady)

    def _run_stage(self) -> None:
        workers, running = self.workers, dict[Future[Slice], int]()
        link = Link(workers.stop) if workers.in_process else None
        try:
            while self.folded < self.stage.replicas and not self._out_of_time():
                if workers.stop.is_set():
                    self._collect(wait(running, timeout=0.3).done, running)
                    self.journal.save(self.state())
                    raise StoppedError
                self._add_jobs()
                for first, job in self.jobs.items():
                    if (
                        not job.finished
                        and first not in running.values()
                        and len(running) < workers.count + workers.in_process
                    ):
                        running[workers.submit(advance, self.preparation, self.stage, job, SLICE_SECONDS, link)] = first
                self._collect(wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done, running)
                live = {} if link is None else link.done
                self.report(
                    (self.folded + sum(live.get(first, job.done) for first, job in self.jobs.items()))
                    / self.stage.replicas
                )
                for first in [first for first in list(live) if first < self.folded]:
                    del live[first]
                if self.journal.due():
                    self.journal.save(self.state())
        finally:
            if link is not None:
                link.abandoned = True
            for future in running:
                future.cancel()
        self.jobs = {}

    @contextmanager
    def _counted(self) -> Iterator[None]:
        """The statistics are part of the simulation's computing time, though no worker does them."""
        began = perf_counter()
        yield
        self.seconds += perf_counter() - began

    def _out_of_time(self) -> bool:
        self.elapsed = perf_counter() - self.began
        return self.elapsed > self.settings.cap and self.tally.count >= 2

    def _add_jobs(self) -> None:
        """Keep a short window of jobs open, so that few finished ones wait for their turn to be folded."""
        issued = max((job.stop for job in self.jobs.values()), default=self.folded)
        while issued < self.stage.replicas and len(self.jobs) < 2 * self.workers.count:
            fair_share = (self.stage.replicas - issued) // (2 * self.workers.count)
            stop = issued + max(1, min(self.job_size, fair_share))
            self.jobs[issued], issued = Job(issued, stop, issued), stop

    def _collect(self, done: set["Future[Slice]"], running: dict["Future[Slice]", int]) -> None:
        for future in done:
            first = running.pop(future)
            job, pieces, seconds = future.result()
            self.journal.record(pieces)
            if job.finished:
                self._resize_jobs(job, seconds / (job.done - self.jobs[first].done or 1))
            self.jobs[first] = job
            self.seconds += seconds
        while self.folded in self.jobs and self.folded not in running.values():
            job = self.jobs[self.folded]
            with self._counted():
                for sample in job.samples:
                    self.tally.add(sample, keep_history=self.stage.replicas == 1)
            job.samples = []
            if not job.finished:
                break
            self.folded = self.jobs.pop(job.first).stop

    def _resize_jobs(self, job: Job, seconds_each: float) -> None:
        held = sum(
            200 + v.nbytes for sample in job.samples for name, v in sample.items() if not name.startswith("sum/")
        )
        by_memory = SLICE_BYTES / 4 * (job.stop - job.first) / max(held, 1)
        self.job_size = max(1, int(min(JOB_SECONDS / max(seconds_each, 1e-9), by_memory, 8 * self.job_size)))

    def _annotated(self, result: Result, summary: Summary, at_cap: bool) -> Result:
        preparation, settings, stage = self.preparation, self.settings, self.stage
        info = {"seed": settings.seed, "engine": settings.engine, "replicas": self.folded or 1, **result.info}
        if self.steady:
            scales = preparation.scales
            info |= {
                "warmup": stage.warmup,
                "duration": stage.duration,
                "relaxation_time": scales.relaxation,
                "start": "near the steady state"
                if scales.starts_near(preparation.model, settings)
                else "initial state",
                "control": summary.variant == "corrected",
                "variance_saved": summary.saved,
            }
            if scales.steady is not None and scales.steady.trap is not None:
                info["before_extinction"] = True
        if settings.has_targets:
            info["precision_met"] = max(stages.shortfalls(settings, result).values()) <= 1
        cut_short = at_cap or stage.capped or self.folded < stage.replicas
        warnings = tuple(diagnostics.reservations(preparation, stage, summary, result, cut_short))
        return replace(result, info=info, warnings=warnings, seconds=self.seconds)
