import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from hetsim import HetsimWarning, InputError, PhaseType


@st.composite
def laws(draw):
    """Any start, and a generator with cycles."""
    size, random = draw(st.integers(1, 4)), np.random.default_rng(draw(st.integers(0, 10**6)))
    rates = random.uniform(0, 3, (size, size)) * (random.random((size, size)) < 0.6) * (1 - np.eye(size))
    return PhaseType(random.dirichlet(np.ones(size)), rates - np.diag(rates.sum(axis=1) + random.uniform(0.1, 2, size)))


def test_the_erlang_law_is_scipys_gamma():
    law, gamma = PhaseType.erlang(4, mean=2), stats.gamma(4, scale=0.5)
    assert_allclose([law.mean, law.cv, law.phases], [2, 0.5, 4])
    assert_allclose(law.quantile([0.01, 0.5, 0.999]), gamma.ppf([0.01, 0.5, 0.999]), rtol=1e-9)
    assert_allclose(law.survival([0, 1, 7]), gamma.sf([0, 1, 7]), rtol=1e-9)


@given(st.floats(0.01, 100), st.floats(0.08, 30))
def test_a_law_from_moments_has_them(mean, cv):
    law = PhaseType.from_moments(mean, cv)
    assert_allclose([law.mean, law.cv], [mean, cv], rtol=1e-7)


@given(laws())
def test_the_form_with_one_entry_is_the_same_law(law):
    generator, exit_rates = law.clock()
    same = PhaseType(np.eye(len(generator))[0], generator)
    assert_allclose(same.survival([0.05, 0.5, 3]), law.survival([0.05, 0.5, 3]), atol=1e-10)
    assert_allclose(same.exit_rates, exit_rates, atol=1e-8)


@pytest.mark.parametrize(
    "source", [stats.lognorm(1.5), stats.weibull_min(0.5), stats.gamma(6)], ids=["lognorm", "weibull", "gamma"]
)
def test_a_fit_meets_the_mean_the_spread_and_the_tail(source):
    samples = source.rvs(20_000, random_state=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        law = PhaseType.fit(samples)
    assert law.mean == pytest.approx(samples.mean(), rel=1e-6)
    assert law.cv == pytest.approx(stats.variation(samples), rel=0.15)
    assert_allclose(law.quantile([0.5, 0.99]), np.quantile(samples, [0.5, 0.99]), rtol=0.12)
    assert np.array_equal(PhaseType.fit(samples[::-1]).generator.shape, law.generator.shape)
    assert law.plot().get_yscale() == "log"


def test_a_few_long_jobs_among_many_short_ones_get_their_share_of_the_phases():
    random = np.random.default_rng(1)
    samples = np.append(random.normal(0.01, 0.001, 9_000), random.normal(5, 0.5, 1_000))
    with pytest.warns(HetsimWarning, match="poor"):
        law = PhaseType.fit(samples)
    assert law.cv == pytest.approx(stats.variation(samples), rel=0.06)  # two exponential branches give 44% too much


def test_a_law_that_is_too_regular_to_meet_is_still_approached():
    with pytest.warns(HetsimWarning, match="poor"):
        assert PhaseType.fit(stats.norm(10, 1)).cv < 0.25  # 20 phases cannot go below 0.22


def test_an_infinite_variance_is_named():
    with pytest.warns(HetsimWarning, match="infinite variance"):
        PhaseType.fit(stats.pareto(1.5), max_phases=4)


def test_a_poor_fit_and_a_constant_warn():
    with pytest.warns(HetsimWarning, match="phases"):
        PhaseType.fit(stats.lognorm(2), max_phases=1)
    with pytest.warns(HetsimWarning, match="Erlang law of 20 phases"):
        assert PhaseType.fit(np.full(50, 3.0)).mean == pytest.approx(3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PhaseType.fit([1, -2] * 10), "negative"),
        (lambda: PhaseType.fit([1, np.nan] * 10), "missing"),
        (lambda: PhaseType.fit([1, 2, 3]), "10"),
        (lambda: PhaseType.fit(np.arange(20).astype("timedelta64[ms]")), "unit of time"),
        (lambda: PhaseType.fit(stats.norm(3)), "negative"),
        (lambda: PhaseType.fit(stats.pareto(0.9)), "mean"),
        (lambda: PhaseType([1, 0], [[-1, 1], [1, -1]]), "never ends"),
        (lambda: PhaseType([1, 0], [[-1, 2], [0, -1]]), "must sum to 0 or less"),
        (lambda: PhaseType([0.5, 0.2], -np.eye(2)), "sum to 1"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_few_far_apart_sizes_are_not_taken_for_a_coarse_grid():
    with warnings.catch_warnings(action="ignore", category=HetsimWarning):
        law = PhaseType.fit(np.repeat([100.0, 1_000, 2_000], [700, 200, 100]), max_phases=4)
    median = law.report.figures["p50"]
    assert (median.low, median.high) == (50, 150)


EVEN = (np.arange(2_000) + 0.5) / 2_000


@pytest.mark.parametrize(
    ("data", "rates"),
    [
        (stats.lognorm(1.5), [1.37300098, 0.359946952, 0.103904811, 0.0294680061, 0.00699129813]),
        (stats.weibull_min(0.5).ppf(EVEN), [25.0548204, 2.39071322, 0.55994799, 0.0807871926, 0.197172206]),
        (
            np.append(stats.gamma(9).ppf(EVEN), stats.gamma(2, scale=200).ppf(EVEN[::20])),
            [0.0050308071, 0.0050308071, 0.444085523, 0.444085523, 0.444085523, 0.444085523],
        ),
    ],
)
def test_plain_data_give_the_law_that_earlier_releases_gave(data, rates):
    """A campaign knows its model by the fitted law, so an unfinished one resumes only if the fit's steps stay put."""
    assert_allclose(-PhaseType.fit(data, max_phases=6).generator.diagonal(), rates, rtol=1e-7)


def test_no_branch_is_fast_enough_to_make_a_solver_stiff():
    law = PhaseType.fit(np.append(np.zeros(500), stats.expon.ppf(EVEN[::4])))
    assert -law.generator.diagonal().min() * law.mean < 60 * law.phases


def test_a_distribution_that_is_hardly_ever_negative_is_a_duration():
    assert PhaseType.fit(stats.norm(4, 1), max_phases=2).mean == pytest.approx(4)


def test_a_row_that_sums_to_zero_but_for_rounding_is_no_way_out():
    with pytest.raises(InputError, match="never ends"):
        PhaseType([1, 0], [[-(0.1 + 0.2), 0.3], [1, -1]])


def test_the_plot_of_a_law_passes_its_rarest_reported_percentile():
    assert 1e-6 < PhaseType.erlang(2).plot().lines[0].get_ydata().min() < 1e-4
