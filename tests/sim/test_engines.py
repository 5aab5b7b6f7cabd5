from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import hetsim
from hetsim import Cache, Epidemic, Model, Move, RandomCache, Rule, Schedule, Supermarket, Watch, approx, exact, sim
from hetsim.sim.engines import alias, random
from hetsim.sim.engines.alias import Alias
from hetsim.sim.engines.base import LOG_CAPACITY, Log
from hetsim.sim.engines.populations.engine import PopulationEngine
from hetsim.sim.engines.uniformization import UniformizedEngine
from tests.helpers import assert_agrees, assert_near, cache, queues, small_models

ENGINES = ("tuned", "general")
BUILT_IN = [
    RandomCache(hetsim.zipf(7, 1), [3]),
    cache(),
    RandomCache([50, 9, 5, 2, 1, 1e-5], [1, 2, 1]),
    *(queues(choices=choices) for choices in (1, 2, 4)),
    Supermarket([1e-6, 1, 2], 0.5, 3, buffer=2),
]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("model", BUILT_IN, ids=repr)
def test_engines_match_the_exact_answer_over_time(model, engine):
    times = [0, 0.5, 4]
    assert_agrees(
        sim.simulate(model, times, replicas=5_000, seed=1, engine=engine), exact.solve(model, times).probabilities
    )


@pytest.mark.parametrize("control", [False, True])
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("model", [*BUILT_IN[:2], *BUILT_IN[3:6]], ids=repr)
def test_engines_match_the_exact_steady_state(model, engine, control):
    result, truth = (sim.simulate(model, duration=2e4, seed=1, engine=engine, control=control), exact.solve(model))
    assert_agrees(result, truth.probabilities)
    for name, estimate in truth.observables.items():
        assert_near(result.observable(name), estimate.value, errors=4.5)


@pytest.mark.parametrize("times", [None, [2]])
def test_the_comparison_notices_a_rate_that_is_three_percent_off(times):
    wrong = Supermarket([0.5, 1, 2], 0.9 * 1.03, buffer=4)
    options = {"duration": 2e4} if times is None else {"replicas": 50_000}
    with pytest.raises(AssertionError):
        assert_agrees(sim.simulate(wrong, times, seed=1, **options), exact.solve(queues(), times).probabilities)


@given(small_models(ergodic=True))
def test_random_rules_in_steady_state_with_the_control_variate(model):
    assert_agrees(sim.simulate(model, duration=1_000, seed=1), exact.solve(model).probabilities)


@pytest.mark.parametrize("engine", ENGINES)
def test_unbounded_queues_outgrow_any_first_guess(engine):
    flooded = sim.simulate(Supermarket([1, 1], 4), [100], replicas=50, seed=1, engine=engine)
    assert_near(flooded.observable("mean_queue_length"), 300.2)
    for control in (False, True):  # the chain goes far past the mean field's cut, so the control needs the true drift
        result = sim.simulate(Supermarket([0.8, 1.2], 0.9), duration=3e4, seed=1, engine=engine, control=control)
        assert_near(
            result.observable("mean_queue_length"),
            exact.solve(Supermarket([0.8, 1.2], 0.9, buffer=130)).observable("mean_queue_length").value,
        )


@pytest.mark.parametrize("model", [cache(100_000), Supermarket(np.linspace(1, 1.4, 100_000), 0.6, buffer=4)], ids=repr)
def test_the_kernels_for_large_n(model):
    name, options = next(iter(model.system().observables)), {"replicas": 8, "seed": 1, "control": False}
    result = sim.simulate(model, duration=2e6 if model.kind == "cache" else 10, **options)
    assert_near(result.observable(name), approx.mean_field(model).observable(name).value, errors=6)
    assert result.observable(name).standard_error < 1e-3


@pytest.mark.parametrize(
    "rule",
    [
        Rule(Move(0, 1, [1e8, 0.1, 1e8, 0.1]), Move(0, 1, [1e8, 0.1, 1e8, 0.1])),
        Rule(Move(0, 1, [1e8, 0.1, 0.3, 1e8])),
        Rule(
            Move(0, 1), Move(0, 0), matrix=np.array([[0, 1e8, 0.1, 0], [0, 0, 0.1, 0], [0, 0, 0, 0], [0.1, 1e8, 0, 0]])
        ),
        Rule(Move(0, 1), Watch([0], [1e8, 0.1, 0.1, 1e8])),
    ],
)
def test_the_state_holds_once_the_total_rate_is_zero(rule):
    model = Model(["a", "b"], [rule], "a", n=4)
    result = sim.simulate(model, [5, 1e4, 1e300], replicas=400, seed=1, events=True)
    assert_agrees(result, [*exact.solve(model, [5, 1e4]).probabilities, exact.solve(model).probabilities])
    assert all(result.events(replica).times.max() < 1e4 for replica in range(10))


def test_one_object_is_never_its_own_partner():
    lonely = Model(["a", "b"], [Rule(Move(0, 1), Move(0, 1), rate=1e8)], ["a", "b"])
    assert_array_equal(sim.simulate(lonely, [1e9], replicas=3).probabilities[0], [[1, 0], [0, 1]])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("model", [cache(), queues(buffer=None)], ids=repr)
def test_a_path_depends_on_neither_the_grid_nor_the_recording(model, engine):
    fine = sim.simulate(model, np.arange(1, 2_001), replicas=2, seed=5, engine=engine, events=True)
    coarse = sim.simulate(model, [7, 2_000], replicas=3, seed=5, engine=engine)
    assert_array_equal(fine.trajectory(1).states[[6, -1]], coarse.trajectory(1).states)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", [{"times": [10, 2e5]}, {"duration": 1e3}])
@pytest.mark.parametrize("model", [cache(), queues()], ids=repr)
def test_the_jump_log_replays_to_the_trajectory(model, options, engine):
    result = sim.simulate(model, replicas=2, seed=1, engine=engine, events=True, **options)
    events, (times, states) = result.events(1), result.trajectory(1)
    assert (np.diff(events.times) >= 0).all()
    for time, snapshot in zip(times, states, strict=True):
        replayed, past = events.initial.copy(), events.times <= time
        replayed[events.objects[past]] = events.states[past]
        assert_array_equal(replayed, snapshot)


@given(
    st.lists(st.floats(1e-10, 1) | st.just(0.0), min_size=1, max_size=40).filter(any), st.sampled_from([1, 30, 10**6])
)
def test_alias_probabilities_are_right_to_one_in_a_million(weights, others):
    table = Alias.of(np.array(weights), others)
    width, words = 1 << int(table.shift), [0] * len(table.aliases)
    for column, (threshold, other) in enumerate(zip(table.thresholds.tolist(), table.aliases.tolist())):
        own = max(threshold - column * width, 0)
        assert own % (1 << int(table.spare)) == 0
        words[column] += own
        words[other] += width - own
    for count, weight in zip(words, weights):
        share = Fraction(weight) / sum(map(Fraction, weights))
        assert abs(Fraction(count, 2**64) - share) <= share / 10**6


@pytest.mark.parametrize("outcomes", [3, 2_000, 2**15, 100_000])
def test_a_compact_alias_table_gives_the_same_draws(outcomes):
    chance = np.random.default_rng(1)
    table = Alias.of(chance.random(outcomes) ** 4)
    ties = np.concatenate([table.thresholds, table.thresholds - np.uint64(1)])
    for words in (*chance.integers(0, 2**64, (100, 1024), np.uint64), ties):
        alias.fill(table, words, found := np.empty(len(words), np.uint32))
        columns = words >> table.shift
        assert_array_equal(found, np.where(words < table.thresholds[columns], columns, table.aliases[columns]))


def test_each_lane_is_xoshiro256_plus_plus():
    generator, words = random.new_generator(np.arange(4, dtype=np.uint64), 0), np.empty(3 * random.COPIES, np.uint64)
    generator[5 :: random.COPIES] = 1, 2, 3, 4
    random.fill(generator, words)
    assert words[5 :: random.COPIES].tolist() == [41943041, 58720359, 3588806011781223]  # the published test vector


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (Supermarket([0.5, 1, 1], 2.0, "all", buffer=15, prefer="soonest"), UniformizedEngine),
        (Epidemic("SIR", transmission_rate=Schedule([0, 1], [2, 1]), recovery_rate=1, counts=[300]), PopulationEngine),
    ],
)
def test_replicas_in_batches_take_the_paths_that_they_take_alone(model, engine, monkeypatch):
    options = {"times": [0.5, 1.5], "replicas": 100, "seed": 1, "trajectories": 0}
    batched = sim.simulate(model, **options)
    monkeypatch.setattr(engine, "run_short_replicas", lambda *_: 0)
    assert_array_equal(sim.simulate(model, **options).probabilities, batched.probabilities)


@pytest.mark.parametrize("policy", ["lru", "fifo", "random"])
def test_a_log_has_room_for_a_swap_at_every_request(policy, monkeypatch):
    """Nearly every request misses. The log is given spare room here, so that an overflow is seen and does no harm."""
    lengths, drain = [], Log.drain
    monkeypatch.setattr(Log.empty.__func__, "__defaults__", (2 * LOG_CAPACITY,))
    monkeypatch.setattr(Log, "drain", lambda log: lengths.append(log.length[0]) or drain(log))
    model = Cache(np.ones(1_000), [10], policy)
    result = sim.simulate(model, [200], replicas=1, events=True, control=False, seed=1)
    assert LOG_CAPACITY / 4 < max(lengths) <= LOG_CAPACITY
    assert len(result.events(0).times) == pytest.approx(2 * 0.99 * 200_000, rel=0.01)
