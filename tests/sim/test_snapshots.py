"""The sums over snapshots, against plain NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hetsim.sim.snapshots import kernels


@given(st.integers(1, 8), st.integers(1, 30), st.integers(1, 90), st.integers(0, 89))
def test_masses_and_counts_of_any_block(states, rows, times, first):
    random = np.random.default_rng(rows)
    for objects in (3, 16, 17, 31, 32, 50):
        block, weights = random.integers(0, states, (rows * 7, objects), np.uint16), random.random((2, objects))
        one_hot = np.eye(states, dtype=int)[block]
        assert_allclose(kernels.occupancies(block, weights, states), np.einsum("iks,wk->wsi", one_hot, weights))
        heads, expected = np.zeros((states, times, objects), np.uint32), np.zeros((times, objects, states), int)
        kernels.count_by_time(block, first % times, heads)
        np.add.at(expected, (first + np.arange(len(block))) % times, one_hot)
        assert_array_equal(heads[1:], np.moveaxis(expected, -1, 0)[1:])
