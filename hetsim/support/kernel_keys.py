"""The key of a compiled kernel: a digest of all that is compiled into it.

Numba freezes every helper and constant that a kernel reads, in whichever file it stands. So the key follows the names
in the kernel's code, and those in its helpers' code, to the end. An edit to anything else keeps the key.
A library's functions count by their names, and the caller adds the libraries' versions.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

METHODS: dict[str, Callable[..., Any]] = {}
"""The methods that kernels can call on a NamedTuple, such as `serve`, each with its default implementation.
`jit.kernel_methods` fills this in."""


def kernel_key(function: Callable[..., Any], types: tuple[Any, ...], *surroundings: Any) -> str:
    """The key for arguments of these Numba types. `surroundings` holds the processor and the versions."""
    reader = _Reader(function.__module__.partition(".")[0])
    reader.read((function, types, surroundings))
    return reader.digest.hexdigest()


class _Reader:
    """Digests a value and all that it leads to. What lies outside `package` counts by its name alone."""

    def __init__(self, package: str) -> None:
        self.package = package
        self.digest = hashlib.sha256()
        self.seen: set[Any] = set()

    def read(self, value: Any, names: tuple[str, ...] = ()) -> None:
        """`names` are those in the code that uses `value`. Of a module or a class, only those attributes count."""
        if isinstance(value, numba.types.Type):
            self._note(value)
            if isinstance(value, numba.types.BaseTuple):
                named_tuple = getattr(value, "instance_class", None)
                self.read((named_tuple, *value.types))
        elif isinstance(value, tuple | list):
            self.read(type(value))
            self._note(len(value))
            for item in value:
                self.read(item, names)
        elif isinstance(value, dict):
            self.read(list(value.items()), names)
        elif isinstance(value, np.ndarray):
            self._note(value.dtype, value.shape, value.tobytes())
        elif isinstance(value, ModuleType | type):
            self._read_namespace(value, names)
        elif hasattr(value, "__wrapped__"):  # a compiled function or an intrinsic
            self._note(sorted(getattr(value, "targetoptions", {}).items()))
            self.read(value.__wrapped__)
        elif isinstance(value, FunctionType):
            self._read_function(value)
        else:
            # This is a number or a text. If its repr held an address, the kernel would just be compiled anew.
            self._note(sorted(value, key=repr) if isinstance(value, set | frozenset) else value)

    def _read_namespace(self, space: Any, names: tuple[str, ...]) -> None:
        home = space.__name__ if isinstance(space, ModuleType) else space.__module__
        self._note(home, space.__name__)
        if self._visit((space, names), home):
            # A field's value comes with the argument, so only the other attributes are compiled in.
            used = [name for name in names if name in vars(space) and name not in _fields(space)]
            self.read([getattr(space, name) for name in used], names)
            if isinstance(space, type) and issubclass(space, Enum):
                self._note(list(space))
            if _fields(space):
                self.read(_fields(space))
                # Any helper that is handed the tuple may call these, so all of them count.
                self.read([vars(space)[name] for name in sorted(METHODS) if name in vars(space)])

    def _read_function(self, function: FunctionType) -> None:
        self._note(function.__module__, function.__qualname__)
        if not self._visit(function, function.__module__):
            return
        codes = list(_codes(function.__code__))
        for code in codes:
            docstring = function.__doc__ or code  # which is left out
            constants = [own for own in code.co_consts if not inspect.iscode(own) and own != docstring]
            self.read((code.co_code, code.co_names, code.co_varnames[: code.co_argcount], constants))
        names = tuple(dict.fromkeys(name for code in codes for name in code.co_names))
        self.read([function.__globals__[name] for name in names if name in function.__globals__], names)
        self.read([cell.cell_contents for cell in function.__closure__ or ()], names)
        self.read(
            (function.__defaults__, function.__kwdefaults__, [METHODS[name] for name in names if name in METHODS])
        )

    def _visit(self, value: Any, home: str) -> bool:
        """Mark a value as read. Returns False if it was so already, or if it is not the package's own."""
        if home.partition(".")[0] != self.package or value in self.seen:
            return False
        self.seen.add(value)
        return True

    def _note(self, *values: Any) -> None:
        self.digest.update(repr(values).encode())


def _fields(space: Any) -> tuple[str, ...]:
    return getattr(space, "_fields", ()) if isinstance(space, type) else ()


def _codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if inspect.iscode(constant):
            yield from _codes(constant)
