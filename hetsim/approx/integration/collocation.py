"""One implicit step of high order, by Radau IIA collocation.

A step finds the polynomial whose derivative matches the equation at a few nodes. It is stable however fast the rates
are, and the polynomial gives the solution between the nodes too.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from hetsim.support.arrays import Array

MAX_ITERATIONS = 30
"""Past this many Newton iterations, a shorter step is cheaper than more of them."""
FREE_ITERATIONS = 3
"""With a frozen Jacobian the first few changes may grow, even where the iteration converges."""
CONVERGED = 0.1
"""The iteration stops at a change of this share of the tolerance, so that it adds little to the step's error."""

Solve = Callable[[Array], Array]


class NoConvergenceError(Exception):
    """Newton's iteration failed, so the step must be shorter."""


class Scheme:
    """The Radau IIA scheme with an even number of `stages`.

    Values at the nodes come as (node, ...). A *path* has the value at the start of the step before those.

    Attributes:
        nodes: Where the equation must hold, as shares of the step. The last is 1.
    """

    def __init__(self, stages: int) -> None:
        self.stages = stages
        self.nodes = (np.sort(legendre.legroots([*[0] * (stages - 1), -1, 1]).real) + 1) / 2
        points = np.append(-1, 2 * self.nodes - 1)
        self._to_coefficients = np.linalg.inv(legendre.legvander(points, stages))
        derivatives = 2 * legendre.legval(points[1:], legendre.legder(self._to_coefficients)).T
        self._differentiation = derivatives[:, 1:]
        # In the eigenvectors of that matrix, Newton's equations part into one for each conjugate pair of eigenvalues.
        values, vectors = np.linalg.eig(self._differentiation)
        upper = values.imag > 0
        self._eigenvalues = values[upper]
        self._to_eigenvectors = np.linalg.inv(vectors)[upper]
        self._from_eigenvectors = 2 * vectors[:, upper]

    def shifts(self, length: float) -> Array:
        """The numbers μ for which `solve` needs (μ - J)^-1, on a step of this length."""
        return self._eigenvalues / length

    def solve(
        self,
        derivative: Callable[[int, Array], Array],
        inverses: Sequence[Solve],
        start: Array,
        length: float,
        norm: Callable[[Array], float],
        guess: Array | None = None,
    ) -> Array:
        """Take one step of y' = derivative(node, y), by a simplified Newton iteration.

        Args:
            derivative: The equation at the node with this number.
            inverses: (μ - J)^-1 for each of the `shifts`. Rough inverses only slow the iteration down.
            start: y at the start of the step.
            length: The length of the step.
            norm: The size of a change in y, in units of the tolerance.
            guess: A path to start the iteration from.

        Returns:
            The path of y.

        Raises:
            NoConvergenceError: The step is too long.
        """
        moved = np.zeros((self.stages, *start.shape)) if guess is None else guess[1:] - start
        previous = math.inf
        for iteration in range(MAX_ITERATIONS):
            defect = _combined(self._differentiation / -length, moved)
            for node in range(self.stages):
                defect[node] += derivative(node, start + moved[node])
            parts = _combined(self._to_eigenvectors, defect)
            solved = np.array([inverse(part) for inverse, part in zip(inverses, parts)])
            change = _combined(self._from_eigenvectors, solved).real
            moved += change
            latest = norm(change)
            if latest < CONVERGED:
                return np.concatenate([start[None], start + moved])
            if not latest < (previous if iteration > FREE_ITERATIONS else math.inf):
                break
            previous = latest
        raise NoConvergenceError

    def error_estimate(self, path: Array) -> Array:
        """The highest Legendre coefficient of a path's polynomial, which is larger than its error."""
        return _combined(self._to_coefficients[-1:], path)

    def weights(self, shares: Array) -> Array:
        """The weights (share, point of a path) that give the polynomial's value at these shares of the step."""
        return legendre.legvander(2 * shares - 1, self.stages) @ self._to_coefficients


@cache
def scheme(stages: int) -> Scheme:
    """The scheme with this even number of stages, which is built only once."""
    return Scheme(stages)


def _combined(matrix: Array, values: Array) -> Array:
    """The linear combinations of `values`, (node, ...), that the rows of `matrix` give."""
    return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])
