from numpy.testing import assert_allclose

import hetsim
from hetsim import Model, Move, Rule, approx, exact
from tests.helpers import cache


def test_the_cache_as_a_user_would_write_it():
    rates = hetsim.zipf(10, 0.5)
    rules = [Rule(Move(low, high, rates), Move(high, low), rate=1 / 3) for low, high in (("out", "a"), ("a", "b"))]
    own = Model(["out", "a", "b"], rules, ["out"] * 4 + ["a"] * 3 + ["b"] * 3)
    for solve in (exact.solve, approx.mean_field, approx.refined):
        assert_allclose(solve(own).probabilities, solve(cache()).probabilities, atol=1e-10)
