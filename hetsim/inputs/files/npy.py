"""NumPy's .npy files, and .npz archives of them."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from hetsim.inputs.files import compression, formats
from hetsim.inputs.files.text import CHUNK
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_OBJECTS, require_at_most


class _Header(NamedTuple):
    shape: tuple[int, ...]
    by_column: bool
    dtype: Any


def members(path: Path) -> list[str]:
    """The arrays in an archive. A .npy file has none."""
    if not compression.first_bytes(path).startswith(b"PK"):
        return []
    return [name.removesuffix(".npy") for name in zipfile.ZipFile(formats.whole(path)).namelist()]


@contextmanager
def _opened(path: Path, name: Any) -> Iterator[IO[bytes]]:
    """The bytes of a .npy file, or of an archive's only or named array."""
    if not (names := members(path)):
        with compression.opened(path) as stream:
            yield stream
        return
    if name not in names and len(names) > 1:
        raise InputError(f"{path} holds the arrays {names}. Set column to one of them, or save that one alone.")
    with formats.through_library(path, ".npz file"), zipfile.ZipFile(formats.whole(path)) as archive:
        yield archive.open(f"{name if name in names else names[0]}.npy")


def read(path: Path, name: str | None = None) -> Array:
    """The array, whose declared size is checked before anything is allocated."""
    with _opened(path, name) as stream:
        shape, by_column, dtype = _header(path, stream)
        require_at_most(f"entries in {path}", math.prod(shape), MAX_OBJECTS)
        values = np.concatenate([np.empty(0, dtype), *_chunks(path, stream, math.prod(shape), dtype)])
    return values.reshape(shape, order="F" if by_column else "C")


def column(path: Path, which: str | int | None, most: int | None = None) -> Iterator[Array]:
    """One column of at `most` so many entries, a chunk at a time. `which` is its number from 1, or an array's name."""
    with _opened(path, which) as stream:
        shape, _, dtype = _header(path, stream)
        if most is not None:
            require_at_most(f"entries in {path}", math.prod(shape), most)
        if math.prod(shape) == max(shape, default=0) and which in (None, 1, *members(path)):
            yield from _chunks(path, stream, math.prod(shape), dtype)
        elif len(shape) == 2 and isinstance(which, int) and 1 <= which <= shape[1]:
            yield read(path)[:, which - 1]
        else:
            raise InputError(f"{path} has shape {shape}: save one column, or set column to its number, from 1.")


def _header(path: Path, stream: IO[bytes]) -> _Header:
    try:
        version = npy_format.read_magic(stream)
        read_header = npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
        shape, by_column, dtype = read_header(stream)
    except (ValueError, SyntaxError) as error:
        raise InputError(f"{path} is a damaged .npy file ({error}). Save it again.") from None
    if dtype.kind not in "biufUS" or not 0 < dtype.itemsize <= CHUNK or min(shape, default=0) < 0:
        raise InputError(f"{path} holds values of type {dtype}: save a plain array of numbers.")
    return _Header(shape, by_column, dtype)


def _chunks(path: Path, stream: IO[bytes], count: int, dtype: Any) -> Iterator[Array]:
    """A little is read at once, so that a size in a header allocates nothing until the data are seen to be there."""
    step = CHUNK // dtype.itemsize
    for start in range(0, count, step):
        size = min(step, count - start) * dtype.itemsize
        if len(content := stream.read(size)) < size:
            raise InputError(f"{path} ends before its {count:,} values do. Save it again.")
        yield np.frombuffer(content, dtype)
