"""A [sample] table as a list of draws.

A design spreads points over the unit cube, with an axis for each input. An input's quantile function then turns its
coordinate into a value. The columns of one file are one input, since they are drawn by rows.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from hetsim.campaign.study import sample, schema, sweep
from hetsim.campaign.study.keys import canonical
from hetsim.campaign.study.sample import DRAW, LAWS, SETTINGS
from hetsim.campaign.study.sources import Sources
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located
from hetsim.support.keys import parse
from hetsim.support.limits import require_at_most


def crossed(swept: list[dict[str, Any]], table: dict[str, Any], sources: Sources, seed: Any) -> list[dict[str, Any]]:
    """The `swept` values at each draw of a [sample] table. `seed` serves if the table has none.

    Raises:
        InputError: If a key of the table is wrong.
    """
    settings = parse(schema.Sample, {key: table[key] for key in SETTINGS if key in table}, "sample")
    count, laws = checks.whole("sample.points", settings.points, least=2), sample.laws(table)
    require_at_most("points", count * len(swept), sweep.MAX_POINTS)
    if not laws:
        raise InputError('[sample] draws no key: add one, as in "model.arrival_rate" = { uniform = [0.5, 0.8] }.')
    for key in laws:
        sweep.require_variable("sample", key)
        if key == "simulation.seed":
            raise InputError("sample key 'simulation.seed': leave it out, since each draw gets a seed of its own.")
        if key in swept[0]:
            raise InputError(f"{key} is both swept and sampled: leave it out of [sweep] or out of [sample].")
    groups = sample.inputs(table)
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
            falling = high - np.sqrt((1 - shares) * (high - low) * (high - mode))
            values = np.where(shares * (high - low) < mode - low, rising, falling)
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
    layouts = {canonical(given | {"file": "", "column": ""}) for given in columns.values()}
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
