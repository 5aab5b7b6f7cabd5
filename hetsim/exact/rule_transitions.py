"""The transitions that rules give: each rule is tried in each state, with every tuple of objects that can play it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hetsim.core.compiled.formula import is_rate
from hetsim.core.compiled.system import Factor, Field, Jump, System
from hetsim.exact.explorer import Transitions
from hetsim.exact.state_table import StateTable, insert, word
from hetsim.support.arrays import Array
from hetsim.support.jit import inline, kernel

TRANSITIONS_PER_CALL = 500_000
"""The kernel returns after this many, which takes a fraction of a second, so that Ctrl-C is heard."""


class _Rule(NamedTuple):
    """One rule as the kernel reads it.

    Attributes:
        sources, targets: The states of each mover.
        weights: (mover, object).
        watched: What each object adds to each watched field, (watcher, object, state).
        pointers, partners, pair_rates: The matrix of a rule that has one, in compressed sparse rows.
        counted: Whether each of the counted totals counts the rule's jumps.
    """

    constant: float
    sources: Array
    targets: Array
    weights: Array
    watched: Array
    has_matrix: bool
    pointers: Array
    partners: Array
    pair_rates: Array
    counted: Array


class _Buffer(NamedTuple):
    """Where the kernel writes transitions, and its scratch space for the state after a jump."""

    origins: Array
    destinations: Array
    rates: Array
    after: Array

    @classmethod
    def of(cls, transitions: int, objects: int) -> "_Buffer":
        origins, destinations = np.empty((2, transitions), np.int32)
        return cls(origins, destinations, np.empty(transitions), np.empty(objects, np.uint16))


class RuleDynamics:
    """The `Dynamics` of a system's rules. A state has one column for each object, and then one for each total.

    Args:
        system: The rules, on rows that go in the order of their lumps.
        lumps: The lump of each row.
        totals: The numbers of the cumulative flows whose jumps so far are part of the state.
    """

    def __init__(self, system: System, lumps: Array, totals: Sequence[int] = ()) -> None:
        self.system, self.totals = (system.with_idle_jumps if totals else system).expanded(), totals
        self.lumps = np.append(np.repeat(lumps, system.counts), lumps[-1] + 1 + np.arange(len(totals)))
        self.start = np.append(self.system.initial, np.zeros(len(totals), int))
        self._rules = [(self._rule(jump), jump.factor) for jump in self.system.jumps if jump.constant > 0]
        self._varying = {factor for factor in self.system.factors if factor.formula.schedules}
        self._buffer = _Buffer.of(TRANSITIONS_PER_CALL, len(self.start))

    def transitions(self, table: StateTable, origins: range, going: Array) -> Iterator[Transitions]:
        states = table.states[origins.start : origins.stop]
        ones, scales = 1.0 * going, dict[Factor, Array]()
        present = (
            set(np.flatnonzero(np.bincount(states[going].ravel())).tolist()) if len(self._rules) > len(states) else None
        )
        for rule, factor in self._rules:
            if present is not None and not present.issuperset(
                rule.sources.tolist()
            ):  # a long, thin chain has many such
                continue
            if factor is None or factor in self._varying:
                yield from self._of_one_rule(table, rule, origins, ones, factor)
                continue
            if factor not in scales:
                values = factor.formula(self.fields(factor, states), 0.0)
                sound = np.where(is_rate(values), values, np.inf)  # infinity shows if the rule can fire
                scales[factor] = np.where(going, sound, 0.0)
            found = list(self._of_one_rule(table, rule, origins, scales[factor], None))
            at_fault = [piece.origins[piece.rates.argmax()] for piece in found if np.isinf(piece.rates).any()]
            if not at_fault:
                yield from found
            elif self._varying:
                # A rate that changes with time is listed even where it is always 0, so the chain may never reach this
                # state. From here on the factor counts as varying, and is judged by the chain's distribution.
                self._varying.add(factor)
                yield from self._of_one_rule(table, rule, origins, ones, factor)
            else:
                raise factor.fault(self.fields(factor, table.states[at_fault[:1]])[:, 0], 0.0)

    def fields(self, factor: Factor, states: Array) -> Array:
        found = np.zeros((len(factor.fields), len(states)))
        for values, field in zip(found, factor.fields):
            _sum_over_objects(self._contributions(field), states, values)
            values *= field.scale
        return found

    def object_states(self, states: Array) -> Array:
        return states

    def _of_one_rule(
        self, table: StateTable, rule: _Rule, origins: range, scales: Array, varying: Factor | None
    ) -> Iterator[Transitions]:
        """The rule's jumps out of these states, one full buffer at a time. `scales` multiplies each state's rates."""
        first, movers = origins.start, np.empty(len(rule.sources), np.int64)
        while first < origins.stop:
            buffer = self._buffer
            reached, written = _expand(table, rule, scales[first - origins.start :], first, buffer, movers)
            if reached == first:  # one state alone overflows the buffer
                self._buffer = _Buffer.of(4 * len(buffer.rates), len(buffer.after))
            elif written:
                ends = buffer.origins[:written].copy(), buffer.destinations[:written].copy()
                yield Transitions(*ends, buffer.rates[:written].copy(), varying)
            first = reached

    def _contributions(self, field: Field) -> Array:
        """What each object adds to a field before that is scaled, (object, state)."""
        contributions = np.zeros((self.system.rows, self.system.states))
        contributions[:, field.states] = self.system.weights[field.weights][:, None]
        return contributions

    def _rule(self, jump: Jump) -> _Rule:
        sources, targets, weights = np.array(jump.movers, np.int64).T.copy()
        watched = np.zeros((len(jump.watchers), self.system.rows, self.system.states))
        for contributions, field in zip(watched, jump.watchers):
            contributions[:] = field.scale * self._contributions(field)
        matrix = (sparse.csr_array((1, 1)) if jump.matrix is None else jump.matrix).sorted_indices()
        return _Rule(
            constant=float(jump.constant),
            sources=sources,
            targets=targets,
            weights=self.system.weights[weights],
            watched=watched,
            has_matrix=jump.matrix is not None,
            pointers=matrix.indptr.astype(np.int64),
            partners=matrix.indices.astype(np.int64),
            pair_rates=matrix.data,
            counted=np.array([jump.totals >> number & 1 for number in self.totals], bool),
        )


@kernel
def _sum_over_objects(contributions: Array, states: Array, sums: Array) -> None:
    for index in range(len(states)):
        sums[index] = _field(contributions, states[index])


@inline
def _field(contributions: Array, state: Array) -> float:
    total = 0.0
    for k in range(len(contributions)):
        total += contributions[k, state[k]]
    return total


@kernel
def _expand(
    table: StateTable, rule: _Rule, scales: Array, first: int, buffer: _Buffer, movers: Array
) -> tuple[int, int]:
    """Write one rule's jumps out of the states from number `first` on, one state for each of `scales`.

    Returns:
        The first state that was not done because the buffer filled, and the number of jumps written.
    """
    written, last = 0, first + len(scales)
    for origin in range(first, last):
        state, written_before = table.states[origin], written
        shared_rate = rule.constant * scales[origin - first]
        for contributions in rule.watched:
            shared_rate *= _field(contributions, state)
        # An odometer runs through the tuples of movers. `depth` is the mover that turns next.
        depth, movers[0] = 0, -1
        while shared_rate > 0 and depth >= 0:
            weight = _next_mover(rule, state, table.lumps, movers, depth)
            if weight < 0:
                depth -= 1
            elif depth + 1 < len(movers):
                depth += 1
                movers[depth] = -1
            elif written == len(buffer.rates):
                return origin, written_before
            else:
                buffer.origins[written] = origin
                buffer.destinations[written] = _destination(table, rule, origin, movers, buffer.after)
                buffer.rates[written] = shared_rate * weight
                written += 1
    return last, written


@inline
def _next_mover(rule: _Rule, state: Array, lumps: Array, movers: Array, depth: int) -> float:
    """Advance movers[depth] to the next object that can play that part.

    Of the objects of one lump in one state, the first that is not yet a mover stands for all those that are not.

    Returns:
        The total weight of the tuples that movers[: depth + 1] stands for, or -1 if no object is left.
    """
    if rule.has_matrix and depth == 1:
        for entry in range(rule.pointers[movers[0]], rule.pointers[movers[0] + 1]):
            partner = rule.partners[entry]
            if partner > movers[1] and state[partner] == rule.sources[1]:
                movers[1] = partner
                return rule.pair_rates[entry]
        return -1.0
    for k in range(movers[depth] + 1, rule.weights.shape[1]):
        if state[k] != rule.sources[depth] or rule.weights[depth, k] == 0 or _is_mover(movers, depth, k):
            continue
        if k == 0 or not _alike(state, lumps, k - 1, k) or _is_mover(movers, depth, k - 1):
            movers[depth], weight = k, 1.0
            for part in range(depth + 1):
                first = last = movers[part]
                while last < len(state) and _alike(state, lumps, first, last):
                    last += 1
                weight *= rule.weights[part, first] * (last - first)
            return weight
    return -1.0


@inline
def _is_mover(movers: Array, depth: int, k: int) -> bool:
    """Whether object k is among the first `depth` movers."""
    taken = False
    for part in range(depth):
        taken |= movers[part] == k
    return taken


@inline
def _alike(state: Array, lumps: Array, k: int, j: int) -> Any:
    return lumps[k] == lumps[j] and state[k] == state[j]


@inline
def _destination(table: StateTable, rule: _Rule, origin: int, movers: Array, after: Array) -> Any:
    """The number of the state after these movers have jumped."""
    key = table.keys[origin]
    for k in range(len(after)):
        after[k] = table.states[origin, k]
    for part in range(len(movers)):
        if rule.sources[part] != rule.targets[part]:
            lump = table.lumps[movers[part]]
            key += word(lump, rule.targets[part]) - word(lump, rule.sources[part])
            after[movers[part]] = rule.targets[part]
    for total in range(len(rule.counted)):
        if rule.counted[total]:
            column = len(after) - len(rule.counted) + total
            key += word(table.lumps[column], after[column] + 1) - word(table.lumps[column], after[column])
            after[column] += 1
    return insert(table, after, key)
