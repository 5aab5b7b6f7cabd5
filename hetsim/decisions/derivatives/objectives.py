"""An observable, a ratio or a percentile as a sum of functionals that has the same derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.core.compiled.system import Jump, System
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import Result
from hetsim.core.spec.model import Model
from hetsim.decisions.derivatives.functionals import Functional, Gains, ReadObservable, WeightedFlow
from hetsim.decisions.derivatives.weight_gradients import WeightGradients
from hetsim.models.queues.workload import work_survival
from hetsim.support.arrays import Array


class Objective(NamedTuple):
    """What is differentiated.

    Attributes:
        at: Gives the functionals for the number of an output time, which is 0 in steady state, and x and the time.
        cumulative: Whether the quantity is their integral from time 0.
    """

    at: Callable[[int, Array, float], list[Functional]]
    cumulative: bool = False


def is_functional(quantity: Quantity, model: Model, steady: bool) -> bool:
    """Whether `objective_of` covers a quantity: an observable of the states, a steady ratio or a percentile."""
    if quantity.share is not None:
        return model.serves_in_turn()
    known = model.system(0).observables
    is_entry = quantity.observable in known and quantity.entry not in model.job_type_names
    return quantity.text in known or (steady and quantity.text in model.ratios) or is_entry


def objective_of(quantity: Quantity, model: Model, result: Result, system: System) -> Objective:
    """The functionals of a quantity on `system`, linearised at the values of the mean field's `result`."""

    def value_of(part: str, output: int) -> float:
        return float(np.atleast_1d(Quantity.named(part).estimate(result).value)[output])

    def observable(output: int, x: Array, time: float) -> list[Functional]:
        return [ReadObservable(system, name, quantity.entry_in(result) or 0, x, time)]

    def ratio(output: int, x: Array, time: float) -> list[Functional]:
        """d(a / b) = da / b - a db / b^2."""
        top, bottom = model.ratios[quantity.text]
        a, b = value_of(top, output), value_of(bottom, output)
        return [ReadObservable(system, top, 0, x, time, 1 / b), ReadObservable(system, bottom, 0, x, time, -a / b**2)]

    def percentile(output: int, x: Array, time: float) -> list[Functional]:
        assert quantity.share is not None
        return [ResponsePercentile(system, quantity.share, float(percentiles()[output]), x, time)]

    name = quantity.text if quantity.text in system.observables else quantity.observable
    percentiles = cache(lambda: np.atleast_1d(quantity.estimate(result).value))
    if quantity.text in model.ratios:
        return Objective(ratio)
    if name in system.observables:
        return Objective(observable, cumulative=name in system.totals)
    return Objective(percentile)


@dataclass(frozen=True, eq=False)
class ResponsePercentile:
    """The `response` time r within which a `share` of the jobs that are accepted at this `time` leave.

    It is for a model that `serves_in_turn`.

    A job that brings server k to state s stays for longer than r with some chance S[k, s](r). The percentile solves

        F = sum over k, s of (the flow of accepted jobs into k, s) (S[k, s](r) - (1 - share)) = 0.

    By the implicit function theorem its derivatives are those of F over -dF/dr, and that quotient is this functional.
    """

    system: System
    share: float
    response: float
    x: Array
    time: float

    def state_gradient(self) -> Array:
        return self._flow.state_gradient() / self._density.sum()

    def add_weight_gradients(self, gradients: WeightGradients) -> None:
        own = replace(gradients, values=np.zeros_like(gradients.values))
        self._flow.add_weight_gradients(own)
        # S depends on a server's speed and on r only through their product.
        speed_vector = _services(self.system)[0].movers[0].weights
        speeds = self.system.weights[speed_vector]
        per_object = self._density / self.system.counts
        by_speed = -np.divide(per_object * self.response, speeds, out=np.zeros(len(speeds)), where=speeds > 0)
        own.add_product((speed_vector,), by_speed[None])
        gradients.values[...] += own.values / self._density.sum()

    def schedule_slope(self, gains: Gains) -> Array:
        return self._flow.schedule_slope(gains) / self._density.sum()

    @cached_property
    def _arrival_drift(self) -> Drift:
        """The mean field equations of the arrivals alone."""
        return Drift(Terms(replace(self.system, jumps=tuple(_arrivals(self.system)))), self.x, self.time)

    @cached_property
    def _flow(self) -> WeightedFlow:
        survival, _ = self._survival
        drift = self._arrival_drift
        return WeightedFlow(drift, (survival[:, _targets(drift.terms)] - (1 - self.share))[None])

    @cached_property
    def _density(self) -> Array:
        """Each row's part of -dF/dr."""
        _, densities = self._survival
        drift = self._arrival_drift
        return drift.counts * ((drift.densities * densities[:, _targets(drift.terms)]) @ drift.rates)

    @cached_property
    def _survival(self) -> tuple[Array, Array]:
        """S and -dS/dr, each (row, state).

        Jobs are served in turn, so a job leaves when its server would have emptied with no further arrivals. At unit
        speed that is the time to absorption under the generator A of the services: S(u) = exp(A u) 1, and S' = A S.
        """
        system, services = self.system, _services(self.system)
        generator = sparse.lil_array((system.states, system.states))
        for jump in services:
            (mover,) = jump.movers
            generator[mover.source, mover.target] += jump.constant
            generator[mover.source, mover.source] -= jump.constant
        one_job = np.flatnonzero(system.visible == 1)
        speeds = system.weights[services[0].movers[0].weights]
        busy = work_survival(generator[np.ix_(one_job, one_job)].toarray(), system.states - 1, speeds * self.response)
        survival = np.insert(busy, 0, 0.0, axis=1)
        return survival, -speeds[:, None] * (survival @ generator.T)


def _arrivals(system: System) -> list[Jump]:
    return [jump for jump in system.jumps if jump.origin.name == "arrival"]


def _services(system: System) -> list[Jump]:
    """The jumps that end a job, and those that take it to its next phase."""
    return [jump for jump in system.jumps if jump.origin.name != "arrival"]


def _targets(terms: Terms) -> Array:
    """The state that each channel leads to."""
    return terms.steps.argmax(axis=1)
