import csv
import io
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import hetsim
from hetsim import Comparison, InputError, approx, exact, sim
from hetsim.report.pages import page, terminal
from hetsim.report.tables import export
from hetsim.report.tables import full as tables
from tests.helpers import cache, queues, study

LABELS = ["=1+1", "<script>alert(1)</script>", r"$\frac{$ [bold]", "\x1b[2J"]


@pytest.fixture
def awkward(here):
    """A sweep in which every word that a user can choose is awkward."""
    model = {
        "kind": "rules",
        "states": LABELS[:3],
        "initial": [0] * 4,
        "labels": LABELS,
        "rules": [{"moves": [{"from": s, "to": (s + 1) % 3}]} for s in range(2)],
        "observables": {label: {"values": [0, 1, 2]} for label in LABELS},
    }
    keys = study(
        title=LABELS[1], model=model, times=[0, 1], simulation={"duration": None}, sweep={"model.rules.0.rate": [1, 2]}
    )
    return hetsim.run(keys, "out.h5")


def new_axes():
    return Figure().subplots()


def test_csv_is_tidy_and_holds_no_formula(awkward):
    export.write_csv(awkward, range(2), file := io.StringIO(), probabilities=True)
    rows = list(csv.DictReader(io.StringIO(file.getvalue())))
    assert not any(cell.startswith("=") for row in rows for cell in row.values())
    wanted = {"point": "1", "method": "exact", "time": "1.0", "object": "'=1+1", "state": "'=1+1"}
    (row,) = (row for row in rows if wanted.items() <= row.items())
    assert (row["model.rules.0.rate"], float(row["value"])) == ("2", pytest.approx(np.exp(-2)))


def test_json_is_strict(awkward):
    export.write_json(awkward, range(2), file := io.StringIO(), probabilities=True)
    methods = json.loads(file.getvalue(), parse_constant=pytest.fail)["points"][1]["methods"]
    assert methods["simulation"]["low"] == awkward[1]["simulation"].low.tolist()
    assert methods["exact"]["labels"] == LABELS
    assert (
        export._dumps({"a": np.array([np.nan, 1]), "b": [float("inf")], "c": np.float64(2)})
        == '{"a": [null, 1.0], "b": [null], "c": 2.0}'
    )


def test_labels_stay_text_on_the_terminal(awkward, capsys):
    terminal.print_campaign(awkward, highlight=LABELS[2:])
    terminal.print_in_full(awkward)
    printed = capsys.readouterr().out
    assert LABELS[2] in printed
    assert "\x1b" not in printed


def test_the_page_is_self_contained_and_labels_stay_text(awkward):
    tags, words = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    parser.feed(page.report_html(awkward, "title", "1%"))
    assert not {tag for tag, _ in tags} & {"script", "link", "iframe"}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 4 + 2 + 2  # the observables, the errors and the times, and then each point
    assert all(source.startswith("data:image/png") for source in sources)
    assert {LABELS[1], "Provenance", "Verdicts at a tolerance of 1%"} <= set(words)


def test_notebooks_get_tables(awkward):
    for shown in (awkward, awkward[0], awkward[0]["exact"], hetsim.validate(awkward)):
        assert "<table>" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()


def test_plots_draw_the_results_with_one_colour_a_method(here):
    model, times = queues(), [0, 1, 2]
    point = Comparison.of(model, sim.simulate(model, times, seed=1), approx.refined(model, times))
    ax = new_axes()
    assert point.plot(ax=ax) is ax
    assert_array_equal(ax.lines[1].get_ydata(), point["refined"].observable("mean_queue_length").value)
    assert len(ax.collections) == 1  # the simulation's band
    tail = point["refined"].plot("queue_tail")
    sweep = hetsim.run(study(sweep={"model.rates.n": [10, 20]}, methods=["refined", "exact"]), "out.h5").plot(
        ax=new_axes()
    )
    assert (tail.get_yscale(), sweep.get_yscale()) == ("log", "log")
    assert sweep.lines[0].get_xdata().tolist() == [10, 20]
    assert ax.lines[1].get_color() == tail.lines[0].get_color() == sweep.lines[0].get_color() != ax.lines[0].get_color()
    path = point.plot("trajectory", object=1, replica=2, ax=new_axes())
    assert_array_equal(path.lines[0].get_ydata(), point["simulation"].trajectory(2).states[:, 1])


def test_many_objects_are_drawn_as_bins():
    result = exact.solve(cache(100_000))
    (line,) = result.plot(ax=new_axes()).lines
    assert len(line.get_xdata()) <= 400
    assert line.get_ydata()[0] == result.probabilities[0, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"what": "object"}, "Did you mean 'objects'"),
        ({"what": "trajectory"}, "0 were kept"),
        ({"state": 7}, "Unknown state"),
    ],
)
def test_a_plot_that_cannot_be_drawn(arguments, message):
    with pytest.raises(InputError, match=message):
        exact.solve(cache()).plot(ax=new_axes(), **arguments)


def test_a_caveat_is_stored_exported_and_marked(here, capsys):
    model = {"kind": "supermarket", "service_rates": [0.8, 1, 1, 1.5], "arrival_rate": 0.6, "buffer": 12}
    campaign = hetsim.run({"model": model, "methods": ["refined"]}, "out.h5")
    stored = campaign[0]["refined"].observables
    direct = approx.refined(hetsim.Supermarket([0.8, 1, 1, 1.5], 0.6, buffer=12)).observables
    np.testing.assert_equal(vars(stored["queue_tail"]), vars(direct["queue_tail"]))
    terminal.print_in_full(campaign)
    lines = {line.split()[0]: line.strip() for line in capsys.readouterr().out.splitlines() if line.strip()}
    assert [lines[name].endswith("*") for name in ("queue_tail[2]", "queue_tail[3]")] == [False, True]
    export.write_csv(campaign, [0], file := io.StringIO(), probabilities=False)
    tail = [row["caveat"] for row in csv.DictReader(io.StringIO(file.getvalue())) if row["quantity"] == "queue_tail"]
    assert tail[2:4] == ["", stored["queue_tail"].caveat]
    export.write_json(campaign, [0], file := io.StringIO(), probabilities=False)
    assert stored["loss_probability"].caveat in file.getvalue()
    assert campaign.to_xarray().queue_tail_marked.values.ravel()[3]
    assert campaign[0].plot("queue_tail", ax=new_axes()).lines[-1].get_xdata()[0] == 3


def test_differences_are_drawn_with_their_interval_and_the_tolerance():
    model, times = queues(), [0, 1, 2]
    point = Comparison.of(model, sim.simulate(model, times, seed=1), approx.mean_field(model, times))
    ax = point.plot("mean_queue_length", ax=new_axes(), tolerance=0.02)
    simulated, approximate = (result.observable("mean_queue_length").value for result in point.values())
    assert_array_equal(ax.lines[0].get_ydata(), approximate - simulated)
    assert (len(ax.collections), ax.patches[0].get_y(), ax.get_legend()) == (1, -0.02, None)


def test_tables_fit_80_columns_with_whole_names_and_say_a_note_once(here, capsys):
    model = {
        "kind": "epidemic",
        "dynamics": "SIS",
        "n": 30,
        "transmission_rate": 2,
        "recovery_rate": 1,
        "outside_rate": 0.5,
    }
    methods = ["simulation", "mean_field", "refined", "homogeneous_mean_field", "homogeneous_refined"]
    for rates in ([1, 2], [1, 2, 3, 4]):
        keys = study(model=model, methods=methods, sweep={"model.transmission_rate": rates})
        campaign = hetsim.run(keys, "out.h5", overwrite=True)
        terminal.print_campaign(campaign)
        terminal.print_in_full(campaign)
        terminal.print_table(tables.validation_table(hetsim.validate(campaign, 1e-4)))
        printed = capsys.readouterr().out
        assert max(map(len, printed.splitlines())) <= 80
        assert printed.count("homogeneous_mean_field") == printed.count("homogeneous_m") > 0
        assert printed.count("Error: |p") == 1
        assert "state_shares[I]" in printed
