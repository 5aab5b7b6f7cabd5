"""The survival curve that censored or grouped durations show, without any assumption about their law."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from hetsim.support.arrays import Array


class Curve(NamedTuple):
    """The estimate of Kaplan and Meier (1958), at the times where it falls.

    Attributes:
        times, masses: The share of the durations that end by each time, and after the time before it.
        left: The share of the measurements that are still under observation after each time.
    """

    times: Array
    masses: Array
    left: Array

    @classmethod
    def of(cls, grid: Array, first: Array, last: Array, weights: Array) -> "Curve":
        """From intervals between grid[first] and grid[last]. An index past the grid stands for infinity.

        Disjoint bins end at their upper edges. Intervals that overlap share out their weights as the curve itself
        does, which is iterated until the two agree (Turnbull, 1976).
        """
        size, is_open = len(grid), last == len(grid)
        leaving = np.bincount(first[is_open], weights[is_open], size)
        starts, stops, weights = np.minimum(first + 1, last)[~is_open], last[~is_open] + 1, weights[~is_open]
        masses = (np.bincount(stops - 1, minlength=size) > 0).astype(float)
        for _ in range(size):
            below = np.append(0, np.cumsum(masses))
            densities = weights / np.maximum(below[stops] - below[starts], 1e-300)
            covering = np.bincount(starts, densities, size + 1) - np.bincount(stops, densities, size + 1)
            ending = masses * np.cumsum(covering[:-1])
            at_risk = np.cumsum((ending + leaving)[::-1])[::-1]
            hazards = ending / np.maximum(at_risk, 1e-300)
            before, masses = masses, hazards * np.cumprod(np.append(1, 1 - hazards[:-1]))
            if np.allclose(before, masses):
                break
        falls = masses > 0
        return cls(grid[falls], masses[falls], (at_risk - ending)[falls])

    @property
    def ended(self) -> Array:
        """The share of the durations that end by each time."""
        return np.minimum(np.cumsum(self.masses), 1)

    def variances(self, count: float) -> Array:
        """Greenwood's variance of log(1 - ended), for `count` measurements."""
        hazards = self.masses / (1 - self.ended + self.masses)
        return np.cumsum(hazards / np.maximum(self.left, 1e-200)) / count

    def tail(self, reach: float) -> tuple[Array, Array]:
        """A few times and shares that stand for the durations which outlast `reach`, where the curve has ended.

        They follow the gamma law that passes through the end of the curve and through an earlier point, whose
        cumulative hazard is a fifth as large: a nearer or a farther one would give a noisier shape. With no earlier
        point, that law is exponential. Each duration ends after an exponential amount more of cumulative hazard, and
        Gauss-Laguerre nodes stand for those amounts.
        """
        survival, shape = 1 - self.ended, 1.0
        if len(survival) > 1:
            early = abs(np.log(5 * np.log(survival[:-1]) / np.log(survival[-1]))).argmin()
            shapes = np.geomspace(0.02, 200, 1_000)
            ratios = gammainccinv(shapes, survival[early]) / np.maximum(gammainccinv(shapes, survival[-1]), 1e-300)
            shape = float(np.interp(self.times[early] / reach, ratios, shapes))
        amounts, shares = np.polynomial.laguerre.laggauss(4)
        return reach * gammainccinv(shape, survival[-1] * np.exp(-amounts)) / gammainccinv(shape, survival[-1]), shares
