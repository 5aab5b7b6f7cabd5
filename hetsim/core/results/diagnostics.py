"""The entries of a result's `info` that verdicts and intervals depend on, with names and types."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple


class Diagnostics(NamedTuple):
    """A typed view of `Result.info`. The defaults describe a method with no statistical error.

    `info` is an open mapping, which result files store as it is. Code that decides anything from a finished result
    reads this view, so that a key which another method or an older file lacks has its meaning in one place.

    Attributes:
        mixed: False if a steady-state simulation failed its checks of convergence.
        before_extinction: True if an approximation gives the quasi-stationary state of a chain that dies out.
        confidence: The level of a simulation's intervals.
        degrees_of_freedom: Those of Student's t in a simulation's intervals.
        replicas: The number of independent runs.
        seed: A simulation's seed.
        duration, warmup: The model time that each replica of a steady-state run measured, and discarded before that.
        relaxation_time: The time in which the chain forgets its state, as a steady-state run estimated it.
        until, unless: The conditions of a first passage.
        reason: Why a first passage has a plain answer, such as that its event cannot happen.
        splitting: The observables that a simulation measured by splitting.
    """

    mixed: bool = True
    before_extinction: bool = False
    confidence: float = 1.0
    degrees_of_freedom: int = 0
    replicas: int = 0
    seed: int | None = None
    duration: float | None = None
    warmup: float | None = None
    relaxation_time: float | None = None
    until: str | None = None
    unless: str | None = None
    reason: str | None = None
    splitting: Collection[str] = ()

    def is_relative(self, observable: str) -> bool:
        """Whether this run measures an observable to a share of its own value, however small that is."""
        return self.until is not None or observable.partition("[")[0] in self.splitting

    @property
    def freedom(self) -> int:
        """The degrees of freedom, also of a run that does not state them."""
        return self.degrees_of_freedom or self.replicas - 1

    @classmethod
    def of(cls, info: Mapping[str, Any]) -> "Diagnostics":
        """The diagnostics in the `info` of a result by any method, from a file of any format."""
        return cls(**{name: info[name] for name in cls._fields if name in info})
