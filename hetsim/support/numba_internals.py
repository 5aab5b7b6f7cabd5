"""Every use of a name that Numba keeps private. Each one saves time, and changes no result.

A Numba that is newer than the tested one may have changed those names, so it compiles in its own public, slower way.
Keeping kernels on disk is still tried there, since a failure to keep or load one only means that it is compiled again.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numba
from numba.extending import intrinsic

NEWEST_TESTED_NUMBA = (0, 68)
IS_TESTED = numba.version_info.short <= NEWEST_TESTED_NUMBA


def options(*, allocates: bool, called_from_python: bool, own_machine_code: bool) -> dict[str, Any]:
    """The options of `numba.njit` that leave out what a function does not need.

    Without Numba's runtime a function cannot allocate, and handing an array to a helper costs no atomic count.
    """
    if not IS_TESTED:
        return {}
    chosen = {"_nrt": allocates, "no_cfunc_wrapper": True, "no_cpython_wrapper": not called_from_python}
    return chosen if own_machine_code else chosen | {"pipeline_class": _HelperCompiler}


if IS_TESTED:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class _HelperCompiler(Compiler):
        """Compiles a helper only as far as the kernels that call it need.

        Numba optimises every function in full and makes machine code for it, and does both again for each caller.
        A helper's own machine code never runs, since Python cannot call it, so the helper is left as LLVM code.
        """

        def compile_extra(self, function: Any) -> Any:
            self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    class _UnfinishedLibrary(JITCodeLibrary):
        """LLVM code that can be linked into a kernel, which then optimises it."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        @property
        def codegen(self) -> Any:
            """Numba would write the address of the function's globals into machine code that does not exist."""
            return _WithoutEnvironment(self._codegen)


class _WithoutEnvironment:
    """Numba's code generator, but for that one step."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


def machine_address(function: Any, types: tuple[Any, ...]) -> int:
    """Where a function's machine code starts, for arguments of these types."""
    function.compile(types)
    compiled = function.overloads[types]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call_machine_address(typing_context: Any, address: Any, arguments: Any) -> Any:
    """In a kernel, call the function at a `machine_address` with a tuple of arguments. It returns a bool."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, types = context.call_conv, arguments.types
        function = builder.inttoptr(values[0], convention.get_function_type(numba.boolean, types).as_pointer())
        unpacked = [builder.extract_value(values[1], place) for place in range(len(types))]
        return convention.call_function(builder, function, numba.boolean, types, unpacked)[1]

    return numba.boolean(address, arguments), generate


class Store(Protocol):
    """Keeps one kernel's compiled versions, by the types of the arguments and by the processor."""

    def load(self, types: tuple[Any, ...], processor: Any, rebuild: Callable[[bytes], Any]) -> Any: ...

    def save(self, types: tuple[Any, ...], processor: Any, code: bytes) -> None: ...


def keep_in(store: Store, kernel: Any) -> None:
    """Have Numba look in `store` before it compiles a version of the kernel, and save the version there afterwards."""
    kernel._cache = _Cache(store)


class _Cache:
    """A `Store`, with the methods that Numba calls on a cache."""

    cache_path = None

    def __init__(self, store: Store) -> None:
        self.store = store

    def load_overload(self, types: Any, context: Any, *_: Any) -> Any:
        def rebuild(code: bytes) -> Any:
            compiled = numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(code))
            return compiled if tuple(compiled.signature.args) == tuple(types) else None

        with suppress(Exception):
            context.refresh()
            return self.store.load(tuple(types), context.codegen().magic_tuple(), rebuild)
        return None

    def save_overload(self, types: Any, compiled: Any, *_: Any) -> None:
        with suppress(Exception):
            if not compiled.library.has_dynamic_globals:  # such code holds addresses of this process
                code = numba.core.serialize.dumps(compiled._reduce())
                self.store.save(tuple(types), compiled.codegen.magic_tuple(), code)

    def flush(self) -> None:
        pass
