"""A parameter as a flat list of numbers, and the models in which one of those numbers is slightly different."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from hetsim.core.results.digits import digits_apart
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
"""The first relative step of a finite difference. Its own error is of order STEP^2, and it magnifies a solver's error
of 1e-10 to about 1e-6. It is irrational, so that a whole number never steps to another whole number."""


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
        if self.is_array and is_traced(self.model.traced_system(self.name, 0)):
            return
        for change in () if self.is_array else (self.step(0), -self.step(0)):
            with suppress(InputError):
                self.moved(0, change)
                return
        raise no_derivative(self.name, self.model.parameters[self.name])

    def traceable(self) -> "Entries | None":
        """The parameter in a form that the adjoint method can follow, or None if it has none.

        A number in a rate or a formula becomes a constant schedule. One that is a weight is given to each object. Its
        derivative is then the sum of those in the new entries.
        """
        if self.shape:
            return self
        if isinstance(self.model.parameters[self.name], PhaseType):
            return None
        for stand_in in (Schedule([0], self.values), np.full(self.model.rows, self.values.item())):
            with suppress(InputError):
                entries = Entries.of(self.model.replace(**{self.name: stand_in}), self.name)
                entries.require_derivative()
                return entries
        return None

    def label(self, entry: int) -> str:
        """Such as "service_rates[old]", or the name alone for a single number."""
        names = self.names()
        return self.name if names is None else f"{self.name}[{names[entry]}]"

    def names(self) -> tuple[str, ...] | None:
        """A name for each entry, or None for a single number."""
        value = self.model.parameters[self.name]
        if isinstance(value, Schedule):
            places = digits_apart(value.times, least=6)
            return tuple(f"time {time:.{places}g}" for time in value.times)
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
            new = _with_values(old, values)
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

    def moved(self, entry: int, change: float) -> Model:
        """The model in which one entry has changed by this much."""
        return self.model_with(self.values + change * (np.arange(len(self.values)) == entry))

    def _labels(self, count: int) -> tuple[str, ...]:
        labels = self.model.labels
        return labels if labels is not None and len(labels) == count else tuple(map(str, range(count)))

    def _pair_names(self, rows: Array, columns: Array, shape: Sequence[int]) -> tuple[str, ...]:
        of_rows = self._labels(shape[0])
        of_columns = of_rows if shape[0] == shape[1] else range(shape[1])
        return tuple(f"{of_rows[row]}, {of_columns[column]}" for row, column in zip(rows.tolist(), columns.tolist()))


def _with_values(schedule: Schedule, values: Array) -> Schedule:
    """The schedule with other values. A linear one that jumps at the end of its period keeps that jump."""

    def rebuilt(values: Array) -> Schedule:
        return Schedule(schedule.times, values, linear=schedule.linear, period=schedule.period)

    new = rebuilt(values)
    slopes = new.slopes + (schedule.slopes - rebuilt(schedule.values).slopes)
    if np.array_equal(slopes, new.slopes):
        return schedule._replaced(values=new.values, slopes=slopes, _extremes=new.extremes)
    levels = [*values, values[-1] + slopes[-1] * ((schedule.period or 0) - schedule.times[-1])]
    return schedule._replaced(values=new.values, slopes=slopes, _extremes=(min(levels), max(levels)))


def no_derivative(name: str, value: Any) -> InputError:
    """The error for a parameter that does not vary continuously."""
    return InputError(
        f"{name} = {checks.shown(value)} has no derivative, since no rate or observable varies smoothly with it. "
        "To find a value that meets a target, use hetsim.search."
    )
