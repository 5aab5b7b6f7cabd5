"""The arrivals, drawn a block at a time: each job's time, type, size and limits, and the servers that it samples.

A pool is the set of servers that may take a type of job.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.core.spec.schedule import Schedule
from hetsim.models.queues.following.amounts import KINDS, Laws, Scratch, draw_amounts, draw_exponentials
from hetsim.models.queues.job_types import Jobs
from hetsim.models.queues.kernels.steps import make_distinct
from hetsim.models.queues.policy import Policy
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.support.arrays import Array
from hetsim.support.jit import inline, kernel

BLOCK = 256
"""Jobs in a block: enough to vectorise, and few enough that a short replica wastes little."""


class Block(NamedTuple):
    """Jobs that have been drawn.

    Attributes:
        when: Each job's time of arrival. The next block goes on from the last of these.
        types: Its type.
        amounts: Its size and its limits, (kind, job).
        choices: The servers that it samples, (choice, job). A policy that sees all the servers has no choices, and
            breaks each job's ties by its entry of `scratch.words`.
    """

    when: Array
    types: Array
    amounts: Array
    choices: Array
    scratch: Scratch

    @classmethod
    def ending_at(cls, now: float, choices: int) -> "Block":
        """A block with no real jobs, from which `draw_block` goes on at this time."""
        types, sampled = np.zeros(BLOCK, uint32), np.zeros((choices, BLOCK), uint32)
        return cls(np.full(BLOCK, now), types, np.zeros((KINDS, BLOCK)), sampled, Scratch.of(BLOCK))


class Intensity(NamedTuple):
    """The total arrival rate, in pieces that each have a start, a rate there and a slope. `period` may be infinite."""

    starts: Array
    rates: Array
    slopes: Array
    period: float

    @classmethod
    def of(cls, rate: float | Schedule, servers: int) -> "Intensity":
        """A schedule that is 0 throughout becomes a constant, since no search of its periods would find a job."""
        if isinstance(rate, Schedule) and max(rate.extremes) > 0:
            return cls(rate.times.copy(), servers * rate.values, servers * rate.slopes, rate.period or math.inf)
        total = 0.0 if isinstance(rate, Schedule) else servers * rate
        return cls(np.zeros(1), np.array([total]), np.zeros(1), math.inf)


class Traffic(NamedTuple):
    """The law of the arrivals.

    Attributes:
        types: Draws a type.
        members: The servers of one pool after another, each in rising order.
        firsts: For each type, where its pool begins among the members.
        sizes: For each type, the number of servers in its pool.
        cumulative: For each member, the chance that a draw falls on it or on an earlier one of its pool. It is empty
            if the draws are uniform.
    """

    intensity: Intensity
    types: Alias
    laws: Laws
    members: Array
    firsts: Array
    sizes: Array
    cumulative: Array
    replacement: bool

    @classmethod
    def of(cls, policy: Policy, jobs: Jobs, arrival_rate: float | Schedule) -> "Traffic":
        """For a policy and jobs whose rows are single servers, and the arrival rate for each server."""
        members, bounds = jobs.pools.sorted_indices().indices, jobs.pools.indptr.astype(np.int64)
        cumulative = np.zeros(0)
        if policy.sampling is not None:
            by_pool = map(np.cumsum, np.split(policy.sampling[members], bounds[1:-1]))
            cumulative = np.concatenate([sums / sums[-1] for sums in by_pool])
        return cls(
            intensity=Intensity.of(arrival_rate, policy.n),
            types=Alias.of(jobs.shares),
            laws=Laws.of(jobs),
            members=members.astype(uint32),
            firsts=bounds[jobs.pool_of],
            sizes=np.diff(bounds)[jobs.pool_of],
            cumulative=cumulative,
            replacement=policy.replacement,
        )


@kernel
def draw_block(traffic: Traffic, generator: Array, block: Block) -> None:
    """Replace a block's jobs by the next."""
    scratch = block.scratch
    draw_exponentials(generator, scratch, BLOCK)
    _set_times(traffic.intensity, scratch.exponentials, block.when)
    if len(traffic.sizes) > 1:
        random.fill(generator, scratch.words)
        alias.fill(traffic.types, scratch.words, block.types)
    draw_amounts(traffic.laws, generator, block.types, block.amounts, scratch)
    if len(block.choices):
        _draw_choices(traffic, generator, block)
    else:
        random.fill(generator, scratch.words)


@inline
def _set_times(intensity: Intensity, exponentials: Array, when: Array) -> None:
    """Each job comes when the integral of the rate since the last one reaches an exponential, so none is wasted.

    At a rate of 0 that takes for ever. The job then passes on to the next piece or, in a last piece that has no end,
    arrives at infinity.
    """
    starts, rates, slopes, period = intensity
    now = when[-1]
    if len(starts) == 1:
        mean_gap = 1 / rates[0]
        for i in range(len(when)):
            now += exponentials[i] * mean_gap
            when[i] = now
        return
    cycle_start = np.floor(now / period) * period if period < np.inf else 0.0
    piece = max(_first_above(starts, 0, len(starts), now - cycle_start) - 1, 0)
    for i in range(len(when)):
        left = exponentials[i]
        while True:
            end = cycle_start + (starts[piece + 1] if piece + 1 < len(starts) else period)
            rate, slope = rates[piece], slopes[piece]
            if slope:
                rate = max(rate + slope * (now - cycle_start - starts[piece]), 0.0)
            arrival = now + _time_to_gather(left, rate, slope)
            if arrival <= end:
                break
            left -= (end - now) * (rate + slope * (end - now) / 2)
            now, piece = end, piece + 1
            if piece == len(starts):
                cycle_start, piece = end, 0
        when[i] = now = arrival


@inline
def _time_to_gather(amount: float, rate: float, slope: float) -> float:
    """The time t at which rate t + slope t^2 / 2 reaches an amount. It is infinite if the rate is 0 before that."""
    if amount <= 0:  # by rounding alone
        return 0.0
    if not slope:
        return amount / rate
    discriminant = rate * rate + 2 * slope * amount
    return float(2 * amount / (rate + np.sqrt(discriminant))) if discriminant >= 0 else np.inf


@inline
def _draw_choices(traffic: Traffic, generator: Array, block: Block) -> None:
    """Draw each choice as a place within the job's pool, and then look up the server at that place."""
    firsts, sizes, words, types = traffic.firsts, traffic.sizes, block.scratch.words, block.types
    has_one_pool = len(traffic.members) == sizes[0]
    for choice in range(len(block.choices)):
        places = block.choices[choice]
        taken = 0 if traffic.replacement else choice  # distinct choices are drawn among the servers that are left
        random.fill(generator, words)
        if len(traffic.cumulative):
            for job in range(BLOCK):
                first, draw = firsts[types[job]], random.uniform(words[job])
                places[job] = _first_above(traffic.cumulative, first, first + sizes[types[job]], draw) - first
        elif has_one_pool:  # the same as the next branch, in a loop that vectorises
            count = uint64(sizes[0] - taken)
            for job in range(BLOCK):
                places[job] = random.below(words[job], count)
        else:
            for job in range(BLOCK):
                places[job] = random.below(words[job], sizes[types[job]] - taken)
    if not traffic.replacement:
        make_distinct(block.choices)
    if has_one_pool and traffic.members[-1] == sizes[0] - 1:  # the members are 0, 1, 2, ..., so a place is its server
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
