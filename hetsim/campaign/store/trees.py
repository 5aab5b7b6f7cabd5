"""Results and models' specifications as trees of plain values and arrays, which is the form that is stored."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from hetsim.campaign.store.codec import digest
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.meanings import Meaning
from hetsim.core.results.remedies import Need, Remedy
from hetsim.core.results.result import Result
from hetsim.support.arrays import Array

if TYPE_CHECKING:
    from hetsim.core.spec.model import Model

LONGEST_INLINE = 16
"""A vector up to this length reads well in JSON, and takes less room there than an HDF5 dataset's header."""


def result_tree(result: Result) -> dict[str, Any]:
    """All of a result but its recordings. Its summaries are worked out here, once, for every later reader."""
    fields = {own.name: getattr(result, own.name) for own in dataclasses.fields(result) if own.name != "recordings"}
    estimates = {"observables": result.observables, "known_summaries": result.summaries()}
    for kind, by_name in estimates.items():
        fields[kind] = {name: own.parts() | reservations_tree(own) for name, own in by_name.items()}
    return fields | records_tree(result)


def result_from_tree(tree: dict[str, Any]) -> Result:
    """The inverse of `result_tree`, for a tree of any release."""
    rebuilt: dict[str, Any] = {name: tuple(tree[name]) for name in ("states", "labels") if tree.get(name) is not None}
    for kind in tree.keys() & {"observables", "known_summaries"}:
        rebuilt[kind] = {name: Estimate(**own | reservations_from_tree(own)) for name, own in tree[kind].items()}
    return Result(**tree | rebuilt | records_from_tree(tree))


def records_tree(result: Result) -> dict[str, Any]:
    """A result's warnings, with the records behind them, and the meanings of its observables, as JSON holds them."""
    meanings = {
        name: meaning._asdict() | {"range": [end if math.isfinite(end) else None for end in meaning.range]}
        for name, meaning in result.meanings.items()
    }
    records = {"caveats": _caveats_tree(result.caveats), "notes": _caveats_tree(result.notes), "meanings": meanings}
    return {"warnings": result.warnings, "caveat": result.caveat, **records}


def records_from_tree(tree: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a Result that `records_tree` holds. Older formats have the sentences alone, or only warnings."""
    records = {"notes": _caveats(tree.get("notes")), "meanings": _meanings(json.dumps(tree.get("meanings", {})))}
    return {"warnings": tuple(tree["warnings"]), **reservations_from_tree(tree), **records}


def reservations_tree(estimate: Estimate) -> dict[str, Any]:
    """An estimate's caveat and the records behind it, if it has any."""
    return {"caveat": estimate.caveat, "caveats": _caveats_tree(estimate.caveats)} if estimate.caveat else {}


def reservations_from_tree(tree: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of an Estimate that `reservations_tree` holds."""
    return {"caveat": tree.get("caveat"), "caveats": _caveats(tree.get("caveats"))}


@lru_cache
def _meanings(text: str) -> Mapping[str, Meaning]:
    """The points of a sweep have the same meanings, and often the same caveats. Caches let them share one copy."""
    meanings = {}
    for name, fields in json.loads(text).items():
        low, high = fields.pop("range")
        meanings[name] = Meaning(
            range=(-math.inf if low is None else low, math.inf if high is None else high), **fields
        )
    return meanings


def _caveats_tree(caveats: Iterable[Caveat]) -> list[dict[str, Any]]:
    """Marks come in runs, so `where` is stored as its shape and the flat positions at which it changes."""

    def runs(where: Any) -> dict[str, Any]:
        changes = np.flatnonzero(np.diff(np.ravel(where).astype(bool), prepend=False))
        return {"shape": np.shape(where), "changes": changes.tolist()}

    return [
        caveat._asdict() | {"remedies": [own._asdict() for own in caveat.remedies], "where": runs(caveat.where)}
        for caveat in caveats
    ]


def _caveats(trees: list[Any] | None) -> tuple[Caveat, ...]:
    return _parsed_caveats(json.dumps(trees)) if trees else ()


@lru_cache
def _parsed_caveats(text: str) -> tuple[Caveat, ...]:
    caveats = []
    for tree in json.loads(text):
        remedies = tuple(Remedy(own["advice"], Need(own["needs"]), own["least"]) for own in tree["remedies"])
        changes = np.zeros(tree["where"]["shape"], bool)
        changes.flat[tree["where"]["changes"]] = True
        where = np.logical_xor.accumulate(changes.ravel()).reshape(changes.shape)
        caveats.append(Caveat(Kind(tree["kind"]), tree["cause"], remedies, where, tree["place"]))
    return tuple(caveats)


class StoredSpecification(NamedTuple):
    """A model's specification, with its bulk set aside. docs/format.md describes it.

    Attributes:
        outline: The specification as JSON holds it, with {"dataset": name} in the place of each large array.
        arrays: Those arrays by name. Each is an array of numbers, or a list of texts such as the objects' labels.
    """

    outline: Any
    arrays: dict[str, Array | list[str]]

    @classmethod
    def of(cls, model: "Model") -> "StoredSpecification":
        """Two models that differ only in how their values were typed, such as 1 and 1.0, give the same outline."""
        splitter = _Splitter()
        return cls(splitter.outline(model.specification()), splitter.arrays)

    @property
    def array_bytes(self) -> int:
        """About the size of the arrays, at eight bytes for each number or text."""
        return sum(8 * (len(array) if isinstance(array, list) else array.size) for array in self.arrays.values())


class _Splitter:
    """Walks a specification and collects its large arrays. An array that several rules share is collected once."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array | list[str]] = {}
        self._names_by_digest: dict[str, str] = {}

    def outline(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            # What is not set is left out, so that an optional argument of a later release changes no fingerprint.
            return {str(key): self.outline(entry) for key, entry in value.items() if entry is not None}
        if sparse.issparse(value):
            return self._sparse(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > LONGEST_INLINE:
            return self._set_aside(_narrowed(value))
        if isinstance(value, np.ndarray | np.generic):
            return self.outline(value.tolist())
        if isinstance(value, list | tuple):
            return self._sequence(value)
        return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value

    def _sequence(self, values: list[Any] | tuple[Any, ...]) -> Any:
        if len(values) > LONGEST_INLINE:
            types = set(map(type, values))
            if types <= {str}:
                return self._set_aside(list(values))
            if types <= {int, float}:
                return self._set_aside(_narrowed(np.array(values, float)))
        return [self.outline(entry) for entry in values]

    def _sparse(self, matrix: Any) -> dict[str, Any]:
        """The entries that are not zero, row by row, whatever format the matrix has."""
        ordered = sparse.csr_array(matrix, copy=True)
        ordered.sum_duplicates()
        ordered.eliminate_zeros()
        entries = ordered.tocoo()
        return self.outline({"shape": entries.shape, "row": entries.row, "column": entries.col, "value": entries.data})

    def _set_aside(self, array: Array | list[str]) -> dict[str, str]:
        name = self._names_by_digest.setdefault(digest(array), f"array_{len(self.arrays)}")
        self.arrays[name] = array
        return {"dataset": name}


def _narrowed(numbers: Array) -> Array:
    """An array in the type that its values decide: 64-bit integers if all are whole, and else 64-bit floats."""
    is_whole = numbers.dtype.kind != "f" or bool(np.all((numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)))
    return numbers.astype(np.int64 if is_whole else np.float64, copy=False)
