"""The difference between two results in one observable, with a confidence interval."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from hetsim.core.results import intervals
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import Result
from hetsim.support import checks
from hetsim.support.arrays import Array, widened
from hetsim.support.errors import HetsimWarning, InputError, unknown

WIDEST = 1e150
"""An interval with no end counts as this wide, so that its square is still a finite number."""
UNSEEN_PARTINGS = 8
"""Paired runs may part in a way that was never seen. Three such partings would go unseen once in twenty runs, and the
correlation is lowered by this many partings' worth, which keeps them well inside the interval."""


def difference(a: Result, b: Result, observable: str) -> Estimate:
    """The value of an observable in one result less its value in another.

    Runs with different seeds are independent. Steady-state runs with one seed are compared replica by replica (common
    random numbers), which often gives a much narrower interval. Other runs with one seed get an interval that holds
    whatever their correlation.

    Args:
        a: A result by any method.
        b: The result to subtract, for the same times.
        observable: The name of an observable of both, or one from `Result.summaries`, such as "response_time_p99".

    Returns:
        The difference, with an interval if either result is a simulation. It carries any caveat of the two estimates,
        which is also issued as a `HetsimWarning`.

    Raises:
        InputError: An argument is no result, a result lacks the observable, or the two differ in their times or in
            their confidence level.

    Example:
        >>> import hetsim
        >>> rates = hetsim.zipf(10, 0.5)
        >>> small, large = (hetsim.sim.simulate(hetsim.RandomCache(rates, [size]), seed=1) for size in (3, 4))
        >>> gain = hetsim.difference(small, large, "miss_ratio")
        >>> print(f"{gain.value:.2f}", gain.low > 0)
        0.10 True
    """
    first, second = _estimate("a", a, observable), _estimate("b", b, observable)
    _require_comparable(a, b)
    found = between(a, b, observable)
    caveat = " ".join(f"In {name}: {own.caveat}" for name, own in (("a", first), ("b", second)) if own.caveat)
    if not caveat:
        return found
    warnings.warn(f"The difference in {observable}: {caveat}", HetsimWarning, stacklevel=2)
    marks = [_fitted(own.marked, found) for own in (first, second) if own.marked is not None]
    return replace(found, caveat=caveat, marked=np.any(marks, axis=0))


def between(a: Result, b: Result, observable: str) -> Estimate:
    """`difference` for results that are known to fit together, with no caveat.

    Each side of the interval combines the two margins that push the difference that way (the MOVER interval).
    """
    first, second = (own.observables.get(observable) or own.estimates[observable] for own in (a, b))
    wider = max(first, second, key=lambda own: np.size(own.value))
    value = _fitted(first.value, wider) - _fitted(second.value, wider)
    if first.low is None and second.low is None:
        return Estimate(value)
    correlation = _correlation(a, b, observable, np.shape(value))
    if np.any(correlation > 0):
        fewest = np.minimum(_fitted(stretches(a, first), wider), _fitted(stretches(b, second), wider))
        correlation = np.minimum(correlation, np.maximum(1 - UNSEEN_PARTINGS / fewest, 0))

    def combined(one: Any, other: Any) -> Any:
        one, other = _fitted(one, wider), _fitted(other, wider)
        return np.sqrt(np.maximum(one**2 + other**2 - 2 * correlation * one * other, 0))

    (below, above, error), (other_below, other_above, other_error) = _margins(first), _margins(second)
    low, high = value - combined(below, other_above), value + combined(above, other_below)
    return Estimate(value, low, high, combined(error, other_error))


def _fitted(values: Any, estimate: Estimate) -> Any:
    """The values, with as many entries as an estimate has. Results see an unbounded queue up to different lengths."""
    return widened(values, np.shape(estimate.value)[-1]) if np.ndim(values) else values


def _estimate(name: str, result: Any, observable: str) -> Estimate:
    if not isinstance(result, Result):
        raise InputError(f"{name} = {checks.shown(result)}: give a Result, such as campaign[0]['simulation'].")
    known = result.observables if observable in result.observables else result.estimates
    if observable not in known:
        raise unknown(f"observable in {name}:", observable, known)
    return known[observable]


def _require_comparable(a: Result, b: Result) -> None:
    if not np.array_equal(np.asarray(a.times), np.asarray(b.times)):
        raise InputError("a and b are for different times: give results for the same times, or both in steady state.")
    levels = {Diagnostics.of(result.info).confidence for result in (a, b)} - {Diagnostics().confidence}
    if len(levels) > 1:
        raise InputError("a and b have intervals at different levels: simulate both with the same confidence.")


def _margins(estimate: Estimate) -> tuple[Any, Any, Any]:
    """How far an estimate's interval reaches below and above its value, and its standard error."""
    if estimate.low is None:
        return 0.0, 0.0, 0.0
    below, above = np.minimum(estimate.value - estimate.low, WIDEST), np.minimum(estimate.high - estimate.value, WIDEST)
    # A quantile has no standard error, and an interval is about two of them.
    return below, above, np.maximum(below, above) / 2 if estimate.standard_error is None else estimate.standard_error


def _correlation(a: Result, b: Result, observable: str, shape: tuple[int, ...]) -> Any:
    """The correlation between the two estimates. Where it is not known, the one that widens the interval most."""
    seed = Diagnostics.of(a.info).seed
    if seed is None or seed != Diagnostics.of(b.info).seed:
        return 0.0
    first, second = by_replica(a, observable), by_replica(b, observable)
    if first is None or second is None or len(first) != len(second):
        return -1.0
    first, second = (widened(own - own.mean(axis=0), int(np.prod(shape))) for own in (first, second))
    sizes = np.sqrt((first**2).sum(axis=0) * (second**2).sum(axis=0))
    return ((first * second).sum(axis=0) / np.where(sizes > 0, sizes, 1)).reshape(shape)


def stretches(result: Result, estimate: Estimate) -> Any:
    """The independent stretches of a steady-state run: its relaxation times, or the events of a rare quantity.

    Paired runs that part for one of k stretches lose 1 / k of their correlation.
    """
    run = Diagnostics.of(result.info)
    relaxations = run.replicas * (run.duration or 1) / (run.relaxation_time or run.duration or 1)
    events = intervals.effective_events(np.asarray(estimate.value), np.asarray(estimate.standard_error))
    return np.maximum(np.minimum(events, relaxations), 1)


def by_replica(result: Result, observable: str) -> Array | None:
    """An observable's value in each replica, (replica, entry), if the result kept those."""
    if "replicas" not in result.details or observable not in result.observables:
        return None
    ends = np.cumsum([np.size(estimate.value) for estimate in result.observables.values()])
    by_observable = dict(zip(result.observables, np.split(result.details["replicas"], ends, axis=1)))
    return found if (found := by_observable[observable]).size else None  # one that a model counts has no column
