"""The Lyapunov equation J C + C J^T + R T R^T = 0, for a stable J and a thin R, in O(n).

The low-rank ADI iteration (alternating direction implicit) writes C as a sum of thin pieces, one for each shift p:

    Z = (J - p)^-1 R,    C += 2 Re(p) Z T Z^H,    R += 2 Re(p) Z.

R T R^T is then the residual of the equation. Each piece is used and dropped, so memory stays at a few thin matrices
however many shifts it takes.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ellipj, ellipkm1

from hetsim.approx.equations.jacobian import Jacobian
from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError
from hetsim.support.progress import report_progress

TOLERANCE = 1e-14
"""The relative residual at which to stop. It is near rounding, since slow modes magnify it in C."""
MAX_CYCLES = 60
"""One cycle of shifts is enough for real eigenvalues. Each further cycle removes a few oscillating modes."""
STALLED = 0.01
"""A cycle is built to reach the tolerance. One that leaves this share of the residual has met oscillating modes."""
DIVERGED = 1e8
"""A stable J may let the residual grow for a while, but never by this much."""
RITZ_DIRECTIONS = 3
"""The directions of the residual that new shifts aim at: enough for a conjugate pair of modes and one more."""
ROUNDING = 1e-15
"""An eigenvalue this small beside the terms that it is summed from is rounding noise."""
QR_ROWS = 4_096
"""The rows that are factored at once, so that they fit the processor's cache."""


class Piece(NamedTuple):
    """A part of C: the real part of columns diag(weights) columns^H."""

    columns: Array
    weights: Array


def pieces(jacobian: Jacobian, factor: Array, middle: Array, slowest_rate: float) -> Iterator[Piece]:
    """Solve J C + C J^T + R T R^T = 0.

    Args:
        jacobian: J.
        factor: R, (row * state, column).
        middle: T.
        slowest_rate: The slowest rate at which J decays.

    Yields:
        The pieces whose sum is C. Each is overwritten by the next.

    Raises:
        SolverError: The iteration does not converge.
    """
    residual, signs = _compressed(factor, middle)
    first_size = size = _residual_size(residual)
    if first_size == 0:
        return
    real_shifts = _best_real_shifts(slowest_rate, max(jacobian.fastest_rate(), slowest_rate))
    shifts = list(real_shifts)
    for _ in range(MAX_CYCLES):
        size_before = size
        for shift in shifts:
            # Two steps for each shift: a real one twice, or a complex one and its conjugate. R is then real again.
            first = jacobian.resolvent(shift)
            second = first if shift.imag == 0 else jacobian.resolvent(shift.conjugate())
            for resolvent in (first, second):
                solved = resolvent(residual)
                yield Piece(solved, 2 * shift.real * signs)
                solved *= 2 * shift.real
                residual = np.add(solved, residual, out=solved)
            residual = np.ascontiguousarray(residual.real)
            size = _residual_size(residual)
            if size < TOLERANCE * first_size:
                return
            report_progress(math.log(size / first_size) / math.log(TOLERANCE))
        if not size < DIVERGED * first_size:
            break
        shifts = list(real_shifts) if size < STALLED * size_before else _ritz_shifts(jacobian, residual)
    raise SolverError(
        f"The covariance equation did not converge (residual {size / first_size:.1e}): the fixed point is "
        "unstable or nearly so. Ask for times, or use the simulation."
    )


def _best_real_shifts(low: float, high: float) -> Array:
    """Zolotarev's shifts. Used twice each, they reach the tolerance if J's rates are real and lie in this range."""
    half = math.ceil(math.log(4 * high / low) * math.log(40 / math.sqrt(TOLERANCE)) / math.pi**2 / 2)
    squared_ratio = (low / high) ** 2
    _, _, dn, _ = ellipj((np.arange(half) + 0.5) * ellipkm1(squared_ratio) / (2 * half), 1 - squared_ratio)
    upper = high * dn
    return np.concatenate([upper, low * high / upper[::-1]])


def _ritz_shifts(jacobian: Jacobian, residual: Array) -> list[Array]:
    """Shifts that remove the modes which dominate the residual: the mirror images of their eigenvalues."""
    _, directions = np.linalg.eigh(residual.T @ residual)
    main = residual @ directions[:, -RITZ_DIRECTIONS:]
    basis = np.linalg.qr(np.hstack([main, jacobian @ main, jacobian.resolvent()(main)])).Q
    values = np.linalg.eigvals(basis.T @ (jacobian @ basis))
    return [abs(v.real) + 1j * v.imag if v.imag else abs(v.real) for v in values if v.imag >= 0 and v.real]


def _compressed(factor: Array, middle: Array) -> tuple[Array, Array]:
    """The same R T R^T with the fewest columns in R. T is then a diagonal of signs, which is returned as a vector."""
    triangle: Any = factor[:0]
    for first in range(0, len(factor), QR_ROWS):
        triangle = np.linalg.qr(np.vstack([triangle, factor[first : first + QR_ROWS]]), mode="r")
    values, vectors = np.linalg.eigh(triangle @ middle @ triangle.T)
    keep = np.abs(values) > ROUNDING * np.linalg.norm(np.abs(triangle) @ np.abs(middle) @ np.abs(triangle).T)
    return factor @ (middle @ triangle.T @ vectors[:, keep] / np.sqrt(np.abs(values[keep]))), np.sign(values[keep])


def _residual_size(residual: Array) -> float:
    """A bound on the norm of R T R^T, where T holds signs."""
    return float(np.vdot(residual, residual))
