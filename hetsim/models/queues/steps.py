"""Moved to `kernels.steps`."""

from hetsim.models.queues.kernels.steps import step_rates

__all__ = ["step_rates"]
