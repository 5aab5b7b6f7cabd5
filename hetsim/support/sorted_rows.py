"""Short rows of floats in falling order, which are searched and changed LANES entries at once. For kernels only.

A heap or a loop over single entries would take a branch that the processor cannot predict. For the same reason
a lone row's first 2 LANES entries are always handled, even if fewer are in use. A row lies along the last axis of a
C-ordered array, from the flat index `start` on, and its length is a multiple of LANES.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hetsim.support.arrays import Array
from hetsim.support.intrinsics import LANES
from hetsim.support.jit import inline

_FLOAT = ir.DoubleType()
_FLOATS, _INDICES = ir.VectorType(_FLOAT, LANES), ir.VectorType(ir.IntType(32), LANES)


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
def _insert_into_lanes(context: Any, array: Any, start: Any, stride: Any, has_earlier: Any, values: Any) -> Any:
    """Do the part of `insert` that falls on LANES entries. The entries before them must not have changed yet."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, first, step, follows, new = arguments
        for field in range(values.count):
            address = _address(context, builder, array, rows, builder.add(first, builder.mul(step, step.type(field))))
            before = builder.gep(builder.bitcast(address, _FLOAT.as_pointer()), [builder.sext(follows, step.type)])
            earlier = _in_every_lane(builder, builder.select(follows, builder.load(before), _FLOAT(math.inf)))
            lanes, value = builder.load(address, align=8), _in_every_lane(builder, builder.extract_value(new, field))
            moved = builder.shuffle_vector(lanes, earlier, _INDICES([LANES, *range(LANES - 1)]))
            if not field:
                stays, follows_one_that_stays = (builder.fcmp_ordered(">", own, value) for own in (lanes, moved))
            builder.store(
                builder.select(stays, lanes, builder.select(follows_one_that_stays, value, moved)), address, align=8
            )

    return types.void(array, types.int64, types.int64, types.boolean, values), generate


@inline
def count_above(array: Array, start: int, length: int, bound: float) -> int:
    """The number of a row's entries that exceed `bound`. Only its first `length` may."""
    if length <= 2 * LANES:
        more = _lanes_above(array, start + LANES, bound) if array.shape[-1] > LANES else 0
        return int(_lanes_above(array, start, bound) + more)
    first = (length - 1) & -LANES
    while first and not _lanes_above(array, start + first, bound):
        first -= LANES
    return int(first + _lanes_above(array, start + first, bound))


@inline
def insert(array: Array, start: int, length: int, values: tuple[float, ...]) -> None:
    """Put values[0] in its place among a row's first `length` entries, and the others at that place in the next rows.

    The rows must have room for one more.
    """
    width = array.shape[-1]
    first = max(length & -LANES, min(width - LANES, LANES) if len(values) == 1 else 0)
    while first:
        _insert_into_lanes(array, start + first, width, True, values)
        first -= LANES
    _insert_into_lanes(array, start, width, False, values)
