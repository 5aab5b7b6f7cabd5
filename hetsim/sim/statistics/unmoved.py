"""What no replica saw, and what no interval can therefore allow for.

An object that others depend on may never have moved, as with a switch that seldom fails. Or a formula may rise steeply
past a threshold that lies just beyond the counts that were seen.
"""

from typing import Any

import numpy as np

from hetsim.core.compiled.functions import KINKED
from hetsim.core.compiled.observables import CompiledObservable
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import Field, System
from hetsim.support.arrays import Array

REACH = 8
"""In standard deviations. A normal count goes further once in 1e15 looks, which leaves room for a Poisson tail."""


def rise_within_reach(system: System, observable: CompiledObservable, x: Array, time: Any) -> Array:
    """How far a formula with a kink moves when any one of its sums does by up to REACH, (..., entry). Else 0.

    The sums are those of independent objects with the probabilities x, (..., row, state). They move by one object's
    share at least, for each standard deviation.
    """
    terms = getattr(observable, "terms", ())
    if observable.extras or not any(op in KINKED for term in terms for op, _ in term.formula.steps):
        return np.zeros(1)
    shares = system.coefficients(observable)
    means, squares = (np.einsum("...rs,rsv->...rv", x, shares**power) for power in (1, 2))
    deviations = np.sqrt(system.counts @ (squares - means**2) + (shares**2).max(axis=(0, 1)))
    steps = np.concatenate([far * np.eye(shares.shape[2]) for far in range(-REACH, REACH + 1)])
    lowest, highest = system.counts @ shares.min(axis=1), system.counts @ shares.max(axis=1)
    sums = (np.clip(system.counts @ means + step * deviations, lowest, highest) for step in steps)
    return np.ptp([observable.value(own, time) for own in sums], axis=0)


def a_watched_count_stood_still(system: System, unmoved: Array) -> Array:
    """Whether a rule watches a count that could change, though none of the objects that could change it has moved.

    Args:
        system: The simulated system.
        unmoved: Marks the rows whose objects were always seen in one state, (..., row).

    Returns:
        One answer for each entry on the leading axes of `unmoved`.
    """
    found = np.zeros(unmoved.shape[:-1], bool)
    if not unmoved.any() or not (fields := watched_fields(system)):
        return found
    reach = Reach.of(system)
    for field in fields:
        is_counted = np.isin(np.arange(system.states), field.states)
        can_cross = reach.states[:, is_counted].any(axis=1) & reach.states[:, ~is_counted].any(axis=1)
        rows = np.asarray(can_cross)[reach.kinds] & system.positive[field.weights]
        if rows.any():
            found |= unmoved[..., rows].all(axis=-1)
    return found


def watched_fields(system: System) -> set[Field]:
    """What the rules watch. A mover that stays as it is counts too."""
    jumps = [jump for jump in system.jumps if jump.changes_something and jump.matrix is None]
    staying = {Field(m.weights, (m.source,)) for jump in jumps for m in jump.movers if m.source == m.target}
    return staying.union(*(jump.fields for jump in jumps))
