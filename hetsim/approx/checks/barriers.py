"""How hard it is for the chain to leave the mean field's path for a refuge, by the theory of large deviations.

Let z be a weighted head count that grows along the way from the path to the refuge. At each z, the jumps have
the rates r[j] and change z by the steps d[j]. The *momentum* p is the root, other than 0, of

    sum over j of r[j] (exp(p d[j]) - 1) = 0,

and the *action* U is the integral of p dz. It grows while the drift pulls back, up to the *ridge*, and the chance of
getting there is about exp(-U). Counts have Poisson tails, so a Gaussian law would put that chance far too low.
For a branching process p = log R0, and an outbreak from z cases fails with the chance R0^-z.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from hetsim.core.compiled.formula import finite
from hetsim.core.compiled.observables import Pairs
from hetsim.core.compiled.system import Field, Mover, System, coincidences
from hetsim.support.arrays import Array
from hetsim.support.budget import spend

SECTIONS = 48
"""The parts of the way. Up to an action of 30, past which nothing escapes, the chain's spread covers several."""
TINY = 1e-30
"""Stands in for a rate or a variance of 0."""


class Refuge(NamedTuple):
    """A place where the chain may rest, away from the mean field's path.

    Attributes:
        x: The probabilities there, (row, state).
        normal: The weight of each state in z.
        leaving_rate: If the objects are all idle there, the rate of the first jump. Else it is infinite.
    """

    x: Array
    normal: Array
    leaving_rate: float = math.inf

    @property
    def is_idle(self) -> bool:
        """Whether the objects that drive the others have run out there. If not, it is another stable state."""
        return self.leaving_rate < math.inf


class Barrier(NamedTuple):
    """What lies between the path and a refuge. Each part has an entry for each time.

    Attributes:
        chance: That the chain crosses it, and does not follow a path that is moving away.
        hazard: The rate of crossing, where the path stays as it is.
        return_rate: The rate of crossing back.
        distance: From the path to the ridge, in z.
    """

    chance: Array
    hazard: Array
    return_rate: Array
    distance: Array

    @classmethod
    def before(cls, refuge: Refuge, system: System, x: Array, times: Any = 0.0, with_z: Any = 0.0) -> "Barrier":
        """The barrier as seen from the probabilities x, (time, row, state), whose covariance with z is `with_z`."""
        weights, gap = np.outer(system.counts, refuge.normal), refuge.x - x
        section = np.tensordot(gap, weights)[:, None] / SECTIONS
        variances = np.tensordot(np.broadcast_to(with_z, x.shape), weights)[:, None] + TINY
        # The way is a parabola. It sets out as the fluctuations of z do, which is by linear regression.
        heading = (with_z * SECTIONS * section[..., None] + TINY * gap) / variances[..., None]
        places = np.append(0, np.arange(SECTIONS) + 0.5)[:, None, None] / SECTIONS  # x, and each section's middle
        way = np.maximum(x[:, None] + places * (heading[:, None] + places * (gap - heading)[:, None]), 0)
        steps, rates = _jumps_along(way, system, refuge.normal, times)
        momenta, noise = _momenta(steps, rates), rates @ steps**2 + TINY
        if not refuge.is_idle:  # the way ends at the bottom of the last well, and is empty if it has none
            momenta[:, 1:] *= np.logical_or.accumulate(momenta[:, :0:-1] < 0, axis=1)[:, ::-1]
        action = _integral(momenta, section)
        ahead = np.maximum.accumulate(action[:, ::-1], axis=1)[:, ::-1] - action
        is_before_the_ridge = np.arange(SECTIONS + 1) < action.argmax(axis=1)[:, None]
        has_ridge = (section[:, 0] > 0) & (momenta[:, 1] > 0)

        # Earlier noise may have brought the chain part of the way. It is Gaussian once z is scaled to an even noise.
        scaled = _integral(np.sqrt(noise[:, :1] / noise), section)
        least_action = (scaled**2 / (2 * variances) + ahead).min(axis=1)

        # Kramers' rate is half the noise, over the widths of the well and of the ridge, times exp(-U).
        with np.errstate(all="ignore"):  # where there is no ridge, the values are dropped
            well = 2 * np.exp(-action).sum(axis=1, where=is_before_the_ridge) - 1
            ridge = np.exp(action - action.max(axis=1, keepdims=True)).sum(axis=1)
            attempts = noise[:, 0] / (2 * well * ridge * section[:, 0] ** 2)
            # The bottom of the well may lie behind the path. A parabola gives its depth.
            depth = momenta[:, 0] ** 2 * section[:, 0] / np.maximum(4 * (momenta[:, 1] - momenta[:, 0]), 0)
            back = action.max(axis=1) - action.min(axis=1, where=~is_before_the_ridge, initial=np.inf)
            return_rate = np.minimum(attempts * np.exp(-back), refuge.leaving_rate)
            parts = np.exp(-least_action), attempts * np.exp(-least_action - depth), return_rate
        distance = is_before_the_ridge.sum(axis=1) * section[:, 0]
        return cls(*(np.where(has_ridge & np.isfinite(part), part, 0) for part in (*parts, distance)))


def _jumps_along(way: Array, system: System, normal: Array, times: Any) -> tuple[Array, Array]:
    """The distinct steps in z, and the total rate of each, (time, place, step), at the probabilities on the `way`."""
    by_state = np.ascontiguousarray(way.transpose(3, 0, 1, 2))

    def total(field: Field) -> Any:
        spend(by_state[0].size * len(field.states))
        weights = system.counts * system.weights[field.weights] * field.scale
        return sum(by_state[state] @ weights for state in field.states)

    def as_one_object(movers: tuple[Mover, ...]) -> Array:
        spend(by_state[0].size)
        weights = system.counts * system.weights[[mover.weights for mover in movers]].prod(axis=0)
        return by_state[movers[0].source] ** len(movers) @ weights

    by_step: dict[float, Array] = defaultdict(lambda: np.zeros(way.shape[:2]))
    for jump in system.jumps:
        if not (step := sum(normal[mover.target] - normal[mover.source] for mover in jump.movers)):
            continue
        if jump.matrix is None:
            rate = sum(sign * math.prod(map(as_one_object, blocks)) for sign, blocks in coincidences(jump.movers))
        else:
            rate = Pairs(jump.matrix, jump.movers[0].source, jump.movers[1].source).of(way, way)
        if jump.factor is not None:
            fields = np.reshape(list(map(total, jump.factor.fields)), (-1, *way.shape[:2]))
            rate = rate * finite(jump.factor.formula(fields, np.reshape(times, (-1, 1))))
        by_step[step] += np.maximum(jump.constant * rate * math.prod(map(total, jump.watchers)), 0)
    return np.array(list(by_step)), np.reshape(list(by_step.values()), (-1, *way.shape[:2])).transpose(1, 2, 0)


def _momenta(steps: Array, rates: Array) -> Array:
    """The root p of  sum of r (exp(p d) - 1) / p = 0,  by Newton's method on the log of its gains over its losses.

    That logarithm is a straight line in p if all steps have one size, and else nearly so.
    """
    sizes, sides = abs(steps), np.column_stack([steps > 0, steps < 0])
    momenta = np.zeros(rates.shape[:-1])
    for is_later in range(min(len(set(sizes)), 4)):
        terms = rates * sizes * (exprel(np.minimum(momenta[..., None] * steps, -np.log(TINY))) if is_later else 1)
        totals = terms @ sides + TINY
        mean_steps = ((terms * sizes) @ sides + TINY * sizes.max()) / totals
        momenta -= np.log(totals[..., 0] / totals[..., 1]) / mean_steps.mean(axis=-1)
    return momenta


def _integral(values: Array, section: Array) -> Array:
    """The integral from the path up to the end of each section, by the midpoint rule. It starts with a 0."""
    return (values.cumsum(axis=1) - values[:, :1]) * section
