"""A model as the user specifies it: named states, parameters, rules and an initial state."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.spec.compiling import Compilable
from hetsim.core.spec.flows import Flow
from hetsim.core.spec.initial import initial_states, row_count
from hetsim.core.spec.joining import joined
from hetsim.core.spec.parameters import checked_parameters, plain_form, require_known
from hetsim.core.spec.rules import Rule
from hetsim.core.spec.switching import Regime, Switching
from hetsim.core.spec.tensors import tensor_rules
from hetsim.support import checks
from hetsim.support.errors import InputError, UnsoundError
from hetsim.support.limits import MAX_STATES, require_at_most


@dataclass(eq=False, init=False, repr=False)
class Model(Compilable):
    """Objects that change state by rules.

    Args:
        states: The names of the states.
        rules: See `Rule`.
        initial: Each object's state, by name or number. One state stands for all, given `n` or `counts`.
            With `counts` it may also be head counts, (class, state).
        n: The number of objects, when nothing else tells it.
        counts: Makes each "object" a class of this many identical ones. Results then have a row a class.
        labels: A name for each object. Arguments that name their objects, such as a dict, a pandas Series or a
            networkx graph, are matched by name.
        observables: Names mapped to an `Observable`, a `Flow` or an (object, state) array of weights.
            A model that has none reports `state_shares`, the share of objects in each state.
        parameters: Names mapped to numbers, schedules, values for each object or matrices. Rules and observables
            refer to them by name, and `replace` changes them.

    Raises:
        InputError: An argument is wrong. The message names the argument, or the rule at fault.

    >>> from hetsim import Move
    >>> rules = [Rule(Move("up", "down", "breaking")), Rule(Move("down", "up"), rate="speed")]
    >>> fleet = Model(["up", "down"], rules, "up", n=3, parameters={"breaking": [0.1, 0.2, 0.4], "speed": 2})
    >>> fleet.replace(speed=3).parameters["speed"]
    3.0
    """

    kind: ClassVar[str] = "rules"
    error_from_state: ClassVar[int] = 0
    """The per-object error sums over the states from this one on."""

    def __init__(
        self,
        states: Sequence[str],
        rules: Sequence[Rule],
        initial: Any,
        *,
        n: int | None = None,
        counts: ArrayLike | None = None,
        labels: Sequence[Any] | None = None,
        observables: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        rules = tuple(rules) if isinstance(rules, Iterable) else rules
        given = joined(
            labels, counts=counts, rules=rules, parameters=parameters, initial=initial, observables=observables, n=n
        )
        if not isinstance(given["rules"], list) or not all(isinstance(rule, Rule) for rule in given["rules"]):
            raise InputError(f"rules = {checks.shown(given['rules'])}: give a list of Rule(...).")
        rows = row_count(given["initial"], given["n"], given["counts"], given["labels"], given["parameters"])
        self._define(states, given["rules"], checked_parameters(given["parameters"], rows), rows, given)

    def _define(
        self,
        states: Sequence[str],
        rules: Sequence[Rule],
        parameters: Mapping[str, Any],
        rows: int,
        given: Mapping[str, Any],
    ) -> None:
        """Check and keep the specification. `given` holds "initial", "counts", "labels" and "observables", joined."""
        names = tuple(map(str, states)) if isinstance(states, Sequence | np.ndarray) else ()
        if isinstance(states, str) or not names or len(set(names)) < len(names):
            raise InputError(f"states = {checks.shown(states)}: give a list of different names.")
        require_at_most("states", len(names), MAX_STATES)
        counts, labels, observables = given["counts"], given["labels"], given["observables"]
        self.counts = None if counts is None else checks.wholes("counts", counts, rows, least=1)
        if labels is not None and not (isinstance(labels, Collection) and len(labels) == rows):
            raise InputError(f"labels = {checks.shown(labels)}: give one for each of the {rows} objects.")
        if not isinstance(observables, Mapping | None):
            raise InputError(f"observables = {checks.shown(observables)}: give a mapping from names to weights.")
        self.states = names
        self.initial = initial_states(given["initial"], names, rows, self.counts)
        self.labels = None if labels is None else tuple(map(str, labels))
        self._named_rules = tuple(rules)
        self.own_observables = dict(observables or {})
        self.rates_averaged = False
        self._parameters = dict(parameters)
        self._systems = {}
        self.system()  # compiling checks the rules and the observables

    @staticmethod
    def from_tensors(
        unilateral: ArrayLike | None, pairwise: ArrayLike | None = None, *, initial: Any, **options: Any
    ) -> "Model":
        """A model from rate tensors in rmftool's convention. Either tensor may be None.

        Args:
            unilateral: Entry [k, s, s'] is the rate at which object k goes from s to s'.
            pairwise: Entry [k, j, s, r, s', r'] is the rate at which the ordered pair (k, j) goes from (s, r) to
                (s', r'). An entry with k = j fires only when s = r and exactly one side changes.
            initial: As for `Model`, or rmftool's 0/1 array (object, state).
            options: The other arguments of `Model`.

        Returns:
            The model. Its states are named "0", "1" and so on, unless `states` is given.

        Raises:
            InputError: The tensors have the wrong shape, or an entry that is no rate.
        """
        rules, n, size = tensor_rules(unilateral, pairwise)
        states = options.pop("states", [str(state) for state in range(size)])
        if len(states) != size:
            raise InputError(f"states has {len(states)} names: give {size}, as the tensors have.")
        return Model(states, rules, initial, n=n, **options)

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rules. There are none if rules cannot express the policy, or if they go on for ever, as for queues."""
        return self._named_rules

    def replace(self, /, **changes: Any) -> Self:
        """The same model with some parameters changed.

        Args:
            changes: New values, by the names in `parameters`.

        Returns:
            A new model, with the same labels and observables. This one is left as it is.

        Raises:
            InputError: A name is no parameter, or a value is wrong.
        """
        require_known(changes, self.parameters)
        aligned = checked_parameters(joined(self.labels, parameters=changes)["parameters"], self.rows)
        return self._recompiled(_parameters=self._parameters | aligned)

    def with_observables(self, **observables: Any) -> Self:
        """The same model with more observables.

        Args:
            observables: Each is an `Observable`, a `Flow` or an (object, state) array of weights.

        Returns:
            A new model, whose results report these observables too.

        Raises:
            InputError: A name is that of a built-in observable, or an observable does not fit the model.
        """
        aligned = joined(self.labels, observables=observables)["observables"]
        return self._recompiled(own_observables={**self.own_observables, **aligned})

    def homogeneous(self) -> "Model":
        """The baseline that ignores heterogeneity.

        Returns:
            The same model with its rates averaged over the objects.
        """
        return self._changed(rates_averaged=True)

    def then(self, time: float, other: "Model") -> "Model":
        """The same objects, which from `time` on follow the rules of another model.

        Args:
            time: When the rules change. It comes after any earlier change.
            other: A model with the same states and objects. Its initial state is not used.

        Returns:
            A model that has no steady state, and so is solved at given times.

        Raises:
            InputError: The times are out of order, or the two models do not fit together.
        """
        so_far = self if isinstance(self, SwitchingModel) else SwitchingModel([Regime(0.0, self)])
        return so_far.extended(time, as_model(other))

    def describe(self) -> str:
        """The model in words.

        Returns:
            One sentence.
        """
        rules = "1 rule" if len(self.rules) == 1 else f"{len(self.rules)} rules"
        return f"{self._population('objects')} in states {', '.join(self.states)}, with {rules}."

    def specification(self) -> dict[str, Any]:
        """All that the user wrote, by which a campaign knows and stores the model.

        Returns:
            A tree of dictionaries, lists, text, numbers, NumPy arrays and sparse matrices.
        """
        positions = {rule._token: position for position, rule in enumerate(self._named_rules)}
        observables = {
            name: replace(given, rule=positions.get(given.rule._token, given.rule))
            if isinstance(given, Flow) and isinstance(given.rule, Rule)
            else given
            for name, given in self.own_observables.items()
        }
        parts = {"kind": self.kind, "states": self.states, "parameters": self._parameters, "observables": observables}
        objects = {"initial": self.initial, "counts": self.counts, "rates_averaged": self.rates_averaged}
        return dict(plain_form(parts | objects | {"rules": self._named_rules})) | {
            "labels": self.labels and list(self.labels)
        }

    def require_steady_state(self) -> None:
        """Raise an InputError if the chain is known to have no steady state."""
        if self.changes_with_time:
            raise InputError(
                "This model changes with time, so it has no steady state. Ask for times, or for the steady state "
                "of a model with the rates of one moment."
            )
        for name in self.totals:
            raise InputError(
                f"Observable {name!r} counts jumps since time 0, so it has no steady state. Ask for times, or leave "
                "out cumulative to get the jumps in a unit of time."
            )

    @property
    def changes_with_time(self) -> bool:
        return bool(self.system(0).schedules)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"

    def _population(self, noun: str) -> str:
        if self.counts is None:
            return f"{self.n:,} {noun}"
        return f"{self.n:,} {noun} in {self.rows:,} class{'es' * (self.rows > 1)}"


@dataclass(eq=False, init=False, repr=False)
class BuiltIn(Model):
    """A model whose parameters are its arguments, so that `replace` builds it anew."""

    alternatives: ClassVar[tuple[tuple[str, str], ...]] = ()
    """Pairs of arguments that say the same thing. Giving one of a pair to `replace` drops the other."""

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rules with numbers in place of the names of their weights, so that a model of one's own can take them."""
        values = self._values(self._parameters)

        def with_numbers(part: Any) -> Any:
            return replace(part, weights=values[part.weights]) if isinstance(part.weights, str) else part

        return tuple(rule.mapped(with_numbers, rule.matrix) for rule in self._named_rules)

    def replace(self, /, **changes: Any) -> Self:
        require_known(changes, [*self.parameters, "labels"])
        dropped = {
            name: None
            for pair in self.alternatives
            if any(changes.get(name) is not None for name in pair)
            for name in pair
        }
        kept = {"labels": self.labels, "observables": self.own_observables, **self._parameters}
        model = self._build(**kept | dropped | changes)
        return model._changed(rates_averaged=True) if self.rates_averaged else model

    def specification(self) -> dict[str, Any]:
        """The rules are left out, since they follow from the parameters."""
        return super().specification() | {"rules": []}

    def _build(self, **arguments: Any) -> Self:
        return type(self)(**arguments)


class SwitchingModel(Switching, Model):  # type: ignore[override]
    """What `Model.then` returns."""


def as_model(value: Any) -> Model:
    """The argument, if it is a model."""
    if not isinstance(value, Model):
        raise InputError(
            f"model = {checks.shown(value)}: give a Model, or a built-in one such as hetsim.RandomCache(...)."
        )
    return value


def require_rules(model: Model, steady: bool, method: str) -> None:
    """Refuse a method that derives from the rules, if rules cannot express the model's policy."""
    if reason := model.beyond_rules(steady):
        when = "" if steady else " over time"
        exactly = "" if model.counted_observables else ", or the exact solver if it is small"
        raise UnsoundError(f"{reason}, so it has no {method}{when}. Use the simulation{exactly}.")
