"""The partial derivatives of a functional in a parameter, with the probabilities x held fixed.

A vector or a matrix is traced through the compiler, so all its entries cost one pass. A single number, or the few
values of a schedule, may enter constants and formulas in any way. The model is then compiled at nearby values, and the
functional is differenced between those systems. Neither way solves the mean field again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from hetsim.approx.equations.terms import Terms
from hetsim.core.compiled.system import System
from hetsim.decisions.derivatives.entries import Entries, Nearby
from hetsim.decisions.derivatives.functionals import Functional
from hetsim.decisions.derivatives.weight_gradients import WeightGradients, WeightLayout
from hetsim.support.arrays import Array, group


class Merging(NamedTuple):
    """A partition of a system's rows: one of the `members` of each merged row, and each row's merged row."""

    members: Array
    places: Array

    @classmethod
    def of(cls, systems: Sequence[System]) -> "Merging":
        """The coarsest partition in which none of these systems, which have the same rows, tells a part apart."""
        first = systems[0]
        if any(system.has_matrix for system in systems):
            return cls(np.arange(first.rows), np.arange(first.rows))
        distinct = {row.tobytes(): row for system in systems for row in system.weights[1:]}
        return cls(*group([*distinct.values(), first.initial]))

    def merged(self, system: System) -> System:
        """The system on the merged rows."""
        counts = np.bincount(self.places, system.counts).astype(np.int64)
        return replace(
            system, weights=system.weights[:, self.members], counts=counts, initial=system.initial[self.members]
        )


class Partials(Protocol):
    """How the functionals depend on one parameter.

    Attributes:
        merging: How the model's rows are merged.
        system: The model on the merged rows.
        support: The same for a parameter that has no zero entries. Its jumps span every direction in which a change
            in the parameter can move x.
        size: The length of a partial gradient.
    """

    merging: Merging
    system: System
    support: System
    size: int

    def of(self, functional: Functional, adjoints: int) -> Array:
        """The partial gradient, (adjoint, size). It is linear in the functional, so it can be integrated over time."""

    def in_entries(self, gradient: Array) -> Array:
        """A gradient (size,) as the derivative in each entry of the parameter."""


class TracedPartials:
    """The `Partials` of a vector or a matrix, at a truncation level."""

    def __init__(self, entries: Entries, states: int) -> None:
        traced = support = entries.model.traced_system(entries.name, states)
        if not entries.values.all():
            filled = np.where(entries.values == 0, entries.step(int(np.argmin(abs(entries.values)))), entries.values)
            support = entries.model_with(filled).traced_system(entries.name, states)
        self.merging = Merging.of([traced, support])
        self.system, self.support = self.merging.merged(traced), self.merging.merged(support)
        self.layout = WeightLayout(self.system, self.support)
        self.size = self.layout.size
        self._entries, self._counts = entries, traced.counts

    def of(self, functional: Functional, adjoints: int) -> Array:
        gradients = WeightGradients(self.layout, np.zeros((adjoints, self.size)))
        functional.add_weight_gradients(gradients)
        return gradients.values

    def in_entries(self, gradient: Array) -> Array:
        parts = self.layout.pullbacks(gradient, self.merging.places, self._counts)
        return np.sum([self._entries.flat(part) for part in parts], axis=0)


class DifferencedPartials:
    """The `Partials` of a few numbers, each with the terms of its finite difference, at a truncation level."""

    def __init__(self, entries: Entries, differences: list[list[Nearby]], states: int) -> None:
        own = entries.model.system(states)
        nearby = [[(term.coefficient, term.model.system(states)) for term in terms] for terms in differences]
        self.merging = Merging.of([own, *(system for terms in nearby for _, system in terms)])
        self.system = self.merging.merged(own)
        self._differences = [
            [(coefficient, Terms(self.merging.merged(system))) for coefficient, system in terms] for terms in nearby
        ]
        of_first_entry, *_ = self._differences
        _, furthest = of_first_entry[-1]  # its value is not zero, even if the parameter's own is
        self.support = furthest.system
        self.size = len(differences)

    def of(self, functional: Functional, adjoints: int) -> Array:
        gradient = np.zeros((adjoints, self.size))
        for entry, difference in enumerate(self._differences):
            for coefficient, terms in difference:
                gradient[:, entry] += coefficient * functional.value_under(terms)
        return gradient

    def in_entries(self, gradient: Array) -> Array:
        return gradient
