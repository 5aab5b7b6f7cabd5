"""How a server works on the jobs that it holds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hetsim.models.queues.job_types import Jobs, mean_of
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown

DISCIPLINES = {"fcfs": "first come first served", "ps": "processor sharing"}
"""Each has a kernel in `following`."""
MAX_POOLS = 16
"""Routing is worked out pool by pool. With more pools, that takes longer than counting a simulation's jobs."""


@dataclass(frozen=True, eq=False)
class Service:
    """Each row's number of `cores` and the speed of one core, their `discipline`, and the `jobs` that they serve."""

    speeds: Array
    cores: Array
    discipline: str
    jobs: Jobs

    @classmethod
    def of(cls, speeds: Array, cores: Array, discipline: Any, jobs: Jobs) -> "Service":
        if not isinstance(discipline, str) or discipline not in DISCIPLINES:
            raise unknown("discipline", discipline, DISCIPLINES)
        service = cls(speeds, cores, discipline, jobs)
        if service.shares_cores and min(map(mean_of, jobs.patiences)) < np.inf:
            raise InputError(
                'patience limits the wait for a core, and under discipline = "ps" no job waits: give a timeout instead.'
            )
        if service.counts_jobs and not speeds.all():
            cause = "sharing" if service.shares_cores else "job_types" if jobs.names else "these sizes or limits"
            detail = "" if service.shares_cores or jobs.names else ", which are not exponential,"
            raise InputError(
                f"service_rates has a 0, and with {cause}{detail} every server must work: leave that one out."
            )
        return service

    def in_order(self, order: Array) -> "Service":
        return replace(self, speeds=self.speeds[order], cores=self.cores[order], jobs=self.jobs.in_order(order))

    @property
    def shares_cores(self) -> bool:
        return self.discipline == "ps"

    @cached_property
    def is_plain(self) -> bool:
        """Whether one core serves jobs of one type in turn, and none abandons. The state then has the job's phase."""
        return bool(self.cores.max() == 1 and not self.shares_cores and not self.jobs.names and self.jobs.patient[0])

    @cached_property
    def obstacle(self) -> str | None:
        """Why only a simulation that follows the jobs can serve. None if the servers' states form a Markov chain."""
        jobs = self.jobs
        if self.is_plain:
            return None
        if jobs.memory:
            return jobs.memory
        if self.shares_cores and not jobs.patient.all():
            return "Under sharing, whether a job times out depends on the jobs that come after it"
        if jobs.pool_count > MAX_POOLS:
            return f"{jobs.pool_count:,} different sets of eligible servers would take too many rules"
        return None

    @property
    def counts_jobs(self) -> bool:
        """Whether a simulation must count the jobs' stays, since the servers' probabilities do not give them."""
        return bool(self.obstacle or self.shares_cores or self.jobs.names)

    @property
    def capacities(self) -> Array:
        """The work that each row's server can do in a unit of time."""
        return self.speeds * self.cores

    def same_as(self, other: "Service") -> bool:
        """Whether a job that is partway through its stay would notice no change from this service to the other."""
        same_servers = np.array_equal(self.speeds, other.speeds) and np.array_equal(self.cores, other.cores)
        return same_servers and self.discipline == other.discipline and self.jobs.same_laws(other.jobs)

    def describe(self) -> str:
        """Sentences on what sets this service apart from a plain one."""
        jobs, found = self.jobs, ""
        if not self.is_plain:
            cores = " to ".join(dict.fromkeys(f"{count:,}" for count in (self.cores.min(), self.cores.max())))
            found += f" Each has {cores} core{'s' * (cores != '1')}, with {DISCIPLINES[self.discipline]}."
        if jobs.names:
            found += f" Jobs are of {len(jobs.names):,} type{'s' * (len(jobs.names) > 1)}"
            found += ", and each sees only its own servers." if jobs.restricted else "."
        if any(sizes.law is not None for sizes in jobs.sizes):
            found += f" Job sizes have mean {jobs.mean_size:.3g} and cv {np.sqrt(2 * jobs.variability - 1):.3g}."
        for name, limits in (("timeout", set(jobs.timeouts)), ("patience", set(jobs.patiences))):
            if means := sorted(mean for mean in map(mean_of, limits) if mean < np.inf):
                random = "" if all(isinstance(limit, float) for limit in limits) else " on average"
                found += (
                    f" The {name} is {' to '.join(dict.fromkeys(f'{t:.3g}' for t in (means[0], means[-1])))}{random}."
                )
        return found

    # With exponential laws, for a server that holds `lengths` (..., row) jobs. The discipline makes no difference.

    def finishing(self, lengths: Any, speeds: Any = None) -> Any:
        """The rate at which it finishes jobs. `speeds` stand in for its own, so that they can be traced."""
        return (self.speeds if speeds is None else speeds) * (np.minimum(lengths, self.cores) / self.jobs.mean_size)

    def abandoning(self, lengths: Any) -> Array:
        """The rate at which jobs abandon it: any may time out, and those that wait may lose patience."""
        timing_out, giving_up = self.jobs.limit_rates
        return timing_out * lengths + giving_up * np.maximum(lengths - self.cores, 0)

    def leaving(self, lengths: Any) -> Array:
        """The rate at which jobs leave it, in either way."""
        return self.finishing(lengths) + self.abandoning(lengths)

    def abandon_chance(self, lengths: Any, speeds: Any = None) -> Any:
        """The chance that its last job abandons, if jobs are served in turn.

        The job moves up from place j with the chance leaving(j - 1) / leaving(j). That product telescopes, and leaves
        finishing(j) / leaving(j) as the chance of being finished.
        """
        abandoning = self.abandoning(lengths)
        return abandoning / (self.finishing(lengths, speeds) + abandoning + (abandoning == 0))
