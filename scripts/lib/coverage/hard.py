"""Models on which a simulation can go wrong. A run may be marked, but may seldom miss without a mark."""

from functools import partial
from typing import Any

import numpy as np

import hetsim
from hetsim import Epidemic, Model, Move, Observable, RandomCache, Rule, Supermarket, Watch, exact
from scripts.lib.coverage.measuring import Case


def two_wells(n: int, in_a: int, noise: float = 0.05, lean: float = 1.0) -> Model:
    """Each object joins the other state at `noise` plus the square of that state's share."""
    rules = []
    for own, other, pull in (("a", "b", 1.0), ("b", "a", lean)):
        share = Watch(other, 1 / n)
        rules += [Rule(Move(own, other), rate=noise), Rule(Move(own, other), share, share, rate=pull)]
    return Model(["a", "b"], rules, [[in_a, n - in_a]], counts=[n], observables={"share": Observable("a", 1 / n)})


def _slow_switch() -> Model:
    """Six workers that fail 20 times as often while a switch is on. It flips a thousand times more slowly."""
    rules = [
        Rule(Move("off", "on"), rate=1e-3),
        Rule(Move("on", "off"), rate=3e-3),
        Rule(Move("up", "down"), rate=0.2),
        Rule(Move("up", "down"), Watch("on"), rate=4),
        Rule(Move("down", "up")),
    ]
    return Model(["up", "down", "off", "on"], rules, ["up"] * 6 + ["off"], observables={"down": Observable("down")})


def _nearly_dying(n: int, outside_rate: float) -> Model:
    return Epidemic("SIS", transmission_rate=2, recovery_rate=1, outside_rate=outside_rate, counts=[n], infected=n // 2)


def rare_object(name: str, rates: Any) -> Case:
    """How often the least popular object is in the upper list."""
    last = Observable("list 2", np.arange(len(rates)) == len(rates) - 1)
    model = RandomCache(rates, [50, 150], observables={"rarest": last})
    return Case(name, "defaults", model, "rarest", {})


def _queues(name: str, observable: str, rates: Any, load: float, buffer: int | None = None, **options: Any) -> Case:
    """Unbounded queues are solved with a buffer that they never reach."""
    model, bounded = (Supermarket(rates, load, buffer=size) for size in (buffer, buffer or 400))
    run = ", ".join(f"{key} = {value:g}" for key, value in options.items()) or "defaults"
    return Case(name, run, model, observable, options, partial(exact.solve, bounded))


_OUTBREAK = Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[200])
CASES = [
    _queues("2 servers at load 0.95", "mean_queue_length", [0.8, 1.2], 0.95),
    _queues("A nearly unstable server", "mean_queue_length", [0.29, 3.71], 0.5),
    _queues("A nearly unstable server", "mean_queue_length", [0.29, 3.71], 0.5, duration=3e3, warmup=500),
    _queues("10 servers, buffer 8", "loss_probability", [1.0] * 10, 0.7, buffer=8),
    _queues("6 servers, buffer 7", "loss_probability", [1.0] * 6, 0.65, buffer=7),
    Case("Two wells, n = 24", "defaults", two_wells(24, 14, lean=1.05), "share", {}),
    Case("Two wells, n = 40", "duration = 2000", two_wells(40, 24, lean=1.05), "share", {"duration": 2e3}),
    Case("Two wells, n = 100", "warmup = 100", two_wells(100, 80), "share", {"warmup": 100, "duration": 500}),
    Case("SIS that nearly dies out", "defaults", _nearly_dying(25, 1e-4), "prevalence", {}),
    Case("Fast workers, a slow switch", "defaults", _slow_switch(), "down", {}),
    Case("SIR from one case, late", "defaults", _OUTBREAK, "prevalence", {"times": [18]}),
    rare_object("The rarest of 2,000 objects", hetsim.zipf(2_000, 0.9)),
]
