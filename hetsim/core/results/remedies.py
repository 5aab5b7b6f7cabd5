"""What a user can do about a caveat, and the one step that merges a run's remedies and drops those that cannot work."""

import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, Context
from enum import StrEnum, auto
from typing import TYPE_CHECKING, NamedTuple

from scipy.special import comb

if TYPE_CHECKING:
    from hetsim.core.spec.model import Model

SURELY_SOLVABLE_STATES = 100_000
"""No exact solver refuses a chain of this size, and each takes some seconds at most."""


class Need(StrEnum):
    """What a remedy takes."""

    NOTHING = auto()
    EXACT_SOLVER = auto()
    """A model that is small enough to be solved exactly."""
    TIME = auto()
    """More computing time, which a run that met its cap on the time does not have."""


class Remedy(NamedTuple):
    """One thing to do about a caveat.

    Attributes:
        advice: An order in lower case. With `least`, it has a {} in the place of that number.
        needs: What it takes.
        least: The lowest value that a setting should get. Of remedies with the same advice, the highest is offered.
    """

    advice: str
    needs: Need = Need.NOTHING
    least: float | None = None

    def __str__(self) -> str:
        if self.least is None:
            return self.advice
        enough = Context(prec=3, rounding=ROUND_CEILING).create_decimal(f"{self.least:.12g}")
        return self.advice.format(f"{float(enough):.7g}")


USE_EXACT = Remedy("use the exact solver", Need.EXACT_SOLVER)
USE_SIMULATION = Remedy("use the simulation")
USE_FIRST_PASSAGE = Remedy("ask first_passage when it happens")
ASK_FOR_TIMES = Remedy("ask for times")
MORE_REPLICAS = Remedy("use more replicas", Need.TIME)
SIMULATE_LONGER = Remedy("simulate for longer", Need.TIME)
GIVE_A_SCORE = Remedy("give a score that rises as the event comes nearer")
MORE_POINTS = Remedy("sample more points")
_MORE_SECONDS = "raise max_seconds to {} or more"
_NO_CAP = "leave out max_seconds"


def at_least(setting: str, value: float) -> Remedy:
    """A longer simulation, through a setting such as "warmup", "duration" or "replicas"."""
    return Remedy(f"make {setting} {{}} or more", Need.TIME, float(value))


def more_seconds(seconds: float) -> Remedy:
    """The remedy of a run that max_seconds cut short. It takes the place of all the run's remedies that need time.

    `seconds` is infinite if nobody knows how long the run needs.
    """
    return Remedy(_MORE_SECONDS, Need.TIME, float(seconds)) if math.isfinite(seconds) else Remedy(_NO_CAP, Need.TIME)


def ask_precision(observable: str) -> Remedy:
    """The key that measures a rare value, by splitting if a plain run cannot."""
    return Remedy(f"set relative_precision = {{ {observable} = 0.1 }}", Need.TIME)


def merged(offers: Sequence[Sequence[Remedy]], model: "Model", steady: bool) -> list[tuple[Remedy, ...]]:
    """The remedies of each of a run's caveats, such that they agree with each other and work for this model."""
    highest: dict[str, Remedy] = {}
    for remedy in sorted((remedy for offer in offers for remedy in offer), key=lambda remedy: remedy.least or 0):
        highest[remedy.advice] = remedy
    past_the_cap = highest.get(_NO_CAP) or highest.get(_MORE_SECONDS)
    offers_exact = any(remedy.needs is Need.EXACT_SOLVER for remedy in highest.values())
    lacking = Need.EXACT_SOLVER if offers_exact and not _surely_solvable(model, steady) else None

    def in_force(remedy: Remedy) -> Remedy:
        return past_the_cap if past_the_cap and remedy.needs is Need.TIME else highest[remedy.advice]

    return [tuple(dict.fromkeys(in_force(own) for own in offer if own.needs is not lacking)) for offer in offers]


def shared(offers: Sequence[Sequence[Remedy]]) -> tuple[Remedy, ...]:
    """The remedies that cure all of several caveats, each at its highest. Failing any, those of the first."""
    by_advice = [{remedy.advice: remedy for remedy in offer} for offer in offers]
    common = [advice for advice in by_advice[0] if all(advice in own for own in by_advice)]
    highest = (max((own[advice] for own in by_advice), key=lambda remedy: remedy.least or 0) for advice in common)
    return tuple(highest) or tuple(offers[0])


def _surely_solvable(model: "Model", steady: bool) -> bool:
    """Whether a bound on the chain's states is low. It costs next to nothing, unlike the exact solver's own count."""
    if model.unbounded:
        return False
    if model.beyond_rules(steady):
        own = model.own_chain()
        return own is not None and own.log10_size <= math.log10(SURELY_SOLVABLE_STATES)
    system, _ = model.system().lumped()
    ways = comb(system.counts + system.states - 1, system.states - 1)  # to spread each class over the states
    return math.prod(ways.tolist()) <= SURELY_SOLVABLE_STATES


def alternatives(remedies: Iterable[Remedy]) -> str:
    """Such as "simulate for longer, or use the exact solver"."""
    return ", or ".join(map(str, remedies)).replace("simulation, or use the ", "simulation or the ")
