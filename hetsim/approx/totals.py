"""Cumulative flows: the integral from time 0 of a flow's mean, whatever the output times are.

A solver's steps are short wherever the solution changes, and end wherever a rate jumps. So a first run only notes where
its steps end. A second gives the flows at the Gauss-Legendre points of each step, on which they are integrated.
"""

from collections.abc import Iterable, Sequence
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


def at(system: System, times: Array | None, solver: str | None = None) -> dict[str, Estimate]:
    """Each cumulative flow at the output times: by the mean field, or else by this `solver` of the refinement."""
    if times is None or times[-1] == 0 or not system.totals:
        return {} if times is None else {name: Estimate(np.zeros(1)) for name in system.totals}
    flows = replace(system, observables={name: system.observables[name] for name in system.totals})

    def path(times: Array, at_steps: bool) -> Iterable[tuple[Array, Sequence[Array]]]:
        if solver is not None:
            return Refinement(flows, solver=solver).stretches(times, at_steps)
        return ((stretch.times, [stretch.x]) for stretch in Solver(Ode(Terms.of(system)), times, int(at_steps)))

    step_ends = (ends for ends, _ in path(times[-1:], at_steps=True))
    edges = np.unique(np.concatenate([[0.0], times, *step_ends]))
    half_lengths = np.diff(edges) / 2
    # A step may end within rounding of an output time, and the nodes between the two then coincide.
    nodes, places = np.unique(edges[:-1, None] + np.outer(half_lengths, 1 + NODES), return_inverse=True)
    blocks, found = [estimates(flows, when, *moments) for when, moments in path(nodes, at_steps=False)], {}
    for name in system.totals:
        at_nodes = np.concatenate([block[name].value for block in blocks])[places].reshape(-1, len(NODES))
        at_edges = np.append(0.0, np.cumsum(half_lengths * (at_nodes @ WEIGHTS)))
        found[name] = Estimate(at_edges[np.searchsorted(edges, times)])
    return found
