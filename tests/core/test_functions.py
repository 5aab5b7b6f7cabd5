"""The table of a formula's functions: each row's derivatives and bounds against its values, in NumPy and compiled."""

import numpy as np
import pytest

from hetsim.core.compiled import functions
from hetsim.core.compiled.functions import Op
from hetsim.support.jit import kernel

EVERY_FUNCTION = pytest.mark.parametrize("op", [op for op in Op if op.arity], ids=lambda op: op.name)


@kernel
def compiled(op, a, b, c, d):
    u = functions.compiled_value(op, a, c)
    return (u, *functions.compiled_partials(op, a, c, u)), functions.bounds(op, a, b, c, d)


@EVERY_FUNCTION
def test_derivatives_agree_with_differences_and_with_the_kernels(op):
    a, b, step = np.array([0.4, 1.3, 2.9]), np.array([1.7, 0.6, 2.0]), 1e-4

    def u(right, up):
        return functions.value(op, a + step * right, b + step * up)

    first = (u(1, 0) - u(-1, 0)) / (2 * step), (u(0, 1) - u(0, -1)) / (2 * step)
    crossed = (u(1, 1) - u(1, -1) - u(-1, 1) + u(-1, -1)) / 4
    second = np.array([u(1, 0) - 2 * u(0, 0) + u(-1, 0), crossed, u(0, 1) - 2 * u(0, 0) + u(0, -1)]) / step**2
    found = np.broadcast_arrays(u(0, 0), *functions.partials(op, a, b, u(0, 0)))
    np.testing.assert_allclose(found[1:], [*first, *second], rtol=1e-5, atol=1e-5)
    in_kernels = [compiled(int(op), x, x, y, y)[0] for x, y in zip(a, b)]
    np.testing.assert_allclose(np.transpose(in_kernels), found, rtol=1e-12)


@EVERY_FUNCTION
def test_bounds_hold_every_value_and_are_reached(op):
    for (a, b), (c, d) in np.sort(np.random.default_rng(op).uniform(-2, 5, (30, 2, 2))):
        low, high = compiled(int(op), a, b, c, d)[1]
        if low <= high:
            values = functions.value(op, np.linspace(a, b, 300)[:, None], np.linspace(c, d, 3))
            assert low - 1e-12 <= values.min() <= low + 0.02 and high - 0.02 <= values.max() <= high + 1e-9
        else:
            assert min(a, c) < 0
