"""A model of 18,006 rules: the time to build it, and to solve it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import hetsim
from hetsim import Move, Rule, Watch
from scripts.lib.benchmarks.approximations import script_seconds
from scripts.lib.benchmarks.harness import show, timed

SERVERS, BUFFER, LOAD = 200, 6, 0.8


def locality(types: int) -> hetsim.Model:
    """Each type of job may go to three of the servers, and joins the first of the shortest of their queues."""
    random, only = np.random.default_rng(1), np.eye(SERVERS)
    speeds = np.linspace(0.7, 1.3, SERVERS)
    rules = [Rule(Move(length + 1, length, speeds)) for length in range(BUFFER)]
    for _ in range(types):
        eligible = random.choice(SERVERS, 3, replace=False)
        for place, length in np.ndindex(3, BUFFER):
            no_shorter = [
                Watch(list(range(length + (other < place), BUFFER + 1)), only[server])
                for other, server in enumerate(eligible)
                if other != place
            ]
            joining = Move(length, length + 1, only[eligible[place]])
            rules.append(Rule(joining, *no_shorter, rate=LOAD * SERVERS / types))
    lengths = list(range(BUFFER + 1))
    observables = {"length": hetsim.Observable(lengths, 1 / SERVERS)}
    return hetsim.Model(list(map(str, lengths)), rules, 0, n=SERVERS, observables=observables)


def _built_and_solved(solve: Callable[[hetsim.Model], Any], types: int) -> None:
    solve(locality(types))


def many_rules() -> None:
    for types in (250, 1_000):
        rules = BUFFER * (3 * types + 1)
        show(f"Building {rules:,} rules: microseconds each", 1e6 * timed(partial(locality, types)) / rules)
    solvers: dict[str, Callable[[hetsim.Model], Any]] = {
        "mean field": hetsim.approx.mean_field,
        "simulated to 1%": partial(hetsim.sim.simulate, relative_precision={"length": 0.01}, seed=1, workers=1),
    }
    unit = script_seconds()
    for name, solve in solvers.items():
        _built_and_solved(solve, 20)  # compiles
        seconds = timed(partial(_built_and_solved, solve, 1_000))
        show(f"18,006 rules, built and {name}: times the script", seconds / unit, f"{seconds:.3g} s", at_most=600)
