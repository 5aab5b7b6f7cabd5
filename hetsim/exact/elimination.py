"""The algorithm of Grassmann, Taksar and Heyman (1985), for a chain whose rates lie in a band.

It never subtracts, so every probability keeps its relative accuracy, however small it is and however stiff the rates.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.jit import kernel


class Band(NamedTuple):
    """An `order` of a chain's states, in which no jump leads further than `width` places."""

    order: Array
    width: int

    @classmethod
    def of(cls, rates: sparse.csr_array) -> "Band":
        order = reverse_cuthill_mckee(sparse.csr_matrix(rates + rates.T), symmetric_mode=True)
        places, pairs = np.argsort(order), rates.tocoo()
        return cls(order, int(abs(places[pairs.row] - places[pairs.col]).max(initial=0)))

    @property
    def work(self) -> float:
        return work_of(len(self.order), self.width)


def work_of(states: int, width: float) -> float:
    """Each state updates a square of the band's width, in a loop that vectorises, and has a row that long."""
    return 2 * states * width * (min(width, states / 3) * work.FLOP + work.STREAMED)


def weights(rates: sparse.csr_array, band: Band, entries: Array, exits: Array) -> Array:
    """The stationary law of a chain that has one more state, the hub, up to a factor.

    Args:
        rates: The rates among the other states.
        band: Their band.
        entries: The rate from the hub to each of them.
        exits: The rate from each of them to the hub.

    Returns:
        The weight of each state, and last that of the hub.
    """
    places, pairs = np.argsort(band.order), rates.tocoo()
    stored = np.zeros((len(places), 2 * band.width + 1))
    stored[places[pairs.row], places[pairs.col] - places[pairs.row] + band.width] = pairs.data
    found = np.zeros(len(places) + 1)
    _eliminate(stored, entries[band.order], exits[band.order], found)
    return found[np.append(places, -1)]


@kernel
def _eliminate(stored: Array, entries: Array, exits: Array, found: Array) -> None:
    """`stored[i, width + j - i]` is the rate from i to j. The diagonal comes to hold each state's total rate."""
    size, width = len(stored), stored.shape[1] // 2
    for state in range(size - 1, -1, -1):  # each jump into `state` goes straight on to where the chain would jump next
        reach = min(state, width)
        onward = stored[state, width - reach : width]
        stored[state, width] = total = exits[state] + onward.sum()
        for back in range(1, reach + 1):
            entries[state - back] += entries[state] / total * onward[reach - back]
            share = stored[state - back, width + back] / total
            if share > 0:
                exits[state - back] += share * exits[state]
                row = stored[state - back, width + back - reach : width + back]
                for target in range(reach):
                    row[target] += share * onward[target]
    found[size] = 1
    for state in range(size):
        inflow = found[size] * entries[state]
        for back in range(1, min(state, width) + 1):
            inflow += found[state - back] * stored[state - back, width + back]
        found[state] = inflow / stored[state, width]
        if found[state] > 1e100:  # rescale long before anything can overflow
            scale = 1 / found[state]
            found[size] *= scale
            for earlier in range(state + 1):
                found[earlier] *= scale
