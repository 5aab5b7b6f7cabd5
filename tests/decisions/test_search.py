"""Searches whose answers are known: Erlang's loss formula, independent queues, and replays."""

import dataclasses
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core import event

import hetsim
from hetsim import Estimate, HetsimWarning, InputError, Result, search
from hetsim.decisions.choosing.answer import Answer
from hetsim.decisions.choosing.bisection import Bisection
from hetsim.decisions.choosing.candidates import Candidates, Step
from hetsim.decisions.choosing.searching import Search
from hetsim.decisions.choosing.targets import Target
from hetsim.inputs.requests import traces
from hetsim.models.cache.stack_distances import StackDistances
from hetsim.support import clock

QUICK = {"workers": 1, "replicas": 8, "duration": 2000}


def erlang_b(lines, load):
    blocking = 1.0
    for line in range(1, lines + 1):
        blocking = load * blocking / (line + load * blocking)
    return blocking


def exchange(lines, load=10):
    return hetsim.Supermarket(np.ones(lines), load / lines, choices="all", buffer=1)


def farm(servers):
    """Independent queues that share 40 jobs a second, so that the mean response time is 1 / (1 - 40 / servers)."""
    return hetsim.Supermarket([1.0], 40 / servers, choices=1, counts=[servers])


def result_of(value, half_width=None, caveat=None, length=1.0):
    ends = () if half_width is None else (value - half_width, value + half_width)
    estimate = Estimate(np.float64(value), *ends, caveat=caveat, marked=caveat and np.True_)
    info = {} if half_width is None else {"duration": length}
    return Result("exact", np.zeros((0, 1)), ("a",), {"g": estimate}, info=info, seconds=1e-3 * length)


def bisected(size, solve, guess=None, seconds=1e3):
    """The answer for "g at most 0", where `solve` gives the result of each step."""
    bisection = Bisection(Target.of("g", below=0), size, guess=guess)
    while step := bisection.next_step(seconds):
        trial = bisection.target.judge(step.position, step.position, solve(step))
        bisection.trials[step.position] = type(trial)(**vars(trial) | {"runs": step.run + 1})
    return Answer.of(bisection, range(size), "simulation")


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.sampled_from([1, 2, 3, 7, 8, 200, 255]), st.data())
def test_any_answer_is_found_from_any_guess_with_few_solves(size, data):
    first, guess = data.draw(st.integers(0, size)), data.draw(st.none() | st.integers(0, size - 1))
    answer = bisected(size, lambda step: result_of(first - step.position), guess)
    assert answer.decided and answer.value == (first if first < size else None)
    assert len(answer.tried) <= (2 if guess == first else 12)


def test_the_confidence_holds_over_all_looks():
    """A candidate lies just on the wrong side, so that any look at it that says "meets" is an error."""
    from scipy.stats import norm

    random, wrong = np.random.default_rng(0), 0

    def noisy(step):
        length = step.length or 1.0
        error = length**-0.5
        value = 3 * (20 - step.position) + 1e-9 + error * random.normal()
        return result_of(value, error * norm.ppf((1 + step.confidence) / 2), length=length)

    for _ in range(200):
        answer = bisected(40, noisy, guess=20, seconds=1e6)
        wrong += answer.decided and answer.value != 21
    assert wrong <= 4  # looks at a plain 95% would be wrong about 25 times


def test_a_candidate_on_the_bound_is_bracketed():
    answer = bisected(200, lambda step: result_of(77 - step.position, 0.5, length=step.length or 1))
    assert not answer.decided and answer.between == (77, 78) and len(answer.tried) <= 12
    assert "the answer lies between 77 and 78" in repr(answer) and "too close" in answer.caveat


def test_only_the_two_that_settle_the_answer_must_be_unmarked():
    def marked_at(positions):
        return bisected(
            200, lambda step: result_of(50.5 - step.position, caveat="Odd." * (step.position in positions) or None)
        )

    assert marked_at(range(60, 200)).decided
    for position in (50, 51):
        answer = marked_at([position])
        assert (answer.value, answer.decided) == (51, False) and "Odd." in answer.caveat


def test_values_that_are_not_monotone_are_reported():
    with pytest.warns(HetsimWarning, match="not monotone"):
        answer = search(lambda size: result_of(abs(size - 30)), range(100), "g", below=1)
    assert not answer.decided and answer.between == (0, None)


def test_finished_results_are_bisected_once():
    built = []
    answer = search(lambda size: built.append(size) or result_of(77 - size), range(200), "g", below=0)
    assert answer.value == 77 and sorted(built) == [trial.candidate for trial in answer.tried]


def test_a_list_in_the_wrong_order_gives_its_first_candidate():
    answer = search(lambda size: result_of(size), range(100), "g", below=5)
    assert (answer.value, answer.decided) == (0, True)


@pytest.mark.parametrize("method", ["mean_field", "refined"])
def test_unstable_candidates_fail(method):
    answer = search(farm, range(1, 70), "mean_response_time", below=5.5, method=method)
    assert (answer.value, answer.decided) == (49, True)
    assert answer.estimate.value == pytest.approx(49 / 9, rel=1e-6)
    assert "unstable" in [trial.verdict for trial in answer.tried]
    assert "49 is the first with mean_response_time at most 5.5: it gives 5.4444, where 48 gives 6" in answer.sentence()
    assert {"unstable", "answer"} <= {text.get_text() for text in answer.plot().get_legend().texts}


def test_it_says_when_no_candidate_meets_the_target():
    with pytest.warns(
        HetsimWarning, match="no candidate has mean_response_time at most 1: the nearest is candidate 99"
    ):
        answer = search(farm, range(60, 100), "mean_response_time", below=1, method="mean_field")
    assert answer.value is answer.estimate is None and answer.decided


@pytest.mark.parametrize(("initial", "caveat"), [(0, False), (30, True)])
def test_a_queue_that_is_too_long_while_it_fills_up_surely_fails(initial, caveat):
    """At load 1.2 the queue takes 300 units of time to fill. One that began with jobs might as well be draining."""

    def queue(speed):
        return hetsim.Supermarket([speed], 1.2, buffer=60, initial=initial)

    short = {"warmup": 50, "duration": 50, "control": False, "workers": 1}
    pool = Candidates.of(queue, [1.0], Target.of("mean_queue_length", below=5), "simulation", None, 1, short)
    trial = pool.trial(Step(0, 0, None, 0.95), pool.solve)
    assert trial.estimate.caveat and not trial.meets and (trial.caveat is not None) == caveat


def test_a_first_run_gets_seconds_however_high_the_cap():
    pool = Candidates.of(farm, range(41, 241), Target.of("throughput", above=1), "simulation", None, 1, {})
    assert all(1 < Search.of(pool, 0.95, cap).next_step().max_seconds < 10 for cap in (None, 3600))


def single_queue(buffer):
    """At load 1/2 a job is lost with the chance 1 / (2^(buffer + 1) - 1)."""
    return hetsim.Supermarket([2.0], 1.0, buffer=buffer)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_the_first_level_that_takes_a_million_units_of_time_to_reach(method):
    """The mean time to first reach k jobs is 2^(k + 1) - k - 2."""
    options = {"until": lambda level: f"longest_queue >= {level}", "method": method, "seed": 1, "workers": 1}
    answer = search(lambda _: single_queue(40), range(12, 27), "mean_time", above=1.5e6, **options)
    assert (answer.value, answer.decided) == (20, True)
    assert answer.estimate.value == pytest.approx(2**21 - 22, rel=0.3)
    pick = hetsim.best(lambda _: single_queue(40), [12, 14, 13], maximize="mean_time", tolerance="20%", **options)
    assert (pick.value, pick.decided, "±" in repr(pick)) == (14, True, method == "simulation")


@pytest.mark.slow
def test_the_smallest_buffer_for_a_loss_below_one_in_a_billion():
    answer = search(single_queue, range(1, 45), "loss_probability", below=1.3e-9, seed=1, workers=1)
    assert (answer.value, answer.decided) == (29, True)


@pytest.mark.parametrize(
    ("observable", "options", "message"),
    [
        ("throughput", {}, "Unknown figure of a first passage: 'throughput'"),
        ("mean_time", {"times": [1]}, "leave times out"),
        ("mean_time", {"method": "refined"}, "Unknown method of first_passage"),
        ("mean_time", {"duration": 5}, "Unknown option"),
    ],
)
def test_bad_passages(observable, options, message):
    with pytest.raises(InputError, match=message):
        search(single_queue, [5, 6], observable, above=1, until="longest_queue >= 5", **options)


def test_a_range_that_is_too_long_to_count():
    with pytest.raises(InputError, match="is too long: end the range"):
        search(farm, range(1, 10**30), "mean_response_time", below=2)


def test_a_value_that_misses_by_one_percent_of_its_distance_from_one_fails():
    results = [result_of(1 - miss) for miss in (5.05e-8, 4.95e-8)]
    assert search(results.__getitem__, range(2), "g", above=1 - 5e-8).value == 1


def test_the_sentence_tells_a_value_from_the_bound():
    results = [result_of(1 - 10.0**-digits) for digits in (6, 8)]
    answer = search(results.__getitem__, range(2), "g", above=0.9999999)
    assert "at least 0.9999999: it gives 0.99999999, where 0 gives 0.999999." in answer.sentence()


def test_a_percentile():
    """The response time is exponential with rate 1 - 40 / servers."""
    answer = search(farm, range(60, 200), "response_time_p99.9", below=12, method="mean_field")
    assert answer.value == np.ceil(40 / (1 - np.log(1000) / 12))


def test_over_time_the_target_holds_at_every_time():
    def outbreak(recovery):
        return hetsim.Epidemic("SIR", transmission_rate=3, recovery_rate=recovery, counts=[10**6], infected=1000)

    times, rates = np.linspace(0, 20, 101), np.linspace(0.5, 2.5, 21)
    peaks = 1 - rates / 3 * (1 + np.log(0.999 * 3 / rates))
    answer = search(outbreak, rates, "prevalence", below=0.1, method="mean_field", times=times)
    assert answer.decided and answer.value == rates[np.argmax(peaks <= 0.1)]
    assert answer.estimate.value.shape == (101,)


def test_the_exact_solver():
    answer = search(lambda lines: exchange(lines, 3), range(1, 13), "loss_probability", below=0.01, method="exact")
    assert answer.value == next(lines for lines in range(1, 13) if erlang_b(lines, 3) <= 0.01)


def test_a_simulation_lengthens_only_the_runs_near_the_boundary():
    bound = 1.05 * erlang_b(15, 10)
    answer, again = (search(exchange, range(1, 201), "loss_probability", below=bound, seed=1, **QUICK) for _ in "ab")
    assert (answer.value, answer.decided) == (15, True) and len(answer.tried) <= 12
    assert answer.estimate.low < erlang_b(15, 10) < answer.estimate.high <= bound
    assert [trial.candidate for trial in answer.tried if trial.runs > 1] == [15]
    assert again.estimate.value == answer.estimate.value


@pytest.mark.slow
def test_a_simulation_starts_at_the_mean_fields_answer():
    answer = search(farm, range(1, 201), "mean_response_time", below=5.7, seed=1, workers=1)
    assert answer.decided and [trial.candidate for trial in answer.tried] == [48, 49]


def test_a_search_that_runs_out_of_time_is_not_decided():
    with pytest.warns(HetsimWarning, match="not decided"):
        answer = search(
            exchange, range(10, 20), "loss_probability", below=erlang_b(15, 10), seed=1, max_seconds=1, **QUICK
        )
    first, last = answer.between
    assert not answer.decided and first <= 15 and (last is None or last >= 16)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 12), min_size=1, max_size=150))
def test_one_pass_gives_every_size_of_an_lru_list(requests):
    stack, hits = [], np.zeros(15, int)
    for wanted in requests:
        if wanted in stack:
            hits[stack.index(wanted) + 1 :] += 1
            stack.remove(wanted)
        stack.insert(0, wanted)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(traces, "CHUNK", 4)  # so that the times are renumbered often
        distances = StackDistances.of(requests)
    found = [distances.result(size).observables["hit_ratio"].value for size in range(1, 15)]
    np.testing.assert_allclose(found, hits[1:] / len(requests))


@pytest.mark.parametrize("policy", ["lru", "fifo"])
def test_a_replay(policy):
    rates = hetsim.zipf(300, 0.8)
    requests = np.random.default_rng(0).choice(300, 20_000, p=rates)
    sizes = range(10, 300, 10)
    first = next(size for size in sizes if hetsim.replay(requests, [size], policy).observable("hit_ratio").value >= 0.6)

    def cache(size):
        return hetsim.Cache(rates, [size], policy)

    assert search(cache, sizes, "hit_ratio", above=0.6, method="replay", requests=iter(requests)).value == first
    by_results = search(lambda size: hetsim.replay(requests, [size], policy), sizes, "hit_ratio", above=0.6)
    assert (by_results.value, by_results.method) == (first, "replay")


@pytest.mark.skipif("HETSIM_TEST_DATA" not in os.environ, reason="needs the real trace")
def test_lru_needs_941_objects_for_half_of_web07():
    path = Path(os.environ["HETSIM_TEST_DATA"], "web07.txt.gz")
    rates = hetsim.read_trace(path)
    answer = search(
        lambda size: hetsim.Cache(rates, [size]),
        range(1, 20_000),
        "hit_ratio",
        above=0.5,
        method="replay",
        requests=path,
    )
    assert answer.value == 941


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"above": 1}, "either below or above"),
        ({"below": None}, "either below or above"),
        ({"below": float("nan")}, "finite"),
        ({"candidates": []}, "is empty"),
        ({"candidates": {50, 60}}, "in order"),
        ({"candidates": [-5]}, "At the candidate -5: counts"),
        ({"build": farm(50)}, "give a function"),
        ({"build": str}, "return the candidate's model"),
        ({"observable": "mean_response"}, "Did you mean 'mean_response_time'"),
        ({"method": "meanfield"}, "Did you mean 'mean_field'"),
        ({"method": "replay"}, "return a Cache"),
        ({"method": "simulation", "replica": 5}, "Did you mean 'replicas'"),
        ({"method": "simulation", "precision": {"throughput": 0.1}}, "its own runs"),
        ({"build": lambda n: farm(n).then(1, farm(n).replace(arrival_rate=0.1))}, "changes with time"),
    ],
)
def test_bad_arguments(changes, message):
    good = {
        "build": farm,
        "candidates": [50, 60],
        "observable": "mean_response_time",
        "below": 4,
        "method": "mean_field",
    }
    with pytest.raises(InputError, match=message):
        search(**good | changes)


@pytest.mark.parametrize("observable", ["mean_response_time", "response_time_p99"])
def test_a_candidate_with_no_jobs_has_a_caveat_and_does_not_end_the_search(observable):
    def queue(rate):
        return hetsim.Supermarket([1.0], rate, choices=1)

    with pytest.warns(HetsimWarning, match="No job was served"):
        answer = search(queue, [0.9, 0.5, 0], observable, below=1.2, method="mean_field")
    assert answer.value is None and not answer.decided


def test_a_result_says_why_it_has_no_mean_response_time():
    result = hetsim.approx.mean_field(hetsim.Supermarket([1.0], 0, choices=1))
    with pytest.raises(InputError, match="No job was served"):
        result.observable("mean_response_time")


@pytest.mark.parametrize(("activity", "decided"), [("numba:compiler_lock", True), ("test:solving", False)])
def test_compiling_does_not_count_against_max_seconds(monkeypatch, activity, decided):
    now = [0.0]
    monkeypatch.setattr(clock, "monotonic", lambda: now[0])

    def slow_queue(speed):
        with event.trigger_event(activity):
            now[0] += 100
        return hetsim.Supermarket([speed], 0.5, choices=1)

    answer = search(slow_queue, range(1, 9), "mean_response_time", below=0.5, method="mean_field", max_seconds=10)
    assert answer.decided == decided


def test_a_search_that_judged_nothing_claims_nothing():
    answer = search(
        lambda speed: hetsim.Supermarket([speed], 0.5), [1, 2], "mean_queue_length", below=9, method="mean_field"
    )
    sentence = dataclasses.replace(answer, tried=(), position=None).sentence()
    assert "no candidate has been judged yet" in sentence
    assert "unstable" not in sentence


@pytest.mark.parametrize("room", [4, 9, 19, 24])
def test_an_exact_value_on_the_bound_meets_it(room):
    """At load 1, a queue with room for K jobs loses 1 / (K + 1) of them."""

    def queue(buffer):
        return hetsim.Supermarket([1.0], 1.0, choices=1, buffer=buffer)

    assert search(queue, range(1, 30), "loss_probability", below=1 / (room + 1), method="exact").value == room


def test_one_entry_of_an_outcome():
    def fleet(breaking):
        rules = [hetsim.Rule(hetsim.Move("up", "down"), rate=breaking)]
        shares = hetsim.Observable([[0.1, 0], [0, 0.1]])
        return hetsim.Model(["up", "down"], rules, "up", n=10, observables={"shares": shares})

    options = {"below": 0.5, "times": [0, 1], "seed": 1, "workers": 1}
    assert search(fleet, [3, 1, 0.3, 0.1], "shares_peak[1]", **options).value == 0.3  # 1 - exp(-rate) break
    with pytest.raises(InputError, match="has 2 entries: name one"):
        search(fleet, [3, 1, 0.3, 0.1], "shares_peak", **options)
