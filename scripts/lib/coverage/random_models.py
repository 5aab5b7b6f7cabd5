"""Seeded random models that are small enough for the exact solver, and of the kinds on which methods go wrong.

To add a kind, write a function from a random generator to a model, and list it in FAMILIES. Its rates should be of the
order of 1, its observables shares or small numbers, and its chain should have a few thousand states at most.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import hetsim
from hetsim import Epidemic, Flow, Model, Move, Observable, PhaseType, Rule, Schedule, Supermarket, Watch
from hetsim.support.arrays import Array

LARGEST_CLASS = {2: 400, 3: 50, 4: 18}
"""By the number of states: the most identical objects whose chain has under 1,500 states."""
PARAMETER = "k"


class Problem(NamedTuple):
    """A model, and the times to ask about. It is asked about its steady state too, unless it changes with time."""

    seed: int
    family: str
    model: Model
    times: Array

    @property
    def questions(self) -> list[Array | None]:
        return [self.times] if self.model.system().schedules else [None, self.times]


def draw(seed: int, family: Callable[[Generator], Model] | None = None) -> Problem:
    """The problem of this seed. Unless it is given, the family is drawn too, so that any seeds are a fair sample."""
    random = np.random.default_rng(seed)
    drawn = _choice(random, *FAMILIES)
    family = family or drawn
    model = family(random)
    shares = np.sort(random.choice(np.arange(1, 20), size=random.integers(0, 5), replace=False)) / 20
    is_long = family is metastable or (random.random() < 0.2 and not model.system().schedules)
    end = _log_uniform(random, 40, 1e5) if is_long else _log_uniform(random, 2, 40)
    return Problem(seed, family.__name__, model, end * np.append(shares**3 if is_long else shares, 1))


def classes(random: Generator) -> Model:
    """Random rules on one class, or on two with weights of their own."""
    states = int(random.integers(2, 5))
    if states < 4 and random.random() < 0.4:
        counts = random.integers(2, 35 if states == 2 else 8, size=2)
    else:
        counts = np.array([_size(random, 4, LARGEST_CLASS[states])])
    return _random_rules(random, states, counts)


def distinct_objects(random: Generator) -> Model:
    """Random rules on a few objects that all differ."""
    states = int(random.integers(2, 4))
    return _random_rules(random, states, np.ones(random.integers(3, 10 if states == 2 else 7), int))


def slow_and_fast(random: Generator) -> Model:
    """Random rules whose rates are up to a thousand times apart."""
    states = int(random.integers(2, 4))
    return _random_rules(random, states, np.array([_size(random, 4, 40)]), slowest=0.01, fastest=10)


def formulas(random: Generator) -> Model:
    """Objects that switch on and off at rates that are formulas of how many are on, with kinks and thresholds."""
    n, height = _size(random, 8, 300), _log_uniform(random, 0.3, 3)
    level = max(round(n * random.uniform(0.05, 0.7)), 1)
    up = _choice(
        random,
        f"B / ({level} + B)",
        f"B^4 / ({level}^4 + B^4)",
        f"sqrt(B / {n})",
        f"exp(-B / {level})",
        f"max(0, 1 - B / {level})",
        f"min(1, B / {level})",
        f"abs(B - {level}) / {n}",
        f"(1 + tanh(({level} - B) / {_log_uniform(random, 0.5, 10):.2f})) / 2",
    )
    down = _choice(random, "1", "1", f"min(B, {level}) / max(B, 1)", f"0.2 + B / {n}")
    floor = _log_uniform(random, 0.005, 0.3)
    return _on_and_off(n, f"{floor:.4f} + {height:.3f} * {up}", down, _choice(random, 0, 0, n // 2, n))


def closed_network(random: Generator) -> Model:
    """Users who think, and then visit two stations of a few servers each."""
    n = _size(random, 5, 45)
    rules = [Rule(Move("think", "first"), rate=_log_uniform(random, 0.1, 1))]
    for station, onward in (("first", "second"), ("second", "think")):
        servers = _size(random, 1, n // 2)
        speed = n / servers * _log_uniform(random, 0.15, 1.5)
        rate = f"{speed:.3f} * min(jobs, {servers}) / max(jobs, 1)"
        rules.append(Rule(Move(station, onward), rate=rate, where={"jobs": Watch(station)}))
    return Model(["think", "first", "second"], rules, "think", counts=[n])


def schedules(random: Generator) -> Model:
    """Rates that follow steps, ramps, a period or a short pulse, and models that take over from one another."""
    breaks = np.append(0, np.cumsum(random.uniform(0.5, 4, size=3)))
    period = _choice(random, None, breaks[-1] + 2)
    schedule = Schedule(breaks, random.uniform(0, 2.5, size=4), linear=random.random() < 0.4, period=period)
    n, kind = _size(random, 10, 120), _choice(random, "epidemic", "queues", "pulse", "then")
    if kind == "epidemic":
        outside, infected = _log_uniform(random, 0.002, 0.2), _size(random, 1, n // 2)
        return Epidemic(
            "SIS", transmission_rate=schedule, recovery_rate=1, outside_rate=outside, counts=[n], infected=infected
        )
    if kind == "queues":
        return Supermarket([1.5], schedule, buffer=3, counts=[_size(random, 2, 12)])
    if kind == "pulse":
        width = _log_uniform(random, 0.03, 1)
        pulse = f"0.02 + {1 / width:.3f} * exp(-((clock - {random.uniform(1, 8):.3f}) / {width:.3f})^2)"
        return _on_and_off(n, pulse, f"0.1 + B / {n}", 0, clock=Schedule([0, 40], [0, 40], linear=True))
    counts = np.array([n])
    return _random_rules(random, 2, counts).then(breaks[1], _random_rules(random, 2, counts))


def near_extinction(random: Generator) -> Model:
    """Outbreaks from a few cases, and endemic states that little or nothing feeds from outside."""
    dynamics = _choice(random, "SIS", "SIS", "SIR", "SEIR")
    n = _size(random, 12, {"SIS": 400, "SIR": 70, "SEIR": 20}[dynamics])
    return Epidemic(
        dynamics,
        transmission_rate=random.uniform(0.7, 3.5),
        recovery_rate=1,
        incubation_rate=_log_uniform(random, 0.5, 3) if dynamics == "SEIR" else None,
        outside_rate=_choice(random, 0, _log_uniform(random, 0.01, 3) / n),
        counts=[n],
        infected=_size(random, 1, n // 3),
    )


def attractors(random: Generator) -> Model:
    """Opinions that reinforce themselves, which gives two stable fixed points, and species that beat each other."""
    if random.random() < 0.3:
        n, mutation = _size(random, 12, 50), _log_uniform(random, 0.005, 0.2)
        rules = [Rule(Move(state, (state + 1) % 3), Watch((state + 1) % 3, 1 / n)) for state in range(3)]
        rules += [Rule(Move(state, (state + step) % 3), rate=mutation) for state in range(3) for step in (1, 2)]
        return Model(list("abc"), rules, [1 + random.multinomial(n - 3, [0.6, 0.2, 0.2])], counts=[n])
    n, noise = _size(random, 10, 200), _log_uniform(random, 0.03, 0.4)
    up, down = f"{noise:.3f} + (B / {n})^2", f"{noise:.3f} + {random.uniform(0.8, 1.2):.3f} * (1 - B / {n})^2"
    return _on_and_off(n, up, down, int(random.integers(0, n + 1)))


def metastable(random: Generator) -> Model:
    """Retry storms, which rest for long in a calm state before they tip. In some, a client waits before it retries."""
    has_delay = random.random() < 0.4
    n, base = _size(random, 20, LARGEST_CLASS[3] if has_delay else 300), random.uniform(0.04, 0.11)
    up = f"{base:.3f} + {random.uniform(2.5, 4):.2f} * B^4 / ({random.uniform(0.4, 0.5) * n:.1f}^4 + B^4)"
    if not has_delay:
        return _on_and_off(n, up, "1", 0)
    rules = [Rule(Move("off", "waiting"), rate=up, where={"B": Watch("on")}), Rule(Move("on", "off"))]
    rules.append(Rule(Move("waiting", "on"), rate=_log_uniform(random, 3, 30)))
    return Model(["off", "waiting", "on"], rules, "off", counts=[n], observables={"on": Observable("on", 1 / n)})


def thresholds(random: Generator) -> Model:
    """Failures that come faster once B passes a level, which lies 2 to 7 standard deviations above its mean."""
    n, failure = _size(random, 10, 300), _log_uniform(random, 0.005, 0.2)
    level = min(round(n * failure + random.uniform(2, 7) * np.sqrt(n * failure)), n - 2)
    floor = _choice(random, 0, 0, _log_uniform(random, 1e-9, 1e-3))
    overload = f"{floor:.3g} + min(1, max(0, B - {level})) / {n}"
    rules = [Rule(Move("up", "down"), rate=failure), Rule(Move("down", "up"))]
    rules.append(Rule(Move("up", "down"), rate=overload, where={"B": Watch("down")}, name="overload"))
    observables = {"down": Observable("down", 1 / n), "overloads": Flow("overload")}
    return Model(["up", "down"], rules, "up", counts=[n], observables=observables)


def parameters(random: Generator) -> Model:
    """A rate with a parameter that is ordinary, 0, tiny or at a kink. Derivatives are asked for in it."""
    n, level = _size(random, 10, 300), round(random.uniform(0.3, 1.5), 2)
    up, value = _choice(
        random,
        (f"k + B / {2 * n}", level),
        (f"{level} + k * B / {n}", 0.0),
        (f"{level} + k / (1 + B / {n})", 1e-12),
        (f"{level} * exp(k * B / {n})", 0.0),
        (f"min(k, {level}) + B / {2 * n}", level),
        (f"0.3 + abs(k - {level}) * B / {n}", level),
    )
    rules = [Rule(Move("off", "on"), rate=up, where={"B": Watch("on")}), Rule(Move("on", "off"))]
    observables = {"on": Observable("on", 1 / n)}
    return Model(["off", "on"], rules, "off", counts=[n], parameters={PARAMETER: value}, observables=observables)


def caches(random: Generator) -> Model:
    """Caches of one or two lists, under each policy."""
    lists = random.integers(1, 3, size=random.integers(1, 3)).tolist()
    policy = _choice(random, "random", "random", "fifo", "lru")
    if policy == "random" and random.random() < 0.5:
        return hetsim.Cache(_log_uniform(random, 0.05, 5, 3), lists, policy, counts=random.integers(2, 7, size=3))
    n = sum(lists) + int(random.integers(1, 5))
    return hetsim.Cache(3 * hetsim.zipf(n, random.uniform(0, 1.5)), lists, policy)


def queues(random: Generator) -> Model:
    """A few servers that differ, or more that are alike, under each dispatch policy."""
    load, buffer = random.uniform(0.3, 1.2), int(random.integers(1, 5))
    if random.random() < 0.5:
        choices = _choice(random, 1, 2, 2, 3, 10)
        return Supermarket([1.0], load, choices, buffer, counts=[_size(random, 2, LARGEST_CLASS.get(buffer + 1, 10))])
    speeds = _log_uniform(random, 0.5, 2, int(random.integers(2, 5)))
    options: dict[str, Any] = _choice(
        random, {}, {}, {"choices": "all"}, {"choices": "idle"}, {"prefer": "soonest"}, {"replacement": False}
    )
    return Supermarket(speeds, load * speeds.mean(), buffer=buffer, **options)


def networks(random: Generator) -> Model:
    """An epidemic on a small random graph, from a ring to a complete one."""
    n, density = int(random.integers(4, 10)), random.uniform(0, 1.2)
    edges = [(k, j) for j in range(n) for k in range(j) if j - k in (1, n - 1) or random.random() < density]
    return Epidemic(
        "SIS",
        transmission_rate=random.uniform(0.3, 3) * n / (2 * len(edges)),
        recovery_rate=_log_uniform(random, 0.7, 1.4, n),
        outside_rate=_log_uniform(random, 0.03, 1),
        network=edges,
    )


def durations(random: Generator) -> Model:
    """Job sizes, infectious periods and repair times of two phases, which vary less or more than exponential ones."""
    law = _choice(random, PhaseType.erlang(2), PhaseType.from_moments(1, random.uniform(1.2, 3)))
    kind = _choice(random, "queues", "epidemic", "repairs")
    if kind == "queues":
        load, choices = random.uniform(0.3, 1.2), _choice(random, 1, 2, 2)
        return Supermarket([1.0], load, choices, buffer=2, counts=[_size(random, 2, 10)], job_size=law)
    n = _size(random, 6, LARGEST_CLASS[3])
    if kind == "epidemic":
        rates = {"transmission_rate": random.uniform(0.7, 3.5), "outside_rate": _log_uniform(random, 0.01, 0.3)}
        return Epidemic("SIS", infectious_period=law, counts=[n], infected=_size(random, 1, n // 3), **rates)
    rules = [
        Rule(Move("up", "down"), rate=_log_uniform(random, 0.05, 1)),
        Rule(Move("up", "down"), Watch("down", 1 / n), rate=_log_uniform(random, 0.2, 2)),
        Rule(Move("down", "up"), duration=law),
    ]
    return Model(["up", "down"], rules, "up", counts=[n])


FAMILIES: tuple[Callable[[Generator], Model], ...] = (
    classes,
    distinct_objects,
    slow_and_fast,
    formulas,
    closed_network,
    schedules,
    near_extinction,
    attractors,
    metastable,
    thresholds,
    parameters,
    caches,
    queues,
    networks,
    durations,
)


def _random_rules(random: Generator, states: int, counts: Array, slowest: float = 0.2, fastest: float = 3) -> Model:
    """A ring of moves that objects make alone, and up to three rules that watch others or move two objects."""
    n = int(counts.sum())

    def move() -> Move:
        source, target = random.choice(states, size=2, replace=False).tolist()
        return Move(source, target, _log_uniform(random, 0.5, 2, len(counts)))

    def watch() -> Watch:
        return Watch(int(random.integers(states)), _log_uniform(random, 0.5, 2, len(counts)) / n)

    def rate() -> float:
        return float(_log_uniform(random, slowest, fastest))

    rules = [Rule(Move(state, (state + 1) % states), rate=rate() / 2) for state in range(states)]
    for kind in random.choice(["watches", "watches twice", "moves two"], size=random.integers(1, 4)):
        if kind == "moves two":
            rules.append(Rule(move(), move(), rate=rate() / n))
        else:
            watchers = [watch(), watch()] if kind == "watches twice" else [watch()]
            rules.append(Rule(move(), *watchers, rate=2 * rate()))
    initial = random.integers(states, size=len(counts))
    return Model(list("abcd"[:states]), rules, initial, counts=counts if counts.max() > 1 else None)


def _on_and_off(n: int, up: str, down: str, on_at_first: int, **names: Schedule) -> Model:
    """Objects that switch at rates which are formulas of B, the number that are on."""
    where = {"B": Watch("on"), **names}
    rules = [Rule(Move("off", "on"), rate=up, where=where), Rule(Move("on", "off"), rate=down, where=where)]
    observables = {"on": Observable("on", 1 / n)}
    return Model(["off", "on"], rules, [[n - on_at_first, on_at_first]], counts=[n], observables=observables)


def _choice(random: Generator, *options: Any) -> Any:
    return options[random.integers(len(options))]


def _log_uniform(random: Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _size(random: Generator, low: int, high: int) -> int:
    return round(_log_uniform(random, low, high))
