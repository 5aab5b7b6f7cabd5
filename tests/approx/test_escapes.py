"""The chance of leaving the mean field's path, and values that the path cannot feel, against exact answers."""

import math
import re

import numpy as np
import pytest

from hetsim import Epidemic, Flow, Model, Move, Observable, Rule, Schedule, Watch, approx, exact
from hetsim.approx.checks import escapes
from hetsim.core.results.caveats import Kind
from hetsim.core.results.remedies import USE_FIRST_PASSAGE

BOTH = pytest.mark.parametrize("solve", [approx.mean_field, approx.refined])


def retries(clients, busy):
    return 3 * busy**4 / ((0.46 * clients) ** 4 + busy**4)


def storm(clients=200, base=0.08, flicker=0):
    """Clients call more often while many are waiting. With `flicker`, the others flip between two states."""
    rate, where = f"base + 3 * B^4 / ({0.46 * clients}^4 + B^4)", {"B": Watch("on")}
    resting = ["off", "other"] if flicker else ["off"]
    rules = [Rule(Move(state, "on"), rate=rate, where=where) for state in resting] + [Rule(Move("on", "off"))]
    rules += [Rule(Move(*ends), rate=flicker) for ends in (resting, resting[::-1]) if flicker]
    options = {"counts": [clients], "parameters": {"base": base}, "observables": {"B": Observable("on")}}
    return Model([*resting, "on"], rules, "off", **options)


def mean_time_to_reach(up, down):
    """For a birth-death chain with these rates, from its first state to the one past its last."""
    total = step = 0.0
    for birth, death in zip(up, down):
        step = (1 + death * step) / birth
        total += step
    return total


def outbreak(cases, n=10**6, transmission_rate=2):
    return Epidemic("SIS", transmission_rate=transmission_rate, recovery_rate=1, counts=[n], infected=cases)


def escapes_of(model, *times, **options):
    return escapes.find(model.system(), np.array(times, float), model.has_one_attractor(), **options)


@pytest.mark.parametrize("flicker", [0, 30])
@pytest.mark.parametrize("clients", [100, 200, 400])
def test_the_time_to_tip_is_that_of_the_birth_death_chain(clients, flicker):
    busy = np.arange(clients // 2)
    truth = mean_time_to_reach((clients - busy) * (0.08 + retries(clients, busy)), busy)
    (escape,) = escapes_of(storm(clients, flicker=flicker), 100).found
    assert escape.mean_time == pytest.approx(truth, rel=0.25)
    assert escape.chance[0] == pytest.approx(-math.expm1(-100 / truth), rel=0.25)


@pytest.mark.parametrize(("n", "r0"), [(50, 2), (100, 2), (400, 1.3), (20, 5)])
def test_the_time_to_extinction_is_that_of_the_birth_death_chain(n, r0):
    sick = np.arange(n, 0, -1)
    truth = mean_time_to_reach(sick, r0 * sick * (n - sick) / n)
    (escape,) = escapes_of(outbreak(n // 2, n, r0), 100).found
    assert 0.5 < escape.mean_time / truth < 2


def decay_time(model, early, late):
    """The mean time to extinction, from the exact decay of the number infected."""
    first, last = exact.solve(model, [early, late]).observable("I").value
    return (late - early) / math.log(first / last)


def test_the_barrier_counts_two_objects_that_jump_together_as_one_step():
    """Pairs that recover together give the drift of SIS, whose action is 0.193 n, with more noise."""
    times = []
    for n in (80, 120):
        sick = {"I": Watch("I")}
        rules = [Rule(Move("S", "I"), Watch("I", 2 / n)), Rule(Move("I", "S"), rate="max(2 - I, 0)", where=sick)]
        rules.append(Rule(Move("I", "S"), Move("I", "S"), rate="0.5 / max(I - 1, 1)", where=sick))
        model = Model(["S", "I"], rules, [[n // 2, n // 2]], counts=[n], observables={"I": Observable("I")})
        times.append([escapes_of(model, 100).found[0].mean_time, decay_time(model, 20, 120)])
    found, truth = np.diff(np.log(times), axis=0)[0]
    assert found == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize(("waning", "n"), [(0.3, 44), (0.1, 44)])
def test_an_epidemic_whose_immunity_wanes_dies_out_in_a_swing(waning, n):
    """A straight way to the state with no cases would give far too long a time."""
    rules = [Rule(Move("S", "I"), Watch("I", 4 / n)), Rule(Move("I", "R")), Rule(Move("R", "S"), rate=waning)]
    model = Model(list("SIR"), rules, [[n // 4, n // 4, n // 2]], counts=[n], observables={"I": Observable("I")})
    assert 1 / 3 < escapes_of(model, 100).found[0].mean_time / decay_time(model, 40, 50) < 3


@pytest.mark.parametrize("whole_path", [True, False])
@pytest.mark.parametrize("cases", [1, 3, 13, 40])
def test_the_chance_that_an_outbreak_fails_is_that_of_a_branching_process(cases, whole_path):
    early, late = escapes_of(outbreak(cases), 0.1, 30, whole_path=whole_path).chance
    assert 0.499**cases < late < 0.56**cases
    assert early < late / 5 or not whole_path


def test_a_wave_may_die_in_its_trough():
    """A Poisson number of cases is left, and the offspring of each die out with the chance 1/2."""
    lockdown = Schedule([0, 5, 11.5], [2, 0, 2])
    before, after = escapes_of(outbreak(5000, 10_000, lockdown), 10, 30).chance
    assert before < 1e-12
    assert after == pytest.approx(math.exp(-5000 * math.exp(-6.5) / 2), rel=0.3)


@BOTH
@pytest.mark.parametrize(("base", "time_to_tip"), [(0.08, "300,000"), (0.1, "3,000")])
def test_a_storm_is_marked_once_it_may_have_come_and_its_caveat_says_when(solve, base, time_to_tip):
    over_time = solve(storm(base=base), [1, 86_400]).observables["B"]
    assert over_time.marked.tolist() == [False, True]
    for estimate in (over_time, solve(storm(base=base)).observables["B"]):
        caveat = estimate.caveats[0]
        assert (caveat.kind, caveat.remedies[0]) == (Kind.METASTABLE, USE_FIRST_PASSAGE)
        assert re.search(f"after a mean time of about {time_to_tip}", estimate.caveat)


def test_a_stable_state_of_extinction_is_one_escape_and_not_two():
    """Births need two parents, so a small population dies out."""
    n, alive = 60, Watch("alive", 1 / 60)
    rules = [Rule(Move("empty", "alive"), alive, alive, rate=6), Rule(Move("alive", "empty"))]
    (escape,) = escapes_of(Model(["empty", "alive"], rules, "alive", counts=[n]), 1e4).found
    living = np.arange(n, 0, -1)
    truth = mean_time_to_reach(living, 6 * (n - living) * (living / n) ** 2)
    assert escape.mean_time == pytest.approx(truth, rel=0.25)


def test_a_storm_that_only_the_peak_hours_allow_is_marked():
    model = storm(base=Schedule([0, 50, 250], [0.0001, 0.1, 0.08]), clients=120)
    found, truth = (solve(model, [40, 300]).observables["B"] for solve in (approx.mean_field, exact.solve))
    assert truth.value[1] > 2 * found.value[1]
    assert found.marked.tolist() == [False, True]


def test_a_storm_that_passes_at_once_is_unmarked_however_long_the_time():
    """The upper fixed point is barely stable, so the chain spends little of its time there."""
    rules = [Rule(Move("off", "on"), rate="0.08 + 1.72 * B^4 / (92^4 + B^4)", where={"B": Watch("on")})]
    model = Model(["off", "on"], [*rules, Rule(Move("on", "off"))], "off", counts=[200])
    (escape,) = escapes_of(model, 1e14).found
    assert escape.mean_time < 1e13
    assert escape.chance[0] < 1e-4


@BOTH
def test_a_total_that_has_settled_is_not_marked_later(solve):
    flu = Epidemic("SIR", transmission_rate=0.5, recovery_rate=0.25, counts=[10**7], infected=1000)
    model = flu.with_observables(cases=Flow("infection", cumulative=True))
    assert solve(model, [200, 365, 1e5]).observables["cases"].caveat is None


def disks(floor=0, cumulative=False, shift=1):
    """Of 14 disks, about 0.1 are down. The failure of a fifth is fatal, and moves that disk to a state of its own."""
    fatal = f"shift * ({floor} + max(0, 1 - abs(d - 4)))"
    rules = [Rule(Move("up", "down"), rate=0.3), Rule(Move("down", "up"), rate=52), Rule(Move("lost", "up"))]
    rules.append(Rule(Move("up", "lost"), rate=fatal, where={"d": Watch("down")}, name="fatal"))
    observables = {"rate": Flow("fatal", cumulative), "lost": Observable("lost")}
    return Model(["up", "down", "lost"], rules, "up", counts=[14], parameters={"shift": shift}, observables=observables)


@BOTH
@pytest.mark.parametrize("floor", [0, 1e-7])
@pytest.mark.parametrize(("cumulative", "times"), [(False, None), (False, [1]), (True, [1])])
def test_a_flow_behind_a_threshold_is_marked_and_so_is_the_state_that_it_fills(solve, floor, cumulative, times):
    model = disks(floor, cumulative)
    result, truth = solve(model, times), exact.solve(model, times)
    for name in ("rate", "lost"):
        assert truth.observables[name].value > 5 * result.observables[name].value
        assert np.all(result.observables[name].marked)


@BOTH
@pytest.mark.parametrize("floor", [0, 1e-6])
def test_a_threshold_far_above_a_large_count_is_felt(solve, floor):
    """The count is 90, with a standard deviation of 9."""
    rules = [Rule(Move("up", "down"), rate=0.1), Rule(Move("down", "up")), Rule(Move("lost", "up"))]
    rules.append(Rule(Move("up", "lost"), rate=f"{floor} + max(0, d - 127)", where={"d": Watch("down")}, name="fatal"))
    observables = {"rate": Flow("fatal"), "lost": Observable("lost"), "down": Observable("down")}
    result = solve(Model(["up", "down", "lost"], rules, "up", counts=[990], observables=observables))
    assert [result.observables[name].caveat is None for name in observables] == [False, False, True]


@BOTH
def test_a_flow_is_unmarked_while_a_schedule_switches_it_off(solve):
    marked = solve(disks(shift=Schedule([0, 1], [1, 0])), [0.5, 8]).observables["rate"].marked
    assert marked.tolist() == [True, False]
