"""Mean field and refined mean field, derived from a model's rules."""

from hetsim.approx.methods import mean_field, refined

__all__ = ["mean_field", "refined"]
