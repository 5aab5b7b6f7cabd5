"""Uniformization (Jensen, 1953): the engine for models whose proposals come at a fixed total rate.

A uniformized step is one proposal, and may change nothing. Since the total rate does not depend on the state, the
random choices of a whole block of steps are drawn at once, in loops that vectorise. The chain of steps has the same
steady state as the chain in time, so a steady-state run only counts steps, and draws no waiting times.

What a step does is left to the model's `StepTables`, whose methods are compiled into the loop here.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.core.spec.offers import Kernel, StepTables
from hetsim.sim.engines import random
from hetsim.sim.engines.base import (
    LOG_CAPACITY,
    PREFETCH_ABOVE,
    STATE,
    UNROLL,
    WORK_A_CALL,
    Engine,
    Log,
    copied,
    leaves,
    shaped_like,
)
from hetsim.sim.engines.counters import copy_counts
from hetsim.support.arrays import Array, aligned_zeros, packed
from hetsim.support.jit import inline, kernel, kernel_methods

BEFORE, DONE, HALTED = range(3)
"""The entries of `Block.position`: the steps before this block, those done in it, and whether the tables halted."""

kernel_methods(StepTables.begin, StepTables.draw_block, StepTables.serve, StepTables.catch_up, StepTables.copy_states)


class Block(NamedTuple):
    """A block of steps whose random choices have been drawn.

    Attributes:
        generator: The generator state after the block.
        words: Random words, (draw, step). In a timed run, the last row gave the waiting times.
        picks: What the tables made of the words, (row, step).
        when: The time of each step, in a timed run.
        position: How far the replica has come; see BEFORE.
    """

    generator: Array
    words: Array
    picks: Array
    when: Array
    position: Array


class UniformizedState(NamedTuple):
    """A replica's block of steps, and the records in which the tables keep the objects' states."""

    block: Block
    records: Any


class _Repeats(NamedTuple):
    """How the kernel starts the replica after number `first`: it seeds by `key`, and resets `memory` to `fresh`."""

    key: Array
    first: int
    memory: Array
    fresh: Array


_NO_REPEATS = _Repeats(np.zeros(4, uint64), 0, np.zeros(0, np.uint8), np.zeros(0, np.uint8))


class UniformizedEngine(Engine):
    """Runs a kernel's steps.

    Args:
        kernel: The step tables and their total rate.
        objects: The number of objects.
        timed: Whether steps come at exponential intervals. Otherwise they are evenly spaced, for a steady state.
        restarts: Whether to arrange the records anew when the tables halt, as they do when a queue outgrows them.
            Otherwise the caller asks `halted_in`, and decides what comes next.
    """

    def __init__(self, kernel: Kernel, objects: int, timed: bool, restarts: bool = True) -> None:
        self.method, self.rate, self.tables = kernel.name, kernel.step_rate, kernel.tables()
        self.objects, self.timed, self.restarts = objects, timed or kernel.has_clocks, restarts
        self.block_length = _block_length(objects, timed)

    def start(self, snapshot: Array, generator: Array, now: float = 0.0) -> UniformizedState:
        records = self.tables.arrange(snapshot)
        if self.objects > PREFETCH_ABOVE:  # aligned copies lie on huge pages
            records = shaped_like(records, iter(copied(records)))
        length = self.block_length
        steps_so_far = 0 if self.timed else round(now * self.rate)
        used_up = Block(
            generator=generator,
            words=aligned_zeros((self.tables.draws + self.timed, length), uint64),
            picks=np.zeros((self.tables.picks, length), np.uint32),
            when=np.full(length, now),
            position=np.array([steps_so_far - length, length, False]),
        )
        return UniformizedState(used_up, records)

    def restore(self, saved: Any) -> UniformizedState:
        block, records = saved
        template = records if isinstance(records, tuple) else self._any_records
        return UniformizedState(Block(*copied(block)), shaped_like(template, iter(copied(records))))

    def advance(
        self, state: UniformizedState, times: Array, out: Array, log: Log | None
    ) -> tuple[UniformizedState, int]:
        budget = WORK_A_CALL // self.tables.draws
        if log is not None:  # a step logs a swap, or one move for each row of picks, and a block may be finished
            budget = min(budget, LOG_CAPACITY // max(self.tables.picks, 2) - self.block_length)
        reached = _advance(
            self.tables, self.rate, self.timed, *state, times, out[: len(times)], log, max(budget, 1), _NO_REPEATS
        )
        if self.restarts and (states := self.halted_in(state)) is not None:
            state = self.start(states, state.block.generator, self.now(state))
        return state, reached

    def halted_in(self, state: UniformizedState) -> Array | None:
        """The objects' states if the tables have halted, and otherwise None."""
        if not state.block.position[HALTED]:
            return None
        states, *_ = leaves(state.records)
        return states

    def now(self, state: UniformizedState) -> float:
        position = state.block.position
        if self.timed:
            return float(state.block.when[max(position[DONE] - 1, 0)])
        return float((position[BEFORE] + position[DONE]) / self.rate)

    def run_short_replicas(self, snapshot: Array, key: Array, first: int, times: Array, out: Array) -> int:
        if times[-1] > WORK_A_CALL / 20 / self.rate:  # beside a longer replica, Python's overhead does not count
            return 0
        block, records = self.start(snapshot, random.new_generator(key, first))
        memory, arrays = packed(leaves(records))
        records, repeats = shaped_like(records, iter(arrays)), _Repeats(key, first, memory, memory.copy())
        taken = _advance(self.tables, self.rate, self.timed, block, records, times, out, None, WORK_A_CALL, repeats)
        return int(taken // len(times))

    @cached_property
    def _any_records(self) -> Any:
        """Records of the right types, which a checkpoint does not keep."""
        return self.tables.arrange(np.zeros(self.objects, STATE))


def _block_length(objects: int, timed: bool) -> int:
    """The number of steps that are drawn at once.

    A replica wastes the rest of its last block, so small models over time get short blocks. Prefetching starts anew in
    each block, so large models get long ones. In between, a block fits the first-level cache.
    """
    if timed and objects < 1_000:
        return 256
    return 1_024 if objects < 100_000 else 8_192


@kernel
def _advance(
    tables: StepTables,
    rate: float,
    timed: bool,
    block: Block,
    records: Any,
    times: Array,
    out: Array,
    log: Log | None,
    budget: int,
    repeats: _Repeats,
) -> int:
    """Take about `budget` steps, and return the number of snapshots written.

    Whenever the output times are used up and `out` has room left, the next replica starts.
    """
    generator, words, picks, when, position = block
    before, done, length = position[BEFORE], position[DONE], len(when)
    reached, next_time, replica = 0, 0, repeats.first
    while reached < len(out) and budget > 0:
        if next_time == len(times):
            replica, next_time = replica + 1, 0
            before, done, when[-1] = -length, length, 0.0
            random.seed(generator, repeats.key, replica)
            for i in range(len(repeats.fresh)):
                repeats.memory[i] = repeats.fresh[i]
        if done == length:
            if before < 0:
                tables.begin(records, generator)
            for row in range(len(words)):
                random.fill(generator, words[row])
            tables.draw_block(records, words[: len(words) - timed], picks)
            before, done = before + length, 0
            if timed:
                _draw_times(words[-1], 1 / rate, when)

        time = times[next_time]
        end = _first_after(when, done, time) if timed else min(np.int64(time * rate) - before, length)
        halted = tables.serve(records, words, picks, range(uint64(done), uint64(end)), when, log)
        if halted:
            done, position[HALTED] = np.int64(halted), True
            break
        budget, done = budget - (end - done), end

        if end < length:  # the next step comes after the output time
            tables.catch_up(records, time)
            tables.copy_states(records, out[reached])
            if log is not None:
                copy_counts(log.counters, reached)
            reached, next_time = reached + 1, next_time + 1
    position[BEFORE], position[DONE] = before, done
    return reached


@kernel
def _draw_times(words: Array, mean: float, when: Array) -> None:
    """Replace a block's times by those of the next block. The first loop vectorises, and the running sum cannot."""
    clock = when[-1]
    for i in range(len(when)):
        when[i] = random.exponential(words[i]) * mean
    for i in range(len(when)):
        clock += when[i]
        when[i] = clock


@inline
def _first_after(when: Array, first: int, time: float) -> int:
    """The first step, from number `first` on, that comes after `time`, or the block's length if none does.

    The times are sorted, so counting those that have passed among the next few finds the place with no branch.
    """
    if when[-1] <= time:
        return len(when)
    while first + UNROLL <= len(when):
        passed = 0
        for offset in range(UNROLL):
            passed += when[uint64(first + offset)] <= time
        first += passed
        if passed < UNROLL:
            return first
    while when[first] <= time:
        first += 1
    return first
