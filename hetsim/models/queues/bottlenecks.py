"""The stability limits that the slowest servers set.

A job is captive to a set of servers if it samples no server outside the set. The k slowest servers hold at least as
many jobs as a single M/M/1 queue that has their captive arrivals and their whole capacity. The mean field misses this
bound, because in the limit of large n a job hardly ever draws all its choices from so few servers.

Jobs that abandon bind no set. Where types have their own servers, the set that binds must be sought.
"""

from typing import NamedTuple

import numpy as np

from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.models.queues.job_types import Jobs
from hetsim.models.queues.policy import Policy
from hetsim.models.queues.single_queues import relaxation_time
from hetsim.support.arrays import Array
from hetsim.support.errors import UnstableError

CRITICAL_LOAD = 1 - 1e-12
"""A load that is 1 up to rounding has no steady state."""
NOTABLE_JOBS = 5
"""A bound of fewer jobs than this is of the order of the mean field's usual error, and gets no caveat."""
STABLE_SHARE, OVERLOADED_SHARE = 0.8, 2.0
"""The mean field is marked where the bound exceeds these shares of its own jobs. A stable set holds its bound's jobs
and others too, so a bound near the mean field's value already shows an error. The mean field does see an overload
that lasts, so there only a bound far above it counts."""
MOST_ORDERS = 1_000
"""The search for the busiest set ends after so many orders, which only a load within about 1% of 1 needs."""


class Bottlenecks(NamedTuple):
    """The nested sets of the slowest servers. Set i holds the rows order[0] to order[i].

    Attributes:
        order: The rows, busiest first. Without types, that is by their capacity over their share of the draws.
        servers: Each set's number of servers.
        arrivals: The rate of its captive arrivals.
        capacity: The rate at which it can finish jobs.
        variability: `JobSizes.variability`, which scales the single queues' lengths and relaxation times.
        superlative: What sets the first rows apart, for a message.
    """

    order: Array
    servers: Array
    arrivals: Array
    capacity: Array
    variability: float
    superlative: str

    @classmethod
    def of(cls, policy: Policy, jobs: Jobs, arrival_rate: float) -> "Bottlenecks":
        """The sets under a policy, for this many arrivals per server and unit of time."""
        capacities = policy.counts * policy.cores * policy.speeds
        order = np.argsort(capacities / np.maximum(policy.counts * policy.shares, 1e-200))  # a row never drawn is last
        work = arrival_rate * policy.n * jobs.patient_work
        if jobs.restricted:
            order = _busiest_first(policy, jobs, work, np.maximum(capacities, 1e-100), order)
        arrivals, capacity = (
            np.cumsum(own[order]) / jobs.mean_size for own in (_captive_work(policy, jobs, work, order), capacities)
        )
        superlative = "busiest" if jobs.restricted else "slowest"
        return cls(order, np.cumsum(policy.counts[order]), arrivals, capacity, jobs.variability, superlative)

    @property
    def loads(self) -> Array:
        """Each set's captive arrivals over its capacity. It is huge for servers that have no speed."""
        return self.arrivals / np.maximum(self.capacity, 1e-100)

    def require_stable(self, key: str, arrival_rate: float) -> None:
        """Raise an UnstableError that names the largest overloaded set, if there is one. `key` names the rate."""
        overloaded = np.flatnonzero(self.loads >= CRITICAL_LOAD)
        if overloaded.size:
            largest = overloaded[-1]
            raise UnstableError(
                f"{key} = {arrival_rate:g} leaves no steady state: {self._named(largest)} must take jobs at "
                f"rate {self.arrivals[largest]:.4g} and serve at only {self.capacity[largest]:.4g}. Lower "
                f"{key} below {arrival_rate / self.loads.max():.4g}, set a buffer, or ask for times."
            )

    def relaxation_time(self, buffer: int | None) -> float:
        """The longest relaxation time among the sets' single queues."""
        sets = self._binding()
        room = None if buffer is None else self.servers[sets] * buffer
        return float(relaxation_time(self.arrivals[sets], self.capacity[sets], room).max() * self.variability)

    def caveats(self, jobs: Array, buffer: int | None, times: Array | None) -> list[Caveat]:
        """A caveat wherever a set's single queue shows that the mean field has too few jobs in that set.

        Args:
            jobs: The mean field's total jobs in each row, (row,) or (time, row).
            buffer: The most jobs that a server holds, or None for no bound.
            times: The output times, or None for the steady state.
        """
        sets = self._binding()
        loads = self.loads[sets]
        bound = self._jobs_in_single_queues(sets, buffer, times)
        predicted = np.cumsum(jobs[..., self.order], axis=-1)[..., sets]
        missed = (bound > NOTABLE_JOBS) & (bound > predicted * np.where(loads < 1, STABLE_SHARE, OVERLOADED_SHARE))
        if not missed.any():
            return []
        ever_missed = missed.reshape(-1, len(sets)).any(axis=0)
        worst = sets[np.argmax(loads * ever_missed)]
        cause = (
            f"{self._named(worst)} get {self.loads[worst]:.1%} of their capacity in jobs that can go nowhere else, "
            "and the mean field does not see that stability limit"
        )
        return [Caveat(Kind.UNSTABLE, cause, (remedies.USE_SIMULATION, remedies.USE_EXACT), missed.any(axis=-1))]

    def _jobs_in_single_queues(self, sets: Array, buffer: int | None, times: Array | None) -> Array:
        """About the mean number of jobs in each set's single queue, (set,) or (time, set)."""
        loads, arrivals, capacity = self.loads[sets], self.arrivals[sets], self.capacity[sets]
        variability = self.variability if buffer is None else min(self.variability, 1)  # a buffer cuts the bursts off
        jobs = np.where(loads < 1, variability * loads / np.maximum(1 - loads, 1e-30), np.inf)
        if buffer is not None:  # a stable queue is at most half full on average
            jobs = np.minimum(jobs, self.servers[sets] * buffer * np.where(loads < 1, 0.5, 1))
        if times is not None:  # from empty, the queue grows no faster than its drift and its diffusion allow
            growth = np.outer(times, np.maximum(arrivals - capacity, 0)) + np.sqrt(
                np.outer(times, capacity * variability)
            )
            jobs = np.minimum(jobs, growth)
        return jobs

    def _binding(self) -> Array:
        """The sets whose single queues say something about the chain.

        That is all of them, unless one is overloaded. Its overflow then swamps any set whose load happens to be near
        1, so only the most loaded set and the whole farm count.
        """
        loads = self.loads
        return np.arange(len(loads)) if loads.max() < 1 else np.array([loads.argmax(), len(loads) - 1])

    def _named(self, index: int) -> str:
        """A set in words, for a message."""
        count, n = self.servers[index], self.servers[-1]
        return "the servers together" if count == n else f"the {self.superlative} {count:.0f} of {n:.0f} servers"


def _captive_work(policy: Policy, jobs: Jobs, work: Array, order: Array) -> Array:
    """The captive work that each row adds to the set of the rows before it in `order`. `work` is each pool's."""
    members, firsts, sizes = jobs.pools.indices, jobs.pools.indptr[:-1], np.diff(jobs.pools.indptr)
    if jobs.restricted:
        rows = members[np.argsort(np.repeat(np.arange(len(sizes)) * len(order), sizes) + np.argsort(order)[members])]
    else:
        rows = np.tile(order, len(sizes))
    shares = np.append(0, np.cumsum((policy.counts * policy.shares)[rows]))
    before, after = (np.repeat(shares[ends], sizes) for ends in (firsts, firsts + sizes))
    servers = np.repeat(jobs.pools @ policy.counts, sizes)
    without, with_row = (
        policy.captive((own - before) / (after - before), servers) for own in (shares[:-1], shares[1:])
    )
    return np.bincount(rows, np.repeat(work, sizes) * (with_row - without), len(order))


def _busiest_first(policy: Policy, jobs: Jobs, work: Array, capacities: Array, order: Array) -> Array:
    """An order of the rows in which the set with the highest load comes first, by the Frank-Wolfe method.

    Captive work is supermodular, so any mean of `_captive_work` over orders is a way to spread the work that gives each
    set at least its own. The highest load of a row under that spread is an upper bound on the load of any set, and the
    sets of each order give lower bounds. Sorting by the spread's loads brings the two together.
    """
    spread, best, lower = np.zeros(len(order)), order, 0.0
    for step in range(MOST_ORDERS):
        added = _captive_work(policy, jobs, work, order)
        if (load := (np.cumsum(added[order]) / np.cumsum(capacities[order])).max()) > lower:
            best, lower = order, load
        spread += 2 / (step + 2) * (added - spread)
        # A stable model needs the distance to a load of 1 roughly. An unstable one is told the highest rate to 1%.
        if (spread / capacities).max() - lower <= ((1 - lower) / 4 if lower < CRITICAL_LOAD else lower / 100):
            break
        order = np.argsort(-spread / capacities, kind="stable")
    return best
