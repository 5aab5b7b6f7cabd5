"""The names that a condition or a score may use, as formulas of a few variables that each jump updates."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.compiled.formula import Op, Step
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.core.spec.model import Model
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, TooLargeError, unknown

Steps = tuple[Step, ...]
LONG_QUEUE = 40
"""Unbounded queues are first laid out for this many jobs more than they start with."""


class Sum(NamedTuple):
    """The sum over the objects of `values`, (row, state)."""

    values: Array


class Highest(NamedTuple):
    """The largest of `values`, (row, state), over the objects. The values are whole numbers from 0 up."""

    values: Array


class Total(NamedTuple):
    """The number of jumps so far that the cumulative flow `System.totals[number]` counts."""

    number: int


def first_layout(model: Model) -> int:
    """The number of internal states to lay a model out on: all of them, or enough for unbounded queues as a rule."""
    levels = model.truncation_levels
    return levels[min(LONG_QUEUE, len(levels) - 1)] if model.unbounded else levels[-1]


def larger_layout(model: Model, size: int) -> int:
    """The layout to try once an unbounded queue has outgrown that of `size` states."""
    levels = model.truncation_levels
    if size == levels[-1]:
        raise TooLargeError("A queue grew past the limit on its length. Set a buffer, or lower the load.")
    return levels[min(2 * levels.index(size), len(levels) - 1)]


class Variables:
    """The variables that some formulas share. `Op.FIELD` with operand i pushes `found[i]`.

    Each is a `Sum`, a `Highest`, a `Total`, or one of an observable's `extras`. They refer to the rows of `system`.
    """

    def __init__(self, model: Model, system: System) -> None:
        self.model, self.system = model, system
        self.found: list[Any] = []
        self._numbers: dict[Any, int] = {}

    def add(self, variable: Any) -> Step:
        """The step that pushes a variable, which is added unless an equal one is there."""
        key = (type(variable), variable.values.tobytes()) if isinstance(variable, Sum | Highest) else id(variable)
        number = self._numbers.setdefault(variable if isinstance(variable, Total) else key, len(self.found))
        if number == len(self.found):
            self.found.append(variable)
        return Op.FIELD, number

    def named(self, name: str, entry: int | None = None) -> Steps:
        """The steps that push an observable, the number of objects in a state, or a parameter, in that precedence."""
        model, system = self.model, self.system
        if name in system.observables:
            return self._observable(name, entry)
        if entry is not None:
            raise unknown("observable", name, system.observables)
        visible = np.broadcast_to(system.visible, (system.rows, system.states))
        if name == model.highest_state:
            return (self.add(Highest(visible)),)
        if name in model.states:
            return (self.add(Sum(1.0 * (visible == model.states.index(name)))),)
        numbers = {key: value for key, value in model.parameters.items() if isinstance(value, Real)}
        if name in numbers:
            return ((Op.CONSTANT, float(numbers[name])),)
        if name in ("t", "time"):
            raise InputError("A condition cannot read the time. For the chance by a time, give times.")
        if name in model.ratios or name.startswith("response_time"):
            raise InputError(f"{name} is an average over a long run, and has no value at one moment.")
        known = [*system.observables, *filter(str.isidentifier, [*model.states, model.highest_state or ""]), *numbers]
        raise unknown("name", name, known)

    def _observable(self, name: str, entry: int | None) -> Steps:
        observable = self.system.observables[name]
        if observable.cumulative:
            return (self.add(Total(self.system.totals.index(name))),)
        if observable.scalar != (entry is None) or (entry or 0) >= observable.entries:
            entries = f"one of {name}[0] to {name}[{observable.entries - 1}]"
            raise InputError(
                f"{name} has {observable.entries} entries: write {name if observable.scalar else entries}."
            )
        if any(term.formula.schedules for term in observable.as_terms().terms):
            raise InputError(f"{name} follows a schedule, and a condition may depend on the objects' states only.")
        return self.entry(name, entry or 0)

    def behind(self, name: str) -> list[Any]:
        """The variables of which an observable is a function, in its own order."""
        observable = self.system.observables[name]
        return [*map(Sum, np.moveaxis(self.system.coefficients(observable), -1, 0)), *observable.extras]

    def entry(self, name: str, entry: int) -> Steps:
        """The steps that push one entry of an observable, or of a cumulative flow's rate. A schedule counts as 1."""
        observable, own = self.system.observables[name], self.behind(name)
        if observable.linear:
            return (self.add(own[entry]),)
        steps: list[Step] = [(Op.CONSTANT, 0.0)]
        for term in observable.as_terms().terms:
            if term.entry == entry:
                for op, operand in term.formula.steps:
                    if op == Op.FIELD:
                        steps.append(self.add(own[term.variables[int(operand)]]))
                    else:
                        steps.append((Op.CONSTANT, 1.0) if op == Op.SCHEDULE else (op, operand))
                steps.append((Op.ADD, 0))
        return tuple(steps)

    @property
    def totals(self) -> list[int]:
        """The numbers of the cumulative flows among the variables."""
        return [variable.number for variable in self.found if isinstance(variable, Total)]

    def of_states(self, states: Array) -> Array:
        """The values (variable, sample) in some states (sample, column): one for each object, and then the `totals`."""
        system = self.system
        rows, objects = np.repeat(np.arange(system.rows), system.counts), states[:, : system.objects]
        values, counted = np.empty((len(self.found), len(states))), iter(states[:, system.objects :].T)
        for own, variable in zip(values, self.found):
            if isinstance(variable, Sum | Highest):
                own[:] = (np.sum if isinstance(variable, Sum) else np.max)(variable.values[rows, objects], axis=1)
            else:
                own[:] = next(counted) if isinstance(variable, Total) else variable.of_states(objects)
        return values

    def at_start(self) -> Array:
        """Each variable's value in the initial state."""
        return self.in_state(self.system.start() > 0)

    def in_state(self, there: Array) -> Array:
        """Each variable's value when each row is in the one state that is marked for it. Totals are 0."""
        return np.array([self._range(variable, there)[0] for variable in self.found])

    def ranges(self) -> Array:
        """Bounds on each variable in all states that the chain can reach, (lowest or highest, variable)."""
        system = self.system
        possible = np.ones((system.rows, system.states), bool)
        if system.complete:
            reach = Reach.of(system)
            possible = reach.states[reach.kinds]
        return np.reshape([self._range(variable, possible) for variable in self.found], (-1, 2)).T

    def _range(self, variable: Any, possible: Array) -> tuple[float, float]:
        """The least and the greatest value while each row keeps to its `possible` states."""
        if isinstance(variable, Total):
            return 0.0, np.inf
        if not isinstance(variable, Sum | Highest):
            if (possible.sum(axis=1) > 1).any():
                return 0.0, variable.highest
            value = float(variable.of_states(np.repeat(possible.argmax(axis=1), self.system.counts)[None])[0])
            return value, value
        least = np.where(possible, variable.values, np.inf).min(axis=1)
        most = np.where(possible, variable.values, -np.inf).max(axis=1)
        if isinstance(variable, Highest):
            return least.max(), most.max()
        return least @ self.system.counts, most @ self.system.counts
