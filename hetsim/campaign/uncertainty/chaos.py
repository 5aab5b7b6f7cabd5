"""Sobol indices from the points at hand, by a sparse polynomial chaos expansion.

The answer is fitted by a sum of terms, each a product of one polynomial in each input:

    y = sum over terms a of c_a * prod over inputs i of P_{i, a_i}(x_i)

The inputs are independent, so the part V_i of the fit's variance V that an index stands for follows from the moments
of the polynomials. The index is estimated by V_i / V. The variance R that the fit leaves unexplained may be all this
input's, or none of it, so the true index lies between V_i / (V + R) and (V_i + R) / (V + R).

A bootstrap widens that range. It reweights the inputs' laws as well as the fit, since a long tail that few draws
reach is the main error. It keeps the choice of terms, whose error shows in R instead.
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
"""Everything here is scaled to a size of 1, beside which this is rounding, or the error of a solver."""


class Indices(NamedTuple):
    """Arrays (kind, input), where kind 0 is the first-order index and 1 the total. A fit of nothing has NaN values."""

    value: Array
    low: Array
    high: Array


class _Fit(NamedTuple):
    """The terms that were chosen.

    Attributes:
        polynomials: Those of each input, (point, degree). Degree 0 is the constant 1.
        degrees: Each term's degree in each input, (term, input).
        terms: The terms' values, (point, term).
        misses: Each point's squared error when it is left out of the fit.
    """

    polynomials: list[Array]
    degrees: Array
    terms: Array
    misses: Array


def sobol_indices(inputs: Sequence[Array], answers: Array, noise: Array, confidence: float) -> Indices:
    """The indices of independent inputs, as shares of the variance that the answer would have without noise.

    Args:
        inputs: Each input's values (point, column). The columns of one input may depend on each other. Categories
            may be numbered in any order, since polynomials can take any values at a few numbers.
        answers: The answer at each point. They must not all be equal.
        noise: The variance of each answer's own error.
        confidence: The level of the intervals.
    """
    count, scale = len(answers), answers.std()
    answers, noise = (answers - answers.mean()) / scale, noise / scale**2
    with one_blas_thread():
        # Values suit a smooth answer, logarithms suit rates that span decades, and ranks suit any long tail.
        fits = (_fit(list(map(transform, inputs)), answers) for transform in (np.asarray, _logarithms, _ranks))
        fit = min(fits, key=lambda fit: fit.misses.mean())

        def bounds(weights: Array) -> Array:
            parts, explained = _variances(fit, answers, weights)
            unexplained = max(weights @ (fit.misses - noise), 0.0) + NEGLIGIBLE
            return np.array([parts, parts + unexplained]) / (explained + unexplained)

        equal = np.full(count, 1 / count)
        (parts, explained), (least, most) = _variances(fit, answers, equal), bounds(equal)
        generator = np.random.default_rng(0)
        resampled = [bounds(generator.dirichlet(np.ones(count))) for _ in range(RESAMPLES)]  # the Bayesian bootstrap
    below_least, above_most = ndtri((1 + confidence) / 2) * np.std(resampled, axis=0) + NEGLIGIBLE
    value = parts / (explained if explained > NEGLIGIBLE else np.nan)
    return Indices(*np.clip([value, least - below_least, most + above_most], 0, 1))


def _variances(fit: _Fit, answers: Array, weights: Array) -> tuple[Array, float]:
    """The fit's variances V_i (kind, input) and V, if the points have these weights.

    With the inputs of a set u known, E[E[y | x_u]^2] = c' M c, where M is the entrywise product of the matrices
    E[P_i P_i'] of the inputs in u and E[P_i] E[P_i]' of the others. Here P_i holds each term's polynomial in input i.
    """
    weighted = fit.terms.T * weights
    coefficients = np.linalg.solve(weighted @ fit.terms, weighted @ answers)
    if_known, if_unknown = [], []  # (input, term, term)
    for polynomials, degrees in zip(fit.polynomials, fit.degrees.T):
        products, means = (polynomials.T * weights) @ polynomials, weights @ polynomials
        if_known.append(products[np.ix_(degrees, degrees)])
        if_unknown.append(np.outer(means[degrees], means[degrees]))

    def mean_square(is_known: Array) -> float:
        matrix = np.where(is_known[:, None, None], if_known, if_unknown).prod(axis=0)
        return float(coefficients @ matrix @ coefficients)

    each_alone = np.eye(len(if_known), dtype=bool)
    square_of_mean, mean_of_square = (mean_square(np.full(len(if_known), known)) for known in (False, True))
    first = [mean_square(alone) - square_of_mean for alone in each_alone]
    total = [mean_of_square - mean_square(~alone) for alone in each_alone]
    return np.array([first, total]), mean_of_square - square_of_mean


def _fit(inputs: Sequence[Array], answers: Array) -> _Fit:
    polynomials = list(map(_polynomials, inputs))
    limits = [of_input.shape[1] for of_input in polynomials]
    degrees = np.array(list(islice(_simplest_first(limits), CANDIDATES)))
    terms = np.ones((len(answers), len(degrees)), order="F")
    for term, term_degrees in zip(terms.T, degrees):
        for of_input, degree in zip(polynomials, term_degrees):
            term *= of_input[:, degree]
    chosen = _forward_selection(terms, answers)
    basis, _ = np.linalg.qr(terms[:, chosen])
    residuals, leverages = answers - basis @ (basis.T @ answers), (basis**2).sum(axis=1)
    misses = (residuals / np.maximum(1 - leverages, NEGLIGIBLE)) ** 2
    return _Fit(polynomials, degrees[chosen], terms[:, chosen], misses)


def _forward_selection(terms: Array, answers: Array) -> list[int]:
    """From the constant on, add the term that helps most, for as long as it helps more than chance would.

    This is Gram and Schmidt's method on inner products: each chosen term is projected out of the others and of the
    answers. With d degrees of freedom left, the best of m useless terms multiplies the residual by about m^(-2 / d).
    """
    count, candidates = terms.shape
    gram, projections, residual = terms.T @ terms, terms.T @ answers, float(answers @ answers)
    chosen, best, sizes = [], 0, gram.diagonal().copy()
    while True:
        chosen.append(best)
        along = gram[best] / gram[best, best]
        residual -= projections[best] ** 2 / gram[best, best]
        gram, projections = gram - np.outer(along, gram[best]), projections - along * projections[best]
        is_new = gram.diagonal() > NEGLIGIBLE * sizes
        gains = np.divide(projections**2, gram.diagonal(), out=np.zeros(candidates), where=is_new)
        best = int(gains.argmax())
        by_chance = residual * (1 - candidates ** (-2 / (count - len(chosen))))
        if gains[best] <= max(by_chance, NEGLIGIBLE * count) or POINTS_A_TERM * len(chosen) >= count:
            return chosen


def _polynomials(values: Array) -> Array:
    """Polynomials that are orthonormal over an input's points: the constant, and DEGREE more for each column."""
    count, width = values.shape
    spans = np.ptp(values, axis=0)
    powers = chebvander(2 * (values - values.min(axis=0)) / np.where(spans, spans, 1) - 1, DEGREE)
    found = np.empty((count, 0))
    for degrees in islice(_simplest_first([DEGREE + 1] * width), 1 + DEGREE * width):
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


def _logarithms(values: Array) -> Array:
    return np.log(values) if values.min() > 0 else values


def _ranks(values: Array) -> Array:
    return np.column_stack([np.searchsorted(np.sort(column), column) for column in values.T])
