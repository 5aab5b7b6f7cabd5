"""The public entry to first passages, and the steps that a study shares with it."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.conditions.condition import formula_of
from hetsim.core.conditions.event import MEANINGS, Event, Law
from hetsim.core.conditions.variables import first_layout
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import CONFIDENCE
from hetsim.core.results.result import SIMULATION, Result
from hetsim.core.spec.model import Model, as_model
from hetsim.exact import passage as exact
from hetsim.exact.planning import quick_look
from hetsim.exact.stopped import stopped_chain
from hetsim.passage.result import CURVE, Passage
from hetsim.sim.planning.settings import DEFAULT_CAP_SECONDS, new_seed
from hetsim.sim.replicas.workers import Workers, hire
from hetsim.sim.splitting import passage_law
from hetsim.sim.splitting.stages import Aim, settling_time
from hetsim.sim.splitting.tasks import Tasks
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread
from hetsim.support.clock import work_clock
from hetsim.support.errors import InputError, NotApplicableError, TooLargeError, unknown
from hetsim.support.progress import watched

METHODS = (SIMULATION, "exact")


def first_passage(
    model: Model,
    until: str,
    times: ArrayLike | None = None,
    *,
    unless: str | None = None,
    method: str = SIMULATION,
    score: str | None = None,
    relative_precision: float | None = None,
    confidence: float = CONFIDENCE,
    seed: int | None = None,
    max_seconds: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Passage:
    """The time from the model's initial state until a condition first holds, however rare that is.

    A condition compares formulas of the model's observables, of the numbers of objects in its states and of its
    parameters. It may use `and`, `or` and brackets, and is tested after every jump.

    Args:
        model: The model.
        until: The condition, such as "down >= 5".
        times: The times by which to give the chance. Without them, the chance that it ever happens and the mean time.
        unless: A condition that ends the wait if it holds first, such as "down == 0".
        method: "simulation", which splits the runs by itself if the event is rare, or "exact". The other arguments
            are for the simulation.
        score: A formula that rises as the event comes nearer. By default it is taken from the condition.
        relative_precision: The half-width to reach, as a share of the answer: 0.1 by default. With times, it holds at
            the last of them.
        confidence: The level of the intervals.
        seed: The seed of all random numbers. If it is not given, one is drawn and kept in `info["seed"]`.
        max_seconds: A cap on the time taken. By default a minute, or an hour if a precision is given.
        workers: The number of tasks to run at once. The answer is the same to the bit for any number.
        executor: Where to run the tasks. By default, on threads.
        progress: Whether to show a bar on standard error. By default, it is shown if that is a terminal.

    Returns:
        The `probability`, the `mean_time` and any `quantile`. A `caveat` is also issued as a `HetsimWarning`.

    Raises:
        InputError: An argument is wrong. For a condition, the message points at the place.
        NotApplicableError: The method cannot follow this model or this condition.
        TooLargeError: The exact solver would have to list too many states.

    Example:
        >>> import hetsim
        >>> queue = hetsim.Supermarket([2.0], arrival_rate=1.0, buffer=30)
        >>> full = hetsim.first_passage(queue, "longest_queue >= 30", method="exact")
        >>> print(f"{full.mean_time.value:.4g}")
        2.147e+09
    """
    if method not in METHODS:
        raise unknown("method of first_passage", method, METHODS)
    options = {"score": score, "relative_precision": relative_precision, "seed": seed, "max_seconds": max_seconds}
    asked = Asked.of(as_model(model), until, times, unless=unless, confidence=confidence, **options)
    cap = "" if max_seconds or method == "exact" else f"It ends after max_seconds, here {asked.cap:g}."
    with hire(workers, executor) as crew, watched("The first passage", progress, cap=cap):
        result = asked.exactly() if method == "exact" else asked.by_simulation(asked.tasks(crew))
    return Passage(result).announced()


@dataclass(frozen=True, eq=False)
class Asked:
    """The arguments of `first_passage`, checked and with the defaults filled in."""

    model: Model
    event: Event
    times: Array | None
    score: str | None
    precision: float
    confidence: float
    seed: int
    cap: float

    @classmethod
    def of(
        cls,
        model: Model,
        until: Any,
        times: Any = None,
        *,
        unless: Any = None,
        score: Any = None,
        relative_precision: Any = None,
        confidence: Any = CONFIDENCE,
        seed: Any = None,
        max_seconds: Any = None,
    ) -> "Asked":
        if until is None:
            raise InputError('until = None: give a condition, such as "down >= 5".')
        event = Event(until, unless)
        variables, *_ = event.on(model, model.system(first_layout(model)))
        if score is not None:
            formula_of("score", score, variables)
        if (
            relative_precision is not None
            and not checks.number("relative_precision", relative_precision, positive=True) < 1
        ):
            raise InputError(f"relative_precision = {relative_precision}: give a share below 1, such as 0.1 for ±10%.")
        cap = 60.0 if relative_precision is None else DEFAULT_CAP_SECONDS
        return cls(
            model=model,
            event=event,
            times=checks.times([times] if isinstance(times, Real) else times),
            score=score,
            precision=0.1 if relative_precision is None else float(relative_precision),
            confidence=checks.fraction("confidence", confidence),
            seed=new_seed() if seed is None else checks.whole("seed", seed),
            cap=cap if max_seconds is None else checks.number("max_seconds", max_seconds, positive=True),
        )

    def tasks(self, workers: Workers, saved: Any = None, save: Callable[[bool], None] = lambda _: None) -> Tasks:
        return Tasks(workers, self.seed, self.cap, saved, save)

    def exactly(self) -> Result:
        began = work_clock()
        with one_blas_thread():
            law = self._plain_answer() or exact.solve(self.model, self.event, self.times)
        return self._result("exact", law, work_clock() - began)

    def by_simulation(self, tasks: Tasks) -> Result:
        began = work_clock()
        with one_blas_thread():
            if (law := self._plain_answer()) is None:
                aim = Aim(tasks, self.precision, self.confidence, settling_time(self.model))
                law = passage_law.solve(self.model, self.event, self.times, self.score, aim)
                law = law if np.any(law.probability.value) else self._proof_of_never() or law
        if "reason" in law.info:
            law = Law(_without_error(law.probability), law.mean_time and _without_error(law.mean_time), *law[2:])
        law = law._replace(info={"seed": self.seed, "confidence": self.confidence} | law.info)
        return self._result(SIMULATION, law, tasks.seconds + work_clock() - began)

    def _plain_answer(self) -> Law | None:
        """The law if the event holds at the start, or if a glance shows that it cannot happen."""
        variables, until, unless = self.event.on(self.model, self.model.system(first_layout(self.model)))
        start = variables.at_start()
        if until.holds(start):
            return Law.certain(True, self.times, "The condition holds at the start")
        if unless.holds(start):
            return Law.certain(False, self.times, f"{self.event.unless} holds at the start")
        if self.times is not None and self.times[-1] == 0:
            return Law.certain(False, self.times, "The condition does not hold at the start")
        if not until.can_hold(variables):
            return Law.certain(False, self.times, exact.UNREACHED)
        return None

    def _proof_of_never(self) -> Law | None:
        """The plain answer, if the chain before the event is small enough to show that it never comes."""
        with suppress(TooLargeError, NotApplicableError):
            if not stopped_chain(self.model, self.event, 0.0, quick_look(self.model.n)).hit.any():
                return Law.certain(False, self.times, exact.UNREACHED)
        return None

    def _result(self, method: str, law: Law, seconds: float) -> Result:
        """A result with no objects, so that campaigns store, compare and search it as any other."""
        estimates = {"probability": law.probability} | ({"mean_time": law.mean_time} if law.mean_time else {})
        event = {key: text for key, text in self.event._asdict().items() if text is not None}
        shape = (0, len(self.model.states)) if self.times is None else (len(self.times), 0, len(self.model.states))
        result = Result(
            method, np.zeros(shape), self.model.states, estimates, self.times,
            seconds=seconds, info=event | law.info, details={CURVE: law.curve}, meanings=MEANINGS, n=self.model.n,
        )  # fmt: skip
        return result.with_caveats(self.model, [], {name: own.caveats for name, own in estimates.items()}, law.notes)


def _without_error(plain: Estimate) -> Estimate:
    """A plain answer in the form of a simulated one."""
    return replace(plain, low=plain.value, high=plain.value, standard_error=np.zeros_like(plain.value)[()])
