"""Rules as users write them, and their translation for the solvers."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from hetsim.core.edges import Edges, as_matrix, without_diagonal
from hetsim.core.system import ONES, Field, Jump, Mover, WeightTable
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located, unknown
from hetsim.support.frozen import Frozen
from hetsim.support.limits import require_at_most

MAX_TIED_MOVERS = 6
MAX_MATRIX_CLASSES = 300


@dataclass(frozen=True, eq=False)
class Move:
    """An object in state `source` goes to `target`. Its weight multiplies the rule's rate.

    `weights` is one number, or one for each object. With `target` equal to `source` the object takes
    part, as a partner distinct from the other movers, and stays where it is.
    """

    source: str | int
    target: str | int
    weights: Any = 1.0


@dataclass(frozen=True, eq=False)
class Watch:
    """The total weight of the objects in `states` multiplies the rule's rate. Movers are counted too.

    `weights` is one number, one for each object, or a matrix whose row k holds the weights that the
    rule's only mover sees when it is object k, as on a contact network.
    """

    states: str | int | Sequence[str | int]
    weights: Any = 1.0


@dataclass(eq=False, init=False)
class Rule(Frozen):
    """Distinct objects that jump together, at `rate` times their weights times all that is watched.

    With two movers, `matrix[k, j]` (dense or sparse) multiplies the rate of the ordered pair (k, j).

    >>> infection = Rule(Move("S", "I"), Watch("I"), rate=0.02, name="infection")
    """

    moves: tuple[Move, ...]
    watches: tuple[Watch, ...]
    rate: float
    matrix: Any
    name: str

    def __init__(self, *parts: Move | Watch, rate: float = 1.0, matrix: Any = None, name: str = "") -> None:
        for part in parts:
            if not isinstance(part, Move | Watch):
                raise InputError(f"A rule is made of Move(...) and Watch(...), not {checks.shown(part)}.")
        self.moves = tuple(part for part in parts if isinstance(part, Move))
        self.watches = tuple(part for part in parts if isinstance(part, Watch))
        self.rate, self.matrix, self.name = rate, matrix, name

    def mapped(self, change: Callable[[Any], Any], matrix: Any) -> "Rule":
        """This rule with each Move and Watch changed, and another matrix."""
        return self._replaced(
            moves=tuple(map(change, self.moves)), watches=tuple(map(change, self.watches)), matrix=matrix
        )


def state_index(state: Any, states: Sequence[str]) -> int:
    """The number of a state that is given by name or by number."""
    if isinstance(state, Integral) and 0 <= int(state) < len(states):
        return int(state)
    if isinstance(state, str) and state in states:
        return states.index(state)
    raise unknown("state", state.item() if isinstance(state, np.generic) else state, states)


def resolve(rules: Sequence[Rule], states: Sequence[str], table: WeightTable, classes: bool) -> list[Jump]:
    """Check the rules and turn them into jumps. An error names the rule at fault."""
    jumps = []
    for index, rule in enumerate(rules):
        with located(f"Rule {rule.name!r}" if rule.name else f"rules[{index}]"):
            jumps += _jumps(rule, states, table, classes)
    return jumps


def _jumps(rule: Rule, states: Sequence[str], table: WeightTable, classes: bool) -> list[Jump]:
    constant = checks.number("rate", rule.rate)

    def row(weights: Any) -> int:
        nonlocal constant
        if np.isscalar(weights):
            constant *= checks.number("weights", weights)
            return ONES
        return table.add(checks.vector("weights", weights, table.size))

    movers = [
        Mover(state_index(move.source, states), state_index(move.target, states), row(move.weights))
        for move in rule.moves
    ]
    if all(mover.source == mover.target for mover in movers):
        raise InputError("nothing changes. Give a Move whose target differs from its source.")
    tied = max(Counter(mover.source for mover in movers).values())
    require_at_most("movers that share a source state", tied, MAX_TIED_MOVERS)

    fields, neighbours = [], []
    for watch in rule.watches:
        watched = _watched(watch.states, states)
        if np.isscalar(watch.weights):
            fields.append(Field(ONES, watched, checks.number("weights", watch.weights)))
        elif _is_matrix(watch.weights):
            neighbours.append((watched, as_matrix("weights", watch.weights, table.size)))
        else:
            fields.append(Field(row(watch.weights), watched))

    if not neighbours and rule.matrix is None:
        return [Jump(constant, tuple(movers), tuple(fields))]
    if len(neighbours) + (rule.matrix is not None) > 1 or len(movers) + len(neighbours) != 2:
        raise InputError("a matrix relates two objects. Give it two movers, or one mover and one Watch.")
    if neighbours:
        watched, matrix = neighbours[0]
        pairs = [(movers[0], Mover(state, state, ONES)) for state in watched]
    else:
        matrix = as_matrix("matrix", rule.matrix, table.size)
        pairs = [(movers[0], movers[1])]
    first, second = pairs[0]
    matrix = sparse.csr_array(matrix * table.rows[first.weights][:, None] * table.rows[second.weights])
    if not neighbours and not classes and first.source == second.source:
        matrix = without_diagonal(matrix)
    matrix.eliminate_zeros()
    jumps = [
        Jump(constant, tuple(mover._replace(weights=ONES) for mover in pair), tuple(fields), matrix) for pair in pairs
    ]
    if classes:
        return [row for jump in jumps for row in _by_class(jump, matrix, table, watching=bool(neighbours))]
    return jumps


def _watched(given: Any, states: Sequence[str]) -> tuple[int, ...]:
    if isinstance(given, range) and given and 0 <= given.start < given.stop <= len(states):
        return tuple(given)
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not (watched := {state_index(state, states) for state in listed}):
        raise InputError("a Watch has no states. Name at least one.")
    return tuple(sorted(watched))


def _is_matrix(weights: Any) -> bool:
    return isinstance(weights, Edges) or sparse.issparse(weights) or checks.numbers("weights", weights).ndim == 2


def _by_class(jump: Jump, matrix: sparse.csr_array, table: WeightTable, watching: bool) -> list[Jump]:
    """A matrix between classes is one product rule for each of its rows."""
    require_at_most("classes under a matrix rule", table.size, MAX_MATRIX_CLASSES)
    first, second = jump.movers
    jumps = []
    for own, others in zip(np.eye(table.size), matrix.toarray()):
        mover, row = first._replace(weights=table.add(own)), table.add(others)
        if watching:
            jumps.append(Jump(jump.constant, (mover,), (*jump.watchers, Field(row, (second.source,)))))
        else:
            jumps.append(Jump(jump.constant, (mover, second._replace(weights=row)), jump.watchers))
    return jumps


def tensor_rules(unilateral: Array | None, pairwise: Array | None) -> list[Rule]:
    """The rules of rate tensors in rmftool's convention; see `Model.from_tensors`."""
    rules = []
    if unilateral is not None:
        for source, target in np.argwhere(unilateral.any(axis=0)):
            if source != target:
                rules.append(Rule(Move(source, target, unilateral[:, source, target])))
    if pairwise is not None:
        for s, r, s_next, r_next in np.argwhere(pairwise.any(axis=(0, 1))):
            rates = pairwise[:, :, s, r, s_next, r_next]
            if s != s_next and r != r_next:
                rules.append(Rule(Move(s, s_next), Move(r, r_next), matrix=rates))
            elif s != s_next:
                rules.append(Rule(Move(s, s_next), Watch(r, rates)))
            elif r != r_next:
                rules.append(Rule(Move(r, r_next), Watch(s, rates.T)))
    return rules
