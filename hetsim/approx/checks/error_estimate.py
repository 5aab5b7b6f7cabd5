"""An estimate of an approximation's relative error, for each entry of each observable.

The approximation and the Gaussian closure (`closure.py`) are both solved on a coarsened model, at a cost that does
not grow with n. The error is a multiple of their difference, plus what the chance of an escape (`escapes.py`) would
change. For the refinement, it is the larger of those of the mean and of the standard deviation. Where a formula reads a
head count that no Gaussian law describes, `count_laws.py` gives a second estimate, and the larger one counts.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from hetsim.approx.checks import closure, count_laws, escapes
from hetsim.approx.checks.coarsening import CHECK_WORK
from hetsim.approx.checks.escapes import Escape
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import FixedPoint, Search
from hetsim.approx.integration.ode import Ode
from hetsim.approx.moments import Moments, estimates
from hetsim.approx.refinement import structured
from hetsim.approx.tolerances import AT_REST, ROUGH, ROUNDING
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import STATED_ERROR, Caveat
from hetsim.core.results.estimate import Estimate
from hetsim.support.arrays import Array
from hetsim.support.budget import work_budget
from hetsim.support.errors import SolverError

MARGIN = 2
"""An estimate that holds only some of the terms of its order counts this many times. Those are the refinement's
difference from the closure, the square of its correction, and the shift by a count's law, which at a lightly loaded
single server is half of the error."""
MEAN_FIELD_MARGIN = 1.3
"""The mean field's difference is the whole leading term, which falls short of the error only at a noisy start."""
CARRIED = 0.3
"""Escapes that add less than this share of the variance are part of the ordinary spread, which W has already."""
MEMORY = 2
"""An error counts for this many watched times, so that a mark does not lapse where a difference changes sign."""
NOISE = 10 * ROUNDING
"""A difference between two means that counts as none."""


class Errors(NamedTuple):
    """Relative errors from one source.

    Attributes:
        by_observable: Each in the shape (time, ...) of the observable's values. In steady state there is one time.
        overall: (time,), the error that the source may make in any quantity at all.
        cause: What a caveat says of the source, if it is not simply the expansion.
    """

    by_observable: dict[str, Array]
    overall: Array
    cause: Caveat | None = None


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
        with work_budget(0 if point.independent else CHECK_WORK):
            refinement, reference = closure.steady(point)
    except SolverError:  # the refinement is then the best reference, and for independent objects it is the closure
        with work_budget(math.inf if point.independent else 5 * CHECK_WORK):
            refinement = Moments(*(part[None] for part in structured.steady(point).moments))
        comparison = _Comparison(system, np.zeros(1), refinement, refinement, refined)
        return ErrorEstimate([Errors(comparison.of_expansion(), np.zeros(1))], point.independent)
    if reference.ran_away:
        return ErrorEstimate([Errors({}, np.full(1, np.inf))])
    comparison = _Comparison(system, np.zeros(1), refinement, reference.moments, refined)
    sources = [comparison.of_escape(escape) for escape in escapes.from_fixed_point(point, reference.matrices, True)]
    (correlation,), dispersions, spreads = _of_covariances(point.terms, reference.moments.x, reference.matrices)
    shifts = count_laws.shift_in_steady_state(point, dispersions, refined)
    return ErrorEstimate([*sources, Errors(comparison.of_expansion(correlation, shifts, spreads), np.zeros(1))])


def over_time(system: System, times: Array, refined: bool, has_one_attractor: bool) -> ErrorEstimate:
    """The errors of the mean field, or else of the refinement, on the path of a coarsened model.

    The error at one time rests on that time and on the watched times before it, and so not on the other `times`.

    Raises:
        SolverError: The model is too large for the work budget.
    """
    terms = Terms.of(system)
    watched = escapes.watched_times(Search.of(system), times[-1])
    grid, ode = np.union1d(times, watched), Ode(terms, ROUGH, covariance=refined)
    found = closure.follow(replace(ode, covariance=True, closure=True), grid, watched)
    own = closure.follow(ode, grid[: len(found.moments.x)], watched[:0]).moments

    # Either path may have ended early. Later times keep the last values that both have reached.
    last = len(own.x) - 1
    ran_away, held = found.ran_away and last == len(found.moments.x) - 1, np.minimum(np.arange(len(grid)), last)
    own, reference = (Moments(*(part[held] for part in moments)) for moments in (own, found.moments))
    comparison = _Comparison(system, grid, own, reference, refined)

    # Escapes, correlations and counts' laws are found at the watched times, and each holds until the next of those.
    at_watched, last_watched = np.searchsorted(grid, watched), np.searchsorted(watched, grid, "right") - 1
    x, matrices = own.x[at_watched], found.matrices[last_watched[held[at_watched]]]
    ways_out = escapes.find(system, grid, has_one_attractor, path=None if ran_away else (x, matrices))
    sources = [comparison.of_escape(escape) for escape in ways_out.found]
    if refined or terms.factors:
        correlation, dispersions, spreads = _of_covariances(terms, reference.x[at_watched], matrices)
        shifts = count_laws.shifts_over_time(terms, watched, x, dispersions, refined)[last_watched]
        errors = comparison.of_expansion(correlation[last_watched], shifts, (part[last_watched] for part in spreads))
    else:
        errors = comparison.of_expansion()
    is_lost = ran_away & (grid > grid[last])
    for source, escape in zip(sources, ways_out.found):  # a likely escape explains a runaway, whatever else is found
        source.overall[is_lost] = escape.chance[is_lost]
    is_explained = np.any([source.overall > STATED_ERROR for source in sources], axis=0)
    sources.append(Errors(errors, np.where(is_lost & ~is_explained, np.inf, 0)))

    # Each output time takes the worst of its own errors and those of the last few watched times.
    outputs = np.searchsorted(grid, times)
    recent = [outputs, *(at_watched[np.maximum(last_watched[outputs] - back, 0)] for back in range(MEMORY))]
    sources = [_largest_among(source, np.array(recent)) for source in sources]
    if not ran_away and last < len(grid) - 1:
        return ErrorEstimate(sources, is_complete=False, reached=grid[last])
    return ErrorEstimate(sources, not ways_out.cut_short)


class _Comparison:
    """An approximation's observables beside those of the reference, at some times."""

    def __init__(self, system: System, times: Array, own: Moments, reference: Moments, refined: bool) -> None:
        self.system, self.times, self.x = system, times, own.x
        self.reference = self._estimates(*reference, expand=partial(count_laws.expansion, system, reference.x))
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
            correction = _relative(self.mean_field[name].value, reference.value, NOISE)
            if self.refinement is None:
                errors[name] = MEAN_FIELD_MARGIN * correction
                continue
            refined, noise = self.refinement[name], _deviation_noise(reference)
            deviation = np.sqrt(reference.variance)
            of_mean = MARGIN * _relative(refined.value, reference.value, NOISE)
            of_deviation = MARGIN * _relative(np.sqrt(refined.variance), deviation, noise)
            of_deviation += _by_time(correlation, deviation) ** 2 * (deviation > noise)
            errors[name] = np.maximum(of_mean, of_deviation) + MARGIN * np.minimum(correction, 1) ** 2
        if np.any(shifts):
            for name, shifted in self._estimates(self.x + shifts).items():
                change = _relative(shifted.value, self.mean_field[name].value, NOISE)
                errors[name] = np.maximum(errors[name], MARGIN * change)
        for spread in spreads if self.refinement is not None else ():
            for name, shifted in self._estimates(self.x + spread).items():
                reference = self.reference[name]
                variance = reference.variance + _deviation_noise(reference) ** 2
                false_share = (shifted.value - self.mean_field[name].value) ** 2 / variance
                if name not in self.system.totals:  # a total has no variance to be wrong
                    errors[name] = np.maximum(errors[name], false_share)
        return errors

    def of_escape(self, escape: Escape) -> Errors:
        """A chance p of being d away moves the mean by p d, and adds p d^2 to the variance."""
        refuge, chance = escape.refuge, escape.chance
        there = self._estimates(np.broadcast_to(refuge.x, (len(self.times), *refuge.x.shape)))
        errors = {}
        for name, reference in self.reference.items():
            distance = abs(there[name].value - reference.value) + NOISE
            variance = reference.variance + _deviation_noise(reference) ** 2
            added = np.maximum(_by_time(chance, distance) * distance**2 - CARRIED * variance, 0)
            errors[name] = MEAN_FIELD_MARGIN * added / distance / (abs(reference.value) + NOISE)
            if self.refinement is not None:
                errors[name] = np.maximum(errors[name], np.sqrt(1 + added / variance) - 1)
        # While an outbreak grows freely, those that have failed are part of the ordinary spread.
        largest = np.max([error.reshape(len(chance), -1).max(axis=1) for error in errors.values()], axis=0)
        return Errors(errors, np.minimum(chance, largest), escape.caveat())


def _largest_among(errors: Errors, places: Array) -> Errors:
    """For each column of `places`, the largest errors at those times."""
    by_observable = {name: error[places].max(axis=0) for name, error in errors.by_observable.items()}
    return Errors(by_observable, errors.overall[places].max(axis=0), errors.cause)


def _of_covariances(terms: Terms, x: Array, matrices: Array) -> tuple[Array, Array, Iterable[Array]]:
    """At each time: the mean correlation of two objects' states, the fields' dispersions, and impossible spreads."""
    system, with_fields = terms.system, closure.with_fields(terms, matrices)
    if_independent = abs((x * (1 - x)).sum(axis=2) @ system.counts)
    excess = np.einsum("k,tkss->t", system.counts, closure.with_counts(system, matrices)) - if_independent
    correlation = abs(excess) / (max(system.objects - 1, 1) * if_independent + NOISE)
    laws = count_laws.dispersions_of(terms, x, with_fields), count_laws.impossible_spreads(terms, x, with_fields)
    return correlation, *laws


def _relative(value: Array, reference: Array, noise: Array | float) -> Array:
    """The difference beyond the noise, as a share of the smaller of the two."""
    return np.maximum(abs(value - reference) - noise, 0) / np.maximum(np.minimum(abs(value), abs(reference)), noise)


def _deviation_noise(estimate: Estimate) -> Array:
    return AT_REST * abs(estimate.value) + NOISE


def _by_time(values: Any, like: Array) -> Array:
    """One value for each time, or for all, in a shape that broadcasts against an observable's."""
    return np.reshape(values, (-1, *[1] * (like.ndim - 1)))
