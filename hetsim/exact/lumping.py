"""Which objects are interchangeable, so that a chain need only count them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetsim.core.compiled.system import System
from hetsim.core.spec.model import Model
from hetsim.exact import counting
from hetsim.support.arrays import Array, group


class Lumped(NamedTuple):
    """A system whose rows are grouped into lumps of interchangeable objects.

    Attributes:
        system: For rules, its rows go in the order of their lumps. For a policy's own chain, they keep the model's.
        lumps: The lump of each row of `system`.
        places: The lump of each row of the model's own system.
    """

    system: System
    lumps: Array
    places: Array

    @classmethod
    def of(cls, model: Model, states: int | None = None) -> "Lumped":
        """Lump a model's objects in the way that gives fewer states, at the truncation level of `states`.

        One way lumps the identical objects that start in the same state. The other lumps the identical classes that
        start in the same mix of states, since a result gives only a class's average.
        """
        merged, places = model.system(states).lumped()
        ways = [cls(merged, np.arange(merged.rows), places)]
        if model.counts is not None and model.initial.ndim == 2:
            system, mixes = model.system(states), (model.initial / model.counts[:, None])[np.nonzero(model.initial)[0]]
            _, places = group([*system.weights, *mixes.T])
            order = np.lexsort((system.initial, places))
            weights, counts, initial = system.weights[:, order], system.counts[order], system.initial[order]
            ways.append(cls(replace(system, weights=weights, counts=counts, initial=initial), places[order], places))
        return min(ways, key=cls.log10_states) if len(ways) > 1 else ways[0]

    @classmethod
    def apart(cls, system: System) -> "Lumped":
        """Make each row a lump of its own."""
        return cls(system, np.arange(system.rows), np.arange(system.rows))

    def in_model_order(self, model: Model) -> "Lumped":
        """The same lumps on the model's own system, whose order a policy and its observables rely on."""
        return Lumped(model.system(), self.places, self.places)

    @property
    def of_objects(self) -> Array:
        """The lump of each object."""
        return np.repeat(self.lumps, self.system.counts)

    @property
    def sizes(self) -> Array:
        """The number of objects in each lump."""
        return np.bincount(self.lumps, self.system.counts).astype(np.int64)

    def log10_states(self) -> float:
        """The logarithm of a bound on the number of the chain's states."""
        return counting.log10_states(self.system, self.lumps)

    def by_row(self, x: Array) -> Array:
        """From probabilities (..., object, state) to those of the lump of each of the model's rows."""
        sizes, by_lump = self.sizes, x[..., np.argsort(self.of_objects, kind="stable"), :]
        return (np.add.reduceat(by_lump, np.cumsum(sizes) - sizes, axis=-2) / sizes[:, None])[..., self.places, :]
