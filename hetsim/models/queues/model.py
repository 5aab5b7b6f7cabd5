"""Servers with their own speeds, where a job joins the shortest of d queues."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from hetsim.core.caveats import Doubt
from hetsim.core.joining import joined
from hetsim.core.model import Model
from hetsim.core.observables import Observable
from hetsim.core.offers import Kernel
from hetsim.core.rules import Move, Rule, Watch
from hetsim.core.system import System
from hetsim.models.queues.bottlenecks import Bottlenecks, relaxation_time
from hetsim.models.queues.kernel import QueueTables, tick_rates
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_STATES, require_at_most

MAX_CHOICES = 100
SHORT_BUFFER = 24


@dataclass(eq=False, init=False, repr=False)
class Supermarket(Model):
    """Each job samples `choices` servers, with replacement, and joins the shortest of their queues.

    A server's state is its number of jobs, the one in service included. Observables: `mean_queue_length`,
    `queue_tail` (entry s is the share of servers with s jobs or more), `loss_probability`, `throughput`
    (per server) and, in steady state, `mean_response_time` of the accepted jobs, by Little's law.

    Args:
        service_rates: Each server's rate of service.
        arrival_rate: Arrivals per server and unit of time.
        choices: The number of servers that a job samples.
        buffer: The most jobs that a server holds, or None for no bound.
        initial: Each server's number of jobs. By default all are empty.
        counts, labels, observables: As for `Model`.
    """

    service_rates: Array
    arrival_rate: float
    choices: int
    buffer: int | None

    kind: ClassVar[str] = "supermarket"
    ratios: ClassVar[Mapping[str, tuple[str, str]]] = {"mean_response_time": ("mean_queue_length", "throughput")}

    def __init__(
        self,
        service_rates: ArrayLike,
        arrival_rate: float,
        choices: int = 2,
        buffer: int | None = None,
        *,
        initial: Any = 0,
        counts: ArrayLike | None = None,
        labels: Sequence[Any] | None = None,
        observables: Mapping[str, Any] | None = None,
    ) -> None:
        given = joined(labels, service_rates=service_rates, counts=counts, initial=initial, observables=observables)
        service_rates, counts, initial, observables, labels = given.values()
        self.service_rates = checks.rates("service_rates", service_rates)
        self.arrival_rate = checks.number("arrival_rate", arrival_rate)
        self.choices = checks.whole("choices", choices, least=1)
        self.buffer = None if buffer is None else checks.whole("buffer", buffer, least=1)
        require_at_most("choices", self.choices, MAX_CHOICES)
        initial = checks.numbers("initial", 0 if initial is None else initial)
        if self.buffer is None:
            size = initial.shape[1] if initial.ndim == 2 else int(initial.max(initial=0)) + 2
        elif initial.ndim < 2 and initial.max(initial=0) > self.buffer:
            raise InputError(f"initial has {initial.max():g} jobs at a server: keep to buffer = {buffer}.")
        else:
            size = self.buffer + 1
        require_at_most("states (queue lengths)", size, MAX_STATES)
        super().__init__(
            [str(length) for length in range(size)],
            [],
            initial if initial.ndim else initial.item(),
            n=len(self.service_rates),
            counts=counts,
            labels=labels,
            observables=observables,
        )

    @property
    def unbounded(self) -> bool:
        return self.buffer is None

    @property
    def cuts(self) -> range:
        """A long buffer is seldom reached, so it is treated like none at all until it is."""
        if self.unbounded:
            return range(len(self.states), MAX_STATES + 1)
        if len(self.states) <= SHORT_BUFFER:
            return super().cuts
        return range(min(int(self.system().initial.max()) + 2, len(self.states)), len(self.states) + 1)

    @property
    def load(self) -> float:
        """Arrivals over the total capacity."""
        return self.arrival_rate / self._mean(self.service_rates)[0]

    def homogeneous(self) -> "Supermarket":
        return self._changed(service_rates=self._mean(self.service_rates))

    def describe(self) -> str:
        return (
            f"{self._population('servers')} with service rates {self.service_rates.min():.3g} to "
            f"{self.service_rates.max():.3g} at load {self.load:.3g}; a job joins the shortest of "
            f"{self.choices}; {'no bound on queues' if self.unbounded else f'buffer {self.buffer}'}."
        )

    def has_one_attractor(self) -> bool:
        """The mean field is monotone."""
        return True

    def require_steady_state(self) -> None:
        """Every set of servers must outpace the jobs that sample only its members. The slowest sets decide."""
        if self.unbounded and self.arrival_rate > 0:
            self._bottlenecks(self.system(0)).require_stable(self.arrival_rate)

    def fixed_point(self, system: System) -> Array | None:
        """With one choice the queues are independent, and each is geometric."""
        if not self._independent:
            return None
        loads = self.arrival_rate / _speeds(system)
        return softmax(np.outer(np.log(loads), np.arange(system.states)), axis=1)

    def relaxation_time(self) -> float | None:
        if not self._independent:
            return None
        return float(relaxation_time(self.arrival_rate, self.service_rates, self.buffer).max())

    def mean_field_doubts(self, system: System, x: Array, times: Array | None) -> list[Doubt]:
        if self.choices == 1:
            return []
        jobs = x @ np.arange(system.states) * system.counts
        return self._bottlenecks(system).doubts(jobs, self.buffer, times)

    def least_relaxation_time(self) -> float:
        """A bottleneck rules at high load and small n."""
        return self._bottlenecks(self.system(0)).relaxation_time(self.buffer)

    def kernel(self) -> Kernel:
        def tables() -> QueueTables:
            rates = tick_rates(self.for_each_object(self.service_rates), self.arrival_rate)
            return QueueTables.of(rates, self.choices, self.buffer)

        return Kernel("shortest-queue kernel", self._total(self.service_rates + self.arrival_rate), tables)

    @property
    def _independent(self) -> bool:
        return self.choices == 1 and self.arrival_rate > 0 and bool(self.service_rates.all())

    def _bottlenecks(self, system: System) -> Bottlenecks:
        return Bottlenecks.of(_speeds(system), system.counts, self.arrival_rate, self.choices)

    def _rules(self, states: int) -> list[Rule]:
        # A server with s jobs gains one at rate λ (g_s^d - g_{s+1}^d) / (g_s - g_{s+1}), where g_s is the
        # share of servers with s jobs or more. That quotient is the sum over j of g_s^j g_{s+1}^(d-1-j).
        at_least = [Watch(range(s, states), 1 / self.n) for s in range(states)]
        rules = []
        for s in range(states - 1):
            rules.append(Rule(Move(s + 1, s, self.service_rates)))
            for j in range(self.choices):
                others = [at_least[s]] * j + [at_least[s + 1]] * (self.choices - 1 - j)
                rules.append(Rule(Move(s, s + 1), *others, rate=self.arrival_rate))
        return rules

    def _observables(self, states: int) -> dict[str, Any]:
        lengths = np.arange(states)
        return {
            "mean_queue_length": Observable(lengths, 1 / self.n),
            "queue_tail": Observable(lengths >= lengths[:, None], 1 / self.n),
            "loss_probability": Observable(lengths == self.buffer, 1 / self.n, power=self.choices),
            "throughput": Observable((lengths > 0) / self.n, self.service_rates),
        }


def _speeds(system: System) -> Array:
    """The first rule is a service."""
    return system.weights[system.jumps[0].movers[0].weights]
