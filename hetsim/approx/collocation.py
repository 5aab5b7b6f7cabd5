"""One implicit step of high order: Radau IIA collocation.

A step finds the polynomial whose slope matches the equation at a few nodes. It is stable however fast the
rates are, and the polynomial serves between the nodes too.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from hetsim.support.arrays import Array

MAX_ITERATIONS = 30

Solve = Callable[[Array], Array]


class NoConvergenceError(Exception):
    """The step is too long."""


class Scheme:
    """Values come as (node, ...), at `nodes` in (0, 1], the last of which is 1. A `path` has the start before them."""

    def __init__(self, stages: int) -> None:
        self.stages = stages
        self.nodes = (np.sort(legendre.legroots([*[0] * (stages - 1), -1, 1]).real) + 1) / 2
        points = np.append(-1, 2 * self.nodes - 1)
        self._to_coefficients = np.linalg.inv(legendre.legvander(points, stages))
        slopes = 2 * legendre.legval(points[1:], legendre.legder(self._to_coefficients)).T
        self._derivative = slopes[:, 1:]
        # In the eigenvectors of the derivative, Newton's equations part into one for each conjugate pair.
        values, vectors = np.linalg.eig(self._derivative)
        upper = values.imag > 0
        self._shifts, self._into, self._back = values[upper], np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]

    def shifts(self, step: float) -> Array:
        """The numbers μ for which `solve` needs (μ - J)^-1."""
        return self._shifts / step

    def solve(
        self,
        slope: Callable[[int, Array], Array],
        inverses: Sequence[Solve],
        start: Array,
        step: float,
        size: Callable[[Array], float],
        guess: Array | None = None,
    ) -> Array:
        """The path of y' = slope(node, y). `inverses` may be rough, and `size` measures a change in tolerances."""
        moved = np.zeros((self.stages, *start.shape)) if guess is None else guess[1:] - start
        previous = math.inf
        for iteration in range(MAX_ITERATIONS):
            defect = _mixed(self._derivative / -step, moved)
            for node in range(self.stages):
                defect[node] += slope(node, start + moved[node])
            parts = np.array([inverse(part) for inverse, part in zip(inverses, _mixed(self._into, defect))])
            change = _mixed(self._back, parts).real
            moved += change
            if (latest := size(change)) < 0.1:
                return np.concatenate([start[None], start + moved])
            if not latest < (previous if iteration > 3 else math.inf):
                break
            previous = latest
        raise NoConvergenceError

    def roughness(self, path: Array) -> Array:
        """The polynomial's highest Legendre coefficient, which bounds its error."""
        return _mixed(self._to_coefficients[-1:], path)

    def weights(self, shares: Array) -> Array:
        """(share, node and start): what gives the polynomial at these shares of the step."""
        return legendre.legvander(2 * shares - 1, self.stages) @ self._to_coefficients


@cache
def scheme(stages: int) -> Scheme:
    """`stages` is even."""
    return Scheme(stages)


def _mixed(matrix: Array, values: Array) -> Array:
    return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])
