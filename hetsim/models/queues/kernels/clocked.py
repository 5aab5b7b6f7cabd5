"""Job sizes with a phase-type law for a policy that samples servers, by a clock at each server.

A heavy-tailed law has a phase that is far faster than its mean, so most of the service attempts of `sized.py`
would change nothing. Here steps are taken for arrivals alone. Each server keeps the time at which its phase ends, and
is brought up to date only when a job samples it or a snapshot is taken. That is exact, since nothing else can disturb a
server or see it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.models.queues.kernels.phase_steps import ONE, PhaseSteps, joined_state, split_states
from hetsim.models.queues.kernels.steps import SERVER
from hetsim.models.queues.sizes import JobSizes
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.base import Log
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import reinterpret, select
from hetsim.support.jit import inline, kernel

POOL = 512
"""The variates that are drawn at once: enough to vectorise, and few enough to stay in the first-level cache."""


class Variates(NamedTuple):
    """Pairs that are drawn POOL at a time: a piece of `PhaseSteps` picks the next phase, and an exponential its length.

    Attributes:
        generator: A generator state of its own, which the replica's generator seeds.
        words: Room for the random words that these are made from.
        used: Its one entry is the number of pairs that have been used.
    """

    generator: Array
    words: Array
    pieces: Array
    exponentials: Array
    used: Array


class ClockedRecords(NamedTuple):
    """The policy's records and the servers' clocks.

    Attributes:
        phases: The phase of each server's job in service.
        due: The time at which that phase ends.
        last_look: The time at which the server was last sampled, or seen by a snapshot.
        overdue: Room for a ring of the servers whose phase has ended before that time. Its length is a power of two.
    """

    inner: Any
    phases: Array
    due: Array
    last_look: Array
    overdue: Array
    variates: Variates


class Clocked(NamedTuple):
    """Step tables with a clock at each server, for a policy that samples. The methods are those of `StepTables`.

    They must start at time 0, and cannot log their jumps, which they make out of order.

    Attributes:
        inner: The policy's tables, with no service attempts.
        steps: Where the end of a phase leads.
        mean_work: The mean length of each phase, at speed 1.
        slowness: One over each server's speed.
    """

    inner: Any
    steps: PhaseSteps
    mean_work: Array
    slowness: Array
    draws: int
    picks: int

    @classmethod
    def of(cls, inner: Any, sizes: JobSizes, speeds: Array) -> "Clocked":
        generator, exit_rates = sizes.clock
        mean_work = -1 / generator.diagonal()
        chances = np.column_stack([np.maximum(generator, 0), exit_rates]) * mean_work[:, None]
        slowness = 1 / np.maximum(speeds, 1e-200)  # a server with no speed finishes nothing in any run
        return cls(inner, PhaseSteps.of(chances), mean_work, slowness, int(inner.draws), int(inner.picks))

    def arrange(self, states: Array) -> ClockedRecords:
        lengths, phases = split_states(states, self.steps)
        unseeded = np.zeros(4 * random.COPIES, uint64)
        variates = Variates(
            unseeded, np.zeros(POOL, uint64), np.zeros(POOL, uint32), np.zeros(POOL), np.zeros(1, uint64)
        )
        due, last_look = np.zeros(len(states)), np.zeros(len(states))
        overdue = np.zeros(1 << len(states).bit_length(), uint32)
        return ClockedRecords(self.inner.arrange(lengths), phases, due, last_look, overdue, variates)

    def begin(self, records: ClockedRecords, generator: Array) -> None:
        """Seed the variates from the replica's generator, and draw the end of each server's first phase."""
        variates, key = records.variates, records.variates.words[: random.COPIES]
        random.fill(generator, key)
        random.seed(variates.generator, key, 0)
        used = uint64(POOL)
        for server in range(len(records.due)):
            used = _replenished(self.steps, variates, used)
            work = variates.exponentials[used] * self.mean_work[records.phases[server]]
            records.due[server], used = work * self.slowness[server], used + ONE
        variates.used[0] = used

    def draw_block(self, records: ClockedRecords, words: Array, picks: Array) -> None:
        self.inner.draw_block(records.inner, words, picks)

    def serve(
        self, records: ClockedRecords, words: Array, picks: Array, steps: range, when: Array, log: Log | None
    ) -> int:
        """Arrivals that sample different servers cannot affect each other, so a run of those is served at once."""
        first, stop = uint64(steps.start), uint64(steps.stop)
        while first < stop:
            last, listed = first, uint64(0)
            while last < stop and not _samples_again(records.last_look, picks, last, when[first], when[last]):
                for row in range(SERVER, len(picks)):  # these rows hold the servers that the job samples
                    listed = _look(records, uint64(picks[row, last]), when[last], listed)
                last += ONE
            _bring_up_to_date(self, records, listed)
            self.inner.serve(records.inner, words, picks, range(first, last), when, None)
            first = last
        return 0

    def catch_up(self, records: ClockedRecords, time: float) -> None:
        listed = uint64(0)
        for server in range(uint64(len(records.due))):
            listed = _look(records, server, time, listed)
        _bring_up_to_date(self, records, listed)

    def copy_states(self, records: ClockedRecords, out: Array) -> None:
        for server in range(len(out)):
            out[server] = joined_state(records.inner.lengths[server], records.phases[server], self.steps)


@inline
def _samples_again(last_look: Array, picks: Array, step: Any, since: float, now: float) -> bool:
    """Whether the arrival of this step samples a server that was already sampled in the time [since, now)."""
    found = False
    for row in range(SERVER, len(picks)):
        seen = last_look[picks[row, step]]
        found |= (since <= seen) & (seen < now)
    return found


@inline
def _look(records: ClockedRecords, server: Any, now: float, listed: Any) -> Any:
    """Note that a server is seen at `now`, and list it if it is overdue. Returns the new length of that list."""
    records.overdue[listed] = server  # to save a branch, it is always written past the list's end
    is_new = records.last_look[server] < now
    records.last_look[server] = now
    return listed + uint64(is_new & (records.due[server] <= now))


@inline
def _bring_up_to_date(tables: Clocked, records: ClockedRecords, listed: Any) -> None:
    """Carry out all that the listed servers have done by their last look.

    How many phases a server has finished cannot be predicted, so a loop for each would often be mispredicted. Instead
    the servers take turns, one phase at a time, and one that is still overdue goes to the back of the ring.
    """
    variates, lengths, ring, end = records.variates, records.inner.lengths, records.overdue, len(tables.mean_work)
    front, back, mask, used = uint64(0), listed, uint64(len(ring) - 1), variates.used[0]
    while front < back:
        server, used = uint64(ring[front & mask]), _replenished(tables.steps, variates, used)
        now, length = records.last_look[server], uint64(lengths[server])
        following = uint64(tables.steps.outcomes[records.phases[server], variates.pieces[used]])
        job_ends = following == uint64(end)
        length -= uint64(job_ends & (length > 0))
        phase = select(job_ends | (length == 0), uint64(0), following)
        # An idle server's clock runs too. It has no memory, so it serves for a job that joins before it ends.
        # The choice is made on the bits of the two times, since `select` takes integers and needs no branch.
        start = reinterpret(select(length > 0, reinterpret(records.due[server]), reinterpret(now)))
        due = start + variates.exponentials[used] * tables.slowness[server] * tables.mean_work[phase]
        lengths[server], records.phases[server], records.due[server] = length, phase, due
        ring[back & mask] = server
        front, back, used = front + ONE, back + uint64(due <= now), used + ONE
    variates.used[0] = used


@inline
def _replenished(steps: PhaseSteps, variates: Variates, used: Any) -> Any:
    """The place of the next unused pair. The pool is drawn anew if none is left."""
    if used < POOL:
        return used
    _draw_pool(steps, variates)
    return uint64(0)


@kernel
def _draw_pool(steps: PhaseSteps, variates: Variates) -> None:
    words, exponentials = variates.words, variates.exponentials
    random.fill(variates.generator, words)
    for i in range(len(words)):
        exponentials[i] = random.exponential(words[i])
    random.fill(variates.generator, words)
    alias.fill(steps.pieces, words, variates.pieces)
