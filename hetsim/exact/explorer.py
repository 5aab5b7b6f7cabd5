"""The reachable states of a Markov chain and its sparse generator, by a breadth-first search from the initial state.

The search is the same whether the transitions come from rules or from a policy's own description of its chain.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from hetsim.core.compiled.system import Factor
from hetsim.exact.state_table import StateTable
from hetsim.support.arrays import Array
from hetsim.support.budget import spend
from hetsim.support.limits import require_memory
from hetsim.support.progress import in_background, report_progress

ENTRIES_PER_BATCH = 400_000
"""States times columns. A batch's temporary arrays stay small at this size, and so does Python's share."""
SLOW_TO_SORT = 2_000_000
"""Sorting more transitions than this into a matrix takes long enough to hold up Ctrl-C."""
BYTES_PER_TRANSITION = 70
"""A transition's ends and rate, in each of the copies that building and solving the generator hold at once."""


class Transitions(NamedTuple):
    """Jumps between numbered states. If there is a `factor`, it multiplies the rates and changes with time."""

    origins: Array
    destinations: Array
    rates: Array
    factor: Factor | None = None


class Dynamics(Protocol):
    """What the search needs to know of a chain. A state is a row of small whole numbers; see `StateTable`."""

    @property
    def start(self) -> Array:
        """The initial state."""

    @property
    def lumps(self) -> Array:
        """The lump of each column."""

    def transitions(self, table: StateTable, origins: range, going: Array) -> Iterator[Transitions]:
        """The jumps out of those of the `origins` that are marked as `going`. Their destinations join the table."""

    def fields(self, factor: Factor, states: Array) -> Array:
        """The fields that a factor watches in each of these states, (field, state)."""

    def object_states(self, states: Array) -> Array:
        """The state of each object in each of these states of the chain, (chain state, object)."""


class VaryingRates(NamedTuple):
    """Rates that are multiplied by a `factor`, which is a formula of time and of `fields` (field, chain state)."""

    factor: Factor
    fields: Array
    rates: sparse.csr_array


class MarkovChain(NamedTuple):
    """A finite continuous-time Markov chain, which starts in its state 0.

    Attributes:
        states: The state of each object, (chain state, object).
        rates: The off-diagonal entries of the generator that do not change with time.
        varying: The entries that do.
    """

    states: Array
    rates: sparse.csr_array
    varying: tuple[VaryingRates, ...] = ()


def explore(dynamics: Dynamics, limit: int, goes_on: Callable[[Array], Array] | None = None) -> MarkovChain | None:
    """List the states that a chain can reach, and the rates between them.

    Args:
        dynamics: The chain's initial state and transitions.
        limit: The most states to list.
        goes_on: Marks those of some states that the chain may leave. By default it may leave all.

    Returns:
        The chain, or None if it has more states than the limit.

    Raises:
        RateError: If a rule's rate is negative or not finite in a state where the rule can fire.
        TooLargeError: If the transitions do not fit in memory.
    """
    table = StateTable.starting_with(dynamics.start, dynamics.lumps, limit)
    by_factor: dict[Factor | None, list[Transitions]] = defaultdict(list)
    batch_size = max(ENTRIES_PER_BATCH // len(dynamics.start), 1)
    done = listed = 0
    while done < len(table.found):
        batch = range(done, min(len(table.found), done + batch_size))
        going = np.ones(len(batch), bool) if goes_on is None else goes_on(table.states[batch.start : batch.stop])
        for transitions in dynamics.transitions(table, batch, going):
            if table.overflowed:
                return None
            by_factor[transitions.factor].append(transitions)
            listed += len(transitions.rates)
        require_memory("The generator", BYTES_PER_TRANSITION * listed, "Use fewer objects, or the simulation.")
        spend(len(batch) * len(dynamics.start))
        done = batch.stop
        report_progress(done / limit)
    states = table.found.copy()
    constant = _matrix(by_factor.pop(None, []), done)
    varying = [
        VaryingRates(factor, dynamics.fields(factor, states), _matrix(pieces, done))
        for factor, pieces in by_factor.items()
        if factor is not None
    ]
    return MarkovChain(dynamics.object_states(states), constant, tuple(varying))


def _matrix(pieces: list[Transitions], size: int) -> sparse.csr_array:
    """The rates between `size` states. The list is emptied, to free its memory before the matrix takes more."""
    if not pieces:
        return sparse.csr_array((size, size))
    origins = np.concatenate([piece.origins for piece in pieces])
    destinations = np.concatenate([piece.destinations for piece in pieces])
    rates = np.concatenate([piece.rates for piece in pieces])
    pieces.clear()
    build = partial(sparse.csr_array, (rates, (origins, destinations)), shape=(size, size))
    return in_background(build) if len(rates) > SLOW_TO_SORT else build()
