"""Compiling the kernels ahead of time, by running a tiny model of each kind through every method.

Numba compiles a kernel anew for each combination of argument types, and only a real call gives those types.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.approx.methods import mean_field, refined
from hetsim.core.spec.model import Model
from hetsim.core.spec.phase_type import PhaseType
from hetsim.core.spec.rules import Move, Rule, Watch
from hetsim.core.spec.schedule import Schedule
from hetsim.exact.methods import solve
from hetsim.inputs.requests.traces import read_trace
from hetsim.models.cache.model import POLICIES, Cache
from hetsim.models.cache.replay import replay
from hetsim.models.epidemic.model import Epidemic
from hetsim.models.queues.model import Supermarket
from hetsim.passage.api import first_passage
from hetsim.sim.api import simulate
from hetsim.support.errors import HetsimWarning, InputError, NotApplicableError

TIMES = (0.0, 0.5, 1.0)
SPEEDS = (1.0, 1.5, 2.0)
RUSH_HOUR = Schedule([0, 1], [0.5, 1.0], linear=True)
LEAPING_SIZE = 10**8
"""Only a class of some millions is simulated by leaps."""


def compile_kernels(notify: Callable[[str], None] = lambda kind: None) -> None:
    """Compile the kernels of every method, engine and built-in model, or load those that are on disk.

    Args:
        notify: Is told each kind of model as its turn comes.
    """
    kinds = {
        "caches": _caches,
        "load balancers": _load_balancers,
        "servers with cores": _servers,
        "rules": _rules,
        "classes": _classes,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HetsimWarning)
        for kind, models in kinds.items():
            notify(kind)
            for model in models():
                _run_every_method(model)
        notify("long runs")  # many snapshots of many objects are summed by kernels of their own
        simulate(Cache(1 / np.arange(1.0, 201.0), [20, 20], "random"), duration=1e5, replicas=2, seed=0, progress=False)
        notify("leaps")
        for model in _classes((LEAPING_SIZE,)):
            simulate(model, TIMES, replicas=2, seed=0, workers=1, progress=False)
        notify("first passages")
        _first_passages()
        notify("traces")
        _replay_traces()


def _caches() -> Iterator[Model]:
    rates = 1 / np.arange(1.0, 7.0)
    for policy in POLICIES:
        for lists in ([2], [1, 2], [1, 1, 1]):
            yield Cache(rates, lists, policy)


def _load_balancers() -> Iterator[Model]:
    policies: list[dict[str, Any]] = [
        {},
        {"replacement": False},
        {"choices": "idle"},
        {"choices": "all"},
        {"choices": "all", "prefer": "soonest"},
    ]
    for policy in policies:
        for arrival_rate in (0.5, RUSH_HOUR):
            yield Supermarket(SPEEDS, arrival_rate, buffer=2, **policy)
    for job_size in (PhaseType.erlang(2), PhaseType.from_moments(1, 0.3)):  # each has a kernel of its own
        yield Supermarket(SPEEDS[:2], 0.5, buffer=1, job_size=job_size)


def _servers() -> Iterator[Model]:
    """With a fixed timeout, the simulation follows the jobs themselves."""
    for discipline in ("fcfs", "ps"):
        yield Supermarket(SPEEDS[:2], 0.5, buffer=3, cores=[1, 2], discipline=discipline, timeout=2.0)


def _rules() -> Iterator[Model]:
    """Rules with one, two and three participants, of which one or two move, with and without a formula."""
    busy = Watch("on", 1 / len(SPEEDS))
    interactions: list[list[Move | Watch]] = [[], [busy], [busy, busy], [Move("on", "off")]]
    rates: list[dict[str, Any]] = [{}, {"rate": "1 / (1 + busy)", "where": {"busy": busy}}]
    for others in interactions:
        for rate in rates:
            plain = [Rule(Move("on", "off")), Rule(Move("off", "on", SPEEDS))]
            yield Model(["off", "on"], [*plain, Rule(Move("off", "on"), *others, **rate)], "off", n=len(SPEEDS))
    yield Epidemic("SIR", network=[(0, 1), (1, 2)], transmission_rate=1.0, recovery_rate=1.0, infected=1)


def _classes(sizes: tuple[int, ...] = (10, 1_000)) -> Iterator[Model]:
    """A small class is followed object by object, and a large one as population counts."""
    transmission_rates: list[float | Schedule] = [2.0, RUSH_HOUR]
    for size, transmission_rate in product(sizes, transmission_rates):
        yield Epidemic("SIS", counts=[size], transmission_rate=transmission_rate, recovery_rate=1.0, infected=size // 2)


def _run_every_method(model: Model) -> None:
    """A method that refuses a model has nothing to compile for it. A run that logs its jumps has its own kernels."""
    for times in (None, TIMES):
        for method in (mean_field, refined, solve):
            if method is not solve or model.counts is None:
                with suppress(InputError):
                    method(model, times)
    simulate(model, TIMES, seed=0, workers=1, progress=False)
    simulate(model, TIMES, replicas=2, events=True, seed=0, workers=1, progress=False).events(0)
    with suppress(InputError):
        simulate(model, duration=1, warmup=0, replicas=2, seed=0, workers=1, progress=False)
    if model.kernel() is None and model.counts is None:
        for events in (False, True):
            simulate(model, TIMES, replicas=2, engine="sum trees", events=events, seed=0, workers=1, progress=False)
    if model.conditioned_on() is not None:
        for solver in ("recurrence", "contour"):
            solve(model, solver=solver)


def _first_passages() -> None:
    conditions: list[tuple[Model, str]] = [(Supermarket(SPEEDS, 0.5, buffer=2), "longest_queue >= 2")]
    conditions += [(model, "on >= 3") for model in islice(_rules(), 2)]
    conditions += [(model, "I >= 10") for model in _classes((10,))]
    for (model, until), method, times in product(conditions, ("simulation", "exact"), (None, TIMES)):
        with suppress(NotApplicableError):
            first_passage(model, until, times, method=method, seed=0, max_seconds=1, workers=1, progress=False)


def _replay_traces() -> None:
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "requests.txt")
        trace.write_text("1\n2\n1\n3\n1\n2\n")
        read_trace(trace)
        for policy in POLICIES:
            replay(trace, [1], policy, seed=0)
