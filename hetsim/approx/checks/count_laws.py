"""The errors that only a head count's own law shows: a count of one or two objects, and a far threshold.

No Gaussian law describes so small a count or so far a tail, so the closure misses these errors. Here the count gets a
law on the whole numbers instead. The part of a rule's mean flow that an approximation leaves out under that law is a
small push on the drift, and the linearised mean field says how far that push moves the probabilities.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm
from scipy.special import softmax

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.singular import least_values
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import FixedPoint, jacobian_on_span
from hetsim.approx.tolerances import STEP_ERROR
from hetsim.core.compiled.formula import finite, is_rate
from hetsim.core.compiled.functions import KINKED, Op
from hetsim.core.compiled.observables import FormulaObservable
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import STATED_ERROR
from hetsim.support.arrays import Array
from hetsim.support.budget import spend

NEAR_ZERO = 2
"""A count is small if its mean is at most one object plus this many standard deviations. The closure sees to others."""
POINTS = 100
"""The head counts over which a formula is averaged. They span a fifth as many standard deviations, or more."""


def dispersions_of(terms: Terms, x: Array, with_fields: Array) -> Array:
    """Each field's variance over its mean, (time, field), from the closure's path. It is 0 for an empty field."""
    fields = terms.fields_at(x)
    return np.divide(_variances(terms, with_fields), fields, out=np.zeros_like(fields), where=fields > 0)


def impossible_spreads(terms: Terms, x: Array, with_fields: Array) -> Iterator[Array]:
    """For each rare object that drives others, the part of one standard deviation of x that cannot be true.

    The expansion takes the others' response to be linear. If one more object in a field that is mostly empty would then
    change a probability by more than 1, the true response has levelled off, and the spread that it causes is too large.
    Each part has the shape of x, (time, row, state).
    """
    fields, variances = terms.fields_at(x), _variances(terms, with_fields)
    with np.errstate(all="ignore"):  # an empty field has no typical weight, and is not chosen below
        units = _units(terms, x, fields)
        responses = abs(with_fields).max(axis=(2, 3)) * units / variances
        is_impossible = (responses > 1) & (fields > STEP_ERROR * units) & (fields < units) & (variances > 0)
        scales = np.where(is_impossible, np.sqrt((1 - responses**-2.0) / variances), 0)
    for field in np.flatnonzero(is_impossible.any(axis=0)):
        yield scales[:, field, None, None] * with_fields[:, field]


def _variances(terms: Terms, with_fields: Array) -> Array:
    """The variance of each field, (time, field)."""
    weights = terms.field_weights * terms.system.counts[:, None]
    return np.einsum("tfrs,rf,sf->tf", with_fields, weights, terms.field_states)


def _units(terms: Terms, x: Array, fields: Array) -> Array:
    """The typical weight of one of the objects that each field counts, (time, field)."""
    return terms.system.counts @ (terms.field_weights**2 * (x @ terms.field_states**2)) / fields


def shift_in_steady_state(point: FixedPoint, dispersions: Array, refined: bool) -> Array:
    """How far small counts move the probabilities, (1, row, state)."""
    x = point.x[None]
    missed = _missed_by_factor(point.terms, np.zeros(1), x, dispersions, refined)
    if not missed.any():
        return np.zeros_like(x)
    drift = Drift(point.terms, point.x)
    return -np.linalg.solve(jacobian_on_span(drift, point.reach).dense(), _push(drift, missed[0])).reshape(x.shape)


def shifts_over_time(terms: Terms, times: Array, x: Array, dispersions: Array, refined: bool) -> Array:
    """How far small counts have moved the probabilities from the mean field's path x, (time, row, state).

    This solves  shift' = J shift + push,  with J and the push held at their values at the end of each step.
    """
    missed = _missed_by_factor(terms, times, x, dispersions, refined)
    shifts = np.zeros((len(times), x[0].size))
    has_been_pushed = np.logical_or.accumulate(missed[1:].any(axis=1))
    for at in 1 + np.flatnonzero(has_been_pushed):
        spend(x[at].size ** 3 / 2)
        drift = Drift(terms, x[at], times[at])
        generator = np.zeros((x[at].size + 1,) * 2)  # the last unknown stays 1, and carries the push
        generator[:-1] = np.column_stack([drift.jacobian.dense(), _push(drift, missed[at])])
        with np.errstate(all="ignore"):  # a shift that overflows is marked
            shifts[at] = expm(generator * (times[at] - times[at - 1]))[:-1] @ np.append(shifts[at - 1], 1)
    return shifts.reshape(x.shape)


def _push(drift: Drift, missed: Array) -> Array:
    """The change in the drift, as one vector, if each factor is larger by what was `missed`."""
    variables = drift.variables + np.append(missed, np.zeros(len(drift.fields)))
    rate_changes = drift.terms.rates(variables) - drift.rates
    return ((drift.densities * rate_changes) @ drift.terms.steps).ravel()


def _missed_by_factor(terms: Terms, times: Array, x: Array, dispersions: Array, refined: bool) -> Array:
    """What the approximation leaves out of each factor's mean, (time, factor). Its fields vary one at a time."""
    missed = np.zeros((len(times), len(terms.factors)))
    if not any(factor.fields for factor in terms.factors):
        return missed
    fields = np.maximum(terms.fields_at(x), 0)
    with np.errstate(all="ignore"):  # an empty field has no typical weight, and is not chosen below
        units = _units(terms, x, fields)
        means = fields / units
        ratios = dispersions / units
        is_small = means < 1 + NEAR_ZERO * np.sqrt(ratios * means)
    for number, own in enumerate(terms.factor_fields):
        for place, field in enumerate(own):
            if (when := (means[:, field] > STEP_ERROR) & (ratios[:, field] > 0)).any():
                counts, chances = count_law(means[when, field], ratios[when, field])
                values = units[when, field, None] * counts
                on_the_path, remainders = _remainders(
                    terms, number, place, fields[when][:, own].T, values, times[when], refined
                )
                mean = (chances * remainders).sum(axis=1)
                missed[when, number] += mean * (is_small[when, field] | (abs(mean) > STATED_ERROR * on_the_path))
    return missed


def _remainders(
    terms: Terms, number: int, place: int, fields: Array, values: Array, times: Array, refined: bool
) -> tuple[Array, Array]:
    """A factor on the path, (time,), and the factor less its Taylor polynomial in one field, (time, value).

    The mean field is exact for a straight line, and the refinement for a parabola. If the field counts the mover, the
    rule's flow is also in proportion to the field, so that product is what is expanded.

    Args:
        terms: The rules.
        number, place: The factor, and the place among its fields of the one that varies.
        fields: The means of the factor's fields, (field, time).
        values: The values that this field takes, (time, value).
        times: The times.
        refined: Whether to expand to the second order.
    """
    formula, means = terms.factors[number].formula, fields[place, :, None]
    points = np.repeat(fields[:, :, None], POINTS, axis=2)
    points[place] = values
    values = formula(points, times[:, None])
    values = np.where(is_rate(values), values, 0)

    jet = formula.jet(fields[:, :, None], times[:, None])
    parts = jet.value, jet.gradient[place], jet.hessian[place, place] / 2
    constant, slope, curve = (part * (jet.value >= 0) for part in parts)  # a negative rate counts as 0
    if least_values(terms.system, terms.system.factors[number])[place] > 0:
        values, slope, curve = values * points[place] / means, slope + constant / means, curve + slope / means
    offsets = points[place] - means
    return constant[:, 0], values - (constant + slope * offsets + refined * curve * offsets**2)


def expansion(
    system: System, x: Array, observable: FormulaObservable, z: Array, change: Array, covariance: Array, times: Array
) -> tuple[Array, Array]:
    """An observable's mean and variance, (time, entry). For a smooth formula they are those of its own `expansion`.

    One with a kink or a threshold is averaged over the law of each variable in turn, while the others follow by linear
    regression. The variable that moves the mean most counts.
    """
    mean, variance = observable.expansion(z, change, covariance, times)
    if observable.extras or not any(op in (*KINKED, Op.TANH) for t in observable.terms for op, _ in t.formula.steps):
        return mean, variance
    z, covariance, largest = z + change, finite(covariance), np.zeros_like(mean)
    centre, weights = observable.value(z, times), system.coefficients(observable)
    with np.errstate(all="ignore"):  # a variable that is 0 or does not vary gets NaN, and is never chosen
        units = np.tensordot(x * system.counts[:, None], weights**2) / z
        for varied in range(z.shape[1]):
            own, unit = covariance[:, varied, varied], units[:, varied]
            slopes = covariance[:, varied] / own[:, None]
            counts, chances = count_law(z[:, varied] / unit, own / z[:, varied] / unit)
            values = observable.value(z + (counts.T * unit - z[:, varied])[..., None] * slopes, times)
            average = np.einsum("tc,cte->te", chances, values)
            spread = np.einsum("tc,cte->te", chances, (values - average) ** 2)
            rest = observable.expansion(z, 0 * z, covariance - covariance[:, :, varied, None] * slopes[:, None], times)
            is_larger = (abs(average - centre) > largest) & (own > 0)[:, None]
            found = rest[0] + average - centre, rest[1] + spread, abs(average - centre)
            mean, variance, largest = np.where(is_larger, found, (mean, variance, largest))
    return mean, variance


def count_law(means: Array, ratios: Array) -> tuple[Array, Array]:
    """Evenly spaced head counts and their chances, each (time, count), given the mean and the variance over it.

    This is Katz's family: binomial for a ratio below 1, Poisson at 1, and negative binomial above.
    """
    means, ratios = means[:, None], ratios[:, None]
    reach = np.sqrt(means * ratios) * POINTS / 10
    stride = np.ceil(2 * reach / POINTS)
    counts = np.floor(np.maximum(means - reach, 0)) + stride * np.arange(POINTS)
    between = counts[:, :-1] + (stride - 1) / 2
    growth = np.maximum(means + (ratios - 1) * between, 0) / (ratios * (between + 1))
    with np.errstate(divide="ignore"):  # a binomial law ends
        return counts, softmax(np.cumsum(np.column_stack([0 * means, stride * np.log(growth)]), axis=1), axis=1)
