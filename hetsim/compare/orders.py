"""Orders of convergence: the p in error ~ n^-p, fitted to a sweep over the number of objects n."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hetsim.compare.comparison import MEAN_ABSOLUTE_NORMAL, Comparison, Error
from hetsim.core.results import intervals, remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import Remedy
from hetsim.core.results.result import APPROXIMATIONS
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown

THEORY = {"mean_field": 1, "refined": 2}
"""The orders that Allmeier and Gast prove. A homogeneous baseline has none, since it describes another model."""
CLEAR_OF_NOISE = 3
"""An error counts if it is this many times the simulation's own. Noise adds to an error about in quadrature, so it
then inflates the error by 6% at most."""
SLACK = 0.1
"""How far below the theory's order an interval may end. Higher-order terms shift a slope this much at small n."""


class Measurement(NamedTuple):
    """One method's error at one point, which has `size` objects and these swept values."""

    size: int
    parameters: dict[str, Any]
    error: Error

    @property
    def is_clear(self) -> bool:
        """Whether the error stands out from the simulation's noise and from the solvers' rounding."""
        return self.error.value > max(CLEAR_OF_NOISE * (self.error.noise or 0), intervals.SUMMED_ROUNDING)


class Convergence(NamedTuple):
    """How one method's error falls with n: the fitted `order`, and the `measurements`, lost in noise or not."""

    method: str
    order: Estimate
    measurements: list[Measurement]

    @property
    def holds(self) -> bool | None:
        """Whether the error falls at least as fast as the theory says. None if the fit or the theory cannot tell."""
        if self.method not in THEORY or self.order.caveat:
            return None
        if self.order.high < THEORY[self.method] - SLACK:
            return False
        return True if self.order.low > THEORY[self.method] - 1 / 2 else None

    def sentence(self) -> str:
        """Such as "refined's error has order 1.98 [1.93, 2.03] in n, so 1/n² holds."."""
        order, lost = self.order, sum(not own.is_clear for own in self.measurements)
        if order.caveat:
            return f"{self.method}'s error has no order to show. {order.caveat}"
        text = f"{self.method}'s error has order {order.value:.2f} [{order.low:.2f}, {order.high:.2f}] in n"
        if self.method in THEORY:
            verdict = {True: "so {} holds", False: "so {} does not hold", None: "too wide to tell whether {} holds"}
            text += ", " + verdict[self.holds].format(law(THEORY[self.method]))
        return text + (f" ({lost:,} of {len(self.measurements):,} points are lost in noise)." if lost else ".")


def law(order: int) -> str:
    """The law of this order, 1 or 2."""
    return "1/n" if order == 1 else "1/n²"


class Errors:
    """Gathers the approximations' errors point by point: those for each object, or else those in one `observable`."""

    def __init__(self, points: Iterable[Comparison] = (), observable: str | None = None) -> None:
        self.observable = observable
        self._by_method: dict[str, list[Measurement]] = defaultdict(list)
        for point in points:
            self.add(point)

    def add(self, point: Comparison) -> None:
        for method, result in point.items():
            if method in APPROXIMATIONS and (error := self._error(point, method)) is not None:
                self._by_method[method].append(Measurement(result.size, point.parameters, error))

    def _error(self, point: Comparison, method: str) -> Error | None:
        if self.observable is None:
            return point.error(method)
        if self.observable not in point[method].observables:
            raise unknown("observable", self.observable, point[method].observables)
        if (difference := point.difference(method, self.observable)) is None:
            return None
        spread = point[str(point.reference)].observables[self.observable].standard_error
        noise = None if spread is None else MEAN_ABSOLUTE_NORMAL * float(np.sum(spread)) / np.size(difference.value)
        return Error(float(np.mean(abs(difference.value))), noise)

    def convergences(self, confidence: float = intervals.CONFIDENCE, least_sizes: int = 3) -> list[Convergence]:
        """That of each method whose error was measured at this many different sizes."""
        return [
            Convergence(method, _order(own, confidence), own)
            for method, own in self._by_method.items()
            if len({measurement.size for measurement in own}) >= least_sizes
        ]

    def required(self, confidence: float = intervals.CONFIDENCE) -> list[Convergence]:
        """The `convergences` for a user who asked for them. Raises InputError if there are none."""
        if found := self.convergences(checks.fraction("confidence", confidence), least_sizes=2):
            return found
        raise InputError(
            "An order needs an approximation's error at several sizes: sweep the number of objects, with the exact "
            'solver or the simulation among the methods. Under keep = "observables", also name an observable.'
        )


def orders(points: Iterable[Comparison], observable: str | None, confidence: float) -> dict[str, Estimate]:
    """Each approximation's order. `Campaign.orders` describes the arguments."""
    return {own.method: own.order for own in Errors(points, observable).required(confidence)}


def _order(measurements: list[Measurement], confidence: float) -> Estimate:
    """Least squares for log error = a - p log n, with one p, and an a for each setting of the other swept keys.

    An error is C n^-p (1 + D / n + ...), so the slope drifts with n, and more points would not average that away.
    Student's interval is therefore widened by how far p moves when a term D / n joins the fit.
    """
    clear = [own for own in measurements if own.is_clear]
    sizes = np.array([own.size for own in clear], float)
    settings = _settings(clear, measurements)
    log_errors, log_sizes, inverses = (
        _centred(values, settings) for values in (np.log([own.error.value for own in clear]), np.log(sizes), 1 / sizes)
    )
    spread, freedom = log_sizes @ log_sizes, len(clear) - len(set(settings)) - 1
    order = -(log_sizes @ log_errors) / spread if spread > intervals.ROUNDING else math.nan
    if freedom < 1 or len(set(sizes)) < 3 or math.isnan(order):
        return Estimate(order, -math.inf, math.inf, math.inf).with_caveats([_too_few(len(clear), measurements)])
    error = math.sqrt(np.square(log_errors + order * log_sizes).sum() / freedom / spread)
    limit, _ = np.linalg.lstsq(np.transpose([-log_sizes, inverses]), log_errors)[0]
    margin = intervals.critical_value(confidence, freedom) * error + abs(limit - order)
    return Estimate(order, order - margin, order + margin, error)


def _too_few(clear: int, measurements: list[Measurement]) -> Caveat:
    """Why the `clear` measurements give no interval."""
    if clear == len(measurements):
        return Caveat(Kind.FEW_POINTS, "an interval takes three sizes", (Remedy("sweep more sizes"),))
    lost = f"at {len(measurements) - clear:,} of {len(measurements):,} points"
    if any(own.error.noise for own in measurements):
        return Caveat(Kind.NOISE, f"it is lost in noise {lost}", (remedies.SIMULATE_LONGER,))
    return Caveat(
        Kind.UNRESOLVED, f"the method is exact to rounding {lost}", (Remedy("sweep smaller sizes"),) * (clear > 0)
    )


def _settings(chosen: list[Measurement], measurements: list[Measurement]) -> Array:
    """A number for each chosen point's values of the swept keys that do not move in step with the size."""
    sizes = {own.size for own in measurements}
    keys = [
        key
        for key in measurements[0].parameters
        if len({(own.size, repr(own.parameters[key])) for own in measurements}) > len(sizes)
    ]
    return np.unique([repr([own.parameters[key] for key in keys]) for own in chosen], return_inverse=True)[1]


def _centred(values: Array, groups: Array) -> Array:
    """Each value less the mean of its group."""
    return np.asarray(values - (np.bincount(groups, values) / np.bincount(groups))[groups])
