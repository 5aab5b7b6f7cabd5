"""The choice of a dispatch policy's kernel, and the kernels for sampled servers and for scheduled arrivals."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.core.compiled import bytecode
from hetsim.core.compiled.bytecode import HIGH, HORIZON, LOW, POINT, STATUS, Bytecode
from hetsim.core.compiled.formula import Formula
from hetsim.core.spec.offers import Kernel, Thinned
from hetsim.core.spec.schedule import Schedule
from hetsim.models.queues.kernels.central import Idle, Ranked, Sorted
from hetsim.models.queues.kernels.clocked import Clocked
from hetsim.models.queues.kernels.shortest import QueueTables
from hetsim.models.queues.kernels.sized import Sized
from hetsim.models.queues.kernels.steps import (
    ARRIVAL,
    CHANGE,
    RULE_NAMES,
    SECOND_CHOICE,
    SERVER,
    LengthRecords,
    change_length,
    copy_lengths,
    draw_steps,
    make_distinct,
    step_rates,
)
from hetsim.models.queues.policy import DROPPED_BITS, Policy
from hetsim.models.queues.sizes import JobSizes
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import STATE, Log
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import reinterpret, select_below
from hetsim.support.jit import inline
from hetsim.support.limits import MAX_STATES

STEPS_A_WINDOW = 512
"""A schedule is bounded anew after about this many steps: enough to repay the bounds, which still stay tight."""
STEPS_A_CLOCKED_JOB, STEPS_A_CLOCKED_PHASE = 3, 1.5
"""A job takes `Clocked` about as long as this many steps take `Sized`, and that many more for each phase of the job."""


def kernel_for(policy: Policy, sizes: JobSizes, arrival_rate: float | Schedule, buffer: int | None) -> Kernel:
    """The fastest kernel that serves a policy.

    Args:
        policy: The policy.
        sizes: The sizes of the jobs.
        arrival_rate: Arrivals per server and unit of time.
        buffer: The most jobs that a server holds, or None for no bound.
    """
    at_ceiling = partial(_kernel_at_ceiling, policy, sizes, arrival_rate, buffer)
    if not isinstance(arrival_rate, Schedule):
        return at_ceiling(arrival_rate)
    return at_ceiling(max(arrival_rate.extremes))._replace(thinned=Thinned(arrival_rate, at_ceiling))


def _kernel_at_ceiling(
    policy: Policy, sizes: JobSizes, arrival_rate: float | Schedule, buffer: int | None, peak: float
) -> Kernel:
    """The kernel for times at which the arrival rate is at most `peak`."""
    name = "shortest-queue kernel" if policy.samples else f"{policy.choices}-server kernel"

    def tables(clocked: bool) -> Any:
        servers = policy.expanded()
        first_choices = peak if servers.sampling is None else peak * servers.n * servers.sampling
        rates = step_rates(servers.speeds * (0 if clocked else sizes.fastest_rate), first_choices)
        found = _tables_at_fixed_rates(servers, rates, buffer)
        if sizes.phases > 1:
            found = Clocked.of(found, sizes, servers.speeds) if clocked else Sized.of(found, sizes)
        if not isinstance(arrival_rate, Schedule):
            return found
        schedule = Bytecode.of([Formula.following(arrival_rate)], [()])
        return Scheduled(found, schedule, peak, window=STEPS_A_WINDOW / rates.sum())

    step_rate = float(((policy.speeds * sizes.fastest_rate + peak) * policy.counts).sum())
    arrivals, with_clocks = peak * policy.n, None
    steps_a_clocked_job = STEPS_A_CLOCKED_JOB + STEPS_A_CLOCKED_PHASE * sizes.mean_phases
    if policy.samples and sizes.phases > 1 and 0 < arrivals * steps_a_clocked_job < step_rate:
        with_clocks = Kernel(f"{name} with clocks", arrivals, partial(tables, clocked=True), has_clocks=True)
    return Kernel(name, step_rate, partial(tables, clocked=False), unlogged=with_clocks, rule_names=RULE_NAMES)


def _tables_at_fixed_rates(policy: Policy, rates: Array, buffer: int | None) -> Any:
    if policy.samples and policy.replacement and policy.sampling is None and policy.prefer == "shortest":
        return QueueTables.of(rates, policy.choices, buffer)
    steps, room = Alias.of(rates), uint64(buffer or MAX_STATES)
    ranking = policy.ranking()[:, :2].copy()  # with one core, the floor never binds
    if policy.samples:
        servers, d = Alias.of(policy.shares), policy.choices
        return Sampled(steps, servers, ranking, policy.replacement, room, draws=d, picks=d + 1)
    if policy.choices == "idle":
        return Idle(steps, room)
    if policy.prefer == "shortest":
        return Sorted(steps, room)
    return Ranked(steps, ranking, room)


class Sampled(NamedTuple):
    """The step tables for a job that samples d servers and joins the best. The methods are those of `StepTables`.

    A tie goes to the earlier choice. That splits ties evenly, because the choices are exchangeable. All the choices
    of a service attempt are its own server, so both kinds of step run the same instructions.

    Attributes:
        steps: Draws a step in proportion to the `step_rates`.
        servers: Draws a further choice, with replacement.
        ranking: Each server's (offset, scale), from `Policy.ranking`.
        replacement: False makes the choices distinct and uniform.
        buffer: The most jobs that a server holds.
    """

    steps: Alias
    servers: Alias
    ranking: Array
    replacement: bool
    buffer: uint64
    draws: int
    picks: int

    def arrange(self, states: Array) -> LengthRecords:
        return LengthRecords(states.astype(STATE))

    def draw_block(self, records: LengthRecords, words: Array, picks: Array) -> None:
        draw_steps(self.steps, words, picks)
        changes, servers = picks[CHANGE], picks[SERVER]
        if self.replacement:
            for row in range(SECOND_CHOICE, len(picks)):
                alias.fill(self.servers, words[row - 1], picks[row])
        else:
            _draw_distinct_choices(len(records.lengths), words, picks)
        for row in range(SECOND_CHOICE, len(picks)):
            others = picks[row]
            for i in range(len(changes)):
                other, server = others[i], servers[i]  # both are read first, so that the loop vectorises
                others[i] = other if changes[i] == ARRIVAL else server

    def serve(
        self, records: LengthRecords, words: Array, picks: Array, steps: range, when: Array, log: Log | None
    ) -> int:
        lengths = records.lengths
        for i in steps:
            best = uint64(picks[SERVER, i])
            best_key = _key(self.ranking, best, lengths[best])
            for row in range(SECOND_CHOICE, len(picks)):
                other = picks[row, i]
                key = _key(self.ranking, other, lengths[other])
                best = select_below(key, best_key, other, best)
                best_key = min(key, best_key)
            change_length(lengths, best, picks[CHANGE, i], self.buffer, when, i, log)
        return 0

    def copy_states(self, records: LengthRecords, out: Array) -> None:
        copy_lengths(records.lengths, out)


@inline
def _draw_distinct_choices(n: int, words: Array, picks: Array) -> None:
    for row in range(SECOND_CHOICE, len(picks)):
        servers_left = uint64(n - (row - SERVER))
        random.fill_between(words[row - 1], uint64(0), uint64(0), servers_left, picks[row])
    make_distinct(picks[SERVER:])


@inline
def _key(ranking: Array, server: Any, length: Any) -> Any:
    """`Policy.keys` for one server. The bits of positive floats sort as the floats do, and compare with no branch."""
    offset, scale = ranking[server, 0], ranking[server, 1]
    bits = reinterpret((np.int64(length) + offset) * scale)
    return (bits + uint64(1 << DROPPED_BITS - 1)) >> uint64(DROPPED_BITS)


class ScheduledRecords(NamedTuple):
    """The policy's own records, and the work array in which the schedule is evaluated."""

    inner: Any
    work: Array


class Scheduled(NamedTuple):
    """Any policy's step tables, for an arrival rate that follows a schedule. The methods are those of `StepTables`.

    Arrivals are proposed at the schedule's peak, and each is admitted with the rate at its time over that peak. This
    is Lewis and Shedler's thinning.

    Attributes:
        inner: The policy's tables, for arrivals at the peak.
        schedule: The arrival rate, as a formula of time.
        peak: The largest arrival rate.
        window: The length of time for which one pair of bounds on the rate is kept.
    """

    inner: Any
    schedule: Bytecode
    peak: float
    window: float

    @property
    def draws(self) -> int:
        return int(self.inner.draws) + 1

    @property
    def picks(self) -> int:
        return int(self.inner.picks)

    def arrange(self, states: Array) -> ScheduledRecords:
        return ScheduledRecords(self.inner.arrange(states), bytecode.new_work(self.schedule))

    def draw_block(self, records: ScheduledRecords, words: Array, picks: Array) -> None:
        self.inner.draw_block(records.inner, words[: len(words) - 1], picks)

    def serve(
        self, records: ScheduledRecords, words: Array, picks: Array, steps: range, when: Array, log: Log | None
    ) -> Any:
        inner_records, work = records
        thinning_words = words[len(words) - 2]  # the engine took the last row for the times of the steps
        rows: Any = np.int64(LOW), np.int64(HIGH), np.int64(POINT)  # Numba would compile a copy for each literal
        low, high, point = rows
        for i in steps:
            now = when[i]
            if now >= work[STATUS, HORIZON]:
                work[STATUS, HORIZON] = bytecode.set_times(self.schedule, work, now, now + self.window, low, high)
            # The rate itself is evaluated only for a draw that falls between its bounds.
            draw = random.uniform(thinning_words[i]) * self.peak
            admitted = draw < work[LOW, 0]
            if admitted != (draw < work[HIGH, 0]):
                bytecode.set_times(self.schedule, work, now, now, point, point)
                admitted = draw < work[POINT, 0]
            # A rejected arrival becomes a step of 0 jobs whose choices are all one server, which changes nothing.
            kept = uint64(admitted) + uint64(picks[CHANGE, i] != ARRIVAL)
            picks[CHANGE, i] = select_below(0, kept, picks[CHANGE, i], 0)
            for row in range(SECOND_CHOICE, len(picks)):
                picks[row, i] = select_below(0, kept, picks[row, i], picks[SERVER, i])
        return self.inner.serve(inner_records, words, picks, steps, when, log)

    def begin(self, records: ScheduledRecords, generator: Array) -> None:
        self.inner.begin(records.inner, generator)

    def catch_up(self, records: ScheduledRecords, time: float) -> None:
        self.inner.catch_up(records.inner, time)

    def copy_states(self, records: ScheduledRecords, out: Array) -> None:
        self.inner.copy_states(records.inner, out)
