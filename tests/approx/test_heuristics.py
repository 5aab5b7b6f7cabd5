"""Each heuristic of the checks, with a model whose marks are right with it and wrong without it."""

import math

import pytest

from hetsim import Epidemic, Supermarket, approx, exact
from hetsim.approx.checks import attractors, closure, count_laws, error_estimate
from hetsim.approx.integration.fixed_point import Search
from hetsim.core.results.caveats import Kind
from scripts.lib.coverage import scoring
from scripts.lib.coverage.random_models import closed_network, draw, near_extinction, queues
from tests.approx.test_validity import noisy_start, rare_switch
from tests.helpers import sis


def steady(seed, family):
    return draw(seed, family).model, None


def over_time(seed, family):
    return draw(seed, family)[2:]


def faults(solve, model, times):
    """The numbers that are wrong and unmarked, and those that are marked and within 2%."""
    result, truth = solve(model, times), exact.solve(model, times)
    verdicts = [scoring._judge_approximation(own, truth.observables[name]) for name, own in result.observables.items()]
    return {fault: sum(verdict[fault].sum() for verdict in verdicts) for fault in ("wrong", "needless")}


def no_correlation(*arguments, original=error_estimate._of_covariances):
    correlation, *others = original(*arguments)
    return 0 * correlation, *others


FIRST_CASE = Epidemic("SIS", transmission_rate=2, recovery_rate=1, counts=[400], infected=1), [0.7]
WITHOUT = [
    (error_estimate, "MARGIN", 1, approx.refined, steady(62, near_extinction), "wrong"),
    (error_estimate, "MEAN_FIELD_MARGIN", 1, approx.mean_field, (noisy_start(), [2]), "wrong"),
    (error_estimate, "MEMORY", 0, approx.refined, over_time(188, near_extinction), "wrong"),
    (error_estimate, "_of_covariances", no_correlation, approx.refined, steady(225, queues), "wrong"),
    (error_estimate, "CARRIED", 0, approx.mean_field, FIRST_CASE, "needless"),
    (closure, "ROUNDS", 1, approx.refined, steady(149, closed_network), "wrong"),
    (count_laws, "NEAR_ZERO", -math.inf, approx.mean_field, steady(201, closed_network), "wrong"),
    (count_laws, "impossible_spreads", lambda *_: (), approx.refined, (rare_switch(), None), "wrong"),
    (attractors, "UNDRIVEN", 1e9, approx.mean_field, steady(2, queues), "needless"),
]


@pytest.mark.parametrize(("module", "name", "off", "solve", "question", "fault"), WITHOUT, ids=[w[1] for w in WITHOUT])
def test_a_heuristic_is_missed_when_it_is_off(monkeypatch, module, name, off, solve, question, fault):
    assert faults(solve, *question)[fault] == 0
    monkeypatch.setattr(module, name, off)
    assert faults(solve, *question)[fault] > 0


def test_the_closure_feels_a_kink_that_the_path_only_comes_near():
    assert faults(approx.refined, *over_time(247, closed_network))["wrong"] == 0


def test_no_extinction_is_sought_while_cases_keep_coming_from_outside():
    fed, starved = (sis(100, transmission_rate=3, outside_rate=rate).system() for rate in (0.1, 1e-3))
    assert not attractors.idle_refuges(Search.of(fed))
    assert attractors.idle_refuges(Search.of(starved))


def test_a_negative_probability_marks_the_whole_result():
    result = approx.refined(Supermarket([1.0], 0.9, buffer=8, counts=[3]))
    assert result.probabilities.min() < -0.01
    assert Kind.NEGATIVE in [caveat.kind for caveat in result.caveats]
