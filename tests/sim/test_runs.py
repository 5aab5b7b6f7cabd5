import _thread
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import hetsim
from hetsim import HetsimWarning, InputError, Supermarket, exact, sim
from hetsim.core.results import intervals
from hetsim.sim.replicas import dispatch
from scripts.lib.coverage import easy, measuring
from tests.helpers import assert_identical, assert_near, cache, queues, sis


@pytest.mark.parametrize(
    "options",
    [
        {"duration": 3e3},
        {"duration": 3e4, "replicas": 1},
        {"times": [1, 30]},
        {"relative_precision": {"probabilities": 0.03}},
    ],
)
@pytest.mark.parametrize("model", [cache(), queues(buffer=None), sis()], ids=repr)
def test_results_depend_on_neither_workers_nor_slices(model, options, monkeypatch):
    first = sim.simulate(model, seed=1, workers=1, **options)
    monkeypatch.setattr(dispatch, "SLICE_SECONDS", 0)
    assert_identical(first, sim.simulate(model, seed=1, workers=3, **options))


def test_a_users_executor_gives_the_same_bits():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_identical(
            sim.simulate(cache(), duration=1e3, seed=1, executor=pool), sim.simulate(cache(), duration=1e3, seed=1)
        )


def test_an_unseeded_run_keeps_its_seed():
    first, second = (sim.simulate(cache(), [5], replicas=50) for _ in range(2))
    assert not np.array_equal(first.probabilities, second.probabilities)
    assert_identical(first, sim.simulate(cache(), [5], replicas=50, seed=first.info["seed"]))


@pytest.mark.parametrize("case", easy.CASES, ids=str)
@pytest.mark.slow
def test_intervals_hold_the_exact_value(case):
    """The quick form of scripts/coverage. Per-object intervals are many a run, so their band is the narrower."""
    seeds = 40
    observable, marked, _, objects = measuring.measure(case, range(seeds))
    assert marked <= 1 / seeds
    assert stats.binom.cdf(round(observable * seeds), seeds, 0.95) > stats.norm.cdf(-3.5)
    assert 0.89 < objects < 0.995


def test_the_control_variate_saves_what_it_reports():
    plain, controlled = (sim.simulate(cache(50), seed=1, control=control) for control in (False, True))
    np.testing.assert_array_equal(controlled.plain, plain.probabilities)
    assert controlled.observable("miss_ratio").plain == plain.observable("miss_ratio").value
    saved = np.square(plain.standard_error).sum() / np.square(controlled.standard_error).sum()
    assert controlled.info["variance_saved"]["probabilities"] == pytest.approx(saved)
    assert saved > 200
    assert (plain.info["control"], controlled.info["control"]) == (False, True)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            sis(outside_rate=0, transmission_rate=3),
            {"duration": 100},
            "No control variate was used, since the chain dies out",
        ),
        (Supermarket([0.5, 1, 2], 0.9, 5, buffer=6), {}, "did not lower the variance"),
        (cache(50), {"warmup": 20}, r"warmup = 20 is too short .* make warmup [\d.e+]+ or more"),
        (cache(50), {"duration": 100}, "duration = 100 is too short .* make duration 622 or more"),
        (cache(50), {"warmup": 0, "duration": 300}, "miss_ratio.* still drifted"),
        (
            cache(),
            {"precision": {"miss_ratio": 1e-10}, "max_seconds": 0.5},
            "miss_ratio was missed.*raise max_seconds",
        ),
        (cache(), {"duration": 1e12, "max_seconds": 0.5}, "cut short"),
        (queues(buffer=200), {"precision": {"loss_probability": 1e-3}, "max_seconds": 0.5}, "never observed"),
    ],
)
def test_reservations_are_raised_and_kept(model, options, message):
    with pytest.warns(HetsimWarning) as caught:
        result = sim.simulate(model, seed=1, **options)
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    with pytest.warns(HetsimWarning, match=message):
        result.announced()


@pytest.mark.parametrize("model", [cache(50), queues(), sis()], ids=repr)
def test_a_default_run_has_no_reservations(model):
    assert not sim.simulate(model, seed=1).warnings


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"precision": {"miss_ratio": 2e-5}}, 2e-5),
        ({"precision": {"miss_ratio": 2e-5}, "replicas": 1}, 2e-5),
        ({"relative_precision": {"miss_ratio": 1e-4}}, 3.52e-5),
        ({"precision": {"miss_ratio": 2e-3}, "times": [10], "control": False}, 2e-3),
        ({"precision": {"miss_ratio": 5e-5}, "times": [10]}, 5e-5),
    ],
)
def test_a_precision_is_met_without_much_to_spare(options, allowed):
    result = sim.simulate(cache(), seed=1, **options)
    estimate = result.observable("miss_ratio")
    assert result.info["precision_met"]
    assert allowed / 3 < np.max(estimate.high - estimate.value) <= allowed
    assert_near(estimate, exact.solve(cache(), options.get("times")).observable("miss_ratio").value)


def test_what_was_never_seen_keeps_an_interval():
    model = Supermarket([1, 1], 0.01, buffer=8)
    early = sim.simulate(model, [0.001], replicas=100, seed=1)
    assert early.probabilities[0, 0, [0, 8]].tolist() == [1, 0]
    assert [early.low[0, 0, 0], early.high[0, 0, 8]] == pytest.approx([0.963, 0.037], abs=1e-3)
    assert early.observable("loss_probability").high[0] == pytest.approx(0.037, abs=1e-3)
    steady = sim.simulate(model, duration=1e3, seed=1)
    assert steady.observed[0, [0, 8]].tolist() == [True, False]
    assert [steady.low[0, 8], steady.high[0, 8]] == [0, 1]
    assert not steady.observable("loss_probability").observed


def test_a_run_in_which_nothing_moved_claims_nothing():
    estimate = sim.simulate(cache(), duration=1e-3, warmup=0, seed=1).observable("miss_ratio")
    assert (estimate.observed, estimate.low, estimate.high) == (False, 0, pytest.approx(1))


def test_any_confidence_level():
    half = {}
    for level in (0.8, 0.99):
        estimate = sim.simulate(cache(), duration=1e3, replicas=11, seed=1, confidence=level).observable("miss_ratio")
        half[level] = (estimate.high - estimate.value) / estimate.standard_error
    assert half == pytest.approx({0.8: 1.372, 0.99: 3.169}, abs=1e-3)  # Student's table, 10 degrees of freedom


def test_a_ratios_interval_covers_with_correlated_noisy_parts():
    samples = np.random.default_rng(1).multivariate_normal([2, 1], [[1, -0.4], [-0.4, 0.5]], (4_000, 12))
    covered = 0
    for top, bottom in samples.transpose(0, 2, 1):
        variances = tuple(part.var(ddof=1) / 12 for part in (top, bottom, top + bottom))
        low, high, _ = intervals.ratio(top.mean(), bottom.mean(), variances, intervals.critical_value(0.95, 11))
        covered += low <= 2 <= high
    assert covered / 4_000 == pytest.approx(0.95, abs=0.012)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": -1}, "duration = -1"),
        ({"duration": 1e30}, "no run could finish"),
        ({"times": [1], "warmup": 1}, "are for the steady state"),
        ({"replicas": 0}, "replicas = 0"),
        ({"seed": -1}, "seed = -1"),
        ({"workers": 0}, "workers = 0"),
        ({"confidence": 95}, "confidence = 95"),
        ({"control": "no"}, "control = 'no'"),
        ({"engine": "tund"}, "Did you mean 'tuned'"),
        ({"trajectories": "some"}, "or 'all'"),
        ({"precision": {"miss": 1e-3}}, "Unknown observable"),
        ({"precision": {"miss_ratio": 1e-3}, "duration": 5}, "give one of them"),
        ({"duration": 1e13, "events": True}, "Keeping the trajectories needs about"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        sim.simulate(cache(), **options)


def test_an_interrupt_ends_the_workers_too():
    sim.simulate(cache(), duration=10)
    before = set(threading.enumerate())
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        sim.simulate(cache(), duration=1e13)
    deadline = time.monotonic() + 30
    while set(threading.enumerate()) - before - {t for t in threading.enumerate() if t.daemon}:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_bar_shows_the_time_left(capsys):
    hetsim.sim.simulate(cache(), duration=1e3, progress=True)
    captured = capsys.readouterr()
    assert "left" in captured.err
    assert not captured.out
