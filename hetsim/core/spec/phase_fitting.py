"""Fitting a mixture of Erlang laws to durations, by maximum likelihood (Thümmler, Buchholz and Telek, 2006).

The mixture grows by one phase at a time, in whichever way explains the data best, until it meets the data.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, gammainc, gammaincc, gammaln, logit, logsumexp, softmax, xlogy

from hetsim.core.spec.durations import Durations
from hetsim.core.spec.phase_targets import REMAINDER, REMAINDER_SHARE, SHORTEST, Figure, Target
from hetsim.support.arrays import Array

GOOD, POOR = 0.05, 0.15
"""Relative errors, past the data's own sampling error. The first ends the search, and the second earns a warning."""
MAX_ITERATIONS, CONVERGED = 400, 1e-7
"""EM stops when the mean log-likelihood gains less than that in an iteration, which moves no quantile by 0.1%."""
NEW_BRANCH_APART, NEW_BRANCH_CHANCES = 5, (1e-6, 0.1)
"""A new branch starts this factor from the outermost one, so that EM does not merge the two. Its chance is kept within
these bounds: EM can never raise a chance of 0, and a large one would undo the fit so far."""


class Mixture(NamedTuple):
    """With chances[b], a duration is the sum of orders[b] exponential phases that each have rates[b]."""

    chances: Array
    orders: Array
    rates: Array

    @property
    def mean(self) -> float:
        return float(self.chances @ (self.orders / self.rates))

    @property
    def cv(self) -> float:
        return math.sqrt(self.chances @ (self.orders * (self.orders + 1) / self.rates**2) / self.mean**2 - 1)

    def survival(self, time: float) -> float:
        return float(self.chances @ gammaincc(self.orders, self.rates * time))

    def mean_beyond(self, time: float) -> float:
        """E[max(T - time, 0)]: the part of the mean that is spent after that time."""
        return self.mean * self.remainder().survival(time)

    def quantile(self, share: float) -> float:
        longest = self.mean / (1 - share)  # Markov's bound
        return float(brentq(lambda time: self.survival(time) - (1 - share), 0, longest, xtol=1e-9 * self.mean))

    def remainder(self) -> "Mixture":
        """The law of what remains at a random moment of a duration, at which each phase counts by its mean time."""
        orders = np.concatenate([np.arange(1, order + 1) for order in self.orders])
        chances = np.repeat(self.chances / self.rates, self.orders) / self.mean
        return Mixture(chances, orders, np.repeat(self.rates, self.orders))


@dataclass(frozen=True, eq=False)
class FitReport:
    """A fitted law beside its data.

    Attributes:
        source: What was fitted, in words.
        figures: Some percentiles such as "p99", and the "mean" and the "cv" if the data show them.
        times: Times that span the data.
        survival: The share of the data that last longer than each of those times. For censored or grouped data, this
            is the Kaplan-Meier curve.
        reach: The last time at which any duration was seen, if some lasted longer.
        unseen: The share of the durations that last longer than `reach`.
        unseen_mean: The share of the fitted mean that is spent after `reach`.
        is_censored: Whether some durations left observation while others were still seen to end.
    """

    source: str
    figures: dict[str, Figure]
    times: Array
    survival: Array
    reach: float = math.inf
    unseen: float = 0.0
    unseen_mean: float = 0.0
    is_censored: bool = False

    @property
    def error(self) -> float:
        """The largest relative error of a figure, past what sampling explains."""
        return max((figure.error for figure in self.figures.values()), default=0)

    @property
    def total_error(self) -> float:
        return sum(figure.error for figure in self.figures.values())

    @property
    def is_constant(self) -> bool:
        return self._cv < 1e-9

    @property
    def is_poor(self) -> bool:
        return self.error > POOR or math.isinf(self._cv)

    @property
    def is_extrapolated(self) -> bool:
        """Whether much of the mean, or the 99th percentile, lies beyond all that was measured."""
        return self.unseen_mean > POOR or round(self.unseen, 9) > 0.01

    @property
    def _cv(self) -> float:
        return self.figures["cv"].data if "cv" in self.figures else math.nan

    def extrapolation(self) -> str:
        """What the data do not show, in words."""
        tail = f"the tail beyond {self.reach:.4g}, with {100 * self.unseen:.3g}% of the durations, is an extrapolation"
        return tail + f". So is the mean, of which {self.unseen_mean:.0%} lies there" * (self.unseen_mean > GOOD)

    def warning(self) -> str:
        if math.isinf(self._cv):
            return (
                "The distribution has an infinite variance, which no phase-type law has, so the fit understates its "
                "far tail and the waits that it causes. Truncate the distribution at the longest duration that occurs."
            )
        name = max(self.figures, key=lambda name: self.figures[name].error)
        worst = self.figures[name]
        return (
            f"The fit to {self.source} is poor: its {name} is {worst.fit:.3g}, against {worst.data:.3g} in the data. "
            "Look at its plot(). Allow more phases with max_phases, or leave out samples that do not belong."
        )

    def __str__(self) -> str:
        pairs = ", ".join(f"{name} {figure.fit:.3g} for {figure.data:.3g}" for name, figure in self.figures.items())
        beyond = f"; {self.extrapolation()}" if math.isfinite(self.reach) else ""
        return f"Fitted to {self.source}: {pairs or 'too few have ended to judge the fit'}{beyond}"


def fit(data: Target, max_phases: int) -> tuple[Mixture, FitReport]:
    """The smallest mixture that is good, or else the smallest that is nearly as good as the best."""
    tried = {}
    for mixture in _growing(data, max_phases):
        report = _report(mixture, data)
        tried[report] = mixture
        if report.error < GOOD:
            return mixture, report
    if report.is_constant:
        return mixture, report
    # The errors are summed, so that a figure which no mixture can meet does not hide the gains in the others.
    candidates = [report for report in tried if not report.is_poor] or list(tried)
    least = min(report.total_error for report in candidates)
    chosen = next(report for report in candidates if report.total_error < least + GOOD)
    return tried[chosen], chosen


def _growing(data: Target, max_phases: int) -> Iterator[Mixture]:
    """The best mixture that is found with one phase, with two, and so on. It has the data's mean, if that is known."""
    best = _erlang(1, data.scale)
    if data.intervals is not None:
        best, _ = _maximised(best, data)
    yield best if "mean" not in data.figures else _erlang(1, data.scale)
    for phases in range(2, max_phases + 1):
        starts = [_erlang(phases, data.scale), *_successors(best, data)]
        if data.intervals is not None:
            starts += _of_one_rate(phases, best.mean)
        best, _ = max((_maximised(start, data) for start in starts), key=lambda found: found[1])
        yield best if "mean" not in data.figures else best._replace(rates=best.rates * best.mean / data.scale)


def _maximised(start: Mixture, data: Target) -> tuple[Mixture, float]:
    """The mixture with these orders at the nearest maximum of the likelihood, and its score."""
    if data.intervals is not None:
        return _quasi_newton(start, data.intervals, data.scale)
    found = _expectation_maximisation(start, data)
    return found, _score(found, data)


def _erlang(phases: int, mean: float) -> Mixture:
    return Mixture(np.ones(1), np.array([phases]), np.array([phases / mean]))


def _of_one_rate(phases: int, mean: float) -> Iterator[Mixture]:
    """A short and a long branch with the same rate. Growing a phase at a time seldom finds so light a tail."""
    for short in {1, phases // 3} - {0}:
        yield Mixture(np.array([0.5, 0.5]), np.array([short, phases - short]), np.full(2, phases / 2 / mean))


def _successors(mixture: Mixture, data: Target) -> Iterator[Mixture]:
    """Starting points with one more phase: a branch grows longer, or a new one begins below, between or above."""
    chances, orders, rates = mixture
    for longer in orders + np.eye(len(orders), dtype=int):
        yield Mixture(chances, longer, rates * longer / orders)
    means = np.sort(orders / rates)
    below, above = means[0] / NEW_BRANCH_APART, min(means[-1] * NEW_BRANCH_APART, data.times[-1])
    for mean in (below, *np.sqrt(means[1:] * means[:-1]), above):
        chance = float(np.clip(data.weights[data.times >= mean].sum(), *NEW_BRANCH_CHANCES))
        yield Mixture(np.append(chances * (1 - chance), chance), np.append(orders, 1), np.append(rates, 1 / mean))


def _score(mixture: Mixture, data: Target) -> float:
    """The mean log-likelihood of a random duration, plus that of the duration in progress at a random moment.

    By the first alone, many short jobs would get all the phases, and the few long ones that fill a queue none.
    """
    chances, orders, rates = (column[:, None] for column in mixture)
    densities = logsumexp(
        np.log(chances) + orders * np.log(rates * data.times) - rates * data.times - gammaln(orders), axis=0
    ) - np.log(data.times)
    time_shares = data.weights * data.times / (data.weights @ data.times)
    return float(data.weights @ densities + time_shares @ (densities + np.log(data.times / mixture.mean)))


def _expectation_maximisation(mixture: Mixture, data: Target) -> Mixture:
    """The chances and rates at the nearest maximum of the likelihood.

    Each bin is shared among the branches in proportion to their densities. A branch then takes its total share as
    its chance, and the mean time of its share as its mean. So the mixture always has the data's mean.
    """
    chances, orders, rates = mixture
    shape = np.outer(orders - 1, np.log(data.times)) - gammaln(orders)[:, None]
    shortest, likelihood = SHORTEST * data.scale, -math.inf
    for _ in range(MAX_ITERATIONS):
        logs = shape + (np.log(chances) + orders * np.log(rates))[:, None] - rates[:, None] * data.times
        highest = logs.max(axis=0)
        densities = np.exp(logs - highest)
        totals = densities.sum(axis=0)
        shares = densities * (data.weights / totals)
        chances = np.maximum(shares.sum(axis=1), 1e-300)
        rates = orders / np.maximum(shares @ data.times / chances, shortest)
        before, likelihood = likelihood, float(data.weights @ (highest + np.log(totals)))
        if likelihood - before < CONVERGED:
            break
    return Mixture(chances, orders, rates)


def _quasi_newton(start: Mixture, data: Durations, scale: float) -> tuple[Mixture, float]:
    """The same maximum for intervals, and its mean log-likelihood. EM would crawl where most times are censored.

    The variables are the logarithms of the chances and of the branches' means. A penalty holds a known mean.
    """
    orders = start.orders

    def mixture_at(variables: Array) -> Mixture:
        log_chances, log_means = variables.reshape(2, -1)
        return Mixture(softmax(log_chances), orders, orders / np.exp(log_means))

    def loss(variables: Array) -> tuple[float, Array]:
        mixture = mixture_at(variables)
        likelihood, gradient = _log_likelihood(mixture, data)
        miss = 0 if data.known_mean is None else math.log(mixture.mean / data.known_mean)
        parts = mixture.chances * orders / mixture.rates / mixture.mean
        return miss**2 - likelihood, 2 * miss * np.append(parts - mixture.chances, parts) - gradient

    limits = math.log(SHORTEST * scale), math.log(scale) + 40  # the upper one only prevents an overflow
    bounds = [(None, None)] * len(orders) + [limits] * len(orders)
    variables = np.log(np.append(np.maximum(start.chances, 1e-300), orders / start.rates))
    options = {"maxfun": MAX_ITERATIONS, "ftol": CONVERGED**1.5, "gtol": CONVERGED}
    found = minimize(loss, variables, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return mixture_at(found.x), -found.fun


def _log_likelihood(mixture: Mixture, data: Durations) -> tuple[float, Array]:
    """The mean log-likelihood of intervals, and its gradient in the logarithms of the chances and of the means.

    Let g(x) = x^k exp(-x) / (k - 1)!, and scale times by the branch's rate. An exact time x has the likelihood g(x),
    up to a constant, with the derivative g(x) (x - k). An interval (a, b] has P(k, b) - P(k, a), where P is the
    regularised gamma function, with the derivative g(a) - g(b).
    """
    chances, orders, rates = (column[:, None] for column in mixture)
    is_exact, is_open = data.low == data.high, np.isinf(data.high)
    is_closed = ~is_exact & ~is_open

    def g(x: Array) -> Array:
        return np.exp(xlogy(orders, x) - x - gammaln(orders))

    low = rates * data.low
    slopes = g(low)
    likelihoods = slopes.copy()
    slopes[:, is_exact] *= low[:, is_exact] - orders
    likelihoods[:, is_open] = gammaincc(orders, low[:, is_open])
    a, b = low[:, is_closed], rates * data.high[is_closed]
    from_below, from_above = gammainc(orders, b) - gammainc(orders, a), gammaincc(orders, a) - gammaincc(orders, b)
    likelihoods[:, is_closed] = np.where(a < orders, from_below, from_above)  # whichever does not cancel
    slopes[:, is_closed] -= g(b)
    totals = np.maximum((chances * likelihoods).sum(axis=0), 1e-200)
    by_chances, by_means = likelihoods @ (data.weights / totals) - 1, slopes @ (data.weights / totals)
    return float(data.weights @ np.log(totals)), np.append(mixture.chances * by_chances, mixture.chances * by_means)


def _report(mixture: Mixture, data: Target) -> FitReport:
    def fitted(name: str, figure: Figure) -> Figure:
        if figure.share is None:
            fit = mixture.remainder().quantile(REMAINDER_SHARE) if name == REMAINDER else getattr(mixture, name)
            return figure._replace(fit=fit)
        fit = earlier = later = mixture.quantile(figure.share)
        if figure.share_error:  # the fit's own slope turns an error in the share into one in time
            odds = logit(figure.share) + np.array([-1, 1]) * figure.share_error / figure.share / (1 - figure.share)
            earlier, later = map(mixture.quantile, expit(odds))
        return figure._replace(fit=fit, low=figure.low - (later - fit), high=figure.high + (fit - earlier))

    figures = {name: fitted(name, figure) for name, figure in data.figures.items()}
    report = FitReport(data.source, figures, data.times, data.survival)
    if data.intervals is None or math.isinf(data.reach):
        return report
    is_censored = bool((data.intervals.low[np.isinf(data.intervals.high)] < data.times[-1]).any())
    # If the longest time is that of an end, the curve drops to 0 there, however many were censored just before.
    unseen = data.survival[-1] if data.survival[-1] > 1e-12 else mixture.survival(data.reach)
    unseen_mean = 0 if "mean" in figures else mixture.mean_beyond(data.reach) / mixture.mean
    return replace(report, reach=data.reach, unseen=float(unseen), unseen_mean=unseen_mean, is_censored=is_censored)
