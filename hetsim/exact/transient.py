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
from scipy import sparse
from scipy.integrate import DOP853, Radau
from scipy.special import gammaln

from hetsim.core.compiled.formula import is_rate
from hetsim.core.spec.schedule import Schedule, before, segments
from hetsim.exact.explorer import MarkovChain, VaryingRates
from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError, TooLargeError
from hetsim.support.progress import in_background, report_progress

SQUARING_UP_TO = 4_000
"""The most states for a dense transition matrix, which then takes 128 MB and a few seconds a product."""
MAX_PRODUCTS = 3e12
"""The most multiplications that a solve may take: about an hour's worth."""
STEP_OVERHEAD = 3_000
"""What Python adds to one product of a sparse matrix and a vector, counted in multiplications."""
STIFF_STEPS = 2e4
"""An explicit solver needs about a step for each jump of the fastest state. Past this many, an implicit one wins."""
IMPLICIT_UP_TO = 20_000
"""The most states for the implicit solver, whose sparse LU factors fill in beyond that."""
SLOW_ABOVE = 3_000
"""With more states, one implicit step may take a second, and would hold up Ctrl-C."""
ROWS_PER_PRODUCT = 250
"""A dense product goes in blocks of this many rows, each a fraction of a second, so that Ctrl-C is heard."""
UNREACHED = 1e-9
"""A state with less probability counts as not reached. The ODE solver's own error stays well below this."""

Report = Callable[[float], None]


class Rewards(NamedTuple):
    """The rates at which some totals grow. `at` gives them for one time, as (total, state). They follow `schedules`."""

    at: Callable[[float], Array]
    schedules: list[Schedule]


def distributions(chain: MarkovChain, times: Array, turns: Array, rewards: Rewards) -> Iterator[Array]:
    """Follow the chain's distribution from its state 0.

    Args:
        chain: The chain.
        times: The output times, in increasing order.
        turns: The times at which a rate turns from rising to falling or back. A step ends at each, and so cannot
            pass over a pulse.
        rewards: The rates of the totals, of which there may be none.

    Yields:
        The probability of each state and then the mean of each total, at one time after the other.

    Raises:
        RateError: If a formula gives no rate in a state that the chain is in.
        TooLargeError: If reaching the last time would take hours.
        SolverError: If the ODE solver fails.
    """
    schedules = [schedule for part in chain.varying for schedule in part.factor.formula.schedules]
    schedules += rewards.schedules
    law, done = np.eye(1, len(chain.states) + len(rewards.at(0.0)))[0], 0

    def report(time: float) -> None:
        report_progress(time / times[-1])

    for begin, end in pairwise(np.union1d(segments(schedules, times[-1]), turns) if times[-1] else (0, 0)):
        reached = int(np.searchsorted(times, end, "right"))
        wanted = np.union1d(times[done:reached], end)
        if any(schedule.linear and schedule.at(begin) != schedule.at(before(end)) for schedule in schedules):
            laws = _by_integration(chain, rewards, law, begin, wanted, report)
        else:
            rates = sum((part.rates * _factor(part, begin, law)[:, None] for part in chain.varying), chain.rates)
            laws = _by_uniformization(sparse.csr_array(rates), rewards.at(begin), law, begin, wanted, report)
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
    chain: MarkovChain, rewards: Rewards, start: Array, begin: float, times: Array, report: Report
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
        _require_affordable(4 * steps * sum(generator.nnz for generator in generators), len(start), end)
    method = partial(Radau, jac=jacobian) if stiff else DOP853
    solver = method(derivative, begin, start, end, rtol=1e-11, atol=1e-14)
    for time in times:
        while solver.t < time:
            message = in_background(solver.step) if stiff and len(start) > SLOW_ABOVE else solver.step()
            if message is not None:
                raise SolverError(f"The chain could not be followed past time {solver.t:g}: {message}")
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


def _require_affordable(products: float, states: int, time: float) -> None:
    if products > MAX_PRODUCTS:
        raise TooLargeError(
            f"Reaching time {time:g} takes {products:.1e} operations on {states:,} states. "
            "Ask for earlier times or the steady state, or use the simulation."
        )


def _by_uniformization(
    rates: sparse.csr_array, rewards: Array, law: Array, begin: float, times: Array, report: Report
) -> Iterator[Array]:
    """The distribution at `times` under rates that are constant from `begin` on, by Jensen's uniformization.

        p(t) = sum over j of Poisson(j; u t) p(0) P^j,    P = I + Q / u

    u is the largest exit rate. Every term is positive, so nothing cancels.
    """
    size, exit_rates = rates.shape[0], rates.sum(axis=1)
    uniform_rate = exit_rates.max() or 1.0
    transitions = (rates + sparse.diags_array(uniform_rate - exit_rates)).T / uniform_rate
    step = _with_totals(transitions, rewards / uniform_rate, kept=1)
    steps_by_gap = uniform_rate * np.diff(times - begin, prepend=0)
    step_cost, squaring_cost = step.nnz + STEP_OVERHEAD, size**3 + 1e6
    if size > SQUARING_UP_TO:
        _require_affordable(steps_by_gap.sum() * step_cost, size, times[-1])
    propagator_steps, propagator = math.nan, np.empty(0)

    def report_steps(since: float, done: float) -> None:
        report(since + done / uniform_rate)

    for since, steps in zip([begin, *times], steps_by_gap):
        if size <= SQUARING_UP_TO and steps * step_cost > squaring_cost:
            if not math.isclose(steps, propagator_steps, rel_tol=1e-13):  # even gaps share one matrix
                propagator_steps, propagator = steps, _by_squaring(step, steps, size)
            law = propagator @ law
        else:
            law = _poisson_mixture(step, law, steps, partial(report_steps, since))
        yield law


def _poisson_mixture(step: sparse.csr_array, start: Array, mean: float, report: Report) -> Array:
    """The sum over j of Poisson(j; mean) step^j start, less the terms that rounding loses. `report` is told j."""
    if mean == 0:
        return start
    total, weights = np.zeros_like(start), 0.0
    for j in range(int(mean + 9 * math.sqrt(mean) + 15)):
        weight = math.exp(j * math.log(mean) - mean - gammaln(j + 1))
        if weight > 1e-20:
            total += weight * start
            weights += weight
        elif j > mean:
            break
        start = step @ start
        report(min(j, mean))
    return total / weights


def _by_squaring(step: sparse.csr_array, steps: float, size: int) -> Array:
    """The dense transition matrix over very many uniformized steps, as stiff rates need, by scaling and squaring.

    Each squaring doubles the rounding error in the total probability of the `size` states, so that is set to 1 again.
    """
    doublings = max(0, math.ceil(math.log2(steps)))
    propagator = _poisson_mixture(step, np.eye(step.shape[0]), steps / 2**doublings, lambda _: None)
    for done in range(doublings):
        blocks = []
        for first in range(0, len(propagator), ROWS_PER_PRODUCT):
            blocks.append(propagator[first : first + ROWS_PER_PRODUCT] @ propagator)
            report_progress((done + first / len(propagator)) / doublings)
        propagator = np.vstack(blocks)
        propagator[:size, :size] /= propagator[:size, :size].sum(axis=0)
    return propagator
