"""Which numbers of an approximation get a caveat.

One estimate of the relative error (`error_estimate.py`) decides. Beside it stand only checks for what a coarsened
model cannot show: a sparse network, a value that is lost in the solvers' noise, and what a model knows of itself.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hetsim.approx.checks import error_estimate, escapes
from hetsim.approx.checks.coarsening import CHECK_WORK, coarsened, row_means
from hetsim.approx.checks.error_estimate import ErrorEstimate
from hetsim.approx.equations.drift import Drift
from hetsim.approx.integration.fixed_point import Search
from hetsim.approx.integration.steady import SteadyState, solve_on
from hetsim.approx.refinement.dense import SteadyEquations
from hetsim.approx.tolerances import STEP_ERROR
from hetsim.core.compiled.bytecode import extremes
from hetsim.core.compiled.formula import Formula, Op
from hetsim.core.compiled.observables import CompiledObservable, FormulaObservable
from hetsim.core.compiled.reach import OCCUPIED, Reach
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import STATED_ERROR, Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import USE_EXACT, USE_FIRST_PASSAGE, USE_SIMULATION
from hetsim.core.spec.model import Model
from hetsim.support.arrays import Array
from hetsim.support.budget import work_budget
from hetsim.support.errors import SolverError

SPARSE_DEGREE = 30
"""With fewer neighbours than this, an object's own fluctuations may shift an epidemic's size by the stated error."""
REMEDIES = USE_SIMULATION, USE_EXACT
EXPANSION = Caveat(
    Kind.FLUCTUATIONS, f"the fluctuations at this n may put it off by more than {STATED_ERROR:.0%}", REMEDIES
)
RUNAWAY = Caveat(Kind.RUNAWAY, "the fluctuations are too large for an expansion around the mean field", REMEDIES)


class Validity(NamedTuple):
    """What the checks of an approximation found.

    Attributes:
        caveats: Caveats about the whole result.
        by_observable: Caveats about single entries.
        notes: A warning for each check that was cut short.
    """

    caveats: Sequence[Caveat] = ()
    by_observable: Mapping[str, Sequence[Caveat]] = {}
    notes: Sequence[Caveat] = ()

    def after(self, caveats: Sequence[Caveat]) -> "Validity":
        """This check, with more doubts about the whole result in front."""
        return self._replace(caveats=[*caveats, *self.caveats])


def in_steady_state(model: Model, steady: SteadyState, refined: bool) -> Validity:
    """Check the mean field's fixed point, or else the refinement there."""
    check = _at_fixed_point(model, steady, refined)
    if steady.attractors.is_complete:
        return check
    return check._replace(notes=[*check.notes, _cut_short("the search for other stable fixed points")])


def over_time(model: Model, system: System, x: Array, times: Array, refined: bool) -> Validity:
    """Check the mean field's path x, (time, row, state), or else the refinement along it."""
    check = _along_path(system, times, refined, model.has_one_attractor())
    return check.after(model.mean_field_caveats(system, x, times))


def unresolved(system: System, x: Array, values: dict[str, Estimate], times: Array | None) -> dict[str, list[Caveat]]:
    """For each observable, the entries that could be above zero, and are too close to it for the solvers to tell."""
    tiny = {name: _is_tiny(system, own, values[name].value, times) for name, own in system.observables.items()}
    if any(entries.any() for entries in tiny.values()):
        possible = Reach.of(system, x > OCCUPIED if times is None else None).states.any(axis=0)
        for name in (name for name, entries in tiny.items() if entries.any()):
            tiny[name] = tiny[name] & _can_be_positive(system, system.observables[name], possible, times)
    return {name: [too_small(entries)] for name, entries in tiny.items()}


def _is_tiny(system: System, observable: CompiledObservable, value: Array, times: Array | None) -> Any:
    """Whether each value is within the solvers' error of 0, beside the largest that it can be. Time 0 is exact."""
    z = _highest(system, observable, np.ones(system.states, bool))
    largest = abs(observable.value(z, 0.0) if times is None else observable.value(np.tile(z, (len(times), 1)), times))
    is_tiny = abs(value) <= STEP_ERROR / 10 * (largest[..., 0] if observable.scalar else largest)
    if times is not None:
        is_tiny[times == 0] = False
    return is_tiny


def _highest(system: System, observable: CompiledObservable, possible: Array) -> Array:
    """A bound on each of an observable's variables, if objects can only be in the `possible` states."""
    total_weights = abs(system.weights[list(observable.weights)]) @ system.counts
    sums = abs(observable.table * possible).max(axis=2) @ total_weights
    return np.append(sums, [extra.highest for extra in observable.extras])


def _can_be_positive(system: System, observable: CompiledObservable, possible: Any, times: Array | None) -> Any:
    """Whether each entry can differ from zero. Interval arithmetic finds a threshold however far it is."""
    highest = _highest(system, observable, possible)
    if not isinstance(observable, FormulaObservable):
        return highest[0] > 0 if observable.scalar else highest > 0
    when = np.zeros(1) if times is None else times
    alive = np.zeros((len(when), observable.entries), bool)
    for entry, formula, variables in observable.terms:
        levels = np.column_stack([0 * when, *(schedule.at(when) for schedule in formula.schedules)])
        _, first, kinds = np.unique(levels, axis=0, return_index=True, return_inverse=True)
        box = np.zeros(len(variables)), highest[list(variables)]
        # A total counts the rate at all earlier times, and not only at the output times.
        versions = [formula if observable.cumulative else _frozen(formula, time) for time in when[first]]
        bounds = [extremes(version, *box, cells=1) for version in versions]
        alive[:, entry] |= np.any(bounds, axis=1)[kinds.ravel()]
    return (alive[:, 0] if observable.scalar else alive)[0 if times is None else ...]


def _frozen(formula: Formula, time: float) -> Formula:
    """The formula with each schedule replaced by its value at this time."""
    levels = [float(schedule.at(time)) for schedule in formula.schedules]
    return Formula(tuple((Op.CONSTANT, levels[int(n)]) if op == Op.SCHEDULE else (op, n) for op, n in formula.steps))


def too_small(where: Any) -> Caveat:
    """The caveat for values that are lost in the solvers' noise."""
    return Caveat(
        Kind.UNRESOLVED, "it is too close to 0 for an approximation to resolve", (USE_EXACT, USE_FIRST_PASSAGE), where
    )


def _at_fixed_point(model: Model, steady: SteadyState, refined: bool) -> Validity:
    point, attractors, caveats = steady.rough, steady.attractors, steady.caveats(model)
    if _is_exact(point.system):
        return Validity(caveats)
    if not point.isolated:  # the way there decides
        return _without_time(_along_path(point.system, np.array([point.relaxation_time]), refined, True)).after(caveats)
    system, places = coarsened(point.system)
    if hidden := _sparse_network(point.system, system, True):
        return Validity([*caveats, *hidden])
    with suppress(SolverError):
        if system is not point.system:
            with work_budget(CHECK_WORK):
                point = solve_on(model, system, row_means(point.x, point.system.counts, places))
        if point.isolated:
            if attractors.others or attractors.absorbing:  # every number is marked, so no error need be estimated
                (equations := SteadyEquations(point)).improve_covariance()
                ways_out = escapes.from_fixed_point(point, equations.matrix[None], not attractors.others)
                return Validity(steady.caveats(model, escapes.after(ways_out)))
            return _without_time(_judged(error_estimate.in_steady_state(point, refined))).after(caveats)
    return Validity(caveats, notes=[_cut_short()])


def _along_path(system: System, times: Array, refined: bool, has_one_attractor: bool) -> Validity:
    if _is_exact(system):
        return Validity()
    coarse, _ = coarsened(system)
    if hidden := _sparse_network(system, coarse, times > 0):
        return Validity(hidden)
    try:
        return _judged(error_estimate.over_time(coarse, times, refined, has_one_attractor))
    except SolverError:
        return Validity(notes=[_cut_short()])


def _judged(estimate: ErrorEstimate) -> Validity:
    """A caveat wherever the errors add up to more than the stated one. It names the largest source."""
    sources = estimate.sources
    caveats = [(source.cause or RUNAWAY)._replace(where=source.overall > STATED_ERROR) for source in sources]
    by_observable = {}
    for name in sources[-1].by_observable:
        errors = np.array([source.by_observable[name] for source in sources])
        is_large, largest = ~(errors.sum(axis=0) <= STATED_ERROR), errors.argmax(axis=0)
        by_observable[name] = [
            (source.cause or EXPANSION)._replace(where=is_large & (largest == number))
            for number, source in enumerate(sources)
        ]
    return Validity(caveats, by_observable, () if estimate.is_complete else [_cut_short(reached=estimate.reached)])


def _without_time(check: Validity) -> Validity:
    """The check of a single time, with no axis for that time."""

    def only(caveats: Sequence[Caveat]) -> list[Caveat]:
        return [caveat._replace(where=caveat.where[0]) for caveat in caveats]

    by_observable = {name: only(caveats) for name, caveats in check.by_observable.items()}
    return Validity(only(check.caveats), by_observable, [_cut_short() for _ in check.notes])


def _cut_short(check: str = "the estimate of the approximation's error", reached: float = np.inf) -> Caveat:
    when = f" at time {reached:.3g}" if reached < np.inf else ""
    cause = f"{check} was cut short{when}, since it would take too long, so a caveat may be missing"
    return Caveat(Kind.UNCHECKED, cause, REMEDIES)


def _is_exact(system: System) -> bool:
    """Whether the objects are independent and the observables linear."""
    interacts = any(jump.fields or len(jump.movers) > 1 for jump in system.jumps)
    return not interacts and all(observable.linear for observable in system.observables.values())


def _sparse_network(system: System, coarse: System, where: Any) -> list[Caveat]:
    """A caveat if objects depend on a few neighbours each, counted by weight, and the coarse system hides that."""
    if coarse.jumps is system.jumps:  # it was not averaged
        return []
    influences, counts = _influences(system)
    totals, squares = (influences * counts).sum(axis=1), (influences**2 * counts).sum(axis=1)
    shares = squares[squares > 0] / totals[squares > 0] ** 2
    if not shares.size or (degree := 1 / shares.mean()) > min(SPARSE_DEGREE, 0.6 * (system.objects - 1)):
        return []
    cause = f"the network is sparse, as an object depends on about {degree:.2g} others however large n is"
    return [Caveat(Kind.SPARSE_NETWORK, cause, (USE_SIMULATION,), where)]


def _influences(system: System) -> tuple[Any, Any]:
    """How strongly one object of each row acts on some objects, (object, row), and how many others that row has."""
    if system.has_matrix:
        return sum(jump.constant * jump.matrix for jump in system.jumps if jump.matrix is not None), 1
    search, some = Search.of(system), np.arange(0, system.rows, system.rows // SPARSE_DEGREE + 1)
    drift = Drift(search.terms, search.spread(np.ones(system.states)))
    influences = abs(drift.densities[some]) @ abs(drift.rate_gradients) @ (search.terms.field_weights != 0).T
    return influences, system.counts - (some[:, None] == np.arange(system.rows))
