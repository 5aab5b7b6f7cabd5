"""One arrival or service attempt in O(d), with no branch.

One alias draw gives the kind of tick and its server, which for an arrival is the first choice. Both
kinds then run the same instructions, and both servers are written whichever of them changes: the
addresses are then known early, and the processor can overlap the ticks.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.model.arrays import Array
from hetsim.model.jit import inline
from hetsim.model.supermarket import Supermarket
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import AHEAD, PREFETCH_ABOVE, STATE, Log, log_jump
from hetsim.sim.engines.intrinsics import prefetch, select

ONE = uint64(1)


class QueueTables(NamedTuple):
    """Outcome 2k of `ticks` is a service attempt at server k, and 2k + 1 is an arrival that samples k first."""

    ticks: Alias
    choices: int
    buffer: uint64

    @classmethod
    def of(cls, queues: Supermarket, rates: Array) -> "QueueTables":
        return cls(Alias.of(rates, queues.n), queues.choices, uint64(queues.buffer or np.iinfo(STATE).max))

    @property
    def draws(self) -> int:
        """Random words for each tick."""
        return max(self.choices - bool(self.ticks.spare), 1)

    @property
    def picks(self) -> int:
        """Uniform draws for each tick."""
        return self.choices - 1


@inline
def draw_rivals(tables: QueueTables, n: int, words: Array, rivals: Array) -> None:
    """For each tick of a block, the choices after the first."""
    for choice in range(len(rivals)):
        source, shift = (
            alias.second_words(tables.ticks, words) if choice == 0 else (words[-choice], uint64(0))
        )
        random.fill_between(source, shift, uint64(0), uint64(n), rivals[choice])


@inline
def serve(
    tables: QueueTables,
    lengths: Array,
    asks: Array,
    rivals: Array,
    ticks: range,
    when: Array,
    log: Log | None,
) -> None:
    """Carry out some of a block's ticks."""
    large = len(lengths) > PREFETCH_ABOVE
    if len(rivals) == 1 and not large:
        for i in ticks:
            _tick(tables, lengths, alias.draw(tables.ticks, asks[i]), rivals[0, i], when, i, log)
        return
    for i in ticks:
        near, far = i + uint64(2) * AHEAD, i + uint64(4) * AHEAD
        if large and far < uint64(len(asks)):
            alias.prepare(tables.ticks, asks[far])
            prefetch(lengths, alias.draw(tables.ticks, asks[near]) >> ONE)
            for choice in range(len(rivals)):
                prefetch(lengths, rivals[choice, near])
        outcome = alias.draw(tables.ticks, asks[i])
        rival = uint64(rivals[0, i]) if len(rivals) else outcome >> ONE
        for choice in range(1, len(rivals)):
            rival = select(lengths[rivals[choice, i]] < lengths[rival], rivals[choice, i], rival)
        _tick(tables, lengths, outcome, rival, when, i, log)


@inline
def _tick(
    tables: QueueTables, lengths: Array, outcome: Any, rival: Any, when: Array, i: Any, log: Log | None
) -> None:
    """`rival` is the best of the other choices. A tie goes to the earlier, which is fair as they are exchangeable."""
    server, arrival = outcome >> ONE, outcome & ONE
    own, other = uint64(lengths[server]), uint64(lengths[rival])
    diverted = arrival & uint64(other < own)
    after = own + arrival + arrival - ONE - diverted
    after = select(after > tables.buffer, own, after)  # unsigned, so this also catches -1
    lengths[rival] = other + diverted
    lengths[server] = after  # written last, in case the rival is the same server
    if log is not None:
        if diverted:
            log_jump(log, when[i], rival, other + ONE)
        elif after != own:
            log_jump(log, when[i], server, after)
