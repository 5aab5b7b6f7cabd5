"""Fitting a mixture of Erlang laws to durations, by maximum likelihood (Thümmler, Buchholz and Telek, 2006).

The mixture grows by one phase at a time, in whichever way explains the data best, until it meets the data.
`phase_targets` prepares the data and says what meeting them means, and `phase_mixtures` finds each maximum. Past the
last censored time, the data are continued by the tail of `phase_curves`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from hetsim.core.spec.phase_mixtures import Mixture, maximised
from hetsim.core.spec.phase_targets import REMAINDER, REMAINDER_SHARE, Figure, Target
from hetsim.support.arrays import Array

GOOD, POOR = 0.05, 0.15
"""Relative errors, past the data's own sampling error. The first ends the search, and the second earns a warning.
The part of the mean that is extrapolated may be all wrong, so it is held to the same two: a mention, and a warning."""
NEW_BRANCH_APART, NEW_BRANCH_CHANCES = 5, (1e-6, 0.1)
"""A new branch starts this factor from the outermost one, so that EM does not merge the two. Its chance is kept within
these bounds: EM can never raise a chance of 0, and a large one would undo the fit so far."""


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
        is_censored: Whether some were censored before the last one ended, so that the curve is no plain share.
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
        return self.unseen_mean > POOR or round(1 - self.unseen, 9) < 0.99  # a given p99 is no extrapolation

    @property
    def _cv(self) -> float:
        return self.figures["cv"].data if "cv" in self.figures else math.nan

    def extrapolation(self) -> str:
        """What the data do not show, in words."""
        tail = f"the tail beyond {self.reach:.4g}, with {100 * self.unseen:.3g}% of the durations, is an extrapolation"
        if self.unseen_mean <= GOOD:
            return tail
        return f"{tail}. So is the mean, of which {self.unseen_mean:.0%} lies there"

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
    if report.is_constant:  # the more phases, the nearer
        return mixture, report
    # The errors are summed, so that a figure which no mixture can meet does not hide the gains in the others.
    candidates = [report for report in tried if not report.is_poor] or list(tried)
    least = min(report.total_error for report in candidates)
    chosen = next(report for report in candidates if report.total_error < least + GOOD)
    return tried[chosen], chosen


def _growing(data: Target, max_phases: int) -> Iterator[Mixture]:
    """The best mixture that is found with one phase, with two, and so on. It has the data's mean, if that is known."""

    def with_known_mean(mixture: Mixture) -> Mixture:
        return mixture._replace(rates=mixture.rates * mixture.mean / data.scale) if "mean" in data.figures else mixture

    best, has_intervals = _erlang(1, data.scale), data.intervals is not None
    if has_intervals:
        best, _ = maximised(best, data)
    yield with_known_mean(best) if has_intervals else best
    for phases in range(2, max_phases + 1):
        starts = [_erlang(phases, data.scale), *_successors(best, data)]
        if has_intervals:  # plain samples keep the starts, and so the law, that stored campaigns know
            starts += _of_one_rate(phases, best.mean)
        best, _ = max((maximised(start, data) for start in starts), key=lambda found: found[1])
        yield with_known_mean(best)


def _erlang(phases: int, mean: float) -> Mixture:
    return Mixture(np.ones(1), np.array([phases]), np.array([phases / mean]))


def _of_one_rate(phases: int, mean: float) -> Iterator[Mixture]:
    """A short and a long branch with the same rate. Growing a phase at a time seldom finds so light a tail.

    The short one has a single phase, or half as many as the long one.
    """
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


def _report(mixture: Mixture, data: Target) -> FitReport:
    def fitted(name: str, figure: Figure) -> Figure:
        if figure.share is None:
            fit = mixture.remainder().quantile(REMAINDER_SHARE) if name == REMAINDER else getattr(mixture, name)
            return figure._replace(fit=fit)
        fit = earlier = later = mixture.quantile(figure.share)
        # The true share that ends by the figure's time is known only to a standard error. The fit meets that if the
        # time lies between its own quantiles, `earlier` and `later`. So the range for `fit` widens by those distances.
        if figure.share_error:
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
