"""Errors and differences between methods, against values worked out by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import t

import hetsim
from hetsim import Comparison, Estimate, InputError, Result
from hetsim.compare.tolerance import Tolerance
from hetsim.compare.validation import validate_points

SIMULATED = {"confidence": 0.95, "degrees_of_freedom": 10**6, "replicas": 10**6}


def result(method, probabilities=((1, 0),), info=None, **fields):
    observables = fields.pop("observables", {})
    return Result(method, np.array(probabilities, float), ("a", "b"), observables, info=info or {}, **fields)


def simulated(value, error, **info):
    estimate = Estimate(value, value - 1.959966 * error, value + 1.959966 * error, error)
    return result("simulation", info=SIMULATED | info, observables={"load": estimate})


def approximated(value, **info):
    return result("refined", info=info, observables={"load": Estimate(value)})


def test_the_error_weighs_classes_by_their_size_and_may_leave_out_state_0():
    counts = np.array([1, 3])
    results = {
        "exact": result("exact", [[0.5, 0.5], [0.2, 0.8]], counts=counts),
        "refined": result("refined", [[0.6, 0.4], [0.2, 0.8]], counts=counts),
        "simulation": result("simulation", [[0.5, 0.5]] * 2, counts=counts, standard_error=np.full((2, 2), 0.01)),
    }
    point = Comparison(results)
    assert point.error("exact") is None
    assert point.error("refined") == (pytest.approx(0.2 / 4), None)
    assert point.error("simulation") == pytest.approx((0.6 * 3 / 4, 0.02 * np.sqrt(2 / np.pi)))
    assert Comparison(results, error_from_state=1).error("refined").value == pytest.approx(0.1 / 4)
    brief = point.brief()
    assert (brief.errors, brief.noise, brief["exact"].size) == (point.errors, point.noise, 4)
    assert not brief["exact"].probabilities.size


def test_the_answer_comes_from_the_most_trusted_method_with_no_caveat():
    doubted = result("simulation", caveat="It has not mixed.")
    baseline = result("homogeneous_refined")
    assert Comparison({"simulation": doubted, "refined": result("refined")}).best_method == "refined"
    assert Comparison({"homogeneous_refined": baseline, "simulation": doubted}).best_method == "simulation"


def test_a_missing_method_gives_its_reason():
    with pytest.raises(KeyError, match="Too large"):
        Comparison({"refined": result("refined")}, skipped={"exact": "Too large."})["exact"]


def test_a_difference_from_the_simulation_has_its_interval():
    found = Comparison({"simulation": simulated(1.0, 0.1), "refined": approximated(1.5)}).difference("refined", "load")
    assert (found.value, found.low, found.high) == pytest.approx((0.5, 0.304, 0.696), abs=1e-3)


def test_independent_errors_add_in_quadrature_and_unknown_ones_in_full():
    assert hetsim.difference(
        simulated(3.0, 0.3, seed=1), simulated(1.0, 0.4, seed=2), "load"
    ).standard_error == pytest.approx(0.5)
    assert hetsim.difference(
        simulated(3.0, 0.3, seed=1), simulated(1.0, 0.4, seed=1), "load"
    ).standard_error == pytest.approx(0.7)
    with pytest.raises(InputError, match="different levels"):
        hetsim.difference(simulated(3.0, 0.3), simulated(1.0, 0.4, confidence=0.9), "load")


@given(st.lists(st.tuples(st.floats(-0.3, 0.3), st.floats(0.001, 0.1)), min_size=1, max_size=8))
def test_a_sweep_is_judged_as_two_one_sided_tests_at_each_point(cases):
    points = [
        Comparison({"simulation": simulated(1.0, error), "refined": approximated(1 + gap)}) for gap, error in cases
    ]
    reach = t.isf(0.025 / len(cases), 10**6)
    for check, (gap, error) in zip(validate_points(points, 0.1, 0.95, None, None).checks, cases, strict=True):
        assert (check.low, check.high) == pytest.approx((gap - reach * error, gap + reach * error), abs=1e-6)
        inside, outside = max(-check.low, check.high) <= 0.1, max(check.low, -check.high) > 0.1
        assert check.verdict == ("agrees" if inside else "differs" if outside else "undecided")


@pytest.mark.parametrize(
    ("run", "approximation", "verdict"),
    [({"mixed": False}, {}, "not mixed"), ({}, {"before_extinction": True}, "not comparable")],
)
def test_equal_figures_do_not_agree_if_they_cannot_be_compared(run, approximation, verdict):
    point = Comparison({"simulation": simulated(1.0, 1e-6, **run), "refined": approximated(1.0, **approximation)})
    validation = hetsim.validate(point)
    assert ([check.verdict for check in validation.checks], validation.passed) == ([verdict], False)


def test_what_was_never_seen_is_left_out_and_named():
    seen = np.array([True, True, False])
    tail = Estimate(np.array([1, 0.1, 0]), np.array([1, 0.1, 0]), np.array([1, 0.1, 1]), np.zeros(3), observed=seen)
    point = Comparison(
        {
            "simulation": result("simulation", info=SIMULATED, observables={"load": tail}),
            "refined": approximated(np.array([1, 0.1])),
        }
    )
    assert hetsim.validate(point).summary() == "Passed (agrees: 1). Left out as too rare to measure: load (entry 2)."


def test_a_tolerance_is_absolute_or_a_share_of_the_largest_value():
    assert Tolerance.parse("2%").around([1, -50]) == pytest.approx(1)
    assert Tolerance.parse(0.02).around([1, -50]) == 0.02
    for wrong in ("a lot", 0, "-1%"):
        with pytest.raises(InputError, match="tolerance"):
            Tolerance.parse(wrong)
