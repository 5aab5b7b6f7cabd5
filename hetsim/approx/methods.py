"""The two approximations: from a model to a result."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hetsim.approx import dense, structured
from hetsim.approx.costs import choose_path, mean_field_cost, output_memory, path_cost, refined_cost
from hetsim.approx.drift import Drift
from hetsim.approx.fixed_point import mean_field_ode
from hetsim.approx.moments import Moments, estimates
from hetsim.approx.steady import SteadyState, steady_state, truncation_report, truncations
from hetsim.approx.terms import Terms
from hetsim.core.model import Model, as_model
from hetsim.core.result import Estimate, Result
from hetsim.core.system import System
from hetsim.support import checks
from hetsim.support.arrays import Array, widened
from hetsim.support.blas import one_blas_thread
from hetsim.support.clock import work_clock
from hetsim.support.errors import SolverError
from hetsim.support.limits import require_memory

MAX_RESIDUAL = 1e-6
TRANSIENT_EDGE_MASS = 1e-10


def mean_field(model: Model, times: ArrayLike | None = None) -> Result:
    """The mean field approximation, whose error is O(1/n): at `times`, or else in steady state.

    It solves x' = f(x), where x[k, s] stands for the probability that object k is in state s.
    """
    return solve_mean_field(as_model(model), checks.times(times)).announced()


def refined(model: Model, times: ArrayLike | None = None, *, solver: str = "auto") -> Result:
    """The refined mean field x + v, whose error is O(1/n^2): at `times`, or else in steady state.

    Each observable also gets its `variance`. The refinement is an expansion, so a very small probability
    may come out slightly negative. Source: Allmeier and Gast, "Mean Field and Refined Mean Field
    Approximations for Heterogeneous Systems: It Works!".

    Args:
        solver: "structured" needs product rules and costs O(n) in steady state. "dense" takes any rules
            and costs O(n^3). "auto" takes the first where it can.
    """
    return solve_refined(as_model(model), checks.times(times), solver).announced()


def solve_mean_field(model: Model, times: Array | None) -> Result:
    began = work_clock()
    mean_field_cost(model, times)
    with one_blas_thread():
        if times is None:
            steady = steady_state(model)
            system, places, x = steady.point.system, steady.places, steady.point.x
            info, warnings = _steady_report(model, steady)
        else:
            (system, places, x), info, warnings = _follow_mean_field(model, times), {}, []
        observables = estimates(system, x)
    return _result(model, "mean_field", model.gather(x[..., places, :]), observables, times, info, warnings, began)


def solve_refined(model: Model, times: Array | None, solver: str = "auto") -> Result:
    began = work_clock()
    refined_cost(model, times, solver)
    info: dict[str, Any] = {}
    warnings: list[str] = []
    with one_blas_thread():
        steady = steady_state(model) if times is None else None
        if steady is not None:
            system, places = steady.point.system, steady.places
            info, warnings = _steady_report(model, steady)
        elif times is not None and len(model.cuts) > 1:
            system, places, _ = _follow_mean_field(model, times)
        else:
            system, places = model.system().lumped()
        info["solver"] = path = choose_path(system, solver)
        follow = steady is None or not steady.point.isolated
        path_cost(model, system, np.zeros(2) if times is None and follow else times, path)
        owners = np.arange(system.rows)
        if path == "dense":
            owners = np.repeat(owners, system.counts)
            system, places = system.expanded(), np.searchsorted(owners, places)

        if steady is None:
            moments = Moments(*map(np.array, zip(*_follow_refined(system, times, path))))
        elif follow:
            moments = _refined_limit(system, steady.point.x[owners], steady.point.relaxation_time, path)
        else:
            point = steady.point
            moments, residual = dense.steady(system, point.x[owners]) if path == "dense" else structured.steady(point)
            info["residual"] = max(info["residual"], residual)
            if not residual < MAX_RESIDUAL:
                raise SolverError(
                    f"The refinement left a residual of {residual:.1e}: the rates are too far apart, or the "
                    "fixed point is nearly unstable. Use the simulation."
                )
        observables = estimates(system, *moments)
    probabilities = model.gather((moments.x + moments.v)[..., places, :])
    if probabilities.min() < -0.01:
        warnings.append(
            f"A refined probability is {probabilities.min():.2g}: the expansion is outside its range, as with "
            "very few objects or near a threshold. Check it against the simulation."
        )
    return _result(model, "refined", probabilities, observables, times, info, warnings, began)


def _follow_mean_field(model: Model, times: Array) -> tuple[System, Array, Array]:
    """The merged system, each row's place in it, and x at each time. An unbounded model grows until it fits."""
    for states in truncations(model):
        system, places = model.system(states).lumped()
        require_memory("The mean field", output_memory(model, system, times), "Ask for fewer times.")
        # A queue may peak between the output times, so its edge is watched on a grid of its own too.
        grid = np.union1d(times, np.linspace(0, times[-1], 50)) if len(model.cuts) > 1 else times
        x, edge = np.empty((len(times), system.rows, states)), 0.0
        for time, y in zip(grid, mean_field_ode(Terms(system)).at(grid)):
            x[np.searchsorted(times, time)] = np.clip(y, 0, 1).reshape(x.shape[1:])
            edge = max(edge, y[states - 1 :: states].max())
        if edge < TRANSIENT_EDGE_MASS:
            break
    return system, places, x


def _follow_refined(system: System, times: Any, path: str) -> Iterator[Moments]:
    return dense.transient(system, times) if path == "dense" else structured.transient(system, times)


def _refined_limit(system: System, x: Array, settled: float, path: str) -> Moments:
    """The limit in time, for a fixed point x that is one of many. It must come soon after the mean field's."""
    times, waited = settled * 2.0 ** np.arange(-50, 3), 0
    fastest = Drift(Terms(system), x).jacobian.fastest_rate() or 1 / settled
    for time, (early, late) in zip(times, pairwise(_follow_refined(system, times, path))):
        if np.abs(early.x - x).max() < 1e-7 and time * fastest > 1:
            if all(np.allclose(before, after, rtol=1e-5, atol=1e-7) for before, after in zip(early, late)):
                return late
            waited += 1
        if waited > 3 or np.abs(late.v).max() > 100:
            break
    raise SolverError(
        "The mean field has no stable fixed point, only one near which the chain keeps wandering, "
        "so the refinement has no limit. Ask for times, or use the simulation."
    )


def _steady_report(model: Model, steady: SteadyState) -> tuple[dict[str, Any], list[str]]:
    info: dict[str, Any] = {"residual": steady.point.residual()}
    if steady.point.isolated:
        info["relaxation_time"] = steady.point.relaxation_time
    if steady.trap is not None:
        info["before_extinction"] = True
    return info, steady.reservations(model)


def _result(
    model: Model,
    method: str,
    probabilities: Array,
    observables: dict[str, Any],
    times: Array | None,
    info: dict[str, Any],
    warnings: list[str],
    began: float,
) -> Result:
    if probabilities.shape[-1] < len(model.states):  # the end of a long buffer was out of reach
        probabilities = widened(probabilities, len(model.states))
        for name, gauge in model.system().gauges.items():
            parts = {part: values for part, values in vars(observables[name]).items() if values is not None}
            if not gauge.scalar:
                observables[name] = Estimate(**{part: widened(v, len(gauge.table)) for part, v in parts.items()})
    cut, about_the_cut = truncation_report(model, probabilities)
    return Result.of(
        model,
        method,
        probabilities,
        observables,
        times=times,
        info=info | cut,
        warnings=(*warnings, *about_the_cut),
        seconds=work_clock() - began,
    )
