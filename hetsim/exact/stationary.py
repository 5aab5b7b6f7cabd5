"""The limit of a finite chain's distribution, from the balance equations p Q = 0."""

from itertools import count
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gcrotmk, splu, spsolve_triangular

from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError
from hetsim.support.jit import kernel
from hetsim.support.progress import in_background, report_progress

ELIMINATION_UP_TO = 2_000
"""The most states for dense elimination, which is the most accurate method and then takes up to a second."""
MAX_RESIDUAL = 1e-11
"""The share of the total flow that may be left unbalanced. Rounding alone leaves about 1e-15."""
USUAL_SWEEPS = 30
"""About half of the Gauss-Seidel sweeps that a well-mixing chain needs. It only paces the progress bar."""


def limit(rates: sparse.csr_array, planar: bool = False) -> Array:
    """The distribution as time goes to infinity, from state 0.

    Each closed class gets its stationary law, weighted by the probability of ending in that class.

    Args:
        rates: The off-diagonal entries of the generator.
        planar: Whether the states lie on a line or in a plane, where sparse LU beats iteration.

    Returns:
        The probability of each state.

    Raises:
        SolverError: If the balance equations do not converge.
    """
    classes, label = connected_components(rates, connection="strong")
    if classes == 1:
        return _stationary(rates, planar)
    origins = np.repeat(label, np.diff(rates.indptr))
    closed = np.ones(classes, bool)
    closed[origins[origins != label[rates.indices]]] = False
    shares = np.zeros(classes)
    shares[closed] = _absorption(rates, label, closed, planar) if closed.sum() > 1 else 1
    found, sizes = shares[label], np.bincount(label)
    order, ends = np.argsort(label, kind="stable"), np.cumsum(sizes)
    for index in np.flatnonzero(closed & (sizes > 1)):
        members = order[ends[index] - sizes[index] : ends[index]]
        found[members] *= _stationary(rates[members][:, members], planar)
    return found


def _absorption(rates: sparse.csr_array, label: Array, closed: Array, planar: bool) -> Array:
    """The probability of ending in each closed class. It is in proportion to the time-weighted flow into that class."""
    passing = ~closed[label]
    leaving = rates[passing]
    between, exits = sparse.csr_array(leaving[:, passing]), leaving[:, ~passing]
    exit_rates = exits.sum(axis=1)
    times = _times_without_return(between, exit_rates, label[passing])
    if times is None:
        times = _times_by_restarting(between, exit_rates, planar)
    flows = times @ exits
    return np.bincount(label[~passing], flows, len(closed))[closed] / flows.sum()


def _times_without_return(rates: sparse.csr_array, exit_rates: Array, label: Array) -> Array | None:
    """The mean time in each passing state, if none can be visited twice, as in an SIR epidemic. Otherwise None.

    In the order of the jumps the equations are triangular, so one pass solves them. SciPy numbers the strongly
    connected components against that order.
    """
    order = np.argsort(-label)
    ordered = sparse.csr_array(rates[order][:, order])
    if sparse.tril(ordered).count_nonzero():
        return None
    balance = sparse.csr_array((sparse.diags_array(ordered.sum(axis=1) + exit_rates[order]) - ordered).T)
    return np.asarray(spsolve_triangular(balance, 1.0 * (order == 0))[np.argsort(order)])


def _times_by_restarting(rates: sparse.csr_array, exit_rates: Array, planar: bool) -> Array:
    """The same times up to a factor: the stationary law of the chain that starts again whenever it would exit."""
    size = len(exit_rates)
    back = np.append(0, exit_rates[1:])
    restarts = sparse.csr_array((back, (np.arange(size), np.zeros(size, int))), shape=(size, size))
    return _stationary(sparse.csr_array(rates + restarts), planar)


def _stationary(rates: sparse.csr_array, planar: bool) -> Array:
    """The stationary law of an irreducible chain."""
    if rates.shape[0] <= ELIMINATION_UP_TO:
        return _by_elimination(rates.toarray())
    exits = rates.sum(axis=1)
    # In terms of the flow out of each state, the equations are as well scaled as they can be.
    arrivals = sparse.csr_array((rates / exits[:, None]).T)
    flow = _by_factoring(arrivals) if planar else _by_iteration(arrivals)
    residual = np.abs(arrivals @ flow - flow).sum() / flow.sum()
    if not 0 <= residual < MAX_RESIDUAL:
        raise SolverError(
            f"The stationary equations did not converge (residual {residual:.1e}), as happens when rates "
            "are very far apart. Use fewer objects, or the simulation."
        )
    weights = np.maximum(flow, 0) / exits
    return weights / weights.sum()


def _by_elimination(rates: Array) -> Array:
    """The algorithm of Grassmann, Taksar and Heyman. It never subtracts, so stiff rates cost no accuracy."""
    for state in range(len(rates) - 1, 0, -1):
        _eliminate(rates, state)
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
        if weights[state] > 1e100:  # rescale long before anything can overflow
            weights[: state + 1] /= weights[state]
    return weights / weights.sum()


@kernel
def _eliminate(rates: Array, state: int) -> None:
    """Remove `state` from the chain: each jump into it goes straight on to where the chain would jump next."""
    onward = rates[state]
    total = onward[:state].sum()
    for origin in range(state):
        row = rates[origin]
        row[state] = share = row[state] / total
        if share > 0:
            for target in range(state):
                row[target] += share * onward[target]


def _by_factoring(arrivals: sparse.csr_array) -> Array:
    """Inverse iteration, with a shift just large enough to make the matrix regular.

    The diagonal dominates each column, so it gives stable pivots. SuperLU must be told so, or it plans for any pivots,
    which takes a hundred times as long on a chain with phases.
    """
    size = arrivals.shape[0]
    shifted = sparse.csc_array((1 + 1e-13) * sparse.eye_array(size) - arrivals)
    on_the_diagonal: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = in_background(lambda: splu(shifted, "MMD_AT_PLUS_A", **on_the_diagonal))
    flow = np.ones(size)
    for _ in range(4):
        flow = factors.solve(flow)
        flow /= flow.sum()
    return flow


def _by_iteration(arrivals: sparse.csr_array) -> Array:
    """The flow that a Gauss-Seidel sweep leaves unchanged, by the Krylov method GCROT."""
    size, sweeps = arrivals.shape[0], count(1)

    def swept(flow: Array) -> Array:
        # The number of sweeps is not known in advance, so the bar nears its end ever more slowly.
        report_progress(1 - 0.5 ** (next(sweeps) / USUAL_SWEEPS))
        flow = flow.copy()
        _sweep(flow, arrivals.indptr, arrivals.indices, arrivals.data)
        return flow

    flow = np.ones(size)
    for _ in range(4):
        for _ in range(5):
            flow = swept(flow)
        flow /= flow.sum()
        if np.abs(arrivals @ flow - flow).sum() < MAX_RESIDUAL / 100:
            break
        # The rank-one term fixes the total, which makes the system regular.
        operator = LinearOperator((size, size), lambda v, f=flow: v - swept(v) + f * v.sum(), dtype=float)
        flow = gcrotmk(operator, flow, flow, rtol=1e-14, m=20, k=10, maxiter=40)[0]
    return flow


@kernel
def _sweep(flow: Array, pointers: Array, origins: Array, shares: Array) -> None:
    """Gauss-Seidel, forward and then back."""
    size = len(flow)
    for step in range(2 * size):
        state = step if step < size else 2 * size - 1 - step
        total = 0.0
        for entry in range(pointers[state], pointers[state + 1]):
            total += shares[entry] * flow[origins[entry]]
        flow[state] = total
