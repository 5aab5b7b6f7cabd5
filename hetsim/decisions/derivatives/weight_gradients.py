"""Gradients in the compiled weights that follow from one parameter, laid out as one flat array."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy import sparse

from hetsim.core.compiled.system import System
from hetsim.core.compiled.tracing import Traced
from hetsim.support.arrays import Array


class _MatrixSpan(NamedTuple):
    """Where the entries (rows[i], columns[i]) of a traced matrix lie in the flat array."""

    trace: Traced
    span: slice
    rows: Array
    columns: Array


class WeightLayout:
    """The place in a flat array of every traced weight of a system: the vectors first, and then the matrices.

    Args:
        system: A traced system, whose rows may have been merged.
        support: The same system for a parameter that has no zero entries. Its matrices have every entry that the
            parameter can reach, whereas those of `system` leave their zeros out.
    """

    def __init__(self, system: System, support: System) -> None:
        self.system = system
        self.vectors = {
            vector: slice(at * system.rows, (at + 1) * system.rows) for at, vector in enumerate(system.traces)
        }
        self.size = len(self.vectors) * system.rows
        self.matrices: dict[Traced, _MatrixSpan] = {}
        for jump, full in zip(_traced_jumps(system), _traced_jumps(support)):
            if jump.trace not in self.matrices:
                rows, columns = full.matrix.tocoo().coords
                span = slice(self.size, self.size + len(rows))
                self.matrices[jump.trace] = _MatrixSpan(jump.trace, span, rows, columns)
                self.size = span.stop

    def pullbacks(self, gradient: Array, places: Array, counts: Array) -> Iterator[Any]:
        """The gradient in the parameter that comes through each traced vector and matrix. They are to be added.

        Args:
            gradient: A flat gradient, for one object of each merged row.
            places: For each row before merging, its merged row.
            counts: The objects in each row before merging.
        """
        for vector, span in self.vectors.items():
            yield self.system.traces[vector].pullback(gradient[span][places] * counts)
        for trace, span, rows, columns in self.matrices.values():
            yield trace.pullback(sparse.csr_array((gradient[span], (rows, columns)), shape=trace.value.shape))


def _traced_jumps(system: System) -> list[Any]:
    return [jump for jump in system.jumps if jump.trace is not None]


def is_traced(system: System) -> bool:
    """Whether any of a system's weights follows from its traced parameter."""
    return bool(system.traces or _traced_jumps(system))


@dataclass(frozen=True, eq=False)
class WeightGradients:
    """Gradients that are being added up: `values` is (adjoint, place in the `layout`)."""

    layout: WeightLayout
    values: Array

    def traced_among(self, products: Sequence[tuple[int, ...]]) -> dict[tuple[int, ...], list[int]]:
        """For each distinct product of weight vectors that has a traced factor, where it stands in `products`."""
        found: dict[tuple[int, ...], list[int]] = {}
        for position, vectors in enumerate(products):
            if not self.layout.vectors.keys().isdisjoint(vectors):
                found.setdefault(vectors, []).append(position)
        return found

    def add_product(self, vectors: tuple[int, ...], gradient: Array) -> None:
        """Add a gradient (adjoint, row) in the product of some weight vectors, by the product rule."""
        for at, vector in enumerate(vectors):
            if vector in self.layout.vectors:
                others = self.layout.system.weights[[*vectors[:at], *vectors[at + 1 :]]].prod(axis=0)
                self.values[:, self.layout.vectors[vector]] += gradient * others

    def add_pairs(self, trace: Traced | None, left: Array, right: Array) -> None:
        """Add the gradient left[k] right[j] in entry (k, j) of a matrix, if the matrix is traced."""
        if trace is not None:
            matrix = self.layout.matrices[trace]
            self.values[:, matrix.span] += left[:, matrix.rows] * right[:, matrix.columns]
