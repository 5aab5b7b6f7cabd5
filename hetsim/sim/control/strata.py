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
from hetsim.sim.planning.settings import Settings
from hetsim.sim.replicas.reducers import CountsReducer, SnapshotReducer
from hetsim.support.arrays import Array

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
LARGE_BATCHES_FROM = 1_000
"""The largest size is used from this many replicas on, which then still make forty batches."""
LEAST_BATCHES = 5
"""Fewer corrected samples say too little about their own spread."""


class NoControlError(Exception):
    """Says why the control variate is not worth having."""


class _Path(NamedTuple):
    """The mean field on the strata, by column.

    Attributes:
        x: At the edges, (edge, state, column).
        derivatives: On each side of the edges, (edge, side, state, column).
    """

    x: Array
    derivatives: Array


class Limits(NamedTuple):
    """The bytes that the control variate may take, and the nominal seconds that it may add to the run."""

    memory: float
    seconds: float


def path_control(reducer: SnapshotReducer, settings: Settings, step_rate: float, limits: Limits) -> PathControl:
    """The control variate for a run over time, within these limits.

    Raises:
        NoControlError: It cannot help, or cannot be afforded.
        SolverError: The mean field could not be followed.
    """
    model, times = reducer.model, settings.times
    assert times is not None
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
        _batch_size(reducer, terms, max(len(times), LEAST_STRATA), settings, step_rate, limits)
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
    batch = _batch_size(reducer, terms, len(edges), settings, step_rate, limits, products)

    middles, outputs = (edges[:-1] + edges[1:]) / 2, np.searchsorted(edges, times)
    at_both = _path(terms, np.insert(edges, np.arange(1, len(edges)), middles))
    at_edges, at_middles = at_both[::2], at_both[1::2]
    path = _Path(_by_column(at_edges, places), _by_column(_derivatives(terms, at_edges, edges), places))
    if products is None:
        by_stratum = (Drift(terms, x, time).jacobian for x, time in zip(at_middles, middles))
        jacobians, followed = _stratum_jacobians(by_stratum, system, slow, places, reducer), slow[places]
    else:
        path, followed = _extended_path(products, path), np.ones(products.size, bool)
        jacobians = _extended_jacobians(products, _by_column(at_middles, places), middles)
    return PathControl(edges, outputs, batch, path.x, path.derivatives, jacobians, followed, products)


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


def _batch_size(
    reducer: SnapshotReducer,
    terms: Terms,
    strata: int,
    settings: Settings,
    step_rate: float,
    limits: Limits,
    products: Products | None = None,
) -> int:
    """Enough replicas to outweigh the solve that they share. Raises NoControlError if that cannot be afforded."""
    assert settings.times is not None
    rows, states, columns = terms.system.rows, terms.system.states, reducer.columns
    links = sum(partner.matrix.nnz for partner in terms.partners.values())
    coupled = links if products is None else products.size**2 / 4
    width = states + 2 * len(terms.fields)
    if 8.0 * strata * (states * (15 * columns + rows * width) + 4 * coupled) > min(limits.memory, MAX_BYTES):
        raise NoControlError("it would take too much memory")
    solve_seconds = 1e-3 + strata * ORDER * (columns * states * width + 4 * coupled) * 5e-10
    replica_seconds = 5e-6 + 1e-8 * step_rate * settings.times[-1] + strata * (columns + links) * 1e-9
    sizes = BATCH_SIZES if settings.replicas >= LARGE_BATCHES_FROM else BATCH_SIZES[:-1]
    batch = next((size for size in sizes if size * replica_seconds > 3 * solve_seconds), sizes[-1])
    if settings.replicas < LEAST_BATCHES * sizes[-1] and not settings.has_targets:
        batch = max((size for size in BATCH_SIZES if size <= min(batch, settings.replicas / 10)), default=0)
    if not batch:
        raise NoControlError("there are too few replicas")
    setting_up = strata * (4e-4 + 5e-5 * len(terms.partners) + 1e-7 * links + 2e-7 * rows * states)
    if setting_up + settings.replicas * replica_seconds_added(reducer, terms, strata, batch) > limits.seconds:
        raise NoControlError("it would cost more than it is likely to save")
    return batch


def replica_seconds_added(reducer: SnapshotReducer, terms: Terms, strata: int, batch: int) -> float:
    """The nominal time that the control variate adds to a replica: its snapshots, and its share of a batch's solve."""
    system, columns, channels = terms.system, reducer.columns, len(terms.channels)
    links = sum(partner.matrix.nnz for partner in terms.partners.values())
    jacobian = reducer.model.system().rows * system.states * (system.states + 2 * len(terms.fields)) + 4 * links
    a_batch = 1e-3 + 5e-5 * len(terms.partners) + strata * (5e-10 * ORDER * jacobian + 4e-9 * columns * channels)
    a_snapshot = 1.5e-7 + 2e-9 * (columns + links) + 2e-8 * channels
    return a_batch / batch + strata * a_snapshot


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
    if not isinstance(reducer, CountsReducer) or len(reducer.model.truncation_levels) > 1:
        return None
    return Products.of(reducer.model.system()) if 2 * fastest_waits <= STEP * MOST_PRODUCT_STRATA else None


def _as_counts(products: Products, x: Array) -> Array:
    """From probabilities (time, state, row) to population counts (cell, time)."""
    return (x * products.system.counts).reshape(len(x), -1).T


def _extended_path(products: Products, path: _Path) -> _Path:
    """The path of the extended vector, as if its entries were the columns of a single state."""
    counts = _as_counts(products, path.x)
    sides = [products.derivative(counts, _as_counts(products, path.derivatives[:, side])) for side in (AFTER, BEFORE)]
    derivatives = np.stack([side.T[:, None] for side in sides], axis=1)
    return _Path(np.ascontiguousarray(products.extended(counts).T[:, None]), np.ascontiguousarray(derivatives))


def _extended_jacobians(products: Products, x: Array, times: Array) -> StratumJacobians:
    """The extended vector's Jacobians at the probabilities x (time, state, row). They have a sparse part only."""
    dense = (products.jacobian(counts, time) for counts, time in zip(_as_counts(products, x).T, times))
    couplings = _stacked([sparse.csr_array(jacobian, dtype=np.float32) for jacobian in dense])
    blocks = np.zeros((len(times), 1, products.size), np.float32)
    return StratumJacobians(
        blocks, *couplings, np.arange(products.size, dtype=np.uint64), np.ones(products.size), False
    )
