"""The solvers of a listed chain, on random generators, against fractions and SciPy's matrix exponential."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

from hetsim.exact import elimination, stationary, transient
from hetsim.exact.explorer import MarkovChain

seeds = st.integers(0, 2**32)


def random_rates(seed, size, decades):
    """A ring with some chords, so that it is irreducible. Its rates are powers of ten."""
    random = np.random.default_rng(seed)
    links = (np.roll(np.eye(size), 1, axis=1) + (random.random((size, size)) < 2 / size) > 0) & ~np.eye(
        size, dtype=bool
    )
    return links * 10.0 ** random.integers(-decades, decades + 1, (size, size))


def stays_in_fractions(rates, start, exits):
    """Gauss-Jordan elimination on stays (-Q) = start, with no rounding at all."""
    rates = [[Fraction(rate) for rate in row] for row in rates]
    size = len(rates)
    rows = [
        [sum(rates[j]) + Fraction(exits[j]) if i == j else -rates[i][j] for i in range(size)] + [Fraction(start[j])]
        for j in range(size)
    ]
    for pivot in range(size):
        rows[pivot] = [entry / rows[pivot][pivot] for entry in rows[pivot]]
        for other in set(range(size)) - {pivot}:
            rows[other] = [own - rows[other][pivot] * entry for own, entry in zip(rows[other], rows[pivot])]
    return [float(row[-1]) for row in rows]


@given(seeds, st.integers(2, 9))
def test_mean_stays_keep_their_digits_over_forty_decades(seed, size):
    rates, start, exits = random_rates(seed, size, 20), np.eye(size)[0], 1e-25 * np.eye(size)[-1]
    found = stationary.mean_stays(sparse.csr_array(rates), start, exits)
    np.testing.assert_allclose(found, stays_in_fractions(rates, start, exits), rtol=1e-12)


@given(seeds, st.integers(3, 40))
def test_every_stationary_solver_balances_the_flows(seed, size):
    rates = sparse.csr_array(random_rates(seed, size, 1))
    arrivals, exits = stationary._jump_chain(rates)
    by_elimination = stationary._by_elimination(rates, elimination.Band.of(rates))
    np.testing.assert_allclose(by_elimination @ rates, by_elimination * exits, rtol=1e-12)
    for flow in (stationary._by_factoring(arrivals), stationary._by_iteration(arrivals)):
        np.testing.assert_allclose(flow / exits / (flow / exits).sum(), by_elimination, atol=1e-10)


def test_a_law_that_spans_a_thousand_decades_does_not_overflow():
    size = 1_000
    rates = sparse.csr_array(sparse.diags_array([np.full(size - 1, 10.0), np.ones(size - 1)], offsets=[1, -1]))
    for ordered in (rates, sparse.csr_array(rates.T)):
        assert np.sort(stationary.limit(ordered))[-3:] == pytest.approx([0.009, 0.09, 0.9], rel=1e-12)


@given(seeds, st.integers(2, 30), st.sampled_from([0.01, 1.0, 1e4]))
def test_the_law_over_time_is_the_matrix_exponential(seed, size, scale):
    """The gaps repeat and double, and are long enough for a dense matrix at the largest scale."""
    rates, times = random_rates(seed, size, 1), scale * np.array([0, 1, 2, 4, 4.3])
    laws = transient.distributions(MarkovChain(np.empty((size, 0)), sparse.csr_array(rates)), times)
    for time, law in zip(times, laws):
        np.testing.assert_allclose(law, expm((rates - np.diag(rates.sum(axis=1))) * time)[0], atol=1e-9)
