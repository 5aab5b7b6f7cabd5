"""The law of a first passage by simulation: the runs that it takes, and the intervals and caveats that they give."""

import math
from typing import Any

import numpy as np

from hetsim.core.conditions.event import Event, Law
from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import FEW_EVENTS, effective_events, unseen_share
from hetsim.core.spec.model import Model
from hetsim.sim.splitting.measurement import Measurement
from hetsim.sim.splitting.passage import PassageQuestion
from hetsim.sim.splitting.stages import Aim, measure, second_opinion
from hetsim.sim.splitting.thresholds import NEGLIGIBLE
from hetsim.support.arrays import Array

TIME, VALUE, LOW, HIGH, ERROR = range(5)
"""The rows of a curve. The first four are those of `Law.curve`."""


def solve(model: Model, event: Event, times: Array | None, score: str | None, aim: Aim) -> Law:
    """The law of the event's time, to a relative precision at the last time. The event must not hold at the start."""
    question = PassageQuestion(model, event, times, score)
    found = measure(question, aim)
    if score is not None:
        found = second_opinion(found, PassageQuestion(model, event, times, None), aim)
    if not found.values:
        return _never_seen(found, times)
    if found.design.late and len(found.design.thresholds):
        found = _with_early_hits(found, question, aim)
    if found.values["unsettled"] > 0 and question.has_rival:
        found = _with_rare_rival(found, question, aim)
    return _ever(found, question, aim) if times is None else _by_times(found, question, times, aim)


def _never_seen(found: Measurement, times: Array | None) -> Law:
    zeros = np.zeros(() if times is None else len(times))
    probability = Estimate(zeros[()], zeros[()], zeros + 1, zeros + np.inf, zeros > 0).with_caveats(
        found.caveats, times
    )
    mean_time = Estimate(math.inf, 0.0, math.inf, math.inf, False).with_caveats(found.caveats)
    return Law(probability, mean_time if times is None else None, np.zeros((4, 1)), found.info, found.notes)


def _ever(found: Measurement, question: PassageQuestion, aim: Aim) -> Law:
    values, errors = found.values["wanted"], found.errors["wanted"]
    caveats = [*found.caveats, _few_hits((effective_events(values, errors) < FEW_EVENTS).any())]
    (ever, mean), (ever_error, mean_error) = values.tolist(), errors.tolist()
    low, high = map(float, _share_interval(values[0], errors[0], found, aim))
    probability = Estimate(min(ever, 1.0), low, high, ever_error, True)
    if (
        found.values["unsettled"] > 0
        and found.values["hazard"] > 0
        and not (question.has_rival or found.mean("others"))
    ):
        probability = Estimate(1.0, 1.0, 1.0, 0.0, True)  # the survivors leave by the event, and in no other way
    spread = math.exp(min(found.critical * mean_error / mean, 700))
    mean_time = Estimate(mean, mean / spread, mean * spread, mean_error, True)
    curve = _curve(found, aim)[:ERROR]
    return Law(probability.with_caveats(caveats), mean_time.with_caveats(caveats), curve, found.info, found.notes)


def _by_times(found: Measurement, question: PassageQuestion, times: Array, aim: Aim) -> Law:
    """An early time that got too few hits gets a run of its own, while that takes only a few times the work."""
    curve, steps, tried = _curve(found, aim), found.steps, len(times) - 1

    def at_times() -> tuple[Array, Array]:
        own = curve[:, np.searchsorted(curve[TIME], times)]
        return own, (times > 0) & ((own[VALUE] == 0) | (effective_events(own[VALUE], own[ERROR]) < FEW_EVENTS))

    while (lacking := at_times()[1][:tried]).any() and steps < max(4 * found.steps, 1e7) and not aim.tasks.out_of_time:
        tried = int(np.flatnonzero(lacking)[-1])
        earlier = PassageQuestion(question.model, question.event, times[: tried + 1], question.score)
        early = measure(earlier, aim._replace(precision=max(aim.precision, 0.1)))
        steps += early.steps
        if early.values and not early.caveats:
            curve = np.hstack([_curve(early, aim), curve[:, curve[TIME] > times[tried]]])
            curve[VALUE:ERROR] = np.maximum.accumulate(curve[VALUE:ERROR], axis=1)
    own, lacking = at_times()
    extended = times > found.design.horizon
    caveats = [one._replace(where=extended) if one.kind is Kind.UNSETTLED_HAZARD else one for one in found.caveats]
    probability = Estimate(own[VALUE], own[LOW], own[HIGH] * (times > 0), own[ERROR], (own[VALUE] > 0) | (times == 0))
    probability = probability.with_caveats([*caveats, _few_hits(lacking)], times)
    return Law(probability, None, curve[:ERROR], found.info | {"steps": int(steps)}, found.notes)


def _with_early_hits(found: Measurement, question: PassageQuestion, aim: Aim) -> Measurement:
    """The answers with the early hits from a run of their own, since the design did not split on the way from the
    start.

    They last until the families that began once it did split have had time to arrive. That run is only as precise as
    their share of the answer needs.
    """
    grid, (gained, climbing) = question.grid(found.design), found.mean("climb")
    bins = min(np.searchsorted(grid, 2 * found.design.split_from + 4 * climbing / (gained or 1)) + 1, len(grid))
    earlier = PassageQuestion(question.model, question.event, grid[:bins], question.score)
    rough, answer = aim._replace(precision=max(aim.precision, 0.3), relaxation=math.inf), found.values["wanted"][0]
    early = measure(earlier, rough, negligible=NEGLIGIBLE * aim.precision * found.values["hazard"])
    if early.values and (needed := aim.precision * max(answer / early.values["wanted"][0] / 2, 0.9)) < rough.precision:
        early = measure(earlier, rough._replace(precision=needed))
    found = found._replace(steps=found.steps + early.steps)
    if not early.values:
        return found._replace(caveats=found.caveats + _unmeasured(early, "the chance of an early hit"))
    places = np.searchsorted(early.values["grid"], grid[:bins])
    curve, errors = early.values["curve"][places], early.errors["curve"][places]
    means = {name: rows.copy() for name, rows in found.means.items()}
    means["hits"][:, :bins] = np.outer(found.as_means(curve[-1], errors[-1]), np.diff(curve, prepend=0) / curve[-1])
    means["hit_times"] += (means["hits"] - found.means["hits"]) @ (grid - np.diff(grid, prepend=0) / 2)
    found = found.answering(question, means, aim.confidence)
    caveats = found.caveats + early.caveats * bool(curve[-1] > answer / 2)
    return found._replace(caveats=caveats, early_errors=errors)


def _with_rare_rival(found: Measurement, question: PassageQuestion, aim: Aim) -> Measurement:
    """The answers with the hazard of the other endings from a run of its own, if those are rare too.

    That run gives up once it has shown that its hazard is too small to matter.
    """
    if found.mean("lost")[1:].sum() * found.runs >= FEW_EVENTS:
        return found
    rival = PassageQuestion(question.model, question.event, None, None, of_rival=True)
    other = measure(rival, aim, negligible=NEGLIGIBLE * aim.precision * max(found.values["hazard"], 1 / question.end))
    found = found._replace(steps=found.steps + other.steps)
    if not other.values:
        return found._replace(caveats=found.caveats + _unmeasured(other, "the rate of the other endings"))
    means = found.means | {"rival_hazard": found.as_means(other.values["hazard"], other.errors["hazard"])}
    return found.answering(question, means, aim.confidence)._replace(caveats=found.caveats + other.caveats)


def _unmeasured(unseen: Measurement, subject: str) -> tuple[Caveat, ...]:
    """A caveat if a run that saw nothing had no time to show that there is nothing to see."""
    return (
        (Caveat(Kind.UNCHECKED, f"{subject} could not be measured in time", unseen.notes[0].remedies),)
        if unseen.notes
        else ()
    )


def _curve(found: Measurement, aim: Aim) -> Array:
    values, errors = np.minimum(found.values["curve"], 1), found.errors["curve"].copy()
    errors[: len(found.early_errors)] = found.early_errors
    low, high = _share_interval(values, errors, found, aim)
    is_told = effective_events(values, errors) >= FEW_EVENTS / 3  # a handful of hits cannot tell their own spread
    is_told[-1] = True
    low, high = np.where(is_told, low, 0), np.where(is_told, high, 1)
    low, high = np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]  # the true curve cannot fall
    return np.array([found.values["grid"], values, np.minimum(low, values), np.maximum(high, values), errors])


def _share_interval(share: Array, error: Array, found: Measurement, aim: Aim) -> tuple[Array, Array]:
    """An interval that is even in log(-log(1 - share)), which suits both a rare count and a hazard times a time.

    Where all runs agree, it is the binomial interval.
    """
    with np.errstate(all="ignore"):
        exposure, unseen = -np.log1p(-np.minimum(share, 1)), unseen_share(found.runs, aim.confidence)
        spread = np.exp(np.minimum(found.critical * error / ((1 - share) * exposure), 700))
        low, high = -np.expm1(-exposure / spread), -np.expm1(-exposure * spread)
    none, all_ = share == 0, share > 1 - 1e-12
    return np.select([none, all_], [0, 1 - unseen], low), np.select([none, all_], [unseen, 1], high)


def _few_hits(where: Any) -> Caveat:
    cause = "the estimate rests on few independent hits, so its interval may be too narrow"
    remedy = remedies.Remedy("ask for that time alone") if np.ndim(where) else remedies.SIMULATE_LONGER
    return Caveat(Kind.FEW_EVENTS, cause, (remedy, remedies.USE_EXACT), where)
