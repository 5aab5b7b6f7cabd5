"""Which jobs a simulation counts, and how their counts become observables and a result's ledger.

In steady state it counts all the jobs after the warm-up. Over time it counts those that arrive in a short window around
each output time. A cell is one type of job in one window.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat
from hetsim.core.results.estimate import Estimate
from hetsim.core.spec.schedule import Schedule, segments
from hetsim.models.queues import ledger
from hetsim.models.queues.following.records import TICKS
from hetsim.models.queues.ledger import BEYOND, MAX_CELLS, STAYS
from hetsim.models.queues.service import Service
from hetsim.support.arrays import Array
from hetsim.support.limits import require_memory

HALF_WINDOW = 0.05
"""A window reaches this share of the model's time scale to each side. So a smooth curve is off by about a sixth of the
square of this share."""


class Counting:
    """The counts of one run.

    Args:
        models: The `Supermarket` of each regime, with their rows in one order.
        starts: The time at which each takes over.
        times: The output times, or None for the steady state.

    Attributes:
        cells: The number of cells, which is 0 if no job need be counted.
        types: The cells in one window.
        edges: The times at which each window opens and closes, and then infinity.
        first_cells: The first cell of the jobs that arrive before each edge. Past the last cell come rows for the
            jobs that do not count.
        shape: That of `Records.ledger`.
    """

    def __init__(self, models: Sequence[Any], starts: Array, times: Array | None) -> None:
        self.model, self.times, service = models[0], times, models[0].service
        self.grid, services = ledger.grid_for(service), [model.service for model in models]
        self._jobs = min((own.jobs for own in services), key=lambda jobs: jobs.patient.all())  # those with limits
        self._changes = starts[1:][[not earlier.same_as(later) for earlier, later in pairwise(services)]]
        can_count = all(own.speeds.all() and own.jobs.names == service.jobs.names for own in services)
        is_needed = can_count and (service.counts_jobs or len(self._changes) > 0)
        windows = is_needed * (1 if times is None else len(times))
        self.types = len(service.jobs.shares) if 0 < windows * len(service.jobs.shares) <= MAX_CELLS else 1
        self.cells, self.edges, self.first_cells = windows * self.types, np.array([np.inf]), np.zeros(1, np.int64)
        if times is not None and is_needed:
            rates = [model.arrival_rate for model in models]
            self.edges = np.append(_window_edges(times, starts, rates, service), np.inf)
            self.first_cells = np.full(len(self.edges), self.cells)
            self.first_cells[1::2] = self.types * np.arange(windows)
        self.shape = max(self.first_cells.max() + self.types, self.cells + 1), BEYOND + len(self.grid)
        require_memory("Counting the jobs", 512.0 * math.prod(self.shape), "Ask for fewer times.")

    def packed(self, entries: Array, completions: Array) -> Array:
        """One replica's counts in a row: its cells, the jobs that were finished within each window, and a 1."""
        return np.concatenate([entries[: self.cells].ravel(), np.diff(completions)[::2], [1]])

    def read(self, batches: Array, confidence: float) -> tuple[dict[str, Estimate], dict[str, Array]]:
        """The counted observables and the result's details, from the sums of `packed` rows, which are overwritten."""
        entries, completions, replicas = np.split(batches, [self.cells * self.shape[1], -1], axis=1)
        entries = entries.reshape(len(batches), *(() if self.times is None else self.times.shape), self.types, -1)
        entries[..., STAYS] *= self.grid[1] / TICKS
        longest_first = entries[..., : BEYOND - 1 : -1]
        np.cumsum(longest_first, axis=-1, out=longest_first)
        self._drop_interrupted(entries)
        observables, more = {}, remedies.SIMULATE_LONGER if self.times is None else remedies.MORE_REPLICAS
        for name in self.model.counted_observables:
            if name != "throughput":
                _, highest = self.model.meanings[name].range
                estimate, caveats = ledger.counted_ratio(*ledger.parts_of(name, entries), highest, confidence, more)
            elif self.times is None:
                estimate, caveats = self._steady_throughput(entries, confidence), []
            else:
                estimate, caveats = self._throughput_over_time(completions, replicas, confidence)
            observables[name] = estimate.with_caveats(caveats, self.times)
        return observables, ledger.details_of(entries, self.grid, self._jobs)

    def _drop_interrupted(self, entries: Array) -> None:
        """Empty each window of which a job may have stayed until the service changed, since its stay is not known."""
        for window, (opens, closes) in enumerate(self.edges[:-1].reshape(-1, 2)):
            for change in self._changes[self._changes > opens][:1]:
                time_left = max(change - closes, 0)
                if entries[:, window, :, BEYOND + np.searchsorted(self.grid, time_left, "right") - 1].any():
                    entries[:, window] = 0

    def _steady_throughput(self, entries: Array, confidence: float) -> Estimate:
        """The arrival rate times the share of the jobs that is finished, which has less noise than their number."""
        finished, arrived = ledger.parts_of("throughput", entries)
        share, _ = ledger.counted_ratio(finished, arrived, 1, confidence, remedies.SIMULATE_LONGER)
        rate = self.model.arrival_rate
        parts: Mapping[str, Any] = {name: part * rate if rate else 0.0 for name, part in share.parts().items()}
        return replace(share, **parts)

    def _throughput_over_time(
        self, completions: Array, replicas: Array, confidence: float
    ) -> tuple[Estimate, list[Caveat]]:
        """The window of time 0 lies after it, but servers that start empty finish nothing at that time."""
        exposure = replicas * np.diff(self.edges)[::2] * self.model.n
        estimate, caveats = ledger.counted_ratio(completions, exposure, np.inf, confidence, remedies.MORE_REPLICAS)
        is_empty = (self.times == 0) & (not self.model.system().initial.any())
        parts: Mapping[str, Any] = {name: np.where(is_empty, 0.0, part) for name, part in estimate.parts().items()}
        return replace(estimate, **parts), [own._replace(where=own.where & ~is_empty) for own in caveats]


def _window_edges(times: Array, starts: Array, arrival_rates: list[Any], service: Service) -> Array:
    """The edges of each output time's window, in turn. Windows do not overlap, and that of time 0 lies after it.

    The time scale is the distance to the nearest change: the start, a break of a schedule, or a new model. It is at
    least the time in which a core gets or finishes one job.
    """
    schedules = [rate for rate in arrival_rates if isinstance(rate, Schedule)]
    peak = max(max(rate.extremes) if isinstance(rate, Schedule) else rate for rate in arrival_rates)
    a_job = 1 / max(service.speeds.max() / service.jobs.mean_size, peak / service.cores.min())
    changes = np.append(np.union1d(segments(schedules, 2 * times[-1] + a_job)[:-1], starts), np.inf)
    following = np.searchsorted(changes, times, "right")
    scales = np.maximum(np.minimum(times - changes[following - 1], changes[following] - times), a_job)
    gaps = np.diff(times, prepend=-times[0] or -np.inf, append=np.inf)
    halves = np.minimum(HALF_WINDOW * scales, np.minimum(gaps[:-1], gaps[1:]) / 2)
    return np.maximum.accumulate(np.maximum(np.column_stack([times - halves, times + halves]).ravel(), 0))
