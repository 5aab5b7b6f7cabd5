"""Servers with cores, sharing, limits and types of job. Their intervals must cover, and hardly any may be marked."""

from functools import partial
from typing import Any

import numpy as np

import hetsim
from hetsim import JobType, PhaseType, exact
from scripts.lib.coverage.measuring import Case

_SHORT = {"duration": 2e3, "replicas": 16}
_OVER_TIME = {"times": [1, 4], "replicas": 1_000}
_TYPES = {"a": JobType(0.5, servers=[0, 1]), "b": JobType(0.3, servers=[1, 2]), "c": JobType(0.2)}
_SERVERS = partial(hetsim.Supermarket, [2, 1, 0.5], total_arrival_rate=4.8, cores=[1, 2, 4], buffer=6)


def _counted(run: str, observable: str, options: dict[str, Any]) -> Case:
    """An exponential patience that is written in two phases has no rules, so the simulation counts its jobs."""
    model = _SERVERS(patience=PhaseType([0.5, 0.5], -np.eye(2) / 2))
    truth = partial(exact.solve, _SERVERS(patience=PhaseType.erlang(1, 2)), options.get("times"))
    return Case("3 servers, counted patience", run, model, observable, options, truth)


def _locality() -> hetsim.Supermarket:
    """Each pair of 5 servers holds one type's data."""
    pairs = [(f"{a}{b}", server) for a in range(5) for b in range(a) for server in (a, b)]
    return hetsim.Supermarket(np.linspace(0.7, 1.3, 5), 0.8, "all", 3, eligibility=pairs)


CASES = [
    Case("3 servers with cores", "control variate", _SERVERS(), "response_time_p99", _SHORT),
    Case("3 servers with cores", "control variate", _SERVERS(), "utilization", _SHORT),
    Case(
        "3 servers, patience",
        "control variate",
        _SERVERS(patience=PhaseType.erlang(1, 2)),
        "abandon_probability",
        _SHORT,
    ),
    Case("3 servers, sharing", "plain", _SERVERS(discipline="ps"), "response_time_p99", _SHORT),
    Case(
        "3 servers, sharing",
        "one replica",
        _SERVERS(discipline="ps"),
        "response_time_p99",
        {"duration": 3e4, "replicas": 1},
    ),
    Case("3 servers, sharing", "over time", _SERVERS(discipline="ps"), "response_time_p50", _OVER_TIME),
    Case("3 servers, 3 types", "plain", _SERVERS(job_types=_TYPES), "response_time_p99[b]", _SHORT),
    Case("3 servers, 3 types", "plain", _SERVERS(job_types=_TYPES), "loss_probability[a]", _SHORT),
    _counted("plain", "mean_response_time", _SHORT),
    _counted("plain", "abandon_probability", _SHORT),
    _counted("over time", "throughput", _OVER_TIME),
    Case("Locality, 10 types", "plain", _locality(), "response_time_p99", _SHORT),
    Case("Locality, 10 types", "plain", _locality(), "mean_response_time[10]", _SHORT),
]
