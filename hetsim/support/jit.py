"""The decorators that compile functions with Numba. Kernels are kept on disk; see `kernel_cache.py`."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import overload, overload_method

from hetsim.support import kernel_keys, numba_internals
from hetsim.support.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

PACKAGE = Path(__file__).parent.parent
_COMMON = {"nogil": True, "error_model": "numpy"}
_HELPER = _COMMON | numba_internals.options(allocates=False, called_from_python=False, own_machine_code=False)
_parts: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and cannot allocate arrays."""
    return _cached(function, allocates=False, called_from_python=True)


def allocating_kernel(function: Function) -> Function:
    """Like `kernel`, for code that makes arrays of its own."""
    return _cached(function, allocates=True, called_from_python=True)


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it."""
    return numba.njit(function, forceinline=True, **_HELPER)


def subroutine(function: Function) -> Function:
    """Compile a helper that only kernels call, and that need not be inlined.

    Unlike a `kernel` it gets no entry from Python, which is slow to compile for arguments that hold many arrays.
    """
    return numba.njit(function, **_HELPER)


def separate(function: Function) -> Function:
    """Compile a large part of a kernel on its own, and only if it is needed. Kernels reach it by `call_at`.

    An ordinary call would compile the part whether it runs or not, and optimise it once more for each caller.
    All such parts take arguments of the same types, and return a bool.
    """
    _parts.append(_cached(function, allocates=False, called_from_python=False))
    return _parts[-1]


def address_of(part: Any, *arguments: Any) -> int:
    """A number above 0, by which `call_at` finds a `separate` part for arguments of the same types as these."""
    if numba_internals.IS_TESTED:
        return numba_internals.machine_address(part, tuple(map(numba.typeof, arguments)))
    return _parts.index(part) + 1


def _call_numbered(number: int, arguments: tuple[Any, ...]) -> Any:
    """`call_at` by Numba's public means, which compile every part into the caller."""
    return _parts[number - 1](*arguments)


@overload(_call_numbered, strict=False)
def _call_numbered_in_a_kernel(number: Any, arguments: Any) -> Any:
    def among(parts: list[Any]) -> Any:
        last, count = parts[-1], len(parts)
        if count == 1:
            return lambda number, arguments: last(*arguments)
        earlier = numba.njit(among(parts[:-1]))
        return lambda number, arguments: last(*arguments) if number == count else earlier(number, arguments)

    return among(_parts)


call_at = numba_internals.call_machine_address if numba_internals.IS_TESTED else _call_numbered
"""In a kernel, `call_at(address, arguments)` calls a `separate` part with a tuple of arguments."""


def kernel_methods(*methods: Callable[..., Any]) -> None:
    """Let kernels call these methods of a protocol on any NamedTuple. Each is compiled into its caller.

    One loop can then serve many models. A tuple that lacks a method gets the protocol's own, which does nothing.
    """
    options = _HELPER | {"forceinline": True}
    for method in methods:
        kernel_keys.METHODS[method.__name__] = method
        register = overload_method(numba.types.BaseNamedTuple, method.__name__, jit_options=options, strict=False)
        register(_finder(method))


def _finder(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)  # Numba reads the signature
    def find(owner: Any, *arguments: Any) -> Any:
        return getattr(owner.instance_class, method.__name__, method)

    return find


def _cached(function: Callable[..., Any], **needs: bool) -> Any:
    compiled = numba.njit(function, **_COMMON, **numba_internals.options(own_machine_code=True, **needs))
    numba_internals.keep_in(KernelCache(compiled, PACKAGE), compiled)
    return compiled
