"""The paper's two tables of computing times. Its times come from another machine."""

from collections.abc import Callable
from typing import Any

import hetsim
from hetsim import approx
from scripts.lib.paper.output import Output, took

UNFINISHED = "over 30 s"
FIRST = {
    10: ("30 ms", "180 ms", "2 ms", "2 ms"),
    30: ("30 ms", "370 ms", "3 ms", "5 ms"),
    50: ("35 ms", "1 s", "2 ms", "6 ms"),
    100: ("60 ms", "14 s", "3 ms", "30 ms"),
    300: ("170 ms", UNFINISHED, "9 ms", "200 ms"),
    500: ("300 ms", UNFINISHED, "10 ms", "700 ms"),
    1_000: ("970 ms", UNFINISHED, "30 ms", "9 s"),
}
SECOND = [
    (30, [6] * 3, "40 ms", "50 ms"),
    (50, [10] * 3, "50 ms", "72 ms"),
    (100, [20] * 4, "263 ms", "458 ms"),
    (200, [40] * 3, "137 ms", "881 ms"),
    (200, [40] * 4, "370 ms", "2 s"),
    (300, [60] * 3, "186 ms", "4 s"),
    (500, [150] * 2, "121 ms", "6 s"),
    (1_000, [300] * 2, "222 ms", "71 s"),
]
SOLVERS = approx.mean_field, approx.refined


def _seconds(solve: Callable[..., hetsim.Result], model: hetsim.Model, times: Any = None) -> str:
    """The better of two tries, unless the first is so long that loading the kernels does not matter."""
    first = solve(model, times).seconds
    return took(first if first > 10 else min(first, solve(model, times).seconds))


def first_table(output: Output) -> None:
    rows = []
    for n, paper in list(FIRST.items())[: 4 if output.quick else None]:
        model = hetsim.RandomCache(hetsim.zipf(n, 0.8), [n // 2])
        ours = [_seconds(solve, model, times) for times in ([1_000], None) for solve in SOLVERS]
        rows.append([n, *(f"{mine} ({theirs})" for mine, theirs in zip(ours, paper))])
    output.table(
        "Computing time against n",
        "Zipf 0.8 and one list of n / 2, on one core.",
        ["n", "Mean field to time 1,000", "Refined to time 1,000", "Mean field, steady state", "Refined, steady state"],
        rows,
    )


def second_table(output: Output) -> None:
    rows = []
    for n, lists, *paper in SECOND:
        model = hetsim.RandomCache(hetsim.zipf(n, 0.5), lists)
        rows.append([n, lists, *(f"{_seconds(solve, model)} ({theirs})" for solve, theirs in zip(SOLVERS, paper))])
    output.table(
        "Computing time of the steady state", "Zipf 0.5, on one core.", ["n", "Lists", "Mean field", "Refined"], rows
    )
