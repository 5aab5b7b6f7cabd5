"""The drift as a control variate.

In steady state the chain's true drift f has mean zero, so mean(X) - M mean(f(X)) has the mean of X for any
fixed matrix M. With M the inverse of the mean field's Jacobian, the noise cancels to first order. A poor
M costs variance only: nothing here relies on the mean field being right.
"""

from dataclasses import dataclass, replace

import numpy as np

from hetsim.approx.drift import Drift
from hetsim.approx.fixed_point import jacobian_on_span
from hetsim.approx.jacobian import Resolvent
from hetsim.approx.steady import SteadyState
from hetsim.approx.terms import Terms
from hetsim.core.system import System
from hetsim.sim.replicas import snapshots
from hetsim.support.arrays import Array, widened
from hetsim.support.patience import spend, unhurried


@dataclass(frozen=True, eq=False)
class Control:
    """M, on `states` states."""

    inverse: Resolvent
    states: int

    @classmethod
    def at(cls, steady: SteadyState, system: System) -> "Control":
        """`system` is the model's own, whose rows `steady.places` refers to."""
        places, point = np.repeat(steady.places, system.counts), steady.point
        reach = replace(point.reach, kinds=point.reach.kinds[places])
        spend(len(places) * system.states**2 * (2 + system.states / 50))
        drift = Drift(Terms(system.expanded()), point.x[places])
        with unhurried():
            return cls(jacobian_on_span(drift, reach).resolvent(), system.states)

    def correction(self, drift: Array) -> Array:
        """-M times a mean drift (object, state), or NaN if the solve fails.

        States past M's last, which unbounded queues reach, count as the last. That is linear, so the mean stays zero.
        """
        folded = drift[:, : self.states].copy()
        folded[:, -1] += drift[:, self.states :].sum(axis=1)
        try:
            return widened(-self.inverse(folded), drift.shape[1])
        except np.linalg.LinAlgError:
            return np.full_like(drift, np.nan)


class DriftMeter:
    """Sums the true drift over snapshots.

    An object uses a channel at its own weight times a rate that all objects share. So it is enough to sum
    that rate over the snapshots in which the object is in the channel's source state: its pressure.
    Channels with different sources share a layer of the pressures, (layer, state, object). A channel whose
    rate is constant needs none.
    """

    def __init__(self, system: System) -> None:
        self.terms = terms = Terms(system)
        self.varying = sorted(
            {m.output[0] for m in terms.rates.monomials if m.exponents or terms.channels[m.output[0]].partner}
        )
        sources = terms.sources[self.varying]
        self.layer = np.array([np.count_nonzero(sources[:i] == s) for i, s in enumerate(sources)], np.int64)
        self.layers = int(self.layer.max(initial=-1)) + 1
        # Where X is 0 or 1, its powers are X itself, so every field is linear.
        vectors = list(dict.fromkeys(field.weights for field in terms.fields))
        self.weights = np.ascontiguousarray(terms.products(vectors).T)
        self.table = np.zeros((len(terms.fields), len(vectors), system.states))
        for index, field in enumerate(terms.fields):
            self.table[index, vectors.index(field.weights)] = terms.field_states[:, index]

    def add(self, block: Array, pressures: Array) -> None:
        terms, states = self.terms, self.terms.system.states
        rates = terms.rates.at_each(snapshots.combine(self.table, snapshots.masses(block, self.weights, states)))
        amounts = np.zeros((self.layers, len(block), states))
        for channel, layer in zip(self.varying, self.layer):
            source, partner = terms.sources[channel], terms.channels[channel].partner
            if partner is None:
                amounts[layer, :, source] = rates[channel]
            else:
                partners = partner.matrix @ (block == partner.source).T.astype(float)
                pressures[layer, source] += (partners * (block == source).T) @ rates[channel]
        for amount, totals in zip(amounts, pressures):
            snapshots.accumulate(block, amount, totals)

    def total(self, occupancy: Array, pressures: Array) -> Array:
        """The drift summed over the snapshots, (object, state)."""
        terms = self.terms
        uses = occupancy[terms.sources] * terms.rates(np.zeros(len(terms.fields)))[:, None]
        uses[self.varying] = pressures[self.layer, terms.sources[self.varying]]
        return (uses.T * terms.channel_weights) @ terms.steps
