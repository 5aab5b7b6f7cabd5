"""A model whose rules change at set times. The rules of all its regimes are there throughout, behind gates in time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from hetsim.core.compiled.formula import Formula
from hetsim.core.compiled.observables import CompiledObservable, in_turn
from hetsim.core.compiled.phases import Phases
from hetsim.core.compiled.system import Factor, Field, Jump, System
from hetsim.core.compiled.tracing import Traced
from hetsim.core.compiled.weights import WeightTable
from hetsim.core.spec.compiling import Compilable, Compiled
from hetsim.core.spec.flows import Flow
from hetsim.core.spec.names import MAX_LISTED, order_of
from hetsim.core.spec.offers import Kernel, OwnChain, SojournTimes
from hetsim.core.spec.parameters import require_known, same_value
from hetsim.core.spec.schedule import Schedule
from hetsim.core.spec.translation import Translator
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

START_PARAMETERS = ("initial", "infected")
"""These set the initial state, so they mean nothing in a later regime."""


class Regime(NamedTuple):
    """A model, and the time from which its rules hold."""

    start: float
    model: Any


@dataclass(eq=False, init=False, repr=False)
class Switching(Compilable):
    """All that a model made by `then` does otherwise than a plain one.

    A parameter goes by its own name in every regime that shares the value of the first regime to have it. Where a
    later regime differs, it goes by the key that a study would sweep: "then.0.rates" for the first change. The
    time of that change is "then.0.time".
    """

    regimes: tuple[Regime, ...]

    def __init__(self, regimes: Sequence[Regime]) -> None:
        self.regimes = tuple(regimes)
        models = [regime.model for regime in regimes]
        self.states, self.initial, self.counts = self._first.states, self._first.initial, self._first.counts
        self.labels = next((model.labels for model in models if model.labels), None)
        # A flow that any regime asks for follows its rule through all of them.
        asked = (entry for model in models for entry in model.own_observables.items())
        self.own_observables = {name: given for name, given in asked if isinstance(given, Flow)}
        self._named_rules, self.rates_averaged, self._parameters, self._systems = (), False, {}, {}

    def extended(self, time: float, other: Any) -> Self:
        """This model with one more change. `other` may change with time itself, on the same clock."""
        start, last = checks.number("time", time), self.regimes[-1].start
        if start <= last:
            raise InputError(f"time = {start:g} does not come after {last:g}: give the changes in order, after time 0.")
        if other.unbounded != self.unbounded or (other.states != self.states and not self.unbounded):
            raise InputError(
                f"From time {start:g} the states differ: give a model with the same states, in the same order."
            )
        order = self.order_in(other)
        if other.rows != self.rows or not np.array_equal(_class_sizes(self), _class_sizes(other)[order]):
            raise InputError(f"From time {start:g} the objects differ: give a model with the same n and counts.")
        later = other.regimes if isinstance(other, Switching) else (Regime(0.0, other),)
        self._first.require_successor(later[0].model)
        in_force = [regime.model for regime in later if regime.start <= start][-1]
        longer = type(self)([*self.regimes, Regime(start, in_force), *(r for r in later if r.start > start)])
        if longer.beyond_rules(False) and longer.kernel() is None:
            raise InputError(f"{longer.beyond_rules(False)}: change it only to a model of its own kind.")
        inherited = other.own_observables if isinstance(other, Switching) else {}
        return longer._recompiled(own_observables={**longer.own_observables, **inherited, **self.own_observables})

    def order_in(self, model: Compilable) -> Array:
        """Where each of the objects is in a regime's model."""
        if model.labels is None or self.labels is None:
            return np.arange(model.rows)
        return order_of(model.labels, self.labels, "the later model", "the first")

    # The specification.

    @property
    def parameters(self) -> Mapping[str, Any]:
        found = {}
        for number, (regime, names) in enumerate(zip(self.regimes, self._parameter_names())):
            if number:
                found[f"then.{number - 1}.time"] = regime.start
            for public, own in names.items():
                found.setdefault(public, regime.model.parameters[own])
        return MappingProxyType(found)

    def replace(self, /, **changes: Any) -> Self:
        by_key = [{}, *(self._keyed(number) for number in range(1, len(self.regimes)))]
        require_known(changes, dict.fromkeys([*self.parameters, *(key for keys in by_key for key in keys)]))
        rebuilt: dict[tuple[Any, ...], Any] = {}  # a model that holds in several regimes stays one model
        models = []
        for (_, model), names, keys in zip(self.regimes, self._parameter_names(), by_key):
            own = {name: public for public, name in (*names.items(), *keys.items()) if public in changes}
            if (key := (model, *own.items())) not in rebuilt:
                rebuilt[key] = (
                    model.replace(**{name: changes[public] for name, public in own.items()}) if own else model
                )
            models.append(rebuilt[key])
        changed = type(self)([Regime(0.0, models[0])])
        for number, (regime, model) in enumerate(zip(self.regimes[1:], models[1:])):
            changed = changed.extended(changes.get(f"then.{number}.time", regime.start), model)
        return changed._recompiled(own_observables=self.own_observables)

    def _keyed(self, number: int) -> dict[str, str]:
        """The parameters of a later regime, by their study keys."""
        own = self.regimes[number].model.parameters
        return {f"then.{number - 1}.{name}": name for name in own if name not in START_PARAMETERS}

    def _parameter_names(self) -> list[dict[str, str]]:
        """For each regime, the public names of its parameters, mapped to its own names for them."""
        shared: dict[str, Any] = dict(self._first.parameters)
        found = [{name: name for name in shared}]
        for number, regime in enumerate(self.regimes[1:], 1):
            names = {}
            for key, name in self._keyed(number).items():
                value = regime.model.parameters[name]
                same_order = np.ndim(value) == 0 or regime.model.labels in (None, self.labels)
                names[name if same_order and same_value(shared.setdefault(name, value), value) else key] = name
            found.append(names)
        return found

    def specification(self) -> dict[str, Any]:
        own = super().specification()  # type: ignore[misc]
        later = [{"time": start, "model": model.specification()} for start, model in self.regimes[1:]]
        return dict(self._first.specification(), then=later, labels=own["labels"], overall=own["observables"])

    def describe(self) -> str:
        times = [f"{regime.start:g}" for regime in self.regimes[1:]]
        if len(times) > MAX_LISTED:
            times[MAX_LISTED:] = ["..."]
        return f"{self._first.describe()} The rules change at time {', '.join(times)}."

    def homogeneous(self) -> Self:
        return self._with_each(lambda model: model.homogeneous())

    @property
    def kind(self) -> str:
        return str(self._first.kind)

    @property
    def meanings(self) -> Any:
        return self._first.meanings

    @property
    def error_from_state(self) -> int:
        return int(self._first.error_from_state)

    @property
    def changes_with_time(self) -> bool:
        return True

    @property
    def unbounded(self) -> bool:
        return bool(self._first.unbounded)

    @property
    def truncation_levels(self) -> range:
        return self._first.truncation_levels

    @property
    def internal_states(self) -> int:
        return int(self._first.internal_states)

    def visible_states(self, internal: Array) -> Array:
        return self._first.visible_states(internal)

    def _visible_count(self, states: int | None) -> int:
        return int(self._first._visible_count(states))

    # What the regimes offer together.

    def for_mean_field(self, steady: bool) -> Self:
        return self._with_each(lambda model: model.for_mean_field(steady))

    @property
    def counted_observables(self) -> tuple[str, ...]:
        return tuple(self._first.counted_observables)

    @property
    def highest_state(self) -> Any:
        return self._first.highest_state

    @property
    def job_type_names(self) -> tuple[str, ...]:
        return tuple(self._first.job_type_names)

    def has_one_attractor(self) -> bool:
        return all(model.has_one_attractor() for model in self._gates())

    def beyond_rules(self, steady: bool) -> str | None:
        return next(filter(None, (regime.model.beyond_rules(steady) for regime in self.regimes)), None)

    def sojourn_times(self, steady: bool) -> SojournTimes | None:
        found = self._first.sojourn_times(steady)
        for start, model in self.regimes[1:]:
            later = model.in_order(self.order_in(model)).sojourn_times(steady)
            found = found and later and found.followed_by(start, later)
        return found

    def kernel(self) -> Kernel | None:
        kernels = {model: model.in_order(self.order_in(model)).kernel() for model in self._gates()}
        if None in kernels.values():
            return None
        later = tuple((start, kernels[model]) for start, model in self.regimes[1:])
        return kernels[self._first]._replace(later=later, unlogged=None)

    def own_chain(self) -> OwnChain | None:
        chains = [(model.in_order(self.order_in(model)).own_chain(), gate) for model, gate in self._gates().items()]
        if any(chain is None for chain, _ in chains):
            return None

        def jumps(rows: Array) -> Iterator[tuple[Array, Array, Formula]]:
            for chain, gate in chains:
                for rates, after, formula in chain.jumps(rows):
                    yield rates, after, gate if formula is None else formula.gated(gate)

        first_chain, _ = chains[0]
        return first_chain._replace(jumps=jumps)

    # Compiling.

    def _compile(self, names: tuple[str, ...], traced: str | None) -> Compiled:
        if traced is not None:
            require_known([traced], self.parameters)
        traced_in: dict[Any, str | None] = {}
        for regime, own_names in zip(self.regimes, self._parameter_names() if traced else ()):
            traced_in[regime.model] = traced_in.get(regime.model) or own_names.get(traced or "")
        gates = self._gates()
        compiled = {model: model._compile(names, traced_in.get(model)) for model in gates}
        phases = _shared_phases(names, [own.translator.phases for own in compiled.values()])
        translator = Translator(names, WeightTable(self.rows), {}, self.counts is not None, phases)
        by_regime = list[dict[str, CompiledObservable]]()
        for model, gate in gates.items():
            own = _Renumbered(compiled[model].system, self.order_in(model), translator.table)
            translator.counted += [own.jump(jump, gate) for jump in compiled[model].translator.counted]
            by_regime.append({name: own.observable(each) for name, each in own.system.observables.items()})
        merged = {}
        for name in dict.fromkeys(name for own in by_regime for name in own if name not in self.own_observables):
            having = [own[name] for own in by_regime if name in own]
            if len({(observable.entries, observable.scalar) for observable in having}) > 1:
                raise InputError(f"Observable {name!r} changes its number of entries: give the later one another name.")
            merged[name] = in_turn([own.get(name, having[0]) for own in by_regime], list(gates.values()))
        if any(isinstance(getattr(given, "weights", None), str) for given in self.own_observables.values()):
            translator.values = {name: Traced(own) if name == traced else own for name, own in self.parameters.items()}
        return Compiled(self._with_observables(self._without_observables(translator), translator, merged), translator)

    def _flow(self, flow: Flow, system: System, translator: Translator) -> Any:
        """With no jumps to read the flow from, each regime is asked for its own."""
        if not self.beyond_rules(False):
            return super()._flow(flow, system, translator)
        observables = []
        for model in self._gates():
            own = model._changed(own_observables={"flow": flow})._compile(tuple(translator.states), None).system
            renumbered = _Renumbered(own, self.order_in(model), translator.table)
            observables.append(renumbered.observable(own.observables["flow"]))
        return in_turn(observables, list(self._gates().values()))

    def _with_each(self, change: Callable[[Any], Any]) -> Self:
        changed = {model: change(model) for model in self._gates()}
        if all(model is own for model, own in changed.items()):
            return self
        return self._changed(regimes=tuple(Regime(start, changed[model]) for start, model in self.regimes))

    def _gates(self) -> dict[Any, Formula]:
        """For each distinct model, the formula that is 1 while its rules hold and 0 otherwise."""
        times, models = zip(*self.regimes)
        return {
            own: Formula.following(Schedule(times, [model is own for model in models])) for own in dict.fromkeys(models)
        }

    @property
    def _first(self) -> Any:
        return self.regimes[0].model


def _shared_phases(names: Sequence[str], by_regime: list[Phases]) -> Phases:
    """The objects keep their phases when the rules change, so a phase must mean the same in every regime."""
    first, *later = by_regime
    for state, name in enumerate(names):
        if not all(first.same_shape(state, other, state) for other in later):
            raise InputError(
                f"The duration in state {name!r} changes its shape, while objects are partway through it. Keep the "
                "same law in every model, and change the rate, which may be 0."
            )
    return first


def _class_sizes(model: Compilable) -> Array:
    return np.ones(model.rows) if model.counts is None else model.counts


class _Renumbered:
    """One regime's jumps and observables, on the shared weight table and in the shared order of the objects."""

    def __init__(self, system: System, order: Array, table: WeightTable) -> None:
        self.system, self.order = system, order
        self.rows = [table.add(system.traces.get(number, row)[order]) for number, row in enumerate(system.weights)]

    def jump(self, jump: Jump, gate: Formula) -> Jump:
        factor = Factor(gate)
        if jump.factor is not None:
            gated = jump.factor.formula.gated(gate)
            factor = replace(jump.factor, formula=gated, fields=self._fields(jump.factor.fields))
        movers = tuple(mover._replace(weights=self.rows[mover.weights]) for mover in jump.movers)
        jump = replace(jump, movers=movers, watchers=self._fields(jump.watchers), factor=factor)
        return jump if jump.matrix is None else self._with_matrix_in_order(jump, jump.matrix)

    def observable(self, observable: CompiledObservable) -> CompiledObservable:
        extras = tuple(extra.in_order(self.order) for extra in observable.extras)
        return replace(observable, weights=tuple(self.rows[row] for row in observable.weights), extras=extras)

    def _with_matrix_in_order(self, jump: Jump, matrix: Any) -> Jump:
        ordered, back, trace = matrix[self.order][:, self.order], np.argsort(self.order), jump.trace
        if trace is None:
            return replace(jump, matrix=ordered)
        return replace(
            jump, matrix=ordered, trace=Traced(ordered, lambda gradient: trace.pullback(gradient[back][:, back]))
        )

    def _fields(self, fields: tuple[Field, ...]) -> tuple[Field, ...]:
        return tuple(field._replace(weights=self.rows[field.weights]) for field in fields)
