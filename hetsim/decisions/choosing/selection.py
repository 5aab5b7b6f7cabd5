"""Ranking and selection: which candidate to simulate next, until none can beat the leader by more than a tolerance.

Every candidate gets a first run, and each further run doubles its total. All candidates' r-th runs share their random
numbers where they can be compared replica by replica. The *leader* is the best of those with the most runs. A *rival*
is a candidate whose lead over it has an upper confidence bound above the tolerance. Only the leader and its rivals
are run again, so a clearly worse candidate costs one run.

The pick is wrong only if the bound on the true best's lead over the pick is too low. With k candidates there are
k - 1 such bounds for each number of runs. The chance of error is shared out over those, by Bonferroni's inequality.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hetsim.compare.difference import UNSEEN_PARTINGS, WIDEST, by_replica, stretches
from hetsim.compare.tolerance import DEFAULT_TOLERANCE, Tolerance
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import critical_value
from hetsim.core.results.result import SIMULATION, Result
from hetsim.decisions.choosing.candidates import Candidates, Step
from hetsim.decisions.choosing.pick import Pick
from hetsim.decisions.choosing.procedure import Procedure
from hetsim.decisions.choosing.targets import Target, Trial
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

MARKED_RUNS = 6
"""A marked candidate is run this often, the last time for 16 times as long as the first. That cures a caveat about too
few events or too short a run. Any other would stay, however much of the budget it were given."""


class Run(NamedTuple):
    """One solve of one candidate, in plain values that a study can store.

    Attributes:
        caveat, unstable, length, seconds: As in a `Trial`.
        values, errors: The observable and its standard error at each output time. There are none if the solve failed.
        degrees: The degrees of freedom of the errors.
        replicas: The observable in each replica, if the run shares its random numbers and kept those.
        stretches: The run's independent stretches, which limit how far a correlation is believed.
    """

    caveat: str | None
    unstable: str | None
    length: float
    seconds: float
    values: list[float] = []  # noqa: RUF012  (it is never changed)
    errors: list[float] = []  # noqa: RUF012
    degrees: int = 1
    replicas: list[float] | None = None
    stretches: float = 1.0


class _Pooled(NamedTuple):
    """The mean (time,) of some runs, what each run adds to its standard error (run, time), and the error's degrees."""

    value: Array
    errors: Array
    degrees: int

    @classmethod
    def of(cls, runs: list[Run]) -> "_Pooled":
        """Each run counts by its length. A marked run may be biased, so only those after it count, if any."""
        weights = np.array([run.length or 1.0 for run in runs])
        weights[: max((at + 1 for at, run in enumerate(runs[:-1]) if run.caveat), default=0)] = 0
        weights /= weights.sum()
        degrees = int(min(run.degrees for run in runs) / (weights @ weights))  # Satterthwaite's rule
        return cls(weights @ [run.values for run in runs], weights[:, None] * [run.errors for run in runs], degrees)


class Selection(Procedure):
    """Finds a candidate that is within the `tolerance` of the best, from the `runs` of each position so far."""

    tolerance: Tolerance
    runs: dict[int, list[Run]]
    _leads: dict[tuple[int, int, int], float]

    @classmethod
    def of(cls, candidates: Candidates, tolerance: Any, confidence: Any, max_seconds: Any) -> "Selection":
        """A selection that has solved nothing yet. Raises an InputError if an argument is wrong."""
        if isinstance(tolerance, str) and "%" not in tolerance:
            raise InputError(f"tolerance = {tolerance!r}: give a number without quotes, or a share such as '1%'.")
        selection = cls(candidates, confidence, max_seconds)
        selection.tolerance = Tolerance.parse(DEFAULT_TOLERANCE if tolerance is None else tolerance)
        selection.runs, selection._leads = {}, {}
        return selection

    def state(self) -> dict[str, Any]:
        """All that has been learnt, as JSON holds it."""
        return {"seconds": self.spent, "runs": [[run._asdict() for run in runs] for runs in self.runs.values()]}

    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from a `state`."""
        self.spent = state["seconds"]
        self.runs = {position: [Run(**run) for run in runs] for position, runs in enumerate(state["runs"])}

    @property
    def trials(self) -> dict[int, Trial]:
        return {trial.position: trial for trial in self.answer().tried}

    @property
    def share_done(self) -> float:
        """Half is for the first runs."""
        return (len(self.runs) / len(self.candidates.values) + min(self.spent / self.seconds, 1)) / 2

    @property
    def first_run_seconds(self) -> float:
        return self.seconds / 2 / len(self.candidates.values)

    def answer(self, name: str = "candidate") -> Pick:
        goal, leader = self.candidates.target, self._leader()
        allowed = 0.0 if leader is None else self._allowed(leader)
        bound = 0.0 if leader is None else self._sign * (self._worst(leader) + allowed)
        target = Target(goal.quantity, bound, goal.below)
        rivals = [] if leader is None else self._rivals(leader)
        tried = tuple(self._trial(position, target, position not in rivals) for position in self.runs)
        confidence = self.confidence if self.candidates.method == SIMULATION else None
        return Pick.among(self.candidates, tried, leader, target, allowed, confidence, name, self.seed)

    def _wanted_step(self, seconds_left: float) -> Step | None:
        if len(self.runs) < len(self.candidates.values):
            return Step(len(self.runs), 0, None, self.confidence)
        if (leader := self._leader()) is None or not self.runs[leader][-1].length:
            return None
        wanting = [at for at in self._solved() if self.runs[at][-1].caveat and len(self.runs[at]) < MARKED_RUNS]
        if rivals := self._rivals(leader):  # the rivals catch up with the leader, and then the leader goes first
            wanting += [leader, *rivals]
        if not wanting:
            return None
        position = min(wanting, key=lambda at: len(self.runs[at]))
        runs = self.runs[position]
        if sum(run.seconds for run in runs) > seconds_left:
            return None
        return Step(position, len(runs), sum(run.length for run in runs), self.confidence)

    def _learn_from(self, step: Step, solve: Callable[[Step], Result]) -> None:
        results: list[Result] = []

        def solve_and_keep(step: Step) -> Result:
            results.append(solve(step))
            return results[0]

        trial = self.candidates.trial(step, solve_and_keep)
        run = Run(trial.caveat, trial.unstable, trial.length, trial.seconds)
        if trial.estimate is not None:
            run = self._with_numbers(run, trial.estimate, results[0])
        self.runs.setdefault(step.position, []).append(run)

    def _with_numbers(self, run: Run, estimate: Estimate, result: Result) -> Run:
        """The errors follow from the interval's longer side, so that they allow for a skewed law as it does."""
        values = np.atleast_1d(estimate.value)
        run = run._replace(values=values.tolist(), errors=[0.0] * len(values))
        if estimate.low is None:
            return run
        diagnostics = Diagnostics.of(result.info)
        degrees = max(diagnostics.degrees_of_freedom or diagnostics.replicas - 1, 1)
        margins = np.minimum(np.maximum(estimate.high - values, values - estimate.low), WIDEST)
        run = run._replace(errors=(margins / critical_value(self.confidence, degrees)).tolist(), degrees=degrees)
        quantity = self.candidates.target.quantity
        if not self.candidates.share_streams or (replicas := by_replica(result, quantity.observable)) is None:
            return run
        own = replicas[:, quantity.entry_in(result) or 0]
        return run._replace(replicas=own.tolist(), stretches=float(stretches(result, estimate)))

    @property
    def _sign(self) -> int:
        """Times this, less is better."""
        return 1 if self.candidates.target.below else -1

    def _solved(self) -> list[int]:
        return [position for position, runs in self.runs.items() if runs[-1].values]

    def _worst(self, position: int) -> float:
        """A candidate's estimate at its worst time, times `_sign`."""
        return float(np.nanmax(self._sign * _Pooled.of(self.runs[position]).value))

    def _allowed(self, leader: int) -> float:
        return self.tolerance.around(self._worst(leader))

    def _leader(self) -> int | None:
        """The guarantee holds for any leader. A candidate that was run often only for its caveat makes a poor one."""
        solved = self._solved()
        depth = max((len(self.runs[at]) for at in solved if not any(run.caveat for run in self.runs[at])), default=0)
        return min((at for at in solved if len(self.runs[at]) >= depth), key=self._worst, default=None)

    def _rivals(self, leader: int) -> list[int]:
        allowed = self._allowed(leader)
        return [other for other in self._solved() if other != leader and self._greatest_lead(other, leader) > allowed]

    def _greatest_lead(self, other: int, leader: int) -> float:
        """An upper confidence bound on how much better than the leader another is, from the runs that both have had.

        Over time, that lead is the largest over the leader's times of the least over the other's.
        """
        depth = min(len(self.runs[other]), len(self.runs[leader]))
        if (other, leader, depth) not in self._leads:
            theirs, own = self.runs[other][:depth], self.runs[leader][:depth]
            a, b = _Pooled.of(own), _Pooled.of(theirs)
            correlations = np.array([self._correlation(*pair) for pair in zip(own, theirs)])
            variances = np.add.outer((a.errors**2).sum(axis=0), (b.errors**2).sum(axis=0))
            variances -= 2 * (a.errors.T * correlations) @ b.errors
            # The shares 1/2, 1/6, 1/12, ... of the depths add up to 1.
            chance = (1 - self.confidence) / (len(self.candidates.values) - 1) / (depth * (depth + 1)) / len(b.value)
            margins = critical_value(1 - 2 * chance, min(a.degrees, b.degrees)) * np.sqrt(np.maximum(variances, 0))
            leads = self._sign * np.subtract.outer(a.value, b.value) + margins
            self._leads[other, leader, depth] = float(np.fmax.reduce(np.fmin.reduce(leads, axis=1)))
        return self._leads[other, leader, depth]

    def _correlation(self, one: Run, other: Run) -> float:
        """That of two candidates' r-th runs. Where it is not known, the one that widens the bound most."""
        if not self.candidates.share_streams:
            return 0.0
        if one.replicas is None or other.replicas is None or len(one.replicas) != len(other.replicas):
            return -1.0
        (first, both), (_, second) = np.cov(one.replicas, other.replicas)
        seen = both / math.sqrt(first * second) if first and second else 0.0
        return float(min(seen, max(1 - UNSEEN_PARTINGS / min(one.stretches, other.stretches), 0)))

    def _trial(self, position: int, target: Target, clear: bool) -> Trial:
        """All of a candidate's runs as one trial. It is `clear` if the candidate is no rival."""
        runs = self.runs[position]
        last, length = runs[-1], sum(run.length for run in runs)
        trial = Trial(position, self.candidates.values[position], False, clear=clear, runs=len(runs), length=length)
        trial = replace(trial, caveat=last.caveat, unstable=last.unstable, seconds=last.seconds)
        if not last.values:
            return trial
        pooled = _Pooled.of(runs)
        estimate = Estimate(pooled.value)
        if length:
            error = np.sqrt((pooled.errors**2).sum(axis=0))
            margin = critical_value(self.confidence, pooled.degrees) * error
            estimate = Estimate(pooled.value, pooled.value - margin, pooled.value + margin, error)
        worst = estimate.at(np.nanargmax(self._sign * pooled.value))
        estimate = replace(estimate if len(pooled.value) > 1 else worst, caveat=last.caveat)
        return replace(trial, meets=bool(target.excess(worst.value) <= 0), estimate=estimate, worst=worst)
