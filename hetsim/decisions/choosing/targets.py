"""A target on an observable, and what one candidate's result says about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import Result
from hetsim.support import checks
from hetsim.support.errors import InputError

ON_THE_BOUND = 1e-9
"""A solver's value within this share of the bound equals it but for rounding, and so meets the target."""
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
        value = "" if self.worst is None else f", {self.worst.value:.6g}"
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
            value = np.where(abs(value - self.bound) <= ON_THE_BOUND * abs(self.bound), self.bound, value)
        defined = ~np.isnan(value)  # a percentile has no value at a time when no job arrives
        if not defined.any():
            return Trial(position, candidate, False, caveat=f"{self.quantity.text} has no value.")
        low, high = (value if end is None else np.atleast_1d(end) for end in (estimate.low, estimate.high))
        best_case, worst_case = (low, high) if self.below else (high, low)
        surely_fails = self.excess(best_case) > 0
        meets = bool((self.excess(value[defined]) <= 0).all())
        clear = bool((self.excess(worst_case[defined]) <= 0).all() if meets else surely_fails.any())

        marked = np.broadcast_to(False if estimate.marked is None else estimate.marked, value.shape)
        if meets and self.below and result.caveat is None and len(value) > 1:
            marked = marked & (abs(value) >= FAR_TAIL * np.nanmax(abs(value)))
        failing = surely_fails if clear else self.excess(value) > 0
        in_doubt = marked.any() if meets else marked[failing].all()  # one sound failure is enough
        caveat = estimate.caveat if in_doubt else None
        if caveat is None and not clear and estimate.observed is not None and not np.any(estimate.observed):
            caveat = f"{self.quantity.text} never changed in the simulation."

        extreme = np.nanmax if self.below else np.nanmin
        interval = () if estimate.low is None else (extreme(low), extreme(high))
        diagnostics = Diagnostics.of(result.info)
        return Trial(
            position,
            candidate,
            meets,
            estimate,
            Estimate(extreme(value), *interval),
            clear,
            caveat,
            length=float((diagnostics.duration or 0) if result.times is None else diagnostics.replicas),
            seconds=result.seconds,
        )
