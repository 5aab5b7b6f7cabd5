"""The transitions of a policy that rules cannot express, and that describes its own chain."""

from collections.abc import Iterator

import numpy as np

from hetsim.core.compiled.system import Factor
from hetsim.core.spec.offers import OwnChain
from hetsim.exact.explorer import Transitions
from hetsim.exact.state_table import StateTable
from hetsim.support.arrays import Array


class OwnDynamics:
    """The `Dynamics` of an `OwnChain` whose jumps rewrite whole rows, such as the order of a cache's lists."""

    def __init__(self, chain: OwnChain) -> None:
        self.chain, self.start = chain, chain.start()
        self.lumps = np.arange(len(self.start))

    def transitions(self, table: StateTable, origins: range, going: Array) -> Iterator[Transitions]:
        states = table.states[origins.start : origins.stop]
        for rates, after, formula in self.chain.jumps(states):
            moves = np.flatnonzero(going & (rates > 0) & (after != states).any(axis=1))
            factor = None if formula is None else Factor(formula)
            yield Transitions(origins.start + moves, table.numbers(after[moves]), rates[moves], factor)

    def fields(self, factor: Factor, states: Array) -> Array:
        """A policy's formulas depend on time alone."""
        return np.empty((0, len(states)))

    def object_states(self, states: Array) -> Array:
        return self.chain.states(states)


class ObjectDynamics(OwnDynamics):
    """The `Dynamics` of an `OwnChain` that goes `by_object`. Its columns are the objects in the order of their lumps.

    Args:
        chain: The policy's chain.
        lumps: The lump of each object, in the model's order.
    """

    def __init__(self, chain: OwnChain, lumps: Array) -> None:
        self.chain, self._objects = chain, np.argsort(lumps, kind="stable")
        self._columns = np.argsort(self._objects)
        self.start, self.lumps = chain.start()[self._objects], lumps[self._objects]

    def transitions(self, table: StateTable, origins: range, going: Array) -> Iterator[Transitions]:
        """Of the objects of one lump in one state, the first jumps for them all, at the sum of their rates."""
        states = table.states[origins.start : origins.stop]
        leads = np.ones(states.shape, bool)
        leads[:, 1:] = (states[:, 1:] != states[:, :-1]) | (self.lumps[1:] != self.lumps[:-1])
        rows, columns = np.nonzero(leads)
        objects, alike = self._objects[columns], np.diff(np.flatnonzero(leads), append=leads.size)
        for rates, targets, formula in self.chain.jumps(self.object_states(states)):
            total_rates = alike * rates[rows, objects]
            moves = np.flatnonzero(going[rows] & (total_rates > 0))
            after = states[rows[moves]]
            after[np.arange(len(moves)), columns[moves]] = targets[rows[moves], objects[moves]]
            factor = None if formula is None else Factor(formula)
            yield Transitions(origins.start + rows[moves], table.numbers(after), total_rates[moves], factor)

    def object_states(self, states: Array) -> Array:
        return states[:, self._columns]
