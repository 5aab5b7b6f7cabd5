"""The keys of a [sample] table: which inputs are drawn, and from which laws."""

import os
from collections.abc import Iterator
from typing import Any

from hetsim.support import checks
from hetsim.support.errors import InputError, unknown

SETTINGS = ("points", "design", "seed")
DRAW = "draw"
"""The name under which a point's values hold the number of its draw."""
LAWS = {
    "uniform": "[low, high], the lower first",
    "loguniform": "[low, high], the lower first and both above 0",
    "normal": "[mean, sd], with an sd above 0",
    "lognormal": "[mean, sd], both above 0",
    "triangular": "[low, mode, high], in rising order",
    "integers": "[low, high], the lower first and both whole",
    "choice": "a list of values",
    "file": "a path",
}
"""What each law is given."""


def inputs(table: dict[str, Any]) -> list[tuple[str, ...]]:
    """The keys of each independent input. They are sorted, so that their order in the study changes no draw."""
    groups: dict[tuple[str, str], list[str]] = {}
    for key, law in sorted(laws(table).items()):
        source = ("file", os.path.normpath(law["file"])) if "file" in law else ("law", key)
        groups.setdefault(source, []).append(key)
    return list(map(tuple, groups.values()))


def laws(table: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each drawn key's law. Raises an InputError if the table holds anything else but its settings."""
    return dict(_laws(table))


def _laws(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """TOML makes nested tables of a dotted key that has no quotes."""
    for key, given in table.items():
        if not prefix and key in SETTINGS:
            continue
        if isinstance(given, dict) and given:
            if any(isinstance(given.get(name), str if name == "file" else list) for name in LAWS):
                yield prefix + key, given
            else:
                yield from _laws(given, f"{prefix}{key}.")
        elif key in LAWS:
            raise InputError(f"sample.{prefix}{key} = {checks.shown(given)}: give {LAWS[key]}.")
        elif "." in prefix[:-1]:
            raise unknown(f"law in sample.{prefix[:-1]}:", key, LAWS)
        elif prefix or "." in key:
            raise InputError(
                f"sample.{prefix}{key} = {checks.shown(given)}: give a law, such as {{ uniform = [0.5, 0.8] }} or "
                "{ choice = [1, 2] }."
            )
        else:
            raise unknown("key", f"sample.{key}", SETTINGS)
