"""Caveats as records: their sentences, their places, and the step that merges a run's remedies."""

import numpy as np
import pytest

import hetsim
from hetsim import Estimate, Result, sim
from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.remedies import SIMULATE_LONGER, USE_EXACT, USE_SIMULATION, at_least

SMALL = hetsim.Supermarket([1, 2], 0.5, buffer=3)


def reported(model, whole=(), own=(), notes=()):
    result = Result("simulation", np.empty((0, 2)), ("a", "b"), {"load": Estimate(1.0)})
    return result.with_caveats(model, whole, {"load": own}, notes)


def test_a_part_of_an_estimate_keeps_only_its_own_caveats():
    times = np.array([1e6, 1e6 + 1, 1e6 + 2])
    early = Caveat(Kind.NOISE, "it is noisy", (SIMULATE_LONGER,), times == 1e6 + 1)
    last_entry = Caveat(Kind.FEW_EVENTS, "it is rare", (), np.broadcast_to([False, True], (3, 2)))
    estimate = Estimate(np.ones((3, 2))).with_caveats([early, last_entry], times)
    assert estimate.caveat == (
        "It is noisy (all entries, at time 1000001): simulate for longer; "
        "it is rare (entry 1, at times 1000000 to 1000002)."
    )
    kinds = [[[own.kind for own in estimate.at((time, entry)).caveats] for entry in (0, 1)] for time in (0, 1)]
    assert kinds == [[[], [Kind.FEW_EVENTS]], [[Kind.NOISE], [Kind.NOISE, Kind.FEW_EVENTS]]]
    assert estimate.at((0, 0)).caveat is None


def test_one_cause_is_given_once_for_all_its_places():
    times = np.arange(4.0)
    twice = [Caveat(Kind.ESCAPE, "it may tip", (), times >= first) for first in (3, 1)]
    assert Estimate(times).with_caveats(twice, times).caveat == "It may tip (at times 1 to 3)."


def test_remedies_for_one_setting_agree_on_the_highest():
    whole = [
        Caveat(Kind.SHORT_WARMUP, "a", (at_least("warmup", 1.55),)),
        Caveat(Kind.DRIFTING, "b", (at_least("warmup", 602),)),
    ]
    result = reported(SMALL, whole)
    assert result.warnings == ("A; b: make warmup 602 or more.",)
    assert result.observables["load"].caveat == "A: make warmup 602 or more."


@pytest.mark.parametrize(
    ("least", "text"), [(21.53, "21.6"), (0.1 + 0.2, "0.3"), (1400.2, "1410"), (2.001e9, "2.01e+09")]
)
def test_an_advised_value_is_rounded_up(least, text):
    assert str(at_least("duration", least)) == f"make duration {text} or more"


def test_a_need_for_an_unknown_time_wins():
    notes = [Caveat(Kind.CUT_SHORT, "a", (remedies.more_seconds(seconds),)) for seconds in (5, np.inf)]
    assert reported(SMALL, notes=notes).warnings == ("A; a: leave out max_seconds.",)


def test_a_cap_on_the_time_replaces_every_remedy_that_needs_time():
    whole = [Caveat(Kind.NOT_MIXED, "a", (at_least("duration", 50), USE_EXACT))]
    notes = [Caveat(Kind.CUT_SHORT, "b", (remedies.more_seconds(90),)), Caveat(Kind.NO_CONTROL, "c")]
    assert reported(SMALL, whole, notes=notes).warnings == ("A; b: raise max_seconds to 90 or more.", "C.")


@pytest.mark.parametrize(
    ("model", "offered"),
    [
        (SMALL, (USE_SIMULATION, USE_EXACT)),
        (hetsim.Supermarket([1.0] * 10, 0.5, buffer=3), (USE_SIMULATION, USE_EXACT)),
        (hetsim.Supermarket(np.linspace(1, 2, 40), 0.5, buffer=3), (USE_SIMULATION,)),
        (hetsim.Supermarket([1, 2], 0.5), (USE_SIMULATION,)),
        (hetsim.Supermarket([1, 2], 0.5, buffer=3, choices="all"), (USE_SIMULATION, USE_EXACT)),
    ],
)
def test_the_exact_solver_is_offered_only_if_it_takes_the_model(model, offered):
    caveat = Caveat(Kind.OTHER, "a", (USE_SIMULATION, USE_EXACT))
    assert reported(model, own=[caveat]).observables["load"].caveats[0].remedies == offered
    if USE_EXACT in offered:
        assert hetsim.exact.solve(model).probabilities.size


def test_a_run_that_is_cut_short_gets_one_warning_with_one_remedy():
    slow = hetsim.Supermarket(np.linspace(1, 1.001, 200), arrival_rate=0.999, buffer=300, choices=1)
    with pytest.warns(hetsim.HetsimWarning) as caught:
        result = sim.simulate(slow, seed=1, max_seconds=0.2, control=False, precision={"mean_queue_length": 1e-6})
    assert len(caught) == 1 < len(result.caveats + result.notes)
    (remedy,) = {remedy for caveat in result.caveats + result.notes for remedy in caveat.remedies}
    assert str(remedy).startswith("raise max_seconds to ")
