"""Deciding thinning's proposals under formulas and schedules, mostly by a squeeze between two bounds.

A family's proposals come at the ceiling of its formula. While the fields stay in a box, the formula lies between two
bounds. A uniform draw below the lower or above the upper one decides the proposal as the true value would, so only a
draw between them evaluates the formula. Fields are summed in fixed point, so that rounding errors never build up.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.compiled import bytecode
from hetsim.core.compiled.bytecode import HIGH, HORIZON, LOW, POINT, STATUS, Bytecode
from hetsim.core.compiled.system import System
from hetsim.sim.engines.families import Family
from hetsim.support.arrays import Array
from hetsim.support.jit import inline, subroutine

WINDOW_STEPS = 512
"""Bounds on a schedule serve for about this many steps, beside which finding them costs little."""
FIXED_POINT_BITS = 61
"""A field's largest value takes this many bits, which leaves an int64 room for the box above it."""


class Box(NamedTuple):
    """What a replica keeps for its formulas.

    Attributes:
        fields: (LOW, HIGH or POINT, field): each field's box and its present value, in fixed point.
        shares: (LOW or HIGH, family): bounds on the family's formula, as shares of its ceiling.
        work: The bytecode's workspace.
    """

    fields: Array
    shares: Array
    work: Array


class Squeezes(NamedTuple):
    """The tables of a system's formulas.

    Attributes:
        code: The formulas.
        formulas, ceilings: By family, the number of its formula (or -1), and that formula's upper bound.
        weights: (field, object): what an object adds to a field, in fixed point.
        watched: (field, state): 1 if the field counts objects in that state, and otherwise 0.
        units: By field, the value of one unit of the fixed point.
        typical_weights: By field, the mean of its weights that are not zero.
        window: The time for which the bounds on a schedule are used.
    """

    code: Bytecode
    formulas: Array
    ceilings: Array
    weights: Array
    watched: Array
    units: Array
    typical_weights: Array
    window: float

    @classmethod
    def of(cls, system: System, families: list[Family]) -> "Squeezes | None":
        """The tables for a system with one row an object, or None if it has no formulas."""
        fields, code = bytecode.factor_fields(system), Bytecode.of_factors(system)
        if code is None:
            return None
        real_weights = system.weights[[field.weights for field in fields]]
        totals = real_weights.sum(axis=1) + 1e-200  # a field of zeros still needs a logarithm
        quanta = 2.0 ** (np.ceil(np.log2(totals)) - FIXED_POINT_BITS)
        weights = np.ascontiguousarray(np.rint(real_weights / quanta[:, None]), np.int64)
        watched = np.array([np.isin(np.arange(system.states), field.states) for field in fields], np.int64)
        return cls(
            code=code,
            formulas=np.array([system.factors.index(c.factor) if c.factor else -1 for c in families]),
            ceilings=np.array([family.ceiling for family in families]),
            weights=weights,
            watched=watched.reshape(len(fields), system.states),
            units=quanta * [field.scale for field in fields],
            typical_weights=weights.sum(axis=1) / np.maximum(np.count_nonzero(weights, axis=1), 1),
            window=WINDOW_STEPS / sum(family.rates.max() for family in families),
        )

    def box(self, states: Array) -> Box:
        """The records for objects in these states. The bounds are found at the first proposal."""
        fields = np.tile((self.weights * self.watched[:, states]).sum(axis=1), (3, 1))
        return Box(fields, np.ones((2, len(self.formulas))), bytecode.new_work(self.code))


@inline
def decide(tables: Squeezes, box: Box, family: Any, chance: float, draw: float, now: float) -> bool:
    """Whether a proposal fires, given its `chance` with the formula at its ceiling, and a uniform `draw`."""
    fields, shares, work = box
    if now >= work[STATUS, HORIZON]:
        work[STATUS, HORIZON] = _renew_bounds(tables, fields, shares, work, now)
    fires = draw < chance * shares[LOW, family]
    if fires != (draw < chance * shares[HIGH, family]):
        fires = draw < chance * _true_share(tables, fields, work, family, now)
    return bool(fires)


@inline
def move(tables: Squeezes, box: Box, mover: Any, source: Any, target: Any) -> None:
    """Add one object's move to each field. The bounds end if a field leaves its box."""
    fields, outside = box.fields, False
    for field in range(len(tables.units)):
        change = tables.watched[field, target] - tables.watched[field, source]
        fields[POINT, field] = total = fields[POINT, field] + tables.weights[field, mover] * change
        outside |= (total < fields[LOW, field]) | (total > fields[HIGH, field])
    if outside:
        box.work[STATUS, HORIZON] = -math.inf


@subroutine
def _renew_bounds(tables: Squeezes, fields: Array, shares: Array, work: Array, now: float) -> float:
    """Put a new box around the fields, bound the formulas on it, and return the time until which the bounds hold."""
    schedules = len(tables.code.periods)
    for field in range(len(tables.units)):
        total = fields[POINT, field]
        # About one standard deviation of the field, which takes many steps to cross. The box stays clear of 0.
        slack = np.int64(min(math.sqrt(total * tables.typical_weights[field]), total / 4))
        fields[LOW, field], fields[HIGH, field] = total - slack, total + slack
        work[LOW, schedules + field] = (total - slack) * tables.units[field]
        work[HIGH, schedules + field] = (total + slack) * tables.units[field]
    horizon = bytecode.set_times(tables.code, work, now, now + tables.window if schedules else math.inf, LOW, HIGH)
    for family in range(len(tables.formulas)):
        if tables.formulas[family] < 0:
            continue
        low, high = bytecode.bounds(tables.code, work, tables.formulas[family], LOW, HIGH)
        if low >= 0 and high < math.inf:
            ceiling = tables.ceilings[family]
            shares[LOW, family], shares[HIGH, family] = min(low / ceiling, 1), min(high / ceiling, 1)
        else:  # the formula may be invalid in the box, so every proposal evaluates it
            shares[LOW, family], shares[HIGH, family] = 0, 1
    return horizon


@inline
def _true_share(tables: Squeezes, fields: Array, work: Array, family: Any, time: float) -> float:
    """The present value of a family's formula, as a share of its ceiling."""
    for field in range(len(tables.units)):
        work[POINT, len(tables.code.periods) + field] = fields[POINT, field] * tables.units[field]
    return min(bytecode.value(tables.code, work, tables.formulas[family], time) / tables.ceilings[family], 1.0)
