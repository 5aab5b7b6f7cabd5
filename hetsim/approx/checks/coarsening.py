"""A coarsened model: a small stand-in for a large system, on which checks are cheap."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from hetsim.core.compiled.system import Field, Jump, Mover, System
from hetsim.support.arrays import Array
from hetsim.support.work import done_in

CHECK_WORK = done_in(0.1)
"""The work budget of each solve or search on a coarsened model."""
MAX_SIZE = 48
"""The most rows times states. The covariance of such a system is followed in some milliseconds."""
LEAST_ROWS = 3
"""However many states there are, this many rows may stay, so that slow, middling and fast objects stay apart."""
RESOLUTIONS = (0.25, 0.5, 1, 2, 4, 1e3)
"""The differences in the logarithm of a weight that count as none, tried in turn. The last keeps only zeros apart."""


def coarsened(system: System, size: int = MAX_SIZE) -> tuple[System, Array]:
    """Merge similar rows until the system has at most `size` rows times states, or can shrink no further.

    Returns:
        The small system, and the place in it of each row of the given one.
    """
    places = np.arange(system.rows)
    for resolution in RESOLUTIONS:
        if system.rows <= max(size // system.states, LEAST_ROWS):
            return system, places
        system, merged = system.lumped(resolution)
        places = merged[places]
    system, merged = system.averaged().lumped()
    return _with_equal_jumps_joined(system), merged[places]


def _with_equal_jumps_joined(system: System) -> System:
    """Once the weights are averaged, thousands of rules that each named their own objects are copies of a few."""
    _, firsts, kinds = np.unique(system.weights.astype(np.float32), axis=0, return_index=True, return_inverse=True)
    same, constants = firsts[kinds.ravel()].tolist(), defaultdict[Any, float](float)

    @cache
    def renumbered(part: Mover | Field) -> Any:
        return part._replace(weights=same[part.weights])

    for jump in system.jumps:
        factor = jump.factor and replace(jump.factor, fields=tuple(map(renumbered, jump.factor.fields)))
        constants[tuple(map(renumbered, jump.movers)), tuple(map(renumbered, jump.watchers)), factor] += jump.constant
    jumps = (Jump(total, movers, watchers, factor=factor) for (movers, watchers, factor), total in constants.items())
    return replace(system, jumps=tuple(jumps))


def row_means(x: Array, counts: Array, places: Array) -> Array:
    """The probabilities x, (row, state), averaged over the objects of the rows that share a place."""
    totals = [np.bincount(places, column * counts) for column in x.T]
    return np.column_stack(totals) / np.bincount(places, counts)[:, None]
