"""A target on an observable, and what one candidate's result says about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hetsim.core.compiled.functions import CANCELS
from hetsim.core.results.caveats import Kind
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import Result
from hetsim.support import checks
from hetsim.support.errors import InputError

ON_THE_BOUND = 1e-9
"""A solver's value within this share of the bound equals it but for rounding, and so meets the target. For a bound
near 1, such as a hit ratio, it is a share of the distance from 1."""
FAR_TAIL = 0.01
"""A curve that starts from an empty system is at first too small to measure, and is marked there. Where it is below
this share of its peak, such a mark says nothing about whether the curve stays under a bound."""


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """What a search knows of one candidate, from its latest solve.

    Attributes:
        position: The candidate's position in the list.
        candidate: The candidate itself.
        meets: Whether the estimate meets the target.
        estimate: The observable. It is None for a candidate that is unstable, or that could not be solved.
        worst: The observable at the time when it is worst for the target. In steady state, it is the estimate.
        clear: Whether the estimate's interval lies on one side of the target. An estimate with no interval is clear.
        caveat: None, or why not to trust `meets`.
        unstable: None, or why the candidate has no steady state.
        runs: The number of times that the candidate was solved or simulated.
        length: The last simulation's duration in steady state, or its replicas over time. It is 0 for other methods.
        seconds: The computing time of the last solve.
        cut: Whether the last simulation was cut short by a cap on its time.
        rare: Whether the last simulation saw few events, and was too short to see a value as small as the bound.
        split: Whether its length is in the unit of a split run; see `Step`.
    """

    position: int
    candidate: Any
    meets: bool
    estimate: Estimate | None = None
    worst: Estimate | None = None
    clear: bool = True
    caveat: str | None = None
    unstable: str | None = None
    runs: int = 1
    length: float = 0.0
    seconds: float = 0.0
    cut: bool = False
    rare: bool = False
    split: bool = False

    @classmethod
    def of(cls, position: int, candidate: Any, result: Result, **findings: Any) -> "Trial":
        """A trial with these findings, and with the length and the time of the result that they come from."""
        run = Diagnostics.of(result.info)
        length = float((run.duration or 0) if result.times is None else run.replicas)
        cut = any(own.kind is Kind.CUT_SHORT for own in (*result.caveats, *result.notes))
        return cls(position, candidate, length=length, seconds=result.seconds, cut=cut, **findings)

    @property
    def over_time(self) -> bool:
        """Whether the estimate has an entry for each output time."""
        return self.estimate is not None and bool(np.ndim(self.estimate.value))

    @property
    def sure(self) -> bool:
        """Whether this trial may settle an answer."""
        return self.clear and self.caveat is None

    @property
    def verdict(self) -> str:
        """The outcome in a word or two."""
        if self.unstable:
            return "unstable"
        if self.estimate is None:
            return "not solved"
        if not self.clear and self.caveat is None:
            return "too close to call"
        return ("meets" if self.meets else "fails") + ", with a caveat" * (self.caveat is not None)

    def __repr__(self) -> str:
        value = "" if self.worst is None else f", {self.worst.value:.8g}"
        return f"<Trial of {self.candidate!r}: {self.verdict}{value}>"


@dataclass(frozen=True)
class Target:
    """The `quantity` must be at most `bound` if `below` is true, and otherwise at least `bound`."""

    quantity: Quantity
    bound: float
    below: bool

    @classmethod
    def of(cls, observable: Any, below: Any = None, above: Any = None) -> "Target":
        """The target for the arguments of `search`. Raises an InputError unless exactly one bound is a number."""
        if (below is None) == (above is None):
            raise InputError("A target has one bound: give either below or above, as in below = 0.5.")
        name, given = ("below", below) if above is None else ("above", above)
        if isinstance(given, bool | str) or (bound := checks.numbers(name, given, signed=True)).ndim:
            raise InputError(f"{name} = {checks.shown(given)}: give one number.")
        return cls(Quantity.named(observable), float(bound), below=above is None)

    def __str__(self) -> str:
        return f"{self.quantity.text} {'at most' if self.below else 'at least'} {self.bound:g}"

    def excess(self, value: Any) -> Any:
        """How far a value lies on the wrong side of the bound. A value that meets the target has 0 or less."""
        return value - self.bound if self.below else self.bound - value

    def judge(self, position: int, candidate: Any, result: Result) -> Trial:
        """The trial that a candidate's result makes. Over time, the target must hold at every output time."""
        estimate = self.quantity.estimate(result)
        value = np.atleast_1d(estimate.value)
        if estimate.low is None:
            slack = ON_THE_BOUND * min(abs(self.bound), abs(1 - self.bound)) + CANCELS * abs(self.bound)
            value = np.where(abs(value - self.bound) <= slack, self.bound, value)
        defined = ~np.isnan(value)  # a percentile has no value at a time when no job arrives
        if not defined.any():
            return Trial(position, candidate, False, caveat=f"{self.quantity.text} has no value.")
        low, high = (value if end is None else np.atleast_1d(end) for end in (estimate.low, estimate.high))
        best_case, worst_case = (low, high) if self.below else (high, low)
        surely_fails = self.excess(best_case) > 0
        meets = bool((self.excess(value[defined]) <= 0).all())
        clear = bool((self.excess(worst_case[defined]) <= 0).all() if meets else surely_fails.any())

        marked = _marks(estimate, result, meets and self.below)
        failing = surely_fails if clear else self.excess(value) > 0
        in_doubt = marked.any() if meets else marked[failing].all()  # one sound failure is enough
        caveat = estimate.caveat if in_doubt else None
        if caveat is None and not clear and estimate.observed is not None and not np.any(estimate.observed):
            caveat = f"{self.quantity.text} never changed in the simulation."

        extreme = np.nanmax if self.below else np.nanmin
        interval = () if estimate.low is None else (extreme(low), extreme(high))
        worst = Estimate(extreme(value), *interval)
        findings = {"meets": meets, "estimate": estimate, "worst": worst, "clear": clear, "caveat": caveat}
        return Trial.of(position, candidate, result, **findings, rare=bool(caveat) and self._is_rare(estimate, result))

    def _is_rare(self, estimate: Estimate, result: Result) -> bool:
        """A run looks at the chain afresh once in each replica over time, or in each relaxation time."""
        run = Diagnostics.of(result.info)
        looks = run.replicas * (run.duration or 1) / (run.relaxation_time or run.duration or 1)
        saw_few = any(caveat.kind in (Kind.FEW_EVENTS, Kind.NEVER_SEEN) for caveat in estimate.caveats)
        return saw_few and 0 < self.bound * looks < 1


@dataclass(frozen=True)
class Goal:
    """The `quantity` is to be as low as it can if `below` is true, and otherwise as high."""

    quantity: Quantity
    below: bool

    @classmethod
    def of(cls, minimize: Any = None, maximize: Any = None) -> "Goal":
        """The goal for the arguments of `best`. Raises an InputError unless exactly one names an observable."""
        if {type(minimize), type(maximize)} != {str, type(None)}:
            raise InputError('Name an observable in either minimize or maximize, as in minimize = "miss_ratio".')
        return cls(Quantity.named(maximize if minimize is None else minimize), below=maximize is None)

    def __str__(self) -> str:
        return f"the {'lowest' if self.below else 'highest'} {self.quantity.text}"

    def judge(self, position: int, candidate: Any, result: Result) -> Trial:
        """A candidate's estimate, with any caveat that bears on its worst value. Only the others tell if it is best."""
        estimate = self.quantity.estimate(result)
        if np.isnan(estimate.value).all():
            return Trial(position, candidate, False, caveat=f"{self.quantity.text} has no value.")
        in_doubt = _marks(estimate, result, self.below).any()
        caveat = estimate.caveat if in_doubt else None
        return Trial.of(position, candidate, result, meets=False, estimate=estimate, caveat=caveat)


def _marks(estimate: Estimate, result: Result, of_the_peak: bool) -> Any:
    """Whether each time's value is marked. For a question about the peak, marks in the FAR_TAIL are left out."""
    size = np.atleast_1d(abs(estimate.value))
    marked = np.broadcast_to(False if estimate.marked is None else estimate.marked, size.shape)
    return marked & (size >= FAR_TAIL * np.nanmax(size)) if of_the_peak and result.caveat is None else marked
