"""Hands one stage's jobs to the workers, and folds their samples into the tally in the order of the replicas."""

import math
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

from hetsim.sim.control.over_time import PathControl
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import Stage, batch_size
from hetsim.sim.replicas.checkpoints import from_plain, to_plain
from hetsim.sim.replicas.controlled import ControlledRunner, ProductRunner
from hetsim.sim.replicas.jobs import Job, Link, Runner, Slice
from hetsim.sim.replicas.journal import Journal
from hetsim.sim.replicas.samples import Estimates, Sample
from hetsim.sim.replicas.steady import SteadyRunner, SteadySums
from hetsim.sim.replicas.tally import EstimatorTally, Moments, Tally
from hetsim.sim.replicas.transient import TransientRunner, TransientSums
from hetsim.sim.replicas.workers import POLL_SECONDS, Workers
from hetsim.support.clock import work_clock

SLICE_SECONDS = 5.0
"""A worker hands its job back this often. A crash then loses little, and copying the job's state costs little too."""
JOB_SECONDS = 0.25
"""Short replicas are grouped into jobs of this length, beside which the cost of handing out a job is negligible."""
JOB_BYTES = 4e6
"""A job is smaller if its samples would take more memory than this, so that they stay in the processor's cache."""
JOB_GROWTH = 8
"""A job has at most this many times the replicas of the last, since a few replicas time the rest poorly."""


def advance(plan: Plan, stage: Stage, job: Job, seconds: float, link: Link | None = None) -> Slice:
    """The job after about `seconds` more of work. This is the task that a worker runs."""
    return _runner(plan)(plan, stage, job).run(seconds, link)


def _runner(plan: Plan) -> type[Runner]:
    if plan.settings.times is None:
        return SteadyRunner
    if not isinstance(plan.control, PathControl):
        return TransientRunner
    return ControlledRunner if plan.control.products is None else ProductRunner


@dataclass
class StageProgress:
    """How far a stage has got: all that a checkpoint must hold.

    Attributes:
        tally: The samples of the first `folded` replicas.
        jobs: The open jobs, which cover the next replicas. One that is with a worker stands here as it was handed out.
        seconds: The computing time so far, summed over the workers.
    """

    tally: Tally = field(default_factory=Tally)
    folded: int = 0
    jobs: list[Job] = field(default_factory=list)
    seconds: float = 0.0

    def saved(self) -> Any:
        """This progress as plain values and arrays."""
        return to_plain(self)

    @classmethod
    def restored(cls, saved: Any) -> "StageProgress":
        """The progress that `saved` describes."""
        of_jobs = Job, SteadySums, TransientSums, Sample, Estimates
        return from_plain(saved, (cls, Tally, EstimatorTally, Moments, *of_jobs))


class Dispatcher:
    """Runs one stage, from the start unless its `progress` is replaced by that of a checkpoint.

    An interval needs two replicas, so the first two share the `seconds` that the stage may take, and end by then.
    """

    def __init__(self, plan: Plan, stage: Stage, workers: Workers, journal: Journal, seconds: float) -> None:
        self.plan, self.stage, self.workers, self.journal = plan, stage, workers, journal
        self.progress = StageProgress()
        self._running: dict[Future[Slice], Job] = {}
        self._job_size, self._batch, self._seconds = 1, batch_size(plan, stage), seconds
        self._link = Link(workers.stop) if workers.in_process else None

    @property
    def finished(self) -> bool:
        """Whether the tally holds every replica."""
        return self.progress.folded == self.stage.replicas

    @property
    def share_done(self) -> float:
        """The share of the stage's work that is done, for the progress bar."""
        live = {} if self._link is None else self._link.done
        in_open_jobs = sum(live.get(job.first, job.done) for job in self.progress.jobs)
        return (self.progress.folded + in_open_jobs) / self.stage.replicas

    def work(self) -> None:
        """Keep the workers busy, and wait a moment for a slice to come back."""
        self._open_jobs()
        idle = [job for job in self.progress.jobs if not job.finished and not self._is_running(job)]
        queued = 1 if self.workers.in_process else 0  # a queued slice lets a thread go on without waiting for this one
        for job in idle[: self.workers.count + queued - len(self._running)]:
            future = self.workers.submit(advance, self.plan, self.stage, job, SLICE_SECONDS, self._link)
            self._running[future] = job
        self._collect(wait(self._running, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED).done)

    def wind_down(self) -> None:
        """Take in the slices that a stop has cut short. They look for one every few milliseconds."""
        self._collect(wait(self._running, timeout=3 * POLL_SECONDS).done)

    def close(self) -> None:
        """Abandon the jobs that are still open."""
        if self._link is not None:
            self._link.abandoned = True
        for future in self._running:
            future.cancel()
        self.progress.jobs = []

    def _is_running(self, job: Job) -> bool:
        return any(job is running for running in self._running.values())

    def _open_jobs(self) -> None:
        """Keep two jobs open for each worker. With more, finished jobs would pile up behind a slow one."""
        jobs, replicas, batch = self.progress.jobs, self.stage.replicas, self._batch
        window = 2 * self.workers.count
        issued = jobs[-1].stop if jobs else self.progress.folded
        while issued < replicas and len(jobs) < window:
            size = min(self._job_size, (replicas - issued) // window)
            stop = min(issued + batch * max(1, size // batch), replicas)
            share = min(max(self.workers.count, stop - issued) / 2, 1) if issued < 2 else math.inf
            jobs.append(Job(first=issued, stop=stop, replica=issued, seconds_left=share * self._seconds))
            issued = stop

    def _collect(self, done: set["Future[Slice]"]) -> None:
        progress = self.progress
        for future in done:
            before = self._running.pop(future)
            after, pieces, seconds = future.result()
            self.journal.record(pieces)
            if after.finished and progress.jobs[-1].stop < self.stage.replicas:
                self._resize_jobs(after, seconds / (after.done - before.done or 1))
            progress.jobs = [after if job is before else job for job in progress.jobs]
            progress.seconds += seconds
        began = work_clock()
        self._fold()
        progress.seconds += work_clock() - began

    def _fold(self) -> None:
        """Move the samples of the earliest open jobs into the tally, as far as no replica is passed over."""
        progress = self.progress
        while progress.jobs and not self._is_running(job := progress.jobs[0]):
            for sample in job.samples:
                progress.tally.add(sample)
            for batch, ledger in job.ledgers.items():
                progress.tally.ledgers[batch] = progress.tally.ledgers.get(batch, 0) + ledger
            job.samples, job.ledgers = [], {}
            if not job.finished:
                return
            progress.folded = progress.jobs.pop(0).stop
            if self._link is not None:
                self._link.done.pop(job.first, None)

    def _resize_jobs(self, job: Job, seconds_a_replica: float) -> None:
        """Size the next jobs by the time and the memory that the replicas of this finished one took."""
        replicas = job.stop - job.first
        bytes_a_replica = sum(sample.growing_bytes for sample in job.samples) / replicas
        by_time = JOB_SECONDS / max(seconds_a_replica, 1e-9)
        by_memory = JOB_BYTES / max(bytes_a_replica, 1)
        self._job_size = max(1, int(min(by_time, by_memory, JOB_GROWTH * replicas)))
