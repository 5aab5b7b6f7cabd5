"""A [sample]: its draws, the law of its answer and its Sobol indices, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hetsim
from hetsim import HetsimWarning, InputError
from hetsim.campaign.running import runner
from hetsim.campaign.running.tasks import Solver
from hetsim.campaign.study import drawing
from hetsim.campaign.study.reading import Study
from hetsim.campaign.uncertainty.chaos import sobol_indices
from hetsim.campaign.uncertainty.draws import Draws
from hetsim.campaign.uncertainty.importance import Importance
from hetsim.report.pages import page, terminal
from tests.helpers import assert_same_campaign

QUEUE = {"kind": "supermarket", "service_rates": [1.0], "arrival_rate": 0.5, "choices": 1}
"""The mean response time is 1 / (speed - arrival_rate)."""
LOAD = {"model.arrival_rate": {"uniform": [0.2, 0.6]}}
ISHIGAMI = np.array([[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]])


def drawn(table, **keys):
    return Study.read({"model": QUEUE, "sample": table, **keys}).points


def queue_study(points, laws=LOAD, **keys):
    return {"model": QUEUE, "methods": ["mean_field"], "sample": {"points": points, "seed": 1, **laws}, **keys}


def switch(on, off=1.0, idle=0.0):
    """One object, which is on with the chance on / (on + off)."""
    rules = [hetsim.Rule(hetsim.Move("off", "on", on)), hetsim.Rule(hetsim.Move("on", "off", off))]
    return hetsim.Model(["off", "on"], rules, "off", n=1).with_observables(lit=hetsim.Observable("on"))


@pytest.mark.parametrize("design", ["sobol", "latin"])
@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ({"uniform": [-1, 3]}, stats.uniform(-1, 4)),
        ({"loguniform": [0.1, 10]}, stats.loguniform(0.1, 10)),
        ({"normal": [2, 0.5]}, stats.norm(2, 0.5)),
        ({"lognormal": [2, 1]}, stats.lognorm(np.log(1.25) ** 0.5, scale=2 / 1.25**0.5)),
        ({"triangular": [1, 2, 5]}, stats.triang(0.25, 1, 4)),
        ({"triangular": [1, 1, 5]}, stats.triang(0, 1, 4)),
    ],
)
def test_each_slice_of_a_law_gets_one_draw(design, law, truth):
    values = [point["model.a"] for point in drawn({"points": 64, "design": design, "model": {"a": law}})]
    assert sorted((64 * truth.cdf(values)).astype(int)) == list(range(64))
    if "lognormal" in law:
        assert (truth.mean(), truth.std()) == pytest.approx(law["lognormal"])


def test_whole_numbers_and_choices_are_equally_likely():
    points = drawn({"points": 32, "model.a": {"integers": [3, 6]}, "model.b": {"choice": ["x", [1]]}})
    assert repr(sorted(point["model.a"] for point in points)) == repr(sorted([3, 4, 5, 6] * 8))
    assert [point["model.b"] for point in points].count([1]) == 16


@given(st.sampled_from(["sobol", "random"]), st.integers(2, 40), st.integers(1, 40), st.integers(0, 99))
def test_a_larger_sample_begins_with_the_smaller_whatever_the_order_of_its_keys(design, few, more, seed):
    laws = {"model.b": {"normal": [0, 1]}, "model.a": {"uniform": [0, 1]}}
    small = drawn({"points": few, "design": design, "seed": seed, **laws})
    large = drawn({"points": few + more, "design": design, "seed": seed, **dict(reversed(laws.items()))})
    assert large[:few] == small


def test_the_columns_of_a_file_are_drawn_by_rows(here):
    rows = [(0.1 + row / 64, 1 + row * 5 % 4) for row in range(32)]
    (here / "draws.csv").write_text("rate,speed\n" + "".join(f"{rate},{speed}\n" for rate, speed in rows))
    laws = {
        "model.arrival_rate": {"file": "draws.csv", "column": "rate"},
        "model.service_rates.0": {"file": "./draws.csv", "column": "speed"},
    }
    campaign = hetsim.run(queue_study(32, laws), "out.h5")
    assert sorted(tuple(values[key] for key in laws) for values in campaign.parameters) == rows
    assert campaign.importance("mean_response_time").inputs == [tuple(laws)]
    (here / "draws.csv").write_text("rate,speed\n0.5,1\n0.6,1\n")
    with pytest.raises(InputError, match=r"contents of sample.model.arrival_rate \(draws.csv\) have changed"):
        hetsim.run(queue_study(32, laws), "out.h5")


def test_the_spread_of_a_queue(here):
    spread = hetsim.run(queue_study(32), "out.h5").spread("mean_response_time")
    truths = [np.log(2) / 0.4, 1 / 0.6, 0.25]
    for estimate, truth in zip([spread.mean, spread.quantile(0.5), spread.probability(above=2)], truths):
        assert estimate.low < truth < estimate.high and estimate.value == pytest.approx(truth, rel=0.03)
        assert estimate.caveat is None
    assert (spread.noise_share, spread.unstable, spread.caveat) == (0, 0, None)
    assert "sample more points" in spread.quantile(0.99).caveat


def test_unstable_draws_are_counted_and_reported(here, capsys):
    study = queue_study(8, {"model.arrival_rate": {"choice": [0.2, 0.5, 0.6, 1.5]}})
    campaign = hetsim.run(study, "out.h5")
    with pytest.warns(HetsimWarning, match="2 of the 8 draws have no steady state"):
        spread = campaign.spread("mean_response_time")
    assert (spread.unstable, campaign.failures) == (2, 0) and "no steady state" in spread.mean.caveat
    assert spread.mean.value == pytest.approx((1.25 + 2 + 2.5) / 3, rel=1e-5)
    assert len(runner.dry_run(study)) == 8
    terminal.print_campaign(campaign)
    assert "2 of the 8 draws" in " ".join(capsys.readouterr().out.split()[:70])
    assert "2 of the 8 draws" in page.report_html(campaign, "", "1%")
    assert len(hetsim.run(study | {"sample": study["sample"] | {"points": 12}}, "out.h5")) == 12


def test_a_sample_crosses_with_a_sweep(here, capsys):
    campaign = hetsim.run(queue_study(8, sweep={"model.service_rates.0": [1, 2]}), "out.h5")
    for speed in (1, 2):
        spread = campaign.spread("mean_response_time", at={"model.service_rates.0": speed})
        assert spread.samples == pytest.approx(1 / (speed - np.array(spread.draws.inputs["model.arrival_rate"])), 1e-5)
    assert [values["model.arrival_rate"] for values in campaign.parameters[:2]] == [
        spread.draws.inputs["model.arrival_rate"][0]
    ] * 2
    with pytest.raises(InputError, match="2 of the sweep's settings fit"):
        campaign.spread("mean_response_time")
    terminal.print_campaign(campaign)
    assert "service_rates.0 = 2" in capsys.readouterr().out


def test_curves_are_read_at_a_time_or_at_their_peak(here):
    study = {"model": switch, "methods": ["exact"], "times": [0, 0.5, 2], "sample": {"points": 4}}
    campaign = hetsim.run(study | {"sample": {"points": 4, "model.on": {"uniform": [1, 3]}}}, "out.h5")
    on = np.array([values["model.on"] for values in campaign.parameters])
    for time, moment in [(0.5, 0.5), (None, 2), ("peak", 2)]:
        assert campaign.spread("lit", time=time).samples == pytest.approx(on / (on + 1) * -np.expm1(-(on + 1) * moment))
    with pytest.raises(InputError, match="give an output time, such as 0.5"):
        campaign.spread("lit", time=0.6)
    with pytest.raises(InputError, match="the same at every draw"):
        campaign.importance("lit", time=0)


def test_noise_is_told_from_spread_and_a_sample_extends(here, monkeypatch):
    """The one drawn input has no effect, so all the spread is noise. With a shared seed there would be none."""

    def sized(points, **table):
        laws = {"points": points, "model.idle": {"uniform": [0, 1]}, **table}
        simulation = {"replicas": 40, "control": False, "seed": 1, "trajectories": 0}
        keys = {"methods": ["simulation"], "times": [1], "simulation": simulation, "sample": laws}
        return {"model": lambda idle: switch(1.0), **keys}

    hetsim.run(sized(24), "out.h5")
    with monkeypatch.context() as patch:
        simulate, runs = Solver._simulate, []
        patch.setattr(Solver, "_simulate", lambda *arguments: runs.append(1) or simulate(*arguments))
        extended = hetsim.run(sized(32), "out.h5")
    assert len(runs) == 8
    assert_same_campaign(extended, hetsim.run(sized(32), "whole.h5"))
    spread = extended.spread("lit")
    assert spread.noise_share > 31 / stats.chi2.isf(1e-3, 31) and "the simulation's own noise" in spread.caveat
    assert abs(spread.mean.value + np.expm1(-2) / 2) < 4 * spread.mean.standard_error
    hetsim.run(sized(2, design="latin"), "latin.h5")
    with pytest.raises(InputError, match="a Latin hypercube cannot be extended"):
        hetsim.run(sized(4, design="latin"), "latin.h5")


@pytest.mark.parametrize(("design", "noise"), [("sobol", 0), ("latin", 0), ("sobol", 1)])
def test_the_indices_of_the_ishigami_function(design, noise):
    x, y, z = np.pi * (2 * drawing._design(design, 1024, 3, seed=1).T - 1)
    answers = np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2 + np.random.default_rng(1).normal(0, noise, 1024)
    value, low, high = sobol_indices([own[:, None] for own in (x, y, z)], answers, np.full(1024, noise**2), 0.95)
    assert abs(value - ISHIGAMI).max() < 0.03
    assert (low <= ISHIGAMI).all() and (high >= ISHIGAMI).all() and (high - low).max() < 0.1


def test_columns_that_depend_on_each_other_share_one_index():
    a, b, c = np.random.default_rng(1).standard_normal((3, 1024))
    inputs = [np.column_stack([a, a + b]), c[:, None]]
    _, low, high = sobol_indices(inputs, a + (a + b) + 2 * c, np.zeros(1024), 0.999)
    assert (low < [5 / 9, 4 / 9]).all() and (high > [5 / 9, 4 / 9]).all() and (high - low).max() < 0.2


def test_rates_that_span_decades():
    """Against the conditional means on a fine grid."""
    shares = drawing._design("sobol", 256, 2, seed=2).T
    a, b = stats.loguniform(1e-4, 0.1).ppf(shares[0]), stats.lognorm(0.7033, scale=0.7809).ppf(shares[1])
    value, _, _ = sobol_indices([a[:, None], b[:, None]], a / (a + b), np.zeros(256), 0.95)
    grid = (np.arange(2000) + 0.5) / 2000
    a, b = stats.loguniform(1e-4, 0.1).ppf(grid)[:, None], stats.lognorm(0.7033, scale=0.7809).ppf(grid)
    answers = a / (a + b)
    assert value[0] == pytest.approx([answers.mean(axis).var() / answers.var() for axis in (1, 0)], abs=0.03)


def test_an_answer_that_no_polynomial_fits_gets_wide_intervals():
    x, y = drawing._design("sobol", 256, 2, seed=1).T
    inputs, answers = {"x": x.tolist(), "y": y.tolist()}, np.sin(1e4 * x**2)
    found = Importance.of(Draws("f", "exact", inputs, [("x",), ("y",)], answers, np.zeros(256), 0.95, 256, 0, ()))
    assert all(np.isnan(index.value) and (index.low, index.high) == (0, 1) for index in found.total.values())
    assert "too few" in found.caveat and "cannot tell which input" in found.sentence()
    assert found.table()[1][0] == ["x", "[0.00, 1.00]", "[0.00, 1.00]"] and found.plot().get_xlim() == (0, 1)


@pytest.mark.parametrize(("points", "marked"), [(16, True), (128, False)])
def test_the_importance_of_a_campaign(here, points, marked):
    laws = {"model.on": {"uniform": [0.5, 2]}, "model.idle": {"choice": ["a", "b"]}}
    study = {"model": switch, "methods": ["exact"], "sample": {"points": points, "seed": 1, **laws}}
    found = hetsim.run(study, "out.h5", workers=1).importance("lit")
    assert (found.first["model.on"].value, found.total["model.idle"].value) == pytest.approx((1, 0), abs=0.02)
    assert found.sentence().startswith("on matters most")
    assert ("too few" in (found.caveat or "")) == marked == (found.total["model.on"].caveat is not None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.arrival_rate": {"unifrom": [0, 1]}}, "Did you mean 'uniform'"),
        ({"model.arrival_rate": {"uniform": [1, 0]}}, r"give \[low, high\]"),
        ({"model.arrival_rate": {"uniform": 0.5}}, r"give \[low, high\]"),
        ({"model.arrival_rate": {"uniform": [[0, 1], [0, 1]]}}, r"give \[low, high\]"),
        ({"model.arrival_rate": {"lognormal": [0, 1]}}, "both above 0"),
        ({"model.arrival_rate": {"normal": [0.5, 1], "n": 3}}, "one law and no other key"),
        ({"model.arrival_rate": {"choice": []}}, "a list of values"),
        ({"model.arrival_rate": [0.1, 0.2]}, "give a law"),
        ({"model.arrival_rate": {"normal": [0.1, 1]}}, r"model.arrival_rate = -.*draw = .*such as lognormal"),
        ({"model.arrival_rate": {"uniform": [2, 3]}}, "Every draw is unstable"),
        ({"model.arrival_rate": {"file": "absent.csv"}}, "absent.csv"),
        ({"model.arrival_rate": None}, "draws no key"),
        ({"arrival_rate": {"uniform": [0, 1]}}, "give a key under model"),
        ({"simulation.seed": {"integers": [0, 9]}}, "a seed of its own"),
        ({"model.choices": {"integers": [1, 2]}}, "both swept and sampled"),
        ({"pionts": 8}, "Did you mean 'points'"),
        ({"points": 1}, "sample.points"),
        ({"points": 10**9}, "points"),
        ({"design": "grid"}, "sample.design"),
    ],
)
def test_bad_tables(here, changes, message):
    with pytest.raises(InputError, match=message):
        hetsim.run(queue_study(8, LOAD | changes, sweep={"model.choices": [1]}), "out.h5")
    assert not list(here.iterdir())


def test_questions_that_a_sample_cannot_answer(here):
    campaign = hetsim.run(queue_study(2), "out.h5")
    for options, message in [
        ({"observable": "mean_respons_time"}, "Did you mean"),
        ({"method": "exact"}, "No draw has a result by exact"),
        ({"time": 1}, "not a curve"),
        ({"at": {"model.choices": 1}}, "Unknown swept key"),
    ]:
        with pytest.raises(InputError, match=message):
            campaign.spread(**{"observable": "mean_response_time", **options})
    with pytest.raises(InputError, match=r"add a \[sample\]"):
        hetsim.run({"model": QUEUE, "methods": ["mean_field"]}, "plain.h5").spread("throughput")
    with pytest.raises(InputError, match=r"either \[target\] or \[sample\]"):
        hetsim.run(queue_study(2, target={"minimize": "throughput"}), "both.h5")
    with pytest.raises(InputError, match="Method 'replay' cannot run"):
        hetsim.run(queue_study(2, methods=["mean_field", "replay"]), "replay.h5")
