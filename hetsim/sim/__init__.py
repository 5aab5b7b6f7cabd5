"""Simulation: the engines, replicas in parallel, and confidence intervals."""

from hetsim.sim.api import simulate

__all__ = ["simulate"]
