"""The compiled solver against the equations in NumPy, and on models that are awkward to follow."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import erf

from hetsim import InputError, Model, Move, Observable, Rule, Schedule, SolverError, Watch, approx, exact
from hetsim.approx.equations import kernels
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import flat
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Ode
from tests.approx.test_derivatives import whole_noise
from tests.helpers import cache, small_models

BOTH = [approx.mean_field, approx.refined]


def on_and_off(up, down, n, initial="off", **where):
    """Objects that are off or on, at rates that may be formulas of B, the number that are on."""
    names = {"B": Watch("on"), **where}
    rules = [
        Rule(Move(*move), rate=rate, where=names if isinstance(rate, str) else None)
        for move, rate in ((("off", "on"), up), (("on", "off"), down))
    ]
    return Model(["off", "on"], rules, initial, counts=[n], observables={"B": Observable("on")})


def refined_by_scipy(model, end):
    """x + v from the paper's equations, with all of W, for a model whose rows are single objects."""
    terms, start = Terms(model.system()), model.system().start()
    size = start.size

    def derivative(time, y):
        drift, v, w = Drift(terms, y[:size].reshape(start.shape), time), y[size : 2 * size], y[2 * size :]
        w = w.reshape(size, size)
        with_fields = (w @ flat(drift.field_gradients)).reshape(drift.field_gradients.shape)
        curvature = drift.curvature(with_fields, w.diagonal().reshape(start.shape))
        half = drift.jacobian @ w
        parts = drift.value, drift.jacobian @ v + curvature.ravel(), half + half.T + whole_noise(drift)
        return np.concatenate([part.ravel() for part in parts])

    y = solve_ivp(derivative, (0, end), np.append(start, np.zeros(size + size**2)), "DOP853", rtol=1e-9, atol=1e-11).y
    return (y[:size, -1] + y[size : 2 * size, -1]).reshape(start.shape)


@settings(max_examples=12)
@given(small_models())
def test_the_kernels_follow_the_equations(model):
    assume(not model.system().has_matrix)  # test_derivatives.py checks those against their jumps
    assert_allclose(approx.refined(model, [0.3]).probabilities[0], refined_by_scipy(model, 0.3), rtol=0, atol=1e-7)


@pytest.mark.parametrize("rate", ["exp(-B / 4) * sqrt(1 + B)", "tanh(B) / (1 + B^1.5) + 1", "2 + sin(B) * log(2 + B)"])
def test_the_kernels_differentiate_formulas(rate):
    rules = [Rule(Move(0, 1, [1, 2, 3]), rate=rate, where={"B": Watch(1, [1, 0.5, 2])}), Rule(Move(1, 0))]
    model = Model(["off", "on"], rules, [0, 1, 0])
    assert_allclose(approx.refined(model, [1]).probabilities[0], refined_by_scipy(model, 1), rtol=0, atol=1e-7)


@pytest.mark.parametrize("solve", BOTH)
@pytest.mark.parametrize("width", [1, 1e-3])
@pytest.mark.parametrize("times", [[365], np.arange(366)], ids=["at the end", "daily"])
def test_a_pulse_is_not_stepped_over(solve, width, times):
    clock = Schedule([0, 365], [0, 365], linear=True)
    model = on_and_off(f"0.001 + {0.2 / width} * exp(-((t - 150.3) / {width})^2)", 0, 100, t=clock)
    exposure = 0.365 + 0.2 * math.sqrt(math.pi) * erf(150 / width)
    assert solve(model, times).observable("B").value[-1] == pytest.approx(100 * (1 - math.exp(-exposure)), rel=1e-7)


def test_hundreds_of_breaks_are_each_met():
    rates = np.random.default_rng(0).uniform(0, 0.01, 300)
    found = approx.mean_field(on_and_off(Schedule(np.arange(300), rates), 0, 1), np.arange(1, 301))
    assert_allclose(found.observable("B").value, 1 - np.exp(-rates.cumsum()), rtol=1e-8)


@pytest.mark.parametrize("solve", BOTH)
def test_a_shared_repairer_gives_the_fluid_model_and_is_marked_once_the_work_runs_out(solve):
    backlog = solve(on_and_off(0, "10 / B", 50, "on"), [2, 5, 8]).observable("B")
    assert_allclose(backlog.value[:2], [30, math.exp(-1)], rtol=1e-5)
    assert np.all(backlog.caveat[1:])
    assert np.all(solve(on_and_off(0.02, "1 / B", 30), [20]).observable("B").caveat)


@pytest.mark.parametrize("rate", ["B - 1", "sqrt(B - 1)", "(B - 1) * (B - 2)"])
def test_a_rate_is_not_judged_between_the_states_of_the_chain(rate):
    model = on_and_off(1, f"({rate}) / 200", 200)
    found, truth = (solve(model, [3]).observable("B").value for solve in (approx.mean_field, exact.solve))
    assert found == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize("rate", ["1 + (10.5 - B) / abs(10.5 - B)", "1 + tanh(1e12 * (10.5 - B))"])
def test_a_path_that_is_caught_where_a_rate_jumps_is_refused(rate):
    with pytest.raises(SolverError, match=r"cannot be followed past time 0\.2"):
        approx.mean_field(on_and_off(rate, 1, 30), [20])


def test_a_rate_that_is_negative_in_a_state_of_the_chain_is_refused():
    with pytest.raises(InputError, match="its rate is -"):
        approx.mean_field(on_and_off(1, "B - 3", 200), [3])


@pytest.mark.parametrize("times", [None, [0.5]])
def test_a_rule_of_twelve_movers_has_the_drift_of_a_twelfth_power(times):
    n = 10_000
    batch = Rule(*[Move("a", "c")] * 6, *[Move("b", "c")] * 6, rate=100 * n / math.perm(n, 6) ** 2)
    model = Model(list("abc"), [batch, Rule(Move("c", "a")), Rule(Move("c", "b"))], "c", counts=[n])
    path = solve_ivp(lambda _, a: 1 - 2 * a - 600 * a**12, (0, 0.5 if times else 20), [0], rtol=1e-10, atol=1e-12)
    assert approx.mean_field(model, times).probabilities.ravel()[0] == pytest.approx(path.y[0, -1], rel=1e-8)


def test_movers_that_coincide_in_too_many_ways_are_refused():
    fan_out = Rule(*(Move(source, target) for source in (0, 1) for target in range(2, 8)))
    with pytest.raises(InputError, match="12 movers share their source"):
        approx.mean_field(Model(list("abcdefgh"), [fan_out], [[50, 50] + [0] * 6], counts=[100]), [1])


def test_a_path_gives_the_mean_field_between_its_steps():
    ode, times = Ode(Terms(cache().system())), np.linspace(0, 30, 17)
    path = ode.path(30)
    assert_allclose([path(time).ravel() for time in times], list(ode.at(times)), rtol=0, atol=1e-8)


def test_a_long_solve_reports_its_progress_often(monkeypatch):
    shares = []
    monkeypatch.setattr("hetsim.approx.integration.ode.report_progress", shares.append)
    list(Ode(Terms(on_and_off("1 + sin(t)", 1, 10).system())).at(np.array([5_000.0])))
    assert len(shares) > 10
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_the_mean_field_alone_does_not_compile_the_refinement(monkeypatch):
    monkeypatch.setattr(kernels, "_addresses", {})
    monkeypatch.setattr(kernels, "_refinement", None)
    decay = Model(["a", "b"], [Rule(Move("a", "b"))], "a", n=1)
    (x,) = Ode(Terms.of(decay.system())).at(np.array([1.0]))
    assert x[0] == pytest.approx(np.exp(-1), abs=1e-8)
