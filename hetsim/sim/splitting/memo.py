"""Remembering the values of formulas. Near a rare event, the trials meet the same few counts again and again."""

from typing import Any

import numpy as np
from numpy import uint64

from hetsim.core.compiled import bytecode
from hetsim.core.compiled.bytecode import POINT, Bytecode
from hetsim.sim.engines.random import GOLDEN
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import reinterpret
from hetsim.support.jit import inline, subroutine

SLOT_BITS = 10
"""A memo has 2^10 slots, which fit the processor's second-level cache."""


def new_memo(code: Bytecode, variables: int) -> Array:
    """An empty memo. A slot holds the formulas' lower and upper values, and then the variables that gave them."""
    return np.full((1 << SLOT_BITS, 2 * (len(code.first_step) - 1) + max(variables, 1)), np.nan)


@inline
def recall(code: Bytecode, work: Array, memo: Array) -> Any:
    """The number of the slot for the variables in `work[POINT]`. Its entries 2 f and 2 f + 1 bound formula f."""
    first, digest = uint64(2 * (len(code.first_step) - 1)), uint64(0)
    for variable in range(uint64(memo.shape[1]) - first):
        digest = (digest ^ (digest >> uint64(29)) ^ reinterpret(work[POINT, variable]) >> uint64(32)) * GOLDEN
    number = digest >> uint64(64 - SLOT_BITS)
    is_known = True
    for variable in range(uint64(memo.shape[1]) - first):
        is_known &= memo[number, first + variable] == work[POINT, variable]
    if not is_known:
        _evaluate(code, work, memo[number])
    return number


@subroutine
def _evaluate(code: Bytecode, work: Array, slot: Array) -> None:
    formulas = len(code.first_step) - 1
    for formula in range(formulas):
        slot[2 * formula], slot[2 * formula + 1] = bytecode.bounds(code, work, formula, POINT, POINT)
    for variable in range(len(slot) - 2 * formulas):
        slot[2 * formulas + variable] = work[POINT, variable]
