"""The tables [target] and [sensitivity]: run, stored, resumed, exported and shown."""

import csv
import io
import json

import numpy as np
import pytest

import hetsim
from hetsim import HetsimWarning, InputError
from hetsim.campaign.running import runner
from hetsim.campaign.running.tasks import Solver
from hetsim.campaign.study import sweep
from hetsim.report.pages import page, terminal
from hetsim.report.tables import export

FARM = {"kind": "supermarket", "service_rates": [1.0], "arrival_rate": 0.5, "choices": 1, "counts": [20]}
SPEED_STUDY = {
    "model": FARM,
    "methods": ["mean_field"],
    "sweep": {"model.service_rates.0": {"start": 0.1, "stop": 1.0, "step": 0.05}},
    "target": {"observable": "mean_response_time", "below": 7.5},
}
"""The mean response time is 1 / (speed - 0.5), so 0.65 is the first speed to meet the target."""
SIMULATED = SPEED_STUDY | {"methods": ["simulation", "mean_field"], "simulation": {"seed": 1, "workers": 1}}
TWO_SERVERS = {"kind": "supermarket", "service_rates": {"=old": 1, "new": 2}, "arrival_rate": 0.5, "choices": 1}
SLOPES = {"observable": "mean_queue_length", "parameter": "service_rates"}


@pytest.fixture
def solves(monkeypatch):
    """The methods that are run, with their points' values."""
    calls, run_method = [], Solver._compute

    def counted(self, method, task, report):
        if method != "sensitivity":
            calls.append((method, *task.point.values.values()))
        return run_method(self, method, task, report)

    monkeypatch.setattr(Solver, "_compute", counted)
    return calls


def exported(campaign, write):
    write(campaign, range(len(campaign)), text := io.StringIO(), False)
    return text.getvalue()


def test_a_target_runs_only_the_points_that_it_needs(here, solves, capsys):
    hetsim.run(SPEED_STUDY | {"sensitivity": SLOPES}, "out.h5")
    campaign = hetsim.load("out.h5")
    answer = campaign.answer
    assert (answer.value, answer.decided) == (0.65, True) and answer.estimate.value == pytest.approx(1 / 0.15)
    assert len(solves) <= len(campaign) == len(answer.tried) <= 5
    assert campaign[campaign.answer_point].parameters == {"model.service_rates.0": 0.65}
    assert campaign.sensitivity().value == pytest.approx([-0.5 / 0.15**2], rel=1e-5)

    for highlight in ([], ["throughput"]):
        terminal.print_campaign(campaign, highlight=highlight)
        assert answer.sentence() in " ".join(capsys.readouterr().out.split())
    assert answer.sentence() in page.report_html(campaign, "", "1%")
    assert json.loads(exported(campaign, export.write_json))["answer"]["value"] == 0.65
    rows = list(csv.DictReader(io.StringIO(exported(campaign, export.write_csv))))
    chosen = [row["model.service_rates.0"] for row in rows if (row["quantity"], row["value"]) == ("is answer", "1")]
    assert chosen == ["0.65"]


def test_unstable_candidates_are_points_with_no_result(here, capsys):
    study = SPEED_STUDY | {"sweep": {"model.arrival_rate": [3, 2, 1]}}
    with pytest.warns(HetsimWarning, match="all that were tried are unstable"):
        campaign = hetsim.run(study, "out.h5")
    assert campaign.answer.value is None and not campaign.failures and not any(campaign)
    terminal.print_in_full(campaign)
    assert "no steady state" in capsys.readouterr().out and "unstable" in page.report_html(campaign, "", "1%")


@pytest.mark.slow
def test_a_stopped_search_carries_on_to_the_same_answer(here, solves, monkeypatch):
    whole = hetsim.run(SIMULATED, "whole.h5")
    needed, simulate = list(solves), Solver._simulate
    solves.clear()

    def interrupted(self, *arguments):
        if len(solves) == 2:
            raise KeyboardInterrupt
        return simulate(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Solver, "_simulate", interrupted)
        hetsim.run(SIMULATED, "out.h5")
    stopped = hetsim.load("out.h5")
    assert not stopped.complete and len(stopped.answer.tried) == 1 and not stopped.answer.decided
    solves.clear()
    resumed = hetsim.run(SIMULATED, "out.h5")
    assert sorted(solves) == sorted(needed[1:])
    assert resumed.answer.estimate.value == whole.answer.estimate.value and resumed.answer.value == 0.65
    assert set(resumed[resumed.answer_point]) == {"simulation", "mean_field"}

    def farm(speed):
        return hetsim.Supermarket([speed], 0.5, choices=1, counts=[20])

    speeds = np.arange(2, 21) / 20
    in_python = hetsim.search(farm, speeds, "mean_response_time", below=7.5, seed=1, workers=1)
    assert in_python.estimate.value == whole.answer.estimate.value


@pytest.mark.slow
def test_a_finished_search_is_kept_extended_or_protected(here, solves):
    hetsim.run(SPEED_STUDY, "out.h5")
    solves.clear()
    assert hetsim.run(SPEED_STUDY, "out.h5").answer.value == 0.65 and not solves
    hetsim.run(SPEED_STUDY | {"methods": ["mean_field", "refined"]}, "out.h5")
    assert {method for method, _ in solves} == {"refined"}
    stricter = SPEED_STUDY | {"target": {"observable": "mean_response_time", "below": 3}}
    with pytest.raises(InputError, match=r"target\.below was 7\.5 and is now 3"):
        hetsim.run(stricter, "out.h5")
    with pytest.raises(InputError, match="another study"):
        hetsim.run({"model": FARM}, "out.h5")
    assert hetsim.run(stricter, "out.h5", overwrite=True).answer.value == 0.85


def test_more_time_lets_an_undecided_search_go_on(here):
    hurried = SPEED_STUDY | {"target": SPEED_STUDY["target"] | {"max_seconds": 1e-9}}
    with pytest.warns(HetsimWarning, match="not decided"):
        assert len(hetsim.run(hurried, "out.h5")) == 1
    assert hetsim.run(SPEED_STUDY, "out.h5").answer.decided


def test_a_replay_of_a_trace(here):
    (here / "trace.txt").write_text("a\nb\nc\nd\n" * 50 + "e\nf\ng\nh\n")
    study = {
        "model": {"kind": "cache", "policy": "lru", "rates": {"trace": "trace.txt"}, "lists": [1]},
        "methods": ["replay"],
        "sweep": {"model.lists.0": {"start": 1, "stop": 7}},
        "target": {"observable": "hit_ratio", "above": 0.5},
    }
    assert hetsim.run(study, "out.h5").answer.value == 4
    assert len(runner.dry_run(study)) == 1


@pytest.mark.parametrize("times", [None, [0.5, 2]])
def test_a_sensitivity_is_added_to_a_finished_study(here, solves, capsys, times):
    study = {"model": TWO_SERVERS, "methods": ["mean_field"], "times": times}
    assert hetsim.run(study, "out.h5").sensitivity() is None
    hetsim.run(study | {"sensitivity": SLOPES}, "out.h5")
    assert len(solves) == 1
    campaign = hetsim.run(study | {"sensitivity": SLOPES, "methods": ["mean_field", "refined"]}, "out.h5")
    stored = campaign.sensitivity()
    queues = hetsim.Supermarket([1, 2], 0.5, choices=1, labels=["=old", "new"])
    direct = hetsim.sensitivity(queues, **SLOPES, times=times)
    np.testing.assert_allclose(stored.value, direct.value)
    assert repr(stored) == repr(direct)

    terminal.print_campaign(campaign)
    assert direct.sentence() in " ".join(capsys.readouterr().out.split())
    assert direct.sentence() in page.report_html(campaign, "", "1%")
    (point,) = json.loads(exported(campaign, export.write_json))["points"]
    np.testing.assert_allclose(point["sensitivity"]["elasticity"], direct.elasticity)
    rows = [row for row in csv.DictReader(io.StringIO(exported(campaign, export.write_csv))) if row["object"]]
    assert [float(row["value"]) for row in rows] == pytest.approx([*direct.value.flat, *direct.elasticity.flat])
    assert rows[0]["object"] == "'=old"


def test_a_sensitivity_in_a_number_at_each_point_of_a_sweep(here, capsys):
    slopes = SLOPES | {"parameter": "arrival_rate"}
    study = {"model": FARM, "methods": ["mean_field"], "sweep": {"model.arrival_rate": [0.5, 0.75]}}
    campaign = hetsim.run(study | {"sensitivity": slopes}, "out.h5")
    assert [campaign.sensitivity(point).value for point in (0, 1)] == pytest.approx([4, 16], rel=1e-5)
    terminal.print_campaign(campaign)
    assert "matters most" in capsys.readouterr().out


def test_ranges_in_a_sweep():
    def values(**keys):
        return [point["model.a"] for point in sweep.expand({"model": {"a": keys}})]

    assert values(start=0.1, stop=0.3, step=0.1) == [0.1, 0.2, 0.3]
    assert repr(values(start=5.0, stop=0, step=-2)) == "[5, 3, 1]"
    assert sweep.expand({"times": {"stop": [1]}}) == [{"times.stop": 1}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sweep": {}}, "sweep one key"),
        ({"sweep": {"model.choices": [1, 2], "model.buffer": [3, 4]}}, "in_step"),
        ({"sweep": {"model.buffer": {"start": 9, "stop": 1}}}, "do not lead from 9 to 1"),
        ({"sweep": {"model.buffer": {"stop": 9}}}, "start is missing"),
        ({"sweep": {"model.buffer": {"start": 1, "stop": 1e12}}}, "sweep points"),
        ({"target": {"observable": "thruput", "above": 1}}, "Did you mean 'throughput'"),
        ({"target": {"minimize": "throughput", "below": 1}}, "leave out observable, below and above"),
        ({"target": {"minimize": "throughput", "maximize": "throughput"}}, "either minimize or maximize"),
        ({"target": {"below": 1}}, "give an observable"),
        ({"target": {"observable": "throughput"}}, "either below or above"),
        ({"target": {"observable": "throughput", "abov": 1}}, "Did you mean 'above'"),
        ({"methods": ["simulation"], "simulation": {"precision": {"throughput": 0.1}}}, "its own runs"),
        ({"sensitivity": SLOPES | {"parameter": "choices"}}, "no derivative"),
        ({"sensitivity": {"observable": "throughput"}}, "sensitivity.parameter is missing"),
    ],
)
def test_bad_tables(here, changes, message):
    with pytest.raises(InputError, match=message):
        hetsim.run(SPEED_STUDY | changes, "out.h5")
    assert not list(here.iterdir())


def test_overwriting_a_stopped_search_drops_its_verdicts(here, monkeypatch):
    """The middle candidate's file stays the same, so only the points that were tried show the change."""
    speeds = [0.55, 0.6, 0.62, 0.7, 0.8, 0.9, 1.0]
    for number, speed in enumerate(speeds):
        (here / f"{number}.txt").write_text(f"{speed}\n")
    files = [{"file": f"{number}.txt"} for number in range(len(speeds))]
    study = SPEED_STUDY | {"sweep": {"model.service_rates": files}}
    run_method, tried = Solver._compute, []

    def interrupted(self, method, task, report):
        if len(tried) == 2:
            raise KeyboardInterrupt
        tried.append(task.point.values["model.service_rates"]["file"])
        return run_method(self, method, task, report)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Solver, "_compute", interrupted)
        hetsim.run(study, "out.h5")
    assert tried == ["3.txt", "1.txt"]
    (here / "1.txt").write_text("0.66\n")
    (here / "2.txt").write_text("0.68\n")
    assert hetsim.run(study, "out.h5", overwrite=True).answer.value == {"file": "1.txt"}


def edited_farms(least):
    """Farms of fewer than `least` servers have no waiting room. The middle candidate is the same up to 12."""

    def farm(counts):
        return hetsim.Supermarket([1.0], total_arrival_rate=3, buffer=3 if counts >= least else 1, counts=[counts])

    target = {"observable": "loss_probability", "below": 0.02}
    return {"model": farm, "methods": ["exact"], "sweep": {"model.counts": range(2, 24)}, "target": target}


def test_an_edit_to_any_candidate_that_was_tried_is_noticed(here, solves):
    assert hetsim.run(edited_farms(0), "out.h5").answer.value == 5
    solves.clear()
    assert hetsim.run(edited_farms(0), "out.h5").answer.value == 5 and not solves
    with pytest.raises(InputError, match=r"the model at model.counts = \d is not the one that was run then"):
        hetsim.run(edited_farms(10), "out.h5")
    with pytest.raises(InputError, match="the model is not the one that was run then"):
        hetsim.run(edited_farms(20), "out.h5")
    assert hetsim.run(edited_farms(10), "out.h5", overwrite=True).answer.value == 10


GRID = {"model.service_rates.0": [0.4, 1.0, 0.8], "model.choices": [1, 2]}


def test_the_best_point_of_a_grid(here, solves, capsys):
    study = SPEED_STUDY | {"sweep": GRID, "target": {"minimize": "mean_response_time"}}
    hetsim.run(study, "out.h5")
    campaign = hetsim.load("out.h5")
    assert campaign.answer.decided and campaign.answer.value == {"model.service_rates.0": 1.0, "model.choices": 2}
    assert campaign[campaign.answer_point].parameters == campaign.answer.value
    assert [trial.verdict for trial in campaign.answer.tried[:2]] == ["unstable"] * 2
    terminal.print_campaign(campaign)
    assert campaign.answer.sentence() in " ".join(capsys.readouterr().out.split())
    assert "minimize" in page.report_html(campaign, "", "1%")
    solves.clear()
    assert hetsim.run(study, "out.h5").answer.value == campaign.answer.value and not solves
    with pytest.raises(InputError, match="target.tolerance was not set and is now 0.5"):
        hetsim.run(study | {"target": study["target"] | {"tolerance": 0.5}}, "out.h5")
    highest = hetsim.run(study | {"target": {"maximize": "mean_response_time"}}, "highest.h5")
    assert highest.answer.value == {"model.service_rates.0": 0.8, "model.choices": 1}


def test_a_stopped_selection_carries_on_to_the_pick_of_best(here, solves, monkeypatch):
    def cache(skew):
        return hetsim.RandomCache(hetsim.zipf(10, skew), [3, 3])

    skews, options = [0.8, 0.81, 0.5], {"seed": 1, "duration": 500, "replicas": 8, "control": False}
    goal = {"minimize": "miss_ratio", "tolerance": 0.002}
    study = {"model": cache, "sweep": {"model.skew": skews}, "simulation": options, "target": goal}
    simulate = Solver._simulate

    def interrupted(self, *arguments):
        if len(solves) == 5:
            raise KeyboardInterrupt
        return simulate(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Solver, "_simulate", interrupted)
        hetsim.run(study, "out.h5")
    stored, direct = hetsim.run(study, "out.h5").answer, hetsim.best(cache, skews, **goal, **options)
    assert (stored.value, stored.decided, stored.estimate.value) == (0.81, True, direct.estimate.value)
    assert len(solves) == 1 + sum(trial.runs for trial in direct.tried)
