"""The slope of (x, v, B, C) over time, in one compiled pass; `structured.py` explains B and C.

These are the equations of `drift.py` as loops. At small n, NumPy spends nine tenths of a solve on
starting its operations; at large n, this makes no n-by-n temporaries.
"""

from typing import Any, NamedTuple

import numpy as np

from hetsim.approx.terms import Polynomials, Terms
from hetsim.support.arrays import Array
from hetsim.support.jit import allocating_kernel, inline

STRIP_ENTRIES = 1 << 16
"""C is gone through once, in strips that fit the processor's second-level cache."""


class Tables(NamedTuple):
    """The arrays of `Terms`. `joint` lists the channels that move together with others."""

    counts: Array
    channel_weights: Array
    sources: Array
    powers: Array
    steps: Array
    joint: Array
    field_weights: Array
    field_states: Array
    field_powers: Array
    polynomials: tuple[tuple[Array, Array, Array, Array], ...]

    @classmethod
    def of(cls, terms: Terms) -> "Tables":
        def packed(p: Polynomials) -> tuple[Array, Array, Array, Array]:
            return p.indices, p.coefficients, p.fields, p.exponents

        return cls(
            terms.system.counts.astype(float),
            terms.channel_weights,
            terms.sources,
            terms.powers,
            terms.steps,
            np.unique(terms.pair_rates.indices[0]),
            terms.field_weights,
            terms.field_states,
            terms.field_powers,
            tuple(map(packed, (terms.rates, terms.slopes, terms.bends, terms.pair_rates))),
        )


@allocating_kernel
def fill(t: Tables, x: Array, v: Array, own: Array, shared: Array, slopes: tuple[Array, Array, Array, Array]) -> None:
    """Write the slopes of x, v (row, state), B (row, state, state) and C. The first three start at zero."""
    dx, dv, d_own, d_shared = slopes
    (rows, states), count = x.shape, len(t.field_powers)
    y, shifts, with_fields, between = _fields(t, x, v, own, shared)
    rates, rate_slopes, rate_shifts, pair_rates = _rates(t, y, shifts, between)

    # The source of C and the low-rank part of J C are left right^T, plus its transpose.
    blocks = np.zeros((rows, states, states))
    left = np.zeros((rows * states, count + len(t.joint)))
    right = np.zeros((rows * states, count + len(t.joint)))
    for k in range(rows):
        for c in range(len(rates)):
            source, weight = t.sources[c], t.channel_weights[k, c]
            at, rate = k * states + source, rates[c]
            density, slope, bend = _with_derivatives(weight, x[k, source], t.powers[c])
            correction = density * rate_shifts[c] + slope * rate * v[k, source]
            correction += bend * rate * (own[k, source, source] + shared[at, at]) / 2
            for a in range(count):
                correction += slope * rate_slopes[c, a] * with_fields[at, a]
            for s in range(states):
                step = t.steps[c, s]
                if step == 0:
                    continue
                dx[k, s] += step * density * rate
                dv[k, s] += step * correction
                blocks[k, s, source] += step * slope * rate
                for r in range(states):
                    d_own[k, s, r] += step * t.steps[c, r] * density * rate
                for a in range(count):
                    left[k * states + s, a] += step * density * rate_slopes[c, a]
                for j in range(len(t.joint)):
                    left[k * states + s, count + j] += step * density * pair_rates[c, t.joint[j]] / 2
                    if t.joint[j] == c:
                        right[k * states + s, count + j] = step * density
    for at in range(rows * states):
        for a in range(count):
            right[at, a] = with_fields[at, a]
    _add_own_products(blocks, own, d_own)
    _shared_slope(blocks, np.hstack((left, right)), np.hstack((right, left)).T.copy(), shared, d_shared)


@allocating_kernel
def _fields(t: Tables, x: Array, v: Array, own: Array, shared: Array) -> tuple[Array, Array, Array, Array]:
    """The fields, their corrections, and their covariances with one object and with each other."""
    (rows, states), count = x.shape, len(t.field_powers)
    y, shifts = np.zeros(count), np.zeros(count)
    totals, with_fields = np.zeros((rows * states, count)), np.zeros((rows * states, count))
    for k in range(rows):
        for a in range(count):
            inside = 0.0
            for s in range(states):
                inside += x[k, s] * t.field_states[s, a]
            value, slope, bend = _with_derivatives(t.field_weights[k, a], inside, t.field_powers[a])
            y[a] += t.counts[k] * value
            for s in range(states):
                at, member = k * states + s, t.field_states[s, a]
                totals[at, a] = t.counts[k] * slope * member
                shifts[a] += t.counts[k] * member * (slope * v[k, s] + bend * (own[k, s, s] + shared[at, at]) / 2)
                for r in range(states):
                    with_fields[k * states + r, a] += own[k, r, s] * slope * member
    through_others = np.dot(shared, totals)
    for at in range(rows * states):
        for a in range(count):
            with_fields[at, a] += through_others[at, a]
    return y, shifts, with_fields, np.dot(totals.T, with_fields)


@allocating_kernel
def _rates(t: Tables, y: Array, shifts: Array, between: Array) -> tuple[Array, Array, Array, Array]:
    """Each channel's rate, its slopes in the fields, its correction, and the rates of pairs of channels."""
    channels = len(t.sources)
    rates, corrections = np.zeros(channels), np.zeros(channels)
    slopes, pairs = np.zeros((channels, len(y))), np.zeros((channels, channels))
    for which in range(4):
        index, coefficients, fields, exponents = t.polynomials[which]
        for m in range(len(coefficients)):
            value, c = coefficients[m], index[0, m]
            for factor in range(fields.shape[1]):
                value *= y[fields[m, factor]] ** exponents[m, factor]
            if which == 0:
                rates[c] += value
            elif which == 1:
                slopes[c, index[1, m]] += value
                corrections[c] += value * shifts[index[1, m]]
            elif which == 2:
                corrections[c] += value * between[index[1, m], index[2, m]] / 2
            else:
                pairs[c, index[1, m]] += value
    return rates, slopes, corrections, pairs


@inline
def _with_derivatives(weight: float, base: float, power: int) -> tuple[Any, Any, Any]:
    """weight * base ** power, and its first two derivatives."""
    if power == 1:
        return weight * base, weight, 0.0
    lowest = weight * base ** (power - 2)
    return lowest * base * base, power * lowest * base, power * (power - 1) * lowest


@inline
def _add_own_products(blocks: Array, own: Array, d_own: Array) -> None:
    """Add D B + B D^T."""
    rows, states = blocks.shape[:2]
    for k in range(rows):
        for s in range(states):
            for r in range(states):
                entry = blocks[k, s, r]
                if entry != 0:
                    for q in range(states):
                        d_own[k, s, q] += entry * own[k, r, q]
                        d_own[k, q, s] += entry * own[k, r, q]


@allocating_kernel
def _shared_slope(blocks: Array, tall: Array, wide: Array, shared: Array, d_shared: Array) -> None:
    """Write tall wide + D C + C D^T. Taken by the diagonals of D, both products run along the rows of C."""
    states, size = blocks.shape[1], len(shared)
    diagonals, used = np.zeros((2 * states - 1, size)), np.zeros(2 * states - 1, np.bool_)
    for at in range(size):
        for r in range(states):
            which = r - at % states + states - 1
            diagonals[which, at] = blocks[at // states, at % states, r]
            used[which] |= diagonals[which, at] != 0
    height = max(STRIP_ENTRIES // size, 8)
    for top in range(0, size, height):
        np.dot(tall[top : top + height], wide, d_shared[top : top + height])
        for i in range(top, min(top + height, size)):
            for which in range(len(used)):
                if used[which]:
                    _add_diagonal_products(diagonals[which], which - states + 1, shared, i, d_shared[i])


@inline
def _add_diagonal_products(diagonal: Array, offset: int, shared: Array, i: int, into: Array) -> None:
    """Add row i of E C + C E^T, where E holds only E[j, j + offset] = diagonal[j]."""
    entry = diagonal[i]
    if entry != 0:
        other = shared[i + offset]
        for j in range(len(other)):
            into[j] += entry * other[j]
    first, stop = max(-offset, 0), len(into) - max(offset, 0)
    part, entries, row = into[first:stop], diagonal[first:stop], shared[i, first + offset : stop + offset]
    for j in range(len(part)):
        part[j] += entries[j] * row[j]
