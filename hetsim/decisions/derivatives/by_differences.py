"""Derivatives by finite differences of whole solves, for the methods and the parameters that have no adjoint.

The step is fitted to the observable, not to the parameter. It grows while the change is lost in the solver's error,
as for a tiny rate beside large ones, and shrinks while the slopes of two adjacent steps differ. At a kink they differ
however short the steps are.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.remedies import Remedy
from hetsim.core.spec.model import Model
from hetsim.decisions.derivatives.entries import STEP, Entries
from hetsim.decisions.solving import solve_quietly
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError
from hetsim.support.errors import InputError, SolverError

MOST_BENDING = 0.01
"""If the slopes of two adjacent steps differ by this share, a difference of second order is off by about its square."""
NOISE = 1e-9
"""The share of a value that a solver does not resolve. A change must be 1 / MOST_BENDING times as large to be used."""
MOST_TRIES = 5
"""The steps that are tried for one entry. They reach from a thousandth of the first step to a thousand times it."""
COMPARE = Remedy("compare two models instead")


class Derivatives(NamedTuple):
    """The `values`, (time, entry) with one time in steady state, the observable, and the derivatives' own caveats."""

    values: Array
    estimate: Estimate
    caveats: list[Caveat]


def not_smooth(name: str, detail: str) -> Caveat:
    """The caveat for a parameter at whose value the observable has no derivative."""
    return Caveat(Kind.KINK, f"the model is not smooth in {name} at or very near this value, {detail}", (COMPARE,))


class _Difference(NamedTuple):
    """The slopes (time,) of two adjacent steps. They lie on both sides of the value, or else the first is nearer."""

    step: float
    first: Array
    second: Array
    is_central: bool

    @property
    def slope(self) -> Array:
        """The derivative at the value, to second order."""
        return (self.first + self.second) / 2 if self.is_central else (3 * self.first - self.second) / 2

    @property
    def size(self) -> float:
        return float(np.nanmax(np.abs([self.first, self.second]), initial=0))

    @property
    def bending(self) -> float:
        return float(np.nanmax(abs(self.second - self.first), initial=0))


def derivatives(
    entries: Entries,
    positions: Array,
    quantity: Quantity,
    times: Array | None,
    method: str,
    report: Callable[[float], None],
) -> Derivatives:
    """The derivatives in the entries at `positions`, as a rule from two more solves for each."""

    def solved(model: Model) -> Estimate:
        known = closed_form(model, quantity, times)
        return quantity.estimate(solve_quietly(method, model, times)) if known is None else Estimate(np.float64(known))

    estimate = solved(entries.model)
    level = np.atleast_1d(estimate.value)

    def rise(entry: int, change: float) -> Array:
        return np.asarray(solved(entries.moved(entry, change)).value - level)

    values, caveats = np.zeros((len(level), len(positions))), dict[Kind, Caveat]()
    for column, entry in enumerate(positions):
        values[:, column], caveat = _derivative(entries, entry, rise, NOISE * np.nanmax(abs(level), initial=0))
        if caveat is not None:
            caveats.setdefault(caveat.kind, caveat)
        report((column + 1) / len(positions))
    return Derivatives(values, estimate, list(caveats.values()))


def closed_form(model: Model, quantity: Quantity, times: Array | None) -> float | None:
    """The quantity by any method, if the model knows it where a solver would have to cut the states short."""
    return model.beyond_truncation().get(quantity.text) if times is None else None


def _derivative(
    entries: Entries, entry: int, rise: Callable[[int, float], Array], noise: float
) -> tuple[Array, Caveat | None]:
    """One entry's derivative, from a step that is neither so short as to be noise nor so long as to bend."""
    value, name = float(entries.values[entry]), entries.label(entry)
    step, too_short, too_long = entries.step(entry), None, None
    longest = 1_000 * max(step, STEP)  # STEP is the step of a parameter of size 1
    found = first = _difference(value, step, lambda change: rise(entry, change))
    for _ in range(MOST_TRIES):
        if found.size * step * MOST_BENDING <= noise:
            too_short = found
        elif found.bending > MOST_BENDING * found.size + noise / step:
            too_long = found
        else:
            return found.slope, None
        if too_short and too_long:
            step = math.sqrt(too_short.step * too_long.step)
        else:
            step = step * math.sqrt(MOST_BENDING) if too_long else min(max(1_000 * step, STEP), longest)
        if step == found.step:
            break
        try:
            found = _difference(value, step, lambda change: rise(entry, change))
        except BudgetSpentError:
            raise
        except (InputError, SolverError):  # so long a step has left the parameter's range
            break

    if first.size * first.step * MOST_BENDING > noise:
        time = np.nanargmax(abs(first.second - first.first))
        left, right = first.first[time] + 0.0, first.second[time] + 0.0
        sides = f"where the slope is {left:.3g} from the left and {right:.3g} from the right"
        return first.slope, not_smooth(name, sides if first.is_central else "where the slope jumps or is infinite")
    assert too_short is not None
    if too_short.bending <= MOST_BENDING * too_short.size:  # the solver resolves more than it promises
        return too_short.slope, None
    bound = noise / MOST_BENDING / too_short.step
    cause = f"the derivative in {name} is below {bound:.1g} in size, where the solver's own error may swamp it"
    return too_short.slope, Caveat(Kind.NOISE, cause, (COMPARE,))


def _difference(value: float, step: float, rise: Callable[[float], Array]) -> _Difference:
    """A central difference, or a one-sided one at the end of a range. No step crosses 0, and from 0 it is a rise."""
    outward = math.copysign(step, value + 0.0)
    with suppress(InputError):
        if step < abs(value):
            return _Difference(step, -rise(-step) / step, rise(step) / step, is_central=True)
    try:
        near, far = rise(outward), rise(2 * outward)
    except InputError:
        outward = -outward
        near, far = rise(outward), rise(2 * outward)
    return _Difference(step, near / outward, (far - near) / outward, is_central=False)
