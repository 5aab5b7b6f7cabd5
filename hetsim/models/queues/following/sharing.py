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
from hetsim.support.jit import inline, subroutine
from hetsim.support.sorted_rows import count_above, insert

MARK, ARRIVAL, TIMEOUT, CELL = range(4)
"""The fields of a job. The highest mark comes first, so the last job is the next to finish."""
VIRTUAL, SINCE, STRETCH, DUE, DEADLINE = range(5)
"""The fields of a server: its VIRTUAL time at the time SINCE, from which on a unit of work takes the time STRETCH. Its
next job is finished at the time DUE, and none times out before the DEADLINE."""


class Sharing(NamedTuple):
    """The methods are those of `Discipline`."""

    cores: Array
    fields: tuple[int, int] = (4, 5)

    def jobs_at(self, records: Records, server: int, now: float, log: Log | None) -> int:
        jobs, clocks = records.jobs, records.clocks
        while min(clocks[server, DUE], clocks[server, DEADLINE]) <= now:
            due, last = clocks[server, DUE], records.lengths[server] - 1
            if due < clocks[server, DEADLINE]:
                place = uint64(last)
                settle(records, np.int64(jobs[server, CELL, place]), FINISHED, due - jobs[server, ARRIVAL, place])
                _carry_on(self, records, server, last, due, jobs[server, MARK, place])
                note_length(log, due, server, last)
            else:
                _meet_deadline(self, records, server, log)
        return int(records.lengths[server])

    def admit(self, records: Records, server: int, length: int, now: float, job: Job) -> None:
        virtual = _virtual_time(records, server, now)
        mark = virtual + job.work
        place = min(count_above(records.jobs, row_start(records, server, MARK), mark), length)
        insert(records.jobs, row_start(records, server, MARK), length, place, mark)
        insert(records.jobs, row_start(records, server, ARRIVAL), length, place, now)
        insert(records.jobs, row_start(records, server, TIMEOUT), length, place, job.timeout)
        insert(records.jobs, row_start(records, server, CELL), length, place, float(job.cell))
        records.clocks[server, DEADLINE] = min(records.clocks[server, DEADLINE], now + job.timeout)
        _carry_on(self, records, server, length + 1, now, virtual)

    def finished_ahead(self, records: Records, server: int) -> int:
        return 0

    def has_unsettled(self, records: Records, cells: int) -> bool:
        is_there = np.arange(records.jobs.shape[2]) < records.lengths[:, None]
        return bool((records.jobs[:, CELL][is_there] < cells).any())


@inline
def _virtual_time(records: Records, server: Any, now: float) -> float:
    clocks = records.clocks
    return float(clocks[server, VIRTUAL] + (now - clocks[server, SINCE]) / max(clocks[server, STRETCH], 1.0))


@inline
def _carry_on(discipline: Sharing, records: Records, server: Any, length: int, now: float, virtual: float) -> None:
    """Set a server's clocks after its number of jobs has changed."""
    clocks, stretch = records.clocks, max(length / discipline.cores[server], 1.0)
    work_left = records.jobs[server, MARK, uint64(max(length - 1, 0))] - virtual
    records.lengths[server] = length
    clocks[server, VIRTUAL], clocks[server, SINCE], clocks[server, STRETCH] = virtual, now, stretch
    clocks[server, DUE] = now + max(work_left, 0.0) * stretch if length else np.inf


@subroutine
def _meet_deadline(discipline: Sharing, records: Records, server: Any, log: Log | None) -> None:
    """Drop the job that times out at the server's deadline, unless it has left, and find the next deadline."""
    jobs, now, length = records.jobs, records.clocks[server, DEADLINE], records.lengths[server]
    late, deadline = -1, np.inf
    for place in range(length):
        own = jobs[server, ARRIVAL, place] + jobs[server, TIMEOUT, place]
        if own <= now and late < 0:
            late = place
        else:
            deadline = min(deadline, own)
    records.clocks[server, DEADLINE] = deadline
    if late >= 0:
        settle(records, np.int64(jobs[server, CELL, late]), TIMED_OUT, jobs[server, TIMEOUT, late])
        length -= 1
        for field in range(jobs.shape[1]):
            row = jobs[server, field, late:]
            for place in range(length - late):
                row[place] = row[place + 1]
        jobs[server, MARK, length] = 0
        note_length(log, now, server, length)
    _carry_on(discipline, records, server, length, now, _virtual_time(records, server, now))
