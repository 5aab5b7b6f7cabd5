"""A job's steps from phase to phase, and the numbering of a server's states, for the kernels with job sizes."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import STATE
from hetsim.support.arrays import Array
from hetsim.support.jit import inline

ONE = uint64(1)
"""Adding a plain 1 to an unsigned index would make Numba change its type."""


class PhaseSteps(NamedTuple):
    """One step of a chain on the phases. The number of phases stands for the end of the job.

    One draw settles the step from every phase, so it can be made before the phase is known. The unit interval is cut
    wherever the outcome from some phase changes, and the draw is one of those pieces.

    Attributes:
        pieces: Draws a piece.
        outcomes: The next phase, (phase, piece).
    """

    pieces: Alias
    outcomes: Array

    @classmethod
    def of(cls, chances: Array) -> "PhaseSteps":
        """The tables for `chances` (phase, next phase or the end)."""
        cumulative = np.cumsum(chances, axis=1)
        cumulative /= cumulative[:, -1:]
        cuts = np.union1d(cumulative, [0])
        outcomes = [np.searchsorted(own, cuts[1:]) for own in cumulative]
        return cls(Alias.of(np.diff(cuts)), np.array(outcomes, uint32))


def split_states(states: Array, steps: PhaseSteps) -> tuple[Array, Array]:
    """Each server's number of jobs and its phase, from its internal state as `JobSizes` numbers them."""
    waiting, phases = np.divmod(np.maximum(states, 1) - 1, len(steps.outcomes))
    return waiting + (states > 0), phases.astype(STATE)


@inline
def joined_state(length: Any, phase: Any, steps: PhaseSteps) -> Any:
    """The inverse of `split_states`, for one server."""
    busy_state: Any = 1 + (np.int64(length) - 1) * len(steps.outcomes) + np.int64(phase)
    return STATE(max(busy_state, 0))
