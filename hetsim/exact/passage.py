"""The law of a first passage, from the chain on the states before the event.

When the event is rare, -Q m = 1 is as ill-conditioned as the mean time is long. So nothing here subtracts, and every
answer keeps its relative accuracy.
"""

from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from hetsim.core.conditions.event import POINTS_AN_OCTAVE, Event, Law, octave
from hetsim.core.results.estimate import Estimate
from hetsim.core.spec.model import Model
from hetsim.exact import stationary, transient
from hetsim.exact.explorer import MarkovChain
from hetsim.exact.stopped import Stopped, stopped_chain
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.budget import BudgetSpentError, work_budget
from hetsim.support.errors import NotApplicableError, SolverError

ACCURACY = 1e-9
"""The relative error that is aimed at."""
MARGIN = 1e-6 * ACCURACY
"""A solver may drop probabilities below this share of the answer, since it drops many."""
CURVE_WORK = work.done_in(3.0)
"""What the curve behind the quantiles may take where only the mean was asked for."""
UNREACHED = "No state that the chain can reach meets the condition"


class _Survivors(NamedTuple):
    """The states from which the event can still come: their `rates`, and those `to_event` and `to_other` endings."""

    rates: sparse.csr_array
    to_event: Array
    to_other: Array

    @classmethod
    def of(cls, stopped: Stopped) -> "_Survivors":
        rates, hit = stopped.chain.rates, stopped.hit
        back = sparse.block_array([[rates.T, sparse.csr_array((len(hit), 1))], [1.0 * hit[None], None]], format="csr")
        going = np.isin(np.arange(len(hit)), breadth_first_order(back, len(hit), return_predecessors=False)) & ~hit
        leaving = rates[going]
        return cls(sparse.csr_array(leaving[:, going]), leaving @ hit, leaving @ ~(going | hit))

    def with_endings(self) -> MarkovChain:
        """The chain with two more states, in which it stays: the other endings, and last the event."""
        endings = np.column_stack([self.to_other, self.to_event])
        rates = sparse.block_array([[self.rates, endings], [None, sparse.csr_array((2, 2))]], format="csr")
        return MarkovChain(np.empty((rates.shape[0], 0)), rates)


def solve(model: Model, event: Event, times: Array | None) -> Law:
    """The law of the event's time. The event must not hold at the start.

    Raises:
        NotApplicableError: The model changes with time, and there are no times.
        TooLargeError: There are too many states before the event.
        SolverError: The equations do not converge.
    """
    if times is None and model.changes_with_time:
        raise NotApplicableError("This model changes with time, so the exact solver needs times: give them.")
    stopped = stopped_chain(model, event, 0.0 if times is None else times[-1])
    info = {"solver": "generator", "chain_states": stopped.states_before}
    if not stopped.hit.any():
        law = Law.certain(False, times, UNREACHED)
        return law._replace(info=law.info | info)
    if times is not None:
        curve = _by_times(stopped, times)
        return Law(Estimate(curve[1, np.searchsorted(curve[0], times)]), None, curve[[0, 1, 1, 1]], info)
    survivors = _Survivors.of(stopped)
    probability, mean = _ever(survivors)
    hazard_a_step = probability / max(mean * survivors.rates.sum(axis=1).max(), 1)
    curve = _curve(survivors, np.inf, MARGIN * hazard_a_step, CURVE_WORK).points
    return Law(Estimate(probability), Estimate(mean), curve[[0, 1, 1, 1]], info)


def _ever(survivors: _Survivors) -> tuple[float, float]:
    """The chance of the event, and its mean time given that it happens.

    With N = (-Q)^-1 on the survivors, the start e and the rates r to the event, those are e N r and e N N r / e N r.
    """
    exits = survivors.to_event + survivors.to_other
    stays = stationary.mean_stays(survivors.rates, np.eye(1, len(exits))[0], exits)
    with np.errstate(invalid="ignore"):
        probability, mean = float(stays @ survivors.to_event), float(stays.sum())
    if not (probability > 0 and np.isfinite(mean)):
        raise SolverError("The event is rarer than 1e-308, the smallest number that a computer holds.")
    if not survivors.to_other.any():
        return 1.0, mean
    later = stationary.mean_stays(survivors.rates, stays / mean, exits)
    return min(probability, 1.0), mean * float(later @ survivors.to_event) / probability


def _by_times(stopped: Stopped, times: Array) -> Array:
    """P(T <= t) at the times and between them, (time or value, point).

    How small a probability may be dropped depends on the answer, so a very small answer is solved for again.
    """
    survivors, floor = None if stopped.chain.varying else _Survivors.of(stopped), MARGIN**2
    while True:
        if survivors is None:
            grid = np.union1d(times, np.concatenate([octave(times[-1] / 2**back) for back in range(1, 8)]))
            laws = transient.distributions(stopped.chain, grid, stopped.turns, floor=floor)
            curve = np.vstack([grid, [law[stopped.hit].sum() for law in laws]])
        else:
            curve = _with_times(survivors, times, floor)
        values = curve[1, np.searchsorted(curve[0], times[times > 0])]
        if values.min(initial=1) * MARGIN >= floor or floor == transient.LOWEST_FLOOR:
            return np.minimum(curve, np.array([[np.inf], [1]]))
        floor = max(min(values.min() * MARGIN / 2, floor**2), transient.LOWEST_FLOOR)


class _Curve(NamedTuple):
    """P(T <= t) at some `points`, (time or value, point).

    From the time `settled` on, the survivors leave at the constant `hazard`, and the mass `to_come` meets the event.
    """

    points: Array
    settled: float = np.inf
    reached: float = 0.0
    to_come: float = 0.0
    hazard: float = 0.0

    def later(self, times: Array) -> Array:
        return self.reached - self.to_come * np.expm1(-self.hazard * (times - self.settled))


def _with_times(survivors: _Survivors, times: Array, floor: float) -> Array:
    curve = _curve(survivors, times[-1], floor, np.inf)
    early, late = times[times < curve.settled], times[times >= curve.settled]
    laws = transient.distributions(survivors.with_endings(), early, floor=floor) if len(early) else ()
    points = np.hstack([np.vstack([times, [*(law[-1] for law in laws), *curve.later(late)]]), curve.points])
    grid, firsts = np.unique(points[0], return_index=True)
    return points[:, firsts[grid <= times[-1]]]


def _curve(survivors: _Survivors, end: float, floor: float, allowed: float) -> _Curve:
    """Follow the chain octave by octave, until `end` is near, the survivors' law has settled, or the work is spent."""
    chain, exits = survivors.with_endings(), survivors.to_event + survivors.to_other
    first = min(1 / chain.rates.sum(axis=1).max(), end) / 2**10
    if first == 0:
        return _Curve(np.zeros((2, 1)))
    octaves = int(min(np.log2(np.finfo(float).max) / 2, np.log2(end / first)))
    grid = np.concatenate([[first], *(octave(first * 2.0**number) for number in range(octaves))])
    laws, values, earlier = transient.distributions(chain, grid, floor=floor, open_ended=True), [], 0 * exits
    try:
        with work_budget(allowed):
            for done in range(octaves + 1):
                for law in islice(laws, POINTS_AN_OCTAVE if done else 1):
                    values.append(law[-1])
                left = law[:-2].sum()
                if left <= max(MARGIN * law[-1], floor) or _has_settled(earlier, law[:-2] / left, survivors, floor):
                    hazard = law[:-2] @ exits / left if left else 0.0
                    to_come = law[:-2] @ survivors.to_event / hazard if hazard else 0.0
                    points = np.array([grid[: len(values)], values])
                    return _extended(_Curve(points, points[0, -1], law[-1], to_come, hazard), end)
                earlier = law[:-2] / left
    except BudgetSpentError:
        pass
    return _Curve(np.array([grid[: len(values)], values]))


def _has_settled(earlier: Array, shares: Array, survivors: _Survivors, floor: float) -> bool:
    """Whether, since half the time, no state has gained share and the hazards have stayed the same.

    A slow process shows in states that are still filling, however little of the probability they hold.
    """
    hazards = np.array([survivors.to_event, survivors.to_other])
    none_gains = (shares <= earlier * (1 + ACCURACY) + floor).all()
    return bool(none_gains and np.allclose(hazards @ shares, hazards @ earlier, rtol=ACCURACY, atol=0))


def _extended(curve: _Curve, end: float) -> _Curve:
    """A curve that has settled at its last point, with further points until `end` or until nothing is left to come."""
    for number in count():
        start = curve.settled * 2.0**number
        if start >= end or not 0 < curve.hazard * start < -np.log(MARGIN):
            break
        curve = curve._replace(points=np.hstack([curve.points, [octave(start), curve.later(octave(start))]]))
    return curve
