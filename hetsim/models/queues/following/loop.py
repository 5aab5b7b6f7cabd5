"""The compiled loop: send each job to a server, hand it to the discipline, and stop for snapshots and windows."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.models.queues.following.amounts import PATIENCE, SIZE, TIMEOUT
from hetsim.models.queues.following.records import Discipline, Job, Records, note_length, settle_backlog
from hetsim.models.queues.following.traffic import BLOCK, Block, Traffic, draw_block
from hetsim.models.queues.ledger import FINISHED, LOST
from hetsim.sim.engines import random
from hetsim.sim.engines.base import Log
from hetsim.sim.engines.counters import add_jumps, copy_counts
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import select_below
from hetsim.support.jit import inline, kernel, subroutine

REGIME, DONE, EDGES_PASSED, ACCEPTED, SEATED, COMPLETED, IS_CRAMPED, IS_WARM, POSITIONS = range(9)
"""The entries of `State.position`: the number of the regime, the jobs of the block that are done, and the windows'
edges that have passed; the jobs that were accepted, that were there at the start, and that had been finished at the
last count; whether a server needs more room, and whether a warm-up is over."""
NO_KEY = uint64(2**63)
"""Above any key of a policy."""


class State(NamedTuple):
    """A replica.

    Attributes:
        now: Its one entry is the time up to which the replica has run.
        completions: The jobs that had been finished at each edge of the windows.
    """

    generator: Array
    block: Block
    records: Records
    position: Array
    now: Array
    completions: Array


class Farm(NamedTuple):
    """What the loop needs to know of the servers, beside their discipline.

    Attributes:
        groups: Each server's row of the `keys`.
        keys: The policy's keys, (group, length).
        best_key: The least of those.
        slowness: One over each server's speed.
        buffer: The most jobs that a server holds.
        edges: The times at which each window opens and closes, and then infinity.
        cells: The ledger's first row for the jobs that arrive before each edge.
        by_type: 1 if each type has rows of its own, and else 0.
        looks_a_job: The most servers that a job looks at.
    """

    groups: Array
    keys: Array
    best_key: uint64
    slowness: Array
    buffer: int
    edges: Array
    cells: Array
    by_type: int
    looks_a_job: int


@kernel
def advance(
    discipline: Discipline,
    farm: Farm,
    traffic: Traffic,
    state: State,
    times: Array,
    out: Array,
    log: Log | None,
    budget: int,
) -> int:
    """Look at servers about `budget` times, and return the number of snapshots that were written."""
    records, position, when = state.records, state.position, state.block.when
    reached = 0
    while reached < len(times) and budget > 0 and not position[IS_CRAMPED]:
        if position[DONE] == BLOCK:
            draw_block(traffic, state.generator, state.block)
            position[DONE] = 0
        edge = farm.edges[position[EDGES_PASSED]]
        stop, first = min(times[reached], edge), position[DONE]
        _serve(discipline, farm, traffic, state, stop, log)
        budget -= (position[DONE] - first) * farm.looks_a_job
        if position[DONE] == BLOCK or position[IS_CRAMPED]:
            state.now[0] = when[position[DONE] - 1]
            continue
        state.now[0], budget = stop, budget - len(records.lengths)
        _catch_up(discipline, state, log, stop == edge)
        if stop == edge:
            state.completions[position[EDGES_PASSED]] = position[COMPLETED]
            position[EDGES_PASSED] += 1
            continue
        for server in range(len(records.lengths)):
            out[reached, server] = records.lengths[server]
        if log is not None:
            copy_counts(log.counters, reached)
        reached += 1
    if log is not None:  # the log must hold every jump so far, before it is sorted
        _catch_up(discipline, state, log, False)
    return reached


@inline
def _serve(discipline: Discipline, farm: Farm, traffic: Traffic, state: State, stop: float, log: Log | None) -> None:
    """Serve the block's jobs that come by the time `stop`, or until a server needs more room.

    A tie goes to the earlier choice. That splits ties evenly, because the choices are exchangeable.
    """
    records, block, position = state.records, state.block, state.position
    i, accepted, first_cell = uint64(position[DONE]), 0, farm.cells[position[EDGES_PASSED]]
    places = records.jobs.shape[2]
    may_outgrow = farm.buffer >= places
    while i < BLOCK and block.when[i] <= stop:
        now, server, best_key = block.when[i], uint64(0), NO_KEY
        for choice in range(len(block.choices)):
            other = uint64(block.choices[choice, i])
            key = _key_at(discipline, farm, records, other, now, log)
            server, best_key = select_below(key, best_key, other, server), min(key, best_key)
        if not len(block.choices):
            first, count = traffic.firsts[block.types[i]], traffic.sizes[block.types[i]]
            pool = traffic.members[first : first + count]
            server = _best_of_all(discipline, farm, records, pool, block.scratch.words[i], now, log)
        length, cell = records.lengths[server], first_cell + block.types[i] * farm.by_type
        job = _job(farm, block, i, server, cell)
        i += uint64(1)
        if length == farm.buffer:
            records.ledger[cell, LOST] += 1
            records.outcomes[LOST] += 1
            continue
        discipline.admit(records, server, length, now, job)
        records.lengths[server], accepted = length + 1, accepted + 1
        note_length(log, now, server, length + 1)
        if length + 2 == places and may_outgrow:  # only the last place is left, which must stay empty
            position[IS_CRAMPED] = True
            break
    position[DONE], position[ACCEPTED] = i, position[ACCEPTED] + accepted


@inline
def _job(farm: Farm, block: Block, i: Any, server: Any, cell: Any) -> Job:
    amounts = block.amounts
    return Job(amounts[SIZE, i] * farm.slowness[server], amounts[TIMEOUT, i], amounts[PATIENCE, i], cell)


@inline
def _key_at(discipline: Discipline, farm: Farm, records: Records, server: Any, now: float, log: Log | None) -> Any:
    return farm.keys[farm.groups[server], uint64(discipline.jobs_at(records, server, now, log))]


@subroutine
def _best_of_all(
    discipline: Discipline, farm: Farm, records: Records, pool: Array, word: Any, now: float, log: Log | None
) -> Any:
    """One of the best servers of a pool, each with the same chance.

    Servers are first tried at random, since one whose key none can beat is such a draw, and saves looking at all.
    """
    for attempt in range(len(pool) // 4):
        server = uint64(pool[random.below(random.split_mix(word, attempt + 1), len(pool))])
        if _key_at(discipline, farm, records, server, now, log) == farm.best_key:
            return server
    best_key, ties = NO_KEY, uint64(0)
    for place in range(len(pool)):
        key = _key_at(discipline, farm, records, uint64(pool[place]), now, log)
        ties, best_key = select_below(key, best_key, 0, ties) + uint64(key <= best_key), min(key, best_key)
    to_pass, place = np.int64(random.below(word, ties)), -1
    while to_pass >= 0:
        place += 1
        server = uint64(pool[place])
        to_pass -= farm.keys[farm.groups[server], uint64(records.lengths[server])] == best_key
    return server


@subroutine
def _catch_up(discipline: Discipline, state: State, log: Log | None, at_an_edge: bool) -> None:
    """Bring every server up to date, and the counts of jumps too if they are needed."""
    records, position, present = state.records, state.position, 0
    for server in range(uint64(len(records.lengths))):
        present += discipline.jobs_at(records, server, state.now[0], log)
    settle_backlog(records)
    if at_an_edge or log is not None:
        position[COMPLETED] = records.outcomes[FINISHED]
        for server in range(uint64(len(records.lengths))):
            position[COMPLETED] -= discipline.finished_ahead(records, server)
    if log is not None:
        abandoned = position[SEATED] + position[ACCEPTED] - position[COMPLETED] - present
        jumps = (
            np.int64(0),
            position[COMPLETED],
            records.outcomes[LOST],
            position[ACCEPTED],
            abandoned,
        )  # by RULE_NAMES
        log.counters.running[:] = 0
        for kind in range(len(log.counters.masks)):
            add_jumps(log.counters.running, log.counters.masks, kind, jumps[kind])


@kernel
def seat(discipline: Discipline, farm: Farm, state: State, servers: Array, cell: int) -> None:
    """Put the block's first jobs on these servers, as if they had just arrived."""
    records, now = state.records, state.now[0]
    for i in range(len(servers)):
        server = uint64(servers[i])
        length = discipline.jobs_at(records, server, now, None)
        discipline.admit(records, server, length, now, _job(farm, state.block, i, server, cell))
        records.lengths[server] = length + 1
