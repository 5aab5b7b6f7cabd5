"""The true drift of the chain, summed over snapshots."""

from typing import Any

import numpy as np

from hetsim.approx.equations.terms import Terms
from hetsim.core.results.intervals import ROUNDING
from hetsim.sim.snapshots import kernels
from hetsim.sim.snapshots.reducers import SnapshotReducer
from hetsim.support.arrays import Array

NO_LAYER = -1


class DriftMeter:
    """Sums the chain's true drift over snapshots.

    An object makes a move, which `Terms` calls a channel, at its own weight times a rate that all objects share. So it
    is enough to sum that shared rate over the snapshots in which the object is in the move's source state. These are
    the rate sums, (layer, time, state, column). Moves with different source states share a layer. A move whose rate is
    constant needs no layer, since the visits to its source state give its sum.

    Attributes:
        varying: The moves whose rates are not constant.
        layer: The layer of each move, or NO_LAYER.
        layers: The number of layers.
    """

    def __init__(self, reducer: SnapshotReducer, states: int) -> None:
        self.reducer, system = reducer, reducer.system(states)
        self.terms = terms = Terms(system)
        reading_fields = {move for monomial in terms.rates.monomials if monomial.exponents for move in monomial.output}
        self.varying = sorted(reading_fields | set(terms.partners))
        sources = terms.sources[self.varying]
        self.layer = np.full(len(terms.channels), NO_LAYER)
        self.layer[self.varying] = [np.count_nonzero(sources[:i] == source) for i, source in enumerate(sources)]
        self.weights_by_channel = np.ascontiguousarray(terms.channel_weights.T / system.counts)
        self.layers = int(self.layer.max(initial=-1)) + 1
        # Where X is 0 or 1, its powers are X itself, so every field is linear.
        vectors = list(dict.fromkeys(field.weights for field in terms.fields))
        self.weights = np.ascontiguousarray(terms.products(vectors).T)
        self.table = np.zeros((len(terms.fields), len(vectors), system.states))
        for index, field in enumerate(terms.fields):
            self.table[index, vectors.index(field.weights)] = terms.field_states[:, index]

    def add(self, block: Array, first: int, rate_sums: Array, times: Any = 0.0) -> None:
        """Add a block of snapshots, taken at `times`, to the rate sums.

        The snapshots' places on the time axis of the sums start at `first`, and wrap round.
        """
        if not self.varying:
            return
        terms, states = self.terms, self.terms.system.states
        fields = kernels.combine(self.table, self.reducer.occupancies(block, self.weights, states)).T
        rates = terms.rates.at_each(terms.variables(fields, times))
        amounts = np.zeros((self.layers, len(block), states))
        shared = [channel for channel in self.varying if channel not in terms.partners]
        amounts[self.layer[shared], :, terms.sources[shared]] = rates[shared]
        for channel, partner in terms.partners.items():
            source = terms.sources[channel]
            partners = partner.matrix @ (block == partner.source).T.astype(float)
            by_object = np.ascontiguousarray((partners * (block == source).T * rates[channel]).T[:, None])
            of_source = rate_sums[self.layer[channel], :, source : source + 1]
            kernels.accumulate_counts(by_object, np.ones((len(block), 1)), first, of_source)
        for amount, totals in zip(amounts, rate_sums):
            self.reducer.accumulate(block, amount, first, totals)

    def total(self, visits: Array, rate_sums: Array) -> Array:
        """One object's drift summed over the snapshots, (time, state, row of the model's system).

        The `visits` are the objects in each state, summed over the same snapshots, (time, state, column).
        """
        return self.reducer.row_means(self.terms.steps.T @ self.flows(visits, rate_sums))

    def is_absorbing(self, block: Array, visits: Array) -> Array:
        """For each snapshot of a block, whether no jump can happen there. `visits` is (snapshot, state, column)."""
        rate_sums = np.zeros((self.layers, *visits.shape))
        self.add(block, 0, rate_sums)
        flows = self.flows(visits, rate_sums)
        # Terms with opposite signs take out the jumps that an object would make with itself, up to rounding.
        leaving = abs(abs(self.terms.steps.T) @ flows).max(axis=(1, 2), initial=0)
        return leaving <= ROUNDING * abs(flows).max(axis=(1, 2), initial=0)

    def flows(self, visits: Array, rate_sums: Array) -> Array:
        """The rate at which one object makes each move, summed over the snapshots, (time, move, column)."""
        terms = self.terms
        constants, varies = terms.rates(np.zeros(terms.variable_count)), self.layer != NO_LAYER
        flows = visits[:, terms.sources] * constants[:, None]
        flows[:, varies] = rate_sums[self.layer[varies], :, terms.sources[varies]].swapaxes(0, 1)
        flows *= self.weights_by_channel
        return flows
