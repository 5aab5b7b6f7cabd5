"""Small array helpers."""

import math
from collections.abc import Iterable, Sequence, Sized
from functools import cache
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
HUGE_PAGE = 1 << 21
"""The bytes in a huge page of Linux."""


def widened(values: Array, size: int) -> Array:
    """`values` with zeros appended, so that its last axis has at least `size` entries."""
    if values.shape[-1] >= size:
        return values
    wide = np.zeros((*values.shape[:-1], size), values.dtype)
    wide[..., : values.shape[-1]] = values
    return wide


def same_width(first: Array, second: Array) -> tuple[Array, Array]:
    """Both arrays on the longer last axis. Methods see an unbounded queue up to different lengths."""
    return widened(first, second.shape[-1]), widened(second, first.shape[-1])


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> Array:
    """An array that starts on a cache line, as vector instructions like, or on a huge page if it is large.

    NumPy asks Linux for huge pages from 4 MiB on. They save most of the cost of an access at random.
    """
    size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
    boundary = HUGE_PAGE if size > HUGE_PAGE // 2 else 64
    memory = np.zeros(size + 2 * boundary, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.__array_interface__["data"][0] % boundary)


@cache
def reuse_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, by freeing one large block.

    glibc returns freed memory to the system once it holds more than twice the largest block that was ever freed.
    Faulting those pages in again took a quarter of the time of short replicas.
    """
    np.empty(30 << 20, np.uint8)


def aligned_copy(array: Array) -> Array:
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def packed(arrays: Sequence[Array]) -> tuple[Array, tuple[Array, ...]]:
    """Copies that lie in one array of bytes, so that all can be restored at once: (the bytes, the copies)."""
    starts = np.cumsum([0, *(-(-array.nbytes // 64) * 64 for array in arrays)]).tolist()
    memory = aligned_zeros(starts[-1], np.uint8)
    copies: tuple[Array, ...] = tuple(np.ndarray(a.shape, a.dtype, memory, start) for a, start in zip(arrays, starts))
    for duplicate, array in zip(copies, arrays):
        duplicate[...] = array
    return memory, copies


def group(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Group the positions that agree in every column: (one position of each group, each one's group)."""
    rest = iter(columns)
    first = next(rest)
    if len(first) <= 64:  # sorting so few tuples is faster than some calls of NumPy for each column
        return _small_groups([column.tolist() for column in (first, *rest)])
    codes = np.zeros(len(first), np.int64)
    for column in chain([first], rest):
        if column.min() == column.max():
            continue
        values, own = np.unique(column, return_inverse=True)
        if len(values) == len(column):
            return np.arange(len(column)), np.arange(len(column))
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1] if codes.any() else own
    members = np.empty(codes.max() + 1, np.int64)
    members[codes] = np.arange(len(codes))
    return members, codes


def _small_groups(columns: list[list[Any]]) -> tuple[Array, Array]:
    """What `group` returns, in the same order."""
    rows = list(zip(*columns))
    last = {row: position for position, row in enumerate(rows)}
    keeps_order = any(len(set(column)) == len(rows) for column in columns)
    numbers = {row: number for number, row in enumerate(rows if keeps_order else sorted(last))}
    return np.array([last[row] for row in numbers]), np.array([numbers[row] for row in rows])


def apportion(shares: Array, total: int) -> Array:
    """Whole numbers that sum to `total`, in proportion to `shares`, by largest remainder."""
    quotas = shares * (total / shares.sum())
    counts = np.floor(quotas).astype(np.int64)
    counts[np.argsort(counts - quotas, kind="stable")[: total - counts.sum()]] += 1
    return counts


def firsts(lists: Sequence[Sized]) -> Array:
    """Where each list starts when they are put end to end, and where the last stops."""
    return np.cumsum([0, *map(len, lists)]).astype(np.uint64)
