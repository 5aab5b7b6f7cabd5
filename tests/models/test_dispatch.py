"""Dispatch policies, response times and differences, against published values and a chain in plain Python."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import hetsim
from hetsim import Flow, HetsimWarning, InputError, Schedule, Supermarket, approx, exact, sim
from hetsim.report.pages.page import report_html
from tests.helpers import assert_agrees, assert_near, cache, queues

PUBLISHED = [
    ({}, 1.8721344, 12.936546),
    ({"replacement": False}, 1.8018335, 12.066251),
    ({"sampling": [0.5, 1, 2]}, 1.4969627, 9.910175),
    ({"prefer": "fastest"}, 1.8019435, 12.396920),
    ({"prefer": "soonest"}, 1.5554362, 10.411271),
    ({"choices": "all"}, 1.5971469, 10.864074),
    ({"choices": "all", "prefer": "soonest"}, 1.0619863, 5.264034),
    ({"choices": "idle"}, 1.5511464, 12.126635),
]


@pytest.mark.parametrize(("options", "length", "slowest"), PUBLISHED, ids=str)
def test_published_values(options, length, slowest):
    truth, result = exact.solve(queues(**options)), sim.simulate(queues(**options), duration=2e4, seed=1)
    assert truth.observable("mean_queue_length").value == pytest.approx(length, abs=1e-7)
    assert truth.response_time(0.99).value == pytest.approx(slowest, abs=1e-6)
    assert truth.observable("loss_probability").value == pytest.approx(1 - truth.observable("throughput").value / 0.9)
    assert_near(result.observable("mean_queue_length"), length)
    assert_near(result.observable("loss_probability"), truth.observable("loss_probability").value)
    assert_near(result.response_time(0.99), slowest)


def routing(lengths, speeds, choices=2, replacement=True, sampling=None, prefer="shortest"):
    """Each server's chance, by going through every draw."""
    n, chances = len(lengths), np.zeros(len(lengths))
    if choices == "idle":
        draws = [(k,) for k in range(n) if not lengths[k] or all(lengths)]
    elif choices == "all":
        draws = [tuple(range(n))]
    else:
        draws = (
            itertools.product(range(n), repeat=choices) if replacement else itertools.permutations(range(n), choices)
        )
    for draw in draws:
        keys = [
            {
                "shortest": lengths[k],
                "fastest": (lengths[k], -speeds[k]),
                "soonest": round((lengths[k] + 1) / speeds[k], 9),
            }[prefer]
            for k in draw
        ]
        best = [k for k, key in zip(draw, keys) if key == min(keys)]
        np.add.at(chances, best, np.prod([1 if sampling is None else sampling[k] for k in draw]) / len(best))
    return chances / chances.sum()


SPEEDS, SPACE = [0.1, 0.3, 0.3, 0.2], np.array(list(itertools.product(range(3), repeat=4)))


def generator(arrival_rate, options):
    found, places = np.zeros((len(SPACE),) * 2), {tuple(lengths): at for at, lengths in enumerate(SPACE)}
    for at, lengths in enumerate(SPACE):
        for step, chance, speed in zip(np.eye(4, dtype=int), routing(lengths, SPEEDS, **options), SPEEDS):
            found[at, places.get(tuple(lengths + step), at)] += 4 * arrival_rate * chance
            found[at, places.get(tuple(lengths - step), at)] += speed
    return found - np.diag(found.sum(axis=1))


@pytest.mark.parametrize(
    "options",
    [
        {"choices": 3},
        {"choices": 3, "replacement": False},
        {"choices": 3, "prefer": "soonest", "sampling": [1, 0, 2, 3]},
        {"choices": 2, "replacement": False, "prefer": "soonest"},
        {"choices": 4, "replacement": False, "prefer": "fastest"},
        {"choices": 1, "sampling": [1, 0, 2, 3]},
        {"choices": "all"},
        {"choices": "all", "prefer": "fastest"},
        {"choices": "all", "prefer": "soonest"},
        {"choices": "idle"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_policy_over_time_under_a_schedule(options):
    law = (expm(3 * generator(0.4, options)) @ expm(2 * generator(0.1, options)))[0]
    loss = law @ [routing(lengths, SPEEDS, **options) @ (lengths == 2) for lengths in SPACE]
    busy, calm = (Supermarket(SPEEDS, rate, buffer=2, **options) for rate in (0.4, 0.1))
    for model in (Supermarket(SPEEDS, Schedule([0, 3], [0.4, 0.1]), buffer=2, **options), busy.then(3, calm)):
        model = model.with_observables(accepted=Flow("arrival"))
        truth, result = exact.solve(model, [5]), sim.simulate(model, [5], replicas=3_000, seed=1)
        assert_allclose(truth.probabilities[0], np.tensordot(law, np.eye(3)[SPACE], 1), atol=1e-12)
        assert_allclose(
            [truth.observables[name].value[0] for name in ("loss_probability", "accepted")],
            [loss, 0.4 * (1 - loss)],
            atol=1e-12,
        )
        assert_agrees(result, truth.probabilities)
        assert_near(result.observables["accepted"], 0.4 * (1 - loss))


@pytest.mark.parametrize(
    "options", [{"replacement": False}, {"sampling": [1, 3]}, {"prefer": "fastest"}, {"prefer": "soonest"}], ids=str
)
def test_the_approximations_and_the_control_variate_of_policies_that_are_rules(options):
    model = Supermarket([0.7, 1.4], 0.85, counts=[60, 60], **options)
    result, rough, refined = sim.simulate(model, duration=5e3, seed=1), approx.mean_field(model), approx.refined(model)
    assert result.info["variance_saved"]["mean_queue_length"] > 5
    for value in (lambda r: r.observables["mean_queue_length"].value, lambda r: r.response_time(0.9).value):
        assert abs(value(refined) - value(result)) < abs(value(rough) - value(result)) / 5


def test_the_response_time_of_one_queue_is_exponential():
    model = Supermarket([2.0], 1.5, choices=1)
    for solve in (approx.mean_field, approx.refined):
        assert solve(model).response_time(0.99).value == pytest.approx(np.log(100) / 0.5, rel=1e-8)
    with pytest.warns(HetsimWarning, match="few independent events"):
        sim.simulate(model, duration=2e3, seed=1).response_time(1 - 1e-7)
    with pytest.raises(InputError, match="come with a Supermarket"):
        approx.mean_field(hetsim.RandomCache([1, 2, 3], [1])).response_time(0.5)


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, 0.1 * 9 / 3),
        ({"replacement": False}, 1.1),
        ({"sampling": [1, 1, 2]}, 0.1 * 16 / 3),
        ({"choices": "all"}, 3.1),
        ({"choices": "idle"}, 3.1),
    ],
    ids=str,
)
def test_each_policy_has_its_own_stability_limit(options, limit):
    Supermarket([0.1, 1, 8.2], 0.99 * limit, **options).require_steady_state()
    with pytest.raises(InputError, match=f"below {limit:.4g}"):
        approx.mean_field(Supermarket([0.1, 1, 8.2], 1.01 * limit, **options))


def test_what_is_unknown_or_unsound_says_so():
    assert "stability" in sim.simulate(Supermarket([0.5, 2], 0.6, "idle"), duration=1e3, seed=1).caveat
    assert sim.simulate(Supermarket([0.7, 2], 0.6, "idle"), seed=1).caveat is None
    for options, message in (({"choices": "all"}, "one best queue"), ({"prefer": "soonest"}, "50 distinct speeds")):
        with pytest.raises(InputError, match=message):
            approx.mean_field(Supermarket(np.linspace(1, 2, 50), 1, **options))
    for options in (
        {"choices": "some"},
        {"choices": 4, "replacement": False},
        {"sampling": [1, 2, 3], "choices": "all"},
    ):
        with pytest.raises(InputError, match="choices"):
            queues(**options)


@pytest.mark.parametrize("shift", [0, 1_000])
@pytest.mark.slow
def test_a_difference_covers_with_one_seed_or_two(shift):
    models = queues(), hetsim.Supermarket([0.5, 1, 2], 0.9001, buffer=4)
    truth = hetsim.difference(*map(exact.solve, models), "mean_response_time").value
    errors, widths = [], []
    for seed in range(60):
        a, b = (
            sim.simulate(model, duration=600, replicas=12, seed=seed + own, workers=1)
            for model, own in zip(models, (0, shift))
        )
        found = hetsim.difference(a, b, "mean_response_time")
        errors.append((found.value - truth) / found.standard_error)
        widths.append(found.standard_error / a.observables["mean_response_time"].standard_error)
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.4
    assert np.median(widths) > 1.2 if shift else np.median(widths) < 0.5


def test_a_difference_that_cannot_be_paired_allows_for_any_correlation():
    a, b = (sim.simulate(model, [1, 2], replicas=100, seed=1) for model in (cache(), cache(alpha=1)))
    errors = a.observables["miss_ratio"].standard_error + b.observables["miss_ratio"].standard_error
    assert_allclose(hetsim.difference(a, b, "miss_ratio").standard_error, errors)
    with pytest.raises(InputError, match="different times"):
        hetsim.difference(a, exact.solve(cache()), "miss_ratio")


def test_policies_can_be_swept_and_their_percentiles_are_stored(here):
    model = {"kind": "supermarket", "service_rates": [0.5, 1, 2], "arrival_rate": 0.9, "buffer": 4}
    sweep = {"model.choices": [2, "all"], "model.prefer": ["shortest", "soonest"]}
    hetsim.run(
        {"model": model, "sweep": sweep, "keep": "observables", "simulation": {"duration": 5e3, "seed": 1}}, "out.h5"
    )
    campaign = hetsim.load("out.h5")
    assert campaign[3]["exact"].response_time(0.99).value == pytest.approx(5.264034, abs=1e-6)
    assert_near(
        hetsim.difference(campaign[0]["simulation"], campaign[3]["simulation"], "response_time_p99"),
        12.936546 - 5.264034,
    )
    assert "response_time_p95" in report_html(campaign, "", "1%")
    assert not any("response_time_p" in check.observable for check in hetsim.validate(campaign).checks)


@pytest.mark.parametrize("prefer", ["fastest", "soonest"])
def test_queues_that_outgrow_their_ranked_places_keep_their_law(prefer):
    model, times = Supermarket([0.5, 1, 1], 2.5, "all", buffer=15, prefer=prefer), [1, 4, 9]
    assert_agrees(sim.simulate(model, times, replicas=2_000, seed=1), exact.solve(model, times).probabilities)


@pytest.mark.parametrize("prefer", ["fastest", "soonest"])
def test_every_job_goes_to_a_best_of_many_servers(prefer):
    speeds = np.random.default_rng(1).choice(np.linspace(0.5, 2, 3_001), 5_000)
    model = Supermarket(speeds, 4.0, "all", prefer=prefer)
    events, lengths = sim.simulate(model, [1.5], replicas=1, seed=1, events=True).events(), np.zeros(5_000, int)
    for server, length in zip(events.objects, events.states):
        if length > lengths[server]:
            keys = (lengths + 1) / speeds if prefer == "soonest" else lengths - speeds / 4
            assert keys[server] <= keys.min() + 1e-9
        lengths[server] = length
    assert lengths.sum() > 15_000
