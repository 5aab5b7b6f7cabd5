import tracemalloc

import networkx
import numpy as np
import pytest
from hypothesis import assume, given
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import hetsim
from hetsim import (
    Epidemic,
    HetsimWarning,
    InputError,
    Model,
    Move,
    RandomCache,
    Rule,
    SolverError,
    Supermarket,
    Watch,
    approx,
    exact,
)
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Ode
from hetsim.approx.refinement import lyapunov
from scripts.lib.benchmarks.approximations import q_lru
from tests.helpers import cache, queues, sis, small_models


def cycle(n, *rules):
    """Three states in a ring, for two classes of n / 2 objects."""
    weights = np.array([0.6, 1.4])
    ring = [Rule(Move(s, (s + 1) % 3, weights**s)) for s in range(3)]
    return Model(list("abc"), ring + [rule(weights, n) for rule in rules], "a", counts=[n // 2] * 2)


def three_way(weights, n):
    return Rule(Move(0, 1, weights), Move(1, 2), Move(2, 2, weights), rate=6 / n**2)


def shared_source(weights, n):
    return Rule(Move(0, 1, weights), Move(0, 2), rate=1 / n)


def spiral():
    """SIR with slow loss of immunity, which circles in to its fixed point."""
    weights = np.linspace(0.8, 1.2, 12)
    rules = [Rule(Move(0, 1, weights), Watch(1), rate=3 / 12), Rule(Move(1, 2)), Rule(Move(2, 0, weights), rate=0.005)]
    return Model(list("SIR"), [*rules, Rule(Move(0, 1), rate=1e-6)], [1] + [0] * 11)


def assert_paths_agree(model, times):
    fast, dense = (approx.refined(model, times, solver=solver) for solver in ("structured", "dense"))
    assert_allclose(fast.probabilities, dense.probabilities, rtol=0, atol=1e-8)
    for name in model.system().observables:
        assert_allclose(fast.observable(name).variance, dense.observable(name).variance, rtol=1e-7, atol=1e-8)
    assert times is not None or max(fast.info["residual"], dense.info["residual"]) < 1e-9


@pytest.mark.parametrize("times", [None, [0.5, 3]])
@pytest.mark.parametrize(
    "model",
    [
        cache(60),
        RandomCache(hetsim.zipf(40, 2), [4, 6, 8]),
        RandomCache([5, 2, 1], [4, 3], counts=[2, 5, 9]),
        Supermarket(np.linspace(0.7, 1.5, 12), 1.0),
        queues(choices=3),
        sis(30),
        sis(6, contacts=[[2, 1], [0.5, 1]], groups=[0, 0, 1, 1, 1, 1]),
        cycle(6, three_way, shared_source),
    ],
    ids=repr,
)
def test_fast_and_dense_paths_agree(model, times):
    assert_paths_agree(model, times)


@given(small_models(ergodic=True))
def test_paths_agree_on_random_rules(model):
    assume(not model.system().has_matrix)
    assert_paths_agree(model, None)
    assert_paths_agree(model, [1])


def test_a_lightly_damped_spiral_converges():
    assert_paths_agree(spiral(), None)


@pytest.mark.parametrize("times", [None, [1.0]])
@pytest.mark.parametrize("rule", [three_way, shared_source])
def test_errors_fall_as_one_over_n_and_its_square(rule, times):
    sizes, errors = (24, 32, 40), []
    for n in sizes:
        model = cycle(n, rule)
        truth = exact.solve(model, times).probabilities
        errors.append(
            [np.abs(solve(model, times).probabilities - truth).sum() for solve in (approx.mean_field, approx.refined)]
        )
    assert_allclose(-np.polyfit(np.log(sizes), np.log(errors), 1)[0], [1, 2], atol=0.15)


@pytest.mark.parametrize("times", [None, [20]])
def test_w_gives_an_observables_variance(times):
    def misfit(n):
        model = RandomCache(np.tile([0.2, 0.05], n // 2), [n // 2])
        refined, truth = approx.refined(model, times), exact.solve(model, times, solver="generator")
        return np.abs(refined.observable("miss_ratio").variance / truth.observable("miss_ratio").variance - 1).max()

    assert misfit(16) < 0.6 * misfit(8) < 0.1


def test_unbounded_queues_choose_their_cut():
    result = approx.refined(Supermarket([1, 2], 0.5, choices=1))
    assert result.observable("mean_queue_length").value == pytest.approx((1 + 1 / 3) / 2, abs=1e-9)  # two M/M/1 queues
    assert result.info["edge_mass"] < 1e-12 < 0.5 ** (result.info["truncation"] / 2)
    overloaded = approx.mean_field(Supermarket([1, 1], 2), [30])
    assert overloaded.info["edge_mass"] < 1e-10
    assert overloaded.observable("mean_queue_length").value[0] == pytest.approx(30, abs=1)


def test_load_099_matches_the_closed_form():
    tail = approx.mean_field(Supermarket(np.ones(5), 0.99)).observable("queue_tail").value
    assert_allclose(tail[:10], 0.99 ** (2.0 ** np.arange(10) - 1), atol=1e-10)


def test_the_general_solver_finds_a_stiff_caches_fixed_point():
    built_in = cache(5_000, alpha=1.2)
    general = Model(built_in.states, built_in.rules, built_in.initial)
    assert_allclose(approx.mean_field(general).probabilities, approx.mean_field(built_in).probabilities, atol=1e-9)


def test_a_stiff_transient_makes_no_square_matrix():
    model = cache(1_000, alpha=1.2)
    late = approx.mean_field(model, [1e10]).probabilities[0]
    # The path alone is measured. The estimate of its error does use square matrices, of a size that n cannot raise.
    tracemalloc.start()
    list(Ode(Terms(model.system())).at(np.array([1e10])))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1_000**2 / 2
    assert_allclose(late, approx.mean_field(model).probabilities, atol=1e-7)


@pytest.mark.parametrize("solve", [approx.mean_field, approx.refined])
def test_rates_nine_decades_apart(solve):
    model = Model(list("abc"), [Rule(Move("a", "b", [1e8, 0.1])), Rule(Move("b", "c", [0.1, 1e8]))], "a", n=2)
    assert_allclose(solve(model, [10]).probabilities[0, :, 2], 1 - np.exp(-1), atol=1e-6)
    assert_allclose(solve(model).probabilities[:, 2], 1)


def test_sir_ends_at_the_final_size():
    model = Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[1_000], infected=100)
    with pytest.warns(HetsimWarning, match="continuum"):
        escaped = approx.mean_field(model).probabilities[0, 0]
    assert escaped == pytest.approx(brentq(lambda s: s - 0.9 * np.exp(-2 * (1 - s)), 0, 0.5), abs=1e-7)
    assert_allclose(approx.refined(model).probabilities, approx.refined(model, [200]).probabilities[0], atol=1e-7)


def test_sis_without_outside_infection_dies_out():
    model = sis(outside_rate=0, transmission_rate=3)
    with pytest.warns(HetsimWarning, match="dies out"):
        endemic = approx.mean_field(model)
    point = hetsim.Comparison.of(model, endemic, exact.solve(model))
    assert point["exact"].observable("prevalence").value == 0 < 0.3 < endemic.observable("prevalence").value
    assert point.error("mean_field") is None
    assert {check.verdict for check in hetsim.validate(point).checks} == {"not comparable"}
    assert not approx.mean_field(sis(outside_rate=0, transmission_rate=0.2)).warnings


@pytest.mark.parametrize("solve", [approx.mean_field, approx.refined])
def test_a_limit_cycle_has_no_steady_state(solve):
    rules = [Rule(Move(s, (s + 1) % 3), *[Watch((s + 1) % 3, 0.1)] * 2) for s in range(3)]
    rules += [Rule(Move(s, (s + 1) % 3), rate=0.01) for s in range(3)]
    with pytest.raises(SolverError, match="no stable fixed point"):
        solve(Model(list("abc"), rules, [[5, 3, 2]], counts=[10]))


def test_a_solve_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(lyapunov, "MAX_CYCLES", 1)
    with pytest.raises(SolverError, match="did not converge"):
        approx.refined(spiral())


def test_a_large_network_has_a_mean_field_but_no_refinement():
    graph = networkx.random_regular_graph(4, 3_000, seed=1)
    model = Epidemic("SIS", transmission_rate=0.5, recovery_rate=1, network=graph, infected=300)
    assert_allclose(approx.mean_field(model).probabilities, 0.5, atol=1e-9)
    with pytest.raises(InputError, match="stops at 4,000 objects times states, and this model has 6,000"):
        approx.refined(model)


def ring_of_rules(n, reach):
    """SIS with a rule for each contact, and the same with a matrix."""
    only, edges = np.eye(n), [(k, (k + step) % n) for k in range(n) for step in range(1, reach + 1)]
    rules = [
        Rule(Move("I", "S"), rate="1 + I / 1000", where={"I": Watch("I", only[0])}),
        Rule(Move("S", "I"), rate=0.1),
    ]
    matrix = networkx.to_scipy_sparse_array(networkx.Graph(edges), nodelist=range(n)) / reach
    contacts = [Rule(Move("S", "I", only[k]), Watch("I", only[j]), rate=1 / reach) for k, j in zip(*matrix.nonzero())]
    by_matrix = Rule(Move("S", "I"), Move("I", "I"), matrix=matrix)
    start = np.arange(n) % 7 == 0
    return Model(["S", "I"], rules + contacts, start), Model(["S", "I"], [*rules, by_matrix], start)


@pytest.mark.parametrize("times", [None, [0.5]])
def test_a_rule_for_each_contact_is_a_sparse_network(times):
    local, network = ring_of_rules(260, 2)
    assert Drift(Terms.of(local.system()), local.system().start()).jacobian.left.size == 0
    with pytest.warns(HetsimWarning, match="depends on about 4 others"):
        found = approx.refined(local, times)
    assert_allclose(found.probabilities, approx.refined(network, times).probabilities, atol=1e-7)


def test_a_rule_that_moves_an_object_from_each_of_twelve_places():
    """A q-LRU cache. Objects that are spread evenly would make its longest rule fire 10^8 times too often."""
    result = approx.refined(q_lru(60, places=12))
    assert result.info["relaxation_time"] < 100
    assert_allclose(result.probabilities[:, 1:].sum(axis=0), 1)


def test_work_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"needs about [\d.]+ TB"):
        approx.refined(cache(100_000), np.arange(1e6))


def test_a_chain_that_keeps_wandering_has_no_refined_limit():
    voters = Model(["no", "yes"], [Rule(Move(s, 1 - s), Watch(1 - s), rate=0.1) for s in (0, 1)], [1] * 3 + [0] * 7)
    assert_allclose(approx.mean_field(voters).probabilities[:, 1], 0.3, atol=1e-7)
    for model in (voters, Epidemic("SIS", transmission_rate=1, recovery_rate=1, n=20)):
        with pytest.raises(SolverError, match="keeps wandering"):
            approx.refined(model)
