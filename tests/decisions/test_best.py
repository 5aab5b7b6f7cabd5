"""Picks whose answers are known: made-up Gaussian replicas, and small queues that the exact solver solves."""

import json

import numpy as np
import pytest

import hetsim
from hetsim import Estimate, HetsimWarning, InputError, Model, Move, Observable, Result, Rule
from hetsim.core.results.intervals import critical_value
from hetsim.decisions.choosing.best import best
from hetsim.decisions.choosing.candidates import Candidates
from hetsim.decisions.choosing.selection import Selection
from hetsim.decisions.choosing.targets import Goal

QUICK = {"workers": 1, "duration": 500, "seed": 1, "control": False}
REPLICAS = 16


def pair(speed):
    """Two servers share a speed of 3, and each gets half of the jobs. An even split is best."""
    return hetsim.Supermarket([speed, 3 - speed], 0.5, choices=1)


def machines(repair):
    rules = [Rule(Move("up", "down")), Rule(Move("down", "up"), rate=repair)]
    return Model(["up", "down"], rules, "up", n=5, observables={"working": Observable("up")})


def gaussian_solver(means, seed, shared, caveat=lambda step: None):
    """Each replica of unit length has variance 1, of which the part `shared` is common to all the candidates."""

    def solve(step):
        common, own = (
            np.random.default_rng([seed, step.run, key]).normal(size=REPLICAS) for key in (0, 1 + step.position)
        )
        length = step.length or 1.0
        replicas = means[step.position] + (shared**0.5 * common + (1 - shared) ** 0.5 * own) / length**0.5
        value, error = replicas.mean(), replicas.std(ddof=1) / REPLICAS**0.5
        margin = critical_value(step.confidence, REPLICAS - 1) * error
        estimate = Estimate(
            value, value - margin, value + margin, error, caveat=caveat(step), marked=bool(caveat(step))
        )
        info = {"duration": length, "replicas": REPLICAS, "degrees_of_freedom": REPLICAS - 1, "relaxation_time": 1e-3}
        details = {"replicas": replicas[:, None]}
        return Result("simulation", np.zeros((0, 1)), ("a",), {"g": estimate}, info=info, details=details)

    return solve


def selection_of(size, tolerance=0.25, confidence=0.95):
    pool = Candidates(range(size), int, Goal.of("g"), "simulation", None, 0, {})
    return Selection.of(pool, tolerance, confidence, None)


def finished(selection, solve):
    while step := selection.next_step():
        selection.take(step, solve)
    return selection.answer()


def test_the_confidence_holds_where_all_the_others_are_just_too_bad():
    """Picking by the first runs alone would be wrong half of the time."""
    means = 100 + np.array([0.26, 0.26, 0, 0.26, 0.26])
    picks = [finished(selection_of(5, confidence=0.9), gaussian_solver(means, seed, 0)) for seed in range(100)]
    assert all(pick.decided for pick in picks)
    assert sum(pick.value != 2 for pick in picks) <= 10


def test_the_effort_goes_to_the_close_candidates_and_common_numbers_lower_it():
    means = 100 + np.array([3, 0.1, 0, 0.1, 5, 4])
    apart, paired = (finished(selection_of(6), gaussian_solver(means, 1, shared)) for shared in (0, 0.9))
    assert [trial.runs > 1 for trial in apart.tried] == [False, True, True, True, False, False]
    assert sum(trial.length for trial in paired.tried) < sum(trial.length for trial in apart.tried) / 2


def test_a_stored_selection_carries_on_to_the_same_pick():
    solve = gaussian_solver(100 + np.array([0.3, 0.1, 0, 0.2]), 2, 0.5)
    stopped, resumed = selection_of(4), selection_of(4)
    for _ in range(6):
        stopped.take(stopped.next_step(), solve)
    assert not stopped.answer().decided and "might still beat it" in stopped.answer().caveat
    resumed.restore(json.loads(json.dumps(stopped.state())))
    assert finished(resumed, solve).table() == finished(selection_of(4), solve).table()


@pytest.mark.parametrize(("cured_at", "decided"), [(2, True), (99, False)])
def test_a_marked_candidate_is_run_for_longer_but_not_for_ever(cured_at, decided):
    def caveat(step):
        return "It rests on few events." if step.position == 0 and step.run < cured_at else None

    pick = finished(selection_of(2), gaussian_solver([109, 100], 1, 0, caveat))
    assert (pick.value, pick.decided, pick.tried[0].runs) == (1, decided, 3 if decided else 6)
    assert decided or "few events" in pick.caveat


@pytest.mark.parametrize("method", ["simulation", "mean_field"])
def test_the_even_split_is_best_and_an_unstable_one_is_worst(method):
    options = QUICK if method == "simulation" else {}
    pick = best(pair, [0.25, 1, 1.5, 2.25], minimize="mean_response_time", method=method, **options)
    assert (pick.value, pick.decided) == (1.5, True)
    assert pick.estimate.value == pytest.approx(1, rel=0.05)
    assert [row[-1] for row in pick.table()[1]] == ["unstable", "worse", "the pick", "worse"]
    assert "candidate 1.5 has the lowest mean_response_time" in repr(pick) and "where 1 gives" in repr(pick)
    assert "Left out as unstable: candidate 0.25." in repr(pick) and ("±" in repr(pick)) == (method == "simulation")


def test_over_time_a_candidate_is_judged_at_its_worst():
    pick = best(machines, [1, 4, 2], maximize="working", times=[0.2, 3], tolerance=0.2, seed=1, workers=1)
    assert (pick.value, pick.decided) == (4, True)
    assert pick.found.worst.value == pytest.approx(4, abs=0.1) and pick.estimate.value.shape == (2,)


def test_it_warns_when_it_has_no_pick_or_no_time():
    with pytest.warns(HetsimWarning, match="all that were tried are unstable"):
        assert best(pair, [0.1, 0.2], minimize="mean_response_time").value is None
    with pytest.warns(HetsimWarning, match="not yet solved: raise max_seconds"):
        assert not best(pair, [1, 1.5], minimize="throughput", method="mean_field", max_seconds=1e-9).decided


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either minimize or maximize"),
        ({"minimize": "throughput", "maximize": "throughput"}, "either minimize or maximize"),
        ({"minimize": "latency"}, "Unknown observable 'latency'"),
        ({"minimize": "throughput", "tolerance": 0}, "tolerance"),
        ({"minimize": "throughput", "tolerance": "1"}, "a share such as '1%'"),
        ({"minimize": "throughput", "precision": {"throughput": 0.1}}, "leave precision out"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        best(pair, [1, 1.5], **arguments)
