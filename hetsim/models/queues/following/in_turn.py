"""First come first served, on several cores.

No later job can affect an earlier one, so a job's fate is known when it arrives (Kiefer and Wolfowitz, 1955). A server
keeps only its jobs' times of departure, latest first. With c cores, the first c of those are the times at which the
cores come free: a job that abandons while it waits leaves before any of them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hetsim.models.queues.following.records import Job, Records, note_length, row_start, settle_later
from hetsim.models.queues.ledger import FINISHED, GAVE_UP, TIMED_OUT
from hetsim.sim.engines.base import Log
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import reinterpret, select
from hetsim.support.sorted_rows import count_above, insert

FINISHES = uint64(1)
"""The last bit of a time of departure is set if the job will be finished."""


class InTurn(NamedTuple):
    """The methods are those of `Discipline`."""

    cores: Array
    fields: tuple[int, int] = (1, 0)

    @classmethod
    def of(cls, cores: Array) -> "InTurn":
        return cls(cores)

    def jobs_at(self, records: Records, server: Any, now: float, log: Log | None) -> int:
        length = count_above(records.jobs, row_start(records, server), records.lengths[server], now)
        if log is not None:
            for place in range(records.lengths[server] - 1, length - 1, -1):
                note_length(log, records.jobs[server, 0, place], server, place)
        records.lengths[server] = length
        return length

    def admit(self, records: Records, server: Any, length: int, now: float, job: Job) -> None:
        last_core = uint64(min(self.cores[server], records.jobs.shape[2]) - 1)
        wait = max(records.jobs[server, 0, last_core] - now, 0.0)
        stay = min(wait + job.work, job.timeout)
        gives_up = job.patience < min(wait, job.timeout)
        outcome = select(gives_up, GAVE_UP, select(job.timeout < wait + job.work, TIMED_OUT, FINISHED))
        stay = reinterpret(select(gives_up, reinterpret(job.patience), reinterpret(stay)))
        settle_later(records, job.cell, outcome, stay)
        departure = reinterpret(reinterpret(now + stay) & ~FINISHES | uint64(outcome == FINISHED))
        insert(records.jobs, row_start(records, server), length, (departure,))

    def finished_ahead(self, records: Records, server: Any) -> int:
        found = 0
        for place in range(records.lengths[server]):
            found += (reinterpret(records.jobs[server, 0, place]) & FINISHES) == FINISHES
        return found

    def unsettled_cells(self, records: Records) -> Array:
        return np.zeros(0, uint64)
