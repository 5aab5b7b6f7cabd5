"""Random words from xoshiro256++, made a block at a time by many lanes so that the loop vectorises."""

import math
from typing import Any

import numpy as np
from numpy import uint32, uint64

from hetsim.support.arrays import Array
from hetsim.support.jit import inline, kernel

LANES = 64
GOLDEN = uint64(0x9E3779B97F4A7C15)


def new_stream(key: Array, replica: int, words: int) -> tuple[Array, Array]:
    """The generator's state for one replica, and a buffer of `words`. `key` is four words from a SeedSequence."""
    memory = np.zeros(4 * LANES + words + 7, uint64)
    start = _seed(memory, key, replica)
    return memory[start : start + 4 * LANES], memory[start + 4 * LANES : start + 4 * LANES + words]


@kernel
def _seed(memory: Array, key: Array, replica: int) -> int:
    start = -np.int64(memory.ctypes.data) % 64 // 8  # vectors that straddle cache lines are twice as slow
    for part in range(4):
        origin = _scramble(key[part] + GOLDEN * uint64(replica))
        for lane in range(LANES):
            memory[start + part * LANES + lane] = _scramble(origin + GOLDEN * uint64(lane + 1))
    return int(start)


@inline
def _scramble(word: Any) -> Any:
    """The output function of SplitMix64."""
    word = (word ^ (word >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> uint64(27))) * uint64(0x94D049BB133111EB)
    return word ^ (word >> uint64(31))


@kernel
def fill(lanes: Array, words: Array) -> None:
    """Overwrite `words`, whose length is a multiple of LANES."""
    for start in range(0, len(words), LANES):
        row = words[start : start + LANES]
        for i in range(LANES):
            a, b, c, d = lanes[i], lanes[LANES + i], lanes[2 * LANES + i], lanes[3 * LANES + i]
            row[i] = _rotate(a + d, 23) + a
            c ^= a
            d ^= b
            lanes[i], lanes[LANES + i] = a ^ d, b ^ c
            lanes[2 * LANES + i], lanes[3 * LANES + i] = c ^ (b << uint64(17)), _rotate(d, 45)


@inline
def _rotate(word: Any, bits: int) -> Any:
    return (word << uint64(bits)) | (word >> uint64(64 - bits))


@inline
def below(word: Any, count: Any) -> Any:
    """A uniform whole number below `count`: the high half of word * count, from 32-bit products, which vectorise.

    Its relative bias is `count` over the number of values that the word can take.
    """
    half, narrow = uint64(32), uint64(uint32(count))
    return uint32(((word >> half) * narrow + ((uint64(uint32(word)) * narrow) >> half)) >> half)


@kernel
def fill_between(words: Array, shift: Any, start: Any, count: Any, out: Array) -> None:
    """Uniform whole numbers among the `count` from `start`, from the words' bits below the top `shift`."""
    for i in range(len(out)):
        out[i] = start + below(words[i] << shift, count)


@inline
def uniform(word: Any) -> float:
    """In [0, 1)."""
    return np.int64(word >> uint64(11)) * 2.0**-53


@inline
def exponential(word: Any) -> float:
    """With mean 1, and never 0."""
    return -math.log((np.int64(word >> uint64(12)) + 0.5) * 2.0**-52)
