"""The functions of the mean field that an adjoint solve differentiates, each at one point (x, time).

There are two kinds. A `ReadObservable` is an observable g(x). A `WeightedFlow` adds up the flows of a system's
channels, each times its worth; lambda . f(x) is one, for the adjoint lambda and the drift f.

Each gives its gradient in x, and its derivatives in the weights and in the schedules that follow from a parameter.
Gradients are those for one object of a row, so that they do not depend on how rows were merged.
Their first axis has an entry for each adjoint that is being solved, which is one for each output time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.core.compiled.formula import Formula
from hetsim.core.compiled.system import System
from hetsim.core.spec.schedule import Schedule
from hetsim.decisions.derivatives.weight_gradients import WeightGradients
from hetsim.support.arrays import Array

Gains = dict[Schedule, float]
"""How much each of a system's schedules rises when a parameter does by 1."""


class Functional(Protocol):
    """A differentiable function of the probabilities x and of a system's weights and schedules."""

    @property
    def time(self) -> float:
        """The time at which it reads the schedules."""

    def state_gradient(self) -> Array:
        """The gradient in one object's probabilities, (adjoint, row, state)."""

    def add_weight_gradients(self, gradients: WeightGradients) -> None:
        """Add the gradient in the traced weights."""

    def schedule_slope(self, gains: Gains) -> Array:
        """The derivative (adjoint,) in a parameter that raises the schedules at these rates."""


def total_state_gradient(functionals: list[Functional]) -> Array:
    """The `state_gradient` of a sum of functionals."""
    return np.sum([functional.state_gradient() for functional in functionals], axis=0)


@dataclass(frozen=True, eq=False)
class ReadObservable:
    """`scale` times one entry of a system's observable."""

    system: System
    name: str
    entry: int
    x: Array
    time: float
    scale: float = 1.0

    def state_gradient(self) -> Array:
        observable = self.system.observables[self.name]
        gradient = self.system.weights[list(observable.weights)].T @ self._occupancy_gradient
        for pairs, slope in zip(observable.extras, self._variable_gradient[len(observable.table) :]):
            gradient += slope * pairs.gradient(self.x)
        return gradient[None]

    def add_weight_gradients(self, gradients: WeightGradients) -> None:
        observable = self.system.observables[self.name]
        for vector, by_state in zip(observable.weights, self._occupancy_gradient):
            gradients.add_product((vector,), (self.x @ by_state)[None])
        for pairs, slope in zip(observable.extras, self._variable_gradient[len(observable.table) :]):
            gradients.add_pairs(pairs.trace, slope * self.x[None, :, pairs.source], self.x[None, :, pairs.partner])

    def schedule_slope(self, gains: Gains) -> Array:
        terms = [term for term in getattr(self.system.observables[self.name], "terms", ()) if term.entry == self.entry]
        slopes = (_slope(term.formula, self._variables[list(term.variables)], self.time, gains) for term in terms)
        return np.array([self.scale * sum(slopes)])

    @cached_property
    def _variables(self) -> Array:
        return self.system.variables(self.system.observables[self.name], self.x, self.system.occupancy(self.x))

    @cached_property
    def _variable_gradient(self) -> Array:
        """dg/dz, for the observable's variables z."""
        z = self._variables
        changes = self.system.observables[self.name].change(z, np.eye(len(z)), self.time)
        return self.scale * changes[:, self.entry]

    @cached_property
    def _occupancy_gradient(self) -> Array:
        """The derivative of g in the total weight in each state, (the observable's weight vector, state)."""
        table = self.system.observables[self.name].table
        return np.tensordot(self._variable_gradient[: len(table)], table, 1)


@dataclass(frozen=True, eq=False)
class WeightedFlow:
    """The sum over objects k and channels c of  worth[k, c] density[k, c] rate[c].

    Attributes:
        drift: The mean field equations at the point.
        worth: What one move is worth, (adjoint, row, channel).
    """

    drift: Drift
    worth: Array

    @classmethod
    def of_adjoint(cls, drift: Drift, adjoint: Array) -> "WeightedFlow":
        """lambda . f(x), whose gradient in x is J^T lambda. A move is worth the rise in `adjoint` that it makes."""
        return cls(drift, _times(adjoint, drift.terms.steps.T))

    @property
    def time(self) -> float:
        return self.drift.time

    def state_gradient(self) -> Array:
        """An object acts by its own flows, by the fields, and as the partner of others."""
        drift, terms = self.drift, self.drift.terms
        gradient = _times(self.worth * drift.exit_rates, np.eye(terms.system.states)[terms.sources])
        field_slopes = terms.field_weights
        if terms.has_ties:
            field_slopes = field_slopes * terms.field_powers * self._watched ** (terms.field_powers - 1)
        for own, by_field in zip(gradient, self._field_gradient):
            own += field_slopes @ (by_field[:, None] * terms.field_states.T)
        for channel, partner in terms.partners.items():
            gradient[:, :, partner.source] += self._worth_per_weight(channel) @ partner.matrix
        return gradient

    def add_weight_gradients(self, gradients: WeightGradients) -> None:
        """A weight acts as a mover's, as part of a field, or as an entry of a matrix."""
        drift, terms = self.drift, self.drift.terms
        groups = [tuple(mover.weights for mover in channel.movers) for channel in terms.channels]
        for vectors, channels in gradients.traced_among(groups).items():
            flows_per_weight = drift.x[:, terms.sources[channels]] ** terms.powers[channels] * drift.rates[channels]
            gradients.add_product(vectors, np.einsum("akc,kc->ak", self.worth[:, :, channels], flows_per_weight))
        for vectors, fields in gradients.traced_among([field.weights for field in terms.fields]).items():
            watched = self._watched[:, fields] ** terms.field_powers[fields]
            gradients.add_product(vectors, self._field_gradient[:, fields] @ watched.T)

        # The channels of matrix rules come in the order of the rules, and of each rule's movers that change state.
        sides = [
            (jump, is_second)
            for jump in terms.system.jumps
            for is_second, mover in enumerate(jump.movers)
            if jump.matrix is not None and mover.source != mover.target
        ]
        for (channel, partner), (jump, is_second) in zip(terms.partners.items(), sides, strict=True):
            own, others = self._worth_per_weight(channel), drift.x[None, :, partner.source]
            gradients.add_pairs(jump.trace, *((others, own) if is_second else (own, others)))

    def schedule_slope(self, gains: Gains) -> Array:
        """A schedule acts through the factors, which are the first variables of the rates."""
        drift, terms = self.drift, self.drift.terms
        factors, fields = zip(terms.factors, terms.factor_fields), np.maximum(drift.fields, 0)
        slopes = [_slope(factor.formula, fields[own], drift.time, gains) for factor, own in factors]
        return self._by_rate @ (terms.gradients(drift.variables)[:, : len(slopes)] @ slopes)

    @cached_property
    def _by_rate(self) -> Array:
        """The derivative of the sum in each channel's rate, (adjoint, channel)."""
        return np.einsum("akc,kc->ac", self.worth, self.drift.counts[:, None] * self.drift.densities)

    @cached_property
    def _watched(self) -> Array:
        """Each row's probability of being in each field's states, (row, field)."""
        return self.drift.x @ self.drift.terms.field_states

    @cached_property
    def _field_gradient(self) -> Array:
        """The derivative of the sum in each field, (adjoint, field)."""
        return self._by_rate @ self.drift.rate_gradients

    def _worth_per_weight(self, channel: int) -> Array:
        """The derivative of the sum in each row's weight in a channel of a matrix rule, (adjoint, row)."""
        drift = self.drift
        return self.worth[:, :, channel] * (drift.rates[channel] * drift.x[:, drift.terms.sources[channel]])


def _slope(formula: Formula, fields: Array, time: float, gains: Gains) -> float:
    """The derivative of a formula in a parameter that raises the schedules at these rates."""
    own = [gains[schedule] for schedule in formula.schedules]
    if not any(own):
        return 0.0
    inputs = np.array([*fields, *(schedule.at(time) for schedule in formula.schedules)])
    return float(formula.in_schedules(len(fields)).jet(inputs, time, 1).gradient[len(fields) :] @ own)


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one matrix product, which is much faster than one for each adjoint."""
    adjoints, rows, inner = stack.shape
    return (stack.reshape(adjoints * rows, inner) @ matrix).reshape(adjoints, rows, matrix.shape[1])
