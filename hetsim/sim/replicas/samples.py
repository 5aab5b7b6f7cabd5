"""What replicas hand to the statistics.

The first axis of each array has an entry for each replica, or for each batch, unless its description says otherwise.
The last axis may grow from one sample to the next, as unbounded queues reach new lengths.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, is_dataclass
from typing import Any

import numpy as np

from hetsim.support.arrays import Array

ARRAY_OVERHEAD = 200
"""The bytes that Python spends on an array object, beside its data."""


@dataclass
class Estimates:
    """What one estimator gives: the plain one, or the one that the control variate corrects.

    Attributes:
        observables: Each observable's values, (sample, entry) in steady state or (sample, time, entry).
        probabilities: (sample, row, state) or (sample, time, row, state). Over time, the plain estimator gives these
            for classes only. Single objects are counted in `Sample.state_counts`.
        ratio_sums: For each ratio, its numerator plus its denominator. The variance of that sum gives their covariance.
        half_changes: For each observable, its mean over the second half of a steady-state replica less the first.
        segment_means, segment_variances: For each observable, the mean of its plain means over the segments of a
            steady-state replica, and the variance among those.
        response_tail: The share of jobs whose response time exceeds each point of a grid.
        phase_probabilities: The probabilities of the internal states, where the response time needs the phases.
    """

    observables: dict[str, Array] = field(default_factory=dict)
    probabilities: Array | None = None
    ratio_sums: dict[str, Array] = field(default_factory=dict)
    half_changes: dict[str, Array] = field(default_factory=dict)
    segment_means: dict[str, Array] = field(default_factory=dict)
    segment_variances: dict[str, Array] = field(default_factory=dict)
    response_tail: Array | None = None
    phase_probabilities: Array | None = None


@dataclass
class Sample:
    """The estimates from a group of replicas, or from one batch of a lone replica.

    Attributes:
        plain: The estimates without the control variate.
        corrected: The estimates with it. Over time, the whole group of replicas gives one such estimate.
        replicas: The number of replicas in the group.
        state_counts: Over time, the number of the group's replicas in which an object was in a state,
            (time, object, state).
        probes: Over time, where customers would have gone. A job's last sample holds those of the whole job.
        basins_visited: In steady state, whether a replica was seen in the basin of each attractor.
        absorbed: The number of steady-state replicas that had stopped for good before they were measured.
        outcomes: For each observable whose outcomes were asked for, those outcomes, (replica, kind, entry).
        paths: For the same observables, the whole paths of the run's first replicas, (replica, time, entry).
        unreached: The first output time that one of the replicas had no computing time to reach.
    """

    plain: Estimates
    corrected: Estimates | None = None
    replicas: int = 1
    state_counts: Array | None = None
    probes: Array | None = None
    basins_visited: Array | None = None
    absorbed: int = 0
    outcomes: dict[str, Array] = field(default_factory=dict)
    paths: dict[str, Array] = field(default_factory=dict)
    unreached: float = math.inf

    @property
    def nbytes(self) -> int:
        """The memory that the sample takes."""
        return sum(ARRAY_OVERHEAD + array.nbytes for array in _arrays_in(self))

    @property
    def growing_bytes(self) -> int:
        """The part of that memory which grows with the number of replicas in the group."""
        return self.nbytes - sum(fixed.nbytes for fixed in (self.state_counts, self.probes) if fixed is not None)


def _arrays_in(value: Any) -> Iterator[Array]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, dict) or is_dataclass(value):
        for part in (value if isinstance(value, dict) else vars(value)).values():
            yield from _arrays_in(part)
