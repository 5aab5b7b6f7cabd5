"""Hands one stage's jobs to workers, and folds their samples in the order of the replicas."""

from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from hetsim.sim.planning.preparation import Preparation
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.controlled import ControlledRunner, ProductRunner
from hetsim.sim.replicas.jobs import Job, Link, Runner, Slice
from hetsim.sim.replicas.journal import Journal
from hetsim.sim.replicas.steady import SteadyRunner
from hetsim.sim.replicas.transient import TransientRunner
from hetsim.sim.replicas.workers import Workers
from hetsim.sim.statistics.path_control import PathControl
from hetsim.sim.statistics.tally import Tally
from hetsim.support.clock import work_clock

SLICE_SECONDS = 5.0
JOB_SECONDS, JOB_BYTES = 0.25, 4e6
"""Short replicas are grouped into jobs of about this length, or of this much output."""


def advance(preparation: Preparation, stage: Stage, job: Job, seconds: float, link: Link | None = None) -> Slice:
    """The job after about `seconds` more of work."""
    return _runner(preparation)(preparation, stage, job).run(seconds, link)


def _runner(preparation: Preparation) -> type[Runner]:
    if preparation.settings.times is None:
        return SteadyRunner
    if not isinstance(preparation.control, PathControl):
        return TransientRunner
    return ControlledRunner if preparation.control.products is None else ProductRunner


class Dispatcher:
    """`tally` holds the first `folded` replicas, and `jobs` the next ones, by their first replica."""

    def __init__(self, preparation: Preparation, stage: Stage, workers: Workers, journal: Journal) -> None:
        self.preparation, self.stage, self.workers, self.journal = preparation, stage, workers, journal
        self.tally, self.folded, self.jobs, self.seconds = Tally(), 0, dict[int, Job](), 0.0
        self._running, self._job_size = dict[Future[Slice], int](), 1
        self._link = Link(workers.stop) if workers.in_process else None

    def state(self) -> dict[str, Any]:
        """A job that is with a worker is saved as it was handed out."""
        jobs = [vars(job) for job in self.jobs.values()]
        return {"tally": vars(self.tally), "folded": self.folded, "jobs": jobs, "seconds": self.seconds}

    def restore(self, state: dict[str, Any]) -> None:
        self.tally, self.folded, self.seconds = Tally(**state["tally"]), state["folded"], state["seconds"]
        self.jobs = {job["first"]: Job(**job) for job in state["jobs"]}

    @property
    def finished(self) -> bool:
        return self.folded == self.stage.replicas

    @property
    def share_done(self) -> float:
        live = {} if self._link is None else self._link.done
        return (self.folded + sum(live.get(first, job.done) for first, job in self.jobs.items())) / self.stage.replicas

    def work(self) -> None:
        """Keep the workers busy, and wait a moment for a slice to come back."""
        self._add_jobs()
        idle = [job for job in self.jobs.values() if not job.finished and job.first not in self._running.values()]
        spare = self.workers.in_process  # a queued slice lets a thread go on without waiting for this one
        for job in idle[: self.workers.count + spare - len(self._running)]:
            future = self.workers.submit(advance, self.preparation, self.stage, job, SLICE_SECONDS, self._link)
            self._running[future] = job.first
        self._collect(wait(self._running, timeout=0.1, return_when=FIRST_COMPLETED).done)

    def wind_down(self) -> None:
        """Take in the slices that a stop has cut short."""
        self._collect(wait(self._running, timeout=0.3).done)

    def close(self) -> None:
        """Abandon whatever is still out."""
        if self._link is not None:
            self._link.abandoned = True
        for future in self._running:
            future.cancel()
        self.jobs = {}

    def _add_jobs(self) -> None:
        """Keep a short window of jobs open, so that few finished ones wait for their turn to be folded."""
        issued, window = max((job.stop for job in self.jobs.values()), default=self.folded), 2 * self.workers.count
        while issued < self.stage.replicas and len(self.jobs) < window:
            size, batch = min(self._job_size, (self.stage.replicas - issued) // window), self.preparation.batch
            stop = min(issued + batch * max(1, size // batch), self.stage.replicas)
            self.jobs[issued], issued = Job(issued, stop, issued), stop

    def _collect(self, done: set["Future[Slice]"]) -> None:
        for future in done:
            first = self._running.pop(future)
            job, pieces, seconds = future.result()
            self.journal.record(pieces)
            if job.finished:
                self._resize_jobs(job, seconds / (job.done - self.jobs[first].done or 1))
            self.jobs[first] = job
            self.seconds += seconds
        began = work_clock()
        self._fold()
        self.seconds += work_clock() - began

    def _fold(self) -> None:
        while self.folded in self.jobs and self.folded not in self._running.values():
            job = self.jobs[self.folded]
            for sample in job.samples:
                self.tally.add(sample, keep_history=self.stage.replicas == 1)
            job.samples = []
            if not job.finished:
                return
            self.folded = self.jobs.pop(job.first).stop
            if self._link is not None:
                self._link.done.pop(job.first, None)

    def _resize_jobs(self, job: Job, seconds_each: float) -> None:
        arrays = [values for sample in job.samples for name, values in sample.items() if not name.startswith("sum/")]
        bytes_each = sum(200 + values.nbytes for values in arrays) / (job.stop - job.first)
        limits = JOB_SECONDS / max(seconds_each, 1e-9), JOB_BYTES / max(bytes_each, 1), 8 * (job.stop - job.first)
        self._job_size = max(1, int(min(limits)))
