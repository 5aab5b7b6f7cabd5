"""Runs the pilots and the replicas of a splitting run on the workers, and remembers what each gave.

Every decision of a run follows from those results alone. So a run is the same to the bit for any number of workers, and
it resumes by starting again with the results that were saved.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from hetsim.sim.replicas.workers import POLL_SECONDS, StoppedError, Workers
from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread
from hetsim.support.clock import Stopwatch, wall_clock, work_clock
from hetsim.support.progress import report_progress


class Tasks:
    """The tasks of one run.

    Args:
        workers: Where they run.
        seed: The run's seed.
        cap: The seconds after which no task goes on.
        saved: An earlier `state()` of the same run, if there is one.
        save: Called with True when the run must stop, and often with False, so that the caller may keep a checkpoint.

    Attributes:
        seconds: The computing time, summed over the workers.
        elapsed: The time on the wall clock, less compiling and pauses.
    """

    def __init__(
        self, workers: Workers, seed: int, cap: float, saved: dict[str, Any] | None, save: Callable[[bool], None]
    ) -> None:
        self.workers, self.seed, self.save = workers, seed, save
        saved = saved or {"results": {}, "seconds": 0.0, "elapsed": 0.0, "cap": cap}
        self.cap: float = saved["cap"]  # it sizes the replicas, so a resumed run must keep it
        self.results, self.seconds, self.elapsed = dict(saved["results"]), saved["seconds"], saved["elapsed"]
        self.streams = 0

    def state(self) -> dict[str, Any]:
        return {"results": self.results, "seconds": self.seconds, "elapsed": self.elapsed, "cap": self.cap}

    @property
    def out_of_time(self) -> bool:
        return bool(self.elapsed >= self.cap)

    def new_stream(self) -> tuple[int, Array]:
        """The number and the key of fresh random numbers.

        They are apart from those of a plain run with the same seed.
        """
        self.streams += 1
        return self.streams, np.random.SeedSequence([self.seed, 1], spawn_key=[self.streams]).generate_state(
            4, np.uint64
        )

    def run(self, stream: int, work: Callable[..., Any], numbers: Sequence[int]) -> list[Any]:
        """The results of `work(number, go_on)`, in order, up to the first that the cap cut short.

        A result is plain values and arrays, or None if `go_on()` said that it should give up.

        Raises:
            StoppedError: The workers were told to stop.
        """
        names = {number: f"{stream}.{number}" for number in numbers}
        waiting = [number for number in reversed(numbers) if names[number] not in self.results]
        running: dict[Future[Any], int] = {}
        stop, stopwatch = self.workers.stop if self.workers.in_process else None, Stopwatch()
        while running or (waiting and not self.out_of_time):
            while waiting and len(running) <= self.workers.count and not self.out_of_time:
                running[self.workers.submit(_timed, work, waiting[-1], self.cap - self.elapsed, stop)] = waiting[-1]
                waiting.pop()
            done = wait(running, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED).done
            if self.workers.stop.is_set():
                self.save(True)
                raise StoppedError
            for future in done:
                (result, seconds), name = future.result(), names[running.pop(future)]
                self.seconds += seconds
                if result is None:
                    self.elapsed = max(self.elapsed, self.cap)
                else:
                    self.results[name] = result
            self.elapsed += stopwatch.lap()
            report_progress(1 - (len(waiting) + len(running)) / len(numbers))
            self.save(False)
        found = [self.results.get(name) for name in names.values()]
        return found[: next((place for place, result in enumerate(found) if result is None), None)]


def _timed(work: Callable[..., Any], number: int, seconds: float, stop: threading.Event | None) -> tuple[Any, float]:
    began, deadline = work_clock(), wall_clock() + seconds
    with one_blas_thread():
        result = work(number, lambda: wall_clock() < deadline and not (stop and stop.is_set()))
    return result, work_clock() - began
