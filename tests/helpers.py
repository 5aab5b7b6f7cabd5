"""Models, an independent oracle and assertions that several test files share."""

import itertools
import math
import subprocess
import sys

import numpy as np
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import hetsim
from hetsim import Epidemic, Model, Move, Rule, Watch

COMMAND = [sys.executable, "-m", "hetsim"]


def cache(n=10, alpha=0.5):
    return hetsim.RandomCache(hetsim.zipf(n, alpha), list_fractions=[0.3, 0.3])


def queues(**options):
    return hetsim.Supermarket([0.5, 1, 2], 0.9, **{"buffer": 4, **options})


def sis(n=8, **options):
    spread = np.linspace(0.5, 1.5, n)
    rates = {"transmission_rate": 1.5, "recovery_rate": spread[::-1], "outside_rate": 0.2}
    return hetsim.Epidemic("SIS", susceptibility=spread, infectivity=spread**2, **{**rates, **options})


def study(**keys):
    model = {"kind": "cache", "rates": {"zipf": 0.5, "n": 10}, "lists": [3, 3]}
    return {
        "model": model,
        **keys,
        "simulation": {"duration": 2e3, "replicas": 4, "seed": 1, **keys.get("simulation", {})},
    }


def cli(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options)


@st.composite
def small_models(draw, ergodic=False):
    """Up to three movers, which often share a source, with watchers and both kinds of matrix."""
    n, states = draw(st.integers(3, 4)), draw(st.integers(2, 3))
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    state = st.integers(0, states - 1)

    def weights(*shape):
        return random.uniform(0.3, 1.2, shape) * (random.random(shape) > 0.15)

    rules = [Rule(Move(s, (s + 1) % states, weights(n) + 0.3)) for s in range(states if ergodic else 1)]
    for kind in draw(st.lists(st.sampled_from([1, 2, 3, "pairs", "neighbours"]), min_size=1, max_size=3)):
        source = draw(state)
        parts = [Move(source, (source + 1) % states, weights(n))]
        for _ in range({"pairs": 2, "neighbours": 1}.get(kind, kind) - 1):
            parts.append(Move(draw(st.just(source) | state), draw(state), weights(n)))
        if draw(st.booleans()):
            parts.append(Watch(sorted(draw(st.sets(state, min_size=1))), weights(n)))
        if kind == "neighbours":
            parts.append(Watch(sorted(draw(st.sets(state, min_size=1))), weights(n, n)))
        rules.append(Rule(*parts, rate=0.4, matrix=weights(n, n) if kind == "pairs" else None))
    return Model(list("abc"[:states]), rules, draw(st.lists(state, min_size=n, max_size=n)))


def jumps(rules, x, self_pairs=False):
    """Each (rate, [(object, source, target)]) at probabilities x, straight from the definition of a rule.

    Movers are distinct objects. With `self_pairs`, only those that share a source must be, as in the mean field.
    """
    n = len(x)
    for rule in rules:
        for chosen in itertools.product(range(n), repeat=len(rule.moves)):
            who = [(k, move.source if self_pairs else 0) for k, move in zip(chosen, rule.moves)]
            if len(set(who)) < len(who):
                continue
            rate = rule.rate * (1 if rule.matrix is None else rule.matrix[chosen])
            for k, move in zip(chosen, rule.moves):
                rate *= np.broadcast_to(move.weights, n)[k] * x[k, move.source]
            for watch in rule.watches:
                rate *= np.broadcast_to(watch.weights, (n, n))[chosen[0]] @ x[:, list(watch.states)].sum(axis=1)
            yield rate, [(k, move.source, move.target) for k, move in zip(chosen, rule.moves)]


def oracle(model, time):
    """The probabilities at `time`, by the dense matrix exponential of a generator built in plain Python."""
    one_hot = np.eye(len(model.states))
    space = list(itertools.product(range(len(model.states)), repeat=model.n))
    generator = np.zeros((len(space), len(space)))
    for index, states in enumerate(space):
        for rate, moves in jumps(model.rules, one_hot[list(states)]):
            after = list(states)
            for k, _, target in moves:
                after[k] = target
            generator[index, space.index(tuple(after))] += rate
            generator[index, index] -= rate
    law = expm(time * generator)[space.index(tuple(model.initial))]
    return np.tensordot(law, one_hot[np.array(space)], 1)


def assert_agrees(simulated, truth, level=1e-4):
    """Every probability is within chance of the truth, at a false alarm rate of `level` for all together."""
    x, p = simulated.probabilities, np.clip(truth, 0, 1)
    each, replicas, varied = level / x.size / 2, simulated.info["replicas"], simulated.standard_error > 0
    t = stats.t.isf(each, simulated.info["degrees_of_freedom"])
    within = np.abs(x - p) <= t * simulated.standard_error + 1e-11
    if simulated.times is not None and simulated.counts is None:
        hits = np.rint((x if simulated.plain is None else simulated.plain) * replicas)
        assert np.minimum(stats.binom.cdf(hits, replicas, p), stats.binom.sf(hits - 1, replicas, p)).min() > each
        assert simulated.plain is None or within[np.minimum(hits, replicas - hits) > 100].all()
        return
    assert within[varied].all()
    assert (np.abs(x - p) < -math.log(each) / replicas / 10)[~varied].all()


def assert_near(estimate, truth, errors=4.0):
    assert np.all(np.abs(estimate.value - truth) <= errors * estimate.standard_error + 1e-11)


def assert_identical(first, second):
    """Two results are the same to the bit, but for the time that they took."""
    assert first.arrays().keys() == second.arrays().keys()
    for name, values in first.arrays().items():
        np.testing.assert_array_equal(values, second.arrays()[name], strict=True)
    assert list(first.observables) == list(second.observables)
    for name, estimate in first.observables.items():
        np.testing.assert_equal(vars(estimate), vars(second.observables[name]))
    for name in ("method", "info", "warnings", "states", "labels", "times", "counts", "details"):
        np.testing.assert_equal(getattr(first, name), getattr(second, name))
    if first.recordings is not None:
        assert first.recordings.count == second.recordings.count
        for replica in range(first.recordings.count):
            np.testing.assert_equal(first.trajectory(replica), second.trajectory(replica))
            np.testing.assert_equal(first.recordings.events(replica), second.recordings.events(replica))


def assert_same_campaign(first, second):
    assert first.parameters == second.parameters
    for one, other in zip(first, second, strict=True):
        assert list(one) == list(other)
        for method in one:
            assert_identical(one[method], other[method])


def epidemic(dynamics="SIS", **options):
    return Epidemic(dynamics, **{"transmission_rate": 1, "recovery_rate": 1, **options})


def voters(n, yes):
    rules = [Rule(Move(s, 1 - s), Watch(1 - s), rate=1 / n) for s in (0, 1)]
    return Model(["no", "yes"], rules, [1] * yes + [0] * (n - yes))
