"""Simulated first passages and rare values, against the exact solver."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import sparse

import hetsim
from hetsim import (
    Cache,
    Epidemic,
    Flow,
    InputError,
    Model,
    Move,
    Observable,
    PhaseType,
    Rule,
    Schedule,
    Supermarket,
    Watch,
    exact,
    sim,
)
from hetsim.core.results.caveats import Kind
from hetsim.passage.api import Asked
from hetsim.sim.replicas.workers import StoppedError, hire
from scripts.lib.rare_cases import CASES, POOR_SCORE, disks, four_makes, gallery


def assert_agrees(estimate, truth):
    """Unmarked, and within four standard errors."""
    assert estimate.caveat is None
    assert np.all(
        abs(estimate.value - truth) <= 4 * np.asarray(estimate.standard_error) + 1e-12 * abs(np.asarray(truth))
    )


def sis(**options):
    return Epidemic("SIS", **{"transmission_rate": 2.0, "recovery_rate": 1.0} | options)


def dimers():
    rules = [Rule(Move("free", "bound"), Move("free", "bound"), rate=0.01), Rule(Move("bound", "free"))]
    return Model(["free", "bound"], rules, "free", counts=[11])


def wearing():
    rules = [Rule(Move("up", "down"), duration=PhaseType.erlang(3, mean=30)), Rule(Move("down", "up"), rate=3)]
    return Model(["up", "down"], rules, "up", counts=[6])


def busy_days():
    rules = [
        Rule(Move("up", "down", [1, 2]), rate="0.05 * (1 + sin(t)) * (1 + d)", where={"d": Watch("down")}),
        Rule(Move("down", "up"), rate=2),
    ]
    return Model(["up", "down"], rules, "up", counts=[3, 3])


RING = np.roll(np.eye(7), 1, axis=0) * np.linspace(0.5, 1.5, 7) + np.roll(np.eye(7), -1, axis=0)
PASSAGES = {
    "classes": (four_makes(), "down >= 5", {}),
    "early and late times": (four_makes(), "down >= 5", {"times": [0, 0.002, 1, 1e5]}),
    "not rare": (sis(counts=[30], infected=1), "I >= 15", {}),
    "two movers from one state": (dimers(), "bound >= 8", {}),
    "durations": (wearing(), "down >= 4", {"times": [20]}),
    "a formula of time": (busy_days(), "down >= 5", {"times": [9]}),
    "a network": (sis(transmission_rate=0.15, network=sparse.csr_array(RING), infected=1), "I >= 6", {}),
    "a rival": (gallery("tandem")["tandem"](6), "full >= 1", {"unless": "second == 0"}),
    "a count of jumps": (
        disks([1, 2, 3]).with_observables(repairs=Flow(1, cumulative=True)),
        "repairs >= 9",
        {"times": [0.2]},
    ),
    "a rare extinction is the rival": (sis(counts=[50], infected=25), "I >= 44", {}),
    "a start near the event": (sis(transmission_rate=2.6, counts=[90], infected=28), "S >= 72", {"times": [3_000]}),
    "a deadline and no repairs": (
        Model(["up", "down"], [Rule(Move("up", "down"), rate=0.01)], "up", counts=[40]),
        "down >= 12",
        {"times": [2]},
    ),
    "a long climb": (Supermarket([1.0], 0.4, buffer=60), "longest_queue >= 16", {"times": [100]}),
    "job sizes": (Supermarket([1.0, 2.0], 0.5, buffer=7, job_size=PhaseType.erlang(2)), "longest_queue >= 6", {}),
    "a central dispatcher": (Supermarket([1.0, 2.0, 1.0], 0.5, "idle", buffer=6), "longest_queue >= 6", {}),
    "cores": (Supermarket([1.0, 2.0], 0.9, buffer=9, cores=[2, 1]), "longest_queue >= 8", {}),
    "an unbounded queue": (Supermarket([1.0], 0.8), "longest_queue >= 50", {}),
    "scheduled queues": (
        Supermarket([1.0, 2.0], Schedule([0, 2], [0.2, 0.9]), buffer=7),
        "longest_queue >= 7",
        {"times": [4]},
    ),
    "an LRU cache": (
        Cache(hetsim.zipf(7, 2.0), [3], policy="lru").with_observables(cold=Observable([0, 1], [0, 1, 1, 1, 0, 0, 0])),
        "cold >= 3",
        {},
    ),
}


@pytest.mark.parametrize("name", PASSAGES)
def test_a_simulated_passage_agrees_with_the_exact_one(name):
    model, until, options = PASSAGES[name]
    truth, found = (
        hetsim.first_passage(model, until, **options, method=own, seed=1, max_seconds=30)
        for own in ("exact", "simulation")
    )
    assert "reason" not in truth.info
    for observable, estimate in found.result.observables.items():
        assert_agrees(estimate, truth.result.observables[observable].value)
    if found.times is None:
        median = found.quantile(0.5)
        assert abs(median.value - truth.quantile(0.5).value) <= median.high - median.low


def test_a_fine_precision_shows_no_bias():
    found = hetsim.first_passage(disks([1, 0.3], counts=[10, 10]), "down >= 3", relative_precision=0.01, seed=1)
    assert found.info["thresholds"]
    assert found.mean_time.high / found.mean_time.value < 1.0101
    assert_agrees(
        found.mean_time,
        hetsim.first_passage(disks([1, 0.3], counts=[10, 10]), "down >= 3", method="exact").mean_time.value,
    )


def test_servers_whose_jobs_are_followed_are_run_without_splitting():
    """One core, with a timeout that no job lives to see."""
    queue = Supermarket([1.0], 0.5, buffer=5, timeout=1e3)
    found = hetsim.first_passage(queue, "longest_queue >= 3", seed=1)
    assert found.info["thresholds"] == []
    assert_agrees(found.mean_time, 2 + 6 + 14)


@pytest.mark.parametrize(
    ("model", "name", "times"),
    [
        (gallery("tandem")["tandem"](10), "full", None),
        (Supermarket([1.0], 0.5, buffer=6, counts=[5]), "loss_probability", [0, 4, 5]),
        (Supermarket([1.0], 0.3, buffer=1, choices="all", counts=[25]), "loss_probability", None),
        (
            Supermarket([1.0], 0.3, buffer=7, counts=[3]).with_observables(lost=Flow("loss", cumulative=True)),
            "lost",
            [10],
        ),
    ],
)
def test_simulate_splits_by_itself_for_a_rare_value(model, name, times):
    result = sim.simulate(model, times, relative_precision={name: 0.15}, seed=1)
    assert result.info["precision_met"]
    assert result.info["splitting"][name]["thresholds"]
    assert_agrees(result.observables[name], exact.solve(model, times).observables[name].value)


def test_splitting_is_left_alone_where_it_is_forbidden_or_not_needed():
    farm = Supermarket([1.0], 0.5, buffer=7, counts=[20])
    assert "splitting" not in sim.simulate(farm, relative_precision={"mean_queue_length": 0.01}, seed=1).info
    plain = sim.simulate(farm, relative_precision={"loss_probability": 0.1}, splitting=False, max_seconds=0.3, seed=1)
    assert "splitting" not in plain.info
    assert not plain.info["precision_met"]
    with pytest.raises(InputError, match="name one"):
        sim.simulate(farm, splitting=True)
    with pytest.raises(InputError, match="cannot measure mean_response_time"):
        sim.simulate(farm, relative_precision={"mean_response_time": 0.1}, splitting=True)


def bits(passage):
    return passage.mean_time.value, passage.mean_time.low, passage.info


def test_the_same_bits_for_any_workers_and_after_a_stop():
    expected = bits(hetsim.first_passage(four_makes(), "down >= 4", seed=3, workers=1))
    assert bits(hetsim.first_passage(four_makes(), "down >= 4", seed=3, workers=3)) == expected
    asked = Asked.of(four_makes(), "down >= 4", seed=3)
    with hire(1, None) as workers, pytest.raises(StoppedError):
        stopped = asked.tasks(workers, None, lambda _: len(stopped.results) > 10 and workers.stop.set())
        asked.by_simulation(stopped)
    with hire(2, None) as workers:
        assert bits(hetsim.Passage(asked.by_simulation(asked.tasks(workers, stopped.state())))) == expected


@pytest.mark.slow
def test_the_same_bits_in_other_processes():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        remote = hetsim.first_passage(four_makes(), "down >= 4", seed=3, executor=pool)
    assert bits(remote) == bits(hetsim.first_passage(four_makes(), "down >= 4", seed=3))


def kinds(estimate):
    return {caveat.kind for caveat in estimate.caveats}


def test_a_score_that_ignores_the_likelier_way_is_caught():
    model = disks([1, 1], counts=[10, 10]).with_observables(
        left=Observable("down", [1, 0]), right=Observable("down", [0, 1])
    )
    found = hetsim.first_passage(model, "left >= 6 or right >= 5", score="left", seed=1)
    assert kinds(found.mean_time) == {Kind.POOR_SCORE}


def test_a_rate_that_keeps_changing_is_not_extended_in_silence(monkeypatch):
    """The rates rise for a million units of time, but the runs are told that they settle at once."""
    monkeypatch.setattr("hetsim.passage.api.settling_time", lambda _: 0.01)
    monkeypatch.setattr("hetsim.sim.splitting.stages.MOST_TRIES", 0)
    rules = [
        Rule(Move("up", "down"), rate=Schedule([0, 1e6], [0.01, 1e6], linear=True)),
        Rule(Move("down", "up"), rate=1e3),
    ]
    found = hetsim.first_passage(
        Model(["up", "down"], rules, "up", counts=[6]), "down >= 2", relative_precision=0.3, seed=1
    )
    assert Kind.UNSETTLED_HAZARD in kinds(found.mean_time)


def test_a_rare_common_cause_is_marked():
    failure = Rule(Move("up", "down"), rate="0.001 + 0.5 * storms", where={"storms": Watch("storm")})
    weather = [Rule(Move("calm", "storm"), rate=1e-9, name="shock"), Rule(Move("storm", "calm"))]
    model = Model(
        ["up", "down", "calm", "storm"], [failure, Rule(Move("down", "up")), *weather], ["up", "calm"], counts=[10, 1]
    )
    assert "Rule 'shock' is so unlikely" in hetsim.first_passage(model, "down >= 4", [100], seed=1).caveat


def test_a_quantile_before_the_first_hits_is_marked():
    wear = hetsim.first_passage(Model(["up", "down"], [Rule(Move("up", "down"))], "up", n=40), "down >= 8", seed=1)
    assert wear.quantile(0.5).caveat is None
    with pytest.warns(hetsim.HetsimWarning, match="give times"):
        wear.quantile(1e-6)


def test_an_event_that_a_conserved_sum_forbids_gets_a_plain_answer():
    swap = Rule(Move("out", "in"), Move("in", "out"))
    found = hetsim.first_passage(Model(["out", "in"], [swap], ["in", "out", "out"]), "in >= 2", seed=1, max_seconds=0.2)
    assert (found.probability.value, found.caveat) == (0, None)


def test_a_cap_on_the_time_is_reported():
    with pytest.warns(hetsim.HetsimWarning, match="raise max_seconds"):
        hetsim.first_passage(four_makes(), "down >= 7", relative_precision=1e-4, max_seconds=0.5, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.truth])
def test_the_published_values_lie_near_the_intervals(name):
    assert_agrees(CASES[name].simulated(seed=1)[0], CASES[name].truth)


@pytest.mark.slow
def test_a_blind_score_is_marked_or_right():
    for seed in range(5):
        estimate, _ = POOR_SCORE.simulated(seed)
        assert estimate.caveat or abs(estimate.value - POOR_SCORE.truth) <= 4 * estimate.standard_error
