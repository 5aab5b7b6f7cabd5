"""The methods that a study can ask for, other than the simulation."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from hetsim.approx import costs
from hetsim.approx import methods as approx
from hetsim.core.model import Model
from hetsim.core.result import SIMULATION, Cost, Result
from hetsim.exact import methods as exact
from hetsim.support.arrays import Array

DEFAULT_METHODS = (SIMULATION, "mean_field", "refined", "exact")


class _Method(NamedTuple):
    cost: Callable[[Model, Array | None], Cost]
    solve: Callable[[Model, Array | None], Result]
    homogeneous: bool = False


_METHODS = {
    "mean_field": _Method(costs.mean_field_cost, approx.solve_mean_field),
    "refined": _Method(costs.refined_cost, approx.solve_refined),
    "exact": _Method(exact.cost, exact.solve),
    "homogeneous_mean_field": _Method(costs.mean_field_cost, approx.solve_mean_field, homogeneous=True),
    "homogeneous_refined": _Method(costs.refined_cost, approx.solve_refined, homogeneous=True),
}


def cost(name: str, model: Model, times: Array | None) -> Cost:
    """A rough cost. Raises NotApplicableError if the method does not apply or would not fit."""
    method = _METHODS[name]
    return method.cost(model.homogeneous() if method.homogeneous else model, times)


def solve(name: str, model: Model, times: Array | None) -> Result:
    method = _METHODS[name]
    return replace(method.solve(model.homogeneous() if method.homogeneous else model, times), method=name)
