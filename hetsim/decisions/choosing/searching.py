"""A search that is under way: a bisection of the candidates, which a simulation starts at the mean field's answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hetsim.core.results.result import SIMULATION, Result
from hetsim.decisions.choosing.answer import Answer
from hetsim.decisions.choosing.bisection import Bisection
from hetsim.decisions.choosing.candidates import Candidates, Step
from hetsim.decisions.choosing.procedure import DEFAULT_SECONDS, Procedure
from hetsim.decisions.choosing.targets import Target, Trial
from hetsim.support import work
from hetsim.support.budget import work_budget
from hetsim.support.clock import wall_clock
from hetsim.support.errors import InputError, SolverError


class Search(Procedure):
    """Finds the first candidate that meets the target."""

    bisection: Bisection

    @classmethod
    def of(cls, candidates: Candidates, confidence: Any, max_seconds: Any) -> "Search":
        """A search that has solved nothing yet. Raises an InputError if an argument is wrong."""
        assert isinstance(candidates.target, Target)
        search = cls(candidates, confidence, max_seconds)
        times = 1 if candidates.times is None else len(candidates.times)
        search.bisection = Bisection(candidates.target, len(candidates.values), search.confidence, times)
        return search

    @property
    def trials(self) -> dict[int, Trial]:
        return self.bisection.trials

    @property
    def share_done(self) -> float:
        return min(len(self.trials) / self.bisection.most_candidates, 1.0)

    @property
    def first_run_seconds(self) -> float:
        """A higher cap does not lengthen the first runs, so a hopeless candidate is given up as early as ever.

        A short run steers the search. Only a candidate that ends up beside the answer is run again.
        """
        return min(self.seconds, DEFAULT_SECONDS) / (self.bisection.most_candidates + 1)

    def start_at_guess(self) -> None:
        """Let a simulation begin where the mean field puts the answer."""
        if self.candidates.method != SIMULATION or self.candidates.is_passage:
            return
        began = wall_clock()
        self.bisection.guess = self._guess()
        self.spent += min(wall_clock() - began, self.seconds / 2)  # however small the cap, one candidate is run

    def answer(self, name: str = "candidate") -> Answer:
        return Answer.of(self.bisection, self.candidates.values, self.candidates.method, name, self.seed)

    def _wanted_step(self, seconds_left: float) -> Step | None:
        return self.bisection.next_step(seconds_left)

    def _learn_from(self, step: Step, solve: Callable[[Step], Result]) -> None:
        self.trials[step.position] = self.candidates.trial(step, solve)

    def _guess(self) -> int | None:
        """The mean field's answer, if it has one for a quarter of the work of the first runs."""
        approximate = replace(self.candidates, method="mean_field", options={})
        search = Bisection(self.bisection.target, self.bisection.size)
        try:
            while step := search.next_step(0.0):
                approximate.model(step.position)  # there is nothing to guess if `build` returns finished results
                with work_budget(work.done_in(self.first_run_seconds / 4)):
                    search.trials[step.position] = approximate.trial(step, approximate.solve)
        except (InputError, SolverError):  # what is wrong for the simulation too will show when it runs
            return None
        meeting = [position for position, trial in search.trials.items() if trial.meets]
        return min(meeting, default=search.size - 1) if search.monotone else None
