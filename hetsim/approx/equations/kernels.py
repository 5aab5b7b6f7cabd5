"""The right side of the mean field's and the refinement's equations, compiled once for all models.

`drift.py` states the same mathematics in NumPy, and the tests compare the two. Here the unknowns lie in one vector:

- x, state by state, so that loops over the rows vectorise. Entry i = state * rows + row.
- For the refinement, a matrix with a row for each i. Its columns are the covariance W, then the correction v, and
  then, only if classes have ties, each object's own covariance B with each of its states (see `structured.py`).
  For a class, W is the covariance of the mean over its objects.

No Jacobian or Hessian is formed. Forward differentiation gives each node of the tape a row of *moments*: its
covariance with each x[i], the second-order shift of its mean, and its gradient in x. With `size` entries in x:

    columns             0 .. size - 1    size     size + 1 ..
    the matrix          W                v        B, one for each state
    a row of moments    covariances      shift    gradient, one for each i

So the first size + 1 columns of matrix[i] are the moments of x[i] itself, and one `add_row` serves both.
The formulas below write J for the drift's Jacobian, H for its Hessian and Q for the covariance of the jumps. D and
Q_own are the parts of J and Q that concern one object alone. `tape.py` explains nodes, occupancies and channels.

An evaluation runs a few *parts* in turn. Formulas and matrices have parts of their own, which only a model that has
them compiles. Helpers take the arrays that they read, since Numba is slow to compile a call that passes a whole tuple.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from hetsim.approx.equations.tape import AS_RATE, AT_LEAST_ZERO, Tables, Tape
from hetsim.approx.tolerances import EPSILON
from hetsim.core.compiled.functions import Op, compiled_partials, compiled_value
from hetsim.support.arrays import Array
from hetsim.support.jit import address_of, call_at, inline, kernel, separate, subroutine

FLOW, RATE = cast(list[int], np.arange(2))
"""The rows of `Workspace.scratch`, for the flow and the rate of the channel at hand. They are NumPy's integers, since
Numba would compile a helper anew for each of Python's own."""
NORMAL_POINTS, NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
NORMAL_WEIGHTS /= NORMAL_WEIGHTS.sum()
"""Gauss-Hermite quadrature for the standard normal law. Seven points reach out to 3.75 standard deviations."""

_addresses: dict[Any, int] = {}
"""The parts that are compiled. Every model gives them arguments of the same types."""


class Workspace(NamedTuple):
    """What one evaluation reads and writes beside the unknowns.

    Attributes:
        inputs: What each node holds before the tape runs: its constant, the value of its schedule, or 0.
        values: What each node holds afterwards.
        weights: Those of the tape. A matrix rule's row is filled with each object's sum over its partners.
        moments: Each node's covariances, shift and gradient. It is empty for the mean field.
        scratch: Two rows, each as long as the system's rows and as a row of the refinement's matrix.
        states: The number of states.
        closure: Whether x is the corrected mean itself, so that the curvature drives x and v stays 0.
        has_formulas: Whether the tape holds more than products, so that the parts for formulas run it.
        parts: The addresses of the parts to run.
    """

    inputs: Array
    values: Array
    weights: Array
    moments: Array
    scratch: Array
    states: int
    closure: bool
    has_formulas: bool
    parts: Array


def new_workspace(tape: Tape, states: int, width: int, closure: bool) -> Workspace:
    """The workspace for a matrix of this `width`, which is 0 for the mean field. It compiles what that needs."""
    tables, inputs = tape.tables, tape.constants.copy()
    has_formulas, has_matrix = bool((tables.operations["op"] != Op.MULTIPLY).any()), len(tables.partners) > 0
    parts = [_formulas] * has_formulas + [_partners] * has_matrix + [_mean_field]
    if width:
        parts += [_formula_moments] * has_formulas + [_refinement] + [_partner_moments] * has_matrix
    rows, weights = len(tables.counts), tape.weights.copy() if has_matrix else tape.weights
    moments, scratch = np.empty((len(inputs) if width else 0, 2 * states * rows + 1)), np.empty((2, max(rows, width)))
    addresses = np.zeros(len(parts), np.int64)
    work = Workspace(inputs, inputs.copy(), weights, moments, scratch, states, closure, has_formulas, addresses)
    for at, part in enumerate(parts):
        if part not in _addresses:
            _addresses[part] = address_of(part, tables, work, inputs, inputs)
        addresses[at] = _addresses[part]
    return work


def evaluate(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Write the derivative of the unknowns in time. Returns whether some formula gave no rate, and so counted as 0."""
    has_fault = False
    for at in range(len(work.parts)):
        has_fault |= call_at(work.parts[at], (tables, work, unknowns, out))
    return has_fault


derivative, compiled_evaluate = kernel(evaluate), inline(evaluate)
"""`evaluate`, for calls from Python and from kernels."""


# The mean field


@separate
def _formulas(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Run a tape that holds formulas. Returns whether one of them gave no rate."""
    values, has_fault = work.values, False
    _sum_occupancies(tables.occupancies, tables.counts, work.weights, work.inputs, unknowns, values)
    for at in range(len(tables.operations)):
        operation = tables.operations[at]
        left, right = values[operation.left], values[operation.right]
        value = left * right if operation.op == Op.MULTIPLY else _value(operation.op, left, right)
        has_fault |= operation.op == AS_RATE and value != left
        values[operation.node] += operation.coefficient * value
    return has_fault


@separate
def _partners(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Under a matrix rule, object k's weight is the sum over j of matrix[k, j] * x[j, the partner's source]."""
    rows, starts = len(tables.counts), tables.row_starts
    for at in range(len(tables.channels)):
        channel = tables.channels[at]
        x = unknowns[channel.partner_source * rows :]
        for k in range(rows * channel.has_partner):
            total = 0.0
            for entry in range(starts[channel.first_row + k], starts[channel.first_row + k + 1]):
                total += tables.partner_weights[entry] * x[tables.partners[entry]]
            work.weights[channel.weights, k] = total
    return False


@separate
def _mean_field(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Write f[k] = sum over channels of density[k] * rate * step, and zeros after it."""
    rows, values, weights, flows = len(tables.counts), work.values, work.weights, work.scratch
    if not work.has_formulas:
        _sum_occupancies(tables.occupancies, tables.counts, weights, work.inputs, unknowns, values)
        for at in range(len(tables.operations)):
            operation = tables.operations[at]
            values[operation.node] += operation.coefficient * values[operation.left] * values[operation.right]
    for i in range(len(out)):
        out[i] = 0.0
    size = work.states * rows
    x, drift = unknowns[:size].reshape(work.states, rows), out[:size].reshape(work.states, rows)
    for at in range(len(tables.channels)):
        channel = tables.channels[at]
        rate, source, own = values[channel.rate], channel.source, channel.weights
        for k in range(rows):
            flows[FLOW, k] = rate * weights[own, k]
        for _ in range(channel.first_target, channel.last_target):  # each mover must be in the source state
            for k in range(rows):
                flows[FLOW, k] *= x[source, k]
        for mover in range(channel.first_target, channel.last_target):
            add_row(drift, tables.targets[mover], 1.0, flows, FLOW, rows)
            add_row(drift, source, -1.0, flows, FLOW, rows)
    return False


@inline
def _sum_occupancies(occupancies: Array, counts: Array, weights: Array, inputs: Array, x: Array, values: Array) -> None:
    """Set the values that the tape starts from."""
    for node in range(len(values)):
        values[node] = inputs[node]
    for at in range(len(occupancies)):
        occupancy, total = occupancies[at], 0.0
        in_state = x[occupancy.state * len(counts) :]
        for k in range(len(counts)):
            total += weights[occupancy.weights, k] * counts[k] * _power(in_state[k], occupancy.power)[0]
        values[occupancy.node] = total


# The refinement. Its parts read the nodes' values, and write the change of the matrix.


@separate
def _formula_moments(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Carry the moments along a tape that holds formulas."""
    values, moments, size = work.values, work.moments, work.states * len(tables.counts)
    matrix = unknowns[size:].reshape(size, len(out) // size - 1)
    _moments_of_occupancies(tables.occupancies, tables.counts, work.weights, unknowns, matrix, moments)
    for at in range(len(tables.operations)):
        operation = tables.operations[at]
        op, a, u = operation.op, values[operation.left], values[operation.node]
        if op < AT_LEAST_ZERO:
            by_a, by_b, by_aa, by_ab, by_bb = compiled_partials(op, a, values[operation.right], u)
        else:  # a value that was no rate stays 0
            by_a, by_b, by_aa, by_ab, by_bb = 1.0 * (op == AT_LEAST_ZERO or u == a), 0.0, 0.0, 0.0, 0.0
        # These are functions of one quantity that a parabola may describe badly.
        if work.closure and (Op.EXP <= op <= Op.ABS or Op.POWER <= op <= Op.MAX):
            slope, shift = _over_the_spread(operation, values, moments)
            if abs(slope) + abs(shift) < math.inf:  # else the derivatives at the mean serve
                by_a, by_aa = slope, 0.0
                by_b = 1 - slope if op == Op.MIN or op == Op.MAX else by_b
                moments[operation.node, size] += shift
        _chain_rule(operation, work.inputs, moments, (by_a, by_b), (by_aa, by_ab, by_bb))
    return False


@separate
def _refinement(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Write J W + Q / 2, J v + H:W / 2 and D B + Q_own / 2, as sums of each flow's row of moments times its step."""
    counts, values, moments, scratch = tables.counts, work.values, work.moments, work.scratch
    rows, size = len(counts), work.states * len(counts)
    width = len(out) // size - 1
    matrix, change = unknowns[size:].reshape(size, width), out[size:].reshape(size, width)
    if not work.has_formulas:
        _moments_of_occupancies(tables.occupancies, counts, work.weights, unknowns, matrix, moments)
        for at in range(len(tables.operations)):
            product = tables.operations[at]
            _chain_rule(product, work.inputs, moments, (values[product.right], values[product.left]), (0.0, 1.0, 0.0))

    for at in range(len(tables.channels)):
        channel = tables.channels[at]
        rate, source = values[channel.rate], channel.source
        # The row RATE holds the moments of the rate, plus half of the noise that the mover shares with others.
        for column in range(size + 1):
            scratch[RATE, column] = moments[channel.rate, column]
        for number in range(channel.first_pair, channel.last_pair):
            pair = tables.pairs[number]
            other, half = tables.channels[pair.channel], pair.coefficient * values[pair.node] / 2
            _add_steps(other, half, tables.targets, work.weights, unknowns, scratch)

        for k in range(rows):
            i, weight = source * rows + k, work.weights[channel.weights, k]
            if not weight:
                continue
            power, first, second = _power(unknowns[i], channel.last_target - channel.first_target)

            # The flow changes with the mover's own probability and with the rate. Both together shift its mean.
            for column in range(width):
                scratch[FLOW, column] = rate * weight * first * matrix[i, column]
            add_row(scratch, FLOW, weight * power, scratch, RATE, size + 1)
            scratch[FLOW, size] += weight * first * moments[channel.rate, i]
            scratch[FLOW, size] += rate * weight * second * _variance(matrix, i, source, counts[k]) / 2

            # Half of the noise in which the mover's step meets itself. The transpose brings the other half.
            half = rate * weight * power / 2
            for end in range(2 * channel.first_target, 2 * channel.last_target):
                state, sign = _end_of_move(channel, tables.targets, end)
                scratch[FLOW, state * rows + k] += sign * half / counts[k]
                if width > size + 1:  # the matrix holds B
                    scratch[FLOW, size + 1 + state] += sign * half
            for end in range(2 * channel.first_target, 2 * channel.last_target):
                state, sign = _end_of_move(channel, tables.targets, end)
                add_row(change, state * rows + k, sign, scratch, FLOW, width)
    if not len(tables.partners):
        _finish(change, out, rows, work.closure)
    return False


@separate
def _partner_moments(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Add the change that comes from each object's partners under a matrix rule."""
    rows, size, scratch = len(tables.counts), work.states * len(tables.counts), work.scratch
    width = len(out) // size - 1
    matrix, change = unknowns[size:].reshape(size, width), out[size:].reshape(size, width)
    for at in range(len(tables.channels)):
        channel = tables.channels[at]
        rate = work.values[channel.rate]
        for k in range(rows * channel.has_partner):
            i = channel.source * rows + k
            for column in range(size + 1):
                scratch[FLOW, column] = 0.0
            for entry in range(tables.row_starts[channel.first_row + k], tables.row_starts[channel.first_row + k + 1]):
                partner, weight = tables.partners[entry], tables.partner_weights[entry]
                j = channel.partner_source * rows + partner
                add_row(scratch, FLOW, rate * unknowns[i] * weight, matrix, j, size + 1)
                scratch[FLOW, size] += weight * (rate * matrix[i, j] + unknowns[i] * work.moments[channel.rate, j])
                half = rate * unknowns[i] * weight * unknowns[j] / 2
                scratch[FLOW, channel.partner_target * rows + partner] += half
                scratch[FLOW, j] -= half
            add_row(change, tables.targets[channel.first_target] * rows + k, 1.0, scratch, FLOW, size + 1)
            add_row(change, i, -1.0, scratch, FLOW, size + 1)
    _finish(change, out, rows, work.closure)
    return False


@inline
def _moments_of_occupancies(
    occupancies: Array, counts: Array, weights: Array, x: Array, matrix: Array, moments: Array
) -> None:
    """For y = sum of w x[i]^p:  Cov(y, x) = sum of y' W[i],  and  shift(y) = sum of y' v[i] + y'' Var(x[i]) / 2."""
    size = len(matrix)
    for node in range(len(moments)):
        for column in range(moments.shape[1]):
            moments[node, column] = 0.0
    for at in range(len(occupancies)):
        occupancy = occupancies[at]
        for k in range(len(counts)):
            i, weight = occupancy.state * len(counts) + k, weights[occupancy.weights, k] * counts[k]
            _, first, second = _power(x[i], occupancy.power)
            add_row(moments, occupancy.node, weight * first, matrix, i, size + 1)
            moments[occupancy.node, size] += weight * second * _variance(matrix, i, occupancy.state, counts[k]) / 2
            moments[occupancy.node, size + 1 + i] = weight * first


@inline
def _chain_rule(operation: Any, inputs: Array, moments: Array, firsts: Any, seconds: Any) -> None:
    """The moments of u = op(a, b). To shift(u) it adds (u_aa Var(a) + 2 u_ab Cov(a, b) + u_bb Var(b)) / 2."""
    operands, node, width = (operation.left, operation.right), operation.node, moments.shape[1]
    for one in range(2):
        if inputs[operands[one]]:  # a constant has no moments
            continue
        add_row(moments, node, operation.coefficient * _finite(firsts[one]), moments, operands[one], width)
        for other in range(one + 1):
            if seconds[one + other] and not inputs[operands[other]]:
                shift = seconds[one + other] * _covariance(moments, operands[one], operands[other])
                moments[node, width // 2] += operation.coefficient * _finite(shift) / (1 + (one == other))


@inline
def _over_the_spread(operation: Any, values: Array, moments: Array) -> tuple[float, float]:
    """The mean slope of op(a, b) in a, and the shift of its mean, if a is Gaussian. For min and max, if a - b is.

    Unlike derivatives, these feel a kink or a threshold that lies nearby. They are NaN if a does not fluctuate.
    """
    op, a, b = operation.op, operation.left, operation.right
    variance = _covariance(moments, a, a)
    if op == Op.MIN or op == Op.MAX:
        variance += _covariance(moments, b, b) - 2 * _covariance(moments, a, b)
    if not variance > EPSILON * values[a] ** 2:  # over so small a spread, differences are mostly rounding error
        return math.nan, math.nan
    deviation, slope, mean = math.sqrt(variance), 0.0, 0.0
    for at in range(len(NORMAL_POINTS)):
        argument = values[a] + NORMAL_POINTS[at] * deviation
        if (op == Op.SQRT or op == Op.POWER) and argument < 0 <= values[a]:  # a head count ends at 0
            argument = 0.0
        value = _value(op, argument, values[b])
        slope += NORMAL_WEIGHTS[at] * NORMAL_POINTS[at] * value / deviation
        mean += NORMAL_WEIGHTS[at] * value
    return slope, mean - values[operation.node]


@inline
def _add_steps(channel: Any, rate: float, targets: Array, weights: Array, x: Array, scratch: Array) -> None:
    """Add rate * density[k] * step to the row RATE, for each row k of a channel."""
    rows = weights.shape[1]
    for end in range(2 * channel.first_target, 2 * channel.last_target):
        state, sign = _end_of_move(channel, targets, end)
        for k in range(rows):
            power, _, _ = _power(x[channel.source * rows + k], channel.last_target - channel.first_target)
            scratch[RATE, state * rows + k] += sign * rate * weights[channel.weights, k] * power


@inline
def _end_of_move(channel: Any, targets: Array, end: int) -> tuple[int, float]:
    """A channel's step is +1 at each mover's target and -1 at its source. Mover m has the ends 2 m and 2 m + 1."""
    return (channel.source, -1.0) if end & 1 else (targets[end >> 1], 1.0)


@inline
def _finish(change: Array, out: Array, rows: int, closure: bool) -> None:
    """From J W + Q / 2 to J W + W J^T + Q, and likewise for each row's block of B. A closure moves x in place of v."""
    size, width = change.shape
    for i in range(size):
        for j in range(i + 1):
            change[i, j] = change[j, i] = change[i, j] + change[j, i]
        if closure:
            out[i], change[i, size] = out[i] + change[i, size], 0.0
    for state in range(width - size - 1):
        for other in range(state + 1):
            for k in range(rows):
                lower, upper = (state * rows + k, size + 1 + other), (other * rows + k, size + 1 + state)
                change[lower] = change[upper] = change[lower] + change[upper]


@inline
def _variance(matrix: Array, i: int, state: int, count: float) -> float:
    """The variance of one object's x[i]. The mean over a class, which W describes, has 1 / count of B in it."""
    size, width = matrix.shape
    return matrix[i, i] + (matrix[i, size + 1 + state] * (1 - 1 / count) if width > size + 1 else 0.0)


@inline
def _covariance(moments: Array, one: int, other: int) -> float:
    """Cov(one, other) = Cov(one, x) · gradient(other), for two nodes."""
    total, size = 0.0, moments.shape[1] // 2
    for i in range(size):
        total += moments[one, i] * moments[other, size + 1 + i]
    return total


# Arithmetic


@subroutine
def _value(op: int, a: float, b: float) -> float:
    """op(a, b), for the operations of formulas and the two of the tape."""
    if op >= AT_LEAST_ZERO:
        return a if 0 <= a < math.inf else 0.0
    return compiled_value(op, a, b)


@inline
def _power(base: float, exponent: int) -> tuple[float, float, float]:
    """base ** exponent with its first two derivatives, for an exponent of at least 1."""
    value, first, second = base, 1.0, 0.0
    for _ in range(1, exponent):
        value, first, second = value * base, first * base + value, second * base + 2 * first
    return value, first, second


@inline
def _finite(value: float) -> float:
    """A derivative that is not finite, as that of sqrt at 0, counts as 0."""
    return value if abs(value) < math.inf else 0.0


@inline
def add_row(out: Array, into: int, factor: float, source: Array, row: int, length: int) -> None:
    """out[into, :length] += factor * source[row, :length]. A factor of 0 adds nothing, even from an infinite row."""
    if factor:
        for column in range(length):
            out[into, column] += factor * source[row, column]
