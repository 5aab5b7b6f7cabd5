"""Rates such as 1 / B or B - 1, which fail only where the chain never reads them.

One repairer shared among the B broken machines serves each at the rate 1 / B. The chain never reads that rate at
B = 0, nor at any B below 1, since the machine that moves is itself broken. The mean field does go there. Its flow
B * (1 / B) then jumps from 1 to 0, and no solver can follow it.

So such a rate is capped at the most that the chain can see. That changes nothing for the chain, and gives the usual
fluid model, whose flow is min(B, 1).

Likewise B - 1 is negative only between the chain's states. It counts as 0 there, and is no error.
"""

import math
from dataclasses import replace

import numpy as np

from hetsim.approx.tolerances import ROUGH
from hetsim.core.compiled.bytecode import extremes
from hetsim.core.compiled.formula import Op
from hetsim.core.compiled.system import Factor, Field, Jump, System
from hetsim.support.arrays import Array


def capped_factors(system: System) -> list[Factor]:
    """The system's factors. Each one that is singular only where it cannot fire is replaced by min(itself, cap)."""
    return [_capped(system, factor) for factor in system.factors]


def states_around(system: System, factor_number: int, fields: Array) -> Array:
    """The values (field, point) at which the chain would read a factor, while the mean field has these `fields`.

    Each field is rounded both ways to whole objects, and raised to the least at which the rule can fire.
    """
    factor = system.factors[factor_number]
    vectors = [system.weights[field.weights] * field.scale for field in factor.fields]
    units = np.array([vector[vector > 0].min() if (vector > 0).any() else 1.0 for vector in vectors])
    down, up = np.floor(fields / units) * units, np.ceil(fields / units) * units
    is_alone = np.eye(len(fields), dtype=bool)
    points = [down, up, *np.where(is_alone, up, down), *np.where(is_alone, down, up)]
    points += [fields * (1 - ROUGH), fields * (1 + ROUGH)]  # a solver may overshoot by that much
    return np.maximum(points, least_values(system, factor)).T


def _capped(system: System, factor: Factor) -> Factor:
    formula = factor.formula
    if not factor.fields or not any(op in (Op.DIVIDE, Op.POWER, Op.LOG) for op, _ in formula.steps):
        return factor
    least = least_values(system, factor)
    most = np.array([system.weights[field.weights] @ system.counts * field.scale for field in factor.fields])
    if not least.any():
        return factor
    _, upper_bound = extremes(formula, np.zeros_like(most), most, cells=1)
    if upper_bound < math.inf:
        return factor
    _, cap = extremes(formula, np.minimum(least, most), most)
    if not 0 < cap < math.inf:
        return factor
    return replace(factor, formula=replace(formula, steps=(*formula.steps, (Op.CONSTANT, cap), (Op.MIN, 0))))


def least_values(system: System, factor: Factor) -> Array:
    """The least that each of a factor's fields can be while some jump with that factor can fire."""
    jumps = system.jumps_by_factor[factor]
    return np.array([min(_least_value(system, jump, field) for jump in jumps) for field in factor.fields])


def _least_value(system: System, jump: Jump, field: Field) -> float:
    """The least that a field can be while a jump can fire. It counts some of the movers, or what must be watched."""
    weights = system.weights[field.weights] * field.scale

    def lightest(rows: Array) -> float:
        return float(weights[rows].min()) if rows.any() else 0.0

    movers = [rows for mover, rows in zip(jump.movers, system.eligible(jump)) if mover.source in field.states]
    witnesses = [system.positive[seen.weights] for seen in jump.watchers if set(seen.states) <= set(field.states)]
    return max(map(lightest, movers + witnesses), default=0.0)
