"""Choosing the cheapest exact solver for a model, and forecasting what it will cost."""

import math
from dataclasses import dataclass

from hetsim.core.results.result import Cost
from hetsim.core.spec.model import Model
from hetsim.core.spec.offers import SteadyLaw
from hetsim.exact import counting, forecast, recurrence
from hetsim.exact.explorer import Dynamics, explore
from hetsim.exact.lumping import Lumped
from hetsim.exact.own_transitions import ObjectDynamics, OwnDynamics
from hetsim.exact.product_form import ProductForm
from hetsim.exact.rule_transitions import RuleDynamics
from hetsim.support.arrays import Array
from hetsim.support.errors import NotApplicableError, PolicyTooLargeError, TooLargeError, unknown
from hetsim.support.limits import require_memory

SOLVERS = ("auto", "recurrence", "contour", "generator")
MAX_CHAIN_STATES = 1_200_000
"""Just above 2^20, or twenty distinct objects of two states. Such a chain takes about a minute and a few GB."""
MAX_POLICY_STATES, MAX_POLICY_ENTRIES = 400_000, 10_000_000
"""A policy's own chain is listed with NumPy and not by a kernel, so it gets fewer states, and states times objects."""
MAX_SECONDS = 3_600
"""A product form that would take longer is refused. The refined mean field is nearly exact at such sizes."""
QUICK_LOOK_STATES, QUICK_LOOK_ENTRIES = 20_000, 2_000_000
"""How much to list before trusting a bound that says there are too many states: a fraction of a second's worth."""
NEGLIGIBLE_SECONDS = 0.01
"""What any call costs. A forecast below this is not worth refining."""


@dataclass(frozen=True)
class ClosedFormPlan:
    """The steady state by a formula that the model offers."""

    solver: str
    cost: Cost
    law: SteadyLaw


@dataclass(frozen=True)
class ProductFormPlan:
    """The steady state of a product form, by the "recurrence" or the "contour"."""

    solver: str
    cost: Cost
    form: ProductForm


@dataclass(frozen=True)
class GeneratorPlan:
    """Listing the chain, and solving its equations."""

    cost: Cost
    lumped: Lumped
    dynamics: Dynamics
    shape: forecast.ChainShape
    solver: str = "generator"


Plan = ClosedFormPlan | ProductFormPlan | GeneratorPlan


def cost(model: Model, times: Array | None) -> Cost:
    """Forecast the time and memory of `solve`.

    Args:
        model: The model.
        times: The output times, or None for the steady state.

    Returns:
        The cost of the solver that "auto" would choose.

    Raises:
        NotApplicableError: If no exact solver applies.
        TooLargeError: If the model is past the limits of every exact solver.
    """
    if (sizes := _product_form_sizes(model, times)) is not None:
        at_most = recurrence.cost(model.n, sizes)
        if at_most.seconds < NEGLIGIBLE_SECONDS:  # a closer forecast would need the fixed point
            return at_most
    return plan(model, times, "auto").cost


def plan(model: Model, times: Array | None, solver: str) -> Plan:
    """Choose a solver, and prepare what it needs.

    Args:
        model: The model.
        times: The output times, or None for the steady state.
        solver: One of SOLVERS.

    Returns:
        The plan of the named solver, or for "auto" that of the cheapest.

    Raises:
        InputError: If the solver is unknown, or the model has no steady state.
        NotApplicableError: If the solver does not apply to this model.
        TooLargeError: If the model is past the solver's limits.
    """
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    if model.counted_observables:
        reason = model.beyond_rules(times is None)
        raise NotApplicableError(f"{reason}, so the exact solver has no chain to list. Use the simulation.")
    if model.unbounded:
        raise NotApplicableError("Unbounded queues have infinitely many states. Set a buffer for an exact answer.")
    if times is None:
        model.require_steady_state()
    if solver == "auto" and times is None and _all_linear(model) and (law := model.steady_law()) is not None:
        seconds = NEGLIGIBLE_SECONDS + law.seconds_a_row * model.rows
        return ClosedFormPlan(law.name, Cost(seconds, 2_000.0 * model.rows), law)
    if solver != "generator" and (sizes := _product_form_sizes(model, times)) is not None:
        return _product_form_plan(ProductForm.of(model, sizes), solver)
    if solver not in ("auto", "generator"):
        raise NotApplicableError(
            f"solver = {solver!r} gives only linear observables in the steady state of a RANDOM or FIFO "
            "cache that its requested objects can fill: use 'auto'."
        )
    if model.beyond_rules(times is None):
        return _own_chain_plan(model, times)
    return _rules_plan(Lumped.of(model), times)


def _product_form_sizes(model: Model, times: Array | None) -> tuple[int, ...] | None:
    """The population counts that a product form is conditioned on, if a product form answers the question."""
    return model.conditioned_on() if times is None and _all_linear(model) else None


def _all_linear(model: Model) -> bool:
    """Whether each object's own probabilities, which are all that a closed form gives, settle every observable."""
    return all(observable.linear for observable in model.system().observables.values())


def _product_form_plan(form: ProductForm, solver: str) -> ProductFormPlan:
    costs = form.costs()
    name = min(costs, key=costs.__getitem__) if solver == "auto" else solver
    remedy = "Use fewer lists, or the refined mean field."
    require_memory(f"The exact {name}", costs[name].memory, remedy)
    if costs[name].seconds > MAX_SECONDS:
        raise TooLargeError(f"The exact {name} would take about {costs[name].seconds / 3600:.2g} hours. {remedy}")
    return ProductFormPlan(name, costs[name], form)


def own_dynamics(model: Model) -> tuple[Lumped, Dynamics]:
    """The chain of a policy that rules cannot express."""
    if (own := model.own_chain()) is None:
        raise NotApplicableError(f"{model.beyond_rules(False)}, so it has no exact answer. Use the simulation.")
    if not own.by_object:
        return Lumped.apart(model.system()), OwnDynamics(own)
    lumped = Lumped.of(model).in_model_order(model)
    return lumped, ObjectDynamics(own, lumped.of_objects)


def quick_look(objects: int) -> int:
    """How many states to list before trusting a bound that says there are too many."""
    return max(min(QUICK_LOOK_STATES, QUICK_LOOK_ENTRIES // objects), 1)


def _own_chain_plan(model: Model, times: Array | None) -> GeneratorPlan:
    lumped, dynamics = own_dynamics(model)
    own, kernel, system = model.own_chain(), model.kernel(), model.system()
    assert own is not None and kernel is not None, "a policy that is beyond rules offers both"
    log10_states = counting.log10_populations(lumped.sizes, system.states) if own.by_object else own.log10_size
    if log10_states > math.log10(min(MAX_POLICY_STATES, MAX_POLICY_ENTRIES / model.n)):
        raise PolicyTooLargeError(
            f"The chain has up to {counting.as_text(log10_states)} states, and under this policy the exact solver "
            f"stops at {MAX_POLICY_STATES:,}, or fewer for many objects. Use fewer objects, or the simulation."
        )
    states, dimensions = round(10**log10_states), forecast.dimensions_of(lumped)
    degree, passes = (2 * dimensions, 10) if own.by_object else (model.n, 3 * model.n)
    thickness = forecast.thickness_of(system)
    shape = forecast.ChainShape(states, degree, kernel.step_rate, dimensions, model.n, passes, thickness)
    memory = states * (1_000 + 200.0 * model.n)
    return GeneratorPlan(Cost(forecast.seconds(shape, system, times), memory), lumped, dynamics, shape)


def _rules_plan(lumped: Lumped, times: Array | None) -> GeneratorPlan:
    system, states = lumped.system, _count_states(lumped)
    variables = sum(len(observable.table) for observable in system.observables.values())
    memory = states * (1_000 + 160.0 * system.rows + 6 * system.objects + 24 * variables)
    require_memory("The generator", memory, "Use fewer objects, or the simulation.")
    shape = forecast.shape_of_rules(lumped, states, times)
    dynamics = RuleDynamics(system, lumped.lumps)
    return GeneratorPlan(Cost(forecast.seconds(shape, system, times), memory), lumped, dynamics, shape)


def _count_states(lumped: Lumped) -> int:
    """A bound on the number of states. Where that is past the limit, a quick look may show that it is far too high."""
    log10_bound = lumped.log10_states()
    if log10_bound <= math.log10(MAX_CHAIN_STATES):
        return round(10**log10_bound)
    look = quick_look(lumped.system.objects)
    chain = explore(RuleDynamics(lumped.system, lumped.lumps), look) if look > 1 else None
    if chain is None:
        raise TooLargeError(
            f"The chain has up to {counting.as_text(log10_bound)} states, and the exact solver stops at "
            f"{MAX_CHAIN_STATES:,}. Use fewer objects, the refined mean field or the simulation."
        )
    return len(chain.states)
