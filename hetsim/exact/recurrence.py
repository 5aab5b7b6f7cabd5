"""Exact cache probabilities by the paper's recurrence.

The steady state is the law of independent objects with probabilities x[k, s], given that list s holds m_s:

    P(S_k = s) is proportional to x[k, s] * P(the other objects' counts = m - e_s).

Every table entry is a probability, so nothing overflows. Halving gives each object the table of all
the others in O(n log n) updates, and never divides an object back out, which would be unstable.
"""

import math
from collections.abc import Sequence

import numpy as np

from hetsim.core.results.result import Cost
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.jit import kernel
from hetsim.support.progress import report_progress

CELLS_PER_CALL = 20_000_000
"""The kernel returns after updating this many cells, some tens of milliseconds, so that Ctrl-C is heard."""


def cost(n: int, sizes: Sequence[int]) -> Cost:
    """The forecast for n objects and lists of these sizes: each object is added to about log2(n) tables."""
    cells, depth = math.prod(float(size + 2) for size in sizes), math.log2(n) + 1
    needed = n * (work.CALL / 4 + 3 * work.FLOP * depth * cells * (len(sizes) + 1))
    return Cost(work.seconds(needed), 8 * cells * (depth + 3))


def probabilities(x: Array, sizes: Sequence[int]) -> Array:
    """Condition independent objects on the population of each state.

    Args:
        x: The objects' independent probabilities, (object, state).
        sizes: The populations of states 1, 2, ...

    Returns:
        P(S_k = s), (object, state).
    """
    # Each axis starts with a layer of zeros for the count -1, so that the update needs no bounds checks.
    table = np.zeros([size + 2 for size in sizes])
    table[(1,) * len(sizes)] = 1
    strides = np.array(table.strides) // table.itemsize
    inside = np.zeros(table.shape, bool)
    inside[(slice(1, None),) * len(sizes)] = True
    row_starts = np.flatnonzero(inside[..., 1]) * table.shape[-1] + 1
    one_fewer = table.size - 1 - np.array([0, *strides])
    found, scratch = np.empty_like(x), np.empty(sizes[-1] + 1)
    batch, solved = max(1, CELLS_PER_CALL // table.size), 0

    def with_objects(table: Array, first: int, last: int) -> Array:
        for start in range(first, last, batch):
            report_progress(solved / len(x))
            _add_objects(table, x[start : min(start + batch, last)], strides, row_starts, scratch)
        return table

    def descend(others: Array, first: int, last: int) -> None:
        """Solve the objects from `first` to `last`, given the table of all the others."""
        nonlocal solved
        if last - first == 1:
            found[first], solved = x[first] * others[one_fewer], last
            return
        middle = (first + last) // 2
        descend(with_objects(others.copy(), middle, last), first, middle)
        descend(with_objects(others, first, middle), middle, last)

    descend(table.ravel(), 0, len(x))
    return found / found.sum(axis=1, keepdims=True)


@kernel
def _add_objects(table: Array, x: Array, strides: Array, row_starts: Array, scratch: Array) -> None:
    """table[m] <- x[0] table[m] + sum over s of x[s] table[m - e_s], in place from the top down."""
    width = len(scratch)
    for k in range(len(x)):
        for start in row_starts[::-1]:
            row, outside = table[start : start + width], x[k, 0]
            for i in range(width):
                scratch[i] = outside * row[i]
            for s in range(len(strides)):
                below, share = table[start - strides[s] : start - strides[s] + width], x[k, s + 1]
                for i in range(width):
                    scratch[i] += share * below[i]
            for i in range(width):
                row[i] = scratch[i] if scratch[i] > 1e-280 else 0.0  # subnormal numbers are slow
