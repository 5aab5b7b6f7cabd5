"""Where a job is sent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from hetsim.models.queues.job_types import Jobs
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown
from hetsim.support.limits import require_at_most

MAX_CHOICES = 100
"""The rules for each queue length grow with the choices. So many are as good as choices = "all" anyway."""
PREFERENCES = ("shortest", "fastest", "soonest", "least loaded")
DROPPED_BITS = 12
"""Keys are compared without their last bits, so that 3 / 0.3 ties with 1 / 0.1."""


def key_of(values: Array) -> Array:
    """Whole numbers in the order of these values, none of which is negative."""
    return (values.view(np.int64) + (1 << DROPPED_BITS - 1)) >> DROPPED_BITS


@dataclass(frozen=True, eq=False)
class Policy:
    """The arguments of `Supermarket`, for rows of `counts` servers. `sampling` sums to 1 over the servers."""

    speeds: Array
    cores: Array
    counts: Array
    choices: Any
    replacement: bool
    sampling: Array | None
    prefer: str

    @classmethod
    def of(
        cls, speeds: Array, cores: Array, counts: Array, choices: Any, replacement: Any, sampling: Any, prefer: Any
    ) -> "Policy":
        """Options that can make no difference are set to their defaults."""
        if prefer not in PREFERENCES:
            raise unknown("prefer", prefer, PREFERENCES)
        replacement = checks.flag("replacement", replacement)
        if isinstance(choices, str):
            if choices not in ("all", "idle"):
                raise InputError(f'choices = {choices!r}: give a number of servers, "all" or "idle".')
        else:
            require_at_most("choices", choices := checks.whole("choices", choices, least=1), MAX_CHOICES)
            if not replacement and choices > counts.sum():
                raise InputError(f"choices = {choices} distinct servers, but there are {counts.sum()}: lower it.")
        if choices == "idle" and prefer != "shortest":
            raise InputError(f'prefer = {prefer!r} needs queues to compare, and choices = "idle" has none: use "all".')
        if sampling is not None:
            if isinstance(choices, str) or not replacement:
                raise InputError("sampling weighs draws with replacement: give a number of choices, or leave it out.")
            sampling = checks.rates("sampling", checks.vector("sampling", sampling, len(speeds)))
            sampling = sampling / (sampling @ counts)
        matters = {
            "fastest": np.ptp(speeds),
            "soonest": np.ptp(speeds) or cores.max() > 1,
            "least loaded": np.ptp(cores),
        }
        prefer = prefer if choices != 1 and matters.get(prefer) else "shortest"
        return cls(speeds, cores, counts, choices, replacement or choices in (1, "all", "idle"), sampling, prefer)

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    @property
    def samples(self) -> bool:
        return not isinstance(self.choices, str)

    @property
    def shares(self) -> Array:
        """The chance that a draw falls on each server."""
        return np.full(len(self.speeds), 1 / self.n) if self.sampling is None else self.sampling

    @property
    def by_length(self) -> bool:
        """Whether a shorter queue always wins, so that a job is lost only if all that it sees are full."""
        return self.prefer in ("shortest", "fastest") and self.choices != "idle"

    def in_order(self, order: Array) -> "Policy":
        sampling = None if self.sampling is None else self.sampling[order]
        speeds, cores, counts = self.speeds[order], self.cores[order], self.counts[order]
        return replace(self, speeds=speeds, cores=cores, counts=counts, sampling=sampling)

    def among(self, rows: Array) -> "Policy":
        """The policy of a job that only these rows may take."""
        own = self.in_order(rows)
        return own if own.sampling is None else replace(own, sampling=own.sampling / (own.sampling @ own.counts))

    def require_servers(self, jobs: Jobs) -> None:
        """Raise an InputError if the policy cannot choose among the servers of some type."""
        servers, drawn = (jobs.pools @ (self.counts * own) for own in (1, self.shares))
        for name, pool in zip(jobs.names, jobs.pool_of):
            if not drawn[pool]:
                raise InputError(f"No server may take jobs of type {name!r}: sampling is 0 for all of its servers.")
            if not self.replacement and servers[pool] < self.choices:
                raise InputError(
                    f"choices = {self.choices} distinct servers, but type {name!r} has {servers[pool]:.0f}: lower it, "
                    'or use "all".'
                )

    @property
    def rows_of_servers(self) -> Array:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def expanded(self, rows: Array | None = None) -> "Policy":
        """With one row a server. `rows` gives each server's row, if they are not in the order of their rows."""
        return replace(self.in_order(self.rows_of_servers if rows is None else rows), counts=np.ones(self.n, int))

    def describe(self) -> str:
        if self.choices == "idle":
            return "a job joins an idle server, or else any"
        by_weight = ", sampled by weight" * (self.sampling is not None)
        if self.choices == 1:
            return f"a job joins a random server{by_weight}"
        how = " distinct" * (not self.replacement) + by_weight
        best = {"soonest": "the soonest done", "least loaded": "the least loaded"}.get(self.prefer, "the shortest")
        return f"a job joins {best} of {self.choices}{how}" + ", and of those the fastest" * (self.prefer == "fastest")

    def ranking(self) -> Array:
        """For each row, (offset, scale, floor): the least max(jobs + offset, floor) * scale wins."""
        offsets, scales = np.ones((2, len(self.speeds)))
        floors = np.zeros(len(self.speeds))
        if self.choices == "idle":
            floors = self.cores
        elif self.prefer == "soonest":
            scales, floors = 1 / np.maximum(self.cores * self.speeds, 1e-200), self.cores
        elif self.prefer == "least loaded":
            offsets, scales = 0 * offsets, 1 / self.cores
        elif self.prefer == "fastest":
            distinct, ranks = np.unique(-self.speeds, return_inverse=True)
            offsets += ranks / len(distinct)
        return np.column_stack([offsets, scales, floors])

    def keys(self, lengths: Array) -> Array:
        """For lengths (..., row). The least wins. Under "idle", all that counts is whether a core is free."""
        if self.choices == "idle":
            return (lengths >= self.cores).astype(np.int64)
        offsets, scales, floors = self.ranking().T
        return key_of(np.maximum(lengths + offsets, floors) * scales)

    def groups(self) -> tuple["Policy", Array]:
        """The policy on one row of each group that it cannot tell apart at equal lengths, and each row's group."""
        if self.prefer == "shortest" and self.choices != "idle":
            return self.in_order(np.zeros(1, int)), np.zeros(len(self.speeds), int)
        _, members, groups = np.unique(self.ranking(), axis=0, return_index=True, return_inverse=True)
        return self.in_order(members), groups.ravel()

    def captive(self, share: Array, n: Any = None) -> Array:
        """The chance that a job can go only to a set with this total of `shares`, among `n` servers or else all."""
        if self.samples and self.replacement:
            return share**self.choices
        n = self.n if n is None else n
        servers = np.rint(share * n)
        if not self.samples:
            return 1.0 * (servers == n)
        ways = gammaln(servers + 1) - gammaln(np.maximum(servers - self.choices, 0) + 1)
        return (servers >= self.choices) * np.exp(ways - gammaln(n + 1) + gammaln(n - self.choices + 1))

    def independent_routing(self, x: Array) -> Array:
        """The chance that a job is sent to each (row, length), among independent servers with the probabilities x."""
        keys, shares = self.keys(np.arange(x.shape[1])[:, None]).T, x * (self.counts * self.shares)[:, None]
        return self._sampled_routing(keys.reshape(1, -1), shares.ravel()).reshape(x.shape)

    # With one row a server, and lengths (case, server).

    def routing(self, lengths: Array) -> Array:
        """The chance that a job is sent to each server."""
        keys = self.keys(lengths)
        if self.samples:
            return self._sampled_routing(keys, self.shares)
        best = keys == keys.min(axis=1, keepdims=True)
        return best / best.sum(axis=1, keepdims=True)

    def pool_routing(self, jobs: Jobs, lengths: Array) -> Array:
        """The same for a job of each pool, (pool, case, server)."""
        found = np.zeros((jobs.pool_count, *lengths.shape))
        for pool, chances in enumerate(found):
            servers = jobs.members(pool)
            chances[:, servers] = self.among(servers).routing(lengths[:, servers])
        return found

    def _sampled_routing(self, keys: Array, shares: Array) -> Array:
        """Servers with equal keys win if every draw is one of them or worse, and not every draw is worse.

        They split that chance in proportion to their shares of the draws.
        """
        worst_first = np.argsort(-keys, axis=1)
        ranked, shares = np.take_along_axis(keys, worst_first, 1), shares[worst_first]
        cumulative = np.cumsum(shares, axis=1)
        last_of_tie = np.column_stack([ranked[:, 1:] != ranked[:, :-1], np.ones(len(keys), bool)])
        # The share of the draws that are worse than a server, and of those that are no better.
        worse = np.zeros_like(cumulative)
        worse[:, 1:] = np.maximum.accumulate(np.where(last_of_tie, cumulative, 0), axis=1)[:, :-1]
        no_better = np.minimum.accumulate(np.where(last_of_tie, cumulative, np.inf)[:, ::-1], axis=1)[:, ::-1]
        chances = (self.captive(no_better) - self.captive(worse)) * shares / np.maximum(no_better - worse, 1e-300)
        return np.take_along_axis(chances, np.argsort(worst_first, axis=1), 1)

    def loss(self, lengths: Array, buffer: int) -> Array:
        """The chance that a job is sent to a full queue."""
        full = lengths == buffer
        if self.by_length:
            return self.captive(np.einsum("ik,k->i", full, self.shares))
        found, some = np.zeros(len(lengths)), full.any(axis=1)
        found[some] = (self.routing(lengths[some]) * full[some]).sum(axis=1)
        return found
