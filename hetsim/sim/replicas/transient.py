"""Replicas over time: each starts from the initial state, and is looked at at the output times."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hetsim.core.compiled.system import Origin
from hetsim.core.results import outcomes
from hetsim.core.spec.flows import mask_of
from hetsim.sim.engines.counters import Counters
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.jobs import Job, Runner
from hetsim.sim.replicas.samples import Estimates, Sample
from hetsim.sim.snapshots import kernels
from hetsim.support.arrays import Array, widened

PROBED_OBJECTS, LEAST_PROBED, PROBE_STRIDE = 40_000, 64, 17
"""Response times come from every replica until those hold this many objects and are this many, which gives a 99th
percentile to about 1%. After that they come from one replica in so many, which slows a long run by a few percent."""


@dataclass
class TransientSums:
    """What the current group of replicas has shown so far.

    Attributes:
        readings: For each observable, its values in each block of snapshots, (snapshot, entry).
        class_shares: For a model with classes, their shares in each block of snapshots, (snapshot, class, state).
        state_counts: For any other model, how often each object was in each state, (state, time and object).
            The first state is not counted, since it follows from the others.
        visits: With a control variate, the objects in each state at every snapshot time, (time, state, column).
        rate_sums: With a control variate, what the drift in each stratum needs beside the visits.
        outputs: The number of snapshots at output times, over the whole job.
        probes: Where customers would have gone at those, over the whole job; see `SojournTimes.add_probes`.
        running_totals: The running replica's count of each cumulative flow.
        unreached: `Sample.unreached`.
    """

    readings: dict[str, list[Array]] = field(default_factory=dict)
    class_shares: list[Array] = field(default_factory=list)
    state_counts: Array | None = None
    visits: Array | None = None
    rate_sums: Array | None = None
    outputs: int = 0
    probes: Array | None = None
    running_totals: Array | None = None
    unreached: float = math.inf


class TransientRunner(Runner):
    """A group of replicas gives one sample. Without a control variate, the group is the whole job.

    The snapshots of one replica after another queue up in one block, so that short replicas share the cost of
    reducing the block.

    Attributes:
        times: The output times.
        snapshot_times: The times of a replica's snapshots. A subclass may add some to the output times.
        filled: The number of snapshots that wait in the block.
        first_snapshot: The place among `snapshot_times` of the first of those.
    """

    def __init__(self, plan: Plan, stage: Stage, job: Job) -> None:
        super().__init__(plan, stage, job)
        assert self.settings.times is not None
        self.times = self.snapshot_times = self.settings.times.copy()
        self.filled, self.first_snapshot = 0, self.job.snapshot
        self._totals = self.model.totals
        self._engine_runs_short_replicas = not self._totals  # the counters are for one replica at a time
        self.job.sums = self.job.sums or TransientSums()

    @property
    def sums(self) -> TransientSums:
        return self.job.sums

    @property
    def group_end(self) -> int:
        """The first replica after the current group."""
        return self.job.stop

    def step(self) -> None:
        job, group_end = self.job, self.group_end
        if job.chain is not None or not self._run_short_replicas(group_end - job.replica):
            self._advance_replica()
        if self.filled == len(self.block) or job.replica == group_end:
            self.flush()
        if job.replica == group_end:
            self.hand_in(self.sample())
            job.sums = TransientSums(outputs=self.sums.outputs, probes=None if job.finished else self.sums.probes)

    def flush(self) -> None:
        if self.filled:
            self.reduce(self.block[: self.filled], self.first_snapshot)
            self.first_snapshot = (self.first_snapshot + self.filled) % len(self.snapshot_times)
            self.filled = 0

    def at_outputs(self, block: Array, first_snapshot: int) -> Array:
        """Those snapshots of a block that were taken at output times."""
        return block

    def outputs_before(self, snapshot: int) -> int:
        """How many of a replica's snapshots before this one are at output times."""
        return snapshot

    def reduce(self, block: Array, first_snapshot: int) -> None:
        """Add a block to the sums. Its times start at this place among `snapshot_times`, and wrap round."""
        block = self.at_outputs(block, first_snapshot)
        if not len(block):
            return
        system = self.reducer.system(self.reducer.states_needed(block))
        first_time = self.outputs_before(first_snapshot) % len(self.times)
        if self.model.counts is None:
            places = len(self.times) * self.model.n
            self.sums.state_counts = self.grown(self.sums.state_counts, (), system.states, places, np.uint32)
            kernels.count_by_time(block, first_time, self.sums.state_counts)
        else:
            self.sums.class_shares.append(self.reducer.class_shares(block, system.states))

        self._probe(block)
        times = np.resize(np.roll(self.times, -first_time), len(block)) if system.schedules else 0.0
        occupancies: dict[tuple[int, ...], Array] = {}
        for name, observable in system.observables.items():
            if observable.cumulative:
                continue
            if observable.weights not in occupancies:
                weights = system.weights[list(observable.weights)]
                occupancies[observable.weights] = self.reducer.occupancies(block, weights, system.states)
            readings = kernels.readings(observable, occupancies[observable.weights], block, times)
            self.sums.readings.setdefault(name, []).append(readings)

    def sample(self) -> Sample:
        """The sample of the group that has just ended."""
        sums = self.sums
        plain = Estimates({name: self._by_replica(blocks) for name, blocks in sums.readings.items()})
        sample = Sample(plain, replicas=len(next(iter(plain.observables.values()))), unreached=sums.unreached)
        if sums.state_counts is None:
            plain.probabilities = self._by_replica(sums.class_shares)
        else:
            sums.state_counts[0] = sample.replicas - sums.state_counts.sum(axis=0)
            sample.state_counts = self.model.sum_phases(sums.state_counts.T.reshape(len(self.times), self.model.n, -1))

        sample.probes = sums.probes if self.job.finished else None
        earlier_replicas = self.job.replica - sample.replicas
        paths_wanted = max(outcomes.band_replicas(len(self.times)) - earlier_replicas, 0)
        for name in self.settings.outcomes:
            paths = plain.observables[name]
            sample.outcomes[name] = outcomes.of_runs(paths, self.times)
            sample.paths[name] = paths[:paths_wanted].copy()
        return sample

    def _probe(self, block: Array) -> None:
        """Ask the model where a customer would go, if it has customers. The block's snapshots are at output times."""
        sojourn_times, sums = self.plan.sojourn_times, self.sums
        if sojourn_times is None:
            return
        replicas, outputs = np.divmod(sums.outputs + np.arange(len(block)), len(self.times))
        replicas += self.job.first
        sums.outputs += len(block)
        chosen = (replicas < max(PROBED_OBJECTS // self.reducer.columns, LEAST_PROBED)) | (replicas % PROBE_STRIDE == 0)
        if chosen.any():
            probed = self.reducer.probed(block[chosen], replicas[chosen], outputs[chosen])
            sums.probes = sojourn_times.add_probes(sums.probes, probed, self.times)

    def _advance_replica(self) -> None:
        """Run one replica on for some milliseconds."""
        job = self.job
        self.fit_block()
        room = self.block[self.filled :]
        times = self.snapshot_times[job.snapshot : job.snapshot + len(room)]
        if job.seconds_left < 0:  # its present state stands in for those to come
            self.sums.unreached = min(self.sums.unreached, float(times[0]))
            times = np.minimum(times, self.engine.now(job.chain))
        taken = self._take_counted_snapshots(times, room) if self._totals else self.take_snapshots(times, room)
        if self.recorded and len(kept := self.at_outputs(taken, job.snapshot)):
            self.record_states(self.outputs_before(job.snapshot), kept)
        job.snapshot += len(taken)
        self.filled += len(taken)
        if job.snapshot == len(self.snapshot_times):
            self.end_replica()
            self.sums.running_totals = None

    def _take_counted_snapshots(self, times: Array, out: Array) -> Array:
        """`take_snapshots`, which also adds the counts of the cumulative flows to the readings."""
        sums = self.sums
        if sums.running_totals is None:
            sums.running_totals = np.zeros(len(self._totals))
        counters = Counters(sums.running_totals, np.empty((len(times), len(self._totals))), self._kernel_masks)
        taken = self.take_snapshots(times, out, counters)
        if len(counts := self.at_outputs(counters.at_snapshots[: len(taken)], self.job.snapshot)):
            for place, name in enumerate(self._totals):
                sums.readings.setdefault(name, []).append(counts[:, [place]])
        return taken

    @cached_property
    def _kernel_masks(self) -> Array:
        """`Counters.masks`."""
        kernel, flows = self.model.kernel(), list(self._totals.values())
        names = () if kernel is None else kernel.rule_names
        return np.array([mask_of(Origin(name=name), flows) for name in names], np.uint64)

    def _run_short_replicas(self, most: int) -> int:
        """Have the engine write up to `most` whole replicas into the block in one call, and return their number.

        Once the engine has declined, the remaining replicas of the slice are advanced one by one.
        """
        job, each = self.job, len(self.snapshot_times)
        if not self._engine_runs_short_replicas or self.recorded or len(self.block) < each:
            return 0
        if len(self.block) - self.filled < each:
            self.flush()
        replicas = min((len(self.block) - self.filled) // each, most)
        out = self.block[self.filled : self.filled + replicas * each]
        start = self.plan.starts.initial
        done = self.engine.run_short_replicas(start, self.key, job.replica, self.snapshot_times, out)
        job.replica += done
        self.filled += done * each
        self._engine_runs_short_replicas = done > 0
        return done

    def _by_replica(self, blocks: list[Array]) -> Array:
        """From arrays (snapshot, ...), which may widen from one to the next, to one array (replica, time, ...)."""
        width = max(block.shape[-1] for block in blocks)
        values = np.concatenate([widened(block, width) for block in blocks])
        return values.reshape(-1, len(self.times), *values.shape[1:])
