"""RESTART (Villén-Altamirano and Villén-Altamirano, 1991): the kernel that runs one replica's trials.

A trial pauses whenever its score leaves the window between two thresholds. When it has crossed threshold i upwards, it
is copied so that `factors[i]` trials go on. The copies end when they fall below that threshold again, and the original
goes on, to be split again if it rises again. A fractional factor is rounded at random. Between thresholds i and i + 1 a
trial has the weight 1 / (factors[0] ... factors[i]), so every weighted sum is unbiased, whatever the score. With no
thresholds, this is a plain simulation that tests the conditions at every jump.

A *root* is a trial from time 0, and so an ordinary path of the chain. A *family* is one rise of a root above the first
threshold, with all the copies that descend from it. Whatever is noted below that threshold is a family of its own. A
trial's *record* is its highest score since it was last below it. The kernel keeps no statistics, and only writes down
notes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from hetsim.sim.splitting.monitor import SCORE, UNLESS, UNTIL, Monitor, Readings, evaluate, note_move, note_totals
from hetsim.sim.splitting.walkers import Words, next_uniform
from hetsim.support.arrays import Array
from hetsim.support.jit import inline, kernel, subroutine

ONE = uint64(1)
HIT, ENDED, SURVIVED, RISE, STAY, COUNTED = range(6)
"""The kinds of note. A trial ends when it has HIT the event, has ENDED in another way, or has SURVIVED to the horizon.
A RISE is a jump to a record score, a STAY is a span of time in one state, and a COUNTED jump adds to a total."""
NOTE = np.dtype([(name, float) for name in ("kind", "time", "weight", "score", "before", "family", "birth")])
"""`before` is the record before a RISE or a HIT, or the time at which a STAY began.

`birth` is when the family began.
"""
RUNNING, BETWEEN_ROOTS, STUCK, OUTGROWN = range(4)
"""A replica's status.

It is STUCK if the walker cannot go on, and OUTGROWN if an object has left the states laid out.
"""
COPIES, FLOOR = range(2)
NOW, SINCE, RECORD = range(3)
"""The entries of `Trial.clock`."""
COURSE = np.dtype(
    [
        ("status", int64),
        ("roots", int64),  # those that have been started
        ("steps", int64),
        ("notes", int64),
        ("level", uint64),  # the number of thresholds at which the running trial has been split
        ("floor", uint64),  # the level below which it ends. That of a root is 0
        ("armed", int64),  # whether the root may be split: from the start, or once it is low after `split_from`
        ("countdown", int64),  # the stays until the next that is noted
        ("family", int64),
        ("birth", float),
    ]
)
"""How far a replica has come."""


class Orders(NamedTuple):
    """What a replica is to do.

    Attributes:
        horizon: The time at which every trial ends.
        split_from: If this time is positive, a root is split only once it has been below the first threshold after it.
            A root that starts high would otherwise be copied at every threshold at once.
        slope: What a unit of time takes off the score.
        windows: The thresholds, between minus and plus infinity.
        factors: The splitting factor at each threshold.
        weights: The weight of a trial at each level.
        times: A stay that covers one of these is noted.
        stride: If it is positive, one stay in so many is noted.
        counted: The mask of the cumulative flows whose jumps are noted.
        notes_rises: Whether rises are noted.
        boundary: The first state for which an unbounded queue needs larger tables.
    """

    horizon: float
    split_from: float
    slope: float
    windows: Array
    factors: Array
    weights: Array
    times: Array
    stride: int
    counted: Any
    notes_rises: bool
    boundary: int


class Trial(NamedTuple):
    """The running trial. The other arrays lie in `memory`, so that all can be copied at once.

    Attributes:
        records: The chain's state, in the walker's own form.
        clock: The time of its last step, the time since which it has been in its state, and its record.
    """

    memory: Array
    records: Any
    readings: Readings
    clock: Array


class Replica(NamedTuple):
    """All the rest of a replica's state.

    Attributes:
        course: One COURSE.
        saved: The trial's memory at time 0, and then where it last crossed each threshold.
        waiting: For each level, the COPIES that are still to run from there, and the FLOOR of their original.
        seen: The variables, and any states, at each STAY among the `notes`.
    """

    course: Array
    saved: Array
    waiting: Array
    notes: Array
    seen: Array
    moves: Array
    supply: Words
    walker_scratch: Any
    monitor_scratch: tuple[Array, Array]


@kernel
def run(walker: Any, monitor: Monitor, orders: Orders, trial: Trial, replica: Replica, steps: int, roots: int) -> None:
    """Take this many steps, unless so many roots have ended first, the notes are full, or Python must step in."""
    course, readings, clock, moves = replica.course[0], trial.readings, trial.clock, replica.moves
    for _ in range(steps):
        if course.notes + 3 > len(replica.notes):  # a step may note a stay, a counted jump and an ending
            return
        if course.status == BETWEEN_ROOTS:
            if course.roots == roots:
                return
            _copy(replica.saved[0], trial.memory)
            evaluate(monitor, readings, replica.monitor_scratch)
            course.status, course.roots, course.level, course.floor = RUNNING, course.roots + 1, 0, 0
            course.armed, clock[RECORD] = orders.split_from == 0, readings.formulas[SCORE]
        if course.armed and readings.formulas[SCORE] >= orders.windows[course.level + ONE]:
            _split(orders, trial, replica)
            continue

        time, count, flows = walker.take_step(trial.records, replica.walker_scratch, replica.supply, clock[NOW], moves)
        course.steps += 1
        if math.isnan(time):
            course.status = STUCK
            return
        clock[NOW] = time
        if count == 0 and time <= orders.horizon:  # the step changed nothing
            continue
        if orders.stride or len(orders.times):
            _note_stay(orders, trial, replica, time)
        score = readings.formulas[SCORE]
        if time > orders.horizon:  # at an infinite time, the chain has stopped for good
            _note(orders, replica, SURVIVED if time < math.inf else ENDED, clock[SINCE], score, score)
            _next_trial(trial, replica)
            continue

        clock[SINCE], changed = time, flows != 0
        for move in range(uint64(count)):
            if int64(moves[move].target) >= orders.boundary:
                course.status = OUTGROWN
                return
            changed |= note_move(monitor, readings, moves[move])
        if changed:
            if flows & orders.counted:
                _note(orders, replica, COUNTED, time, score, score)
            note_totals(monitor, readings, flows)
            evaluate(monitor, readings, replica.monitor_scratch)
            readings.formulas[SCORE] -= orders.slope * time
            _judge(orders, trial, replica)


@inline
def _judge(orders: Orders, trial: Trial, replica: Replica) -> None:
    """End the trial if a condition holds, which its margin shows by being at least 0, or if it has fallen below its
    floor.

    A jump has the weight from before it.
    """
    course, formulas, time, before = replica.course[0], trial.readings.formulas, trial.clock[NOW], trial.clock[RECORD]
    if formulas[UNTIL] >= 0 or formulas[UNLESS] >= 0:
        _note(orders, replica, HIT if formulas[UNTIL] >= 0 else ENDED, time, math.inf, before)
        _next_trial(trial, replica)
        return
    if orders.notes_rises and formulas[SCORE] > before:
        _note(orders, replica, RISE, time, formulas[SCORE], before)
    while formulas[SCORE] < orders.windows[course.level]:
        course.level -= ONE
    is_below = formulas[SCORE] < orders.windows[1]
    course.armed |= is_below & (time >= orders.split_from)
    trial.clock[RECORD] = formulas[SCORE] if is_below else max(before, formulas[SCORE])
    if course.level < course.floor:
        _next_trial(trial, replica)


@inline
def _split(orders: Orders, trial: Trial, replica: Replica) -> None:
    """Go up one level. The copies run first, so that no level ever has two sets of them waiting."""
    course = replica.course[0]
    if course.level == 0:
        course.family, course.birth = course.family + 1, trial.clock[NOW]
    copies = int64(orders.factors[course.level] + next_uniform(replica.supply)) - 1  # beside the original
    course.level += ONE
    if copies:
        _copy(trial.memory, replica.saved[course.level])
        replica.waiting[course.level, COPIES] = copies - 1  # the running trial becomes the first
        replica.waiting[course.level, FLOOR] = course.floor
        course.floor = course.level


@inline
def _next_trial(trial: Trial, replica: Replica) -> None:
    """Go back to where the trial was made, and on with the next copy or, after the last, with their original."""
    course = replica.course[0]
    if course.floor == 0:
        course.status = BETWEEN_ROOTS
        return
    _copy(replica.saved[course.floor], trial.memory)
    course.level = course.floor
    if replica.waiting[course.level, COPIES]:
        replica.waiting[course.level, COPIES] -= 1
    else:
        course.floor = replica.waiting[course.level, FLOOR]


@inline
def _note_stay(orders: Orders, trial: Trial, replica: Replica, until: float) -> None:
    """Note the state that the trial is about to leave, if it covers an output time or if its turn has come."""
    course, since, readings = replica.course[0], trial.clock[SINCE], trial.readings
    if orders.stride:
        course.countdown = (course.countdown or orders.stride) - 1
        is_wanted = course.countdown == 0
    else:
        is_wanted = _passed(orders.times, until) > _passed(orders.times, since)
    if is_wanted:
        seen, variables = replica.seen[course.notes], len(readings.sums)
        for variable in range(variables):
            seen[variable] = readings.sums[variable, 0] + readings.sums[variable, 1]
        _copy(readings.states, seen[variables:])
        _note(orders, replica, STAY, until, readings.formulas[SCORE], since)


@inline
def _passed(times: Array, time: float) -> int:
    """The number of the times that lie before this one."""
    low, high = 0, len(times)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times[middle] < time else (low, middle)
    return low


@subroutine
def _note(orders: Orders, replica: Replica, kind: int, time: float, score: float, before: float) -> None:
    course = replica.course[0]
    if course.level == 0:  # what a root does by itself is a family of its own
        course.family, course.birth = course.family + 1, time
    note = replica.notes[course.notes]
    note.kind, note.time, note.weight, note.score, note.before = kind, time, orders.weights[course.level], score, before
    note.family, note.birth = course.family, course.birth
    course.notes += 1


@inline
def _copy(source: Array, target: Array) -> None:
    for entry in range(len(source)):
        target[uint64(entry)] = source[uint64(entry)]
