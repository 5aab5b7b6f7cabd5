"""The work of listing a chain and solving it, forecast without listing it, and counted as in `support/work.py`."""

import math
from typing import NamedTuple

import numpy as np

from hetsim.core.compiled.formula import is_rate
from hetsim.core.compiled.system import Field, Jump, System
from hetsim.core.spec.schedule import segments
from hetsim.exact import elimination, stationary, transient
from hetsim.exact.lumping import Lumped
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.work import CALL, LOOKUP, STREAMED

SAMPLES = 24
"""Random configurations at which the rates are evaluated. The largest total is then within a factor of about 1.5."""
THICKEST_PLANE = 16
"""The cost of factoring a plane grows in step with its thickness. Past this, iterating was measured to be faster."""


class ChainShape(NamedTuple):
    """What the cost of a chain depends on.

    Attributes:
        states: The number of states, or a bound on it.
        degree: The mean number of transitions out of a state.
        fastest_rate: The largest total rate out of a state.
        dimensions: How many population counts can vary.
        objects: The number of objects.
        passes: How many calls the search makes for each batch of states, of which one with a formula counts as several.
        thickness: How many states lie at one point of a plane, and differ in the objects' phases alone.
    """

    states: int
    degree: float
    fastest_rate: float
    dimensions: int
    objects: int
    passes: int
    thickness: float

    @property
    def transitions(self) -> float:
        return self.states * self.degree

    @property
    def planar(self) -> bool:
        """Whether the states lie on a line or in a thin plane, where a sparse LU factorisation has little fill-in."""
        return self.dimensions <= 2 and self.thickness <= THICKEST_PLANE


def dimensions_of(lumped: Lumped) -> int:
    """How many population counts can vary. Each object has one state, which bounds that too."""
    return min(lumped.system.objects, len(lumped.sizes) * (lumped.system.states - 1))


def thickness_of(system: System) -> float:
    """The states of two objects span a plane, which their phases thicken. Among more objects, a phase is an axis."""
    phases = system.states / system.visible_count
    return phases**2 if system.objects == 2 else 1.0


def shape_of_rules(lumped: Lumped, states: int, times: Array | None) -> ChainShape:
    """The shape of the chain that rules give. The fastest rate matters over time only, and is 0 in steady state."""
    system = lumped.system
    occupied = 1 - (1 - 1 / system.states) ** lumped.sizes  # the chance that a lump has an object in a given state
    lumps_in_a_state = occupied.sum()
    degree = sum(
        lumps_in_a_state ** len(jump.movers) if jump.matrix is None else jump.matrix.nnz / system.states**2
        for jump in system.jumps
    )
    fastest_rate = 0.0 if times is None else _fastest_rate(system, times[-1])
    passes = len(system.jumps) + 4 * len(system.factors)
    return ChainShape(states, degree, fastest_rate, dimensions_of(lumped), system.objects, passes, thickness_of(system))


def seconds(shape: ChainShape, system: System, times: Array | None) -> float:
    """The time to list the chain, solve for its distribution, and take the observables' expectations."""
    depth = min(shape.states, shape.dimensions * shape.states ** (1 / max(shape.dimensions, 1)))
    listing = depth * shape.passes * CALL + shape.transitions * (LOOKUP + 2 * STREAMED * shape.objects)
    solving = _steady_work(shape) if times is None else _transient_work(shape, system, times)
    entries = sum(observable.entries for observable in system.observables.values())
    each_time = shape.objects * (CALL / 10 + shape.states) + shape.states * entries
    expectations = shape.states * shape.objects * entries + each_time * (1 if times is None else len(times))
    return work.seconds(100 * CALL + listing + solving + expectations)


def _steady_work(shape: ChainShape) -> float:
    width = shape.states ** (1 - 1 / max(shape.dimensions, 1)) * math.sqrt(shape.thickness)
    if shape.states <= stationary.ELIMINATION_UP_TO or shape.planar:  # a sparse factorisation fills a plane's width
        return min(elimination.work_of(shape.states, width), shape.states * (10 * LOOKUP + 2 * width * shape.thickness))
    sweeps = 5 * math.sqrt(shape.states / shape.thickness) if shape.dimensions == 2 else 4 * stationary.USUAL_SWEEPS
    return sweeps * (2 * shape.transitions * STREAMED + 3 * shape.states)


def _transient_work(shape: ChainShape, system: System, times: Array) -> float:
    breaks = segments(system.schedules, times[-1]) if times[-1] else np.zeros(1)
    pieces, gaps = len(breaks) - 1, len(np.union1d(breaks, times))
    steps, product = shape.fastest_rate * times[-1], (shape.transitions + shape.states) * STREAMED
    if any(schedule.slopes.any() for schedule in system.schedules):
        derivatives = 12 * (min(steps, transient.STIFF_STEPS) / 3 + 30 * pieces)  # twelve to a step of DOP853
        return derivatives * (product + CALL * (1 + 4 * len(system.factors)) + 4 * shape.states)
    uniformizing = product * (steps + 9 * math.sqrt(steps * gaps) + 15 * gaps) + gaps * 5 * CALL
    if shape.states <= transient.SQUARING_UP_TO:
        matrices = pieces + len(np.unique(np.diff(times, prepend=0).round(9))) - 1
        uniformizing = min(uniformizing, matrices * math.log2(steps + 2) * transient.squaring_work(shape.states))
    return uniformizing + pieces * (50 * CALL + 6 * shape.transitions)


def _fastest_rate(system: System, end: float) -> float:
    """The largest total rate of jumps, over random shares of the states and random times."""
    random = np.random.default_rng(0)
    shares, times = random.dirichlet(np.full(system.states, 0.5), SAMPLES), random.uniform(0, end, SAMPLES)
    total_weights = system.weights @ system.counts

    def value(field: Field) -> Array:
        return field.scale * total_weights[field.weights] * shares[:, field.states].sum(axis=1)

    def rate(jump: Jump) -> Array:
        weight = math.prod(total_weights[m.weights] for m in jump.movers) if jump.matrix is None else jump.matrix.sum()
        found = jump.constant * weight * shares[:, [mover.source for mover in jump.movers]].prod(axis=1)
        if jump.factor is not None:
            fields = np.reshape([value(field) for field in jump.factor.fields], (-1, SAMPLES))
            factor = jump.factor.formula(fields, times)
            found = found * np.where(is_rate(factor), factor, 0)
        return math.prod(map(value, jump.watchers), start=found)

    return float(np.max(sum(map(rate, system.jumps))))
