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
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from hetsim.approx.equations.tape import AS_RATE, AT_LEAST_ZERO, Tables, Tape
from hetsim.core.compiled.formula import CANCELS, Op
from hetsim.support.arrays import Array
from hetsim.support.jit import address_of, call_at, inline, kernel, separate, subroutine

FLOW, RATE = cast(list[int], np.arange(2))
"""The rows of `Workspace.scratch`, for the flow and the rate of the channel at hand. They are NumPy's integers, since
Numba would compile a helper anew for each of Python's own."""
NORMAL_POINTS, NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
NORMAL_WEIGHTS /= NORMAL_WEIGHTS.sum()
"""Gauss-Hermite quadrature for the standard normal law. Seven points reach out to 3.75 standard deviations."""
LEAST_SPREAD = 1e-8
"""Over a spread that is smaller than this share of the value, differences are mostly rounding error."""

_addresses: dict[Any, int] = {}
"""The parts that are compiled. Every model gives them arguments of the same types."""


class Workspace(NamedTuple):
    """What one evaluation reads and writes beside the unknowns.

    Attributes:
        inputs: What each node holds before the tape runs: its constant, the value of its schedule, or 0.
        values: What each node holds afterwards.
        moments: Each node's covariances, shift and gradient. It is empty for the mean field.
        scratch: Two rows, each as long as the system's rows and as a row of the refinement's matrix.
        states: The number of states.
        closure: Whether x is the corrected mean itself, so that the curvature drives x and v stays 0.
        mean_field, refinement: The addresses of the two parts of the equations. A part that is not needed has 0.
    """

    inputs: Array
    values: Array
    moments: Array
    scratch: Array
    states: int
    closure: bool
    mean_field: int
    refinement: int


def new_workspace(tape: Tape, states: int, width: int, closure: bool) -> Workspace:
    """The workspace for a matrix of this `width`, which is 0 for the mean field. It compiles what that needs."""
    rows, inputs = len(tape.tables.counts), tape.constants.copy()
    moments = np.empty((len(inputs) if width else 0, 2 * states * rows + 1))
    work = Workspace(inputs, inputs.copy(), moments, np.empty((2, max(rows, width))), states, closure, 0, 0)
    for part in (_mean_field, _refinement) if width else (_mean_field,):
        if part not in _addresses:
            _addresses[part] = address_of(part, tape.tables, work, inputs, inputs)
    return work._replace(mean_field=_addresses[_mean_field], refinement=_addresses[_refinement] if width else 0)


@kernel
def derivative(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """`evaluate`, for calls from Python."""
    return evaluate(tables, work, unknowns, out)


@inline
def evaluate(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Write the derivative of the unknowns in time. Returns whether some formula gave no rate, and so counted as 0."""
    has_fault: bool = call_at(work.mean_field, (tables, work, unknowns, out))
    if work.refinement:
        call_at(work.refinement, (tables, work, unknowns, out))
    return has_fault


# The mean field


@separate
def _mean_field(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Write the drift of x, and zeros after it. Returns whether some formula gave no rate."""
    rows = len(tables.counts)
    size = work.states * rows
    for i in range(len(out)):
        out[i] = 0.0
    x, drift = unknowns[:size].reshape(work.states, rows), out[:size].reshape(work.states, rows)
    _sum_occupancies(tables, work, x)
    has_fault = _run_tape(tables.operations, work.values)
    _add_flows(tables, work, x, drift)
    return has_fault


@inline
def _sum_occupancies(tables: Tables, work: Workspace, x: Array) -> None:
    """Set the inputs of the tape."""
    for node in range(len(work.values)):
        work.values[node] = work.inputs[node]
    for at in range(len(tables.occupancies)):
        occupancy, total = tables.occupancies[at], 0.0
        for k in range(x.shape[1]):
            power, _, _ = _power(x[occupancy.state, k], occupancy.power)
            total += tables.weights[occupancy.weights, k] * tables.counts[k] * power
        work.values[occupancy.node] = total


@inline
def _run_tape(operations: Array, values: Array) -> bool:
    """Compute the rates. Returns whether some formula gave no rate."""
    has_fault = False
    for at in range(len(operations)):
        operation = operations[at]
        left, right = values[operation.left], values[operation.right]
        if operation.op == Op.MULTIPLY:  # nearly all are
            value = left * right
        else:
            value, _, _, _, _, _ = with_partials(operation.op, left, right)
            has_fault |= operation.op == AS_RATE and value != left
        values[operation.node] += operation.coefficient * value
    return has_fault


@inline
def _add_flows(tables: Tables, work: Workspace, x: Array, drift: Array) -> None:
    """f[k] = sum over channels of density[k] * rate * step."""
    rows, flows = x.shape[1], work.scratch
    for at in range(len(tables.channels)):
        channel = tables.channels[at]
        rate, source, weights = work.values[channel.rate], channel.source, channel.weights
        for k in range(rows):
            flows[FLOW, k] = rate * tables.weights[weights, k]
        if channel.has_partner:
            for k in range(rows):
                flows[FLOW, k] *= _sum_over_partners(tables, channel, x, k)
        for _ in range(channel.first_target, channel.last_target):  # each mover must be in the source state
            for k in range(rows):
                flows[FLOW, k] *= x[source, k]
        for mover in range(channel.first_target, channel.last_target):
            add_row(drift, tables.targets[mover], 1.0, flows, FLOW, rows)
            add_row(drift, source, -1.0, flows, FLOW, rows)


@inline
def _sum_over_partners(tables: Tables, channel: Any, x: Array, k: int) -> float:
    """The sum over j of matrix[k, j] * x[j, the partner's source]."""
    total, row = 0.0, channel.first_row + k
    for entry in range(tables.row_starts[row], tables.row_starts[row + 1]):
        total += tables.partner_weights[entry] * x[channel.partner_source, tables.partners[entry]]
    return total


# The refinement


@separate
def _refinement(tables: Tables, work: Workspace, unknowns: Array, out: Array) -> bool:
    """Write the change of the matrix, from the nodes' values that `_mean_field` left. It finds no new fault."""
    rows = len(tables.counts)
    size = work.states * rows
    width = len(unknowns) // size - 1
    x = unknowns[:size].reshape(work.states, rows)
    matrix, change = unknowns[size:].reshape(size, width), out[size:].reshape(size, width)
    _moments_of_occupancies(tables, work, x, matrix)
    _moments_along_tape(tables.operations, work, size)
    _add_changes_of_flows(tables, work, x, matrix, change)
    _add_transposes(change, rows)
    if work.closure:
        for i in range(size):
            out[i] += change[i, size]
            change[i, size] = 0.0
    return False


@inline
def _moments_of_occupancies(tables: Tables, work: Workspace, x: Array, matrix: Array) -> None:
    """For y = sum of w x[i]^p:  Cov(y, x) = sum of y' W[i],  and  shift(y) = sum of y' v[i] + y'' Var(x[i]) / 2."""
    moments, size, rows = work.moments, len(matrix), x.shape[1]
    for node in range(len(moments)):
        for column in range(moments.shape[1]):
            moments[node, column] = 0.0
    for at in range(len(tables.occupancies)):
        occupancy = tables.occupancies[at]
        for k in range(rows):
            i, weight = occupancy.state * rows + k, tables.weights[occupancy.weights, k] * tables.counts[k]
            _, first, second = _power(x[occupancy.state, k], occupancy.power)
            add_row(moments, occupancy.node, weight * first, matrix, i, size + 1)
            variance = _variance(matrix, i, occupancy.state, tables.counts[k])
            moments[occupancy.node, size] += weight * second * variance / 2
            moments[occupancy.node, size + 1 + i] = weight * first


@inline
def _moments_along_tape(operations: Array, work: Workspace, size: int) -> None:
    """The chain rule for u = op(a, b). To shift(u) it adds (u_aa Var(a) + 2 u_ab Cov(a, b) + u_bb Var(b)) / 2."""
    moments = work.moments
    for at in range(len(operations)):
        operation = operations[at]
        a, b = operation.left, operation.right
        _, by_a, by_b, by_aa, by_ab, by_bb = with_partials(operation.op, work.values[a], work.values[b])
        if work.closure and _is_curved(operation.op):
            slope, shift = _over_the_spread(operation, work, size)
            if abs(slope) + abs(shift) < math.inf:  # else the derivatives at the mean serve
                by_a, by_aa = slope, 0.0
                by_b = 1 - slope if operation.op == Op.MIN or operation.op == Op.MAX else by_b
                moments[operation.node, size] += operation.coefficient * shift
        for operand, partial in ((a, by_a), (b, by_b)):
            if not work.inputs[operand]:  # a constant has no moments
                add_row(
                    moments, operation.node, operation.coefficient * _finite(partial), moments, operand, 2 * size + 1
                )
        for one, other, partial in ((a, a, by_aa / 2), (a, b, by_ab), (b, b, by_bb / 2)):
            if partial and not work.inputs[one] and not work.inputs[other]:
                shift = partial * _covariance(moments, one, other, size)
                moments[operation.node, size] += operation.coefficient * _finite(shift)


@inline
def _is_curved(op: int) -> bool:
    """Whether an operation is a function of one quantity that a parabola may describe badly."""
    return Op.EXP <= op <= Op.ABS or Op.POWER <= op <= Op.MAX


@inline
def _over_the_spread(operation: Any, work: Workspace, size: int) -> tuple[float, float]:
    """The mean slope of op(a, b) in a, and the shift of its mean, if a is Gaussian. For min and max, if a - b is.

    Unlike derivatives, these feel a kink or a threshold that lies nearby. They are NaN if a does not fluctuate.
    """
    op, a, b = operation.op, operation.left, operation.right
    variance = _covariance(work.moments, a, a, size)
    if op == Op.MIN or op == Op.MAX:
        variance += _covariance(work.moments, b, b, size) - 2 * _covariance(work.moments, a, b, size)
    if not variance > (LEAST_SPREAD * work.values[a]) ** 2:
        return math.nan, math.nan
    deviation, slope, mean = math.sqrt(variance), 0.0, 0.0
    for at in range(len(NORMAL_POINTS)):
        argument = work.values[a] + NORMAL_POINTS[at] * deviation
        if (op == Op.SQRT or op == Op.POWER) and argument < 0 <= work.values[a]:  # a head count ends at 0
            argument = 0.0
        value, _, _, _, _, _ = with_partials(op, argument, work.values[b])
        slope += NORMAL_WEIGHTS[at] * NORMAL_POINTS[at] * value / deviation
        mean += NORMAL_WEIGHTS[at] * value
    return slope, mean - work.values[operation.node]


@inline
def _add_changes_of_flows(tables: Tables, work: Workspace, x: Array, matrix: Array, change: Array) -> None:
    """Write J W + Q / 2, J v + H:W / 2 and D B + Q_own / 2, as sums of each flow's row of moments times its step."""
    (size, width), rows, scratch = matrix.shape, x.shape[1], work.scratch
    for at in range(len(tables.channels)):
        channel = tables.channels[at]
        rate, source = work.values[channel.rate], channel.source
        _moments_of_rate(tables, work, channel, x)
        for k in range(rows):
            i = source * rows + k
            weight = (
                _sum_over_partners(tables, channel, x, k) if channel.has_partner else tables.weights[channel.weights, k]
            )
            if not weight and not channel.has_partner:
                continue
            power, first, second = _power(x[source, k], channel.last_target - channel.first_target)

            # The flow changes with the mover's own probability and with the rate. Both together shift its mean.
            for column in range(width):
                scratch[FLOW, column] = rate * weight * first * matrix[i, column]
            add_row(scratch, FLOW, weight * power, scratch, RATE, size + 1)
            scratch[FLOW, size] += weight * first * work.moments[channel.rate, i]
            scratch[FLOW, size] += rate * weight * second * _variance(matrix, i, source, tables.counts[k]) / 2
            if channel.has_partner:
                _add_partners(tables, work, channel, x, matrix, k)

            # Half of the noise in which the mover's step meets itself. The transpose brings the other half.
            half = rate * weight * power / 2
            for mover in range(channel.first_target, channel.last_target):
                for state, amount in ((tables.targets[mover], half), (source, -half)):
                    scratch[FLOW, state * rows + k] += amount / tables.counts[k]
                    if width > size + 1:  # the matrix holds B
                        scratch[FLOW, size + 1 + state] += amount

            for mover in range(channel.first_target, channel.last_target):
                for state, sign in ((tables.targets[mover], 1.0), (source, -1.0)):
                    add_row(change, state * rows + k, sign, scratch, FLOW, width)


@inline
def _moments_of_rate(tables: Tables, work: Workspace, channel: Any, x: Array) -> None:
    """Write the row RATE: the moments of a channel's rate, plus half of the noise that it shares with other movers."""
    scratch, (states, rows) = work.scratch, x.shape
    for column in range(states * rows + 1):
        scratch[RATE, column] = work.moments[channel.rate, column]
    for at in range(channel.first_pair, channel.last_pair):
        pair = tables.pairs[at]
        other, half = tables.channels[pair.channel], pair.coefficient * work.values[pair.node] / 2
        for mover in range(other.first_target, other.last_target):
            for k in range(rows):
                power, _, _ = _power(x[other.source, k], other.last_target - other.first_target)
                amount = half * tables.weights[other.weights, k] * power
                scratch[RATE, tables.targets[mover] * rows + k] += amount
                scratch[RATE, other.source * rows + k] -= amount


@inline
def _add_partners(tables: Tables, work: Workspace, channel: Any, x: Array, matrix: Array, k: int) -> None:
    """Add to the row FLOW what comes from object k's partners under a matrix rule."""
    scratch, size, rows = work.scratch, len(matrix), x.shape[1]
    rate, own, i = work.values[channel.rate], x[channel.source, k], channel.source * rows + k
    for entry in range(tables.row_starts[channel.first_row + k], tables.row_starts[channel.first_row + k + 1]):
        partner, weight = tables.partners[entry], tables.partner_weights[entry]
        j = channel.partner_source * rows + partner
        add_row(scratch, FLOW, rate * own * weight, matrix, j, size + 1)
        scratch[FLOW, size] += weight * (rate * matrix[i, j] + own * work.moments[channel.rate, j])
        half = rate * own * weight * x[channel.partner_source, partner] / 2
        scratch[FLOW, channel.partner_target * rows + partner] += half
        scratch[FLOW, j] -= half


@inline
def _add_transposes(change: Array, rows: int) -> None:
    """From J W + Q / 2 to J W + W J^T + Q, and likewise for each row's block of B."""
    size, width = change.shape
    for i in range(size):
        for j in range(i + 1):
            change[i, j] = change[j, i] = change[i, j] + change[j, i]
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
def _covariance(moments: Array, one: int, other: int, size: int) -> float:
    """Cov(one, other) = Cov(one, x) · gradient(other), for two nodes."""
    total = 0.0
    for i in range(size):
        total += moments[one, i] * moments[other, size + 1 + i]
    return total


# Arithmetic


@subroutine
def with_partials(op: int, a: float, b: float) -> tuple[float, float, float, float, float, float]:
    """u = op(a, b), with its partial derivatives u_a, u_b, u_aa, u_ab and u_bb."""
    if op == Op.MULTIPLY or op == Op.GATE:
        return 0.0 if b == 0 and op == Op.GATE else a * b, b, a, 0.0, 1.0, 0.0
    if op == Op.ADD or op == Op.SUBTRACT:
        sign = 1.0 if op == Op.ADD else -1.0
        return 0.0 if abs(a + sign * b) < CANCELS * abs(a) else a + sign * b, 1.0, sign, 0.0, 0.0, 0.0
    if op == Op.DIVIDE:
        return a / b, 1 / b, -a / (b * b), 0.0, -1 / (b * b), 2 * a / (b * b * b)
    if op == Op.POWER:
        u, lower, log = a**b, a ** (b - 1), math.log(a)
        return u, b * lower, u * log, b * (b - 1) * a ** (b - 2), lower * (1 + b * log), u * log * log
    if op == Op.MIN or op == Op.MAX:
        takes_a = a != a or (a <= b if op == Op.MIN else a >= b)  # as in NumPy, a NaN on either side wins
        return a if takes_a else b, 1.0 * takes_a, 1.0 - takes_a, 0.0, 0.0, 0.0
    u, first, second = _with_derivatives(op, a)
    return u, first, 0.0, second, 0.0, 0.0


@inline
def _with_derivatives(op: int, a: float) -> tuple[float, float, float]:
    """u = op(a), with its first and second derivatives."""
    if op == AT_LEAST_ZERO:
        return a if a > 0 else 0.0, 1.0, 0.0
    if op == AS_RATE:
        return (a, 1.0, 0.0) if 0 <= a < math.inf else (0.0, 0.0, 0.0)
    if op == Op.NEGATE:
        return -a, -1.0, 0.0
    if op == Op.ABS:
        return abs(a), 1.0 * (a > 0) - (a < 0), 0.0
    if op == Op.EXP:
        u = math.exp(a)
        return u, u, u
    if op == Op.LOG:
        return math.log(a), 1 / a, -1 / (a * a)
    if op == Op.SQRT:
        u = math.sqrt(a)
        return u, 0.5 / u, -0.25 / (a * u)
    if op == Op.TANH:
        u = math.tanh(a)
        return u, 1 - u * u, -2 * u * (1 - u * u)
    sine, cosine = math.sin(a), math.cos(a)
    return (sine, cosine, -sine) if op == Op.SIN else (cosine, -sine, -cosine)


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
