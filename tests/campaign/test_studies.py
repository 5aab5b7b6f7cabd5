import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetsim
from hetsim import InputError, approx, exact, sim
from hetsim.campaign.running import runner
from hetsim.support import examples
from tests.helpers import assert_identical, cache, study

MODEL = study()["model"]


@pytest.mark.parametrize("path", sorted(examples.FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_sound(path):
    assert all(entry.cost.seconds > 0 and entry.point.methods for entry in runner.dry_run(path))


@pytest.mark.parametrize(
    "keys", [{"simulation": {"events": True}}, {"times": [0, 3], "simulation": {"duration": None, "events": True}}]
)
def test_a_stored_study_equals_the_same_calls_in_python(here, keys):
    point, model, times = hetsim.run(study(**keys), "out.h5")[0], cache(), keys.get("times")
    options = {name: value for name, value in study(**keys)["simulation"].items() if value}
    assert_identical(point["simulation"], sim.simulate(model, times, **options))
    for method, solve in (("mean_field", approx.mean_field), ("refined", approx.refined), ("exact", exact.solve)):
        assert_identical(hetsim.load("out.h5")[0][method], solve(model, times))
    assert [path.name for path in here.iterdir()] == ["out.h5"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"metods": []}, "Unknown key 'metods'. Did you mean 'methods'"),
        ({"simulation": {"replica": 3}}, "Unknown key 'simulation.replica'. Did you mean 'replicas'"),
        ({"simulation": {"replicas": 2.5}}, "simulation: replicas = 2.5"),
        ({"methods": ["refine"]}, "Did you mean 'refined'"),
        ({"model": {**MODEL, "kind": "cash"}}, "Did you mean 'cache'"),
        ({"model": {"kind": "cache", "lists": [1]}}, "model.rates is missing"),
        ({"model": {**MODEL, "rates": {"zipff": 1, "n": 9}}}, "Did you mean 'zipf'"),
        ({"model": {**MODEL, "rates": {"zipf": -1, "n": 9}}}, "model.rates: zipf = -1"),
        ({"model": {**MODEL, "rates": {"file": "absent.csv"}}}, "model.rates: .*absent.csv does not exist"),
        ({"model": {**MODEL, "rates": "__import__('os')"}}, "give numbers"),
        ({"times": {"stop": 5, "points": 10**9}}, "output times is past the limit"),
        ({"sweep": {"model.rates.n": [10, 5]}}, r"At model.rates.n = 5: model: lists = \[3, 3\]"),
        ({"sweep": {"model.list": [[1]]}}, "Did you mean 'lists'"),
        ({"sweep": {"model.lists.5": [1]}}, "there is no '5'"),
        ({"sweep": {"rates.n": [10]}}, "under model, simulation or times"),
        ({"sweep": {"model.rates.n": [10, 10.0]}}, "a value twice"),
        ({"sweep": {"model.rates.n": [10, 11], "model.rates.zipf": [1], "in_step": True}}, "as many values"),
        ({"sweep": {"model.rates.n": range(1000), "model.rates.zipf": range(1000)}}, "1,000,000 sweep points"),
        ({"simulation": {"duration": 1e13, "events": True}}, "The results would take about"),
        (
            {"methods": ["exact"], "model": {"kind": "supermarket", "service_rates": [2], "arrival_rate": 1}},
            "'exact' cannot run",
        ),
    ],
)
def test_a_bad_study_is_refused_before_any_work(here, keys, message):
    with pytest.raises(InputError, match=message):
        hetsim.run(study(**keys), "out.h5")
    assert not list(here.iterdir())


def test_a_default_method_that_does_not_apply_is_skipped_first(here):
    said = []
    model = {"kind": "supermarket", "service_rates": [1, 2], "arrival_rate": 1}
    point = hetsim.run(
        study(model=model), "out.h5", notify=lambda message: said.append((message, (here / "out.h5").exists()))
    )[0]
    assert said == [(f"Skipping exact: {point.skipped['exact']}", False)]
    assert (list(point), point.reference) == (["simulation", "mean_field", "refined"], "simulation")
    assert point.error("refined").noise > 0


def test_grids_and_steps(here):
    sweep = {
        "model": {"rates": {"n": [10, 12]}, "lists.0": [2, 4]},
        "model.rates.zipf": [0, 1],
        "in_step": ["model.rates.n", "model.lists.0"],
    }
    campaign = hetsim.run(study(sweep=sweep, methods=["exact"]), "out.h5")
    assert [list(values.values()) for values in campaign.parameters] == [[10, 2, 0], [10, 2, 1], [12, 4, 0], [12, 4, 1]]
    assert_identical(campaign[-1]["exact"], exact.solve(hetsim.RandomCache(hetsim.zipf(12, 1), [4, 3])))


def test_a_sweep_over_a_python_model(here):
    campaign = hetsim.run(study(model=cache, sweep={"model.n": [10, 20]}, methods=["refined"]), "out.h5")
    assert_identical(campaign[1]["refined"], approx.refined(cache(20)))
    with pytest.raises(InputError, match="the model is not the one"):
        for alpha in (0.5, 0.6):
            hetsim.run(study(model=cache(alpha=alpha), methods=["exact"]), "one.h5")


def test_rules_with_weights_and_a_network_from_files(here):
    (here / "in").mkdir()
    (here / "in/people.csv").write_text("name;Recovery rate\na;1,5\nb;1\nc;0,5")
    (here / "in/edges.txt").write_text("a b\nb c")
    (here / "in/own.toml").write_text(
        """
        times = [1]
        methods = ["exact", "homogeneous_refined"]
        [model]
        kind = "rules"
        states = ["S", "I"]
        initial = { I = 1, S = 2 }
        weights.recovery = { file = "people.csv", column = "recovery_rate", labels = "name" }
        observables.sick = { values = "I" }
        [[model.rules]]
        rate = 2
        moves = [{ from = "S", to = "I" }]
        watches = [{ states = "I", matrix = { edges = "edges.txt" } }]
        [[model.rules]]
        moves = [{ from = "I", to = "S", weights = "recovery" }]
        """.replace("\n", "\r\n"),
        encoding="utf-16",
    )
    point = hetsim.run("in/own.toml")[0]
    model = hetsim.Epidemic("SIS", transmission_rate=2, recovery_rate=[1.5, 1, 0.5], network=[(0, 1), (1, 2)])
    assert_allclose(point["exact"].probabilities, exact.solve(model, [1]).probabilities)
    assert_allclose(point["homogeneous_refined"].probabilities, approx.refined(model.homogeneous(), [1]).probabilities)
    assert point["exact"].labels == ("a", "b", "c")
    assert point["exact"].observable("sick").value == pytest.approx(np.sum(point["exact"].probabilities[..., 1]))


def test_classes_too_large_to_simulate_are_still_approximated(here):
    model = {"kind": "supermarket", "service_rates": [1, 2], "arrival_rate": 1, "counts": [10**9, 10**9]}
    point = hetsim.run({"model": model}, "out.h5")[0]
    assert (list(point), list(point.skipped)) == (["mean_field", "refined"], ["simulation", "exact"])
