"""Names and lists, as a sentence or a table spells them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from hetsim.core.results.diagnostics import Diagnostics

REFERENCE_NAMES = {"simulation": "the simulation", "exact": "the exact answer"}
MAX_LISTED = 4
"""A sentence that lists more than this is hard to read, so the rest are counted."""
MAX_VALUE_LENGTH = 32
"""A swept value may be a long vector. Two keys of this length still fit on one line."""


def listed(names: Iterable[object]) -> str:
    """Such as "a, b and c", or "a, b, c and 5 more"."""
    words = [str(name) for name in names]
    if len(words) > MAX_LISTED:
        words[MAX_LISTED - 1 :] = [f"{len(words) - MAX_LISTED + 1:,} more"]
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def points(numbers: Iterable[int]) -> str:
    """Such as "point 3" or "points 0 and 2"."""
    numbers = list(numbers)
    return f"{'point' if len(numbers) == 1 else 'points'} {listed(numbers)}"


def counted(count: int, noun: str) -> str:
    """Such as "1 replica" or "1,000 replicas"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def event(run: Diagnostics) -> str:
    """What a first passage waits for, such as "down >= 5 before down == 0"."""
    return f"{run.until} before {run.unless}" if run.unless else str(run.until)


def method_heading(method: str) -> str:
    """A method's name, with a space at which a long one may wrap."""
    return method.replace("homogeneous_", "homogeneous ")


def short_keys(keys: Iterable[str]) -> dict[str, str]:
    """Each swept key's last part, such as "n" for "model.rates.n", where that tells it from the others."""
    endings = {key: re.sub(r".*\.(?=\D)", "", key) for key in keys}  # a position stays with its name
    taken = list(endings.values())
    return {key: key if taken.count(ending) > 1 else ending for key, ending in endings.items()}


def swept_value(value: Any) -> str:
    """A swept value as a study file would spell it, cut short if it is long."""
    return shortened(_spelled(value))


def shortened(text: str) -> str:
    """The text, or its start if it is long."""
    return text if len(text) <= MAX_VALUE_LENGTH else text[: MAX_VALUE_LENGTH - 3] + "..."


def _spelled(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spelled, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {_spelled(item)}" for key, item in value.items()) + "}"
    return str(value)
