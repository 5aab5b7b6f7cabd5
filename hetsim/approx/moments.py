"""From x, v and W to the means and variances of observables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.compiled.observables import FormulaObservable
from hetsim.core.compiled.system import System
from hetsim.core.results.estimate import Estimate
from hetsim.support.arrays import Array


class Moments(NamedTuple):
    """What a refinement finds. Over time, each part may have a first axis for the time.

    Attributes:
        x: The mean field, (row, state).
        v: Its correction.
        variances: What the observables need of the covariance W, as `Probes.products` lays it out.
    """

    x: Array
    v: Array
    variances: Array


class Probes(NamedTuple):
    """The vectors along which W is measured. An observable is a function of a few sums over objects, its variables.

    Attributes:
        columns: What one object adds to every variable of every observable, (row, state, column).
        blocks: The columns of each observable that is a formula. It needs the covariances between its variables,
            where any other observable needs their variances only.
    """

    columns: Array
    blocks: list[slice]

    @classmethod
    def of(cls, system: System, x: Array | None = None) -> "Probes":
        """The probes of a system's observables. A sum over pairs, which matrix rules have, is linearised at x."""
        parts: list[Array] = []
        blocks, width = [], 0
        for observable in system.observables.values():
            parts.append(system.coefficients(observable))
            parts += [pairs.gradient(x)[:, :, None] for pairs in observable.extras]
            first, width = width, width + len(observable.table) + len(observable.extras)
            if isinstance(observable, FormulaObservable):
                blocks.append(slice(first, width))
        return cls(np.concatenate(parts, axis=2), blocks)

    def products(self, left: Array, right: Array) -> Array:
        """The needed entries of left^T right: each block in turn, and then the whole diagonal.

        Both matrices have a column for each probe. `right` may have further axes in front, which the result keeps.
        """
        lead = right.shape[:-2]
        blocks = [(left[:, block].T @ right[..., block]).reshape(*lead, -1) for block in self.blocks]
        return np.concatenate([*blocks, np.einsum("ip,...ip->...p", left, right)], axis=-1)

    def own_products(self, own: Array, counts: Array) -> Array:
        """The needed covariances if objects are independent, and each has the covariance `own`, (row, state, state)."""
        width = self.columns.shape[2]
        totals = self.columns * counts[:, None, None]
        return self.products(totals.reshape(-1, width), (own @ self.columns).reshape(-1, width))


def estimates(
    system: System,
    time: Any,
    x: Array,
    v: Array | None = None,
    variances: Any = None,
    *,
    expand: Callable[..., Any] | None = None,
) -> dict[str, Estimate]:
    """Each observable g, by the mean field as g(x), or else refined as g(x) + g'(x) v + g''(x):W / 2.

    Args:
        system: The system whose observables are wanted.
        time: One time, or one for each entry on the first axis of x.
        x, v, variances: As in `Moments`. Without v, the mean field is meant. The mean of a sum over pairs has a part
            from W, and `variances` holds that part in place of the sum's entry on the diagonal.
        expand: If given, it stands in for the `expansion` of a formula. It takes the observable first.

    Returns:
        The estimates by name. Refined ones have a variance.
    """
    occupancy = system.occupancy(x)
    if v is None:
        return {
            name: Estimate(_shaped(observable, observable.value(system.variables(observable, x, occupancy), time)))
            for name, observable in system.observables.items()
        }
    found, occupancy_change = {}, system.occupancy(v)
    sizes = [len(observable.table) + len(observable.extras) for observable in system.observables.values()]
    blocks, diagonal = variances[..., : -sum(sizes)], variances[..., -sum(sizes) :]
    for (name, observable), size in zip(system.observables.items(), sizes):
        variables = system.variables(observable, x, occupancy)
        changes = system.variable_changes(observable, x, v, occupancy_change)
        covariance, diagonal = diagonal[..., :size], diagonal[..., size:]
        if isinstance(observable, FormulaObservable):
            sums = len(observable.table)
            changes[..., sums:] += covariance[..., sums:]
            covariance, blocks = blocks[..., : size**2].reshape(*variables.shape, size), blocks[..., size**2 :]
        if expand is not None and isinstance(observable, FormulaObservable):
            mean, variance = expand(observable, variables, changes, covariance, time)
        else:
            mean, variance = observable.expansion(variables, changes, covariance, time)
        found[name] = Estimate(_shaped(observable, mean), variance=_shaped(observable, variance))
    return found


def _shaped(observable: Any, values: Array) -> Any:
    """Values (..., entry), without their last axis if the observable is a single number."""
    return values[..., 0][()] if observable.scalar else values
