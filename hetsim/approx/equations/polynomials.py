"""Arrays of polynomials in a few variables, with their derivatives."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetsim.support.arrays import Array
from hetsim.support.jit import kernel


class Monomial(NamedTuple):
    """`coefficient` times the product of variable ** exponent, added to the entry at index `output`."""

    output: tuple[int, ...]
    coefficient: float
    exponents: dict[int, int]


class Polynomials:
    """An array of polynomials in the variables, which has this `shape` and is the sum of the `monomials`.

    Attributes:
        indices: The entry to which each monomial adds, (axis, monomial).
    """

    def __init__(self, monomials: list[Monomial], shape: tuple[int, ...]) -> None:
        self.monomials, self.shape = monomials, shape
        outputs = np.array([monomial.output for monomial in monomials], np.int64)
        self.indices = outputs.reshape(-1, len(shape)).T.copy()

    @property
    def work(self) -> float:
        """That of one evaluation."""
        return 2 * self._table[1].size

    def __call__(self, variables: Array) -> Array:
        """The value of each polynomial, for one value of each variable."""
        return np.bincount(self._flat_indices, self.values(variables), math.prod(self.shape)).reshape(self.shape)

    def values(self, variables: Array) -> Array:
        """The value of each monomial, for one value of each variable."""
        coefficients, bases, exponents = self._table
        powers = variables[:, None] ** np.arange(exponents.max(initial=0) + 1)
        return coefficients * powers[bases, exponents].prod(axis=1)

    def at_each(self, variables: Array) -> Array:
        """The polynomials at many points: (..., point) for variables (variable, point)."""
        points = variables.shape[1]
        found = np.zeros((math.prod(self.shape), points))
        _add_monomials(*self._table, self._flat_indices, np.array(variables, float, order="C"), np.empty(points), found)
        return found.reshape(*self.shape, points)

    def gradient(self, variable_count: int) -> "Polynomials":
        """The derivatives, with one more axis for the variable."""
        derivatives = [
            Monomial((*output, variable), coefficient * exponent, {**exponents, variable: exponent - 1})
            for output, coefficient, exponents in self.monomials
            for variable, exponent in exponents.items()
            if exponent
        ]
        return Polynomials(derivatives, (*self.shape, variable_count))

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """Each monomial's coefficient, variables and exponents. Short monomials are padded with the exponent 0."""
        lengths = np.array([len(monomial.exponents) for monomial in self.monomials], np.int64)
        is_used = np.arange(lengths.max(initial=0)) < lengths[:, None]
        bases, exponents = np.zeros((2, *is_used.shape), np.int64)
        bases[is_used] = [variable for monomial in self.monomials for variable in monomial.exponents]
        exponents[is_used] = [exponent for monomial in self.monomials for exponent in monomial.exponents.values()]
        return np.array([monomial.coefficient for monomial in self.monomials], float), bases, exponents

    @cached_property
    def _flat_indices(self) -> Array:
        if not self.monomials:
            return np.zeros(0, np.int64)
        return np.asarray(np.ravel_multi_index(tuple(self.indices), self.shape))


@kernel
def _add_monomials(
    coefficients: Array, bases: Array, exponents: Array, outputs: Array, variables: Array, product: Array, found: Array
) -> None:
    """Add each monomial to found[output, point]. `product` is room for its value at each point."""
    for monomial in range(len(coefficients)):
        for point in range(len(product)):
            product[point] = coefficients[monomial]
        for place in range(bases.shape[1]):
            values = variables[bases[monomial, place]]
            for _ in range(exponents[monomial, place]):
                for point in range(len(product)):
                    product[point] *= values[point]
        total = found[outputs[monomial]]
        for point in range(len(product)):
            total[point] += product[point]
