"""The one cost model: work is counted, and converted to seconds in one place.

The unit is one array entry that passes through one NumPy operation. A choice that rests on counted work reads no
clock, so it is the same on any machine. The prices are orders of magnitude: a forecast is right to a factor of three.
"""

FLOP = 0.02
"""One floating-point operation inside a dense product or factorisation."""
STREAMED = 0.3
"""One entry that a compiled loop reads in order, as a sparse product does."""
BRANCH = 1.0
"""One step of a compiled loop that draws a random number or takes an unpredictable branch."""
LOOKUP = 20.0
"""One read at a random place of a table that is too large for the processor's cache."""
CALL = 4_000.0
"""Starting a few dozen NumPy operations from Python, however small their arrays are."""

SECONDS_PER_UNIT = 5e-9
"""On one core of a recent server."""


def seconds(work: float) -> float:
    """The nominal time of this much work."""
    return work * SECONDS_PER_UNIT


def done_in(time: float) -> float:
    """The work that nominally takes this many seconds."""
    return time / SECONDS_PER_UNIT
