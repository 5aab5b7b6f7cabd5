"""Checking every point of a study, and forecasting its cost, before the first one runs."""

from collections.abc import Collection
from typing import Any, NamedTuple

import psutil

from hetsim.campaign.point import Point, label
from hetsim.campaign.recognition import identity
from hetsim.campaign.running import methods
from hetsim.campaign.store.codec import digest
from hetsim.campaign.store.trees import StoredSpecification
from hetsim.campaign.study.keys import canonical
from hetsim.campaign.study.problem import Problem
from hetsim.campaign.study.reading import Study
from hetsim.core.results.result import ARRAYS, METHODS, REPLAY, SIMULATION, Cost
from hetsim.passage.api import Asked
from hetsim.sim.planning import forecast
from hetsim.sim.snapshots.reducers import typical_system
from hetsim.support.errors import InputError, NotApplicableError, UnsoundError, UnstableError, located, unknown
from hetsim.support.limits import MAX_OBJECTS
from hetsim.support.progress import report_progress

KEPT_PROBLEM_BYTES = 1e8
"""The first points' models are kept for their run, until they take this much. Later ones are built a second time."""
GROUP_BYTES = 6_000
"""The headers and axes of one group in the result file, such as one method's result."""
LENGTH_KEYS = frozenset({"replicas", "duration", "max_seconds", "precision", "relative_precision"})
"""The keys under [simulation] with which a user says how long it is to run."""


class Planned(NamedTuple):
    """A point with its forecast: the `cost` of all its methods, and the bytes of `disk` before compression.

    `problem` is None where it was dropped to save memory, and must be built again.
    """

    point: Point
    cost: Cost
    disk: float
    problem: Problem | None


def plan(study: Study, workers: int, timed: bool = False) -> list[Planned]:
    """Check every point of a study, and choose the methods that will run there.

    Args:
        study: A study that has its seed.
        workers: The tasks that run at once, on which a simulation's memory depends.
        timed: Forecast the simulation's time too, which takes a solve for each point.

    Returns:
        The points in the order of the study.

    Raises:
        InputError: If a key is wrong at any point, two points are the same work, or a listed method cannot run.
    """
    require_known_methods(study)
    planned: list[Planned] = []
    values_by_key: dict[str, dict[str, Any]] = {}
    listed, process = study.keys.get("methods", ()), psutil.Process()
    most_memory = process.memory_info().rss + KEPT_PROBLEM_BYTES
    for index, values in enumerate(study.points):
        report_progress(index / len(study.points))
        with located(f"At {label(values)}" if values else ""):
            # Chance may take a draw where a method cannot follow, which must not stop the other draws.
            entry = plan_point(study, values, workers, () if study.is_sampled else listed, timed)
            twin = values_by_key.setdefault(entry.point.key, values)
            if twin is not values:
                raise InputError(f"this is the same work as at {label(twin)}. Leave one of them out of the sweep.")
        if planned and process.memory_info().rss > most_memory:
            entry = entry._replace(problem=None)
        planned.append(entry)
    if study.is_sampled:
        _require_some_draws(study, [entry.point for entry in planned], workers)
    return planned


def _require_some_draws(study: Study, points: list[Point], workers: int) -> None:
    """Refuse a sample in which every draw is unstable, or a listed method can run at none."""
    stable = [point for point in points if not point.unstable]
    if not stable:
        reason, *_ = points[0].skipped.values()
        raise UnstableError(f"Every draw is unstable. At {label(points[0].values)}: {reason}")
    nowhere = set(study.keys.get("methods", ())).difference(*(point.methods for point in stable))
    plan_point(study, stable[0].values, workers, nowhere)


def require_known_methods(study: Study) -> None:
    """Raise an InputError if the study lists a method that does not exist."""
    for name in study.keys.get("methods", ()):
        if name not in METHODS:
            raise unknown("method", name, METHODS)


def plan_point(
    study: Study, values: dict[str, Any], workers: int, needed: Collection[str], timed: bool = False
) -> Planned:
    """Check one point, as `plan` does. A method that cannot run there is skipped, unless it is `needed`.

    An unstable point is a slip in a sweep, but a finding in a search or a sample. There it gets no methods.
    """
    try:
        return _stable_point(study, values, workers, needed, timed)
    except UnstableError as error:
        if not study.is_sampled and "target" not in study.keys:
            raise
        keys = study.at(values)
        key = digest(canonical([values, keys["model"]]))
        skipped = dict.fromkeys(study.keys.get("methods", methods.DEFAULT_METHODS), str(error))
        point = Point(key, values, 0, study.model(keys).describe(), 0, skipped=skipped, fingerprint=key)
        return Planned(point, Cost(0.0, 0.0), 0.0, None)
    except InputError as error:
        if not study.is_sampled or isinstance(error, NotApplicableError):
            raise
        remedy = "If a drawn value is at fault, choose a law that cannot give it, such as lognormal or integers."
        raise InputError(f"{error} {remedy}") from None


def _stable_point(study: Study, values: dict[str, Any], workers: int, needed: Collection[str], timed: bool) -> Planned:
    problem = Problem.of(study, values)
    model, listed = problem.model, study.keys.get("methods")
    specification = StoredSpecification.of(model)
    fingerprint = identity.fingerprint(study, values, problem, specification)
    point = Point(fingerprint, values, problem.replicas, model.describe(), model.error_from_state)
    point.fingerprint = fingerprint
    if "sensitivity" in study.keys:
        problem.sensitivity(study)
        point.sensitivity = digest(canonical(study.keys["sensitivity"]))
    costs: list[Cost] = []
    refusals: list[NotApplicableError] = []
    defaults = methods.PASSAGE_METHODS if isinstance(problem.settings, Asked) else methods.DEFAULT_METHODS
    for method in dict.fromkeys(listed or defaults):
        try:
            costs.append(_cost(method, study, values, problem, workers, timed))
            point.methods.append(method)
        except NotApplicableError as error:
            # Other methods can stand in for one that is unsound for a policy, but not in a search.
            if method in needed and ("target" in study.keys or not isinstance(error, UnsoundError)):
                raise type(error)(f"Method {method!r} cannot run. {error}") from None
            point.skipped[method] = str(error)
            refusals.append(error)
    if not point.methods:
        raise type(refusals[-1])(f"No method can run. {refusals[0]}")
    total = Cost(seconds=sum(cost.seconds for cost in costs), memory=max(cost.memory for cost in costs))
    disk = GROUP_BYTES + sum(_result_bytes(method, study, problem) for method in point.methods)
    if not study.only_observables:
        disk += specification.array_bytes
    return Planned(point, total, disk, problem)


def _cost(method: str, study: Study, values: dict[str, Any], problem: Problem, workers: int, timed: bool) -> Cost:
    """The forecast for one method. Raises NotApplicableError if the method cannot run."""
    model, keys = problem.model, study.at(values)
    if isinstance(problem.settings, Asked):
        return methods.passage_cost(method, problem.settings)
    if method == REPLAY:
        return methods.replay_cost(model, methods.trace_of(study, keys, model))
    if method != SIMULATION:
        return methods.cost(method, model, problem.times)
    was_asked_for = "methods" in study.keys or not LENGTH_KEYS.isdisjoint(keys["simulation"])
    if model.n > MAX_OBJECTS and not was_asked_for:  # it could hold up the approximations for hours
        raise NotApplicableError(
            f"A replica of {model.n:,} objects takes long. To run it, set simulation.replicas or list it in methods."
        )
    return forecast.cost(model, problem.settings, workers, timed)


def _result_bytes(method: str, study: Study, problem: Problem) -> float:
    """The room that one method's result takes on disk, before compression."""
    if isinstance(problem.settings, Asked):
        return GROUP_BYTES
    model = problem.model
    states = typical_system(model).states if model.unbounded else len(model.states)
    times = 1 if problem.times is None else len(problem.times)
    array_bytes = 0.0 if study.only_observables else 8.0 * times * model.rows * states
    if method == SIMULATION:
        # Its running sums take about half as much again as the probabilities and their errors.
        return GROUP_BYTES + 1.5 * len(ARRAYS) * array_bytes + forecast.recording_bytes(model, problem.settings)
    return GROUP_BYTES + array_bytes
