"""The map from compiled weights back to one parameter, for derivatives in all of its entries at once.

A model is compiled with that parameter wrapped in a `Traced`. Arithmetic on it then records, by reverse-mode
differentiation, how a gradient in the weights becomes a gradient in the parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Traced:
    """An array or a sparse matrix that follows from a parameter.

    Attributes:
        value: The numbers themselves.
        pullback: Takes the gradient of any function in `value`, and returns its gradient in the parameter.
    """

    value: Any
    pullback: Callable[[Any], Any] = lambda gradient: gradient

    __array_ufunc__ = None  # NumPy then leaves `array * traced` to this class

    def __mul__(self, other: Any) -> "Traced":
        return _combined(self.value * plain(other), (self, plain(other)), (other, self.value))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Traced":
        quotient = self.value / plain(other)
        return _combined(quotient, (self, 1 / plain(other)), (other, -quotient / plain(other)))

    def __rtruediv__(self, other: Any) -> "Traced":
        return _combined(other / self.value, (self, -other / self.value**2))

    def __add__(self, other: Any) -> "Traced":
        return _combined(self.value + plain(other), (self, 1), (other, 1))

    def __matmul__(self, weights: Any) -> "Traced":
        """The weighted sum of a vector."""
        return Traced(self.value @ weights, lambda gradient: self.pullback(gradient * weights))

    def sum(self) -> "Traced":
        return self @ np.ones(len(self.value))

    def __getitem__(self, index: Any) -> "Traced":
        def pullback(gradient: Any) -> Any:
            scattered = np.zeros(self.value.shape)
            np.add.at(scattered, index, gradient)
            return self.pullback(scattered)

        return Traced(self.value[index], pullback)


def plain(values: Any) -> Any:
    """The numbers, whether or not they are traced."""
    return values.value if isinstance(values, Traced) else values


def like(original: Any, value: Any) -> Any:
    """`value`, which is `original` in another format, traced as `original` is."""
    return Traced(value, original.pullback) if isinstance(original, Traced) else value


def scaled_matrix(matrix: Any, rows: Any, columns: Any) -> Any:
    """rows[k] * matrix[k, j] * columns[j], for a sparse matrix. Any of the three may be traced."""
    entries, by_row, by_column = plain(matrix), plain(rows)[:, None], plain(columns)
    value = sparse.csr_array(entries * by_row * by_column)
    if not any(isinstance(factor, Traced) for factor in (matrix, rows, columns)):
        return value

    def pullback(gradient: Any) -> Any:
        gradient, parts = sparse.csr_array(gradient), []
        if isinstance(matrix, Traced):
            parts.append(matrix.pullback(sparse.csr_array(gradient * by_row * by_column)))
        if isinstance(rows, Traced):
            parts.append(rows.pullback((gradient * entries * by_column).sum(axis=1)))
        if isinstance(columns, Traced):
            parts.append(columns.pullback((gradient * entries * by_row).sum(axis=0)))
        return sum(parts[1:], parts[0])

    return Traced(value, pullback)


def _combined(value: Any, *operands: tuple[Any, Any]) -> Traced:
    """The result of an elementwise operation. Each operand comes with the result's partial derivative in it."""

    def pullback(gradient: Any) -> Any:
        total = 0
        for operand, partial in operands:
            if isinstance(operand, Traced):
                own = gradient * partial
                total += operand.pullback(own if np.ndim(operand.value) else np.sum(own))
        return total

    return Traced(value, pullback)
