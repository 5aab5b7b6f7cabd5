"""Each method's answers on the random models, held against the exact solver's.

A number is one entry of one observable at one time. Numbers that cannot vary, such as the share of servers with no
jobs or more, are left out, since they would flatter every method.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import hetsim
from hetsim import Estimate, Result, approx, exact, sim
from hetsim.core.results.caveats import STATED_ERROR
from hetsim.support.arrays import Array
from hetsim.support.errors import UnsoundError
from scripts.lib.coverage.random_models import PARAMETER, Problem, draw

METHODS = ("simulation", "mean_field", "refined")
FAULTS = ("far off", "wrong", "needless", "wrong slope")
ROUNDING = 1e-9
"""What the exact solver's own error may come to."""
GROSS_MISS = 4
"""In standard errors. A sound interval misses by this much once in 16,000 times."""
NEEDLESS_WITHIN = 0.02
"""A mark on a number that was this close to the truth was not needed."""
FAR_TAIL = 1e-3
"""The models' observables are shares or small numbers, so one below this is a far tail."""
LONGEST_SIMULATION = 2e4
"""The most objects times time that the simulation is asked about. The approximations take every horizon."""
NUDGE = 1e-3
"""The step in a parameter, by which the exact solver's answers are differenced."""
STALL_SECONDS = 20
"""A default call on a model this small should take well under a second."""


class Row(NamedTuple):
    """A line of the table: the share that the count of `faults` makes of the count `among`, and its target."""

    text: str
    faults: str
    among: str
    at_most: float | None


ROWS = (
    Row("Unmarked 95% intervals that miss", "missed", "unmarked intervals", 0.06),
    Row(f"Unmarked intervals that miss by over {GROSS_MISS} standard errors", "far off", "unmarked intervals", 0.002),
    Row("Intervals that are marked", "marked intervals", "intervals", None),
    Row(f"Unmarked approximations that are off by more than {STATED_ERROR:.0%}", "wrong", "unmarked", 0.01),
    Row(f"Marked approximations that were within {NEEDLESS_WITHIN:.0%}, far tails aside", "needless", "marks", 0.2),
    Row("Approximations that are marked, far tails aside", "marks", "approximations", None),
    Row(f"Unmarked derivatives that are off by more than {STATED_ERROR:.0%}", "wrong slope", "unmarked slopes", 0.01),
    Row("Derivatives that are marked", "marked slopes", "slopes", None),
    Row("Steady states that an approximation declines, having no stable fixed point", "declined", "calls", None),
    Row("Tracebacks, stalls, and refusals of a sound model", "failed", "calls", 0),
)


@dataclass
class Score:
    """The counts that ROWS names, and a line on each call that had a fault."""

    counts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def total(cls, scores: Iterable["Score"]) -> "Score":
        total = cls()
        for score in scores:
            total.counts.update(score.counts)
            total.notes += score.notes
        return total

    def share(self, row: Row) -> float:
        return self.counts[row.faults] / max(self.counts[row.among], 1)

    def missed_targets(self) -> list[str]:
        return [row.text for row in ROWS if row.at_most is not None and self.share(row) > row.at_most]

    def table(self) -> str:
        lines = ["| Over the random models | Count | Share | Target |", "| --- | --- | --- | --- |"]
        for row in ROWS:
            if among := self.counts[row.among]:
                target = "" if row.at_most is None else f"At most {100 * row.at_most:g}%" if row.at_most else "None"
                count = f"{self.counts[row.faults]:,} of {among:,}"
                lines.append(f"| {row.text} | {count} | {self.share(row):.2%} | {target} |")
        return "\n".join(lines)


def score_seed(seed: int, methods: Sequence[str] = METHODS, solve: Callable[..., Result] = exact.solve) -> Score:
    """Ask each method, with its default settings, the questions of one random model. `solve` gives the truth."""
    problem, scores = draw(seed), []
    for times in problem.questions:
        truth = solve(problem.model, times)
        is_long = times is not None and problem.model.n * times[-1] > LONGEST_SIMULATION
        slopes = _true_slopes(problem, times, solve) if PARAMETER in problem.model.parameters else None
        for method in (method for method in methods if not (is_long and method == "simulation")):
            counts, failure = _score_call(problem, times, method, truth, slopes)
            faults = [f"{counts[fault]} {fault}" for fault in FAULTS if counts[fault]]
            call = f"seed {seed} ({problem.family}), {method}, {'steady state' if times is None else 'over time'}"
            scores.append(Score(counts, [f"{call}: {failure or ', '.join(faults)}"] if failure or faults else []))
    return Score.total(scores)


def _true_slopes(problem: Problem, times: Array | None, solve: Callable[..., Result]) -> Array:
    """The first observable's derivative in the parameter: for a rise, and for a fall if the parameter can fall."""
    model, slopes = problem.model, []
    value = model.parameters[PARAMETER]
    for step in (NUDGE, -NUDGE) if value > 2 * NUDGE else (NUDGE,):
        results = (solve(model.replace(**{PARAMETER: value + steps * step}), times) for steps in range(3))
        here, near, far = (next(iter(result.observables.values())).value for result in results)
        slopes.append((4 * near - 3 * here - far) / (2 * step))
    return np.array(slopes)


def _score_call(
    problem: Problem, times: Array | None, method: str, truth: Result, slopes: Array | None
) -> tuple[Counter[str], str]:
    """The counts of one call, and what went wrong if it failed."""
    try:
        with warnings.catch_warnings(action="ignore", category=hetsim.HetsimWarning):
            result, counts = _call(problem, times, method), Counter[str]()
            if slopes is not None and method != "simulation":
                name = next(iter(result.observables))
                counts = _judge_slope(hetsim.sensitivity(problem.model, name, PARAMETER, times, method), slopes)
    except UnsoundError:  # the policy has no such approximation
        return Counter(), ""
    except Exception as error:  # every other failure is a finding, and the run goes on
        declined = isinstance(error, hetsim.SolverError) and "no stable fixed point" in str(error)
        return (Counter(calls=1, declined=1), "") if declined else (Counter(calls=1, failed=1), repr(error))
    counts.update(calls=1, failed=int(result.seconds > STALL_SECONDS))
    judge = _judge_intervals if method == "simulation" else _judge_approximation
    for name, true in truth.observables.items():
        if name in result.observables:
            estimate = result.observables[name]
            counted = ~_trivially_right(estimate, true)
            counts.update({key: int(np.sum(where & counted)) for key, where in judge(estimate, true).items()})
    return counts, f"it took {result.seconds:.0f} s" if counts["failed"] else ""


def _call(problem: Problem, times: Array | None, method: str) -> Result:
    if method == "simulation":
        return sim.simulate(problem.model, times, seed=problem.seed, workers=1, progress=False)
    return getattr(approx, method)(problem.model, times)


def _trivially_right(estimate: Estimate, true: Estimate) -> Array:
    """Where the truth is a whole number, such as 0 or 1, and the estimate is that number too."""
    return np.asarray((abs(true.value - np.round(true.value)) < 1e-12) & (abs(estimate.value - true.value) < 1e-12))


def _marked(estimate: Estimate) -> Array:
    return np.zeros(np.shape(estimate.value), bool) if estimate.caveat is None else np.asarray(estimate.marked)


def _judge_intervals(estimate: Estimate, true: Estimate) -> dict[str, Array]:
    marked = _marked(estimate)
    missed = ~marked & ((true.value < estimate.low - ROUNDING) | (true.value > estimate.high + ROUNDING))
    # An interval may be wider on one side than its standard error says, so that side's width sets the scale.
    side = np.where(true.value < estimate.value, estimate.value - estimate.low, estimate.high - estimate.value)
    far_off = abs(true.value - estimate.value) > GROSS_MISS * np.maximum(estimate.standard_error, side / 2.1)
    return {
        "intervals": np.ones_like(marked),
        "marked intervals": marked,
        "unmarked intervals": ~marked,
        "missed": missed,
        "far off": missed & far_off,
    }


def _judge_approximation(estimate: Estimate, true: Estimate) -> dict[str, Array]:
    marked, error = _marked(estimate), _relative_error(estimate.value, true.value)
    if estimate.variance is not None and true.variance is not None:
        # A standard deviation's rounding error is the square root of that of its variance.
        deviations = np.sqrt(estimate.variance), np.sqrt(true.variance)
        error = np.maximum(error, _relative_error(*deviations, rounding=ROUNDING**0.5))
    ordinary = np.asarray(abs(true.value) >= FAR_TAIL)
    return {
        "approximations": ordinary,
        "unmarked": ~marked,
        "wrong": ~marked & ~(error <= STATED_ERROR),
        "marks": marked & ordinary,
        "needless": marked & ordinary & (error <= NEEDLESS_WITHIN),
    }


def _judge_slope(found: Any, slopes: Array) -> Counter[str]:
    """A derivative must be near the true `slopes` on both sides, so at a kink it must have a caveat."""
    is_wrong = ~(_relative_error(found.value, slopes, rounding=NUDGE**2) <= STATED_ERROR).all(axis=0)
    if found.caveat:
        return Counter({"slopes": is_wrong.size, "marked slopes": is_wrong.size})
    return Counter({"slopes": is_wrong.size, "unmarked slopes": is_wrong.size, "wrong slope": int(is_wrong.sum())})


def _relative_error(value: Array, true: Array, rounding: float = ROUNDING) -> Array:
    return np.maximum(abs(value - true) - rounding, 0) / np.maximum(abs(true), rounding)
