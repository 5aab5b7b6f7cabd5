"""Fits to counts, censored times, histograms and quantiles, beside the laws that they were drawn from."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import softmax

import hetsim
from hetsim import HetsimWarning, InputError, PhaseType, Schedule
from hetsim.core.spec import phase_mixtures
from hetsim.core.spec.durations import Durations


def censored(law, limits, seed=1):
    lives = law.rvs(len(limits), random_state=seed)
    return {"samples": np.minimum(lives, limits), "censored": lives > limits}


@given(st.lists(st.integers(0, 40), min_size=4, max_size=9).filter(lambda counts: sum(counts) >= 10))
def test_counts_are_the_samples_written_out(counts):
    days = np.arange(1.0, len(counts) + 1)
    weighted, listed = (
        PhaseType.fit(days, weights=counts, max_phases=3),
        PhaseType.fit(days.repeat(counts), max_phases=3),
    )
    assert weighted.mean == pytest.approx(np.average(days, weights=counts))
    for name, figure in listed.report.figures.items():
        assert_allclose(weighted.report.figures[name][:3], figure[:3], atol=1e-7)
    if "p50" in listed.report.figures:
        assert listed.report.figures["p50"].data == pytest.approx(np.median(days.repeat(counts)))


def test_shares_serve_as_weights():
    days = np.arange(1, 30)
    shares = stats.gamma(4, scale=1.5).pdf(days)
    law = PhaseType.fit(days, weights=shares)
    assert (law.phases, law.mean) == (4, pytest.approx(np.average(days, weights=shares)))


@pytest.mark.parametrize("shape", [0.7, 1.5, 2.5, 4])
@pytest.mark.parametrize("at_random", [True, False])
def test_lifetimes_of_which_a_third_are_censored(shape, at_random):
    law = stats.gamma(shape, scale=10)
    waits = np.random.default_rng(2).exponential(10 / (1.5 ** (1 / shape) - 1), 3_000)
    data = censored(law, waits if at_random else np.full(3_000, law.ppf(2 / 3)))
    assert data["censored"].mean() == pytest.approx(1 / 3, abs=0.03)
    assert PhaseType.fit(**data).mean == pytest.approx(law.mean(), rel=0.08)


def test_the_curve_is_that_of_kaplan_and_meier():
    data = censored(stats.weibull_min(1.5, scale=9), np.random.default_rng(3).uniform(1, 20, 300))
    scipys = stats.CensoredData.right_censored(np.ceil(data["samples"]), data["censored"])
    report = PhaseType.fit(scipys).report
    assert_allclose(report.survival, stats.ecdf(scipys).sf.evaluate(report.times.round()), atol=1e-9)


def test_overlapping_intervals_and_times_that_are_known_only_from_above():
    random = np.random.default_rng(1)
    lives, visits = random.gamma(3, 2, 2_000), random.uniform(0, 3, 2_000)
    last_seen = visits + 3 * np.floor((lives - visits) / 3)
    early = last_seen < 0
    law = PhaseType.fit(stats.CensoredData(left=visits[early], interval=np.add.outer(last_seen[~early], [0, 3])))
    assert (law.phases, law.mean) == (3, pytest.approx(lives.mean(), rel=0.02))


def test_with_few_failures_the_mean_is_called_an_extrapolation():
    data = censored(stats.expon(scale=50_000), np.random.default_rng(2).uniform(500, 1_500, 20_000))
    with pytest.warns(HetsimWarning, match=r"tail beyond 1\d{3}, with 97\.\d% .* So is the mean, of which 9\d%"):
        law = PhaseType.fit(**data)
    hazard = (~data["censored"]).sum() / data["samples"].sum()
    assert 1 - law.survival(1_000) == pytest.approx(1 - np.exp(-1_000 * hazard), rel=0.1)
    curve, fit = law.plot().lines[:2]
    assert "Kaplan-Meier" in curve.get_label()
    assert fit.get_xdata().max() < 10_000  # the data are not squeezed into a corner


@pytest.mark.parametrize(("last", "warns"), [(0.95, True), (0.99, False)])
def test_a_99th_percentile_beyond_the_data_is_called_an_extrapolation(last, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        law = PhaseType.from_quantiles({share: stats.gamma(2).ppf(share) for share in (0.5, last)})
    assert (len(caught), "is an extrapolation" in str(law.report)) == (warns, True)


@pytest.mark.parametrize("law", [stats.gamma(0.7), stats.gamma(2.5), stats.lognorm(1), stats.weibull_min(2)])
def test_a_histogram_of_seven_bins(law):
    edges = law.mean() * np.array([0, 0.25, 0.5, 1, 2, 4, 8, np.inf])
    counts, _ = np.histogram(law.rvs(5_000, random_state=1), edges)
    assert PhaseType.from_histogram(edges, counts).mean == pytest.approx(law.mean(), rel=0.06)


@pytest.mark.parametrize(
    "quantiles",
    [
        {0.5: 0.02, 0.9: 0.08, 0.99: 0.4},
        {0.99: 25, 0.5: 10, 0.95: 20},
        {0.1: 1, 0.5: 5, 0.999: 300},
        {0.5: 1, 0.9: 2.21, 0.99: 3.27},
        {0.5: 3},
    ],
)
def test_given_quantiles_are_met(quantiles):
    assert_allclose(PhaseType.from_quantiles(quantiles).quantile(list(quantiles)), list(quantiles.values()), rtol=0.06)


def test_a_small_histogram_is_met_within_its_sampling_error():
    assert 1 - PhaseType.from_histogram([0, 0.1, 0.5, np.inf], [70, 25, 5]).survival(0.1) == pytest.approx(
        0.7, abs=0.07
    )


def test_a_histogram_whose_first_bin_holds_nearly_all_gets_a_warning():
    with pytest.warns(HetsimWarning, match="90% of the durations lie in one interval"):
        PhaseType.from_histogram([0, 10, 20, 30], [900, 90, 10])
    with warnings.catch_warnings(action="error"):
        PhaseType.from_histogram([0, 10, 20, 30, 90], [700, 210, 63, 27])


def test_quantiles_that_no_small_law_meets_get_a_warning():
    with pytest.warns(HetsimWarning, match="3 quantiles is poor"):
        PhaseType.from_quantiles({0.5: 100, 0.9: 105, 0.99: 500}, max_phases=4)


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_the_likelihood_of_intervals_is_scipys_and_so_is_its_gradient(variables):
    data = Durations(np.array([1, 0, 0.5, 2]), np.array([1, 0.3, 2, np.inf]), np.array([0.1, 0.2, 0.3, 0.4]), "")
    orders = np.array([1, 3])

    def by_scipy(at):
        law = stats.gamma(orders[:, None], scale=np.exp(at[2:, None]) / orders[:, None])
        parts = np.where(data.low == data.high, law.pdf(data.low), law.sf(data.low) - law.sf(data.high))
        return data.weights @ np.log(softmax(at[:2]) @ parts)

    at = np.array(variables)
    mixture = phase_mixtures.Mixture(softmax(at[:2]), orders, orders / np.exp(at[2:]))
    likelihood, gradient = phase_mixtures._log_likelihood(mixture, data)
    assert likelihood == pytest.approx(by_scipy(at))
    assert_allclose(gradient, approx_fprime(at, by_scipy), atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PhaseType.fit(range(20), weights=[1, 2]), "one for each of the 20"),
        (lambda: PhaseType.fit(range(20), weights=[0] * 20), "too few"),
        (lambda: PhaseType.fit(range(20), censored=range(20)), "give true for each"),
        (lambda: PhaseType.fit(range(20), censored=[True] * 20), "None of the durations"),
        (lambda: PhaseType.fit(stats.expon(), weights=[1]), "leave them out"),
        (lambda: PhaseType.fit(np.ones((20, 2))), "counts or flags as weights or censored"),
        (lambda: PhaseType.from_histogram([1, 2], [30, 40]), "one more than there are counts"),
        (lambda: PhaseType.from_histogram([0, 2, 1], [30, 40]), "increasing order"),
        (lambda: PhaseType.from_histogram([0, 1, 2], [0, 40]), "one bin"),
        (lambda: PhaseType.from_quantiles({50: 1, 99: 2}), "0.99 for p99"),
        (lambda: PhaseType.from_quantiles({0.5: 2, 0.9: 1}), "cannot have a shorter time"),
        (lambda: PhaseType.from_quantiles([1, 2]), "map shares to times"),
        (lambda: PhaseType.erlang(2, mean=np.timedelta64(5, "s")), "is a time span"),
        (lambda: PhaseType.from_moments(np.timedelta64(5, "ns")), "is a time span"),
    ],
)
def test_bad_measurements_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def sis(**keys):
    return hetsim.Epidemic("SIS", **{"transmission_rate": 1, "recovery_rate": 1} | keys)


@pytest.mark.parametrize(
    "use",
    [
        PhaseType.fit,
        lambda values: PhaseType.fit(values.data, weights=values),
        lambda values: hetsim.RandomCache(values, [2]),
        lambda values: hetsim.Supermarket(values, arrival_rate=0.5),
        lambda values: hetsim.replay(values.astype(int), [2]),
        lambda values: sis(contacts=values.reshape(4, 4), counts=[5] * 4),
        lambda values: sis(contacts=list(values.reshape(4, 4)), counts=[5] * 4),
        lambda values: sis(contacts=values.reshape(4, 4), counts=[5, 0, 5, 5]),
        lambda values: sis(network=values.reshape(4, 4)),
        lambda values: Schedule(range(16), values),
        lambda values: Schedule(values - 1, range(16)),
    ],
)
def test_a_mask_is_never_dropped(use):
    with pytest.raises(InputError, match="masked entries"):
        use(np.ma.masked_equal(np.arange(1.0, 17), 16))
    use(np.ma.masked_equal(np.arange(1.0, 17), 99))
