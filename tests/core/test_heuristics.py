"""Each case needs one of the thresholds in compiling and in deciding, and fails if that is switched off."""

import numpy as np
import pytest

from hetsim import Estimate, Model, Move, Result, Rule, Watch
from hetsim.core.compiled import bytecode, turning_points
from hetsim.decisions.choosing.targets import Target


def system_of(rate):
    rule = Rule(Move("a", "b"), rate=rate, where={"y": Watch("b", 1 / 100)})
    return Model(["a", "b"], [rule], "a", n=100).system()


@pytest.mark.parametrize(
    ("background", "height"),
    [
        pytest.param("1", 1e-3, id="LASTING_EXCESS"),
        pytest.param("3 + sin(40 * t) - sin(40 * t)", 0.3, id="LARGE_EXCESS"),
    ],
)
def test_a_step_ends_at_a_narrow_pulse(background, height):
    stops = turning_points.stops(system_of(f"{background} + {height} * exp(-((t - 20.123) / 1e-4)^2)"), 100)
    assert abs(stops - 20.123).min() < 2e-4


def test_the_first_windows_place_every_turn_of_a_gentle_wave():
    stops = turning_points.stops(system_of("1 + 0.3 * sin(t)"), 80)
    np.testing.assert_allclose(stops[1:-1], np.pi * (np.arange(25) + 0.5), atol=0.15)


def test_rounding_makes_no_turning_points():
    assert len(turning_points.stops(system_of("sin(t)^2 + cos(t)^2"), 10)) == 2


def test_subdivisions_make_a_ceiling_tight():
    system = system_of("y * (1 - y)")
    assert 0.25 <= bytecode.ceiling(system, system.factors[0]) < 0.26


@pytest.mark.parametrize(("marked", "sure"), [([True, False, False], True), ([False, False, True], False)])
def test_a_mark_far_below_the_peak_leaves_an_upper_bound_sure(marked, sure):
    estimate = Estimate(np.array([1e-6, 1.0, 0.5]), caveat="Few events.", marked=np.array(marked))
    result = Result("refined", np.zeros((3, 0, 1)), ("a",), {"g": estimate}, np.arange(3.0))
    assert Target.of("g", below=2).judge(0, 0, result).sure == sure
