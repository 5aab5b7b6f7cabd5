"""Products and solves with a Jacobian that is block diagonal plus low rank, in O(n)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from hetsim.approx.tolerances import STEP_ERROR
from hetsim.core.compiled.reach import Reach
from hetsim.support.arrays import Array
from hetsim.support.budget import spend
from hetsim.support.work import FLOP

DENSE_EIGENVALUES = 150
"""Up to this size, finding all eigenvalues takes about as long as Arnoldi's method takes to find a few."""
ARNOLDI_STEPS = 30
"""After shift and invert the wanted eigenvalues are the largest by far, so a short Krylov space finds them."""
ARNOLDI_TOLERANCE = 1e-6
"""The relative residual of an eigenvalue that is trusted. It only sets a time scale and decides a sign."""
GMRES_OPTIONS = {"rtol": STEP_ERROR, "restart": 80, "maxiter": 8}
"""Newton's method needs nine digits. A solve that needs more than some hundreds of products is nearly singular."""
DENSE_SOLVES = 500
"""Up to this size an inverse costs about as much as one good run of GMRES, and does not slow down on a long chain."""


@dataclass(frozen=True, eq=False)
class Jacobian:
    """J = blocks + left right^T + coupling. It acts on arrays (row, state) or (row, state, column).

    Attributes:
        blocks: The block diagonal, (row, state, state).
        left, right: The factors of low rank, (row, state, field).
        coupling: A sparse matrix, which only matrix rules and local rules have.
    """

    blocks: Array
    left: Array
    right: Array
    coupling: sparse.csr_array | None = None

    @property
    def size(self) -> int:
        """Rows times states."""
        rows, states, _ = self.blocks.shape
        return rows * states

    def __matmul__(self, vectors: Array) -> Array:
        columns = vectors.reshape(self.size, -1)
        product = by_blocks(self.blocks, columns) + flat(self.left) @ (flat(self.right).T @ columns)
        if self.coupling is not None:
            product += self.coupling @ columns
        return product.reshape(vectors.shape)

    def transposed(self) -> "Jacobian":
        """J^T, which shares the arrays of J."""
        coupling = None if self.coupling is None else self.coupling.T
        return Jacobian(self.blocks.transpose(0, 2, 1), self.right, self.left, coupling)

    def dense(self) -> Array:
        """J as a square matrix."""
        return self @ np.eye(self.size)

    def row_rates(self) -> Array:
        """For each row, Gershgorin's bound on the eigenvalues of its block: twice the fastest rate of leaving."""
        return 2 * np.abs(np.diagonal(self.blocks, axis1=1, axis2=2)).max(axis=1)

    def rate_through_fields(self) -> float:
        """The largest eigenvalue of the low-rank part, in modulus."""
        return float(np.abs(np.linalg.eigvals(flat(self.right).T @ flat(self.left))).max(initial=0))

    def fastest_rate(self) -> float:
        """An estimate of the largest eigenvalue of J, in modulus."""
        return float(max(self.row_rates().max(), self.rate_through_fields()))

    def on_span(self, reach: Reach, counts: Array) -> "Jacobian":
        """A Jacobian that equals this one on the span of the jumps, and decays in every conserved direction.

        J is singular, since each object's probabilities sum to 1, and a model may conserve sums across objects too.
        The new matrix is regular. So plain solves with it stay on the span, and rounding errors that leave it die out.
        """
        rates = self.row_rates()
        typical_rate = rates.mean() or 1.0
        # With the projector P onto the span and a rate r, each block D becomes P D P - r (I - P) = P (D + r) P - r.
        decay = np.where(rates > 0, rates, typical_rate)[:, None, None] * np.eye(self.blocks.shape[1])
        projected = reach.onto_spans((self.blocks + decay).swapaxes(1, 2), reach.kinds)
        blocks = reach.onto_spans(projected.swapaxes(1, 2), reach.kinds) - decay

        # Each sum that is conserved across objects becomes one more field, which pulls that sum back to zero.
        laws = reach.conserved[reach.kinds]
        sums = laws * counts[:, None, None]
        pull = -typical_rate * laws @ np.linalg.inv(flat(sums).T @ flat(laws))
        left, right = np.concatenate([self.left, pull], axis=2), np.concatenate([self.right, sums], axis=2)
        return replace(self, blocks=blocks, left=left, right=right)

    def resolvent(self, shift: complex = 0.0) -> "Resolvent":
        """(J - shift)^-1, by Woodbury's identity. With A = blocks - shift, U = left and V = right,

            (A + U V^T)^-1 = (I - A^-1 U (I + V^T A^-1 U)^-1 V^T) A^-1.

        Raises:
            LinAlgError: J - shift is singular.
        """
        states = self.blocks.shape[1]
        fields = self.left.shape[2]
        spend(2 * self.blocks.size + 2 * FLOP * (self.size * (states + fields) ** 2 + fields**3))
        inverses = np.linalg.inv(self.blocks - shift * np.eye(states))
        solved = flat(inverses @ self.left)
        capacitance = np.eye(solved.shape[1]) + flat(self.right).T @ solved
        coupled = None if self.coupling is None else self
        return Resolvent(inverses, solved @ np.linalg.inv(capacitance), flat(self.right), coupled, shift)

    def leading_eigenvalue(self, near: float = 0.0) -> complex:
        """The eigenvalue with the largest real part. For a large J, it is sought among those nearest to `near`."""
        if self.size <= DENSE_EIGENVALUES:
            spend(10 * FLOP * self.size**3 + 20 * self.size**2)
            values = np.linalg.eigvals(self.dense())
        else:
            start = np.random.default_rng(0).standard_normal(self.size)
            values = near + 1 / _dominant_eigenvalues(self.resolvent(near), start)
        return complex(values[values.real.argmax()])


@dataclass(frozen=True, eq=False)
class Resolvent:
    """A function that applies (J - shift)^-1 = (I - left right^T) inverses.

    That formula leaves out the coupling of matrix rules. Where there is one, `coupled` is the whole J, and the formula
    is the preconditioner of GMRES. A small J is inverted whole.
    """

    inverses: Array
    left: Array
    right: Array
    coupled: Jacobian | None
    shift: complex

    def __call__(self, vectors: Array) -> Array:
        """The solution, in the shape of `vectors`. Raises LinAlgError if J - shift is too near to singular."""
        if self.coupled is None:
            return self._by_woodbury(vectors)
        if self.coupled.size <= DENSE_SOLVES:
            return (self._dense_inverse @ vectors.ravel()).reshape(vectors.shape)
        jacobian, shape = self.coupled, (self.coupled.size,) * 2
        operator = LinearOperator(shape, lambda vector: jacobian @ vector - self.shift * vector, dtype=float)
        preconditioner = LinearOperator(shape, self._by_woodbury, dtype=float)
        solution, failed = gmres(operator, vectors.ravel(), M=preconditioner, **GMRES_OPTIONS)
        if failed:
            raise np.linalg.LinAlgError("GMRES did not converge")
        return solution.reshape(vectors.shape)

    @cached_property
    def _dense_inverse(self) -> Array:
        assert self.coupled is not None
        spend(2 * FLOP * self.coupled.size**3)
        return np.linalg.inv(self.coupled.dense() - self.shift * np.eye(self.coupled.size))

    def _by_woodbury(self, vectors: Array) -> Array:
        spend(self.inverses.size)
        solved = by_blocks(self.inverses, vectors.reshape(len(self.left), -1))
        solved -= self.left @ (self.right.T @ solved)
        return solved.reshape(vectors.shape)


def flat(columns: Array) -> Array:
    """An array (row, state, column) as a matrix (row * state, column)."""
    rows, states, width = columns.shape
    return columns.reshape(rows * states, width)


def by_blocks(blocks: Array, columns: Array) -> Array:
    """The product of a block diagonal matrix, (row, state, state), with a matrix (row * state, column)."""
    return flat(blocks @ columns.reshape(*blocks.shape[:2], -1))


def _dominant_eigenvalues(operator: Callable[[Array], Array], start: Array) -> Array:
    """Arnoldi's estimates of an operator's eigenvalues: the largest, and any others that have converged."""
    basis = np.zeros((ARNOLDI_STEPS + 1, len(start)))
    hessenberg = np.zeros((ARNOLDI_STEPS + 1, ARNOLDI_STEPS))
    basis[0] = start / np.linalg.norm(start)
    for size in range(1, ARNOLDI_STEPS + 1):
        vector = operator(basis[size - 1])
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality, and two are enough
            overlaps = basis[:size] @ vector
            vector -= overlaps @ basis[:size]
            hessenberg[:size, size - 1] += overlaps
        hessenberg[size, size - 1] = length = np.linalg.norm(vector)
        if length < STEP_ERROR * np.abs(hessenberg).max():  # the space is invariant already
            break
        basis[size] = vector / length
    values, vectors = np.linalg.eig(hessenberg[:size, :size])
    residuals = length * np.abs(vectors[-1])
    converged = residuals < ARNOLDI_TOLERANCE * np.abs(values)
    return values[converged | (np.abs(values) == np.abs(values).max())]
