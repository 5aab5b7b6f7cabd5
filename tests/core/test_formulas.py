"""Formula rates, schedules, changes of model and flows, by every method."""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.linalg import expm

import hetsim
from hetsim import Flow, InputError, Model, Move, Observable, Rule, Schedule, Watch, approx, exact, sim
from hetsim.core.compiled import bytecode
from hetsim.core.compiled.formula import Formula, Op
from hetsim.core.spec.parsing import steps_of
from hetsim.report.pages.page import report_html
from hetsim.sim.engines import sum_trees, uniformization
from tests.helpers import assert_agrees, assert_near, assert_same_campaign, cache, epidemic, jumps, sis, small_models

ENGINES = ("thinning", "sum trees", "head counts")
SOLVERS = (approx.mean_field, approx.refined, exact.solve)


def rational(n, a=0.3):
    where = {"x": Watch("x", 1 / n), "y": Watch("y", 1 / n), "a": a}
    rules = [
        Rule(Move("x", "y"), rate="1 + 10 * y / (a + x)", where=where, name="first"),
        Rule(Move("y", "z"), rate=5, name="second"),
        Rule(Move("z", "x"), rate="10 * x + 0.1", where=where),
    ]
    observables = {"y": Observable("y", 1 / n), "in": Flow("first"), "out": Flow(rules[1])}
    return Model(list("xyz"), rules, "x", counts=[n], observables=observables)


@pytest.mark.parametrize(
    ("n", "truth", "refined"),
    [(20, 0.165171, 0.140160), (50, 0.206747, 0.201138), (100, 0.223807, 0.221465), (400, 0.237015, 0.236709)],
)
def test_the_rational_rate(n, truth, refined):
    for solve, value in zip(SOLVERS, (0.241791, refined, truth)):
        found = solve(rational(n)).observables
        assert found["y"].value == pytest.approx(value, abs=6e-7)
        assert found["in"].value == pytest.approx(found["out"].value, rel=1e-8)
    for engine in ENGINES if n == 50 else ("auto",):
        result = sim.simulate(rational(n), duration=200, seed=1, engine=engine)
        assert_near(result.observables["y"], truth)
        assert_near(result.observables["in"], 5 * n * truth)


def test_the_refined_error_of_a_formula_falls_as_n_squared_over_time():
    def error(n):
        refined, truth = (solve(rational(n), [0.3, 1]).observables for solve in SOLVERS[1:])
        return np.array(
            [abs(refined[name].value - truth[name].value).max() / size for name, size in (("y", 1), ("in", n))]
        )

    assert (error(200) / error(400) > 3).all()  # it would be 2 for an error in 1 / n


def texts(depth=3):
    leaves = st.sampled_from(["x", "y", "s", "0.5", "2", "3"])
    if not depth:
        return leaves
    inner = texts(depth - 1)
    unary = st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "tanh", "sin", "cos", "abs", "-"]), inner)
    binary = st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner)
    return leaves | unary | binary | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)


@settings(max_examples=300)
@given(texts())
def test_values_derivatives_and_bounds_of_any_formula(text):
    schedule = Schedule([0, 1], [0.4, 0.9])
    names = {"x": (Op.FIELD, 0), "y": (Op.FIELD, 1), "s": (Op.SCHEDULE, 0)}
    formula, at = Formula(steps_of(text, names.__getitem__), (schedule,)), np.array([0.7, 1.3])
    try:
        expected = float(eval(text, vars(math) | {"x": 0.7, "y": 1.3, "s": 0.4}))
    except (ValueError, ZeroDivisionError, OverflowError, TypeError):
        return
    jet = formula.jet(at, 0.0)
    assert jet.value == pytest.approx(expected, rel=1e-12)
    low, high = bytecode.extremes(formula, at - 0.2, at + 0.1)
    assert low - 1e-12 * abs(low) <= expected <= high + 1e-12 * abs(high)
    if abs(expected) > 1e-9 and np.isfinite([low, high]).all():
        for field, step in enumerate(1e-6 * np.eye(2)):
            above, below = formula.jet(at + step, 0.0), formula.jet(at - step, 0.0)
            for part, derivative in enumerate((jet.gradient[field], jet.hessian[field])):
                assert_allclose(
                    (above[part] - below[part]) / 2e-6, derivative, rtol=1e-5, atol=1e-6 * (1 + abs(expected))
                )


def as_formulas(model):
    """Each plain watcher goes into a formula, which also gets a schedule that is 1 throughout."""
    rules = []
    for rule in model.rules:
        plain = {f"w{at}": watch for at, watch in enumerate(rule.watches) if np.ndim(watch.weights) < 2}
        parts = [*rule.moves, *(watch for watch in rule.watches if np.ndim(watch.weights) == 2)]
        where = plain | {"lambda": rule.rate, "one": Schedule([0, 0.5], [1, 1])}
        rules.append(Rule(*parts, rate=" * ".join(where), where=where, matrix=rule.matrix))
    return Model(model.states, rules, model.initial, observables=model.own_observables)


@settings(max_examples=12)
@given(small_models())
def test_a_formula_that_equals_a_polynomial_and_the_flows_of_any_rule(model):
    model, times = model.with_observables(flow=Flow(len(model.rules) - 1)), [0, 0.3, 1.5]
    twin = as_formulas(model)
    for solve in SOLVERS:
        found, expected = solve(twin, times), solve(model, times)
        assert_allclose(found.probabilities, expected.probabilities, atol=1e-7)
        assert_allclose(found.observables["flow"].value, expected.observables["flow"].value, atol=1e-6)
    at_first = sum(rate for rate, _ in jumps(model.rules[-1:], np.eye(len(model.states))[model.initial]))
    assert expected.observables["flow"].value[0] == pytest.approx(at_first, abs=1e-12)


@settings(max_examples=4)
@given(small_models(ergodic=True))
def test_random_rules_as_formulas_are_simulated_exactly(model):
    """Each shape of rule compiles a kernel of its own, so the examples are few."""
    model, times = model.with_observables(flow=Flow(0)), [0.3, 1.5]
    twin, expected = as_formulas(model), exact.solve(model, times)
    assert_near(
        sim.simulate(twin, times, replicas=1_000, seed=1).observables["flow"], expected.observables["flow"].value
    )
    for engine in ENGINES[:2]:
        assert_agrees(
            sim.simulate(twin, times, replicas=1_000, seed=1, engine=engine, control=False), expected.probabilities
        )


def test_the_refined_flow_on_a_network_is_the_slope_of_what_it_fills():
    weights = np.random.default_rng(1).random((6, 6))
    model = epidemic("SIR", network=weights, infected=2, observables={"incidence": Flow("infection")})
    for solve in SOLVERS:
        result = solve(model, [0.499, 0.5, 0.501])
        falling = -np.diff(result.probabilities[::2, :, 0].sum(axis=1))[0] / 0.002
        assert result.observables["incidence"].value[1] == pytest.approx(falling, rel=1e-5)


def generator(model):
    space = list(itertools.product(range(len(model.states)), repeat=model.n))
    found = np.zeros((len(space),) * 2)
    for index, states in enumerate(space):
        numbered = [
            Rule(
                *(
                    replace(m, source=model.states.index(m.source), target=model.states.index(m.target))
                    for m in rule.moves
                ),
                *(replace(w, states=[model.states.index(w.states)]) for w in rule.watches),
                rate=rule.rate,
            )
            for rule in model.rules
        ]
        for rate, ((k, _, target),) in jumps(numbered, np.eye(len(model.states))[list(states)]):
            found[index, space.index((*states[:k], target, *states[k + 1 :]))] += rate
    return found - np.diag(found.sum(axis=1)), np.array(space)


def test_steps_and_changes_of_model_match_a_product_of_exponentials():
    calm, wild = sis(4, transmission_rate=0.2), sis(4, transmission_rate=6)
    (slow, space), (fast, _) = generator(calm), generator(wild)
    law = (expm(slow) @ expm(fast / 2) @ expm(slow) @ expm(fast / 4))[space.tolist().index([1, 0, 0, 0])]
    periodic = sis(4, transmission_rate=Schedule([0, 1], [0.2, 6], period=1.5))
    for model in (periodic, calm.then(1, wild).then(1.5, calm).then(2.5, wild)):
        truth = exact.solve(model, [2.75]).probabilities
        assert_allclose(truth[0, :, 1], law @ space, atol=1e-12)
        assert_agrees(sim.simulate(model, [2.75], replicas=4_000, seed=1), truth)
        for solver in ("dense", "structured"):
            assert_allclose(
                approx.refined(model, [2.75], solver=solver).probabilities,
                approx.refined(periodic, [2.75]).probabilities,
                atol=1e-7,
            )
        for solve in (*SOLVERS, sim.simulate):
            with pytest.raises(InputError, match="changes with time.*Ask for times"):
                solve(model)


@pytest.mark.parametrize(
    "schedule",
    [
        Schedule([0, 2, 3], [0, 0.5, 0.1], linear=True),
        Schedule([0, 0.3], [0, 0.6], linear=True, period=0.7),
        Schedule([0, 3.3, 3.305], [0, 100, 0]),
    ],
    ids=repr,
)
def test_independent_objects_match_their_closed_form(schedule):
    model, times = Model(["a", "b"], [Rule(Move("a", "b", [1, 2]), rate=schedule)], "a", counts=[30, 20]), [1, 2.5, 5]
    corners = [0.3 + 0.7 * k for k in range(7)] + [0.7 * k for k in range(8)] + [2, 3, 3.3, 3.305]
    exposure = [
        quad(schedule.at, 0, t, points=[c for c in corners if c < t], epsabs=1e-11, limit=200)[0] for t in times
    ]
    left = np.exp(-np.outer(exposure, [1, 2]))
    for solve in SOLVERS:
        assert_allclose(solve(model, times).probabilities[..., 0], left, atol=2e-7)
    for engine in ENGINES:
        result = sim.simulate(model, times, replicas=1_000, seed=1, engine=engine, control=False)
        assert_agrees(result, np.stack([left, 1 - left], axis=-1))
        coarse = sim.simulate(model, [5], replicas=2, seed=1, engine=engine)
        assert_array_equal(coarse.trajectory(1).states[-1], result.trajectory(1).states[-1])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_formula_of_fields_and_time_is_held_to_a_few_percent(engine):
    def model(top):
        where = {"on": Watch("on", [0.02, 0.05]), "day": Schedule([0, 1], [0.2, 2], linear=True, period=2), "top": top}
        rules = [
            Rule(Move("off", "on"), rate="top * day * (0.1 + on^2) / (1 + on^2)", where=where),
            Rule(Move("on", "off")),
        ]
        return Model(["off", "on"], rules, "off", counts=[25, 20])

    truth, options = exact.solve(model(3), [1, 3]).probabilities, {"replicas": 3_000, "seed": 1, "engine": engine}
    assert_agrees(result := sim.simulate(model(3), [1, 3], **options), truth)
    assert result.info["variance_saved"]["probabilities"] > 3
    compiled = len(uniformization._advance.signatures), len(sum_trees._advance.signatures)
    with pytest.raises(AssertionError):
        assert_agrees(sim.simulate(model(3.1), [1, 3], **options), truth)
    assert compiled == (len(uniformization._advance.signatures), len(sum_trees._advance.signatures))


def test_observables_use_the_rates_in_force_and_objects_are_matched_by_name():
    first = hetsim.RandomCache({"a": 5, "b": 1, "c": 1}, [1], observables={"misses": Flow("miss")})
    model, times = first.then(2, hetsim.RandomCache({"c": 12, "b": 2, "a": 0}, [1])), [1, 2, 4]
    for solve in SOLVERS:
        result = solve(model, times)
        misses = (result.probabilities[..., 0] * [[5, 1, 1], [0, 2, 12], [0, 2, 12]]).sum(axis=1)
        assert_allclose(result.observables["miss_ratio"].value, misses / [7, 14, 14], atol=1e-12)
        assert_allclose(result.observables["misses"].value, misses, atol=1e-7)
    assert_near(sim.simulate(model, times, seed=1).observables["misses"], misses)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("0.55 - b", "Rule 'go': its rate is -.* for b = "),
        ("sqrt(0.55 - b) + 1", "Rule 'go': its rate is nan for b = "),
        ("1 / b", "Rule 'go': its rate is inf for b = 0"),
        ("1 - s", r"Rule 'go': its rate is -1 at time 1.* for s = 2"),
    ],
)
def test_a_formula_that_gives_no_rate_is_an_error(rate, message):
    where = {"b": Watch("b", 0.1), "s": Schedule([0, 1], [0, 2])}
    rules = [Rule(Move("a", "b"), rate=rate, where=where, name="go"), Rule(Move("a", "b"), rate=0.3)]
    model = Model(["a", "b"], rules, "a", counts=[10])
    for solve in (*SOLVERS, *(partial(sim.simulate, engine=engine, replicas=50, seed=1) for engine in ENGINES)):
        with pytest.raises(InputError, match=message):
            solve(model, [5])


def test_a_formula_need_not_be_a_rate_where_its_rule_cannot_fire():
    where = {"a": Watch("a", 1 / 49), "b": Watch("b", 1 / 49)}
    model = Model(["a", "b"], [Rule(Move("a", "b"), rate="(1 - b) / a", where=where)], "a", counts=[49])
    truth = exact.solve(model, [1, 6]).probabilities
    assert_allclose(truth[:, 0, 0], np.exp([-1, -6]))
    for engine in ENGINES:
        assert_agrees(sim.simulate(model, [1, 6], seed=1, engine=engine, control=False), truth)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("beta * x", "Unknown name in its rate: 'beta'"),
        ("__import__('os')", "Unknown function"),
        ("x.real", "not a formula"),
        ("x # 2", "not a formula"),
        ("2 x", "not a formula"),
        ("exp(x, 1)", "give it one"),
        ("x + " * 600 + "1", "characters in a formula"),
        ("-" * 200 + "x", "depth"),
        ("9 ^ 9 ^ 9", "finite number"),
    ],
    ids=itertools.count(),
)
def test_a_bad_formula_is_refused(rate, message):
    with pytest.raises(InputError, match=rf"rules.0.: .*{message}"):
        Model(["a", "b"], [Rule(Move("a", "b"), rate=rate, where={"x": Watch("a")})], "a", n=2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Schedule([1, 2], [1, 2]), "at time 0"),
        (lambda: Schedule([0, 2], [1]), "one for each"),
        (lambda: Schedule([0, 2], [1, 3], period=2), "longer"),
        (lambda: cache().then(0, cache()), "in order"),
        (lambda: cache().then(1, cache(11)), "objects differ"),
        (lambda: cache().then(1, hetsim.RandomCache([1] * 10, [2, 4])), "keep their sizes"),
        (lambda: sis().then(1, epidemic("SIR", n=8)), "states differ"),
        (lambda: sis().with_observables(new=Flow("infecton")), "Did you mean 'infection'"),
    ],
)
def test_bad_schedules_changes_and_flows(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_kink_marks_only_what_it_spoils():
    def model(servers):
        rules = [
            Rule(Move(0, 1)),
            Rule(Move(1, 0), rate="min(1, c / (busy + 1e-9))", where={"busy": Watch(1, 1e-3), "c": servers}),
        ]
        return Model(["idle", "busy"], rules, "idle", counts=[1_000])

    for servers, times in ((0.9, None), (0.5, None), (0.3, [0.1, 3])):
        truth = exact.solve(model(servers), times).observables["state_shares"]
        found = approx.refined(model(servers), times).observables["state_shares"]
        assert (found.caveat is not None) == (servers == 0.5 and abs(found.variance / truth.variance - 1).max() > 0.2)
        assert_allclose(found.value, truth.value, rtol=0.02)


def test_a_mean_field_that_stays_at_a_kink_is_marked():
    def shop(load):
        """About an M/M/10 queue."""
        repair = Rule(Move(1, 0), rate="min(1, 10 / max(down, 1))", where={"down": Watch(1)})
        return Model(["up", "down"], [Rule(Move(0, 1), rate=load / 200), repair], "up", counts=[2_000])

    near, far = approx.mean_field(shop(0.98)), approx.mean_field(shop(0.5))
    assert exact.solve(shop(0.98)).probabilities[0, 1] > 2 * near.probabilities[0, 1]
    assert near.observables["state_shares"].marked[1]
    assert far.observables["state_shares"].caveat is None
    assert approx.mean_field(shop(0.98), [0.7, 50]).observables["state_shares"].marked[:, 1].tolist() == [False, True]


def test_a_study_has_all_of_it(here):
    (here / "day.csv").write_text("rate,hour\n1,0\n3,2\n")
    rule = {"name": "go", "moves": [{"from": "a", "to": "b"}], "rate": "day * k / (1 + b)"}
    where = {"day": {"file": "day.csv", "linear": True, "period": 4}, "k": 1, "b": {"states": "b", "weights": 0.1}}
    back = {"moves": [{"from": "b", "to": "a"}], "rate": {"times": [0, 1], "values": [0, 2]}}
    keys = {
        "kind": "rules",
        "states": ["a", "b"],
        "initial": "a",
        "counts": [8],
        "rules": [rule | {"where": where}, back],
    }
    keys |= {
        "observables": {"going": {"flow": "go"}},
        "then": [{"time": 2, "rules": [back], "observables": {}}, {"time": 3}],
    }
    options = {"seed": 1, "replicas": 200, "outcomes": ["going"]}
    study = {"model": keys, "times": [1.5, 2.5, 5], "simulation": options, "sweep": {"model.rules.0.where.k": [1, 2]}}
    campaign = hetsim.run(study, "out.h5")
    names = {"day": Schedule([0, 2], [1, 3], linear=True, period=4), "k": 2, "b": Watch("b", 0.1)}
    rules = [Rule(Move("a", "b"), rate=rule["rate"], where=names), Rule(Move("b", "a"), rate=Schedule([0, 1], [0, 2]))]
    both, one = (Model(["a", "b"], own, "a", counts=[8]) for own in (rules, rules[1:]))
    assert_allclose(
        campaign[1]["exact"].probabilities, exact.solve(both.then(2, one).then(3, both), study["times"]).probabilities
    )
    assert campaign[1]["refined"].observables["going"].value[1] == 0
    more = study | {"simulation": options | {"replicas": 400}}
    assert_same_campaign(hetsim.run(more, "out.h5"), hetsim.run(more, "at-once.h5", workers=1))
    assert "going_peak_p95" in report_html(hetsim.load("out.h5"), "", "1%")


@pytest.mark.parametrize(("written", "defined"), [("\u00b5", "\u03bc"), ("\u03bc", "\u00b5")])
def test_the_micro_sign_and_the_greek_mu_are_one_name(written, defined):
    model = Model(["a", "b"], [Rule(Move("a", "b"), rate=f"2 * {written}²")], "a", n=1, parameters={defined: 3.0})
    assert model.system().jumps[0].constant == 18
