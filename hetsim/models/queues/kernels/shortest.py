"""The kernel of the supermarket model: join the shortest of d queues. A step takes O(d) time, with no branch.

A service attempt is treated as the arrival of -1 job whose choices are all one server, so both kinds of step run the
same instructions. A step writes to both of its servers, whichever of them changes. The addresses of the writes are
then known early, and the processor can overlap consecutive steps.

`Sampled`, in choosing.py, serves any way to sample and to rank servers. It takes a random word more and
compares floating-point keys, so the usual policy keeps this kernel of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.models.queues.kernels.steps import (
    ARRIVAL,
    CHANGE,
    SECOND_CHOICE,
    SERVER,
    LengthRecords,
    copy_lengths,
    note_step,
)
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import AHEAD, PREFETCH_ABOVE, STATE, UNROLL, Log
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import prefetch, select_below
from hetsim.support.jit import inline, kernel

ONE = uint32(1)


class QueueTables(NamedTuple):
    """The step tables for uniform choices with replacement. The methods are those of `StepTables`.

    Attributes:
        steps: Draws a step in proportion to the `step_rates`.
        choices: The number of servers that a job samples. With one choice, the other server is the first itself.
        buffer: The most jobs that a server holds.
    """

    steps: Alias
    choices: int
    buffer: uint64

    @classmethod
    def of(cls, rates: Array, choices: int, buffer: int | None) -> "QueueTables":
        """The tables for these `step_rates`. A `buffer` of None is the largest length that a state can hold."""
        return cls(Alias.of(rates, len(rates) // 2), choices, uint64(buffer or np.iinfo(STATE).max))

    @property
    def draws(self) -> int:
        """One random word for each choice. The first two share one, if the alias table leaves enough bits spare."""
        return max(self.choices, 2) - bool(self.steps.spare)

    @property
    def picks(self) -> int:
        return 1 + max(self.choices, 2)

    def arrange(self, states: Array) -> LengthRecords:
        return LengthRecords(states.astype(STATE))

    def draw_block(self, records: LengthRecords, words: Array, picks: Array) -> None:
        """Do the work of `draw_steps`, and draw the second choice in the same pass. Then draw any further choices."""
        n = len(records.lengths)
        changes, servers, others = picks[CHANGE], picks[SERVER], picks[SECOND_CHOICE]
        other_words, shift = alias.second_words(self.steps, words)
        has_others = uint32(self.choices > 1)
        alias.fill(self.steps, words[0], changes)
        for i in range(len(servers)):
            server, arrives = uint32(changes[i] >> ONE), uint32(changes[i] & ONE)
            other = random.below(other_words[i] << shift, n)
            servers[i], changes[i] = server, arrives + arrives - ONE
            others[i] = other if uint32(arrives & has_others) else server
        for row in range(SECOND_CHOICE + 1, len(picks)):
            # Further choices count their words from the last row back, as the first two choices took one row or two.
            others, other_words = picks[row], words[SECOND_CHOICE - row]
            for i in range(len(others)):
                other, server = random.below(other_words[i], n), servers[i]
                others[i] = other if changes[i] == ARRIVAL else server

    def serve(
        self, records: LengthRecords, words: Array, picks: Array, steps: range, when: Array, log: Log | None
    ) -> int:
        lengths = records.lengths
        changes, servers, others = picks[CHANGE], picks[SERVER], picks[SECOND_CHOICE]
        large = len(lengths) > PREFETCH_ABOVE
        repays_a_call = steps.stop - steps.start > ONE
        if len(picks) == SECOND_CHOICE + 1 and not large and repays_a_call:
            _serve_two_choices(self, lengths, picks, uint64(steps.start), uint64(steps.stop), when, log)
            return 0
        for i in steps:
            if large and i + AHEAD < uint64(len(changes)):
                for row in range(SERVER, len(picks)):
                    prefetch(lengths, picks[row, i + AHEAD])
            best_other = uint64(others[i])
            for row in range(SECOND_CHOICE + 1, len(picks)):
                best_other = select_below(lengths[picks[row, i]], lengths[best_other], picks[row, i], best_other)
            _step(self, lengths, changes[i], servers[i], best_other, when, i, log)
        return 0

    def copy_states(self, records: LengthRecords, out: Array) -> None:
        copy_lengths(records.lengths, out)


@kernel
def _serve_two_choices(
    tables: QueueTables, lengths: Array, picks: Array, first: Any, last: Any, when: Array, log: Log | None
) -> None:
    """Carry out the steps from `first` up to `last`, with two choices each and no prefetching.

    As a function of its own, the loop keeps its values in registers. It is unrolled by hand, as LLVM does not do so.
    """
    changes, servers, others = picks[CHANGE], picks[SERVER], picks[SECOND_CHOICE]
    while first + uint64(UNROLL) <= last:
        for offset in range(UNROLL):
            i = first + uint64(offset)
            _step(tables, lengths, changes[i], servers[i], others[i], when, i, log)
        first += uint64(UNROLL)
    for i in range(first, last):
        _step(tables, lengths, changes[i], servers[i], others[i], when, i, log)


@inline
def _step(
    tables: QueueTables, lengths: Array, change: Any, server: Any, other: Any, when: Array, i: Any, log: Log | None
) -> None:
    """Add `change` to the server's jobs, or to those of the `other` server if its queue is shorter.

    A tie goes to the earlier choice. That splits ties evenly, because the choices are exchangeable. Another queue that
    is shorter cannot be full, so only the server's buffer is tested.
    """
    own_length, other_length = uint64(lengths[server]), uint64(lengths[other])
    diverted = uint64(other_length < own_length)
    lengths[other] = other_length + diverted
    new = uint64(uint32(own_length + change - diverted))
    new = select_below(tables.buffer, new, own_length, new)  # -1 has wrapped around, so it is above the buffer too
    lengths[server] = new  # written last, in case both are the same server
    if log is not None:
        if diverted:
            note_step(log, when[i], change, other, other_length, other_length + diverted)
        else:
            note_step(log, when[i], change, server, own_length, new)
