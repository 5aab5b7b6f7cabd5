"""Exact leaps, against the exact solver's whole law of a count."""

from types import FunctionType

import numba
import numpy as np
import pytest
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hetsim import Epidemic, Model, Move, Observable, Rule, Schedule, Supermarket, Watch, exact, sim
from hetsim.campaign.store import codec
from hetsim.core.compiled.formula import Formula, Op
from hetsim.core.compiled.observables import FormulaObservable, Term
from hetsim.core.spec.parsing import steps_of
from hetsim.sim.engines import random
from hetsim.sim.engines.populations import engine, leaps
from hetsim.sim.engines.populations.leap_plans import Tuning
from hetsim.sim.engines.populations.slots import lay_out
from hetsim.sim.engines.variates import poisson
from hetsim.sim.replicas.checkpoints import to_plain
from hetsim.sim.snapshots.reducers import CountsReducer
from hetsim.support.errors import TooLargeError
from hetsim.support.jit import inline, subroutine
from tests.helpers import assert_agrees, small_models

PLAIN = {"seed": 1, "control": False, "engine": "head counts", "workers": 1}
FALSE_ALARM = 1e-4
LOOSE, TIGHT = 2.5, -1.0
"""Rooms, in standard deviations above the expected flow."""


def with_law_of(model, state):
    """The model with the observable "law", whose entry k is the probability that k objects are in the state."""
    count = model.with_observables(count=Observable(state)).system().observables["count"]
    indicators = [steps_of(f"max(0, 1 - abs(z - {k}))", lambda _: (Op.FIELD, 0)) for k in range(model.n + 1)]
    terms = tuple(Term(k, Formula(steps), (0,)) for k, steps in enumerate(indicators))
    return model.with_observables(
        law=FormulaObservable(count.weights, count.table, False, terms=terms, size=len(terms))
    )


def chi_squared_p(observed, expected):
    """Pearson's test, with the rare outcomes pooled."""
    assert observed[expected < 1e-9].sum() == 0
    common = expected > 10
    observed, expected = (np.append(x[common], x[~common].sum()) for x in (observed, expected))
    return stats.chi2.sf(np.sum((observed - expected) ** 2 / np.maximum(expected, 5)), max(len(expected) - 1, 1))


def law_p(model, state, times, replicas):
    """The smallest p-value over the times, allowing for their number."""
    model = with_law_of(model, state)
    truth = exact.solve(model, times).observable("law").value
    found = sim.simulate(model, times, replicas=replicas, **PLAIN).observable("law").value
    return len(times) * min(chi_squared_p(replicas * a, replicas * b) for a, b in zip(found, truth))


def always_leap(patch, deviations):
    """Make leaps look free, so that even a few objects leap, and as far as they may. Returns each call's leaps."""
    tuning, made, advance = Tuning(1e-6, 1e-9, deviations, 1e4, 1e4), [], leaps.advance

    def counted(*arguments):
        leap = next(argument for argument in arguments if isinstance(argument, leaps.Leaps)).leap[0]
        before, reached = leap["made"], advance(*arguments)
        made.append(leap["made"] - before)
        return reached

    patch.setattr(Tuning, "of", lambda *_, **__: tuning)
    patch.setattr(engine, "LEAST_GAIN", 0)
    patch.setattr(leaps, "advance", counted)
    return made


def epidemic():
    return Epidemic("SIS", transmission_rate=3, recovery_rate=1, counts=[150], infected=15)


@pytest.mark.parametrize("deviations", [LOOSE, TIGHT])
def test_the_law_of_an_epidemic(monkeypatch, deviations):
    made = always_leap(monkeypatch, deviations)
    assert law_p(epidemic(), "I", [0.05, 0.6, 1.5], 20_000) > FALSE_ALARM
    assert sum(made) > 3 * 20_000


@pytest.mark.parametrize("deviations", [LOOSE, TIGHT])
@settings(max_examples=10)
@given(small_models(ergodic=True))
def test_the_law_of_random_rules(deviations, model):
    counts = np.array([14, 5, 1, 1][: model.n] if len(model.states) == 2 else [9, 3, 1, 1][: model.n])
    rules = [  # slowed by their order, so that no rule hides the others
        Rule(
            *rule.moves, *rule.watches, rate=rule.rate * 6.0 ** (1 - len(rule.moves + rule.watches)), matrix=rule.matrix
        )
        for rule in model.rules
    ]
    with pytest.MonkeyPatch.context() as patch:
        made = always_leap(patch, deviations)
        assert law_p(Model(model.states, rules, model.initial, counts=counts), "a", [0.4, 1.5], 4_000) > FALSE_ALARM
    assume(sum(made) > 4_000)


@pytest.mark.slow
@pytest.mark.parametrize("deviations", [LOOSE, TIGHT])
def test_the_law_under_a_formula_and_a_schedule(monkeypatch, deviations):
    made = always_leap(monkeypatch, deviations)
    where = {"B": Watch("on"), "season": Schedule([0, 0.5, 1], [1, 3, 0.5], linear=True)}
    rules = [
        Rule(Move("off", "on"), rate="season * (0.2 + B / (20 + B))", where=where),
        Rule(Move("on", "off"), Move("on", "on"), rate=Schedule([0, 0.7], [0.01, 0.03])),
    ]
    assert law_p(Model(["off", "on"], rules, "off", counts=[80]), "on", [0.3, 0.7, 1.2], 20_000) > FALSE_ALARM
    assert sum(made) > 3 * 20_000


@subroutine
def draw_again_shorter(links, tuning, population, state):
    """The shortcut that tau-leaping codes take: forget a broken leap, and draw one of half the length."""
    leap, bunches, now = state.leap[0], state.slots.bunches, population.clock[0].now
    while True:
        leap.end, proposals = (now + leap.end) / 2, 0.0
        for reaction in range(len(bunches) - 1):
            bunches[reaction].proposals = poisson(population.draws, bunches[reaction].rate * (leap.end - now))
            proposals += bunches[reaction].proposals
        if lay_out(links, state.slots, population.counts, population.box):
            return proposals


@pytest.mark.slow
def test_the_law_is_wrong_if_a_broken_leap_is_drawn_again(monkeypatch):
    def calling(kernel, **helpers):
        return FunctionType(kernel.py_func.__code__, kernel.py_func.__globals__ | helpers)

    draw_leap = inline(calling(leaps._draw_leap, stop_at_first_break=draw_again_shorter))
    monkeypatch.setattr(leaps, "advance", numba.njit(calling(leaps.advance, _draw_leap=draw_leap), error_model="numpy"))
    always_leap(monkeypatch, TIGHT)
    assert law_p(epidemic(), "I", [0.05, 0.6, 1.5], 20_000) < 1e-12


def test_queues_that_outgrow_their_layout(monkeypatch):
    made = always_leap(monkeypatch, LOOSE)
    many = Supermarket([1.0], 4.0, choices=1, counts=[200])
    result = sim.simulate(many, [1, 4], replicas=60, **PLAIN).observable("mean_queue_length")
    truth = exact.solve(Supermarket([1.0], 4.0, choices=1, buffer=60), [1, 4]).observable("mean_queue_length").value
    assert sum(made) > 600
    assert np.all(np.abs(result.value - truth) < 4 * result.standard_error)


def test_a_steady_state(monkeypatch):
    made = always_leap(monkeypatch, LOOSE)
    model = Epidemic("SIS", transmission_rate=2, recovery_rate=1, outside_rate=0.1, counts=[100], infected=10)
    assert_agrees(sim.simulate(model, duration=500, **PLAIN), exact.solve(model).probabilities)
    assert sum(made) > 5_000


@pytest.mark.parametrize("n", [10**6, 10**12])
def test_independent_objects_give_a_binomial_count_at_any_size(n):
    rules = [Rule(Move("off", "on"), rate=2), Rule(Move("on", "off"))]
    times = np.array([30, 100]) / np.sqrt(n)
    model = Model(["off", "on"], rules, [[n // 2, n // 2]], counts=[n], observables={"on": Observable("on")})
    result = sim.simulate(model, times, replicas=500, trajectories=0, **PLAIN)
    assert result.info["algorithm"] == "exact leaps and single jumps"
    chances = np.array([2 / 3 * -np.expm1(-3 * times), 1 + np.expm1(-3 * times) / 3])
    mean, variance = n / 2 * chances.sum(axis=0), n / 2 * (chances * (1 - chances)).sum(axis=0)
    estimate = result.observable("on")
    assert np.all(np.abs(estimate.value - mean) < 4 * np.sqrt(variance / 500))
    assert_allclose(estimate.standard_error**2 * 500, variance, rtol=4 * np.sqrt(2 / 500))


def test_a_short_run_of_a_huge_class_lists_few_proposals():
    """A snapshot lists the leap that it falls in. The best leap of a long run would hold some 1e8 proposals here."""
    model = Model(["a", "b"], [Rule(Move("a", "b"), rate=1e-9)], "a", counts=[10**15])
    own, jumps = engine.PopulationEngine(model), 10**6
    state = own.start(CountsReducer(model).initial(), random.new_generator(np.arange(4, dtype=np.uint64), 0))
    out = own.blank_snapshot(state)[None]
    state, reached = own.advance(state, np.ones(1), out, None)
    assert reached == 1
    assert out[0, 1, 0] == pytest.approx(jumps, abs=4 * np.sqrt(jumps))
    assert 0 < state.leaps.slots.bunches["proposals"].sum() < jumps / 10


def test_a_small_spread_in_a_huge_class_is_not_taken_for_none():
    n, jumps, observables = 10**15, 10**6, {state: Observable(state) for state in "ab"}
    model = Model(["a", "b"], [Rule(Move("a", "b"), rate=jumps / n)], "a", counts=[n], observables=observables)
    result = sim.simulate(model, [1], replicas=100, **PLAIN)
    for state, mean in {"a": n - jumps, "b": jumps}.items():
        estimate = result.observable(state)
        assert mean - jumps / 100 < estimate.low[0] < mean < estimate.high[0] < mean + jumps / 100


def test_an_outbreak_from_one_case_takes_off_as_a_branching_process_and_dies_out():
    n, replicas = 10**7, 200
    model = Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[n], infected=1)
    shares = sim.simulate(model, [200], replicas=replicas, **PLAIN).probabilities[0, 0]
    final_size = 0.7968121  # the root of 1 - z = exp(-2 z)
    outbreaks = shares[2] / final_size * replicas
    assert shares[1] == 0
    assert outbreaks == pytest.approx(round(outbreaks), abs=0.02)
    assert stats.binomtest(round(outbreaks), replicas, 0.5).pvalue > FALSE_ALARM


def test_a_path_depends_on_neither_the_output_times_nor_the_log_nor_the_workers():
    model = Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[300_000], infected=3_000)
    options = PLAIN | {"replicas": 3}
    coarse = sim.simulate(model, [2, 4], events=True, **options)
    fine = sim.simulate(model, np.arange(1, 65) / 16, **options | {"workers": 2})
    assert coarse.info["algorithm"] == "exact leaps and single jumps"
    assert_array_equal(coarse.probabilities, fine.probabilities[[31, 63]])

    one = sim.simulate(model, [2, 4], events=True, **options | {"replicas": 1})
    events = one.events()
    assert np.all(np.diff(events.times) >= 0)
    for time, shares in zip([2, 4], one.probabilities):
        states, earlier = events.initial.copy(), events.times <= time
        states[events.objects[earlier]] = events.states[earlier]
        assert_allclose(np.bincount(states) / model.n, shares[0], atol=1e-14)


def test_more_objects_than_floats_count_exactly_are_refused():
    model = Model(["a", "b"], [Rule(Move("a", "b"))], "a", counts=[6 * 10**14] * 2)
    with pytest.raises(TooLargeError, match="limit of 1,000,000,000,000,000"):
        sim.simulate(model, [1e-9])


def test_a_replica_goes_on_from_a_checkpoint_inside_a_leap():
    model = Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[10**7], infected=10**4)
    own, times = engine.PopulationEngine(model), np.array([3.0, 6.0])

    def run(state, times):
        out, reached = np.empty((len(times), *own.blank_snapshot(state).shape)), 0
        while reached < len(times):
            state, more = own.advance(state, times[reached:], out[reached:], None)
            reached += more
        return state, out[-1]

    def fresh():
        return own.start(CountsReducer(model).initial(), random.new_generator(np.arange(4, dtype=np.uint64), 0))

    paused, _ = run(fresh(), times[:1])
    assert paused.leaps.leap[0]["under_way"]
    saved = codec.decode(b"".join(codec.encode(to_plain(paused))))
    assert_array_equal(run(own.restore(saved), times[1:])[1], run(fresh(), times)[1])
