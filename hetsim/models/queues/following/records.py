"""What a replica keeps of its servers and their jobs, and what a discipline does with that."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from hetsim.models.queues.ledger import BEYOND, GRID_BITS, STAYS
from hetsim.sim.engines.base import Log, log_jump
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import reinterpret
from hetsim.support.jit import inline, kernel_methods, subroutine

TICKS = 16
"""Stays are summed as whole numbers, with this many to the first time of the grid, so that no order of sums matters."""


class Job(NamedTuple):
    """An arriving job.

    Attributes:
        work: The time that it needs on a core of its server.
        timeout: Its longest stay, which may be infinite.
        patience: Its longest wait, likewise.
        cell: The row of the ledger in which it is counted.
    """

    work: float
    timeout: float
    patience: float
    cell: int


class Records(NamedTuple):
    """A replica's servers. All times are absolute.

    Attributes:
        lengths: Each server's number of jobs, when it was last looked at.
        jobs: What the discipline keeps of each job, (server, field, place). A server's last place is always empty.
        clocks: What it keeps of each server, (server, field).
        outcomes: The number of jobs with each outcome of the ledger, since the start.
        ledger: (cell, column), with the columns of `queues.ledger`. Here each bin of the stays holds only its own jobs.
        ticks: Its one entry is the number of those in a unit of time; see TICKS.
        backlog: Room for the jobs of `settle_later`: the cell, the outcome and the bits of the stay of each.
        backlog_length: Its one entry is their number.
    """

    lengths: Array
    jobs: Array
    clocks: Array
    outcomes: Array
    ledger: Array
    ticks: Array
    backlog: Array
    backlog_length: Array

    @classmethod
    def without_servers(cls, ledger_shape: tuple[int, int], unit: float) -> "Records":
        """Records in which nothing has been counted. `unit` is the first time of the grid after 0."""
        none, outcomes, ledger = np.zeros(0), np.zeros(STAYS, np.int64), np.zeros(ledger_shape, np.int64)
        backlog, backlog_length = np.zeros((256, 3), np.uint64), np.zeros(1, np.int64)
        return cls(none, none, none, outcomes, ledger, np.array([TICKS / unit]), backlog, backlog_length)


class Discipline(Protocol):
    """A NamedTuple that `of` makes from each server's cores. Its methods are compiled into the loop of `loop.py`.

    Nothing but an arrival can disturb a server. So there is no list of future events: a server is brought up to date
    only when a job samples it, or a snapshot is taken. Records that are all zero stand for empty servers.
    """

    @property
    def fields(self) -> tuple[int, int]:
        """The numbers that it keeps for each job, and for each server."""

    def jobs_at(self, records: Records, server: Any, now: float, log: Log | None) -> int:
        """Let a server's jobs leave until `now`, log each, and return the number of those that remain."""

    def admit(self, records: Records, server: Any, length: int, now: float, job: Job) -> None:
        """Add a job to a server that is up to date. Sooner or later, its outcome must go to `settle`."""

    def finished_ahead(self, records: Records, server: Any) -> int:
        """The jobs of a server that is up to date, which are already settled as finished but have not left."""

    def unsettled_cells(self, records: Records) -> Array:
        """The cell of each job that still lacks its outcome. This one method is not compiled."""


kernel_methods(Discipline.jobs_at, Discipline.admit, Discipline.finished_ahead)


@inline
def row_start(records: Records, server: Any) -> int:
    """The flat index at which a server's first row of `jobs` begins."""
    _, fields, places = records.jobs.shape
    return int(np.int64(server) * (fields * places))


@inline
def settle(records: Records, cell: Any, outcome: Any, stay: float) -> None:
    """Count an accepted job. The grid's times are the floats with GRID_BITS bits, so a stay's bits give its bin."""
    ledger, ticks, dropped = records.ledger, stay * records.ticks[0], np.uint64(52 - GRID_BITS)
    steps = int(np.int64(reinterpret(ticks) >> dropped) - np.int64(reinterpret(float(TICKS)) >> dropped))
    ledger[cell, np.uint64(min(BEYOND + 1 + max(steps, -1), ledger.shape[1] - 1))] += 1
    ledger[cell, outcome] += 1
    ledger[cell, STAYS] += np.int64(ticks + 0.5)
    records.outcomes[outcome] += 1


@inline
def settle_later(records: Records, cell: Any, outcome: Any, stay: float) -> None:
    """`settle`, for a stay that ends a long chain of steps.

    The job's bin is then known late, and a processor may hold up later reads until it knows the place of each write.
    """
    at = np.uint64(records.backlog_length[0])
    records.backlog[at, 0], records.backlog[at, 1], records.backlog[at, 2] = cell, outcome, reinterpret(stay)
    records.backlog_length[0] += 1
    if at + 1 == len(records.backlog):
        settle_backlog(records)


@subroutine
def settle_backlog(records: Records) -> None:
    for at in range(np.uint64(records.backlog_length[0])):
        settle(records, records.backlog[at, 0], records.backlog[at, 1], reinterpret(records.backlog[at, 2]))
    records.backlog_length[0] = 0


@inline
def note_length(log: Log | None, time: float, server: Any, length: Any) -> None:
    """Log a server's new length, if there is a log."""
    if log is not None:
        log_jump(log, time, server, length)
