"""Formulas as steps for a stack machine, with their derivatives by forward-mode automatic differentiation."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.compiled import functions
from hetsim.core.compiled.functions import CANCELS as CANCELS
from hetsim.core.compiled.functions import Op as Op
from hetsim.core.spec.schedule import Schedule
from hetsim.support.arrays import Array

Step = tuple[Op, float]
"""An operation, with a constant's value or the number of a field or a schedule. Other operations carry 0."""


class Jet(NamedTuple):
    """A value (...), with its `gradient` (field, ...) and `hessian` (field, field, ...). A constant has none."""

    value: Any
    gradient: Any = None
    hessian: Any = None


@dataclass(frozen=True)
class Formula:
    """A function of a few fields and of time, as `steps` in postfix order. Time enters only through `schedules`."""

    steps: tuple[Step, ...]
    schedules: tuple[Schedule, ...] = ()

    @classmethod
    def following(cls, schedule: Schedule) -> "Formula":
        """The formula whose value is the schedule's."""
        return cls(((Op.SCHEDULE, 0),), (schedule,))

    @classmethod
    def product(cls, constant: float, fields: range) -> "Formula":
        """A constant times the fields with these numbers."""
        steps: list[Step] = [(Op.CONSTANT, constant)]
        for field in fields:
            steps += [(Op.FIELD, field), (Op.MULTIPLY, 0)]
        return cls(tuple(steps))

    def gated(self, gate: "Formula") -> "Formula":
        """This formula times `gate`, which takes the same fields. Where the gate is 0, so is the product."""
        steps = [(op, operand + len(self.schedules) * (op == Op.SCHEDULE)) for op, operand in gate.steps]
        return Formula((*self.steps, *steps, (Op.GATE, 0)), self.schedules + gate.schedules)

    def in_schedules(self, fields: int) -> "Formula":
        """This formula of so many fields, with its schedules as further fields, in which `jet` then differentiates."""
        return Formula(tuple((Op.FIELD, fields + at) if op == Op.SCHEDULE else (op, at) for op, at in self.steps))

    def __call__(self, fields: Array, time: Any) -> Array:
        """The value (...) for fields (field, ...). It may be negative, infinite or NaN."""
        last = self._run(fields, time, 0)
        return np.broadcast_to(last.value, np.broadcast_shapes(fields.shape[1:], np.shape(time)))

    def jet(self, fields: Array, time: Any, order: int = 2) -> Jet:
        """The value and its derivatives in the fields, up to this order. Whatever is not finite counts as 0."""
        last = self._run(fields, time, order)
        shapes = fields.shape[1:], fields.shape, (len(fields), *fields.shape)
        parts = (finite(0.0 if part is None else part) for part in last)
        return Jet(*map(np.broadcast_to, parts, shapes))

    def _run(self, fields: Array, time: Any, order: int) -> Jet:
        """Evaluate the steps, with derivatives up to this order."""
        stack = list[Jet]()
        with np.errstate(all="ignore"):
            for op, operand in self.steps:
                operands = [stack.pop() for _ in range(op.arity)][::-1]
                result = _applied(op, operands, order) if operands else self._pushed(op, operand, fields, time, order)
                stack.append(result)
        return stack.pop()

    def _pushed(self, op: Op, operand: float, fields: Array, time: Any, order: int) -> Jet:
        if op != Op.FIELD:
            return Jet(np.float64(operand) if op == Op.CONSTANT else self.schedules[int(operand)].at(time))
        if not order:
            return Jet(fields[int(operand)])
        gradient = np.zeros(fields.shape)
        gradient[int(operand)] = 1
        return Jet(fields[int(operand)], gradient, np.zeros((len(fields), *fields.shape)) if order > 1 else None)


def _applied(op: Op, operands: list[Jet], order: int) -> Jet:
    """The chain rule for f(u): its gradient is sum f_i grad u_i, and its Hessian is
    sum f_i Hess u_i + sum f_ij grad u_i grad u_j^T.
    """
    a, b = operands[0].value, operands[-1].value
    value = functions.value(op, a, b)
    varying = {at: operand for at, operand in enumerate(operands) if operand.gradient is not None}
    if not varying:
        return Jet(value)
    by_a, by_b, *seconds = functions.partials(op, a, b, value)
    gradient = sum(_scaled((by_a, by_b)[at], own.gradient) for at, own in varying.items())
    if order < 2:
        return Jet(value, gradient)
    hessian = sum(_scaled((by_a, by_b)[at], own.hessian) for at, own in varying.items())
    for one, other in product(varying, repeat=2):
        hessian = hessian + _scaled(seconds[one + other], varying[one].gradient[:, None] * varying[other].gradient)
    return Jet(value, gradient, hessian)


def _scaled(partial: Any, derivatives: Array) -> Any:
    """The product. An infinite partial, as that of sqrt at 0, leaves the derivatives in the other fields alone."""
    return np.where(derivatives == 0, 0.0, partial * derivatives)


def finite(values: Any) -> Any:
    """The values, with 0 for those that are infinite or NaN."""
    return np.where(np.isfinite(values), values, 0.0)


def is_rate(values: Any) -> Any:
    """Whether each value is finite and not negative."""
    return (values >= 0) & (values < np.inf)
