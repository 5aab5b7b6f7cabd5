"""The score that guides the splitting where the user gives none. It should rise as the rare thing comes nearer.

A poor score costs variance only: the estimate is unbiased for any score.
"""

from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from hetsim.core.compiled.bytecode import extremes
from hetsim.core.compiled.formula import Formula, Op
from hetsim.core.conditions.condition import Condition, folded
from hetsim.core.conditions.variables import Highest, Steps, Sum, Total, Variables
from hetsim.support.arrays import Array


def of_condition(condition: Condition, variables: Variables) -> Steps:
    """Each comparison's progress from 0 at the start to 1 where it holds: the mean over `and`, the best over `or`."""
    if condition.parts:
        parts = [of_condition(part, variables) for part in condition.parts]
        return folded(Op.MAX, parts) if condition.junction == Op.MAX else _mean(parts)
    start, margin = variables.at_start(), Formula(condition.margin)
    at_start, guided, step = float(margin(start, 0.0)), {}, np.inf
    if not at_start < 0:
        return ((Op.CONSTANT, 1.0),)
    for number in _read_by(condition.margin):
        moved = np.column_stack([start, start])
        moved[number] += np.array([-1, 1]) * _least_step(variables.found[number])
        down, up = margin(moved, 0.0) - at_start
        guided[number] = _guided(number, -1.0 if down > up else 1.0, variables)
        step = min([step, *(change for change in (down, up) if change > 0)])
    steps = chain(*(guided[int(operand)] if op == Op.FIELD else [(op, operand)] for op, operand in condition.margin))
    way = -at_start + (step if condition.strict and step < np.inf else 0)  # a strict comparison takes one step more
    progress = (
        _scaled(tuple(steps), 1 / way, -at_start / way) if np.finfo(float).tiny < way < np.inf else condition.margin
    )
    return (*progress, (Op.CONSTANT, 1.0), (Op.MIN, 0))


def never_falls(condition: Condition, variables: Variables) -> bool:
    """Whether every variable of a condition moves one way only, as the failures of parts that are not repaired do."""
    system = variables.system
    moves = np.reshape(
        [(mover.source, mover.target) for jump in system.jumps for mover in jump.movers], (-1, 2)
    ).astype(int)

    def moves_one_way(variable: Any) -> bool:
        if not isinstance(variable, Sum):
            return isinstance(variable, Total)
        changes = np.diff(variable.values[:, np.unique(moves, axis=0)])
        return bool((changes >= 0).all() or (changes <= 0).all())

    return system.complete and all(moves_one_way(variables.found[number]) for number in _read_by(condition.margin))


def of_observable(name: str, variables: Variables) -> Steps:
    """The mean progress of those variables that must leave their start for the observable, or its rate, to be large."""
    observable = variables.system.observables[name]
    value = folded(Op.ADD, [variables.entry(name, entry) for entry in range(observable.entries)])
    read = _read_by(value)
    if any(not isinstance(variables.found[number], Sum) for number in read):
        return _how_far_along(variables)
    start, ranges, size = variables.at_start(), variables.ranges(), Formula((*value, (Op.ABS, 0)))

    def largest(number: int, low: float, high: float) -> float:
        box = ranges.copy()
        box[:, number] = low, high
        return extremes(size, box[0], box[1], cells=1)[1]

    at_start = {number: largest(number, start[number], start[number]) for number in read}
    needed = [number for number in read if at_start[number] == 0] or read
    parts = []
    for number in needed:
        low, high = ranges[:, number]
        sign = -1.0 if largest(number, low, start[number]) > largest(number, start[number], high) else 1.0
        if high > low:
            parts.append(
                _scaled(
                    _guided(number, sign, variables), sign / (high - low), -min(sign * low, sign * high) / (high - low)
                )
            )
    return _mean(parts or [value])


def _how_far_along(variables: Variables) -> Steps:
    """The mean state plus the highest, as of queue lengths. It serves an observable that is no formula of sums."""
    system = variables.system
    visible = np.broadcast_to(system.visible, (system.rows, system.states))
    return variables.add(Sum(visible / system.objects)), variables.add(Highest(visible)), (Op.ADD, 0)


def _guided(number: int, sign: float, variables: Variables) -> Steps:
    """A variable, moved part of one step in the direction of `sign` as its next step that way comes nearer.

    For a sum, that is how near the nearest object is to a state that would move it, in the graph of the states (Budde,
    D'Argenio and Hartmanns). For a count of jumps, it is the score of their rate.
    """
    variable, system, itself = variables.found[number], variables.system, ((Op.FIELD, number),)
    if isinstance(variable, Total):
        return folded(
            Op.ADD, [itself, _scaled(of_observable(system.totals[variable.number], variables), sign / 2, 0.0)]
        )
    if not isinstance(variable, Sum):
        return itself
    gains = sign * variable.values - (sign * variable.values).min(axis=1, keepdims=True)
    kinds, places = np.unique(gains > 0, axis=0, return_inverse=True)
    distances = np.array([_distances_to(wanted, variables) for wanted in kinds])[places.ravel()]
    on_the_way = (distances > 0) & (distances < np.inf)
    depth = distances[on_the_way].max(initial=0)
    if depth < 2:
        return itself
    nearness = variables.add(Highest(np.where(on_the_way, depth - distances, 0).astype(np.int64)))
    return folded(Op.ADD, [itself, _scaled((nearness,), sign * _least_step(variable) / depth, 0.0)])


def _least_step(variable: Any) -> float:
    """The smallest change that one move can make to a variable."""
    gaps = np.diff(np.sort(variable.values, axis=1)) if isinstance(variable, Sum) else np.ones(1)
    return float(gaps[gaps > 0].min()) if gaps.any() else 1.0


def _distances_to(wanted: Array, variables: Variables) -> Array:
    """The fewest moves from each state to a wanted one.

    Without rules, states that are neighbours in order are linked.
    """
    system = variables.system
    if not wanted.any():
        return np.full(system.states, np.inf)
    if system.complete:
        targets, sources = np.reshape([(m.target, m.source) for jump in system.jumps for m in jump.movers], (-1, 2)).T
    else:
        targets, sources = np.nonzero(abs(system.visible - system.visible[:, None]) == 1)
    backwards = sparse.csr_matrix((np.ones(len(sources)), (targets, sources)), shape=(system.states, system.states))
    return dijkstra(backwards, indices=np.flatnonzero(wanted), unweighted=True, min_only=True)


def _read_by(steps: Steps) -> list[int]:
    return sorted({int(operand) for op, operand in steps if op == Op.FIELD})


def _scaled(steps: Steps, factor: float, offset: float) -> Steps:
    return (*steps, (Op.CONSTANT, factor), (Op.MULTIPLY, 0), (Op.CONSTANT, offset), (Op.ADD, 0))


def _mean(parts: list[Steps]) -> Steps:
    return _scaled(folded(Op.ADD, parts), 1 / len(parts), 0.0)
