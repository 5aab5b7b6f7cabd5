"""Matching a model's arguments to each other by the names that they carry."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hetsim.core.spec.edges import Edges
from hetsim.core.spec.names import Claim, Named, as_named, canonical, listed, order_of
from hetsim.core.spec.observables import Observable
from hetsim.core.spec.rules import Rule, Watch
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning

MATRICES = ("network", "contacts")
PLAIN = (np.ndarray, float, int, str, list, type(None))
"""The usual types that carry no names. A model may have a hundred thousand such values."""

Visit = Callable[[str, Any, bool], Any]
"""Takes a value's key, the value and whether it is a matrix between objects, and returns what to put in its place."""


def joined(labels: Any, **arguments: Any) -> dict[str, Any]:
    """The arguments as plain values in one order, and their "labels". Classes with a count of 0 are left out."""
    leaves: list[tuple[str, Any]] = []

    def collect(key: str, value: Any, square: bool) -> Any:
        checks.require_unmasked(key, value)
        named = value if type(value) in PLAIN else as_named(key, value, square)
        leaves.append((key, named))
        return named

    arguments = _mapped(arguments, collect)
    labels = list(labels) if isinstance(labels, Collection) and not isinstance(labels, str) else labels
    roster = _Roster(labels, leaves)
    if any(type(value) not in PLAIN for _, value in leaves):
        arguments = _mapped(arguments, roster.aligned)
    arguments["labels"] = roster.labels
    if roster.reordered and (unnamed := [key for key, value in leaves if _is_list(value)]) and labels is None:
        _warn(
            f"{unnamed[0]} has no names, and was taken in the order of {roster.key}, which other inputs do not share."
        )
    return _without_empty_classes(arguments)


class _Roster:
    """The objects' `names` in the order of the result, and the `key` of the argument that they come from."""

    def __init__(self, labels: Any, leaves: list[tuple[str, Any]]) -> None:
        self.names: Any
        named = ((key, value) for key, value in leaves if type(value) not in PLAIN)
        claims = [(_claim(value), key, value.names) for key, value in named if _claim(value) is not None]
        claim, self.key, self.names = max(claims, key=lambda entry: entry[0] or 0, default=(None, "", None))
        self.labels, self.reordered = labels, False
        self.least = Claim.POSITIONS if labels is None else Claim.HINT
        if labels is None:
            self.labels = self.names if (claim or 0) >= Claim.EDGES else None
        elif isinstance(labels, list) and (not claim or not self._renamed_by(labels, claim)):
            self.key, self.names, claim = "labels", labels, Claim.LABELS
        self.sure = (claim or 0) >= Claim.HEADER

    def _renamed_by(self, labels: list[Any], claim: Claim) -> bool:
        """Labels that have nothing to do with the names, or are other numbers, just rename the objects."""
        own, names = set(map(canonical, labels)), set(map(canonical, self.names))
        numbers = all(name.isdecimal() for name in own | names)
        return not names <= own and (own.isdisjoint(names) or numbers or claim == Claim.HINT)

    def aligned(self, key: str, value: Any, square: bool) -> Any:
        if isinstance(value, Edges):
            return value if self.names is None or value.names is self.names else value.among(self.names, self.key)
        if not isinstance(value, Named):
            return value
        if (
            value.names is None
            or value.names is self.names
            or value.claim < self.least
            or self._by_position(key, value)
        ):
            return value.values
        order = order_of(value.names, self.names, key, self.key)
        if np.array_equal(order, np.arange(len(order))):
            return value.values
        self.reordered = True
        return _selected(value.values, order, square)

    def _by_position(self, key: str, value: Named) -> bool:
        """Whether its names are not those of the objects after all."""
        own, names = set(map(canonical, value.names or ())), set(map(canonical, self.names))
        if own == names and (len(own) == len(self.names) or value.claim > Claim.HINT):
            return False
        if value.claim <= Claim.HINT or not self.sure:
            if own != names and not own.isdisjoint(names) and self.sure:
                _warn(f"{key} was matched to {self.key} by position, since only some of their names agree.")
            return True
        if value.claim == Claim.HEADER and own.isdisjoint(names):
            _warn(f"{key} was matched to {self.key} by position, since none of their names agree.")
            return True
        return False


def _claim(value: Any) -> Claim | None:
    if not isinstance(value, Named | Edges) or value.names is None:
        return None
    return value.claim if isinstance(value, Named) else Claim.EDGES


def _without_empty_classes(arguments: dict[str, Any]) -> dict[str, Any]:
    empty = np.zeros(0, bool)
    with suppress(TypeError, ValueError):
        empty = np.atleast_1d(np.asarray(arguments.get("counts"), float) == 0)
    if not empty.any() or empty.all():
        return arguments

    def kept(key: str, value: Any, square: bool) -> Any:
        value = value.matrix(len(empty)) if isinstance(value, Edges) else value
        fits = (_is_list(value) and len(value) == len(empty)) or sparse.issparse(value)
        return _selected(value, np.flatnonzero(~empty), square) if fits else value

    labels = arguments["labels"] or list(range(len(empty)))
    _warn(f"counts has nobody in {listed(name for name, none in zip(labels, empty) if none)}: left out of the results.")
    fewer = {"n": int((~empty).sum())} if arguments.get("n") == len(empty) else {}
    return _mapped(arguments | {"labels": labels}, kept) | fewer


def _selected(values: Any, rows: Array, square: bool) -> Any:
    if hasattr(values, "iloc"):
        return values.iloc[rows]
    if isinstance(values, Sequence) and not (square and _is_list(values[0])):
        return [values[row] for row in rows]
    values = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values)
    return values[rows][:, rows] if square and values.shape == (values.shape[0],) * 2 else values[rows]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _mapped(arguments: dict[str, Any], visit: Visit) -> dict[str, Any]:
    """The arguments, after a visit to every value that may hold something for each object."""

    def weighted(key: str, part: Any) -> Any:
        weights = visit(f"the weights in {key}", part.weights, isinstance(part, Watch))
        return part if weights is part.weights else replace(part, weights=weights)

    def inside(key: str, value: Any) -> Any:
        if isinstance(value, Rule):
            return value.mapped(partial(weighted, key), visit(f"{key}.matrix", value.matrix, True))
        if isinstance(value, Observable):
            return weighted(key, value)
        if key == "rules" and isinstance(value, list | tuple):
            return [inside(f"rules[{at}]", rule) if isinstance(rule, Rule) else rule for at, rule in enumerate(value)]
        if key == "parameters" and isinstance(value, Mapping):
            return {name: visit(f"parameter {name!r}", given, True) for name, given in value.items()}
        if key == "observables":
            each = value.items() if isinstance(value, Mapping) else ()
            return {name: inside(f"observable {name!r}", given) for name, given in each} or value
        return visit(key, value, key in MATRICES)

    return {key: inside(key, value) for key, value in arguments.items()}


def _warn(message: str) -> None:
    warnings.warn(message, HetsimWarning, stacklevel=4)
