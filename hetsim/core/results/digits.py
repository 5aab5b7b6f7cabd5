"""How many digits it takes to tell numbers apart, so that no sentence says "1, where the next gives 1"."""

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.results.intervals import ROUNDING


def digits_apart(values: ArrayLike, least: int = 3) -> int:
    """The significant digits that show each gap between these values to two digits, and at `least` this many.

    Values that are equal but for rounding, or not finite, ask for no digits.

    >>> digits_apart([6_318_800, 6_323_700]), digits_apart([0.2, 0.9]), digits_apart([0.3, 0.1 + 0.2])
    (5, 3, 3)
    """
    ordered = np.sort(np.asarray(values, float), axis=None)
    ordered = ordered[np.isfinite(ordered)]
    gaps, sizes = np.diff(ordered), np.maximum(abs(ordered[1:]), abs(ordered[:-1]))
    differ = gaps > ROUNDING * sizes
    return int(np.max(np.floor(np.log10(sizes[differ])) - np.floor(np.log10(gaps[differ])) + 2, initial=least))


def among(value: float, others: ArrayLike, least: int = 6) -> str:
    """A number as text that tells it from the others, as an output time is told from the rest.

    >>> among(1_000_003, range(1_000_000, 1_000_010)), among(10 / 3, [0, 10]), among(0.9999991, [0.999999], least=5)
    ('1000003', '3.33333', '0.9999991')
    """
    digits = digits_apart(np.append(others, value), least)
    return f"{value:.{digits}g}"
