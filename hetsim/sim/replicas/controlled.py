"""Replicas over time with a control variate, in batches that share the random times at which the drift is sampled."""

import numpy as np

from hetsim.core.compiled.system import System
from hetsim.sim.control.over_time import PathControl, first_order_changes
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.jobs import Job
from hetsim.sim.replicas.samples import Estimates, Sample
from hetsim.sim.replicas.transient import TransientRunner
from hetsim.sim.snapshots.kernels import BLOCK_ENTRIES
from hetsim.support.arrays import Array, widened

STRATA_STREAM = 2
"""The last part of the key of the random stream that places a batch's samples in the strata."""


class ControlledRunner(TransientRunner):
    """A batch takes one more snapshot in each stratum, where it measures the drift. It gives one corrected sample.

    Attributes:
        positions: Where the current batch samples each stratum, as a share of the stratum's length.
    """

    def __init__(self, plan: Plan, stage: Stage, job: Job) -> None:
        super().__init__(plan, stage, job)
        assert isinstance(plan.control, PathControl)
        self.control, self.pooled = plan.control, plan.pooled
        self._outputs_before = np.cumsum(self.control.is_output) - self.control.is_output
        self._draw_positions()

    @property
    def group_end(self) -> int:
        batch = self.control.batch
        return min((self.job.replica // batch + 1) * batch, self.job.stop)

    def block_rows(self, entries: int) -> int:
        """A whole batch, if that is not too large, so that the sums at each time are fetched from memory once."""
        whole_batch = self.control.batch * len(self.snapshot_times)
        return max(super().block_rows(entries), min(whole_batch, 8 * BLOCK_ENTRIES // entries))

    def at_outputs(self, block: Array, first_snapshot: int) -> Array:
        return block[self._is_output(block, first_snapshot)]

    def outputs_before(self, snapshot: int) -> int:
        return int(self._outputs_before[snapshot])

    def reduce(self, block: Array, first_snapshot: int) -> None:
        super().reduce(block, first_snapshot)
        sums = self.sums
        states = max(self.reducer.states_needed(block), self.control.states)
        sums.visits = self.grown(sums.visits, (len(self.snapshot_times),), states, self.pooled.columns)
        states = sums.visits.shape[1]
        block = self.pooled.pool(block, states)
        self.pooled.accumulate(block, np.ones((len(block), states)), first_snapshot, sums.visits)

        in_strata = ~self._is_output(block, first_snapshot)
        times = self.snapshot_times.take(first_snapshot + np.flatnonzero(in_strata), mode="wrap")
        first_stratum = first_snapshot - self.outputs_before(first_snapshot)
        self._measure_drift(block[in_strata], first_stratum, times, states)

    def sample(self) -> Sample:
        sample, visits, rate_sums = super().sample(), self.sums.visits, self.sums.rate_sums
        assert visits is not None and rate_sums is not None
        system = self.pooled.system(visits.shape[1])
        plain = (visits[self.control.is_output] / (sample.replicas * system.counts)).swapaxes(1, 2)
        shift = self._shift(system, visits, rate_sums, sample.replicas).swapaxes(1, 2)
        sample.corrected = Estimates(probabilities=self.model.sum_phases(self.pooled.gather_rows(plain + shift))[None])
        moved = first_order_changes(system, self._mean_field, shift, self.times)
        for name, observable in system.observables.items():
            mean = widened(sample.plain.observables[name].mean(axis=0), observable.entries)
            sample.corrected.observables[name] = (mean + moved[name])[None]
        self._draw_positions()
        return sample

    def _measure_drift(self, block: Array, first_stratum: int, times: Array, states: int) -> None:
        """Add snapshots that were taken at `times`, in one stratum after another, to the rate sums."""
        meter = self.plan.meter(states)
        leading = meter.layers, len(self.positions)
        self.sums.rate_sums = self.grown(self.sums.rate_sums, leading, states, self.pooled.columns)
        meter.add(block, first_stratum, self.sums.rate_sums, times)

    def _shift(self, system: System, visits: Array, rate_sums: Array, replicas: int) -> Array:
        """The correction of the batch's probabilities, (time, state, column). The objects of a class share theirs."""
        is_output, objects = self.control.is_output, replicas * system.counts
        in_strata = visits[~is_output]
        drifts = self.plan.meter(system.states).total(in_strata, rate_sums)
        drifts /= replicas
        in_strata /= objects
        start, in_strata, plain = map(self.pooled.row_means, (system.start().T, in_strata, visits[is_output] / objects))
        return self.pooled.spread_over_columns(self.control.correction(self.positions, start, in_strata, drifts, plain))

    def _mean_field(self) -> Array:
        """The mean field's probabilities at the output times, (time, column, state)."""
        return self.pooled.spread_over_columns(self.control.x[self.control.outputs]).swapaxes(1, 2)

    def _is_output(self, block: Array, first_snapshot: int) -> Array:
        return self.control.is_output.take(np.arange(first_snapshot, first_snapshot + len(block)), mode="wrap")

    def _draw_positions(self) -> None:
        batch_number = self.job.replica // self.control.batch
        random = self.plan.generator(self.stage.stream, batch_number, STRATA_STREAM)
        self.positions = random.random(len(self.control.edges) - 1)
        self.snapshot_times = self.control.snapshot_times(self.positions)


class ProductRunner(ControlledRunner):
    """The control variate follows the population counts together with their products; see `control/products.py`.

    The rate sums are then (stratum, 2, entry): the sum of that extended vector, and the sum of its drift.
    """

    def _measure_drift(self, block: Array, first_stratum: int, times: Array, states: int) -> None:
        products = self.control.products
        assert products is not None
        if self.sums.rate_sums is None:
            self.sums.rate_sums = np.zeros((len(self.positions), 2, products.size))
        counts = np.ascontiguousarray(block.reshape(-1, products.cells).T)
        both = np.ascontiguousarray(np.stack([products.extended(counts).T, products.drift(counts, times).T], axis=1))
        self.pooled.accumulate(both, np.ones(both.shape[:2]), first_stratum, self.sums.rate_sums)

    def _shift(self, system: System, visits: Array, rate_sums: Array, replicas: int) -> Array:
        in_strata, drifts = np.split(rate_sums / replicas, 2, axis=1)
        counts = visits[self.control.is_output] / replicas
        plain = widened(counts.reshape(len(counts), 1, -1), in_strata.shape[-1])
        shift = self.control.correction(self.positions, self.control.x[0], in_strata, drifts, plain)
        return _as_probabilities(shift, system)

    def _mean_field(self) -> Array:
        return _as_probabilities(self.control.x[self.control.outputs], self.model.system()).swapaxes(1, 2)


def _as_probabilities(extended: Array, system: System) -> Array:
    """From extended population counts (time, 1, entry) to probabilities (time, state, row)."""
    return extended[..., : system.states * system.rows].reshape(-1, system.states, system.rows) / system.counts
