"""Machine instructions that Numba does not offer. For use inside kernels only."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hetsim.support.jit import inline

# Now, and not when compiling: a cached kernel brings its assembly into any new kernel that calls it.
binding.initialize_native_asmparser()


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
def _select_below(context: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not builder.module.triple.startswith("x86_64"):
            return builder.select(builder.icmp_unsigned("<", *arguments[:2]), *arguments[2:])
        shape = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 4)
        return builder.asm(shape, "cmpq $2, $1\ncmovbq $3, $0", "=r,r,r,r,0,~{flags}", arguments, side_effect=False)

    return types.uint64(*[types.uint64] * 4), generate


@inline
def select_below(left: Any, right: Any, yes: Any, no: Any) -> Any:
    """`select(left < right, yes, no)` in assembly, for the places where LLVM would make a branch of even that."""
    return _select_below(left, right, yes, no)


@inline
def select(condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no` as a conditional move. A branch on a random condition is often mispredicted."""
    return _select(condition, yes, no)


@inline
def prefetch(array: Any, index: Any) -> None:
    """Start to fetch array[index] from memory. This is a hint, and never changes a result."""
    _prefetch(array, index)
