"""The two approximations: from a model to a result."""

from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hetsim.approx import totals
from hetsim.approx.checks import validity
from hetsim.approx.checks.validity import Validity
from hetsim.approx.costs import choose_solver, mean_field_cost, output_memory, refined_cost, require_solver_fits
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.fixed_point import FixedPoint, unsettled
from hetsim.approx.integration.ode import Ode, Solver
from hetsim.approx.integration.steady import steady_state, truncation_report, truncations
from hetsim.approx.moments import Moments, estimates
from hetsim.approx.refinement import dense, structured
from hetsim.approx.refinement.over_time import Refinement
from hetsim.approx.tolerances import AT_REST, RESOLVED
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import USE_SIMULATION
from hetsim.core.results.result import Result
from hetsim.core.spec.model import Model, as_model
from hetsim.support import checks
from hetsim.support.arrays import Array, widened
from hetsim.support.blas import one_blas_thread
from hetsim.support.clock import work_clock
from hetsim.support.errors import SolverError
from hetsim.support.limits import require_memory
from hetsim.support.progress import LONG_SECONDS, expect, watched

MAX_RESIDUAL = 1e-6
"""A sound steady-state solve leaves a relative residual near 1e-12. One above this has lost its digits."""
MOST_NEGATIVE = -0.01
"""Far tails of a sound refinement dip just below 0. A probability below this shows that the expansion has failed."""
CONTINUUM = Caveat(
    Kind.CONTINUUM,
    "the mean field has a continuum of fixed points, or is at a threshold, so this is its limit from the initial "
    "state, which leaves out early chance events such as an outbreak that fails",
    (USE_SIMULATION,),
)
SHORTEN = "Earlier times, or classes of identical objects (counts), would shorten it."
BOUNDARY_LOOKS = 50
"""Queues are cut where the last state's probability is below the solver's error, which is checked at so many even
times. A queue that nears its cut stays there for longer than a fiftieth of the time."""


class Solution(NamedTuple):
    """The mean field of a model, before it is made into a result.

    Attributes:
        system: The system that was solved, in which equal rows are merged.
        places: The place in it of each row of the model's own system.
        x: The probabilities, (row, state) or (time, row, state).
        point: The fixed point, in steady state.
        check: What the check of the approximation's range found.
        info: The entries of the result's `info` so far.
        began: The reading of the work clock when the solve began.
        x_solved: The same as x, but over time at all of the model's `times_to_solve`.
    """

    model: Model
    system: System
    places: Array
    x: Array
    times: Array | None
    point: FixedPoint | None
    check: Validity
    info: dict[str, Any]
    began: float
    x_solved: Array


def mean_field(model: Model, times: ArrayLike | None = None) -> Result:
    """The mean field approximation, whose error is O(1/n).

    It solves x' = f(x), where x[k, s] stands for the probability that object k is in state s, and f is the drift.

    Args:
        model: The model to solve.
        times: The output times, in increasing order, for the path from the initial state. By default the steady
            state is found: the stable fixed point that the path leads to.

    Returns:
        Each object's probabilities and the model's observables. A value that the approximation may get wrong
        carries a `caveat`.

    Raises:
        InputError: An argument is wrong, the model has no mean field, or the work would not fit in memory.
        SolverError: The mean field reaches no stable fixed point, or cannot be followed to the last time.

    Two choices among equal servers at load 0.9:

    >>> import hetsim
    >>> servers = hetsim.Supermarket([1.0], arrival_rate=0.9, counts=[100])
    >>> print(f"{mean_field(servers).observable('mean_queue_length').value:.4f}")
    2.3527
    >>> mean_field(servers, times=[0, 1, 10]).observable("mean_queue_length").value.round(2)
    array([0.  , 0.59, 1.79])
    """
    with watched("The mean field", cap=SHORTEN):
        result = solve_mean_field(as_model(model), checks.times(times))
    return result.announced()


def refined(model: Model, times: ArrayLike | None = None, *, solver: str = "auto") -> Result:
    """The refined mean field approximation x + v, whose error is O(1/n^2).

    With the drift f, its Jacobian J and Hessian H, and the noise Q of the jumps, it solves

        x' = f(x),    v' = J v + H:W / 2,    W' = J W + W J^T + Q.

    W is the covariance of the linear noise approximation. The refinement is an expansion, so a very small probability
    may come out slightly negative. Source: Allmeier and Gast, "Mean Field and Refined Mean Field Approximations for
    Heterogeneous Systems: It Works!".

    Args:
        model: The model to solve.
        times: The output times, in increasing order, for the path from the initial state. By default the steady
            state is found.
        solver: "structured" needs product rules and costs O(n). "dense" takes any rules, and keeps all of W.
            "auto" takes the faster of those that apply.

    Returns:
        Each object's probabilities and the model's observables, each of which also has a `variance`. A value that
        the approximation may get wrong carries a `caveat`.

    Raises:
        InputError: An argument is wrong, the model has no refinement, or the work is past a limit of size or memory.
        SolverError: The mean field reaches no stable fixed point, or the equations cannot be solved accurately.

    Two choices among 100 equal servers at load 0.9, where a long simulation gives 2.393 and the mean field 2.353:

    >>> import hetsim
    >>> servers = hetsim.Supermarket([1.0], arrival_rate=0.9, counts=[100])
    >>> print(f"{refined(servers).observable('mean_queue_length').value:.4f}")
    2.3925
    """
    model, times = as_model(model), checks.times(times)

    def instead() -> str:
        return "hetsim.approx.mean_field would answer sooner." * (mean_field_cost(model, times).seconds < LONG_SECONDS)

    with watched("The refined mean field", cap=SHORTEN, instead=instead):
        result = solve_refined(model, times, solver)
    return result.announced()


def solve_mean_field(model: Model, times: Array | None) -> Result:
    """`mean_field` for checked arguments. The result's warnings are not passed to Python's."""
    return mean_field_result(mean_field_solution(model, times))


def mean_field_solution(model: Model, times: Array | None) -> Solution:
    """Solve the mean field of a model, or of the twin that it prefers for this, and check its range."""
    began, model = work_clock(), model.for_mean_field(times is None)
    expect(mean_field_cost(model, times, quick=True).seconds)
    with one_blas_thread():
        return _solution(model, times, began, refined=False)


def mean_field_result(solution: Solution) -> Result:
    """The result that a solution of the mean field gives."""
    with one_blas_thread():
        observables = estimates(solution.system, 0.0 if solution.times is None else solution.times, solution.x)
        observables |= totals.at(solution.system, solution.times)
        probabilities = solution.x_solved[..., solution.places, :]
        return _result(solution, "mean_field", probabilities, observables)


def solve_refined(model: Model, times: Array | None, solver: str = "auto") -> Result:
    """`refined` for checked arguments. The result's warnings are not passed to Python's."""
    began = work_clock()
    expect(refined_cost(model, times, solver).seconds)
    with one_blas_thread():
        solution = _solution(model, times, began, refined=True)
        system, places, point = solution.system, solution.places, solution.point
        is_stable = point is not None and point.isolated
        solution.info["solver"] = chosen = choose_solver(system, solver, transient=not is_stable)
        require_solver_fits(model, system, chosen, not is_stable, times)
        if point is not None and point.isolated:
            moments = _refined_steady_state(solution, point, chosen)
        else:
            refinement = Refinement(system, solver=solver)
            if point is None:
                moments = refinement.whole(model.times_to_solve(np.asarray(times)))
            else:
                moments = _refined_limit(refinement, point)
            solution.info.update(refinement.info())
        probabilities = (moments.x + moments.v)[..., places, :]
        moments = Moments(*(model.at_outputs(part, times) for part in moments))
        observables = estimates(system, 0.0 if times is None else times, *moments)
        observables |= totals.at(system, times, solver)
        return _result(solution, "refined", probabilities, observables)


def _solution(model: Model, times: Array | None, began: float, refined: bool) -> Solution:
    if times is not None:
        system, places, x_solved = _follow_mean_field(model, model.times_to_solve(times))
        x = model.at_outputs(x_solved, times)
        check = validity.over_time(model, system, x, times, refined)
        return Solution(model, system, places, x, times, None, check, {}, began, x_solved)
    steady = steady_state(model)
    if steady.attractors.on_border:
        raise unsettled("the start lies on the border between two of them, so chance alone decides")
    point, info = steady.point, dict[str, Any]()
    if model.beyond_rules(True):  # the point came from a closed form, and there are no rules to check it by
        check, info["range_checked"] = Validity(), False
    else:
        check, info["residual"] = validity.in_steady_state(model, steady, refined), point.residual()
        if point.isolated:
            info["relaxation_time"] = point.relaxation_time
        if steady.attractors.dies_out:
            info["before_extinction"] = True
    return Solution(model, point.system, steady.places, point.x, None, point, check, info, began, point.x)


def _follow_mean_field(model: Model, times: Array) -> tuple[System, Array, Array]:
    """The merged system, each row's place in it, and x at each time. An unbounded model grows until it fits."""
    is_cut = len(model.truncation_levels) > 1
    # A queue may peak between the output times, so its last state is watched on a grid of its own too.
    grid = np.union1d(times, np.linspace(0, times[-1], BOUNDARY_LOOKS)) if is_cut else times
    for states, more_states in pairwise(chain(truncations(model), [None])):
        system, places = model.system(states).lumped()
        require_memory("The mean field", output_memory(model, system, times), "Ask for fewer times.")
        x = np.empty((len(times), system.rows, system.states))
        for stretch in Solver(ode := Ode(Terms.of(system)), grid):
            if more_states and system.boundary_probability(stretch.x) >= ode.rtol / 10:
                break
            first, last = np.searchsorted(times, stretch.times[0]), np.searchsorted(times, stretch.times[-1], "right")
            x[first:last] = stretch.x[np.searchsorted(stretch.times, times[first:last])]
        else:
            break
    return system, places, np.clip(x, 0, 1, out=x)


def _refined_steady_state(solution: Solution, point: FixedPoint, solver: str) -> Moments:
    moments, residual = (dense if solver == "dense" else structured).steady(point)
    if not residual < MAX_RESIDUAL:
        raise SolverError(
            f"The refinement left a residual of {residual:.1e}: the rates are too far apart, or the "
            "fixed point is nearly unstable. Use the simulation."
        )
    solution.info["residual"] = max(solution.info["residual"], residual)
    return moments


def _refined_limit(refinement: Refinement, point: FixedPoint) -> Moments:
    """The refinement's limit in time, at a fixed point that is one of a continuum. It is compared at doubling times."""
    times = point.relaxation_time * 2.0 ** np.arange(-50, 3)
    fastest = Drift(point.terms, point.x).jacobian.fastest_rate() or 1 / point.relaxation_time
    for time, (early, late) in zip(times, pairwise(refinement.at(times))):
        has_arrived = np.abs(early.x - point.x).max() < RESOLVED and time * fastest > 1
        if has_arrived and all(np.allclose(before, after, AT_REST, RESOLVED) for before, after in zip(early, late)):
            return late
    raise SolverError(
        "The mean field has no stable fixed point, only one near which the chain keeps wandering, "
        "so the refinement has no limit. Ask for times, or use the simulation."
    )


def _result(solution: Solution, method: str, probabilities: Array, observables: dict[str, Estimate]) -> Result:
    """The result for these probabilities and observables, with its caveats."""
    model, times, check = solution.model, solution.times, solution.check
    details = model.sojourn_details(probabilities, times)
    probabilities = model.gather(model.at_outputs(probabilities, times))
    tiny = validity.unresolved(solution.system, solution.x, observables, times)
    own = {name: [*tiny[name], *check.by_observable.get(name, ())] for name in observables}
    if probabilities.shape[-1] < len(model.states):
        probabilities = widened(probabilities, len(model.states))
        observables, own = _to_full_length(model, observables, own)

    cut, about_the_cut = truncation_report(model, probabilities)
    lowest = probabilities.min(axis=(-2, -1))
    cause = f"a refined probability is {lowest.min():.2g}, so the expansion is outside its range"
    negative = Caveat(Kind.NEGATIVE, cause, validity.REMEDIES, lowest < MOST_NEGATIVE)
    capped = _capped_rates(solution)
    info = solution.info | cut | ({"range_checked": False} if check.notes else {})
    is_on_a_continuum = solution.point is not None and not solution.point.isolated
    notes = [CONTINUUM] * is_on_a_continuum + list(check.notes)
    seconds = work_clock() - solution.began
    result = Result.of(
        model, method, probabilities, observables, times=times, details=details, info=info, seconds=seconds
    )
    return result.with_caveats(model, [*capped, *check.caveats, *about_the_cut, negative], own, notes)


def _capped_rates(solution: Solution) -> list[Caveat]:
    """A caveat for each rate that had to be capped (see `singular.py`), at the times at which its cap binds."""
    system, times, found = solution.system, solution.times, []
    if not system.factors:
        return []
    terms = Terms.of(system)
    for factor, capped, own in zip(system.factors, terms.factors, terms.factor_fields):
        if capped is not factor:
            fields, time = terms.fields_at(solution.x).T[own], 0.0 if times is None else times
            binds = (factor.formula(fields, time) > capped.formula(fields, time)) & (times is None or times > 0)
            cause = (
                f"the rate of {factor.rule} has no bound as the objects that it watches run out, "
                "and the mean field has less than one of them left"
            )
            found.append(Caveat(Kind.CAPPED_RATE, cause, validity.REMEDIES, binds))
    return found


def _to_full_length(
    model: Model, observables: dict[str, Estimate], caveats: dict[str, list[Caveat]]
) -> tuple[dict[str, Estimate], dict[str, list[Caveat]]]:
    """Fill in the end of a long buffer, which was out of reach."""
    for name, observable in model.system().observables.items():
        beyond: Any = observable.table.any() and not np.any(observables[name].value)
        if not observable.scalar:
            size, seen = observable.entries, observables[name].value.shape[-1]
            parts: dict[str, Any] = {part: widened(v, size) for part, v in observables[name].parts().items()}
            observables[name] = Estimate(**parts)
            caveats[name] = [caveat._replace(where=widened(caveat.where, size)) for caveat in caveats[name]]
            beyond = np.broadcast_to(np.arange(size) >= seen, observables[name].value.shape)
        caveats[name].append(validity.too_small(beyond))
    return observables, caveats
