"""Which candidate to solve next, and for how long: bisection with a sequential test at each candidate.

The candidates are taken to be in order, so that all those after one that meets the target meet it too. The search
keeps a bracket, from the last candidate that fails to the first that meets, and narrows it until the two are adjacent.

A simulated candidate whose interval still holds the target's bound is run again for longer. Each run is independent
of those before it, so its interval holds at its own level although its length was chosen from their data. The answer
can be wrong only if some interval misses on the side that misleads, and the levels are chosen so that all those
chances add up to at most 1 - confidence, by Bonferroni's inequality.
"""

import math
from dataclasses import dataclass, field
from itertools import combinations

from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import CONFIDENCE
from hetsim.decisions.choosing.candidates import Step
from hetsim.decisions.choosing.targets import Target, Trial

SPARE_CANDIDATES = 3
"""How many candidates may be solved beyond those of plain bisection, so that the search can start from a guess. One
more is kept for a look at the first candidate. That makes 12 in all for a list of 200."""
LEAST_GROWTH, MOST_GROWTH = 4.0, 64.0
"""Bounds on the factor by which a run is lengthened. The first at least halves the interval. The second guards against
an estimate that lies next to the bound by chance, and would ask for an endless run."""
MARGIN = 2.0
"""A longer run aims at an interval that is this many times narrower than the estimate's distance from the bound."""
MARKED_RUNS = 4
"""A candidate that is clear of the bound, but marked, is run this often, the last time for 64 times as long. That cures
a caveat about too few events or too short a run. Any other would stay, however much of the budget it were given."""
ROUNDING = 1e-6
"""Values that differ by less than this share are equal within the solvers' tolerances."""


@dataclass
class Bisection:
    """The state of a search.

    Attributes:
        target: What a candidate must meet.
        size: The number of candidates.
        confidence: The chance that a decided answer is right.
        times: The number of output times, or 1 in steady state.
        guess: The position at which an approximation expects the answer, if there is one.
        trials: The latest trial of each candidate that has been solved, by position.
    """

    target: Target
    size: int
    confidence: float = CONFIDENCE
    times: int = 1
    guess: int | None = None
    trials: dict[int, Trial] = field(default_factory=dict)

    @property
    def most_candidates(self) -> int:
        """The most candidates that the search solves. There are size + 1 possible answers, counting "none"."""
        return min(self.size.bit_length() + SPARE_CANDIDATES + 1, self.size)

    def next_step(self, seconds_left: float) -> Step | None:
        """The solve to do next, or None if the search is over. A longer run must fit in `seconds_left`."""
        # A trial with a caveat may steer the search by its estimate. Only if it ends up settling the answer is it
        # run for longer, since a marked run is often a slow one far from the boundary.
        # A value that is too rare for its run says nothing, and is measured again at once.
        steering = [trial for trial in self.trials.values() if trial.clear or (trial.caveat and not trial.rare)]
        failing, meeting = self._bracket(steering)
        close = [trial for position, trial in sorted(self.trials.items()) if failing < position < meeting]
        if meeting - failing == 1:
            close = [self.trials[end] for end in (failing, meeting) if end in self.trials]
        for trial in close:
            if not trial.sure and (step := self._longer_run(trial, seconds_left)):
                return step
        position = None
        kept_for_the_first = int(0 not in self.trials and self.most_candidates < self.size)
        if len(self.trials) + kept_for_the_first < self.most_candidates:
            position = self._next_position(failing, meeting, close)
        if position is None and 0 not in self.trials and (meeting == self.size or not self.monotone):
            position = 0  # the list may be in the wrong order, and the first candidate the best
        return None if position is None else Step(position, 0, None, self._level(0))

    def sure_bracket(self) -> tuple[int, int]:
        """The positions of the last candidate that surely fails, or -1, and the first that surely meets, or `size`."""
        return self._bracket([trial for trial in self.trials.values() if trial.sure])

    @property
    def monotone(self) -> bool:
        """False if the sound values that were seen both rise and fall along the list, by more than their errors."""
        sound = [trial for _, trial in sorted(self.trials.items()) if trial.caveat is None]
        pairs = list(combinations(sound, 2))
        improves = any(self._surely_worse(earlier, later) for earlier, later in pairs)
        worsens = any(self._surely_worse(later, earlier) for earlier, later in pairs)
        return not (improves and worsens)

    def _bracket(self, trials: list[Trial]) -> tuple[int, int]:
        meeting = min((trial.position for trial in trials if trial.meets), default=self.size)
        failing = max((trial.position for trial in trials if trial.position < meeting), default=-1)
        return failing, meeting

    def _next_position(self, failing: int, meeting: int, close: list[Trial]) -> int | None:
        """A new candidate inside the bracket, if there is one left."""
        if meeting - failing == 1:
            return None
        if close:
            return _beside_close_calls(failing, close[0].position, close[-1].position, meeting)
        middle = (failing + meeting) // 2
        # After this solve, bisection must still be able to finish with the candidates that are left.
        widest = 2 ** max(self.size.bit_length() + SPARE_CANDIDATES - len(self.trials) - 1, 0)
        if self.guess is None or meeting - failing > 2 * widest:
            return middle
        # Exponential search: step away from the guess by 1, 2, 4 and so on, but never past the middle.
        if self.guess <= failing:
            wanted = min(2 * failing - self.guess + 1, middle)
        elif self.guess >= meeting:
            wanted = max(2 * meeting - self.guess - 1, middle)
        else:
            wanted = self.guess
        return min(max(wanted, failing + 1, meeting - widest), meeting - 1, failing + widest)

    def _longer_run(self, trial: Trial, seconds_left: float) -> Step | None:
        """A longer simulation of a candidate, if one fits. Half the time is kept for the other end of the bracket."""
        if trial.worst is None or not trial.length or (trial.clear and trial.runs >= MARKED_RUNS):
            return None
        step = Step(trial.position, trial.runs, None, self._level(trial.runs), split=trial.split or trial.rare)
        if trial.rare:
            return step
        affordable = seconds_left / 2 / max(trial.seconds, 1e-6)
        if affordable < LEAST_GROWTH:
            return None
        if trial.cut and trial.caveat is not None and trial.runs == 1:  # its length says nothing of what it needs
            return step._replace(max_seconds=seconds_left / 2)
        wanted = LEAST_GROWTH if trial.clear else self._growth_to_call(trial.worst)
        return step._replace(length=trial.length * min(wanted, affordable))

    def _growth_to_call(self, estimate: Estimate) -> float:
        """By what factor to lengthen a run, so that its interval is likely to leave the bound out."""
        wanted_width = 2 * abs(self.target.excess(estimate.value)) / MARGIN
        narrowing = float((estimate.high - estimate.low) / wanted_width) if wanted_width else math.inf
        return min(max(min(narrowing, MOST_GROWTH) ** 2, LEAST_GROWTH), MOST_GROWTH)

    def _level(self, run: int) -> float:
        """The confidence of a run's intervals. The shares 1/2, 1/6, 1/12, ... of a candidate's runs add up to 1.

        Only a miss on one side can mislead, and over time it may come at any of the output times.
        """
        chance_to_mislead = (1 - self.confidence) / self.most_candidates / ((run + 1) * (run + 2)) / self.times
        return max(1 - 2 * chance_to_mislead, self.confidence)

    def _surely_worse(self, one: Trial, other: Trial) -> bool:
        """Whether the first of two sound trials is further from meeting the target than the second."""
        if one.worst is None or other.worst is None:  # an unstable candidate is worse than any other
            return other.worst is not None
        of_one, of_other = (
            [self.target.excess(end) for end in (worst.value, worst.low, worst.high) if end is not None]
            for worst in (one.worst, other.worst)
        )
        scale = max(abs(one.worst.value), abs(other.worst.value), abs(self.target.bound))
        return bool(min(of_one) - max(of_other) > ROUNDING * scale)


def _beside_close_calls(failing: int, first_close: int, last_close: int, meeting: int) -> int | None:
    """A candidate in the wider of the two gaps beside those that are too close to call.

    The nearest candidate that can be called is probably near them, so the step is the square root of the gap.
    """
    before, after = first_close - failing - 1, meeting - last_close - 1
    if not before and not after:
        return None
    return first_close - math.isqrt(before) if before > after else last_close + math.isqrt(after)
