"""The implicit solver for stiff equations: backward differentiation formulas (BDF), of the orders 1 to 5.

The formula of order k, with the step h and the backward difference ∇, is

    ∇y + ∇²y / 2 + ... + ∇^k y / k = h f(y).

Newton's method solves it with (J - μ)^-1 for one number μ, so a structured Jacobian makes a step cost O(n). SciPy's
BDF takes only dense and sparse matrices. Source: Hairer and Wanner, Solving Ordinary Differential Equations.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, lu_solve, pascal
from scipy.optimize import approx_fprime

from hetsim.approx.integration.collocation import CONVERGED, FREE_ITERATIONS
from hetsim.approx.integration.runge_kutta import MOST_GROWTH, MOST_SHRINKING, SAFETY
from hetsim.approx.tolerances import EPSILON
from hetsim.support.arrays import Array

MAX_ORDER = 5
"""The formula of order 6 is stable for few oscillating modes, and higher ones for none."""
HARMONIC = np.append(0, np.cumsum(1 / np.arange(1, MAX_ORDER + 1)))
DIFFERENCES = pascal(MAX_ORDER + 1, "lower", exact=False) * (-1) ** np.arange(MAX_ORDER + 1)
"""From the values at the last few steps, latest first, to their backward differences."""


class BDF:
    """Follows y' = derivative(time, y) from the time `begin` and the unknowns `start`, up to the time `end`.

    Args:
        jacobian: Gives the Jacobian for a time and the unknowns, as anything with the method `resolvent` of a
            `Jacobian`. With None, a dense one is found by differences.
        rtol, atol: The error that a step may add to an unknown y is atol + rtol |y|.

    Attributes:
        t, y: The time and the unknowns after the last step. These names are those of SciPy's solvers.
        status: "running", or "finished" at the end.
        atol, max_step: They may be changed between steps.
    """

    def __init__(
        self,
        derivative: Callable[[float, Array], Array],
        begin: float,
        start: Array,
        end: float,
        *,
        jacobian: Callable[[float, Array], Any] | None,
        rtol: float,
        atol: Any,
    ) -> None:
        self.derivative, self.jacobian = derivative, jacobian or self._by_differences
        self.t, self.y, self.end, self.status = begin, start, end, "running"
        self.rtol, self.atol, self.max_step = rtol, atol, math.inf
        slope = derivative(begin, start)
        # The error of Euler's step is the square of its relative change.
        self._length = self._next_length = (end - begin) / (1 + (end - begin) * self._norm(slope) * math.sqrt(rtol))
        self._differences = np.zeros((MAX_ORDER + 3, len(start)))
        self._differences[:2] = start, self._length * slope
        self._order, self._equal_steps = 1, 0
        self._frozen, self._shift = self.jacobian(begin, start), math.nan

    def step(self) -> str | None:
        """Take one step. Returns None, or else why it failed."""
        differences, order, is_fresh = self._differences, self._order, False
        while True:
            self._rescale(min(self._next_length, self.max_step, self.end - self.t))
            time = min(self.t + self._length, self.end) if self._length < self.end - self.t else self.end
            if not time > self.t:
                return "the steps have shrunk to nothing."
            correction = self._correction(time)
            error = math.inf if correction is None else self._norm(correction) / (order + 1)
            if error <= 1:
                break
            if correction is None and not is_fresh:
                self._frozen, self._shift, is_fresh = self.jacobian(self.t, self.y), math.nan, True
            else:
                self._next_length = self._length * max(SAFETY * error ** (-1 / (order + 1)), MOST_SHRINKING)

        # The correction is the new difference of the order k + 1, and each lower one gains the one above it.
        differences[order + 1 : order + 3] = correction, correction - differences[order + 1]
        for lower in range(order, -1, -1):
            differences[lower] += differences[lower + 1]
        self.t, self.y, self._equal_steps = time, differences[0].copy(), self._equal_steps + 1
        self.status = "finished" if time == self.end else "running"
        if self._equal_steps > order:  # sooner changes could make the formulas unstable
            self._choose_order_and_length()
        return None

    def at(self, time: float) -> Array:
        """The unknowns at a time within the last step."""
        weights = _interpolation(np.array([(time - self.t) / self._length]), self._order)
        return weights[0] @ self._differences[: self._order + 1]

    def _correction(self, time: float) -> Array | None:
        """The solution at the step's end, less its extrapolation from the past. None if Newton's method fails."""
        past = self._differences[: self._order + 1]
        predicted, predicted_slope = past.sum(axis=0), HARMONIC[: len(past)] @ past / self._length
        if (shift := HARMONIC[self._order] / self._length) != self._shift:
            self._shift, self._resolvent = shift, self._frozen.resolvent(shift)
        correction, previous = np.zeros_like(predicted), math.inf
        for _ in range(FREE_ITERATIONS + 1):
            defect = predicted_slope + shift * correction - self.derivative(time, predicted + correction)
            correction += (change := self._resolvent(defect))
            if (size := self._norm(change)) < CONVERGED:
                return correction
            if not size < previous:
                break
            previous = size
        return None

    def _choose_order_and_length(self) -> None:
        """Take the nearby order that allows the longest step. The order k errs by ∇^(k+1) y / (k + 1)."""
        growths = {
            order: SAFETY * (self._norm(self._differences[order + 1]) / (order + 1) + EPSILON) ** (-1 / (order + 1))
            for order in range(max(self._order - 1, 1), min(self._order + 1, MAX_ORDER) + 1)
        }
        self._order, self._equal_steps = max(growths, key=growths.__getitem__), 0
        self._next_length = self._length * min(growths[self._order], MOST_GROWTH)

    def _rescale(self, length: float) -> None:
        """Change the step: the past is read anew from its polynomial, at times that are this `length` apart."""
        if length != self._length:
            points = self._order + 1
            values = _interpolation(-np.arange(points) * length / self._length, self._order)
            self._differences[:points] = DIFFERENCES[:points, :points] @ values @ self._differences[:points]
            self._length, self._equal_steps = length, 0

    def _norm(self, change: Array) -> float:
        """The root mean square of a change, in tolerances."""
        return float(np.linalg.norm(change / (self.atol + self.rtol * abs(self.y)))) / math.sqrt(len(change))

    def _by_differences(self, time: float, y: Array) -> "_DenseJacobian":
        steps = math.sqrt(EPSILON) * (abs(y) + self.atol / self.rtol)
        return _DenseJacobian(approx_fprime(y, partial(self.derivative, time), steps))


class _DenseJacobian(NamedTuple):
    matrix: Array

    def resolvent(self, shift: float) -> Callable[[Array], Array]:
        *factors, is_singular = lapack.dgetrf(self.matrix - shift * np.eye(len(self.matrix)))
        if is_singular:  # a very long step's shift is lost in rounding
            raise np.linalg.LinAlgError
        return partial(lu_solve, factors, check_finite=False)


def _interpolation(places: Array, order: int) -> Array:
    """Newton's formula: the weights (place, difference) that give y at so many steps after the latest value."""
    lower = np.arange(order)
    return np.column_stack([np.ones(len(places)), np.cumprod((places[:, None] + lower) / (lower + 1), axis=1)])
