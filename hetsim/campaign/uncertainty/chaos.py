"""Sobol indices from the points at hand, by a sparse polynomial chaos expansion.

The answer is fitted by a sum of terms, each a product of one polynomial in each input:

    y = sum over terms a of c_a * prod over inputs i of P_{i, a_i}(x_i)

The inputs are independent, so every conditional variance of this fit follows from the moments of the polynomials.
The share r of the variance that the fit leaves unexplained may belong to any input. So an index S of the fit stands
for the range from S to S + r, which the bootstrap widens by its sampling error.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import ndtri

from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread

DEGREE = 12
"""Enough for a few waves across an input's range. A higher degree only fits its outermost draws."""
CANDIDATES = 400
"""The terms to choose among. With three inputs they reach x^7 z^4, and with twenty they hold every pair."""
POINTS_A_TERM = 4
"""With fewer points for each term, the choice of terms fits the noise, and cross-validation does not see that."""
RESAMPLES = 100
"""These give a standard error to within 7%."""
NEGLIGIBLE = 1e-7
"""A smaller share of a variance is rounding, or the error of a solver."""


class Indices(NamedTuple):
    """Arrays (kind, input), where kind 0 is the first-order index and 1 the total."""

    value: Array
    low: Array
    high: Array


class _Fit(NamedTuple):
    """Each input's polynomials (point, polynomial), the chosen `terms` (term, input) and their `columns` (point, term).

    `misses` holds each point's squared error when it is left out of the fit.
    """

    polynomials: list[Array]
    terms: Array
    columns: Array
    misses: Array


def sobol_indices(inputs: Sequence[Array], answers: Array, noise: Array, confidence: float) -> Indices:
    """The indices of independent inputs, as shares of the variance that the answer would have without noise.

    Args:
        inputs: Each input's values (point, column). The columns of one input may depend on each other.
        answers: The answer at each point. They must not all be equal.
        noise: The variance of each answer's own error.
        confidence: The level of the intervals.
    """
    scale = answers.std()
    answers, noise = (answers - answers.mean()) / scale, noise / scale**2
    count, generator = len(answers), np.random.default_rng(0)
    with one_blas_thread():
        # Polynomials in the values suit a smooth answer, and those in the ranks suit inputs with long tails.
        fits = [_fit(values, answers) for values in (inputs, [_ranks(own) for own in inputs])]
        fit = min(fits, key=lambda fit: fit.misses.mean())
        least, most = _shares(fit, answers, noise, np.full(count, 1 / count))
        weights = (generator.dirichlet(np.ones(count)) for _ in range(RESAMPLES))  # the Bayesian bootstrap
        errors = np.std([_shares(fit, answers, noise, own) for own in weights], axis=0)
    below, above = ndtri((1 + confidence) / 2) * errors + NEGLIGIBLE
    return Indices(least.clip(0, 1), (least - below).clip(0, 1), (most + above).clip(0, 1))


def _shares(fit: _Fit, answers: Array, noise: Array, weights: Array) -> Array:
    """The least and the most that each index can be, (2, kind, input), if the points have these weights.

    With the inputs of a set u fixed, E[E[y | x_u]^2] = c' (prod_{i in u} E[P_i P_i'] * prod_{others} E[P_i] E[P_i]') c.
    """
    weighted = fit.columns.T * weights
    coefficients = np.linalg.solve(weighted @ fit.columns, weighted @ answers)
    moments = [((own.T * weights) @ own)[:, degrees] for own, degrees in zip(fit.polynomials, fit.terms.T)]
    fixed = np.array([moment[degrees] for moment, degrees in zip(moments, fit.terms.T)])
    averaged = np.array([np.outer(moment[0], moment[0]) for moment in moments])

    def mean_square(is_fixed: Array) -> float:
        return float(coefficients @ np.where(is_fixed[:, None, None], fixed, averaged).prod(axis=0) @ coefficients)

    alone = np.eye(len(moments), dtype=bool)
    none, every = (mean_square(np.full(len(moments), is_fixed)) for is_fixed in (False, True))
    variances = np.array([[mean_square(own) - none for own in alone], [every - mean_square(~own) for own in alone]])
    unexplained = max(weights @ (fit.misses - noise), 0.0) + NEGLIGIBLE
    return np.array([variances, variances + unexplained]) / (every - none + unexplained)


def _fit(inputs: Sequence[Array], answers: Array) -> _Fit:
    polynomials = [_polynomials(own) for own in inputs]
    terms = np.array(list(islice(_simplest_first([own.shape[1] for own in polynomials]), CANDIDATES)))
    columns = np.ones((len(answers), len(terms)), order="F")
    for column, degrees in zip(columns.T, terms):
        for own, degree in zip(polynomials, degrees):
            column *= own[:, degree]
    chosen = _forward_selection(columns, answers)
    basis, _ = np.linalg.qr(columns[:, chosen])
    leverages = (basis**2).sum(axis=1)
    misses = ((answers - basis @ (basis.T @ answers)) / np.maximum(1 - leverages, NEGLIGIBLE)) ** 2
    return _Fit(polynomials, terms[chosen], columns[:, chosen], misses)


def _forward_selection(columns: Array, answers: Array) -> list[int]:
    """From the constant on, add the column that helps most, for as long as it helps more than chance would.

    The best of m useless columns lowers n log(residual sum of squares) by about 2 log m.
    """
    count, candidates = columns.shape
    gram, projections, residual = columns.T @ columns, columns.T @ answers, float(answers @ answers)
    chosen, best, sizes = [], 0, gram.diagonal().copy()
    while True:
        chosen.append(best)
        along = gram[best] / gram[best, best]
        residual -= projections[best] ** 2 / gram[best, best]
        gram, projections = gram - np.outer(along, gram[best]), projections - along * projections[best]
        is_new = gram.diagonal() > NEGLIGIBLE * sizes
        gains = np.divide(projections**2, gram.diagonal(), out=np.zeros(candidates), where=is_new)
        best = int(gains.argmax())
        by_chance = -residual * math.expm1(-2 * math.log(candidates) / (count - len(chosen)))
        if gains[best] <= max(by_chance, NEGLIGIBLE * count) or POINTS_A_TERM * len(chosen) >= count:
            return chosen


def _polynomials(values: Array) -> Array:
    """Polynomials in an input's columns that are orthonormal over its points, the constant first."""
    count, width = values.shape
    scaled = 2 * (values - values.min(axis=0)) / np.where(np.ptp(values, axis=0), np.ptp(values, axis=0), 1) - 1
    powers, found = chebvander(scaled, DEGREE), np.empty((count, 0))
    for degrees in islice(_simplest_first([DEGREE + 1] * width), DEGREE * width + 1):
        column = powers[:, range(width), degrees].prod(axis=1)
        for _ in range(2):  # Gram and Schmidt's method needs a second pass to be accurate
            column = column - found @ (found.T @ column) / count
        if (size := math.sqrt(column @ column / count)) > NEGLIGIBLE:  # an input with few values has few polynomials
            found = np.column_stack([found, column / size])
    return found


def _simplest_first(limits: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Tuples of degrees below these limits, in order of prod(1 + degree), which puts interactions late."""
    start = (0,) * len(limits)
    heap, seen = [(1, start)], {start}
    while heap:
        _, degrees = heapq.heappop(heap)
        yield degrees
        for axis, limit in enumerate(limits):
            following = (*degrees[:axis], degrees[axis] + 1, *degrees[axis + 1 :])
            if following[axis] < limit and following not in seen:
                seen.add(following)
                heapq.heappush(heap, (math.prod(1 + degree for degree in following), following))


def _ranks(values: Array) -> Array:
    return np.column_stack([np.searchsorted(np.sort(column), column) for column in values.T])
