"""A [sweep] table as a list of points."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any

from hetsim.support.checks import shown
from hetsim.support.errors import InputError, unknown
from hetsim.support.limits import require_at_most

MAX_POINTS = 100_000
SECTIONS = ("model", "simulation", "times")


def expand(sweep: dict[str, Any]) -> list[dict[str, Any]]:
    """Each point's values by key. The keys in `in_step` (all, if it is true) move together; the rest form a grid."""
    lists = dict(flattened({key: values for key, values in sweep.items() if key != "in_step"}))
    for key, values in lists.items():
        if key.split(".")[0] not in SECTIONS or key in SECTIONS[:2]:
            raise InputError(
                f"sweep key {key!r}: give a key under model, simulation or times, as in 'model.rates.zipf'."
            )
        if not isinstance(values, list) or not values:
            raise InputError(f"sweep.{key} = {shown(values)}: give a list of at least one value.")
    together = sweep.get("in_step", False)
    if not isinstance(together, bool | list):
        raise InputError(f"sweep.in_step = {shown(together)}: give true, or a list of swept keys.")
    joined = list(lists) if together is True else together or []
    for key in joined:
        if str(key) not in lists:
            raise unknown("key in sweep.in_step:", key, lists)
    if len({len(lists[key]) for key in joined}) > 1:
        lengths = ", ".join(f"{key} has {len(lists[key])}" for key in joined)
        raise InputError(f"Keys that move in step need as many values each, but {lengths}.")
    groups = dict.fromkeys(tuple(joined) if key in joined else (key,) for key in lists)
    require_at_most("sweep points", math.prod(len(lists[group[0]]) for group in groups), MAX_POINTS)
    axes = [[dict(zip(group, row)) for row in zip(*(lists[key] for key in group))] for group in groups]
    for axis in axes:
        if len({canonical(values) for values in axis}) < len(axis):
            raise InputError(
                f"sweep.{next(iter(axis[0]))} has a value twice: list each once, or sweep simulation.seed."
            )
    return [{key: value for part in parts for key, value in part.items()} for parts in itertools.product(*axes)]


def flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables as dotted keys."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def with_value(table: Any, key: str, value: Any, whole_key: str | None = None) -> Any:
    """A copy of `table` with a dotted key set. A number in the key is a position in a list, from 0."""
    first, _, rest = key.partition(".")
    position: Any = first
    if isinstance(table, list) and first.isdecimal() and int(first) < len(table):
        changed, position, old = list(table), int(first), table[int(first)]
    elif isinstance(table, dict):
        changed, old = dict(table), table.get(first, {})  # type: ignore[assignment]
    else:
        raise InputError(f"sweep key {whole_key!r}: there is no {first!r} in {shown(table)}. Correct the key.")
    changed[position] = with_value(old, rest, value, whole_key or key) if rest else value
    return changed


def canonical(value: Any) -> str:
    """Text that is equal for equal values, so that 1e6 and 1000000 are one."""
    return json.dumps(json.loads(json.dumps(value), parse_float=_whole_if_possible), sort_keys=True)


def _whole_if_possible(text: str) -> float | int:
    return int(value) if (value := float(text)).is_integer() else value
