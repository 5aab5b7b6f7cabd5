"""The walker for any rules: Gillespie's direct method on the number of objects in each row and state.

A *pool* holds the objects in one state, under one weight vector, in a sum tree over the rows. A rule proposes at the
product of its movers' pools, as if the movers were independent. The proposal is dropped if two of them are one object,
or if a partner under a matrix is in the wrong state, which leaves the true rate (thinning).
"""

import math
from collections import Counter
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64
from scipy import sparse

from hetsim.core.compiled import bytecode
from hetsim.core.compiled.bytecode import BASES, FAULT, HIGH, HORIZON, LOW, MOST, POINT, STATUS, Bytecode
from hetsim.core.compiled.system import Field, Jump, System
from hetsim.sim.engines import random, trees
from hetsim.sim.splitting.memo import new_memo, recall
from hetsim.sim.splitting.walkers import Words, next_uniform, next_word
from hetsim.support.arrays import Array, firsts
from hetsim.support.intrinsics import select
from hetsim.support.jit import inline, subroutine

ONE = uint64(1)
RULE = np.dtype(
    [("constant", float), ("formula", int64), ("matrix", int64), ("totals", uint64), ("skip", uint64), ("jump", uint64)]
)
"""A rule.

`formula` and `matrix` are numbers, or -1 for none. `skip` is the next rule with another pool for its first mover, and
`jump` is its place in the system.
"""
MOVER = np.dtype([("pool", uint64), ("source", uint64), ("target", uint64)])
FACTOR = np.dtype([("scale", float), ("less", float), ("most", float)])
"""A factor of a rate is min(max(scale * (the sum of some pools) - less, 0), most)."""


class RuleWalker(NamedTuple):
    """A system's rules as tables. An array `first_x` says where each owner's part of the array of x begins.

    Attributes:
        first_mover, movers: Each rule's MOVERs.
        first_use, uses: The factors of each rule's rate, by number.
        factors, first_term, terms: The FACTORs, and the pools of each. Those that formulas read come first.
        first_pool, weights: The pools of each state, and each pool's weights, (pool, row).
        pairs: The matrices, each followed by its transpose, stacked in compressed sparse rows.
        code: The formulas, which read `fields` of the factors.
    """

    rules: Array
    first_mover: Array
    movers: Array
    first_use: Array
    uses: Array
    factors: Array
    first_term: Array
    terms: Array
    first_pool: Array
    weights: Array
    pairs: tuple[Array, Array, Array]
    code: Bytecode
    fields: int

    @classmethod
    def of(cls, system: System) -> "RuleWalker":
        layout = _Layout(system)
        jumps = sorted(system.jumps, key=lambda jump: layout.pools_of(jump)[0])
        uses = [layout.factors_of(jump) for jump in jumps]
        movers = [list(zip(layout.pools_of(jump), jump.movers)) for jump in jumps]
        pools = sorted({*(pool for pools, *_ in layout.factors for pool in pools), *(p for p, _ in chain(*movers))})
        numbers = {pool: number for number, pool in enumerate(pools)}
        formulas, matrices = (
            {own: number for number, own in enumerate(kind)} for kind in (system.factors, layout.sides)
        )
        places = {jump: place for place, jump in enumerate(system.jumps)}
        leading = [numbers[own[0][0]] for own in movers]
        rules = [
            (jump.constant, formulas.get(jump.factor, -1), matrices.get(jump, -1), jump.totals, skip, places[jump])
            for jump, skip in zip(jumps, np.searchsorted(leading, leading, "right"))
        ]
        both_ways = [side for matrix in layout.matrices for side in (matrix, matrix.T)]
        stacked = sparse.vstack([*both_ways, sparse.csr_array((1, system.rows))], format="csr")
        return cls(
            rules=np.array(rules, RULE),
            first_mover=firsts(movers),
            movers=np.array([(numbers[pool], mover.source, mover.target) for pool, mover in chain(*movers)], MOVER),
            first_use=firsts(uses),
            uses=np.array(list(chain(*uses)), uint64),
            factors=np.array([factor[1:] for factor in layout.factors], FACTOR),
            first_term=firsts([factor[0] for factor in layout.factors]),
            terms=np.array([numbers[pool] for factor in layout.factors for pool in factor[0]], uint64),
            first_pool=np.searchsorted([state for state, _ in pools], np.arange(system.states + 1)).astype(uint64),
            weights=np.reshape([layout.vectors[vector] for _, vector in pools], (-1, system.rows)),
            pairs=(stacked.indptr.astype(int64), stacked.indices.astype(int64), stacked.data.astype(float)),
            code=Bytecode.of_factors(system) or Bytecode.of([], []),
            fields=len(bytecode.factor_fields(system)),
        )

    @property
    def most_moves(self) -> int:
        return int(np.diff(self.first_mover).max(initial=1))

    def records(self, system: System) -> tuple[Array, Array]:
        """The counts (state, row), and the pools' trees."""
        counts = np.ascontiguousarray(system.start().T * system.counts)
        leaves = 1 << (system.rows - 1).bit_length()
        forest = np.zeros((len(self.weights), 2 * leaves))
        forest[:, leaves : leaves + system.rows] = self.weights * np.repeat(
            counts, np.diff(self.first_pool).astype(int), 0
        )
        while leaves := leaves // 2:
            forest[:, leaves : 2 * leaves] = (
                forest[:, 2 * leaves : 4 * leaves].reshape(len(forest), leaves, 2).sum(axis=2)
            )
        return counts, forest

    def scratch(self, rule_counts: Array) -> tuple[Array, ...]:
        """The rules that can fire, their rates, the formulas' workspace, their memo, and the counts."""
        work, size = bytecode.new_work(self.code), len(self.rules)
        return np.zeros(size, uint64), np.zeros(size), work, new_memo(self.code, self.fields), rule_counts

    def take_step(self, records: Any, scratch: Any, supply: Words, now: float, moves: Array) -> tuple[float, int, Any]:
        (counts, forest), (able, rates, work, memo, rule_counts) = records, scratch
        length, total = _list_rates(self, forest, able, rates)
        has_schedules = len(self.code.periods) > 0
        if len(self.code.first_step) > 1:
            for field in range(uint64(self.fields)):
                work[POINT, uint64(len(self.code.periods)) + field] = _factor(self, forest, field)
            if has_schedules:
                total = _apply_bounds(self.rules, self.code, able[:length], rates, work, now)
            else:
                total = _apply_formulas(self, length, able, rates, work, memo)
            if work[STATUS, FAULT]:
                return math.nan, 0, uint64(0)
        time = now + random.exponential(next_word(supply)) / total
        if has_schedules and time >= work[STATUS, HORIZON]:  # a wait has no memory, so it starts afresh from there
            return work[STATUS, HORIZON], 0, uint64(0)
        if total == 0:
            return math.inf, 0, uint64(0)
        for place in range(length if len(rule_counts) else uint64(0)):
            rule_counts[self.rules[able[place]].jump, 0] += rates[place] / total
            rule_counts[self.rules[able[place]].jump, 1] += rates[place] > 0
        chosen, target = uint64(0), total * next_uniform(supply)
        for place in range(length):  # rounding cannot choose a rule of rate 0
            chosen = select((rates[place] > 0) & (target >= 0), able[place], chosen)
            target -= rates[place]
        formula = self.rules[chosen].formula
        if has_schedules and formula >= 0:  # noqa: SIM102
            if next_uniform(supply) * work[MOST, formula] >= bytecode.value(self.code, work, formula, time):
                return time, 0, uint64(0)
        if not _draw_movers(self, counts, forest, chosen, supply, moves):
            return time, 0, uint64(0)
        return time, _carry_out(self, counts, forest, chosen, moves), self.rules[chosen].totals


class _Layout:
    """Numbers the factors of the rules. A pool is (state, number of its weight vector)."""

    def __init__(self, system: System) -> None:
        self.matrices = [jump.matrix for jump in system.jumps if jump.matrix is not None]
        self.vectors = list(system.weights)
        self.factors: dict[tuple[Any, float, float, float], int] = {}
        self.sides = {jump: self._add_sides(jump.matrix) for jump in system.jumps if jump.matrix is not None}
        self._heads: dict[tuple[int, ...], int] = {}
        for field in bytecode.factor_fields(system):
            self._field(field)

    def pools_of(self, jump: Jump) -> list[tuple[int, int]]:
        vectors = self.sides.get(jump, [mover.weights for mover in jump.movers])
        return [(mover.source, vector) for mover, vector in zip(jump.movers, vectors)]

    def factors_of(self, jump: Jump) -> list[int]:
        """The factors but for the first mover's pool, or both pools under a matrix.

        Movers that share a state get a factor that is 0 while they are too few.
        """
        found = [self._field(field) for field in jump.watchers]
        if jump.matrix is None:
            found += [self._factor((pool,), 1.0) for pool in self.pools_of(jump)[1:]]
            for source, movers in Counter(mover.source for mover in jump.movers).items():
                if movers > 1:
                    vectors = tuple(mover.weights for mover in jump.movers if mover.source == source)
                    found.append(self._factor(((source, self._head_count(vectors)),), 1.0, movers - 1, 1.0))
        return found

    def _field(self, field: Field) -> int:
        return self._factor(tuple((state, field.weights) for state in field.states), field.scale)

    def _factor(self, pools: Any, scale: float, less: float = 0.0, most: float = math.inf) -> int:
        return self.factors.setdefault((pools, scale, less, most), len(self.factors))

    def _add_sides(self, matrix: sparse.csr_array) -> list[int]:
        self.vectors += [matrix.sum(axis=1), matrix.sum(axis=0)]
        return [len(self.vectors) - 2, len(self.vectors) - 1]

    def _head_count(self, vectors: tuple[int, ...]) -> int:
        """The vector that is 1 wherever any of these is positive."""
        if self._heads.setdefault(vectors, len(self.vectors)) == len(self.vectors):
            self.vectors.append(1.0 * np.any([self.vectors[vector] > 0 for vector in vectors], axis=0))
        return self._heads[vectors]


@inline
def _factor(walker: RuleWalker, forest: Array, number: Any) -> float:
    pools, factor = 0.0, walker.factors[number]
    term, stop = walker.first_term[number], walker.first_term[number + ONE]
    while term < stop:
        pools += forest[walker.terms[term], trees.ROOT]
        term += ONE
    return float(min(max(factor.scale * pools - factor.less, 0.0), factor.most))


@inline
def _list_rates(walker: RuleWalker, forest: Array, able: Array, rates: Array) -> tuple[Any, float]:
    """List the rules whose first mover's pool is not empty, and their rates before formulas: (how many, the sum)."""
    rule, length, total = uint64(0), uint64(0), 0.0
    while rule < uint64(len(walker.rules)):
        first = walker.first_mover[rule]
        rate = forest[walker.movers[first].pool, trees.ROOT]
        if rate == 0:
            rule = walker.rules[rule].skip
            continue
        if walker.rules[rule].matrix >= 0:  # either side's pool bounds the rate
            rate = min(rate, forest[walker.movers[first + ONE].pool, trees.ROOT])
        use, stop = walker.first_use[rule], walker.first_use[rule + ONE]
        while use < stop:
            rate *= _factor(walker, forest, walker.uses[use])
            use += ONE
        able[length], rates[length] = rule, rate * walker.rules[rule].constant
        total += rates[length]
        rule, length = rule + ONE, length + ONE
    return length, total


@inline
def _apply_formulas(walker: RuleWalker, length: Any, able: Array, rates: Array, work: Array, memo: Array) -> float:
    """Multiply the rates by their formulas, and return the sum."""
    slot, total = recall(walker.code, work, memo), 0.0
    for place in range(length):
        formula = walker.rules[able[place]].formula
        if formula >= 0 and rates[place] > 0:
            low, high = memo[slot, uint64(2 * formula)], memo[slot, uint64(2 * formula + 1)]
            rates[place] *= low
            if not 0 <= low == high < math.inf:
                work[STATUS, FAULT] = formula + 1
        total += rates[place]
    return total


@subroutine
def _apply_bounds(rules: Array, code: Bytecode, able: Array, rates: Array, work: Array, now: float) -> float:
    """The same where there are schedules, with upper bounds on the formulas that hold up to a horizon."""
    for variable in range(work.shape[1]):
        work[LOW, variable] = work[HIGH, variable] = work[POINT, variable]
        work[BASES, variable] = 0
    for place in range(len(able)):
        if rules[able[place]].formula >= 0:
            work[BASES, rules[able[place]].formula] += rates[place]
    bytecode.enclose(code, work, now)
    for place in range(len(able)):
        if rules[able[place]].formula >= 0:
            rates[place] *= work[MOST, rules[able[place]].formula]
    return rates[: len(able)].sum()


@inline
def _draw_movers(walker: RuleWalker, counts: Array, forest: Array, rule: Any, supply: Words, moves: Array) -> bool:
    """Write each mover's row, and return whether the proposal stands."""
    first = walker.first_mover[rule]
    if walker.rules[rule].matrix >= 0:
        side = uint64(
            forest[walker.movers[first + ONE].pool, trees.ROOT] < forest[walker.movers[first].pool, trees.ROOT]
        )
        pool, other = walker.movers[first + side].pool, ONE - side
        moves[side].row = row = int64(trees.draw_leaf(forest[pool], next_uniform(supply)))
        pointers, partners, pair_rates = walker.pairs
        line = (2 * walker.rules[rule].matrix + int64(side)) * counts.shape[1] + row
        target = walker.weights[pool, row] * next_uniform(supply)
        for entry in range(pointers[line], pointers[line + 1]):
            if target >= 0 and pair_rates[entry] > 0:
                moves[other].row = partners[entry]
            target -= pair_rates[entry]
        return bool(counts[walker.movers[first + other].source, moves[other].row] > 0)
    for part in range(walker.first_mover[rule + ONE] - first):
        mover, taken, moves[part].row = walker.movers[first + part], 0, 0
        if counts.shape[1] > 1:
            moves[part].row = trees.draw_leaf(forest[mover.pool], next_uniform(supply))
        for earlier in range(part):
            taken += (walker.movers[first + earlier].source == mover.source) & (moves[earlier].row == moves[part].row)
        if taken and next_uniform(supply) * counts[mover.source, moves[part].row] < taken:
            return False
    return True


@inline
def _carry_out(walker: RuleWalker, counts: Array, forest: Array, rule: Any, moves: Array) -> Any:
    """Move the objects whose rows are drawn, complete the list of moves, and return its length."""
    first, movers = walker.first_mover[rule], walker.first_mover[rule + ONE] - walker.first_mover[rule]
    for part in range(movers):
        move, mover = moves[part], walker.movers[first + part]
        move.object, move.source, move.target = move.row, mover.source, mover.target
        _add(walker, counts, forest, mover.source, move.row, -1.0)
        _add(walker, counts, forest, mover.target, move.row, 1.0)
    return int64(movers)


@inline
def _add(walker: RuleWalker, counts: Array, forest: Array, state: Any, row: Any, change: float) -> None:
    counts[state, row] += change
    pool, stop = walker.first_pool[state], walker.first_pool[state + ONE]
    while pool < stop:
        if walker.weights[pool, row] > 0:
            trees.set_leaf(forest[pool], row, walker.weights[pool, row] * counts[state, row])
        pool += ONE
