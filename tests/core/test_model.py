import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hetsim
from hetsim import (
    InputError,
    Model,
    Move,
    Observable,
    RandomCache,
    Rule,
    Supermarket,
    Watch,
    approx,
    exact,
    sim,
)
from tests.helpers import assert_agrees, assert_near, cache, epidemic, queues


def two_states(*rules, **options):
    return Model(["on", "off"], list(rules), **{"initial": "on", "n": 3, **options})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RandomCache([1, -2, 3], [1]), r"rates\[1\] = -2"),
        (lambda: RandomCache([1, np.nan], [1]), r"rates\[1\] = nan"),
        (lambda: RandomCache([0, 0], [1]), "all are zero"),
        (lambda: RandomCache(["1", "2"], [1]), "give numbers"),
        (lambda: RandomCache([], [1]), "at least one number"),
        (lambda: RandomCache([1, 2], [2, 1]), r"lists = \[2, 1\] hold 3 objects, but there are only 2"),
        (lambda: RandomCache([1, 2], [0.5]), r"lists\[0\] = 0.5"),
        (lambda: RandomCache([1, 2]), "either lists"),
        (lambda: RandomCache([1, 2], list_fractions=[0.1]), "leave a list empty"),
        (lambda: RandomCache([1, 2, 3], [1], initial=[1, 1, 0]), r"initial puts \[2\] objects"),
        (lambda: RandomCache([1, 2, 3], [1], initial=[0, 5, 1]), "initial: Unknown state 5"),
        (lambda: RandomCache([1, 2], [1], labels=["a"]), r"labels = \['a'\]: give one for each"),
        (lambda: hetsim.zipf(10**12, 1), "past the limit"),
        (lambda: hetsim.mixture(5, [(1, (1, 2))]), "need a seed"),
        (lambda: hetsim.mixture(5, [(0.5, 1)]), "sum to 1"),
        (lambda: Supermarket([1], -1), "arrival_rate = -1"),
        (lambda: Supermarket([1], 1, choices=0), "choices = 0"),
        (lambda: Supermarket([1], 1, buffer=10**9), "past the limit"),
        (lambda: Supermarket([1], 1, buffer=2, initial=[3]), "keep to buffer = 2"),
        (
            lambda: two_states(Rule(Move("on", "of"), name="trip")),
            "Rule 'trip': Unknown state 'of'. Did you mean 'off'",
        ),
        (lambda: two_states(Rule(Move("on", "off", [1, 2]))), r"rules\[0\]: weights has shape \(2,\)"),
        (lambda: two_states(Rule(Move("on", "off"), Watch("on", [1, -1, 1]))), r"weights\[1\] = -1"),
        (lambda: two_states(Rule(Move("on", "on"))), "nothing changes"),
        (lambda: two_states(Rule(Move("on", "off"), matrix=np.eye(3))), "a matrix relates two objects"),
        (lambda: two_states(Rule(Move(0, 1), Move(1, 0), matrix=-sparse.eye(3))), r"matrix\[0, 0\] = -1"),
        (lambda: two_states(observables={"x": np.ones((2, 2))}), r"Observable 'x'.*\(3, 2\)"),
        (lambda: cache().with_observables(miss_ratio=Observable("list 1")), "is built in"),
        (lambda: Model.from_tensors(np.ones((2, 3, 3)), np.ones((2, 2, 3, 3)), initial=[0, 0]), "pairwise has shape"),
        (lambda: epidemic("SIRS", n=3), "Unknown dynamics"),
        (lambda: epidemic("SEIR", n=3), "incubation_rate"),
        (lambda: epidemic(), "number of people"),
        (lambda: epidemic(n=3, infected=4), "infected = 4"),
        (lambda: epidemic(n=3, network=[(0, 3)]), "network has 4 people"),
        (lambda: epidemic(network=[(0, 1, 1), (1, 0, 2)]), "two weights"),
        (lambda: epidemic(n=3, contacts=np.eye(2)), "give groups"),
        (lambda: approx.mean_field(cache(), [-1]), r"times\[0\] = -1"),
        (lambda: exact.solve(cache(), [2, 1]), r"times\[1\] = 1 does not come after 2"),
        (lambda: approx.refined("cache"), "give a Model"),
        (lambda: exact.solve(cache()).observable("mis_ratio"), "Did you mean 'miss_ratio'"),
    ],
)
def test_bad_input_names_the_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    "model",
    [
        RandomCache([3, 0, 2, 1, 0], [1, 1]),
        RandomCache([3, 0, 2, 1, 0], [2, 1]),
        RandomCache([3, 0, 0, 0], [1, 2]),
        RandomCache([1], [1]),
        RandomCache([1, 2, 3], [3]),
        RandomCache([1, 2, 3], [1, 2]),
        Supermarket([1], 0.5, buffer=3),
        Supermarket([1, 0], 0.3, buffer=2),
        Supermarket([1, 2], 0, buffer=2, initial=[1, 2]),
        two_states(),
    ],
    ids=repr,
)
@pytest.mark.parametrize("times", [None, [0, 2]])
def test_degenerate_models_work_with_every_method(model, times):
    truth = exact.solve(model, times)
    assert_allclose(truth.probabilities, exact.solve(model, times, solver="generator").probabilities, atol=1e-12)
    for solve in (approx.mean_field, approx.refined):
        found = solve(model, times).probabilities
        assert_allclose(found.sum(axis=-1), 1)
        assert_allclose(found, truth.probabilities, atol=0.3)
    for engine in ("auto", "general"):
        options = {"duration": 500, "replicas": 200} if times is None else {}
        assert_agrees(sim.simulate(model, times, seed=1, engine=engine, **options), truth.probabilities)


def test_models_are_frozen_and_keep_their_own_copy():
    rates = np.ones(3)
    model = RandomCache(rates, [1])
    rates[0] = 5
    assert model.rates[0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.lists = (2,)


def class_models(counts):
    """A model with classes, and the same with every object written out."""
    for repeats, heads in ((1, counts), (counts, None)):
        rows = np.repeat([0, 1], repeats)
        weights, matrix = np.array([0.5, 2.0])[rows], np.array([[1, 0.2], [0.4, 0.7]])[rows][:, rows]
        rules = [
            Rule(Move(0, 1, weights)),
            Rule(Move(1, 0), Move(1, 2, weights), rate=0.2),
            Rule(Move(2, 0), Move(2, 1), matrix=matrix, rate=0.3),
            Rule(Move(2, 0), Watch([1, 2], matrix), rate=0.3),
        ]
        initial = [[1, counts[0] - 1, 0], [0, 0, counts[1]]] if heads else [0] + [1] * (counts[0] - 1) + [2] * counts[1]
        yield Model(list("abc"), rules, initial, counts=heads, observables={"load": Observable("b", weights)})


@pytest.mark.parametrize("times", [None, [0.5, 2]])
def test_classes_stand_for_their_objects(times):
    classes, objects = class_models([3, 4])
    for solve in (exact.solve, approx.mean_field, approx.refined):
        merged, each = solve(classes, times), solve(objects, times)
        means = np.stack(
            [each.probabilities[..., :3, :].mean(axis=-2), each.probabilities[..., 3:, :].mean(axis=-2)], -2
        )
        assert_allclose(merged.probabilities, means, atol=1e-7)
        assert_allclose(merged.observable("load").value, each.observable("load").value, atol=1e-7)
    assert_allclose(merged.observable("load").variance, each.observable("load").variance, atol=1e-6)
    simulated, truth = (
        sim.simulate(classes, times, seed=1, replicas=500, **({} if times else {"duration": 200})),
        exact.solve(classes, times),
    )
    assert_agrees(simulated, truth.probabilities)
    assert_near(simulated.observable("load"), truth.observable("load").value)


def test_the_refinement_of_c_copies_is_v_over_c_whatever_c_is():
    def correction(copies):
        model = Supermarket([0.5, 1, 2], 0.9, buffer=4, counts=[copies] * 3)
        return approx.refined(model).probabilities - approx.mean_field(model).probabilities

    assert_allclose(correction(10**7) * 10**7, correction(1), atol=1e-6)


def test_tuned_kernels_take_classes():
    for model in (RandomCache([3, 1], [2, 1], counts=[2, 4]), Supermarket([1, 2], 1, buffer=3, counts=[2, 2])):
        assert_agrees(sim.simulate(model, duration=2e3, seed=1), exact.solve(model, solver="generator").probabilities)


def test_the_homogeneous_baseline_averages_the_rates():
    assert_allclose(approx.refined(cache().homogeneous()).probabilities, [[0.4, 0.3, 0.3]] * 10)
    pairs = [
        (queues(), Supermarket([3.5 / 3] * 3, 0.9, buffer=4)),
        (epidemic(recovery_rate=[1, 2, 6], susceptibility=[1, 2, 3]), epidemic(n=3, recovery_rate=3, susceptibility=2)),
        (epidemic(network=[(0, 1), (1, 2)]), epidemic(n=3, transmission_rate=2)),
    ]
    for model, averaged in pairs:
        assert_allclose(exact.solve(model.homogeneous(), [1]).probabilities, exact.solve(averaged, [1]).probabilities)


def test_own_observables_in_every_form():
    weights = np.random.default_rng(1).normal(size=(10, 3))
    model = cache().with_observables(any=weights, top=Observable({"list 2": 2.0}, np.arange(10)))
    truth, simulated = exact.solve(model), sim.simulate(model, seed=1)
    assert truth.observable("any").value == pytest.approx((weights * truth.probabilities).sum())
    assert truth.observable("top").value == pytest.approx(2 * np.arange(10) @ truth.probabilities[:, 2])
    assert_near(simulated.observable("any"), truth.observable(weights).value)
    named, afterwards = simulated.observable("any"), simulated.observable(weights)
    assert afterwards.low < named.low < named.high < afterwards.high


def test_mixture_keeps_its_shares():
    rates = hetsim.mixture(40, [(0.2, 2.0), (0.2, 0.5), (0.6, (1.0, 1.4))], seed=3)
    assert [(rates == 2).sum(), (rates == 0.5).sum(), ((rates > 1) & (rates < 1.4)).sum()] == [8, 8, 24]
