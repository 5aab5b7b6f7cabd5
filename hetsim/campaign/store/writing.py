"""Writing a new HDF5 file, safely and quickly."""

import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hetsim.campaign.store.parts import WriteError
from hetsim.support.arrays import Array

FORMAT_VERSION = 4
COMPRESS_ABOVE = 16_384
"""Bytes. A smaller array would save less than the index of its chunks takes."""
CHUNK_BYTES = 1 << 19
"""Two chunks fit in HDF5's default cache of 1 MiB, so that a chunk which is written in pieces is compressed once."""
SHARE_UP_TO = 2_000
"""Entries. A longer axis or array is not compared with earlier ones, since its header is a small part of its cost."""
TEXT = h5py.string_dtype()
SCALES = h5py.vlen_dtype(h5py.ref_dtype)
USERS = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.uint32)], align=True)
"""The types of the two attributes that HDF5's specification of dimension scales prescribes."""


class _Draft(io.FileIO):
    """A file that hides a failed write from HDF5, which can crash when it cannot close a file.

    `failure` holds the first error, for the caller to raise once HDF5 has let go of the file.
    """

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
    """The root group of a new result file, which is written at `draft_path` and renamed to `path` once it is whole.

    Raises:
        WriteError: If the disk refuses. An older file at `path` is then untouched.
    """
    try:
        with _Draft(draft_path, "w+") as draft:
            try:
                with h5py.File(draft, "w", libver=("v108", "v110")) as file:
                    file.attrs.update(format="hetsim", format_version=FORMAT_VERSION)
                    root = Writer(file["/"].id, _Shared())
                    yield root
                    root.finish_shared_axes()
            finally:
                if draft.failure is not None:
                    raise draft.failure
            os.fsync(draft.fileno())
        os.replace(draft_path, path)
    except OSError as error:
        raise WriteError.of(path, error) from None
    finally:
        draft_path.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Make a rename last through a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@dataclass(eq=False)
class _Scale:
    """A dimension scale: HDF5's name for an axis. `users` holds a (reference, axis) pair for each array on it."""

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
    them repeat, so groups link to one copy until the next `finish_shared_axes`.
    """

    def __init__(self, group: Any, shared: _Shared) -> None:
        self._group, self._shared = group, shared
        self._scales: dict[str, _Scale] = {}

    def child(self, name: str, **attributes: Any) -> "Writer":
        """A new group within this one."""
        child = Writer(h5py.h5g.create(self._group, name.encode()), self._shared)
        child.annotate(**attributes)
        return child

    def finish_shared_axes(self) -> None:
        """Give each axis so far its list of arrays, all at once. HDF5's own call would rewrite it for every array."""
        for scale in self._shared.scales.values():
            _set_attribute(scale.dataset, "REFERENCE_LIST", np.array(scale.users, USERS))
        self._shared.scales.clear()
        self._shared.arrays.clear()

    def annotate(self, **attributes: Any) -> None:
        """Set attributes, as JSON. Strings of variable length are exempt from HDF5's limit of 64 KiB."""
        for name, value in attributes.items():
            _set_attribute(self._group, name, np.array(json.dumps(value, default=np.generic.item), TEXT))

    def axis(self, name: str, values: Any) -> None:
        """An axis with these coordinates. A number stands for that many, with no coordinates and no room taken."""
        content: object
        if isinstance(values, int):
            length = content = values
        else:
            length = len(values)
            content = tuple(values) if length <= SHARE_UP_TO else object()  # a new object equals no other
        key = (name, content)
        if key in self._shared.scales:
            h5py.h5o.link(self._shared.scales[key].dataset, self._group, name.encode())
        else:
            dataset = self._new_scale(name, values)
            self._shared.scales[key] = _Scale(dataset, length, _reference(dataset))
        self._scales[name] = self._shared.scales[key]

    def array(self, name: str, values: Array, axes: Sequence[str]) -> None:
        """Write an array on the named axes. An axis that this group lacks is made without coordinates."""
        for axis, length in zip(axes, values.shape):
            if axis not in self._scales:
                self.axis(axis, length)
        if values.dtype == bool:
            values = values.view(np.uint8)
        key = None
        if values.dtype.kind in "iu" and values.size <= SHARE_UP_TO:  # whole numbers are the ones that repeat
            key = (name, values.dtype, values.tobytes(), *(self._scales[axis] for axis in axes))
        if key in self._shared.arrays:
            h5py.h5o.link(self._shared.arrays[key], self._group, name.encode())
            return
        dataset = self._filled(name, values)
        self._attach(dataset, axes)
        if key is not None:
            self._shared.arrays[key] = dataset

    def empty(self, name: str, dtype: Any, axes: Sequence[str]) -> Any:
        """A compressed array, to be filled with `write_block`."""
        shape = tuple(self._scales[axis].length for axis in axes)
        storage = _compression(shape, np.dtype(dtype).itemsize) if all(shape) else None
        dataset = self._dataset(name, np.dtype(dtype), shape, storage)
        self._attach(dataset, axes)
        return dataset

    def _new_scale(self, name: str, values: Any) -> Any:
        if isinstance(values, int):
            dataset = self._dataset(name, np.dtype("f4"), (values,))
            name = f"This is a netCDF dimension but not a netCDF variable.{values:10}"  # as netCDF spells it
        elif isinstance(values[0], str):
            dataset = self._filled(name, text_array(values))
        else:
            dataset = self._filled(name, np.arange(len(values)) if isinstance(values, range) else values)
        h5py.h5ds.set_scale(dataset, name.encode())
        return dataset

    def _filled(self, name: str, values: Array) -> Any:
        if values.dtype == TEXT or not values.size:
            storage = None
        elif values.nbytes > COMPRESS_ABOVE:
            storage = _compression(values.shape, values.itemsize)
        else:
            storage = _in_header()
        dataset = self._dataset(name, values.dtype, values.shape, storage)
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ascontiguousarray(values), _types(values.dtype).in_memory)
        return dataset

    def _dataset(self, name: str, dtype: np.dtype, shape: tuple[int, ...], storage: Any = None) -> Any:
        return h5py.h5d.create(self._group, name.encode(), _types(dtype).in_file, _space(shape), dcpl=storage)

    def _attach(self, dataset: Any, axes: Sequence[str]) -> None:
        """Point a dataset at its axes, and note it among their users."""
        reference, scales = _reference(dataset), np.empty(len(axes), SCALES)
        for index, axis in enumerate(axes):
            self._scales[axis].users.append((reference, index))
            scales[index] = np.array([self._scales[axis].reference], h5py.ref_dtype)
        _set_attribute(dataset, "DIMENSION_LIST", scales)


def _reference(dataset: Any) -> Any:
    return h5py.h5r.create(dataset, b".", h5py.h5r.OBJECT)


def _set_attribute(item: Any, name: str, value: Array) -> None:
    types = _types(value.dtype, str(value.dtype.metadata))
    h5py.h5a.create(item, name.encode(), types.in_file, _space(value.shape)).write(value, types.in_memory)


def text_array(texts: Sequence[str]) -> Array:
    """Texts as HDF5 stores them. It would end each one at a null character, so those are dropped."""
    return np.array([text.replace("\0", "") for text in texts], TEXT)


def write_block(dataset: Any, corner: tuple[int, ...], values: Array) -> None:
    """dataset[corner : corner + values.shape] = values."""
    space = dataset.get_space()
    space.select_hyperslab(corner, values.shape)
    dataset.write(_space(values.shape), space, np.ascontiguousarray(values), _types(values.dtype).in_memory)


class _Types(NamedTuple):
    in_file: Any
    in_memory: Any


@lru_cache
def _types(dtype: np.dtype, metadata: str = "") -> _Types:
    """HDF5's types for a dtype. Dtypes of Python objects all compare equal, so the cache needs their `metadata`."""
    return _Types(h5py.h5t.py_create(dtype, logical=True), h5py.h5t.py_create(dtype))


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
