"""Keeps a trial's variables up to date move by move, and with them its score and its two conditions."""

from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from hetsim.core.compiled import bytecode
from hetsim.core.compiled.bytecode import POINT, Bytecode
from hetsim.core.compiled.formula import Formula, Op
from hetsim.core.conditions.variables import Highest, Steps, Sum, Total, Variables
from hetsim.sim.splitting.memo import new_memo, recall
from hetsim.support.arrays import Array
from hetsim.support.errors import NotApplicableError
from hetsim.support.jit import inline, kernel
from hetsim.support.limits import require_memory

SCORE, UNTIL, UNLESS = range(3)
"""The monitor's formulas. The last two are margins, which are at least 0 where their conditions hold."""


class Readings(NamedTuple):
    """The part of a trial's state that the monitor keeps.

    Attributes:
        sums: Each variable, as a coarse part and a fine one, (variable, 2).
        heads: For each `Highest`, the number of objects at each of its values.
        states: Each object's state, where an observable needs those. Otherwise it is empty.
        formulas: The values of the formulas.
    """

    sums: Array
    heads: Array
    states: Array
    formulas: Array


class Monitor(NamedTuple):
    """The tables of some variables, and the formulas on them.

    Attributes:
        values: What one object adds to each variable's two parts, (row, state, variable, 2).
        ranks, highest: The values of each `Highest`, (row, state, that), and its number among the variables.
        totals: The number of each `Total` among the variables, and among the cumulative flows, (that, 2).
        code, read: The formulas, and the numbers of the variables that they read.
    """

    values: Array
    ranks: Array
    highest: Array
    totals: Array
    code: Bytecode
    read: Array

    @classmethod
    def of(cls, variables: Variables, formulas: list[Steps]) -> "Monitor":
        system, found = variables.system, variables.found
        read = sorted({int(operand) for steps in formulas for op, operand in steps if op == Op.FIELD})
        if not all(isinstance(found[number], Sum | Highest | Total) for number in read):
            raise NotApplicableError(
                "A simulated condition or score cannot read an observable that is no sum over single objects. "
                "Write it with the numbers of objects in some states."
            )
        require_memory("The condition", 16 * system.rows * system.states * len(found), "Use fewer objects.")
        values = np.zeros((system.rows, system.states, len(found), 2))
        for number, variable in enumerate(found):
            if isinstance(variable, Sum):
                values[:, :, number] = _in_exact_parts(variable.values, system.counts)
        highest = [number for number, variable in enumerate(found) if isinstance(variable, Highest)]
        ranks = np.reshape([found[number].values for number in highest], (-1, system.rows, system.states))
        totals = [(number, variable.number) for number, variable in enumerate(found) if isinstance(variable, Total)]
        places = np.searchsorted(read, np.arange(len(found))).tolist()
        return cls(
            values=values,
            ranks=np.ascontiguousarray(np.moveaxis(ranks, 0, -1), int64),
            highest=np.array(highest, int64),
            totals=np.array(totals, uint64).reshape(-1, 2),
            code=Bytecode.of([Formula(steps) for steps in formulas], [places] * len(formulas)),
            read=np.array(read, uint64),
        )

    def readings(self, variables: Variables) -> Readings:
        """The readings at time 0, but for the formulas."""
        system = variables.system
        start = np.arange(system.rows), system.initial
        sums = np.tensordot(system.counts, self.values[start], 1)
        size = self.ranks.max(initial=0) + 1
        heads = np.reshape([np.bincount(ranks, system.counts, size) for ranks in self.ranks[start].T], (-1, size))
        sums[self.highest, 0] = self.ranks[start].max(axis=0)
        needs_states = not all(isinstance(variable, Sum | Highest | Total) for variable in variables.found)
        states = np.repeat(system.initial, system.counts) if needs_states else np.empty(0)
        return Readings(sums, heads.astype(float), states.astype(float), np.zeros(3))

    def scratch(self) -> tuple[Array, Array]:
        """The formulas' workspace and their memo."""
        return bytecode.new_work(self.code), new_memo(self.code, len(self.read))


def _in_exact_parts(values: Array, counts: Array) -> Array:
    """Each value as a coarse part plus a fine one, both on grids on which every sum over the objects is exact.

    Rounding then cannot build up over many moves, and a sum is exactly 0 again when its last object has left.
    """
    parts = []
    for _ in range(2):
        spacing = np.spacing(2 * abs(values).max(axis=1) @ counts)
        parts.append(np.round(values / spacing) * spacing)
        values = values - parts[-1]
    return np.stack(parts, axis=-1)


@inline
def note_move(monitor: Monitor, readings: Readings, move: Any) -> bool:
    """Bring the variables up to date with one move, and return whether any has changed."""
    row, source, target, changed = move.row, move.source, move.target, False
    if len(readings.states):
        readings.states[move.object] = target
    for variable in range(uint64(len(readings.sums))):
        for part in range(2):
            change = monitor.values[row, target, variable, part] - monitor.values[row, source, variable, part]
            readings.sums[variable, part] += change
            changed |= change != 0
    for number in range(len(monitor.highest)):
        heads, was = readings.heads[number], int64(readings.sums[monitor.highest[number], 0])
        heads[uint64(monitor.ranks[row, source, number])] -= 1
        heads[uint64(monitor.ranks[row, target, number])] += 1
        top = max(was, monitor.ranks[row, target, number])
        while heads[uint64(top)] == 0:
            top -= 1
        readings.sums[monitor.highest[number], 0] = top
        changed |= top != was
    return changed


@inline
def note_totals(monitor: Monitor, readings: Readings, mask: Any) -> None:
    """Count a jump for the cumulative flows in the mask."""
    for total in range(len(monitor.totals)):
        readings.sums[monitor.totals[total, 0], 0] += (mask >> monitor.totals[total, 1]) & uint64(1)


@inline
def evaluate(monitor: Monitor, readings: Readings, scratch: tuple[Array, Array]) -> None:
    """Bring the formulas up to date with the variables. One that has no value, such as 0 / 0, is minus infinity."""
    work, memo = scratch
    for place in range(uint64(len(monitor.read))):
        work[POINT, place] = readings.sums[monitor.read[place], 0] + readings.sums[monitor.read[place], 1]
    slot = recall(monitor.code, work, memo)
    for formula in range(3):
        readings.formulas[formula] = memo[slot, 2 * formula]


@kernel
def score_of(monitor: Monitor, readings: Readings, scratch: tuple[Array, Array]) -> float:
    evaluate(monitor, readings, scratch)
    return readings.formulas[SCORE]
