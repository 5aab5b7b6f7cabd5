"""Setting up the control variate over time: the strata, the mean field along them, and the size of a batch."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import Jacobian
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Ode
from hetsim.approx.integration.steady import truncations
from hetsim.core.compiled.system import System
from hetsim.core.spec.schedule import before, segments
from hetsim.sim.control.over_time import AFTER, BEFORE, ORDER, PathControl, StratumJacobians
from hetsim.sim.control.products import Products
from hetsim.sim.snapshots.reducers import SnapshotReducer
from hetsim.support.arrays import Array
from hetsim.support.work import BRANCH, CALL, FLOP, LOOKUP, STREAMED

STEP = 1.5
"""A stratum is at most this long, in units of the fastest rate's time. The Taylor polynomial is accurate that far."""
LEAST_STRATA = 60
"""With fewer, the noise of sampling each stratum at one random time outweighs what is left of the chain's."""
MOST_STRATA, MOST_PRODUCT_STRATA = 2_000, 500
"""Each stratum costs a Jacobian to set up. With products, that is a dense solve."""
EXACT_ROWS = 2_000
"""With more distinct rows, similar ones share a path. The variance hardly grows, and the set-up stays short."""
MAX_BYTES = 1.5e9
"""Each batch reads the whole path and every Jacobian, so a larger control variate would wait on memory."""
BATCH_SIZES = (1, 2, 5, 10, 25)
"""These divide round numbers of replicas, so that a finished run can be extended."""
LEAST_BATCHES = 5
"""Fewer corrected samples say too little about their own spread."""


class NoControlError(Exception):
    """Says why the control variate is not worth having."""


class PlainRun(NamedTuple):
    """The run that is to be corrected, and what a control variate may take.

    Attributes:
        may_grow: Whether there may be more replicas than `replicas`, to reach a precision.
        replica_work: The work of one replica.
        memory, worth: The bytes that the control variate may take, and the work that it may add.
    """

    times: Array
    replicas: int
    may_grow: bool
    replica_work: float
    memory: float
    worth: float


def path_control(reducer: SnapshotReducer, run: PlainRun) -> PathControl:
    """The control variate for a run over time.

    Raises:
        NoControlError: It cannot help, or cannot be afforded.
        SolverError: The mean field could not be followed.
    """
    model, times = reducer.model, run.times
    end = times[-1]
    if end == 0:
        raise NoControlError("no time passes")

    # A first look at the mean field finds how many states it needs, and how fast each row moves.
    for states in truncations(model):
        system, places = _merged(model.system(states))
        terms, breaks = Terms.of(system), segments(system.schedules, end)
        if len(breaks) >= MOST_STRATA:
            breaks = breaks[-1:]
        looks = np.union1d(np.linspace(0, end, 21), breaks[:: len(breaks) // 50 + 1])
        _batch_size(reducer, terms, max(len(times), LEAST_STRATA), run, None)
        _slow_rows(system, _row_rates(Drift(terms, system.start())), end / MOST_STRATA)
        coarse = _path(terms, looks)
        if system.boundary_probability(coarse) < 1e-7 or len(model.truncation_levels) == 1:
            break
    rates = np.max([_row_rates(Drift(terms, x, time)) for x, time in zip(coarse, looks)], axis=0)

    products = _products(reducer, rates.max() * end)
    fastest = rates.max() if products is None else 2 * rates.max()
    most_strata = min(max(2_000_000 // (reducer.columns * states), 240), MOST_STRATA)
    edges = _edges(np.union1d(times, breaks), fastest, most_strata)
    slow = _slow_rows(system, rates, np.diff(edges).max())
    batch = _batch_size(reducer, terms, len(edges), run, products)

    middles, outputs = (edges[:-1] + edges[1:]) / 2, np.searchsorted(edges, times)
    at_both = _path(terms, np.insert(edges, np.arange(1, len(edges)), middles))
    at_edges, at_middles = at_both[::2], at_both[1::2]
    path, slopes = _by_column(at_edges, places), _by_column(_derivatives(terms, at_edges, edges), places)
    if products is None:
        by_stratum = (Drift(terms, x, time).jacobian for x, time in zip(at_middles, middles))
        jacobians, followed = _stratum_jacobians(by_stratum, system, slow, places, reducer), slow[places]
    else:
        (path, slopes), followed = _extended_path(products, path, slopes), np.ones(products.size, bool)
        jacobians = _extended_jacobians(products, _by_column(at_middles, places), middles)
    return PathControl(edges, outputs, batch, path, slopes, jacobians, followed, products)


def _merged(system: System) -> tuple[System, Array]:
    """Any path and Jacobian leave the estimate unbiased, so very many rows may be merged with their like."""
    merged, places = system.lumped()
    for resolution in (0.005, 0.02, 0.1, 0.5):
        if merged.rows > EXACT_ROWS:
            merged, again = merged.lumped(resolution)
            places = again[places]
    return merged, places


def _path(terms: Terms, times: Array) -> Array:
    """The mean field at these times, (time, row, state)."""
    shape = terms.system.rows, terms.system.states
    return np.array([y.reshape(shape).copy() for y in Ode(terms, rtol=1e-7).at(times)])


def _derivatives(terms: Terms, path: Array, edges: Array) -> Array:
    """The mean field's derivative just after and just before each edge, (edge, side, row, state)."""
    after = just_before = np.array([Drift(terms, x, time).value for x, time in zip(path, edges)])
    if terms.system.schedules:
        just_before = np.array([Drift(terms, x, time).value for x, time in zip(path, before(edges))])
    return np.stack([after, just_before], axis=1)


def _by_column(values: Array, places: Array) -> Array:
    """From (..., row, state) to (..., state, column)."""
    return values.swapaxes(-1, -2).take(places, axis=-1)


def _row_rates(drift: Drift) -> Array:
    """The fastest rate at which each row responds, by itself or through the fields."""
    return np.maximum(drift.jacobian.row_rates(), drift.jacobian.rate_through_fields())


def _slow_rows(system: System, rates: Array, length: float) -> Array:
    """The rows that strata of this length can follow. Raises NoControlError if they hold few of the objects."""
    slow = rates < 1.2 * STEP / length  # rounding the number of strata may make them a little longer than STEP
    if system.counts @ slow < system.objects / 4:
        raise NoControlError("the objects move too fast for it to follow them for that long")
    return slow


def _edges(times: Array, fastest_rate: float, most_strata: int) -> Array:
    """The edges of the strata: each gap between these times is cut into equal parts, twenty at least in all."""
    ends = np.union1d(0, times)
    strata = min(max(fastest_rate * times[-1] / STEP, LEAST_STRATA), most_strata)
    parts = np.maximum(np.ceil(np.diff(ends) / times[-1] * strata - 1e-6), max(20 // (len(ends) - 1), 1)).astype(int)
    inner = (np.linspace(start, stop, count + 1)[1:] for start, stop, count in zip(ends, ends[1:], parts))
    return np.concatenate([[0], *inner])


def _batch_size(reducer: SnapshotReducer, terms: Terms, strata: int, run: PlainRun, products: Products | None) -> int:
    """Enough replicas to outweigh the solve that they share. Raises NoControlError if that cannot be afforded."""
    rows, states, links = terms.system.rows, terms.system.states, _links(terms)
    coupled = links if products is None else products.size**2 / 4
    entries = states * (15 * reducer.columns + rows * (states + 2 * len(terms.fields))) + 4 * coupled
    if 8.0 * strata * entries > min(run.memory, MAX_BYTES):
        raise NoControlError("it would take too much memory")
    to_a_replica, to_a_batch = work_added(reducer, terms, strata)
    # The largest batches are for runs that still have forty of them. A small run gets ten batches, if it can.
    most = BATCH_SIZES[-1 if run.replicas >= 40 * BATCH_SIZES[-1] else -2]
    if run.replicas < LEAST_BATCHES * most and not run.may_grow:
        most = run.replicas // 10
    if not (sizes := [size for size in BATCH_SIZES if size <= most]):
        raise NoControlError("there are too few replicas")
    batch = next((size for size in sizes if size * run.replica_work > 3 * to_a_batch), sizes[-1])
    setting_up = strata * (CALL * (20 + 2 * len(terms.partners)) + LOOKUP * (links + 2 * rows * states))
    if setting_up + run.replicas * (to_a_replica + to_a_batch / batch) > run.worth:
        raise NoControlError("it would cost more than it is likely to save")
    return batch


def work_added(reducer: SnapshotReducer, terms: Terms, strata: int) -> tuple[float, float]:
    """What the control variate adds to a replica, by its snapshots, and to a batch, by its solve."""
    states, channels, links = terms.system.states, len(terms.channels), _links(terms)
    jacobian = reducer.model.system().rows * states * (states + 2 * len(terms.fields)) + 4 * links
    a_snapshot = BRANCH * (30 + 4 * channels) + STREAMED * (reducer.columns + links)
    a_stratum = 5 * FLOP * ORDER * jacobian + reducer.pooled.columns * channels
    return strata * a_snapshot, CALL * (50 + 2 * len(terms.partners)) + strata * a_stratum


def _links(terms: Terms) -> int:
    return sum(partner.matrix.nnz for partner in terms.partners.values())


def _stratum_jacobians(
    jacobians: Iterable[Jacobian], system: System, slow: Array, places: Array, reducer: SnapshotReducer
) -> StratumJacobians:
    """The strata's Jacobians in the kernel's layout, with zeros for the rows that are not `slow`."""
    by_state = np.arange(system.rows * system.states).reshape(system.rows, -1).T.ravel()
    select = sparse.eye_array(len(by_state), format="csr")[by_state] * np.repeat(slow, system.states)
    entries, couplings = [], []
    for jacobian in jacobians:
        factors = jacobian.left, jacobian.right / system.counts[:, None, None]
        own = np.concatenate([jacobian.blocks, *(factor.swapaxes(1, 2) for factor in factors)], axis=1)
        entries.append((own.reshape(system.rows, -1).T * slow).astype(np.float32))
        if jacobian.coupling is not None:
            couplings.append(sparse.csr_array(select @ jacobian.coupling @ select.T, dtype=np.float32))
    counts = reducer.model.system().counts.astype(float)
    merged = not np.array_equal(places, range(system.rows))
    stacked = np.array(entries, order="C")
    return StratumJacobians(stacked, *_stacked(couplings), places.astype(np.uint64), counts, merged)


def _stacked(couplings: list[sparse.csr_array]) -> tuple[Array, Array, Array]:
    """The matrices one below the other, as the row pointers, the columns and the values of the CSR form."""
    stacked = sparse.vstack(couplings or [sparse.csr_array((1, 1), dtype=np.float32)], format="csr")
    return stacked.indptr.astype(np.uint64), stacked.indices.astype(np.uint32), stacked.data


def _products(reducer: SnapshotReducer, fastest_waits: float) -> Products | None:
    """The products of the population counts, if they are few, for a run that lasts this many of the shortest waits.

    Products change twice as fast as counts do, and so need twice the strata.
    """
    if not reducer.holds_counts or len(reducer.model.truncation_levels) > 1:
        return None
    return Products.of(reducer.model.system()) if 2 * fastest_waits <= STEP * MOST_PRODUCT_STRATA else None


def _as_counts(products: Products, x: Array) -> Array:
    """From probabilities (time, state, row) to population counts (cell, time)."""
    return (x * products.system.counts).reshape(len(x), -1).T


def _extended_path(products: Products, path: Array, slopes: Array) -> tuple[Array, Array]:
    """The extended vector's path and slopes, as if its entries were the columns of a single state."""
    counts = _as_counts(products, path)
    sides = [products.derivative(counts, _as_counts(products, slopes[:, side])) for side in (AFTER, BEFORE)]
    derivatives = np.stack([side.T[:, None] for side in sides], axis=1)
    return np.ascontiguousarray(products.extended(counts).T[:, None]), np.ascontiguousarray(derivatives)


def _extended_jacobians(products: Products, x: Array, times: Array) -> StratumJacobians:
    """The extended vector's Jacobians at the probabilities x (time, state, row). They have a sparse part only."""
    dense = (products.jacobian(counts, time) for counts, time in zip(_as_counts(products, x).T, times))
    couplings = _stacked([sparse.csr_array(jacobian, dtype=np.float32) for jacobian in dense])
    blocks = np.zeros((len(times), 1, products.size), np.float32)
    return StratumJacobians(
        blocks, *couplings, np.arange(products.size, dtype=np.uint64), np.ones(products.size), False
    )
