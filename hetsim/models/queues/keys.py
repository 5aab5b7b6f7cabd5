"""The study keys of a load balancer. A function that marks a key builds its argument, with the study's `builder`."""

from typing import Annotated, Any

from hetsim.core.spec.keys import Duration, ModelKeys, Rate, Vector
from hetsim.models.queues.job_types import JobType
from hetsim.support.errors import InputError
from hetsim.support.keys import Section, parse


class JobTypeKeys(Section):
    share: Any
    size: Any = None
    servers: Any = None
    timeout: Any = None
    patience: Any = None


def _limit(key: str, given: Any, builder: Any) -> Any:
    """A table is a law, and a number a fixed time."""
    return builder.law(key, given) if isinstance(given, dict) else given


def _job_types(key: str, given: Any, builder: Any) -> Any:
    """A table for each type or just its share, or else a file with a column of shares beside the types' names."""
    if not isinstance(given, dict):
        return given
    if isinstance(given.get("file"), str):
        shares = builder.sources.vector(key, given)
        if shares.names is None:
            raise InputError(f"{key}: the file has no names for its shares. Give their column as labels.")
        return dict(zip(shares.names, shares.values))
    return {
        name: _job_type(f"{key}.{name}", own, builder) if isinstance(own, dict) else own for name, own in given.items()
    }


def _job_type(key: str, given: Any, builder: Any) -> JobType:
    keys = parse(JobTypeKeys, given, key)
    limits = (_limit(f"{key}.{name}", given.get(name), builder) for name in ("timeout", "patience"))
    return JobType(keys.share, builder.law(f"{key}.size", keys.size), keys.servers, *limits)


def _eligibility(key: str, given: Any, builder: Any) -> Any:
    return builder.sources.pairs(key, given) if isinstance(given, dict) else given


class SupermarketKeys(ModelKeys):
    service_rates: Vector
    arrival_rate: Rate = None
    total_arrival_rate: Rate = None
    job_size: Duration = None
    cores: Vector = None
    discipline: Any = None
    timeout: Annotated[Any, _limit] = None
    patience: Annotated[Any, _limit] = None
    job_types: Annotated[Any, _job_types] = None
    eligibility: Annotated[Any, _eligibility] = None
    choices: Any = None
    buffer: Any = None
    replacement: Any = None
    sampling: Vector = None
    prefer: Any = None
