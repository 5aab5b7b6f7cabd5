"""Mixtures of Erlang laws, and the chances and rates that explain some data best for given numbers of phases."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import gammainc, gammaincc, gammaln, logsumexp, softmax, xlogy

from hetsim.core.spec.durations import Durations
from hetsim.core.spec.phase_targets import SHORTEST, Target
from hetsim.support.arrays import Array

MAX_ITERATIONS, CONVERGED = 400, 1e-7
"""EM stops when the mean log-likelihood gains less than that in an iteration, which moves no quantile by 0.1%.
The quasi-Newton method stops at a gradient that small, or after as many evaluations."""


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


def maximised(start: Mixture, target: Target) -> tuple[Mixture, float]:
    """The mixture with these orders at the nearest maximum of the likelihood, and a score to compare it with others.

    For intervals the score is the likelihood alone. The second term of `_score` weighs each duration by its length,
    which a censored one does not show.
    """
    if target.intervals is not None:
        return _quasi_newton(start, target.intervals, target.scale)
    found = _expectation_maximisation(start, target)
    return found, _score(found, target)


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

    The target has the samples in narrow bins. Each is shared among the branches in proportion to their densities. A
    branch then takes its total share as its chance, and the mean time of its share as its mean. So the mixture always
    has the data's mean.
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

    The variables are the logarithms of the chances and of the branches' means. A known mean counts as one more
    measurement of each duration: the square of the logarithm by which it is missed is taken from the likelihood. That
    lets it shape a tail that the bins do not show.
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
    options = {"maxfun": MAX_ITERATIONS, "ftol": 0, "gtol": CONVERGED}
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
