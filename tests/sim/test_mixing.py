"""A steady-state run that has not mixed is lengthened, or says so."""

import itertools
import time
import warnings

import numpy as np
import pytest

import hetsim
from hetsim import Comparison, HetsimWarning, Supermarket, approx, exact, sim
from hetsim.campaign.store import journal
from hetsim.campaign.store.parts import WriteError
from hetsim.sim.planning import preparation, scales, stages
from hetsim.sim.replicas import dispatch
from hetsim.support import clock
from scripts.lib.coverage.hard import two_wells
from tests.helpers import assert_agrees, assert_identical, assert_near, assert_same_campaign, cache, queues, study


@pytest.mark.slow
def test_a_nearly_unstable_server_gets_the_time_that_it_needs():
    result = sim.simulate(Supermarket([0.27, 3.73], 0.5), seed=1)
    truth = exact.solve(Supermarket([0.27, 3.73], 0.5, buffer=300)).observable("mean_queue_length").value
    assert result.info["mixed"]
    assert_near(result.observable("mean_queue_length"), truth)


def test_replicas_start_in_both_wells_and_run_until_they_agree():
    model = two_wells(40, 24, lean=1.05)
    result = sim.simulate(model, seed=1)
    assert result.info["mixed"]
    assert_near(result.observable("share"), exact.solve(model).observable("share").value)


def test_the_warmup_outlasts_the_passage_between_wells():
    """The mean field relaxes in one unit of time. The chain takes far longer to die out, or to start again."""
    model = hetsim.Epidemic("SIS", transmission_rate=2, recovery_rate=1, outside_rate=1e-4, counts=[25], infected=12)
    sick = np.arange(26)
    rates = np.diag(((25 - sick) * (1e-4 + 2 * sick / 25))[:-1], 1) + np.diag(sick[1:], -1)
    gap = np.sort(abs(np.linalg.eigvals(rates - np.diag(rates.sum(axis=1)))))[1]
    result = sim.simulate(model, seed=1)
    assert result.info["warmup"] > 10 / gap
    assert_near(result.observable("prevalence"), exact.solve(model).observable("prevalence").value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "replicas disagree on share"),
        ({"precision": {"share": 0.5}}, "replicas disagree on share"),
        ({"warmup": 100, "duration": 500}, "never reached"),
        ({"replicas": 1}, "never reached"),
    ],
)
def test_wells_that_are_never_left_are_reported(options, cause, monkeypatch):
    monkeypatch.setattr(stages, "LONGEST_RETRY", 0)
    monkeypatch.setattr(stages, "LONGEST_REPLICA", 1.25e-3)
    model = two_wells(200, 180)
    with pytest.warns(HetsimWarning) as caught:
        result = sim.simulate(model, seed=1, **options)
    assert cause in str(caught[0].message)
    assert cause in result.observables["share"].caveat
    assert not result.info.get("precision_met")
    assert result.trajectory(0).states.size
    validation = hetsim.validate(Comparison.of(model, result, approx.refined(model)), 1.0)
    assert (validation.passed, validation.checks[0].verdict) == (False, "not mixed")


def test_wells_that_absorb_are_weighted_from_the_start():
    model = two_wells(12, 7, noise=0)
    result = sim.simulate(model, replicas=1_000, seed=1)
    assert result.caveat is None
    assert_near(result.observable("share"), exact.solve(model).observable("share").value)


def test_an_estimate_from_few_events_is_marked_and_left_out_by_name():
    model = Supermarket([1.0] * 10, 0.7, buffer=8)
    with warnings.catch_warnings(action="error"):
        result = sim.simulate(model, seed=1)
    with pytest.warns(HetsimWarning, match="few independent events"):
        loss = result.observable("loss_probability")
    assert loss.high - loss.value > 1.2 * (loss.value - loss.low)
    assert result.observable("mean_queue_length").caveat is None
    validation = hetsim.validate(Comparison.of(model, result, exact.solve(model)))
    assert validation.passed
    assert "Left out as too rare to measure: loss_probability" in validation.summary()


def test_a_pause_is_not_counted_against_the_cap(monkeypatch):
    calls = itertools.count()
    monkeypatch.setattr(clock, "monotonic", lambda: time.monotonic() + 1e4 * (next(calls) > 2))
    paused = sim.simulate(cache(), precision={"miss_ratio": 2e-5}, seed=1)
    monkeypatch.undo()
    assert paused.info["precision_met"]
    assert_identical(paused, sim.simulate(cache(), precision={"miss_ratio": 2e-5}, seed=1))


def test_a_simulation_does_not_wait_for_the_mean_field(monkeypatch):
    monkeypatch.setattr(scales, "MEAN_FIELD_SECONDS", 0)
    with pytest.warns(HetsimWarning, match="mean field would take too long"):
        result = sim.simulate(queues(), seed=1)
    assert_agrees(result, exact.solve(queues()).probabilities)


@pytest.mark.parametrize(("first", "later"), [(1e12, 1), (1, 1e12)])
def test_a_resumed_run_keeps_the_choices_that_it_began_with(here, monkeypatch, first, later):
    def stop_at_the_third(self, state, saves=itertools.count(), save=journal.PartsJournal.save):  # noqa: B008
        save(self, state)
        if next(saves) == 3:
            raise WriteError

    monkeypatch.setattr(preparation, "memory_limit", lambda: first)
    whole = hetsim.run(study(), "whole.h5")
    monkeypatch.setattr(journal, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(dispatch, "SLICE_SECONDS", 0)
    monkeypatch.setattr(journal.PartsJournal, "save", stop_at_the_third)
    with pytest.raises(WriteError):
        hetsim.run(study(), "out.h5")
    monkeypatch.setattr(preparation, "memory_limit", lambda: later)
    assert_same_campaign(hetsim.run(study(), "out.h5"), whole)
    assert whole[0]["simulation"].info["control"] == (first > 1)
