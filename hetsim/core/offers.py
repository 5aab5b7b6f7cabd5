"""What the solvers may ask of a model, beyond its rules.

Every answer is only a faster or safer way to what the rules give. A model of plain rules offers nothing,
and a built-in one overrides what it knows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from hetsim.core.caveats import Doubt
from hetsim.core.system import System
from hetsim.support.arrays import Array


class TickTables(Protocol):
    """A NamedTuple that carries out ticks: proposals that come at a fixed total rate, and may change nothing.

    `draw_block`, `serve` and `copy_states` are compiled into the loop of `sim/engines/ticks.py`.
    """

    @property
    def draws(self) -> int:
        """Random words for each tick."""

    @property
    def picks(self) -> int:
        """Rows that `draw_block` fills."""

    def arrange(self, states: Array) -> tuple[Array, ...]:
        """The records that `serve` keeps, for objects in these states."""

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        """Turn words (draw, tick) into picks (row, tick), as far as that does not depend on the state."""

    def serve(self, records: Any, words: Array, picks: Array, ticks: range, when: Array, log: Any) -> Any:
        """Carry out some of a block's ticks, and note their jumps in the log if there is one.

        Returns 0 or, to halt the chain after some tick, the number of the next.
        """

    def copy_states(self, records: Any, out: Array) -> None:
        """Write each object's state."""


class Kernel(NamedTuple):
    """A tuned kernel. `ticks_to_move` is about how many ticks pass before an object has moved, if known."""

    name: str
    tick_rate: float
    tables: Callable[[], TickTables]
    ticks_to_move: float | None = None


Mend = Callable[[Array, Array, Array, np.random.Generator], None]
"""Takes states that were drawn independently, their law (row, state) and each object's row, and changes a few."""


class Offers:
    def fixed_point(self, system: System) -> Array | None:
        """The mean field's stable fixed point on the rows of `system`, where a closed form gives it."""
        return None

    def relaxation_time(self) -> float | None:
        """That of the mean field at `fixed_point`, where a closed form gives it."""
        return None

    def has_one_attractor(self) -> bool:
        """Whether the mean field is known to have one stable fixed point at most, so that no other is sought."""
        return False

    def mean_field_doubts(self, system: System, x: Array, times: Array | None) -> list[Doubt]:
        """What the mean field x, (..., row of `system`, state), is known to miss."""
        return []

    def conditioned_on(self) -> tuple[int, ...] | None:
        """Head counts of states 1, 2, ..., if the steady state is `fixed_point`'s independent law given those."""
        return None

    def least_relaxation_time(self) -> float:
        """A relaxation time that the chain is known to have and that its mean field may miss."""
        return 0.0

    def kernel(self) -> Kernel | None:
        """A simulation kernel for this model alone."""
        return None

    def mend_draw(self) -> Mend | None:
        """A way to make a draw from the fixed point keep what the rules conserve, so that replicas can start there."""
        return None

    def require_successor(self, other: Any) -> None:
        """Raise if the objects cannot be handed on to this other model, although it has the same states."""
