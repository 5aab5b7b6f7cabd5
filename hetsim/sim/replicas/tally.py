"""Running means and variances over the replicas, in memory that does not grow with their number."""

import math
from dataclasses import dataclass, field

import numpy as np

from hetsim.sim.replicas.samples import Estimates, Sample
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
    segment_means: dict[str, Moments] = field(default_factory=dict)
    segment_variances: dict[str, Moments] = field(default_factory=dict)
    response_tail: Moments = field(default_factory=Moments)
    phase_probabilities: Moments = field(default_factory=Moments)
    kept: dict[str, list[Array]] = field(default_factory=dict)

    def add(self, estimates: Estimates, weight: float, keep: bool) -> None:
        """Fold in these estimates. With `keep`, their observables are also kept as they are."""
        for part, samples in vars(estimates).items():
            moments = getattr(self, part)
            if isinstance(samples, dict):
                for name, values in samples.items():
                    moments.setdefault(name, Moments()).add(values, weight)
            elif samples is not None:
                moments.add(samples, weight)
        if keep:
            _keep_by_name(self.kept, estimates.observables)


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
    basins_visited: Array | None = None
    absorbed: int = 0
    outcomes: dict[str, list[Array]] = field(default_factory=dict)
    paths: dict[str, list[Array]] = field(default_factory=dict)
    ledgers: dict[str, Array] = field(default_factory=dict)
    unreached: float = math.inf

    @property
    def all_absorbed(self) -> bool:
        """Whether every replica had stopped for good before it was measured. Nothing then needs to mix or to vary."""
        return self.absorbed == self.count

    def add(self, sample: Sample) -> None:
        """Fold in the next sample."""
        steady = sample.basins_visited is not None
        keep = steady and self.count < MOST_KEPT
        self.count += sample.replicas
        self.plain.add(sample.plain, 1.0, keep)
        self.unreached = min(self.unreached, sample.unreached)
        if sample.corrected is not None:  # over time, one corrected estimate stands for the whole group
            self.corrected.add(sample.corrected, 1.0 if steady else float(sample.replicas), keep)
        self.absorbed += sample.absorbed
        self.basins_visited = _added(self.basins_visited, sample.basins_visited)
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
