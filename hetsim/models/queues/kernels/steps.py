"""What the kernels of all dispatch policies share.

The chain is uniformized. A step is either an arrival or a service attempt at one server, and an attempt at an empty
server changes nothing. One alias draw gives both the kind of step and a server, which for an arrival is the job's
first choice.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.sim.engines import alias
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import Log, log_jump
from hetsim.sim.engines.counters import count_step
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import select_below
from hetsim.support.jit import inline

CHANGE, SERVER, SECOND_CHOICE = range(3)
"""The rows of `picks`: a step's change in jobs, its server, and from SECOND_CHOICE on an arrival's further choices."""
ARRIVAL = 1
"""The change of an arrival. That of a service attempt is -1, which wraps around in an unsigned number."""
RULE_NAMES = ("", "service", "loss", "arrival", "abandonment")
"""The rule of a step of kind 2 * (a job came) + (a length changed). A service attempt at an empty server has none.

The last is for the kernel that follows jobs, which may take over from these."""


class LengthRecords(NamedTuple):
    """The records of a policy that needs only each server's number of jobs."""

    lengths: Array


def step_rates(service_rates: Array, arrival_rate: Any) -> Array:
    """The rate of each kind of step: entry 2k is a service attempt at server k, and 2k + 1 an arrival there."""
    return np.column_stack([service_rates, np.full(len(service_rates), arrival_rate)]).ravel()


@inline
def draw_steps(steps: Alias, words: Array, picks: Array) -> None:
    """Fill the rows CHANGE and SERVER of `picks`, from an alias table of the `step_rates`."""
    changes, servers = picks[CHANGE], picks[SERVER]
    alias.fill(steps, words[0], changes)
    for i in range(len(changes)):
        arrives = uint32(changes[i] & uint32(1))
        servers[i] = changes[i] >> uint32(1)
        changes[i] = arrives + arrives - uint32(1)


@inline
def make_distinct(choices: Array) -> None:
    """Sample without replacement, by decoding a Lehmer code. `choices` is (choice, job).

    Choice j was drawn as a rank among the n - j servers that the earlier choices leave. From the last choice but one
    back to the first, each later choice that is at or above it moves up by one.
    """
    for earlier_row in range(len(choices) - 2, -1, -1):
        for later_row in range(earlier_row + 1, len(choices)):
            earlier, later = choices[earlier_row], choices[later_row]
            for i in range(len(later)):
                later[i] += uint32(later[i] >= earlier[i])


@inline
def change_length(
    lengths: Array, server: Any, change: Any, buffer: Any, when: Array, i: Any, log: Log | None
) -> tuple[Any, Any]:
    """Add `change` to a server's jobs if the result lies in 0..buffer. Returns its length before and after."""
    old = uint64(lengths[server])
    new = uint64(uint32(old + change))
    new = select_below(buffer, new, old, new)  # -1 has wrapped around, so it is above the buffer too
    lengths[server] = new
    if log is not None:
        note_step(log, when[i], change, server, old, new)
    return old, new


@inline
def note_step(log: Log, time: float, change: Any, server: Any, old: Any, new: Any) -> None:
    """Count a step that tried this `change`, and log the server's new length if it has one."""
    count_step(log.counters, 2 * (change == ARRIVAL) + (new != old))
    if len(log.times) and new != old:
        log_jump(log, time, server, new)


@inline
def copy_lengths(lengths: Array, out: Array) -> None:
    """Write each server's state, its number of jobs, to `out`."""
    for k in range(len(out)):
        out[k] = lengths[k]
