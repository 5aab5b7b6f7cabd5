"""The drift and all that is derived from it, against the definition of a rule."""

import numpy as np
from hypothesis import example, given
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from hetsim import Model, Move, Rule
from hetsim.approx.equations import kernels
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import flat
from hetsim.approx.equations.tape import Tape
from hetsim.approx.equations.terms import Terms
from tests.helpers import jumps, small_models

ASYMMETRIC = np.array([[0, 1, 0.2], [0, 0, 3], [0.5, 0, 0]])
BOTH_MOVE = Model(list("abc"), [Rule(Move(0, 1), Move(1, 2), matrix=ASYMMETRIC)], [0, 1, 2])
"""The second mover reads the matrix transposed, which only a matrix that is not symmetric shows."""


def whole_noise(drift):
    """Q as a square matrix, for product rules."""
    columns, pair_rates = drift.shared_noise()
    return flat(columns) @ pair_rates @ flat(columns).T + block_diag(*drift.own_noise())


def somewhere(model):
    return np.random.default_rng(0).dirichlet(np.ones(len(model.states)), model.n)


def by_the_kernels(terms, x, w):
    """f, J W + W J^T + Q and H:W / 2, with their entries in the order (row, state)."""
    order, tape, size = np.arange(x.size).reshape(x.shape).T.ravel(), Tape(terms), x.size
    unknowns = np.append(x.T, np.column_stack([w[np.ix_(order, order)], np.zeros(size)]))
    work, out = kernels.new_workspace(tape, x.shape[1], size + 1, closure=False), np.empty_like(unknowns)
    kernels.derivative(tape.tables, work, unknowns, out)
    back = np.argsort(order)
    change = out[size:].reshape(size, -1)[back]
    return out[back], change[:, back], change[:, size]


@given(small_models())
@example(BOTH_MOVE)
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
    compiled_drift, compiled_noise, _ = by_the_kernels(found.terms, x, 0 * noise)
    assert_allclose(compiled_drift, drift, atol=1e-12)
    assert_allclose(compiled_noise, noise, atol=1e-12)
    if not model.system().has_matrix:
        assert_allclose(whole_noise(found), noise, atol=1e-12)


@given(small_models())
@example(BOTH_MOVE)
def test_derivatives_agree_with_finite_differences(model):
    x, terms, h = somewhere(model), Terms(model.system()), 1e-4
    drift, direction = Drift(terms, x), np.random.default_rng(1).normal(size=x.shape)
    ahead, behind = (Drift(terms, x + sign * h * direction).value for sign in (1, -1))
    assert_allclose(drift.jacobian @ direction, (ahead - behind) / (2 * h), rtol=1e-5, atol=1e-5)
    w = np.outer(direction, direction)  # so that H:W is the second derivative along the direction
    second = (ahead + behind - 2 * drift.value) / h**2
    _, change, curvature = by_the_kernels(terms, x, w)
    half = drift.jacobian @ w
    assert_allclose(change - by_the_kernels(terms, x, 0 * w)[1], half + half.T, atol=1e-9)
    assert_allclose(2 * curvature, second.ravel(), rtol=1e-5, atol=1e-5)
    if not model.system().has_matrix:
        with_fields = (w @ flat(drift.field_gradients)).reshape(drift.field_gradients.shape)
        assert_allclose(2 * drift.curvature(with_fields, direction**2), second, rtol=1e-5, atol=1e-5)
