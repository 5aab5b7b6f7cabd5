"""Starting a cache near its steady state."""

import numpy as np

from hetsim.support.arrays import Array


def fill_lists(lists: tuple[int, ...], states: Array, x: Array, places: Array, random: np.random.Generator) -> None:
    """Move a few objects from over-full states to short ones, each in proportion to its chance of being there."""
    excess = np.bincount(states, minlength=len(lists) + 1) - [len(states) - sum(lists), *lists]
    while excess.any():
        source, target = excess.argmax(), excess.argmin()
        members, number = np.flatnonzero(states == source), min(excess[source], -excess[target])
        order = random.exponential(size=len(members)) / (x[places[members], target] + 1e-300)
        states[members[np.argpartition(order, number - 1)[:number]]] = target
        excess[[source, target]] -= number, -number
