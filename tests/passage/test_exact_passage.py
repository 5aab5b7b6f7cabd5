"""Exact first passages, against published values and closed forms."""

import functools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hetsim
from hetsim import Epidemic, Flow, InputError, Model, Move, PhaseType, Rule, Schedule, Supermarket, exact
from hetsim.exact import stationary
from scripts.lib.rare_cases import disks, distinct_disks, four_makes, gallery

tandem, cluster, storm = gallery("tandem")["tandem"], gallery("cluster")["cluster"], gallery("storm")["retry_storm"]
LOST = gallery("cluster")["SERVICE_LOST"]


def solved(*arguments, **options):
    return hetsim.first_passage(*arguments, method="exact", **options)


def assert_has_the_digits(value, published):
    digits = len(published.partition("e")[0].replace(".", "").lstrip("0"))
    assert value == pytest.approx(float(published), rel=max(5.1 * 10.0**-digits, 1e-8))


@pytest.mark.parametrize(
    ("build", "until", "mean", "chances"),
    [
        (four_makes, "down >= 5", "152613.302", {0.01: "4.69957e-8", 1: "6.53393e-6"}),
        (four_makes, "down >= 7", "2.41792661e9", {0.01: "2.75617e-12", 1: "4.12196e-10"}),
        (lambda: cluster(2), LOST, "1721636.2", {100: "5.5461255e-5"}),
        (lambda: storm(200), "retrying >= half", "260338.24", {86_400: "0.28241197"}),
        (storm, "retrying >= half", "6.7679773e9", {86_400: "1.276480e-5"}),
        pytest.param(cluster, LOST, "1.91618e6", {2_000: "0.0010409515"}, marks=pytest.mark.slow),
        (lambda: disks(np.geomspace(1, 1 / 30, 14)), "down >= 5", "2.39692986e10", {1: "4.16011e-11"}),
    ],
)
def test_the_published_values(build, until, mean, chances):
    assert_has_the_digits(solved(build(), until).mean_time.value, mean)
    for value, published in zip(solved(build(), until, list(chances)).probability.value, chances.values()):
        assert_has_the_digits(value, published)


def test_the_tandem():
    for room, published in ((8, "5.602364e-6"), (14, "1.138931e-9")):
        assert_has_the_digits(solved(tandem(room), "full >= 1", unless="second == 0").probability.value, published)
    assert_has_the_digits(exact.solve(tandem(10)).observable("full").value, "7.251137e-6")


@given(st.integers(1, 9), st.integers(2, 60))
def test_a_single_queue_keeps_its_digits_however_rare(tenths, length):
    """In whole fractions: the step from j to j + 1 jobs takes (1 + the time of the step before) / load."""
    load, step, mean = Fraction(tenths, 10), 0, 0
    for _ in range(length):
        step = (1 + step) / load
        mean += step
    queue = Supermarket([1.0], tenths / 10, choices=1, buffer=length, initial=1)
    found = solved(queue.replace(initial=0), f"longest_queue >= {length}")
    assert found.mean_time.value == pytest.approx(float(mean), rel=1e-10)
    ruin = solved(queue, f"longest_queue >= {length}", unless="longest_queue == 0")
    assert ruin.probability.value == pytest.approx(float((1 / load - 1) / (load**-length - 1)), rel=1e-10)


@pytest.mark.parametrize("rate", [1.0, Schedule([0, 1e-3], [1, 1]), "2 * t"])
def test_a_poisson_count_far_in_its_tail(rate):
    rule = Rule(Move("a", "b"), rate=rate), Rule(Move("b", "a"), rate=rate)
    model = Model(
        ["a", "b"], rule, "a", n=1, observables={"up": Flow(0, cumulative=True), "down": Flow(1, cumulative=True)}
    )
    times = np.array([0, 0.1, 1, 6])
    expected = stats.poisson.sf(19, times**2 if rate == "2 * t" else times)
    np.testing.assert_allclose(solved(model, "up + down >= 20", times).probability.value, expected, rtol=1e-7)


def test_quantiles_and_the_mean_given_that_it_happens():
    wear = Rule(Move("new", "worn"), duration=PhaseType.erlang(5, mean=5))
    model = Model(["new", "worn", "sold"], [wear, Rule(Move("new", "sold"), rate=1)], "new", n=1)
    found = solved(model, "worn >= 1")
    assert (found.probability.value, found.mean_time.value) == pytest.approx((2**-5, 2.5))
    for p in (1e-9, 0.01, 0.5, 0.999999):
        assert found.quantile(p).value == pytest.approx(stats.gamma.ppf(p, 5, scale=0.5), rel=1e-6)
    by_two = solved(model, "worn >= 1", [2])
    assert by_two.quantile(0.01).value == pytest.approx(stats.gamma.ppf(0.32, 5, scale=0.5), rel=1e-6)
    with pytest.raises(InputError, match="later times"):
        by_two.quantile(0.5)


def test_a_slow_process_is_not_taken_for_settled():
    """For the first billion steps the hazard is constant but for a billionth, and then it rises."""
    moves = [("a", "b", 1e3), ("b", "a", 1e3), ("a", "lost", 2e-9), ("a", "old", 2e-9), ("old", "lost", 2e-9)]
    model = Model(["a", "b", "old", "lost"], [Rule(Move(*move[:2]), rate=move[2]) for move in moves], "a", n=1)
    assert solved(model, "lost >= 1", [1e9]).probability.value[0] == pytest.approx(1 - 2 * math.exp(-2), rel=1e-7)


def test_sweeps_agree_with_elimination(monkeypatch):
    monkeypatch.setattr(stationary.elimination, "work_of", lambda *_: math.inf)
    assert_has_the_digits(solved(four_makes(), "down >= 7").mean_time.value, "2.41792661e9")


@pytest.mark.parametrize("times", [None, [1.0]])
def test_a_tiny_value_of_the_whole_chain_keeps_its_digits(times):
    """Twelve independent disks are too many for elimination. The flow is 1e-30 when at least eight are down."""
    rates = np.geomspace(20, 1, 12)
    marker = Rule(Move("down", "up"), rate="1e-30 * min(max(d - 7, 0), 1) / d", where={"d": hetsim.Watch("down")})
    model = Model(["up", "down"], [*disks(rates).rules, marker], "up", n=12, observables={"rare": Flow(2)})
    law = functools.reduce(np.convolve, [[1 - p, p] for p in rates / (rates + 730)])
    assert exact.solve(model, times).observable("rare").value == pytest.approx(1e-30 * law[8:].sum(), rel=1e-6, abs=0)


def test_unbounded_queues_and_a_policy_without_rules():
    unbounded = solved(Supermarket([2.0], 1.0), "longest_queue >= 60")
    assert unbounded.mean_time.value == pytest.approx(2.0**61 - 62)
    erlang = solved(Supermarket([1.0], 0.5, choices="all", buffer=1, counts=[2]), "mean_queue_length >= 1")
    assert erlang.mean_time.value == pytest.approx(3)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_plain_answers(method):
    sis = Epidemic("SIS", transmission_rate=2, recovery_rate=1, counts=[20], infected=5)
    at_once = hetsim.first_passage(sis, "I >= 5", method=method)
    assert (at_once.probability.value, at_once.mean_time.value, at_once.quantile(0.5).value) == (1, 0, 0)
    for never in ({"until": "I > 20"}, {"until": "I > 8", "unless": "S > 3"}):
        found = hetsim.first_passage(sis, **never, method=method)
        assert (found.probability.value, found.mean_time.value, found.caveat) == (0, math.inf, None)
        assert found.info["reason"]


def test_a_refusal_counts_the_states_before_the_event():
    before = sum(math.comb(100, down) for down in range(7))
    with pytest.raises(InputError, match=f'{before:,} states before the event.*method = "simulation"'):
        solved(distinct_disks(), "down >= 7")
    assert solved(disks(np.linspace(1, 2, 14)), "down >= 5", [0]).probability.value == [0]
