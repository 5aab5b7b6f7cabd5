"""Ordinary models, run in each way. Their intervals must cover, and hardly any may be marked."""

from functools import partial
from typing import Any

import numpy as np

import hetsim
from scripts.lib.coverage.measuring import Case


def runs_of(name: str, model: hetsim.Model, observable: str, duration: float, precision: float) -> list[Case]:
    """The warm-up is always automatic."""
    runs: dict[str, dict[str, Any]] = {
        "plain": {"duration": duration, "replicas": 16, "control": False},
        "control variate": {"duration": duration, "replicas": 16},
        "one replica": {"duration": 16 * duration, "replicas": 1},
        "to a precision": {"precision": {observable: precision}, "replicas": 16},
    }
    return [Case(name, run, model, observable, options) for run, options in runs.items()]


_SPREAD = np.linspace(0.5, 1.5, 10)
_SIS = hetsim.Epidemic(
    "SIS", transmission_rate=1.5, recovery_rate=_SPREAD[::-1], susceptibility=_SPREAD, outside_rate=0.2
)
CASES = [
    *runs_of("cache, n = 50", hetsim.RandomCache(hetsim.zipf(50, 0.5), [15, 15]), "miss_ratio", 1e4, 4e-5),
    *runs_of("3 queues", hetsim.Supermarket([0.5, 1, 2], 0.9, buffer=4), "mean_response_time", 2e3, 8e-3),
    *runs_of("SIS, n = 10", _SIS, "prevalence", 500, 1e-3),
]
CASES += [
    case._replace(run=f"to {100 * share:g}%", options={"relative_precision": {case.observable: share}})
    for case, share in zip(CASES[::4], (2.3e-4, 0.01, 0.01))  # the first is near what the cache's pilot reaches
]
_SHORT = {"duration": 2e3, "replicas": 16}
_QUEUES = partial(hetsim.Supermarket, [0.5, 1, 2], 0.9, buffer=4)
POLICIES = [
    Case("LRU, n = 50", "plain", hetsim.Cache(hetsim.zipf(50, 0.8), [15]), "miss_ratio", _SHORT),
    Case(
        "FIFO, n = 50",
        "control variate",
        hetsim.Cache(hetsim.zipf(50, 0.5), [15, 15], "fifo"),
        "miss_ratio",
        _SHORT | {"duration": 1e4},
    ),
    Case("3 queues", "control variate", _QUEUES(), "response_time_p50", _SHORT),
    Case("3 queues", "control variate", _QUEUES(), "response_time_p99", _SHORT),
    Case("3 queues, soonest of all", "plain", _QUEUES(choices="all", prefer="soonest"), "response_time_p99", _SHORT),
    *(
        Case(
            "3 queues, less those that prefer the fastest",
            run,
            _QUEUES(),
            "mean_response_time",
            _SHORT,
            None,
            _QUEUES(prefer="fastest"),
            shift,
        )
        for run, shift in (("one seed", 0), ("two seeds", 10**6))
    ),
]

_UNEVEN_JOBS = hetsim.Supermarket([0.5, 1, 2], 0.9, buffer=4, job_size=hetsim.PhaseType.from_moments(1, 2))
_EVEN_ILLNESS = hetsim.Epidemic(
    "SIS", transmission_rate=1.5, infectious_period=hetsim.PhaseType.erlang(3), outside_rate=0.2, counts=[20]
)
DURATIONS = [
    Case("3 queues, sizes of cv 2", "control variate", _UNEVEN_JOBS, "mean_response_time", _SHORT),
    Case("3 queues, sizes of cv 2", "control variate", _UNEVEN_JOBS, "response_time_p99", _SHORT),
    Case("SIS, n = 20, Erlang periods", "control variate", _EVEN_ILLNESS, "prevalence", _SHORT | {"duration": 500}),
    Case("SIS, n = 20, Erlang periods", "at time 2", _EVEN_ILLNESS, "prevalence", {"times": [2]}),
]

_LOCKDOWN = hetsim.Epidemic(
    "SIR",
    transmission_rate=hetsim.Schedule([0, 1], [2, 0.8]),
    recovery_rate=1,
    counts=[300],
    infected=30,
    observables={"incidence": hetsim.Flow("infection")},
)
_FLU = hetsim.Epidemic("SIR", transmission_rate=2, recovery_rate=1, counts=[300], infected=30)
OVER_TIME = [
    Case(name, f"at time {time:g}", model, observable, {"times": [time]})
    for name, model, observable, times in (
        ("cache, n = 10", hetsim.RandomCache(hetsim.zipf(10, 0.5), [3, 3]), "miss_ratio", (2, 40)),
        ("5 queues", hetsim.Supermarket(np.linspace(1, 1.4, 5), 1.0, buffer=5), "mean_queue_length", (0.5, 8)),
        ("SIR, n = 300", _FLU, "prevalence", (0.5, 6)),
        ("SIR with a lockdown", _LOCKDOWN, "incidence", (2,)),
    )
    for time in times
]
