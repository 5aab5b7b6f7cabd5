"""What a formula or a schedule costs beside the plain rule that it equals."""

from functools import partial
from typing import Any

import numpy as np

from hetsim import Model, Move, Rule, Schedule, Supermarket, Watch, sim
from scripts.lib.benchmarks.general import QUIET
from scripts.lib.benchmarks.harness import in_turns, show, timed


def _steps(level: float, end: float) -> Schedule:
    """A hundred, a fifth above and below `level` in turn."""
    return Schedule(np.linspace(0, end, 101)[:-1], level * np.tile([0.8, 1.2], 50))


def _sis(form: str, size: dict[str, Any], n: int, end: float) -> Model:
    rows = size.get("n", 1)
    infect, infectious = Move("S", "I", np.linspace(0.5, 1.5, rows) if rows > 1 else 1), Watch("I", 1 / n)
    infection = {
        "rule": Rule(infect, infectious, rate=2),
        "formula": Rule(infect, rate="beta * I", where={"beta": 2, "I": infectious}),
        "schedule": Rule(infect, infectious, rate=_steps(2, end)),
    }[form]
    return Model(["S", "I"], [infection, Rule(Move("I", "S"))], "I", **size)


def formulas() -> None:
    for name, size, n in (
        ("n = 100", {"n": 100}, 100),
        ("n = 10,000", {"n": 10_000}, 10_000),
        ("a class of 10,000", {"counts": [10_000]}, 10_000),
    ):
        end = 5e6 / n
        plain, *others = _race([_sis(form, size, n, end) for form in ("rule", "formula", "schedule")], end)
        for form, seconds in zip(("a formula", "100 steps"), others):
            show(f"SIS, {name}: {form}, over the plain rule", seconds / plain, at_most=3)
    plain, stepped = _race([Supermarket(np.linspace(1, 1.4, 1_000), rate) for rate in (1.0, _steps(1, 5e3))], 5e3)
    show("two-choice queues, n = 1,000: 100 steps, over none", stepped / plain, at_most=3)


def _race(models: list[Model], end: float) -> list[float]:
    runs = [partial(sim.simulate, model, [end], replicas=4, trajectories=0, **QUIET) for model in models]
    return in_turns(*(partial(timed, run) for run in runs), rounds=3)
