"""Nested tables of plain values, whose entries are named by dotted keys."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from hetsim.support.checks import shown
from hetsim.support.errors import InputError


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
        raise InputError(f"key {whole_key!r}: there is no {first!r} in {shown(table)}. Correct the key.")
    changed[position] = with_value(old, rest, value, whole_key or key) if rest else value
    return changed


def canonical(value: Any) -> str:
    """Text that is equal for equal values, so that 1e6 and 1000000 are one."""
    text = json.dumps(value, default=np.generic.item)
    return json.dumps(json.loads(text, parse_float=_whole_if_possible), sort_keys=True)


def _whole_if_possible(text: str) -> float | int:
    return int(value) if (value := float(text)).is_integer() else value
