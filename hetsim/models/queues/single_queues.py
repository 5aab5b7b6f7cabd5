"""Closed forms for a server that no other affects: a birth-death chain, or with job sizes an M/PH/1 queue."""

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from hetsim.models.queues.sizes import JobSizes
from hetsim.support.arrays import Array


def steady_state(arrival_rate: float, speeds: Array, sizes: JobSizes, states: int) -> Array:
    """The probabilities (server, internal state) of queues that lose the jobs beyond their last length.

    They are matrix-geometric (Neuts, 1981). With the start vector a and the generator T of a service time,

        x[q] = x[0] a R^q,    R = rate (rate I - rate 1 a - T)^-1,

    but the last length has rate (-T)^-1 in place of its last factor R. With one phase, both are the load.
    """
    if sizes.phases == 1:
        return birth_death(arrival_rate, np.outer(speeds / sizes.mean, np.ones(states - 1)))
    identity, longest = np.eye(sizes.phases), (states - 1) // sizes.phases
    start, generators = identity[0], speeds[:, None, None] / arrival_rate * sizes.clock.generator
    growth, last_growth = np.linalg.inv(identity - start - generators), np.linalg.inv(-generators)

    # An overloaded queue would overflow, so each length's phases are kept as shares, and its weight as a logarithm.
    shares, log_weights = np.zeros((longest + 1, len(speeds), sizes.phases)), np.zeros((longest + 1, len(speeds)))
    shares[0] = start
    for length in range(1, longest + 1):
        grown = np.einsum("kp,kpq->kq", shares[length - 1], growth if length < longest else last_growth)
        total = grown.sum(axis=1)
        shares[length], log_weights[length] = grown / total[:, None], log_weights[length - 1] + np.log(total)
    by_length = softmax(log_weights, axis=0)
    busy = (by_length[1:, :, None] * shares[1:]).swapaxes(0, 1).reshape(len(speeds), -1)
    return np.column_stack([by_length[0], np.maximum(busy, 0)])


def birth_death(arrival_rate: float, leaving: Array) -> Array:
    """The probabilities (server, jobs) of queues whose jobs leave at the rates `leaving` (server, jobs - 1)."""
    return softmax(np.pad(np.cumsum(np.log(arrival_rate / leaving), axis=1), ((0, 0), (1, 0))), axis=1)


def relaxation_time(arrivals: Any, service: Any, room: Any) -> Any:
    """The relaxation time of an M/M/1 queue that holds up to `room` jobs, or any number if that is None.

    It is the inverse of the spectral gap, arrivals + service - 2 sqrt(arrivals service) cos(pi / (room + 1)), here in
    a form that does not cancel near a load of 1. A queue with no gap gets 0.
    """
    angle = 0 if room is None else np.pi / (room + 1)
    gap = (np.sqrt(arrivals) - np.sqrt(service)) ** 2 + 4 * np.sqrt(arrivals * service) * np.sin(angle / 2) ** 2
    return 1 / np.where(gap > 0, gap, np.inf)


def relaxation_time_with_sizes(arrival_rate: float, speed: float, sizes: JobSizes) -> float:
    """The relaxation time of a stable M/PH/1 queue with no buffer.

    Its inverse is the decay rate of a busy period: the largest value of s - rate (M(s) - 1), where M is the moment
    generating function of a service time.
    """
    generator, exit_rates = (speed * part for part in sizes.clock)
    pole = -np.linalg.eigvals(generator).real.max()

    def negated_rate(share_of_pole: float) -> float:
        s = share_of_pole * pole
        moment = np.linalg.solve(-generator - s * np.eye(sizes.phases), exit_rates)[0]
        return float(arrival_rate * (moment - 1) - s)

    return float(-1 / minimize_scalar(negated_rate, bounds=(0, 1), options={"xatol": 1e-12}).fun)
