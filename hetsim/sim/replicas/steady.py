"""Steady-state replicas: each is averaged over evenly spaced snapshots, after a warm-up."""

from dataclasses import dataclass, field

import numpy as np

from hetsim.core.compiled.system import ONES
from hetsim.core.results.intervals import ROUNDING
from hetsim.sim.control.over_time import PathControl, first_order_changes
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import Grid, Stage, batch_size, replicas_held
from hetsim.sim.replicas.jobs import Job, Runner
from hetsim.sim.replicas.samples import Estimates, Sample
from hetsim.sim.snapshots import kernels
from hetsim.support.arrays import Array, widened

STATE_SHARES = "the states' shares"
"""The checks of mixing treat the share of objects in each state as one more observable, by this name."""


@dataclass
class SteadySums:
    """Sums over the snapshots of the current group of replicas, or of a lone replica's current batch.

    Attributes:
        visits: The number of objects that were in each state, (replica, state, column).
        rate_sums: What the `DriftMeter` needs beside the visits.
        nonlinear: The value of each observable that the visits do not give, (replica, entry).
        basins_visited: For each attractor, whether a segment has ended in its basin.
        segment_ends: The sums of the states' shares and of each observable as they stood after each segment.
        first_half: The observables' estimates at half time.
        held: The snapshots that wait for the end of the group's last replica, (snapshot, replica, ...).
    """

    basins_visited: Array
    visits: Array
    rate_sums: Array | None = None
    nonlinear: dict[str, Array] = field(default_factory=dict)
    segment_ends: list[dict[str, Array]] = field(default_factory=list)
    first_half: Sample | None = None
    held: Array | None = None


class SteadyRunner(Runner):
    """A group of replicas gives one sample. A lone replica gives one for each of its batches.

    The short replicas of a group run one after another, and are then summed side by side, one segment at a time. A
    replica with too many snapshots to hold is a group by itself, and `streams`: it is summed as it runs.
    """

    def __init__(self, plan: Plan, stage: Stage, job: Job) -> None:
        super().__init__(plan, stage, job)
        assert not isinstance(plan.control, PathControl)
        self.control, self.pooled = plan.control, plan.pooled
        self.least_states = self.control.states if self.control else 0
        self.grid, self.batch = Grid.of(stage, self.model.n), batch_size(plan, stage)
        self.streams = stage.lone or not replicas_held(plan, stage)

    @property
    def sums(self) -> SteadySums:
        return self.job.sums

    def step(self) -> None:
        self.fit_block()
        job, grid = self.job, self.grid
        if job.sums is None:
            visits = np.zeros((min(self.batch, job.stop - job.replica), 0, self.pooled.columns))
            job.sums = SteadySums(np.zeros(len(self.plan.starts.attractors), bool), visits)
        stop = (job.snapshot // grid.segment_length + 1) * grid.segment_length if self.streams else grid.count
        taken = self.take_snapshots(grid.times(job.snapshot, min(job.snapshot + len(self.block), stop)), self.block)
        if not len(taken):
            return
        if self.recorded:
            self._record_thinned(taken)
        job.snapshot += len(taken)
        (self._add if self.streams else self._hold)(taken, job.snapshot)
        if job.snapshot == grid.count:
            self.end_replica()

    def _record_thinned(self, block: Array) -> None:
        """Keep those snapshots of a block that belong to the thinned trajectory."""
        grid, first = self.grid, self.job.snapshot
        kept_before = first // grid.stride
        next_kept = (kept_before + 1) * grid.stride - 1
        kept = block[next_kept - first :: grid.stride][: max(grid.kept - kept_before, 0)]
        if len(kept):
            self.record_states(kept_before, kept)

    def _hold(self, block: Array, taken: int) -> None:
        """Put aside the snapshots up to number `taken`, and sum those of the whole group once it is complete."""
        sums, grid, place = self.sums, self.grid, self.job.replica % self.batch
        if sums.held is None:
            sums.held = np.empty((grid.count, len(sums.visits), *block.shape[1:]), block.dtype)
        sums.held[taken - len(block) : taken, place] = block
        if taken == grid.count and place == len(sums.visits) - 1:
            segments = sums.held.reshape(grid.count // grid.segment_length, -1, *block.shape[1:])
            for number, segment in enumerate(segments, 1):
                self._add(segment, number * grid.segment_length)

    def _add(self, block: Array, taken: int) -> None:
        """Sum the snapshots up to number `taken`. The group's replicas take turns in the block."""
        sums, pooled = self.sums, self.pooled
        replicas, states, _ = sums.visits.shape
        states = max(self.reducer.states_needed(block), states, self.least_states)
        sums.visits = self.grown(sums.visits, (replicas,), states, pooled.columns)
        summed = pooled.pool(block, states)
        pooled.count(summed, sums.visits)
        if self.control is not None:
            meter = self.plan.meter(states)
            sums.rate_sums = self.grown(sums.rate_sums, (meter.layers, replicas), states, pooled.columns)
            meter.add(summed, 0, sums.rate_sums)
        system = pooled.system(states)
        for name, observable in system.observables.items():
            if not observable.linear:
                occupancy = pooled.occupancies(summed, system.weights[list(observable.weights)], states)
                readings = kernels.readings(observable, occupancy, block, 0.0)
                total = readings.reshape(-1, replicas, readings.shape[1]).sum(axis=0)
                sums.nonlinear[name] = sums.nonlinear.get(name, 0) + total
        if taken % self.grid.segment_length == 0:
            self._end_segment(summed[-replicas:], taken)

    def _end_segment(self, last: Array, taken: int) -> None:
        """`last` holds each replica's last snapshot of the segment."""
        sums, grid, states = self.sums, self.grid, self.sums.visits.shape[1]
        if len(sums.basins_visited) > 1:
            for population in self.pooled.occupancies(last, np.ones((1, self.pooled.columns)), states)[0].T:
                sums.basins_visited[self.plan.starts.nearest(population)] = True
        sums.segment_ends.append(self._totals())
        count = len(sums.segment_ends) * grid.segment_length
        if self.stage.lone:
            self.keep_ledger(taken // grid.segment_length)
        elif taken < grid.count:
            if taken == grid.count // 2:
                sums.first_half = self._sample(count, with_probabilities=False)
            return
        sample = self._sample(count)
        sample.basins_visited, sample.absorbed = sums.basins_visited, self._absorbed(last, count)
        if sums.first_half is not None:
            self._add_evidence_of_mixing(sample, sums.first_half)
        self.hand_in(sample)
        self.job.sums = None

    def _totals(self) -> dict[str, Array]:
        sums = self.sums
        system = self.pooled.system(sums.visits.shape[1])
        occupancy = system.weights @ sums.visits.swapaxes(1, 2)
        return {STATE_SHARES: occupancy[:, ONES] / self.model.n} | {
            name: sums.nonlinear[name] if name in sums.nonlinear else observable.sums(occupancy)
            for name, observable in system.observables.items()
        }

    def _add_evidence_of_mixing(self, sample: Sample, first_half: Sample) -> None:
        """The whole is the mean of the halves, so the second half less the first is twice the whole less the first."""
        for whole, half in ((sample.plain, first_half.plain), (sample.corrected, first_half.corrected)):
            if whole is not None and half is not None:
                for name, overall in whole.observables.items():
                    whole.half_changes[name] = 2 * (overall - widened(half.observables[name], overall.shape[-1]))
        for name, last in self.sums.segment_ends[-1].items():
            ends = [np.zeros_like(last), *(widened(end[name], last.shape[-1]) for end in self.sums.segment_ends)]
            means = np.diff(ends, axis=0) / self.grid.segment_length
            sample.plain.segment_means[name] = last / self.grid.count
            sample.plain.segment_variances[name] = means.var(axis=0, ddof=1)

    def _absorbed(self, last: Array, count: int) -> int:
        """The number of replicas whose `count` snapshots were all as the `last`, and which no jump can move on."""
        visits = self.sums.visits
        no_rules_to_ask = not self.model.system().jumps and self.model.beyond_rules(False)
        if no_rules_to_ask or all(np.count_nonzero(own) > self.model.n for own in visits):
            return 0
        now = np.zeros_like(visits)
        self.pooled.count(last, now)
        unchanged = np.isclose(now * count, visits, rtol=ROUNDING, atol=0).all(axis=(1, 2))
        if not unchanged.any():
            return 0
        return int(np.count_nonzero(unchanged & self.plan.meter(now.shape[1]).is_absorbing(last, now)))

    def _sample(self, count: int, with_probabilities: bool = True) -> Sample:
        """The estimates from the sums so far, which are over `count` snapshots."""
        sums = self.sums
        system = self.pooled.system(sums.visits.shape[1])
        values = {name: total / count for name, total in sums.segment_ends[-1].items()}
        shares = values.pop(STATE_SHARES)
        x = None
        if with_probabilities:
            reached = max(np.flatnonzero(shares.any(axis=0))[-1] + 1, self.least_states)
            visits = sums.visits[:, :reached] if len(self.model.truncation_levels) > 1 else sums.visits
            x = np.divide(visits.swapaxes(1, 2), count * system.counts[:, None], order="C")
        sample = Sample(self._estimates(values, x), replicas=len(shares))
        if self.control is not None and sums.rate_sums is not None:
            drifts = self.plan.meter(system.states).total(sums.visits, sums.rate_sums) / count
            shift = self.pooled.spread_over_columns(self.control.correction(drifts)).swapaxes(1, 2)
            moved = first_order_changes(system, self._fixed_point, shift, 0.0)
            corrected = {name: value + moved[name] for name, value in values.items()}
            sample.corrected = self._estimates(corrected, None if x is None else x + shift[..., : x.shape[-1]])
        return sample

    def _estimates(self, values: dict[str, Array], x: Array | None) -> Estimates:
        """One estimator's part of a sample, from its observables and its probabilities (replica, column, state)."""
        estimates = Estimates(values)
        for name, (numerator, denominator) in self.model.ratios.items():
            estimates.ratio_sums[name] = values[numerator] + values[denominator]
        if x is not None:
            by_phase = self.pooled.gather_rows(x)
            estimates.probabilities = self.model.sum_phases(by_phase)
            if (sojourn_times := self.plan.sojourn_times) is not None:
                estimates.response_tail = sojourn_times.tail(by_phase)
                estimates.phase_probabilities = by_phase if self.model.has_phases else None
        return estimates

    def _fixed_point(self) -> Array:
        """The mean field's, (column, state)."""
        steady = self.plan.scales.steady
        assert steady is not None
        return steady.point.x[self.pooled.by_column(steady.places)]
