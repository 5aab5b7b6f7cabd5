"""The chance that a replica leaves the mean field's path for good, as when an outbreak fails or a storm begins."""

from typing import NamedTuple

import numpy as np

from hetsim.approx.checks import escapes
from hetsim.approx.checks.coarsening import coarsened
from hetsim.core.compiled.system import System
from hetsim.core.spec.model import Model
from hetsim.sim.planning.settings import Settings
from hetsim.sim.snapshots.reducers import typical_system
from hetsim.support.arrays import Array

STAND_IN_SIZE = 40
"""Rows times states. The search follows a dense covariance, and should be short beside the shortest run."""


class Forks(NamedTuple):
    """The ways to leave the path, which are sought on a small stand-in for the model.

    Attributes:
        escapes: Each way, with its chance by each output time and the refuge where it leads.
        places: The row of the stand-in for each row of the model's system.
    """

    escapes: escapes.Escapes
    places: Array

    @classmethod
    def of(cls, model: Model, settings: Settings) -> "Forks":
        """Without a control variate, only the start is looked at: wider intervals cover most of a later fork."""
        if settings.times is None or model.beyond_rules(False):
            return cls(escapes.Escapes(), np.zeros(0, int))
        system, places = stand_in(model)
        return cls(escapes.find(system, settings.times, model.has_one_attractor(), settings.control), places)


def stand_in(model: Model) -> tuple[System, Array]:
    """A system of a few rows that behaves roughly as the model does, and the place in it of each of the model's."""
    return coarsened(typical_system(model), STAND_IN_SIZE)
