"""The RANDOM(m) cache replacement policy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hetsim.model import checks
from hetsim.model.arrays import Array
from hetsim.model.base import Model
from hetsim.model.errors import InputError, SolverError
from hetsim.model.observables import Observable
from hetsim.model.rules import Move, Rule
from hetsim.model.system import System


@dataclass(frozen=True, eq=False, init=False, repr=False)
class RandomCache(Model):
    """A cache of lists. A requested object swaps places with a random object of the next list up.

    State 0 is "not cached" and state s is list s. Observables: `miss_ratio`, `hit_ratio`, and
    `list_popularity`, the share of requests that find their object in each state.

    Args:
        rates: Each object's request rate.
        lists: The size of each list, from the lowest up.
        list_fractions: In place of `lists`, their sizes as shares of n, rounded down.
        initial: Each object's state. By default the last objects fill the lists, in order.
        counts, labels, observables: As for `Model`.
    """

    rates: Array
    lists: tuple[int, ...]

    kind: ClassVar[str] = "cache"
    error_from_state: ClassVar[int] = 1

    def __init__(
        self,
        rates: ArrayLike,
        lists: ArrayLike | None = None,
        *,
        list_fractions: ArrayLike | None = None,
        initial: Any = None,
        counts: ArrayLike | None = None,
        labels: Sequence[Any] | None = None,
        observables: Mapping[str, Any] | None = None,
    ) -> None:
        rates = checks.rates("rates", rates)
        heads = checks.wholes("counts", 1 if counts is None else counts, len(rates), least=1)
        sizes = _list_sizes(lists, list_fractions, int(heads.sum()))
        vars(self).update(rates=rates, lists=tuple(sizes[1:].tolist()))
        if initial is None:
            initial = np.repeat(np.arange(len(sizes)), sizes) if counts is None else _filled(heads, sizes)
        states = ["not cached", *(f"list {s}" for s in range(1, len(sizes)))]
        rules = [Rule(Move(s, s + 1, rates), Move(s + 1, s), rate=1 / size) for s, size in enumerate(self.lists)]
        super().__init__(states, rules, initial, n=len(rates), counts=counts, labels=labels, observables=observables)
        held = np.bincount(self.system().initial, self.system().counts, len(sizes)).astype(int)
        if not np.array_equal(held, sizes):
            raise InputError(
                f"initial puts {held[1:].tolist()} objects in the lists, but lists = {list(self.lists)}: "
                "make them agree, or leave initial out."
            )

    def homogeneous(self) -> "RandomCache":
        return RandomCache(
            self._mean(self.rates),
            self.lists,
            initial=self.initial,
            counts=self.counts,
            labels=self.labels,
            observables=self.own_observables,
        )

    def describe(self) -> str:
        return (
            f"RANDOM cache of {self._population('objects')} with lists {list(self.lists)}; "
            f"request rates {self.rates.min():.3g} to {self.rates.max():.3g}."
        )

    def fixed_point(self, system: System) -> Array | None:
        """x[k,s] is proportional to rate[k]^s z[s], with z such that each list has its size.

        None when the requested objects cannot fill the cache: where the others end then depends on the start.
        """
        rates = system.weights[system.jumps[0].movers[0].weights]
        requested = rates > 0
        outside = system.counts[requested].sum() - sum(self.lists)
        if outside < 0:
            return None
        lowest = 0 if outside else 1
        sizes = np.array([outside, *self.lists], float)[lowest:]
        x = np.zeros((system.rows, system.states))
        x[~requested, 0] = 1
        x[requested, lowest:] = _tilted(np.log(rates[requested]), system.counts[requested], sizes).T
        return x

    def _observables(self, states: int) -> dict[str, Any]:
        shares = self.rates / (self.rates.sum() if self.counts is None else self.rates @ self.counts)
        cached = np.arange(states) > 0
        return {
            "miss_ratio": Observable(~cached, shares),
            "hit_ratio": Observable(cached, shares),
            "list_popularity": Observable(np.eye(states), shares),
        }


def _list_sizes(lists: Any, fractions: Any, n: int) -> Array:
    """The number of objects in each state, those outside the cache first."""
    if (lists is None) == (fractions is None):
        raise InputError("Give either lists, such as [15, 15], or list_fractions, such as [0.3, 0.3].")
    if lists is not None:
        given, sizes = f"lists = {checks.shown(lists)}", checks.wholes("lists", lists, least=1)
    else:
        given = f"list_fractions = {checks.shown(fractions)}"
        sizes = np.floor(np.minimum(checks.vector("list_fractions", fractions), 2) * n + 1e-9).astype(int)
        if sizes.min() == 0:
            raise InputError(f"{given} leave a list empty at n = {n}: raise the fraction or n.")
    if sizes.sum() > n:
        raise InputError(f"{given} hold {sizes.sum()} objects, but there are only {n}: make the lists smaller.")
    return np.array([n - sizes.sum(), *sizes])


def _filled(counts: Array, sizes: Array) -> Array:
    """Head counts (class, state) when the objects, in order, fill the states in order."""
    class_ends, state_ends = np.cumsum(counts)[:, None], np.cumsum(sizes)
    overlap = np.minimum(class_ends, state_ends) - np.maximum(class_ends - counts[:, None], state_ends - sizes)
    return np.maximum(overlap, 0)


def _tilted(log_rates: Array, counts: Array, sizes: Array) -> Array:
    """Probabilities (state, row) proportional to rate^s z[s], whose totals are `sizes`.

    The totals less the sizes are the gradient of a convex function of log z, so damped Newton finds it.
    """
    powers = np.arange(len(sizes))[:, None] * log_rates
    # Start with the rates at which a sorted filling of the lists passes from one to the next.
    order = np.argsort(log_rates)
    borders = log_rates[order[np.searchsorted(np.cumsum(counts[order]), np.cumsum(sizes)[:-1])]]
    log_z = np.concatenate([[0], -np.cumsum(borders)])

    def evaluate(log_z: Array) -> tuple[Array, Array]:
        exponents = powers + log_z[:, None]
        x = np.exp(exponents - exponents.max(axis=0))
        x /= x.sum(axis=0)
        return x, (x * counts).sum(axis=1) - sizes

    x, excess = evaluate(log_z)
    for _ in range(500):
        if np.abs(excess / sizes).max() < 1e-13:
            return x
        curvature = np.diag(excess + sizes) - (x * counts) @ x.T
        step = np.concatenate([[0], -np.linalg.lstsq(curvature[1:, 1:], excess[1:], rcond=None)[0]])
        step /= max(1, np.abs(np.diff(step)).max() / 2)
        for _ in range(30):
            x, trial = evaluate(log_z + step)
            if trial @ step <= -0.5 * (excess @ step):  # not far past the minimum along this line
                break
            step /= 2
        log_z, excess = log_z + step, trial
        if np.abs(step).max() < 1e-12 and np.abs(excess / sizes).max() < 1e-9:
            return x
    raise SolverError("The cache's fixed point was not found. Check for rates that differ by 1e100 or more.")
