"""The few sums that the statistics need from snapshots, for either form that an engine's snapshots take.

A block is an array of snapshots. A column is what one entry of a sum stands for: an object where the snapshots hold
each object's state, and a row of the model's system where they hold population counts.

Everything that leaves the simulation does so through `gather_rows`, `class_shares` or `trajectory`, or as a log of
jumps. The phases of a duration are then summed into the state that the user sees.
"""

from functools import cached_property

import numpy as np

from hetsim.core.compiled.system import System
from hetsim.core.spec.model import Model
from hetsim.core.spec.offers import Probed
from hetsim.sim.engines.base import STATE, TYPICAL_STATES, states_needed
from hetsim.sim.snapshots import kernels
from hetsim.support.arrays import Array, widened
from hetsim.support.limits import MAX_OBJECTS


def typical_system(model: Model) -> System:
    """The model's system, cut to size if it is unbounded, where only its rough size or speed is wanted."""
    return model.system_showing(TYPICAL_STATES)


class SnapshotReducer:
    """Sums over snapshots that hold each object's state.

    Attributes:
        holds_counts: Whether the snapshots hold population counts instead.
    """

    holds_counts = False

    def __init__(self, model: Model) -> None:
        self.model = model
        self._systems: dict[int, System] = {}

    @property
    def columns(self) -> int:
        """The number of columns in a sum."""
        return self.model.n

    @property
    def replays(self) -> bool:
        """Whether objects' trajectories come from running a replica again, since its snapshots do not hold them."""
        return self.holds_counts and self.model.n <= MAX_OBJECTS

    @cached_property
    def pooled(self) -> "SnapshotReducer":
        """The reducer with the smallest sums: that of population counts, if the classes are large."""
        system = typical_system(self.model)
        return self.as_counts if system.rows * system.states < self.columns else self

    @cached_property
    def as_counts(self) -> "CountsReducer":
        """The reducer for the same model's population counts."""
        return CountsReducer(self.model)

    def pool(self, block: Array, states: int) -> Array:
        """A block of either form, in the form that this reducer sums."""
        return block

    def system(self, states: int) -> System:
        """The model on about this many states, with one row a column."""
        if states not in self._systems:
            self._systems[states] = self.model.system(states).expanded()
        return self._systems[states]

    def by_column(self, values: Array) -> Array:
        """A value for each row of the model's system, as one for each column."""
        return np.repeat(values, self.model.system().counts, axis=0)

    def row_means(self, values: Array) -> Array:
        """From values (..., column) to their means over each row of the model's system, (..., row)."""
        counts = self.model.system().counts
        if len(counts) == self.columns:
            return values
        return np.add.reduceat(values, np.cumsum(counts) - counts, axis=-1) / counts

    def spread_over_columns(self, values: Array) -> Array:
        """From values (..., row) to the same for each of a row's columns, (..., column)."""
        counts = self.model.system().counts
        return values if len(counts) == self.columns else np.repeat(values, counts, axis=-1)

    def initial(self) -> Array:
        """The model's initial state, as a snapshot."""
        return self.by_column(self.model.system().initial).astype(STATE)

    def draw(self, x: Array, places: Array, random: np.random.Generator) -> Array:
        """A snapshot of independent objects.

        Args:
            x: Probabilities on merged rows, (row, state).
            places: The merged row of each row of the model's system.
            random: The source of the draws.
        """
        places = self.by_column(places)
        # With row k's cumulative probabilities laid out from k to k + 1, one search serves every object.
        edges = x.cumsum(axis=1)
        edges = edges / edges[:, -1:] + np.arange(len(x))[:, None]
        found = edges.ravel().searchsorted(places + random.random(len(places)), "right") - places * x.shape[1]
        states = np.minimum(found, x.shape[1] - 1).astype(STATE)
        if (mend := self.model.mend_draw()) is not None:
            mend(states, x, places, random)
        return states

    def states_needed(self, block: Array) -> int:
        """The number of states that sums over this block need."""
        return states_needed(self.model, int(block.max()) if len(self.model.truncation_levels) > 1 else 0)

    def count(self, block: Array, visits: Array) -> None:
        """Add the objects in each state to `visits` (replica, state, column). The replicas take turns in the block."""
        replicas, states, columns = visits.shape
        if replicas == 1:
            kernels.count(block, visits[0])
            return
        side_by_side = np.zeros((states, replicas * columns))
        kernels.count(block.reshape(-1, replicas * columns), side_by_side)
        visits += side_by_side.reshape(states, replicas, columns).swapaxes(0, 1)

    def accumulate(self, block: Array, amounts: Array, first: int, totals: Array) -> None:
        """Add amounts[snapshot, state] for each object to totals[time, state, column].

        The block's times start at `first`, and wrap round.
        """
        kernels.accumulate(block, amounts, first, totals)

    def occupancies(self, block: Array, weights: Array, states: int) -> Array:
        """The weight in each state, (vector, state, snapshot)."""
        return kernels.occupancies(block, weights, states)

    def class_shares(self, block: Array, states: int) -> Array:
        """The share of each class's objects in each state, (snapshot, class, state)."""
        return self.as_counts.class_shares(self.as_counts.pool(block, states), states)

    def probed(self, block: Array, replicas: Array, outputs: Array) -> Probed:
        """A block, whose snapshots are of these replicas and output times, as the model's `sojourn_times` reads it."""
        rows = self.model.for_each_object(np.arange(self.model.rows))
        return Probed(block, np.broadcast_to(1.0, block.shape), rows, replicas, outputs)

    def gather_rows(self, x: Array) -> Array:
        """Probabilities (..., column, state), on the rows of a result."""
        return self.model.gather_rows(x, from_objects=True)

    def trajectory(self, block: Array) -> Array:
        """A copy of a block, as a part of `Trajectory.states`."""
        return self.model.visible_states(block.copy())


class CountsReducer(SnapshotReducer):
    """Sums over snapshots that hold population counts, (state, row of the model's system)."""

    holds_counts = True

    @property
    def columns(self) -> int:
        return self.model.system().rows

    def pool(self, block: Array, states: int) -> Array:
        if block.dtype != STATE:
            return block
        counts = np.zeros((len(block), states, self.columns))
        kernels.count_classes(block, np.cumsum(self.model.system().counts), counts)
        return counts

    def system(self, states: int) -> System:
        return self.model.system(states)

    def by_column(self, values: Array) -> Array:
        return values

    def initial(self) -> Array:
        system = self.model.system()
        return np.ascontiguousarray(system.start().T * system.counts)

    def draw(self, x: Array, places: Array, random: np.random.Generator) -> Array:
        laws = x[places] / x[places].sum(axis=1, keepdims=True)
        return np.ascontiguousarray(random.multinomial(self.model.system().counts, laws).T, float)

    def states_needed(self, block: Array) -> int:
        return int(block.shape[1])

    def count(self, block: Array, visits: Array) -> None:
        self.accumulate(block, np.ones(block.shape[:2]), 0, visits)

    def accumulate(self, block: Array, amounts: Array, first: int, totals: Array) -> None:
        kernels.accumulate_counts(block, amounts, first, totals)

    def occupancies(self, block: Array, weights: Array, states: int) -> Array:
        occupancy = np.zeros((len(weights), states, len(block)))
        kernels.add_count_occupancies(block, weights, occupancy)
        return occupancy

    def class_shares(self, block: Array, states: int) -> Array:
        assert self.model.counts is not None
        firsts = self._classes.searchsorted(np.arange(self.model.rows))
        counts = block if len(firsts) == self.columns else np.add.reduceat(block, firsts, axis=2)
        shares = np.ascontiguousarray((counts / self.model.counts).swapaxes(1, 2))
        return self.model.sum_phases(widened(shares, states))

    @property
    def _classes(self) -> Array:
        """Each column's class. A class that starts in several states has a column for each."""
        return np.nonzero(self.model.initial)[0] if self.model.initial.ndim == 2 else np.arange(self.columns)

    def probed(self, block: Array, replicas: Array, outputs: Array) -> Probed:
        heads, states = block.reshape(len(block), -1), np.arange(block.shape[1], dtype=STATE).repeat(self.columns)
        rows = np.tile(self._classes, block.shape[1])
        return Probed(np.broadcast_to(states, heads.shape), heads, rows, replicas, outputs)

    def gather_rows(self, x: Array) -> Array:
        return self.model.gather_rows(x)

    def trajectory(self, block: Array) -> Array:
        assert self.model.counts is not None
        return np.rint(self.class_shares(block, block.shape[1]) * self.model.counts[:, None]).astype(np.int64)
