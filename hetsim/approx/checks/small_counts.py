"""The error that comes from a count of one or two objects, as at a single server that is often idle.

No Gaussian law describes so small a head count, so the closure misses this error. Here the count gets a law on the
whole numbers instead. The part of a rule's mean flow that an approximation leaves out under that law is a small push
on the drift, and the linearised mean field says how far that push moves the probabilities.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.singular import least_values
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import FixedPoint, jacobian_on_span
from hetsim.core.compiled.formula import is_rate
from hetsim.support.arrays import Array

NEAR_ZERO = 2
"""A count is small if its mean is at most one object plus this many standard deviations. The closure sees to others."""
COUNTS = np.arange(100)
"""The head counts over which a formula is averaged."""
MEANS = 1e-9, 20
"""A lower mean is the solvers' noise. Around a higher one, the law would reach beyond `COUNTS`."""
DISPERSIONS = 0.01, 10
"""Bounds on a count's variance over its mean. They keep its law defined, and within `COUNTS`."""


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
        is_impossible = (responses > 1) & (fields > MEANS[0] * units) & (fields < units) & (variances > 0)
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
        ratios = np.clip(dispersions / units, *DISPERSIONS)
        is_small = (means > MEANS[0]) & (means < np.minimum(1 + NEAR_ZERO * np.sqrt(ratios * means), MEANS[1]))
    for number, own in enumerate(terms.factor_fields):
        for place, field in enumerate(own):
            if (when := is_small[:, field]).any():
                around = fields[when][:, own].T
                remainders = _remainders(terms, number, place, around, units[when, field], times[when], refined)
                missed[when, number] += (count_law(means[when, field], ratios[when, field]) * remainders).sum(axis=1)
    return missed


def _remainders(
    terms: Terms, number: int, place: int, fields: Array, units: Array, times: Array, refined: bool
) -> Array:
    """A factor less its Taylor polynomial in one of its fields, at each of the `COUNTS`: (time, count).

    The mean field is exact for a straight line, and the refinement for a parabola. If the field counts the mover, the
    rule's flow is also in proportion to the field, so that product is what is expanded.

    Args:
        terms: The rules.
        number, place: The factor, and the place among its fields of the one that varies.
        fields: The means of the factor's fields, (field, time).
        units: One object's weight in the field that varies, at each time.
        times: The times.
        refined: Whether to expand to the second order.
    """
    formula, means = terms.factors[number].formula, fields[place, :, None]
    points = np.repeat(fields[:, :, None], len(COUNTS), axis=2)
    points[place] = units[:, None] * COUNTS
    values = formula(points, times[:, None])
    values = np.where(is_rate(values), values, 0)

    jet = formula.jet(fields[:, :, None], times[:, None])
    parts = jet.value, jet.gradient[place], jet.hessian[place, place] / 2
    constant, slope, curve = (part * (jet.value >= 0) for part in parts)  # a negative rate counts as 0
    if least_values(terms.system, terms.system.factors[number])[place] > 0:
        values, slope, curve = values * points[place] / means, slope + constant / means, curve + slope / means
    offsets = points[place] - means
    return values - (constant + slope * offsets + refined * curve * offsets**2)


def count_law(means: Array, ratios: Array) -> Array:
    """The chance of each of the `COUNTS`, (time, count), given the mean and the ratio of the variance to it.

    This is Katz's family: binomial for a ratio below 1, Poisson at 1, and negative binomial above.
    """
    before, ratios = COUNTS[:-1], ratios[:, None]
    growth = np.maximum(means[:, None] + (ratios - 1) * before, 0) / (ratios * (before + 1))
    weights = np.column_stack([np.ones(len(means)), np.cumprod(growth, axis=1)])
    return weights / weights.sum(axis=1, keepdims=True)
