"""A [sweep] table as a list of points."""

import itertools
import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from hetsim.campaign.study import schema
from hetsim.campaign.study.keys import canonical
from hetsim.support.checks import shown
from hetsim.support.errors import InputError, unknown
from hetsim.support.keys import parse
from hetsim.support.limits import require_at_most

MAX_POINTS = 100_000
"""Every point is planned before any is run, so a mistyped range is refused at once."""
SECTIONS = ("model", "simulation", "passage", "times")


def expand(sweep: dict[str, Any]) -> list[dict[str, Any]]:
    """Each point's values by key."""
    grid = itertools.product(*axes(sweep))
    return [{key: value for part in parts for key, value in part.items()} for parts in grid]


def keys(sweep: dict[str, Any]) -> list[str]:
    """The dotted keys that are swept."""
    return [key for key, _ in _swept(sweep)]


def axes(sweep: dict[str, Any]) -> list[list[dict[str, Any]]]:
    """The axes of the grid, each with its values by key. The keys in `in_step`, or all if it is true, share one."""
    lists = {key: _range(key, values) if _is_range(values) else values for key, values in _swept(sweep)}
    for key, values in lists.items():
        require_variable("sweep", key)
        if not isinstance(values, list) or not values:
            raise InputError(
                f"sweep.{key} = {shown(values)}: give a list of at least one value, or a start and a stop."
            )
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
    found = [[dict(zip(group, row)) for row in zip(*(lists[key] for key in group))] for group in groups]
    for axis in found:
        if len({canonical(values) for values in axis}) < len(axis):
            raise InputError(
                f"sweep.{next(iter(axis[0]))} has a value twice: list each once, or sweep simulation.seed."
            )
    return found


def require_variable(table: str, key: str) -> None:
    """Raise an InputError unless a key of this table may differ from point to point."""
    if key.split(".")[0] not in SECTIONS or (key in SECTIONS and key != "times"):
        raise InputError(
            f"{table} key {key!r}: give a key under model, simulation or times, or passage, as in 'model.lists'."
        )


def _swept(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key with its list or its range."""
    for key, values in table.items():
        if isinstance(values, dict) and not _is_range(values):
            yield from _swept(values, f"{prefix}{key}.")
        elif prefix or key != "in_step":
            yield f"{prefix}{key}", values


def _is_range(values: Any) -> bool:
    """Whether this is a table such as { start = 1, stop = 9 }. Under `times`, a swept `stop` has a list."""
    return isinstance(values, dict) and isinstance(values.get("stop", values.get("start")), int | float)


def _range(key: str, table: dict[str, Any]) -> list[Any]:
    """The values from `start` to `stop`, both included. They are whole numbers if `start` and `step` are."""
    parse(schema.Range, table, f"sweep.{key}")
    # In decimal, steps of 0.1 reach 0.3 and stop there.
    start, stop, step = (Decimal(str(table.get(name, 1))) for name in ("start", "stop", "step"))
    if not step or (stop - start) / step < 0:
        raise InputError(f"sweep.{key}: steps of {step} do not lead from {start} to {stop}. Correct the step.")
    count = int((stop - start) / step) + 1
    require_at_most("sweep points", count, MAX_POINTS)
    kind = float if start != int(start) or step != int(step) else int
    return [kind(start + position * step) for position in range(count)]
