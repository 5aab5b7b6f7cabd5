"""Phase-type laws: durations of any shape, as the time that a small Markov chain takes to end (Neuts, 1981)."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, expm
from scipy.optimize import brentq
from scipy.sparse.csgraph import breadth_first_order

from hetsim.core.compiled.phases import Clock
from hetsim.core.results import display
from hetsim.core.spec import phase_fitting, phase_targets
from hetsim.core.spec.durations import Durations
from hetsim.core.spec.phase_fitting import GOOD, POOR, FitReport
from hetsim.core.spec.schedule import Schedule
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError
from hetsim.support.frozen import Frozen
from hetsim.support.limits import require_at_most

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PHASES = 200
"""A state with a duration becomes one internal state for each phase, and a model has at most 4,096 of those."""
CHOSEN_PHASES = 20
"""The most phases that hetsim chooses by itself. The approximations' work grows with the cube of their number."""
ROUNDING = 1e-9
"""A row of a generator whose sum is within this share of its diagonal has no exit: the rest is rounding."""


@dataclass(eq=False, init=False, repr=False)
class PhaseType(Frozen):
    """The law of the time that a Markov chain on a few phases takes to end.

    Args:
        initial: The chance of starting in each phase.
        generator: Entry (i, j) is the rate from phase i to phase j, and entry (i, i) is minus the whole rate of
            leaving phase i. What a row lacks to sum to zero is the rate of ending. Cycles are allowed.

    Attributes:
        report: How well the law meets the data, if it was fitted.

    Raises:
        InputError: The vector or the generator is malformed, or the chain may never end.

    >>> law = PhaseType([1, 0], [[-2, 2], [0, -2]])
    >>> law.mean, round(law.cv, 4), law.phases
    (1.0, 0.7071, 2)
    """

    initial: Array
    generator: Array
    _report: FitReport | None = field(repr=False)
    _unit: str | None = field(repr=False)

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        chances = checks.vector("initial", initial)
        rates = checks.numbers("generator", generator, signed=True)
        require_at_most("phases", len(chances), MAX_PHASES)
        if rates.shape != (len(chances),) * 2:
            raise InputError(
                f"generator has shape {rates.shape}: give {len(chances)} by {len(chances)}, as initial has."
            )
        if abs(chances.sum() - 1) > 1e-6:
            raise InputError(
                f"initial sums to {chances.sum():.7g}: give the chance of starting in each phase, which sum to 1."
            )
        _require_generator(rates)
        used = _reached(rates, chances > 0)
        self.initial = checks.vector("initial", chances[used] / chances.sum())
        self.generator = checks.numbers("generator", rates[np.ix_(used, used)], signed=True)
        self._report = self._unit = None
        if (trapped := np.flatnonzero(used)[~_reached(self.generator.T, self.exit_rates > 0)]).size:
            raise InputError(
                f"The generator never ends once it is in phase {trapped[0]}. Give that phase a way out: a row that "
                "sums to less than zero ends at the rate that it lacks."
            )

    @classmethod
    def erlang(cls, phases: int, mean: float = 1.0) -> "PhaseType":
        """The sum of equal exponential phases, whose coefficient of variation is 1 / sqrt(phases).

        Args:
            phases: Their number. One gives the exponential law.
            mean: The mean of the sum.

        Returns:
            The law.

        Raises:
            InputError: `phases` is no whole number from 1 to 200, or `mean` is not positive.
        """
        require_at_most("phases", count := checks.whole("phases", phases, least=1), MAX_PHASES)
        return cls._mixture([1.0], [count], [count / checks.number("mean", mean, positive=True)])

    @classmethod
    def from_moments(cls, mean: float = 1.0, cv: float = 1.0) -> "PhaseType":
        """The usual law with this mean and coefficient of variation (Tijms, 1994).

        Above a `cv` of 1 it is a mixture of two exponentials that carry half of the mean each. Below, it is a
        mixture of two Erlang laws with one rate, and k - 1 and k phases.

        Args:
            mean: The mean.
            cv: The standard deviation over the mean. Below 0.07, as for a constant, it would take too many phases.
                The nearest Erlang law that is practical is then returned, with a warning.

        Returns:
            The law.

        Raises:
            InputError: `mean` is not positive, or `cv` is negative.
        """
        mean, square = checks.number("mean", mean, positive=True), checks.number("cv", cv) ** 2
        if square * MAX_PHASES < 1:
            _warn_of_constant(f"cv = {cv:g}", CHOSEN_PHASES)
            return cls.erlang(CHOSEN_PHASES, mean)
        if square > 1:
            if cv > 1e4:
                raise InputError(f"cv = {cv:g}: give the standard deviation over the mean, up to 10,000.")
            first = (1 + math.sqrt((square - 1) / (square + 1))) / 2
            chances = np.array([first, 1 - first])
            return cls._mixture(chances, [1, 1], 2 * chances / mean)
        phases = math.ceil(1 / square - ROUNDING)
        root = math.sqrt(max(phases * (1 + square) - phases**2 * square, 0))
        shorter = min(max((phases * square - root) / (1 + square), 0), 1)  # the chance of skipping the last phase
        rate = (phases - shorter) / mean
        generator = _erlang_generator(phases, rate)
        if phases > 1:
            generator[-2, -1] *= 1 - shorter
        return cls(np.eye(phases)[0], generator)

    @classmethod
    def fit(
        cls,
        samples: Any,
        *,
        weights: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        max_phases: int = CHOSEN_PHASES,
    ) -> "PhaseType":
        """The mixture of Erlang laws with the fewest phases that meets the data's mean, spread and tail.

        The fit is deterministic. It warns if even the best law meets the data poorly, and if its mean or its
        99th percentile is an extrapolation.

        Args:
            samples: Observed durations, what `read_durations` returns, `scipy.stats.CensoredData`, or a frozen
                distribution of `scipy.stats`.
            weights: How often each sample was observed, or its share of the observations.
            censored: True for each sample that had not ended yet, and so lasted at least that long.
            max_phases: The most phases to try.

        Returns:
            The law. Its `report` sets it beside the data, and its `plot` draws both.

        Raises:
            InputError: A sample is negative or missing, there are too few, or the distribution has no finite mean.

        >>> from scipy import stats
        >>> PhaseType.fit(stats.gamma(3, scale=2)).phases
        3
        """
        if hasattr(samples, "ppf") or hasattr(samples, "icdf"):
            if weights is not None or censored is not None:
                raise InputError("weights and censored describe samples, and this is a distribution: leave them out.")
            return cls._fitted(phase_targets.of_distribution(samples), max_phases)
        if isinstance(samples, Real) or getattr(samples, "ndim", None) == 0:  # a constant
            samples = np.full(phase_targets.LEAST_SAMPLES, samples)
        data = Durations.of(samples, weights, censored)
        return cls._fitted(phase_targets.of_durations(data), max_phases)._replaced(_unit=data.unit)

    @classmethod
    def from_histogram(cls, edges: ArrayLike, counts: ArrayLike, *, max_phases: int = CHOSEN_PHASES) -> "PhaseType":
        """The law that `fit` finds for durations of which only the bins are known.

        Args:
            edges: The bounds of the bins, as `numpy.histogram` gives them. The last may be infinite.
            counts: The number of durations in each bin, or their share. They are not cumulative.
            max_phases: The most phases to try.

        Returns:
            The law, with its `report`.

        Raises:
            InputError: There is not one more edge than there are counts, or all the durations lie in one bin.
        """
        return cls._fitted(phase_targets.of_durations(Durations.of_histogram(edges, counts)), max_phases)

    @classmethod
    def from_quantiles(cls, quantiles: Mapping[float, float], *, max_phases: int = CHOSEN_PHASES) -> "PhaseType":
        """The smallest mixture of Erlang laws that meets these quantiles within 5%. It warns if it finds none.

        Args:
            quantiles: For some shares of the durations, the time within which they end, as in {0.5: 0.02, 0.99: 0.4}.
            max_phases: The most phases to try.

        Returns:
            The law, with its `report`.

        Raises:
            InputError: A share is not between 0 and 1, or a larger share has a shorter time.
        """
        return cls._fitted(phase_targets.of_durations(Durations.of_quantiles(quantiles)), max_phases, GOOD)

    @classmethod
    def _fitted(cls, data: phase_targets.Target, max_phases: int, allowed: float = POOR) -> "PhaseType":
        """The fit, with a warning if some figure has more than the `allowed` error."""
        require_at_most("phases", most := checks.whole("max_phases", max_phases, least=1), MAX_PHASES)
        mixture, report = phase_fitting.fit(data, most)
        if report.is_constant:
            _warn_of_constant("The durations are all equal, which", most)
        elif report.is_poor or report.error > allowed:
            warnings.warn(report.warning(), HetsimWarning, stacklevel=3)
        if data.fullest_bin > 3 / 4:
            message = (
                f"In {report.source}, {data.fullest_bin:.0%} of the durations lie in one interval, so the fit's median "
                "and mean are guesses. Give finer bins there, or more quantiles."
            )
            warnings.warn(message, HetsimWarning, stacklevel=3)
        if report.is_extrapolated:
            advice = "Trust only results that depend little on such long durations, or measure for longer."
            warnings.warn(f"In the fit to {report.source}, {report.extrapolation()}. {advice}", HetsimWarning, 3)
        return cls._mixture(mixture.chances, mixture.orders, mixture.rates)._replaced(_report=report)

    @classmethod
    def _mixture(cls, chances: Any, orders: Any, rates: Any) -> "PhaseType":
        """With chances[b], an Erlang law of orders[b] phases, each of which has rates[b]."""
        initial = np.concatenate([chance * np.eye(order)[0] for chance, order in zip(chances, orders)])
        return cls(initial, block_diag(*map(_erlang_generator, orders, rates)))

    @property
    def phases(self) -> int:
        """The number of phases. Those that can never be reached were left out."""
        return len(self.initial)

    @property
    def mean(self) -> float:
        """The mean duration."""
        return self._moment(1)

    @property
    def cv(self) -> float:
        """The coefficient of variation: the standard deviation over the mean."""
        return math.sqrt(self._moment(2) / self.mean**2 - 1)

    @property
    def report(self) -> FitReport | None:
        return self._report

    @property
    def exit_rates(self) -> Array:
        """The rate of ending from each phase."""
        rates = -self.generator.sum(axis=1)
        return np.where(rates > -ROUNDING * self.generator.diagonal(), rates, 0.0)

    def survival(self, times: ArrayLike) -> Any:
        """The chance of lasting longer than each time: initial exp(generator t) 1.

        Args:
            times: One time, or an array of them.

        Returns:
            The chances, in the shape of `times`.

        Raises:
            InputError: A time is negative.
        """
        times = checks.numbers("times", times)
        chances = [self.initial @ expm(self.generator * time).sum(axis=1) for time in times.ravel()]
        return np.clip(chances, 0, 1).reshape(times.shape)[()]

    def quantile(self, share: ArrayLike) -> Any:
        """The time within which a share of the durations end.

        Args:
            share: A number strictly between 0 and 1, or an array of them.

        Returns:
            The times, in the shape of `share`.

        Raises:
            InputError: A share is not between 0 and 1.
        """
        if np.ndim(share):
            return np.vectorize(self.quantile)(share)
        tail, longest = 1 - checks.fraction("share", share), self.mean
        while self.survival(longest) > tail:
            longest *= 2
        return float(brentq(lambda time: self.survival(time) - tail, 0, longest, xtol=1e-14 * longest))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the chance of lasting longer than each time, on a log scale, beside the data if the law was fitted.

        Args:
            ax: Where to draw. By default, on a new figure.

        Returns:
            The Matplotlib axes.
        """
        return display.plot(self, ax)

    def clock(self) -> Clock:
        """The same law in a form that always starts in phase 0, so that entering a state needs no random draw.

        Uniformize at the fastest rate q, so that the phases step by P = I + A / q. The time until the first step
        is exponential, whatever the start was. It becomes the new phase 0, which leads on to phase j at the rate
        q (initial P)[j]. Nothing leads back into the fastest branch of a mixture, which then drops out, so a
        mixture of Erlang laws gains no phase.
        """
        if self.initial[0] == 1:
            return Clock(self.generator, self.exit_rates)
        fastest = -self.generator.diagonal().min()
        generator = block_diag([[-fastest]], self.generator)
        generator[0, 1:] = self.initial @ (fastest * np.eye(self.phases) + self.generator)
        exit_rates = np.append(self.initial @ self.exit_rates, self.exit_rates)
        used = _reached(generator, np.arange(len(generator)) == 0)
        return Clock(generator[np.ix_(used, used)], exit_rates[used])

    def _moment(self, order: int) -> float:
        """E[T^k] = k! initial (-A)^-k 1."""
        vector = np.ones(self.phases)
        for factor in range(1, order + 1):
            vector = factor * np.linalg.solve(-self.generator, vector)
        return float(self.initial @ vector)

    def __repr__(self) -> str:
        summary = f"PhaseType of {self.phases} phase{'s' * (self.phases > 1)}, mean {self.mean:.4g}, cv {self.cv:.3g}"
        return f"<{summary}>" if self._report is None else f"<{summary}. {self._report}>"


def check_units(values: Iterable[Any]) -> None:
    """Warn if the laws and schedules among a model's values were read in different units of time.

    It is no error, since a law's draw is divided by a rate, which may convert it.
    """
    values = list(values)
    of_laws = [value._unit for value in values if isinstance(value, PhaseType) and value._unit]
    of_schedules = [value._origin.unit for value in values if isinstance(value, Schedule) and value._origin.unit]
    if others := [unit for unit in of_schedules + of_laws if of_laws and unit != of_laws[0]]:
        warnings.warn(
            f"One of the model's durations was read in {of_laws[0]}s, and another of its inputs in {others[0]}s. A "
            "model has one unit of time: give each file the same unit, unless a rate converts between them.",
            HetsimWarning,
            stacklevel=3,
        )


def as_law(name: str, value: Any) -> PhaseType:
    """The argument, if it is a phase-type law."""
    if not isinstance(value, PhaseType):
        raise InputError(
            f"{name} = {checks.shown(value)}: give a PhaseType, such as hetsim.PhaseType.erlang(4, mean=2.5), "
            "or hetsim.PhaseType.fit(samples) for data or a SciPy distribution."
        )
    return value


def _erlang_generator(phases: int, rate: float) -> Array:
    return rate * (np.eye(phases, k=1) - np.eye(phases))


def _require_generator(rates: Array) -> None:
    between = rates - np.diag(rates.diagonal())
    if (between < 0).any():
        row, column = np.argwhere(between < 0)[0]
        raise InputError(
            f"generator[{row}, {column}] = {rates[row, column]:g}: a rate between phases cannot be negative."
        )
    if (excess := np.flatnonzero(rates.sum(axis=1) > ROUNDING * abs(rates.diagonal()))).size:
        raise InputError(
            f"Row {excess[0]} of generator sums to {rates[excess[0]].sum():g}. It must sum to 0 or less: its diagonal "
            "entry is minus the whole rate of leaving that phase."
        )


def _reached(rates: Array, starts: Array) -> Array:
    """Marks the phases to which positive rates lead from those marked in `starts`."""
    links = block_diag([[0]], rates > 0)
    links[0, 1:] = starts  # one more node, from which a single search can set out
    return np.isin(np.arange(1, len(links)), breadth_first_order(links, 0, return_predecessors=False))


def _warn_of_constant(subject: str, phases: int) -> None:
    message = (
        f"{subject} is less spread than a practical phase-type law can be. The Erlang law of {phases} phases stands "
        f"in, whose cv is {phases**-0.5:.2f}. To see whether that matters, compare with PhaseType.erlang({2 * phases})."
    )
    warnings.warn(message, HetsimWarning, stacklevel=3)
