"""Setting up the control variate over time: the strata, the mean field along them, and the size of a batch."""

import numpy as np
from scipy import sparse

from hetsim.approx.drift import Drift
from hetsim.approx.fixed_point import mean_field_ode
from hetsim.approx.jacobian import Jacobian
from hetsim.approx.steady import truncations
from hetsim.approx.terms import Terms
from hetsim.core.schedule import before, segments
from hetsim.core.system import System
from hetsim.sim.planning.settings import Settings
from hetsim.sim.replicas.census import Census
from hetsim.sim.statistics.path_control import ORDER, Flow, PathControl
from hetsim.support.arrays import Array

LEAST_STRATA, MOST_STRATA = 60, 2_000
STEP = 1.5
"""A stratum is at most this long, in units of the fastest rate's time."""
EXACT_ROWS = 2_000
MAX_BYTES = 1.5e9
BATCHES = (1, 2, 5, 10)
LEAST_BATCHES = 5


class NoControlError(Exception):
    """Says why the control variate is not worth having."""


def path_control(census: Census, settings: Settings, tick_rate: float, room: float) -> PathControl:
    """`room` is the memory that it may use."""
    model, times = census.model, settings.times
    assert times is not None
    if times[-1] == 0:
        raise NoControlError("no time passes")
    for states in truncations(model):
        system, places = _merged(model.system(states))
        breaks = segments(system.schedules, times[-1])
        breaks = breaks if len(breaks) < MOST_STRATA else breaks[-1:]
        terms, grid = Terms(system), np.union1d(np.linspace(0, times[-1], 21), breaks[:: len(breaks) // 50 + 1])
        _require_affordable(census, terms, max(len(times), LEAST_STRATA), settings, tick_rate, room)
        _slow_rows(system, _row_rates(Drift(terms, system.start())), times[-1] / MOST_STRATA)
        coarse = _path(terms, grid)
        if coarse[..., -1].max() < 1e-7 or len(model.cuts) == 1:
            break
    rates = np.max([_row_rates(Drift(terms, x, time)) for x, time in zip(coarse, grid)], axis=0)
    edges = _edges(
        np.union1d(times, breaks), rates.max(), most=min(max(100_000 // (census.columns * states), 240), MOST_STRATA)
    )
    slow = _slow_rows(system, rates, np.diff(edges).max())
    batch = _require_affordable(census, terms, len(edges), settings, tick_rate, room)

    middles = (edges[:-1] + edges[1:]) / 2
    path = _path(terms, np.insert(edges, np.arange(1, len(edges)), middles))
    x, places = np.ascontiguousarray(path[::2]), census.by_column(places)
    flow = _flow([Drift(terms, *middle).jacobian for middle in zip(path[1::2], middles)], system, slow, places, census)
    leaving = arriving = np.array([Drift(terms, *edge).value for edge in zip(x, edges)])
    if system.schedules:
        arriving = np.array([Drift(terms, *edge).value for edge in zip(x, before(edges))])
    slopes = np.stack([leaving[:-1], arriving[1:]], axis=1)
    return PathControl(edges, np.searchsorted(edges, times), batch, x, slopes, flow, slow[places])


def _merged(system: System) -> tuple[System, Array]:
    """Any path and Jacobian leave the estimate unbiased, so very many rows may be merged with their like."""
    merged, places = system.lumped()
    for resolution in (0.005, 0.02, 0.1, 0.5):
        if merged.rows > EXACT_ROWS:
            merged, again = merged.lumped(resolution)
            places = again[places]
    return merged, places


def _path(terms: Terms, times: Array) -> Array:
    shape = terms.system.rows, terms.system.states
    return np.array([y.reshape(shape).copy() for y in mean_field_ode(terms, rtol=1e-7).at(times)])


def _row_rates(drift: Drift) -> Array:
    """Each row's own fastest rate, or that through the fields."""
    return np.maximum(drift.jacobian.row_rates(), drift.jacobian.rate_through_fields())


def _slow_rows(system: System, rates: Array, length: float) -> Array:
    """The rows that strata of this length can follow."""
    slow = rates < 1.2 * STEP / length
    if system.counts @ slow < system.objects / 4:
        raise NoControlError("its objects move too fast to follow for that long")
    return slow


def _edges(times: Array, fastest: float, most: int) -> Array:
    """Each gap between these times, cut into equal strata."""
    ends = np.union1d(0, times)
    count = min(max(fastest * times[-1] / STEP, LEAST_STRATA), most)
    pieces = np.maximum(np.ceil(np.diff(ends) / times[-1] * count - 1e-6), 20 // (len(ends) - 1)).astype(int)
    return np.concatenate([[0], *(np.linspace(a, b, max(n, 1) + 1)[1:] for a, b, n in zip(ends, ends[1:], pieces))])


def _require_affordable(
    census: Census, terms: Terms, strata: int, settings: Settings, tick_rate: float, room: float
) -> int:
    """The size of a batch: enough replicas to outweigh the solve that they share."""
    assert settings.times is not None
    rows, states, columns = terms.system.rows, terms.system.states, census.columns
    links = sum(partner.matrix.nnz for partner in terms.partners.values())
    width = states + 2 * len(terms.fields)
    if 8.0 * strata * (states * (12 * columns + 2 * rows * width) + 8 * links) > min(room, MAX_BYTES):
        raise NoControlError("it would take too much memory")
    solve = 3e-4 + strata * ORDER * (columns * states * width + 2 * links) * 1e-9
    replica = 5e-6 + 1e-8 * tick_rate * settings.times[-1] + strata * (5 * columns + links) * 1e-9
    batch = next((size for size in BATCHES if size * replica > solve), BATCHES[-1])
    if settings.replicas < LEAST_BATCHES * BATCHES[-1] and not settings.has_targets:
        batch = max((size for size in BATCHES if size <= min(batch, settings.replicas / 10)), default=0)
    if not batch:
        raise NoControlError("there are too few replicas")
    return batch


def _flow(jacobians: list[Jacobian], system: System, slow: Array, places: Array, census: Census) -> Flow:
    """The fast rows are cut out of J."""
    kept = slow[:, None, None]
    blocks = np.array([jacobian.blocks * kept for jacobian in jacobians])
    left = np.array([(jacobian.left * kept).swapaxes(1, 2) for jacobian in jacobians], order="C")
    each = kept / system.counts[:, None, None]
    right = np.array([(jacobian.right * each).swapaxes(1, 2) for jacobian in jacobians], order="C")
    mask = sparse.diags_array(np.repeat(slow, system.states).astype(float))
    couplings = [mask @ jacobian.coupling @ mask for jacobian in jacobians if jacobian.coupling is not None]
    stacked = sparse.vstack(couplings or [sparse.csr_array((1, 1))], format="csr")
    pattern = stacked.indptr.astype(np.int64), stacked.indices.astype(np.int64), stacked.data
    return Flow(
        blocks, left, right, *pattern, places.astype(np.uint64), census.system(system.states).counts.astype(float)
    )
