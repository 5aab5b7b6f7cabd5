"""Random words from xoshiro256++, made a block at a time by many lanes so that the loop vectorises."""

import math
from typing import Any

import numpy as np
from numpy import uint32, uint64

from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.intrinsics import reinterpret
from hetsim.support.jit import inline, kernel

LANES = 64
GOLDEN = uint64(0x9E3779B97F4A7C15)
_ONE, _ROOT_OF_HALF, _TWO_TO_52 = np.array([1, math.sqrt(0.5), 2.0**52]).view(uint64)


def new_lanes(key: Array, replica: int) -> Array:
    """The generator's state for one replica. `key` is four words from a SeedSequence."""
    seed(lanes := aligned_zeros(4 * LANES, uint64), key, replica)
    return lanes


@kernel
def seed(lanes: Array, key: Array, replica: int) -> None:
    for part in range(4):
        origin = _scramble(key[part] + GOLDEN * uint64(replica))
        for lane in range(LANES):
            lanes[part * LANES + lane] = _scramble(origin + GOLDEN * uint64(lane + 1))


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
    """With mean 1, and never 0. The logarithm is spelled out, so that it vectorises and is the same on any machine.

    With u = 2^e m and m near 1, log m is the series of 2 artanh(s) for s = (m - 1) / (m + 1), here to 3e-14.
    """
    bits = reinterpret(reinterpret(word >> uint64(12) | _ONE) - (1 - 2.0**-53))
    biased = (bits + (_ONE - _ROOT_OF_HALF)) >> uint64(52)
    m = reinterpret(bits + _ONE - (biased << uint64(52)))
    e = reinterpret(biased | _TWO_TO_52) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    z = s * s
    series = 2 / 9 + z * (2 / 11 + z * (2 / 13 + z * (2 / 15)))
    series = 2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * series)))
    return e * -math.log(2.0) - s * series
