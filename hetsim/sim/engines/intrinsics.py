"""Machine instructions that Numba does not offer. For use inside kernels only."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hetsim.model.jit import inline


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], shape)
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # read, keep in every level, data

    return types.void(array, types.uint64), generate


@intrinsic
def _select(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choice = builder.select(*arguments)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return types.uint64(types.boolean, types.uint64, types.uint64), generate


@intrinsic
def _mask(context: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        # The empty assembly statement hides from LLVM that the word is all ones or all zeros.
        return builder.asm(ir.FunctionType(word, [word]), "", "=r,0", [builder.sext(arguments[0], word)], False)

    return types.uint64(types.boolean), generate


@inline
def blend(condition: Any, yes: Any, no: Any) -> Any:
    """`select` by bit masks, for the places where LLVM would turn even that into a branch."""
    return no ^ ((yes ^ no) & _mask(condition))


@inline
def select(condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no` as a conditional move. A branch on a random condition is often mispredicted."""
    return _select(condition, yes, no)


@inline
def prefetch(array: Any, index: Any) -> None:
    """Start to fetch array[index] from memory. This is a hint, and never changes a result."""
    _prefetch(array, index)
