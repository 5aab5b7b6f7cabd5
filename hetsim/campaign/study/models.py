"""From a study's [model] table to a model. Nothing in it is evaluated as code."""

from typing import Any

import numpy as np

from hetsim.campaign.study import schema
from hetsim.campaign.study.laws import law_from
from hetsim.campaign.study.sources import Sources
from hetsim.core.spec.flows import Flow
from hetsim.core.spec.keys import ModelKeys
from hetsim.core.spec.model import Model
from hetsim.core.spec.names import canonical
from hetsim.core.spec.observables import Observable
from hetsim.core.spec.parsing import names_in
from hetsim.core.spec.rates import object_count
from hetsim.core.spec.rules import Move, Rule, Watch
from hetsim.models.registry import KINDS
from hetsim.support import checks
from hetsim.support.errors import InputError, located, unknown
from hetsim.support.keys import parse

PARAMETER_TABLES = ("weights", "parameters")
"""Two names for the table of a study's named parameters."""


def build_model(table: dict[str, Any], sources: Sources) -> Model:
    """Each entry of `then` is the first model with some keys changed."""
    model = first = _one_model(table, sources)
    for index, changes in enumerate(table.get("then", ())):
        with located(f"model.then[{index}]"):
            if "time" not in changes or "then" in changes:
                raise InputError("give its time, and the keys of the model that are different from then on.")
            keys = {key: value for key, value in changes.items() if key != "time"}
            merged = table | keys
            for named in PARAMETER_TABLES:
                if named in keys and named in table:
                    merged[named] = table[named] | keys[named]
            model = model.then(changes["time"], _one_model(merged, sources) if keys else first)
    return model


def _one_model(table: dict[str, Any], sources: Sources) -> Model:
    if "kind" not in table:
        raise InputError(f"model.kind is missing: give one of {', '.join(KINDS)}.")
    if str(table["kind"]) not in KINDS:
        raise unknown("model.kind", table["kind"], KINDS)
    keys, make = KINDS[table["kind"]]
    parse(keys, table, "model")
    builder = _Builder(keys, table, sources)
    arguments = {
        key: builder.argument(key, value)
        for key, value in table.items()
        if key not in ("kind", "then", *PARAMETER_TABLES)
    }
    if builder.named:
        arguments["parameters"] = builder.parameters()
    if isinstance(arguments.get("initial"), dict):
        arguments["initial"] = builder.initial(arguments["initial"], arguments.get("labels"))
    with located("model"):
        return make(**arguments)


class _Builder:
    def __init__(self, keys: type[ModelKeys], table: dict[str, Any], sources: Sources) -> None:
        self.keys, self.sources = keys, sources
        self.named = {
            name: (f"model.{section}.{name}", given)
            for section in PARAMETER_TABLES
            for name, given in table.get(section, {}).items()
        }
        self.names: set[str] = set()
        self._as_read: dict[str, Any] = {}
        self._in_formulas: set[str] = set()

    def parameters(self) -> dict[str, Any]:
        """The named entries. How a table is read depends on its use, so one that nothing uses is left out."""
        found = {}
        for name, (key, given) in self.named.items():
            if name in self._as_read:
                found[name] = self._as_read[name]
            elif name in self._in_formulas or isinstance(given, int | float):
                found[name] = self.sources.rate(key, given)
        return found

    def weights(self, key: str, given: Any, matrix: bool = False) -> Any:
        """The weights of a rule or an observable. A name stays a name, and its entry becomes a parameter."""
        found = self.values(key, given, matrix)
        if isinstance(given, str) and given in self.named:
            self._as_read[given] = found
            return given
        return found

    def argument(self, name: str, value: Any) -> Any:
        key, marks = f"model.{name}", self.keys.model_fields[name].metadata
        for mark in filter(callable, marks):  # the model's own keys say how this one is read
            return mark(key, value, self)
        if "vector" in marks or (name == "initial" and isinstance(value, dict) and "file" in value):
            return self.values(key, value)
        if "matrix" in marks:
            return self.values(key, value, matrix=True)
        if "rate" in marks:
            return self.sources.rate(key, value)
        if "duration" in marks:
            return self.law(key, value)
        if name == "rules":
            return [self.rule(f"{key}[{index}]", rule) for index, rule in enumerate(value)]
        if name == "observables":
            return {label: self.observable(f"{key}.{label}", given) for label, given in value.items()}
        return value

    def values(self, key: str, given: Any, matrix: bool = False) -> Any:
        """Numbers from a source, or from the entry of [model.weights] that `given` names."""
        if isinstance(given, str) and self.named:
            if given not in self.named:
                raise unknown(f"name in {key}:", given, self.named)
            key, given = self.named[given]
        found = self.sources.matrix(key, given) if matrix else self.sources.vector(key, given)
        self.names.update(found if isinstance(found, dict) else getattr(found, "names", None) or ())
        return found

    def law(self, key: str, given: Any) -> Any:
        """A duration, from its own table or from the entry of [model.parameters] that `given` names."""
        if not isinstance(given, str):
            return None if given is None else law_from(key, given, self.sources)
        if given not in self.named:
            raise unknown(f"name in {key}:", given, self.named)
        self._as_read[given] = law_from(*self.named[given], self.sources)
        return given

    def initial(self, given: dict[str, Any], labels: Any) -> Any:
        """Each object's state by its name, or else head counts in the order given."""
        names = set(map(canonical, [*self.names, *(labels or ())]))
        if all(isinstance(state, str) for state in given.values()) or set(map(canonical, given)) == names:
            return given
        heads = [checks.whole(f"model.initial.{state}", count) for state, count in given.items()]
        object_count(sum(heads))
        return np.repeat(list(given), heads)

    def rule(self, key: str, given: Any) -> Rule:
        rule = parse(schema.Rule, given, key)
        parts: list[Move | Watch] = []
        for index, entry in enumerate(rule.moves):
            move = parse(schema.Move, entry, where := f"{key}.moves[{index}]")
            weights = self.weights(f"{where}.weights", move.weights)
            parts.append(Move(move.source, move.target, weights, restart=move.restart))
        parts += [self.watch(f"{key}.watches[{index}]", entry) for index, entry in enumerate(rule.watches)]
        names = {name: self.formula_value(f"{key}.where.{name}", value) for name, value in rule.where.items()}
        rate, matrix = self.sources.rate(f"{key}.rate", rule.rate), self.weights(f"{key}.matrix", rule.matrix, True)
        if isinstance(rate, str):
            self._in_formulas.update(names_in(rate) - set(names))
        duration = self.law(f"{key}.duration", rule.duration)
        return Rule(*parts, rate=rate, where=names, matrix=matrix, duration=duration, name=rule.name)

    def watch(self, key: str, given: Any) -> Watch:
        watch = parse(schema.Watch, given, key)
        if "matrix" in given and "weights" in given:
            raise InputError(f"{key} has weights and a matrix: give one of them.")
        name = "matrix" if "matrix" in given else "weights"
        return Watch(watch.states, self.weights(f"{key}.{name}", getattr(watch, name), name == "matrix"))

    def formula_value(self, key: str, given: Any) -> Any:
        is_watch = isinstance(given, dict) and not given.keys() & {"times", "values", "file"}
        return self.watch(key, given) if is_watch else self.sources.rate(key, given)

    def observable(self, key: str, given: Any) -> Any:
        if isinstance(given, list):
            return given
        if isinstance(given, dict) and "flow" in given:
            flow = parse(schema.Flow, given, key)
            return Flow(flow.flow, flow.cumulative)
        keys = parse(schema.Observable, given, key)
        return Observable(keys.values, self.weights(f"{key}.weights", keys.weights), keys.power)
