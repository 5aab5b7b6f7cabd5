"""Clocks that count work only: not compiling, and not the time for which the process was suspended."""

import threading
from time import monotonic, process_time, thread_time

from numba.core import event

LONGEST_WAIT = 1.0
"""A loop that wakes many times a second and has been idle for longer than this, in seconds, was suspended."""


class _Pauses(threading.local):
    """`depth` counts the nested holds of Numba's compiler lock."""

    depth = 0
    total = 0.0
    began = 0.0


class _Listener(event.Listener):
    def on_start(self, _: event.Event) -> None:
        if not _pauses.depth:
            _pauses.began = thread_time()
        _pauses.depth += 1

    def on_end(self, _: event.Event) -> None:
        if _pauses.depth == 1:
            _pauses.total += thread_time() - _pauses.began
        _pauses.depth = max(_pauses.depth - 1, 0)


class _Waits(event.Listener):
    """The `total` of wall time during which any thread held Numba's compiler lock, or waited for it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holds, self.began, self.total = 0, 0.0, 0.0

    def on_start(self, _: event.Event) -> None:
        with self.lock:
            if not self.holds:
                self.began = monotonic()
            self.holds += 1

    def on_end(self, _: event.Event) -> None:
        with self.lock:
            if self.holds == 1:
                self.total += monotonic() - self.began
            self.holds = max(self.holds - 1, 0)


def wall_clock() -> float:
    """The wall clock in seconds, without the time in which any thread of this process was compiling."""
    with _waits.lock:
        return (_waits.began if _waits.holds else monotonic()) - _waits.total


def work_clock() -> float:
    """The seconds that this thread has computed. Only readings from one thread can be compared."""
    return thread_time() - _pauses.total


class Stopwatch:
    """The wall clock, for a loop that wakes many times a second. A long gap in which nothing ran was a pause."""

    def __init__(self) -> None:
        self.wall, self.processor = wall_clock(), process_time()

    def lap(self) -> float:
        """The seconds since the last lap."""
        wall, processor = wall_clock(), process_time()
        seconds = min(wall - self.wall, processor - self.processor + LONGEST_WAIT)
        self.wall, self.processor = wall, processor
        return seconds


_pauses, _waits = _Pauses(), _Waits()
event.register("numba:compiler_lock", _waits)
event.register("numba:compiler_lock", _Listener())
