"""A clock that stops while its thread compiles or loads a kernel, so that a first run is timed like any other."""

import threading
from time import perf_counter

from numba.core import event


class _Pauses(threading.local):
    """`depth` counts the nested holds of Numba's compiler lock. Waiting for that lock is a pause too."""

    depth = 0
    total = 0.0
    began = 0.0


class _Listener(event.Listener):
    def on_start(self, _: event.Event) -> None:
        if not _pauses.depth:
            _pauses.began = perf_counter()
        _pauses.depth += 1

    def on_end(self, _: event.Event) -> None:
        if _pauses.depth == 1:
            _pauses.total += perf_counter() - _pauses.began
        _pauses.depth = max(_pauses.depth - 1, 0)


def work_clock() -> float:
    """Seconds. Only readings from one thread can be compared."""
    return perf_counter() - _pauses.total


_pauses = _Pauses()
event.register("numba:compiler_lock", _Listener())
