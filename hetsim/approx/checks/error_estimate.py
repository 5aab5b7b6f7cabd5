"""An estimate of an approximation's relative error, for each entry of each observable.

The approximation and the Gaussian closure (`closure.py`) are both solved on a coarsened model, at a cost that does
not grow with n. The error is a multiple of their difference, plus what the chance of an escape (`escapes.py`) would
change. For the refinement, it is the larger of those of the mean and of the standard deviation. Where a formula reads a
head count that is too small for a Gaussian law, `small_counts.py` gives a second estimate, and the larger one counts.

The multiples were fitted to the exact answers of 300 random models, of the kinds that `scripts/coverage` draws.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from hetsim.approx.checks import closure, escapes, small_counts
from hetsim.approx.checks.attractors import stable_points
from hetsim.approx.checks.escapes import Refuge, shares_of
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import FixedPoint, Search
from hetsim.approx.integration.ode import Ode, Solver
from hetsim.approx.moments import Moments, estimates
from hetsim.approx.refinement import dense, structured
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.core.results.estimate import Estimate
from hetsim.support.arrays import Array
from hetsim.support.budget import work_budget
from hetsim.support.errors import SolverError

WORK = 2e7
"""The work budget of each solve on the coarsened model: about a tenth of a second."""
MEAN_FIELD_MULTIPLE = 1.3
"""The mean field's difference from the closure is the leading term of its error, and needs only a small margin."""
REFINED_MULTIPLE = 1.8
"""The refinement's difference from the closure holds only some of the terms of order 1/n^2."""
SMALL_COUNT_MULTIPLE = 2
"""The shift by a small count is of first order. At a lightly loaded single server, it is half of the error."""
SQUARED_CORRECTION = 2
"""In an expansion, the second term is about the square of the first. That holds where the difference cancels, too."""
CARRIED = 0.3
"""Escapes that add less than this share of the variance are part of the ordinary spread, which W has already."""
LIKELY_CAUSE = 0.05
"""If the closure runs away when an escape has at least this chance, the caveat names that escape."""
NOTICEABLE_BEND = 0.1
"""A saddle that is z deviations away shifts the mean by about 1 / z of one. Below this shift, none is sought."""
WATCHES_PER_DOUBLING, FIRST_WATCH = 4, 0.1
"""The error is also watched at fixed times that grow geometrically, from this share of the fastest object's time."""
MEMORY = 2
"""An error counts for this many watched times, so that a mark does not lapse where a difference changes sign."""
ROUNDING, DEVIATION_ROUNDING = 1e-12, 1e-5
"""Differences that are noise: in a mean, and in a standard deviation as a share of the mean."""


class Errors(NamedTuple):
    """Relative errors from one source.

    Attributes:
        by_observable: Each in the shape (time, ...) of the observable's values. In steady state there is one time.
        overall: (time,), the error that the source may make in any quantity at all.
        cause: The source, in words, if it is not simply the expansion.
    """

    by_observable: dict[str, Array]
    overall: Array
    cause: str = ""


class ErrorEstimate(NamedTuple):
    """The errors from each source, which add up.

    Attributes:
        sources: The expansion itself comes last.
        is_complete: False if the work budget ran out. Later times then keep the last errors that were found.
        reached: The time up to which the estimate holds, if it is over time.
    """

    sources: list[Errors]
    is_complete: bool = True
    reached: float = math.inf


def in_steady_state(point: FixedPoint, refined: bool) -> ErrorEstimate:
    """The errors of the mean field, or else of the refinement, at a stable fixed point of a coarsened model.

    Raises:
        SolverError: Not even the refinement can be found within the work budget.
    """
    system = point.system
    try:
        with work_budget(0 if point.independent else WORK):
            refinement, reference = closure.steady(point)
    except SolverError:  # the refinement is then the best reference, and for independent objects it is the closure
        with work_budget(math.inf if point.independent else 5 * WORK):
            refinement = Moments(*(part[None] for part in structured.steady(point).moments))
        comparison = _Comparison(system, np.zeros(1), refinement, refinement, refined)
        return ErrorEstimate([Errors(comparison.of_expansion(), np.zeros(1))], point.independent)
    if reference.ran_away:
        return ErrorEstimate([Errors({}, np.full(1, np.inf))])
    comparison = _Comparison(system, np.zeros(1), refinement, reference.moments, refined)
    shares, covariances = shares_of(system, reference.moments.x), reference.share_covariances
    sources = [
        comparison.of_escape(refuge, refuge.chance_in_steady_state(shares, covariances))
        for refuge in escapes.extinction(system, escapes.state_exit_rates(point.terms, point.x))
        if refuge.return_rate > 0  # a chain that dies out for good has a caveat that says so
    ]
    correlation = _correlation(system, reference.moments.x, covariances)
    dispersions = small_counts.dispersions_of(point.terms, reference.moments.x, reference.with_fields)
    shifts = small_counts.shift_in_steady_state(point, dispersions, refined)
    spreads = small_counts.impossible_spreads(point.terms, reference.moments.x, reference.with_fields)
    return ErrorEstimate([*sources, Errors(comparison.of_expansion(correlation, shifts, spreads), np.zeros(1))])


def over_time(system: System, times: Array, refined: bool, has_one_attractor: bool) -> ErrorEstimate:
    """The errors of the mean field, or else of the refinement, on the path of a coarsened model.

    The error at one time rests on that time and on the watched times before it, and so not on the other `times`.

    Raises:
        SolverError: The model is too large for the work budget.
    """
    terms = Terms.of(system)
    exit_rates = escapes.state_exit_rates(terms, np.full((system.rows, system.states), 1 / system.states))
    watched = _watched_times(exit_rates.max(), times[-1])
    whole_grid = np.union1d(times, watched)
    with work_budget(WORK):
        reference = closure.over_time(terms, whole_grid, np.searchsorted(whole_grid, watched))
    own = _approximation(terms, whole_grid[: len(reference.moments.x)], refined)

    # Either path may have ended early, so the grid is cut to what both have reached.
    grid = whole_grid[: len(own.x)]
    watched = watched[watched <= grid[-1]]
    comparison = _Comparison(system, grid, own, Moments(*(part[: len(grid)] for part in reference.moments)), refined)

    # Escapes, correlations and small counts are found at the watched times, and each holds until the next of those.
    at_watched, last_watched = np.searchsorted(grid, watched), np.searchsorted(watched, grid, "right") - 1
    mean_field, x = own.x[at_watched], reference.moments.x[at_watched]
    covariances, with_fields = reference.share_covariances[: len(watched)], reference.with_fields[: len(watched)]

    refuges, found_all_basins = list(escapes.extinction(system, exit_rates)), True
    if not has_one_attractor and _bends(system, mean_field, x, covariances):
        found = stable_points(Search(terms, Reach.of(system)), [])
        refuges += escapes.other_basins(terms, found.points)
        found_all_basins = found.is_complete
    sources, last_chances = [], []
    for refuge in refuges:
        chance = refuge.chance_over_time(watched, shares_of(system, x), covariances)
        if chance.any():
            sources.append(comparison.of_escape(refuge, chance[last_watched]))
            last_chances.append(chance[-1])

    correlation = _correlation(system, x, covariances)[last_watched] if refined else 0.0
    dispersions = small_counts.dispersions_of(terms, x, with_fields)
    spreads = (spread[last_watched] for spread in small_counts.impossible_spreads(terms, x, with_fields))
    shifts = small_counts.shifts_over_time(terms, watched, mean_field, dispersions, refined)[last_watched]
    sources.append(Errors(comparison.of_expansion(correlation, shifts, spreads), np.zeros(len(grid))))

    # Each output time takes the worst of its own errors and those of the last few watched times.
    outputs = np.minimum(np.searchsorted(grid, times), len(grid) - 1)
    recent = [outputs, *(at_watched[np.maximum(last_watched[outputs] - back, 0)] for back in range(MEMORY))]
    sources = [_largest_among(source, np.array(recent)) for source in sources]
    if reference.ran_away and len(grid) == len(reference.moments.x):
        culprit = np.argmax([*last_chances, LIKELY_CAUSE])  # the likeliest escape, or else the expansion
        sources[culprit].overall[times > grid[-1]] = np.inf
    elif len(grid) < len(whole_grid):
        return ErrorEstimate(sources, is_complete=False, reached=grid[-1])
    return ErrorEstimate(sources, found_all_basins)


class _Comparison:
    """An approximation's observables beside those of the reference, at some times."""

    def __init__(self, system: System, times: Array, own: Moments, reference: Moments, refined: bool) -> None:
        self.system, self.times, self.x = system, times, own.x
        self.reference = self._estimates(*reference, averaged=True)
        self.mean_field = self._estimates(own.x)
        self.refinement = self._estimates(*own) if refined else None

    def _estimates(self, *moments: Array, **options: Any) -> dict[str, Estimate]:
        """The observables, with each cumulative flow as a total that has no variance.

        The trapezoid rule is enough here, since its error is nearly the same on both sides of a comparison.
        """
        found = estimates(self.system, self.times, *moments, **options)
        for name in self.system.totals:
            total = cumulative_trapezoid(found[name].value, self.times, initial=0)
            found[name] = Estimate(total, variance=np.zeros_like(total))
        return found

    def of_expansion(
        self, correlation: Any = 0.0, shifts: Any = 0.0, spreads: Iterable[Array] = ()
    ) -> dict[str, Array]:
        """The error of the terms that the approximation leaves out.

        The expansion takes the `correlation` between two objects, which is given for each time, to be of order 1/n.
        So its square is a term that is left out, even where symmetry hides it from the closure.

        The `shifts` are how far small counts move the probabilities, (time, row, state). They estimate some of the
        same terms as the closure does, so the two errors are not added. The same holds for the `spreads`, which are
        parts of the standard deviation of the probabilities that cannot be true.
        """
        errors = {}
        for name, reference in self.reference.items():
            correction = _relative(self.mean_field[name].value, reference.value, ROUNDING)
            if self.refinement is None:
                errors[name] = MEAN_FIELD_MULTIPLE * correction
                continue
            refined, noise = self.refinement[name], _deviation_noise(reference)
            deviation = np.sqrt(reference.variance)
            of_mean = REFINED_MULTIPLE * _relative(refined.value, reference.value, ROUNDING)
            of_deviation = REFINED_MULTIPLE * _relative(np.sqrt(refined.variance), deviation, noise)
            of_deviation += _by_time(correlation, deviation) ** 2 * (deviation > noise)
            errors[name] = np.maximum(of_mean, of_deviation) + SQUARED_CORRECTION * np.minimum(correction, 1) ** 2
        if np.any(shifts):
            for name, shifted in self._estimates(self.x + shifts).items():
                change = _relative(shifted.value, self.mean_field[name].value, ROUNDING)
                errors[name] = np.maximum(errors[name], SMALL_COUNT_MULTIPLE * change)
        for spread in spreads if self.refinement is not None else ():
            for name, shifted in self._estimates(self.x + spread).items():
                reference = self.reference[name]
                variance = reference.variance + _deviation_noise(reference) ** 2
                false_share = (shifted.value - self.mean_field[name].value) ** 2 / variance
                if name not in self.system.totals:  # a total has no variance to be wrong
                    errors[name] = np.maximum(errors[name], false_share)
        return errors

    def of_escape(self, refuge: Refuge, chance: Array) -> Errors:
        """A chance p of being d away moves the mean by p d, and adds p d^2 to the variance."""
        there = self._estimates(np.broadcast_to(refuge.x, (len(self.times), *refuge.x.shape)))
        errors = {}
        for name, reference in self.reference.items():
            distance = abs(there[name].value - reference.value) + ROUNDING
            variance = reference.variance + _deviation_noise(reference) ** 2
            added = np.maximum(_by_time(chance, distance) * distance**2 - CARRIED * variance, 0)
            errors[name] = MEAN_FIELD_MULTIPLE * added / distance / (abs(reference.value) + ROUNDING)
            if self.refinement is not None:
                errors[name] = np.maximum(errors[name], np.sqrt(1 + added / variance) - 1)
        if refuge.barrier is escapes.SADDLE:
            return Errors(errors, chance, refuge.cause)
        # While an outbreak grows freely, those that have failed are part of the ordinary spread.
        largest = np.max([error.reshape(len(chance), -1).max(axis=1) for error in errors.values()], axis=0)
        return Errors(errors, np.minimum(chance, largest), refuge.cause)


def _approximation(terms: Terms, times: Array, refined: bool) -> Moments:
    """The mean field or the refinement at the first of `times`, as far as the work budget goes."""
    paths = []
    with suppress(SolverError), work_budget(WORK):
        for stretch in Solver(Ode(terms, closure.TOLERANCE, covariance=refined), times):
            if refined:
                paths.append(dense.moments_of(terms.system, stretch))
            else:
                paths.append(Moments(stretch.x, 0 * stretch.x, np.empty((len(stretch.times), 0))))
    return Moments(*map(np.concatenate, zip(*paths)))


def _watched_times(fastest_rate: float, end: float) -> Array:
    """Time 0, and then a geometric series that does not depend on the `end` but for where it stops."""
    first = FIRST_WATCH / (fastest_rate or 1.0)
    count = math.ceil(WATCHES_PER_DOUBLING * math.log2(max(end / first, 1)))
    return np.append(0.0, first * 2 ** (np.arange(count) / WATCHES_PER_DOUBLING))


def _largest_among(errors: Errors, places: Array) -> Errors:
    """For each column of `places`, the largest errors at those times."""
    by_observable = {name: error[places].max(axis=0) for name, error in errors.by_observable.items()}
    return Errors(by_observable, errors.overall[places].max(axis=0), errors.cause)


def _bends(system: System, mean_field: Array, x: Array, covariances: Array) -> bool:
    """Whether the drift is curved enough, within the chain's spread, for another basin to be near."""
    shifts = np.linalg.norm(shares_of(system, x - mean_field), axis=1)
    spreads = np.sqrt(abs(np.trace(covariances, axis1=1, axis2=2)))
    return bool((shifts > NOTICEABLE_BEND * spreads + closure.TOLERANCE).any())


def _correlation(system: System, x: Array, covariances: Array) -> Array:
    """At each time, the size of the mean correlation between the states of two objects."""
    if_independent = abs(shares_of(system, x * (1 - x)).sum(axis=1)) / system.objects
    excess = np.trace(covariances, axis1=1, axis2=2) - if_independent
    return abs(excess) / (max(system.objects - 1, 1) * if_independent + ROUNDING)


def _relative(value: Array, reference: Array, noise: Array | float) -> Array:
    """The difference beyond the noise, as a share of the smaller of the two."""
    return np.maximum(abs(value - reference) - noise, 0) / np.maximum(np.minimum(abs(value), abs(reference)), noise)


def _deviation_noise(estimate: Estimate) -> Array:
    return DEVIATION_ROUNDING * abs(estimate.value) + ROUNDING


def _by_time(values: Any, like: Array) -> Array:
    """One value for each time, or for all, in a shape that broadcasts against an observable's."""
    return np.reshape(values, (-1, *[1] * (like.ndim - 1)))
