"""The former place of `Quantity`."""

from hetsim.core.results.quantity import Quantity as Quantity
