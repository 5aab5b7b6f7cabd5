"""Intervals allow for what no replica showed, and replicas start only where the chain can be."""

import numpy as np
import pytest

import hetsim
from hetsim import Epidemic, Flow, Model, Move, Observable, Rule, Supermarket, Watch, exact, sim


def misses(model, times, name, truth, seeds, **options):
    """For each time, how many of the seeds' intervals miss the truth, and the largest miss in standard errors."""
    runs = [sim.simulate(model, times, seed=seed, workers=1, **options).observables[name] for seed in range(seeds)]
    missed = sum((truth < run.low) | (truth > run.high) for run in runs)
    return missed, np.max([abs(run.value - truth) / run.standard_error for run in runs], axis=0)


def outbreak(infected, n=1000, transmission_rate=2):
    return Epidemic("SIS", transmission_rate=transmission_rate, recovery_rate=1, counts=[n], infected=infected)


def test_an_interval_allows_for_outbreaks_that_fail_in_no_replica():
    model, times = outbreak(13), [2, 5, 10, 20]
    truth = exact.solve(model, times).observables["prevalence"].value
    missed, worst = misses(model, times, "prevalence", truth, seeds=6, replicas=250)
    assert missed.max() <= 1 and worst.max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("control", [True, False])
def test_a_final_size_allows_for_outbreaks_that_fail(control):
    flu = Epidemic("SIR", transmission_rate=2.5, recovery_rate=1, counts=[2000], infected=8)
    model = flu.with_observables(recovered=Observable("R"))
    missed, _ = misses(model, [10, 35], "recovered", 1783.95, seeds=8, control=control)
    assert missed[-1] <= 1


def test_an_interval_allows_for_a_storm_that_no_replica_met():
    """A calm system seldom tips, but then has ten times as many objects on. That alone moves the mean after time 30."""
    model = on_and_off("0.08 + 3 * (B / 200)^4 / (0.46^4 + (B / 200)^4)", 1.0, counts=[200])
    calm, later = exact.solve(model, [30, 300]).observables["B"].value
    estimate = sim.simulate(model, [300], replicas=200, seed=1).observables["B"]
    assert estimate.standard_error[0] > (later - calm) / 2 > 0.05
    assert estimate.low[0] < later < estimate.high[0]


def test_a_large_outbreak_keeps_its_gain():
    model = hetsim.example("sir").model
    result = sim.simulate(model, np.arange(81), replicas=200, seed=1, workers=1)
    assert result.info["variance_saved"]["prevalence"] > 100  # it is about 200, and 200 replicas tell it roughly
    assert result.observables["prevalence"].caveat is None


def test_few_replicas_allow_for_a_jump_that_none_made():
    model, times = hetsim.RandomCache(hetsim.zipf(8, 1.0), [2, 2]), [0.5, 2]
    truth = exact.solve(model, times).observables["miss_ratio"].value
    missed, worst = misses(model, times, "miss_ratio", truth, seeds=20, replicas=10)
    assert missed.max() <= 2 and worst.max() < 4


def test_many_replicas_need_no_allowance_for_one_more_jump():
    """The spread between seeds is what the standard error stands for. The full allowance was five times as large."""
    model = Supermarket(np.linspace(1, 1.4, 5), 1.0, buffer=5)
    truth = exact.solve(model, [0.5]).observables["mean_queue_length"].value
    runs = [sim.simulate(model, [0.5], seed=seed, workers=1).observables["mean_queue_length"] for seed in range(12)]
    assert 0.5 < np.sqrt(np.mean([((run.value - truth) / run.standard_error) ** 2 for run in runs])) < 1.6


def test_a_flow_behind_a_threshold_is_marked_until_a_replica_sees_it():
    failure, down = np.geomspace(1, 1 / 30, 14), {"d": Watch("down")}

    def lost(repair):
        rules = [
            Rule(Move("up", "down", failure), rate="min(1, max(0, 4 - d))", where=down),
            Rule(Move("up", "down", failure), rate="max(0, 1 - abs(d - 4))", where=down, name="fatal"),
            Rule(Move("down", "up"), rate=f"{repair} * min(1, max(0, 5 - d))", where=down),
        ]
        disks = Model(["up", "down"], rules, "up", n=14, observables={"lost": Flow("fatal", cumulative=True)})
        return sim.simulate(disks, [0, 1], seed=1, control=False).observables["lost"]

    rare = lost(52)
    assert rare.value[1] == 0 and rare.high[1] > 1.42868e-6
    assert rare.marked.tolist() == [False, True] and "never seen" in rare.caveat
    assert lost(0.1).caveat is None


@pytest.mark.parametrize("times", [None, [3]])
@pytest.mark.parametrize(("level", "marked"), [(1, False), (9, True), (35, False)])
def test_a_threshold_just_out_of_sight_is_marked_although_a_floor_hides_it(level, marked, times):
    """About one object in forty is down. The replicas pass the first level often, and cannot come near the last."""
    overload = f"3e-6 + min(1, max(0, B - {level})) / 40"
    rules = [Rule(Move("up", "down"), rate=0.025), Rule(Move("down", "up"))]
    rules.append(Rule(Move("up", "down"), rate=overload, where={"B": Watch("down")}, name="overload"))
    model = Model(["up", "down"], rules, "up", counts=[40], observables={"overloads": Flow("overload")})
    caveat = sim.simulate(model, times, seed=1, control=False).observables["overloads"].caveat
    assert "threshold" in caveat if marked else caveat is None


@pytest.mark.parametrize(("back", "is_bounded"), [(0.0, True), (1e-9, False)])
def test_an_interval_on_a_total_stays_within_what_is_possible(back, is_bounded):
    """Each of 100 objects makes two counted jumps at most, unless it can go back."""
    rules = [Rule(Move("a", "b"), name="on"), Rule(Move("b", "c"), name="on"), Rule(Move("c", "a"), rate=back)]
    model = Model(list("abc"), rules, "a", counts=[100], observables={"jumps": Flow("on", cumulative=True)})
    jumps = sim.simulate(model, [12, 1000], seed=1, control=False).observables["jumps"]
    assert jumps.value[1] == 200 and jumps.caveat is None
    assert (jumps.high.max() == 200) == is_bounded


def on_and_off(up, down, **size):
    where = {"B": Watch("on")}
    rules = [Rule(Move("off", "on"), rate=up, where=where), Rule(Move("on", "off"), rate=down)]
    return Model(["off", "on"], rules, "off", **(size or {"n": 100}), observables={"B": Observable("on")})


def test_no_start_seats_more_than_there_are_seats():
    take = Rule(Move("out", "work"), rate="max(0, 30 - seated) / 100", where={"seated": Watch(["work", "rest"])})
    rules = [take, Rule(Move("work", "rest")), Rule(Move("rest", "work"), rate=2)]
    model = Model(["out", "work", "rest"], rules, "out", n=100, observables={"work": Observable("work")})
    work = sim.simulate(model, replicas=1, duration=2000, seed=1).observables["work"]
    assert abs(work.value - 20) < 4 * work.standard_error + 1e-6


def test_a_rate_is_not_judged_in_a_state_that_the_chain_never_reaches():
    estimate = sim.simulate(on_and_off("1 - B / 30", 0.2), duration=200, seed=1).observables["B"]
    assert abs(estimate.value - 27.726497) < 4 * estimate.standard_error


@pytest.mark.parametrize(
    ("up", "start"),
    [
        ("0.1 + B / 100", "near the steady state"),
        ("1 - B / 100", "near the steady state"),
        ("max(0, 1 - B / 30)", "initial state"),
        ("abs(B - 10) / 100", "initial state"),
    ],
)
def test_starts_are_drawn_unless_a_formula_bars_a_way(up, start):
    result = sim.simulate(on_and_off(up, 1.0), duration=300, replicas=4, seed=1)
    assert result.info["start"] == start


def test_paired_runs_that_never_parted_allow_for_a_parting():
    models = [Supermarket([1, 1, 2], 0.6, "all", buffer=buffer) for buffer in (7, 10)]
    truth = hetsim.difference(*map(exact.solve, models), "mean_queue_length").value
    runs = [sim.simulate(model, seed=1) for model in models]
    found = hetsim.difference(*runs, "mean_queue_length")
    assert found.low < truth < found.high
    assert found.standard_error < runs[0].observables["mean_queue_length"].standard_error / 10


@pytest.mark.parametrize("engine", ["auto", "general"])
def test_a_phase_in_which_no_server_works(engine):
    shop = Supermarket([2.0], 1.0, choices=1)
    model = shop.then(5, Supermarket([0.0], 1.0, choices=1)).then(15, shop)
    length = sim.simulate(model, [15, 20], seed=1, engine=engine).observables["mean_queue_length"]
    assert abs(length.value[0] - 10.895942) < 4 * length.standard_error[0]


@pytest.mark.parametrize("engine", ["auto", "thinning", "sum trees", "head counts"])
def test_a_phase_in_which_nothing_moves(engine):
    def decay(rate):
        return Model(["on", "off"], [Rule(Move("on", "off"), rate=rate)], "on", counts=[50])

    model = decay(1.0).then(1, decay(0.0)).then(3, decay(1.0))
    result = sim.simulate(model, [1, 3, 4], seed=1, engine=engine)
    assert np.all(abs(result.probabilities[:, 0, 0] - np.exp([-1, -1, -2])) < 4 * result.standard_error[:, 0, 0])


def farm_with_a_switch(failure_rate):
    """One switch, whose failure overloads 200 servers."""
    rules = [
        Rule(Move("sound", "failed"), rate=failure_rate),
        Rule(Move("failed", "sound"), rate=0.1),
        Rule(Move("idle", "busy"), rate=0.2),
        Rule(Move("idle", "busy"), Watch("failed"), rate=20),
        Rule(Move("busy", "idle")),
    ]
    states, observables = ["sound", "failed", "idle", "busy"], {"busy": Observable("busy")}
    return Model(states, rules, ["sound", "idle"], counts=[1, 200], observables=observables)


@pytest.mark.parametrize("times", [None, [0, 3]])
def test_a_watched_object_that_never_moved_marks_what_it_drives(times):
    rare, common = (sim.simulate(farm_with_a_switch(rate), times, seed=1).observables["busy"] for rate in (1e-10, 0.1))
    assert "no replica saw move" in rare.caveat
    assert np.array_equal(rare.marked, True if times is None else [False, True])
    assert common.caveat is None
