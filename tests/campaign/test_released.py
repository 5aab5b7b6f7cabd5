"""What earlier releases left on disk still works. They wrote the fixtures, which must never be made again."""

import shutil
import warnings
from pathlib import Path

import h5py
import pytest
from numpy.testing import assert_array_equal

import hetsim
from hetsim import HetsimWarning, InputError
from hetsim.campaign.running import methods
from hetsim.campaign.store import result_file
from tests.helpers import assert_agrees, assert_identical

FIXTURES = Path(__file__).parent.parent / "fixtures"


def python_study(alpha=0.5, **keys):
    """The study of the fixtures python.h5 and simulated.h5, whose stored keys say nothing of the model."""
    simulation = {"duration": 2e4, "replicas": 4, "trajectories": 1, "seed": 1}
    model = lambda n: hetsim.RandomCache(hetsim.zipf(n, alpha), [2])  # noqa: E731
    return {"model": model, "sweep": {"model.n": [4, 5]}, "simulation": simulation, **keys}


def unfinished(version, name):
    shutil.copytree(FIXTURES / f"unfinished-{version}", ".", dirs_exist_ok=True)
    points = list(hetsim.load(f"{name}.h5"))
    assert points[-1].pending == ("simulation",)
    return points


def assert_kept(before, after):
    """A result that was computed again would have another timing."""
    for method, old in before.items():
        assert after[method].seconds == old.seconds
        assert_array_equal(after[method].probabilities, old.probabilities)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "cache"),
        (1, "queues"),
        (1, "epidemic"),
        (1, "rules"),
        (1, "python"),
        (2, "cache"),
        (2, "rules"),
        (2, "python"),
        *[(3, name) for name in ("cache", "queues", "epidemic", "rules", "python")],
    ],
)
def test_an_unfinished_campaign_resumes(here, recwarn, version, name):
    before = unfinished(version, name)
    campaign = hetsim.run(python_study() if name == "python" else f"{name}.toml", f"{name}.h5")
    assert campaign.complete and not campaign.failures
    assert not [warning for warning in recwarn if "cannot check" in str(warning.message)]
    for old, point in zip(before, campaign, strict=True):
        assert_agrees(point["simulation"], point["exact"].probabilities)
        assert_kept(old, point)


def test_an_unfinished_search_resumes(here):
    shutil.copytree(FIXTURES / "unfinished-3", ".", dirs_exist_ok=True)
    (before,) = hetsim.load("search.h5")
    campaign = hetsim.run("search.toml")
    assert (campaign.answer.value, campaign.answer.decided) == (hetsim.run("search.toml", "new.h5").answer.value, True)
    assert_kept(before, campaign[campaign.parameters.index(before.parameters)])


def test_a_study_that_holds_its_whole_model_needs_no_solve_to_be_recognised(here, monkeypatch):
    unfinished(1, "cache")
    monkeypatch.delattr(methods, "solve")
    assert not hetsim.run("cache.toml").failures


@pytest.mark.parametrize("version", [1, 2, 3])
def test_another_model_in_python_is_refused(here, version):
    before = unfinished(version, "python")
    with pytest.raises(InputError, match="the model at model.n = 4 is not the one that was run then"):
        hetsim.run(python_study(alpha=0.51), "python.h5")
    assert_kept(before[0], hetsim.load("python.h5")[0])


def test_results_that_cannot_be_checked_are_kept_with_a_warning(here):
    before = unfinished(2, "simulated")
    with pytest.warns(HetsimWarning, match="results for 1 of these points.*If you have changed the model"):
        campaign = hetsim.run(python_study(methods=["simulation"]), "simulated.h5")
    assert_kept(before[0], campaign[0])
    with pytest.raises(InputError, match="is not the one"):  # from now on the model is known
        hetsim.run(python_study(alpha=0.51, methods=["simulation"]), "simulated.h5")


@pytest.mark.parametrize(
    ("version", "name", "file", "old", "new", "message"),
    [
        (1, "cache", "cache.toml", "seed = 1", "seed = 2", "simulation.seed was 1 and is now 2"),
        (2, "rules", "rules.toml", "0.7]", "0.8]", r"model.weights.wear was \[0.2, 0.7\]"),
        (
            2,
            "cache",
            "requests.txt",
            "a\nb\na",
            "b\na\na",
            r"model.rates \(requests.txt\) have changed",
        ),
        (1, "epidemic", "edges.txt", "0 2", "0 3", "the model is not the one that was run then"),
    ],
)
def test_a_changed_study_or_file_is_refused(here, version, name, file, old, new, message):
    unfinished(version, name)
    Path(file).write_text(Path(file).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        hetsim.run(f"{name}.toml")


@pytest.mark.parametrize("name", ["format-1.h5", "format-2.h5", "format-2-over-time.h5"])
def test_a_result_file_is_extended_though_the_run_is_stopped_once(here, monkeypatch, name):
    shutil.copy(FIXTURES / name, "out.h5")
    old, said = hetsim.load(FIXTURES / name), []
    hetsim.run(old.study, "out.h5", notify=said.append)
    assert "already holds this study" in said[-1]

    larger = old.study | {"methods": [*old[0], "homogeneous_mean_field"]}
    with monkeypatch.context() as patch, pytest.raises(AttributeError), warnings.catch_warnings(action="ignore"):
        patch.delattr(result_file, "assemble")
        hetsim.run(larger, "out.h5")
    for before, after in zip(old, hetsim.run(larger, "out.h5"), strict=True):
        assert "homogeneous_mean_field" in after
        assert_kept(before, after)
        assert_identical(before["simulation"], after["simulation"])
    with h5py.File("out.h5") as file:
        assert file.attrs["format_version"] == 4


def test_replicas_are_added_to_a_result_file(here):
    study = hetsim.load(shutil.copy(FIXTURES / "format-1.h5", "out.h5")).study
    study["simulation"]["replicas"] *= 2
    extended, fresh = hetsim.run(study, "out.h5"), hetsim.run(study, "fresh.h5")
    assert_identical(extended[0]["simulation"], fresh[0]["simulation"])
