"""A system's rules laid out for thinning.

A watcher's field is its total weight times the chance that an object drawn by those weights is in the watched states.
So thinning draws that object, as a witness, and the rule fires only if the witness is in those states. Every
participant of a proposal, mover or witness, then comes from a fixed table, whatever the state of the system.

Rules with the same weight vectors form a family, and share their proposals. A family maps its participants' states to
their new states, and to the rate of that jump.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetsim.core.compiled.bytecode import ceiling
from hetsim.core.compiled.system import Factor, Jump, System
from hetsim.support.arrays import Array

MAX_FAMILIES = 1 << 12
"""A proposal's family and two participants are packed into one word, which leaves 12 bits for the family."""
MAX_TABLE = 1 << 22
"""Entries in the tables of all families together. Larger tables miss the processor's caches, and are slow to build."""
CERTAIN = 1 << 31
"""A chance of 1. Chances are whole numbers, and are compared with 31 random bits."""
MAX_SPREAD = 1 << 11
"""A family's rates lie within this factor of each other, which keeps each chance right to one part in a million."""
STAYS = -1
"""The target of a participant that does not move."""


class _Role(NamedTuple):
    """A participant of a rule: its weight vector, the states in which it lets the rule fire, and its target."""

    vector: int
    states: tuple[int, ...]
    target: int = STAYS


class _Signature(NamedTuple):
    """What rules must have in common to be of one family. `matrix` is the identity of the rule's matrix."""

    vectors: tuple[int, ...]
    distinct: int
    matrix: int
    factor: Factor | None


@dataclass(eq=False)
class Family:
    """Rules that share their proposals.

    Attributes:
        vectors: The weight vector by which each participant is drawn.
        distinct: How many of the first participants must be different objects.
        matrix: If given, it draws the first two participants together.
        rates: By the participants' states, the rate at which proposals must come for that jump to have its true rate,
            with the factor at its ceiling. Proposals come at the largest of these rates.
        targets: By the participants' states, each participant's new state, or STAYS.
        totals: By the participants' states, the cumulative flows that count that jump.
        factor, ceiling: The rules' formula, if they have one, and an upper bound on it.
        slowest, fastest: The range of the rules' rates.
    """

    vectors: tuple[int, ...]
    distinct: int
    matrix: sparse.csr_array | None
    rates: Array
    targets: Array
    totals: Array
    factor: Factor | None
    ceiling: float
    slowest: float = math.inf
    fastest: float = 0.0

    def admit(self, roles: list[_Role], rate: float, totals: int) -> bool:
        """Add a rule that these `totals` count, and return True.

        It is refused if a member moves or counts otherwise in the same states, or if their rates differ far.
        """
        entries = _entries(tuple(role.states for role in roles))
        targets = [role.target for role in roles]
        taken = self.rates[entries] > 0
        if taken.any() and ((self.targets[entries] != targets).any(-1) | (self.totals[entries] != totals))[taken].any():
            return False
        if max(self.fastest, rate) > MAX_SPREAD * min(self.slowest, rate):
            return False
        self.rates[entries] += rate
        self.targets[entries], self.totals[entries] = targets, totals
        self.slowest, self.fastest = min(self.slowest, rate), max(self.fastest, rate)
        return True

    def draws(self, role: int) -> bool:
        """Whether the family has a participant of this number, and draws it by a weight vector."""
        first_drawn = 0 if self.matrix is None else 2
        return first_drawn <= role < len(self.vectors)

    def shared_among(self, weights: Array) -> Array:
        """The rate of the family's proposals, split in proportion to `weights`."""
        return weights * (self.rates.max() / weights.sum())


def families_of(system: System) -> list[Family] | None:
    """The families of a system with one row an object.

    Returns:
        None if thinning does not apply: a formula has no upper bound, the tables would be too large, or no rule fires.
    """
    ceilings = {None: 1.0} | {factor: ceiling(system, factor) for factor in system.factors}
    if math.inf in ceilings.values():
        return None
    total_weights, found = system.weights.sum(axis=1), dict[_Signature, list[Family]]()
    widest = max((len(jump.movers) + len(jump.watchers) for jump in system.jumps), default=0)
    families_left = min(MAX_FAMILIES, MAX_TABLE // system.states**widest)
    for jump in system.jumps:
        roles = _roles(jump)
        drawn = roles if jump.matrix is None else roles[2:]
        rate = jump.constant * ceilings[jump.factor] * math.prod(total_weights[role.vector] for role in drawn)
        rate *= math.prod(field.scale for field in jump.watchers) * (1 if jump.matrix is None else jump.matrix.sum())
        if rate == 0:
            continue
        distinct = len(jump.movers) if jump.matrix is None else 1
        signature = _Signature(tuple(role.vector for role in roles), distinct, id(jump.matrix), jump.factor)
        siblings = found.setdefault(signature, [])
        if any(family.admit(roles, rate, jump.totals) for family in siblings):
            continue
        if not families_left:
            return None
        families_left -= 1
        shape = (system.states,) * len(roles)
        rates, targets = np.zeros(shape), np.full((*shape, len(roles)), STAYS, np.int16)
        totals, bound = np.zeros(shape, np.uint64), ceilings[jump.factor]
        family = Family(signature.vectors, distinct, jump.matrix, rates, targets, totals, jump.factor, bound)
        family.admit(roles, rate, jump.totals)
        siblings.append(family)
    return [family for siblings in found.values() for family in siblings] or None


@lru_cache(maxsize=1_024)
def _entries(states: tuple[tuple[int, ...], ...]) -> tuple[Array, ...]:
    """The index of every combination of the participants' states. Thousands of rules often share a few of those."""
    return np.ix_(*states)


def _roles(jump: Jump) -> list[_Role]:
    """A rule's participants. Those that move come first, so that few states need writing. A matrix keeps its order."""
    movers = [_Role(m.weights, (m.source,), STAYS if m.target == m.source else m.target) for m in jump.movers]
    if jump.matrix is None:
        movers.sort(key=lambda role: (role.target == STAYS, role.vector))
    witnesses = [_Role(field.weights, field.states) for field in jump.watchers]
    return movers + sorted(witnesses, key=lambda role: role.vector)
