"""Exact stochastic simulation: independent replicas, run in parallel, with confidence intervals.

Data flows one way, and `driver.py` is the only file that calls on every step:

1. `planning` checks the arguments and makes one `Plan`: the engine, the start, and the variate from `control`.
2. One of the `engines` makes the jumps, and copies out snapshots.
3. `replicas` runs that engine in jobs, sums its `snapshots` into samples, and folds those into a `Tally`.
4. `statistics` makes estimates and caveats from the tally.
"""

from hetsim.sim.api import simulate

__all__ = ["simulate"]
