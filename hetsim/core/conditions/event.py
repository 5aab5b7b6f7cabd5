"""The event of a first passage, and the form in which every method gives its answer."""

from typing import Any, NamedTuple

import numpy as np

from hetsim.core.compiled.system import System
from hetsim.core.conditions.condition import Condition
from hetsim.core.conditions.variables import Variables
from hetsim.core.results.caveats import Caveat
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.meanings import Meaning
from hetsim.core.spec.model import Model
from hetsim.support.arrays import Array

MEANINGS = {
    "probability": Meaning("chance of the event", (0, 1), "lower", "decisive"),
    "mean_time": Meaning("mean time to the event", (0, np.inf), "higher", "decisive"),
}
POINTS_AN_OCTAVE = 16
"""A curve has this many evenly spaced times from each t to 2 t. A cubic through them is right to about 1e-7."""


class Event(NamedTuple):
    """The first moment at which `until` holds, provided that `unless` has not held before. A tie goes to `until`."""

    until: str
    unless: str | None = None

    def on(self, model: Model, system: System) -> tuple[Variables, Condition, Condition]:
        """Both conditions, read for one of the model's systems."""
        variables = Variables(model, system)
        return variables, Condition.of("until", self.until, variables), Condition.of("unless", self.unless, variables)


class Law(NamedTuple):
    """What a method finds out about the time T of an event.

    Attributes:
        probability: P(T <= t) at each of the times or, with no times, P(T is finite).
        mean_time: With no times, the mean of T where it is finite.
        curve: Increasing times, and P(T <= t) at them: (time or value or low or high, point).
        info: The method's own entries of `Result.info`.
        notes: Reservations about the whole answer.
    """

    probability: Estimate
    mean_time: Estimate | None
    curve: Array
    info: dict[str, Any]
    notes: tuple[Caveat, ...] = ()

    @classmethod
    def certain(cls, happens: bool, times: Array | None, reason: str) -> "Law":
        """The law of an event that happens at time 0, or never."""
        probability = Estimate(float(happens) if times is None else np.full(len(times), float(happens)))
        mean_time = Estimate(0.0 if happens else np.inf) if times is None else None
        return cls(probability, mean_time, np.array([[0.0], *[[float(happens)]] * 3]), {"reason": reason})


def octave(start: float) -> Array:
    """The times of a curve after `start`, up to twice that."""
    return start * (1 + np.arange(1, POINTS_AN_OCTAVE + 1) / POINTS_AN_OCTAVE)
