"""The values that an observable can take at all."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hetsim.core.compiled.bytecode import extremes
from hetsim.core.compiled.observables import CompiledObservable, FormulaObservable
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array

MERGE_ABOVE = 10_000
"""Rows times states squared. Below this, merging the rows takes longer than it saves."""


class Range(NamedTuple):
    """Bounds on each entry of a quantity. They may be infinite."""

    lowest: Any
    highest: Any

    def distance_to_an_end(self, values: Array) -> Array:
        """How far each value lies from the nearer bound."""
        return np.minimum(values - self.lowest, self.highest - values)


PROBABILITY = Range(0, 1)


class Ranges:
    """Bounds on the observables of a system, from the states that each object can reach."""

    def __init__(self, system: System) -> None:
        # Merging rows keeps the sum of each weight vector, and so the range of an observable that has one vector.
        single_vectors = all(len(observable.weights) == 1 for observable in system.observables.values())
        if single_vectors and system.rows * system.states**2 > MERGE_ABOVE:
            system, _ = system.lumped(resolution=1e3)  # only the signs of the weights tell rows apart
        reach = Reach.of(system)
        self.system, self.reachable = system, reach.states[reach.kinds]

    def of(self, observable: CompiledObservable) -> Range:
        """The range of one observable."""
        if observable.cumulative:
            return Range(np.zeros(1), np.full(1, np.inf))
        contributions = np.where(self.reachable[:, :, None], self.system.coefficients(observable), np.nan)
        lowest = self.system.counts @ np.nanmin(contributions, axis=1)
        highest = self.system.counts @ np.nanmax(contributions, axis=1)
        if isinstance(observable, FormulaObservable):
            extras = [extra.highest for extra in observable.extras]
            return _of_formulas(observable, Range(np.append(lowest, np.zeros(len(extras))), np.append(highest, extras)))
        candidates = np.array([lowest, highest, np.clip(0, lowest, highest)]) ** observable.power
        return Range(candidates.min(axis=0), candidates.max(axis=0))


def most_jumps(system: System, total: str) -> float:
    """A bound on a cumulative flow. It is finite if each jump that it counts moves some object on for good.

    Each jump is charged to one such move, and no object makes more of those than the longest path from its start has.
    """
    bit, jumps = 1 << system.totals.index(total), [jump for jump in system.with_idle_jumps.jumps if jump.constant]
    sources, targets = np.array([(m.source, m.target) for jump in jumps for m in jump.movers], int).reshape(-1, 2).T
    moves = coo_array((np.ones(len(sources)), (sources, targets)), (system.states, system.states))
    _, component = connected_components(moves, connection="strong")
    charged = set()
    for jump in (jump for jump in jumps if jump.totals & bit):
        if not (for_good := [m for m in jump.movers if component[m.source] != component[m.target]]):
            return math.inf
        charged.add((for_good[0].source, for_good[0].target))
    is_charged, ahead = [move in charged for move in zip(sources, targets)], np.zeros(system.states)
    for _ in range(system.states):  # Bellman and Ford's passes
        np.maximum.at(ahead, sources, ahead[targets] + is_charged)
    return float(system.counts @ ahead[system.initial])


def _of_formulas(observable: FormulaObservable, variables: Range) -> Range:
    """The range of a sum of formulas, by interval arithmetic on the range of its variables."""
    lowest, highest = np.zeros((2, observable.entries))
    for entry, formula, own in observable.terms:
        least, most = extremes(formula, variables.lowest[list(own)], variables.highest[list(own)], cells=1)
        lowest[entry] += least
        highest[entry] += most
    return Range(np.maximum(lowest, observable.floor), highest)
