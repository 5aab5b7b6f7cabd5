"""The Lyapunov equation J C + C J^T + R T R^T = 0 for a stable J and a thin R, in O(n).

The low-rank ADI iteration writes C as a sum of thin pieces Z T Z^H, one for each shift. Each piece is
used and dropped, so memory stays at a few thin matrices however many shifts it takes.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ellipj, ellipkm1

from hetsim.approx.jacobian import Jacobian
from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError

TOLERANCE = 1e-14
MAX_CYCLES = 60
QR_ROWS = 4_096


def pieces(jacobian: Jacobian, factor: Array, middle: Array, slowest: float) -> Iterator[tuple[Array, Array]]:
    """Pairs (Z, t) such that C is the real part of the sum of Z diag(t) Z^H. Each Z is valid until the next.

    `factor` is R, (row * state, column); `middle` is T; `slowest` is J's slowest rate of decay.
    """
    residual, signs = _compressed(factor, middle)
    start = size = _norm(residual)
    if start == 0:
        return
    ladder = _best_real_shifts(0.9 * slowest, max(jacobian.fastest_rate(), slowest))
    shifts = list(ladder)
    for _ in range(MAX_CYCLES):
        before = size
        for shift in shifts:
            # Two steps for each factoring: a real shift twice, or a complex one and its conjugate.
            first = jacobian.resolvent(shift)
            for resolvent in first, first if shift.imag == 0 else jacobian.resolvent(shift.conjugate()):
                solved = resolvent(residual)
                yield solved, 2 * shift.real * signs
                solved *= 2 * shift.real
                residual = np.add(solved, residual, out=solved)
            residual = np.ascontiguousarray(residual.real)
            if (size := _norm(residual)) < TOLERANCE * start:
                return
        if not size < 1e8 * start:
            break
        # Real shifts damp oscillating modes slowly. When they stall, aim at what is left.
        shifts = list(ladder) if size < 0.01 * before else _ritz_shifts(jacobian, residual)
    raise SolverError(
        f"The covariance equation did not converge (residual {size / start:.1e}): the fixed point is "
        "unstable or nearly so. Ask for times, or use the simulation."
    )


def _best_real_shifts(low: float, high: float) -> Array:
    """Zolotarev's shifts, which, used twice each, reach the tolerance if J's rates are real and in this range."""
    half = math.ceil(math.log(4 * high / low) * math.log(40 / math.sqrt(TOLERANCE)) / math.pi**2 / 2)
    gap = (low / high) ** 2
    upper = high * ellipj((np.arange(half) + 0.5) * ellipkm1(gap) / (2 * half), 1 - gap)[2]
    return np.concatenate([upper, low * high / upper[::-1]])


def _compressed(factor: Array, middle: Array) -> tuple[Array, Array]:
    """The same R T R^T with the fewest columns, and T a diagonal of signs."""
    triangle: Any = factor[:0]
    for first in range(0, len(factor), QR_ROWS):  # the triangle of a QR, in pieces that fit the processor's cache
        triangle = np.linalg.qr(np.vstack([triangle, factor[first : first + QR_ROWS]]), mode="r")
    values, vectors = np.linalg.eigh(triangle @ middle @ triangle.T)
    keep = np.abs(values) > 1e-15 * np.linalg.norm(np.abs(triangle) @ np.abs(middle) @ np.abs(triangle).T)
    return factor @ (middle @ triangle.T @ vectors[:, keep] / np.sqrt(np.abs(values[keep]))), np.sign(values[keep])


def _norm(residual: Array) -> float:
    """A bound on the norm of R T R^T."""
    return float(np.vdot(residual, residual))


def _ritz_shifts(jacobian: Jacobian, residual: Array) -> list[Array]:
    """Mirror images of the eigenvalues that dominate the residual."""
    main = residual @ np.linalg.eigh(residual.T @ residual)[1][:, -3:]
    basis = np.linalg.qr(np.hstack([main, jacobian @ main, jacobian.resolvent()(main)]))[0]
    values = np.linalg.eigvals(basis.T @ (jacobian @ basis))
    return [abs(v.real) + 1j * v.imag if v.imag else abs(v.real) for v in values if v.imag >= 0 and v.real]
