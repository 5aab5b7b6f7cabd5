"""What `first_passage` returns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import CubicSpline

from hetsim.core.results import display
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import Remedy
from hetsim.core.results.result import Result
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError, NoValueError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVE = "passage_curve"
"""The entry of `Result.details` that holds `Law.curve`."""


@dataclass(frozen=True, eq=False, repr=False)
class Passage(display.Displayed):
    """The law of the time until an event. `Passage(point["simulation"])` reads one from a study with `[passage]`.

    Attributes:
        result: The same answers as the observables "probability" and "mean_time" of a result.
    """

    result: Result

    def __post_init__(self) -> None:
        if not isinstance(self.result, Result) or CURVE not in self.result.details:
            raise InputError("This is no result of a first passage. Call first_passage, or give the study a [passage].")

    @property
    def probability(self) -> Estimate:
        """The chance of the event by each of the times or, with no times, ever. It must come before `unless` holds."""
        return self.result.observables["probability"]

    @property
    def mean_time(self) -> Estimate:
        """The mean time to the event, given that it happens. It is infinite if the event cannot happen."""
        if self.times is not None:
            raise NoValueError("The mean time needs the whole future. Call first_passage without times.")
        return self.result.observables["mean_time"]

    @property
    def times(self) -> Array | None:
        """The times that were asked for, if any."""
        return self.result.times

    @property
    def info(self) -> Mapping[str, Any]:
        """How the answer was reached: the seed, the thresholds and the factors, or the number of states."""
        return self.result.info

    @property
    def caveat(self) -> str | None:
        """None, or why not to trust the answer, and what to do about it."""
        return self.probability.caveat

    def quantile(self, p: float) -> Estimate:
        """The time by which the event has happened with chance p.

        Args:
            p: Between 0 and 1. With no times, the chance is that given that the event happens, as for `mean_time`.

        Returns:
            The time, with an interval if it was simulated.

        Raises:
            NoValueError: The chance is not reached within the times that were followed.
        """
        p, (times, *shares) = checks.fraction("p", p), self.result.details[CURVE]
        ever = 1.0 if self.times is not None else self.probability.value
        if "reason" in self.info:
            return Estimate(0.0 if shares[0][0] else np.inf)
        value = _inverse(times, shares[0] / (ever or 1), p, smooth=self.probability.low is None)
        if value == np.inf:
            raise NoValueError(
                f"By time {times[-1]:.4g} the chance is only {shares[0][-1] / (ever or 1):.3g}, and the law was "
                "followed no further. Give first_passage later times."
            )
        if self.probability.low is None:
            return Estimate(value)
        high, low = (_inverse(times, side / ever, p, smooth=False) for side in shares[1:])
        last = min(np.searchsorted(self.times, value), len(self.times) - 1) if self.times is not None else ()
        caveats = [own._replace(where=True) for own in self.probability.at(last).caveats]
        before = max(np.searchsorted(times, value) - 1, 0)
        if not shares[2][before] < 3 * shares[1][before]:  # as wide as an interval from a dozen hits
            remedy = Remedy(f"give times up to about {value:.3g}, which get runs of their own")
            caveats.append(Caveat(Kind.FEW_EVENTS, "few runs met the event that early", (remedy,)))
        estimate = Estimate(value, low, high).with_caveats(caveats)
        if estimate.caveat:
            warnings.warn(estimate.caveat, HetsimWarning, stacklevel=2)
        return estimate

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The chance of the event against time, on logarithmic scales, with its interval."""
        return display.plot(self, ax)

    def announced(self) -> "Passage":
        for message in filter(None, (self.caveat, *self.result.warnings)):
            warnings.warn(message, HetsimWarning, stacklevel=3)
        return self

    def __repr__(self) -> str:
        parts = [f"{name}={estimate!r}" for name, estimate in self.result.observables.items()]
        reason = [f"reason={self.info['reason']!r}"] if "reason" in self.info else []
        return f"Passage({self.info['until']!r}, {', '.join(parts + reason)})"


def _inverse(times: Array, shares: Array, p: float, smooth: bool) -> float:
    """The first time at which the shares reach p.

    The cumulative hazard is nearly a power of time, so logarithms serve.
    """
    after = int(np.searchsorted(np.maximum.accumulate(shares), p))
    if after == len(times):
        return np.inf
    near = np.arange(max(after - 3, 0), min(after + 3, len(times))) if smooth else np.array([max(after - 1, 0), after])
    near = near[(shares[near] > 0) & (shares[near] < 1) & (times[near] > 0)]
    hazards = np.log(-np.log1p(-np.append(shares[near], p)))
    if len(near) < 2 or not (np.diff(hazards[:-1]) > 0).all() or not hazards[0] <= hazards[-1] <= hazards[-2]:
        return float(np.interp(p, np.append(0, shares)[after : after + 2], np.append(0, times)[after : after + 2]))
    return float(np.exp(CubicSpline(hazards[:-1], np.log(times[near]))(hazards[-1])))
