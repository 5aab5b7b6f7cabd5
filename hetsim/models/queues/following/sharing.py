"""Processor sharing: with j jobs on c cores, each runs at the share min(1, c / j) of a core.

All the jobs of a server gain work at one rate. So the server keeps a virtual time, which is the work that a job would
have gained since the start, and each job has the mark on that scale at which it will be finished.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.models.queues.following.records import Job, Records, note_length, row_start, settle
from hetsim.models.queues.ledger import FINISHED, TIMED_OUT
from hetsim.sim.engines.base import Log
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import reinterpret
from hetsim.support.jit import inline, subroutine
from hetsim.support.sorted_rows import insert

MARK, ARRIVAL, TAG = range(3)
"""The fields of a job. The highest mark comes first, so the last job is the next to finish."""
CELL_BITS = uint64(2**24 - 1)
"""A tag is a job's timeout, with its cell in these last bits. That shortens it by 4e-9 at most, and keeps its bin."""
VIRTUAL, SINCE, STRETCH, DUE, DEADLINE = range(5)
"""The fields of a server: its VIRTUAL time at the time SINCE, from which on a unit of work takes the time STRETCH. Its
next job is finished at the time DUE, and none times out before the DEADLINE."""


class Sharing(NamedTuple):
    """The methods are those of `Discipline`."""

    inverse_cores: Array
    fields: tuple[int, int] = (3, 5)

    @classmethod
    def of(cls, cores: Array) -> "Sharing":
        return cls(1 / cores)

    def jobs_at(self, records: Records, server: Any, now: float, log: Log | None) -> int:
        clocks = records.clocks
        while clocks[server, DEADLINE] <= now:
            _finish_until(self, records, server, clocks[server, DEADLINE], log)
            _meet_deadline(self, records, server, log)
        return _finish_until(self, records, server, now, log)

    def admit(self, records: Records, server: Any, length: int, now: float, job: Job) -> None:
        virtual, tag = (
            _virtual_time(records, server, now),
            reinterpret(reinterpret(job.timeout) & ~CELL_BITS | uint64(job.cell)),
        )
        mark = virtual + job.work
        _carry_on(self, records, server, length + 1, now, virtual, min(mark, _next_mark(records, server, length)))
        insert(records.jobs, row_start(records, server), length, (mark, now, tag))
        records.clocks[server, DEADLINE] = min(records.clocks[server, DEADLINE], now + _timeout(tag))

    def finished_ahead(self, records: Records, server: Any) -> int:
        return 0

    def unsettled_cells(self, records: Records) -> Array:
        is_there = np.arange(records.jobs.shape[2]) < records.lengths[:, None]
        return records.jobs[:, TAG][is_there].view(uint64) & CELL_BITS


@inline
def _timeout(tag: float) -> float:
    return float(reinterpret(reinterpret(tag) & ~CELL_BITS))


@inline
def _virtual_time(records: Records, server: Any, now: float) -> float:
    clocks = records.clocks
    return float(clocks[server, VIRTUAL] + (now - clocks[server, SINCE]) / max(clocks[server, STRETCH], 1.0))


@inline
def _next_mark(records: Records, server: Any, length: int) -> float:
    return float(records.jobs[server, MARK, uint64(length - 1)] if length else np.inf)


@inline
def _finish_until(discipline: Sharing, records: Records, server: Any, now: float, log: Log | None) -> int:
    """Let the jobs leave that are finished by `now`, and return the number of the others."""
    jobs, due, length = records.jobs, records.clocks[server, DUE], records.lengths[server]
    while due <= now and length:
        length -= 1
        last = uint64(length)
        settle(records, reinterpret(jobs[server, TAG, last]) & CELL_BITS, FINISHED, due - jobs[server, ARRIVAL, last])
        note_length(log, due, server, length)
        due = _carry_on(
            discipline, records, server, length, due, jobs[server, MARK, last], _next_mark(records, server, length)
        )
    return int(length)


@inline
def _carry_on(
    discipline: Sharing, records: Records, server: Any, length: int, now: float, virtual: float, mark: float
) -> float:
    """Set a server's clocks after its number of jobs has changed, and return the time at which it will reach `mark`."""
    clocks, stretch = records.clocks, max(length * discipline.inverse_cores[server], 1.0)
    due = now + max(mark - virtual, 0.0) * stretch
    records.lengths[server] = length
    clocks[server, VIRTUAL], clocks[server, SINCE], clocks[server, STRETCH], clocks[server, DUE] = (
        virtual,
        now,
        stretch,
        due,
    )
    return float(due)


@subroutine
def _meet_deadline(discipline: Sharing, records: Records, server: Any, log: Log | None) -> None:
    """Drop the job that times out at the server's deadline, unless it has left, and find the next deadline."""
    jobs, now, length = records.jobs, records.clocks[server, DEADLINE], records.lengths[server]
    late, deadline = -1, np.inf
    for place in range(length):
        own = jobs[server, ARRIVAL, place] + _timeout(jobs[server, TAG, place])
        if own <= now and late < 0:
            late = place
        else:
            deadline = min(deadline, own)
    records.clocks[server, DEADLINE] = deadline
    if late >= 0:
        tag = jobs[server, TAG, late]
        settle(records, reinterpret(tag) & CELL_BITS, TIMED_OUT, _timeout(tag))
        length -= 1
        for field in range(jobs.shape[1]):
            row = jobs[server, field, late:]
            for place in range(length - late):
                row[place] = row[place + 1]
        jobs[server, MARK, length] = 0
        note_length(log, now, server, length)
    _carry_on(
        discipline,
        records,
        server,
        length,
        now,
        _virtual_time(records, server, now),
        _next_mark(records, server, length),
    )
