"""The chance that a replica leaves the mean field's path for good, as when an outbreak fails.

Such a *fork* can happen only where the path is unstable: where its Jacobian has a real eigenvalue g > 0, with a left
eigenvector v. Along v, the path then lies at the distance m = v f / g, for the drift f, from the separatrix that it
moves away from. Noise of rate q along v grows just as m does, so it acts like a shift of m with the variance q / (2 g).
By the Gaussian tail, that shift crosses the separatrix with a chance of about exp(-z), where z = m^2 g / q.

An outbreak's noise shrinks with the number of cases, so it fails with the smaller chance exp(-2 z), as a branching
process does. That holds from a known start. In a trough between two waves, the noise of the decline doubles the
variance, which gives exp(-z) again.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Ode
from hetsim.core.compiled.system import System
from hetsim.core.spec.model import Model
from hetsim.core.spec.schedule import segments
from hetsim.sim.snapshots.reducers import typical_system
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError, spend, work_budget
from hetsim.support.errors import SolverError

LOOKS = 16
"""The path is tested at this many even times, and as many breaks of its schedules. Each test finds all eigenvalues."""
ANY_WEIGHT = 1e3
"""A resolution so coarse that little but the signs of the weights tells rows apart."""
MAX_SIZE = 40
"""Rows times states. Past this, all rows are given the mean weights, since each look finds every eigenvalue."""
OUTBREAK_EXPONENT = 1.75
"""The 2 of exp(-2 z), lowered a little, since the coarsened model's objects are more alike than the real ones."""
SHORT_STEP = 0.01
"""The growth of the noise is measured over this share of the time in which the path grows by a factor e."""
WORK = 2e7
"""The work budget: some hundredths of a second."""


class Forks(NamedTuple):
    """For each output time, the `chance` that a replica has left the path by then.

    `cut_short` says that the work budget ended before the path did.
    """

    chance: Array
    cut_short: bool = False


def find_forks(model: Model, times: Array, whole_path: bool = True) -> Forks:
    """The forks up to each of these times, on a coarsened model.

    Without `whole_path`, only the start is looked at, which needs no solver. That serves a run with no control
    variate, whose wider intervals already cover most of what a later fork would do.
    """
    chance = np.zeros(len(times))
    if model.beyond_rules(False) or times[-1] == 0:
        return Forks(chance)
    terms = Terms(stand_in(model))
    if not terms.fields:  # independent objects only ever relax
        return Forks(chance)
    breaks = np.asarray(segments(terms.system.schedules, times[-1]))[:-1]
    looks = np.union1d(np.linspace(0, times[-1], LOOKS, endpoint=False), breaks[:: len(breaks) // LOOKS + 1])
    path = Ode(terms, rtol=1e-4).at(looks) if whole_path else iter([terms.system.start()])
    try:
        with work_budget(WORK), suppress(np.linalg.LinAlgError):
            for time, x in zip(looks, path):
                growth, crossing = _instability(Drift(terms, x.reshape(terms.system.rows, -1), time))
                has_grown = growth * (times - time) > 1  # a fork shows only once the path has grown by a factor e
                chance[has_grown] = np.maximum(chance[has_grown], crossing)
    except SolverError as error:  # what was found up to there still holds
        return Forks(chance, cut_short=isinstance(error, BudgetSpentError))
    return Forks(chance)


def stand_in(model: Model) -> System:
    """A system of a few rows that behaves roughly as the model does."""
    merged, _ = typical_system(model).lumped(ANY_WEIGHT)
    if merged.has_matrix or merged.rows * merged.states > MAX_SIZE:
        merged, _ = merged.averaged().lumped()
    return merged


def _instability(drift: Drift) -> tuple[float, float]:
    """The largest real rate of growth, and the chance that noise undoes that growth. Both are 0 if nothing grows."""
    spend(drift.x.size**3 / 5)
    eigenvalues, left_vectors = np.linalg.eig(drift.jacobian.dense().T)
    growths = np.where(eigenvalues.imag == 0, eigenvalues.real, 0)
    growth, direction = growths.max(), left_vectors[:, growths.argmax()].real.reshape(drift.x.shape)
    noise = _noise_along(drift, direction) if growth > 0 else 0.0
    if not noise > 0:
        return 0.0, 0.0
    distance = float(np.vdot(direction, drift.value)) / growth
    exponent = 1.0
    if drift.time == 0:  # the start is known, so use the outbreak's exponent as far as the noise grows with the path
        later = Drift(drift.terms, drift.x + drift.value * SHORT_STEP / growth)
        grows_with_the_path = np.clip((_noise_along(later, direction) / noise - 1) / SHORT_STEP, 0, 1)
        exponent += (OUTBREAK_EXPONENT - 1) * grows_with_the_path
    return growth, math.exp(-exponent * distance**2 * growth / noise)


def _noise_along(drift: Drift, direction: Array) -> float:
    """The rate at which jumps add variance to the sum of `direction` times the probabilities."""
    own = np.einsum("ks,kst,kt->", direction / drift.counts[:, None], drift.own_noise(), direction)
    columns, pair_rates = drift.shared_noise()
    shared = np.tensordot(direction, columns)
    return float(own + shared @ pair_rates @ shared)
