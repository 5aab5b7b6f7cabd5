"""The Lyapunov equation J C + C J^T + R T R^T = 0 for a stable J and a thin R, in O(n).

The low-rank ADI iteration writes C as a sum of thin pieces Z T Z^H, one for each shift. Each piece is
used and dropped, so memory stays at a few thin matrices however many shifts it takes.
"""

from collections.abc import Iterator

import numpy as np

from hetsim.approx.jacobian import Jacobian
from hetsim.model.arrays import Array
from hetsim.model.errors import SolverError

TOLERANCE = 1e-14
MAX_CYCLES = 60
SHIFT_RATIO = 2.5


def pieces(jacobian: Jacobian, factor: Array, middle: Array, slowest: float) -> Iterator[tuple[Array, Array]]:
    """Pairs (Z, t) such that C is the real part of the sum of Z diag(t) Z^H.

    `factor` is R, (row * state, column); `middle` is T; `slowest` is J's slowest rate of decay.
    """
    residual, signs = _compressed(factor, middle)
    start = size = _norm(residual)
    if start == 0:
        return
    fastest = max(jacobian.fastest_rate(), slowest)
    ladder = np.geomspace(fastest, slowest, 1 + int(np.ceil(np.log(fastest / slowest) / np.log(SHIFT_RATIO))))
    shifts = list(ladder)
    for _ in range(MAX_CYCLES):
        before = size
        for shift in shifts:
            for member in (shift,) if shift.imag == 0 else (shift, shift.conjugate()):
                solved = jacobian.resolvent(member)(residual)
                yield solved, 2 * shift.real * signs
                residual = residual + 2 * shift.real * solved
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


def _compressed(factor: Array, middle: Array) -> tuple[Array, Array]:
    """The same R T R^T with the fewest columns, and T a diagonal of signs."""
    basis, triangle = np.linalg.qr(factor)
    values, vectors = np.linalg.eigh(triangle @ middle @ triangle.T)
    keep = np.abs(values) > 1e-15 * np.abs(values).max(initial=0)
    return basis @ (vectors[:, keep] * np.sqrt(np.abs(values[keep]))), np.sign(values[keep])


def _norm(residual: Array) -> float:
    """A bound on the norm of R T R^T."""
    return float(np.vdot(residual, residual))


def _ritz_shifts(jacobian: Jacobian, residual: Array) -> list[Array]:
    """Mirror images of the eigenvalues that dominate the residual."""
    main = residual @ np.linalg.eigh(residual.T @ residual)[1][:, -3:]
    basis = np.linalg.qr(np.hstack([main, jacobian @ main, jacobian.resolvent()(main)]))[0]
    values = np.linalg.eigvals(basis.T @ (jacobian @ basis))
    return [abs(v.real) + 1j * v.imag if v.imag else abs(v.real) for v in values if v.imag >= 0 and v.real]
