"""Machine instructions that Numba does not offer. For use inside kernels only."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hetsim.support.jit import inline

LANES = 16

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


@intrinsic
def _reinterpret(context: Any, value: Any) -> Any:
    result = types.float64 if value == types.uint64 else types.uint64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), generate


@intrinsic
def _lowest_bit(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.uint64(types.uint64), generate


@inline
def lowest_bit(word: Any) -> Any:
    """The place of the lowest bit that is set. There must be one."""
    return _lowest_bit(word)


@inline
def reinterpret(value: Any) -> Any:
    """A float's bits as a word, or a word's as a float."""
    return _reinterpret(value)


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


@intrinsic
def _weight_in(context: Any, states: Any, weights: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, value) for kind, value in zip((states, weights), arguments)
        ]
        doubles, words, index = (
            ir.VectorType(ir.DoubleType(), LANES),
            ir.VectorType(ir.IntType(16), LANES),
            ir.IntType(64),
        )
        zeros, places = ir.Constant(doubles, None), ir.VectorType(ir.IntType(32), LANES)
        single = builder.insert_element(ir.Constant(words, None), arguments[2], index(0))
        wanted = builder.shuffle_vector(single, single, ir.Constant(places, None))
        sums = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, builder.udiv(arrays[0].nitems, index(LANES))) as loop:
            first = builder.mul(loop.index, index(LANES))
            own, weight = (
                builder.load(builder.bitcast(builder.gep(array.data, [first]), kind.as_pointer()), align=2)
                for array, kind in zip(arrays, (words, doubles))
            )
            counted = builder.select(builder.icmp_unsigned("==", own, wanted), weight, zeros)
            builder.store(builder.fadd(builder.load(sums), counted), sums)
        total, half = builder.load(sums), LANES
        while half := half // 2:
            turned = ir.Constant(places, [(lane + half) % LANES for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, turned))
        return builder.extract_element(total, index(0))

    return types.float64(states, weights, types.uint16), generate


@inline
def weight_in(states: Any, weights: Any, state: Any) -> Any:
    """The total weight of the objects in one state. LLVM would vectorise this only in an order of its own choosing."""
    total = _weight_in(states, weights, state)
    for k in range(len(states) - len(states) % LANES, len(states)):
        total += weights[k] * (states[k] == state)
    return total
