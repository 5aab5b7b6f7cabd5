"""Answers and their standard errors, from the replicas' tallies.

The replicas are independent, so the jackknife over them serves, however the trials within one depend on each other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.intervals import critical_value
from hetsim.sim.splitting.question import Design, Question, Tally
from hetsim.support.arrays import Array


class Measurement(NamedTuple):
    """A question's answers.

    Attributes:
        steps: The steps that were taken, with those of the pilot.
        values, errors: The answers, and their standard errors. Both are empty if nothing was seen.
        critical: The half-width of an interval, in standard errors.
        means: The tallies per root behind the answers; see `left_out_in_turn`.
        caveats: What marks all the answers.
        notes: What marks none.
        early_errors: The standard errors of the first points of a curve, if those come from another run.
    """

    design: Design
    steps: float
    replicas: int = 0
    values: Tally = {}  # noqa: RUF012  (none of these is changed in place)
    errors: Tally = {}  # noqa: RUF012
    critical: float = math.inf
    means: Tally = {}  # noqa: RUF012
    caveats: tuple[Caveat, ...] = ()
    notes: tuple[Caveat, ...] = ()
    early_errors: Array = np.empty(0)

    @property
    def runs(self) -> int:
        """The number of roots in all."""
        return self.replicas * self.design.roots

    @property
    def info(self) -> dict[str, Any]:
        design = self.design
        size = {"replicas": self.replicas, "runs": self.runs, "horizon": design.horizon, "steps": int(self.steps)}
        return size | {"thresholds": design.thresholds.tolist(), "factors": design.factors.tolist()}

    def mean(self, name: str) -> Array:
        """One of the tallies, for one root."""
        return self.means[name][0]

    def answering(self, question: Question, means: Tally, confidence: float) -> "Measurement":
        """This measurement with the answers that follow from these means."""
        with np.errstate(all="ignore"):
            answers = question.answers(means, self.design)
            rates = means["gained"] / means.get("exposed", 1)
            answers["changes"] = np.column_stack([rates[:, 1:].mean(axis=1) - rates[:, 0], rates[:, 2] - rates[:, 1]])
            errors = {name: np.nan_to_num(_spread(rows[1:]), nan=np.inf) for name, rows in answers.items()}
        values, critical = (
            {name: rows[0] for name, rows in answers.items()},
            critical_value(confidence, self.replicas - 1),
        )
        return self._replace(values=values, errors=errors, critical=critical, means=means)

    def as_means(self, value: float, error: float) -> Array:
        """An estimate from another run, as rows of `means` in which the jackknife finds this standard error."""
        noise = np.random.default_rng(np.float64(value).view(np.uint64)).normal(size=self.replicas)
        return value + error * np.append(0, (noise - noise.mean()) / _spread(noise))

    def shortfall(self, precision: float) -> float:
        """The factor by which the work falls short of a precision. It is infinite if nothing was seen."""
        if not self.values or not self.values["wanted"].all():
            return math.inf
        return float((self.critical * self.errors["wanted"] / self.values["wanted"]).max() / precision) ** 2

    def has(self, kind: Kind) -> bool:
        return any(caveat.kind is kind for caveat in self.caveats)


def left_out_in_turn(tallies: list[Tally], design: Design) -> Tally:
    """Each tally's mean for one root: over all the replicas in row 0, and without replica i in row i + 1."""
    means = {}
    for name in tallies[0]:
        each = np.array([tally[name] for tally in tallies]) / design.roots
        means[name] = np.concatenate([each.mean(axis=0)[None], (each.sum(axis=0) - each) / (len(each) - 1)])
    return means


def _spread(rows: Array) -> Array:
    """The jackknife's standard error. It is scaled first, since the square of a rare chance may underflow."""
    scale = np.where(abs(rows).max(axis=0) > 0, abs(rows).max(axis=0), 1)
    return (rows / scale).std(axis=0) * math.sqrt(len(rows) - 1) * scale
