"""The methods that a study can ask for, other than the simulation."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from hetsim.approx import costs
from hetsim.approx import methods as approx
from hetsim.campaign.study.reading import Study
from hetsim.core.results.result import SIMULATION, Cost, Result
from hetsim.core.spec.model import Model
from hetsim.core.spec.names import order_of
from hetsim.exact import methods as exact
from hetsim.exact.stopped import stopped_chain
from hetsim.models.cache.model import Cache
from hetsim.models.cache.replay import replay
from hetsim.passage.api import METHODS as PASSAGE_METHODS
from hetsim.passage.api import Asked
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.errors import NotApplicableError
from hetsim.support.progress import watched

Value = TypeVar("Value")

DEFAULT_METHODS = (SIMULATION, "mean_field", "refined", "exact")


class _Solver(NamedTuple):
    """A deterministic method. A `homogeneous` one is given the model with its rates averaged over the objects."""

    cost: Callable[[Model, Array | None], Cost]
    solve: Callable[[Model, Array | None], Result]
    homogeneous: bool = False

    def view(self, model: Model) -> Model:
        return model.homogeneous() if self.homogeneous else model


SOLVERS = {
    "mean_field": _Solver(costs.mean_field_cost, approx.solve_mean_field),
    "refined": _Solver(costs.refined_cost, approx.solve_refined),
    "exact": _Solver(exact.cost, exact.solve),
    "homogeneous_mean_field": _Solver(costs.mean_field_cost, approx.solve_mean_field, homogeneous=True),
    "homogeneous_refined": _Solver(costs.refined_cost, approx.solve_refined, homogeneous=True),
}


def cost(name: str, model: Model, times: Array | None) -> Cost:
    """A rough forecast for the solver of this name.

    Raises:
        NotApplicableError: If the method does not apply to the model, or would not fit in memory.
    """
    solver = SOLVERS[name]
    return solver.cost(solver.view(model), times)


def solve(name: str, model: Model, times: Array | None) -> Result:
    """The result of the solver of this name, in steady state if `times` is None."""
    solver = SOLVERS[name]
    return replace(solver.solve(solver.view(model), times), method=name)


def passage_cost(name: str, asked: Asked) -> Cost:
    """The little that is known of a first passage before it is run: a simulation's cap, or the size of the chain.

    Raises:
        NotApplicableError: If the method cannot give it, or the chain before the event is too large.
    """
    if name not in PASSAGE_METHODS:
        raise NotApplicableError("A first passage is given by the simulation and the exact solver only.")
    if name == SIMULATION:
        return Cost(seconds=asked.cap, memory=0.0)
    chain = stopped_chain(asked.model, asked.event, 0.0 if asked.times is None else asked.times[-1])
    entries = len(chain.hit) * asked.model.rows
    return Cost(seconds=work.seconds(work.LOOKUP * entries), memory=8.0 * entries)


def quietly(function: Callable[..., Value], *arguments: Any) -> Value:
    """The value of a call on a worker, with no bar and no notice of its own. The campaign speaks for all of them."""
    with watched("", show=False):
        return function(*arguments)


class Trace(NamedTuple):
    """A file of requests, and the study's keys that say how to read it."""

    path: Path
    options: dict[str, Any]


def trace_of(study: Study, keys: dict[str, Any], model: Model) -> Trace:
    """The trace from which the point with these `keys` takes its rates.

    Raises:
        NotApplicableError: If the point has no trace to replay.
    """
    rates = keys["model"].get("rates")
    if not (isinstance(model, Cache) and isinstance(rates, dict) and "trace" in rates) or "times" in keys:
        raise NotApplicableError("A replay needs a cache with rates = { trace = ... }, and no times or then.")
    options = {key: value for key, value in rates.items() if key != "trace"}
    return Trace(study.sources.path(rates["trace"]), options)


def replay_cost(model: Model, trace: Trace) -> Cost:
    """A rough forecast for a replay. Reading the file dominates, at about 50 MB a second."""
    return Cost(seconds=0.01 + trace.path.stat().st_size / 50e6, memory=200.0 * model.rows)


def replayed(cache: Any, trace: Trace, seed: int) -> Result:
    """The result of replaying a trace through a cache, with the objects in the cache's order."""
    result = replay(trace.path, lists=cache.lists, policy=cache.policy, seed=seed, **trace.options)
    trace_labels = result.labels or ()
    if set(cache.labels) == set(trace_labels):
        order = order_of(trace_labels, cache.labels, "the trace", "rates")
        result = replace(result, probabilities=result.probabilities[order])
    return replace(result, labels=cache.labels)
