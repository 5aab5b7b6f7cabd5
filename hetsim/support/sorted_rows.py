"""Short rows of floats in falling order, which are searched and changed LANES entries at once. For kernels only.

A heap or a loop over single entries would take a branch that the processor cannot predict. A row here is a stretch of a
C-ordered array, from the flat index `start` on, and its length is a multiple of LANES.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hetsim.support.arrays import Array
from hetsim.support.intrinsics import LANES
from hetsim.support.jit import inline

_FLOATS, _INDICES = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(32), LANES)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _FLOATS.as_pointer())


def _in_every_lane(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(None)
    return builder.shuffle_vector(builder.insert_element(empty, value, ir.IntType(32)(0)), empty, _INDICES(None))


@intrinsic
def _lanes_above(context: Any, array: Any, start: Any, bound: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = builder.load(_address(context, builder, array, *arguments[:2]), align=8)
        above = builder.fcmp_ordered(">", lanes, _in_every_lane(builder, arguments[2]))
        return builder.zext(builder.ctpop(builder.bitcast(above, ir.IntType(LANES))), ir.IntType(64))

    return types.int64(array, types.int64, types.float64), generate


@intrinsic
def _push_into_lanes(context: Any, array: Any, start: Any, place: Any, value: Any) -> Any:
    """Put the value at a place, move the later lanes on by one, and return the last, which drops out."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        lanes, numbers = builder.load(address, align=8), _INDICES(list(range(LANES)))
        places = _in_every_lane(builder, builder.trunc(arguments[2], ir.IntType(32)))
        moved = builder.shuffle_vector(lanes, lanes, _INDICES([0, *range(LANES - 1)]))
        later = builder.select(builder.icmp_signed("==", numbers, places), _in_every_lane(builder, arguments[3]), moved)
        builder.store(builder.select(builder.icmp_signed("<", numbers, places), lanes, later), address, align=8)
        return builder.extract_element(lanes, ir.IntType(32)(LANES - 1))

    return types.float64(array, types.int64, types.int64, types.float64), generate


@inline
def count_above(array: Array, start: int, bound: float) -> int:
    """The number of a row's entries that exceed `bound`. Its last entry must not."""
    count = found = _lanes_above(array, start, bound)
    while found == LANES:
        found = _lanes_above(array, start + count, bound)
        count += found
    return int(count)


@inline
def insert(array: Array, start: int, length: int, place: int, value: float) -> None:
    """Put a value at a place among a row's first `length` entries. The row must have room for one more."""
    first = place & -LANES
    value = _push_into_lanes(array, start + first, place - first, value)
    while first + LANES <= length:
        first += LANES
        value = _push_into_lanes(array, start + first, 0, value)
