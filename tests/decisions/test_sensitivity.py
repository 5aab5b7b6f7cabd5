"""The adjoint's derivatives against differences of whole solves, and against closed forms."""

import sys
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import hetsim
from hetsim import Flow, InputError, Model, Move, Observable, PhaseType, Rule, Schedule, Watch, sensitivity
from hetsim.core.results.quantity import Quantity

SPEEDS = np.array([0.8, 1.0, 1.0, 2.0])
RATES = np.array([5.0, 2.0, 2.0, 1.0, 0.5, 0.0])
RING = sparse.csr_array(np.array([[0, 1, 0, 2.0], [1, 0, 1, 0], [0, 0.5, 0, 1], [1, 0, 1, 0]]))
DAY = Schedule([0, 1, 2], [0.4, 1.1, 0.6], linear=True, period=3)
STEADY, VARIED = PhaseType.erlang(3, mean=0.8), PhaseType.from_moments(mean=0.9, cv=2)
CASES_SO_FAR, LOST = {"cases": Flow("infection", cumulative=True)}, {"lost": Flow("loss", cumulative=True)}


def queues(**options):
    return hetsim.Supermarket(SPEEDS, **{"arrival_rate": 0.8} | options)


def flu(dynamics="SIR", **options):
    return hetsim.Epidemic(dynamics, **{"transmission_rate": 2.0, "recovery_rate": SPEEDS} | options)


def towns(**options):
    contacts = [[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.2, 0.3, 1.5]]
    return flu(recovery_rate=[1.0, 1.0, 1.5], contacts=contacts, counts=[500, 300, 200], infected=30, **options)


def fleet():
    rules = [
        Rule(Move("up", "down", "wear"), name="failure"),
        Rule(
            Move("down", "up"),
            rate="speed * hands / (half + hands)",
            where={"hands": Watch("up", "skill")},
            name="repair",
        ),
        Rule(Move("up", "down", "skill"), Move("up", "down", "skill"), rate=0.05, name="clash"),
        Rule(Move("down", "up"), Move("up", "down"), matrix="swaps", name="swap"),
    ]
    parameters = {"wear": SPEEDS / 2, "skill": SPEEDS[::-1], "speed": 2.0, "half": 1.5, "swaps": RING.toarray() / 5}
    observables = {
        "output": Observable("up", "skill"),
        "square": Observable("up", "wear", power=2),
        "clashes": Flow("clash"),
        "repairs": Flow("repair"),
        "swaps": Flow("swap"),
    }
    return Model(["up", "down"], rules, "up", n=4, parameters=parameters, observables=observables)


def by_differences(model, observable, parameter, times, solve=hetsim.approx.mean_field):
    """Differences of second order in each entry, written apart from the product's own."""
    old = model.parameters[parameter]
    flat = np.array(
        old.mean
        if isinstance(old, PhaseType)
        else old.values
        if isinstance(old, Schedule)
        else old.data
        if sparse.issparse(old)
        else old,
        float,
    )

    def value(entry, change):
        new = flat.copy()
        new.flat[entry] += change
        if isinstance(old, Schedule):
            new = Schedule(old.times, new, linear=old.linear, period=old.period)
        elif isinstance(old, PhaseType):
            new = PhaseType(old.initial, old.generator * old.mean / new)
        elif sparse.issparse(old):
            new = sparse.csr_array((new, old.indices, old.indptr))
        elif not new.ndim:
            new = new.item()
        return Quantity.named(observable).estimate(solve(model.replace(**{parameter: new}), times)).value

    def slope(entry):
        if flat.flat[entry]:
            step = 5e-4 * flat.flat[entry]
            return (value(entry, step) - value(entry, -step)) / (2 * step)
        return (4 * value(entry, 1e-5) - 3 * value(entry, 0) - value(entry, 2e-5)) / 2e-5

    slopes = np.stack([slope(entry) for entry in range(flat.size)], axis=-1)
    return slopes.reshape(slopes.shape[:-1] + flat.shape)


def assert_agrees(model, observable, parameter, times=None):
    found, expected = (
        sensitivity(model, observable, parameter, times),
        by_differences(model, observable, parameter, times),
    )
    assert np.shape(found.value) == expected.shape
    np.testing.assert_allclose(found.value, expected, rtol=0, atol=2e-5 * np.nanmax(abs(expected)) + 1e-9)
    return expected


CASES = {
    "a ratio": (queues(), "mean_response_time", "service_rates", None),
    "a ratio in a number": (queues(), "mean_response_time", "arrival_rate", None),
    "a percentile": (queues(buffer=5), "response_time_p99", "service_rates", None),
    "a percentile in a number": (queues(counts=[3, 1, 2, 2]), "response_time_p90", "arrival_rate", None),
    "job sizes": (queues(job_size=VARIED, buffer=4), "mean_response_time", "service_rates", None),
    "their percentile": (queues(job_size=VARIED, buffer=4), "response_time_p95", "service_rates", None),
    "their mean": (queues(job_size=STEADY), "response_time_p95", "job_size", None),
    "a total rate": (queues(arrival_rate=None, total_arrival_rate=3), "mean_queue_length", "total_arrival_rate", None),
    "an infectious period": (towns(infectious_period=STEADY), "prevalence", "infectious_period", [1, 4]),
    "the rate beside it": (towns(infectious_period=STEADY), "state_shares[R]", "recovery_rate", [4]),
    "normalised weights": (queues(buffer=3, sampling=[1, 2, 2, 3]), "loss_probability", "sampling", None),
    "classes of queues": (queues(counts=[3, 1, 2, 2], choices=3), "queue_tail[2]", "service_rates", None),
    "queues over time": (queues(buffer=6), "throughput", "service_rates", [0, 0.5, 4]),
    "a percentile over time": (queues(buffer=4, job_size=STEADY), "response_time_p90", "service_rates", [0, 2]),
    "a percentile in a schedule": (queues(arrival_rate=DAY, buffer=3), "response_time_p99", "arrival_rate", [2.5]),
    "a schedule": (queues(arrival_rate=DAY, buffer=4), "mean_queue_length", "arrival_rate", [0.5, 4]),
    "a random cache": (hetsim.RandomCache(RATES, [1, 2]), "hit_ratio", "rates", None),
    "a fifo cache": (hetsim.Cache(RATES, [4], "fifo", counts=[1, 2, 3, 1, 4, 2]), "miss_ratio", "rates", None),
    "an lru cache": (hetsim.Cache(RATES, [3, 2], counts=[1, 2, 3, 1, 4, 2]), "list_popularity[2]", "rates", None),
    "a warming cache": (hetsim.RandomCache(RATES, [1, 2]), "hit_ratio", "rates", [0.3, 2]),
    "an outbreak": (towns(susceptibility=[1, 0.5, 2]), "prevalence", "susceptibility", [1, 3, 8]),
    "its contacts": (towns(), "state_shares[R]", "contacts", [6]),
    "its final size": (towns(), "state_shares[R]", "transmission_rate", None),
    "its cases": (towns(observables=CASES_SO_FAR), "cases", "recovery_rate", [0, 1, 3]),
    "lost jobs": (queues(arrival_rate=DAY, buffer=2, observables=LOST), "lost", "service_rates", [0.5, 2]),
    "cases in a number": (towns(observables=CASES_SO_FAR), "cases", "transmission_rate", [3]),
    "a rate of zero": (towns(), "prevalence", "outside_rate", [2]),
    "a network's people": (flu("SIS", network=RING, infectivity=SPEEDS), "prevalence", "infectivity", None),
    "a network's edges": (flu(network=RING), "prevalence", "network", [1.5]),
    "a lockdown": (flu().then(1, flu(transmission_rate=0.5)), "prevalence", "recovery_rate", [0.5, 1, 2]),
    "its day": (flu().then(1, flu(transmission_rate=0.5)), "prevalence", "then.0.time", [2]),
    "stiff rates": (flu("SEIR", incubation_rate=SPEEDS * 1e5), "prevalence", "recovery_rate", [1, 3]),
    "weights in the observable": (fleet(), "output", "skill", None),
    "a power": (fleet(), "square", "wear", [1]),
    "the flow of tied movers": (fleet(), "clashes", "skill", [0.4]),
    "a formula's number": (fleet(), "repairs", "half", [0.4, 2]),
    "a matrix with zeros": (fleet(), "swaps", "swaps", [1]),
}


SLOW_CASES = {"stiff rates", "weights in the observable", "its final size"}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case in SLOW_CASES)) for case in CASES]
)
def test_derivatives_agree_with_differences(case):
    assert abs(assert_agrees(*CASES[case])).max() > 1e-4


@pytest.fixture
def steps(monkeypatch):
    """Fails the test once a backward sweep has taken 500 steps."""
    shares = []

    def count_step(share):
        shares.append(share)
        assert len(shares) < 500

    module = sys.modules["hetsim.decisions.derivatives.sensitivity"]
    monkeypatch.setattr(module, "watched", lambda *_, **__: nullcontext(count_step))
    return shares


def test_the_years_after_an_outbreak_take_few_steps(steps):
    """The final size z solves z = 1 - exp(-2 z), and its slope in R0 = 2 is z (1 - z) / (1 - 2 (1 - z))."""
    model = hetsim.Epidemic("SIR", transmission_rate=0.5, recovery_rate=0.25, counts=[10**7], infected=10)
    found, z = sensitivity(model, "state_shares[R]", "transmission_rate", [2000]).value, 0.7968121
    assert steps and found == pytest.approx([4 * z * (1 - z) / (2 * z - 1)], rel=1e-4)


@pytest.mark.parametrize("end", [1e4, 1e8])
def test_a_brief_start_is_not_passed_over_from_a_late_time(end, steps):
    """Nothing leaves "d" at time 0 or after time 50, and a share r / (r + 1) of all that does goes to "e"."""
    rules = [*(Rule(Move(*ends)) for ends in ("ab", "bc", "cd", "df")), Rule(Move("d", "e"), rate="r")]
    model = Model(list("abcdef"), rules, "a", n=1, parameters={"r": 1.0})
    assert sensitivity(model, "state_shares[e]", "r", [end]).value == pytest.approx([1 / 4], rel=1e-4)


@pytest.mark.parametrize("fast", [1e6, 1e9])
def test_the_derivative_in_a_very_fast_rate_takes_few_steps(fast, steps):
    """Objects flip so fast that a share f / (f + fast) of those left is "b". So c = 50 (1 - exp(-share t))."""
    rules = [Rule(Move("a", "b"), rate="f"), Rule(Move("b", "a"), rate=fast), Rule(Move("b", "c"))]
    model = Model(["a", "b", "c"], rules, "a", counts=[50], parameters={"f": fast}, observables={"c": Observable("c")})
    found = sensitivity(model, "c", "f", [1]).value
    assert steps and found * fast == pytest.approx(50 * np.exp(-0.5) / 4, rel=1e-4)


@st.composite
def rule_sets(draw):
    """A cycle through three states, and a few rules of any kind on top of it."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    weights, states = st.sampled_from(["a", "b", 1.0]), st.integers(0, 2)
    rules = [Rule(Move(state, (state + 1) % 3, draw(weights))) for state in range(3)]
    for _ in range(draw(st.integers(1, 3))):
        source = draw(states)
        parts = [Move(source, (source + draw(st.integers(1, 2))) % 3, draw(weights))]
        parts += [Move(draw(states), draw(states), draw(weights)) for _ in range(draw(st.integers(0, 2)))]
        parts += [Watch(draw(states), draw(weights)) for _ in range(draw(st.integers(0, 1)))]
        rate = draw(st.sampled_from(["c / 20", "c / (9 + y**2)"]))
        rules.append(Rule(*parts, rate=rate, where={"y": Watch(draw(states), draw(weights))}))
    parameters = {"a": random.choice([0.5, 1.5], 3), "b": random.uniform(0.5, 1.5, 3), "c": random.uniform(0.5, 1)}
    observables = {"total": Observable([0.0, 1.0, 3.0], "a")}
    counts = draw(st.sampled_from([None, [2, 1, 2]]))
    return Model(["x", "y", "z"], rules, "x", n=3, counts=counts, parameters=parameters, observables=observables)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(rule_sets(), st.sampled_from("abc"), st.sampled_from([None, [0.5, 2]]))
def test_random_rules(model, parameter, times):
    assert_agrees(model, "total", parameter, times)


def test_a_percentile_while_no_job_arrives():
    closing = queues(buffer=3, arrival_rate=Schedule([0, 1], [1, 0]))
    assert_agrees(closing, "response_time_p90", "service_rates", [0.5, 2])


def test_a_late_time_has_the_derivatives_of_the_steady_state():
    late, steady = (sensitivity(queues(buffer=4), "throughput", "service_rates", times) for times in ([2000], None))
    np.testing.assert_allclose(late.value[0], steady.value, rtol=0, atol=1e-4 * steady.value.max())


def test_a_short_pulse_is_not_passed_over():
    """The pulse moves a share 1 - exp(-height) of the objects, and nothing else ever happens."""
    pulse = Rule(Move("a", "b"), rate="height * exp(-(t - 200)**2) / sqrt(pi)")
    model = Model(["a", "b"], [pulse], "a", n=5, parameters={"height": 0.7})
    assert sensitivity(model, "state_shares[b]", "height", [365]).value == pytest.approx([np.exp(-0.7)], rel=1e-5)


@pytest.mark.parametrize("method", ["mean_field", "refined", "exact"])
def test_every_method_on_independent_queues(method):
    """With room for one job, a server is busy with probability arrivals / (arrivals + speed)."""
    model = hetsim.Supermarket([1, 3, 3], 2, choices=1, buffer=1, labels=["old", "new", "spare"])
    found = sensitivity(model, "mean_queue_length", "service_rates", method=method, objects=["spare", 0])
    assert found.objects == ("spare", "old")
    np.testing.assert_allclose(found.value, [-2 / 25 / 3, -2 / 9 / 3], rtol=1e-5)
    np.testing.assert_allclose(found.elasticity, found.value * [3, 1] / ((2 / 3 + 4 / 5) / 3))
    slope = sensitivity(model, "mean_queue_length", "arrival_rate", method=method).value
    assert np.ndim(slope) == 0 and slope == pytest.approx((1 / 9 + 6 / 25) / 3, rel=1e-5)


def test_one_number_can_be_given_to_each_object():
    each = sensitivity(towns(), "prevalence", "susceptibility", [3], objects="all").value
    assert each.shape == (1, 3)
    np.testing.assert_allclose(each.sum(axis=1), sensitivity(towns(), "prevalence", "susceptibility", [3]).value, 1e-5)


def test_it_prints_and_plots_the_objects_that_matter_most():
    model = hetsim.Supermarket([2, 1, 3], 0.5, choices=1, labels=["b", "$a$", "c"])
    found = sensitivity(model, "mean_queue_length", "service_rates")
    assert found.top() == ["$a$", "b", "c"]
    assert "depends most on service_rates[$a$]: a rise of 1% lowers it by 1.3%" in repr(found)
    assert [label.get_text() for label in found.plot().get_yticklabels()] == [r"\$a\$", "b", "c"]
    assert len(sensitivity(model, "mean_queue_length", "service_rates", [1, 2]).plot().get_legend().texts) == 3


@pytest.mark.parametrize(
    ("speeds", "words"),
    [
        ([1, 1, 1], "depends equally on the 3 entries of service_rates"),
        ([1, 2, 1], "depends most, and equally, on 2 entries of service_rates"),
        ([1], "depends on service_rates[0]"),
    ],
)
def test_the_sentence_names_no_winner_in_a_tie(speeds, words):
    assert (
        words
        in sensitivity(hetsim.Supermarket(speeds, 0.5, choices=1), "mean_queue_length", "service_rates").sentence()
    )


def test_an_entry_of_zero_is_ranked_when_no_other_has_an_effect():
    """The second machine is down for a share b / (b + 1) of the time, whose slope is 1 at b = 0."""
    rules = [Rule(Move("up", "down", "breaking")), Rule(Move("down", "up"))]
    observables = {"down": Observable(["down"], [0, 1])}
    model = Model(["up", "down"], rules, "up", parameters={"breaking": [1, 0]}, observables=observables)
    found = sensitivity(model, "down", "breaking")
    assert "depends most on breaking[1]: its derivative is 1." in found.sentence()
    assert found.table()[1][0] == ["1", "0", "1", "undefined"]
    assert found.plot().patches[0].get_width() == pytest.approx(1)


def test_an_undefined_derivative_is_not_called_zero():
    model = Model(["a", "b"], [Rule(Move("a", "b", "out"))], "a", parameters={"out": [0, 0]})
    assert "has no derivative in out" in sensitivity(model, "state_shares[b]", "out").sentence()


def test_an_outbreak_that_dies_out_has_no_elasticity_from_rounding():
    model = hetsim.Epidemic("SIS", transmission_rate=0.1, recovery_rate=0.2, counts=[1000], infected=10)
    found = sensitivity(model, "prevalence", "transmission_rate")
    assert found.value == 0 and "does not change" in found.sentence()
    assert sensitivity(model, "prevalence", "outside_rate").value == pytest.approx(1 / (0.2 - 0.1), rel=1e-5)


def test_it_carries_the_caveat_of_its_solve():
    model = flu("SIS")
    with pytest.warns(hetsim.HetsimWarning, match="dies out"):
        found = sensitivity(model, "prevalence", "recovery_rate")
    assert found.caveat == hetsim.approx.mean_field(model).observables["prevalence"].caveat


@pytest.mark.parametrize("method", ["mean_field", "exact"])
def test_a_tie_in_a_policy_has_a_caveat(method):
    def caveat(speeds):
        model = hetsim.Supermarket(speeds, 0.8, buffer=2, prefer="fastest")
        return sensitivity(model, "throughput", "service_rates", method=method, objects=[1]).caveat or ""

    assert "not smooth" in caveat([1, 2, 2])
    assert "not smooth" not in caveat([1, 2, 3])


def switch(rate, count=1, extra=(), **parameters):
    """Objects that go on at a rate u and off at the rate 1. In steady state a share u / (1 + u) is on."""
    where = {"B": Watch("on")}
    rules = [Rule(Move("off", "on"), rate=rate, where=where), Rule(Move("on", "off")), *extra]
    observables = {"on": Observable("on")}
    return Model(["off", "on"], rules, "off", counts=[count], parameters=parameters, observables=observables)


EVERY_METHOD = pytest.mark.parametrize("method", ["mean_field", "refined", "exact"])
AWKWARD = {
    "a tiny term": (switch("1 + r", r=1e-12), 1 / 4),
    "a far tinier one": (switch("1 + r", r=1e-40), 1 / 4),
    "a tiny weight": (switch("1", extra=[Rule(Move("off", "on", "r"))], r=1e-12), 1 / 4),
    "both weight and rate": (switch("1 + r", extra=[Rule(Move("off", "on", "r"))], r=0.0), 1 / 2),
    "a rate of zero": (switch("r", r=0.0), 1),
    "the upper end of a range": (switch("1 - r", r=1.0), -1),
    "a rise from a kink at zero": (switch("1 + abs(r)", r=0.0), 1 / 4),
    "beside a kink": (switch("min(r, 1)", r=0.99999), 1 / 4),
    "beyond a kink": (switch("min(r, 1)", r=1.03), 0),
    "beside an infinite slope": (switch("(1 + sqrt(0 * B)) * r", r=1.0), 1 / 4),
}


@EVERY_METHOD
@pytest.mark.parametrize("case", AWKWARD)
def test_a_number_at_an_awkward_value(case, method):
    model, slope = AWKWARD[case]
    found = sensitivity(model, "on", "r", method=method)
    assert found.value == pytest.approx(slope, rel=1e-4, abs=1e-9)
    assert found.caveat == found.estimate.caveat


@EVERY_METHOD
def test_a_formula_of_the_state_that_is_switched_off(method):
    """To first order, k adds the flow k E[B (n - B)] / n. Only the mean field leaves out the variance n / 4 of B."""
    extra = Rule(Move("off", "on"), rate="k * B / 100", where={"B": Watch("on")})
    found = sensitivity(switch("1", 100, [extra], k=0.0), "on", "k", method=method)
    assert found.value == pytest.approx(12.5 if method == "mean_field" else 12.375, rel=1e-4)


@EVERY_METHOD
def test_a_schedule_that_pauses(method):
    """From time 1, p' = r (1 - p) - p. So dp(2)/dr is the integral of (1 - p(t)) exp(t - 2), with r = 0."""
    at_the_pause = (1 - np.exp(-2)) / 2
    found = sensitivity(switch("r", 100, r=Schedule([0, 1], [1.0, 0.0])), "on", "r", [2], method, "all")
    assert found.value[0, 1] == pytest.approx(100 * (1 - np.exp(-1) - at_the_pause / np.e), rel=1e-4)
    assert found.caveat is None


@EVERY_METHOD
@pytest.mark.parametrize("times", [None, [30]])
def test_a_kink_gives_the_slope_from_each_side(method, times):
    caveat = sensitivity(switch("min(r, 1)", r=1.0), "on", "r", times, method).caveat
    assert "the slope is 0.25 from the left and 0 from the right" in caveat


@EVERY_METHOD
def test_an_infinite_slope_has_a_caveat(method):
    assert "not smooth in r" in sensitivity(switch("1 + sqrt(r)", r=0.0), "on", "r", method=method).caveat


def test_a_square_at_zero_has_a_slope_of_exactly_zero():
    found = sensitivity(switch("1 + r^2", r=0.0), "on", "r")
    assert found.value == 0 and found.caveat is None


def test_only_the_mean_field_resolves_a_steep_slope_at_a_tiny_value():
    model = switch("1 + sqrt(r)", r=1e-20)
    assert sensitivity(model, "on", "r").value == pytest.approx(1e10 / 8, rel=1e-6)
    assert "may swamp it" in sensitivity(model, "on", "r", method="exact").caveat


@pytest.mark.parametrize("weights", [1.0, [1.0]])
def test_a_steady_state_on_a_kink_has_a_caveat(weights):
    rules = [Rule(Move("off", "on", "r"), rate="1 + max(B - 50, 0) / 100", where={"B": Watch("on")}), Rule(Move(1, 0))]
    model = Model(["off", "on"], rules, "off", counts=[100], parameters={"r": weights})
    assert "not smooth in r" in sensitivity(model, "state_shares[on]", "r").caveat


def test_a_capped_rate_follows_its_parameter():
    """Below B = 1 the mean field repairs at the rate r B, so B = 1 / (1 + r)."""
    rules = [Rule(Move("up", "down")), Rule(Move("down", "up"), rate="r / B", where={"B": Watch("down")})]
    model = Model(["up", "down"], rules, "up", n=1, parameters={"r": 3.0})
    assert sensitivity(model, "state_shares[down]", "r").value == pytest.approx(-1 / 16, rel=1e-4)


def test_one_schedule_under_two_names_has_a_derivative_in_each():
    sawtooth = Schedule([0, 1, 2], [0.5, 1, 3], linear=True, period=2)
    model = switch("a * b**2", a=sawtooth, b=sawtooth)
    by_adjoint, exactly = (sensitivity(model, "on", "a", [3.5], method, "all") for method in ("mean_field", "exact"))
    assert by_adjoint.estimate.value == pytest.approx(exactly.estimate.value, rel=1e-6)
    np.testing.assert_allclose(by_adjoint.value, exactly.value, rtol=1e-4)


def test_a_later_observable_follows_its_named_weights():
    assert_agrees(fleet().then(1, fleet()).with_observables(idle=Observable("down", "skill")), "idle", "skill", [2])


def test_a_steady_state_that_jumps_has_no_derivative_there():
    rules = [Rule(Move("a", "b", "out")), Rule(Move("b", "a", "back"))]
    model = Model(["a", "b"], rules, "a", n=2, parameters={"out": [1, 0], "back": [1, 0]})
    found = sensitivity(model, "state_shares[b]", "out")
    np.testing.assert_allclose(found.value, [1 / 8, np.nan])
    assert "jumps" in found.caveat


@pytest.mark.parametrize(
    ("model", "observable", "parameter", "options", "message"),
    [
        (queues(buffer=4), "throughput", "buffer", {}, "no derivative.*hetsim.search"),
        (queues(), "throughput", "buffer", {}, "no derivative"),
        (queues(), "throughput", "choices", {"method": "exact"}, "no derivative"),
        (queues(counts=[1, 2, 3, 4]), "throughput", "counts", {}, "no derivative"),
        (hetsim.Cache(RATES, [2]), "hit_ratio", "lists", {}, "no derivative"),
        (hetsim.Cache(RATES, list_fractions=[0.4]), "hit_ratio", "list_fractions", {}, "no derivative"),
        (towns(), "prevalence", "infected", {"times": [1]}, "no derivative"),
        (queues(), "throughput", "service_rate", {}, "Did you mean 'service_rates'"),
        (queues(), "thruput", "service_rates", {}, "Did you mean 'throughput'"),
        (queues(), "latency", "service_rates", {}, "Choose from: .*response_time_p99"),
        (queues(), "throughput", "total_arrival_rate", {}, "is not set in this model"),
        (queues(arrival_rate=0), "mean_response_time", "arrival_rate", {}, "No job was served"),
        (queues(), "queue_tail", "service_rates", {}, "name one, as in 'queue_tail"),
        (queues(), "throughput", "service_rates", {"method": "refined"}, "Name some in objects"),
        (queues(), "throughput", "service_rates", {"method": "simulation"}, "gives no derivatives"),
        (queues(), "throughput", "service_rates", {"objects": [4]}, "Unknown object 4"),
        (queues(), "throughput", "arrival_rate", {"objects": [0]}, "leave objects out"),
        (queues(choices="all"), "throughput", "arrival_rate", {}, "no mean field"),
    ],
)
def test_bad_requests(model, observable, parameter, options, message):
    with pytest.raises(InputError, match=message):
        sensitivity(model, observable, parameter, **options)


def breaking_fleet(**keys):
    rules = [Rule(Move("up", "down", "breaking")), Rule(Move("down", "up"))]
    loss = Observable("down", weights=-1.0)
    return Model(
        ["up", "down"], rules, "up", parameters={"breaking": [1.0, 2.0, 4.0]}, observables={"gain": loss}, **keys
    )


def test_the_sentence_gives_the_direction_of_a_negative_observable():
    found = sensitivity(breaking_fleet(), "gain", "breaking")
    assert (found.value < 0).all() and "lowers it" in found.sentence()


def test_whole_numbers_in_a_list_are_all_labels_or_all_positions():
    model = breaking_fleet(labels=["1", "2", "3"])
    assert sensitivity(model, "gain", "breaking", objects=[0, 1, 2]).objects == ("1", "2", "3")
    assert sensitivity(model, "gain", "breaking", objects=[1, 3]).objects == ("1", "3")


def test_the_objects_are_ranked_at_an_output_time():
    found = sensitivity(breaking_fleet(labels=["a", "b", "c"]), "gain", "breaking", times=[0.01, 120])
    assert found.top(1, time=0.01) == ["c"] and found.top(1, time=120) == ["a"]
    with pytest.raises(InputError, match="not among the times"):
        found.top(time=1)
