"""Exact answers: the cache's product form at any size, and the full generator of any small model."""

from hetsim.exact.methods import solve

__all__ = ["solve"]
