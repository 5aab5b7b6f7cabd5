"""A farm of servers as rules. A group is the servers that the policy cannot tell apart at equal lengths."""

import math
import operator
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from hetsim.core.spec.rules import Move, Rule, Watch
from hetsim.core.spec.schedule import Schedule
from hetsim.models.queues.job_types import Jobs
from hetsim.models.queues.policy import Policy
from hetsim.models.queues.service import Service

MAX_RULES_A_LENGTH = 200
"""Past this many rules for each queue length, the approximations would take longer than the simulation."""
TYPICAL_STATES = 12
"""The truncation level that two-choice queues usually need, for counting the rules before any is built."""


@dataclass(frozen=True, eq=False)
class FarmRules:
    """The rules on this many `states`, for the `values` of a model's parameters, which may be traced."""

    policy: Policy
    service: Service
    arrival_rate: float | Schedule
    states: int
    values: Mapping[str, Any]

    def jumps(self) -> list[Rule]:
        """A plain server's service has the sizes' law as its duration. Any other's is exponential."""
        service, arrivals, rules = self.service, self._arrivals(), []
        for length in range(1, self.states):
            if service.is_plain:
                speeds, duration, abandoning = "service_rates", service.jobs.sizes[0].law, np.zeros(len(service.cores))
            else:
                speeds, duration = service.finishing(length, self.values["service_rates"]), None
                abandoning = service.abandoning(length)
            rules += [Rule(Move(length, length - 1, speeds), duration=duration, name="service")]
            rules += arrivals.at(length - 1, length)
            if service.jobs.has_limits:
                rules.append(Rule(Move(length, length - 1, abandoning), name="abandonment"))
        return rules

    def losses(self, buffer: int | None) -> list[Rule]:
        """The arrivals at a full server."""
        if self.states - 1 != buffer:  # no job is lost at this truncation level
            return [Rule(Move(1, 0), rate=0, name="loss")]
        return self._arrivals().at(self.states - 1, 0, "loss")

    def _arrivals(self) -> "Arrivals":
        return Arrivals(self.policy, self.service.jobs, self.values["sampling"], self.states, self.arrival_rate)


def obstacle(policy: Policy, service: Service) -> str | None:
    """Why the model is not written as rules, if it is not."""
    jobs = service.jobs
    if service.obstacle:
        return service.obstacle
    if not policy.samples:
        return f"choices = {policy.choices!r} turns on the one best queue, which rules cannot express"
    groups, others = 1 if policy.prefer == "shortest" else len(policy.groups()[0].speeds), policy.choices - 1
    cells = 2 * groups if policy.replacement or others == 1 else groups * TYPICAL_STATES // 2
    orders = 1 if policy.replacement else math.factorial(policy.choices) // 2  # each partner multiplies a rule's terms
    if jobs.pool_count * groups * math.comb(cells + others - 1, others) * orders <= MAX_RULES_A_LENGTH:
        return None
    kinds = "distinct speeds" if policy.cores.max() == 1 else "kinds of server"
    causes = [f"prefer = {policy.prefer!r} among {groups:,} {kinds}"] * (groups > 1)
    causes += ["replacement = False"] * (not policy.replacement)
    causes += [f"{jobs.pool_count} sets of eligible servers"] * (jobs.pool_count > 1)
    return f"{' and '.join(causes)}, with {policy.choices} choices, would take too many rules"


class Arrivals:
    """The arrivals of all pools. `sampling` is the policy's, and may be traced. `rate` is that for each server."""

    def __init__(self, policy: Policy, jobs: Jobs, sampling: Any, states: int, rate: float | Schedule) -> None:
        scaled = cache(rate.scaled) if isinstance(rate, Schedule) else partial(operator.mul, rate)
        eligible = jobs.pools.toarray() if jobs.restricted else [1.0] * jobs.pool_count
        self._pools = [
            _PoolArrivals(policy, own, sampling, states, share, scaled)
            for own, share in zip(eligible, jobs.pool_shares)
        ]

    def at(self, length: int, target: int, name: str = "arrival", weights: Any = None) -> list[Rule]:
        """The rules by which a job is sent to a server with this many, with their rates times any `weights`."""
        return [rule for pool in self._pools for rule in pool.at(length, target, name, weights)]


class _PoolArrivals:
    """The `share` of the jobs that go to the `eligible` rows. `scaled` gives a multiple of the model's arrival rate."""

    def __init__(self, policy: Policy, eligible: Any, sampling: Any, states: int, share: float, scaled: Any) -> None:
        self.policy, self.states, self.n = policy, states, int((eligible * policy.counts).sum())
        self._scaled, self._rate_factor = scaled, share * (policy.n / self.n)
        distinct_rows, places = policy.groups()
        present = np.flatnonzero(np.bincount(places, eligible * policy.counts))
        self.keys = distinct_rows.keys(np.arange(states)[:, None]).T[present]
        self.masks: list[Any] = [eligible] if len(present) == 1 else [eligible * (places == group) for group in present]
        if sampling is not None and self.n < policy.n:
            sampling = sampling / (sampling @ (eligible * policy.counts))
        self.shares = [mask * (1 / self.n if sampling is None else sampling) for mask in self.masks]

    def at(self, length: int, target: int, name: str, factors: Any) -> Iterator[Rule]:
        policy = self.policy
        for group, mask in enumerate(self.masks):
            weights = mask if policy.sampling is None else self.n * self.shares[group]
            weights = weights if factors is None else weights * factors
            mover = Move(length, target, weights, restart=False)  # the job in service carries on
            no_better, worse = (
                [np.searchsorted(keys, self.keys[group, length], side).item() for keys in self.keys]
                for side in ("left", "right")
            )
            found = self._with_replacement if policy.replacement else self._without_replacement
            for factor, parts in found(no_better, worse):
                yield Rule(mover, *parts, rate=self._scaled(factor * self._rate_factor), name=name)

    def _with_replacement(self, no_better: list[int], worse: list[int]) -> Iterator[tuple[float, list[Any]]]:
        """A server is chosen at a rate in proportion to (a^d - b^d) / (a - b), the sum over j of a^j b^(d-1-j).

        a is the share of the servers that are no better, and b of those that are worse. Both are sums over the
        groups, each from some length on, and the powers are multiplied out.
        """
        terms: Counter[tuple[tuple[int, int], ...]] = Counter()
        for j in range(self.policy.choices):
            for ways, first in _multisets(self._from(no_better), j):
                for other_ways, second in _multisets(self._from(worse), self.policy.choices - 1 - j):
                    terms[tuple(sorted(first + second))] += ways * other_ways
        for cells, ways in terms.items():
            yield ways, [Watch(range(length, self.states), self.shares[group]) for group, length in cells]

    def _without_replacement(self, no_better: list[int], worse: list[int]) -> Iterator[tuple[float, list[Any]]]:
        """The other draws are partners, which are distinct from the mover and stay as they are.

        If just one of them is worse than the mover, it cannot coincide with any other, so a Watch stands for it.
        """
        choices, n = self.policy.choices, self.n
        tied = [(group, length) for group, first in self._from(no_better) for length in range(first, worse[group])]
        longer = [(group, length) for group, first in self._from(worse) for length in range(first, self.states)]
        for ties in range(choices):
            factor = choices / math.perm(n - 1, choices - 1) * math.comb(choices - 1, ties) / (ties + 1)
            for ways, rivals in _multisets(tied, ties):
                if ties == choices - 2:
                    for group, length in self._from(worse):
                        yield (
                            factor * ways,
                            [*self._partners(rivals), Watch(range(length, self.states), self.masks[group])],
                        )
                    continue
                for other_ways, others in _multisets(longer, choices - 1 - ties):
                    yield factor * ways * other_ways, self._partners(rivals + others)

    def _from(self, lengths: list[int]) -> list[tuple[int, int]]:
        return [(group, length) for group, length in enumerate(lengths) if length < self.states]

    def _partners(self, cells: tuple[tuple[int, int], ...]) -> list[Move]:
        return [Move(length, length, self.masks[group]) for group, length in cells]


def _multisets(items: list[Any], size: int) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Each, with its number of orders."""
    for chosen in combinations_with_replacement(items, size):
        yield math.factorial(size) // math.prod(map(math.factorial, Counter(chosen).values())), chosen
