"""Small array helpers."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
HUGE_PAGE = 1 << 21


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


def aligned_copy(array: Array) -> Array:
    """A copy that starts on a cache line, as vector instructions like, or on a huge page if it is large.

    NumPy asks Linux for huge pages from 4 MiB on. They save most of the cost of an access at random.
    """
    boundary = HUGE_PAGE if array.nbytes > HUGE_PAGE // 2 else 64
    memory = np.empty(array.nbytes + 2 * boundary, np.uint8)
    start = -memory.ctypes.data % boundary
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def group(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Group the positions that agree in every column: (one position of each group, each one's group)."""
    codes: Any = None
    for column in columns:
        if codes is None:
            codes = np.zeros(len(column), np.int64)
        if column.min() == column.max():
            continue
        values, own = np.unique(column, return_inverse=True)
        if len(values) == len(column):
            return np.arange(len(column)), np.arange(len(column))
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1] if codes.any() else own
    members = np.empty(codes.max() + 1, np.int64)
    members[codes] = np.arange(len(codes))
    return members, codes


def apportion(shares: Array, total: int) -> Array:
    """Whole numbers that sum to `total`, in proportion to `shares`, by largest remainder."""
    quotas = shares * (total / shares.sum())
    counts = np.floor(quotas).astype(np.int64)
    counts[np.argsort(counts - quotas, kind="stable")[: total - counts.sum()]] += 1
    return counts
