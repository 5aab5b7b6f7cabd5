"""How many states a chain can have, without listing them."""

import math

import numpy as np
from scipy.special import gammaln

from hetsim.core.compiled.formula import Op
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.core.conditions.condition import Condition
from hetsim.core.conditions.variables import Sum, Variables
from hetsim.support.arrays import Array

MAX_OBJECTS, MAX_TOTALS = 200, 5_000
"""The limits of counting by conserved sums, which keep that within some tens of milliseconds."""


def log10_states(system: System, lumps: Array) -> float:
    """The logarithm of the number of configurations that keep to each object's states and to the conserved sums.

    Args:
        system: The rules, on rows that go in the order of their lumps.
        lumps: The lump of each row. The objects of a lump are counted and not listed.

    Returns:
        The true count for the cache and the queues, and an upper bound in general.
    """
    reach = Reach.of(system)
    firsts = np.unique(lumps, return_index=True)[1]
    options = np.logical_or.reduceat(reach.states[reach.kinds], firsts).sum(axis=1)
    sizes = np.add.reduceat(system.counts, firsts)
    free = log10_populations(sizes, options)
    if reach.conserved.size == 0:
        return free
    if _conserves_populations(reach):
        populations = np.bincount(system.initial, system.counts)
        log_multinomial = math.lgamma(populations.sum() + 1) - sum(map(math.lgamma, populations + 1))
        return min(free, log_multinomial / math.log(10))
    return min(free, _log10_conserving(system, reach))


def log10_states_before(system: System, lumps: Array, variables: Variables, until: Condition) -> float:
    """The logarithm of the number of configurations in which a condition fails, or infinity if that is not known.

    It is known where each object moves by itself, and the condition reads only the number of objects in some states.
    """
    read = {int(operand) for op, operand in until.margin if op == Op.FIELD}
    variable, reach = variables.found[min(read)] if len(read) == 1 else None, Reach.of(system)
    if not (
        isinstance(variable, Sum) and system.complete and reach.independent_movers and system.objects <= MAX_TOTALS
    ):
        return math.inf
    step, firsts = variable.values.max(), np.unique(lumps, return_index=True)[1]
    if not np.isin(variable.values, (0, step)).all():
        return math.inf
    possible = np.logical_or.reduceat(reach.states[reach.kinds], firsts)
    log_ways = np.zeros(1)  # by the number of objects that count
    for size, states, counts in zip(np.add.reduceat(system.counts, firsts), possible, variable.values[firsts] > 0):
        inside = np.arange(size + 1)
        own = _log_placings(inside, (states & counts).sum()) + _log_placings(size - inside, (states & ~counts).sum())
        longer = np.full(len(log_ways) + size, -np.inf)
        for number in inside:
            longer[number : number + len(log_ways)] = np.logaddexp(
                longer[number:][: len(log_ways)], log_ways + own[number]
            )
        log_ways = longer
    fails = ~until.holds(np.broadcast_to(step * np.arange(len(log_ways)), (len(variables.found), len(log_ways))))
    first, start = np.cumsum(~fails), int(system.counts @ (variable.values[np.arange(system.rows), system.initial] > 0))
    return float(np.logaddexp.reduce(log_ways[fails & (first == first[start])])) / math.log(10)


def _log_placings(objects: Array, states: Array | int) -> Array:
    """The logarithm of C(c + r - 1, c), the ways to put c like objects in r states."""
    ways = gammaln(objects + np.maximum(states, 1)) - gammaln(objects + 1) - gammaln(np.maximum(states, 1))
    return np.where((objects > 0) & (states == 0), -np.inf, ways)


def log10_populations(sizes: Array, options: Array | int) -> float:
    """The logarithm of the product over lumps of the ways to put their objects in so many states."""
    return float(_log_placings(sizes, options).sum() / math.log(10))


def _log10_conserving(system: System, reach: Reach) -> float:
    """Count the configurations in which the conserved sums have their initial values, or give up with infinity.

    The objects are added one by one, keeping the number of ways to reach each running total. One combination of
    the sums with irrational coefficients stands for them all.
    """
    if system.objects > MAX_OBJECTS:
        return math.inf
    gains = reach.conserved @ np.sqrt(np.arange(reach.conserved.shape[2]) + math.pi)
    kinds = np.repeat(reach.kinds, system.counts)
    totals: Array = np.zeros(1)
    ways: Array = np.ones(1)
    for kind, initial in zip(kinds, np.repeat(system.initial, system.counts)):
        changes = gains[kind, reach.states[kind]] - gains[kind, initial]
        totals, places = np.unique(np.add.outer(totals, changes).round(9), return_inverse=True)
        ways = np.bincount(places.ravel(), np.repeat(ways, len(changes)))
        if len(totals) > MAX_TOTALS or ways.max() > 1e200:
            return math.inf
    return math.log10(ways[abs(totals) < 1e-6].sum())


def _conserves_populations(reach: Reach) -> bool:
    """Whether every jump only swaps objects, so that the number in each state never changes."""
    return all(
        sorted(mover.source for mover in jump.movers) == sorted(mover.target for mover in jump.movers)
        for jump, _ in reach.live
    )


def as_text(log10: float) -> str:
    """A count as a message gives it, such as "2,097,152" or "2.0e3010", from its logarithm."""
    return f"{round(10**log10):,}" if log10 < 11 else f"{10 ** (log10 % 1):.1f}e{int(log10)}"
