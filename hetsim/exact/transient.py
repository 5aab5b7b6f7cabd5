"""A finite chain's distribution over time, from Kolmogorov's forward equations p' = p Q.

Where the rates are constant, uniformization solves them. Where the rates change all the time, an ODE solver does.

The mean number c of some jumps since time 0 solves c' = p r, where r is their rate in each state. That is linear in p
too, so both solvers carry these totals along as further entries of p, which gain from the states and take nothing away.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.integrate import DOP853, Radau

from hetsim.core.compiled.formula import is_rate
from hetsim.core.spec.schedule import Schedule, before, segments
from hetsim.exact.explorer import MarkovChain, VaryingRates
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.budget import spend
from hetsim.support.errors import SolverError, TooLargeError
from hetsim.support.jit import kernel
from hetsim.support.progress import expect, in_background, in_words, report_progress

SQUARING_UP_TO = 4_000
"""The most states for a dense transition matrix, which then takes 128 MB and a few seconds a product."""
FLOOR, LOWEST_FLOOR = 1e-14, 1e-300
"""The absolute error of a probability: by default, and at best, near the smallest number that a float holds."""
STIFF_STEPS = 2e4
"""An explicit solver needs about a step for each jump of the fastest state. Past this many, an implicit one wins."""
IMPLICIT_UP_TO = 20_000
"""The most states for the implicit solver, whose sparse LU factors fill in beyond that."""
SLOW_ABOVE = 3_000
"""With more states, one implicit step may take a second, and would hold up Ctrl-C."""
UNREACHED = 1e-9
"""A state with less probability counts as not reached. The ODE solver's own error stays well below this."""

Report = Callable[[float], None]


class Rewards(NamedTuple):
    """The rates at which some totals grow. `at` gives them for one time, as (total, state). They follow `schedules`."""

    at: Callable[[float], Array]
    schedules: list[Schedule]


def distributions(
    chain: MarkovChain,
    times: Array,
    turns: ArrayLike = (),
    rewards: Rewards | None = None,
    *,
    floor: float = FLOOR,
    open_ended: bool = False,
) -> Iterator[Array]:
    """Follow the chain's distribution from its state 0.

    Args:
        chain: The chain.
        times: The output times, in increasing order.
        turns: The times at which a rate turns from rising to falling or back. A step ends at each, and so cannot
            pass over a pulse.
        rewards: The rates of the totals, if there are any.
        floor: The absolute error that a probability may have.
        open_ended: Whether the caller may stop before the last time, so that only the way to the next is judged.

    Yields:
        The probability of each state and then the mean of each total, at one time after the other.

    Raises:
        RateError: If a formula gives no rate in a state that the chain is in.
        TooLargeError: If reaching the last time would take hours.
        SolverError: If the ODE solver fails.
    """
    rewards = rewards or Rewards(lambda _: np.empty((0, len(chain.states))), [])
    schedules = [schedule for part in chain.varying for schedule in part.factor.formula.schedules]
    schedules += rewards.schedules
    law, done = np.eye(1, len(chain.states) + len(rewards.at(0.0)))[0], 0

    def report(time: float) -> None:
        report_progress(0 if open_ended or not time else time / times[-1])

    for begin, end in pairwise(np.union1d(segments(schedules, times[-1]), turns) if times[-1] else (0, 0)):
        reached = int(np.searchsorted(times, end, "right"))
        wanted = np.union1d(times[done:reached], end)
        if any(schedule.linear and schedule.at(begin) != schedule.at(before(end)) for schedule in schedules):
            laws = _by_integration(chain, rewards, law, begin, wanted, floor, report)
        else:
            rates = sum((part.rates * _factor(part, begin, law)[:, None] for part in chain.varying), chain.rates)
            steps = _Uniformized(sparse.csr_array(rates), rewards.at(begin), floor)
            if not open_ended:
                steps.require_affordable(begin, end)
            laws = steps.distributions(law, begin, wanted, report)
        for output, (time, law) in enumerate(zip(wanted, laws), done):
            for part in chain.varying:
                _factor(part, min(time, before(end)), law)
            if output < reached:
                yield law
        done = reached


def _factor(part: VaryingRates, time: float, law: Array) -> Array:
    """The factor in each state. Raises if it is no rate in a state that the chain is in and could leave by it."""
    values = part.factor.formula(part.fields, time)
    sound = is_rate(values)
    at_fault = law[: len(sound)] * ~sound * (np.diff(part.rates.indptr) > 0)
    if at_fault.max() > UNREACHED:
        raise part.factor.fault(part.fields[:, at_fault.argmax()], time)
    return np.where(sound, values, 0)


def _by_integration(
    chain: MarkovChain, rewards: Rewards, start: Array, begin: float, times: Array, floor: float, report: Report
) -> Iterator[Array]:
    """The distribution at `times`, for rates that change smoothly between `begin` and the last of them."""
    end, size, nowhere = times[-1], len(chain.states), np.zeros(len(start))
    generators = [_transposed_generator(rates) for rates in (chain.rates, *(part.rates for part in chain.varying))]

    def factors(time: float, law: Array) -> list[Array]:
        return [np.ones(size), *(_factor(part, min(time, before(end)), law) for part in chain.varying)]

    # A trial step's law may be far off, so only the accepted steps can show a fault in a rate.
    def derivative(time: float, unknowns: Array) -> Array:
        law = unknowns[:size]
        change = sum(generator @ (factor * law) for generator, factor in zip(generators, factors(time, nowhere)))
        return np.concatenate([change, rewards.at(min(time, before(end))) @ law])

    def jacobian(time: float, unknowns: Array) -> Any:
        parts = (generator * factor for generator, factor in zip(generators, factors(time, nowhere)))
        return sparse.csc_array(_with_totals(sum(parts), rewards.at(min(time, before(end))), kept=0))

    steps = max(abs(jacobian(time, start).diagonal()).max() for time in (begin, end)) * (end - begin)
    stiff = steps > STIFF_STEPS and len(start) <= IMPLICIT_UP_TO
    if not stiff:
        _require_affordable(4 * steps * sum(generator.nnz for generator in generators) * work.STREAMED, len(start), end)
    method = partial(Radau, jac=jacobian) if stiff else DOP853
    solver = method(derivative, begin, start, end, rtol=1e-11, atol=floor)
    for time in times:
        while solver.t < time:
            message = in_background(solver.step) if stiff and len(start) > SLOW_ABOVE else solver.step()
            if message is not None:
                raise SolverError(f"The chain could not be followed past time {solver.t:g}: {message}")
            spend(sum(generator.nnz for generator in generators))
            factors(solver.t, solver.y)
            report(solver.t)
        yield np.maximum(solver.y if solver.t == time else solver.dense_output()(time), 0)


def _transposed_generator(rates: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((rates - sparse.diags_array(rates.sum(axis=1))).T)


def _with_totals(matrix: Any, gains: Array, kept: float) -> sparse.csr_array:
    """A matrix that acts on the law, extended to the totals. Each gets its `gains`, and `kept` times its own value."""
    if not len(gains):
        return sparse.csr_array(matrix)
    return sparse.block_array([[matrix, None], [gains, kept * sparse.eye_array(len(gains))]], format="csr")


def _require_affordable(needed: float, states: int, time: float) -> None:
    expect(work.seconds(needed))
    if work.seconds(needed) > 3_600:
        raise TooLargeError(
            f"Reaching time {time:g} takes {in_words(work.seconds(needed))} on {states:,} states. "
            "Ask for earlier times or the steady state, or use the simulation."
        )


class _Uniformized:
    """Constant rates, followed by Jensen's uniformization:

        p(t) = sum over j of Poisson(j; u t) p(0) P^j,    P = I + Q / u

    u is the largest exit rate. Every term is positive, so nothing cancels.
    """

    def __init__(self, rates: sparse.csr_array, rewards: Array, floor: float) -> None:
        self.size, exit_rates = rates.shape[0], rates.sum(axis=1)
        self.rate, self.floor = exit_rates.max() or 1.0, floor
        transitions = (rates + sparse.diags_array(self.rate - exit_rates)).T / self.rate
        self.step = _with_totals(transitions, rewards / self.rate, kept=1)
        # States are numbered as they were found, so those that the chain may be in so far come first.
        farthest = np.zeros(self.size, int)
        np.maximum.at(farthest, *rates.nonzero())
        self.reach = 1 + np.maximum.accumulate(np.maximum(farthest, np.arange(self.size)))
        self.step_work = (self.step.nnz + self.size) * work.STREAMED

    def require_affordable(self, begin: float, end: float) -> None:
        if self.size > SQUARING_UP_TO:
            _require_affordable(self.rate * (end - begin) * self.step_work, self.size, end)

    def distributions(self, law: Array, begin: float, times: Array, report: Report) -> Iterator[Array]:
        """The distribution at `times`, from the `law` at `begin`."""
        matrix_steps, matrix = math.nan, np.empty(0)
        for since, steps in zip([begin, *times], self.rate * np.diff(times - begin, prepend=0)):
            # Even gaps share one dense matrix, and a gap twice as long takes its square.
            shared, doubled = (math.isclose(steps, times * matrix_steps, rel_tol=1e-13) for times in (1, 2))
            if doubled:
                matrix_steps, matrix = steps, self._squared(matrix)
            elif not shared and self._repays_a_matrix(steps):
                matrix_steps, matrix = steps, self._by_squaring(steps)
            elif not shared:
                self.require_affordable(since, since + steps / self.rate)
                law = self._mixture(law, steps, lambda done, since=since: report(since + done / self.rate))
                yield law
                continue
            law = matrix @ law
            yield law

    def _repays_a_matrix(self, steps: float) -> bool:
        stepping = steps * self.step_work
        return self.size <= SQUARING_UP_TO and stepping > squaring_work(self.size) * math.log2(steps + 2)

    def _mixture(self, start: Array, mean: float, report: Callable[..., None]) -> Array:
        """The sum over j of Poisson(j; mean) P^j start. `report` is told j."""
        first, weights = _poisson_weights(mean, self.floor * 1e-6)
        laws, total = np.array([start, start]), np.zeros_like(start)
        matrix, least = (
            (self.step.indptr, self.step.indices, self.step.data),
            max(self.floor / (mean + 1) / self.size, LOWEST_FLOOR),
        )
        at_once = 2 * math.ceil(work.done_in(0.05) / self.step_work)
        for done in range(0, first + len(weights), at_once):
            steps = min(at_once, first + len(weights) - done)
            spend(steps * self.step_work)
            _mix(matrix, self.reach, least, laws, weights, done - first, steps, total)
            report(min(done + steps, mean))
        return total

    def _by_squaring(self, steps: float) -> Array:
        """The dense transition matrix over very many steps, as stiff rates need, by scaling and squaring."""
        doublings = max(0, math.ceil(math.log2(steps)))
        first, weights = _poisson_weights(steps / 2**doublings, self.floor * 1e-6 / 2**doublings)
        power, matrix = np.eye(self.step.shape[0]), np.zeros(self.step.shape)
        for weight in np.append(np.zeros(first), weights):
            spend(self.size * self.step_work)
            matrix += weight * power
            power = self.step @ power
        for done in range(doublings):
            matrix = self._squared(matrix)
            report_progress(done / doublings)
        return matrix

    def _squared(self, matrix: Array) -> Array:
        """Squaring doubles the rounding error in the total probability, so that is set to 1 again."""
        spend(squaring_work(self.size))
        matrix = in_background(lambda: matrix @ matrix) if self.size > SLOW_ABOVE / 3 else matrix @ matrix
        matrix[: self.size, : self.size] /= matrix[: self.size, : self.size].sum(axis=0)
        matrix[matrix < LOWEST_FLOOR] = 0  # arithmetic on subnormal numbers is a hundred times slower
        return matrix


def squaring_work(states: int) -> float:
    return states**3 * work.FLOP + work.CALL


def _poisson_weights(mean: float, least: float) -> tuple[int, Array]:
    """The Poisson probabilities that are not far below `least`, by ratios from the mode, and the first one's number."""
    exponent, mode = -math.log(max(least, LOWEST_FLOOR)), int(mean)
    reach = int(math.sqrt(2 * mean * exponent) + exponent)  # by Bernstein's inequality
    upward = np.cumprod(mean / np.arange(mode + 1, mode + reach))
    downward = np.cumprod(np.arange(mode, max(mode - reach, 0), -1) / (mean or 1))
    upward, downward = upward[upward > least], downward[downward > least]
    weights = np.concatenate([downward[::-1], [1], upward])
    return mode - len(downward), weights / weights.sum()


@kernel
def _mix(
    matrix: Any, reach: Array, least: float, laws: Array, weights: Array, first: int, steps: int, total: Array
) -> None:
    """Take steps between the two `laws`, from the first. Before step j, the law joins `total` with weights[first + j].

    A probability below `least` is dropped. From the states up to i, a step leads to those below reach[i].
    """
    pointers, columns, shares = matrix
    states, occupied = len(reach), len(reach)
    for step in range(steps):
        law, following = laws[step % 2], laws[1 - step % 2]
        while occupied > 1 and law[occupied - 1] == 0 == following[occupied - 1]:
            occupied -= 1
        occupied = reach[occupied - 1]
        weight = weights[first + step] if first + step >= 0 else 0.0
        for start, stop, cut in ((0, occupied, least), (states, len(law), 0.0)):  # the states, and then the totals
            entry = np.uint64(pointers[start])
            for row in range(np.uint64(start), np.uint64(stop)):
                inflow, end = 0.0, np.uint64(pointers[row + np.uint64(1)])
                while entry < end:
                    inflow += shares[entry] * law[np.uint64(columns[entry])]
                    entry += np.uint64(1)
                following[row] = inflow if abs(inflow) > cut else 0.0
            if weight:
                for row in range(np.uint64(start), np.uint64(stop)):
                    total[row] += weight * law[row]
