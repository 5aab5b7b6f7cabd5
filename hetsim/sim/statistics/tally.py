"""Running means and variances over replicas, in memory that does not grow with their number."""

from dataclasses import dataclass, field

import numpy as np

from hetsim.sim.replicas.jobs import Sample
from hetsim.support.arrays import Array, same_width, widened
from hetsim.support.jit import kernel


@dataclass
class Tally:
    """Samples are folded in one at a time, in the order of the replicas, so their grouping leaves no trace.

    `squares` holds the sums of squared deviations, and `sizes` the number of samples and their total weight.
    A sample's "weight" is that of its "corrected/" values. `history` keeps the observables of a lone replica's batches.
    """

    sizes: dict[str, list[float]] = field(default_factory=dict)
    means: dict[str, Array] = field(default_factory=dict)
    squares: dict[str, Array] = field(default_factory=dict)
    totals: dict[str, Array] = field(default_factory=dict)
    history: dict[str, list[Array]] = field(default_factory=dict)
    kept: dict[str, list[Array]] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The replicas so far, or a lone one's batches."""
        return int(max((samples for samples, _ in self.sizes.values()), default=0))

    def add(self, sample: Sample, keep_history: bool) -> None:
        for name, values in sample.items():
            if name.startswith("keep/") and len(values):
                self.kept.setdefault(name, []).append(values)
            if name == "weight" or name.startswith("keep/"):
                continue
            if name.startswith("sum/"):
                self.totals[name] = np.add(*same_width(self.totals[name], values)) if name in self.totals else values
                continue
            if name not in self.means:
                self.means[name], self.squares[name] = np.zeros(values.shape[1:]), np.zeros(values.shape[1:])
            if values.shape[-1] != self.means[name].shape[-1]:
                values, self.means[name] = same_width(values, self.means[name])
                self.squares[name] = widened(self.squares[name], values.shape[-1])
            added, mean, squares = len(values), self.means[name].reshape(-1), self.squares[name].reshape(-1)
            weight = float(sample["weight"][0]) if "weight" in sample and name.startswith("corrected/") else 1.0
            samples, before = self.sizes.get(name, (0, 0.0))
            self.sizes[name] = [samples + added, before + added * weight]
            # Samples from another process may be read-only, which would make Numba compile anew.
            _welford(np.require(values.reshape(added, -1), requirements=["C", "W"]), before, weight, mean, squares)
            if keep_history and "/value/" in name:
                self.history.setdefault(name, []).append(values[0])

    def joined(self, name: str, entries: int) -> Array:
        """What was kept under this name, (sample, ..., entry)."""
        return np.concatenate([widened(values, entries)[..., :entries] for values in self.kept[f"keep/{name}"]])

    def variance(self, name: str) -> Array:
        """The variance of the mean."""
        samples, weight = self.sizes[name]
        return self.squares[name] / max(weight * (samples - 1), 1)


@kernel
def _welford(rows: Array, before: float, weight: float, mean: Array, squares: Array) -> None:
    for index in range(len(rows)):
        row, share = rows[index], weight / (before + (index + 1) * weight)
        for i in range(len(row)):
            deviation = row[i] - mean[i]
            mean[i] += deviation * share
            squares[i] += weight * deviation * (row[i] - mean[i])
