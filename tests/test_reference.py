"""Published values: those of Allmeier and Gast's paper and stored results, and of the rmf_tool repository."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetsim
from hetsim import Comparison, approx, exact, sim
from tests.helpers import assert_agrees, assert_near, cache, cli, queues

SOLVERS = (exact.solve, approx.mean_field, approx.refined)


def errors(model):
    point = Comparison.of(model, *(solve(model) for solve in SOLVERS))
    return point.error("mean_field").value, point.error("refined").value


@pytest.mark.parametrize(
    ("n", "mean_field", "refined", "papers_simulation"),
    [
        (10, 0.01417, 0.001968, 0.00026),
        (20, 0.00745, 0.000493, 0.00043),
        (30, 0.00505, 0.000218, 0.00047),
        (40, 0.00382, 0.000122, 0.00055),
        (50, 0.00307, 0.000077, 0.00055),
    ],
)
def test_cache_error_table(n, mean_field, refined, papers_simulation):
    model = cache(n)
    assert errors(model) == (pytest.approx(mean_field, abs=5e-6), pytest.approx(refined, abs=5e-7))
    simulated = sim.simulate(model, duration=1e8 / 32, seed=1)
    assert Comparison.of(model, simulated, exact.solve(model)).error("simulation").value < min(
        papers_simulation, refined
    )


@pytest.mark.parametrize(("n", "scaled"), [(1_000, 0.1986), (10_000, 0.1988)])
def test_refined_error_at_large_n(n, scaled):
    assert n**2 * errors(cache(n))[1] == pytest.approx(scaled, abs=5e-5)


def test_most_popular_of_eight():
    expected = [
        [0.055852065, 0.127100208, 0.272712021, 0.544335706],
        [0.067598434, 0.144872279, 0.285080609, 0.502448678],
        [0.055686567, 0.128839505, 0.277879519, 0.537594409],
    ]
    model = hetsim.RandomCache(hetsim.zipf(8, 0.5), [2, 2, 2])
    assert_allclose([solve(model).probabilities[0] for solve in SOLVERS], expected, rtol=0, atol=6e-10)


def test_four_objects_over_time():
    expected = [[0.526667859, 0.698881690], [0.492791021, 0.653031807], [0.520084294, 0.689901958]]
    model = hetsim.RandomCache(np.arange(1, 5) ** -0.8, [2], initial=[0, 0, 1, 1])
    assert_allclose([solve(model, [1, 5]).probabilities[:, 0, 1] for solve in SOLVERS], expected, rtol=0, atol=5e-9)


def as_tensors(model):
    """The paper's pairwise form of two-choice, as rmftool's users write it."""
    unilateral, pairwise = np.zeros((3, 5, 5)), np.zeros((3, 3, 5, 5, 5, 5))
    for s in range(4):
        unilateral[:, s + 1, s] = model.service_rates
        for r in range(s, 5):
            pairwise[:, :, s, r, s + 1, r] = model.arrival_rate / 3 * (1 if r == s else 2)
    length = hetsim.Observable(np.arange(5), 1 / 3)
    return hetsim.Model.from_tensors(unilateral, pairwise, initial=[0, 0, 0], observables={"mean_queue_length": length})


@pytest.mark.parametrize("model", [queues(), as_tensors(queues())], ids=["rules", "tensors"])
@pytest.mark.parametrize(
    ("times", "expected"), [([2], [0.9036772, 0.8652093, 0.9073727]), (None, [1.8721344, 2.0433134, 1.7084181])]
)
def test_three_servers(model, times, expected):
    found = [solve(model, times).observable("mean_queue_length").value for solve in SOLVERS]
    assert_allclose(np.ravel(found), expected, rtol=0, atol=6e-8)


@pytest.mark.parametrize(
    ("n", "simulated", "refined"),
    [(10, 2.8003, 2.7513), (20, 2.5662, 2.5520), (30, 2.4917, 2.4855), (50, 2.4350, 2.4324), (100, 2.3931, 2.3925)],
)
def test_equal_servers(n, simulated, refined):
    model = hetsim.Supermarket(np.ones(n), 0.9)
    assert approx.mean_field(model).observable("mean_queue_length").value == pytest.approx(2.3527, abs=5e-5)
    assert approx.refined(model).observable("mean_queue_length").value == pytest.approx(refined, abs=5e-5)
    ours = sim.simulate(model, duration=1e6 / n, seed=1).observable("mean_queue_length")
    assert abs(ours.value - simulated) < 0.002 + 4 * ours.standard_error < 0.015


@pytest.mark.parametrize(
    ("lists", "expected"),
    [([50, 150], [0.699033112, 0.699164925, 0.699033026]), ([500, 1500], [0.472990568, 0.473004090, 0.472990567])],
)
def test_real_trace_from_the_command_line(data, here, lists, expected):
    model = f"kind = 'cache'\nrates = {{ trace = '{data / 'web07.txt.gz'}' }}\nlists = {lists}"
    (here / "web.toml").write_text(f"[model]\n{model}\n[simulation]\nseed = 1\n")
    done = cli("run", "web.toml")
    assert (done.returncode, "Warning" in done.stderr) == (0, False)
    point = hetsim.load("web.h5")[0]
    found = [point[method].observable("miss_ratio").value for method in ("exact", "mean_field", "refined")]
    assert_allclose(found, expected, rtol=0, atol=6e-10)
    assert point["simulation"].info["engine"] == "tuned"
    assert_near(point["simulation"].observable("miss_ratio"), expected[0])


def test_short_warm_up_on_the_real_trace_is_reported(data):
    model = hetsim.RandomCache(hetsim.read_trace(data / "web07.txt.gz"), [500, 1500])
    with pytest.warns(hetsim.HetsimWarning) as caught:
        sim.simulate(model, warmup=1e4, duration=1e5, seed=1)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "warmup = 1e+04 is too short" in messages
    assert "still drifted" in messages


def test_sir_among_10000_people_with_real_contacts(data, here):
    (here / "sir.toml").write_text(f"""
        times = {{ stop = 60, points = 7 }}
        [model]
        kind = "epidemic"
        dynamics = "SIR"
        contacts = {{ file = '{data / "us-contacts-18.csv"}' }}
        counts = {{ file = '{data / "us-ages-18.csv"}', column = 2, total = 10000 }}
        transmission_rate = 0.03
        recovery_rate = 0.2
        infected = 100
        [simulation]
        replicas = 100
        seed = 1
    """)
    assert cli("run", "sir.toml").returncode == 0
    point = hetsim.load("sir.h5")[0]
    assert list(point) == ["simulation", "mean_field", "refined"]
    assert point["refined"].counts.sum() == 10_000
    assert point["refined"].observable("state_shares").value[-1, 2] > 0.5
    assert_agrees(point["simulation"], point["refined"].probabilities)
