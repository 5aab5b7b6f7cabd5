"""LRU and FIFO, against published values and a cache in plain Python."""

import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hetsim
from hetsim import Cache, Flow, InputError, approx, exact, sim, zipf
from hetsim.inputs.requests import traces
from hetsim.report.pages.page import report_html
from hetsim.sim.engines import random
from hetsim.sim.engines.uniformization import UniformizedEngine
from tests.helpers import assert_agrees, assert_near


def request(lists, sizes, item, policy):
    """Serve one request from lists that are ordered front first, and return the state that it found."""
    state = next((s for s, own in enumerate(lists, 1) if item in own), 0)
    if state == len(lists):
        if policy == "lru":
            lists[-1].insert(0, lists[-1].pop(lists[-1].index(item)))
        return state
    below, above = lists[state - 1] if state else [item], lists[state]
    place = below.index(item)
    above.insert(0, below.pop(place))
    if len(above) > sizes[state]:
        below.insert(0 if policy == "lru" else place, above.pop())
    return state


def hit_ratio(solve, *arguments):
    return solve(Cache(*arguments)).observable("hit_ratio").value


@pytest.mark.parametrize(
    ("lists", "lru", "fifo"),
    [([3], 0.6872371165, 0.6534134312), ([2, 1], 0.7008490203, 0.6872912371), ([2, 2], 0.8285298047, 0.8172755552)],
)
def test_published_hit_ratios(lists, lru, fifo):
    for policy, value in (("lru", lru), ("fifo", fifo), ("random", fifo)):
        model = Cache(zipf(6, 1.2), lists, policy)
        assert exact.solve(model).observable("hit_ratio").value == pytest.approx(value, abs=1e-10)
        assert exact.solve(model, [2e3]).observable("hit_ratio").value[0] == pytest.approx(value, abs=1e-10)
        assert_near(sim.simulate(model, duration=2e4, seed=1).observable("hit_ratio"), value)


def test_published_values_of_lru():
    assert hit_ratio(approx.mean_field, zipf(6, 1.2), [2, 1]) == pytest.approx(0.7015660523, abs=1e-10)
    assert hit_ratio(exact.solve, zipf(100, 0.8), [40]) == pytest.approx(0.64522032, abs=1e-8)
    assert hit_ratio(approx.mean_field, zipf(100, 0.8), [40]) == pytest.approx(0.64541194, abs=1e-8)
    assert Cache(zipf(100, 0.8), [40]).relaxation_time() == pytest.approx(72.21092, rel=1e-4)


@given(st.lists(st.sampled_from([0, 1e-6, 0.01, 1, 1, 3, 1e4]), min_size=3, max_size=6).filter(any), st.data())
def test_the_integral_for_one_lru_list_is_the_whole_chain(rates, data):
    model = Cache(rates, [data.draw(st.integers(1, np.count_nonzero(rates)))])
    quick, whole = exact.solve(model), exact.solve(model, solver="generator")
    assert quick.info["solver"] == "LRU integral"
    assert_allclose(quick.probabilities, whole.probabilities, atol=1e-11)


@pytest.mark.parametrize("lists", [[2], [4], [5], [1, 1, 2], [2, 2], [3, 2], [1, 4], [2, 1, 2]], ids=str)
def test_fifo_has_the_steady_state_of_random_even_when_it_is_nearly_full(lists):
    model = Cache(zipf(5, 0.7), lists, "fifo")
    assert_allclose(exact.solve(model).probabilities, exact.solve(model, [3e3]).probabilities[0], atol=1e-9)


@pytest.mark.parametrize("policy", ["lru", "fifo"])
@pytest.mark.parametrize("options", [{"initial": [2, 0, 1, 1, 2, 0]}, {"counts": [1, 2, 1, 1, 1, 1]}], ids=str)
def test_over_time_and_after_a_shift_in_popularity(policy, options):
    first, later = (Cache(rates, [2, 2], policy, **options) for rates in (zipf(6, 1), zipf(6, 2)[::-1]))
    model, times = first.then(3, later).with_observables(misses=Flow("miss")), [1, 3, 4, 9]
    truth, result = exact.solve(model, times), sim.simulate(model, times, replicas=3_000, seed=1)
    assert_agrees(result, truth.probabilities)
    assert_near(result.observable("misses"), truth.observable("misses").value)
    assert_allclose(truth.probabilities[:2], exact.solve(first, times[:2]).probabilities, atol=1e-12)
    assert_allclose(
        exact.solve(first.then(3, first), times).probabilities, exact.solve(first, times).probabilities, atol=1e-12
    )


@pytest.mark.parametrize("policy", ["lru", "fifo"])
@pytest.mark.parametrize("n", [9, 70_000])
def test_the_kernel_follows_a_plain_cache_request_by_request(policy, n):
    sizes, model = [2, 3, 1], Cache(zipf(n, 1.3), [2, 3, 1], policy)
    engine = UniformizedEngine(model.kernel(), n, timed=False)
    chain, lists = (
        engine.start(model.initial, random.new_generator(np.arange(4, dtype=np.uint64), 0)),
        [np.flatnonzero(model.initial == s).tolist() for s in (1, 2, 3)],
    )
    engine.advance(chain, np.array([1000.5]), out := engine.blank_snapshot(chain)[None], None)
    for item in chain.block.picks[0, :1000]:
        request(lists, sizes, item, policy)
    assert [np.flatnonzero(out[0] == s).tolist() for s in (1, 2, 3)] == list(map(sorted, lists))


@given(
    st.lists(st.integers(0, 7), min_size=1, max_size=80),
    st.lists(st.integers(1, 3), min_size=1, max_size=3),
    st.sampled_from(["lru", "fifo"]),
)
def test_replay_follows_a_plain_cache(requests, sizes, policy):
    lists, found, spent = [[] for _ in sizes], [], np.zeros((8, len(sizes) + 1))
    for item in requests:
        for state, own in enumerate(lists, 1):
            spent[own, state] += 1 / len(requests)
        found.append(request(lists, sizes, item, policy))
    for ids in (requests, np.array(requests), iter(map(str, requests))):
        with mock.patch.object(traces, "CHUNK", 2):
            result = hetsim.replay(ids, sizes, policy)
        assert result.info["misses"] == found.count(0)
        assert_allclose(
            result.observable("list_popularity").value, np.bincount(found, minlength=len(sizes) + 1) / len(found)
        )
        assert_allclose(result.probabilities[:, 1:], spent[list(map(int, result.labels)), 1:], atol=1e-12)


def test_replay_of_independent_requests_reaches_the_steady_state():
    rates = zipf(7, 1)
    requests = np.random.default_rng(1).choice(7, 2_000_000, p=rates)
    for policy in ("lru", "fifo", "random"):
        truth = exact.solve(Cache(rates, [2, 2], policy)).probabilities
        assert_allclose(hetsim.replay(requests, [2, 2], policy, seed=1).probabilities, truth, atol=6e-3)


def test_the_real_trace(data, here):
    path = data / "web07.txt.gz"
    for size, misses in ((200, [46_439, 48_586]), (2_000, [33_873, 35_830])):
        assert [hetsim.replay(path, [size], policy).info["misses"] for policy in ("lru", "fifo")] == misses
    model = {"kind": "cache", "rates": {"trace": str(path)}, "lists": [200], "policy": "lru"}
    small, large = hetsim.run(
        {"model": model, "methods": ["replay", "exact", "mean_field"], "sweep": {"model.lists": [[200], [2_000]]}},
        "out.h5",
    )
    found = [
        result.observable("miss_ratio").value
        for result in (small["replay"], small["exact"], large["replay"], large["mean_field"])
    ]
    assert_allclose(found, [0.610092, 0.783832, 0.445006, 0.514212], atol=6e-7)


def test_a_sweep_over_policies_skips_what_is_unsound_and_can_keep_only_observables(here):
    np.savetxt("trace", np.random.default_rng(1).zipf(1.3, 50_000), "%d")
    study = {
        "model": {"kind": "cache", "rates": {"trace": "trace"}, "lists": [10]},
        "methods": ["simulation", "refined", "exact", "replay"],
        "simulation": {"duration": 2e4, "replicas": 8, "seed": 1},
        "sweep": {"model.lists": [[10], [30]], "model.policy": ["lru", "fifo"]},
    }
    whole, small = hetsim.run(study, "whole.h5"), hetsim.run(study | {"keep": "observables"}, "small.h5")
    assert "LRU keeps its lists in order" in small[0].skipped["refined"]
    assert (here / "small.h5").stat().st_size < (here / "whole.h5").stat().st_size / 10
    for one, other in zip(whole, small):
        for method in one:
            assert_array_equal(
                one[method].observables["miss_ratio"].value, other[method].observables["miss_ratio"].value
            )
    assert "replay" not in {check.method for check in hetsim.validate(small).checks}
    assert "assumption" in report_html(
        hetsim.run(study | {"methods": ["exact", "replay"], "sweep": {}}, "two.h5"), "", "1%"
    )
    assert {"policy = lru", "policy = fifo", "replay"} <= {
        text.get_text() for text in small.plot("miss_ratio").get_legend().texts
    }


def test_what_does_not_apply_says_why():
    lru, fifo = (Cache(zipf(30, 1), [5, 5], policy) for policy in ("lru", "fifo"))
    for refused in (
        lambda: approx.refined(lru),
        lambda: approx.mean_field(lru, [1]),
        lambda: approx.mean_field(fifo, [1]),
        lambda: sim.simulate(fifo, engine="general"),
    ):
        with pytest.raises(InputError, match="keeps its lists in order"):
            refused()
    with pytest.raises(InputError, match="under this policy"):
        exact.solve(lru)
    with pytest.raises(InputError, match="Did you mean 'lru'"):
        Cache([1, 2], [1], "lrru")
    assert type(Cache([1, 2], [1], "random")) is hetsim.RandomCache
    assert pickle.loads(pickle.dumps(fifo)).policy == "fifo"
