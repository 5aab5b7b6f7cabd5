"""Derivatives of the mean field: from a model to the adjoint solve, and back to the parameter's entries."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hetsim.approx import methods
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.core.results.quantity import Quantity
from hetsim.decisions.derivatives import adjoint
from hetsim.decisions.derivatives.by_differences import Derivatives, not_smooth
from hetsim.decisions.derivatives.entries import Entries
from hetsim.decisions.derivatives.functionals import total_state_gradient
from hetsim.decisions.derivatives.objectives import Objective, has_steady_services, objective_of
from hetsim.decisions.derivatives.partials import DifferencedPartials, Partials, TracedPartials
from hetsim.decisions.derivatives.weight_gradients import WeightGradients
from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError
from hetsim.support.limits import require_memory

COPIES = 20
"""About how many arrays of the adjoints' size a step of the backward sweep holds."""
TIE_BREAKER = 1e-9
"""A relative change that parts equal entries, and is too small to reorder any that differ in earnest."""
ABOVE_ROUNDING = 1e-14
"""A smaller probability, in a state to which no jump leads, is rounding. A rare endemic disease lies well above it."""


def applies(entries: Entries, quantity: Quantity) -> bool:
    """Whether the adjoint method covers this case. In two it does not, and the mean field is differenced.

    One is the time at which the rules change, which moves a jump of the drift and not the drift itself. The other is
    a response time during which the servers' speeds may change.
    """
    own = entries.model.system(0)
    if quantity.share is not None and not has_steady_services(own):
        return False
    if entries.shape:
        return True
    return all(_breaks(term.model.system(0)) == _breaks(own) for term in entries.difference(0))


def derivatives(
    entries: Entries, positions: Array, quantity: Quantity, times: Array | None, report: Callable[[float], None]
) -> Derivatives:
    """The derivatives of the mean field in the entries at `positions`."""
    entries = replace(entries, model=entries.model.for_mean_field(times is None))
    model = entries.model
    solution = methods.mean_field_solution(model, times)
    result = methods.mean_field_result(solution)
    estimate = quantity.estimate(result)
    states = solution.system.states
    partials: Partials
    if entries.is_array:
        partials = TracedPartials(entries, states)
    else:
        partials = DifferencedPartials(entries, [entries.difference(entry) for entry in positions], states)
    objective = objective_of(quantity, model, result, partials.system)

    caveats = [] if _keeps_its_rules(entries) else [not_smooth(entries.name)]
    point, undefined = solution.point, np.zeros(len(positions), bool)
    if point is None or not point.isolated:
        # A limit that is one of a continuum depends on the whole path, up to the time that it took to settle.
        horizon = np.asarray(times if point is None else [point.relaxation_time])
        size = len(horizon) * (partials.system.rows * partials.system.states + partials.size)
        require_memory("The sensitivity", 8.0 * COPIES * size, "Ask for fewer times.")
        gradients = _where_defined(partials, objective, horizon, np.atleast_1d(estimate.value), report)
    else:
        x = point.x[solution.places[partials.merging.members]]
        gradient, is_whole = _in_steady_state(entries, partials, objective, x)
        gradients = gradient[None]
        if not is_whole:
            undefined = entries.values[positions] == 0
            caveats.append(
                f"The steady state jumps when an entry of {entries.name} rises from 0, so the derivatives in "
                "those entries are NaN: ask for times, or give them a small value."
            )
    values = np.array([partials.in_entries(gradient) for gradient in gradients])
    values = values[:, positions] if entries.is_array else values
    return Derivatives(np.where(undefined, np.nan, values), estimate, caveats)


def _where_defined(
    partials: Partials, objective: Objective, times: Array, values: Array, report: Callable[[float], None]
) -> Array:
    """The gradients over time. They are NaN where the `values` are, as for a percentile when no job arrives."""
    outputs = np.flatnonzero(~np.isnan(values))
    gradients = np.full((len(times), partials.size), np.nan)
    if outputs.size:
        defined = objective._replace(at=lambda output, x, time: objective.at(outputs[output], x, time))
        gradients[outputs] = adjoint.over_time(partials, defined, times[outputs], report)
    return gradients


def _in_steady_state(entries: Entries, partials: Partials, objective: Objective, x: Array) -> tuple[Array, bool]:
    """The gradient at an isolated fixed point x, and whether it holds for the parameter's zero entries too."""
    if entries.model.beyond_rules(True):
        assert isinstance(partials, TracedPartials)
        return _of_closed_form(entries, partials, objective, x), True
    # States that no jump can reach are zeroed. They hold only the solver's error, which would give a false elasticity.
    alive = Reach.of(partials.system, x > ABOVE_ROUNDING)
    cleaned = x * alive.states[alive.kinds]
    # A rise from 0 may let objects into states that they never reached, so the span is first that of the support.
    for system in (partials.support, partials.system):
        try:
            gradient = adjoint.in_steady_state(partials, objective, cleaned, Reach.of(system, x > 0))
        except np.linalg.LinAlgError:
            continue
        return gradient, system is partials.support
    raise SolverError(
        "The mean field's fixed point is nearly unstable, so its derivatives cannot be found. Ask for times."
    )


def _of_closed_form(entries: Entries, partials: TracedPartials, objective: Objective, x: Array) -> Array:
    """The gradient for a policy that has no rules, and that differentiates its own fixed point."""
    functionals = objective.at(0, x, 0.0)
    direct = np.sum([partials.of(functional, 1) for functional in functionals], axis=0)
    gradients = WeightGradients(partials.layout, direct)
    (in_x,) = total_state_gradient(functionals)
    for name, gradient in entries.model.fixed_point_gradient(partials.system, in_x).items():
        gradients.add_product((partials.system.parameter_rows[name],), gradient[None])
    return gradients.values[0]


def _keeps_its_rules(entries: Entries) -> bool:
    """Whether a tiny change, which differs from entry to entry, leaves the form of the rules as it is.

    A policy that ranks the servers has other rules as soon as a tie between two of them is broken.
    """
    if not entries.is_array:
        return True
    shaken = entries.model_with(entries.values * (1 - TIE_BREAKER * np.linspace(0, 1, len(entries.values))))
    return _form(shaken.system(0)) == _form(entries.model.system(0))


def _form(system: System) -> list[object]:
    return [
        ([(mover.source, mover.target) for mover in jump.movers], [field.states for field in jump.fields])
        for jump in system.jumps
    ]


def _breaks(system: System) -> list[list[float]]:
    return [schedule.times.tolist() for schedule in system.schedules]
