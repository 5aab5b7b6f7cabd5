"""The exact solver: from a model to a result."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.compiled.observables import CompiledObservable
from hetsim.core.compiled.system import System
from hetsim.core.compiled.turning_points import stops
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import USE_FIRST_PASSAGE
from hetsim.core.results.result import Result
from hetsim.core.spec.model import Model, as_model
from hetsim.exact import stationary, transient
from hetsim.exact.explorer import MarkovChain, explore
from hetsim.exact.planning import ClosedFormPlan, GeneratorPlan, ProductFormPlan, cost, plan
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread
from hetsim.support.clock import work_clock
from hetsim.support.progress import expect, watched

__all__ = ["cost", "solve"]

FLOORS = transient.FLOOR, 1e-30
"""The absolute errors of probabilities over time. The second is for a model with an observable that the first hides."""
DIGITS = 1e5
"""A mean has five right digits if it is this many times the floor."""


class _Answer(NamedTuple):
    """The probabilities on the rows of the model's system, the observables, and the solver's entries of `info`."""

    probabilities: Array
    observables: dict[str, Estimate]
    info: dict[str, Any]
    details: dict[str, Array] | None = None
    caveats: Mapping[str, list[Caveat]] = MappingProxyType({})


def solve(model: Model, times: ArrayLike | None = None, *, solver: str = "auto") -> Result:
    """Solve the model's Markov chain exactly, up to rounding.

    Over time, the distribution p solves Kolmogorov's forward equations p' = p Q, for the generator Q. In steady state
    it is their limit from the initial state. Identical objects are counted and not listed, which keeps a chain small.

    Args:
        model: The model.
        times: The output times, in increasing order. Leave them out for the steady state.
        solver: "generator" lists the chain. It takes any model with up to 1.2 million reachable states, and also
            gives each observable's `variance`. "recurrence" and "contour" give the steady state of a RANDOM or FIFO
            cache at large sizes. "auto" takes the cheapest that applies, or a closed form such as that of one LRU list.

    Returns:
        A `Result` with no intervals. `info["solver"]` names the solver, and `info["chain_states"]` gives the number
        of states if they were listed.

    Raises:
        InputError: If an argument is wrong, or the steady state is asked of a model that has none.
        NotApplicableError: If the chain has infinitely many states, or the named solver does not apply.
        TooLargeError: If the chain is past the limits on states, time or memory.
        RateError: If a formula gives a negative or infinite rate in a state that the chain reaches.
        SolverError: If the equations do not converge, as when rates are very far apart.

    One server at half load with room for two jobs loses one job in seven:

    >>> import hetsim
    >>> queue = hetsim.Supermarket([2.0], arrival_rate=1.0, buffer=2)
    >>> result = hetsim.exact.solve(queue)
    >>> print(f"{result.observable('loss_probability').value:.6f}")
    0.142857
    >>> hetsim.exact.solve(queue, times=[0, 1]).observable("mean_queue_length").value.round(3)
    array([0.   , 0.461])
    """
    model, times, began = as_model(model), checks.times(times), work_clock()
    with one_blas_thread(), watched("The exact solver", cap="It has no cap, but the simulation has max_seconds."):
        chosen = plan(model, times, solver)
        solved = None if times is None else model.times_to_solve(times)
        if isinstance(chosen, GeneratorPlan):
            answer = _by_generator(model, chosen, solved, times)
        else:
            expect(chosen.cost.seconds)  # a chain that is listed knows its cost only then
            answer = _in_closed_form(model, chosen)
    return Result.of(
        model,
        "exact",
        model.gather(model.at_outputs(answer.probabilities, times)),
        answer.observables,
        times=times,
        details=model.sojourn_details(answer.probabilities, times) if answer.details is None else answer.details,
        info={"solver": chosen.solver, **answer.info},
        seconds=work_clock() - began,
    ).with_caveats(model, [], answer.caveats)


def _in_closed_form(model: Model, chosen: ClosedFormPlan | ProductFormPlan) -> _Answer:
    if isinstance(chosen, ProductFormPlan):
        system, places, x = chosen.form.system, chosen.form.places, chosen.form.probabilities(chosen.solver)
    else:
        system, places = model.system().lumped()
        x = chosen.law.solve(system)
    occupancy = system.occupancy(x)
    observables = {
        name: Estimate(observable.sums(occupancy)[0 if observable.scalar else ...])
        for name, observable in system.observables.items()
    }
    return _Answer(x[places], observables, {})


def _by_generator(model: Model, chosen: GeneratorPlan, times: Array | None, outputs: Array | None) -> _Answer:
    """The probabilities at the `times`, and the observables at those of them that are `outputs`."""
    chain = explore(chosen.dynamics, chosen.shape.states)
    assert chain is not None, "the plan's number of states is an upper bound"
    system, chain = chosen.lumped.system.expanded(), chain._replace(states=np.asfortranarray(chain.states))
    variables = {
        name: _variables(system, observable, chain.states.T) for name, observable in system.observables.items()
    }
    scalars = {name: own.value(variables[name], 0.0)[:, 0] for name, own in system.observables.items() if own.scalar}
    if times is None or outputs is None:
        law = stationary.limit(chain.rates, chosen.shape.planar, list(scalars.values()))
        return _answer(model, chosen, chain, variables, [law], None, None)
    rewards, turns = _rewards(system, variables, len(chain.states)), stops(chosen.lumped.system, times[-1])
    for floor in FLOORS:
        laws = transient.distributions(chain, times, turns, rewards, floor=floor)
        answer = _answer(model, chosen, chain, variables, laws, times, outputs)
        peaks = {name: abs(answer.observables[name].value).max() for name in scalars}
        hidden = [name for name, values in scalars.items() if peaks[name] < DIGITS * floor * abs(values).max()]
        if not hidden or times[-1] == 0:
            return answer
    cause = f"it stays below {DIGITS * floor:.0e} of its largest possible value, where the solver keeps few digits"
    caveat = Caveat(Kind.UNRESOLVED, cause, (USE_FIRST_PASSAGE,))
    return answer._replace(caveats={name: [caveat] for name in hidden if peaks[name]})


def _answer(
    model: Model,
    chosen: GeneratorPlan,
    chain: MarkovChain,
    variables: dict[str, Array],
    laws: Iterable[Array],
    times: Array | None,
    outputs: Array | None,
) -> _Answer:
    """The answer from the chain's law at each of the times."""
    system, by_object = chosen.lumped.system.expanded(), chain.states.T
    details = None
    if model.needs_chain_law:
        laws, lumps = list(laws), chosen.lumped.of_objects
        _, rows = np.unique(chosen.lumped.places, return_index=True)
        if model.initial.ndim == 2:  # the system has a row for each state that a class starts in
            rows = np.nonzero(model.initial)[0][rows]
        at_outputs = model.at_outputs(np.array(laws)[:, : len(chain.states)], outputs)
        details = model.chain_details(chain.states, lumps, rows[lumps], at_outputs, outputs)
    x, observables = _expectations(system, by_object, variables, laws, times, outputs)
    return _Answer(chosen.lumped.by_row(x), observables, {"chain_states": len(chain.states)}, details)


def _rewards(system: System, variables: dict[str, Array], chain_states: int) -> transient.Rewards:
    """The rate of each cumulative flow in each state of the chain."""

    def at(time: float) -> Array:
        rates = [system.observables[name].value(variables[name], time) for name in system.totals]
        return np.reshape(rates, (len(rates), chain_states))

    return transient.Rewards(at, system.schedules if system.totals else [])


def _expectations(
    system: System,
    by_object: Array,
    variables: dict[str, Array],
    laws: Iterable[Array],
    times: Array | None,
    outputs: Array | None,
) -> tuple[Array, dict[str, Estimate]]:
    """Each object's probabilities and each observable's mean and variance, from the chain's law at each time.

    The means of the cumulative flows come after each law, and have no variance.
    """
    values: dict[str, Array] = {}
    means: dict[str, list[Array]] = {name: [] for name in variables}
    variances: dict[str, list[Array]] = {name: [] for name in variables}
    probabilities, totals = [], []
    for law_and_totals, time in zip(laws, [0.0] if times is None else times):
        law, totals_now = np.split(law_and_totals, [by_object.shape[1]])
        probabilities.append([np.bincount(states, law, system.states) for states in by_object])
        if outputs is not None and time not in outputs:
            continue
        totals.append(totals_now)
        if system.schedules or not values:
            values = {name: observable.value(variables[name], time) for name, observable in system.observables.items()}
        for name, value in values.items():
            mean = law @ value
            means[name].append(mean)
            variances[name].append(law @ (value - mean) ** 2)
    when = 0 if times is None else slice(None)
    observables = {}
    for name, observable in system.observables.items():
        wanted = when, 0 if observable.scalar else slice(None)
        observables[name] = Estimate(np.array(means[name])[wanted], variance=np.array(variances[name])[wanted])
    observables |= {name: Estimate(path) for name, path in zip(system.totals, np.transpose(totals))}
    return np.array(probabilities)[when], observables


def _variables(system: System, observable: CompiledObservable, by_object: Array) -> Array:
    """An observable's variables, (chain state, variable), from the states (object, chain state)."""
    sums = sum(coefficients[states] for coefficients, states in zip(system.coefficients(observable), by_object))
    return np.column_stack([sums, *(extra.of_states(by_object.T) for extra in observable.extras)])
