"""Replicas that are looked at at the output times."""

import numpy as np

from hetsim.sim.planning.preparation import Preparation
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas import snapshots
from hetsim.sim.replicas.jobs import Job, Runner, Sample
from hetsim.support.arrays import Array, widened


class TransientRunner(Runner):
    """Snapshots queue up in one block, across replicas, so that short replicas share the cost of reducing them.

    The job's sums are each observable's readings so far and the classes' shares, or else the objects' counts.
    """

    def __init__(self, preparation: Preparation, stage: Stage, job: Job) -> None:
        super().__init__(preparation, stage, job)
        assert self.settings.times is not None
        self.times = self.settings.times.copy()
        self.filled, self.first_time, self.short_replicas = 0, self.job.snapshot, True

    def step(self) -> None:
        job = self.job
        if not (job.chain is None and self._run_short_replicas()):
            self.fit_block()
            room = self.block[self.filled :]
            taken = self.take_snapshots(self.times[job.snapshot : job.snapshot + len(room)], room)
            if self.recorded and len(taken):
                self.record_states(job.snapshot, taken)
            job.snapshot += len(taken)
            self.filled += len(taken)
            if job.snapshot == len(self.times):
                self.end_replica()
        if self.filled == len(self.block) or job.finished:
            self.flush()
        if job.finished:
            job.samples.append(self._sample())

    def _run_short_replicas(self) -> int:
        """Whole replicas, straight into the block. One that the engine cannot finish so is run again by itself."""
        job, each = self.job, len(self.times)
        if not self.short_replicas or self.recorded or len(self.block) < each:
            return 0
        if len(self.block) - self.filled < each:
            self.flush()
        replicas = min((len(self.block) - self.filled) // each, job.stop - job.replica)
        out, first = self.block[self.filled : self.filled + replicas * each], self.preparation.first_snapshot(0, 0)
        done = self.engine.run_short_replicas(first, self.key, job.replica, self.times, out)
        job.replica, self.filled, self.short_replicas = job.replica + done, self.filled + done * each, done > 0
        return done

    def flush(self) -> None:
        block = self.block[: self.filled]
        if not len(block):
            return
        system = self.census.system(self.census.room(block))
        if self.model.counts is None:
            snapshots.count_by_time(block, self.first_time, self._counts(system.states))
        else:
            self._keep("plain/x", self.census.class_shares(block, system.states))
        masses: dict[tuple[int, ...], Array] = {}
        for name, gauge in system.gauges.items():
            if gauge.weights not in masses:
                masses[gauge.weights] = self.census.masses(block, system.weights[list(gauge.weights)], system.states)
            self._keep(f"plain/value/{name}", np.ascontiguousarray(snapshots.readings(gauge, masses[gauge.weights]).T))
        self.filled, self.first_time = 0, (self.first_time + len(block)) % len(self.times)

    def _keep(self, name: str, values: Array) -> None:
        self.job.sums.setdefault(name, []).append(values)

    def _counts(self, states: int) -> Array:
        """How often each object was in each state but the first, (state, time, object)."""
        old = self.job.sums.get("counts", ())
        if len(old) < states:
            self.job.sums["counts"] = np.zeros((states, len(self.times), self.model.n), np.uint32)
            self.job.sums["counts"][: len(old)] = old if len(old) else 0
        return self.job.sums["counts"]

    def _sample(self) -> Sample:
        sums, self.job.sums, sample = self.job.sums, {}, {}
        if (counts := sums.pop("counts", None)) is not None:
            counts[0] = self.job.stop - self.job.first - counts.sum(axis=0)
            sample["sum/heads"] = np.moveaxis(counts, 0, -1)
        for name, parts in sums.items():
            width = max(part.shape[-1] for part in parts)
            values = np.concatenate([widened(part, width) for part in parts])
            sample[name] = values.reshape(-1, len(self.times), *values.shape[1:])
        return sample
