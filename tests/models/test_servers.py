"""Cores, sharing, limits and types of job, against full chains, Erlang's formulas and an event simulation in Python."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

from hetsim import Flow, JobType, PhaseType, Schedule, Supermarket, approx, exact, sim

pytestmark = pytest.mark.filterwarnings("ignore::hetsim.HetsimWarning")

THREE_TYPES = {"a": JobType(0.5, servers=[0, 1]), "b": JobType(0.3, servers=[1, 2]), "c": JobType(0.2)}


def exponential(mean):
    return PhaseType.erlang(1, mean)


def disguised(mean):
    """The exponential law in two phases, for which a model has no rules and a simulation counts every job."""
    return PhaseType([0.5, 0.5], -np.eye(2) / mean)


def small(**options):
    return Supermarket([2, 1, 0.5], **{"total_arrival_rate": 4.8, "cores": [1, 2, 4], "buffer": 6} | options)


def assert_near(estimate, truth, within=0.05):
    """Within four standard errors, which must be small enough to show something."""
    assert np.all(abs(estimate.value - truth) <= 4 * estimate.standard_error + 1e-4 * abs(truth) + 1e-12)
    assert np.all(estimate.standard_error <= within * abs(truth) + 1e-12)


def assert_same_figures(found, truth, within=0.05):
    for name in found.observables.keys() & truth.observables.keys() - {"queue_tail"}:
        assert_near(found.observables[name], truth.observables[name].value, within)
    for name in (None, *THREE_TYPES) if len(truth.details["jobs/limits"]) == 3 else (None,):
        assert_near(found.response_time(0.9, of=name), truth.response_time(0.9, of=name).value, within)
        for figure in ("mean_response_time", "loss_probability") if name else ():
            assert_near(found.observable(figure, of=name), truth.observable(figure, of=name).value, 3 * within)


@pytest.mark.parametrize(
    ("options", "length", "loss", "in_turn", "shared"),
    [
        ({}, 2.6370036, 0.024346861, 7.1627012, 8.6088979),
        ({"prefer": "least loaded"}, 2.3421696, 0.052791148, 7.5565944, 8.5343815),
        ({"prefer": "soonest"}, 2.7124740, 0.026710177, 7.0387082, 8.7240971),
        ({"patience": exponential(2)}, 1.9409821, 0.0019083995, 6.5825227, None),
        ({"job_types": THREE_TYPES}, 2.6826410, 0.043592427, 7.0056792, 8.8530914),
        ({"job_types": THREE_TYPES, "choices": "all"}, 2.6369945, 0.018591184, 6.9455233, 8.5782682),
    ],
    ids=["cores", "least loaded", "soonest", "patience", "types", "types and all"],
)
def test_the_values_of_the_full_chain(options, length, loss, in_turn, shared):
    for discipline, slowest in [("fcfs", in_turn), ("ps", shared)][: 1 + bool(shared)]:
        model = small(discipline=discipline, **options)
        truth = exact.solve(model)
        found = [truth.observables[name].value for name in ("mean_queue_length", "loss_probability")]
        assert_allclose([*found, truth.response_time(0.99).value], [length, loss, slowest], rtol=1e-7)
        simulated = sim.simulate(model, duration=4e3, seed=1)
        assert_near(simulated.response_time(0.99), slowest, within=0.01)
        assert_same_figures(simulated, truth)
        assert simulated.info["control"] == ("choices" not in options)
    if "patience" in options:
        assert truth.observables["abandon_probability"].value == pytest.approx(0.12855927, rel=1e-7)


def test_erlang_c():
    cores, offered = 10, 8.0
    blocked = poisson.pmf(cores, offered) / poisson.cdf(cores, offered)
    waits, spare = blocked / (1 - offered / cores * (1 - blocked)), cores - offered
    model = Supermarket([1], offered, choices=1, cores=cores)
    for result in (exact.solve(model.replace(buffer=150)), approx.mean_field(model)):
        assert result.observables["queue_tail"].value[cores] == pytest.approx(waits, rel=1e-6)
        assert result.observables["mean_response_time"].value == pytest.approx(1 + waits / spare, rel=1e-6)
        assert result.observables["utilization"].value == pytest.approx(0.8, rel=1e-6)
        time = result.response_time(0.99).value
        tail = (1 - waits) * math.exp(-time) + waits * (spare * math.exp(-time) - math.exp(-spare * time)) / (spare - 1)
        assert tail == pytest.approx(0.01, rel=1e-6)
    assert_near(sim.simulate(model, seed=1, control=False).observables["mean_response_time"], 1 + waits / spare)


def test_erlang_a():
    cores, offered, rate = 10, 11.0, 0.5
    lengths = np.arange(120)
    law = np.cumprod([1, *offered / (np.minimum(lengths, cores) + rate * np.maximum(lengths - cores, 0))[1:]])
    abandons = rate * np.maximum(lengths - cores, 0) @ law / law.sum() / offered
    model = Supermarket([1], offered, choices=1, cores=cores, patience=exponential(1 / rate))
    for result in (exact.solve(model.replace(buffer=80)), approx.mean_field(model)):
        assert result.observables["abandon_probability"].value == pytest.approx(abandons, rel=1e-6)
        assert result.observables["throughput"].value == pytest.approx(offered * (1 - abandons), rel=1e-6)
    assert_near(sim.simulate(model, seed=1).observables["abandon_probability"], abandons)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"choices": "idle"},
        {"choices": "all", "prefer": "least loaded", "job_types": THREE_TYPES},
        {"replacement": False, "prefer": "soonest", "job_types": THREE_TYPES},
        {"sampling": [1, 2, 4], "prefer": "fastest", "job_types": THREE_TYPES},
    ],
    ids=["two choices", "idle", "all", "distinct", "weighted"],
)
def test_counted_jobs_meet_the_exact_chain(options):
    def model(law):
        return small(job_size=law(1.3), timeout=law(6), patience=law(3), **options)

    found = sim.simulate(model(disguised), duration=8e3, seed=1)
    assert_same_figures(found, exact.solve(model(exponential)), within=0.1)


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_counted_jobs_over_time_meet_the_exact_chain(discipline):
    options = {"job_types": THREE_TYPES, "discipline": discipline, "initial": [4, 5, 2], "total_arrival_rate": 9}
    if discipline == "fcfs":
        options["total_arrival_rate"] = Schedule([0, 2, 3], [9, 3, 12], linear=True, period=4)
    counts = {name: Flow(name, cumulative=True) for name in ("arrival", "loss", "service")}
    times = [1, 2.5, 9]
    found = sim.simulate(small(job_size=disguised(1), observables=counts, **options), times, replicas=3_000, seed=1)
    assert_same_figures(found, exact.solve(small(observables=counts, **options), times), within=0.3)
