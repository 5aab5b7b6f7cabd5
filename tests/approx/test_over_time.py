"""The refinement over time at sizes and rates that the dense path cannot reach."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hetsim import Model, Move, Observable, RandomCache, Rule, Watch, approx, zipf
from tests.helpers import cache


def test_the_rank_is_reported_and_does_not_follow_n():
    ranks = [approx.refined(cache(n), [n]).info["rank"] for n in (100, 3_000)]
    assert 5 < min(ranks) <= max(ranks) < 30


@pytest.mark.parametrize("observables", [{}, {"conserved": Observable("list 1")}])
def test_rates_far_apart_lead_to_the_steady_state(observables):
    model = RandomCache(zipf(200, 2.5), [60, 60], observables=observables)
    late, steady = approx.refined(model, [1e13]), approx.refined(model)
    assert_allclose(late.probabilities[0], steady.probabilities, rtol=0, atol=2e-9)
    assert late.observable("miss_ratio").variance[0] == pytest.approx(
        steady.observable("miss_ratio").variance, rel=1e-5
    )


def test_many_unrelated_weights_need_no_special_form():
    random = np.random.default_rng(1)
    rules = [
        Rule(Move(s, (s + 1) % 3, random.random(60)), Watch((s + k) % 3, random.random(60) / 15))
        for s in range(3)
        for k in (0, 2)
    ]
    model, times = Model(list("abc"), rules, np.arange(60) % 2), [0.7, 4]
    fast, dense = (approx.refined(model, times, solver=solver) for solver in ("structured", "dense"))
    assert_allclose(fast.probabilities, dense.probabilities, rtol=0, atol=1e-8)
