"""One step of C' = J C + C J^T + R T R^T, for a symmetric C of low rank and a thin R, in O(n).

C is the part of the refinement's covariance that links different objects; `structured_path.py` builds the equation.

This is a Galerkin method with an adaptive rank. C is kept as Z M Z^T, with a thin *basis* Z and a small *core* M. The
equation is projected on the columns of Z, and solved there for M. What the projection leaves out is measured on a few
random vectors. The main directions of that residual join Z, until it is within the tolerance. The step is implicit,
so fast rates do not force it to be short. It solves for M at a few times, the *nodes* of `collocation.py`. A *path* of
cores holds M at the start of the step and then at each node. One round of adding directions is an *enrichment*.

An error in a conserved direction would never decay. So Z always holds the sums that are conserved across objects,
which the projection then keeps exactly, and Z holds no direction in which an object cannot move.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hetsim.approx.equations.jacobian import Jacobian, by_blocks
from hetsim.approx.integration.collocation import NoConvergenceError, Scheme, Solve
from hetsim.support.arrays import Array
from hetsim.support.budget import spend
from hetsim.support.errors import SolverError

WHOLE_UP_TO = 40
"""A matrix this small is kept whole, since its rank would be about as large."""
PROBES = 4
"""The random vectors at each node. Their total over the nodes caps the directions that one enrichment can add."""
MAX_ENRICHMENTS = 25
"""A step whose basis is still too small after this many enrichments is cheaper to take in parts."""
MAX_RANK = 1_500
"""The small equation costs the cube of the rank, which makes a step take minutes at this one."""
WORTH_ADDING = 0.1
"""A direction joins the basis if its error is this share of the tolerance, so that one enrichment is often enough."""
ROUNDING = 1e-12
"""A direction whose squared error is this small beside the largest is lost in the rounding of their Gram matrix."""
POLE_RATIO = 4.0
"""The ratio of consecutive ADI poles. With it, one pass damps the error ninefold for every real eigenvalue."""

Allowance = Callable[[Array], float]
"""Gives the error that a path of cores may have."""


class LowRank(NamedTuple):
    """The matrix Z M Z^T, for a `basis` Z with orthonormal columns and a `core` M.

    The first `pinned` columns hold the conserved sums, or all of a small matrix, and are never dropped.
    """

    basis: Array
    core: Array
    pinned: int

    @classmethod
    def zero(cls, laws: Array) -> "LowRank":
        """The matrix 0, on a basis that holds the weights of the conserved sums, which are the columns of `laws`."""
        basis = np.eye(len(laws)) if len(laws) <= WHOLE_UP_TO else np.linalg.qr(laws).Q
        rank = basis.shape[1]
        return cls(basis, np.zeros((rank, rank)), rank)

    def truncated(self, negligible: float) -> "LowRank":
        """The same matrix without the directions whose eigenvalues are negligible."""
        if self.pinned == len(self.core):
            return self
        values, vectors = np.linalg.eigh(self.core)
        others = np.linalg.qr(vectors[self.pinned :, abs(values) > negligible]).Q
        kept = block_diag(np.eye(self.pinned), others)
        return LowRank(self.basis @ kept, kept.T @ self.core @ kept, self.pinned)


class Equation(NamedTuple):
    """The equation at one node of a step: J is the `jacobian`, R the `factor` and T the `middle`."""

    jacobian: Jacobian
    factor: Array
    middle: Array


def step(
    start: LowRank, equations: Sequence[Equation], spans: Array, scheme: Scheme, length: float, allowed: Allowance
) -> tuple[Array, Array]:
    """Take one step.

    Args:
        start: C at the start of the step.
        equations: The equation at each node of the scheme.
        spans: The projectors on the directions in which each object can move, (row, state, state).
        scheme: The collocation scheme.
        length: The length of the step.
        allowed: Gives the error that a path of cores may have.

    Returns:
        The basis Z, and the path of the core M on it.

    Raises:
        NoConvergenceError: The step is too long.
        SolverError: The rank would pass MAX_RANK.
    """
    projection, random = _Projection(equations, start.basis), np.random.default_rng(0)
    path = np.broadcast_to(start.core, (scheme.stages + 1, *start.core.shape))
    damping = None
    for _ in range(MAX_ENRICHMENTS):
        size, rank = projection.basis.shape
        added = rank - path.shape[1]
        path = projection.solve(np.pad(path, ((0, 0), (0, added), (0, added))), scheme, length, allowed)
        if rank == size:
            return projection.basis, path
        # A residual adds up to an error over the step, or over the time scale of its object if that is shorter.
        # Multiplying by the resolvent of J at the middle node does both.
        damping = damping or equations[scheme.stages // 2].jacobian.resolvent(scheme.stages / 2 / length)
        errors = damping(projection.residuals(path[1:], random))
        missing = _new_directions(projection.basis, spans, errors, allowed(path))
        if not missing.size:
            return projection.basis, path
        projection.extend(missing)
    raise NoConvergenceError


class _Projection:
    """The small equation M' = A M + M A^T + F T F^T, with A = Z^T J Z and F = Z^T R at each node, as Z grows."""

    def __init__(self, equations: Sequence[Equation], basis: Array) -> None:
        self.equations, self.basis = equations, basis[:, :0]
        self.jacobians = np.zeros((len(equations), 0, 0))
        self.factors = np.zeros((len(equations), 0, equations[0].factor.shape[1]))
        self.middles = np.array([equation.middle for equation in equations])
        self.extend(basis)

    def extend(self, columns: Array) -> None:
        """Add orthonormal columns to Z."""
        old, self.basis = self.basis, np.hstack([self.basis, columns])
        rank, added = old.shape[1], columns.shape[1]
        if rank + added > MAX_RANK:
            raise SolverError(f"The covariance needs a rank above {MAX_RANK:,}. Use the mean field or the simulation.")
        if not added:
            return
        spend(len(self.equations) * columns.size * (1 + (rank + added) / 50))
        self.jacobians = np.pad(self.jacobians, ((0, 0), (0, added), (0, added)))
        for projected, equation in zip(self.jacobians, self.equations):
            projected[:, rank:] = self.basis.T @ (equation.jacobian @ columns)
            if rank:
                projected[rank:, :rank] = (equation.jacobian.transposed() @ columns).T @ old
        self.factors = np.hstack([self.factors, [columns.T @ equation.factor for equation in self.equations]])

    def solve(self, guess: Array, scheme: Scheme, length: float, allowed: Allowance) -> Array:
        """The path of M, which starts where the guess does."""
        if not guess.size:
            return guess
        sources = self.factors @ self.middles @ self.factors.transpose(0, 2, 1)
        tolerance = allowed(np.concatenate([guess, length * sources / scheme.stages]))

        def derivative(node: int, core: Array) -> Array:
            half = self.jacobians[node] @ core
            return half + half.T + sources[node]

        def norm(change: Array) -> float:
            spend(change.size * change.shape[1] / 20)
            return float(np.linalg.norm(change, axis=(1, 2)).max() / tolerance)

        frozen = self.jacobians[scheme.stages // 2]
        inverses = [_sylvester_solver(frozen, shift) for shift in scheme.shifts(length)]
        path = scheme.solve(derivative, inverses, guess[0], length, norm, guess)
        return (path + path.transpose(0, 2, 1)) / 2

    def residuals(self, cores: Array, random: np.random.Generator) -> Array:
        """What the projection leaves out of J C + R T R^T, times a few random vectors for each node."""
        columns = []
        for core, (jacobian, factor, middle) in zip(cores, self.equations):
            probes = random.standard_normal((len(self.basis), PROBES)) / math.sqrt(PROBES * len(cores))
            carried = jacobian @ (self.basis @ (core @ (self.basis.T @ probes)))
            columns.append(carried + factor @ (middle @ (factor.T @ probes)))
        return _outside(self.basis, np.hstack(columns))


def _sylvester_solver(a: Array, shift: complex) -> Solve:
    """A rough solver of shift X - A X - X A^T = F: one pass of ADI, with poles from the shift up to the rates of A."""
    identity = np.eye(len(a))
    spread = math.log(max(abs(a).sum(axis=1).max() / abs(shift), 1), POLE_RATIO)
    poles = [shift / 2, *(abs(shift) * POLE_RATIO ** np.arange(1, math.ceil(spread) + (spread > 0.5)))]
    inverses = [np.linalg.inv((pole + shift / 2) * identity - a) for pole in poles]
    cayley_transforms = [identity - 2 * pole * inverse for pole, inverse in zip(poles, inverses)]

    def solve(right: Array) -> Array:
        found = 2 * poles[0] * inverses[0] @ right @ inverses[0].T
        for pole, inverse, transform in zip(poles[1:], inverses[1:], cayley_transforms[1:]):
            found = transform @ found @ transform.T + 2 * pole * inverse @ right @ inverse.T
        return found

    return solve


def _new_directions(basis: Array, spans: Array, errors: Array, tolerance: float) -> Array:
    """Orthonormal columns outside the basis, along which the errors matter. There are none if all errors are small."""
    errors = _outside(basis, by_blocks(spans, errors))
    squares, mixtures = np.linalg.eigh(errors.T @ errors)
    largest = squares[-1]
    if largest < tolerance**2:
        return basis[:, :0]
    keep = squares > max((WORTH_ADDING * tolerance) ** 2, ROUNDING * largest)
    size, rank = basis.shape
    room = size - rank
    keep[: max(len(keep) - room, 0)] = False  # the smallest come first, and go if the basis would be overfull
    # Scaling small directions up magnifies their rounding errors, so they are projected and made orthonormal again.
    columns = _outside(basis, by_blocks(spans, errors @ (mixtures[:, keep] / np.sqrt(squares[keep]))))
    return columns @ np.linalg.inv(np.linalg.cholesky(columns.T @ columns)).T


def _outside(basis: Array, columns: Array) -> Array:
    """The part of the columns that is orthogonal to the basis."""
    return columns - basis @ (basis.T @ columns)
