"""Reasons not to trust a number, as records, and the one sentence that reports them to a user."""

import re
from collections.abc import Iterable, Sequence
from enum import StrEnum, auto
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.results.digits import digits_apart
from hetsim.core.results.remedies import Remedy, alternatives, shared
from hetsim.support.arrays import Array

STATED_ERROR = 0.2
"""An approximation with no caveat is meant to be within this share of the true mean and standard deviation."""
MAX_RANGES = 4
"""More ranges of entries or times than this would crowd out the caveat itself, so only their extent is given."""


class Kind(StrEnum):
    """What sort of thing may be wrong. Code decides by the kind, never by the words. Result files store these names."""

    # Simulation
    FEW_EVENTS = auto()
    NEVER_SEEN = auto()
    UNMOVED = auto()
    NOT_MIXED = auto()
    DRIFTING = auto()
    SHORT_WARMUP = auto()
    SHORT_DURATION = auto()
    PRECISION_MISSED = auto()
    CUT_SHORT = auto()
    NO_CONTROL = auto()
    # First passage and splitting
    POOR_SCORE = auto()
    UNSETTLED_HAZARD = auto()
    # The chain itself
    DIES_OUT = auto()
    METASTABLE = auto()
    UNSTABLE = auto()
    NO_VALUE = auto()
    # Approximations
    FLUCTUATIONS = auto()
    RUNAWAY = auto()
    ESCAPE = auto()
    UNFELT = auto()
    SPARSE_NETWORK = auto()
    CAPPED_RATE = auto()
    NEGATIVE = auto()
    TRUNCATED = auto()
    UNRESOLVED = auto()
    CONTINUUM = auto()
    UNCHECKED = auto()
    # Decisions, fits and samples
    KINK = auto()
    NOISE = auto()
    POOR_FIT = auto()
    FEW_POINTS = auto()
    FEW_TIMES = auto()
    OTHER = auto()


class Caveat(NamedTuple):
    """One reason not to trust some numbers.

    Attributes:
        kind: What sort of thing may be wrong.
        cause: The same in words: a clause in lower case, with no full stop.
        remedies: What the user can do about it. Each is enough by itself, and the best comes first.
        where: Marks the entries that it is about. A caveat about a whole result marks times, or is just True.
        place: `where` in words, such as "entries 5 to 8, at time 2". `with_caveats` fills it in.
    """

    kind: Kind
    cause: str
    remedies: tuple[Remedy, ...] = ()
    where: Any = True
    place: str = ""


def sentence(caveats: Sequence[Caveat]) -> str:
    """Each caveat's cause, place and remedies. Neighbours with the same remedies give them once."""
    clauses = []
    for remedies, alike in groupby(caveats, lambda caveat: caveat.remedies):
        causes = "; ".join(at_place(caveat.cause, caveat.place) for caveat in alike)
        clauses.append(f"{causes}: {alternatives(remedies)}" if remedies else causes)
    text = "; ".join(clauses)
    starts_with_an_argument = re.match(r"\w*_|\w+ =", text)
    return f"{text if starts_with_an_argument else text[0].upper() + text[1:]}."


def at_place(subject: str, place: str) -> str:
    """Such as "queue_tail (entries 5 to 8)"."""
    return f"{subject} ({place})" if place else subject


def by_remedy(caveats: Iterable[Caveat]) -> list[list[Caveat]]:
    """The caveats in groups that one remedy cures, each left with the remedies that cure its whole group."""
    groups: dict[object, list[Caveat]] = {}
    for caveat in caveats:
        groups.setdefault(caveat.remedies[:1] or caveat.cause, []).append(caveat)
    cures = [shared([caveat.remedies for caveat in group]) for group in groups.values()]
    return [[caveat._replace(remedies=cure) for caveat in group] for group, cure in zip(groups.values(), cures)]


def placed(caveats: Iterable[Caveat], shape: tuple[int, ...], times: Array | None) -> tuple[Caveat, ...]:
    """The caveats of an estimate, each with a `where` of this shape and with its `place`.

    A caveat is left out if earlier ones already mark all of its entries. Those with one cause become one.
    """
    marked, kept = np.zeros(shape, bool), dict[str, Caveat]()
    for caveat in caveats:
        where = np.asarray(caveat.where)
        if not where.any():
            continue
        where = np.broadcast_to(where.reshape(where.shape + (1,) * (len(shape) - where.ndim)), shape)
        if (where & ~marked).any():
            marked |= where
            where = where | kept[caveat.cause].where if caveat.cause in kept else where
            kept[caveat.cause] = caveat._replace(where=where, place=place(where, times))
    return tuple(kept.values())


def place(where: Array, times: Array | None) -> str:
    """Such as 'entries 5 to 8, at time 2'. Empty for a single number."""
    parts = []
    if where.ndim > (times is not None):
        entries: Any = where.reshape(-1, where.shape[-1]).any(axis=0)
        parts.append("all entries" if entries.all() else _ranges(entries, np.arange(len(entries)), "entry", "entries"))
    if where.ndim and times is not None:
        parts.append("at " + _ranges(where.reshape(len(times), -1).any(axis=1), times, "time", "times"))
    return ", ".join(parts)


def _ranges(chosen: Any, names: Array, singular: str, plural: str) -> str:
    """Such as 'entries 0, 5 to 8'."""
    starts, stops = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).T
    style = f".{digits_apart(names, least=6)}g"
    if len(starts) > MAX_RANGES:
        return f"{chosen.sum():,} {plural} from {names[starts[0]]:{style}} to {names[stops[-1] - 1]:{style}}"
    runs = [f"{names[a]:{style}}" + (f" to {names[b - 1]:{style}}" if b - a > 1 else "") for a, b in zip(starts, stops)]
    return f"{singular if chosen.sum() == 1 else plural} {', '.join(runs)}"
