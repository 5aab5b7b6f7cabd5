from dataclasses import replace

import pytest

import hetsim
from hetsim import Comparison, InputError, approx, exact, sim
from tests.helpers import cache, queues


def comparison(duration):
    model = cache()
    return Comparison.of(
        model,
        sim.simulate(model, duration=duration, seed=1),
        approx.mean_field(model),
        approx.refined(model),
        exact.solve(model),
    )


def verdicts(point, tolerance, **options):
    return {
        check.method: check.verdict
        for check in hetsim.validate(point, tolerance, observables=["miss_ratio"], **options).checks
    }


def test_verdicts_follow_the_tolerance():
    point = comparison(1e5)  # the true errors are 4.0e-3 for mean field and 2.5e-4 for refined
    assert verdicts(point, 1e-2) == dict.fromkeys(["mean_field", "refined", "exact"], "agrees")
    assert verdicts(point, "0.3%") == {"mean_field": "differs", "refined": "agrees", "exact": "agrees"}
    assert verdicts(point, 1e-4) == {"mean_field": "differs", "refined": "differs", "exact": "agrees"}
    assert hetsim.validate(point, 1e-3, methods=["refined"]).passed
    assert not hetsim.validate(point, 1e-3).passed


def test_an_undecided_check_says_how_much_longer_to_run():
    (check,) = hetsim.validate(comparison(1e3), 1e-4, methods="exact", observables="miss_ratio").checks
    assert check.verdict == "undecided"
    assert check.longer == pytest.approx(((check.high - check.difference) / (1e-4 - abs(check.difference))) ** 2)
    assert verdicts(comparison(1e3 * check.longer * 4), 1e-4)["exact"] == "agrees"


def test_intervals_widen_with_the_number_of_comparisons():
    point = comparison(1e3)
    one = hetsim.validate(point, methods=["refined"], observables=["miss_ratio"])
    every = hetsim.validate(point, methods=["refined"])
    error = point["simulation"].observable("miss_ratio").standard_error
    widths = [(found.checks[0].high - found.checks[0].low) / 2 / error for found in (one, every)]
    assert (one.comparisons, every.comparisons) == (1, 5)
    assert widths == pytest.approx([2.040, 2.744], abs=1e-3)  # Student's t at 95% and 99%, 31 degrees of freedom


def test_a_simulation_that_misses_the_exact_answer_fails_whatever_the_tolerance():
    wrong = replace(
        comparison(1e5), results={"simulation": sim.simulate(cache(alpha=0.503), seed=1), "exact": exact.solve(cache())}
    )
    assert verdicts(wrong, 1e-2) == {"exact": "differs"}


@pytest.mark.parametrize("seed", range(5))
def test_rare_events_over_time_raise_no_false_alarm(seed):
    model, times = queues(), [0.05 * step for step in range(30)]
    point = Comparison.of(model, sim.simulate(model, times, seed=seed), exact.solve(model, times))
    assert hetsim.validate(point, 0.2).passed


def test_without_a_simulation_the_exact_answer_is_the_reference():
    model = cache()
    assert verdicts(Comparison.of(model, approx.refined(model), exact.solve(model)), 3e-4) == {"refined": "agrees"}
    with pytest.raises(InputError, match="nothing to validate"):
        hetsim.validate(Comparison.of(model, approx.refined(model)))
