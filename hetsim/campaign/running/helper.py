"""A second process that works for a campaign, for work that is bound by Python and so gains nothing from threads.

It is a fresh interpreter that runs this module. It never imports the user's script, which therefore needs no guard
on `__main__`, and it is sent models that are already built, so the function that built them may be a lambda.

A helper only ever saves time. If it cannot start, cannot take its work or dies, the campaign does that work itself,
and says so. Any error therefore simply ends a helper, and its exit status means nothing.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

stop = threading.Event()
"""In a helper, this is set once the campaign has been stopped. The helper's `Workers` look for it."""


class HelperLostError(Exception):
    """A helper cannot do the work that it was given."""


class Helper:
    """A process that makes the calls which it is sent, one after another."""

    def __init__(self) -> None:
        # -P keeps a file in the current folder from hiding a module, since it is to have this process's path.
        # Its standard error is dropped, since whatever goes wrong there is met again when the work is repeated here.
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )

    def send(self, call: Callable[[], Any]) -> None:
        """Add a call to its queue."""
        with self._lost_on_error():
            self._process.stdin.write(pickle.dumps(call, pickle.HIGHEST_PROTOCOL))
            self._process.stdin.flush()

    def receive(self) -> Any:
        """Wait for the value of the oldest call."""
        with self._lost_on_error():
            return pickle.load(self._process.stdout)

    def ask_to_stop(self) -> None:
        """Let it save its simulation and end. The caller allows a moment for that. On Windows it ends at once."""
        self._process.terminate()

    def kill(self) -> None:
        """End it. Once this returns, it writes nothing more."""
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()

    @contextmanager
    def _lost_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # pickling fails in many ways
            self.kill()
            raise HelperLostError from error


@contextmanager
def helpers(count: int) -> Iterator[list[Helper]]:
    """Up to `count` helpers, for the length of a `with` block. A frozen program has no interpreter to start."""
    started: list[Helper] = []
    try:
        with suppress(OSError):
            while len(started) < count and sys.executable and not hasattr(sys, "frozen"):
                started.append(Helper())
        yield started
    finally:
        for helper in started:
            helper.kill()


def serve() -> None:
    """The helper's side: make the calls that come on standard input, and give their values on standard output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the campaign, which then asks its helpers to stop
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a stray print must not get among the answers
    calls: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()

    def listen() -> None:
        """The input ends if the campaign is killed. Another run may then take over its output, so write no more."""
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            pickle.dump(calls.get()(), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
    finally:
        os._exit(1)  # without waiting for a worker that is inside a long computation
