"""What a simulation is asked to do, checked before any work."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from hetsim.core.conditions.condition import formula_of
from hetsim.core.conditions.variables import Variables, first_layout
from hetsim.core.results.intervals import CONFIDENCE
from hetsim.core.spec.model import Model
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, NotApplicableError, unknown
from hetsim.support.limits import MAX_OBJECTS, MAX_REPLICAS, require_at_most

METHODS = ("thinning", "sum trees", "head counts")
ENGINES = ("auto", "tuned", "general", *METHODS)
STEADY_REPLICAS = 32
"""Enough for Student's t to be near 2, and few enough that the replicas' warm-ups are a small part of the work."""
TRANSIENT_REPLICAS = 1_000
"""This gives any probability to within 0.03, even without the control variate."""
DEFAULT_CAP_SECONDS = 3_600.0
"""A precision can be out of reach by any factor, so a run to a precision ends after an hour."""


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `simulate`, checked and with the defaults filled in.

    Attributes:
        seed: The one that was given, or else a fresh one.
        engine: "tuned" if the model's own kernel may run, and else "general".
        asked_engine: The argument `engine` as it was given.
        trajectories: The most replicas whose states are kept.
    """

    times: Array | None
    duration: float | None = None
    warmup: float | None = None
    replicas: int = STEADY_REPLICAS
    seed: int = 0
    confidence: float = CONFIDENCE
    control: bool = True
    precision: dict[str, float] = field(default_factory=dict)
    relative_precision: dict[str, float] = field(default_factory=dict)
    max_seconds: float | None = None
    engine: str = "auto"
    trajectories: int = 10
    events: bool = False
    asked_engine: str = "auto"
    outcomes: tuple[str, ...] = ()
    splitting: bool | str = "auto"
    score: str | None = None

    @classmethod
    def of(cls, model: Model, times: Any = None, *, replicas: Any = None, seed: Any = None, **options: Any) -> Self:
        """The settings for these arguments of `simulate`.

        Raises:
            InputError: An argument is wrong, or the model has no steady state.
            NotApplicableError: The engine cannot run this model.
        """
        given, steady = cls(checks.times(times), **options), times is None
        duration, warmup, trajectories, cap = given.duration, given.warmup, given.trajectories, given.max_seconds
        if steady:
            model.require_steady_state()
        elif duration is not None or warmup is not None:
            raise InputError("duration and warmup are for the steady state: leave them out, or leave out times.")
        if duration is not None and given.has_targets:
            raise InputError(f"duration = {duration} and a precision both set the run's length: give one of them.")
        if replicas is None:
            replicas = STEADY_REPLICAS if steady else TRANSIENT_REPLICAS
        replicas = checks.whole("replicas", replicas, least=1)
        require_at_most("replicas", replicas, MAX_REPLICAS)
        if isinstance(trajectories, str):
            if trajectories != "all":
                raise InputError(f"trajectories = {trajectories!r}: give a number of replicas, or 'all'.")
            trajectories = MAX_REPLICAS
        if (events := checks.flag("events", given.events)) and trajectories == 0:
            raise InputError("events logs the replicas whose trajectories are kept: set trajectories to 1 or more.")
        if events and model.n > MAX_OBJECTS:
            raise InputError(f"events logs single objects, of which it follows {MAX_OBJECTS:,} at most: leave it out.")
        _check_splitting(model, given.splitting, given.score, given.relative_precision)
        return replace(
            given,
            duration=None if duration is None else checks.number("duration", duration, positive=True),
            warmup=None if warmup is None else checks.number("warmup", warmup),
            replicas=replicas,
            seed=new_seed() if seed is None else checks.whole("seed", seed),
            confidence=checks.fraction("confidence", given.confidence),
            control=checks.flag("control", given.control),
            precision=_targets("precision", given.precision, model, steady),
            relative_precision=_targets("relative_precision", given.relative_precision, model, steady),
            max_seconds=None if cap is None else checks.number("max_seconds", cap, positive=True),
            engine=_engine(given.engine, model),
            trajectories=checks.whole("trajectories", trajectories),
            events=bool(events),
            asked_engine=given.engine,
            outcomes=_outcomes(given.outcomes, model, steady),
        )

    @property
    def has_targets(self) -> bool:
        """Whether a precision was asked for."""
        return bool(self.precision or self.relative_precision)

    @property
    def cap(self) -> float:
        """Seconds after which the run ends with what it has."""
        return self.max_seconds or (DEFAULT_CAP_SECONDS if self.has_targets else float("inf"))

    @property
    def method(self) -> str:
        """The method of the general engine that was asked for, or "auto"."""
        return self.asked_engine if self.asked_engine in METHODS else "auto"

    @property
    def timed(self) -> bool:
        """Whether the times of the jumps matter."""
        return self.times is not None or self.events

    @property
    def end(self) -> float:
        """The last output time, or 0 in steady state."""
        return 0.0 if self.times is None else float(self.times[-1])

    def identity(self) -> dict[str, Any]:
        """What decides a run's law and length, but for its times. A released campaign's keys depend on these names."""
        # Settings that came after the first release count only where they are set.
        counts = {"times": False, "asked_engine": self.method != "auto", "outcomes": bool(self.outcomes)}
        counts |= {"splitting": self.splitting != "auto", "score": self.score is not None}
        return {name: value for name, value in vars(self).items() if counts.get(name, True)}


def new_seed() -> int:
    """A fresh seed, small enough for any JSON reader to keep whole."""
    return secrets.randbits(53)


def _targets(name: str, given: Any, model: Model, steady: bool) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"{name} = {checks.shown(given)}: map observables to half-widths, as in {{'miss_ratio': 1e-5}}."
        )
    known = [*model.system().observables, *(model.ratios if steady else ()), *model.counted_observables]
    known.append("probabilities")
    for key in given or {}:
        if key not in known:
            raise unknown(f"observable in {name}:", key, known)
    return {key: checks.number(f"{name}[{key!r}]", value, positive=True) for key, value in (given or {}).items()}


def _check_splitting(model: Model, splitting: Any, score: Any, relative_precision: Any) -> None:
    if not isinstance(splitting, bool) and splitting != "auto":
        raise InputError(f"splitting = {checks.shown(splitting)}: give True, False or 'auto'.")
    if (splitting is True or score is not None) and not relative_precision:
        raise InputError("Splitting measures the observables in relative_precision: name one, as in {'loss': 0.1}.")
    if score is not None:
        formula_of("score", score, Variables(model, model.system(first_layout(model))))


def _outcomes(given: Any, model: Model, steady: bool) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given or ()
    if not isinstance(names, list | tuple):
        raise InputError(f"outcomes = {checks.shown(given)}: give a list of observables, such as ['prevalence'].")
    if names and steady:
        raise InputError("outcomes are what happened in each run over time: give times, or leave outcomes out.")
    for name in names:
        if str(name) not in model.system().observables:
            raise unknown("observable in outcomes:", name, model.system().observables)
    return tuple(dict.fromkeys([*names, *model.totals]))


def _engine(engine: Any, model: Model) -> str:
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    if engine == "head counts" and model.counts is None:
        raise NotApplicableError("engine = 'head counts' is for a model with classes (counts): use 'auto'.")
    if engine in ("general", *METHODS):
        if reason := model.beyond_rules(False):
            raise NotApplicableError(f"{reason}, so engine = {engine!r} cannot run it: use 'auto'.")
        return "general"
    if model.kernel() is not None:
        for name, flow in model.totals.items():
            if not isinstance(flow.rule, str):
                raise NotApplicableError(
                    f"Observable {name!r}: this model's kernel counts rules by name. Give the Flow its rule's name."
                )
        return "tuned"
    if engine == "tuned":
        raise NotApplicableError(
            "engine = 'tuned' needs a model with a kernel of its own, and this has none: use 'auto'."
        )
    return "general"
