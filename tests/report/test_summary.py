"""The summary says the answer, with honest digits, and only the caveats of what it shows."""

import html
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import hetsim
from hetsim import Comparison, Estimate, InputError, Result, approx, exact, sim
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.remedies import USE_SIMULATION, Remedy
from hetsim.report.figures.digits import Reading
from hetsim.report.figures.points import PointFigures
from hetsim.report.named_percentiles import with_percentiles
from hetsim.report.pages import terminal
from hetsim.report.summary.compose import summarise
from hetsim.report.summary.point import BARS, sparkline
from hetsim.report.summary.sweep import Ranking
from tests.helpers import assert_near, cache, queues

EXAMPLES = Path(hetsim.__file__).parent / "examples"
SELF_CONTAINED = [path for path in sorted(EXAMPLES.rglob("*.toml")) if path.stem != "us-contacts"]
FIXTURES = Path(__file__).parent.parent / "fixtures"
THREE_SERVERS = {"kind": "supermarket", "service_rates": [0.5, 1, 2], "arrival_rate": 0.9, "buffer": 4}


def made_up(method, times=None, **observables):
    return Result(method, np.empty((0, 2)), ("a", "b"), observables, times)


def printed(campaign, capsys, monkeypatch, columns, **options):
    monkeypatch.setenv("COLUMNS", str(columns))
    terminal.print_campaign(campaign, **options)
    captured = capsys.readouterr()
    assert max(map(len, captured.out.splitlines())) <= columns
    warnings = sum(-(-len(line) // columns) for line in captured.err.splitlines())
    return captured.out.splitlines() + [""] * warnings


@pytest.mark.parametrize(
    ("reading", "text"),
    [
        (Reading(0.32643885, 0.32643885, 0.32643885, error=9.4e-4), "0.3264"),
        (Reading(2.0433134, 2.0433134, 2.0433134, error=1.5), "2.04"),
        (Reading(123456.7, 123456.7, 123456.7, error=np.inf), "123000"),
        (Reading(0.32549613, 0.32549613, 0.32549613), "0.32549613"),
        (Reading(0.25, 0.25, 0.25), "0.25"),
        (Reading(0, 0, 1e-11), "0"),
        (Reading(5e-19, 5e-19, 5e-19), "5e-19"),
        (Reading(0.9999987, 0.9999987, 0.9999987, error=np.inf), "0.9999987"),
        (Reading(4.24731, 4.24641, 4.24821), "4.2473 ± 0.0009"),
        (Reading(155134, 140283, 169985), "155000 ± 15000"),
        (Reading(22.57, 19.57, 25.57), "22.6 ± 3.0"),
        (Reading(4e-5, 8e-7, 1.17e-4, caveats=(Caveat(Kind.FEW_EVENTS, "it is rare"),)), "4e-05 [8e-07, 0.000117]*"),
        (Reading(0, 0, 1, observed=False), "not observed"),
    ],
)
def test_digits_follow_the_accuracy(reading, text):
    assert reading.text() == text


@given(st.floats(1e-9, 1e12), st.floats(1e-7, 0.9))
def test_a_printed_interval_is_near_the_true_one(value, share):
    margin = share * value
    shown_value, shown_margin = map(float, Reading(value, value - margin, value + margin).text().split(" ± "))
    assert abs(shown_value - value) <= min(0.2 * margin, 0.006 * value)
    assert shown_margin == pytest.approx(margin, rel=0.2)


def test_an_exact_whole_number_is_not_padded_with_zeros():
    assert Reading(2097130, 2097130, 2097130).text(5) == "2097130"


def test_a_sparkline_keeps_a_narrow_peak():
    times, values = np.linspace(0, 1, 1001), np.zeros(1001)
    values[3] = 1
    assert re.fullmatch(f"{BARS[-1]}{BARS[0]}+", sparkline(times, values))


def test_the_sentence_finds_both_peaks_between_round_times():
    times = np.linspace(0, 24, 97)
    curve = 3 * np.exp(-((times - 7.25) ** 2)) + np.exp(-((times - 17.5) ** 2)) + 1
    summary = summarise(Comparison({"exact": made_up("exact", times, load=Estimate(curve))}))
    assert summary.answer == ["load peaks at 4 at time 7.25, again at 2 at time 17.5, and ends at 1 at time 24."]


def test_the_verdict_gives_the_true_gap_of_each_approximation():
    model = cache()  # the true miss ratio is 0.35129, and the mean field's is 4.0e-3 higher
    summary = summarise(Comparison.of(model, approx.mean_field(model), approx.refined(model), exact.solve(model)))
    assert summary.answer == ["In steady state, miss_ratio is 0.35129."]
    assert summary.verdict.sentences == [
        "The answer is exact.",
        "refined agrees with the exact answer to within 1%.",
        "mean_field differs from the exact answer by up to 1.1%, in miss_ratio.",
    ]
    assert summary.tables[0].rows[0] == ["miss_ratio", "0.355", "0.3515", "0.35129347"]


def test_an_approximation_alone_is_said_to_be_unchecked():
    model = cache()
    verdict = summarise(Comparison.of(model, approx.refined(model))).verdict
    assert verdict.level == "caution"
    assert "no simulation or exact answer checks it" in verdict.sentences[0]


def test_an_exact_answer_judges_the_approximations_however_short_the_simulation():
    model = cache()
    short = sim.simulate(model, duration=300, replicas=4, control=False, seed=1)
    point = Comparison.of(model, short, approx.mean_field(model), approx.refined(model), exact.solve(model))
    assert summarise(point).verdict.sentences[-2:] == [
        "refined agrees with the exact answer to within 1%.",
        "mean_field differs from the exact answer by up to 1.1%, in miss_ratio.",
    ]


def test_a_total_has_only_its_final_value_as_an_outcome():
    flu = hetsim.Epidemic("SIR", transmission_rate=0.5, recovery_rate=0.2, counts=[60], infected=6)
    flu = flu.with_observables(cases=hetsim.Flow("infection", cumulative=True))
    result = sim.simulate(flu, [0, 10, 60], replicas=50, control=False, seed=1)
    assert [row[0] for row in summarise(Comparison.of(flu, result)).tables[-1].rows] == ["cases (final value)"]


def test_an_example_that_lacks_its_trace_says_how_to_get_one(here):
    (here / "study.toml").write_text((EXAMPLES / "cache-size.toml").read_text())
    with pytest.raises(InputError, match=r"hetsim example requests\.txt > .*requests\.txt$"):
        hetsim.run("study.toml")


def test_a_percentile_is_validated_with_the_rest():
    model = queues()
    point = Comparison.of(model, sim.simulate(model, duration=2e4, seed=1), exact.solve(model))
    slower = exact.solve(hetsim.Supermarket([0.5, 1, 2], 1.2, buffer=4))
    wrong = replace(point["exact"], method="refined", details=slower.details)
    sentences = summarise(Comparison.of(model, point["simulation"], wrong), tolerance="5%").verdict.sentences
    assert re.search(r"refined differs .* in response_time_p99", " ".join(sentences))


def test_a_caveat_is_said_once_and_only_for_what_is_shown():
    times = np.arange(5.0)
    early = Caveat(Kind.NOISE, "the start is noisy", (Remedy("wait"),), times == 1)
    late = Caveat(Kind.KINK, "the end is near a kink (min, max or abs)", (USE_SIMULATION,), times >= 3)
    rising = Estimate(times + 1).with_caveats([early, late], times)
    results = {method: made_up(method, times, up=rising, down=rising) for method in ("mean_field", "refined")}
    summary = summarise(Comparison(results))
    assert summary.caveats == [
        "* up and down by refined and mean_field: the end is near a kink (min, max or abs). Use the simulation."
    ]
    assert "Read the caveat (*) before you rely on it." in summary.verdict.sentences


def test_policies_are_ranked_and_equal_ones_are_not_told_apart(here):
    sweep = {
        "model.choices": [2, "all", "all"],
        "model.prefer": ["shortest", "soonest", "soonest"],
        "simulation.seed": [1, 2, 3],
        "in_step": True,
    }
    study = {"model": THREE_SERVERS, "methods": ["simulation"], "simulation": {"duration": 2e3}, "sweep": sweep}
    campaign = hetsim.run(study, "out.h5")
    summary = summarise(campaign)
    answer = " ".join(summary.answer)
    assert re.match(r"The best response_time_p99 is 5\.2\d* ± .*, with choices = all, prefer = soonest", answer)
    assert "cannot be told from" in answer
    assert re.search(r"The worst is 12\.9\d* ± .*, with choices = 2, prefer = shortest", answer)
    assert any("points 1 and 2 in response_time_p99" in note for note in summary.notes)
    ax = summary.plot(ax=Figure().subplots())
    assert ax.get_yticklabels()[-1].get_text().startswith("2, shortest")
    assert summarise(campaign, highlight=["throughput"]).tables[0].rows[-1][0] == "0"  # more is better
    with pytest.raises(InputError, match="Did you mean 'throughput'"):
        summarise(campaign, highlight=["thruput"])


def test_a_long_sweep_fits_a_screen_and_names_its_leading_curve(here, capsys, monkeypatch):
    model = {"kind": "cache", "rates": {"zipf": 0.8, "n": 40}, "lists": [1]}
    sweep = {"model.lists": [[size] for size in range(2, 16)], "model.policy": ["fifo", "lru"]}
    campaign = hetsim.run({"model": model, "methods": ["mean_field"], "sweep": sweep, "keep": "observables"}, "out.h5")
    lines = printed(campaign, capsys, monkeypatch, 80)
    assert len(lines) <= 40
    assert "At each of the 14 values of lists, policy = lru is best." in " ".join(lines)


def test_figures_of_jobs_are_named_like_observables(here):
    types = {"short": hetsim.JobType(0.75), "long": hetsim.JobType(0.25, size=hetsim.PhaseType.erlang(1, mean=2))}
    model = hetsim.Supermarket([1.5], 0.6, job_types=types, discipline="ps")
    simulation = {"duration": 5e3, "seed": 1, "control": False}
    campaign = hetsim.run({"model": model, "methods": ["simulation"], "simulation": simulation}, "out.h5")
    result = campaign[0]["simulation"]
    assert_near(
        result.observable("mean_response_time", of="long"), 2 / 1.5 / (1 - 0.5)
    )  # size / (1 - load) under sharing
    for name in ("response_time_p90[long]", "response_time_p99[long]", "mean_response_time[long]"):
        share = Quantity.named(name).share
        direct = result.response_time(share, of="long") if share else result.observable("mean_response_time", of="long")
        summary = summarise(with_percentiles(campaign, [name]), highlight=[name])
        assert summary.answer[0].startswith(f"In steady state, {name} is {Reading.of(direct).text()}")
    with pytest.raises(InputError, match="Did you mean 'long'"):
        Quantity.named("response_time_p99[lung]").require_in(model, None)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format-*.h5")), ids=lambda path: path.stem)
def test_files_of_every_format_have_a_summary(path, capsys, monkeypatch):
    campaign = hetsim.load(path)
    assert len(printed(campaign, capsys, monkeypatch, 100)) <= 40
    assert summarise(campaign).answer[0] in " ".join(html.unescape(campaign._repr_html_()).split())


def test_showing_a_file_loads_no_solver():
    script = "import sys, hetsim.cli; hetsim.cli.show(sys.argv[1]); print({'numba', 'matplotlib'} & set(sys.modules))"
    shown = subprocess.run([sys.executable, "-c", script, FIXTURES / "format-1.h5"], capture_output=True, text=True)
    assert shown.stdout.splitlines()[-1] == "set()"


@pytest.mark.slow
@pytest.mark.parametrize("path", SELF_CONTAINED, ids=lambda path: path.stem)
def test_every_example_fits_a_screen(path, here, capsys, monkeypatch):
    campaign = hetsim.run(path, "out.h5")
    assert not campaign.failures
    assert len(printed(campaign, capsys, monkeypatch, 100)) <= 40 - 1 - len(campaign.inputs)
    printed(campaign, capsys, monkeypatch, 80)


def test_a_wide_interval_at_the_best_point_does_not_tie_all_the_others():
    quantity = Quantity.named("miss_ratio")

    def ranking(*intervals):
        estimates = [Estimate(value, value - margin, value + margin, margin / 2) for value, margin in intervals]
        points = [Comparison({"simulation": made_up("simulation", miss_ratio=estimate)}) for estimate in estimates]
        return Ranking([PointFigures.read(at, point, [quantity]) for at, point in enumerate(points)], quantity, "final")

    assert not ranking((1, 5), (2, 0.01), (5, 0.01)).all_tied
    assert ranking((1, 5), (2, 2), (5, 2)).all_tied


def test_a_quantity_that_the_first_point_lacks_is_still_shown(here):
    study = {"model": THREE_SERVERS, "methods": ["exact"], "sweep": {"model.arrival_rate": [0, 0.5, 0.9]}}
    campaign = hetsim.run(study, "out.h5")
    assert "mean_response_time" in [quantity.text for quantity in summarise(campaign).quantities]
    assert "mean_response_time" in summarise(campaign, highlight=["mean_response_time"]).answer[0]


def test_the_range_of_a_few_single_runs_is_starred(here):
    simulation = {"replicas": 10, "seed": 1, "outcomes": ["mean_queue_length"]}
    study = {"model": THREE_SERVERS, "methods": ["simulation"], "times": [0, 1, 2], "simulation": simulation}
    summary = summarise(hetsim.run(study, "out.h5"))
    assert re.search(r"In 90% of single runs, the .* is [\d.]+\* to [\d.]+\*\.", " ".join(summary.answer))
    assert any("too few replicas" in line.lower() for line in summary.caveats)
