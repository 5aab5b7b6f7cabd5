"""No wait without a word: the progress bar, and the notice of a long call."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

from hetsim.support.clock import wall_clock

FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
BAR: dict[str, Any] = {"total": 1, "bar_format": FORMAT, "leave": False, "miniters": 0, "smoothing": 0}
QUIET_SECONDS = 2.0
"""A solver that is done within this time shows no bar, which would only flicker."""
LONG_SECONDS = 10.0
"""A call that takes longer than this says so."""

Value = TypeVar("Value")
_watch: ContextVar["_Watch | None"] = ContextVar("watch", default=None)


@contextmanager
def watched(
    label: str, show: bool | None = None, *, cap: str = "", instead: Callable[[], str] = str
) -> Iterator[Callable[[float], None]]:
    """Keep the user of a public call informed: by a bar, and by one notice on standard error if the wait is long.

    The notice comes when `expect` forecasts a long wait, or else once the call has taken that long. A watched call
    inside another says nothing of its own.

    Args:
        label: The work, such as "The simulation".
        show: Whether to draw the bar. By default, it is drawn on a terminal once QUIET_SECONDS have passed.
            False silences the notice too.
        cap: A sentence on how to cap or shorten the wait.
        instead: Gives a sentence that names a method which would answer at once, or "". It is called for a notice
            only, perhaps from another thread.

    Yields:
        A function that takes the share done, as `report_progress` does.
    """
    with ExitStack() as stack:
        watch = _Watch(label, False if _watch.get() else show, cap, instead, stack)
        stack.callback(_watch.reset, _watch.set(watch))
        if watch.show is not False:
            stack.callback(watch.settled.set)
            threading.Thread(target=watch.speak_if_late, daemon=True).start()
        yield watch.report


def expect(seconds: float) -> None:
    """Give a forecast of the time that is still to come. Outside `watched`, this does nothing."""
    if seconds > LONG_SECONDS and (watch := _watch.get()) is not None:
        watch.speak(f"will take about {in_words(seconds)}")


def report_progress(share: float) -> None:
    """Say how much of the present stage is done. Outside `watched`, this does nothing."""
    if (watch := _watch.get()) is not None:
        watch.report(share)


def in_words(seconds: float) -> str:
    """A rough length of time, such as '40 seconds' or '3 hours'."""
    units = {"years": 31_557_600, "days": 86_400, "hours": 3_600, "minutes": 60}
    unit = next((name for name, length in units.items() if seconds >= 2 * length), "seconds")
    return f"{float(f'{seconds / units.get(unit, 1):.2g}'):,.0f} {unit}"


class _Watch:
    """The bar and the notice of one call. `settled` is set once there is no more need for a notice."""

    def __init__(self, label: str, show: bool | None, cap: str, instead: Callable[[], str], stack: ExitStack) -> None:
        self.label, self.show, self.cap, self.instead, self.stack = label, show, cap, instead, stack
        self.began = self.stage_began = wall_clock()
        self.share = 0.0
        self.bar: Any = None
        self.settled = threading.Event()

    def report(self, share: float) -> None:
        if self.bar is None and (self.show or (self.show is None and wall_clock() - self.began >= QUIET_SECONDS)):
            hidden = False if self.show else None  # None hides it unless standard error is a terminal
            self.bar = self.stack.enter_context(tqdm(desc=self.label, disable=hidden, **BAR))
        if share < self.share / 2:  # a new stage has begun
            self.stage_began = wall_clock()
            if self.bar is not None:
                self.bar.reset()
        self.share = share
        if self.bar is not None:
            self.bar.update(max(min(share, 1) - self.bar.n, 0))

    def speak_if_late(self) -> None:
        """Wait until the call has taken LONG_SECONDS, apart from compiling, which has a notice of its own."""
        while (left := self.began + LONG_SECONDS - wall_clock()) > 0:
            if self.settled.wait(left):
                return
        outlook = "how much longer it needs is not known"
        if 0 < self.share < 1:
            to_come = (wall_clock() - self.stage_began) * (1 / self.share - 1)
            outlook = f"its present stage needs about {in_words(max(to_come, 2))} more"
        self.speak(f"has run for {in_words(LONG_SECONDS)}, and {outlook}")

    def speak(self, news: str) -> None:
        if self.show is not False and not self.settled.is_set():
            self.settled.set()
            sentences = (f"hetsim: {self.label} {news}.", self.cap, self.instead())
            tqdm.write(" ".join(filter(None, sentences)), file=sys.stderr)


def in_background(work: Callable[[], Value]) -> Value:
    """The value of a long call into a library that releases the GIL, during which Ctrl-C and the bar still work.

    Such a call cannot be stopped. After Ctrl-C it runs on unseen, until it ends or the program does.
    """
    outcome: Future[Value] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:  # it is raised again in the caller's thread
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([outcome], timeout=0.1).done:
        report_progress(0)
    return outcome.result()
