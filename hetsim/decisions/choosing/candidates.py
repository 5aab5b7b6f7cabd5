"""Turning a search's candidates into trials: building each one's model, solving it and judging the result."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from hetsim.core.conditions.event import MEANINGS as PASSAGE_FIGURES
from hetsim.core.results.caveats import Kind
from hetsim.core.results.meanings import meaning_of
from hetsim.core.results.result import REPLAY, SIMULATION, Result
from hetsim.core.spec.model import Model
from hetsim.decisions.choosing.targets import Goal, Target, Trial
from hetsim.decisions.solving import SOLVERS, solve_quietly
from hetsim.models.cache.model import Cache
from hetsim.models.cache.replay import replay
from hetsim.models.cache.stack_distances import StackDistances
from hetsim.models.queues.model import Supermarket
from hetsim.passage.api import first_passage
from hetsim.sim.planning.settings import new_seed
from hetsim.sim.splitting.values import can_be_split
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError, work_budget
from hetsim.support.errors import (
    HetsimWarning,
    InputError,
    NotApplicableError,
    NoValueError,
    SolverError,
    UnstableError,
    located,
    unknown,
)
from hetsim.support.limits import MAX_REPLICAS
from hetsim.support.seeds import derived_seed

METHODS = (*SOLVERS, REPLAY)
SET_BY_THE_SEARCH = ("precision", "relative_precision")
"""The arguments of `simulate` that would fight the search for the length of its runs."""
STILL_SETTLING = {Kind.NOT_MIXED, Kind.DRIFTING, Kind.SHORT_WARMUP, Kind.SHORT_DURATION, Kind.CUT_SHORT}
"""The caveats of a run that has not reached its steady state."""
FIRST_PRECISION = 0.3
"""The relative precision of a first run by splitting. That tells apart rare values, which differ by large factors."""


class Step(NamedTuple):
    """The next solve.

    Attributes:
        position: The candidate's position in the list.
        run: 0 for the candidate's first solve, 1 for its second, and so on.
        length: None for the default, or a simulation's duration in steady state and its replicas over time.
        confidence: The level of a simulation's intervals.
        max_seconds: None, or the time at which the solve is cut short.
        split: Whether the run measures a rare value by splitting. The `length` of such a run, as of a first passage's,
            is the inverse square of its relative precision, with which its work grows.
    """

    position: int
    run: int
    length: float | None
    confidence: float
    max_seconds: float | None = None
    split: bool = False


@dataclass
class Candidates:
    """The candidates of a search, and how each is solved.

    Attributes:
        values: The candidates in order.
        build: Takes a candidate, and returns its model or its finished result.
        target: What a candidate must meet, or what is to be made best.
        method: The method's name. It becomes that of the results, if `build` returns results.
        times: The output times, or None for the steady state.
        seed: The seed from which every run's own seed follows.
        options: Further arguments of the method. With `until`, they are those of `first_passage`.
    """

    values: Sequence[Any]
    build: Callable[[Any], Any]
    target: Target | Goal
    method: str
    times: Array | None
    seed: int
    options: Mapping[str, Any]
    _built: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, build: Any, values: Any, target: Target | Goal, method: str, times: Any, seed: Any, options: dict[str, Any]
    ) -> "Candidates":
        """The candidates for the arguments of `search` or `best`. Raises an InputError if one is wrong."""
        if not callable(build):
            raise InputError(
                f"build = {checks.shown(build)}: give a function that takes a candidate and returns a model."
            )
        seed = new_seed() if seed is None else checks.whole("seed", seed)
        return cls(_in_order(values), build, target, method, checks.times(times), seed, options)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if self.method == REPLAY:
            if self.times is not None:
                raise InputError("A replay covers the whole trace, and has no times: leave times out.")
            if isinstance(requests := self.options.get("requests"), Iterator):  # it is read once for each candidate
                self.options = {**self.options, "requests": list(requests)}
            return
        if self.is_passage and (name := self.target.quantity.text) not in PASSAGE_FIGURES:
            raise unknown("figure of a first passage:", name, PASSAGE_FIGURES)
        if self.is_passage and self.times is not None and name == "mean_time":
            raise InputError("mean_time is that of the whole wait: leave times out, or ask for the probability.")
        solver = first_passage if self.is_passage else SOLVERS[self.method]
        known = [name for name in inspect.signature(solver).parameters if name not in ("model", "times")]
        for name in self.options:
            if name in SET_BY_THE_SEARCH:
                raise InputError(f"A search sets the lengths of its own runs: leave {name} out, or set max_seconds.")
            if name not in known:
                raise unknown(f"option of the method {self.method!r}:", name, known)

    def trial(self, step: Step, solve: Callable[[Step], Result]) -> Trial:
        """The trial for the result that `solve` gives.

        An unstable candidate fails. So does one that has no value or defeats its solver, but with a caveat.

        Raises:
            InputError: If the candidate's model is wrong, or the method does not apply to it.
        """
        candidate = self.values[step.position]
        with located(f"At the candidate {checks.shown(candidate)}"):
            try:
                trial = self.target.judge(step.position, candidate, result := solve(step))
                if trial.clear and not trial.meets and self._can_only_get_worse(trial, result):
                    trial = replace(trial, caveat=None)
            except UnstableError as error:
                trial = Trial(step.position, candidate, meets=False, unstable=str(error))
            except NoValueError as error:
                trial = Trial(step.position, candidate, meets=False, caveat=str(error))
            except SolverError as error:
                if isinstance(error, InputError | BudgetSpentError):
                    raise
                trial = Trial(step.position, candidate, meets=False, caveat=str(error))
        if self.method == SIMULATION and (step.split or self.is_passage):
            trial = replace(trial, length=step.length or FIRST_PRECISION**-2, split=True, rare=False)
        elif trial.rare:
            may_split = self.options.get("splitting") is not False
            name = self.target.quantity.text
            trial = replace(trial, rare=may_split and can_be_split(self.model(step.position), name))
        return replace(trial, runs=step.run + 1)

    @property
    def is_passage(self) -> bool:
        """Whether the target is a figure of a first passage."""
        return "until" in self.options

    @property
    def share_streams(self) -> bool:
        """Whether the candidates' r-th runs have common random numbers: for `best`, where it can pair the replicas."""
        keeps_replicas = self.times is None and self.target.quantity.share is None and not self.is_passage
        return isinstance(self.target, Goal) and keeps_replicas

    def simulation_options(self, step: Step) -> dict[str, Any]:
        """The arguments of `simulate` or `first_passage` for one run, which is independent of a candidate's others."""
        seed = derived_seed(self.seed, 0 if self.share_streams else step.position, step.run)
        options = {**self.options, "seed": seed, "confidence": step.confidence}
        if step.max_seconds is not None:
            options.setdefault("max_seconds", step.max_seconds)
        precision = step.length**-0.5 if step.length else FIRST_PRECISION
        if self.is_passage:
            return options | {"relative_precision": precision}
        options.setdefault("trajectories", 0)
        if step.split:
            options = {name: value for name, value in options.items() if name not in ("duration", "replicas")}
            return options | {"relative_precision": {self.target.quantity.text: precision}, "splitting": True}
        options.pop("score", None)
        if self.times is not None and (outcome_of := self.target.quantity.outcome_of(self.model(step.position))):
            given = options.get("outcomes") or []
            options["outcomes"] = [outcome_of, *([given] if isinstance(given, str) else given)]
        if step.length is not None and self.times is None:
            options["duration"] = step.length
        elif step.length is not None:
            options["replicas"] = min(math.ceil(step.length), MAX_REPLICAS)
        return options

    def model(self, position: int) -> Model:
        """A candidate's model. Raises an InputError if `build` returns anything else."""
        built = self._built_at(position)
        if not isinstance(built, Model):
            raise InputError(
                f"build returned {checks.shown(built)}: return the candidate's model, and the search will solve it."
            )
        return built

    def solve(self, step: Step) -> Result:
        """A candidate's result, computed here and now."""
        built = self._built_at(step.position)
        if isinstance(built, Result) and built.method != SIMULATION:
            self.method, self.times = built.method, built.times
            return built
        model = self.model(step.position)
        if self.method == REPLAY:
            return self._replayed(model)
        options = self.simulation_options(step) if self.method == SIMULATION else dict(self.options)
        if self.is_passage:
            return self._passage(model, self.values[step.position], options)
        if self.times is None:
            model.require_steady_state()
        self.target.quantity.require_in(model, self.times)
        if self.method == SIMULATION:
            return solve_quietly(SIMULATION, model, self.times, **options)
        with work_budget(math.inf, step.max_seconds or math.inf):
            return solve_quietly(self.method, model, self.times, **options)

    def _can_only_get_worse(self, trial: Trial, result: Result) -> bool:
        """Whether a trial's only fault is that its queues, which began empty, are still filling up.

        A longer run would only find more jobs. So a figure that should be low, and is too high already, surely fails.
        """
        if not isinstance(self.target, Target) or not self.target.below or trial.estimate is None:
            return False
        kinds = {caveat.kind for caveat in trial.estimate.caveats}
        if not kinds or not kinds <= STILL_SETTLING or result.info.get("start") != "initial state":
            return False
        model, name = self.model(trial.position), self.target.quantity.observable
        began_empty = isinstance(model, Supermarket) and not model.system(0).initial.any()
        return began_empty and meaning_of(name, model.meanings).better == "lower"

    def _passage(self, model: Model, candidate: Any, options: dict[str, Any]) -> Result:
        """A condition or a score may be a function of the candidate."""
        options = {name: value(candidate) if callable(value) else value for name, value in options.items()}
        with warnings.catch_warnings(action="ignore", category=HetsimWarning):  # the trial keeps the caveat
            return first_passage(model, times=self.times, method=self.method, **options).result

    def _built_at(self, position: int) -> Any:
        if position not in self._built:
            self._built[position] = self.build(self.values[position])
        return self._built[position]

    def _replayed(self, model: Model) -> Result:
        if not isinstance(model, Cache):
            raise NotApplicableError("method = 'replay' runs a trace through a cache: let build return a Cache.")
        if "requests" not in self.options:
            raise InputError("method = 'replay' needs the trace: give requests = its path, or its ids.")
        if model.policy == "lru" and len(model.lists) == 1:
            return self._stack_distances.result(model.lists[0])
        return replay(lists=model.lists, policy=model.policy, seed=self.seed, **self.options)

    @cached_property
    def _stack_distances(self) -> StackDistances:
        """One pass over the trace serves every size of one LRU list."""
        return StackDistances.of(**self.options)


def _in_order(candidates: Any) -> Sequence[Any]:
    """The candidates as a sequence. A range stays one, since it may be very long."""
    if isinstance(candidates, str | bytes | Set | Mapping) or not isinstance(candidates, Iterable):
        raise InputError(f"candidates = {checks.shown(candidates)}: give a list in order, such as range(30, 200).")
    if not isinstance(candidates, range):
        candidates = candidates.tolist() if hasattr(candidates, "tolist") else list(candidates)
    elif candidates[sys.maxsize :]:
        raise InputError(f"candidates = {candidates} is too long: end the range at a size that could be built.")
    if not len(candidates):
        raise InputError("candidates is empty: give at least one.")
    return candidates
