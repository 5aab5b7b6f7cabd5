"""A model as the solvers see it: numbered states, and one table that holds every weight vector."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetsim.support.arrays import Array, group
from hetsim.support.limits import MAX_OBJECTS, require_at_most

ONES = 0
"""The row of the weight table that is 1 for every object."""


class Mover(NamedTuple):
    """An object that goes from `source` to `target`, chosen by row `weights` of the table."""

    source: int
    target: int
    weights: int


class Field(NamedTuple):
    """The total weight of the objects that are in one of `states`, times `scale`."""

    weights: int
    states: tuple[int, ...]
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Jump:
    """Each tuple of distinct movers jumps at `constant` times their weights times the watched fields.

    With a `matrix` there are two movers, and its entry (k, j) replaces their weights. A diagonal entry
    with equal sources is an object that counts itself: the second mover then stays, and the first fires.
    """

    constant: float
    movers: tuple[Mover, ...]
    watchers: tuple[Field, ...] = ()
    matrix: sparse.csr_array | None = None


@dataclass(frozen=True, eq=False)
class Gauge:
    """An observable: entry i is the mean of (sum over w, s of table[i, w, s] * mass[w, s]) ** power.

    mass[w, s] is the weight in state s, by row `weights[w]` of the weight table.
    """

    weights: tuple[int, ...]
    table: Array
    scalar: bool
    power: int = 1


class WeightTable:
    """Collects weight vectors, keeping each distinct one once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.rows: list[Array] = [np.ones(size)]

    def add(self, weights: Array) -> int:
        """The row that holds `weights`."""
        for index, row in enumerate(self.rows):
            if row is weights or (row[0] == weights[0] and np.array_equal(row, weights)):
                return index
        self.rows.append(weights)
        return len(self.rows) - 1


@dataclass(frozen=True, eq=False)
class System:
    """Rows of identical objects: `counts[k]` of them, all starting in `initial[k]`.

    `weights` has shape (vector, row).
    """

    states: int
    weights: Array
    jumps: tuple[Jump, ...]
    gauges: dict[str, Gauge]
    counts: Array
    initial: Array

    @property
    def rows(self) -> int:
        return len(self.counts)

    @property
    def objects(self) -> int:
        return int(self.counts.sum())

    @property
    def has_matrix(self) -> bool:
        return any(jump.matrix is not None for jump in self.jumps)

    def start(self) -> Array:
        """The initial state as probabilities, (row, state)."""
        x = np.zeros((self.rows, self.states))
        x[np.arange(self.rows), self.initial] = 1
        return x

    def mass(self, x: Array) -> Array:
        """The weight in each state, (..., vector, state), for probabilities (..., row, state)."""
        return (self.weights * self.counts) @ x

    def coefficients(self, gauge: Gauge) -> Array:
        """What one object adds to each entry of a gauge, (row, state, entry)."""
        return np.tensordot(self.weights[list(gauge.weights)], gauge.table.transpose(1, 2, 0), (0, 0))

    def expanded(self) -> "System":
        """The same system with one row for each object."""
        if self.objects == self.rows:
            return self
        require_at_most("objects", self.objects, MAX_OBJECTS)
        rows = np.repeat(np.arange(self.rows), self.counts)
        counts = np.ones(len(rows), np.int64)
        return replace(self, weights=self.weights[:, rows], counts=counts, initial=self.initial[rows])

    def lumped(self, resolution: float = 0) -> tuple["System", Array]:
        """Merge the rows that nothing tells apart: (the smaller system, each row's place in it).

        With a `resolution`, weights within that relative distance count as equal, which makes a sketch.
        """
        if self.has_matrix:
            return self, np.arange(self.rows)
        keys = self.weights[1:]
        if resolution:
            with np.errstate(divide="ignore"):
                keys = 2 * np.floor(np.log(abs(keys)) / resolution) + (keys < 0)
        members, places = group([*keys, self.initial])
        if len(members) == self.rows:
            return self, np.arange(self.rows)
        counts = np.bincount(places, self.counts)
        weights = self.weights[:, members]
        if resolution:
            weights = np.array([np.bincount(places, row * self.counts) / counts for row in self.weights])
        merged = replace(self, weights=weights, counts=counts.astype(np.int64), initial=self.initial[members])
        return merged, places

    def averaged(self) -> "System":
        """The same rules with every weight vector and matrix replaced by its mean."""
        means = self.weights @ self.counts / self.objects
        jumps = [jump if jump.matrix is None else _averaged_pairs(jump, jump.matrix) for jump in self.jumps]
        return replace(self, weights=np.repeat(means[:, None], self.rows, axis=1), jumps=tuple(jumps))

    def eligible(self, jump: Jump) -> list[Array]:
        """For each mover of a jump, the rows that can play it."""
        if jump.matrix is not None:
            return [jump.matrix.sum(axis=1) > 0, jump.matrix.sum(axis=0) > 0]
        return [self.positive[mover.weights] for mover in jump.movers]

    @cached_property
    def positive(self) -> Array:
        return self.weights > 0


def _averaged_pairs(jump: Jump, matrix: sparse.csr_array) -> Jump:
    """The product rule with the same total rate as a matrix rule."""
    first, second = jump.movers
    size, total = matrix.shape[0], matrix.sum()
    if matrix.diagonal().any() and second.source == second.target:
        return Jump(jump.constant * total / size**2, (first,), (*jump.watchers, Field(ONES, (second.source,))))
    pairs = size**2 if matrix.diagonal().any() else max(size * (size - 1), 1)
    return Jump(jump.constant * total / pairs, jump.movers, jump.watchers)
