"""A summary's sentences are true: they keep the digits that matter, and claim no peak that they cannot see."""

import re
from typing import ClassVar

import numpy as np
import pytest
from matplotlib.figure import Figure

import hetsim
from hetsim import Comparison, Estimate, Model, Move, Observable, Result, Rule, approx, exact, sim
from hetsim.core.results.meanings import Meaning
from hetsim.report.summary.compose import summarise
from hetsim.report.tables import full as tables


def said(model, *results, **options):
    return summarise(Comparison.of(model, *results), **options)


def of_a_curve(times, values):
    observables = {"load": Estimate(np.array(values))}
    result = Result("exact", np.empty((0, 2)), ("a", "b"), observables, np.array(times), info={"solver": "generator"})
    return Comparison({"exact": result})


def test_the_band_of_a_large_total_holds_its_mean():
    """The total is binomial, with mean 6,321,206 and standard deviation 1,525."""
    samples = np.random.default_rng(1).binomial(10**7, 1 - np.exp(-1), 2000).astype(float)
    total = Estimate(np.array([0, samples.mean()]))
    details = {"outcomes/total": np.stack([samples, 10 + 0 * samples, samples, 5 * samples], axis=1)}
    info = {"confidence": 0.95, "replicas": 2000, "degrees_of_freedom": 1999}
    run = Result("simulation", np.empty((0, 2)), "ab", {"total": total}, np.array([0, 10]), info=info, details=details)
    band = re.search(r"is (\d+) to (\d+)\.", summarise(Comparison({"simulation": run})).answer[-1])
    assert list(map(int, band.groups())) == pytest.approx([6_318_698, 6_323_714], abs=300)


def test_a_tiny_exact_value_is_not_called_zero():
    rules = [Rule(Move("up", "down")), Rule(Move("down", "up"))]
    model = Model(["up", "down"], rules, "up", n=1, observables={"risk": Observable("down", 1e-18)})
    assert said(model, exact.solve(model)).answer == ["In steady state, risk is 5e-19."]


def test_late_times_and_near_values_are_told_apart():
    point = of_a_curve(np.arange(1e6, 1e6 + 11), np.linspace(12.345671, 12.345679, 11))
    summary = summarise(point)
    assert summary.answer == ["load goes from 12.345671 at time 1000000 to 12.345679 at time 1000010."]
    assert summary.tables[0].header[0] == "time 1000000 to 1000010"
    assert len({row[0] for row in tables.comparison_table(point).rows if row[0].startswith("load")}) == 5


@pytest.mark.parametrize(("count", "is_resolved"), [(3, False), (8, False), (61, True)])
def test_a_peak_is_claimed_only_if_the_times_show_it(count, is_resolved):
    """The prevalence peaks at 1 - (1 + log(4 x 0.9999)) / 4 = 0.4035."""
    model = hetsim.Epidemic("SIR", transmission_rate=1, recovery_rate=0.25, counts=[10**9], infected=10**5)
    summary = said(model, approx.mean_field(model, np.linspace(0, 60, count)))
    claimed = re.match(r"prevalence peaks at ([\d.]+) ", summary.answer[0])
    assert bool(claimed) == is_resolved
    assert any("too few to show the peak" in line for line in summary.caveats) != is_resolved
    assert not claimed or float(claimed[1]) == pytest.approx(0.4035, rel=0.02)


def test_two_times_show_no_peak():
    assert summarise(of_a_curve([0, 30], [0.001, 0.009])).tables[0].header[2:] == ["final"]


@pytest.mark.parametrize("best", [1, 14, 28])
def test_the_table_of_a_long_sweep_has_its_best_point(best, here):
    def machine(x):
        rules = [Rule(Move("up", "down"), rate=1 + (x - best) ** 2), Rule(Move("down", "up"))]
        return Model(["up", "down"], rules, "up", n=1, observables={"down": Observable("down")})

    summary = summarise(hetsim.run({"model": machine, "methods": ["exact"], "sweep": {"model.x": range(30)}}, "out.h5"))
    assert summary.answer[0] == f"The lowest down is 0.5, with x = {best}."
    assert [str(best), str(best), "0.5"] in summary.tables[0].rows
    assert len(summary.tables[0].rows) <= 10


def test_what_is_too_rare_comes_with_the_key_that_measures_it():
    model = hetsim.Supermarket([1.0] * 3, arrival_rate=0.2, buffer=12)
    notes = said(model, sim.simulate(model, duration=2000, seed=1)).notes
    assert (
        "Too rare to measure in this run: loss_probability. "
        "To measure it, set relative_precision = { loss_probability = 0.1 }."
    ) in notes


def test_a_loss_that_cannot_happen_is_not_called_rare():
    model = hetsim.Supermarket([1.0] * 3, arrival_rate=0.2)
    assert "loss_probability" not in " ".join(said(model, sim.simulate(model, duration=2000, seed=1)).notes)


def test_the_model_says_which_observable_leads_and_which_way_is_better(here):
    class Fleet(Model):
        meanings: ClassVar = {
            "broken": Meaning("share that is broken", (0, 1), role="detail"),
            "uptime": Meaning("share of the time up", (0, 1), "higher"),
        }

    def fleet(repair):
        rules = [Rule(Move("up", "down")), Rule(Move("down", "up"), rate=repair)]
        return Fleet(
            ["up", "down"], rules, "up", n=1, observables={"broken": Observable("down"), "uptime": Observable("up")}
        )

    hetsim.run({"model": fleet, "methods": ["exact"], "sweep": {"model.repair": [1, 3]}}, "out.h5")
    summary = summarise(hetsim.load("out.h5"))
    assert summary.answer == ["The best uptime is 0.75, with repair = 3.", "The worst is 0.5, with repair = 1."]
    assert [quantity.text for quantity in summary.quantities] == ["uptime"]
    assert summary.plot(ax=Figure().subplots()).get_xlabel() == "share of the time up"
