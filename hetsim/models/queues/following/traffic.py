"""The arrivals, drawn a block at a time: each job's time, type, size and limits, and the servers that it samples."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64
from scipy.linalg import block_diag

from hetsim.core.spec.phase_type import PhaseType
from hetsim.core.spec.schedule import Schedule
from hetsim.models.queues.job_types import Jobs, Limit
from hetsim.models.queues.kernels.phase_steps import PhaseSteps
from hetsim.models.queues.kernels.steps import make_distinct
from hetsim.models.queues.policy import Policy
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.jit import inline, kernel

BLOCK = 256
"""Jobs in a block: enough to vectorise, and few enough that a short replica wastes little."""
SIZE, TIMEOUT, PATIENCE = range(3)
"""The rows of `Block.amounts`."""


class Block(NamedTuple):
    """Jobs that have been drawn.

    Attributes:
        when: Each job's time of arrival.
        types: Its type.
        amounts: Its size and its limits, (SIZE to PATIENCE, job).
        choices: The servers that it samples, (choice, job).
        words: Room for random words. Under a policy that sees all the servers, each job's word breaks its ties.
        room: Room for the jobs whose amount is being drawn, for their phases, and for their steps from those.
        exponentials: Room for the lengths of those phases.
    """

    when: Array
    types: Array
    amounts: Array
    choices: Array
    words: Array
    room: Array
    exponentials: Array

    @classmethod
    def used_up(cls, choices: int, now: float) -> "Block":
        """A block after which the next arrivals are drawn from `now` on."""
        types, picks, room = (np.zeros((*rows, BLOCK), uint32) for rows in ((), (choices,), (3,)))
        words = aligned_zeros(BLOCK, uint64)
        return cls(np.full(BLOCK, now), types, np.zeros((3, BLOCK)), picks, words, room, np.zeros(BLOCK))


class Laws(NamedTuple):
    """The sizes and the limits of all types, whose phases are numbered as those of one chain.

    Attributes:
        first_phases: Where each amount starts, (SIZE to PATIENCE, type).
        fixed: Each amount's fixed part, in the same shape. A fixed amount has one phase, which takes no time.
        means: The mean length of each phase.
        steps: Where the end of a phase leads.
        is_constant: For each kind of amount, whether all jobs have the same.
        has_phases: Whether some type has a law of several phases for it.
    """

    first_phases: Array
    fixed: Array
    means: Array
    steps: PhaseSteps
    is_constant: Array
    has_phases: Array

    @classmethod
    def of(cls, jobs: Jobs) -> "Laws":
        exponential = PhaseType.erlang(1)
        amounts: list[Sequence[Limit]] = [[own.law or exponential for own in jobs.sizes], jobs.timeouts, jobs.patiences]
        clocks = {law: law.clock() for own in amounts for law in dict.fromkeys(own) if isinstance(law, PhaseType)}
        firsts: dict[Limit, Any] = dict(
            zip(clocks, np.cumsum([1, *(len(clock.exit_rates) for clock in clocks.values())]))
        )
        generator = block_diag([[-1.0]], *(clock.generator for clock in clocks.values()))
        exit_rates = np.concatenate([[1.0], *(clock.exit_rates for clock in clocks.values())])
        return cls(
            first_phases=np.array([[firsts.get(law, 0) for law in own] for own in amounts], uint32),
            fixed=np.array([[0.0 if law in clocks else law for law in own] for own in amounts]),
            means=np.append(0, -1 / generator.diagonal()[1:]),
            steps=PhaseSteps.of(np.column_stack([np.maximum(generator, 0), exit_rates])),
            is_constant=np.array([len(set(own)) == 1 and own[0] not in clocks for own in amounts]),
            has_phases=np.array([any(isinstance(law, PhaseType) and law.phases > 1 for law in own) for own in amounts]),
        )


class Traffic(NamedTuple):
    """The law of the arrivals.

    Attributes:
        pieces: The start, the total rate there and its slope, of each piece of the schedule, (3, piece).
        period: That of the schedule, or infinity.
        types: Draws a type.
        spans: For each type, where its servers begin among the `members` and how many they are, (2, type).
        members: The servers of one pool after another, each in rising order.
        cumulative: For each member, the chance that a draw falls on it or on an earlier one of its pool. It is empty
            if the draws are uniform.
    """

    pieces: Array
    period: float
    types: Alias
    laws: Laws
    spans: Array
    members: Array
    cumulative: Array
    replacement: bool

    @classmethod
    def of(cls, policy: Policy, jobs: Jobs, arrival_rate: float | Schedule) -> "Traffic":
        """For a policy and jobs that have one row a server, and the arrivals for each server."""
        if isinstance(arrival_rate, Schedule) and any(arrival_rate.extremes):
            pieces = np.array([arrival_rate.times, policy.n * arrival_rate.values, policy.n * arrival_rate.slopes])
            period = arrival_rate.period or math.inf
        else:
            rate = 0.0 if isinstance(arrival_rate, Schedule) else policy.n * arrival_rate
            pieces, period = np.array([[0.0], [rate], [0.0]]), math.inf
        members, starts = jobs.pools.sorted_indices().indices, jobs.pools.indptr
        spans = np.array([starts[jobs.pool_of], np.diff(starts)[jobs.pool_of]], np.int64)
        cumulative = np.zeros(0)
        if policy.sampling is not None:
            sums = map(np.cumsum, np.split(policy.sampling[members], starts[1:-1]))
            cumulative = np.concatenate([own / own[-1] for own in sums])
        types, laws = Alias.of(jobs.shares), Laws.of(jobs)
        return cls(pieces, period, types, laws, spans, members.astype(uint32), cumulative, policy.replacement)


@kernel
def draw_block(traffic: Traffic, generator: Array, block: Block) -> None:
    """Replace a block's jobs by the next."""
    _draw_exponentials(generator, block, BLOCK)
    _set_times(traffic, block.exponentials, block.when)
    if traffic.spans.shape[1] > 1:
        random.fill(generator, block.words)
        alias.fill(traffic.types, block.words, block.types)
    draw_amounts(traffic.laws, generator, block)
    _draw_choices(traffic, generator, block)
    if not len(block.choices):
        random.fill(generator, block.words)


@kernel
def _draw_exponentials(generator: Array, block: Block, count: int) -> None:
    words, exponentials = block.words[: (count + random.COPIES - 1) & -random.COPIES], block.exponentials
    random.fill(generator, words)
    for i in range(len(words)):
        exponentials[i] = random.exponential(words[i])


@inline
def _set_times(traffic: Traffic, exponentials: Array, when: Array) -> None:
    """Each job comes when the integral of the rate since the last one reaches an exponential, so none is wasted."""
    starts, rates, slopes, now = traffic.pieces[0], traffic.pieces[1], traffic.pieces[2], when[-1]
    if len(starts) == 1:
        gap = 1 / rates[0]
        for i in range(len(when)):
            now += exponentials[i] * gap
            when[i] = now
        return
    cycle_start = np.floor(now / traffic.period) * traffic.period if traffic.period < np.inf else 0.0
    piece = max(_first_above(starts, 0, len(starts), now - cycle_start) - 1, 0)
    for i in range(len(when)):
        left = exponentials[i]
        while True:
            end = cycle_start + (starts[piece + 1] if piece + 1 < len(starts) else traffic.period)
            rate, slope = rates[piece], slopes[piece]
            if slope == 0:
                arrival = now + left / rate
            else:  # the root of rate t + slope t^2 / 2 = left, which is NaN if the rate falls to 0 before
                rate = max(rate + slope * (now - cycle_start - starts[piece]), 0.0)
                arrival = now + 2 * left / (rate + np.sqrt(rate * rate + 2 * slope * left))
            if arrival <= end:
                break
            left = max(left - (end - now) * (rate + slope * (end - now) / 2), 1e-300)
            now, piece = end, piece + 1
            if piece == len(starts):
                cycle_start, piece = end, 0
        when[i] = now = arrival


@kernel
def draw_amounts(laws: Laws, generator: Array, block: Block) -> None:
    """Draw each job's size and limits. The jobs go through their phases side by side, until all have ended."""
    going, phases, pieces, exponentials = block.room[0], block.room[1], block.room[2], block.exponentials
    for kind in range(len(block.amounts)):
        amounts, fixed, first_phases = block.amounts[kind], laws.fixed[kind], laws.first_phases[kind]
        if laws.is_constant[kind]:
            amounts[:] = fixed[0]
            continue
        _draw_exponentials(generator, block, BLOCK)
        for job in range(BLOCK):
            own = block.types[job]
            amounts[job] = fixed[own] + laws.means[first_phases[own]] * exponentials[job]
        count = BLOCK if laws.has_phases[kind] else 0
        for job in range(count):
            going[job], phases[job] = job, first_phases[block.types[job]]
        while count:
            _draw_exponentials(generator, block, count)
            drawn = (count + random.COPIES - 1) & -random.COPIES
            random.fill(generator, block.words[:drawn])
            alias.fill(laws.steps.pieces, block.words[:drawn], pieces[:drawn])
            kept = uint64(0)
            for i in range(count):  # to save a branch, a job that has ended is written past the end of the list
                phase = laws.steps.outcomes[phases[i], pieces[i]]
                going[kept], phases[kept] = going[i], phase
                kept += uint64(phase < len(laws.means))
            count = int(np.int64(kept))
            for i in range(count):
                amounts[going[i]] += laws.means[phases[i]] * exponentials[i]


@inline
def _draw_choices(traffic: Traffic, generator: Array, block: Block) -> None:
    """A choice is first a place among the servers of the job's pool."""
    firsts, sizes, words, types = traffic.spans[0], traffic.spans[1], block.words, block.types
    one_pool = len(traffic.members) == sizes[0]
    for choice in range(len(block.choices)):
        places, taken = block.choices[choice], 0 if traffic.replacement else choice
        random.fill(generator, words)
        if len(traffic.cumulative):
            for job in range(BLOCK):
                first, draw = firsts[types[job]], random.uniform(words[job])
                places[job] = _first_above(traffic.cumulative, first, first + sizes[types[job]], draw) - first
        elif one_pool:
            random.fill_between(words, uint64(0), uint64(0), uint64(sizes[0] - taken), places)
        else:
            for job in range(BLOCK):
                places[job] = random.below(words[job], sizes[types[job]] - taken)
    if not traffic.replacement:
        make_distinct(block.choices)
    if one_pool and traffic.members[-1] == sizes[0] - 1:  # each place is the server itself
        return
    for choice in range(len(block.choices)):
        places = block.choices[choice]
        for job in range(BLOCK):
            places[job] = traffic.members[uint64(firsts[types[job]] + places[job])]


@inline
def _first_above(values: Array, first: Any, stop: Any, bound: float) -> int:
    """The first of the sorted values[first:stop] that exceeds `bound`, or else `stop`."""
    while first < stop:
        middle = (first + stop) // 2
        first, stop = (first, middle) if values[middle] > bound else (middle + 1, stop)
    return int(first)
