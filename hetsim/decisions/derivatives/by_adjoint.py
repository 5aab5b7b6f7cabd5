"""Derivatives of the mean field: from a model to the adjoint solve, and back to the parameter's entries."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hetsim.approx import methods
from hetsim.approx.equations.terms import Terms
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.remedies import ASK_FOR_TIMES, Remedy
from hetsim.decisions.derivatives import adjoint, by_differences
from hetsim.decisions.derivatives.backward_sweep import BackwardSweep
from hetsim.decisions.derivatives.by_differences import Derivatives, not_smooth
from hetsim.decisions.derivatives.entries import Entries
from hetsim.decisions.derivatives.functionals import total_state_gradient
from hetsim.decisions.derivatives.objectives import Objective, is_functional, objective_of
from hetsim.decisions.derivatives.partials import Partials, SchedulePartials, WeightPartials, rests_on_a_kink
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


def derivatives(
    entries: Entries, positions: Array, quantity: Quantity, times: Array | None, report: Callable[[float], None]
) -> Derivatives:
    """The derivatives of the mean field in the entries at `positions`.

    Whole solves are differenced where the adjoint does not reach: for a parameter that is not `traceable`, such as the
    time at which the rules change, for a quantity that is no functional, and for a number at a kink.
    """
    entries = replace(entries, model=entries.model.for_mean_field(times is None))
    model = entries.model

    def differenced(chosen: Array) -> Derivatives:
        return by_differences.derivatives(entries, chosen, quantity, times, "mean_field", report)

    traced = entries.traceable()
    has_equations = traced is not None and (traced.is_array or not model.beyond_rules(True))
    if traced is None or not has_equations or not is_functional(quantity, model, times is None):
        return differenced(positions)
    solution = methods.mean_field_solution(model, times)
    result = methods.mean_field_result(solution)
    estimate = quantity.estimate(result)
    partials = (WeightPartials if traced.is_array else SchedulePartials)(traced, solution.system.states)
    objective = objective_of(quantity, model, result, partials.system)

    point, is_whole = solution.point, True
    if point is None or not point.isolated:
        # A limit that is one of a continuum depends on the whole path, up to the time that it took to settle.
        horizon = np.asarray(times if point is None else [point.relaxation_time])
        gradients, at_kinks = _over_time(partials, objective, horizon, np.atleast_1d(estimate.value), report)
    else:
        x = point.x[solution.places[partials.merging.members]]
        gradient, is_whole = _in_steady_state(entries, partials, objective, x)
        gradients, at_kinks = gradient[None], _steady_kinks(partials, x)
    values = np.array([partials.in_entries(gradient) for gradient in gradients])
    values = values[:, positions] if entries.shape else values.sum(axis=1, keepdims=True)

    caveats = []
    if not is_whole:
        values[:, (entries.values[positions] == 0) | (not entries.shape)] = np.nan
        cause = f"the steady state jumps when a rate rises from 0, so those derivatives in {entries.name} are NaN"
        caveats.append(Caveat(Kind.KINK, cause, (ASK_FOR_TIMES, Remedy("give such a rate a small value"))))
    if entries.is_array and not _keeps_its_rules(entries):
        caveats.append(not_smooth(entries.name, "where a policy's ranking of the objects has a tie"))
    elif entries.is_array and at_kinks.any():
        caveats.append(not_smooth(entries.name, "where the steady state lies on a kink of a rate"))
    elif (doubtful := np.broadcast_to(at_kinks, entries.values.shape)[positions]).any():
        checked = differenced(positions[doubtful])
        values[:, doubtful] = checked.values
        caveats += checked.caveats
    return Derivatives(values, estimate, caveats)


def _over_time(
    partials: Partials, objective: Objective, times: Array, values: Array, report: Callable[[float], None]
) -> tuple[Array, Array]:
    """The gradients, and whether each entry lies at a kink for a stretch of the path.

    The gradients are NaN where the `values` are, as for a percentile when no job arrives.
    """
    size = len(times) * (partials.system.rows * partials.system.states + partials.size)
    require_memory("The sensitivity", 8.0 * COPIES * size, "Ask for fewer times.")
    outputs = np.flatnonzero(~np.isnan(values))
    gradients, at_kinks = np.full((len(times), partials.size), np.nan), np.array(False)
    if not outputs.size:
        return gradients, at_kinks
    defined = objective._replace(at=lambda output, x, time: objective.at(outputs[output], x, time))
    sweep = BackwardSweep(partials, defined, float(times[outputs[-1]]))
    gradients[outputs] = adjoint.over_time(sweep, times[outputs], report)
    if isinstance(partials, SchedulePartials) and sweep.end:
        middles = (sweep.path.times[1:] + sweep.path.times[:-1]) / 2
        fields = np.array([sweep.terms.fields_at(sweep.path(time)) for time in middles]).T
        at_kinks = partials.entries_at_kinks(sweep.terms, np.maximum(fields, 0), middles)
    return gradients, at_kinks


def _steady_kinks(partials: Partials, x: Array) -> Array:
    """Whether the fixed point x lies on a kink, in the state or in the parameter."""
    terms = Terms(partials.system)
    found = np.array(rests_on_a_kink(terms, x))
    if isinstance(partials, SchedulePartials):
        return found | partials.entries_at_kinks(terms, np.maximum(terms.fields_at(x), 0)[:, None], np.zeros(1))
    return found


def _in_steady_state(entries: Entries, partials: Partials, objective: Objective, x: Array) -> tuple[Array, bool]:
    """The gradient at an isolated fixed point x, and whether it holds where a rate rises from 0 too."""
    if entries.model.beyond_rules(True):
        assert isinstance(partials, WeightPartials)
        return _of_closed_form(entries, partials, objective, x), True
    # States that no jump can reach are zeroed. They hold only the solver's error, which would give a false elasticity.
    own = partials.merging.merged(entries.model.system(partials.system.states))
    alive = Reach.of(own, x > ABOVE_ROUNDING)
    cleaned = x * alive.states[alive.kinds]
    # A rise from 0 may let objects into states that they never reached, so the span is first that of the support.
    for system in (partials.support, own):
        try:
            gradient = adjoint.in_steady_state(partials, objective, cleaned, Reach.of(system, x > 0))
        except np.linalg.LinAlgError:
            continue
        return gradient, system is partials.support
    raise SolverError(
        "The mean field's fixed point is nearly unstable, so its derivatives cannot be found. Ask for times."
    )


def _of_closed_form(entries: Entries, partials: WeightPartials, objective: Objective, x: Array) -> Array:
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
    shaken = entries.model_with(entries.values * (1 - TIE_BREAKER * np.linspace(0, 1, len(entries.values))))
    return _form(shaken.system(0)) == _form(entries.model.system(0))


def _form(system: System) -> list[object]:
    return [
        ([(mover.source, mover.target) for mover in jump.movers], [field.states for field in jump.fields])
        for jump in system.jumps
    ]
