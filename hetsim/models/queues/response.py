"""What a result must keep in order to give the time that an accepted job spends in the system.

Jobs are served in turn, so a job stays until its server has done all the work that it holds just after the job has
joined. The response time is therefore a mixture of the laws in workload.py, weighted by the flow of jobs into each
speed and state. Those flows follow from the probabilities and their rate of change, whatever the policy. A simulation
over time knows no rate of change, and asks instead where a job would go in each snapshot; see probes.py.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hetsim.core.spec.offers import Probed
from hetsim.models.queues import probes
from hetsim.models.queues.policy import Policy
from hetsim.models.queues.sizes import JobSizes
from hetsim.models.queues.workload import work_survival
from hetsim.support.arrays import Array, widened
from hetsim.support.limits import MAX_STATES

FINE, COARSE = 1e-4, 0.03
"""Speeds within this share of each other are merged, which moves a percentile by less than the square of the share.

The coarse bins serve for standard errors, and over time, where there are flows for every output time."""
GRID_POINTS_AN_E_FOLD = 6
"""The standard error of the tail is interpolated between times that are 18% apart."""
MOMENT = 1e-5
"""A rate of change is taken over this share of the shortest mean service. Its error is of that order, and rounding
adds less."""
RESOLVED_FLOW = 1e-4
"""The flows are differences of rates. A total below this share of the rates' sizes is the noise of the solver."""


class Speeds:
    """The servers that work, merged into bins of equal cores whose speeds differ by at most the share `resolution`.

    Attributes:
        bins: The bin of each row that works.
        servers: Each row's number of servers in each bin, (bin, row).
        capacities: The sum of their speeds.
        means: Each bin's mean speed.
        cores: Its servers' number of cores.
    """

    def __init__(self, policy: Policy, resolution: float) -> None:
        rows = np.flatnonzero(policy.speeds)
        speeds, counts = policy.speeds[rows], policy.counts[rows]
        are_few = len(np.unique(speeds)) < 1 / resolution  # merging would save little, so each keeps its own bin
        keys = speeds if are_few else np.floor(np.log(speeds) / resolution)
        if policy.cores.max() > 1:
            keys = keys + 1j * policy.cores[rows]  # complex numbers sort as pairs
        _, members, self.bins = np.unique(keys, return_index=True, return_inverse=True)
        self.cores, shape = policy.cores[rows[members]], (len(members), len(policy.speeds))
        self.servers = sparse.csr_array((1.0 * counts, (self.bins, rows)), shape=shape)
        self.capacities = sparse.csr_array((speeds * counts, (self.bins, rows)), shape=shape)
        self.means = np.bincount(self.bins, speeds * counts) / np.bincount(self.bins, counts)


def joining_flows(weighted: Array, sizes: JobSizes) -> Array:
    """The jobs that arrive in a unit of time to put a server in each busy state, in steady state.

    `weighted` holds speed times probability, (..., internal state). Take the states with q jobs or more and the
    job in service in phase i. Arrivals lead into that set only at q jobs, and balance what service does to it:

        flow[q, i] = - sum over l >= q of gained[l, i]

    Here `gained` is the net rate at which service fills a state. It is weighted[l] times the sizes' generator, and
    phase 0 also gains the jobs that end at length l + 1, since the next job starts there.

    For exponential sizes that is weighted[q]: a queue grows to q jobs as often as it falls from there.
    """
    generator, exit_rates = sizes.clock
    if sizes.phases == 1:
        return weighted[..., 1:] * exit_rates
    busy = _by_length(weighted, sizes)
    gained = busy @ generator
    gained[..., :-1, 0] += busy[..., 1:, :] @ exit_rates
    return -_from_each_length_on(gained)


def _by_length(amounts: Array, sizes: JobSizes) -> Array:
    """From (..., internal state) to (..., jobs - 1, phase)."""
    whole_lengths = sizes.states_up_to(sizes.lengths(amounts.shape[-1] - 1))
    return widened(amounts, whole_lengths)[..., 1:].reshape(*amounts.shape[:-1], -1, sizes.phases)


def _from_each_length_on(amounts: Array) -> Array:
    """From (..., jobs - 1, phase) to the sums over that many jobs or more, (..., busy state)."""
    return np.cumsum(amounts[..., ::-1, :], axis=-2)[..., ::-1, :].reshape(*amounts.shape[:-2], -1)


@dataclass(eq=False)
class ResponseTimes:
    """What a `Supermarket` offers as its `sojourn_times`. The methods are those of `SojournTimes`.

    Attributes:
        later: The policies that take over, each with the time at which it does.
    """

    policy: Policy
    sizes: JobSizes
    buffer: int | None
    later: tuple[tuple[float, Policy], ...] = ()

    # In steady state.

    @cached_property
    def grid(self) -> Array:
        """Times that span every response: from a thousandth of the fastest service to past the longest queue's."""
        speeds = self._coarse.means if self.policy.speeds.any() else np.ones(1)
        shortest = np.log(1e-3 * self.sizes.mean / speeds.max())
        longest = np.log(4 * MAX_STATES * self.sizes.longest_remainder / speeds.min())
        return np.exp(np.linspace(shortest, longest, int(GRID_POINTS_AN_E_FOLD * (longest - shortest))))

    def tail(self, probabilities: Array) -> Array:
        """The share of the accepted jobs that stay for longer than each time of the grid."""
        flows = joining_flows(summed(self._coarse.capacities, probabilities), self.sizes)
        states = int(np.flatnonzero(flows.any(axis=tuple(range(flows.ndim - 1)))).max(initial=0)) + 1
        accepted = flows.sum(axis=(-2, -1))
        resolved = accepted > RESOLVED_FLOW * abs(flows).sum(axis=(-2, -1))  # or else no job came near its end
        slow = np.einsum("...ks,kts->...t", flows[..., :states], self._survivals(states))
        return slow / np.where(resolved, accepted, np.inf)[..., None]

    def details(self, probabilities: Array) -> dict[str, Array]:
        speeds = Speeds(self.policy, FINE)
        return self._details(speeds, joining_flows(speeds.capacities @ probabilities, self.sizes))

    # Over time.

    def followed_by(self, time: float, other: "ResponseTimes") -> "ResponseTimes | None":
        """A change of speeds or sizes would reach the jobs that already wait, which workload.py cannot follow."""
        same_sizes = np.array_equal(self.sizes.clock.generator, other.sizes.clock.generator)
        if not (type(other) is type(self) and same_sizes and np.array_equal(self.policy.speeds, other.policy.speeds)):
            return None
        return replace(self, later=(*self.later, (time, other.policy)))

    def times_to_solve(self, times: Array) -> Array:
        """Each output time and a moment after it, between which the rate of change is taken."""
        return np.union1d(times, self._just_after(times))

    def details_over_time(self, times: Array, probabilities: Array) -> dict[str, Array]:
        """The flow into q jobs or more is the growth of that set of states, plus what service takes out of it."""
        speeds, (_, growth, between) = self._coarse, self._changes(times, probabilities)
        served = joining_flows(summed(speeds.capacities, between), self.sizes)
        flows = served + _from_each_length_on(_by_length(summed(speeds.servers, growth), self.sizes))
        resolved = flows.sum(axis=(1, 2)) > RESOLVED_FLOW * abs(served).sum(axis=(1, 2))
        return self._details(speeds, flows * resolved[:, None, None])

    def add_probes(self, totals: Array | None, probed: Probed, times: Array) -> Array:
        """Add where a job would go at each snapshot to `totals` (batch, time, bin of speed, busy state)."""
        longest = int(self.sizes.lengths(probed.states.max())) + 1
        if totals is None:
            totals = np.zeros((probes.BATCHES, len(times), len(self._coarse.means), 0), np.int64)
        totals = widened(totals, max(totals.shape[-1], longest * self.sizes.phases))
        starts, policies = zip((0.0, self.policy), *self.later)
        in_force = np.searchsorted(starts, times[probed.outputs], side="right") - 1
        for number in np.unique(in_force):
            chosen = in_force == number
            probes.add(totals, probed, chosen, policies[number], self._coarse.bins, self.sizes.phases, self.buffer)
        return totals

    def details_of_probes(self, totals: Array) -> dict[str, Array]:
        batches = totals[totals.any(axis=(1, 2, 3))] / probes.WHOLE_JOB
        return self._details(self._coarse, batches.sum(axis=0)) | {"response/batches": batches}

    def _details(self, speeds: Speeds, flows: Array) -> dict[str, Array]:
        """For each speed, that speed and then its flows. The sizes' generator is kept too, if they have a law."""
        column = np.broadcast_to(speeds.means[:, None], (*flows.shape[:-1], 1))
        law = {} if self.sizes.law is None else {"response/sizes": self.sizes.clock.generator}
        return {"response/flows": np.concatenate([column, flows], axis=-1), **law}

    def _changes(self, times: Array, probabilities: Array) -> tuple[Array, Array, Array]:
        """At each output time: the probabilities, their rate of change, and their mean while that is taken."""
        solved, later = self.times_to_solve(times), self._just_after(times)
        before, after = (probabilities[np.searchsorted(solved, moments)] for moments in (times, later))
        return before, (after - before) / (later - times)[:, None, None], (before + after) / 2

    def _just_after(self, times: Array) -> Array:
        """The second term keeps the difference well above the rounding of a late time."""
        return times + np.maximum(MOMENT * self.sizes.mean / self.policy.speeds.max(), 1e-12 * times)

    def _survivals(self, states: int) -> Array:
        """(speed, time of the grid, busy state). They are worked out for a power of two of states, and kept."""
        size = 1 << (states - 1).bit_length()
        if size not in self._kept:
            self._kept[size] = work_survival(self.sizes.clock.generator, size, np.outer(self._coarse.means, self.grid))
        return self._kept[size][..., :states]

    @cached_property
    def _kept(self) -> dict[int, Array]:
        """The tables of `_survivals` by their size. This is no field, so that a copy starts with none."""
        return {}

    @cached_property
    def _coarse(self) -> Speeds:
        return Speeds(self.policy, COARSE)


def summed(by_bin: sparse.csr_array, amounts: Array) -> Array:
    """From amounts (..., row, state) to their weighted sums (..., bin, state)."""
    by_row = np.moveaxis(amounts, -2, 0)
    return np.moveaxis((by_bin @ by_row.reshape(len(by_row), -1)).reshape(-1, *by_row.shape[1:]), 0, -2)
