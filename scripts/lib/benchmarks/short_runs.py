"""A campaign's usual point: a small model, simulated to 1%, from building the model to the result."""

from collections.abc import Callable
from functools import partial

from hetsim import Model, Result, sim
from scripts.lib.benchmarks.approximations import _sir, _sir_script
from scripts.lib.benchmarks.general import fleet
from scripts.lib.benchmarks.harness import by_hand, in_turns, show, standard_model, textbook, timed

PRECISION = 0.01


def short_runs() -> None:
    """The C++ is charged only for the model time in which a plain estimate reaches 1%: no warm-up, and no checks."""
    for name, kind, n in (("40 two-choice servers", "queues", 40), ("cache, n = 50", "cache", 50)):
        seconds, _ = textbook(kind, n, 1e4, 1e6, 4)
        _, ticks_a_unit = standard_model(kind, n)
        _race(name, partial(_standard, kind, n), seconds / 4e6 * ticks_a_unit)
    _race("the fleet of 40", partial(fleet, 40), by_hand("fleet", 40, 1e5).seconds / 1e5)


def _standard(kind: str, n: int) -> Model:
    return standard_model(kind, n)[0]


def _race(name: str, build: Callable[[], Model], their_seconds_a_unit: float) -> None:
    observable = next(iter(build().system().observables))

    def call() -> Result:
        return sim.simulate(build(), relative_precision={observable: PRECISION}, seed=1, workers=1, progress=False)

    assert call().info["precision_met"]
    start = _sir().gather(_sir().system().start())
    ours, script = in_turns(partial(timed, call), partial(timed, partial(_sir_script, start)), rounds=21)
    show(f"{name}, to 1%: times the SciPy script", ours / script, f"{1e3 * ours:.1f} ms", at_most=3)

    plain = sim.simulate(build(), replicas=128, control=False, seed=1, workers=1, progress=False)
    estimate = plain.observable(observable)
    shortfall = (estimate.high - estimate.low) / 2 / (PRECISION * estimate.value)
    theirs = their_seconds_a_unit * plain.info["replicas"] * plain.info["duration"] * shortfall**2
    show("    times the C++ at that precision", ours / theirs, f"{1e3 * theirs:.2f} ms")
