"""A search that is under way. `search` and a study's [target] both take it step by step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetsim.core.results.result import REPLAY, SIMULATION, Result
from hetsim.decisions.choosing.answer import Answer
from hetsim.decisions.choosing.bisection import Bisection, Step
from hetsim.decisions.choosing.candidates import Candidates
from hetsim.support import checks
from hetsim.support.clock import wall_clock

DEFAULT_SECONDS = 60.0
"""With no `max_seconds`, the time after which no run is lengthened. A candidate that lies on the bound would otherwise
be simulated for ever."""


@dataclass
class Search:
    """The candidates, what is known of them, and the time that has been `spent` out of `max_seconds`."""

    candidates: Candidates
    bisection: Bisection
    max_seconds: float | None
    spent: float = 0.0

    @classmethod
    def of(cls, candidates: Candidates, confidence: Any, max_seconds: Any) -> "Search":
        """A search that has solved nothing yet. Raises an InputError if an argument is wrong."""
        times = 1 if candidates.times is None else len(candidates.times)
        confidence = checks.fraction("confidence", confidence)
        limit = None if max_seconds is None else checks.number("max_seconds", max_seconds, positive=True)
        return cls(candidates, Bisection(candidates.target, len(candidates.values), confidence, times), limit)

    def start_at_guess(self) -> None:
        """Let a simulation begin where the mean field puts the answer."""
        self.bisection.guess = self.candidates.guess()

    def next_step(self) -> Step | None:
        """The solve to do next, or None if the search is over."""
        seconds_left = (self.max_seconds or DEFAULT_SECONDS) - self.spent
        step = self.bisection.next_step(seconds_left)
        if step is None or self.max_seconds is None:
            return step
        if seconds_left <= 0:
            return None
        # Only a first run needs the cap: a longer one has been sized to fit.
        return step._replace(max_seconds=seconds_left / 2) if step.length is None else step

    def take(self, step: Step, solve: Callable[[Step], Result]) -> None:
        """Solve a candidate, and note what the result says of the target."""
        began = wall_clock()
        self.bisection.trials[step.position] = self.candidates.trial(step, solve)
        self.spent += wall_clock() - began

    def answer(self, name: str = "candidate") -> Answer:
        """The answer so far. `name` says what the candidates are."""
        method, trials = self.candidates.method, self.bisection.trials.values()
        seed = self.candidates.seed if method in (SIMULATION, REPLAY) else None
        over_time = any(trial.estimate is not None and np.ndim(trial.estimate.value) for trial in trials)
        return Answer.of(self.bisection, self.candidates.values, method, name, over_time, seed)
