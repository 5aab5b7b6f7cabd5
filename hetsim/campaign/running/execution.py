"""Computing the results that have no parts yet."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from time import monotonic
from typing import Any

from hetsim.campaign.running import methods
from hetsim.campaign.running.planning import Planned, Point
from hetsim.campaign.store import result_file
from hetsim.campaign.store.decisions import SENSITIVITY, sensitivity_tree
from hetsim.campaign.store.journal import PartsJournal
from hetsim.campaign.store.parts import Parts, WriteError
from hetsim.campaign.store.recordings import Kept
from hetsim.campaign.store.trees import StoredSpecification, result_tree
from hetsim.campaign.study.problem import Problem
from hetsim.campaign.study.reading import Study
from hetsim.core.results.result import REPLAY, SIMULATION, Result
from hetsim.sim.driver import CannotResumeError, Run
from hetsim.sim.planning.preparation import prepare
from hetsim.sim.replicas.workers import StoppedError, Workers
from hetsim.support.errors import InputError, SolverError
from hetsim.support.machine import memory_limit

GRACE_SECONDS = 0.6
"""How long a stopped campaign waits for its simulations to save themselves. Ctrl-C must end it within a second."""
REPORT_SECONDS = 0.2
"""The time between reports of progress, which is also how soon the main thread notices a stop."""

Failures = dict[int, dict[str, str]]
"""The reason why each method failed, by the point's number and the method's name."""


class Execution:
    """Takes the planned points through their methods, and writes each result to a part.

    A few coordinating threads each see to one point at a time. They mostly wait, while the `workers` compute.

    Attributes:
        caveats: A line for each new result that has a caveat as a whole.
    """

    def __init__(self, study: Study, planned: list[Planned], parts: Parts, workers: Workers) -> None:
        self.study, self.planned, self.parts, self.workers = study, planned, parts, workers
        self.caveats: list[str] = []
        self._failures: Failures = {}
        self._shares_done = [0.0] * len(planned)
        self._fatal: BaseException | None = None
        self._lock = threading.Lock()

    def run(self, report: Callable[[float], None]) -> Failures:
        """Compute every missing part, telling `report` the share that is done.

        Returns:
            The methods that failed. The other methods and points went on without them.

        Raises:
            WriteError, SolverError, CannotResumeError: If the disk, the workers or the memory fail the whole run.
        """
        self._failures.clear()
        waiting = iter(range(len(self.planned)))
        # Events, not Thread.join: a join that Ctrl-C interrupts may leave its thread marked as ended.
        ends = [threading.Event() for _ in range(self._points_at_once())]
        try:
            for end in ends:
                threading.Thread(target=self._coordinate, args=(waiting, end), daemon=True).start()
            for end in ends:
                while not end.wait(REPORT_SECONDS) and not self.workers.stop.is_set():
                    report(sum(self._shares_done) / len(self.planned))
        except BaseException:
            self.workers.stop.set()
            raise
        finally:
            deadline = monotonic() + GRACE_SECONDS
            for end in ends:
                end.wait(max(deadline - monotonic(), 0))
        if self._fatal is not None:
            raise self._fatal
        return dict(sorted(self._failures.items()))

    def _points_at_once(self) -> int:
        """One for each worker, or fewer if the workers share this machine's memory and the points are large."""
        count = min(self.workers.count, len(self.planned))
        if not self.workers.in_process:
            return count
        largest = max(entry.cost.memory for entry in self.planned) + 1
        return max(1, min(count, int(memory_limit() // largest)))

    def _coordinate(self, waiting: Iterator[int], end: threading.Event) -> None:
        """Complete points until none is waiting. An error that ends the whole run is left for the main thread."""
        try:
            while not self.workers.stop.is_set():
                with self._lock:
                    index = next(waiting, None)
                if index is None:
                    return
                self._complete_point(index)
                self._shares_done[index] = 1.0
        except StoppedError:
            pass
        except BaseException as error:
            self._fatal = self._fatal or error
            self.workers.stop.set()
        finally:
            end.set()

    def _complete_point(self, index: int) -> None:
        point = self.planned[index].point
        if not point.methods:  # an unstable candidate of a search
            return
        missing = [method for method in point.methods if not result_file.is_finished(self.parts, point, method)]
        if point.sensitivity is not None and self.parts.read(point.sensitivity_part) is None:
            missing.append(SENSITIVITY)
        # In formats 1 and 2 this part held the compiled model, which has no outline.
        if not missing and "outline" in (self.parts.read(point.specification_part) or {}):
            return
        with self._lock:  # the study's files are read once, and a user's function need not be safe for threads
            problem = self.planned[index].problem or Problem.of(self.study, point.values)
        specification = StoredSpecification.of(problem.model)
        if self.study.only_observables:
            specification = specification._replace(arrays={})
        self.parts.write(point.specification_part, specification._asdict())
        # The simulation is the longest as a rule, so it goes last, and the others can be looked at meanwhile.
        for method in sorted(missing, key=lambda method: method == SIMULATION):
            with self._failure_recorded(method, index, point):
                if method == SENSITIVITY:
                    self._differentiate(index, point, problem)
                else:
                    self._run_method(method, index, point, problem)

    @contextmanager
    def _failure_recorded(self, method: str, index: int, point: Point) -> Iterator[None]:
        """Record why a method failed within the block, unless the failure ends the whole run."""
        try:
            yield
        except (StoppedError, WriteError, CannotResumeError):
            raise
        except (BrokenExecutor, CancelledError, ConnectionError) as error:
            raise SolverError(
                f"The workers were lost ({error!r}). Finished work is kept: run the same command again."
            ) from None
        except Exception as error:
            if self.workers.stop.is_set():
                raise StoppedError from None
            reason = str(error) if isinstance(error, InputError | SolverError) else f"{type(error).__name__}: {error}"
            self._failures.setdefault(index, {})[method] = reason
            self.parts.write(point.failure_part(method), reason)

    def _differentiate(self, index: int, point: Point, problem: Problem) -> None:
        found = self.workers.call(problem.sensitivity(self.study).solve)
        self.parts.write(point.sensitivity_part, sensitivity_tree(found))
        if found.caveat is not None:
            self.caveats.append(f"{SENSITIVITY}, at point {index}: {found.caveat}")

    def _run_method(self, method: str, index: int, point: Point, problem: Problem) -> None:
        """Write a method's result to its part."""
        if method == SIMULATION:
            result, beside_result = self._simulate(index, point, problem)
        else:
            result, beside_result = self._solve(method, point, problem), {}
        if self.study.only_observables:
            result = result.without_objects()
        self.parts.write(point.part(method), {"result": result_tree(result), **beside_result})
        if result.caveat is not None:
            self.caveats.append(f"{method}, at point {index}: {result.caveat}")

    def _solve(self, method: str, point: Point, problem: Problem) -> Result:
        if method != REPLAY:
            return self.workers.call(methods.solve, method, problem.model, problem.times)
        trace = methods.trace_of(self.study, self.study.at(point.values), problem.model)
        return methods.replayed(problem.model, trace, problem.settings.seed)  # here, since a worker may lack the file

    def _simulate(self, index: int, point: Point, problem: Problem) -> tuple[Result, dict[str, Any]]:
        """A simulation's result, and what its part holds besides: the recordings, and the state to go on from."""

        def report(share: float) -> None:
            self._shares_done[index] = share

        journal = PartsJournal(self.parts, point.key)
        saved = journal.restore()
        choices = saved["choices"] if saved and saved["replicas"] == problem.settings.replicas else None
        preparation = self.workers.call(prepare, problem.model, problem.settings, choices)
        run = Run(preparation, self.workers, journal, saved)
        result = run.finish(report)
        run.record_replays()
        kept = Kept(run.kept, problem.model.n, run.snapshot_times(), problem.settings.events)
        state = None if self.study.only_observables else run.state()
        return result, {"kept": vars(kept), **journal.tree(state)}
