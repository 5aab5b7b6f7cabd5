"""Caches made of lists, under the policies RANDOM, FIFO and LRU."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.compiled.system import Origin, System
from hetsim.core.results.meanings import Meaning
from hetsim.core.spec.flows import Flow
from hetsim.core.spec.joining import joined
from hetsim.core.spec.model import BuiltIn
from hetsim.core.spec.observables import Observable
from hetsim.core.spec.offers import Kernel, Mend, OwnChain, SteadyLaw
from hetsim.core.spec.rules import Move, Rule
from hetsim.core.spec.translation import Translator
from hetsim.models.cache import lru, orders
from hetsim.models.cache.fixed_point import fixed_point
from hetsim.models.cache.kernel import CacheTables
from hetsim.models.cache.ordered_kernels import FifoTables, LruTables
from hetsim.models.cache.start import fill_lists
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown


@dataclass(eq=False, init=False, repr=False)
class Cache(BuiltIn):
    """A cache of lists. A requested object goes up one list, and an object of that list comes down.

    State 0 is "not cached" and state s is list s. Observables: `miss_ratio`, `hit_ratio`, and
    `list_popularity`, the share of requests that find their object in each state. Rules: "miss", and
    "promotion" from one list to the next.

    Args:
        rates: Each object's request rate.
        lists: The size of each list, from the lowest up.
        policy: Which one comes down. "lru": the last, to the front of the list below; a hit in the top list moves
            its object to the front. "fifo": the last, to the place that was left. "random": any, to that place.
        list_fractions: In place of `lists`, their sizes as shares of n, rounded down.
        initial: Each object's state. By default the last objects fill the lists. Within a list, the objects that
            come first in the model are at the front.
        counts: As for `Model`.
        labels: As for `Model`.
        observables: As for `Model`.

    Raises:
        InputError: An argument is wrong, or the lists hold more objects than there are.

    >>> Cache([0.5, 0.3, 0.2], [2]).replace(policy="fifo").policy
    'fifo'
    """

    rates: Array
    lists: tuple[int, ...]

    kind: ClassVar[str] = "cache"
    error_from_state: ClassVar[int] = 1

    alternatives: ClassVar[tuple[tuple[str, str], ...]] = (("lists", "list_fractions"),)
    row_parameters: ClassVar[tuple[str, ...]] = ("rates",)
    policy: ClassVar[str]

    @property
    def meanings(self) -> Mapping[str, Meaning]:
        return {
            "miss_ratio": Meaning("miss ratio", (0, 1), "lower"),
            "hit_ratio": Meaning("hit ratio", (0, 1), "higher", "detail"),
            "list_popularity": Meaning("popularity of each list", (0, 1), role="detail", by_state=True),
        }

    def __new__(cls, rates: Any = None, lists: Any = None, policy: str = "lru", **options: Any) -> "Cache":
        """Each policy is a subclass."""
        return object.__new__(cls if cls is not Cache else POLICIES[checked_policy(policy)])

    def __init__(
        self,
        rates: ArrayLike,
        lists: ArrayLike | None = None,
        policy: str | None = None,
        *,
        list_fractions: ArrayLike | None = None,
        initial: Any = None,
        counts: ArrayLike | None = None,
        labels: Sequence[Any] | None = None,
        observables: Mapping[str, Any] | None = None,
    ) -> None:
        if policy is not None and checked_policy(policy) != self.policy:
            raise InputError(f"policy = {policy!r} is not that of a {type(self).__name__}: use hetsim.Cache.")
        given = joined(labels, rates=rates, counts=counts, initial=initial, observables=observables)
        self.rates = checks.rates("rates", given["rates"])
        heads = checks.wholes("counts", 1 if counts is None else given["counts"], len(self.rates), least=1)
        sizes = _list_sizes(lists, list_fractions, int(heads.sum()))
        self.lists = tuple(sizes[1:].tolist())
        parameters = {
            "rates": self.rates,
            "lists": None if lists is None else self.lists,
            "policy": self.policy,
            "list_fractions": None if list_fractions is None else checks.vector("list_fractions", list_fractions),
            "initial": copy(given["initial"]),
            "counts": None if counts is None else heads,
        }
        if initial is None:
            given["initial"] = np.repeat(np.arange(len(sizes)), sizes) if counts is None else _filled(heads, sizes)
        states = ["not cached", *(f"list {s}" for s in range(1, len(sizes)))]
        self._define(states, self._swaps() if self.policy == "random" else (), parameters, len(self.rates), given)
        held = np.bincount(self.system().initial, self.system().counts, len(sizes)).astype(int)
        if not np.array_equal(held, sizes):
            raise InputError(
                f"initial puts {held[1:].tolist()} objects in the lists, but lists = {list(self.lists)}: "
                "make them agree, or leave initial out."
            )

    def homogeneous(self) -> "Cache":
        return self.replace(rates=self._mean(self.rates))

    def describe(self) -> str:
        return (
            f"{self.policy.upper()} cache of {self._population('objects')} with lists {list(self.lists)}; "
            f"request rates {self.rates.min():.3g} to {self.rates.max():.3g}."
        )

    def fixed_point(self, system: System) -> Array | None:
        return fixed_point(system.parameter("rates"), system.counts, self.lists)

    def has_one_attractor(self) -> bool:
        """The fixed point minimises a convex function."""
        return True

    def require_successor(self, other: Any) -> None:
        if getattr(other, "policy", self.policy) != self.policy:
            raise InputError(f"The later cache has the policy {other.policy!r}, not {self.policy!r}: keep to one.")
        if getattr(other, "lists", self.lists) != self.lists:
            raise InputError(
                f"The later cache has lists {list(other.lists)}, not {list(self.lists)}: keep their sizes."
            )

    def in_order(self, order: Array) -> "Cache":
        return self._replaced(rates=self.rates[order], counts=None if self.counts is None else self.counts[order])

    def slowest_rate(self, system: System) -> float | None:
        rates = system.parameter("rates")
        return None if system.jumps else float(rates[rates > 0].min())

    def conditioned_on(self) -> tuple[int, ...] | None:
        """The steady state is proportional to the product over objects of rate^state."""
        return self.lists if self._spare >= 0 else None

    def kernel(self) -> Kernel:
        return Kernel(
            name=f"{self.policy.upper()} kernel",
            step_rate=self._total(self.rates),
            tables=lambda: TABLES[self.policy].of(self.for_each_object(self.rates), self.lists),
            steps_to_move=3.0 * min(self.lists),
            ordered=True,
            rule_names=tuple(_rule_name(state) for state in range(len(self.lists))),
        )

    @property
    def _spare(self) -> int:
        """How many more objects are requested than the cache holds."""
        return round(self._total(self.rates > 0)) - sum(self.lists)

    def mend_draw(self) -> Mend:
        return partial(fill_lists, self.lists)

    def _build(self, **arguments: Any) -> "Cache":
        return Cache(**arguments)

    def _swaps(self) -> list[Rule]:
        """The rules of RANDOM: a requested object swaps with one of the next list, each of which is equally likely."""
        return [
            Rule(Move(s, s + 1, "rates"), Move(s + 1, s), rate=1 / size, name=_rule_name(s))
            for s, size in enumerate(self.lists)
        ]

    def _values(self, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        rates = parameters["rates"]
        total = rates.sum() if self.counts is None else rates @ self.counts
        return {"rates": rates, "request shares": rates / total}

    def _observables(self, states: int) -> dict[str, Any]:
        cached = np.arange(states) > 0
        return {
            "miss_ratio": Observable(~cached, "request shares"),
            "hit_ratio": Observable(cached, "request shares"),
            "list_popularity": Observable(np.eye(states), "request shares"),
        }

    def _flow(self, flow: Flow, system: System, translator: Translator) -> Observable:
        """Under every policy, each request below the top list moves its object. So a flow is linear."""
        tokens = [rule._token for rule in self._named_rules] or [None] * len(self.lists)
        origins = [Origin(s, _rule_name(s), token) for s, token in enumerate(tokens)]
        return Observable([self.states[origin.position] for origin in flow.chosen(origins)], "rates")


class RandomCache(Cache):
    """`Cache(rates, lists, "random")`: a requested object swaps places with a random object of the next list up.

    It takes the other arguments of `Cache`, and raises the same errors.
    """

    policy = "random"


class _OrderedCache(Cache):
    """A cache that keeps its lists in order. The objects' states do not tell which one leaves, so it has no rules."""

    def beyond_rules(self, steady: bool) -> str | None:
        return f"{self.policy.upper()} keeps its lists in order, which rules cannot express"

    def own_chain(self) -> OwnChain:
        def initial() -> Array:
            return self.system().expanded().initial

        return orders.chain(
            partial(self.for_each_object, self.rates), initial, self.n, self.lists, self.policy == "lru"
        )


class FifoCache(_OrderedCache):
    """FIFO has exactly the steady state of RANDOM, if it can reach every order (Gast and Van Houdt, 2015).

    So it compiles to RANDOM's jumps, which the solvers and the control variate use in steady state only.
    """

    policy = "fifo"

    def beyond_rules(self, steady: bool) -> str | None:
        return None if steady and self._spare >= 0 else super().beyond_rules(steady)

    def _rules(self, states: int, values: Mapping[str, Any]) -> list[Rule]:
        return [] if self.beyond_rules(True) else self._swaps()


class LruCache(_OrderedCache):
    policy = "lru"

    def conditioned_on(self) -> None:
        return None

    def fixed_point(self, system: System) -> Array | None:
        found = lru.characteristic(system.parameter("rates"), system.counts, self.lists)
        return None if found is None else found.probabilities

    def fixed_point_gradient(self, system: System, gradient: Array) -> dict[str, Array]:
        return {"rates": lru.rate_gradient(system.parameter("rates"), system.counts, self.lists, gradient)}

    def relaxation_time(self) -> float | None:
        """An object that is no longer requested falls through the lists in the sum of their characteristic times."""
        system = self.system().lumped(0.02)[0]
        found = lru.characteristic(system.parameter("rates"), system.counts, self.lists)
        return None if found is None else float(found.times.sum()) or 1 / self.rates[self.rates > 0].min()

    def steady_law(self) -> SteadyLaw | None:
        def solve(system: System) -> Any:
            return (
                lru.one_list(system.parameter("rates"), system.counts, self.lists[0])
                if self._spare
                else self.fixed_point(system)
            )

        return SteadyLaw("LRU integral", 2e-5, solve) if len(self.lists) == 1 and self._spare >= 0 else None


POLICIES = {"lru": LruCache, "fifo": FifoCache, "random": RandomCache}
TABLES: dict[str, Any] = {"lru": LruTables, "fifo": FifoTables, "random": CacheTables}


def _rule_name(state: int) -> str:
    """The name of the rule by which an object rises from this state."""
    return "promotion" if state else "miss"


def checked_policy(policy: Any) -> str:
    if str(policy).lower() not in POLICIES:
        raise unknown("policy", policy, POLICIES)
    return str(policy).lower()


def _list_sizes(lists: Any, fractions: Any, n: int) -> Array:
    """The number of objects in each state, those outside the cache first."""
    if (lists is None) == (fractions is None):
        raise InputError("Give either lists, such as [15, 15], or list_fractions, such as [0.3, 0.3].")
    if lists is not None:
        given, sizes = (
            f"lists = {checks.shown(lists)}",
            checks.wholes("lists", [lists] if np.isscalar(lists) else lists, least=1),
        )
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
