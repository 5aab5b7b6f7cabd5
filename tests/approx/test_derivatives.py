"""The drift and all that is derived from it, against the definition of a rule."""

import numpy as np
from hypothesis import example, given
from numpy.testing import assert_allclose

from hetsim import Model, Move, Rule
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import flat
from hetsim.approx.equations.terms import Terms
from tests.helpers import jumps, small_models

ASYMMETRIC = np.array([[0, 1, 0.2], [0, 0, 3], [0.5, 0, 0]])
BOTH_MOVE = Model(list("abc"), [Rule(Move("a", "b"), Move("b", "c"), matrix=ASYMMETRIC)], ["a", "b", "c"])
"""The second mover reads the matrix transposed, which only a matrix that is not symmetric shows."""


def somewhere(model):
    return np.random.default_rng(0).dirichlet(np.ones(len(model.states)), model.n)


@given(small_models())
def test_drift_and_noise_are_sums_over_the_jumps(model):
    x = somewhere(model)
    drift, noise = np.zeros(x.size), np.zeros((x.size, x.size))
    for rate, moves in jumps(model.rules, x, self_pairs=True):
        step = np.zeros(x.shape)
        for k, source, target in moves:
            step[k, source] -= 1
            step[k, target] += 1
        drift += rate * step.ravel()
        noise += rate * np.outer(step, step)
    found = Drift(Terms(model.system()), x)
    assert_allclose(found.value.ravel(), drift, atol=1e-12)
    assert_allclose(found.dense_noise(), noise, atol=1e-12)


@given(small_models())
@example(BOTH_MOVE)
def test_derivatives_agree_with_finite_differences(model):
    x, terms, h = somewhere(model), Terms(model.system()), 1e-4
    drift, direction = Drift(terms, x), np.random.default_rng(1).normal(size=x.shape)
    ahead, behind = (Drift(terms, x + sign * h * direction).value for sign in (1, -1))
    assert_allclose(drift.jacobian @ direction, (ahead - behind) / (2 * h), rtol=1e-5, atol=1e-5)
    w = np.outer(direction, direction)  # so that H:W is the second derivative along the direction
    with_fields = (w @ flat(drift.field_gradients)).reshape(drift.field_gradients.shape)
    curvature = drift.curvature(with_fields, direction**2, w.reshape(*x.shape, *x.shape))
    assert_allclose(2 * curvature, (ahead + behind - 2 * drift.value) / h**2, rtol=1e-5, atol=1e-5)
