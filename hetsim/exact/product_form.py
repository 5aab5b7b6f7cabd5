"""The cache's steady state: which objects its product form covers, and the two ways to evaluate it."""

from dataclasses import dataclass

import numpy as np

from hetsim.exact import contour, recurrence
from hetsim.model.arrays import Array
from hetsim.model.cache import RandomCache
from hetsim.model.result import Cost
from hetsim.model.system import System


@dataclass(frozen=True, eq=False)
class ProductForm:
    """The steady state, proportional to the product over objects of rate^state.

    That is the law of independent objects with probabilities `x`, given the list sizes. Any scaling of
    the states would do for x; the fixed point's makes the sizes the likeliest counts, and so is the stable one.
    Objects that are never requested end outside the cache and are left out, as is state 0 if nobody else
    is left in it.
    """

    system: System
    places: Array
    x: Array
    rows: Array
    lowest: int
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, cache: RandomCache) -> "ProductForm | None":
        """None if the requested objects cannot fill the cache."""
        system, places = cache.system().lumped()
        if (x := cache.fixed_point(system)) is None:
            return None
        rows = np.flatnonzero(system.weights[system.jumps[0].movers[0].weights])
        lowest = int(system.counts[rows].sum() == sum(cache.lists))
        return cls(system, places, x, rows, lowest, cache.lists[lowest:])

    def costs(self) -> dict[str, Cost]:
        if not self.sizes:
            return dict.fromkeys(("recurrence", "contour"), Cost(0, 0))
        x, counts = self.x[self.rows, self.lowest :], self.system.counts[self.rows]
        return {
            "recurrence": recurrence.cost(int(counts.sum()), self.sizes),
            "contour": contour.cost(x, counts, self.sizes),
        }

    def probabilities(self, solver: str) -> Array:
        """(row of the merged system, state)."""
        found = self.x.copy()
        x, counts = np.ascontiguousarray(self.x[self.rows, self.lowest :]), self.system.counts[self.rows]
        if self.sizes and solver == "contour":
            found[self.rows, self.lowest :] = contour.probabilities(x, counts, self.sizes)
        elif self.sizes:
            each = recurrence.probabilities(np.repeat(x, counts, axis=0), self.sizes)
            found[self.rows, self.lowest :] = each[np.cumsum(counts) - 1]
        return found
