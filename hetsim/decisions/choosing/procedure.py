"""What `search` and `best` share: a choice among candidates that is taken step by step, within a cap on the time.

A study's [target] takes the same steps, and runs each as a point of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from hetsim.core.results.result import REPLAY, SIMULATION, Result
from hetsim.decisions.choosing.answer import Answer
from hetsim.decisions.choosing.candidates import Candidates, Step
from hetsim.decisions.choosing.targets import Trial
from hetsim.support import checks
from hetsim.support.budget import BudgetSpentError
from hetsim.support.clock import wall_clock

DEFAULT_SECONDS = 60.0
"""The time that simulations may take with no `max_seconds`. A close call would otherwise be simulated for ever."""


class Procedure(ABC):
    """The candidates, what is known of them, and the time that has been `spent` out of the `seconds` allowed.

    Raises:
        InputError: If the confidence or the cap is wrong.
    """

    def __init__(self, candidates: Candidates, confidence: Any, max_seconds: Any) -> None:
        self.candidates, self.spent = candidates, 0.0
        self.confidence = checks.fraction("confidence", confidence)
        self.max_seconds = None if max_seconds is None else checks.number("max_seconds", max_seconds, positive=True)
        self.seconds = self.max_seconds or DEFAULT_SECONDS

    @property
    @abstractmethod
    def trials(self) -> dict[int, Trial]:
        """What is known of each candidate that has been solved, by position."""

    @property
    @abstractmethod
    def share_done(self) -> float:
        """A rough measure of progress, from 0 to 1."""

    @property
    @abstractmethod
    def first_run_seconds(self) -> float:
        """The cap on a candidate's first simulation, which leaves time for all the others."""

    @abstractmethod
    def answer(self, name: str = "candidate") -> Answer:
        """The answer so far. `name` says what the candidates are."""

    @abstractmethod
    def _wanted_step(self, seconds_left: float) -> Step | None:
        """The solve to do next, or None if no more is needed or none would fit."""

    @abstractmethod
    def _learn_from(self, step: Step, solve: Callable[[Step], Result]) -> None:
        """Solve a candidate, and note what the result says."""

    def next_step(self) -> Step | None:
        """The solve to do next, with its cap, or None if the procedure is over."""
        seconds_left, simulated = self.seconds - self.spent, self.candidates.method == SIMULATION
        step = self._wanted_step(seconds_left)
        if step is None or (self.max_seconds is None and not simulated):
            return step
        if seconds_left <= 0:
            return None
        is_first = not step.run or (step.split and step.length is None)
        cap = min(self.first_run_seconds, seconds_left) if simulated and is_first else seconds_left
        return step._replace(max_seconds=step.max_seconds or cap)

    def take(self, step: Step, solve: Callable[[Step], Result]) -> None:
        """Carry out a step. `solve` gives its result."""
        began = wall_clock()
        try:
            self._learn_from(step, solve)
        except BudgetSpentError:  # a solver has met the cap
            self.spent = self.seconds
        else:
            self.spent += wall_clock() - began

    def finish(self, report: Callable[[float], None]) -> Answer:
        """Take all the steps here and now. `report` is told the share that is done."""
        while step := self.next_step():
            self.take(step, self.candidates.solve)
            report(self.share_done)
        return self.answer()

    @property
    def seed(self) -> int | None:
        """The seed that repeats the procedure, if its method draws random numbers."""
        return self.candidates.seed if self.candidates.method in (SIMULATION, REPLAY) else None
