"""Derivatives by finite differences of whole solves, for the methods that have no adjoint."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetsim.core.results.estimate import Estimate
from hetsim.core.results.quantity import Quantity
from hetsim.decisions.derivatives.entries import Entries
from hetsim.decisions.solving import solve_quietly
from hetsim.support.arrays import Array

MOST_BENDING = 0.05
"""Over a step of 6e-5, the slopes on the two sides of a smooth function differ by far less than this share. More shows
a jump or a kink, or a solver's noise."""
NOISE = 1e-9
"""The share of a value that a solver does not resolve."""


class Derivatives(NamedTuple):
    """The `values`, (time, entry) with one time in steady state, the observable, and the derivatives' own caveats."""

    values: Array
    estimate: Estimate
    caveats: list[str]


def not_smooth(name: str) -> str:
    """The caveat for a parameter at whose value the observable has no derivative."""
    return (
        f"The model is not smooth in {name} at this value, as when a policy's ranking of the servers has a tie, "
        "so a small change need not follow the derivative: compare the two models instead."
    )


def derivatives(
    entries: Entries,
    positions: Array,
    quantity: Quantity,
    times: Array | None,
    method: str,
    report: Callable[[float], None],
) -> Derivatives:
    """The derivatives in the entries at `positions`, from two more solves for each."""
    estimate = quantity.estimate(solve_quietly(method, entries.model, times))
    level = np.atleast_1d(estimate.value)
    values, smooth = np.zeros((len(level), len(positions))), True
    for column, entry in enumerate(positions):
        rises = []
        for coefficient, model in entries.difference(entry):
            if model is not entries.model:  # the coefficients add up to 0, so each value counts by its rise
                rises.append(quantity.estimate(solve_quietly(method, model, times)).value - level)
                values[:, column] += coefficient * rises[-1]
        # On a straight line, each rise is a whole number of steps times the slope, and the first is one step.
        bending = np.nanmax(abs(abs(rises[0]) - abs(values[:, column]) * entries.step(entry)))
        smooth &= bool(bending <= MOST_BENDING * np.nanmax(abs(rises[0])) + NOISE * np.nanmax(abs(level)))
        report((column + 1) / len(positions))
    return Derivatives(values, estimate, [] if smooth else [not_smooth(entries.name)])
