"""The whole Markov chain of the servers' states, for the exact solver under a policy that rules cannot express."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from hetsim.core.compiled.formula import Formula
from hetsim.core.spec.offers import OwnChain
from hetsim.core.spec.schedule import Schedule
from hetsim.models.queues.policy import Policy
from hetsim.models.queues.service import Service
from hetsim.models.queues.sizes import JobSizes
from hetsim.support.arrays import Array


def chain(
    policy: Policy,
    service: Service,
    sizes: JobSizes,
    arrival_rate: float | Schedule,
    buffer: int,
    start: Callable[[], Array],
) -> OwnChain:
    """The chain whose states are those of all the servers, as `JobSizes` numbers them."""
    formula = Formula.following(arrival_rate) if isinstance(arrival_rate, Schedule) else None
    total = policy.n * (1 if isinstance(arrival_rate, Schedule) else arrival_rate)
    # The phases to which each phase leads come first in its row.
    between_phases = np.maximum(sizes.clock.generator, 0)
    next_phases = np.argsort(-between_phases, axis=1)[:, : np.count_nonzero(between_phases, axis=1).max()]

    def jumps(states: Array) -> Iterator[tuple[Array, Array, Formula | None]]:
        servers, lengths = policy.expanded(), sizes.lengths(states)
        serving = service.in_order(policy.rows_of_servers)
        routing = np.tensordot(serving.jobs.pool_shares, servers.pool_routing(serving.jobs, lengths), 1)
        with_one_more = np.where(lengths > 0, states + sizes.phases, 1)
        yield total * routing * (lengths < buffer), with_one_more.astype(states.dtype), formula

        with_one_fewer = np.where(lengths > 1, 1 + (lengths - 2) * sizes.phases, 0)
        leaving = servers.speeds * sizes.departure_rates(states) if service.is_plain else serving.leaving(lengths)
        yield leaving, with_one_fewer.astype(states.dtype), None

        phases = (states.astype(int) - 1) % sizes.phases
        for following in np.moveaxis(next_phases[phases], -1, 0):
            rates = servers.speeds * between_phases[phases, following] * (lengths > 0)
            yield rates, (states - phases + following).astype(states.dtype), None

    log10_size = policy.n * math.log10(sizes.states_up_to(buffer))
    return OwnChain(log10_size, start, jumps, lambda states: states, by_object=True)
