"""No verdict on where the mean field ends may rest on rounding, so each is tried from many starts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from hetsim import Epidemic, Model, Move, Rule, Watch, approx
from tests.helpers import voters


@pytest.mark.parametrize("n", [10, 20, 100])
def test_voters_keep_their_initial_share(n):
    for yes in range(1, n, 1 if n < 100 else 3):
        assert_allclose(approx.mean_field(voters(n, yes)).probabilities[:, 1], yes / n, atol=1e-7)


@pytest.mark.parametrize("scale", [1e-6, 0.3, 1e7])
@pytest.mark.parametrize("n", [7, 120])
def test_unequal_voters_keep_their_weighted_share(n, scale):
    sway, yes = np.linspace(1, 3, n), np.arange(n) % 3 == 0
    pace = scale * sway[::-1]
    model = Model(["no", "yes"], [Rule(Move(s, 1 - s, pace), Watch(1 - s, sway / n)) for s in (0, 1)], yes)
    assert_allclose(approx.mean_field(model).probabilities[:, 1], np.average(yes, weights=sway / pace), atol=1e-7)


@pytest.mark.parametrize("n", [10, 1_000, 10**6, 10**9, 10**11])
@pytest.mark.parametrize("beta", [1.3, 2, 5])
def test_an_outbreak_is_followed_to_its_end_however_small_it_starts(n, beta):
    model = Epidemic("SIR", transmission_rate=beta, recovery_rate=1, counts=[n])
    escaped = brentq(lambda s: s - (1 - 1 / n) * np.exp(-beta * (1 - s)), 0, 1 / beta)
    assert approx.mean_field(model).probabilities[0, 0] == pytest.approx(escaped, abs=1e-7)


@pytest.mark.parametrize("infected", range(1, 20, 3))
def test_an_epidemic_at_its_threshold_fades(infected):
    result = approx.mean_field(Epidemic("SIS", transmission_rate=0.7, recovery_rate=0.7, n=20, infected=infected))
    assert result.observable("prevalence").value < 1e-7
    assert "relaxation_time" not in result.info
