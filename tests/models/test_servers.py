"""Cores, sharing, limits and types of job, against full chains, Erlang's formulas and an event simulation in Python."""

import errno
import itertools
import math
import os
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import poisson

import hetsim
from hetsim import Flow, InputError, JobType, PhaseType, Schedule, Supermarket, approx, exact, sim
from hetsim.campaign.store.parts import WriteError
from hetsim.core.results.quantity import Quantity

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

    found = sim.simulate(model(disguised), duration=2e4, seed=1)
    assert_same_figures(found, exact.solve(model(exponential)), within=0.1)


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
@pytest.mark.slow
def test_counted_jobs_over_time_meet_the_exact_chain(discipline):
    options = {"job_types": THREE_TYPES, "discipline": discipline, "initial": [4, 5, 2], "total_arrival_rate": 9}
    if discipline == "fcfs":
        options["total_arrival_rate"] = Schedule([0, 2, 3], [9, 3, 12], linear=True, period=4)
    counts = {name: Flow(name, cumulative=True) for name in ("arrival", "loss", "service")}
    times = [1, 2.5, 9]
    found = sim.simulate(small(job_size=disguised(1), observables=counts, **options), times, replicas=3_000, seed=1)
    assert_same_figures(found, exact.solve(small(observables=counts, **options), times), within=0.3)


def by_events(model, end, seed):
    """Every job's (type, stay, whether it was finished), by stepping all the servers from one event to the next."""
    random, types = np.random.default_rng(seed), list(model.parameters["job_types"].values())
    cores, shared = model.parameters["cores"], model.parameters["discipline"] == "ps"
    queues, ended, now = [[] for _ in cores], [], 0.0

    def drawn(law):
        """Of a fixed time or an Erlang law."""
        return random.gamma(law.phases, law.mean / law.phases) if isinstance(law, PhaseType) else law or math.inf

    while now < end:
        running = []
        for queue, count, speed in zip(queues, cores, model.service_rates):
            rates = [speed * (min(1, count / len(queue)) if shared else place < count) for place in range(len(queue))]
            running += zip([queue] * len(queue), queue, rates)
        events = [(random.exponential(1 / (model.n * model.arrival_rate)), None, None, None)]
        for queue, job, rate in running:
            limit = job["came"] + min(job["timeout"], math.inf if rate else job["patience"]) - now
            events += [(limit, queue, job, False), (job["work"] / rate if rate else math.inf, queue, job, True)]
        step, queue, leaving, finished = min(events, key=lambda event: event[0])
        now += step
        for _, job, rate in running:
            job["work"] -= rate * step
        if leaving is not None:
            queue.remove(leaving)
            ended.append((leaving["type"], now - leaving["came"], finished))
            continue
        number = int(random.random() > types[0].share)
        own = types[number]
        limits = {"timeout": drawn(own.timeout), "patience": drawn(own.patience)}
        sampled = [queues[server] for server in random.choice(own.servers or range(model.n), 2)]
        min(sampled, key=len).append({"type": number, "came": now, "work": drawn(own.size), **limits})
    return np.array(ended)


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_fixed_limits_and_other_sizes_meet_an_event_simulation(discipline):
    patience = 0.8 if discipline == "fcfs" else None
    types = {
        "short": JobType(0.7, PhaseType.erlang(3, 0.5), patience=patience, timeout=PhaseType.erlang(2, 4)),
        "long": JobType(0.3, PhaseType.erlang(2, 3), servers=[1, 2], timeout=5),
    }
    model = small(job_types=types, discipline=discipline, buffer=None)
    found, jobs = sim.simulate(model, duration=5e3, seed=1), by_events(model, 4_000, seed=1)
    for number, name in enumerate(types):
        batches = np.array_split(jobs[jobs[:, 0] == number], 20)
        for estimate, of_batch in (
            (found.observable("mean_response_time", of=name), lambda own: own[:, 1].mean()),
            (found.observable("abandon_probability", of=name), lambda own: 1 - own[:, 2].mean()),
            (found.response_time(0.3, of=name), lambda own: np.quantile(own[:, 1], 0.3)),
        ):
            values = list(map(of_batch, batches))
            assert abs(estimate.value - np.mean(values)) < 4 * np.std(values) / np.sqrt(19) < 0.25 * estimate.value
    slowest = found.response_time(0.99, of="long")  # more than 1% time out
    assert (slowest.low, slowest.value, slowest.high, slowest.caveat) == (5, 5, 5, None)


def test_one_core_with_a_fixed_patience_meets_barrers_formula():
    load, patience = 1.2, 1.5
    beyond = math.exp((load - 1) * patience)
    found = sim.simulate(Supermarket([1], load, choices=1, patience=patience), seed=1)
    assert_near(found.observables["abandon_probability"], (1 - load) * load * beyond / (1 - load**2 * beyond), 0.002)


def test_no_patience_at_all_is_erlangs_loss_system_for_any_sizes():
    found = sim.simulate(Supermarket([1], 8, choices=1, cores=10, patience=0, job_size=PhaseType.erlang(5)), seed=1)
    assert_near(found.observables["abandon_probability"], poisson.pmf(10, 8) / poisson.cdf(10, 8), 0.005)
    assert found.response_time(0.1).value == 0


def test_sharing_depends_on_the_mean_size_alone():
    model = Supermarket([2], 1.8, choices=1, discipline="ps", job_size=PhaseType.from_moments(1, 2))
    assert_near(sim.simulate(model, seed=1).observables["mean_response_time"], 1 / (2 - 1.8), 0.02)


@pytest.mark.parametrize(
    ("discipline", "expected"), [("fcfs", (0.0351, 0.285, 0.1055, 1.38e-4)), ("ps", (0.0346, 0.337, 0.127, 4.85e-4))]
)
@pytest.mark.slow
def test_the_service_tier(discipline, expected):
    """The expected values are good to 1%, and the last to 3%."""
    found = sim.simulate(hetsim.example("tier").model.replace(discipline=discipline), duration=30, replicas=16, seed=1)
    estimates = [
        found.observable("mean_response_time"),
        found.response_time(0.99),
        found.response_time(0.99, of="short"),
    ]
    for estimate, value, error in zip(
        [*estimates, found.observable("abandon_probability")], expected, (0.01, 0.01, 0.01, 0.03)
    ):
        assert abs(estimate.value - value) < error * value + 3 * estimate.standard_error


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"discipline": "ps"},
        {"patience": exponential(1), "prefer": "least loaded"},
        {"job_types": {"any": 0.6, "big": JobType(0.4, servers=[1])}},
    ],
    ids=["cores", "sharing", "patience", "types"],
)
@pytest.mark.slow
def test_the_approximations_of_seventy_servers(options):
    model = Supermarket([1, 1.5], total_arrival_rate=440, counts=[40, 30], cores=[4, 8], **options)
    found, refined = sim.simulate(model, duration=300, seed=1), approx.refined(model)
    assert found.info["variance_saved"]["mean_queue_length"] > 2
    for name in found.observables.keys() - {"queue_tail"}:
        assert refined.observables[name].value == pytest.approx(found.observables[name].value, rel=0.01), name
    for name in (None, *model.job_type_names):
        assert refined.response_time(0.99, of=name).value == pytest.approx(
            found.response_time(0.99, of=name).value, rel=0.01
        )


def test_percentiles_and_means_over_time_from_the_servers_states():
    model, times = small(patience=exponential(2), total_arrival_rate=Schedule([0, 2], [9, 3])), [0, 1, 3]
    found, truth = sim.simulate(model, times, replicas=2_000, seed=1), exact.solve(model, times)
    assert_near(found.response_time(0.99), truth.response_time(0.99).value, within=0.01)
    assert_near(found.observable("mean_response_time"), truth.observable("mean_response_time").value, within=0.01)
    assert_near(found.observables["abandon_probability"], truth.observables["abandon_probability"].value)


@pytest.mark.parametrize("method", [exact.solve, approx.mean_field, approx.refined])
@pytest.mark.parametrize(
    "options",
    [{}, {"cores": None, "job_size": PhaseType.erlang(2), "buffer": 3}, {"job_types": THREE_TYPES}],
    ids=["cores", "plain", "types"],
)
def test_the_mean_of_the_stays_ends_at_that_of_littles_law(method, options):
    model = small(**options)
    late = method(model, [400]).observable("mean_response_time").value
    assert late == pytest.approx(method(model).observables["mean_response_time"].value, rel=1e-4)


def test_classes_and_their_labels():
    options = {"total_arrival_rate": 5, "buffer": 3, "discipline": "ps", "choices": "all"}
    listed = Supermarket([1, 1, 2], cores=[2, 2, 1], job_types={"x": JobType(0.4, servers=[0, 1]), "y": 0.6}, **options)
    for servers in (["old"], [2]):
        types = {"x": JobType(0.4, servers=servers), "y": 0.6}
        classes = Supermarket(
            [5, 2, 1], cores=[9, 1, 2], counts=[0, 1, 2], labels=["none", "new", "old"], job_types=types, **options
        )
        expected = exact.solve(listed).response_time(0.9, of="x").value
        assert exact.solve(classes.replace(buffer=3)).response_time(0.9, of="x").value == pytest.approx(expected)
    assert_near(sim.simulate(classes, duration=3e3, seed=1).response_time(0.9, of="x"), expected)


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
@pytest.mark.slow
def test_a_log_is_in_order_and_agrees_with_the_snapshots(discipline):
    model, times = small(timeout=9.0, discipline=discipline, buffer=None, total_arrival_rate=20, initial=3), [2, 50]
    result = sim.simulate(model, times, replicas=2, events=True, seed=1)
    events = result.events()
    assert (np.diff(events.times) >= 0).all() and events.states.max() > 33  # the records have had to grow
    for server, start in enumerate(events.initial):
        own = events.objects == server
        assert set(np.diff(events.states[own].astype(int), prepend=start)) == {-1, 1}
        last = np.searchsorted(events.times[own], times) - 1
        assert events.states[own][last].tolist() == result.trajectory().states[:, server].tolist()


@pytest.mark.slow
def test_the_service_may_change_while_its_laws_are_exponential():
    done = {"done": Flow("service", cumulative=True), "left": Flow("abandonment", cumulative=True)}
    before = small(cores=1, patience=math.inf, observables=done)
    model, times = before.then(2, small(patience=exponential(1), choices="idle")).then(3, before), [1, 2.5, 4]
    found, truth = sim.simulate(model, times, replicas=2_000, seed=1), exact.solve(model, times)
    for name in ("mean_queue_length", "utilization", *done):
        assert_near(found.observables[name], truth.observables[name].value)
    with pytest.raises(InputError, match="service cannot change"):
        small(timeout=2).then(1, small(timeout=2, cores=3))
    with pytest.raises(InputError, match="other observables"):
        small().then(1, small(patience=exponential(1)))


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_response_times_under_autoscaling(discipline):
    """The farm settles between the changes. At time 59 some jobs are still there when the cores change."""
    few, many = (small(cores=cores, discipline=discipline) for cores in (1, 4))
    found = sim.simulate(many.then(60, few), [20, 59, 200], replicas=500, seed=1).response_time(0.9)
    assert np.isnan(found.value).tolist() == found.marked.tolist() == [False, True, False]
    assert_near(found.at([0, 2]), np.array([exact.solve(own).response_time(0.9).value for own in (many, few)]))


@pytest.mark.parametrize("method", [exact.solve, approx.mean_field])
def test_losses_by_type_do_not_depend_on_the_discipline(method):
    model = small(job_types=THREE_TYPES, total_arrival_rate=Schedule([0, 2], [12, 4]), buffer=3)
    in_turn, shared = (method(model.replace(discipline=own), [1, 3]) for own in ("fcfs", "ps"))
    assert_allclose(*(result.observable("loss_probability", of="b").value for result in (in_turn, shared)))
    with pytest.raises(InputError, match=r"Under sharing.*Use the simulation"):
        shared.observable("mean_response_time")


def test_a_run_that_may_have_missed_a_rare_heavy_type_is_marked():
    def caveat(mean):
        types = {"a": 1 - 1e-6, "b": JobType(1e-6, exponential(mean))}
        return sim.simulate(Supermarket([1], 0.5, job_types=types), duration=1e5, warmup=2e4, replicas=8, seed=1).caveat

    assert "too short" in caveat(200)
    assert caveat(2) is None


def test_the_same_bits_for_any_workers():
    model = small(timeout=3.0, discipline="ps", job_types=THREE_TYPES)
    one, two = (sim.simulate(model, [1, 5], replicas=200, seed=1, workers=workers) for workers in (1, 2))
    assert np.array_equal(one.details["jobs/ledger"], two.details["jobs/ledger"])


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, 6),
        ({"job_types": {"a": JobType(0.5, servers=[0]), "b": 0.5}, "choices": "all"}, 4),
        ({"job_types": {"a": JobType(0.5, servers=[0]), "b": 0.5}}, 2 / (0.5 + 0.5 / 9)),
        ({"job_types": {"a": JobType(0.5, exponential(3), servers=[2, 1]), "b": 0.5}, "choices": "all"}, 4 / 1.5),
        ({"job_types": {"a": JobType(0.75, timeout=1), "b": 0.25}}, 24),
    ],
)
def test_the_limit_of_stability(options, limit):
    small(buffer=None, total_arrival_rate=0.99 * limit, **options).require_steady_state()
    with pytest.raises(InputError, match=f"below {limit:.4g}"):
        small(buffer=None, total_arrival_rate=1.01 * limit, **options).require_steady_state()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sets(st.integers(0, 5), min_size=1), min_size=1, max_size=6), st.sampled_from([1, 2, 3, "all"]))
def test_the_busiest_set_of_servers_is_found(pools, choices):
    speeds, types = (
        np.linspace(1, 2, 6),
        {str(at): JobType(1 / len(pools), servers=own) for at, own in enumerate(pools)},
    )

    def load(servers):
        inside = np.array([len(own & set(servers)) / len(own) for own in pools])
        return np.mean(inside == 1 if choices == "all" else inside**choices) / speeds[list(servers)].sum()

    limit = 1 / max(load(servers) for size in range(1, 7) for servers in itertools.combinations(range(6), size))
    Supermarket(speeds, total_arrival_rate=0.999 * limit, choices=choices, job_types=types).require_steady_state()
    with pytest.raises(InputError, match="no steady state"):
        Supermarket(speeds, total_arrival_rate=1.001 * limit, choices=choices, job_types=types).require_steady_state()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"job_types": {"a": JobType(1, servers=[])}}, "no server may take it"),
        ({"job_types": {"a": JobType(1, servers=[0])}, "sampling": [0, 1, 1]}, "No server may take"),
        ({"job_types": {"a": JobType(1, servers=[3])}}, "Unknown server 3"),
        ({"job_types": {"a": JobType(1, servers=[0])}, "replacement": False}, "type 'a' has 1"),
        ({"job_types": {"a": 0.5, "b": 0.4}}, "add up to 0.9"),
        ({"job_types": {"a": JobType(1, size=0.02)}}, "give a PhaseType"),
        ({"job_types": {"a": 1}, "eligibility": [("b", 0)]}, "type of job in eligibility"),
        ({"eligibility": ["a", "b"]}, "pairs"),
        ({"discipline": "ps", "patience": 1}, "no job waits"),
        ({"discipline": "lifo"}, "Unknown discipline"),
        ({"timeout": 0}, "above 0"),
        ({"timeout": "2 s"}, "fixed time"),
        ({"cores": [1, 2.5, 4]}, "whole number"),
    ],
)
def test_contradictions(options, message):
    with pytest.raises(InputError, match=message):
        small(**options)


def test_methods_decline_with_the_reason():
    for method in (exact.solve, approx.mean_field, approx.refined):
        with pytest.raises(InputError, match="timeout that is not exponential"):
            method(small(timeout=2))
    with pytest.raises(InputError, match="Unknown type of job"):
        exact.solve(small(job_types=THREE_TYPES)).response_time(0.5, of="d")
    with pytest.raises(InputError, match="needs job_types"):
        exact.solve(small()).response_time(0.5, of="a")


@pytest.mark.parametrize(
    "observable", ["abandon_probability", "utilization", "response_time_p90", "loss_probability[b]"]
)
@pytest.mark.slow
def test_derivatives(observable):
    model = small(patience=exponential(2), job_types=THREE_TYPES, counts=[20, 20, 20], total_arrival_rate=130)
    step = np.array([0, 1e-4, 0])
    values = [
        Quantity.named(observable)
        .estimate(approx.mean_field(model.replace(service_rates=model.service_rates + own)))
        .value
        for own in (step, -step)
    ]
    found = hetsim.sensitivity(model, observable, "service_rates", method="mean_field")
    assert found.value[1] == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-3)


def test_a_study_with_types_from_files(here):
    (here / "copies.csv").write_text("type,server\na,0\na,1\nb,1\nb,2\n")
    (here / "shares.csv").write_text("type,share\na,0.5\nb,0.3\nc,0.2\n")
    model = {
        "kind": "supermarket",
        "service_rates": [2, 1, 0.5],
        "cores": [1, 2, 4],
        "total_arrival_rate": 4.8,
        "buffer": 6,
    }
    model |= {
        "eligibility": {"file": "copies.csv"},
        "job_types": {"file": "shares.csv", "column": "share", "labels": "type"},
    }
    hetsim.run(
        {"model": model, "methods": ["exact", "simulation"], "simulation": {"duration": 2e3, "seed": 1}}, "out.h5"
    )
    stored = hetsim.load("out.h5")[0]
    assert stored["exact"].response_time(0.99).value == pytest.approx(7.0056792, rel=1e-7)
    assert_near(stored["simulation"].response_time(0.9, of="b"), stored["exact"].response_time(0.9, of="b").value)


@pytest.mark.parametrize("keys", [{"simulation": {"duration": 200}}, {"times": [1, 30], "simulation": {}}])
@pytest.mark.slow
def test_a_run_resumes_from_its_checkpoints(here, monkeypatch, keys):
    model = {"kind": "supermarket", "service_rates": [2, 1], "cores": [1, 2], "arrival_rate": 3, "discipline": "ps"}
    model["job_types"] = {
        "a": {"share": 0.5, "timeout": 4},
        "b": {"share": 0.5, "size": {"erlang": 2}, "timeout": {"mean": 9}},
    }
    study = keys | {
        "model": model,
        "methods": ["simulation"],
        "simulation": keys["simulation"] | {"replicas": 6, "seed": 1},
    }
    whole = hetsim.run(study, "whole.h5")[0]["simulation"]
    replace, writes, attempts = os.replace, itertools.count(1), 0

    def on_a_disk_that_fills(*paths):
        if not next(writes) % 7:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(*paths)

    monkeypatch.setattr("hetsim.campaign.store.journal.CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("hetsim.sim.replicas.dispatch.SLICE_SECONDS", 0)
    monkeypatch.setattr("hetsim.models.queues.following.engine.LOOKS_A_CALL", 1)
    monkeypatch.setattr(os, "replace", on_a_disk_that_fills)
    resumed = None
    while resumed is None and (attempts := attempts + 1) < 200:
        with suppress(WriteError):
            resumed = hetsim.run(study, "out.h5", workers=1)[0]["simulation"]
    assert attempts > 1
    assert np.array_equal(resumed.details["jobs/ledger"], whole.details["jobs/ledger"])


def test_with_many_sets_of_servers_the_losses_are_counted_too(monkeypatch):
    truth = exact.solve(small(job_types=THREE_TYPES))
    for module in ("service", "observables"):
        monkeypatch.setattr(f"hetsim.models.queues.{module}.MAX_POOLS", 2)
    model = small(job_types=THREE_TYPES)
    assert "loss_probability" in model.counted_observables
    assert_same_figures(sim.simulate(model, duration=4e3, seed=1), truth)


def test_many_types_at_many_times_are_counted_together():
    model = small(timeout=2.0, eligibility=[(name, name % 3) for name in range(300)])
    result = sim.simulate(model, np.linspace(1, 20, 20), replicas=200, seed=1)
    assert result.response_time(0.99).value[-1] == 2
    with pytest.raises(InputError, match="4,096 types times output times"):
        result.response_time(0.5, of=7)


def test_the_default_run_of_the_tier_is_short():
    """Each machine has many cores, so its queue forgets its state about as fast as its longest job."""
    tier = hetsim.example("tier").model
    assert sim.simulate(tier, duration=0.1, warmup=0, replicas=2, seed=1).info["relaxation_time"] < 1
