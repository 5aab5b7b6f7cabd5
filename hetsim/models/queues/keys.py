"""The study keys of a load balancer."""

from typing import Any

from hetsim.core.keys import ModelKeys, Vector


class SupermarketKeys(ModelKeys):
    service_rates: Vector
    arrival_rate: Any
    choices: Any = None
    buffer: Any = None
