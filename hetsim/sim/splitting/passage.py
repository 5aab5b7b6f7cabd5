"""A first passage by simulation.

Roots run up to a horizon. If trials are left there, the hazards h of the event and k of any other ending are measured
on the later part of the run, and the rest of the law follows: the survivors leave at the rate h + k, and a share h / (h
+ k) of them by the event.
"""

import math

import numpy as np

from hetsim.core.compiled.formula import Op
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import Jump, System
from hetsim.core.conditions.condition import Condition
from hetsim.core.conditions.event import Event, Law, octave
from hetsim.core.conditions.variables import Steps, Sum, Variables
from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import FEW_EVENTS, effective_events, unseen_share
from hetsim.core.spec.model import Model
from hetsim.sim.splitting import scores
from hetsim.sim.splitting.question import WINDOWS, Batch, Design, Question, Tally
from hetsim.sim.splitting.restart import ENDED, HIT, SURVIVED
from hetsim.sim.splitting.stages import Measurement, measure, second_opinion, settling_time
from hetsim.sim.splitting.tasks import Tasks
from hetsim.support.arrays import Array


class PassageQuestion(Question):
    """The law of an event's time. With `of_rival`, the event and the other endings change places.

    Attributes:
        has_rival: Whether the chain is known to have another way to end.
    """

    def __init__(
        self, model: Model, event: Event, times: Array | None, score: str | None, of_rival: bool = False
    ) -> None:
        self.event, self.times, self.of_rival = event, times, of_rival
        super().__init__(model, math.inf if times is None else float(times[-1]), score)

    def conditions(self, variables: Variables) -> tuple[Steps, Steps]:
        wanted, other = self._conditions(variables)
        return wanted.margin, other.margin

    def default_score(self, variables: Variables) -> Steps:
        return scores.of_condition(self._conditions(variables)[0], variables)

    def _conditions(self, variables: Variables) -> tuple[Condition, Condition]:
        until = Condition.of("until", self.event.until, variables)
        rivals = [Condition.of("unless", self.event.unless, variables)] * (self.event.unless is not None)
        rivals += _traps(variables, until)
        self.has_rival = bool(rivals)
        rival = Condition.joining(Op.MAX, rivals or [Condition.of("unless", None, variables)])
        return (rival, until) if self.of_rival else (until, rival)

    def gains(self, batch: Batch, design: Design) -> Array:
        return batch.notes["weight"] * (batch.notes["kind"] == HIT)

    def tally(self, batch: Batch, design: Design) -> Tally:
        kinds, weights, grid = batch.notes["kind"], batch.notes["weight"], self._grid(design)
        hits, others, edges = weights * (kinds == HIT), weights * (kinds == ENDED), WINDOWS * design.horizon
        ends = np.where(kinds == SURVIVED, design.horizon, batch.notes["time"])
        windows = np.searchsorted(edges, ends)
        return {
            "hits": np.bincount(np.searchsorted(grid, ends), hits, len(grid)),
            "hit_times": hits @ ends,
            "others": others.sum(),
            "survivors": weights @ (kinds == SURVIVED),
            "gained": np.bincount(windows, hits, len(edges))[1:],
            "lost": np.bincount(windows, others, len(edges))[1:],
            "exposed": weights @ np.clip(ends[:, None] - edges[:-1], 0, np.diff(edges)),
        }

    def answers(self, means: Tally, design: Design) -> Tally:
        reached, horizon = np.cumsum(means["hits"], axis=1), design.horizon
        ended = reached[:, -1] + means["others"]
        # A root's weight at the horizon varies much, so what has ended tells the survivors better while they are many.
        left = 1 - ended if means["survivors"][0] > 0.5 > ended[0] else means["survivors"]
        exposed = means["exposed"][:, 1:].sum(axis=1)
        hazard, other = (np.nan_to_num(means[name][:, 1:].sum(axis=1) / exposed) for name in ("gained", "lost"))
        other = means.get("rival_hazard", other)
        leaving = hazard + other
        to_come, whole = np.where(hazard > 0, left * hazard / leaving, 0), ended + left
        later = self._later_times(horizon, leaving[0] * (to_come[0] > 0))
        tail = reached[:, -1:] - to_come[:, None] * np.expm1(-leaving[:, None] * (later - horizon))
        grid, curve = np.append(self._grid(design), later), np.hstack([reached, tail]) / whole[:, None]
        found = {"grid": np.broadcast_to(grid, curve.shape), "curve": curve, "hazard": hazard, "leaving": leaving}
        found["unsettled"] = left * (self.end > horizon)
        if self.times is not None:
            return found | {"wanted": curve[:, -1:]}
        hit_times = means["hit_times"] + np.where(to_come > 0, to_come * (horizon + 1 / leaving), 0)
        ever = reached[:, -1] + to_come
        wanted = hazard[:, None] if self.of_rival else np.column_stack([ever / whole, np.nan_to_num(hit_times / ever)])
        return found | {"wanted": wanted}

    def _grid(self, design: Design) -> Array:
        """The times up to the horizon at which the hits are summed."""
        asked = np.empty(0) if self.times is None else self.times
        grid = np.concatenate([design.horizon * 2 ** np.arange(-32, 0.1, 1 / 4), design.grid, asked])
        return np.unique(grid[grid <= design.horizon])

    def _later_times(self, horizon: float, leaving: float) -> Array:
        """Those beyond it, up to the last that was asked for or until nothing is left to come."""
        last = min(self.end, horizon + 40 / leaving) if leaving else horizon
        octaves = [octave(horizon * 2.0**number)[3::4] for number in range(math.ceil(math.log2(last / horizon)))]
        later = np.unique(np.concatenate([np.empty(0) if self.times is None else self.times, *octaves]))
        return later[(later > horizon) & (later <= self.end)]


def _traps(variables: Variables, until: Condition) -> list[Condition]:
    """The conditions that all objects are in one state which they cannot leave, as when an epidemic has died out."""
    system, found = variables.system, []
    if not system.complete:
        return []
    for state in np.flatnonzero(Reach.of(system).states.all(axis=0)):
        there = np.broadcast_to(np.arange(system.states) == state, (system.rows, system.states))
        is_trap = not any(_fires_with_all_in(state, jump, system) for jump in system.jumps)
        if is_trap and (system.initial != state).any() and not until.holds(variables.in_state(there)):
            found.append(Condition((variables.add(Sum(1.0 * there)), (Op.CONSTANT, system.objects), (Op.SUBTRACT, 0))))
    return found


def _fires_with_all_in(state: int, jump: Jump, system: System) -> bool:
    if any(mover.source != state for mover in jump.movers) or any(state not in field.states for field in jump.watchers):
        return False
    if jump.factor is None or jump.factor.formula.schedules:
        return True
    totals = system.weights @ system.counts
    fields = [field.scale * totals[field.weights] * (state in field.states) for field in jump.factor.fields]
    return bool(jump.factor.formula(np.array(fields), 0.0) != 0)


def solve(
    model: Model,
    event: Event,
    times: Array | None,
    score: str | None,
    tasks: Tasks,
    precision: float,
    confidence: float,
) -> Law:
    """The law of the event's time, to a relative precision at the last time. The event must not hold at the start."""
    question, relaxation = PassageQuestion(model, event, times, score), settling_time(model)
    found = measure(question, tasks, precision, confidence, relaxation)
    if score is not None:
        found = second_opinion(found, PassageQuestion(model, event, times, None), tasks, confidence, relaxation)
    if not found.values:
        zeros = 0.0 if times is None else np.zeros(len(times))
        unseen = Estimate(zeros, zeros, zeros + 1, zeros + np.inf, np.asarray(zeros, bool)[()]).with_caveats(
            found.caveats, times
        )
        mean = Estimate(math.inf, 0.0, math.inf, math.inf, False).with_caveats(found.caveats) if times is None else None
        return Law(unseen, mean, np.zeros((4, 1)), found.info, tuple(found.notes))
    if found.values["unsettled"] > 0 and question.has_rival:
        found = _with_rare_rival(found, question, tasks, precision, confidence, relaxation)
    runs, curve, steps = found.replicas * found.design.roots, _curve(found, confidence), found.steps
    if times is None:
        (ever, mean_time), (ever_error, mean_error) = found.values["wanted"], found.errors["wanted"]
        low, high = _share_interval(ever, ever_error, found.critical, runs, confidence)
        if not (question.has_rival or found.means["others"]) and found.values["unsettled"] > 0 and ever > 0.5:
            ever, ever_error, low, high = (
                1.0,
                0.0,
                1.0,
                1.0,
            )  # the survivors leave at a settled rate, and in no other way
        spread = math.exp(min(found.critical * mean_error / mean_time, 700))
        caveats = [
            *found.caveats,
            _few_hits(
                effective_events(mean_time, mean_error) < FEW_EVENTS or effective_events(ever, ever_error) < FEW_EVENTS
            ),
        ]
        probability = Estimate(float(ever), float(low), float(high), float(ever_error), True).with_caveats(caveats)
        mean = Estimate(float(mean_time), mean_time / spread, mean_time * spread, float(mean_error), True).with_caveats(
            caveats
        )
        return Law(probability, mean, curve[:4], found.info, tuple(found.notes))

    def lacking() -> Array:
        _, values, _, _, errors = curve[:, np.searchsorted(curve[0], times)]
        return (times > 0) & ((values == 0) | (effective_events(values, errors) < FEW_EVENTS))

    # An early time that got too few hits gets a run of its own, while that adds no more than a few times the work.
    caveats, tried = (
        [
            caveat._replace(where=times > found.design.horizon) if caveat.kind is Kind.UNSETTLED_HAZARD else caveat
            for caveat in found.caveats
        ],
        len(times) - 1,
    )
    while lacking()[:tried].any() and steps < max(4 * found.steps, 1e7) and not tasks.out_of_time:
        tried = np.flatnonzero(lacking()[:tried])[-1]
        early = measure(
            PassageQuestion(model, event, times[: tried + 1], score), tasks, max(precision, 0.1), confidence, relaxation
        )
        steps += early.steps
        if early.values and not early.caveats:
            curve = np.hstack([_curve(early, confidence), curve[:, curve[0] > times[tried]]])
            curve[1:4] = np.maximum.accumulate(curve[1:4], axis=1)
    _, values, low, high, errors = curve[:, np.searchsorted(curve[0], times)]
    probability = Estimate(values, low, high * (times > 0), errors, (values > 0) | (times == 0))
    return Law(
        probability.with_caveats([*caveats, _few_hits(lacking())], times),
        None,
        curve[:4],
        found.info | {"steps": int(steps)},
        tuple(found.notes),
    )


def _with_rare_rival(
    found: Measurement, question: PassageQuestion, tasks: Tasks, precision: float, confidence: float, relaxation: float
) -> Measurement:
    """The answers with the hazard of the other endings measured by a run of its own, if that is rare too and may
    matter.
    """
    matters = precision / 10 * max(found.values["hazard"], 1 / question.end)
    if found.errors["leaving"] < precision * found.values["leaving"] and found.means["lost"][1:].any():
        seen = found.means["lost"][1:].sum() * found.replicas * found.design.roots
        if seen >= FEW_EVENTS:
            return found
    rival = PassageQuestion(question.model, question.event, None, None, of_rival=True)
    other = measure(rival, tasks, precision, confidence, relaxation, negligible=matters)
    if not other.values:
        return found._replace(caveats=found.caveats + other.caveats * tasks.out_of_time)
    hazard, error = other.values["hazard"], other.errors["hazard"]
    means = {name: np.array([mean] * 3) for name, mean in found.means.items()}
    means["rival_hazard"], means["gained"][2] = (
        hazard + np.array([0, error, 0]),
        means["gained"][2] * (1 + found.errors["hazard"] / (found.values["hazard"] or 1)),
    )
    with np.errstate(all="ignore"):
        answers = question.answers(means, found.design)
    values = {name: rows[0] for name, rows in answers.items()}
    errors = {name: np.hypot(rows[1] - rows[0], rows[2] - rows[0]) for name, rows in answers.items()}
    return found._replace(
        values=values, errors=errors, caveats=found.caveats + other.caveats, steps=found.steps + other.steps
    )


def _curve(found: Measurement, confidence: float) -> Array:
    """(time or value or low or high or standard error, point)."""
    values, errors = np.minimum(found.values["curve"], 1), found.errors["curve"]
    low, high = _share_interval(values, errors, found.critical, found.replicas * found.design.roots, confidence)
    return np.array(
        [found.values["grid"], values, np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1], errors]
    )


def _share_interval(share: Array, error: Array, critical: float, runs: int, confidence: float) -> tuple[Array, Array]:
    """An interval that is even on the scale of log(-log(1 - share)): that of a rare count, and of a hazard's product.

    Where all runs agree, it is the binomial interval.
    """
    with np.errstate(all="ignore"):
        exposure, unseen = -np.log1p(-np.minimum(share, 1)), unseen_share(runs, confidence)
        spread = np.exp(np.minimum(critical * error / ((1 - share) * exposure), 700))
        low, high = -np.expm1(-exposure / spread), -np.expm1(-exposure * spread)
    is_inside = (share > 0) & (share < 1 - 1e-12)
    return np.where(is_inside, low, (1 - unseen) * (share > 0)), np.where(
        is_inside, high, np.where(share > 0, 1, unseen)
    )


def _few_hits(where: Array | bool) -> Caveat:
    cause = "the estimate rests on few independent hits, so its interval may be too narrow"
    alone = remedies.Remedy("ask for that time alone") if np.ndim(where) else remedies.SIMULATE_LONGER
    return Caveat(Kind.FEW_EVENTS, cause, (alone, remedies.USE_EXACT), where)
