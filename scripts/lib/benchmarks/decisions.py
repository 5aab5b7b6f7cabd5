"""The accuracy and the cost of derivatives, and the solves that a search takes."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import hetsim
from hetsim.core.results.quantity import Quantity
from scripts.lib.benchmarks.approximations import script_seconds
from scripts.lib.benchmarks.harness import in_turns, show, timed

SERVERS = 20_000
RELATIVE_STEP = 5e-4
"""A central difference is then off by about 1e-7 through its step, and by as much through the solver's error."""


class Question(NamedTuple):
    name: str
    model: hetsim.Model
    observable: str
    parameter: str
    times: list[float] | None = None


def derivatives() -> None:
    for question in _questions():
        found = hetsim.sensitivity(question.model, question.observable, question.parameter, question.times).value
        expected = _central_differences(question)
        show(
            f"Error over the largest: {question.name}", abs(found - expected).max() / abs(expected).max(), at_most=1e-4
        )

    queues = hetsim.Supermarket(np.linspace(1, 1.4, SERVERS), 1.0)
    small = queues.replace(service_rates=np.linspace(1, 1.4, 50))
    for name, times, most in (("steady state", None, 5), ("time 10", [10], 5), ("five times", [2, 4, 6, 8, 10], None)):
        hetsim.sensitivity(small, "mean_queue_length", "service_rates", times)  # compiles
        solve = partial(hetsim.approx.mean_field, queues, times)
        differentiate = partial(hetsim.sensitivity, queues, "mean_queue_length", "service_rates", times)
        one, every = in_turns(partial(timed, solve), partial(timed, differentiate), rounds=3 if times == [10] else 1)
        detail = f"{every:.3g} s against {one:.3g} s"
        show(f"{SERVERS:,} derivatives over one mean field: {name}", every / one, detail, at_most=most)


def awkward_derivatives() -> None:
    """Whole calls, in units of the SciPy script's time on sir."""
    daily = hetsim.Schedule(np.arange(365) * 100 / 365, np.random.default_rng(0).uniform(0.2, 0.5, 365))
    outbreak = hetsim.Epidemic("SIR", transmission_rate=daily, recovery_rate=0.2, counts=[10**6], infected=100)
    nearly_full = hetsim.Supermarket([1.0], 0.999, choices=1, counts=[10])
    calls = {
        "to 365 daily rates": partial(hetsim.sensitivity, outbreak, "prevalence", "transmission_rate", [100]),
        "at load 0.999": partial(hetsim.sensitivity, nearly_full, "mean_queue_length", "arrival_rate"),
    }
    unit = script_seconds()
    for name, call in calls.items():
        detail = f"the largest derivative is {abs(call().value).max():.6g}"
        (seconds,) = in_turns(partial(timed, call), rounds=3)
        show(f"Sensitivity {name}: times the script", seconds / unit, f"{seconds:.3g} s; {detail}", at_most=600)


def searches() -> None:
    """Every possible answer among 200 candidates. Independent queues have the response time 1 / (1 - load)."""
    candidates = range(41, 241)
    results = {servers: hetsim.approx.mean_field(_farm(servers)) for servers in candidates}  # each is solved once
    bounds = [1 / (1 - 40 / (servers - 0.5)) for servers in (*candidates, candidates.stop)]
    answers = [hetsim.search(results.__getitem__, candidates, "mean_response_time", below=bound) for bound in bounds]
    assert [answer.value for answer in answers] == [*candidates, None]
    show("Most of 200 candidates solved, by mean field", max(len(answer.tried) for answer in answers), at_most=12)

    def exchange(lines: int) -> hetsim.Model:
        return hetsim.Supermarket([1.0], total_arrival_rate=30, choices="all", buffer=1, counts=[lines])

    simulated = {
        "with a mean field": hetsim.search(_farm, candidates, "mean_response_time", below=2.52, seed=1),
        "with none": hetsim.search(exchange, range(1, 201), "loss_probability", below=0.01, seed=1),
    }
    for name, answer in simulated.items():
        show(f"Of 200 candidates simulated, {name}", len(answer.tried), f"the answer is {answer.value}", at_most=12)


def _farm(servers: int) -> hetsim.Model:
    return hetsim.Supermarket([1.0], total_arrival_rate=40, choices=1, counts=[servers])


def _questions() -> Iterator[Question]:
    random = np.random.default_rng(0)
    queues = hetsim.Supermarket(random.uniform(0.8, 2, 6), 0.9, buffer=8)
    yield Question("queues", queues, "mean_response_time", "service_rates")
    sized = queues.replace(job_size=hetsim.PhaseType.from_moments(1.0, 2.0))
    yield Question("a percentile with job sizes", sized, "response_time_p99", "service_rates")
    yield Question("a cache", hetsim.RandomCache(hetsim.zipf(12, 0.8), [3, 3]), "hit_ratio", "rates")
    contacts, rates = random.uniform(0, 1, (6, 6)), random.uniform(0.5, 1.5, 6)
    flu = hetsim.Epidemic("SIR", transmission_rate=1, recovery_rate=rates, contacts=contacts, counts=[500] * 6)
    yield Question("an epidemic over time", flu, "prevalence", "recovery_rate", [1, 3, 8])
    for number in range(4):
        yield Question(f"random rules {number}", _random_rules(random), "total", "a", [0.5, 2] if number % 2 else None)


def _random_rules(random: np.random.Generator) -> hetsim.Model:
    """A cycle through three states, and three rules in which two objects move while a third is watched."""

    def move() -> hetsim.Move:
        source, target = random.choice(3, 2, replace=False).tolist()
        return hetsim.Move(source, target, weights())

    def weights() -> str:
        return str(random.choice(["a", "b"]))

    rules = [hetsim.Rule(hetsim.Move(state, (state + 1) % 3, weights())) for state in range(3)]
    rules += [hetsim.Rule(move(), move(), hetsim.Watch(state, weights()), rate=0.02) for state in range(3)]
    parameters = {name: random.uniform(0.5, 1.5, 5) for name in "ab"}
    observables = {"total": hetsim.Observable([0.0, 1.0, 3.0], "a")}
    return hetsim.Model(["x", "y", "z"], rules, "x", parameters=parameters, observables=observables)


def _central_differences(question: Question) -> Any:
    values = question.model.parameters[question.parameter]

    def solved(changed: Any) -> Any:
        result = hetsim.approx.mean_field(question.model.replace(**{question.parameter: changed}), question.times)
        return Quantity.named(question.observable).estimate(result).value

    steps = RELATIVE_STEP * np.diag(values)
    return np.stack([(solved(values + step) - solved(values - step)) / (2 * step.sum()) for step in steps], axis=-1)
