from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hetsim import InputError, Observable, Supermarket, approx, exact, sim
from hetsim.approx import methods
from hetsim.approx.refinement.over_time import Accuracy, Refinement
from hetsim.core.results.caveats import Kind
from hetsim.models.queues import model as queue_model
from tests.helpers import assert_near


@pytest.mark.parametrize("solve", [approx.mean_field, approx.refined, sim.simulate])
def test_unbounded_queues_need_every_set_of_servers_to_keep_up(solve):
    with pytest.raises(InputError, match="the servers together must take"):
        solve(Supermarket([1, 1], 1.0))
    slow_half = Supermarket([0.1, 0.1, 5, 5], 0.5)  # the load is 0.2, but a quarter of the jobs see only slow servers
    with pytest.raises(InputError, match=r"the slowest 2 of 4 servers .* below 0\.2,"):
        solve(slow_half)
    assert solve(slow_half, [1]).observable("mean_queue_length").value[0] > 0


@pytest.mark.parametrize("times", [None, [3, 40]])
@pytest.mark.parametrize("arrival_rate", [0.5, 1.8])
def test_a_long_buffer_is_followed_only_as_far_as_it_is_used(arrival_rate, times, monkeypatch):
    def solved():
        model = Supermarket([1, 2], arrival_rate, buffer=30, observables={"long": Observable(np.arange(31) > 2)})
        return model, approx.refined(model, times)

    # The overloaded expansion magnifies the integrator's error, which must stay out of this comparison.
    monkeypatch.setattr(methods, "Refinement", partial(Refinement, accuracy=Accuracy(1e-10, 8)))
    model, grown = solved()
    truth = exact.solve(model, times)
    for engine in ("tuned", "general"):
        result = sim.simulate(model, times, seed=1, engine=engine, **({} if times else {"duration": 5e3}))
        assert result.probabilities.shape == truth.probabilities.shape
        for name in ("mean_queue_length", "long"):
            assert_near(result.observable(name), truth.observable(name).value)
    monkeypatch.setattr(queue_model, "SHORT_BUFFER", 100)
    whole = solved()[1]
    assert_allclose(grown.probabilities, whole.probabilities, atol=1e-6)
    for name, estimate in whole.observables.items():
        assert_allclose(grown.observable(name).value, estimate.value, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "is_marked"),
    [
        (Supermarket([0.04, 1], 0.78, counts=[1, 19]), True),
        (Supermarket([1], 0.55, counts=[2]), False),
        (Supermarket([1], 1.3, counts=[20], buffer=8), False),
    ],
    ids=["one server at 97%", "a bound of one job", "an overload that the mean field sees"],
)
def test_a_stability_limit_that_the_mean_field_misses_is_marked(model, is_marked):
    assert any(caveat.kind is Kind.UNSTABLE for caveat in approx.mean_field(model).caveats) == is_marked
