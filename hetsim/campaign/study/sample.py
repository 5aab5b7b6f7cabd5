"""A [sample] table as a list of draws.

A design spreads points over the unit cube, with an axis for each input. An input's quantile function then turns its
coordinate into a value. The columns of one file are one input, since they are drawn by rows.
"""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from hetsim.campaign.study import schema, sweep
from hetsim.campaign.study.sources import Sources
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located, unknown
from hetsim.support.keys import parse
from hetsim.support.limits import require_at_most

DRAW = "draw"
"""The name under which a point's values hold the number of its draw."""
LAWS = {
    "uniform": "[low, high]",
    "loguniform": "[low, high], both above 0",
    "normal": "[mean, sd], with an sd above 0",
    "lognormal": "[mean, sd], both above 0",
    "triangular": "[low, mode, high]",
    "integers": "[low, high], both whole",
    "choice": "a list of values",
    "file": "a path",
}
"""What each law is given."""


def crossed(swept: list[dict[str, Any]], table: dict[str, Any], sources: Sources, seed: Any) -> list[dict[str, Any]]:
    """The `swept` values at each draw of a [sample] table. `seed` serves if the table has none.

    Raises:
        InputError: If a key of the table is wrong.
    """
    settings = parse(schema.Sample, {key: table[key] for key in schema.Sample.model_fields if key in table}, "sample")
    count, laws = checks.whole("sample.points", settings.points, least=2), dict(_laws(table))
    require_at_most("points", count * len(swept), sweep.MAX_POINTS)
    if not laws:
        raise InputError('[sample] draws no key: add one, as in "model.arrival_rate" = { uniform = [0.5, 0.8] }.')
    for key in laws:
        sweep.require_variable("sample", key)
        if key == "simulation.seed":
            raise InputError("sample key 'simulation.seed': leave it out, since each draw gets a seed of its own.")
        if key in swept[0]:
            raise InputError(f"{key} is both swept and sampled: leave it out of [sweep] or out of [sample].")
    groups = inputs(table)
    seed = checks.whole("sample.seed", seed if settings.seed is None else settings.seed)
    drawn: dict[str, list[Any]] = {}
    for keys, shares in zip(groups, _design(settings.design, count, len(groups), seed).T):
        if "file" in laws[keys[0]]:
            drawn |= _rows({key: laws[key] for key in keys}, shares, sources)
        else:
            with located(f"sample.{keys[0]}"):
                drawn[keys[0]] = _quantiles(laws[keys[0]], shares)
    return [
        values | {key: drawn[key][draw] for key in laws} | {DRAW: draw} for draw in range(count) for values in swept
    ]


def inputs(table: dict[str, Any]) -> list[tuple[str, ...]]:
    """The keys of each independent input. They are sorted, so that their order in the study changes no draw."""
    groups: dict[tuple[str, str], list[str]] = {}
    for key, law in sorted(_laws(table)):
        source = ("file", os.path.normpath(law["file"])) if "file" in law else ("law", key)
        groups.setdefault(source, []).append(key)
    return list(map(tuple, groups.values()))


def seed_of_draw(seed: Any, draw: int) -> int:
    """The simulation's seed at one draw. With a stream for each, the draws' errors are independent."""
    stream = np.random.SeedSequence(checks.whole("simulation.seed", seed), spawn_key=(draw,))
    return int(stream.generate_state(1, np.uint64)[0]) >> 11  # 53 bits, like every seed that hetsim draws


def _laws(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Each dotted key with its law. TOML makes nested tables of a dotted key that has no quotes."""
    for key, given in table.items():
        if not prefix and key in schema.Sample.model_fields:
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
            raise unknown("key", f"sample.{key}", schema.Sample.model_fields)


def _design(name: str, count: int, axes: int, seed: int) -> Array:
    """Points (draw, axis) inside the unit cube. Those of "sobol" and "random" begin those of any larger design."""
    from scipy.stats import qmc  # it takes half a second to import

    generator = np.random.default_rng(seed)
    if name == "random":
        return generator.random((count, axes))
    if name == "latin":
        return qmc.LatinHypercube(axes, seed=generator).random(count)
    sequence = qmc.Sobol(axes, seed=generator)
    # Its points lie on a grid that includes 0, where a normal law has no quantile. So take each cell's middle.
    return sequence.random_base2(math.ceil(math.log2(count)))[:count] + 0.5 / sequence.maxn


def _quantiles(law: dict[str, Any], shares: Array) -> list[Any]:
    """The values that these shares of a law lie below."""
    if len(law) > 1:
        raise InputError(f"give one law and no other key, not {' and '.join(law)}.")
    ((name, given),) = law.items()
    if name == "choice" and given:
        return [given[int(share * len(given))] for share in shares]
    match name, checks.numbers(name, given, signed=True).tolist():
        case "uniform", [float(low), float(high)] if low < high:
            values = low + (high - low) * shares
        case "loguniform", [float(low), float(high)] if 0 < low < high:
            values = low * (high / low) ** shares
        case "normal", [float(mean), float(sd)] if sd > 0:
            values = mean + sd * ndtri(shares)
        case "lognormal", [float(mean), float(sd)] if min(mean, sd) > 0:
            log_variance = math.log1p((sd / mean) ** 2)
            values = mean * np.exp(math.sqrt(log_variance) * ndtri(shares) - log_variance / 2)
        case "triangular", [float(low), float(mode), float(high)] if low <= mode <= high and low < high:
            rising = low + np.sqrt(shares * (high - low) * (mode - low))
            values = np.where(rising <= mode, rising, high - np.sqrt((1 - shares) * (high - low) * (high - mode)))
        case "integers", [float(low), float(high)] if low < high and low.is_integer() and high.is_integer():
            values = np.floor(low + (high - low + 1) * shares).astype(int)
        case _:
            raise InputError(f"{name} = {checks.shown(given)}: give {LAWS[name]}.")
    # The last bits of exp and ndtri differ between machines, and would give a point another fingerprint there.
    return [value if isinstance(value, int) else float(f"{value:.10g}") for value in values.tolist()]


def _rows(columns: dict[str, dict[str, Any]], shares: Array, sources: Sources) -> dict[str, list[Any]]:
    """Each key's values in the rows of one file that these shares pick. All rows are equally likely."""
    values = {}
    for key, given in columns.items():
        parse(schema.DrawnColumn, given, f"sample.{key}")
        values[key] = np.asarray(sources.vector(f"sample.{key}", given).values)
    layouts = {sweep.canonical(given | {"file": "", "column": ""}) for given in columns.values()}
    may_skip_rows = len(columns) > 1 and any(given.get("skip_blank") for given in columns.values())
    if may_skip_rows or len(layouts) > 1 or len(set(map(len, values.values()))) > 1:
        raise InputError(
            f"{' and '.join(columns)} are drawn together, by the rows of one file: give each a value in every row, "
            "and the same keys but for column, without skip_blank."
        )
    order = np.lexsort(list(values.values())[::-1])  # in order, an even design covers the first column's range evenly
    rows = order[(shares * len(order)).astype(int)]
    is_whole = {key: bool(np.all(column == np.rint(column))) for key, column in values.items()}
    return {key: list(map(int if is_whole[key] else float, column[rows])) for key, column in values.items()}
