"""A parameter as a flat list of numbers, and the models in which one of those numbers is slightly different."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hetsim.core.spec.model import Model
from hetsim.core.spec.names import canonical
from hetsim.core.spec.parameters import require_known
from hetsim.core.spec.phase_type import PhaseType
from hetsim.core.spec.schedule import Schedule
from hetsim.decisions.derivatives.weight_gradients import is_traced
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown

STEP = math.pi * 2e-5
"""The relative step of a finite difference. Its own error is of order STEP^2, and it magnifies a solver's error of
1e-10 to about 1e-6. It is irrational, so that a whole number never steps to another whole number."""

STENCILS = (((-1, -0.5), (1, 0.5)), ((0, -1.5), (1, 2.0), (2, -0.5)), ((0, 1.5), (-1, -2.0), (-2, 0.5)))
"""Differences of second order, as (steps, coefficient): the central one, and the two for the ends of a range."""


class Nearby(NamedTuple):
    """One term of a finite difference: the derivative is the sum over terms of `coefficient` times a model's value."""

    coefficient: float
    model: Model


@dataclass(frozen=True, eq=False)
class Entries:
    """The entries of one parameter of a model.

    Attributes:
        model: The model.
        name: The parameter's name.
        values: The entries, flat: a number, a vector's or a matrix's entries, those that a sparse matrix stores, a
            schedule's values, or the mean of a duration.
        shape: The shape in which a derivative in each entry is reported.
    """

    model: Model
    name: str
    values: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, model: Model, name: Any, for_each_object: bool = False) -> "Entries":
        """The entries of a named parameter. With `for_each_object`, one number is first given to each object.

        Raises:
            InputError: If the model has no such parameter, or it does not consist of numbers.
        """
        require_known([str(name)], model.parameters)
        value = model.parameters[name]
        if value is None:
            raise InputError(
                f"{name} is not set in this model, so it has no derivative: build the model with it, or name a "
                "parameter that is set. To find a value that meets a target, use hetsim.search."
            )
        if isinstance(value, Schedule):
            return cls(model, name, value.values, value.values.shape)
        if isinstance(value, PhaseType):
            if for_each_object:
                raise InputError(f"{name} is one law for all objects: leave objects out, or name the rate beside it.")
            return cls(model, name, np.array([value.mean]), ())
        if sparse.issparse(value):
            return cls(model, name, value.data, value.data.shape)
        if isinstance(value, bool) or not isinstance(value, Real | np.ndarray | list | tuple):
            raise no_derivative(name, value)
        values = np.asarray(value)
        if values.dtype.kind not in "iuf":
            raise no_derivative(name, value)
        if for_each_object and not values.ndim:
            try:
                return cls.of(model.replace(**{name: np.full(model.rows, float(values))}), name)
            except InputError:
                raise InputError(f"{name} is one number for the whole model: leave objects out.") from None
        return cls(model, name, values.astype(float).ravel(), values.shape)

    @property
    def is_array(self) -> bool:
        """Whether the parameter is a vector or a matrix of weights, which the compiler can trace."""
        return bool(self.shape) and not isinstance(self.model.parameters[self.name], Schedule)

    def require_derivative(self) -> None:
        """Raise an InputError if the parameter is a whole number, or sets something other than rates and weights."""
        if not self.is_array:
            self.difference(0)
        elif not is_traced(self.model.traced_system(self.name, 0)):
            raise no_derivative(self.name, self.model.parameters[self.name])

    def names(self) -> tuple[str, ...] | None:
        """A name for each entry, or None for a single number."""
        value = self.model.parameters[self.name]
        if isinstance(value, Schedule):
            return tuple(f"time {time:g}" for time in value.times)
        if sparse.issparse(value):
            rows, columns = value.tocoo().coords
            return self._pair_names(rows, columns, value.shape)
        if len(self.shape) == 2:
            rows, columns = np.indices(self.shape).reshape(2, -1)
            return self._pair_names(rows, columns, self.shape)
        return self._labels(self.shape[0]) if self.shape else None

    def chosen(self, objects: Any) -> Array:
        """The positions of the entries that `objects` lists, by name or else by number from 0."""
        names = self.names() or ()
        if objects is None or (isinstance(objects, str) and objects == "all" and "all" not in names):
            return np.arange(len(self.values))
        listed = list(objects) if isinstance(objects, Iterable) and not isinstance(objects, str) else [objects]
        if not listed:
            raise InputError('objects is empty: name at least one, or give "all".')
        positions = {canonical(name): position for position, name in enumerate(names)}
        # Whole numbers are all read in one way: as labels if each of them is one, and otherwise as positions.
        numbers_are_labels = all(canonical(wanted) in positions for wanted in listed if isinstance(wanted, Integral))
        found = []
        for wanted in listed:
            is_position = isinstance(wanted, Integral) and not numbers_are_labels
            if is_position and 0 <= int(wanted) < len(names):
                found.append(int(wanted))
            elif not is_position and canonical(wanted) in positions:
                found.append(positions[canonical(wanted)])
            else:
                raise unknown("object", wanted, names)
        return np.array(found)

    def flat(self, gradient: Any) -> Array:
        """A gradient that has the form of the parameter, as a value for each entry."""
        value = self.model.parameters[self.name]
        if sparse.issparse(value):
            return np.asarray(sparse.csr_array(gradient)[value.tocoo().coords]).ravel()
        return np.broadcast_to(gradient.toarray() if sparse.issparse(gradient) else gradient, self.shape).ravel()

    def model_with(self, values: Array) -> Model:
        """The model whose parameter has these entries."""
        old = self.model.parameters[self.name]
        new: Any
        if isinstance(old, Schedule):
            new = Schedule(old.times, values, linear=old.linear, period=old.period)
        elif isinstance(old, PhaseType):
            new = PhaseType(old.initial, old.generator * (old.mean / values.item()))
        elif sparse.issparse(old):
            new = sparse.csr_array((values, old.indices, old.indptr), shape=old.shape)
        else:
            new = values.reshape(self.shape) if self.shape else values.item()
        return self.model.replace(**{self.name: new})

    def step(self, entry: int) -> float:
        """The step for one entry. An entry of 0 takes its scale from the others."""
        return STEP * float(abs(self.values[entry]) or abs(self.values).max() or 1.0)

    def difference(self, entry: int) -> list[Nearby]:
        """The terms of a finite difference in one entry.

        Raises:
            InputError: If the model refuses values on both sides, as it does for a whole number.
        """
        step = self.step(entry)
        direction = step * (np.arange(len(self.values)) == entry)
        for stencil in STENCILS:
            with suppress(InputError):
                return [
                    Nearby(
                        coefficient / step, self.model_with(self.values + steps * direction) if steps else self.model
                    )
                    for steps, coefficient in stencil
                ]
        raise no_derivative(self.name, self.model.parameters[self.name])

    def _labels(self, count: int) -> tuple[str, ...]:
        labels = self.model.labels
        return labels if labels is not None and len(labels) == count else tuple(map(str, range(count)))

    def _pair_names(self, rows: Array, columns: Array, shape: Sequence[int]) -> tuple[str, ...]:
        of_rows = self._labels(shape[0])
        of_columns = of_rows if shape[0] == shape[1] else range(shape[1])
        return tuple(f"{of_rows[row]}, {of_columns[column]}" for row, column in zip(rows.tolist(), columns.tolist()))


def no_derivative(name: str, value: Any) -> InputError:
    """The error for a parameter that does not vary continuously."""
    return InputError(
        f"{name} = {checks.shown(value)} has no derivative, since no rate or observable varies smoothly with it. "
        "To find a value that meets a target, use hetsim.search."
    )
