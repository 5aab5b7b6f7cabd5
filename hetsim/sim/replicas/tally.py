"""Running means and variances over the replicas, in memory that does not grow with their number."""

import math
from dataclasses import dataclass, field

import numpy as np

from hetsim.sim.replicas.samples import Estimates, MixingEvidence, Sample
from hetsim.support.arrays import Array, same_width, widened
from hetsim.support.jit import kernel

MOST_KEPT = 256
"""A steady-state run keeps the observables of this many samples, so that two runs can be compared in pairs.

That is eight times the default number of replicas, and still adds little to a result file.
"""


@dataclass
class Moments:
    """The weighted mean of some samples and their spread, by Welford's method.

    Attributes:
        count: The number of samples.
        weight: Their total weight.
        mean: Their weighted mean.
        squares: The weighted sum of their squared deviations from the mean.
    """

    count: int = 0
    weight: float = 0.0
    mean: Array = field(default_factory=lambda: np.zeros(0))
    squares: Array = field(default_factory=lambda: np.zeros(0))

    def add(self, values: Array, weight: float = 1.0) -> None:
        """Fold in each sample along the first axis of `values`, one at a time, with this weight."""
        if not self.count:
            self.mean, self.squares = np.zeros(values.shape[1:]), np.zeros(values.shape[1:])
        if values.shape[-1] != self.mean.shape[-1]:
            values, self.mean = same_width(values, self.mean)
            self.squares = widened(self.squares, values.shape[-1])
        # Samples from another process may be read-only, which would make Numba compile the kernel again.
        rows = np.require(values.reshape(len(values), -1), requirements=["C", "W"])
        _welford(rows, self.weight, weight, self.mean.reshape(-1), self.squares.reshape(-1))
        self.count += len(values)
        self.weight += len(values) * weight

    @property
    def variance_of_mean(self) -> Array:
        """The square of the standard error."""
        return self.squares / max(self.weight * (self.count - 1), 1)


@dataclass
class EstimatorTally:
    """The moments of each part of one estimator's `Estimates`.

    `kept` holds the observables of the first samples of a steady-state run, one by one.
    """

    observables: dict[str, Moments] = field(default_factory=dict)
    probabilities: Moments = field(default_factory=Moments)
    ratio_sums: dict[str, Moments] = field(default_factory=dict)
    half_changes: dict[str, Moments] = field(default_factory=dict)
    response_tail: Moments = field(default_factory=Moments)
    phase_probabilities: Moments = field(default_factory=Moments)
    kept: dict[str, list[Array]] = field(default_factory=dict)

    def add(self, estimates: Estimates, weight: float, keep: bool) -> None:
        """Fold in these estimates. With `keep`, their observables are also kept as they are."""
        _add_by_name(self.observables, estimates.observables, weight)
        _add_by_name(self.ratio_sums, estimates.ratio_sums, weight)
        _add_by_name(self.half_changes, estimates.half_changes, weight)
        if estimates.probabilities is not None:
            self.probabilities.add(estimates.probabilities, weight)
        if estimates.response_tail is not None:
            self.response_tail.add(estimates.response_tail, weight)
        if estimates.phase_probabilities is not None:
            self.phase_probabilities.add(estimates.phase_probabilities, weight)
        if keep:
            _keep_by_name(self.kept, estimates.observables)


@dataclass
class MixingTally:
    """The replicas' `MixingEvidence`, taken together. `absorbed` counts the samples that had stopped for good."""

    absorbed: int = 0
    basins_visited: Array | None = None
    segment_means: dict[str, Moments] = field(default_factory=dict)
    segment_variances: dict[str, Moments] = field(default_factory=dict)

    def add(self, evidence: MixingEvidence) -> None:
        """Fold in some replicas' evidence."""
        self.absorbed += evidence.absorbed
        visited_before = False if self.basins_visited is None else self.basins_visited
        self.basins_visited = evidence.basins_visited | visited_before
        _add_by_name(self.segment_means, evidence.segment_means, 1.0)
        _add_by_name(self.segment_variances, evidence.segment_variances, 1.0)


@dataclass
class Tally:
    """All the `Sample`s of a stage, part by part.

    Samples are folded in one at a time, in the order of the replicas, so how they were grouped into jobs leaves no
    trace in the sums. `count` is the number of replicas so far, or of a lone replica's batches.
    """

    count: int = 0
    plain: EstimatorTally = field(default_factory=EstimatorTally)
    corrected: EstimatorTally = field(default_factory=EstimatorTally)
    state_counts: Array | None = None
    probes: Array | None = None
    mixing: MixingTally = field(default_factory=MixingTally)
    outcomes: dict[str, list[Array]] = field(default_factory=dict)
    paths: dict[str, list[Array]] = field(default_factory=dict)
    ledgers: dict[str, Array] = field(default_factory=dict)
    unreached: float = math.inf

    def add(self, sample: Sample) -> None:
        """Fold in the next sample."""
        keep = sample.mixing is not None and self.count < MOST_KEPT
        self.count += sample.replicas
        self.plain.add(sample.plain, 1.0, keep)
        self.unreached = min(self.unreached, sample.unreached)
        if sample.corrected is not None:  # over time, one corrected estimate stands for the whole group
            self.corrected.add(sample.corrected, float(sample.replicas if sample.mixing is None else 1), keep)
        if sample.mixing is not None:
            self.mixing.add(sample.mixing)
        self.state_counts = _added(self.state_counts, sample.state_counts)
        self.probes = _added(self.probes, sample.probes)
        _keep_by_name(self.outcomes, sample.outcomes)
        _keep_by_name(self.paths, sample.paths)


def joined(kept: list[Array], entries: int) -> Array:
    """Kept arrays as one, (sample, ..., entry), padded or cut to this many entries."""
    return np.concatenate([widened(values, entries)[..., :entries] for values in kept])


def _added(total: Array | None, more: Array | None) -> Array | None:
    """The sum of two arrays of counts, of which either may be missing or narrower."""
    if total is None or more is None:
        return more if total is None else total
    return np.add(*same_width(total, more))


def _add_by_name(moments: dict[str, Moments], samples: dict[str, Array], weight: float) -> None:
    for name, values in samples.items():
        if name not in moments:
            moments[name] = Moments()
        moments[name].add(values, weight)


def _keep_by_name(kept: dict[str, list[Array]], samples: dict[str, Array]) -> None:
    for name, values in samples.items():
        if len(values):
            kept.setdefault(name, []).append(values)


@kernel
def _welford(rows: Array, weight_before: float, weight: float, mean: Array, squares: Array) -> None:
    for index in range(len(rows)):
        row, share = rows[index], weight / (weight_before + (index + 1) * weight)
        for i in range(len(row)):
            deviation = row[i] - mean[i]
            mean[i] += deviation * share
            squares[i] += weight * deviation * (row[i] - mean[i])
