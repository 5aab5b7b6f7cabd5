"""Results and models' specifications as trees of plain values and arrays, which is the form that is stored."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hetsim.campaign.store.codec import digest
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import Result
from hetsim.core.spec.model import Model
from hetsim.support.arrays import Array

LONGEST_INLINE = 16
"""A vector up to this length reads well in JSON, and takes less room there than an HDF5 dataset's header."""


def result_tree(result: Result) -> dict[str, Any]:
    """All of a result but its recordings."""
    fields = {
        name: value
        for name, value in vars(result).items()
        if name not in ("recordings", "caveats", "notes", "meanings")
    }
    return fields | {
        "observables": {name: vars(estimate) | {"caveats": ()} for name, estimate in result.observables.items()}
    }


def result_from_tree(tree: dict[str, Any]) -> Result:
    """The inverse of `result_tree`."""
    observables = {name: Estimate(**parts) for name, parts in tree["observables"].items()}
    tuples = {name: tuple(tree[name]) for name in ("states", "labels", "warnings") if tree[name] is not None}
    return Result(**{**tree, **tuples, "observables": observables})


class StoredSpecification(NamedTuple):
    """A model's specification, with its bulk set aside. docs/format.md describes it.

    Attributes:
        outline: The specification as JSON holds it, with {"dataset": name} in the place of each large array.
        arrays: Those arrays by name. Each is an array of numbers, or a list of texts such as the objects' labels.
    """

    outline: Any
    arrays: dict[str, Array | list[str]]

    @classmethod
    def of(cls, model: Model) -> "StoredSpecification":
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
