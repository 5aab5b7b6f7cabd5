"""Servers with their own speeds and cores, behind a dispatch policy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.compiled.phases import Clock
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.meanings import Meaning
from hetsim.core.results.remedies import Remedy
from hetsim.core.spec import schedule
from hetsim.core.spec.flows import Flow
from hetsim.core.spec.joining import joined
from hetsim.core.spec.model import BuiltIn
from hetsim.core.spec.names import order_of
from hetsim.core.spec.offers import Kernel, OwnChain
from hetsim.core.spec.parameters import same_value
from hetsim.core.spec.phase_type import PhaseType, as_law
from hetsim.core.spec.rules import Rule
from hetsim.core.spec.schedule import Schedule
from hetsim.core.spec.translation import Translator
from hetsim.models.queues import single_queues
from hetsim.models.queues.bottlenecks import Bottlenecks
from hetsim.models.queues.chain import chain
from hetsim.models.queues.following.engine import job_kernel
from hetsim.models.queues.job_types import Jobs, JobType, Limit, checked_limit, checked_types
from hetsim.models.queues.kernels.choosing import kernel_for
from hetsim.models.queues.observables import QueueObservables
from hetsim.models.queues.policy import Policy
from hetsim.models.queues.response import ResponseTimes
from hetsim.models.queues.rules import FarmRules, obstacle
from hetsim.models.queues.service import Service
from hetsim.models.queues.sizes import JobSizes
from hetsim.models.queues.tagged import TaggedTimes
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, UnstableError
from hetsim.support.limits import MAX_STATES, require_at_most

SHORT_BUFFER = 24
"""Up to this many queue lengths, solving them all costs less than trying several truncation levels."""
CORES_THAT_HASTEN = 5
"""A simulation takes ten waits at the slowest rate as its relaxation time: here two of the longest services."""
HEAVY_LOAD = 0.95
"""Above this load, a single queue must be followed to more than 500 jobs."""
PLAIN_SERVICE = {"cores": None, "discipline": "fcfs", "timeout": None, "patience": None, "job_types": None}
"""These arguments enter a specification only if they differ from this, so that a stored campaign knows its models."""


@dataclass(eq=False, init=False, repr=False)
class Supermarket(BuiltIn):
    """Each job samples `choices` servers and joins the best of their queues. If that is full, the job is lost.

    A server's state is its number of jobs, those in service included. Observables: `mean_queue_length`,
    `queue_tail` (entry s is the share of servers with s jobs or more), `loss_probability`, `throughput`
    (finished jobs per server) and `mean_response_time` of the accepted jobs, however they leave; for its percentiles,
    see `Result.response_time`. With any of the arguments from `cores` to `job_types` there is `utilization` too, and
    with a limit `abandon_probability`. Rules: "arrival", of an accepted job, "loss", "service" and "abandonment".

    Args:
        service_rates: The speed of one core of each server. A job takes its size divided by that speed.
        arrival_rate: Arrivals per server and unit of time. It may be a `Schedule`.
        choices: The number of servers that a job samples; "all"; or "idle", for any with a free core, or else any.
        buffer: The most jobs that a server holds, in service or not, or None for no bound.
        total_arrival_rate: In place of `arrival_rate`, the arrivals at all the servers together.
        job_size: The law of the jobs' sizes, as a `PhaseType`. By default it is exponential, with mean 1.
        cores: Each server's number of cores, by default 1. A job uses one core at most.
        discipline: "fcfs" serves the jobs in turn. Under "ps", processor sharing, all share the cores equally.
        timeout: A job's longest stay, in service or not, as a fixed time or a `PhaseType`.
        patience: Its longest wait for a core, likewise.
        job_types: Names mapped to a `JobType`, or just to a share of the arrivals.
        eligibility: Pairs of a type and a server that may take it, in place of each type's `servers`. Without
            `job_types`, these types have equal shares.
        replacement: False samples distinct servers.
        sampling: A weight for each server in the draws, which must be with replacement.
        prefer: "shortest"; "fastest", which is the fastest of the shortest; "least loaded", the fewest jobs a
            core; or "soonest", the least max(jobs + 1, cores) / (cores x speed). Ties are split evenly among the draws.
        initial: Each server's number of jobs. By default all are empty.
        counts: As for `Model`.
        labels: As for `Model`.
        observables: As for `Model`.

    Raises:
        InputError: An argument is wrong, or two options do not go together.
    """

    service_rates: Array
    arrival_rate: Any
    choices: int | str
    buffer: int | None
    policy: Policy
    service: Service
    sizes: JobSizes

    kind: ClassVar[str] = "supermarket"
    highest_state: ClassVar[str] = "longest_queue"
    row_parameters: ClassVar[tuple[str, ...]] = ("service_rates", "sampling", "cores", "eligible_for")
    alternatives: ClassVar[tuple[tuple[str, str], ...]] = (("arrival_rate", "total_arrival_rate"),)

    def __init__(
        self,
        service_rates: ArrayLike,
        arrival_rate: float | Schedule | None = None,
        choices: int | str = 2,
        buffer: int | None = None,
        *,
        total_arrival_rate: float | Schedule | None = None,
        job_size: PhaseType | None = None,
        cores: ArrayLike | None = None,
        discipline: str = "fcfs",
        timeout: Limit | None = None,
        patience: Limit | None = None,
        job_types: Mapping[str, JobType | float] | None = None,
        eligibility: Sequence[tuple[Any, Any]] | None = None,
        replacement: bool = True,
        sampling: ArrayLike | None = None,
        prefer: str = "shortest",
        initial: Any = 0,
        counts: ArrayLike | None = None,
        labels: Sequence[Any] | None = None,
        observables: Mapping[str, Any] | None = None,
    ) -> None:
        by_row: dict[str, Any] = {"service_rates": service_rates, "sampling": sampling, "cores": cores}
        given = joined(labels, **by_row, counts=counts, initial=initial, observables=observables)
        self.service_rates = checks.rates("service_rates", given["service_rates"], may_all_be_zero=True)
        rows = len(self.service_rates)
        heads = checks.wholes("counts", 1 if counts is None else given["counts"], rows, least=1)
        if (arrival_rate is None) == (total_arrival_rate is None):
            raise InputError("Give either arrival_rate, for each server, or total_arrival_rate, for all of them.")
        if total_arrival_rate is None:
            self.arrival_rate = arrival_rate = schedule.rate("arrival_rate", arrival_rate)
        else:
            total_arrival_rate = schedule.rate("total_arrival_rate", total_arrival_rate)
            self.arrival_rate = _shared(total_arrival_rate, int(heads.sum()))
        core_counts = checks.wholes("cores", 1 if cores is None else given["cores"], rows, least=1)
        require_at_most("cores of a server", core_counts.max(), MAX_STATES)
        listed = given["labels"] or range(rows)
        if counts is not None and given["labels"] and (job_types or eligibility is not None):
            listed = joined(labels, **by_row)["labels"] or range(len(by_row["service_rates"]))  # with any empty class
        types = checked_types(job_types, eligibility, listed, given["labels"])
        size = None if job_size is None else as_law("job_size", job_size)
        default = JobType(1.0, size, None, checked_limit("timeout", timeout), checked_limit("patience", patience))
        all_jobs = Jobs.of(types, default, given["labels"], rows)
        self.service = Service.of(self.service_rates, core_counts, discipline, all_jobs)
        self.sizes = JobSizes(size if self.service.is_plain else None)  # no other server's state has a phase
        self.policy = Policy.of(self.service_rates, core_counts, heads, choices, replacement, given["sampling"], prefer)
        self.policy.require_servers(all_jobs)
        self.choices = self.policy.choices
        if isinstance(buffer, Sequence | np.ndarray) and not isinstance(buffer, str) and np.ndim(buffer):
            raise InputError(f"buffer = {checks.shown(buffer)}: give one number, which holds for every server.")
        self.buffer = None if buffer is None else checks.whole("buffer", buffer, least=1)
        jobs = checks.numbers("initial", 0 if initial is None else given["initial"])
        given["initial"] = jobs if jobs.ndim else jobs.item()
        parameters = {
            "service_rates": self.service_rates,
            "arrival_rate": arrival_rate,
            "total_arrival_rate": total_arrival_rate,
            "job_size": job_size,
            "cores": None if cores is None else core_counts,
            "discipline": discipline,
            "timeout": default.timeout,
            "patience": default.patience,
            "job_types": types,
            "choices": self.choices,
            "buffer": self.buffer,
            "replacement": bool(replacement),
            "sampling": None if sampling is None else checks.vector("sampling", given["sampling"], rows),
            "prefer": prefer,
            "initial": given["initial"],
            "counts": None if counts is None else heads,
        }
        self._define([str(length) for length in range(_state_count(jobs, self.buffer))], (), parameters, rows, given)

    def specification(self) -> dict[str, Any]:
        found = super().specification()
        for name, default in PLAIN_SERVICE.items():
            if same_value(self._parameters[name], default):
                del found["parameters"][name]
        return found

    @property
    def ratios(self) -> Mapping[str, tuple[str, str]]:
        return self._queue_observables.ratios

    @property
    def meanings(self) -> Mapping[str, Meaning]:
        return self._queue_observables.meanings

    @property
    def counted_observables(self) -> tuple[str, ...]:
        return self._queue_observables.counted

    @property
    def job_type_names(self) -> tuple[str, ...]:
        return self.service.jobs.names

    @property
    def unbounded(self) -> bool:
        return self.buffer is None

    @property
    def truncation_levels(self) -> range:
        """A long buffer is seldom reached, so it is treated like none at all until it is."""
        last = (MAX_STATES - 1) // self.sizes.phases if self.buffer is None else self.buffer
        if self.buffer is not None and self.buffer < SHORT_BUFFER:
            first = last
        else:
            longest = self.initial.max() if self.initial.ndim == 1 else np.nonzero(self.initial)[1].max()
            first = len(self.states) - 1 if self.unbounded else min(int(longest) + 1, last)
        return range(self.sizes.states_up_to(first), self.sizes.states_up_to(last) + 1, self.sizes.phases)

    @property
    def internal_states(self) -> int:
        return self.sizes.states_up_to(len(self.states) - 1)

    def visible_states(self, internal: Array) -> Array:
        return self.sizes.lengths(internal)

    @property
    def load(self) -> float:
        """Arrivals over the total capacity, at their peak. It is infinite if jobs come and no server works."""
        capacity = self._mean(self.service.capacities)[0] / self.service.jobs.mean_size
        if capacity == 0:
            return np.inf if self._peak else 0.0
        return self._peak / capacity

    @property
    def changes_with_time(self) -> bool:
        return isinstance(self.arrival_rate, Schedule)

    def homogeneous(self) -> "Supermarket":
        """Every server gets the nearest whole number to the mean of the cores, and the mean capacity."""
        cores, types = round(self._mean(self.service.cores)[0]), self.parameters["job_types"]
        return self.replace(
            service_rates=self._mean(self.service.capacities) / cores,
            cores=None if self.parameters["cores"] is None else cores,
            job_types=types and {name: replace(own, servers=None) for name, own in types.items()},
            sampling=None,
            prefer="shortest",
        )

    def describe(self) -> str:
        load = "peak load" if isinstance(self.arrival_rate, Schedule) else "load"
        extremes = self.service_rates.min(), self.service_rates.max()
        speeds = " to ".join(dict.fromkeys(f"{rate:.3g}" for rate in extremes))
        return (
            f"{self._population('servers')} with service rates {speeds} at {load} {self.load:.3g}; "
            f"{self.policy.describe()}; {'no bound on queues' if self.unbounded else f'buffer {self.buffer}'}."
            f"{self.service.describe()}"
        )

    def has_one_attractor(self) -> bool:
        """The mean field is monotone. With job sizes that is proved only for a hazard rate that falls."""
        return True

    def require_steady_state(self) -> None:
        """Every set of servers must outpace the jobs that sample only its members. The slowest sets decide."""
        super().require_steady_state()
        if self.unbounded and self.arrival_rate > 0 and self.service.jobs.patient.any():
            key = "arrival_rate" if self.parameters["total_arrival_rate"] is None else "total_arrival_rate"
            Bottlenecks.of(self.policy, self.service.jobs, self.arrival_rate).require_stable(key, self.parameters[key])
            if not self.service_rates.all() and self.policy.prefer != "soonest" and self.policy.sampling is None:
                raise UnstableError(
                    "A server with rate 0 still gets jobs, so its queue grows for ever. Leave it out, or set a buffer."
                )

    def steady_caveats(self) -> list[Caveat]:
        """When none is idle, every server of a pool gets an equal share. So all are safe if each can take that."""
        if self.choices != "idle" or not self.unbounded:
            return []
        jobs = self.service.jobs
        work = (self.arrival_rate * jobs.patient_work * (self.n / (jobs.pools @ self.policy.counts))) @ jobs.pools
        unsure = bool(((work >= self.service.capacities) & (work > 0)).any())
        cause = 'no stability condition is known for choices = "idle" with a server slower than arrival_rate'
        return [Caveat(Kind.UNSTABLE, cause, (Remedy("set a buffer"),), unsure)]

    def beyond_rules(self, steady: bool) -> str | None:
        return obstacle(self.policy, self.service)

    def own_chain(self) -> OwnChain | None:
        if self.buffer is None or self.service.obstacle:
            return None
        parts = self.policy, self.service, self.sizes, self.arrival_rate, self.buffer
        return chain(*parts, start=lambda: self.system().expanded().initial)

    def sojourn_times(self, steady: bool) -> ResponseTimes | None:
        """A server that does not work is full in steady state. Until then, it accepts jobs that never leave."""
        if not self.service.is_plain:
            return None if self.service.counts_jobs else self._tagged_times
        return ResponseTimes(self.policy, self.sizes, self.buffer) if steady or self.service_rates.all() else None

    def times_to_solve(self, times: Array) -> Array:
        tagged = self._tagged_times
        return super().times_to_solve(times) if tagged is None else tagged.times_to_solve(times)

    def sojourn_details(self, x: Array, times: Array | None) -> dict[str, Array]:
        """The deterministic methods have the stays under sharing and of types too, which a simulation must count."""
        if (tagged := self._tagged_times) is None:
            return super().sojourn_details(x, times)
        x = self.gather_rows(x)
        return tagged.details(x) if times is None else tagged.details_over_time(times, x)

    @property
    def needs_chain_law(self) -> bool:
        return self.service.counts_jobs

    def chain_details(
        self, states: Array, lumps: Array, rows: Array, laws: Array, times: Array | None
    ) -> dict[str, Array]:
        assert self._tagged_times is not None
        return self._tagged_times.details_of_chain(
            states, lumps, rows, laws[0] if times is None else laws, self.arrival_rate
        )

    def serves_in_turn(self) -> bool:
        return self.service.is_plain

    def require_successor(self, other: Any) -> None:
        if not isinstance(other, Supermarket):
            if not self.service.is_plain:
                raise InputError("Servers with cores, sharing, limits or types can change only to another Supermarket.")
            return
        if self.meanings.keys() != other.meanings.keys() or self.counted_observables != other.counted_observables:
            raise InputError(
                "The later model has other observables. Give both the same kinds of argument: cores = 1 and "
                "timeout = inf change nothing else."
            )
        later = other.service
        if self.labels and other.labels:
            later = later.in_order(order_of(other.labels, self.labels, "the later model", "the first"))
        if (reason := self.service.obstacle) and not self.service.same_as(later):
            raise InputError(
                f"{reason}, so the service cannot change while jobs are partway through it. Keep the speeds, cores, "
                "discipline, sizes and limits, and change only the arrivals, their shares, their servers or the policy."
            )

    def slowest_rate(self, system: System) -> float | None:
        """A queue moves at the pace of all its cores. But each job holds its core for long, so only a few count."""
        if not self.beyond_rules(False):
            return None
        cores = 1 if self.service.is_plain else np.minimum(system.parameter("cores"), CORES_THAT_HASTEN)
        rates = np.append(cores * system.parameter("service_rates") / self.service.jobs.longest_remainder, self._peak)
        return float(rates[rates > 0].min())

    def in_order(self, order: Array) -> "Supermarket":
        return self._replaced(policy=self.policy.in_order(order), service=self.service.in_order(order))

    def for_mean_field(self, steady: bool) -> "Supermarket":
        """The model with replacement, which differs by O(1/n).

        In the mean field of distinct draws a server is its own partner, which creates jobs that never arrived.
        """
        if self.policy.replacement:
            return self
        twin = self.replace(replacement=True)
        try:
            if steady:  # draws with replacement are stable for fewer arrival rates
                twin.require_steady_state()
        except InputError:
            return self
        return twin

    def fixed_point(self, system: System) -> Array | None:
        """With one choice the queues are independent, and each has a closed form."""
        if not self._independent:
            return None
        speeds = system.parameter("service_rates")
        if self.service.is_plain:
            return single_queues.steady_state(self._peak, speeds, self.sizes, system.states)
        merged = replace(self.service, speeds=speeds, cores=system.parameter("cores"))
        return single_queues.birth_death(self._peak, merged.leaving(np.arange(1, system.states)[:, None]).T)

    def beyond_truncation(self) -> Mapping[str, float]:
        """Independent queues have the means of Pollaczek and Khinchine, however near their load is to 1."""
        if self.changes_with_time or not (self._independent and self.unbounded and self.service.is_plain):
            return {}
        loads = self.arrival_rate * self.sizes.mean / self.service_rates
        if not HEAVY_LOAD < loads.max() < 1:
            return {}
        length = float(self._mean(loads + loads**2 * self.sizes.variability / (1 - loads))[0])
        return {"mean_queue_length": length, "mean_response_time": length / self._peak, "throughput": self._peak}

    def relaxation_time(self) -> float | None:
        if not (self._independent and self.service.is_plain):
            return None
        if self.sizes.phases == 1:
            service_rates = self.service_rates / self.sizes.mean
            return float(single_queues.relaxation_time(self._peak, service_rates, self.buffer).max())
        if self.buffer is None:
            return single_queues.relaxation_time_with_sizes(self._peak, self.service_rates.min(), self.sizes)
        return None

    def mean_field_caveats(self, system: System, x: Array, times: Array | None) -> list[Caveat]:
        if self.choices == 1 or isinstance(self.arrival_rate, Schedule) or not self.service.jobs.patient.any():
            return []
        jobs = x @ system.visible * system.counts
        return self._bottlenecks(system).caveats(jobs, self.buffer, times)

    def least_relaxation_time(self) -> float:
        """A bottleneck rules at high load and small n. A run must also meet its heavy jobs, however rare they are."""
        jobs = self.service.jobs
        of_bottleneck = Bottlenecks.of(self.policy, jobs, self._peak).relaxation_time(self.buffer)
        is_mixed = len(set(jobs.sizes)) > 1 and self._peak > 0
        return max(of_bottleneck, 1 / (self._peak * self.n * jobs.heavy_share)) if is_mixed else of_bottleneck

    def kernel(self) -> Kernel:
        if not self.service.is_plain:
            return job_kernel(self._peak * self.n)
        return kernel_for(self.policy, self.sizes, self.arrival_rate, self.buffer)

    @property
    def _tagged_times(self) -> TaggedTimes | None:
        if self.service.is_plain or self.service.obstacle or not self.service_rates.all():
            return None
        return TaggedTimes(self.policy, self.service.jobs.sizes[0], self.buffer, service=self.service)

    @property
    def _peak(self) -> float:
        return float(max(self.arrival_rate.extremes) if isinstance(self.arrival_rate, Schedule) else self.arrival_rate)

    @property
    def _independent(self) -> bool:
        return (
            self.choices == 1
            and not (self.service.obstacle or self.service.jobs.restricted)
            and self.policy.sampling is None
            and self.arrival_rate > 0
            and bool(self.service_rates.all())
        )

    def _bottlenecks(self, system: System) -> Bottlenecks:
        """On the rows of `system`, which may be merged ones."""
        sampling = None if self.policy.sampling is None else system.parameter("sampling")
        cores, jobs, rows = np.ones(system.rows), self.service.jobs, np.zeros(system.rows, int)
        if not self.service.is_plain:
            cores, rows = system.parameter("cores"), np.rint(system.parameter("eligible_for")).astype(int)
        policy = replace(
            self.policy, speeds=system.parameter("service_rates"), cores=cores, counts=system.counts, sampling=sampling
        )
        return Bottlenecks.of(policy, jobs.in_order(rows), self.arrival_rate)

    def _values(self, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        """ "sampling" is the chance that a draw falls on each server.

        The last two keep a solver from merging rows that differ: "eligible_for" is a row that may take the same types.
        """
        weights, service = parameters["sampling"], self.service
        chances = None if weights is None else weights / (weights @ self.policy.counts)
        found = {"service_rates": parameters["service_rates"], "sampling": chances, "cores": None, "eligible_for": None}
        if not service.is_plain:
            found |= {"cores": 1.0 * service.cores, "eligible_for": 1.0 * service.jobs.alike_rows}
        return found

    def _rules(self, states: int, values: Mapping[str, Any]) -> list[Rule]:
        rules = FarmRules(self.policy, self.service, self.arrival_rate, states, values)
        return [] if self.beyond_rules(False) else rules.jumps()

    def _refused(self, states: int, values: Mapping[str, Any]) -> list[Rule]:
        rules = FarmRules(self.policy, self.service, self.arrival_rate, states, values)
        return [] if self.beyond_rules(False) else rules.losses(self.buffer)

    def _clocks(self, names: Sequence[str], rules: Sequence[Rule], values: Mapping[str, Any]) -> list[list[Clock]]:
        """A job is in service at every length but 0, whether or not there are rules to say so."""
        busy = [] if self.sizes.law is None else [self.sizes.clock]
        return [[], *[busy] * (len(names) - 1)]

    def _visible_count(self, states: int | None) -> int:
        if states is None:
            return len(self.states)
        levels = self.truncation_levels
        return int(self.sizes.lengths(min(max(states, levels[0]), levels[-1]) - 1)) + 1

    def _flow(self, flow: Flow, system: System, translator: Translator) -> Any:
        if self.beyond_rules(False):
            return self._queue_observables.flow_without_rules(flow, system, translator)
        return super()._flow(flow, system, translator)

    def _observables(self, states: int) -> dict[str, Any]:
        return self._queue_observables.built_in(states)

    @property
    def _queue_observables(self) -> QueueObservables:
        has_cores = self._parameters["cores"] is not None or self.service.jobs.has_limits or not self.service.is_plain
        return QueueObservables(self.policy, self.service, self.sizes, self.arrival_rate, self.buffer, has_cores)


def _shared(total: float | Schedule, servers: int) -> float | Schedule:
    """Each server's share of a total rate."""
    return total.scaled(1 / servers) if isinstance(total, Schedule) else total / servers


def _state_count(initial: Array, buffer: int | None) -> int:
    """The number of queue lengths that are named. With no buffer, that is one more than the start needs."""
    if buffer is None:
        size = initial.shape[1] if initial.ndim == 2 else int(initial.max(initial=0)) + 2
    elif initial.ndim < 2 and initial.max(initial=0) > buffer:
        raise InputError(f"initial has {initial.max():g} jobs at a server: keep to buffer = {buffer}.")
    else:
        size = buffer + 1
    require_at_most("states (queue lengths)", size, MAX_STATES)
    return size
