"""The rules as polynomials.

A *field* is a weighted sum over all objects, such as the number that are infectious. A *channel* is one way for one
object to move. Object k uses channel c at the rate

    density[k, c] * rate[c],    density[k, c] = weight[k, c] * x[k, source[c]] ** power[c].

rate[c] is the same for all objects. It is a polynomial in a few *variables*: first the rules' *factors*, which are
formulas of the fields and of time, and then the fields themselves. Every derivative that the approximations need
follows from these polynomials by the chain rule.

A power is 1 unless a rule has *ties*: movers that share a source state. Those must be distinct objects, so the terms
in which they are the same object are subtracted, and such a term holds a power of that object's probability.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hetsim.approx.equations.jacobian import DENSE_SOLVES
from hetsim.approx.equations.polynomials import Monomial, Polynomials
from hetsim.approx.equations.singular import capped_factors
from hetsim.core.compiled.formula import is_rate
from hetsim.core.compiled.system import Factor, Field, Jump, Mover, System, coincidences
from hetsim.support.arrays import Array
from hetsim.support.work import CALL

REMEMBERED_ROWS = 1_000
"""`Terms.of` remembers systems up to this many rows. Larger ones would hold much memory, and gain little."""
DENSE_STATES = 100
"""Up to this many states, a dense product with the steps takes less time than making a sparse matrix of them."""

Coefficients = dict[tuple[tuple[int, ...], tuple[int, ...]], float]
"""The coefficient of each monomial, by its channels and by its variables, each repeated as often as its exponent."""


class Sum(NamedTuple):
    """A field: `scale` times the sum over objects of the product of `weights` and P(in `states`) ** power."""

    weights: tuple[int, ...]
    states: tuple[int, ...]
    power: int = 1
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Partner:
    """The other object of a matrix rule. `matrix` has the mover on its rows and the partner on its columns."""

    matrix: sparse.csr_array
    source: int
    target: int


class Channel(NamedTuple):
    """One way for one object to move. It has several `movers` only in a term that subtracts a tie."""

    movers: tuple[Mover, ...]
    partner: Partner | None = None


class Structure:
    """The part of `Terms` that follows from the rules alone, whatever the rows are. See there for its attributes."""

    def __init__(self, jumps: tuple[Jump, ...], factors: tuple[Factor, ...], states: int) -> None:
        self._factor_numbers = {factor: number for number, factor in enumerate(factors)}
        self._fields: dict[Sum, int] = {}
        self._channels: dict[Channel, int] = {}
        self._rates: Coefficients = defaultdict(float)
        self._pair_rates: Coefficients = defaultdict(float)
        for jump in jumps:
            if jump.matrix is None:
                self._add_product_rule(jump)
            else:
                self._add_matrix_rule(jump, jump.matrix)
        self.factor_fields = [np.array(list(map(self._field, factor.fields)), np.int64) for factor in factors]
        self.channels, self.fields = list(self._channels), list(self._fields)
        self.variable_count = len(factors) + len(self.fields)
        self.rates = Polynomials(_monomials(self._rates), (len(self.channels),))

        self.steps = np.zeros((len(self.channels), states))
        for step, channel in zip(self.steps, self.channels):
            for mover in channel.movers:
                step[mover.target] += 1
                step[mover.source] -= 1
        self.sources = np.array([channel.movers[0].source for channel in self.channels], np.int64)
        self.powers = np.array([len(channel.movers) for channel in self.channels], np.int64)
        self.partners = {number: c.partner for number, c in enumerate(self.channels) if c.partner is not None}

        self.field_powers = np.array([field.power for field in self.fields], np.int64)
        self.field_states = np.zeros((states, len(self.fields)))
        for number, field in enumerate(self.fields):
            self.field_states[field.states, number] = field.scale
        self.has_ties = bool((self.powers > 1).any() or (self.field_powers > 1).any())

    @cached_property
    def pair_rates(self) -> Polynomials:
        return Polynomials(_monomials(self._pair_rates), (len(self.channels),) * 2)

    @cached_property
    def step_matrix(self) -> Any:
        """The steps as (state, channel). A step has two entries or so, so with many states the matrix is sparse."""
        return sparse.csr_array(self.steps.T) if self.steps.shape[1] > DENSE_STATES else self.steps.T

    @cached_property
    def gradients(self) -> Polynomials:
        """The first derivatives of the rates, (channel, variable)."""
        return self.rates.gradient(self.variable_count)

    @cached_property
    def hessians(self) -> Polynomials:
        """The second derivatives of the rates, (channel, variable, variable)."""
        return self.gradients.gradient(self.variable_count)

    def _add_product_rule(self, jump: Jump) -> None:
        """Seen from one mover, the sum over each other mover is a field. So is it, seen from a pair of movers."""
        shared = self._shared_variables(jump)
        for sign, objects in coincidences(jump.movers):
            moving = [at for at, movers in enumerate(objects) if any(m.source != m.target for m in movers)]
            as_fields = {
                at: self._variable(_sum_over(own)) for at, own in enumerate(objects) if moving not in ([], [at])
            }
            channels = {at: self._channel(Channel(objects[at])) for at in moving}
            for size, monomials in ((1, self._rates), (2, self._pair_rates)):
                for chosen in permutations(moving, size):
                    others = [variable for at, variable in as_fields.items() if at not in chosen]
                    output = tuple(channels[at] for at in chosen)
                    monomials[output, tuple(sorted(others + shared))] += sign * jump.constant

    def _add_matrix_rule(self, jump: Jump, matrix: sparse.csr_array) -> None:
        """Each of the two movers that changes state gets a channel, with the other as its partner."""
        for mover, other, oriented in zip(jump.movers, jump.movers[::-1], (matrix, matrix.T)):
            if mover.source != mover.target:
                channel = self._channel(Channel((mover,), Partner(oriented, other.source, other.target)))
                self._rates[(channel,), tuple(self._shared_variables(jump))] += jump.constant

    def _shared_variables(self, jump: Jump) -> list[int]:
        """The variables that multiply a jump's rate whoever moves: what it watches, and its factor."""
        factors = [] if jump.factor is None else [self._factor_numbers[jump.factor]]
        return [*factors, *map(self._variable, jump.watchers)]

    def _variable(self, field: Sum | Field) -> int:
        """The number of a field among the variables."""
        return len(self._factor_numbers) + self._field(field)

    def _channel(self, channel: Channel) -> int:
        """The number of a channel, which is added if it is new."""
        return self._channels.setdefault(channel, len(self._channels))

    def _field(self, field: Sum | Field) -> int:
        """The number of a field, which is added if it is new."""
        own = field if isinstance(field, Sum) else Sum((field.weights,), field.states, 1, field.scale)
        return self._fields.setdefault(own, len(self._fields))


_remembered_structures = lru_cache(maxsize=8)(Structure)
"""One call solves the same rules on several sets of rows: merged, coarsened, and as they are."""


def _sum_over(movers: tuple[Mover, ...]) -> Sum:
    """The sum over all objects that could play these movers at once."""
    return Sum(tuple(sorted(mover.weights for mover in movers)), (movers[0].source,), len(movers))


def _monomials(coefficients: Coefficients) -> list[Monomial]:
    return [
        Monomial(output, coefficient, {variable: variables.count(variable) for variable in variables})
        for (output, variables), coefficient in coefficients.items()
    ]


class Terms:
    """A system's channels and fields, and the polynomials between them.

    Attributes:
        steps: The change that each channel makes in its object's probabilities, (channel, state).
        sources, powers: The state that each channel leaves, and the power of its probability.
        rates: The rate of each channel.
        pair_rates: (channel, channel). Two objects move together at this rate times both of their densities.
        partners: For each channel of a matrix rule, its partner.
        field_states: What each state adds to each field, (state, field).
        factors: The system's factors, with those that are singular capped.
        factor_fields: For each factor, the numbers of the fields that its formula takes.
        is_local: Whether each field counts a few distinct objects, and there are as many fields as objects. The
            effect through the fields is then a sparse matrix, as that through partners is, and not one of low rank.
        work: The array entries that one evaluation of the drift touches.
    """

    def __init__(self, system: System) -> None:
        self.system, self.factors = system, capped_factors(system)
        build = Structure if system.has_matrix else _remembered_structures  # a matrix may hold much memory
        self.structure = shared = build(system.jumps, tuple(system.factors), system.states)
        self.channels, self.steps, self.partners = shared.channels, shared.steps, shared.partners
        self.sources, self.powers, self.has_ties = shared.sources, shared.powers, shared.has_ties
        self.fields, self.field_powers, self.field_states = shared.fields, shared.field_powers, shared.field_states
        self.rates, self.factor_fields, self.variable_count = shared.rates, shared.factor_fields, shared.variable_count
        entries = sum(partner.matrix.nnz for partner in self.partners.values())
        steps_of_formulas = sum(len(factor.formula.steps) for factor in self.factors)
        self.work = system.rows * len(self.channels) + self.rates.work + entries / 4 + steps_of_formulas * CALL / 4
        has_many_fields = len(self.fields) >= system.objects == system.rows > DENSE_SOLVES / system.states
        self.is_local = has_many_fields and np.count_nonzero(self.field_weights) < self.field_weights.size / 10

    @property
    def is_coupled(self) -> bool:
        """Whether the Jacobian has a sparse part, so that solves with it are iterative."""
        return bool(self.partners or self.is_local)

    @property
    def pair_rates(self) -> Polynomials:
        return self.structure.pair_rates

    @property
    def gradients(self) -> Polynomials:
        return self.structure.gradients

    @property
    def hessians(self) -> Polynomials:
        return self.structure.hessians

    @staticmethod
    def of(system: System) -> "Terms":
        """The terms of a system. Those of the last few small systems are remembered, since one call asks often."""
        return _remembered_terms(system) if system.rows <= REMEMBERED_ROWS else Terms(system)

    @cached_property
    def channel_weights(self) -> Array:
        """Each row's weight in each channel, (row, channel)."""
        return self.products([tuple(mover.weights for mover in channel.movers) for channel in self.channels])

    @cached_property
    def field_weights(self) -> Array:
        """Each row's weight in each field, (row, field)."""
        return self.products([field.weights for field in self.fields])

    def fields_at(self, x: Array) -> Array:
        """The fields (..., field) at the probabilities x, (..., row, state)."""
        watched = x @ self.field_states
        if self.has_ties:
            watched = watched**self.field_powers
        return self.system.counts.astype(float) @ (self.field_weights * watched)

    def variables(self, fields: Array, time: Any) -> Array:
        """The variables (variable, ...) for the fields (field, ...).

        A factor that is negative or not finite counts as 0, since a solver's trial step may go where the true path
        does not. `Drift.require_rates` checks the true path.
        """
        if not self.factors:
            return fields
        values = np.array(
            [factor.formula(np.maximum(fields[own], 0), time) for factor, own in zip(self.factors, self.factor_fields)]
        )
        return np.concatenate([np.where(is_rate(values), values, 0), fields])

    def products(self, groups: Sequence[tuple[int, ...]]) -> Array:
        """For each group of weight vectors, their product: (row, group)."""
        products = np.empty((len(groups), self.system.rows))
        for product, vectors in zip(products, groups):
            self.system.weights[list(vectors)].prod(axis=0, out=product)
        return np.ascontiguousarray(products.T)


_remembered_terms = lru_cache(maxsize=8)(Terms)
