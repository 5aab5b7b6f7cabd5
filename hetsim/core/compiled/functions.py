"""The table of a formula's functions: the value, the derivatives and the bounds of each.

Every evaluator reads this file. `value` and `partials` are plain arithmetic, so the same lines run on NumPy's arrays
and, compiled, on single numbers. A new function needs a name in `Op`, a row in each of those two, and a spelling in
`core/spec/parsing.py`. It needs a row in `bounds` only if it is not increasing.
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from hetsim.support.jit import inline, subroutine

CANCELS = 1e-13
"""A sum this small beside its terms counts as 0. It allows for some hundreds of rounding errors, so that 1 - y is no
negative rate when the shares in y add up to just over 1."""


class Op(IntEnum):
    """The operations, in three groups: those that push a value, those of one operand, and those of two.

    Kernels tell the groups by `op <= Op.SCHEDULE` and `op <= Op.ABS`. GATE is a product that is 0 when its second
    factor is 0, even if the first is infinite or NaN.
    """

    CONSTANT, FIELD, SCHEDULE = range(3)
    NEGATE, EXP, LOG, SQRT, TANH, SIN, COS, ABS = range(3, 11)
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX, GATE = range(11, 19)

    @property
    def arity(self) -> int:
        """The number of operands that the operation takes from the stack."""
        return 0 if self <= Op.SCHEDULE else 1 if self <= Op.ABS else 2


KINKED = (Op.ABS, Op.MIN, Op.MAX)
"""The operations whose derivative jumps."""


def value(op: int, a: Any, b: Any) -> Any:
    """u = op(a, b). A function of one operand ignores b."""
    if op == Op.MULTIPLY:
        return a * b
    if op == Op.ADD or op == Op.SUBTRACT:
        total = a + b if op == Op.ADD else a - b
        return total * (np.abs(total) >= CANCELS * np.abs(a)) + 0.0  # adding 0 turns -0 into 0
    if op == Op.DIVIDE:
        return a / b
    if op == Op.POWER:
        return a**b
    if op == Op.MIN:
        return np.minimum(a, b)
    if op == Op.MAX:
        return np.maximum(a, b)
    if op == Op.GATE:
        return a ** (b != 0) * b  # even NaN to the power 0 is 1
    if op == Op.NEGATE:
        return -a
    if op == Op.EXP:
        return np.exp(a)
    if op == Op.LOG:
        return np.log(a)
    if op == Op.SQRT:
        return np.sqrt(a)
    if op == Op.TANH:
        return np.tanh(a)
    if op == Op.SIN:
        return np.sin(a)
    if op == Op.COS:
        return np.cos(a)
    return np.abs(a)


def partials(op: int, a: Any, b: Any, u: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The derivatives u_a, u_b, u_aa, u_ab and u_bb of u = op(a, b)."""
    if op == Op.MULTIPLY or op == Op.GATE:
        return b, a, 0.0, 1.0, 0.0
    if op == Op.ADD or op == Op.SUBTRACT:
        return 1.0, 1.0 if op == Op.ADD else -1.0, 0.0, 0.0, 0.0
    if op == Op.DIVIDE:
        return 1 / b, -u / b, 0.0, -1 / (b * b), 2 * u / (b * b)
    if op == Op.POWER:  # a term whose coefficient is 0 must not become 0 times infinity at a = 0
        lower, log, curving = a ** (b - (b != 0)), np.log(a + (a == 0)), b * (b - 1)
        return b * lower, u * log, curving * a ** (b - 2 * (curving != 0)), lower * (1 + b * log), u * log * log
    if op == Op.MIN or op == Op.MAX:
        return 1.0 * (u == a), 1.0 * (u != a), 0.0, 0.0, 0.0
    if op == Op.NEGATE:
        return -1.0, 0.0, 0.0, 0.0, 0.0
    if op == Op.EXP:
        return u, 0.0, u, 0.0, 0.0
    if op == Op.LOG:
        return 1 / a, 0.0, -1 / (a * a), 0.0, 0.0
    if op == Op.SQRT:
        return 0.5 / u, 0.0, -0.25 / (a * u), 0.0, 0.0
    if op == Op.TANH:
        return 1 - u * u, 0.0, -2 * u * (1 - u * u), 0.0, 0.0
    if op == Op.SIN or op == Op.COS:
        return np.cos(a) if op == Op.SIN else -np.sin(a), 0.0, -u, 0.0, 0.0
    return np.sign(a), 0.0, 0.0, 0.0, 0.0


compiled_value, compiled_partials = inline(value), subroutine(partials)
"""The same two, for kernels."""


@inline
def bounds(op: Any, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """The range of op(x, y), for x in [a, b] and y in [c, d]. It is NaN if the value may be."""
    if op == Op.MULTIPLY or (op == Op.GATE and (c != 0 or d != 0)):
        return _hull(a * c, a * d, b * c, b * d)
    if op == Op.DIVIDE:
        return _hull(a / c, a / d, b / c, b / d) if c >= 0 or d < 0 else (math.nan, math.nan)
    if op == Op.POWER:
        return _power(a, b, c, d)
    if op == Op.ABS:
        return max(a, -b, 0.0), max(-a, b)
    if op == Op.SUBTRACT:  # it falls as y rises
        c, d = d, c
    first, last = compiled_value(op, a, c), compiled_value(op, b, d)
    if op == Op.SIN or op == Op.COS:
        lag = math.pi / 2 * (op == Op.SIN)
        return _wave(first, last, a - lag, b - lag)
    return (last, first) if op == Op.NEGATE else (first, last)


@inline
def _wave(first: float, last: float, start: float, stop: float) -> tuple[float, float]:
    """The range of a cosine between two phases, at which its values are `first` and `last`.

    Its crests lie at whole turns, and its troughs half way between. It is monotone from one to the next.
    """
    if not stop - start < math.tau:
        return -1.0, 1.0
    start, stop = start / math.tau, stop / math.tau
    has_crest = np.floor(start) < np.floor(stop)
    has_trough = np.floor(start + 0.5) < np.floor(stop + 0.5)
    return -1.0 if has_trough else min(first, last), 1.0 if has_crest else max(first, last)


@inline
def _power(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """The range of x ** y. Away from x = 0 it is monotone in each argument, so its extremes lie at the corners."""
    if c == d == 2:
        low, high = _hull(a * a, a * a, b * b, b * b)
    elif c == d:
        low, high = _hull(a**c, a**c, b**c, b**c)
    else:
        return _hull(a**c, a**d, b**c, b**d) if a >= 0 else (math.nan, math.nan)
    if a < 0 <= b:  # the base passes through 0
        return (min(low, 0.0), high) if c >= 0 and low <= high else (math.nan, math.nan)
    return low, high


@inline
def _hull(p: float, q: float, r: float, s: float) -> tuple[float, float]:
    """The smallest interval that holds four numbers, or NaN if one of them is."""
    return (math.nan, math.nan) if math.isnan(p + q + r + s) else (min(p, q, r, s), max(p, q, r, s))
