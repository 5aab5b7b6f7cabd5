"""A run ends by its cap, gives one remedy that works, and says so if it is long. A loose precision costs one stage."""

from dataclasses import replace

import numpy as np
import pytest

from hetsim import Epidemic, HetsimWarning, Model, Move, Rule, Supermarket, exact, sim
from hetsim.core.results.caveats import Kind
from hetsim.sim import driver
from hetsim.sim.planning import stages
from hetsim.sim.planning.settings import Settings
from hetsim.support import progress
from tests.helpers import assert_near, cache, queues, sis


def test_a_replica_stops_at_the_cap_and_the_times_that_it_missed_are_marked():
    """One replica would take hours."""
    model = Epidemic("SIS", transmission_rate=1, recovery_rate=0.5, outside_rate=0.05, counts=[10**10], infected=0)
    with pytest.warns(HetsimWarning, match="stopped before then.*raise max_seconds"):
        result = sim.simulate(model, [0.01, 1e6], max_seconds=0.5, seed=1, control=False)
    prevalence = result.observables["prevalence"]
    assert prevalence.marked.tolist() == [False, True]
    assert prevalence.value[0] == pytest.approx(0.05 / 0.45 * np.expm1(0.0045), rel=5e-3)
    assert (prevalence.low[1], prevalence.high[1]) == pytest.approx((0, 1))
    assert (result.low[1].max(), result.high[1].min()) == (0, 1)


def test_a_run_that_the_cap_cuts_gives_one_remedy_which_works(monkeypatch):
    fit = driver.Run._within_the_cap  # on a machine that takes a second for each unit of model time
    monkeypatch.setattr(driver.Run, "_within_the_cap", lambda self, stage, pace: fit(self, stage, 1.0))
    model = Supermarket(np.linspace(1, 1.4, 40), 1.0)
    with pytest.warns(HetsimWarning) as caught:
        result = sim.simulate(model, max_seconds=100, seed=1)
    assert Kind.SHORT_WARMUP in {caveat.kind for caveat in result.caveats}
    (remedy,) = {remedy for caveat in (*result.caveats, *result.notes) for remedy in caveat.remedies}
    assert len(caught) == 1 and "raise max_seconds" in str(remedy)
    assert not sim.simulate(model, max_seconds=remedy.least, seed=1).warnings


def test_a_cap_that_cuts_off_the_mean_field_is_to_be_left_out():
    with pytest.warns(HetsimWarning, match="mean field would take too long.*leave out max_seconds") as caught:
        sim.simulate(queues(), max_seconds=1e-6, seed=1)
    assert len(caught) == 1


def test_a_long_run_gives_its_forecast_and_names_a_quicker_method(monkeypatch, capsys):
    """The slow moves take a billion times as long as the fast ones. The user gives up once the notice has come."""
    moves = [("a", "b", 1e3), ("b", "a", 1e3), ("b", "c", 1e-6), ("c", "a", 3e-6)]
    stiff = Model(list("abc"), [Rule(Move(source, target), rate=rate) for source, target, rate in moves], "a", n=1)

    def give_up_if_long(seconds):
        progress.expect(seconds)
        if seconds > progress.LONG_SECONDS:
            raise KeyboardInterrupt

    monkeypatch.setattr(driver, "QUIET_SECONDS", 0.1)
    monkeypatch.setattr(driver, "expect", give_up_if_long)
    with pytest.raises(KeyboardInterrupt):
        sim.simulate(stiff, seed=1)
    said = capsys.readouterr().err
    assert "The simulation will take about" in said and "max_seconds" in said and "The exact solver" in said


@pytest.mark.parametrize(
    ("model", "name"), [(cache(50), "miss_ratio"), (queues(), "mean_response_time"), (sis(), "prevalence")], ids=repr
)
def test_a_loose_precision_is_met_by_the_first_stage(model, name, monkeypatch):
    begun, begin = [], driver.Run._begin
    monkeypatch.setattr(driver.Run, "_begin", lambda self, stage: begun.append(stage) or begin(self, stage))
    result = sim.simulate(model, relative_precision={name: 0.05}, seed=1)
    assert len(begun) == 1 and result.info["precision_met"] and result.trajectory(9).states.size
    assert_near(result.observable(name), exact.solve(model).observable(name).value)


def test_a_trial_is_not_kept_because_its_own_interval_looks_narrow():
    settings = Settings.of(cache(), relative_precision={"miss_ratio": 0.01})
    trial = stages.Stage(1, 32, 1.0, 3.0, trial=True)
    assert stages.to_meet_targets(settings, trial, 0.5, 0.5, 31) is None
    assert stages.to_meet_targets(settings, trial, 0.5, 0.9, 31).stream == 2
    assert stages.to_meet_targets(settings, replace(trial, trial=False), 0.5, 0.9, 31) is None


@pytest.mark.parametrize(
    "model", [cache(), queues(buffer=None), sis(), Supermarket([1, 2], 1, buffer=3, counts=[400, 500])], ids=repr
)
def test_replicas_that_are_summed_side_by_side_give_what_they_give_one_by_one(model, monkeypatch):
    options = {"duration": 500, "replicas": 11, "seed": 1}
    together = sim.simulate(model, **options)
    monkeypatch.setattr(stages, "BLOCK_ENTRIES", 0)
    alone = sim.simulate(model, **options)
    assert together.info["r_hat"] == pytest.approx(alone.info["r_hat"], rel=1e-6)
    for name, estimate in alone.observables.items():
        for part in ("value", "plain", "standard_error"):
            assert getattr(together.observables[name], part) == pytest.approx(getattr(estimate, part), abs=1e-9)
