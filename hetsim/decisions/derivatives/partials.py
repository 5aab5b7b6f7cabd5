"""The exact partial derivatives of a functional in a parameter, with the probabilities x held fixed.

A vector or a matrix is traced through the compiler, so all its entries cost one pass. A schedule enters only through
formulas, which are differentiated in it. A single number is first made into one of the two; see `Entries.traceable`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from hetsim.approx.equations.terms import Terms
from hetsim.core.compiled.formula import Formula
from hetsim.core.compiled.functions import KINKED
from hetsim.core.compiled.system import System
from hetsim.core.spec.schedule import SNAP, Schedule
from hetsim.decisions.derivatives.entries import Entries
from hetsim.decisions.derivatives.functionals import Functional, Gains
from hetsim.decisions.derivatives.weight_gradients import WeightGradients, WeightLayout
from hetsim.support.arrays import Array, group

NUDGE = 1e-7
"""A kink within this share of a formula's input counts as lying on it. A fixed point is known more closely."""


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


class WeightPartials:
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


class SchedulePartials:
    """The `Partials` of a schedule's values, at a truncation level.

    At any time they are the derivative in the schedule's present level, shared among the one or two values that set it.

    Attributes:
        gains: The schedules in the system that follow the parameter. A built-in model may have scaled it.
    """

    def __init__(self, entries: Entries, states: int) -> None:
        self._schedule: Schedule = entries.model.parameters[entries.name]
        # A copy is told from the same schedule under another name. Raising the copy shows what follows it.
        rise = float(abs(entries.values).max()) or 1.0
        own, raised = (entries.model_with(entries.values + change).system(states) for change in (0, rise))
        pairs = zip(own.schedules, raised.schedules, strict=True)
        self.gains: Gains = {before: (after.values[0] - before.values[0]) / rise for before, after in pairs}
        self.merging = Merging.of([own])
        self.system = self.support = self.merging.merged(own)
        self.size = len(entries.values)

    def of(self, functional: Functional, adjoints: int) -> Array:
        return np.outer(functional.schedule_slope(self.gains), self._shares(functional.time))

    def in_entries(self, gradient: Array) -> Array:
        return gradient

    def entries_at_kinks(self, terms: Terms, fields: Array, times: Array) -> Array:
        """Whether each value sets a level at which a rate has a kink or is capped, among the points (field, point).

        A cap, as that of r / B below B = 1, follows the parameter in a way that its formula does not show.
        """
        is_kinked = np.zeros(len(times), bool)
        for factor, capped, own in zip(self.system.factors, terms.factors, terms.factor_fields):
            formula, first = factor.formula, len(own)
            if followers := [first + at for at, schedule in enumerate(formula.schedules) if self.gains[schedule]]:
                is_kinked |= capped.formula(fields[own], times) < formula(fields[own], times)
                for jumps in _slope_jumps(formula, fields[own], times, followers):
                    is_kinked |= jumps
        return np.any([np.zeros(self.size), *map(self._shares, times[is_kinked])], axis=0)

    def _shares(self, time: float) -> Array:
        """The derivative of the schedule at this time in each of its values."""
        schedule, shares = self._schedule, np.zeros(self.size)
        phase = time * (1 + SNAP) % (schedule.period or np.inf)
        piece = int(np.searchsorted(schedule.times, phase, "right")) - 1
        end = schedule.times[piece + 1] if piece + 1 < self.size else schedule.period or np.inf
        passed = schedule.linear * (phase - schedule.times[piece]) / (end - schedule.times[piece])
        shares[piece] = 1 - passed
        shares[(piece + 1) % self.size] += passed
        return shares


def rests_on_a_kink(terms: Terms, x: Array) -> bool:
    """Whether a fixed point lies where a rate has a kink in what it watches, as min(B, 5) has at B = 5."""
    fields = np.maximum(terms.fields_at(x), 0)[:, None]
    return any(
        jumps.any()
        for factor, own in zip(terms.system.factors, terms.factor_fields)
        if any(op in KINKED for op, _ in factor.formula.steps)
        for jumps in _slope_jumps(factor.formula, fields[own], np.zeros(1), np.flatnonzero(fields[own]).tolist())
    )


def _slope_jumps(formula: Formula, fields: Array, times: Array, inputs: list[int]) -> Iterator[Array]:
    """For each of some inputs, which count the fields and then the schedules: at which points the slope in it jumps.

    From an input of 0, only a rise is looked at.
    """
    values = np.array([*fields, *(schedule.at(times) for schedule in formula.schedules)])
    function = formula.in_schedules(len(fields))
    for at in inputs:
        below, above = values.copy(), values.copy()
        below[at] -= NUDGE * abs(values[at])
        above[at] += NUDGE * abs(values[at]) + np.finfo(float).tiny
        left, right = (function.jet(side, times, 1).gradient[at] for side in (below, above))
        yield ~np.isclose(left, right, rtol=NUDGE**0.5, atol=np.finfo(float).tiny ** 0.5)
