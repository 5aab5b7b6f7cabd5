"""Sharing out the points that lack results, among threads and helper processes."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import TypeVar

from hetsim.campaign.running import helper
from hetsim.campaign.running.helper import Helper, HelperLostError
from hetsim.campaign.running.planning import Planned
from hetsim.campaign.running.tasks import Report, Reservations, Solver, Task
from hetsim.campaign.store import result_file
from hetsim.campaign.store.decisions import SENSITIVITY
from hetsim.campaign.store.parts import Parts
from hetsim.campaign.study.problem import Problem
from hetsim.campaign.study.reading import Study
from hetsim.campaign.study.sources import Sources
from hetsim.sim.replicas.dispatch import JOB_SECONDS
from hetsim.sim.replicas.workers import POLL_SECONDS, StoppedError, Workers
from hetsim.support.machine import memory_limit

Value = TypeVar("Value")

GRACE_SECONDS = 0.6
"""How long a stopped campaign waits for its simulations to save themselves. Ctrl-C must end it within a second."""

_solver_of_helper: Solver


class Execution:
    """Takes the planned points through their methods, and writes each result to a part.

    A few coordinating threads each see to one point at a time. They mostly wait, while the `workers` compute. With
    `helpers`, one thread does so, and each of the others passes its points on to a helper.

    Attributes:
        caveats: A line for each new result that has a caveat as a whole.
        lost_helpers: The number of helpers that ended while there was work for them.
    """

    def __init__(
        self, study: Study, planned: list[Planned], parts: Parts, workers: Workers, helpers: Sequence[Helper] = ()
    ) -> None:
        self.study, self.planned, self.parts, self.workers = study, planned, parts, workers
        self.helpers = list(helpers[: self._points_at_once() - 1])
        self.caveats: list[str] = []
        self.lost_helpers = 0
        self._solver = Solver(study, parts, workers, alone=bool(self.helpers))
        self._waiting: deque[int] = deque()
        self._failures: dict[int, dict[str, str]] = {}
        self._shares_done = [0.0] * len(planned)
        self._fatal: BaseException | None = None
        self._ends: list[threading.Event] = []
        self._building, self._news = threading.Lock(), threading.Event()

    def supervise(self, work: Callable[[], Value], report: Report) -> Value:
        """The value of `work`, which draws on `completed`. It runs on a thread, so that Ctrl-C takes effect at once.

        Raises:
            WriteError, SolverError, CannotResumeError: If the disk, the workers or the memory fail the whole run.
        """
        values: list[Value] = []
        share = 0.0
        try:
            end = self._start(lambda: values.append(work()))
            while not end.wait(POLL_SECONDS) and not self.workers.stop.is_set():
                # A simulation's share starts again with each stage. Among several points, that is no new start.
                share = max(sum(self._shares_done) / len(self.planned), share * (len(self.planned) > 1))
                report(share)
        finally:
            if not values:
                self._wind_down()
        if not values:
            raise self._fatal or StoppedError
        return values[0]

    def completed(self) -> Iterator[dict[str, str]]:
        """For each point in turn, once its parts are written, the reason why each method failed there.

        While the next point is not ready, the caller's own thread completes others.
        """
        if self._failures:  # this is a second pass, which only mends what was damaged
            self.helpers = []
            self.parts.take_stock()
        self._waiting, self._failures = deque(range(len(self.planned))), {}
        for own in self.helpers:
            self._start(partial(self._coordinate, own))
        for _ in range(0 if self.helpers else self._points_at_once() - 1):
            self._start(self._coordinate)
        for index in range(len(self.planned)):
            while index not in self._failures:
                self._news.clear()
                if not self._complete_next() and index not in self._failures:
                    self._news.wait(POLL_SECONDS)
            yield self._failures[index]

    def _points_at_once(self) -> int:
        """One for each worker, or fewer if the workers share this machine's memory and the points are large."""
        count = min(self.workers.count, len(self.planned))
        if not self.workers.in_process:
            return count
        largest = max(entry.cost.memory for entry in self.planned) + 1
        return max(1, min(count, int(memory_limit() // largest)))

    def _start(self, work: Callable[[], None]) -> threading.Event:
        """Work on a thread. An error stops the whole run, and is left for the main thread.

        Returns:
            An event for the thread's end. A `join` that Ctrl-C interrupts may leave a thread marked as ended.
        """
        end = threading.Event()

        def guarded() -> None:
            try:
                with suppress(StoppedError):
                    work()
            except BaseException as error:
                self._fatal = self._fatal or error
                self.workers.stop.set()
            finally:
                end.set()

        self._ends.append(end)
        threading.Thread(target=guarded, daemon=True).start()
        return end

    def _wind_down(self) -> None:
        self.workers.stop.set()
        for own in self.helpers:
            own.ask_to_stop()
        deadline = monotonic() + GRACE_SECONDS
        for end in self._ends:
            end.wait(max(deadline - monotonic(), 0))

    def _coordinate(self, own: Helper | None = None) -> None:
        """Complete points until none is waiting: by a helper for as long as that lasts, and otherwise here."""
        if own is not None:
            self._delegate(own)
        while self._complete_next():
            pass

    def _complete_next(self) -> bool:
        """Complete one point here. False if none was waiting."""
        tasks = self._take(1)
        for index, task in tasks.items():
            self._note(index, self._solver.complete(task, partial(self._shares_done.__setitem__, index)))
        return bool(tasks)

    def _delegate(self, own: Helper) -> None:
        """Send batches of points to a helper. If it is lost, those that it held go back into the queue."""
        sent: deque[list[int]] = deque()
        study = replace(self.study, sources=Sources(self.study.sources.folder), factory=None)
        try:
            own.send(partial(_join, study, self.parts, self.workers.count))
            own.receive()
            size = 1
            while True:
                # A second batch in its queue keeps the helper from waiting, but would hold up a long point.
                while len(sent) < min(size, 2) and (tasks := self._take(size)):
                    sent.append(list(tasks))
                    own.send(partial(_complete_batch, list(tasks.values())))
                if not sent:
                    return
                reservations, seconds = own.receive()
                for index, found in zip(sent.popleft(), reservations):
                    self._note(index, found)
                fair_share = len(self._waiting) // (2 * self.workers.count)
                size = max(1, min(int(JOB_SECONDS * len(reservations) / max(seconds, 1e-3)), fair_share))
        except HelperLostError:
            self.lost_helpers += bool(sent or self._waiting)
            self.parts.take_stock()
            self._waiting.extendleft(index for batch in sent for index in batch)

    def _take(self, count: int) -> dict[int, Task]:
        """The tasks of up to `count` waiting points, by their numbers. Points that lack nothing are passed over."""
        tasks: dict[int, Task] = {}
        while len(tasks) < count:
            if self.workers.stop.is_set():
                raise StoppedError
            try:
                index = self._waiting.popleft()
            except IndexError:
                break
            if (task := self._task(index)) is None:
                self._note(index, Reservations({}, {}))
            else:
                tasks[index] = task
        return tasks

    def _task(self, index: int) -> Task | None:
        entry = self.planned[index]
        self.planned[index] = entry._replace(problem=None)  # a solved model holds on to much memory
        point = entry.point
        missing = [method for method in point.methods if not result_file.is_finished(self.parts, point, method)]
        if point.sensitivity is not None and self.parts.read(point.sensitivity_part) is None:
            missing.append(SENSITIVITY)
        # In formats 1 and 2 this part held the compiled model, which has no outline.
        if point.unstable or (not missing and "outline" in (self.parts.read(point.specification_part) or {})):
            return None
        with self._building:  # the study's files are read once, and a user's function need not be safe for threads
            return Task(point, entry.problem or Problem.of(self.study, point.values), missing)

    def _note(self, index: int, found: Reservations) -> None:
        self.caveats += [f"{method}, at point {index}: {caveat}" for method, caveat in found.caveats.items()]
        self._shares_done[index], self._failures[index] = 1.0, found.failures
        self._news.set()


def _join(study: Study, parts: Parts, workers: int) -> None:
    """In a helper, get ready for a campaign's tasks."""
    global _solver_of_helper
    parts.take_stock()
    _solver_of_helper = Solver(study, parts, Workers(ThreadPoolExecutor(workers), workers, helper.stop), alone=True)


def _complete_batch(tasks: list[Task]) -> tuple[list[Reservations], float]:
    """In a helper, carry out tasks, and time them."""
    began = monotonic()
    return [_solver_of_helper.complete(task) for task in tasks], monotonic() - began
