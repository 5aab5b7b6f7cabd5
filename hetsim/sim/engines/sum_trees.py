"""Gillespie's direct method on sum trees, for any set of rules.

A jump costs O(log n) for each pool (see `pools.py`) that it touches, and under a matrix rule that much for each
neighbour. No proposal is wasted, so this is the best method where few of thinning's would fire. It is also the
reference against which the other methods are tested.

A jump is drawn in three steps: a *group* of rules, a rule of that group, and the rule's movers. Group 0 holds the rules
with a constant rate, and group i + 1 those whose rate is multiplied by formula i. A formula is handled by thinning: it
proposes at an upper bound, which holds up to a time called the *horizon*.

Under a matrix rule, an object's *pressure* is the total rate at which its neighbours act on it, as in the force of
infection on a node. That is the object's weight in the rule's tree.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from hetsim.core.compiled import bytecode
from hetsim.core.compiled.bytecode import BASES, FAULT, HIGH, HORIZON, LEAST, LOW, MOST, POINT, STATUS, Bytecode
from hetsim.core.compiled.system import System
from hetsim.sim.engines import random, rule_rates, trees
from hetsim.sim.engines.base import STATE, WORK_A_CALL, Engine, Log, copied, log_jump
from hetsim.sim.engines.counters import add_jumps, copy_counts
from hetsim.sim.engines.pools import COUNT, MATRIX, SOURCE, TARGET, TREE, TUPLES, Pools, lay_out
from hetsim.sim.engines.rule_rates import RuleRates
from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.jit import inline, kernel

WORDS_AT_ONCE = 4 * random.COPIES
NOW, NEXT_JUMP, JUMPS, HALTED = range(4)
"""The entries of `TreeState.clock`. NEXT_JUMP is NaN until drawn, and then waits there while snapshots are taken."""
SUM, ERROR, PARTNERS = range(3)
"""The parts of a pressure; see `_add_pressure`."""


class TreeState(NamedTuple):
    """A replica on the sum trees.

    Attributes:
        generator: The generator state.
        states: Each object's state.
        forest: The trees of all pools, end to end.
        pressures: (matrix, object, part): the total rate at which an object's partners act on it.
        clock: See NOW.
        words, cursor: Random words, and the number of them that are used up.
        work: The bytecode's workspace.
    """

    generator: Array
    states: Array
    forest: Array
    pressures: Array
    clock: Array
    words: Array
    cursor: Array
    work: Array


class Halts(NamedTuple):
    """The trees halt if an object enters state `boundary`, or the total rate exceeds `rate` after `jumps` jumps."""

    boundary: int
    rate: float
    jumps: int


class _Scratch(NamedTuple):
    """Room for one call.

    Attributes:
        rules, rates: The rates of the rules, and those of their groups.
        changed: The states that the last jump left or entered. At first they are all the states.
        chosen: The objects that play a jump's movers.
        nodes, groups: The stack of `_draw_tuple`.
    """

    rules: RuleRates
    rates: Array
    changed: Array
    chosen: Array
    nodes: Array
    groups: Array


class TreeEngine(Engine):
    """Runs a `system` with one row an object, until one of its `halts`."""

    def __init__(self, system: System, halts: Halts) -> None:
        self.layout, self.size, self.halts = lay_out(system), system.states, halts
        self.code, self.rules = Bytecode.of_factors(system), RuleRates.of(self.layout)
        self._jumps_a_call = WORK_A_CALL // self._work_a_jump(system.rows) + 1

    def start(self, snapshot: Array, generator: Array, now: float = 0.0) -> TreeState:
        pools = self.layout.pools
        state = TreeState(
            generator=generator,
            states=np.full(len(snapshot), self.size, STATE),  # one past the last state, which is in no pool
            forest=aligned_zeros(int(pools["stop"].max(initial=0)), float),
            pressures=np.zeros((np.count_nonzero(pools["kind"] == MATRIX), len(snapshot), 3)),
            clock=np.array([now, math.nan, 0, False]),
            words=aligned_zeros(WORDS_AT_ONCE, uint64),
            cursor=np.array([WORDS_AT_ONCE], uint64),
            work=bytecode.new_work(self.code),
        )
        _insert_all(self.layout, state.states, state.forest, state.pressures, snapshot.astype(STATE))
        return state

    def restore(self, saved: Any) -> TreeState:
        return TreeState(*copied(saved))

    def advance(self, state: TreeState, times: Array, out: Array, log: Log | None) -> tuple[TreeState, int]:
        layout, jumps = self.layout, self._jumps_a_call
        groups = len(self.rules.first_node) - 1
        changed = np.arange(self.size + layout.moves.size, dtype=uint64)
        scratch = _Scratch(self.rules.blank(), np.empty(groups), changed, *np.empty((3, len(layout.moves) + 1), int64))
        return state, _advance(layout, self.code, state, times, out, log, jumps, self.halts, scratch)

    def now(self, state: TreeState) -> float:
        return float(state.clock[NOW])

    def halted_in(self, state: TreeState) -> Array | None:
        """The objects' states if the replica has halted, and otherwise None."""
        return state.states if state.clock[HALTED] else None

    def _work_a_jump(self, objects: int) -> int:
        """The rough work of a jump."""
        readers, pools = np.diff(self.rules.first_reader), np.diff(self.layout.first_touched)
        groups, neighbours = len(self.rules.first_node), len(self.layout.neighbours) // objects
        return 30 + 2 * int(readers.max(initial=0)) + int(pools.max()) + groups + 4 * neighbours


@kernel
def _advance(
    layout: Pools,
    code: Bytecode | None,
    state: TreeState,
    times: Array,
    out: Array,
    log: Log | None,
    jumps: int,
    halts: Halts,
    scratch: _Scratch,
) -> int:
    """Make at most this many jumps, and return the number of snapshots written."""
    clock, status, rates, chosen = state.clock, state.work[STATUS], scratch.rates, scratch.chosen
    reached, changes = 0, len(layout.members) - 1
    for _ in range(jumps):
        while changes:  # refresh the rules that read each changed state; with `dense`, one call refreshes them all
            changes = 0 if scratch.rules.dense else changes - 1
            rule_rates.refresh(scratch.rules, layout, state.forest, scratch.changed[changes])
        total = rates[0] = rule_rates.group_rate(scratch.rules, 0)
        if code is not None:
            total = _scale_by_upper_bounds(layout, code, state, scratch.rules, rates)
        if math.isnan(clock[NEXT_JUMP]):
            if (total > halts.rate and clock[JUMPS] >= halts.jumps) or status[FAULT]:
                clock[HALTED] = True
                break
            wait = random.exponential(_next_word(state)) / total  # infinite at rate 0
            # The bounds end at the horizon. A waiting time has no memory, so it may be drawn afresh from there.
            clock[NEXT_JUMP] = min(clock[NOW] + wait, status[HORIZON])
        while times[reached] < clock[NEXT_JUMP]:
            snapshot = out[reached]
            for k in range(len(snapshot)):
                snapshot[k] = state.states[k]
            if log is not None:
                copy_counts(log.counters, reached)
            reached += 1
            if reached == len(times):
                return reached
        clock[NOW], clock[NEXT_JUMP] = clock[NEXT_JUMP], math.nan
        clock[JUMPS] += 1

        group = 0 if code is None else _draw_group(rates, total * random.uniform(_next_word(state)))
        rule = rule_rates.draw_rule(scratch.rules, group, random.uniform(_next_word(state)))
        if code is not None:  # noqa: SIM102  (Numba drops the branch only if the test stands alone)
            if not _fires(layout, code, state, rule):
                continue
        if log is not None:
            add_jumps(log.counters.running, layout.totals, rule, 1)
        _draw_movers(layout, state, rule, scratch)
        moves, must_return = layout.moves[layout.first_move[rule] : layout.first_move[rule + 1]], False
        for i in range(len(moves)):
            target = moves[i, TARGET]
            if moves[i, SOURCE] != target:
                _move(layout, state.states, state.forest, state.pressures, uint64(chosen[i]), target)
                scratch.changed[changes], scratch.changed[changes + 1] = moves[i, SOURCE], target
                changes += 2
                if int64(target) >= halts.boundary:
                    clock[HALTED] = must_return = True
                if log is not None:
                    log_jump(log, clock[NOW], chosen[i], target)
                    # Return if the log keeps jumps, and may have no room for the movers of the next.
                    must_return |= 0 < len(log.times) < log.length[0] + len(chosen)
        if must_return:
            break
    return reached


@kernel
def _insert_all(layout: Pools, states: Array, forest: Array, pressures: Array, snapshot: Array) -> None:
    """Build the trees, by moving every object from no state into its state in the snapshot."""
    for k in range(len(snapshot)):
        _move(layout, states, forest, pressures, uint64(k), uint64(snapshot[k]))


@inline
def _next_word(state: TreeState) -> Any:
    if state.cursor[0] == len(state.words):
        random.fill(state.generator, state.words)
        state.cursor[0] = 0
    at = state.cursor[0]
    state.cursor[0] = at + uint64(1)
    return state.words[at]


@inline
def _scale_by_upper_bounds(layout: Pools, code: Bytecode, state: TreeState, rules: RuleRates, rates: Array) -> float:
    """Write each group's rate with its formula at its upper bound, and return the total of all groups.

    The bounds are found anew, unless the next jump's time has already been drawn from them.
    """
    work, total = state.work, rates[0]
    if math.isnan(state.clock[NEXT_JUMP]) and not work[STATUS, FAULT]:
        for field in range(len(layout.field_totals)):
            value = state.forest[layout.field_totals[field]] * layout.field_scales[field]
            for row in (LOW, HIGH, POINT):  # the fields cannot change before the next jump, so their box is a point
                work[row, len(code.periods) + field] = value
        for formula in range(len(rates) - 1):
            work[BASES, formula] = rule_rates.group_rate(rules, formula + 1)
        bytecode.enclose(code, work, state.clock[NOW])
    for formula in range(len(rates) - 1):
        rates[formula + 1] = rule_rates.group_rate(rules, formula + 1) * work[MOST, formula]
        total += rates[formula + 1]
    return total


@inline
def _fires(layout: Pools, code: Bytecode, state: TreeState, rule: int) -> bool:
    """Whether a proposal at the upper bound is a jump. One at the horizon only renews the bounds."""
    work, formula, now = state.work, layout.formulas[rule], state.clock[NOW]
    if now >= work[STATUS, HORIZON]:
        return False
    if formula < 0:
        return True
    draw = random.uniform(_next_word(state)) * work[MOST, formula]
    return bool(draw < work[LEAST, formula] or draw < bytecode.value(code, work, formula, now))


@inline
def _draw_group(rates: Array, target: float) -> int:
    """The group of rules in whose part of the total rate `target` falls. Rounding cannot choose one of rate 0."""
    chosen = 0
    for group in range(len(rates)):
        if (rates[group] > 0) & (target >= 0):
            chosen = group
        target -= rates[group]
    return chosen


@inline
def _draw_movers(layout: Pools, state: TreeState, rule: int, scratch: _Scratch) -> None:
    """Fill `scratch.chosen` with the objects that play the rule's movers."""
    filled = 0
    for draw in range(layout.first_draw[rule], layout.first_draw[rule + 1]):
        pool = layout.pools[layout.draws[draw]]
        tree = state.forest[pool.start : pool.stop]
        if pool.kind == TUPLES:
            _draw_tuple(state, tree, pool.movers, scratch.chosen[filled:], scratch.nodes, scratch.groups)
        else:
            scratch.chosen[filled] = k = trees.draw_leaf(tree, random.uniform(_next_word(state)))
            # A partner under a matrix needs drawing only if it moves too.
            if pool.kind == MATRIX and int64(layout.moves[layout.first_move[rule] + uint64(1), TARGET]) != pool.partner:
                scratch.chosen[1] = _draw_partner(layout, state, pool, k)
        filled += pool.movers


@inline
def _draw_tuple(state: TreeState, tree: Array, count: int, chosen: Array, nodes: Array, groups: Array) -> None:
    """Draw `count` distinct movers, by walking down a tuple tree and splitting the movers between the children.

    `nodes` and `groups` are a stack of the nodes still to visit, and of the set of movers in each, as a bit mask.
    """
    width, depth = 1 << count, 1
    leaves = len(tree) // width // 2
    nodes[0], groups[0] = 1, width - 1
    while depth:
        depth -= 1
        node, movers = nodes[depth], groups[depth]
        if node >= leaves:
            for mover in range(count):
                if movers == 1 << mover:
                    chosen[mover] = node - leaves
            continue
        on_left = trees.draw_split(tree, width, node, movers, random.uniform(_next_word(state)))
        for child, group in ((2 * node, on_left), (2 * node + 1, movers ^ on_left)):
            if group:
                nodes[depth], groups[depth] = child, group
                depth += 1


@inline
def _draw_partner(layout: Pools, state: TreeState, pool: Any, k: int) -> Any:
    """One of object k's neighbours in the partner state, in proportion to the rate of the pair."""
    # For each matrix, `pointers` has a line for each of its rows, and then one for each of its columns.
    row, pressure = 2 * pool.matrix * len(state.states) + k, state.pressures[pool.matrix, k]
    target, partner = (pressure[SUM] + pressure[ERROR]) * random.uniform(_next_word(state)), 0
    for entry in range(layout.pointers[row], layout.pointers[row + 1]):
        if state.states[layout.neighbours[entry]] == pool.partner:
            partner, target = layout.neighbours[entry], target - layout.pair_rates[entry]
            if target < 0:
                break
    return partner


@inline
def _move(layout: Pools, states: Array, forest: Array, pressures: Array, k: Any, target: Any) -> None:
    """Put object k in state `target`, and bring every pool up to date."""
    source = uint64(states[k])
    states[k] = target
    of_source = layout.touched[layout.first_touched[source] : layout.first_touched[source + uint64(1)]]
    of_target = layout.touched[layout.first_touched[target] : layout.first_touched[target + uint64(1)]]
    for i in range(len(of_source) + len(of_target)):
        index = int64(of_source[i] if i < len(of_source) else of_target[i - len(of_source)])
        pool, inside = layout.pools[index], layout.members[target, index]  # whether k now belongs to the pool
        if i >= len(of_source) and (layout.members[source, index] or int64(source) == pool.partner):
            continue  # the pool is in both lists, and has been updated already
        if pool.kind == MATRIX and (int64(source) == pool.partner or int64(target) == pool.partner):
            sign = 1.0 if int64(target) == pool.partner else -1.0
            _tell_neighbours(layout, index, states, forest[pool.start : pool.stop], pressures[pool.matrix], k, sign)
        if inside == layout.members[source, index]:
            continue
        tree = forest[pool.start : pool.stop]
        if pool.kind == TREE:
            weight = layout.weights[layout.vectors[index, 0], k]
            if weight > 0:
                trees.set_leaf(tree, k, weight * inside)
        elif pool.kind == COUNT:
            tree[trees.ROOT] += 2.0 * inside - 1.0
        elif pool.kind == MATRIX:
            trees.set_leaf(tree, k, (pressures[pool.matrix, k, SUM] + pressures[pool.matrix, k, ERROR]) * inside)
        else:  # TUPLES: a node holds a sum for each set of movers, and a leaf can play only one mover
            width = 1 << pool.movers
            leaf = len(tree) // 2 + int64(k) * width
            for mover in range(pool.movers):
                tree[leaf + (1 << mover)] = layout.weights[layout.vectors[index, mover], k] * inside
            trees.refresh_tuple_path(tree, width, int64(k))


@inline
def _tell_neighbours(
    layout: Pools, index: Any, states: Array, tree: Array, pressures: Array, partner: Any, sign: float
) -> None:
    """Update the neighbours of a `partner` that has entered (+1) or left (-1) the state in which it acts on them."""
    column = (2 * layout.pools[index].matrix + 1) * len(states) + int64(partner)
    for entry in range(layout.pointers[column], layout.pointers[column + 1]):
        k = layout.neighbours[entry]
        pressure = _add_pressure(pressures[k], sign * layout.pair_rates[entry], sign)
        if layout.members[states[k], index]:
            trees.set_leaf(tree, k, pressure)


@inline
def _add_pressure(pressure: Array, change: float, sign: float) -> float:
    """Add to a pressure by compensated summation (Knuth's two-sum), and return its new value.

    The ERROR part keeps a small rate whole when a huge one comes and goes. The count of PARTNERS makes the pressure
    exactly 0 when the last one leaves.
    """
    total = pressure[SUM] + change
    absorbed = total - pressure[SUM]
    error = pressure[ERROR] + ((pressure[SUM] - (total - absorbed)) + (change - absorbed))
    pressure[PARTNERS] += sign
    any_left = pressure[PARTNERS] > 0
    pressure[SUM], pressure[ERROR] = total * any_left, error * any_left
    return max(pressure[SUM] + pressure[ERROR], 0.0)
