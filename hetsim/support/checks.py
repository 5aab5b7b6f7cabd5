"""Argument checks. Each returns the clean value, or raises an error that names the argument."""

import reprlib
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_OBJECTS, MAX_TIMES, require_at_most


def shown(value: Any) -> str:
    """A short text for a value in a message."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= 1000:
        value = value.tolist()
    return reprlib.repr(value)


def _is_real(value: Any) -> bool:
    """Python counts True as a number, and NumPy a time span."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def require_unmasked(name: str, values: Any) -> None:
    """NumPy drops a mask when it converts an array or a list of rows, which would bring the hidden values back."""
    has_rows = isinstance(values, list | tuple) and len(values) > 0 and isinstance(values[0], np.ndarray)
    if any(isinstance(row, np.ma.MaskedArray) and row.mask.any() for row in (values if has_rows else [values])):
        raise InputError(
            f"{name} has masked entries. Say what they are, as with .filled(0), or leave them out with .compressed()."
        )


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative, or that is above zero."""
    if isinstance(value, timedelta | np.timedelta64):
        raise InputError(
            f"{name} = {value} is a time span. Give a number in the model's unit of time, as with "
            "span / np.timedelta64(1, 's')."
        )
    if not _is_real(value) or not 0 <= value < 1e300 or (positive and value == 0):
        bound = "above 0" if positive else "of 0 or more"
        raise InputError(f"{name} = {shown(value)}: give a finite number {bound}.")
    return float(value)


def whole(name: str, value: Any, *, least: int = 0) -> int:
    """A whole number. 1e6 counts as one."""
    if not _is_real(value) or not least <= value < np.inf or int(value) != value:
        raise InputError(f"{name} = {shown(value)}: give a whole number of {least} or more.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not _is_real(value) or not 0 < float(value) < 1:
        raise InputError(f"{name} = {shown(value)}: give a number between 0 and 1, such as 0.95.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} = {shown(value)}: give true or false.")
    return bool(value)


def numbers(name: str, values: Any, *, signed: bool = False) -> Array:
    """A read-only copy of an array of finite numbers, none negative unless `signed`."""
    require_unmasked(name, values)
    try:
        if np.asarray(values).dtype.kind not in "biufO" or values is None:
            raise TypeError
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} = {shown(values)}: give numbers, in rows of equal length.") from None
    bad = ~np.isfinite(array) if signed else ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        where = np.unravel_index(bad.argmax(), array.shape)
        index = f"[{', '.join(map(str, where))}]" if where else ""
        need = "finite" if signed else "finite and not negative"
        raise InputError(f"{name}{index} = {array[where]:g}: every value must be {need}.")
    array.flags.writeable = False
    return array


def vector(name: str, values: Any, size: int | None = None) -> Array:
    """One number for each object. When `size` is known, a single number stands for all."""
    array = numbers(name, values)
    if size is not None and array.ndim == 0:
        return np.full(size, array)
    if array.ndim != 1 or array.size == 0 or size not in (None, array.size):
        need = "a flat list of at least one number" if size is None else f"one number, or a list of {size}"
        raise InputError(f"{name} has shape {array.shape}: give {need}.")
    require_at_most(f"entries in {name}", array.size, MAX_OBJECTS)
    return array


def rates(name: str, values: Any, *, may_all_be_zero: bool = False) -> Array:
    """One rate for each object. Rates that will be divided by their sum must not all be zero."""
    array = vector(name, values)
    if not (array.any() or may_all_be_zero):
        raise InputError(f"{name} = {shown(array)}: all are zero. Give at least one positive rate.")
    if array.max() > 1e300 / array.size:
        raise InputError(f"{name} reach {array.max():g}, and their sum overflows. Use a shorter time unit.")
    return array


def wholes(name: str, values: Any, size: int | None = None, *, least: int = 0) -> Array:
    """A list of whole numbers."""
    array = vector(name, values, size)
    if array.max(initial=0) >= 2**53:
        raise InputError(f"{name} holds {array.max():g}, and floats count exactly only below 9e15: give a smaller one.")
    bad = (array != np.floor(array)) | (array < least)
    if bad.any():
        raise InputError(f"{name}[{bad.argmax()}] = {array[bad.argmax()]:g}: give a whole number of {least} or more.")
    return array.astype(np.int64)


def matrix(name: str, values: Any, size: int | None = None) -> sparse.csr_array:
    """A square matrix of rates, dense or sparse, as a tidy sparse copy."""
    if not sparse.issparse(values):
        values = numbers(name, values)
    shape = values.shape
    if len(shape) != 2 or shape[0] != shape[1] or size not in (None, shape[0]):
        need = "a square matrix" if size is None else f"a {size} by {size} matrix"
        raise InputError(f"{name} has shape {shape}: give {need}.")
    entries = sparse.coo_array(values, dtype=float)
    bad = ~(np.isfinite(entries.data) & (entries.data >= 0))
    if bad.any():
        at = bad.argmax()
        raise InputError(
            f"{name}[{entries.row[at]}, {entries.col[at]}] = {entries.data[at]:g}: "
            "every value must be finite and not negative."
        )
    tidy = entries.tocsr(copy=True)
    tidy.eliminate_zeros()
    return tidy


def times(values: Any) -> Array | None:
    """Output times in increasing order, or None for the steady state."""
    if values is None:
        return None
    array = numbers("times", values)
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"times = {shown(values)}: give a list of times, or none for the steady state.")
    require_at_most("output times", array.size, MAX_TIMES)
    falls = np.flatnonzero(np.diff(array) <= 0)
    if falls.size:
        at = falls[0] + 1
        raise InputError(
            f"times[{at}] = {array[at]:g} does not come after {array[at - 1]:g}: give times in increasing order."
        )
    return array
