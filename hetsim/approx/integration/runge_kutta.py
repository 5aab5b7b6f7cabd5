"""The explicit solver: Dormand and Prince's pair of orders 5 and 4, compiled together with the equations.

The coefficients are SciPy's. The loop is our own, since on a small model a step takes about a microsecond, and a
call from Python for each stage would take nearly all of the time.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.integrate import RK45

from hetsim.approx.equations.kernels import Workspace, add_row, compiled_evaluate
from hetsim.approx.equations.tape import ONE, Tables
from hetsim.support.arrays import Array
from hetsim.support.jit import inline, kernel

STAGES = 7
FIRST_STAGE, *_, LAST_STAGE, START, END, ERROR = cast(list[int], np.arange(STAGES + 3))
VECTORS = STAGES + 3
"""The rows of `Stepper.vectors`: each stage's derivative, the unknowns at both ends of the step, and its error."""

STAGE_WEIGHTS = np.zeros((STAGES, STAGES))
STAGE_WEIGHTS[:-1, :-2], STAGE_WEIGHTS[-1, :-1] = RK45.A, RK45.B
STAGE_TIMES = np.append(RK45.C, 1.0)
ERROR_WEIGHTS, INTERPOLATION = np.array(RK45.E), np.array(RK45.P)

SAFETY, MOST_SHRINKING, MOST_GROWTH = 0.9, 0.2, 10.0
"""The usual bounds on the change from one step's length to the next."""
ERROR_EXPONENT, MEMORY_EXPONENT, LEAST_ERROR = -0.17, 0.04, 1e-4
"""Gustafsson's PI control. Remembering the last error stops the length from swinging at the limit of stability."""

CURSOR = np.dtype(
    [(name, float) for name in ("begin", "time", "next_length", "last_error")]
    + [(name, np.int64) for name in ("segment", "next_output", "next_point", "steps", "written")]
    + [(name, bool) for name in ("restart", "has_fault", "has_failed")],
    align=True,
)
"""Where a solver stands. Its last step went from `begin` to `time`, in this `segment` between two stops.

`next_output` counts the output times that are done, and `next_point` the points of the last step that are. `written`
counts the solutions that the last call wrote. `restart` says that no derivative at `time` is known. `has_fault` says
that a formula gave no rate at an end of the last step, and `has_failed` that the steps have shrunk to nothing.
"""


class Stepper(NamedTuple):
    """A solver's settings and memory.

    Attributes:
        cursor: One record of type CURSOR.
        vectors: See VECTORS.
        stops: The times at which a step must end, from 0 to the last.
        levels, slopes: Each schedule between two stops, as a straight line from the first: (segment, schedule).
        rtol, atol: The error that a step may add to an unknown y is atol + rtol |y|.
        strict: Whether to return when a formula gives no rate.
    """

    cursor: Array
    vectors: Array
    stops: Array
    levels: Array
    slopes: Array
    rtol: float
    atol: float
    strict: bool


@kernel
def advance(
    tables: Tables, work: Workspace, stepper: Stepper, times: Array, points: int, steps: int, when: Array, out: Array
) -> None:
    """Take up to so many `steps`, and write the solution at `times` and at so many even `points` of each step.

    The solutions go to the rows of `out`, in order, and their times to `when`. The call returns early when `out` is
    full, when the last time is done, or when the cursor has something to report. The next call carries on.
    """
    cursor, vectors = stepper.cursor[0], stepper.vectors
    cursor.written, last_step = 0, cursor.steps + steps
    while _write_outputs(cursor, vectors, times, points, when, out):
        if cursor.next_output == len(times) or cursor.has_fault or cursor.steps >= last_step:
            return
        if cursor.time == stepper.stops[cursor.segment + 1]:
            cursor.segment, cursor.restart = cursor.segment + 1, True
        _copy_row(vectors, START, vectors, END)
        _copy_row(vectors, FIRST_STAGE, vectors, LAST_STAGE)  # a step's last derivative is the first of the next
        cursor.begin, cursor.next_point = cursor.time, 0
        stop, error, fault_at_start = stepper.stops[cursor.segment + 1], math.inf, False

        while not error <= 1:
            is_last = cursor.begin + 1.01 * cursor.next_length >= stop
            cursor.time = stop if is_last else cursor.begin + cursor.next_length
            length = cursor.time - cursor.begin
            if not length > 0:
                cursor.has_failed = True
                return
            for stage in range(0 if cursor.restart else 1, STAGES):
                _copy_row(vectors, END, vectors, START)
                for earlier in range(stage):
                    add_row(vectors, END, length * STAGE_WEIGHTS[stage, earlier], vectors, earlier, vectors.shape[1])
                elapsed = cursor.begin + STAGE_TIMES[stage] * length - stepper.stops[cursor.segment]
                for schedule in range(stepper.levels.shape[1]):
                    at = cursor.segment, schedule
                    work.inputs[ONE + 1 + schedule] = stepper.levels[at] + stepper.slopes[at] * elapsed
                has_fault = compiled_evaluate(tables, work, vectors[END], vectors[stage])
                fault_at_start |= has_fault and stage == 0
                cursor.has_fault = stepper.strict and (has_fault or fault_at_start)
            error = _error(vectors, stepper.rtol, stepper.atol, length, work.states * len(tables.counts))
            # After a rejection the proposal itself shrinks, so that rounding of the time cannot undo the change.
            cursor.next_length = min(length, cursor.next_length) * _growth(error, cursor.last_error)
            cursor.restart, cursor.steps = False, cursor.steps + 1
        cursor.last_error = max(error, LEAST_ERROR)


@inline
def _write_outputs(cursor: Any, vectors: Array, times: Array, points: int, when: Array, out: Array) -> bool:
    """Write the solutions that fall in the last step. Returns False if `out` is full."""
    length = cursor.time - cursor.begin
    while cursor.written < len(when):
        output = times[cursor.next_output] if cursor.next_output < len(times) else math.inf
        points_left = points - 1 - cursor.next_point
        point = cursor.time - length * points_left / points if points_left >= 0 else math.inf
        time = output if output < point else point
        if time > cursor.time:
            return True
        share = (time - cursor.begin) / length if length else 0.0
        _copy_row(out, cursor.written, vectors, START if length else END)
        for stage in range(STAGES):
            weight = 0.0
            for power in range(INTERPOLATION.shape[1] - 1, -1, -1):
                weight = (weight + INTERPOLATION[stage, power]) * share
            add_row(out, cursor.written, length * weight, vectors, stage, vectors.shape[1])
        when[cursor.written] = time
        cursor.written += 1
        cursor.next_output += time == output
        cursor.next_point += time == point
    return False


@inline
def _error(vectors: Array, rtol: float, atol: float, length: float, size: int) -> float:
    """The root mean square of the errors, in tolerances. The first `size` unknowns, which are x, are judged apart."""
    unknowns = vectors.shape[1]
    for i in range(unknowns):
        vectors[ERROR, i] = 0.0
    for stage in range(STAGES):
        add_row(vectors, ERROR, length * ERROR_WEIGHTS[stage], vectors, stage, unknowns)
    of_x = of_rest = 0.0
    for i in range(unknowns):
        scaled = vectors[ERROR, i] / (atol + rtol * abs(vectors[END, i]))
        if i < size:
            of_x += scaled * scaled
        else:
            of_rest += scaled * scaled
    return math.sqrt(of_x / size + of_rest / (unknowns - size + 1))


@inline
def _growth(error: float, last_error: float) -> float:
    """The factor from a step's length to that of the next attempt. An error may be NaN."""
    if not error <= 1:
        return max(SAFETY * error**-0.2, MOST_SHRINKING) if error < math.inf else MOST_SHRINKING
    return min(SAFETY * error**ERROR_EXPONENT * last_error**MEMORY_EXPONENT, MOST_GROWTH)


@inline
def _copy_row(out: Array, into: int, source: Array, row: int) -> None:
    for column in range(out.shape[1]):
        out[into, column] = source[row, column]
