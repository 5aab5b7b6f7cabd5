"""The control variate and the checks are used where they pay, and say so where they are cut short."""

import numpy as np
import pytest
from scipy import sparse

import hetsim
from hetsim import Epidemic, HetsimWarning, exact, sim
from hetsim.approx.checks import escapes
from hetsim.sim.planning import forecast, preparation, scales
from hetsim.sim.planning.settings import Settings
from scripts.lib.benchmarks.approximations import random_tensors


def test_a_control_variate_that_costs_more_than_it_saves_is_left_out():
    result = sim.simulate(random_tensors(), np.linspace(0, 2, 300), seed=1)
    assert result.info["no_control"] == "it would cost more than it is likely to save"


@pytest.mark.parametrize(("infected", "control"), [(1, False), (50, True)])
def test_an_outbreak_that_may_well_fail_has_no_control_variate(infected, control):
    model = Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[2_000], infected=infected)
    assert preparation.prepare(model, Settings.of(model, [5, 10])).choices.control == control


def test_a_run_that_began_with_the_control_variate_keeps_it_whatever_its_price(monkeypatch):
    model = random_tensors()
    settings = Settings.of(model, [0.5, 2], seed=1)
    monkeypatch.setattr(preparation, "UNNOTICED_SECONDS", np.inf)
    choices = preparation.prepare(model, settings).choices
    result = sim.simulate(model, [0.5, 2], replicas=200, seed=1)
    assert result.info["control"]
    assert np.all(abs(result.probabilities - exact.solve(model, [0.5, 2]).probabilities) < 5 * result.standard_error)
    monkeypatch.undo()
    assert preparation.prepare(model, settings, choices._asdict()).choices == choices


def test_a_short_run_on_a_large_network_does_not_solve_its_mean_field(monkeypatch):
    n = 3_000
    ring = sum(sparse.eye_array(n, k=k) for step in range(1, 6) for k in (step, -step, n - step, step - n))
    model = Epidemic("SIS", transmission_rate=0.3, recovery_rate=1, outside_rate=0.01, network=ring, infected=n // 2)
    monkeypatch.delattr(scales, "steady_state")
    with pytest.warns(HetsimWarning, match="well-mixed objects"):
        result = sim.simulate(model, duration=20, replicas=4, control=False, seed=1)
    # On a regular graph the two mean fields agree: the slowest mode decays at the root of (b - g - c)^2 + 4 b c.
    assert result.info["relaxation_time"] == pytest.approx((1.99**2 + 0.12) ** -0.5, rel=1e-2)
    assert result.info["start"] == "initial state"


def test_a_search_for_forks_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(escapes, "CHECK_WORK", 0)
    model = Epidemic("SIS", transmission_rate=2, recovery_rate=1, counts=[200], infected=20)
    with pytest.warns(HetsimWarning, match="rare paths"):
        sim.simulate(model, [2], replicas=50, seed=1)


def test_the_forecast_counts_the_jumps_of_an_outbreak_that_ends():
    """Each person who falls ill makes two jumps, however long the run goes on after that."""
    model = hetsim.Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[10_000], infected=100)
    prepared = preparation.prepare(model, Settings.of(model, [60], control=False))
    assert forecast._steps_over_time(prepared) == pytest.approx(2 * 0.8 * 10_000, rel=0.05)
