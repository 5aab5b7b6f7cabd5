"""First passages and split values in summaries, plots and validation."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import hetsim
from hetsim import Comparison, Estimate, InputError, Model, Move, Result, Rule
from hetsim.report.summary.compose import summarise
from hetsim.report.tables import full as tables

DISKS = Model(["up", "down"], [Rule(Move("up", "down")), Rule(Move("down", "up"), rate=100)], "up", counts=[2])


def both(until, times=None):
    passages = (hetsim.first_passage(DISKS, until, times, method=method, seed=1) for method in ("simulation", "exact"))
    return Comparison({passage.result.method: passage.result for passage in passages})


@pytest.mark.parametrize(
    ("until", "times", "answer"),
    [
        ("down >= 2", None, "The mean time until down >= 2 is 51.5."),  # (3 + 100) / 2
        ("down >= 2", [1, 51.5], "The chance that down >= 2 by time 51.5 is 0.63212."),  # nearly 1 - 1 / e
        ("down >= 0", None, "The condition holds at the start."),
        ("down >= 3", None, "The mean time until down >= 3 is inf."),
    ],
)
def test_a_passage_opens_with_its_answer(until, times, answer):
    point = both(until, times)
    summary = summarise(point)
    assert answer in summary.answer
    assert summary.verdict.level == "sound"
    assert tables.comparison_table(point).header[0] == "first passage"
    assert hetsim.validate(point).passed


def test_a_gap_at_an_early_time_is_given_as_a_share_with_that_time():
    point = both("down >= 2", [1, 51.5])
    right = point["exact"].observables["probability"].value
    wrong = replace(point["exact"], observables={"probability": Estimate(right * [3, 1])})
    verdict = summarise(Comparison({**point, "exact": wrong})).verdict
    gap = re.fullmatch(
        r"exact differs from the simulation by up to (\d+)%, in probability \(t = 1\)\.", verdict.sentences[-1]
    )
    assert 150 < int(gap[1]) < 250 and verdict.level == "caution"


def test_the_curve_is_drawn_on_log_axes_with_the_times_that_were_asked():
    passage = hetsim.first_passage(DISKS, "down >= 2", [1e-5, 10], method="exact")
    ax = passage.plot(Figure().subplots())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.lines[-1].get_xydata().tolist() == np.transpose([passage.times, passage.probability.value]).tolist()
    assert "The chance that down &gt;= 2 by time 10" in passage._repr_html_()
    with pytest.raises(InputError, match="holds at the start, so there is no curve"):
        hetsim.first_passage(DISKS, "down >= 0").plot()


@pytest.mark.parametrize("tolerance", ["1%", 0.001])
@pytest.mark.parametrize(
    ("method", "value", "verdict"),
    [
        ("exact", 1.08e-13, "agrees"),
        ("exact", 2e-13, "differs"),
        ("refined", 1e-26, "differs"),
        ("refined", 1e-13, "undecided"),
    ],
)
def test_a_split_value_is_validated_relative_to_itself(method, value, verdict, tolerance):
    info = {"confidence": 0.95, "degrees_of_freedom": 99, "splitting": {"loss": {}}}
    split = Result("simulation", np.empty((0, 2)), "ab", {"loss": Estimate(1e-13, 0.9e-13, 1.1e-13, 5e-15)}, info=info)
    other = replace(split, method=method, observables={"loss": Estimate(value)}, info={})
    (check,) = hetsim.validate(Comparison({"simulation": split, method: other}), tolerance).checks
    assert check.verdict == verdict


def test_two_tiny_values_are_not_said_to_agree():
    exact = Result("exact", np.empty((0, 2)), "ab", {"loss": Estimate(5e-19)})
    refined = replace(exact, method="refined", observables={"loss": Estimate(1e-26)})
    validation = hetsim.validate(Comparison({"exact": exact, "refined": refined}))
    assert (validation.passed, validation.left_out) == (False, ("loss",))
