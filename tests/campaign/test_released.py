"""What the first release left on disk still works. The fixtures were written by it, and must never be made again."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import hetsim
from hetsim.campaign import methods
from tests.helpers import assert_agrees

UNFINISHED = Path(__file__).parent.parent / "fixtures" / "unfinished-1"


@pytest.mark.parametrize("name", ["cache", "queues", "epidemic", "rules"])
def test_a_campaign_that_it_left_unfinished_resumes(name, here, monkeypatch):
    shutil.copytree(UNFINISHED, here, dirs_exist_ok=True)
    before = list(hetsim.load(f"{name}.h5"))
    assert before[-1].pending == ("simulation",)
    monkeypatch.delattr(methods, "solve")  # nothing that was finished is solved again
    campaign = hetsim.run(f"{name}.toml")
    assert campaign.complete and not campaign.failures
    for old, point in zip(before, campaign, strict=True):
        assert_agrees(point["simulation"], point["exact"].probabilities)
        for method in old:
            assert_array_equal(point[method].probabilities, old[method].probabilities)
