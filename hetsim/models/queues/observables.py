"""What is measured on a farm of servers: its built-in observables, and its flows where no rules give them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hetsim.core.compiled.formula import Formula, Op, Step
from hetsim.core.compiled.observables import CompiledObservable, FormulaObservable, Term
from hetsim.core.compiled.system import ONES, Origin, System
from hetsim.core.results.meanings import Meaning
from hetsim.core.spec.flows import Flow, flow_observable
from hetsim.core.spec.observables import Observable
from hetsim.core.spec.schedule import Schedule
from hetsim.core.spec.translation import Translator
from hetsim.models.queues.policy import Policy
from hetsim.models.queues.rules import Arrivals, obstacle
from hetsim.models.queues.service import MAX_POOLS, Service
from hetsim.models.queues.sizes import JobSizes
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_STATES

CHANCE: tuple[Step, ...] = ((Op.FIELD, 0),)
"""The steps of a formula that is the chance of a `Fate`, which `_of_fate` supplies as its only field."""


@dataclass(frozen=True, eq=False)
class Fate:
    """The chance that an arriving job is lost, or else that it `abandons`, as a variable of an observable."""

    policy: Policy
    service: Service
    sizes: JobSizes
    buffer: int
    abandons: bool
    highest = 1.0

    def of_states(self, states: Array) -> Array:
        lengths, found = self.sizes.lengths(states), np.zeros(len(states))
        for share, servers, policy, service in self._pools:
            own = lengths[:, servers]
            if self.abandons:
                chances = service.abandon_chance(own + 1.0) * (own < self.buffer)
                found += share * (policy.routing(own) * chances).sum(axis=1)
            else:
                found += share * policy.loss(own, self.buffer)
        return found

    def in_order(self, order: Array) -> "Fate":
        return replace(self, policy=self.policy.in_order(order), service=self.service.in_order(order))

    @cached_property
    def _pools(self) -> list[tuple[float, Any, Policy, Service]]:
        policy, service = self.policy.expanded(), self.service.in_order(self.policy.rows_of_servers)
        if not service.jobs.restricted:
            return [(1.0, slice(None), policy, service)]
        pools = zip(service.jobs.pool_shares, map(service.jobs.members, range(service.jobs.pool_count)))
        return [(share, servers, policy.among(servers), service.in_order(servers)) for share, servers in pools]


@dataclass(frozen=True, eq=False)
class QueueObservables:
    """The observables of a `Supermarket` with these parts.

    Attributes:
        arrival_rate: Per server.
        has_cores: Whether the user said anything of the service, and so gets `utilization`.
    """

    policy: Policy
    service: Service
    sizes: JobSizes
    arrival_rate: float | Schedule
    buffer: int | None
    has_cores: bool

    @property
    def has_limits(self) -> bool:
        return self.service.jobs.has_limits

    def built_in(self, states: int) -> dict[str, Any]:
        """For this many queue lengths. Each is an `Observable`, or a function of the translator that gives one."""
        lengths, per_server = np.arange(states), 1 / self.policy.n
        found = {
            "mean_queue_length": Observable(lengths, per_server),
            "queue_tail": Observable(lengths >= lengths[:, None], per_server),
            "loss_probability": self._loss,
            "throughput": lambda translator: self._departures(translator, per_server, "service"),
        }
        if self.has_limits:
            found["abandon_probability"] = self._abandonment
        if self.has_limits and not self.service.obstacle:
            found["departure_rate"] = lambda translator: self._departures(
                translator, per_server, "service", "abandonment"
            )
        if self.has_cores:
            found["utilization"] = self._utilization
        return {name: given for name, given in found.items() if name not in self.counted}

    @property
    def counted(self) -> tuple[str, ...]:
        """The observables that the servers' states do not give, so that a simulation must count them."""
        if not self.service.obstacle:
            return ()
        names = ["throughput", "mean_response_time"] + ["abandon_probability"] * self.has_limits
        return (*names, "loss_probability") if self.service.jobs.pool_count > MAX_POOLS else tuple(names)

    @property
    def ratios(self) -> dict[str, tuple[str, str]]:
        """Little's law, which counts the accepted jobs however they leave."""
        leaving = "departure_rate" if self.has_limits else "throughput"
        return {} if self.counted else {"mean_response_time": ("mean_queue_length", leaving)}

    @property
    def meanings(self) -> dict[str, Meaning]:
        positive = 0, np.inf
        found = {
            "mean_queue_length": Meaning("mean queue length", positive, "lower"),
            "mean_response_time": Meaning("mean response time", positive, "lower", "decisive"),
            "response_time_p99": Meaning("response time", positive, "lower", "decisive"),
            "loss_probability": Meaning("loss probability", (0, int(self.buffer is not None)), "lower"),
        }
        if self.has_limits:
            found["abandon_probability"] = Meaning("abandon probability", (0, 1), "lower")
            found["departure_rate"] = Meaning("departures from a server", positive, role="detail")
        found["throughput"] = Meaning("throughput", positive, "higher")
        if self.has_cores:
            found["utilization"] = Meaning("utilization", (0, 1))
        return found | {
            "queue_tail": Meaning("share with {} or more jobs", (0, 1), role="detail", tail_of="queue length")
        }

    def flow_without_rules(self, flow: Flow, system: System, translator: Translator) -> CompiledObservable:
        """The departures follow from the servers' jobs, and the other flows from the chance of loss.

        A flow may name a rule by its position, so the rules that a simple policy would have are listed: a service
        and an arrival for each queue length.
        """
        names = ("service", "arrival") * (system.visible_count - 1)
        others = [Origin(name=name) for name in ("loss", "abandonment")[: 1 + self.has_limits]]
        chosen = flow.chosen([Origin(position, name) for position, name in enumerate(names)] + others)
        name = chosen[0].name
        if name in ("service", "abandonment") and not self.service.obstacle:
            lengths = [origin.position // 2 + 1 for origin in chosen] if name == "service" else system.visible
            return self._departures(translator, np.isin(system.visible, lengths), name)
        if name in ("service", "abandonment") and not flow.cumulative:
            raise InputError(
                f"the queue lengths do not give the rate of {name} here. Use throughput or abandon_probability, or "
                "count with cumulative=True."
            )
        # For a count of departures the accepted jobs stand in. Only the engine counts, and it needs just a bound.
        share = CHANCE if name == "loss" else ((Op.CONSTANT, 1), *CHANCE, (Op.SUBTRACT, 0))
        jobs = Formula(((Op.CONSTANT, self.policy.n), *share, (Op.MULTIPLY, 0)))
        rate = self.arrival_rate
        offered = Formula.following(rate) if isinstance(rate, Schedule) else Formula(((Op.CONSTANT, rate),))
        return self._of_fate(jobs.gated(offered), system.states)

    def _departures(self, translator: Translator, counted: Any, *ways: str) -> CompiledObservable:
        """The rate at which jobs leave in these ways, where one from each internal state counts for `counted`."""
        states, speeds, service = (
            np.arange(len(translator.phases.visible)),
            translator.values["service_rates"],
            self.service,
        )
        if service.is_plain:
            rates = self.sizes.departure_rates(states) * counted * ("service" in ways)
            return CompiledObservable((translator.table.add(speeds),), rates[None, None], scalar=True)
        parts = []
        for cores in np.unique(service.cores):
            rows, alike = 1.0 * (service.cores == cores), replace(service, cores=cores)
            by_way = {
                "service": (speeds * rows, alike.finishing(states, 1)),
                "abandonment": (rows, alike.abandoning(states)),
            }
            parts += [(weights, rates * counted) for weights, rates in map(by_way.__getitem__, ways)]
        return _sum_of(translator, parts)

    def _utilization(self, translator: Translator) -> CompiledObservable:
        cores, lengths = self.service.cores, translator.phases.visible
        total = cores @ self.policy.counts
        return _sum_of(
            translator, [(1.0 * (cores == own), np.minimum(lengths, own) / total) for own in np.unique(cores)]
        )

    def _loss(self, translator: Translator) -> Any:
        """The chance that an arriving job is lost."""
        policy, states = self.policy, len(translator.states)
        full = np.arange(states) == self.buffer
        independent_draws = policy.replacement and policy.by_length and not self.service.jobs.restricted
        if policy.samples and (not full.any() or independent_draws):
            # A job is lost only if each of its independent draws falls on a full server.
            return Observable(full, 1 / policy.n if policy.sampling is None else "sampling", power=policy.choices)
        if not full.any():
            return Observable(full)
        if obstacle(self.policy, self.service):
            return self._of_fate(Formula(CHANCE), len(translator.phases.visible))
        return self._of_one_job(translator, {states - 1: None})

    def _abandonment(self, translator: Translator) -> Any:
        """The chance that an arriving job is accepted, and then abandons."""
        states, service = len(translator.states), self.service
        accepting = range(min(states, self.buffer or states))
        lengths = [] if service.is_plain else [length for length in accepting if service.abandoning(length + 1).any()]
        if not lengths:
            return Observable(np.zeros(states))
        if obstacle(self.policy, self.service):
            return self._of_fate(Formula(CHANCE), states, abandons=True)
        speeds = translator.values["service_rates"]
        return self._of_one_job(translator, {length: service.abandon_chance(length + 1, speeds) for length in lengths})

    def _of_one_job(self, translator: Translator, weights: dict[int, Any]) -> CompiledObservable:
        """The flow into servers of these lengths, each with its weights, if one job arrived in a unit of time."""
        flows = Translator(translator.states, translator.table, translator.values, False, translator.phases)
        states, sampling = len(translator.states), translator.values["sampling"]
        arrivals = Arrivals(self.policy, self.service.jobs, sampling, states, 1 / self.policy.n)
        flows.add(
            [rule for length, own in weights.items() for rule in arrivals.at(length, int(not length), weights=own)]
        )
        return flow_observable(flows.counted, translator.table, len(translator.phases.visible))

    def _of_fate(self, formula: Formula, states: int, abandons: bool = False) -> FormulaObservable:
        """A formula of the chance of a `Fate`, which the policy works out from the servers' states."""
        extras = (Fate(self.policy, self.service, self.sizes, self.buffer or MAX_STATES, abandons),)
        terms = (Term(0, formula, (0,)),)
        return FormulaObservable((ONES,), np.zeros((0, 1, states)), True, extras=extras, terms=terms, floor=0.0)


def _sum_of(translator: Translator, parts: list[tuple[Any, Array]]) -> CompiledObservable:
    """The sum over the parts, each of which has a weight for each row and a value for each internal state."""
    by_vector: dict[int, Any] = {}
    for weights, values in parts:
        vector = translator.table.add(weights)
        by_vector[vector] = by_vector.get(vector, 0) + values
    return CompiledObservable(tuple(by_vector), np.array([list(by_vector.values())]), scalar=True)
