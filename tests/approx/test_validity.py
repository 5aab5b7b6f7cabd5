"""An approximation that is outside its range says so, and one that is inside says nothing."""

import re
import warnings

import networkx
import numpy as np
import pytest
from scipy import stats

from hetsim import (
    Epidemic,
    HetsimWarning,
    JobType,
    Model,
    Move,
    Observable,
    RandomCache,
    Rule,
    SolverError,
    Supermarket,
    Watch,
    approx,
    exact,
)
from hetsim.approx.checks import attractors, closure, count_laws, error_estimate
from hetsim.approx.integration import fixed_point
from hetsim.approx.moments import estimates
from hetsim.approx.refinement import structured
from hetsim.campaign.study import sweep
from hetsim.campaign.study.reading import Study, output_times
from hetsim.core.results.caveats import STATED_ERROR
from hetsim.support import examples
from scripts.lib.coverage.hard import two_wells
from tests.helpers import cache, sis

BOTH = pytest.mark.parametrize("solve", [approx.mean_field, approx.refined])


def outbreak(infected):
    return Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[10**6], infected=infected)


def hub():
    """One object that flips, and drives all the others."""
    rules = [Rule(Move(2, 3)), Rule(Move(3, 2)), Rule(Move(0, 1), Watch(3), rate=10), Rule(Move(1, 0))]
    return Model(list("abxy"), rules, [0] * 30 + [2])


def two_wells_that_conserve():
    """Pairs trade places between the wells' states and a pool, which conserves the pool's size."""
    rules = [*two_wells(100, 50).rules, *(Rule(Move(s, "c"), Move("c", s), rate=1e-3) for s in "ab")]
    return Model(list("abc"), rules, [[70, 25, 5]], counts=[100])


def separate_pairs(pairs=16):
    types = {str(pair): JobType(1 / pairs, servers=[2 * pair, 2 * pair + 1]) for pair in range(pairs)}
    return Supermarket(np.ones(2 * pairs), 0.8, buffer=12, job_types=types)


def sparse_sis():
    return Epidemic("SIS", transmission_rate=0.5, recovery_rate=1, outside_rate=0.1, network=networkx.cycle_graph(40))


@BOTH
@pytest.mark.parametrize(
    ("model", "times", "cause"),
    [
        (two_wells(100, 60), None, "2 or more stable fixed points"),
        (two_wells(100, 52), [30], "several stable fixed points"),
        (two_wells_that_conserve(), None, "2 or more stable fixed points"),
        (Supermarket([0.252, 3.748], 0.5), None, "slowest 1 of 2 servers get 99.2%"),
        (Supermarket([0.252, 3.748], 0.5), [1e4], "slowest 1 of 2 servers"),
        (outbreak(1), [15], "an outbreak fails"),
        (outbreak(1), [1e4], "an outbreak fails"),
        (outbreak(1), None, "an outbreak fails"),
        (sis(30, outside_rate=1e-7, transmission_rate=2.5), None, "rests for about .* state 'S'"),
        (sparse_sis(), None, "sparse, as an object depends on about 2 others"),
        (sparse_sis(), [3], "sparse"),
        (separate_pairs(), None, "depends on about 1 others"),
    ],
)
def test_a_doubt_about_the_whole_result_warns_at_once_and_marks_everything(solve, model, times, cause):
    with pytest.warns(HetsimWarning, match=cause):
        result = solve(model, times)
    assert all(
        re.search(cause, estimate.caveat) and np.all(estimate.marked) for estimate in result.observables.values()
    )
    assert re.search(cause, result.observable(np.ones(result.probabilities.shape[-2:])).caveat)


@BOTH
def test_the_times_before_the_doubt_arises_are_unmarked(solve):
    estimate = solve(outbreak(1), np.arange(22)).observables["prevalence"]
    assert not estimate.marked[:7].any()
    assert estimate.marked[10:].all()
    assert re.search(r"\(at times \d+ to 21\)", estimate.caveat)


@BOTH
@pytest.mark.parametrize("buffer", [12, 100])
def test_a_far_tail_warns_only_when_it_is_asked_for(solve, buffer):
    with warnings.catch_warnings(action="error"):
        result = solve(Supermarket([0.8, 1, 1, 1.5], 0.6, buffer=buffer))
        assert result.observable("mean_queue_length").caveat is None
    with pytest.warns(HetsimWarning, match="loss_probability"):
        result.observable("loss_probability")
    marked = result.observables["queue_tail"].marked
    assert not marked[:2].any()
    assert marked[3:].all()


@BOTH
@pytest.mark.parametrize("n", [10, 100, 1_000])
def test_a_start_between_two_wells_has_no_limit(solve, n):
    with pytest.raises(SolverError, match="on the border|so it repels"):
        solve(two_wells(n, n // 2))


@BOTH
@pytest.mark.parametrize(
    ("model", "times"),
    [(outbreak(200), [5, 10, 20]), (two_wells(10**6, 600_000), [30]), (cache(), None), (sis(40), None), (sis(40), [2])],
)
def test_no_false_alarm(solve, model, times):
    result = solve(model, times)
    assert result.caveat is None
    assert next(iter(result.observables.values())).caveat is None


@pytest.mark.parametrize("path", sorted(examples.FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_the_examples_keep_their_main_observable_unmarked(path):
    study = Study.read(path)
    keys = study.at(sweep.expand(study.keys.get("sweep", {}))[0])
    if "refined" in study.keys.get("methods", ["refined"]) and "caveat" not in study.text:
        assert next(iter(approx.refined(study.model(keys), output_times(keys)).observables.values())).caveat is None


def test_independent_queues_near_their_limit_are_geometric():
    result = approx.refined(Supermarket([1.0] * 10, 0.99, choices=1))
    estimate = result.observable("mean_queue_length")
    assert (estimate.value, estimate.variance) == pytest.approx((99, 9_900 / 10), rel=1e-5)
    assert estimate.caveat is None


def switches(up, down, n, **observables):
    where = {"B": Watch("on")}
    rules = [Rule(Move("off", "on"), rate=up, where=where), Rule(Move("on", "off"), rate=down, where=where)]
    return Model(["off", "on"], rules, "off", counts=[n], observables={"B": Observable("on"), **observables})


def noisy_start():
    return switches("0.02 + B^0.5 / (20^0.5 + B^0.5)", "1 + 0 * B", 60)


def rock_paper_scissors(n=60):
    rules = [Rule(Move(a, b), Watch(b), rate=1 / n) for a, b in ("RP", "PS", "SR")]
    rules += [Rule(Move(a, b), rate=0.005) for a in "RPS" for b in "RPS" if a != b]
    return Model(list("RPS"), rules, [[36, 12, 12]], counts=[n])


def rare_switch():
    """One switch, whose rare failure overloads 200 servers."""
    rules = [Rule(Move(0, 1), rate=1e-6), Rule(Move(1, 0), rate=0.1), Rule(Move(2, 3), rate=0.2), Rule(Move(3, 2))]
    rules.append(Rule(Move(2, 3), Watch(1), rate=20))
    return Model(["sound", "failed", "idle", "busy"], rules, ["sound", "idle"], counts=[1, 200])


HARD = {
    "a switch that seldom fails": (rare_switch(), None),
    "that switch over time": (rare_switch(), [3, 30]),
    "a noisy start": (noisy_start(), [0.5, 2, 5, 20]),
    "a cycle that noise blurs": (rock_paper_scissors(), np.linspace(2, 60, 30)),
    "a small outbreak": (Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[300], infected=6), [1, 4, 8]),
    "a failed outbreak": (Epidemic("SIS", transmission_rate=2, recovery_rate=1, counts=[300], infected=4), [5, 50]),
    "a tiny cache": (RandomCache([5, 1, 0.1], [2, 2], counts=[2, 2, 3]), None),
    "a kink two deviations away": (switches("0.04 + 0 * B", "min(1, 10 / max(B, 1))", 200), None),
    "a server that is mostly idle": (switches("0.009 + 0 * B", "1 / max(1, B)", 30), None),
    "that server over time": (switches("0.009 + 0 * B", "1 / max(1, B)", 30), [2, 8, 30]),
    "a server that is seldom idle": (switches("0.04 + 0 * B", "1 / B", 30), None),
    "a root of less than one object": (switches("0.01 * (1 + sqrt(B))", "1 + 0 * B", 30), None),
    "a square of the first object": (switches("0.004 + 0 * B", "B^2", 30), [0.5]),
    "two wells": (two_wells(100, 60), [1, 30]),
    "a hub": (Model(hub().states, hub().rules, [[30, 0, 0, 0], [0, 0, 1, 0]], counts=[30, 1]), None),
    "many choices": (Supermarket([1.0], 0.9, 100, buffer=2, counts=[60]), None),
}


@BOTH
@pytest.mark.parametrize(("model", "times"), HARD.values(), ids=HARD)
def test_what_is_unmarked_is_within_the_stated_error(solve, model, times):
    result, truth = solve(model, times), exact.solve(model, times)
    for name, estimate in result.observables.items():
        true = truth.observables[name]
        is_right = np.isclose(estimate.value, true.value, rtol=STATED_ERROR, atol=1e-9)
        if estimate.variance is not None and true.variance is not None:
            is_right &= np.isclose(np.sqrt(estimate.variance), np.sqrt(true.variance), rtol=STATED_ERROR, atol=1e-4)
        assert np.all(is_right | (estimate.marked if estimate.caveat else False)), name


@BOTH
@pytest.mark.parametrize("model", [noisy_start(), rock_paper_scissors()])
def test_a_mark_does_not_depend_on_the_other_times(solve, model):
    def marks(times):
        estimate = next(iter(solve(model, times).observables.values()))
        return np.broadcast_to(estimate.marked if estimate.caveat else False, estimate.value.shape)

    times = np.array([0.2, 2, 5, 20, 30])
    together = marks(times)
    assert together.any()
    assert not together.all()
    assert np.array_equal(together, [marks([time])[0] for time in times])
    assert np.array_equal(together, marks([*times, 100])[:-1])


@BOTH
def test_a_mark_ends_once_its_error_has_decayed(solve):
    assert solve(noisy_start(), [0, 2, 20]).observables["B"].marked.tolist() == [False, True, False]


@pytest.mark.parametrize("model", [cache(), sis(12), Supermarket([1.0, 2.0], 1.0, buffer=4, counts=[20, 20])])
def test_the_closure_agrees_with_the_refinement_to_first_order(model):
    point = fixed_point.find(model.system())
    moments, _ = structured.steady(point)
    refinement, found = closure.steady(point)
    assert np.allclose(refinement.v[0], moments.v, rtol=1e-6, atol=1e-9)
    assert abs(found.moments.x[0] - moments.x - moments.v).max() < 0.3 * abs(moments.v).max()
    for name, estimate in estimates(point.system, 0.0, *moments).items():
        assert np.allclose(estimates(point.system, np.zeros(1), *refinement)[name].variance[0], estimate.variance)


@BOTH
@pytest.mark.parametrize(
    ("module", "times", "words"),
    [
        (error_estimate, None, "error was cut short"),
        (closure, [3], "error was cut short"),
        (attractors, None, "other stable fixed points was cut short"),
        (attractors, [3], "error was cut short"),
    ],
)
def test_a_check_that_is_cut_short_says_so(solve, monkeypatch, module, times, words):
    monkeypatch.setattr(module, "CHECK_WORK", 1e3)
    with pytest.warns(HetsimWarning, match=words):
        assert solve(noisy_start(), times).info["range_checked"] is False


@BOTH
@pytest.mark.parametrize("down", ["1 / max(1, B)", "min(1, 4 / max(1, B))"])
def test_a_small_count_that_seldom_meets_the_bend_is_unmarked(solve, down):
    assert solve(switches("0.001 + 0 * B", down, 30)).observables["B"].caveat is None


def test_the_law_of_a_count_is_binomial_poisson_or_negative_binomial():
    laws = [stats.binom(4, 0.5), stats.poisson(0.3), stats.nbinom(2, 0.4), stats.poisson(1e4), stats.binom(1e9, 0.3)]
    means, variances = np.transpose([law.stats() for law in laws])
    for law, counts, chances in zip(laws, *count_laws.count_law(means, variances / means)):
        assert np.allclose(chances, law.pmf(counts) * (counts[1] - counts[0]), rtol=1e-2, atol=1e-25)


def test_a_closure_that_blows_up_between_two_outputs_is_a_caveat_and_no_check_cut_short():
    rules = [Rule(Move("a", "b"), Watch("b", 1 / 3), Watch("b", 1 / 3), rate=6), Rule(Move("b", "a"))]
    result = approx.mean_field(Model(["a", "b"], rules, [[2, 1]], counts=[3]), [1e3])
    assert result.observables["state_shares"].marked.all()
    assert "range_checked" not in result.info
