"""Observables: weighted sums over objects and states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetsim.core.compiled.observables import CompiledObservable
from hetsim.core.compiled.tracing import like, plain
from hetsim.core.compiled.weights import ONES
from hetsim.core.spec.rules import state_index
from hetsim.core.spec.translation import Translator
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Observable:
    """The mean of (sum over objects k of weights[k] * values[state of k]) ** power.

    Any other weighting is given in place of an Observable, as a plain (object, state) array. The arguments are
    checked when a model takes the observable, and a wrong one raises InputError there.

    Args:
        values: A state's name or a list of names (1 in those states and 0 elsewhere), a mapping from names to
            numbers, or one number for each state. Several rows of numbers make an observable with several entries.
        weights: One number, one for each object, or the name of a parameter.
        power: A whole number.

    >>> infected_share = Observable("I", weights=1 / 200)
    """

    values: Any
    weights: Any = 1.0
    power: int = 1


def compile_observable(given: Any, translator: Translator, truncated: bool) -> CompiledObservable:
    """Check an observable, and add its weights to the table. `truncated` says that the model has further states."""
    if isinstance(given, CompiledObservable):
        return given
    states, table, visible = translator.states, translator.table, translator.phases.visible
    if not isinstance(given, Observable):
        by_state = checks.numbers("weights", given, signed=True)
        if by_state.ndim != 2 or len(by_state) != table.size:
            need = f"({table.size}, {len(states)})"
            raise InputError(f"its weights have shape {by_state.shape}: give (object, state) = {need}.")
        rows = tuple(table.add(column) for column in by_state.T)
        return CompiledObservable(
            rows, _fitted(np.eye(len(rows)), len(states), truncated)[None].take(visible, axis=-1), scalar=True
        )
    values = _fitted(_state_values(given.values, states), len(states), truncated)
    named = translator.named(given.weights)
    weights = checks.numbers("weights", plain(named), signed=True)
    if weights.ndim == 0:
        values, row = values * weights, ONES
    elif weights.shape == (table.size,):
        row = table.add(like(named, weights))
    else:
        raise InputError(f"its weights have shape {weights.shape}: give one number, or {table.size}.")
    power = checks.whole("power", given.power, least=1)
    by_phase = values if len(visible) == len(states) else values.take(visible, axis=-1)
    return CompiledObservable((row,), by_phase.reshape(-1, 1, len(visible)), values.ndim == 1, power)


def _state_values(values: Any, states: Sequence[str]) -> Array:
    if isinstance(values, str):
        values = [values]
    if isinstance(values, list | tuple) and all(isinstance(value, str) for value in values):
        values = dict.fromkeys(values, 1.0)
    if isinstance(values, Mapping):
        by_number = {state_index(state, states): value for state, value in values.items()}
        values = [by_number.get(state, 0.0) for state in range(len(states))]
    return checks.numbers("values", values, signed=True)


def _fitted(values: Array, states: int, unbounded: bool) -> Array:
    """One value for each state. In an unbounded queue, the last value given holds for all longer queues."""
    if values.ndim not in (1, 2) or values.size == 0 or not (unbounded or values.shape[-1] == states):
        raise InputError(f"it has values of shape {values.shape}: give one for each of the {states} states.")
    if values.shape[-1] == states:
        return values
    return values[..., np.minimum(np.arange(states), values.shape[-1] - 1)]
