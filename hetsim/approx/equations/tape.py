"""A system's equations as tables, which the kernels of `kernels.py` read. A new model therefore compiles nothing.

All that objects share is worked out on a *tape*: a list of operations on numbered values, its *nodes*. The inputs are
constants, schedules and *occupancies*, which are weighted sums of one state's probability over all objects. From
those the tape computes the fields, the rules' formulas, and at last the rate of each channel (see `terms.py`).
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hetsim.approx.equations.polynomials import Monomial
from hetsim.approx.equations.terms import REMEMBERED_ROWS, Partner, Sum, Terms
from hetsim.core.compiled.formula import Formula, Op
from hetsim.core.spec.schedule import Schedule
from hetsim.support.arrays import Array

ONE = 0
"""The node that holds the number 1."""
AT_LEAST_ZERO, AS_RATE = max(Op) + 1, max(Op) + 2
"""Two operations beyond those of formulas, for what goes into a formula and what comes out. See `Terms.variables`."""


def _record(wholes: str, reals: str = "") -> np.dtype:
    """A record with these whole and real numbers."""
    return np.dtype([(name, np.int64) for name in wholes.split()] + [(name, float) for name in reals.split()], True)


OCCUPANCY = _record("node weights state power")
"""node = the sum over objects of weights * x[state] ** power."""
OPERATION = _record("node op left right", "coefficient")
"""node += coefficient * op(left, right)."""
CHANNEL = _record(
    "rate weights source first_target last_target first_pair last_pair has_partner first_row partner_source "
    "partner_target"
)
"""A channel. `rate` is a node. Its movers' targets and its pairs are ranges of those tables, which exclude the last.
Its matrix, if it has a partner, starts at `first_row` of the stacked matrices."""
PAIR = _record("node channel", "coefficient")
"""An object of `channel` moves together with the channel that owns this entry, at the rate coefficient * node."""


class Tables(NamedTuple):
    """The tape and the channels.

    Attributes:
        counts: The objects in each row.
        row_starts, partners, partner_weights: The matrices of all channels, stacked as one CSR matrix.
    """

    occupancies: Array
    operations: Array
    channels: Array
    targets: Array
    pairs: Array
    counts: Array
    row_starts: Array
    partners: Array
    partner_weights: Array


class Tape:
    """Writes the tables of a system.

    Attributes:
        tables: The tables.
        weights: Products of the system's weight vectors, (product, row). A channel with a partner has a row of zeros.
        constants: What each node holds before the tape runs: its constant, or else 0.
        schedules: The schedules that the rates read. Their nodes follow the node ONE.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self.schedules: list[Schedule] = list(dict.fromkeys(s for f in terms.factors for s in f.formula.schedules))
        self._constants = [1.0] + [0.0] * len(self.schedules)
        self._occupancies: list[tuple[int, ...]] = []
        self._operations: list[tuple[float, ...]] = []
        self._weights: dict[tuple[tuple[int, ...], Partner | None], int] = {}
        self._sums: dict[tuple[object, ...], int] = {}
        self._results: dict[tuple[int, int, int], int] = {}

        # Short sums go first, so that longer ones can build on them.
        by_length = sorted(terms.fields, key=lambda field: len(field.states))
        nodes = {field: self._field(field) for field in by_length}
        fields = [nodes[field] for field in terms.fields]
        factors = [
            self._formula(factor.formula, [fields[number] for number in own])
            for factor, own in zip(terms.factors, terms.factor_fields)
        ]
        self._variables = factors + fields

        channels, targets, pairs = self._channels(self._rates())
        self.constants = np.array(self._constants)
        self.weights = np.ascontiguousarray(terms.products([vectors for vectors, _ in self._weights]).T)
        self.weights[[partner is not None for _, partner in self._weights]] = 0
        self.tables = Tables(
            np.array(self._occupancies, OCCUPANCY),
            np.array(self._operations, OPERATION),
            channels,
            targets,
            pairs,
            terms.system.counts.astype(float),
            *_stacked_matrices(terms),
        )

    @staticmethod
    def of(terms: Terms) -> "Tape":
        """The tape of a system's terms. Those of the last few small systems are remembered, as in `Terms.of`."""
        return _remembered_tapes(terms) if terms.system.rows <= REMEMBERED_ROWS else Tape(terms)

    def _field(self, field: Sum) -> int:
        """The node of a field."""
        total = self._sum(field.weights, field.power, field.states)
        return total if field.scale == 1 else self._apply(Op.MULTIPLY, total, self._node(field.scale))

    def _sum(self, weights: tuple[int, ...], power: int, states: tuple[int, ...]) -> int:
        """The node that adds the occupancies of these states. The tails of a queue take one addition each."""
        if (weights, power, states) in self._sums:
            return self._sums[weights, power, states]
        node = self._sums[weights, power, states] = self._node()
        if len(states) == 1:
            self._occupancies.append((node, self._weight_product(weights), states[0], power))
            return node
        if (weights, power, states[1:]) in self._sums:
            parts = [states[:1], states[1:]]
        elif (weights, power, states[:-1]) in self._sums:
            parts = [states[:-1], states[-1:]]
        else:
            parts = [(state,) for state in states]
        for part in parts:
            self._operations.append((node, Op.MULTIPLY, self._sum(weights, power, part), ONE, 1.0))
        return node

    def _formula(self, formula: Formula, fields: Sequence[int]) -> int:
        """The node of a factor, whose formula reads the nodes `fields`."""
        stack = []
        for op, operand in formula.steps:
            if op == Op.CONSTANT:
                stack.append(self._node(operand))
            elif op == Op.FIELD:
                stack.append(self._apply(AT_LEAST_ZERO, fields[int(operand)]))
            elif op == Op.SCHEDULE:
                stack.append(ONE + 1 + self.schedules.index(formula.schedules[int(operand)]))
            elif op.arity == 1:
                stack.append(self._apply(op, stack.pop()))
            else:
                right = stack.pop()
                stack.append(self._apply(op, stack.pop(), right))
        return self._apply(AS_RATE, stack.pop())

    def _rates(self) -> list[int]:
        """The node of each channel's rate, which is a sum of monomials."""
        rates = [self._node() for _ in self._terms.channels]
        for monomial in self._terms.rates.monomials:
            (channel,) = monomial.output
            *others, last = self._powers(monomial) or [ONE]
            self._operations.append((rates[channel], Op.MULTIPLY, self._product(others), last, monomial.coefficient))
        return rates

    def _channels(self, rates: list[int]) -> tuple[Array, Array, Array]:
        """The tables of the channels, of their targets and of their pairs."""
        terms = self._terms
        pairs_of: list[list[tuple[int, int, float]]] = [[] for _ in terms.channels]
        for monomial in terms.pair_rates.monomials:
            first, second = monomial.output
            pairs_of[first].append((self._product(self._powers(monomial)), second, monomial.coefficient))

        channels, targets, pairs, stacked_rows = [], list[int](), list[tuple[int, int, float]](), 0
        for (movers, partner), rate, own_pairs in zip(terms.channels, rates, pairs_of):
            weights = self._weight_product(tuple(mover.weights for mover in movers), partner)
            ranges = len(targets), len(targets) + len(movers), len(pairs), len(pairs) + len(own_pairs)
            matrix = (0, 0, 0, 0) if partner is None else (1, stacked_rows, partner.source, partner.target)
            channels.append((rate, weights, movers[0].source, *ranges, *matrix))
            targets += [mover.target for mover in movers]
            pairs += own_pairs
            stacked_rows += 0 if partner is None else terms.system.rows
        return np.array(channels, CHANNEL), np.array(targets, np.int64), np.array(pairs, PAIR)

    def _powers(self, monomial: Monomial) -> list[int]:
        """The nodes whose product is a monomial, but for its coefficient."""
        nodes = []
        for variable, exponent in monomial.exponents.items():
            base = self._variables[variable]
            nodes += [base] * exponent if exponent <= 2 else [self._apply(Op.POWER, base, self._node(exponent))]
        return nodes

    def _product(self, nodes: Sequence[int]) -> int:
        product, *others = nodes or [ONE]
        for node in others:
            product = self._apply(Op.MULTIPLY, product, node)
        return product

    def _apply(self, op: int, left: int, right: int = ONE) -> int:
        """The node that holds op(left, right). An operation that is on the tape already is not written again."""
        if (op, left, right) not in self._results:
            node = self._results[op, left, right] = self._node()
            self._operations.append((node, op, left, right, 1.0))
        return self._results[op, left, right]

    def _node(self, constant: float = 0.0) -> int:
        self._constants.append(constant)
        return len(self._constants) - 1

    def _weight_product(self, vectors: tuple[int, ...], partner: Partner | None = None) -> int:
        return self._weights.setdefault((vectors, partner), len(self._weights))


_remembered_tapes = lru_cache(maxsize=8)(Tape)


def _stacked_matrices(terms: Terms) -> tuple[Array, Array, Array]:
    """The matrices of all channels, one below the other: where each row starts, its columns and its entries.

    Unsigned numbers spare the kernels a test for negative indices in their busiest loop.
    """
    matrices = [partner.matrix.tocsr() for partner in terms.partners.values()]
    starts, offset = [np.zeros(1, np.int64)], 0
    for matrix in matrices:
        starts.append(matrix.indptr[1:].astype(np.int64) + offset)
        offset += matrix.nnz
    return (
        np.concatenate(starts).astype(np.uint64),
        np.concatenate([np.zeros(0, np.uint32), *(matrix.indices.astype(np.uint32) for matrix in matrices)]),
        np.concatenate([np.zeros(0), *(matrix.data for matrix in matrices)]),
    )
