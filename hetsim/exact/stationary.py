"""The limit of a finite chain's distribution, from the balance equations p Q = 0."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gcrotmk, splu, spsolve_triangular

from hetsim.exact import elimination
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.budget import spend
from hetsim.support.errors import SolverError
from hetsim.support.jit import kernel
from hetsim.support.progress import in_background, report_progress

ELIMINATION_UP_TO = 2_000
"""Up to this many states, the band of any chain is quick to eliminate. Beyond, only that of a planar one may be."""
QUICK, LONGEST_ITERATION = work.done_in(1.0), work.done_in(100.0)
"""The work for which elimination, the most accurate method, is preferred, and that after which sweeps give up."""
MAX_RESIDUAL = 1e-11
"""The share of the total flow that may be left unbalanced. Rounding alone leaves about 1e-15."""
RARE = 1e7 * MAX_RESIDUAL
"""A mean below this share of its largest value may have lost digits to the residual."""
USUAL_SWEEPS = 30
"""About half of the Gauss-Seidel sweeps that a well-mixing chain needs. It only paces the progress bar."""


def limit(rates: sparse.csr_array, planar: bool = False, sought: Sequence[Array] = ()) -> Array:
    """The distribution as time goes to infinity, from state 0.

    Each closed class gets its stationary law, weighted by the probability of ending in that class.

    Args:
        rates: The off-diagonal entries of the generator.
        planar: Whether the states lie on a line or in a plane, where sparse LU beats iteration.
        sought: Functions of the state whose means must keep their relative accuracy, however small they are.

    Returns:
        The probability of each state.

    Raises:
        SolverError: If the balance equations do not converge.
    """
    classes, label = connected_components(rates, connection="strong")
    if classes == 1:
        return _stationary(rates, planar, sought)
    origins = np.repeat(label, np.diff(rates.indptr))
    closed = np.ones(classes, bool)
    closed[origins[origins != label[rates.indices]]] = False
    shares = np.zeros(classes)
    shares[closed] = _absorption(rates, label, closed, planar) if closed.sum() > 1 else 1
    found, sizes = shares[label], np.bincount(label)
    order, ends = np.argsort(label, kind="stable"), np.cumsum(sizes)
    for index in np.flatnonzero(closed & (sizes > 1)):
        members = order[ends[index] - sizes[index] : ends[index]]
        found[members] *= _stationary(rates[members][:, members], planar, [own[members] for own in sought])
    return found


def _absorption(rates: sparse.csr_array, label: Array, closed: Array, planar: bool) -> Array:
    """The probability of ending in each closed class. It is in proportion to the time-weighted flow into that class."""
    passing = ~closed[label]
    leaving = rates[passing]
    between, exits = sparse.csr_array(leaving[:, passing]), leaving[:, ~passing]
    start, exit_rates = np.eye(1, between.shape[0])[0], exits.sum(axis=1)
    stays = _stays_without_return(between, start, exit_rates)
    flows = (_stationary(_with_hub(between, start, exit_rates), planar)[:-1] if stays is None else stays) @ exits
    return np.bincount(label[~passing], flows, len(closed))[closed] / flows.sum()


def mean_stays(rates: sparse.csr_array, start: Array, exits: Array) -> Array:
    """The mean time in each state, from the law `start` until the chain leaves them all at the rates `exits`.

    Each time keeps its relative accuracy. They are the stationary law of the chain that starts again after each exit.

    Raises:
        SolverError: If the chain is too large for elimination, and mixes too slowly for iteration.
    """
    if (stays := _stays_without_return(rates, start, exits)) is not None:
        return stays
    if (band := elimination.Band.of(rates)).work <= LONGEST_ITERATION / 10:
        weights = elimination.weights(rates, band, start, exits)
    else:
        arrivals, leaving = _jump_chain(_with_hub(rates, start, exits))
        weights = _by_sweeping(arrivals, np.append(start, 1), np.copy) / leaving
    with np.errstate(all="ignore"):
        return weights[:-1] / weights[-1]


def _with_hub(rates: sparse.csr_array, start: Array, exits: Array) -> sparse.csr_array:
    """The chain with a last state that all exits lead to, and from which it starts again at rate 1."""
    return sparse.block_array([[rates, exits[:, None]], [start[None], None]], format="csr")


def _stays_without_return(rates: sparse.csr_array, start: Array, exits: Array) -> Array | None:
    """The mean time in each state, if none can be visited twice, as in an SIR epidemic. Otherwise None.

    In the order of the jumps the equations are triangular, so one pass solves them. SciPy numbers the strongly
    connected components against that order.
    """
    classes, label = connected_components(rates, connection="strong")
    if classes < len(label):
        return None
    order = np.argsort(-label)
    ordered = sparse.csr_array(rates[order][:, order])
    if sparse.tril(ordered).count_nonzero():
        return None
    balance = sparse.csr_array((sparse.diags_array(ordered.sum(axis=1) + exits[order]) - ordered).T)
    return np.asarray(spsolve_triangular(balance, start[order])[np.argsort(order)])


def _stationary(rates: sparse.csr_array, planar: bool, sought: Sequence[Array] = ()) -> Array:
    """The stationary law of an irreducible chain."""
    if (planar or rates.shape[0] <= ELIMINATION_UP_TO) and (band := elimination.Band.of(rates)).work <= QUICK:
        return _by_elimination(rates, band)
    arrivals, exits = _jump_chain(rates)
    flow = _by_factoring(arrivals) if planar else _by_iteration(arrivals)
    residual = np.abs(arrivals @ flow - flow).sum() / flow.sum()
    if not 0 <= residual < MAX_RESIDUAL:
        raise SolverError(
            f"The stationary equations did not converge (residual {residual:.1e}), as happens when rates "
            "are very far apart. Use fewer objects, or the simulation."
        )
    flow, means = np.maximum(flow, 0) / flow.sum(), np.reshape([abs(own) / exits for own in sought], (-1, len(flow)))
    if not planar and (means @ flow < RARE * means.max(axis=1)).any():
        flow = _by_sweeping(arrivals, flow, lambda flow: means @ flow)
    weights = flow / exits
    return weights / weights.sum()


def _jump_chain(rates: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """The share of each state's jumps that arrive in each other, transposed, and each state's total rate.

    In terms of the flow out of each state, the equations are as well scaled as they can be.
    """
    exits = rates.sum(axis=1)
    return sparse.csr_array((rates / exits[:, None]).T), exits


def _by_elimination(rates: sparse.csr_array, band: elimination.Band) -> Array:
    """The first state of the band serves as the hub."""
    hub, others = band.order[0], band.order[1:]
    inner = band._replace(order=np.arange(len(others)))
    entries, exits = rates[[hub]].toarray()[0, others], rates[:, [hub]].toarray()[others, 0]
    weights = np.empty(len(band.order))
    weights[np.roll(band.order, -1)] = elimination.weights(rates[others][:, others], inner, entries, exits)
    return weights / weights.sum()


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
        spend(2 * arrivals.nnz * work.STREAMED)
        flow = flow.copy()
        _sweep(flow, arrivals.indptr, arrivals.indices, arrivals.data, 0)
        return flow

    # The chain starts where it is likely to be, as a rule. An even start would take long to drain from the far states.
    flow = np.eye(1, size)[0]
    _sweep(flow, arrivals.indptr, arrivals.indices, arrivals.data, 1)
    for _ in range(4):
        residual, before = 8.0, np.inf
        while MAX_RESIDUAL / 100 <= residual < before / 4:  # while sweeps alone are the faster
            for _ in range(5):
                flow = swept(flow)
            flow /= flow.sum()
            residual, before = np.abs(arrivals @ flow - flow).sum(), residual
        if residual < MAX_RESIDUAL / 100:
            break
        # The rank-one term fixes the total, which makes the system regular.
        operator = LinearOperator((size, size), lambda v, f=flow: v - swept(v) + f * v.sum(), dtype=float)
        flow = gcrotmk(operator, flow, flow, rtol=1e-14, m=20, k=10, maxiter=40)[0]
    return flow


def _by_sweeping(arrivals: sparse.csr_array, flow: Array, watched: Callable[[Array], Array]) -> Array:
    """Gauss-Seidel from a first `flow`, until each of the numbers that are `watched` has settled.

    All terms are positive, so small flows keep their relative accuracy. A Krylov method's residual would not see them.
    """
    for sweeps in range(0, int(LONGEST_ITERATION / (2 * arrivals.nnz * work.STREAMED)), 5):
        spend(10 * arrivals.nnz * work.STREAMED)
        earlier = watched(flow)
        for _ in range(5):
            _sweep(flow, arrivals.indptr, arrivals.indices, arrivals.data, 0)
        flow /= flow.sum()
        if np.allclose(watched(flow), earlier, rtol=100 * MAX_RESIDUAL, atol=np.finfo(float).tiny):
            return flow
        report_progress(1 - 0.5 ** (sweeps / USUAL_SWEEPS))
    raise SolverError("The equations did not converge, as happens when rates are very far apart. Use the simulation.")


@kernel
def _sweep(flow: Array, pointers: Array, origins: Array, shares: Array, kept: int) -> None:
    """Gauss-Seidel, forward and then back. So many of the first states keep their flows."""
    size = len(flow)
    for step in range(kept, 2 * size - kept):
        state = step if step < size else 2 * size - 1 - step
        total = 0.0
        entry, end = np.uint64(pointers[state]), np.uint64(pointers[state + 1])
        while entry < end:
            total += shares[entry] * flow[np.uint64(origins[entry])]
            entry += np.uint64(1)
        flow[state] = total if abs(total) > 1e-300 else 0.0  # arithmetic on subnormal numbers is slow
