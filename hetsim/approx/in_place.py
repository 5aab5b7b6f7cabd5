"""Dormand and Prince's method for very many unknowns."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import RK45

from hetsim.support.arrays import Array

CHUNK = 1 << 14

Slope = Callable[[float, Array, Array], None]


class InPlaceRK45:
    """SciPy's RK45 in ten arrays that are never reallocated, since its temporaries take most of its time.

    `slope(time, y, out)` writes y' into `out`. The first `leading` unknowns have their error measured apart, so
    that the many others do not average it away. An array that this hands out is valid until the next call.
    """

    def __init__(
        self, slope: Slope, begin: float, start: Array, end: float, leading: int, rtol: float, atol: float
    ) -> None:
        self.slope, self.leading, self.rtol, self.atol = slope, leading, rtol, atol
        self.t, self.t_bound, self.n, self.status = begin, end, len(start), "running"
        self.y, self.other, self.scratch = start.copy(), np.empty(self.n), np.empty(self.n)
        self.slopes = np.empty((7, self.n))
        slope(begin, self.y, self.slopes[-1])
        self.step_size = self.next_size = 0.01 / max(np.abs(self.slopes[-1, :leading]).max(), 0.01 / (end - begin))

    def step(self) -> str | None:
        self.slopes[0] = self.slopes[-1]
        while self.t + (size := min(self.next_size, self.t_bound - self.t)) > self.t:
            for stage, weights in enumerate([*(RK45.A[i, :i] for i in range(1, 6)), RK45.B], 1):
                time = self.t + size * min(weights.sum(), 1)
                self.slope(time, self._moved(self.y, size * weights, self.other), self.slopes[stage])
            error = max(self._error(size, 0, self.leading), self._error(size, self.leading, self.n))
            self.next_size = size * (min(max(0.9 * (error + 1e-30) ** -0.2, 0.2), 10) if error < np.inf else 0.2)
            if error < 1:
                self.t = self.t_bound if size == self.t_bound - self.t else self.t + size
                self.y, self.other, self.step_size = self.other, self.y, size
                self.status = "finished" if self.t == self.t_bound else "running"
                return None
        self.status = "failed"
        return "The step size fell to nothing."

    def dense_output(self) -> Callable[[float], Array]:
        def between(time: float) -> Array:
            share = 1 + (time - self.t) / self.step_size
            return self._moved(self.other, self.step_size * RK45.P @ share ** np.arange(1, 5), self.scratch)

        return between

    def _moved(self, start: Array, weights: Array, out: Array) -> Array:
        for first in range(0, self.n, CHUNK):
            part = slice(first, first + CHUNK)
            np.add(start[part], weights @ self.slopes[: len(weights), part], out=out[part])
        return out

    def _error(self, size: float, first: int, stop: int) -> float:
        total = 0.0
        for start in range(first, stop, CHUNK):
            part = slice(start, min(start + CHUNK, stop))
            scaled = size * RK45.E @ self.slopes[:, part] / (self.atol + self.rtol * np.abs(self.other[part]))
            total += scaled @ scaled
        return float(np.sqrt(total / max(stop - first, 1)))
