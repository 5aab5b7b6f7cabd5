"""Safe and quick use of HDF5: writing a new file, and opening one that may come from anywhere."""

import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hetsim.campaign.storage.parts import WriteError
from hetsim.model.arrays import Array
from hetsim.model.errors import InputError
from hetsim.model.resources import require_memory

FORMAT_VERSION = 1
COMPRESS_ABOVE = 16_384
CHUNK_BYTES = 1 << 19
FILTERS = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
SAFE_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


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
def created(path: Path, draft_path: Path) -> Iterator[h5py.File]:
    """A new result file, which appears at `path` whole or not at all."""
    try:
        with _Draft(draft_path, "w+") as draft:
            try:
                with h5py.File(draft, "w", libver=("v108", "v110")) as file:
                    file.attrs.update(format="hetsim", format_version=FORMAT_VERSION)
                    yield file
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


class Writer:
    """Writes arrays into one group with a dimension scale on every axis, as xarray needs."""

    def __init__(self, parent: Any, name: str, **attributes: Any) -> None:
        self.group = parent.create_group(name)
        self.scales: dict[str, Any] = {}
        set_attributes(self.group, **attributes)

    def axis(self, name: str, values: Any) -> None:
        if len(values) and isinstance(values[0], str):
            values = np.array([text.replace("\0", "") for text in values], h5py.string_dtype())
        self.scales[name] = scale = self._dataset(name, np.asarray(values))
        h5py.h5ds.set_scale(scale, name.encode())

    def long_axis(self, name: str, length: int) -> None:
        """An axis with no coordinates, in netCDF's way. It takes no room."""
        self.scales[name] = scale = self.group.create_dataset(name, (length,), "f4").id
        h5py.h5ds.set_scale(
            scale, f"This is a netCDF dimension but not a netCDF variable.{length:10}".encode()
        )

    def array(self, name: str, values: Array, axes: Sequence[str]) -> None:
        self._attach(self._dataset(name, values.view(np.uint8) if values.dtype == bool else values), axes)

    def empty(self, name: str, dtype: Any, axes: Sequence[str]) -> h5py.Dataset:
        """A compressed array to be filled piece by piece."""
        shape = tuple(self.scales[axis].shape[0] for axis in axes)
        options = {"chunks": _chunks(shape, np.dtype(dtype).itemsize), **FILTERS} if all(shape) else {}
        dataset = self.group.create_dataset(name, shape, dtype, **options)
        self._attach(dataset.id, axes)
        return dataset

    def _dataset(self, name: str, values: Array) -> Any:
        if values.nbytes > COMPRESS_ABOVE and values.dtype != object:
            chunks = _chunks(values.shape, values.itemsize)
            return self.group.create_dataset(name, data=values, chunks=chunks, **FILTERS).id
        # A large campaign is mostly small arrays, and the low-level calls write those three times as fast.
        kind, space = h5py.h5t.py_create(values.dtype, logical=True), h5py.h5s.create_simple(values.shape)
        dataset = h5py.h5d.create(self.group.id, name.encode(), kind, space)
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ascontiguousarray(values))
        return dataset

    def _attach(self, dataset: Any, axes: Sequence[str]) -> None:
        for index, axis in enumerate(axes):
            h5py.h5ds.attach_scale(dataset, self.scales[axis], index)


def _chunks(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Whole trailing axes first, so that a chunk is a run of consecutive values."""
    room, chunks = CHUNK_BYTES // itemsize, []
    for length in reversed(shape):
        chunks.append(max(1, min(length, room)))
        room //= length
    return tuple(reversed(chunks))


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A result file for reading. Whatever fails inside becomes a refusal that names it."""
    if not path.is_file():
        raise InputError(
            f"{path} {'is not a file' if path.exists() else 'does not exist'}. Give a file made by hetsim run."
        )
    try:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file. Give a file made by hetsim run.")
        with _for_reading(path) as file:
            if str(file.attrs.get("format")) != "hetsim":
                raise InputError(
                    f"{path} is an HDF5 file, but not a hetsim result. Give a file made by hetsim run."
                )
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this hetsim reads up to {FORMAT_VERSION}. Upgrade hetsim."
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        if isinstance(error, WriteError):
            raise
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy it again, or run its study again."
        ) from None


def _for_reading(path: Path) -> h5py.File:
    """Result files never change, so they need no lock, which is unreliable on NFS."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # HDF5 insists on the setting of whoever has the file open already, such as xarray
        return h5py.File(path, "r")


def require_self_contained(file: h5py.File) -> None:
    """Refuse a file that would make HDF5 read other files or load plug-ins. No link is followed before this."""
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
    strange = [name for name, kind in links if kind != h5py.h5l.TYPE_HARD]
    for name, _ in [] if strange else links:
        if isinstance(item := h5py.h5o.open(file.id, name), h5py.h5d.DatasetID):
            storage = item.get_create_plist()
            filters = {storage.get_filter(index)[0] for index in range(storage.get_nfilters())}
            if (
                storage.get_external_count()
                or storage.get_layout() == h5py.h5d.VIRTUAL
                or filters - SAFE_FILTERS
            ):
                strange.append(name)
    if strange:
        raise InputError(
            f"{file.filename} points outside itself, at {strange[0].decode(errors='replace')!r}, which no hetsim "
            "result does. Ask for the file as hetsim wrote it."
        )


def read(dataset: h5py.Dataset, index: Any = ()) -> Any:
    """A dataset or some of its first axis, unless the size that it declares would not fit in memory."""
    rows = len(range(len(dataset))[index]) if isinstance(index, slice) else 1
    size = dataset.nbytes if index == () else dataset.nbytes / max(len(dataset), 1) * rows
    require_memory(
        f"Reading {dataset.name}", 2.0 * size, "The file may be damaged; if not, use a larger machine."
    )
    return dataset.asstr()[index].tolist() if dataset.dtype == object else dataset[index]


def set_attributes(item: Any, **values: Any) -> None:
    """As JSON in strings of variable length, to which the limit of 64 KiB on attributes does not apply."""
    for name, value in values.items():
        item.attrs[name] = json.dumps(value, default=np.generic.item)


def attribute(item: Any, name: str) -> Any:
    return json.loads(item.attrs[name])


def write_block(dataset: h5py.Dataset, corner: tuple[int, ...], values: Array) -> None:
    """dataset[corner:corner + values.shape] = values, without the cost of h5py's general indexing."""
    space = dataset.id.get_space()
    space.select_hyperslab(corner, values.shape)
    dataset.id.write(h5py.h5s.create_simple(values.shape), space, np.ascontiguousarray(values))
