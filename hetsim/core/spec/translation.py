"""Checking a model's rules, and translating them into the jumps of its compiled system.

A jump is a rule in numbers: a constant, movers, and a product of fields, which are weighted sums over the objects. One
rule may give several jumps: one for each value of a `Watch`, for each state in which a neighbour is watched, for each
class under a matrix, and for each phase of a duration. A *clock* is the phase-type timer of a rule with a duration.

To find derivatives, one parameter may come as `Traced`. Then `plain(value)` gives its bare numbers, and
`like(value, numbers)` carries the trace over to numbers that were made from it. Otherwise neither changes anything.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from hetsim.core.compiled.formula import Formula, Op, Step
from hetsim.core.compiled.phases import Clock, Phases
from hetsim.core.compiled.system import ONES, Factor, Field, Jump, Mover, Origin
from hetsim.core.compiled.tracing import Traced, like, plain, scaled_matrix
from hetsim.core.compiled.weights import FINGERPRINT_ENTRIES, WeightTable
from hetsim.core.spec import schedule
from hetsim.core.spec.edges import Edges, as_matrix, without_diagonal
from hetsim.core.spec.parameters import require_known
from hetsim.core.spec.parsing import BUILT_IN_NAMES, steps_of
from hetsim.core.spec.phase_type import as_law
from hetsim.core.spec.rules import Rule, Watch, state_index
from hetsim.core.spec.schedule import Schedule
from hetsim.support import checks
from hetsim.support.errors import InputError, located, unknown
from hetsim.support.limits import require_at_most

MAX_TIED_MOVERS = 6
"""Keeping m movers of one state distinct takes a term for each partition of them: 203 for six, 877 for seven."""
MAX_MATRIX_CLASSES = 300
"""A matrix between c classes becomes c rules with c weights each, and the solvers' work grows as c cubed."""


class _Level(NamedTuple):
    """The states in which a watched object counts for the same `value`."""

    value: float
    states: tuple[int, ...]


class Translator:
    """Translates rules on these `states`, and collects their weight vectors in `table`.

    `values` holds what the names in the rules stand for. `classes` says that a row is a class of objects.

    Attributes:
        phases: The numbering of the internal states.
        counted: Every jump so far, with those that change nothing but that a `Flow` still counts.
    """

    def __init__(
        self, states: Sequence[str], table: WeightTable, values: Mapping[str, Any], classes: bool, phases: Phases
    ) -> None:
        self.states, self.table, self.values, self.classes, self.phases = states, table, values, classes, phases
        self.counted: list[Jump] = []
        # Thousands of rules share a few states, sets of states and weight vectors. Each is checked once.
        self._numbers: dict[Any, int] = {key: number for number, name in enumerate(states) for key in (name, number)}
        self._known_levels: dict[tuple[Any, ...], list[_Level]] = {}
        self._known_rows: dict[Any, int] = {}

    def add(self, rules: Sequence[Rule]) -> None:
        """Add the rules' jumps, between internal states, to `counted`. An error names the rule at fault."""
        clocks_taken = Counter[int]()
        for position, rule in enumerate(rules):
            with located(label := _label(rule, position)):
                jumps = self._rule_jumps(rule, label, Origin(position, rule.name, rule._token))
                restarts, clock = self._restarts(rule), None
                if rule.duration is not None:
                    source = self._state(rule.moves[0].source)
                    clock, clocks_taken[source] = clocks_taken[source], clocks_taken[source] + 1
                if self.phases.has_clocks:
                    jumps = [expanded for jump in jumps for expanded in self.phases.expand(jump, restarts, clock)]
            self.counted += jumps

    def add_refused(self, rules: Sequence[Rule]) -> None:
        """Add jumps that come at the rules' rates and change nothing, such as arrivals at a full queue.

        A `Flow` can count them by name. They have no position, since they are not among the model's own rules.
        """
        first = len(self.counted)
        self.add(rules)
        for place, jump in enumerate(self.counted[first:], first):
            staying = tuple(mover._replace(target=mover.source) for mover in jump.movers)
            self.counted[place] = replace(jump, movers=staying, origin=Origin(name=jump.origin.name))

    def _restarts(self, rule: Rule) -> list[bool]:
        """For each mover, whether its clocks start afresh. The last entry is for a neighbour that is only watched."""
        moves = [(self._state(move.source), self._state(move.target), move.restart) for move in rule.moves]
        all_stay = all(source == target for source, target, _ in moves)
        if all_stay and not any(self.phases.clocks[source] for source, _, _ in moves):
            raise InputError("nothing changes. Give a Move whose target differs from its source.")
        resets_timers = all_stay and rule.duration is None
        restarts = []
        for source, target, asked in moves:
            by_default = source != target or resets_timers
            restarts.append(by_default if asked is None else checks.flag("restart", asked))
        return [*restarts, False]

    def named(self, given: Any) -> Any:
        """The value of a name. Anything else is left as it is."""
        if not isinstance(given, str):
            return given
        if given not in self.values:
            require_known([given], self.values)
        return self.values[given]

    def _rule_jumps(self, rule: Rule, label: str, origin: Origin) -> list[Jump]:
        constant, factor = self._rate(rule, label)
        movers = []
        for move in rule.moves:
            scale, row = self._weights(move.weights)
            constant *= scale
            movers.append(Mover(self._state(move.source), self._state(move.target), row))
        if not movers:
            raise InputError("nothing changes. Give it a Move.")
        if len(movers) > MAX_TIED_MOVERS:
            tied = max(Counter(mover.source for mover in movers).values())
            require_at_most("movers that share a source state", tied, MAX_TIED_MOVERS)

        by_matrix = [watch for watch in rule.watches if self._is_matrix(watch.weights)]
        sums = [self._fields(watch) for watch in rule.watches if watch not in by_matrix]
        # A watch with several values is a sum of fields. Multiplied out, each term of the rate is a jump.
        jumps = [
            Jump(
                constant * prod(value for value, _ in terms),
                tuple(movers),
                tuple(field for _, field in terms),
                None,
                factor,
                origin,
            )
            for terms in product(*sums)
        ]
        if not by_matrix and rule.matrix is None:
            return jumps
        if len(by_matrix) + (rule.matrix is not None) > 1 or len(movers) + len(by_matrix) != 2:
            raise InputError("a matrix relates two objects. Give it two movers, or one mover and one Watch.")
        return [paired for jump in jumps for paired in self._paired(jump, rule, by_matrix)]

    def _state(self, state: Any) -> int:
        if type(state) in (str, int) and state in self._numbers:
            return self._numbers[state]
        return state_index(state, self.states)

    def _weights(self, given: Any) -> tuple[float, int]:
        """Weights as a number times a row of the table."""
        key: Any = given if isinstance(given, str) else None
        if type(given) is np.ndarray and given.size <= FINGERPRINT_ENTRIES and given.dtype != object:
            key = given.dtype, given.shape, given.tobytes()
        if (row := self._known_rows.get(key)) is not None:
            return 1.0, row
        weights, name = self.named(given), given if isinstance(given, str) else "weights"
        if np.isscalar(weights):
            return checks.number(name, weights), ONES
        row = self.table.add(like(weights, checks.vector(name, plain(weights), self.table.size)))
        if key is not None:
            self._known_rows[key] = row
        return 1.0, row

    def _is_matrix(self, given: Any) -> bool:
        weights = plain(self.named(given))
        if isinstance(weights, np.ndarray):
            return weights.ndim == 2
        if np.isscalar(weights):
            return False
        return isinstance(weights, Edges) or sparse.issparse(weights) or checks.numbers("weights", weights).ndim == 2

    def _levels(self, given: Any, signed: bool = False) -> list[_Level]:
        """A watch's states, grouped by their value."""
        if not isinstance(given, list | tuple) or not {str, int}.issuperset(map(type, given)):
            return self._new_levels(given, signed)
        if (key := tuple(given)) not in self._known_levels:
            self._known_levels[key] = self._new_levels(given, signed)
        return self._known_levels[key]

    def _new_levels(self, given: Any, signed: bool) -> list[_Level]:
        if isinstance(given, range) and given and 0 <= given.start < given.stop <= len(self.states):
            return [_Level(1.0, tuple(given))]
        if isinstance(given, Mapping):
            numbers = checks.numbers("the values of a Watch", list(given.values()), signed=signed)
            if numbers.ndim != 1:
                raise InputError(f"a Watch has the values {checks.shown(given)}: give one number for each state.")
            values = {self._state(state): value for state, value in zip(given, numbers.tolist())}
        else:
            listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
            values = dict.fromkeys(map(self._state, listed), 1.0)
        if not values:
            raise InputError("a Watch has no states. Name at least one.")
        distinct = sorted(set(values.values()) - {0.0}) or [0.0]
        return [_Level(value, tuple(sorted(s for s in values if values[s] == value))) for value in distinct]

    def _fields(self, watch: Watch, signed: bool = False) -> list[tuple[float, Field]]:
        """A watch as a sum of values times fields."""
        levels = self._levels(watch.states, signed)
        scale, row = self._weights(watch.weights)
        return [(level.value, Field(row, level.states, scale)) for level in levels]

    def _rate(self, rule: Rule, label: str) -> tuple[float, Factor | None]:
        """A rule's rate as a constant, times a factor if it depends on the state or on time."""
        if isinstance(rule.rate, str):
            return self._formula(rule.rate, rule.where, label)
        if rule.where:
            raise InputError(
                "where names values for a formula, but rate is none: give rate as text, or leave where out."
            )
        rate = schedule.rate("rate", rule.rate)
        return (1.0, Factor(Formula.following(rate), rule=label)) if isinstance(rate, Schedule) else (rate, None)

    def _formula(self, text: str, where: Mapping[str, Any], label: str) -> tuple[float, Factor | None]:
        """A rate that is given as text. It is a plain constant if it names no watch and no schedule."""
        known = {**BUILT_IN_NAMES, **self.values, **where}
        watches, schedules = dict[str, Watch](), dict[str, Schedule]()

        def look_up(name: str) -> Step:
            if name not in known:  # as in Python, the micro sign and the Greek mu are one letter
                name = next((own for own in known if _normal_form(own) == _normal_form(name)), name)
            if name not in known:
                error = unknown("name in its rate:", name, known)
                raise InputError(f"{error} A formula's names are given in where, or are the model's parameters.")
            value = known[name]
            if isinstance(value, Schedule):
                schedules[name] = value
                return Op.SCHEDULE, list(schedules).index(name)
            if isinstance(value, Watch):
                if self._is_matrix(value.weights):
                    raise InputError(
                        f"{name} watches by a matrix, which a formula cannot: put that Watch beside the Move."
                    )
                watches[name] = value
                return Op.FIELD, list(watches).index(name)
            return Op.CONSTANT, _formula_constant(name, value, name in where)

        steps = steps_of(text, look_up)
        if not watches and not schedules:
            return checks.number(f"rate {text!r}", float(Formula(steps)(np.empty(0), 0.0))), None
        # So far a FIELD step stands for a whole watch. Each becomes the steps that sum that watch's fields.
        fields, names, sums = list[Field](), list[str](), list[list[Step]]()
        for name, watch in watches.items():
            terms = self._fields(watch, signed=True)
            sums.append(list(_weighted_sum([value for value, _ in terms], len(fields))))
            fields += [field for _, field in terms]
            names += [
                name if len(terms) == 1 and value == 1 else f"{name} / {value:g} in {self._listed(field)}"
                for value, field in terms
            ]
        expanded = [
            part for op, operand in steps for part in (sums[int(operand)] if op == Op.FIELD else [(op, operand)])
        ]
        formula = Formula(tuple(expanded), tuple(schedules.values()))
        return 1.0, Factor(formula, tuple(fields), (*names, *schedules), label)

    def _listed(self, field: Field) -> str:
        return " or ".join(repr(self.states[state]) for state in field.states)

    def _paired(self, jump: Jump, rule: Rule, by_matrix: list[Watch]) -> Iterator[Jump]:
        """A matrix rule's jumps. A watched neighbour is a second mover that stays where it is."""
        first, second = jump.movers[0], jump.movers[-1]  # with a watched neighbour, there is only the first
        if by_matrix:
            name, given, column_weights = "weights", self.named(by_matrix[0].weights), ONES
            levels = self._levels(by_matrix[0].states)
            partners = [(level.value, Mover(state, state, ONES)) for level in levels for state in level.states]
        else:
            name, given, column_weights = "matrix", self.named(rule.matrix), second.weights
            partners = [(1.0, second._replace(weights=ONES))]
        matrix = like(given, as_matrix(name, plain(given), self.table.size))
        if not by_matrix and not self.classes and first.source == second.source:  # no object pairs with itself
            matrix = like(matrix, without_diagonal(plain(matrix)))
        matrix = scaled_matrix(matrix, self.table.row(first.weights), self.table.row(column_weights))
        plain(matrix).eliminate_zeros()
        trace = matrix if isinstance(matrix, Traced) else None
        for value, partner in partners:
            movers = (first._replace(weights=ONES), partner)
            paired = replace(jump, constant=jump.constant * value, movers=movers, matrix=plain(matrix), trace=trace)
            yield from self._by_class(paired, matrix, watching=bool(by_matrix)) if self.classes else [paired]

    def _by_class(self, jump: Jump, matrix: Any, watching: bool) -> Iterator[Jump]:
        """A matrix between classes is one product rule for each of its rows."""
        require_at_most("classes under a matrix rule", self.table.size, MAX_MATRIX_CLASSES)
        first, second = jump.movers
        dense, jump = like(matrix, plain(matrix).toarray()), replace(jump, matrix=None, trace=None)
        for number, members in enumerate(np.eye(self.table.size)):
            mover, row = first._replace(weights=self.table.add(members)), self.table.add(dense[number])
            if watching:
                yield replace(jump, movers=(mover,), watchers=(*jump.watchers, Field(row, (second.source,))))
            else:
                yield replace(jump, movers=(mover, second._replace(weights=row)))


def clocks_of(rules: Sequence[Rule], states: Sequence[str], values: Mapping[str, Any]) -> list[list[Clock]]:
    """For each state, the clocks of the rules with a duration that leave it, in the order of the rules."""
    clocks: list[list[Clock]] = [[] for _ in states]
    for position, rule in enumerate(rules):
        if rule.duration is not None and rule.moves:
            with located(_label(rule, position)):
                law = rule.duration
                if isinstance(law, str):
                    require_known([law], values)
                    law = values[law]
                clocks[state_index(rule.moves[0].source, states)].append(as_law("duration", law).clock())
    return clocks


def _normal_form(name: Any) -> str:
    return unicodedata.normalize("NFKC", str(name))


def _label(rule: Rule, position: int) -> str:
    return f"Rule {rule.name!r}" if rule.name else f"rules[{position}]"


def _formula_constant(name: str, value: Any, in_where: bool) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and -1e300 < cast(float, value) < 1e300:
        return float(value)
    if in_where:
        raise InputError(f"where[{name!r}] = {checks.shown(value)}: give a finite number, a Schedule or a Watch.")
    raise InputError(
        f"its rate names the parameter {name!r}, which is not one number or a Schedule. "
        "A value for each object belongs in the weights of a Move or a Watch."
    )


def _weighted_sum(values: list[float], first_field: int) -> Iterator[Step]:
    """The bytecode that pushes the sum of these values times consecutive fields."""
    for offset, value in enumerate(values):
        yield Op.FIELD, first_field + offset
        if value != 1:
            yield from ((Op.CONSTANT, value), (Op.MULTIPLY, 0))
        if offset:
            yield Op.ADD, 0
