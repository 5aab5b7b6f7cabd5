"""From x, v and W to probabilities and observables."""

from typing import NamedTuple

import numpy as np

from hetsim.core.estimate import Estimate
from hetsim.core.observables import linear_part
from hetsim.core.system import System
from hetsim.support.arrays import Array


class Moments(NamedTuple):
    """The mean field x, its correction v, and the variance by W of each column of `probes`."""

    x: Array
    v: Array
    variances: Array


def probes(system: System) -> Array:
    """What one object adds to every entry of every observable, (row, state, entry)."""
    return np.concatenate([system.coefficients(gauge) for gauge in system.gauges.values()], axis=2)


def estimates(system: System, x: Array, v: Array | None = None, variances: Array | None = None) -> dict[str, Estimate]:
    """The observables. A power p is expanded to second order: m^p + p m^(p-1) dm + p(p-1) m^(p-2) var / 2."""
    mass, shift = system.mass(x), None if v is None else system.mass(v)
    found, first = {}, 0
    for name, gauge in system.gauges.items():
        mean, p = linear_part(gauge, mass), gauge.power
        entries = (..., 0) if gauge.scalar else ...
        if shift is None or variances is None:
            found[name] = Estimate((mean**p)[entries][()])
            continue
        variance = np.maximum(variances[..., first : first + len(gauge.table)], 0)
        first += len(gauge.table)
        slope, bend = p * mean ** (p - 1), p * (p - 1) * mean ** max(p - 2, 0)
        value = mean**p + slope * linear_part(gauge, shift) + bend * variance / 2
        found[name] = Estimate(value[entries][()], variance=(slope**2 * variance)[entries][()])
    return found
