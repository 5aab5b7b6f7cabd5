"""Cumulative flows: the integral from time 0 of a flow's mean, whatever the output times are.

A solver's steps are short wherever the solution changes, and end wherever a rate jumps. So a first run only notes where
its steps end. A second gives the flows at the Gauss-Legendre points of each step, on which they are integrated.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.ode import Ode, Solver
from hetsim.approx.moments import estimates
from hetsim.approx.refinement.over_time import Refinement
from hetsim.core.compiled.system import System
from hetsim.core.results.estimate import Estimate
from hetsim.support.arrays import Array

NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
"""Exact up to degree 7, which is beyond the order of every solver's interpolation within a step."""

Rates = Callable[[Array], Iterable[dict[str, Estimate]]]
"""Solves anew, and gives the flows at the times that it is given, a few times at once."""


def by_mean_field(system: System, times: Array | None) -> dict[str, Estimate]:
    """The mean field's value of each cumulative flow at the output times."""
    if times is None or not system.totals:
        return {}
    flows, ode = _only_totals(system), Ode(Terms.of(system))

    def rates(nodes: Array) -> Iterator[dict[str, Estimate]]:
        return (estimates(flows, stretch.times, stretch.x) for stretch in Solver(ode, nodes))

    step_ends = (stretch.times for stretch in Solver(ode, times[-1:], points=1))
    return _integrals(system.totals, rates, step_ends, times)


def by_refinement(system: System, times: Array | None, solver: str) -> dict[str, Estimate]:
    """The refined mean of each cumulative flow at the output times."""
    if times is None or not system.totals:
        return {}
    flows = _only_totals(system)

    def rates(nodes: Array) -> Iterator[dict[str, Estimate]]:
        paths = Refinement(flows, solver=solver).stretches(nodes)
        return (estimates(flows, path.times, *path.moments) for path in paths)

    step_ends = (path.times for path in Refinement(flows, solver=solver).stretches(times[-1:], at_steps=True))
    return _integrals(system.totals, rates, step_ends, times)


def _integrals(names: tuple[str, ...], rates: Rates, step_ends: Iterable[Array], times: Array) -> dict[str, Estimate]:
    """The integral of each of these flows from time 0 to each of `times`."""
    if times[-1] == 0:
        return {name: Estimate(np.zeros(1)) for name in names}
    edges = np.unique(np.concatenate([[0.0], times, *step_ends]))
    half_lengths = np.diff(edges) / 2
    # A step may end within rounding of an output time, and the nodes between the two then coincide.
    nodes, places = np.unique(edges[:-1, None] + np.outer(half_lengths, 1 + NODES), return_inverse=True)
    blocks, found = list(rates(nodes)), {}
    for name in names:
        at_nodes = np.concatenate([block[name].value for block in blocks])[places].reshape(-1, len(NODES))
        at_edges = np.append(0.0, np.cumsum(half_lengths * (at_nodes @ WEIGHTS)))
        found[name] = Estimate(at_edges[np.searchsorted(edges, times)])
    return found


def _only_totals(system: System) -> System:
    return replace(system, observables={name: system.observables[name] for name in system.totals})
