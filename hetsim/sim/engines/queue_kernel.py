"""One arrival or service attempt in O(d), with no branch.

One alias draw gives the kind of tick and its server, which for an arrival is the first choice. A service
attempt is an arrival of -1 job whose choices are all one server, so both kinds run the same instructions.
Both servers are written whichever of them changes: the addresses are then known early, and the processor
can overlap the ticks.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.model.arrays import Array
from hetsim.model.jit import inline, kernel
from hetsim.model.supermarket import Supermarket
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import AHEAD, PREFETCH_ABOVE, STATE, UNROLL, Log, log_jump
from hetsim.sim.engines.intrinsics import prefetch, select_below

ONE = uint32(1)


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
        return max(self.choices, 2) - bool(self.ticks.spare)

    @property
    def picks(self) -> int:
        """Rows that `draw_block` fills."""
        return 1 + max(self.choices, 2)


@inline
def draw_block(tables: QueueTables, n: int, words: Array, picks: Array) -> None:
    """Row 0 gets each tick's change, 1 or -1, and the other rows get its servers."""
    changes, servers, rivals = picks[0], picks[1], picks[2]
    (seconds, shift), rivalry = alias.second_words(tables.ticks, words), uint32(tables.choices > 1)
    alias.fill(tables.ticks, words[0], changes)
    for i in range(len(servers)):
        server, arrival, rival = (
            uint32(changes[i] >> ONE),
            uint32(changes[i] & ONE),
            random.below(seconds[i] << shift, n),
        )
        servers[i], changes[i] = server, arrival + arrival - ONE
        rivals[i] = rival if uint32(arrival & rivalry) else server
    for row in range(3, len(picks)):
        rivals, own = picks[row], words[2 - row]
        for i in range(len(rivals)):
            rival, server = random.below(own[i], n), servers[i]
            rivals[i] = rival if changes[i] == ONE else server


@inline
def serve(tables: QueueTables, lengths: Array, picks: Array, ticks: range, when: Array, log: Log | None) -> None:
    """Carry out some of a block's ticks."""
    changes, servers, rivals, large = picks[0], picks[1], picks[2], len(lengths) > PREFETCH_ABOVE
    if len(picks) == 3 and not large:
        _serve_two_choices(tables, lengths, picks, uint64(ticks.start), uint64(ticks.stop), when, log)
        return
    for i in ticks:
        if large and i + AHEAD < uint64(len(changes)):
            for row in range(1, len(picks)):
                prefetch(lengths, picks[row, i + AHEAD])
        rival = uint64(rivals[i])
        for row in range(3, len(picks)):
            rival = select_below(lengths[picks[row, i]], lengths[rival], picks[row, i], rival)
        _tick(tables, lengths, changes[i], servers[i], rival, when, i, log)


@kernel
def _serve_two_choices(
    tables: QueueTables, lengths: Array, picks: Array, first: Any, last: Any, when: Array, log: Log | None
) -> None:
    """The usual case. As a function of its own, the loop keeps its values in registers. It is unrolled by hand."""
    changes, servers, rivals = picks[0], picks[1], picks[2]
    while first + uint64(UNROLL) <= last:
        for offset in range(UNROLL):
            i = first + uint64(offset)
            _tick(tables, lengths, changes[i], servers[i], rivals[i], when, i, log)
        first += uint64(UNROLL)
    for i in range(first, last):
        _tick(tables, lengths, changes[i], servers[i], rivals[i], when, i, log)


@inline
def _tick(
    tables: QueueTables, lengths: Array, change: Any, server: Any, rival: Any, when: Array, i: Any, log: Log | None
) -> None:
    """`rival` is the best of the other choices. A tie goes to the earlier, which is fair as they are exchangeable."""
    own, other = uint64(lengths[server]), uint64(lengths[rival])
    diverted = uint64(other < own)
    lengths[rival] = other + diverted
    after = uint64(uint32(own + change - diverted))
    after = select_below(tables.buffer, after, own, after)  # unsigned, so this also catches -1
    lengths[server] = after  # written last, in case the rival is the same server
    if log is not None:
        if diverted:
            log_jump(log, when[i], rival, other + diverted)
        elif after != own:
            log_jump(log, when[i], server, after)
