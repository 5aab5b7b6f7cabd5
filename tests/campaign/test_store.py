import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hetsim
from hetsim import InputError, Move, Rule, Watch
from hetsim.campaign.store import layout
from hetsim.core.results.caveats import Kind, sentence
from hetsim.report.summary.compose import summarise
from tests.helpers import assert_near, study

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture
def stored(here):
    return Path(shutil.copy(FIXTURES / "format-1.h5", "out.h5"))


def test_a_file_of_format_1_opens_whole():
    """The fixture was written by the first release from format-1.toml, and must never be made again."""
    campaign = hetsim.load(FIXTURES / "format-1.h5")
    assert campaign.text == (FIXTURES / "format-1.toml").read_text()
    assert campaign.parameters == [{"model.arrival_rate": 0.9}, {"model.arrival_rate": 0.5}]
    assert {"hetsim", "numpy", "numba", "scipy", "h5py", "created"} <= set(campaign.provenance)
    point = campaign[0]
    lengths = [point[method].observable("mean_queue_length").value[-1] for method in ("exact", "mean_field", "refined")]
    assert_allclose(lengths, [0.9036772, 0.8652093, 0.9073727], atol=1e-7)
    assert all(estimate.caveat is None for result in point.values() for estimate in result.observables.values())
    simulation = point["simulation"]
    assert (simulation.labels, simulation.info["seed"]) == (("slow", "=mid", "fast"), 1)
    paths = np.array([simulation.trajectory(replica).states for replica in range(4)])
    assert_array_equal(np.eye(5)[paths].mean(axis=0), simulation.probabilities)
    assert (simulation.low < simulation.high).all()
    events = simulation.events(3)
    events.initial[events.objects] = events.states
    assert_array_equal(events.initial, paths[3, -1])


def test_files_of_format_2_open_whole():
    """The fixtures were written from the studies that they hold, and must never be made again."""
    steady = hetsim.load(FIXTURES / "format-2.h5")[0]
    assert steady["exact"].response_time(0.99).value == pytest.approx(12.936546, abs=1e-6)
    assert_near(steady["simulation"].response_time(0.99), 12.936546)
    assert steady["simulation"].details["replicas"].shape == (4, 9)
    assert steady["refined"].observables["loss_probability"].caveat is not None
    point = hetsim.load(FIXTURES / "format-2-over-time.h5")[0]
    assert point["exact"].observable("mean_queue_length").value[-1] == pytest.approx(0.9036772, abs=1e-7)
    assert point["exact"].observable("accepted").value[-1] == 0
    finals = [point["simulation"].trajectory(replica).states[-1].mean() for replica in range(20)]
    assert_allclose(point["simulation"].outcome("mean_queue_length", "final").samples, finals)


def test_files_of_format_3_open_whole():
    """The fixtures were written from the studies that they hold, and must never be made again."""
    searched = hetsim.load(FIXTURES / "format-3.h5")
    assert (searched.answer.value, searched.answer.decided) == (4, True)
    assert searched[1]["exact"].response_time(0.99).value == pytest.approx(10.763439, abs=1e-6)
    assert (searched.sensitivity(1).value < 0).tolist() == [True] * 3
    point = hetsim.load(FIXTURES / "format-3-over-time.h5")[0]
    assert_near(point["simulation"].observable("accepted"), point["exact"].observable("accepted").value)
    assert point["simulation"].outcome("accepted", "final").samples.shape == (64,)
    found, truth = (point[method].response_time(0.5) for method in ("simulation", "exact"))
    assert (abs(found.value - truth.value) < 4 * found.standard_error + 1e-4).all()


def test_files_of_format_4_open_whole():
    """The fixtures were written from the studies that they hold, and must never be made again."""
    swept = hetsim.load(FIXTURES / "format-4.h5")
    for point in (swept[0], swept.in_brief()[0]):
        assert point["exact"].summaries()["response_time_p99"].value == pytest.approx(12.936546, abs=1e-6)
        assert point["exact"].meaning("throughput").better == "higher"
        assert point.error("mean_field").value == pytest.approx(0.179, abs=1e-3)
        tail = point["mean_field"].observables["queue_tail"]
        assert {caveat.kind for caveat in tail.caveats} <= set(Kind) - {Kind.OTHER}
        assert sentence(tail.caveats) == tail.caveat
        assert_array_equal(np.any([caveat.where for caveat in tail.caveats], axis=0), tail.marked)
    passage = hetsim.load(FIXTURES / "format-4-passage.h5")[0]
    assert hetsim.Passage(passage["exact"]).mean_time.value == pytest.approx(2**13 - 2 - 12)
    assert_near(hetsim.Passage(passage["simulation"]).mean_time, 2**13 - 2 - 12)
    typed = hetsim.load(FIXTURES / "format-4-types.h5")[0]["simulation"]
    assert_near(typed.observable("mean_response_time", of="long"), 2 / 1.5 / (1 - 0.5))


def test_records_meanings_and_briefs_come_back_as_they_were(here, monkeypatch):
    monkeypatch.setattr(layout, "CHUNK_BYTES", 1)  # a block for each point
    model = {"kind": "supermarket", "service_rates": [1, 1], "arrival_rate": 0.5, "buffer": 4}
    keys = {"model": model, "methods": ["exact", "mean_field"], "sweep": {"model.arrival_rate": [0.3, 0.5, 0.7]}}
    campaign = hetsim.run(keys, "out.h5")
    fresh = hetsim.approx.mean_field(hetsim.Supermarket([1, 1], 0.7, buffer=4))
    stored, brief = campaign[2], campaign.in_brief()[2]
    assert fresh.observables["queue_tail"].caveats
    for result in (stored["mean_field"], brief["mean_field"]):
        assert (result.meanings, result.warnings, result.size) == (fresh.meanings, fresh.warnings, 2)
        for name, estimate in fresh.estimates.items():
            assert_allclose(result.estimates[name].value, estimate.value, atol=1e-12)
            np.testing.assert_equal(result.estimates[name].caveats, estimate.caveats)
    assert brief.errors == stored.errors != {}
    with xarray.open_datatree("out.h5", engine="h5netcdf") as tree:
        assert len(tree["briefs"].data_vars) == 3

    with h5py.File("out.h5", "r+") as file:
        for point in file["points"].values():
            point.clear()
    assert "The best" in summarise(hetsim.load("out.h5")).answer[0]
    assert hetsim.validate("out.h5").checks


def test_format_1_holds_the_resolved_model(stored):
    with h5py.File(stored) as file:
        model = file["points/1/model"]
        service, arrival = json.loads(model.attrs["definition"])["rules"][:2]
        assert model["weights"][service["movers"][0]["weights"]].tolist() == [0.5, 1, 2]
        assert arrival["constant"] == 0.5


def test_the_specification_is_stored_with_each_array_once(here):
    wear, links = np.linspace(1, 2, 20), sparse.eye_array(20, k=1)
    rules = [Rule(Move("up", "down", wear)), Rule(Move("down", "up", wear), Watch("up", links), rate=0.5)]
    model = hetsim.Model(["up", "down"], rules, "up", labels=[f"machine {k}" for k in range(20)])
    hetsim.run({"model": model, "times": [1], "methods": ["mean_field"]}, "out.h5")
    stored = xarray.open_dataset("out.h5", group="points/0/model", engine="h5netcdf")
    specification = json.loads(stored.attrs["specification"])
    breaking, repair = specification["rules"]
    assert breaking["moves"][0]["weights"] == repair["moves"][0]["weights"]
    assert_array_equal(stored[repair["moves"][0]["weights"]["dataset"]], wear)
    assert_array_equal(stored[repair["watches"][0]["weights"]["column"]["dataset"]], range(1, 20))
    assert (repair["rate"], stored[specification["labels"]["dataset"]][3]) == (0.5, "machine 3")


def test_dimension_scales_are_attached_as_hdf5_specifies(here):
    hetsim.run(study(sweep={"model.rates.zipf": np.linspace(0, 1, 52)}, methods=["exact"]), "out.h5")
    with h5py.File("out.h5") as file:
        for group in (file[f"points/{index}/exact"] for index in (0, 49, 51)):
            assert h5py.h5ds.is_attached(group["probabilities"].id, group["state"].id, 1)
            assert not h5py.h5ds.is_attached(group["probabilities"].id, group["object"].id, 1)


def test_every_group_opens_in_xarray(stored):
    tree = xarray.open_datatree(stored, engine="h5netcdf")
    expected = hetsim.load(stored)[0]["simulation"]
    simulation = xarray.open_dataset(stored, group="points/0/simulation", engine="h5netcdf")
    assert_array_equal(simulation.probabilities.sel(object="fast", state="1"), expected.probabilities[:, 2, 1])
    assert_array_equal(
        simulation.observables.sel(part="low", quantity="queue_tail[1]"), expected.observable("queue_tail").low[:, 1]
    )
    assert tree["points/0/simulation/trajectories"].states.dims == ("replica", "snapshot", "individual")


def test_to_xarray_joins_points_and_methods_of_different_sizes(here):
    model = {"kind": "supermarket", "service_rates": {"value": 1, "n": 2}, "arrival_rate": 0.8}
    campaign = hetsim.run(study(model=model, sweep={"model.service_rates.n": [2, 3]}), "out.h5")
    dataset = campaign.to_xarray()
    assert dataset.probabilities.dims == ("point", "estimator", "object", "state")
    assert dataset["model.service_rates.n"].values.tolist() == [2, 3]
    assert (
        dataset.mean_queue_length.sel(point=1, estimator="refined")
        == campaign[1]["refined"].observable("mean_queue_length").value
    )
    assert (
        dataset.probabilities.sel(point=1, estimator="simulation", object=2, state="11")
        == campaign[1]["simulation"].probabilities[2, 11]
    )


def replaced(path, make):
    with h5py.File(path, "r+") as file:
        del file["points/0/exact/probabilities"]
        make(file["points/0/exact"], "probabilities")


def set_attribute(path, name, value):
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value


def virtual(group, name):
    layout = h5py.VirtualLayout((3,), float)
    layout[:] = h5py.VirtualSource("other.h5", "data", (3,))
    group.create_virtual_dataset(name, layout)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b""), "not an HDF5 file"),
        (lambda path: path.write_bytes(path.read_bytes()[:9_000]), "truncated or damaged"),
        (lambda path: h5py.File(path, "w").close(), "not a hetsim result"),
        (lambda path: set_attribute(path, "format_version", 5), "has format 5.*Upgrade"),
        (lambda path: set_attribute(path, "points", "[1]"), "truncated or damaged"),
        (
            lambda path: replaced(path, lambda g, name: g.update({name: h5py.ExternalLink("other.h5", "/")})),
            "points outside",
        ),
        (
            lambda path: replaced(path, lambda g, name: g.create_dataset(name, (3,), "u1", external="other.bin")),
            "points outside",
        ),
        (lambda path: replaced(path, virtual), "points outside"),
        (
            lambda path: replaced(path, lambda g, name: g.create_dataset(name, (10**14,), float, chunks=(8,))),
            "needs about",
        ),
        (lambda path: replaced(path, lambda g, name: g.create_dataset(name, (2,), float)), "truncated or damaged"),
        (lambda path: replaced(path, lambda g, name: None), "truncated or damaged"),
    ],
)
def test_a_bad_result_file_is_refused(stored, spoil, message):
    spoil(stored)
    with pytest.raises(InputError, match=message):
        hetsim.load(stored)[0]


def test_a_replaced_file_is_noticed(here):
    old = hetsim.run(study(), "out.h5")
    hetsim.run(study(), "out.h5", seed=2, overwrite=True)
    with pytest.raises(InputError, match="Load it again"):
        old[0]
