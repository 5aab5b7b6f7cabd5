"""The work at one point of a campaign: each missing result is computed and written to its part."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hetsim.campaign.point import Point
from hetsim.campaign.recognition.identity import can_add_replicas
from hetsim.campaign.running import methods
from hetsim.campaign.store.decisions import SENSITIVITY, sensitivity_tree
from hetsim.campaign.store.journal import PartsJournal
from hetsim.campaign.store.parts import Parts, WriteError
from hetsim.campaign.store.recordings import Kept
from hetsim.campaign.store.trees import StoredSpecification, result_tree
from hetsim.campaign.study.problem import Problem
from hetsim.campaign.study.reading import Study
from hetsim.core.results.result import REPLAY, SIMULATION, Result
from hetsim.passage.api import Asked
from hetsim.sim.driver import CannotResumeError, Run
from hetsim.sim.planning.preparation import prepare
from hetsim.sim.replicas.workers import StoppedError, Workers, hire
from hetsim.support.clock import wall_clock
from hetsim.support.errors import InputError, SolverError

SHORT_SECONDS = 1.0
"""A simulation that has run for longer spends its time in kernels, which threads can share without waiting."""

Report = Callable[[float], None]


class Task(NamedTuple):
    """A point, what it asks for, and the names of the results that it lacks."""

    point: Point
    problem: Problem
    missing: list[str]


class Reservations(NamedTuple):
    """By method, the reason why it failed at a point, and the caveat of each new result that has one as a whole."""

    failures: dict[str, str]
    caveats: dict[str, str]


@dataclass(frozen=True)
class Solver:
    """Carries out tasks.

    Attributes:
        workers: Where the computing is done.
        alone: Whether to keep to one of the workers, until a simulation proves long. Other processes then have the
            other processors, since threads would only wait for each other's Python.
    """

    study: Study
    parts: Parts
    workers: Workers
    alone: bool = False

    def complete(self, task: Task, report: Report = lambda share: None) -> Reservations:
        """Write a point's missing parts. If one method fails, that is recorded and the others go on.

        Raises:
            StoppedError: If the workers were told to stop.
            WriteError, SolverError, CannotResumeError: If the disk, the workers or the memory fail the whole run.
        """
        point, found = task.point, Reservations({}, {})
        specification = StoredSpecification.of(task.problem.model)
        if self.study.only_observables:
            specification = specification._replace(arrays={})
        self.parts.write(point.specification_part, specification._asdict())
        # The simulation is the longest as a rule, so it goes last, and the others can be looked at meanwhile.
        for method in sorted(task.missing, key=lambda method: method == SIMULATION):
            try:
                if (caveat := self._compute(method, task, report)) is not None:
                    found.caveats[method] = caveat
            except Exception as error:
                found.failures[method] = self._reason_for(error)
                self.parts.write(point.failure_part(method), found.failures[method])
        return found

    def _reason_for(self, error: Exception) -> str:
        """Why one method failed. An error that ends the whole run is raised again."""
        if isinstance(error, StoppedError | WriteError | CannotResumeError):
            raise error
        if isinstance(error, BrokenExecutor | CancelledError | ConnectionError):
            message = f"The workers were lost ({error!r}). Finished work is kept: run the same command again."
            raise SolverError(message) from None
        if self.workers.stop.is_set():
            raise StoppedError from None
        return str(error) if isinstance(error, InputError | SolverError) else f"{type(error).__name__}: {error}"

    def _compute(self, method: str, task: Task, report: Report) -> str | None:
        """Write one result to its part, and return its caveat."""
        point, problem, _ = task
        beside_result: dict[str, Any] = {}
        if method == SENSITIVITY:
            found = self.workers.call(methods.quietly, problem.sensitivity(self.study).solve)
            self.parts.write(point.sensitivity_part, sensitivity_tree(found))
            return found.caveat
        if method == SIMULATION:
            result, beside_result = self._simulate(task, report)
        elif isinstance(problem.settings, Asked):
            result = self.workers.call(methods.quietly, problem.settings.exactly)
        elif method == REPLAY:  # here, since a worker may lack the file
            trace = methods.trace_of(self.study, self.study.at(point.values), problem.model)
            result = methods.quietly(methods.replayed, problem.model, trace, problem.settings.seed)
        else:
            result = self.workers.call(methods.quietly, methods.solve, method, problem.model, problem.times)
        if self.study.only_observables:
            result = result.without_objects()
        self.parts.write(point.part(method), {"result": result_tree(result), **beside_result})
        return result.caveat

    def _simulate(self, task: Task, report: Report) -> tuple[Result, dict[str, Any]]:
        """A simulation's result, and what its part holds besides: the recordings, and the state to go on from."""
        if self.alone:
            # Once it is stopped it leaves a checkpoint, from which all the workers carry on.
            with one_worker_for_a_while(self.workers) as (worker, stop_if_long):
                return self._simulate_on(worker, task, stop_if_long)
        return self._simulate_on(self.workers, task, report)

    def _simulate_on(self, workers: Workers, task: Task, report: Report) -> tuple[Result, dict[str, Any]]:
        model, settings = task.problem.model, task.problem.settings
        journal = PartsJournal(self.parts, task.point.key)
        saved = journal.restore()
        if isinstance(settings, Asked):
            return _passage(settings, workers, journal, saved, report)
        choices = saved["choices"] if saved and saved["replicas"] == settings.replicas else None
        run = Run(self.workers.call(prepare, model, settings, choices), workers, journal, saved)
        result = run.finish(report)
        run.record_replays()
        kept = Kept(run.kept, model.n, run.snapshot_times(), settings.events)
        state = run.state() if can_add_replicas(settings) and not self.study.only_observables else None
        return result, {"kept": vars(kept), **journal.tree(state)}


def _passage(
    asked: Asked, workers: Workers, journal: PartsJournal, saved: Any, report: Report
) -> tuple[Result, dict[str, Any]]:
    """A simulated first passage, which has no recordings and is never extended."""

    def save(at_once: bool) -> None:
        report(0.0)
        if at_once or journal.due():
            journal.save(tasks.state())

    tasks = asked.tasks(workers, saved, save)
    return asked.by_simulation(tasks), {"kept": vars(Kept(0, 0, np.empty(0), False)), **journal.tree(None)}


@contextmanager
def one_worker_for_a_while(workers: Workers) -> Iterator[tuple[Workers, Report]]:
    """A worker of its own for a simulation, and a report that ends the block once that is long or `workers` stop."""
    with hire(1, None) as worker, suppress(StoppedError):
        deadline = wall_clock() + SHORT_SECONDS

        def stop_if_long(share: float) -> None:
            if workers.stop.is_set() or wall_clock() > deadline:
                worker.stop.set()

        yield worker, stop_if_long
