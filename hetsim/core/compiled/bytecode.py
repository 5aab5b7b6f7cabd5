"""Formulas and schedules inside the kernels, as bytecode that is evaluated by interval arithmetic.

Given a range for each field (a box) and a window of time, `bounds` gives a range for a formula. An engine proposes
jumps at the upper bound, and accepts each with probability true rate / upper bound, which is exact (thinning). The
true rate comes from the same code, on a box that is one point. Formulas are data, so a new one compiles nothing.

Kernels cannot allocate, so each replica owns a workspace: a matrix `work` whose rows are named below.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from hetsim.core.compiled import functions
from hetsim.core.compiled.formula import Formula
from hetsim.core.compiled.functions import CANCELS, Op
from hetsim.core.compiled.system import Factor, Field, System
from hetsim.core.spec.schedule import SNAP
from hetsim.support.arrays import Array, firsts
from hetsim.support.jit import kernel

LOW, HIGH, POINT = range(3)
"""Rows with an entry for each variable (the schedules, then the fields): its range, and its present value."""
LEAST, MOST, BASES = range(3, 6)
"""Rows with an entry for each formula: its lower and upper bound, and the total rate that it multiplies."""
STATUS, STACK_LOW, STACK_HIGH, WORK_ROWS = range(6, 10)
"""The row of the entries below, the two rows of the interpreter's stack of intervals, and the number of rows."""
HORIZON, WINDOW, FAULT, FAULT_TIME, STATUS_ENTRIES = range(5)
"""The entries of STATUS: the time until which the bounds hold, the length of the last window, one more than the number
of a formula that gave no valid rate (or 0), and the time at which that happened."""
KNOT_TIME, KNOT_VALUE, KNOT_SLOPE = range(3)
"""The columns of `Bytecode.knots`."""

SUBDIVISIONS = 256
"""Interval arithmetic overestimates in proportion to a box's width. This many sub-boxes take some microseconds."""
WASTED_SHARE, WASTED_PROPOSALS = 1 / 5, 2
"""A window is kept if its bounds waste less than this share of the proposals, or fewer proposals than this in all.
Finding new bounds costs a few proposals, so a shorter window would not pay."""
SHORTEST_WINDOW = 1e-100
"""A rate that has no bound even in so short a window from time 0 is singular there. Later, rounding sets the limit."""


class Bytecode(NamedTuple):
    """Several formulas, and the schedules that they read.

    Attributes:
        first_step: Formula f is the steps from first_step[f] up to first_step[f + 1].
        operations, operands: For each step, its `Op`, and its constant or the number of its variable.
        first_knot: Likewise, where each schedule's knots begin.
        knots: For each knot, its time, its value and the slope after it.
        periods: Each schedule's period, or infinity.
        floors: Each schedule's `floor`.
    """

    first_step: Array
    operations: Array
    operands: Array
    first_knot: Array
    knots: Array
    periods: Array
    floors: Array

    @classmethod
    def of(cls, formulas: Sequence[Formula], fields: Sequence[Sequence[int]]) -> "Bytecode":
        """Link formulas together. fields[f][i] is the shared number of formula f's i-th field."""
        schedules = list(dict.fromkeys(schedule for formula in formulas for schedule in formula.schedules))
        schedule_numbers = {schedule: number for number, schedule in enumerate(schedules)}
        operands = []
        for formula, own_fields in zip(formulas, fields):
            variables = {
                Op.SCHEDULE: [schedule_numbers[schedule] for schedule in formula.schedules],
                Op.FIELD: [len(schedules) + field for field in own_fields],
            }
            operands += [variables[op][int(operand)] if op in variables else operand for op, operand in formula.steps]
        knots = [np.column_stack([schedule.times, schedule.values, schedule.slopes]) for schedule in schedules]
        return cls(
            first_step=firsts([formula.steps for formula in formulas]).astype(np.int64),
            operations=np.array([op for formula in formulas for op, _ in formula.steps], np.int64),
            operands=np.array(operands, float),
            first_knot=firsts(knots).astype(np.int64),
            knots=np.concatenate([np.empty((0, 3)), *knots]),
            periods=np.array([schedule.period or math.inf for schedule in schedules], float),
            floors=np.array([schedule.floor for schedule in schedules], float),
        )

    @classmethod
    def of_factors(cls, system: System) -> "Bytecode | None":
        """The formulas of a system's factors, on the fields of `factor_fields`.

        A system without factors gets None, for which Numba compiles an engine that has no code for formulas.
        """
        if not system.factors:
            return None
        numbers = {field: number for number, field in enumerate(factor_fields(system))}
        fields = [[numbers[field] for field in factor.fields] for factor in system.factors]
        return cls.of([factor.formula for factor in system.factors], fields)


def factor_fields(system: System) -> list[Field]:
    """The distinct fields that the system's formulas read."""
    return list(dict.fromkeys(field for factor in system.factors for field in factor.fields))


def new_work(code: Bytecode | None) -> Array:
    """A replica's workspace. With formulas, its horizon is already past, so that an engine finds bounds at once."""
    steps = 0 if code is None else len(code.operations)  # no row needs more entries than there are steps
    work = np.zeros((WORK_ROWS, STATUS_ENTRIES + steps))
    work[STATUS, HORIZON] = math.inf if code is None else -math.inf
    work[STATUS, WINDOW] = math.inf
    return work


def require_rates(system: System, work: Array) -> None:
    """Raise the RateError for a formula that gave no valid rate, if a kernel has noted one in the workspace."""
    if not work[STATUS, FAULT]:
        return
    factor, all_fields = system.factors[int(work[STATUS, FAULT]) - 1], factor_fields(system)
    first_field = len({schedule for other in system.factors for schedule in other.formula.schedules})
    variables = [first_field + all_fields.index(field) for field in factor.fields]
    raise factor.fault(work[POINT, variables], work[STATUS, FAULT_TIME])


def extremes(formula: Formula, lowest: Array, highest: Array, cells: int = SUBDIVISIONS) -> tuple[float, float]:
    """A lower and an upper bound on a formula at all times, for fields between `lowest` and `highest`.

    The box is cut into about `cells` smaller ones, which makes the bounds tighter.
    """
    code = Bytecode.of([formula], [range(len(lowest))])
    ranges = [*(schedule.extremes for schedule in dict.fromkeys(formula.schedules)), *zip(lowest, highest)]
    boxes = np.empty((1, 0, 2))
    if ranges:
        pieces = int(cells ** (1 / len(ranges)))
        sides = [  # time has no upper end, so its range stays whole
            pairwise(np.linspace(low, high, pieces + 1)) if high < math.inf else [(low, high)] for low, high in ranges
        ]
        boxes = np.array(list(product(*sides)), float).reshape(-1, len(ranges), 2)
    work = np.zeros((WORK_ROWS, len(ranges) + len(formula.steps)))
    return _bounds_over_boxes(code, work, boxes)


def ceiling(system: System, factor: Factor) -> float:
    """An upper bound on a factor in every state. It is infinite if none is found, or if no state gives a valid rate."""
    totals = np.array([system.weights[field.weights] @ system.counts * field.scale for field in factor.fields])
    least, most = extremes(factor.formula, np.zeros_like(totals), totals * (1 + CANCELS / 2))
    return most if most > 0 or least == 0 else math.inf


@kernel
def _bounds_over_boxes(code: Bytecode, work: Array, boxes: Array) -> tuple[float, float]:
    """Bounds on the first formula over the union of boxes, (box, variable, LOW or HIGH)."""
    least, most = math.inf, -math.inf
    for box in range(len(boxes)):
        for variable in range(boxes.shape[1]):
            work[LOW, variable], work[HIGH, variable] = boxes[box, variable, LOW], boxes[box, variable, HIGH]
        low, high = bounds(code, work, 0, LOW, HIGH)
        least, most = min(least, low), max(most, high)
    return least, most


@kernel
def enclose(code: Bytecode, work: Array, now: float) -> None:
    """Choose a window of time from `now`, and set each formula's LEAST and MOST, and their HORIZON.

    The caller has put the fields' box in LOW and HIGH, their present values in POINT, and the rates in BASES.
    The window starts at twice the last one, and is halved while its bounds would waste many proposals.
    """
    window = 2 * work[STATUS, WINDOW]
    while True:
        horizon = set_times(code, work, now, now + window, LOW, HIGH)
        sloping = False
        for schedule in range(len(code.periods)):
            sloping |= work[LOW, schedule] < work[HIGH, schedule]

        wasted_rate, total_rate, unbounded_formula = 0.0, 0.0, -1
        for formula in range(len(code.first_step) - 1):
            base = work[BASES, formula]
            # A formula that multiplies no rate is never judged: it may be singular where no object can jump.
            low, high = bounds(code, work, formula, LOW, HIGH) if base > 0 else (0.0, 0.0)
            if low < 0 or high == math.inf:
                value(code, work, formula, now)  # notes a fault if the rate is invalid already
            if high == math.inf:
                unbounded_formula = formula
            work[LEAST, formula], work[MOST, formula] = max(low, 0.0), max(high, 0.0)
            wasted_rate += base * (high - low)
            total_rate += base * high
        work[STATUS, HORIZON] = horizon

        tight = wasted_rate < total_rate * WASTED_SHARE or wasted_rate * (horizon - now) < WASTED_PROPOSALS
        if work[STATUS, FAULT] or (unbounded_formula < 0 and (tight or not sloping)):
            work[STATUS, WINDOW] = window if sloping else math.inf
            return
        window = (horizon - now) / 2
        if not sloping or window < 1e3 * SNAP * now or window < SHORTEST_WINDOW:  # no shorter window can help
            work[STATUS, FAULT] = unbounded_formula + 1
            work[STATUS, FAULT_TIME] = horizon if sloping else now
            return


@kernel
def value(code: Bytecode, work: Array, formula: int, time: float) -> float:
    """A formula's value at the fields in POINT. If that is negative or not finite, note a fault and return 0."""
    set_times(code, work, time, time, POINT, POINT)
    low, high = bounds(code, work, formula, POINT, POINT)
    if 0 <= low == high < math.inf:
        return low
    work[STATUS, FAULT], work[STATUS, FAULT_TIME] = formula + 1, time
    return 0.0


@kernel
def set_times(code: Bytecode, work: Array, start: float, stop: float, low: int, high: int) -> float:
    """Write each schedule's range into the rows `low` and `high`, from `start` to `stop` or to its next knot.

    Returns:
        The time until which all of those ranges hold.
    """
    horizon, snapped = stop, start * (1 + SNAP)
    for schedule in range(len(code.periods)):
        period, end = code.periods[schedule], code.first_knot[schedule + 1]
        cycle_start = math.floor(snapped / period) * period if period < math.inf else 0.0
        knot, following = code.first_knot[schedule], end
        while following - knot > 1:  # bisect for the last knot that is not after the start
            middle = (knot + following) // 2
            if cycle_start + code.knots[middle, KNOT_TIME] <= snapped:
                knot = middle
            else:
                following = middle
        begin = cycle_start + code.knots[knot, KNOT_TIME]
        level, slope = code.knots[knot, KNOT_VALUE], code.knots[knot, KNOT_SLOPE]
        until = min(stop, cycle_start + (code.knots[following, KNOT_TIME] if following < end else period))
        if slope and until == math.inf:  # time itself rises for ever, and any finite window serves
            until = 2 * start + 1
        first = level + slope * (start - begin)
        last = level + slope * (until - begin) if slope else level
        floor = code.floors[schedule]
        work[low, schedule], work[high, schedule] = max(min(first, last), floor), max(first, last, floor)
        horizon = min(horizon, until)
    return horizon


@kernel
def bounds(code: Bytecode, work: Array, formula: int, low: int, high: int) -> tuple[float, float]:
    """Bounds on a formula whose variables lie between the rows `low` and `high` of the workspace.

    A step that may give NaN gives the whole real line.
    """
    lows, highs, depth = work[STACK_LOW], work[STACK_HIGH], 0
    a = b = 0.0  # the interval [a, b] on top of the stack stays in registers
    for step in range(code.first_step[formula], code.first_step[formula + 1]):
        op, operand = code.operations[step], code.operands[step]
        if op <= Op.SCHEDULE:
            lows[depth], highs[depth], depth = a, b, depth + 1
            a, b = (operand, operand) if op == Op.CONSTANT else (work[low, int(operand)], work[high, int(operand)])
        else:
            c, d = a, b
            if op > Op.ABS:
                depth -= 1
                a, b = lows[depth], highs[depth]
            a, b = functions.bounds(op, a, b, c, d)
        if not a <= b:
            a, b = -math.inf, math.inf
    return a, b
