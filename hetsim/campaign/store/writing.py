"""Writing a new HDF5 file, safely and quickly."""

import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hetsim.campaign.store.parts import WriteError
from hetsim.support.arrays import Array

FORMAT_VERSION = 2
COMPRESS_ABOVE = 16_384
CHUNK_BYTES = 1 << 19
SHARE_UP_TO = 2_000
TEXT = h5py.string_dtype()
SCALES = h5py.vlen_dtype(h5py.ref_dtype)
USERS = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.uint32)], align=True)
"""The types of the two attributes that HDF5's specification of dimension scales prescribes."""


class _Draft(io.FileIO):
    """Keeps a failed write from HDF5, which can crash when it cannot close a file. `failure` holds it instead."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) or 0 :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def created(path: Path, draft_path: Path) -> Iterator["Writer"]:
    """A new result file, which appears at `path` whole or not at all."""
    try:
        with _Draft(draft_path, "w+") as draft:
            try:
                with h5py.File(draft, "w", libver=("v108", "v110")) as file:
                    file.attrs.update(format="hetsim", format_version=FORMAT_VERSION)
                    yield (root := Writer(file["/"].id, _Shared()))
                    root.settle()
            finally:
                if draft.failure is not None:
                    raise draft.failure
            os.fsync(draft.fileno())
        os.replace(draft_path, path)
    except OSError as error:
        raise WriteError.of(path, error) from None
    finally:
        draft_path.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@dataclass(eq=False)
class _Scale:
    """`users` holds a (reference, axis) pair for each array that has this scale."""

    dataset: Any
    length: int
    reference: Any
    users: list[tuple[Any, int]] = field(default_factory=list)


@dataclass
class _Shared:
    """The axes and small arrays that a later group may link to, by their name and content."""

    scales: dict[tuple[str, Any], _Scale] = field(default_factory=dict)
    arrays: dict[tuple[Any, ...], Any] = field(default_factory=dict)


class Writer:
    """Writes arrays into one group with a dimension scale on every axis, as xarray needs.

    A large campaign is mostly small arrays, on which h5py's low-level calls are three times as fast. Many of
    them repeat, so groups link to one copy until the next `settle`.
    """

    def __init__(self, group: Any, shared: _Shared) -> None:
        self._group, self._shared = group, shared
        self._scales: dict[str, _Scale] = {}

    def child(self, name: str, **attributes: Any) -> "Writer":
        child = Writer(h5py.h5g.create(self._group, name.encode()), self._shared)
        child.annotate(**attributes)
        return child

    def settle(self) -> None:
        """Give each scale so far the list of its users, which HDF5's own call would rewrite for every one."""
        for scale in self._shared.scales.values():
            _set_attribute(scale.dataset, "REFERENCE_LIST", np.array(scale.users, USERS))
        self._shared.scales.clear()
        self._shared.arrays.clear()

    def annotate(self, **attributes: Any) -> None:
        """As JSON in strings of variable length, to which the limit of 64 KiB on attributes does not apply."""
        for name, value in attributes.items():
            _set_attribute(self._group, name, np.array(json.dumps(value, default=np.generic.item), TEXT))

    def axis(self, name: str, values: Any) -> None:
        """An axis with these coordinates. A number stands for that many, with no coordinates and no room taken."""
        length = values if isinstance(values, int) else len(values)
        key = (name, values if isinstance(values, int) else tuple(values) if length <= SHARE_UP_TO else object())
        if key in self._shared.scales:
            h5py.h5o.link(self._shared.scales[key].dataset, self._group, name.encode())
        else:
            dataset = self._new_scale(name, values)
            self._shared.scales[key] = _Scale(dataset, length, _reference(dataset))
        self._scales[name] = self._shared.scales[key]

    def array(self, name: str, values: Array, axes: Sequence[str]) -> None:
        """Axes that have not been given are made without coordinates."""
        for axis, length in zip(axes, values.shape):
            if axis not in self._scales:
                self.axis(axis, length)
        values, key = values.view(np.uint8) if values.dtype == bool else values, None
        if values.dtype.kind in "iu" and values.size <= SHARE_UP_TO:  # whole numbers are the ones that repeat
            key = (name, values.dtype, values.tobytes(), *(self._scales[axis] for axis in axes))
        if key in self._shared.arrays:
            h5py.h5o.link(self._shared.arrays[key], self._group, name.encode())
            return
        self._attach(dataset := self._filled(name, values), axes)
        if key is not None:
            self._shared.arrays[key] = dataset

    def empty(self, name: str, dtype: Any, axes: Sequence[str]) -> Any:
        """A compressed array, to be filled with `write_block`."""
        shape = tuple(self._scales[axis].length for axis in axes)
        storage = _compression(shape, np.dtype(dtype).itemsize) if all(shape) else None
        self._attach(dataset := self._dataset(name, np.dtype(dtype), shape, storage), axes)
        return dataset

    def _new_scale(self, name: str, values: Any) -> Any:
        if isinstance(values, int):
            dataset = self._dataset(name, np.dtype("f4"), (values,))
            name = f"This is a netCDF dimension but not a netCDF variable.{values:10}"
        elif isinstance(values[0], str):
            dataset = self._filled(name, np.array([text.replace("\0", "") for text in values], TEXT))
        else:
            dataset = self._filled(name, np.arange(len(values)) if isinstance(values, range) else values)
        h5py.h5ds.set_scale(dataset, name.encode())
        return dataset

    def _filled(self, name: str, values: Array) -> Any:
        if values.dtype == TEXT or not values.size:
            storage = None
        else:
            storage = _compression(values.shape, values.itemsize) if values.nbytes > COMPRESS_ABOVE else _in_header()
        dataset = self._dataset(name, values.dtype, values.shape, storage)
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ascontiguousarray(values), _types(values.dtype)[1])
        return dataset

    def _dataset(self, name: str, dtype: np.dtype, shape: tuple[int, ...], storage: Any = None) -> Any:
        return h5py.h5d.create(self._group, name.encode(), _types(dtype)[0], _space(shape), dcpl=storage)

    def _attach(self, dataset: Any, axes: Sequence[str]) -> None:
        reference, scales = _reference(dataset), np.empty(len(axes), SCALES)
        for index, axis in enumerate(axes):
            self._scales[axis].users.append((reference, index))
            scales[index] = np.array([self._scales[axis].reference], h5py.ref_dtype)
        _set_attribute(dataset, "DIMENSION_LIST", scales)


def _reference(dataset: Any) -> Any:
    return h5py.h5r.create(dataset, b".", h5py.h5r.OBJECT)


def _set_attribute(item: Any, name: str, value: Array) -> None:
    stored, in_memory = _types(value.dtype, str(value.dtype.metadata))
    h5py.h5a.create(item, name.encode(), stored, _space(value.shape)).write(value, in_memory)


def write_block(dataset: Any, corner: tuple[int, ...], values: Array) -> None:
    """dataset[corner : corner + values.shape] = values."""
    space = dataset.get_space()
    space.select_hyperslab(corner, values.shape)
    dataset.write(_space(values.shape), space, np.ascontiguousarray(values), _types(values.dtype)[1])


@lru_cache
def _types(dtype: np.dtype, metadata: str = "") -> tuple[Any, Any]:
    """HDF5's types in the file and in memory. `metadata` tells apart dtypes of Python objects, which compare equal."""
    return h5py.h5t.py_create(dtype, logical=True), h5py.h5t.py_create(dtype)


@lru_cache
def _space(shape: tuple[int, ...]) -> Any:
    return h5py.h5s.create_simple(shape)


@lru_cache
def _in_header() -> Any:
    """A small array goes in its own header, which saves a write and puts it under the header's checksum."""
    storage = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    storage.set_layout(h5py.h5d.COMPACT)
    storage.set_obj_track_times(False)
    return storage


@lru_cache
def _compression(shape: tuple[int, ...], itemsize: int) -> Any:
    """Shuffle, gzip and a checksum, which every HDF5 library can read."""
    storage = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    storage.set_chunk(_chunks(shape, itemsize))
    storage.set_shuffle()
    storage.set_deflate(1)
    storage.set_fletcher32()
    return storage


def _chunks(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Whole trailing axes first, so that a chunk is a run of consecutive values."""
    room, chunks = CHUNK_BYTES // itemsize, []
    for length in reversed(shape):
        chunks.append(max(1, min(length, room)))
        room //= length
    return tuple(reversed(chunks))
