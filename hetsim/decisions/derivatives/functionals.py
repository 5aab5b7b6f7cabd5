"""The functions of the mean field that an adjoint solve differentiates, each at one point (x, time).

There are two kinds. A `ReadObservable` is an observable g(x). A `WeightedFlow` adds up the flows of a system's
channels, each times a gain; lambda . f(x) is one, for the adjoint lambda and the drift f.

Each gives its gradient in x, its gradient in the weights that follow from a parameter, and its value under a slightly
different system. Gradients are those for one object of a row, so that they do not depend on how rows were merged.
Their first axis has an entry for each adjoint that is being solved, which is one for each output time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.core.compiled.system import System
from hetsim.decisions.derivatives.weight_gradients import WeightGradients
from hetsim.support.arrays import Array


class Functional(Protocol):
    """A differentiable function of the probabilities x and of a system's weights."""

    def state_gradient(self) -> Array:
        """The gradient in one object's probabilities, (adjoint, row, state)."""

    def add_weight_gradients(self, gradients: WeightGradients) -> None:
        """Add the gradient in the traced weights."""

    def value_under(self, terms: Terms) -> Array:
        """The value at the same x under a system with the same rows and states, (adjoint,)."""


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

    def value_under(self, terms: Terms) -> Array:
        observable = terms.system.observables[self.name]
        return self.scale * observable.value(self._variables(terms.system), self.time)[[self.entry]]

    def _variables(self, system: System) -> Array:
        return system.variables(system.observables[self.name], self.x, system.occupancy(self.x))

    @cached_property
    def _variable_gradient(self) -> Array:
        """dg/dz, for the observable's variables z."""
        z = self._variables(self.system)
        changes = self.system.observables[self.name].change(z, np.eye(len(z)), self.time)
        return self.scale * changes[:, self.entry]

    @cached_property
    def _occupancy_gradient(self) -> Array:
        """The derivative of g in the total weight in each state, (the observable's weight vector, state)."""
        table = self.system.observables[self.name].table
        return np.tensordot(self._variable_gradient[: len(table)], table, 1)


@dataclass(frozen=True, eq=False)
class WeightedFlow:
    """The sum over objects k and channels c of  gain[k, c] density[k, c] rate[c].

    Attributes:
        drift: The mean field equations at the point.
        gains_for: Gives the gains, (adjoint, row, channel), for the channels of any system.
    """

    drift: Drift
    gains_for: Callable[[Terms], Array]

    @classmethod
    def of_adjoint(cls, drift: Drift, adjoint: Array) -> "WeightedFlow":
        """lambda . f(x), whose gradient in x is J^T lambda. A move gains the rise in `adjoint` that it makes."""
        return cls(drift, lambda terms: _times(adjoint, terms.steps.T))

    def state_gradient(self) -> Array:
        """An object acts by its own flows, by the fields, and as the partner of others."""
        drift, terms = self.drift, self.drift.terms
        gradient = _times(self._gains * drift.exit_rates, np.eye(terms.system.states)[terms.sources])
        field_slopes = terms.field_weights
        if terms.has_ties:
            field_slopes = field_slopes * terms.field_powers * self._watched ** (terms.field_powers - 1)
        for own, by_field in zip(gradient, self._field_gradient):
            own += field_slopes @ (by_field[:, None] * terms.field_states.T)
        for channel, partner in terms.partners.items():
            gradient[:, :, partner.source] += self._gain_per_weight(channel) @ partner.matrix
        return gradient

    def add_weight_gradients(self, gradients: WeightGradients) -> None:
        """A weight acts as a mover's, as part of a field, or as an entry of a matrix."""
        drift, terms = self.drift, self.drift.terms
        groups = [tuple(mover.weights for mover in channel.movers) for channel in terms.channels]
        for vectors, channels in gradients.traced_among(groups).items():
            flows_per_weight = drift.x[:, terms.sources[channels]] ** terms.powers[channels] * drift.rates[channels]
            gradients.add_product(vectors, np.einsum("akc,kc->ak", self._gains[:, :, channels], flows_per_weight))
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
            own, others = self._gain_per_weight(channel), drift.x[None, :, partner.source]
            gradients.add_pairs(jump.trace, *((others, own) if is_second else (own, others)))

    def value_under(self, terms: Terms) -> Array:
        drift = Drift(terms, self.drift.x, self.drift.time)
        flows = drift.counts[:, None] * drift.densities * drift.rates
        return np.tensordot(self.gains_for(terms), flows, 2)

    @cached_property
    def _gains(self) -> Array:
        return self.gains_for(self.drift.terms)

    @cached_property
    def _watched(self) -> Array:
        """Each row's probability of being in each field's states, (row, field)."""
        return self.drift.x @ self.drift.terms.field_states

    @cached_property
    def _field_gradient(self) -> Array:
        """The derivative of the sum in each field, (adjoint, field)."""
        drift = self.drift
        by_rate = np.einsum("akc,kc->ac", self._gains, drift.counts[:, None] * drift.densities)
        return by_rate @ drift.rate_gradients

    def _gain_per_weight(self, channel: int) -> Array:
        """The derivative of the sum in each row's weight in a channel of a matrix rule, (adjoint, row)."""
        drift = self.drift
        return self._gains[:, :, channel] * (drift.rates[channel] * drift.x[:, drift.terms.sources[channel]])


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one matrix product, which is much faster than one for each adjoint."""
    adjoints, rows, inner = stack.shape
    return (stack.reshape(adjoints * rows, inner) @ matrix).reshape(adjoints, rows, matrix.shape[1])
