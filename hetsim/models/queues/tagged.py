"""The stay of one tagged job, among servers with cores whose laws are all exponential.

If jobs are served in turn, the stay follows from the queue that the job joins. Under sharing it depends on the later
arrivals too. The approximations take those from one server's birth-death chain, and the exact solver from its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.special import gammaln, xlogy

from hetsim.models.queues import ledger, probes
from hetsim.models.queues.ledger import BEYOND, FINISHED, GAVE_UP, GRID_BITS, LOST, MARKED_EVERY, STAYS, TIMED_OUT
from hetsim.models.queues.response import RESOLVED_FLOW, ResponseTimes, summed
from hetsim.models.queues.service import Service
from hetsim.models.queues.workload import LEAST_CHANCE, NEGLIGIBLE
from hetsim.support import work
from hetsim.support.arrays import Array

MOST_SECONDS = 20
"""The exact solver leaves out a percentile under sharing that would take longer, since few callers ask for it."""


@dataclass(eq=False, kw_only=True)
class TaggedTimes(ResponseTimes):
    """The `SojournTimes` of such servers, whose details are a ledger.

    Under sharing or with types, a simulation counts its jobs instead, and only the other methods come here.
    """

    service: Service

    @cached_property
    def grid(self) -> Array:
        return ledger.grid_for(self.service)[1:]

    def tail(self, probabilities: Array) -> Array:
        entries = self._entries(summed(self._coarse.servers, self._leaving(probabilities)))
        return entries[..., BEYOND + 1 :] / np.maximum(entries[..., [BEYOND]], 1e-300)

    def details(self, probabilities: Array) -> dict[str, Array]:
        flows = self._leaving(probabilities)
        return self._by_type(
            flows, probabilities, self._shared(flows, probabilities) if self.service.shares_cores else None
        )

    def followed_by(self, time: float, other: ResponseTimes) -> "TaggedTimes | None":
        if not (isinstance(other, TaggedTimes) and self.service.same_as(other.service)):
            return None
        return replace(self, later=(*self.later, (time, other.policy)))

    def details_over_time(self, times: Array, probabilities: Array) -> dict[str, Array]:
        before, growth, between = self._changes(times, probabilities)
        leaving = self._leaving(between)
        flows = leaving + np.cumsum(growth[..., :0:-1], axis=-1)[..., ::-1]
        resolved = (
            flows.sum(axis=2) @ self.policy.counts > RESOLVED_FLOW * abs(leaving).sum(axis=2) @ self.policy.counts
        )
        # Under sharing, the later arrivals would have to be followed along the path.
        tables = self._without_stays(flows.shape[-1]) if self.service.shares_cores else None
        return self._by_type(flows * resolved[:, None, None], before, tables)

    def details_of_probes(self, totals: Array) -> dict[str, Array]:
        batches = totals[totals.any(axis=(1, 2, 3))] / probes.WHOLE_JOB
        return self._kept_of(self._entries(batches)[:, :, None])

    def details_of_chain(
        self, states: Array, lumps: Array, rows: Array, laws: Array, arrival_rate: Any
    ) -> dict[str, Array]:
        """From the exact solver; see `Offers.chain_details`. `laws` is (..., chain state)."""
        policy, service = self.policy.expanded(rows), self.service.in_order(rows)
        lengths, jobs = states.astype(np.int64), service.jobs
        routing = policy.pool_routing(jobs, lengths)
        lost = np.moveaxis((routing * (lengths == self.buffer)).sum(axis=2) @ laws.T, 0, -1)
        routing *= lengths != self.buffer
        entries = None
        if service.shares_cores and isinstance(arrival_rate, float):
            arrivals = arrival_rate * policy.n * np.tensordot(jobs.pool_shares, routing, 1)
            entries = _shared_in_chain(lengths, lumps, arrivals, service.leaving(lengths), routing, laws, self.grid)
        if entries is None:
            longest, bins = int(lengths.max()) + 1, len(self._coarse.means)
            places = (self._coarse.bins[rows] * longest + lengths).ravel()
            flows = [
                np.bincount(places, (law[:, None] * own).ravel(), bins * longest)
                for law in np.atleast_2d(laws)
                for own in routing
            ]
            tables = self._without_stays(longest) if service.shares_cores else self._in_turn(longest)
            entries = np.tensordot(np.reshape(flows, (*lost.shape, bins, longest)), tables, 2)
        entries[..., LOST] = lost
        return self._kept_of((entries[..., jobs.pool_of, :] * jobs.shares[:, None])[None])

    def _leaving(self, probabilities: Array) -> Array:
        """The rate at which each row's server falls from each number of jobs, (..., row, jobs - 1)."""
        return probabilities[..., 1:] * self.service.leaving(np.arange(1, probabilities.shape[-1])[:, None]).T

    def _by_type(self, flows: Array, x: Array, tables: Array | None) -> dict[str, Array]:
        """The details for the `flows` (..., row, jobs - 1) into one server of each row, whose probabilities are x.

        The types share each flow as they would among independent servers, which is exact for the mean field. A refined
        probability may fall just below 0, and then counts by its size.
        """
        jobs, binned = self.service.jobs, summed(self._coarse.servers, flows)
        tables = self._in_turn(flows.shape[-1]) if tables is None else tables
        by_length = np.einsum("...ks,ksg->...sg", binned, tables[..., BEYOND::MARKED_EVERY])
        by_pool, lost = binned[..., None, :, :], np.zeros((*flows.shape[:-2], 1))
        if jobs.names:
            routing = np.zeros((*x.shape[:-2], jobs.pool_count, *x.shape[-2:]))
            for *moment, pool in np.ndindex(routing.shape[:-2]):
                rows = jobs.members(pool)
                routing[*moment, pool, rows] = self.policy.among(rows).independent_routing(abs(x[*moment, rows]))
            lost = routing[..., -1].sum(axis=-1) * (x.shape[-1] - 1 == self.buffer)
            of_all = np.tensordot(jobs.pool_shares, routing[..., :-1], (0, -3))
            accepted = (1 - lost @ jobs.pool_shares) / np.maximum(binned.sum(axis=(-2, -1)), 1e-300)
            scales = flows * accepted[..., None, None] / np.where(of_all > 0, of_all, np.inf)
            by_pool = summed(self._coarse.servers, routing[..., :-1] * scales[..., None, :, :])
            by_length *= accepted[..., None, None]
        entries = np.tensordot(by_pool, tables, 2)
        entries[..., LOST] = lost
        return self._kept_of((entries[..., jobs.pool_of, :] * jobs.shares[:, None])[None]) | {
            "jobs/by_length": by_length
        }

    def _without_stays(self, longest: int) -> Array:
        """The ledger's columns for a job that joins, (bin, jobs - 1, column), if only its outcome is known."""
        column = np.zeros(BEYOND + 1 + len(self.grid))
        column[[FINISHED, BEYOND, STAYS]] = 1, 1, np.nan
        return np.broadcast_to(column, (len(self._coarse.means), longest, len(column)))

    def _kept_of(self, entries: Array) -> dict[str, Array]:
        return ledger.details_of(entries, np.append(0, self.grid), self.service.jobs)

    def _entries(self, flows: Array) -> Array:
        """A ledger's columns, for the flows (..., bin, jobs - 1) of jobs that are served in turn."""
        return np.einsum("...ks,ksc->...c", flows, self._in_turn(flows.shape[-1]))

    def _in_turn(self, longest: int) -> Array:
        """The ledger's columns for one job that joins, (bin, jobs - 1, column). They are kept at round sizes."""
        size = longest + -longest % (1 << max(longest.bit_length() - 3, 4))
        if size not in self._kept:
            self._kept[size] = np.array([self._of_server_in_turn(server, size) for server in self._servers])
        return self._kept[size][:, :longest]

    def _of_server_in_turn(self, server: Service, longest: int) -> Array:
        """The job's state is its place in the queue. The places in service are alike, so one stands for all."""
        lengths = np.arange(1, longest + 1)
        places = np.maximum(lengths - server.cores, 0)
        leaving = server.leaving(server.cores + np.arange(places[-1] + 1))
        generator = np.diag(leaving[:-1], -1) - np.diag(np.append(server.leaving(1), leaving[1:]))
        table = _columns(generator, self.grid)[places]
        table[:, TIMED_OUT] = server.jobs.limit_rates[0] * table[:, STAYS]
        table[:, FINISHED] = 1 - server.abandon_chance(lengths)
        table[:, GAVE_UP] = 1 - table[:, FINISHED] - table[:, TIMED_OUT]
        return table

    def _shared(self, flows: Array, x: Array) -> Array:
        """The same under sharing, in steady state. The job's state is its server's number of jobs."""
        tables, lengths = [], np.arange(1, x.shape[1])
        for server, joining, servers in zip(self._servers, self._coarse.servers @ flows, self._coarse.servers @ x):
            births = np.maximum(joining[1:], 0) / np.where(
                servers[1:-1] > NEGLIGIBLE * servers.sum(), servers[1:-1], np.inf
            )
            deaths = server.leaving(lengths)
            others_leave = (deaths * (lengths - 1) / lengths)[1:]
            generator = np.diag(births, 1) + np.diag(others_leave, -1) - np.diag(deaths + np.append(births, 0))
            tables.append(_columns(generator, self.grid))
        return np.array(tables)

    @cached_property
    def _servers(self) -> list[Service]:
        """One server of each bin."""
        return [
            replace(self.service, speeds=speed, cores=cores)
            for speed, cores in zip(self._coarse.means, self._coarse.cores)
        ]


def _columns(generator: Array, grid: Array) -> Array:
    """A ledger's columns, (state, column), for a job that is finished when a chain with this generator ends.

    The chance that it stays beyond t is exp(generator t) 1. The grid's step doubles with each octave, by squaring.
    """
    found, steps = np.zeros((BEYOND + 1 + len(grid), len(generator))), 1 << GRID_BITS
    found[[FINISHED, BEYOND]], found[STAYS] = 1, np.linalg.solve(-generator, np.ones(len(generator)))
    step = expm(generator * (grid[1] - grid[0]))
    staying = np.linalg.matrix_power(step, steps).sum(axis=1)
    for number in range(len(grid)):
        if staying.max() < NEGLIGIBLE:
            break
        if number and not number % steps:
            step = np.where(step > LEAST_CHANCE, step, 0)
            step = step @ step
        found[BEYOND + 1 + number], staying = staying, step @ staying
    return found.T


def _shared_in_chain(
    lengths: Array, lumps: Array, arrivals: Array, leaving: Array, routing: Array, laws: Array, grid: Array
) -> Array | None:
    """A ledger's columns under sharing, by uniformizing the whole chain with one job tagged. None if too slow.

    Args:
        lengths: Each server's jobs, (chain state, server).
        lumps: The lump of each server. Servers of one lump with equal jobs are alike, and one is tagged for them all.
        arrivals: The rate at which each gains a job, (chain state, server).
        leaving: The rate at which it loses one.
        routing: The chance that a job of each pool joins each server, (pool, chain state, server).
        laws: The chance of each state when the job comes, (..., chain state).
        grid: The ledger's times after 0.
    """
    (count, n), rate = lengths.shape, (arrivals + leaving).sum(axis=1).max()
    slowest = (leaving[lengths > 0] / lengths[lengths > 0]).min(initial=np.inf)
    steps = int(-np.log(NEGLIGIBLE) * rate / slowest)  # no job is served more slowly than the slowest
    if (
        not steps
        or work.seconds(work.STREAMED * steps * count * n * (2 * n + len(routing) * laws.size / count)) > MOST_SECONDS
    ):
        return None
    codes = lumps * (lengths.max() + 2) + lengths
    places = np.arange(count)[:, None] * (span := codes.max() + 2) + codes
    tagged, firsts = np.unique(np.where(lengths > 0, places, places.max() + 1), return_index=True)
    states, servers = np.divmod(firsts[lengths.ravel()[firsts] > 0], n)
    tagged, number_of = tagged[: len(states)], _numbering(codes)

    def tagged_state(chain_states: Array, own_codes: Array) -> Array:
        return np.minimum(np.searchsorted(tagged, chain_states * span + own_codes), len(tagged) - 1)

    step = sparse.diags_array(1 - (arrivals + leaving).sum(axis=1)[states] / rate).tocsr()
    entered = np.zeros_like(lengths)
    for mover, change in enumerate(np.eye(n, dtype=int)):
        is_own, up, down = servers == mover, number_of(codes + change), number_of(codes - change)
        others_leave = leaving[states, mover] * (1 - is_own / lengths[states, servers])
        for after, moved, rates in ((up, 1, arrivals[states, mover]), (down, -1, others_leave)):
            targets = tagged_state(after[states], codes[states, servers] + moved * is_own)
            step += sparse.csr_array((rates / rate, (np.arange(len(states)), targets)), shape=step.shape)
        entered[:, mover] = tagged_state(up, codes[:, mover] + 1)
    joining = (law[:, None] * own for law in np.atleast_2d(laws) for own in routing)
    starts = np.array([np.bincount(entered.ravel(), own.ravel(), len(states)) for own in joining])
    staying, by_step = np.ones(len(states)), []
    while staying.max() > NEGLIGIBLE:
        by_step.append(starts @ staying)
        staying = step @ staying
    chances = np.array(by_step)
    found, taken = np.zeros((len(starts), BEYOND + 1 + len(grid))), np.arange(len(by_step))
    found[:, FINISHED], found[:, STAYS] = chances[0], chances.sum(axis=0) / rate
    for column, mean in enumerate(rate * np.append(0, grid[grid * slowest < -np.log(NEGLIGIBLE)]), BEYOND):
        found[:, column] = np.exp(xlogy(taken, mean) - mean - gammaln(taken + 1)) @ chances
    return found.reshape(*laws.shape[:-1], len(routing), -1)


def _numbering(codes: Array) -> Any:
    """A function that finds rows among those of `codes`, in any order. It gives any number for one that is absent."""

    def as_keys(rows: Array) -> Array:
        return np.ascontiguousarray(np.sort(rows, axis=1)).view(f"V{rows.itemsize * rows.shape[1]}").ravel()

    order = np.argsort(keys := as_keys(codes))
    return lambda rows: order[np.minimum(np.searchsorted(keys[order], as_keys(rows)), len(order) - 1)]
