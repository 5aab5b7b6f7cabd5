import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import hetsim
from hetsim import Comparison, InputError, Result
from hetsim.compare.comparison import Error
from hetsim.compare.orders import Errors
from hetsim.report.summary.compose import summarise

SIZES = np.array([10, 20, 40, 80, 160])


def fitted(errors, sizes=SIZES, noise=None, settings=None, method="refined"):
    """The convergence of made-up errors."""
    points = [
        Comparison(
            {method: Result(method, np.empty((0, 2)), ("a", "b"), {}, n=int(size))},
            {"n": int(size), "load": setting},
            known_errors={method: Error(error, noise)},
        )
        for size, error, setting in zip(sizes, errors, settings or [0] * len(sizes))
    ]
    (convergence,) = Errors(points).required()
    return convergence


@given(st.floats(0.2, 3), st.floats(-3, 3))
def test_the_interval_holds_the_order_despite_a_higher_term(order, higher):
    found = fitted(SIZES**-order * (1 + higher / SIZES)).order
    assert found.low - 1e-9 <= order <= found.high + 1e-9
    assert found.high - found.low < 0.5


def test_the_interval_covers_the_order_of_scattered_errors():
    scatter = np.exp(np.random.default_rng(1).normal(0, 0.1, (300, len(SIZES))))
    orders = [fitted(row / SIZES**2).order for row in scatter]
    assert np.mean([order.low <= 2 <= order.high for order in orders]) >= 0.95


def test_points_that_are_lost_in_noise_are_left_out():
    found = fitted(np.hypot(1 / SIZES**2, 1e-4), noise=1e-4)
    assert found.order.value == pytest.approx(2, abs=0.02)
    assert found.sentence().endswith("(2 of 5 points are lost in noise).")
    lost = fitted(np.full(5, 1e-4), noise=1e-4)
    assert np.isnan(lost.order.value) and lost.holds is None
    assert lost.order.caveat == "It is lost in noise at 5 of 5 points: simulate for longer."


def test_a_method_that_is_exact_has_no_order():
    sentence = fitted([1e-16, 0, 2e-11, 1e-11, 4e-11]).sentence()
    assert sentence == "refined's error has no order to show. The method is exact to rounding at 5 of 5 points."


def test_each_setting_of_another_key_has_its_own_constant():
    sizes = np.array([10, 20, 40, 20, 40, 80])
    found = fitted(np.repeat([1, 50], 3) / sizes**2, sizes, settings=[0.5] * 3 + [0.9] * 3)
    assert (found.order.low, found.order.high) == pytest.approx((2, 2))


@pytest.mark.parametrize(
    ("errors", "verdict"),
    [
        (1 / SIZES**2, "so 1/n² holds"),
        (1 / SIZES**3, "so 1/n² holds"),
        (1 / SIZES, "so 1/n² does not hold"),
        (np.array([1, 5, 0.2, 5, 1]) / SIZES**2, "too wide to tell"),
    ],
)
def test_the_verdict_on_the_theory(errors, verdict):
    assert verdict in fitted(errors).sentence()


def test_two_sizes_give_a_slope_and_no_interval():
    order = fitted([0.04, 0.01], [10, 20]).order
    assert (order.value, order.high) == (pytest.approx(2), np.inf)
    assert "sweep more sizes" in order.caveat


def test_the_papers_cache_has_orders_one_and_two(here):
    def cache(n):
        return hetsim.RandomCache(hetsim.zipf(n, 0.5), [3 * n // 10] * 2)

    study = {"model": cache, "methods": ["exact", "mean_field", "refined"], "sweep": {"model.n": [10, 20, 30, 40, 50]}}
    campaign = hetsim.run(study, "out.h5")
    orders = {method: order.value for method, order in campaign.orders().items()}
    assert orders == pytest.approx({"mean_field": 1, "refined": 2}, abs=0.1)
    gaps = [abs(point.difference("refined", "miss_ratio").value) for point in campaign]
    slope, _ = np.polyfit(np.log([10, 20, 30, 40, 50]), np.log(gaps), 1)
    assert campaign.orders("miss_ratio")["refined"].value == pytest.approx(-slope)
    for text in (" ".join(summarise(campaign).answer[:2]), hetsim.validate(campaign).summary()):
        assert "so 1/n holds" in text and "so 1/n² holds" in text
    ax = campaign.plot("error", ax=Figure().subplots())
    guides = [np.log(line.get_xydata()) for line in ax.lines if len(line.get_xdata()) == 2]
    assert [np.divide(*np.diff(guide, axis=0)[0][::-1]) for guide in guides] == pytest.approx([-1, -2])
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    with pytest.raises(InputError, match="Did you mean 'miss_ratio'"):
        campaign.orders("mis_ratio")


def test_an_order_needs_a_sweep_over_the_size(here):
    campaign = hetsim.run({"model": hetsim.RandomCache([3, 2, 1], [1]), "methods": ["exact", "refined"]}, "out.h5")
    with pytest.raises(InputError, match="sweep the number of objects"):
        campaign.orders()
