"""From a specification to the compiled system that the solvers work on, and from their answers back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from hetsim.core.compiled.observables import CompiledObservable
from hetsim.core.compiled.phases import Clock, Phases
from hetsim.core.compiled.system import System
from hetsim.core.compiled.tracing import Traced
from hetsim.core.compiled.weights import WeightTable
from hetsim.core.results.meanings import STATE_SHARES, Meaning
from hetsim.core.spec.flows import Flow, flow_observable, with_total_masks
from hetsim.core.spec.observables import Observable, compile_observable
from hetsim.core.spec.offers import Offers
from hetsim.core.spec.parameters import require_known
from hetsim.core.spec.phase_type import check_units
from hetsim.core.spec.rules import Rule
from hetsim.core.spec.schedule import Schedule, check_in_step
from hetsim.core.spec.translation import Translator, clocks_of
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located
from hetsim.support.frozen import Frozen


class Compiled(NamedTuple):
    """A system, and the translator that knows its phases and the jumps that its flows count."""

    system: System
    translator: Translator


@dataclass(eq=False, init=False, repr=False)
class Compilable(Frozen, Offers):
    """The fields of a specification, and what the solvers ask of every model. `Model` adds what users call.

    Attributes:
        states: The names of the states that the user sees.
        initial: Each row's state, or head counts (class, state) if a class starts in several.
        counts: The size of each class, if the rows are classes.
        own_observables: Those that the user added.
        rates_averaged: Whether this is the homogeneous baseline.
    """

    states: tuple[str, ...]
    initial: Array
    counts: Array | None
    labels: tuple[str, ...] | None
    own_observables: Mapping[str, Any]
    rates_averaged: bool
    _named_rules: tuple[Rule, ...]
    _parameters: dict[str, Any]
    _systems: dict[int, System]

    row_parameters: ClassVar[tuple[str, ...]] = ()
    """The named values that closed forms read back from a system, whose rows a solver may have merged."""

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The named parameters, which cannot be changed in place. Those of a built-in model are its arguments."""
        return MappingProxyType(self._parameters)

    @property
    def ratios(self) -> Mapping[str, tuple[str, str]]:
        """Steady-state observables that are one observable over another."""
        return {}

    @property
    def meanings(self) -> Mapping[str, Meaning]:
        """What the built-in observables are, in the order in which a summary shows them."""
        return STATE_SHARES

    @property
    def rows(self) -> int:
        """The rows of a result: objects, or classes when there are `counts`."""
        return len(self.initial)

    @property
    def n(self) -> int:
        """The number of objects."""
        return self.rows if self.counts is None else int(self.counts.sum())

    @property
    def totals(self) -> dict[str, Flow]:
        """The cumulative flows among the observables, by name."""
        flows = {name: given for name, given in self.own_observables.items() if isinstance(given, Flow)}
        return {name: flow for name, flow in flows.items() if flow.cumulative}

    @property
    def unbounded(self) -> bool:
        """Whether the states go on past those named, so that each solver must choose where to stop."""
        return False

    @property
    def internal_states(self) -> int:
        """The number of states of the system that is not truncated. A state with a duration has one for each phase."""
        return self.system().states

    @property
    def has_phases(self) -> bool:
        """Whether the internal states differ from those that the user sees."""
        return self.internal_states > len(self.states)

    @property
    def truncation_levels(self) -> range:
        """The numbers of internal states that a solver may work with. It starts low, and goes up as it needs to.

        Each level has one more visible state than the last, so the range's step is that state's number of phases.
        """
        return range(self.internal_states, self.internal_states + 1)

    def system(self, states: int | None = None) -> System:
        """The compiled rules and observables, at the first truncation level that has this many internal states."""
        size = self._visible_count(states)
        if size not in self._systems:
            # Two threads may compile at once. Both must get the same system, whose schedules compare by identity.
            system = self._split_by_start(self._compile(self.state_names(size), None).system)
            if not self._systems:
                named = [value for value in self.parameters.values() if isinstance(value, Schedule)]
                check_in_step([*system.schedules, *named * (not system.complete)])  # with no rules, it lists none
                durations = (rule.duration for rule in self._named_rules)
                check_units([*system.schedules, *self.parameters.values(), *durations])
            self._systems.setdefault(size, system)
        return self._systems[size]

    def traced_system(self, parameter: str, states: int | None = None) -> System:
        """The same system, with the map back to a parameter that is a vector or a matrix; see `System.traces`."""
        if self.rates_averaged:
            raise InputError("The homogeneous baseline has averaged its parameters away. Use the model itself.")
        return self._split_by_start(self._compile(self.state_names(self._visible_count(states)), parameter).system)

    def system_showing(self, visible: int) -> System:
        """The system at the first truncation level that has this many of the states that the user sees."""
        levels = self.truncation_levels
        first = self._visible_count(levels[0])
        return self.system(levels[min(max(visible - first, 0), len(levels) - 1)])

    def state_names(self, size: int) -> tuple[str, ...]:
        return tuple(map(str, range(size))) if self.unbounded else self.states[:size]

    def name_of(self, internal: int) -> str:
        """The name of the state that the user sees, for an internal state."""
        return self.states[self.visible_states(np.array(internal))]

    def gather(self, x: Array) -> Array:
        """From probabilities (..., row of the system, internal state) to those of a result."""
        return self.sum_phases(self.gather_rows(x))

    def gather_rows(self, x: Array, *, from_objects: bool = False) -> Array:
        """Average values (..., row of the system or object, state) into the rows of a result."""
        if self.counts is None:
            return x
        if from_objects:
            sizes = self.counts
        elif self.initial.ndim == 2:
            sizes, x = np.count_nonzero(self.initial, axis=1), x * self.system().counts[:, None]
        else:
            return x
        return np.add.reduceat(x, np.cumsum(sizes) - sizes, axis=-2, dtype=float) / self.counts[:, None]

    def sum_phases(self, x: Array) -> Array:
        """From amounts (..., internal state) to amounts (..., visible state)."""
        if not self.has_phases:
            return x
        visible = self.visible_states(np.arange(x.shape[-1]))
        return np.add.reduceat(x, np.flatnonzero(np.diff(visible, prepend=-1)), axis=-1)

    def visible_states(self, internal: Array) -> Array:
        """The state that the user sees, for each of an array of internal states."""
        return self.system().visible.astype(internal.dtype)[internal] if self.has_phases else internal

    def times_to_solve(self, times: Array) -> Array:
        """The output times, and any others at which `sojourn_details` needs the probabilities."""
        sojourn_times = self.sojourn_times(False)
        return times if sojourn_times is None else sojourn_times.times_to_solve(times)

    def at_outputs(self, solved: Array, times: Array | None) -> Array:
        """From values at the `times_to_solve` to those at the output times. A steady state is left as it is."""
        if times is None or len(solved) == len(times):
            return solved
        return solved[np.searchsorted(self.times_to_solve(times), times)]

    def sojourn_details(self, x: Array, times: Array | None) -> dict[str, Array]:
        """What a result keeps for its percentiles, of a solver's probabilities (..., row of the system, state).

        Over time, those are at the `times_to_solve`.
        """
        if (sojourn_times := self.sojourn_times(times is None)) is None:
            return {}
        x = self.gather_rows(x)
        return sojourn_times.details(x) if times is None else sojourn_times.details_over_time(times, x)

    def for_each_object(self, values: Array) -> Array:
        """A value for each row, repeated for the objects of a class."""
        return values if self.counts is None else np.repeat(values, self.counts)

    # What a built-in model overrides.

    def _values(self, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        """What the names in the rules and observables stand for. One of the parameters may be `Traced`."""
        return parameters

    def _rules(self, states: int, values: Mapping[str, Any]) -> Sequence[Rule]:
        """The rules at a truncation level."""
        return self._named_rules

    def _refused(self, states: int, values: Mapping[str, Any]) -> Sequence[Rule]:
        """Rules that fire and are then not carried out, such as the arrival of a job that is lost. Flows count them."""
        return ()

    def _clocks(self, names: Sequence[str], rules: Sequence[Rule], values: Mapping[str, Any]) -> list[list[Clock]]:
        """The durations that run in each visible state."""
        return clocks_of(rules, names, values)

    def _visible_count(self, states: int | None) -> int:
        """The number of visible states at the first truncation level that has this many internal ones."""
        return len(self.states)

    def _observables(self, states: int) -> dict[str, Any]:
        """The built-in observables. Each is what a user may give, or a function of the translator that gives one."""
        return {} if self.own_observables else {"state_shares": Observable(np.eye(states), 1 / self.n)}

    def _flow(self, flow: Flow, system: System, translator: Translator) -> Any:
        return flow_observable(flow.among(translator.counted), translator.table, system.states)

    # The steps of compiling.

    def _compile(self, names: tuple[str, ...], traced: str | None) -> Compiled:
        """The system on the rows of a result, and the translator that made it."""
        parameters = self._parameters
        if traced is not None:
            require_known([traced], parameters)
            parameters = parameters | {traced: Traced(parameters[traced])}
        values, table = self._values(parameters), WeightTable(self.rows)
        rules = self._rules(len(names), values)
        translator = Translator(
            names, table, values, self.counts is not None, Phases(self._clocks(names, rules, values))
        )
        translator.add(rules)
        translator.add_refused(self._refused(len(names), values))
        rows = {name: table.add(values[name]) for name in self.row_parameters if values[name] is not None}
        system = replace(self._without_observables(translator), parameter_rows=rows)
        if self.rates_averaged:
            system = system.averaged()
            counted = replace(system, jumps=tuple(translator.counted)).averaged().jumps
            translator = Translator(
                names, WeightTable.of(system.weights), values, translator.classes, translator.phases
            )
            translator.counted += counted
        return Compiled(self._with_observables(system, translator, self._observables(len(names))), translator)

    def _without_observables(self, translator: Translator) -> System:
        """An object that starts in a state with a duration starts that duration afresh."""
        phases = translator.phases
        return System(
            states=len(phases.visible),
            weights=np.array(translator.table.rows),
            jumps=tuple(jump for jump in translator.counted if jump.changes_something),
            observables={},
            counts=np.ones(self.rows, np.int64) if self.counts is None else self.counts,
            initial=phases.entries[self.initial] if self.initial.ndim == 1 else self.initial,
            visible=phases.visible,
            complete=self.beyond_rules(True) is None,
        )

    def _with_observables(self, system: System, translator: Translator, built_in: dict[str, Any]) -> System:
        """The system with the built-in observables and the user's, whose weights join the table."""
        if taken := {*built_in, *self.ratios} & set(self.own_observables):
            raise InputError(f"Observable {min(taken)!r} is built in: give yours another name.")
        truncated = self.unbounded or len(translator.states) < len(self.states)
        observables: dict[str, CompiledObservable] = {}
        for name, given in {**built_in, **self.own_observables}.items():
            with located(f"Observable {name!r}"):
                if not isinstance(name, str) or not name:
                    raise InputError("its name must be text.")
                if isinstance(given, Flow):
                    rate = compile_observable(self._flow(given, system, translator), translator, truncated)
                    given = replace(rate, cumulative=given.cumulative)
                elif name in built_in and callable(given):
                    given = given(translator)
                observables[name] = compile_observable(given, translator, truncated)
        if self.totals:
            counted = with_total_masks(translator.counted, list(self.totals.values()))
            idle = tuple(jump for jump in counted if jump.totals and not jump.changes_something)
            system = replace(system, jumps=tuple(jump for jump in counted if jump.changes_something), idle_jumps=idle)
        table = translator.table
        return replace(system, weights=np.array(table.rows), observables=observables, traces=table.traces)

    def _split_by_start(self, system: System) -> System:
        """A class that starts in several states gets a row for each, since those parts of it then differ."""
        if self.initial.ndim == 1:
            return system
        rows, starts = np.nonzero(self.initial)
        initial = np.searchsorted(system.visible, starts)
        traces = {number: trace[rows] for number, trace in system.traces.items()}
        counts = self.initial[rows, starts]
        return replace(system, weights=system.weights[:, rows], counts=counts, initial=initial, traces=traces)

    def _changed(self, **fields: Any) -> Self:
        """A copy with other values in some fields, which is compiled when it is first used."""
        return self._replaced(**fields, _systems={})

    def _recompiled(self, **fields: Any) -> Self:
        """The same, compiled at once, so that a wrong value is refused where it was given."""
        model = self._changed(**fields)
        model.system()
        return model

    def _mean(self, values: Array) -> Array:
        """Every object's value replaced by the mean over objects."""
        return np.full(self.rows, np.average(values, weights=self.counts))

    def _total(self, values: Array) -> float:
        """The sum over objects of a value for each row."""
        return float((values if self.counts is None else values * self.counts).sum())
