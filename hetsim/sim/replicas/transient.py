"""Replicas that are looked at at the output times."""

import numpy as np

from hetsim.sim.engines.base import STATE, room_for
from hetsim.sim.planning.preparation import Preparation
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas import snapshots
from hetsim.sim.replicas.jobs import Job, Runner
from hetsim.support.arrays import Array, widened


class TransientRunner(Runner):
    """Snapshots queue up in one block, across replicas, so that short replicas share the cost of reducing them.

    The job's sums are the head counts (time, row, state) and each observable's readings so far.
    """

    def __init__(self, preparation: Preparation, stage: Stage, job: Job) -> None:
        super().__init__(preparation, stage, job)
        assert self.settings.times is not None
        system, self.times = self.model.system(0), self.settings.times.copy()
        self.block = np.empty(
            (snapshots.block_rows(self.model.n, system.states, len(system.weights)), self.model.n), STATE
        )
        self.filled, self.first_time = 0, self.job.snapshot

    def step(self) -> None:
        job, room = self.job, self.block[self.filled :]
        taken = self.take_snapshots(self.times[job.snapshot : job.snapshot + len(room)], room)
        if self.recorded and len(taken):
            self.record("states", job.snapshot, taken.copy())
        job.snapshot += len(taken)
        self.filled += len(taken)
        if self.filled == len(self.block):
            self._reduce()
        if job.snapshot == len(self.times):
            job.chain = None

    def close(self) -> None:
        self._reduce()
        if self.job.finished:
            sample, self.job.sums = self.job.sums, {}
            for name, parts in sample.items():
                if name.startswith("value/"):
                    width = max(part.shape[1] for part in parts)
                    readings = np.concatenate([widened(part, width) for part in parts])
                    sample[name] = readings.reshape(-1, len(self.times), width)
            self.job.samples.append(sample)

    def _reduce(self) -> None:
        block, sums = self.block[: self.filled], self.job.sums
        if not len(block):
            return
        system = self.preparation.system(room_for(self.model, block))
        heads = self._totals("sum/heads", system.states)
        if self.model.counts is None:
            snapshots.count_by_time(block, self.first_time, heads)
        else:
            squares, scratch = self._totals("sum/squares", system.states), np.zeros(system.states)
            snapshots.count_classes_by_time(
                block, self.first_time, np.cumsum(self.model.counts), heads, squares, scratch
            )
        used = sorted({vector for gauge in system.gauges.values() for vector in gauge.weights})
        mass = np.zeros((len(system.weights), system.states, len(block)))
        mass[used] = snapshots.masses(block, system.weights[used], system.states)
        for name, gauge in system.gauges.items():
            sums.setdefault(f"value/{name}", []).append(snapshots.readings(gauge, mass).T)
        self.filled, self.first_time = 0, (self.first_time + len(block)) % len(self.times)

    def _totals(self, name: str, states: int) -> Array:
        sums = self.job.sums
        sums[name] = (
            widened(sums[name], states) if name in sums else np.zeros((len(self.times), self.model.rows, states))
        )
        return sums[name]
