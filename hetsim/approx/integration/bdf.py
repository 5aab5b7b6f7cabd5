"""The implicit solver for stiff equations: SciPy's BDF, made to solve with a structured Jacobian in O(n)."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import BDF

from hetsim.approx.equations.jacobian import Jacobian
from hetsim.support.arrays import Array

NEGLIGIBLE_CHANGE = 0.01
"""A Newton step below this share of the tolerance ends the iteration. At an equilibrium all steps are rounding noise,
which SciPy would take for divergence, and its steps would collapse."""


class StructuredBDF(BDF):
    """Backward differentiation formulas.

    Args:
        derivative, begin, start, end, rtol, atol: As for SciPy's solvers.
        jacobian: Gives the Jacobian for a time and the unknowns. With None, a dense one is found by differences.
    """

    def __init__(
        self,
        derivative: Callable[[float, Array], Array],
        begin: float,
        start: Array,
        end: float,
        *,
        jacobian: Callable[[float, Array], Jacobian] | None,
        rtol: float,
        atol: float,
    ) -> None:
        placeholder = None if jacobian is None else sparse.csc_matrix((len(start), len(start)))
        super().__init__(derivative, begin, start, end, rtol=rtol, atol=atol, jac=placeholder)
        solve: Any = self.solve_lu  # type: ignore[has-type]
        if jacobian is not None:
            self.jac = lambda time, y: _NewtonMatrix(jacobian(time, y))
            self.J, self.I = self.jac(self.t, self.y), 1
            self.lu, solve = _NewtonMatrix.solver, operator.call

        def solve_unless_negligible(factors: Any, vector: Array) -> Array:
            change = solve(factors, vector)
            return change * (np.abs(change) > NEGLIGIBLE_CHANGE * (self.atol + rtol * np.abs(self.y))).any()

        self.solve_lu = solve_unless_negligible


@dataclass(frozen=True)
class _NewtonMatrix:
    """Stands in for J where SciPy forms I - c J. It only notes c, as its `factor`."""

    jacobian: Jacobian
    factor: float = 1.0
    __array_ufunc__ = None

    def __rmul__(self, factor: float) -> "_NewtonMatrix":
        return replace(self, factor=factor)

    def __rsub__(self, identity: Any) -> "_NewtonMatrix":
        return self

    def solver(self) -> Callable[[Array], Array]:
        """The function that applies (I - c J)^-1 = -(J - 1 / c)^-1 / c."""
        resolvent = self.jacobian.resolvent(1 / self.factor)
        return lambda vector: resolvent(vector) / -self.factor
