"""Rare events with known answers, for the tests, the benchmark and the coverage."""

import runpy
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import hetsim
from hetsim import Estimate, Model, Move, Rule, Supermarket
from hetsim.support import examples


@cache
def gallery(name: str) -> dict[str, Any]:
    """The names that one of the gallery's scripts defines."""
    return runpy.run_path(str(examples.find(name)))


def disks(failure_rates: Any, counts: Any = None) -> Model:
    rules = [Rule(Move("up", "down", failure_rates)), Rule(Move("down", "up"), rate=730)]
    return Model(["up", "down"], rules, "up", counts=counts, n=None if counts else len(failure_rates))


def four_makes() -> Model:
    return disks([1, 0.3, 0.1, 1 / 30], counts=[25] * 4)


def distinct_disks() -> Model:
    """The four makes, with every rate moved by up to 1e-7 of itself.

    No two disks are alike, and the answer is the same.
    """
    return disks(np.repeat([1, 0.3, 0.1, 1 / 30], 25) * (1 + 1e-9 * np.arange(100)))


class Rare(NamedTuple):
    """A first passage if there is an `until` among the options, and otherwise a steady-state value.

    Attributes:
        name: The observable: "probability" or "mean_time" for a first passage.
        truth: Its value from the full chain, if that is known.
    """

    build: Callable[[], Model]
    name: str
    truth: float | None
    options: dict[str, Any] = {}  # noqa: RUF012

    def simulated(self, seed: int, **options: Any) -> tuple[Estimate, hetsim.Result]:
        options = self.options | {"seed": seed, "workers": 1, "progress": False} | options
        with warnings.catch_warnings(action="ignore", category=hetsim.HetsimWarning):
            if "until" in options:
                result = hetsim.first_passage(self.build(), **options).result
            else:
                result = hetsim.sim.simulate(self.build(), relative_precision={self.name: 0.1}, **options)
        return result.observables[self.name], result


def _tandem(room: int, truth: float, **options: Any) -> Rare:
    event = {"until": "full >= 1", "unless": "second == 0"}
    return Rare(lambda: gallery("tandem")["tandem"](room), "probability", truth, event | options)


def _cluster() -> Rare:
    return Rare(gallery("cluster")["cluster"], "mean_time", 1.91618e6, {"until": gallery("cluster")["SERVICE_LOST"]})


CASES = {
    "100 distinct disks, until 7 are down": Rare(distinct_disks, "mean_time", 2.41792661e9, {"until": "down >= 7"}),
    "The tandem with room for 14": _tandem(14, 1.138931e-9),
    "The loss of 20 servers": Rare(
        lambda: Supermarket([1.0], 0.5, buffer=7, counts=[20]), "loss_probability", 4.662759e-10
    ),
    "The storm among 400": Rare(
        gallery("storm")["retry_storm"], "mean_time", 6.7679773e9, {"until": "retrying >= half"}
    ),
    "The loss of 50 unequal servers": Rare(
        lambda: Supermarket(np.linspace(0.7, 1.3, 50), 0.655, buffer=7), "loss_probability", None
    ),
    "The cluster of 32 workstations": _cluster(),
}
POOR_SCORE = _tandem(8, 5.602364e-6, score="min(second, 2) + max(second - 6, 0)", max_seconds=5)
"""The score is blind from three jobs to six."""
