"""A ledger of jobs: how many had each outcome, and how long they stayed. It gives their means and their percentiles.

A simulation counts its jobs into one, in independent batches whose spread gives the intervals. The other methods fill
one batch with the chances of an arriving job, and with NaN for the STAYS if they do not know those.
A result keeps it as (batch, [time], type, column).
"""

import json
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.optimize import brentq

from hetsim.core.results import intervals
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import Remedy
from hetsim.core.spec.phase_type import PhaseType
from hetsim.models.queues.job_types import Jobs, mean_of
from hetsim.models.queues.service import Service
from hetsim.support.arrays import Array
from hetsim.support.limits import MAX_STATES

LOST, FINISHED, TIMED_OUT, GAVE_UP, STAYS, BEYOND = range(6)
"""The columns: the jobs with each outcome, the sum of the accepted jobs' stays, and from BEYOND on those of them that
stayed for at least each time of the grid. That begins at 0, so column BEYOND holds all the accepted jobs."""
GRID_BITS = 4
"""The grid has 2^4 even steps each time that it doubles. A cubic through those is right to about 1e-4 of a percentile,
and a spline of degree 5 through exact values to 1e-7."""
MAX_CELLS = 4_096
"""With more types times output times, a replica's counts would take over 13 MB, so the types are counted together."""
MARKED_EVERY = 8
"""The tails by queue length serve only to mark a percentile, for which every eighth time of the grid will do."""


def grid_for(service: Service) -> Array:
    """0, and then times that span every stay: from a thousandth of the shortest service to past the longest queue's."""
    jobs, speeds = service.jobs, service.speeds[service.speeds > 0] if service.speeds.any() else np.ones(1)
    limits = [mean for mean in map(mean_of, {*jobs.timeouts, *jobs.patiences}) if mean > 0]
    shortest = min(jobs.mean_sizes.min() / speeds.max(), *limits) / 1_000
    longest = min(
        4 * MAX_STATES * jobs.longest_remainder / speeds.min(),
        np.nan_to_num(_fixed_limits(jobs)[:, 0].max(), nan=np.inf),
    )
    octaves = 2.0 ** np.arange(np.floor(np.log2(shortest)), np.log2(longest) + 1)
    return np.append(0, np.outer(octaves, 1 + np.arange(1 << GRID_BITS) / (1 << GRID_BITS)))


def details_of(ledger: Array, grid: Array, jobs: Jobs) -> dict[str, Array]:
    """What a result keeps. The grid ends at the first time that no job reached."""
    reached = np.flatnonzero(ledger.max(axis=tuple(range(ledger.ndim - 1)))[BEYOND:])
    end = reached.max(initial=1 << GRID_BITS) + 2
    limits, names = _fixed_limits(jobs), jobs.names
    if ledger.shape[-2] < len(limits):  # the types were counted together
        limits, names = np.where((limits == limits[0]).all(axis=0), limits[:1], np.nan), ()
    return {
        "jobs/ledger": ledger[..., : BEYOND + end].copy(),
        "jobs/grid": grid[:end],
        "jobs/limits": limits,
        "jobs/types": np.frombuffer(json.dumps(names).encode(), np.uint8),
    }


def type_names(details: Any) -> list[str]:
    return list(json.loads(details["jobs/types"].astype(np.uint8).tobytes())) if "jobs/types" in details else []


def _fixed_limits(jobs: Jobs) -> Array:
    """Each type's timeout and patience, (type, 2). NaN stands for a law."""
    both = zip(jobs.timeouts, jobs.patiences)
    return np.array([[np.nan if isinstance(limit, PhaseType) else limit for limit in own] for own in both])


class LedgerLaw:
    """The law of the stays in the `entries` (batch, type, column) of a ledger.

    The jobs that met a fixed limit all stayed for just that long. They are set apart, and the others are interpolated.
    """

    def __init__(self, entries: Array, grid: Array, limits: Array, noisy: bool) -> None:
        self.grid, self.by_batch = grid, entries[..., BEYOND:].sum(axis=1, dtype=float)
        at_limits = entries[..., TIMED_OUT : GAVE_UP + 1][:, np.isfinite(limits)]
        self.limits, places = np.unique(limits[np.isfinite(limits)], return_inverse=True)
        self.accepted, self.at_limits = self.by_batch[:, 0].copy(), at_limits @ np.eye(len(self.limits))[places]
        self.by_batch -= self.at_limits @ (self.limits[:, None] >= grid)
        if (timeout := limits[:, 0].max()) <= grid[-1]:
            self.grid = np.append(grid[grid < timeout], timeout)
            self.by_batch = np.pad(self.by_batch[:, grid < timeout], ((0, 0), (0, 1)))
        others = self.by_batch.sum(axis=0)
        self._others = PchipInterpolator(self.grid, others) if noisy else make_interp_spline(self.grid, others, k=5)

    def time_with(self, tail: float) -> float:
        """The time that this share of the jobs stay for longer than."""
        wanted, at_limits = tail * self.accepted.sum(), self.at_limits.sum(axis=0)

        def excess(time: float) -> float:
            return float(self._others(time) + at_limits @ (self.limits > time) - wanted)

        for limit, jobs in zip(self.limits, at_limits):
            if jobs and -jobs <= excess(limit) <= 0:
                return float(limit)
        if excess(0) <= 0 or excess(self.grid[-1]) > 0:
            return 0.0 if excess(0) <= 0 else np.inf
        return float(brentq(excess, 0, self.grid[-1], xtol=1e-300, maxiter=500))

    def surely_longer(self, tail: float, t: float) -> float:
        """The last time of the grid up to which the tail lies `t` standard errors above this share."""
        slow = self.by_batch + self.at_limits @ (self.limits[:, None] >= self.grid)
        is_sure = slow.sum(axis=0) / self.accepted.sum() - t * ratio_error(slow, self.accepted[:, None]) > tail
        return float(self.grid[np.logical_and.accumulate(is_sure)].max(initial=0))

    def at_least(self, time: float) -> Array:
        """Each batch's jobs that stayed for so long, roughly."""
        others = np.array([np.interp(time, self.grid, own) for own in self.by_batch])
        return others + self.at_limits @ (self.limits >= time)


def parts_of(name: str, entries: Array) -> tuple[Array, Array]:
    """The two sums whose ratio is an observable, from a ledger's `entries` (..., type, column)."""
    sums = entries[..., : BEYOND + 1].sum(axis=-2, dtype=float)
    if name == "mean_response_time":
        return sums[..., STAYS], sums[..., BEYOND]
    outcomes = {"loss_probability": [LOST], "abandon_probability": [TIMED_OUT, GAVE_UP], "throughput": [FINISHED]}[name]
    return sums[..., outcomes].sum(axis=-1), sums[..., LOST] + sums[..., BEYOND]


def ratio_error(tops: Array, bottoms: Array) -> Array:
    """The standard error of the ratio of two sums over independent batches, which are the first axis."""
    batches, total = len(tops), bottoms.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        residuals = tops - bottoms * (tops.sum(axis=0) / total)
        return np.sqrt(np.square(residuals).sum(axis=0) * batches / max(batches - 1, 1)) / total


def counted_ratio(
    tops: Array, bottoms: Array, highest: float, confidence: float, more: Remedy
) -> tuple[Estimate, list[Caveat]]:
    """A ratio of counts that lies between 0 and `highest`, with its interval, and its caveats.

    With a `highest` of 1 it is a share of the jobs. It is NaN where there was no job.
    """
    total, t = bottoms.sum(axis=0), intervals.critical_value(confidence, len(tops) - 1)
    value = tops.sum(axis=0) / np.where(total > 0, total, np.nan)
    error = ratio_error(tops, bottoms) if len(tops) > 1 else value + np.inf * highest if highest else value
    near_zero = value <= highest / 2
    events = intervals.effective_events(np.where(near_zero, value, highest - value), error)
    inwards = intervals.skewed(t, events)
    low, high = value - np.where(near_zero, t, inwards) * error, value + np.where(near_zero, inwards, t) * error
    # What never happened may yet happen about as often as in independent trials.
    unseen = intervals.wilson(0.0, total, confidence)[1] if highest == 1 else highest
    never, always = ((value == end) & (highest > 0) & (len(tops) > 1) for end in (0, highest))
    low, high = np.where(always, 1 - unseen, np.maximum(low, 0)), np.where(never, unseen, np.minimum(high, highest))
    caveats = [
        Caveat(Kind.NO_VALUE, "no job was counted whose whole stay is known", (more,), np.isnan(value)),
        Caveat(Kind.NEVER_SEEN, "it happened to no job", (more,), never),
        Caveat(
            Kind.FEW_EVENTS,
            "the estimate rests on few independent events",
            (more,),
            near_zero & (events < intervals.FEW_EVENTS),
        ),
    ]
    return Estimate(value[()], low[()], high[()], error[()], plain=value[()]), caveats
