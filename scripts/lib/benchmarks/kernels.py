"""Raw speed: ticks a second against textbook C++, workers, recording, and growth with n."""

from functools import partial
from time import process_time
from typing import Any

import networkx
import numpy as np

import hetsim
from hetsim import sim
from hetsim.models.queues.kernels.steps import step_rates
from hetsim.sim.engines import alias, random
from hetsim.support.arrays import aligned_zeros
from hetsim.support.jit import kernel
from scripts.lib.benchmarks.harness import in_turns, on_cores, show, standard_model, textbook, timed

TARGETS = {50: 7, 1_000: 12, 1_000_000: 12}


def ticks() -> None:
    """The whole of `simulate` is timed, set-up and intervals too. For the C++, only the ticks are."""
    for kind in ("cache", "queues"):
        for n, target in TARGETS.items():
            large = n > 100_000
            ours, theirs, replicas = (5e8, 1e7, 2) if large else (4e8, 2e7, 8)
            _simulate(kind, 50, 1e4, 2)
            seconds = in_turns(
                partial(timed, partial(_simulate, kind, n, ours, replicas)),
                lambda kind=kind, n=n, theirs=theirs: textbook(kind, n, 3 * n, theirs, 1)[0],  # type: ignore[misc]
                rounds=3 if large else 11,
            )
            speed, baseline = ours / seconds[0], theirs / seconds[1]
            detail = f"{speed / 1e6:.0f} M against {baseline / 1e6:.1f} M ticks/s; "
            detail += f"{speed / _ceiling(kind, n):.0%} of the draw-only ceiling"
            show(f"{kind}, n = {n:,}: times textbook C++", speed / baseline, detail, at_least=target)
            show("    variance per tick, over that of the C++", _variance_ratio(kind, n))


def _simulate(kind: str, n: int, total: float, replicas: int, warmup: float = 0, **options: Any) -> hetsim.Result:
    model, rate = standard_model(kind, n)
    options = {"workers": 1, "trajectories": 0, "control": False, "seed": 1, "progress": False, **options}
    return sim.simulate(model, duration=total / replicas / rate, warmup=warmup / rate, replicas=replicas, **options)


def _variance_ratio(kind: str, n: int) -> float:
    """Summed over objects and states, for equal ticks. The C++ averages over every tick, and hetsim over snapshots."""
    replicas, each, warmup = (2, 2e7, 2e7) if n > 100_000 else (20_000 // n + 20, 2_000 * n, 100 * n)
    errors = _simulate(kind, n, each * replicas, replicas, warmup).standard_error
    theirs = textbook(kind, n, warmup, each, replicas)[1].var(axis=0, ddof=1).sum()
    return float(np.square(errors).sum() * replicas / theirs)  # type: ignore[arg-type]


@kernel
def _draw_only(table: alias.Alias, lanes: Any, words: Any, out: Any, blocks: int) -> None:
    for _ in range(blocks):
        random.fill(lanes, words)
        alias.fill(table, words, out)


def _ceiling(kind: str, n: int) -> float:
    model: Any = standard_model(kind, n)[0]
    return ceiling(model.rates if kind == "cache" else step_rates(model.service_rates, model.arrival_rate))


def ceiling(rates: Any) -> float:
    """Ticks a second if a tick did nothing but draw which one it is."""
    table, lanes = alias.Alias.of(rates), random.new_generator(np.arange(4, dtype=np.uint64), 0)
    stream = lanes, aligned_zeros(1024, np.uint64), np.empty(1024, np.uint32)
    _draw_only(table, *stream, 1)
    return 1024 * 20_000 / in_turns(lambda: timed(lambda: _draw_only(table, *stream, 20_000)), rounds=3)[0]


def workers() -> None:
    """Workers that are busy throughout and still gain little are on cores that slow each other down."""
    for kind in ("cache", "queues"):
        _simulate(kind, 50, 1e4, 2)
        with on_cores(2):
            runs = [partial(timed, partial(_simulate, kind, 1_000, 8e8, 32, workers=count)) for count in (1, 2)]
            one, two = in_turns(*runs, rounds=15)
            began, seconds = process_time(), runs[1]()
        detail = (
            f"{one:.2f} s and {two:.2f} s; the two are busy {(process_time() - began) / seconds / 2:.0%} of the time"
        )
        show(f"{kind}, n = 1,000: two workers over one", one / two, detail, at_least=1.8)


def trajectories() -> None:
    cache, times = hetsim.RandomCache(hetsim.zipf(20, 0.8), [5, 3, 2]), np.linspace(0, 200, 101)
    cases = {
        "steady state, n = 1,000": partial(_simulate, "cache", 1_000, 1e8, 32),
        "2,000 replicas over time, n = 20": partial(sim.simulate, cache, times, replicas=2_000, seed=1, workers=1),
    }
    for name, run in cases.items():
        run(trajectories=10)
        none, ten = in_turns(*(partial(timed, partial(run, trajectories=count)) for count in (0, 10)), rounds=15)
        show(f"keeping 10 trajectories, {name}: time over none", ten / none, at_most=1.1)


def sis_network(n: int, degree: int) -> tuple[Any, hetsim.Epidemic]:
    """SIS on a random graph, with half of the people infected and about half in the long run."""
    graph = networkx.gnm_random_graph(n, n * degree // 2, seed=1)
    return graph, hetsim.Epidemic(
        "SIS", transmission_rate=2.2 / degree, recovery_rate=1.0, network=graph, infected=n // 2
    )
