"""Machine instructions that Numba does not offer. For use inside kernels only."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hetsim.support.jit import inline

LANES, STATES_AT_ONCE = 16, 3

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
def _weights_in(context: Any, states: Any, weights: Any, first_state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own, given = (context.make_array(kind)(context, builder, at) for kind, at in zip((states, weights), arguments))
        word, index = ir.IntType(16), ir.IntType(64)
        doubles, words, places = (ir.VectorType(kind, LANES) for kind in (ir.DoubleType(), word, ir.IntType(32)))

        def load(array: Any, first: Any, kind: Any) -> Any:
            return builder.load(builder.bitcast(builder.gep(array.data, [first]), kind.as_pointer()), align=2)

        def across(lanes: Any) -> Any:
            half = LANES
            while half := half // 2:
                turned = ir.Constant(places, [(lane + half) % LANES for lane in range(LANES)])
                lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, turned))
            return builder.extract_element(lanes, index(0))

        def spread(value: Any) -> Any:
            return builder.shuffle_vector(
                builder.insert_element(words(None), value, index(0)), words(None), places(None)
            )

        def add(first: Any, weight: Any) -> None:
            above = builder.sub(load(own, first, words), spread(arguments[2]))
            for step, total in enumerate(sums):
                counted, before = builder.icmp_unsigned("==", above, words([step] * LANES)), builder.load(total)
                builder.store(builder.select(counted, builder.fadd(before, weight), before), total)

        sums = [cgutils.alloca_once_value(builder, doubles(None)) for _ in range(STATES_AT_ONCE)]
        rounds = builder.udiv(builder.sub(own.nitems, index(1)), index(LANES))
        with cgutils.for_range(builder, rounds) as loop:
            first = builder.mul(loop.index, index(LANES))
            add(first, load(given, first, doubles))
        last = builder.sub(own.nitems, index(LANES))  # these overlap the round before
        done = builder.trunc(builder.sub(builder.mul(rounds, index(LANES)), last), word)
        fresh = builder.icmp_unsigned(">=", words(list(range(LANES))), spread(done))
        add(last, builder.select(fresh, load(given, last, doubles), doubles(None)))
        return context.make_tuple(builder, signature.return_type, [across(builder.load(total)) for total in sums])

    return types.UniTuple(types.float64, STATES_AT_ONCE)(states, weights, types.uint16), generate


@inline
def weights_in(states: Any, weights: Any, first_state: Any) -> Any:
    """The total weight in each of a few states, of LANES objects or more.

    LLVM would vectorise this only in an order of its own choosing.
    """
    return _weights_in(states, weights, first_state)
