"""Following the mean field in time, alone or with its covariance and correction.

Steps are explicit and compiled, and Python looks in every few milliseconds. Where fast rates keep those steps short
for longer than an implicit solver would take, that solver takes over. All choices rest on counted work, not on a clock.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from hetsim.approx.equations import kernels
from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import Jacobian
from hetsim.approx.equations.tape import ONE, Tape
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration import runge_kutta
from hetsim.approx.integration.bdf import BDF
from hetsim.approx.integration.runge_kutta import END, START
from hetsim.approx.integration.stiffness import USUAL_STEPS, implicit_pays
from hetsim.approx.tolerances import EPSILON, STEP_ERROR
from hetsim.core.compiled.turning_points import stops
from hetsim.core.spec.schedule import before
from hetsim.support.arrays import Array
from hetsim.support.budget import spend
from hetsim.support.errors import SolverError
from hetsim.support.limits import require_memory
from hetsim.support.progress import in_background, report_progress
from hetsim.support.work import CALL, FLOP, done_in

FIRST_STEP = 1e-4
"""The first step, as a share of the time to cover. Steps grow tenfold and shrink fivefold, so a poor guess is cheap."""
SLICE_WORK = 5e5
"""The work between two looks from Python: a few milliseconds, beside which the look costs little."""
LONG_STEP_WORK = 3e7
"""A step of this much work takes a fifth of a second. A longer one runs in a thread, so that Ctrl-C need not wait."""
SLICE_ENTRIES = 100_000
"""The most numbers that one stretch of output holds, unless it is a single solution."""
IMPLICIT_STEPS_TO_DOUBLE = 40
"""About as many steps as the implicit solver takes while the time doubles, on a path that is settling."""
DENSE_IMPLICIT_UP_TO = 2_000
"""With a covariance, the implicit solver factors a dense matrix. Past this many unknowns that takes a second a time."""
MAX_WORK = done_in(3_600)
"""Work past an hour that is forced by fast rates is refused."""
STALLED = 1e-5
"""Steps this short, in units of the fastest rate's time, mean that the path is caught where the drift jumps."""
STALLED_STEPS, STALLED_LOOKS = 1e7, 10
"""Such a path is given up if it would take this many more steps, at so many looks in a row. A mere crossing ends."""


class TooStiffError(SolverError):
    """Fast rates would make the explicit steps take too long, and no implicit solver applies."""


class Stretch(NamedTuple):
    """The solution at some consecutive times.

    Attributes:
        x: The probabilities, (time, row, state).
        matrix: The covariance and the correction, (time, state * row, column), as `kernels.py` lays them out.
    """

    times: Array
    x: Array
    matrix: Array


@dataclass(frozen=True, eq=False)
class Path:
    """The mean field at any time, as one polynomial for each of the solver's steps.

    Attributes:
        times: The ends of the steps, from 0 on.
        points: The probabilities, (row, state), at time 0 and then at `degree` even points of each step. They stay
            where the solver wrote them, since copying them into one array would double the memory.
    """

    times: Array
    points: list[Array]
    degree: int

    def __call__(self, time: float) -> Array:
        """The probabilities, (row, state), by Lagrange's formula."""
        if len(self.times) == 1:
            return self.points[0]
        step = int(np.clip(np.searchsorted(self.times, time) - 1, 0, len(self.times) - 2))
        place = self.degree * (time - self.times[step]) / (self.times[step + 1] - self.times[step])
        nodes, found = range(self.degree + 1), np.zeros_like(self.points[0])
        for node in nodes:
            weight = math.prod((place - other) / (node - other) for other in nodes if other != node)
            found += weight * self.points[step * self.degree + node]
        return np.ascontiguousarray(found)


@dataclass(frozen=True, eq=False)
class Ode:
    """The equations of a system, and how to solve them.

    Attributes:
        terms: The system's rules.
        rtol: The relative error that a step may add.
        start: The probabilities at time 0, if they are not the initial state's. A formula need not give a rate then.
        covariance: Whether to follow W and v beside x.
        closure: With the covariance, whether to correct x as it goes, by Gaussian moment closure, in place of v.
        settling: Whether a limit is sought. Schedules then keep their values of time 0, and the solver looks no
            further ahead than the next output, since the caller may stop there.
        stiff_work: If given, fast rates that would force more work than this raise TooStiffError.
    """

    terms: Terms
    rtol: float = STEP_ERROR
    start: Array | None = None
    covariance: bool = False
    closure: bool = False
    settling: bool = False
    stiff_work: float | None = None

    def at(self, times: Array) -> Iterator[Array]:
        """The flat probabilities at each of `times`, one after the other."""
        for stretch in Solver(self, times):
            yield from stretch.x.reshape(len(stretch.times), -1)

    def path(self, end: float, degree: int = 3) -> Path:
        """The mean field from time 0 to `end`. It takes `degree` vectors for each step."""
        times, points = list[float](), list[Array]()
        for stretch in Solver(self, np.unique([0.0, end]), points=degree):
            times.extend(stretch.times)
            points.extend(stretch.x)
            require_memory("The mean field's whole path", len(points) * points[0].nbytes, "Ask for earlier times.")
        return Path(np.array(times[::degree]), points, degree)

    @property
    def atol(self) -> float:
        """The absolute error that a step may add. A hundredth of one object matters, as an outbreak's seed does."""
        return float(max(self.rtol / 100 / self.terms.system.counts.max(), EPSILON / 2))

    @cached_property
    def tape(self) -> Tape:
        return Tape.of(self.terms)

    @cached_property
    def width(self) -> int:
        """The columns of the matrix that `kernels.py` describes."""
        system = self.terms.system
        if not self.covariance:
            return 0
        needs_own = self.terms.has_ties and system.objects > system.rows
        return system.rows * system.states + 1 + system.states * needs_own

    @cached_property
    def step_work(self) -> float:
        """The work of one explicit step. Compiled loops take about a twentieth of NumPy's time for an entry."""
        terms, system = self.terms, self.terms.system
        size, channels = system.rows * system.states, len(terms.channels)
        operations = len(self.tape.tables.operations)
        entries = sum(partner.matrix.nnz for partner in terms.partners.values())
        evaluation = 200 + (4 * system.rows + 40) * channels + 12 * size + 8 * operations + 4 * entries
        if self.covariance:
            rows_of_moments = 4 * system.rows * channels + 4 * operations + entries + 10 * size
            evaluation += rows_of_moments * (self.width + 20) + 8 * system.rows * len(terms.pair_rates.monomials)
        return (runge_kutta.STAGES - 1) * evaluation / 20

    @cached_property
    def implicit_step_work(self) -> float:
        """The work of one implicit step. With a sparse Jacobian its solves are iterative, and cost far more."""
        terms, system = self.terms, self.terms.system
        size = system.rows * system.states
        if self.covariance:
            unknowns = size * (1 + self.width)
            return 8 * CALL + unknowns**2 / 2 + FLOP * unknowns**3 / 20 + unknowns * self.step_work / 100
        iterative = 100 * (CALL + self.step_work) if terms.is_coupled else 0
        fields = 0 if terms.is_local else len(terms.fields)
        factoring = FLOP * (size * system.states**2 + size * fields**2 + fields**3) / 4  # at one step in four
        return 8 * CALL + size * (10 + system.states + fields) + factoring + iterative

    @property
    def has_implicit_solver(self) -> bool:
        """Whether implicit steps may take over from the explicit ones."""
        unknowns = self.terms.system.rows * self.terms.system.states * self.width
        return self.stiff_work is None and unknowns <= DENSE_IMPLICIT_UP_TO

    @property
    def break_even_steps(self) -> float:
        """The explicit steps that cost as much as the implicit solver needs up to the next stop, or the next look."""
        implicit_steps = IMPLICIT_STEPS_TO_DOUBLE if self.settling else USUAL_STEPS
        return implicit_steps * self.implicit_step_work / self.step_work


class Solver:
    """One run of an `Ode`. Iterating over it gives the solution, stretch by stretch.

    Args:
        ode: The equations.
        times: The output times, in increasing order.
        points: Also give the solution at this many even points of each step, of which the last is the step's end.

    Attributes:
        explicit_steps, implicit_steps: The steps taken so far.

    Raises:
        SolverError: The equations cannot be followed, or not in a reasonable time.
        RateError: A formula gives no rate on the way.
    """

    def __init__(self, ode: Ode, times: Array, points: int = 0) -> None:
        self.ode, self.times, self.points = ode, np.array(times, float), points
        self.terms, self.system = ode.terms, ode.terms.system
        self.size = self.system.rows * self.system.states
        self.implicit_steps, self._implicit_failures, self._stalled_looks = 0, 0, 0
        tape = ode.tape
        self.tables = tape.tables
        self.work = kernels.new_workspace(tape, self.system.states, ode.width, ode.closure)
        self.stepper = self._new_stepper(tape)
        self.cursor = self.stepper.cursor[0]

    @property
    def explicit_steps(self) -> int:
        return int(self.cursor["steps"])

    def __iter__(self) -> Iterator[Stretch]:
        steps = max(int(SLICE_WORK / self.ode.step_work), 1)
        looked_at, steps_then = 0.0, 0
        while self.cursor["next_output"] < len(self.times):
            yield from self._explicit_slice(steps)
            taken = self.explicit_steps - steps_then
            if taken >= max(steps, 10) and self.cursor["next_output"] < len(self.times):
                mean_step = (float(self.cursor["time"]) - looked_at) / taken
                if self._should_go_implicit(mean_step):
                    yield from self._implicit_stretch(mean_step)
                looked_at, steps_then = float(self.cursor["time"]), self.explicit_steps

    def _new_stepper(self, tape: Tape) -> runge_kutta.Stepper:
        ode, end = self.ode, self.times[-1]
        edges = np.array([0.0, end]) if ode.settling else stops(self.system, end)
        levels, slopes = np.zeros((2, len(edges) - 1, len(tape.schedules)))
        for number, schedule in enumerate(tape.schedules):
            levels[:, number] = schedule.at(edges[:-1])
            if schedule.slopes.any() and end > 0 and not ode.settling:
                halves = np.diff(edges) / 2
                slopes[:, number] = (schedule.at(edges[:-1] + halves) - levels[:, number]) / halves

        vectors = np.zeros((runge_kutta.VECTORS, self.size * (1 + ode.width)))
        vectors[END, : self.size] = (self.system.start() if ode.start is None else ode.start).T.ravel()
        cursor = np.zeros(1, runge_kutta.CURSOR)
        first_length = self.times[0] if ode.settling else FIRST_STEP * end
        cursor["next_length"], cursor["last_error"] = first_length, 1
        cursor["next_point"], cursor["restart"] = self.points, True
        strict = not ode.closure and (ode.start is None or np.array_equal(ode.start, self.system.start()))
        return runge_kutta.Stepper(cursor, vectors, edges, levels, slopes, float(ode.rtol), ode.atol, strict)

    def _explicit_slice(self, steps: int) -> Iterator[Stretch]:
        """Take up to so many explicit steps, and give what they wrote."""
        cursor, unknowns = self.cursor, self.stepper.vectors.shape[1]
        wanted = len(self.times) - int(cursor["next_output"]) + self.points * (steps + 1)
        room = 1 if self.ode.settling else min(wanted, max(SLICE_ENTRIES // unknowns, 1))
        when, out, steps_before = np.empty(room), np.empty((room, unknowns)), self.explicit_steps
        arguments = self.tables, self.work, self.stepper, self.times, self.points, steps, when, out
        if self.ode.step_work > LONG_STEP_WORK:
            in_background(partial(runge_kutta.advance, *arguments))
        else:
            runge_kutta.advance(*arguments)
        if cursor["has_fault"]:
            self._require_rates(cursor["begin"], self.stepper.vectors[START])
            self._require_rates(cursor["time"], self.stepper.vectors[END])
            cursor["has_fault"] = False
        if written := cursor["written"]:
            yield self._stretch(when[:written], out[:written])
        if cursor["has_failed"]:
            raise self._stalled()
        self._account((self.explicit_steps - steps_before) * self.ode.step_work)

    def _should_go_implicit(self, step: float) -> bool:
        """Whether the explicit steps are limited by stability, and would cost more than implicit ones."""
        ode, cursor = self.ode, self.cursor
        now, next_output = float(cursor["time"]), self.times[cursor["next_output"]]
        if cursor["next_point"] < self.points or next_output <= now:  # the last step has output left to give
            return False
        horizon = next_output if ode.settling else self.times[-1]
        to_the_end, to_the_stop = float(horizon) - now, float(min(horizon, self._next_stop)) - now
        fastest = cache(lambda: self._drift(now, self.stepper.vectors[END]).jacobian.fastest_rate())
        is_stalled = to_the_stop > STALLED_STEPS * step and step * fastest() < STALLED
        self._stalled_looks = self._stalled_looks + 1 if is_stalled else 0
        if self._stalled_looks >= STALLED_LOOKS:
            raise self._stalled()
        # Each time that the implicit solver has not paid, it must promise twice as much.
        break_even = ode.break_even_steps * 2.0**self._implicit_failures
        if ode.has_implicit_solver and implicit_pays(step, to_the_stop, fastest, break_even):
            return True
        if implicit_pays(step, to_the_end, fastest, (ode.stiff_work or MAX_WORK) / ode.step_work):
            raise TooStiffError(
                f"Rates up to {fastest():.3g} would take {to_the_end / step:.1e} steps to reach time "
                f"{horizon:g}. Ask for earlier times, the steady state, or the mean field alone."
            )
        return False

    def _implicit_stretch(self, explicit_step: float) -> Iterator[Stretch]:
        """Take implicit steps up to the next stop, or for as long as they gain on explicit steps of this length."""
        cursor, ode = self.cursor, self.ode
        solver, judged_at = self._new_implicit_solver(), float(cursor["time"])
        to_beat = USUAL_STEPS * ode.implicit_step_work / ode.step_work * explicit_step
        taken = 0
        while solver.status == "running":
            try:
                with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be far too long
                    has_failed = solver.step() is not None
            except np.linalg.LinAlgError:
                has_failed = True
            if has_failed:
                break
            taken, self.implicit_steps = taken + 1, self.implicit_steps + 1
            cursor["begin"], cursor["time"] = cursor["time"], solver.t
            self._account(ode.implicit_step_work)
            if self._evaluate(solver.t, self._to_kernel(solver.y), np.empty_like(solver.y)) and self.stepper.strict:
                self._require_rates(solver.t, self._to_kernel(solver.y))
            yield from self._implicit_outputs(solver)
            if taken % USUAL_STEPS == 0:
                if solver.t - judged_at < to_beat / 2**self._implicit_failures:
                    break
                judged_at = solver.t
        if solver.status != "finished":
            self._implicit_failures += 1
        self.stepper.vectors[END] = self._to_kernel(solver.y)
        cursor["begin"], cursor["restart"] = cursor["time"], True

    def _new_implicit_solver(self) -> BDF:
        """Its x lies row by row, as a `Jacobian` needs."""

        def derivative(time: float, y: Array) -> Array:
            self._evaluate(time, self._to_kernel(y), out := np.empty(len(y)))
            return self._from_kernel(out)

        def jacobian(time: float, y: Array) -> Jacobian:
            return self._drift(time, self._to_kernel(y)).jacobian

        slack = max(1, 10 * STEP_ERROR / self.stepper.rtol)  # at its low order, more digits take thousands of steps
        return BDF(
            derivative,
            float(self.cursor["time"]),
            self._from_kernel(self.stepper.vectors[END]),
            self._next_stop,
            jacobian=None if self.ode.covariance else jacobian,
            rtol=slack * self.stepper.rtol,
            atol=slack * self.stepper.atol,
        )

    def _implicit_outputs(self, solver: BDF) -> Iterator[Stretch]:
        """The solutions that fall in the implicit solver's last step."""
        reached = int(np.searchsorted(self.times, solver.t, "right"))
        wanted = self.times[self.cursor["next_output"] : reached]
        if self.points:
            wanted = np.union1d(wanted, np.linspace(self.cursor["begin"], solver.t, self.points + 1)[1:])
        self.cursor["next_output"] = reached
        for time in wanted:
            yield self._stretch(np.array([time]), self._to_kernel(solver.at(time))[None])

    def _evaluate(self, time: float, unknowns: Array, out: Array) -> bool:
        """Call `kernels.derivative` in the present segment."""
        stepper, segment = self.stepper, self.cursor["segment"]
        schedules = stepper.levels[segment] + stepper.slopes[segment] * (time - stepper.stops[segment])
        self.work.inputs[ONE + 1 : ONE + 1 + len(schedules)] = schedules
        return kernels.derivative(self.tables, self.work, unknowns, out)

    def _drift(self, time: float, unknowns: Array) -> Drift:
        x = unknowns[: self.size].reshape(self.system.states, self.system.rows).T
        return Drift(self.terms, x, 0.0 if self.ode.settling else min(time, before(self._next_stop)))

    def _require_rates(self, time: float, unknowns: Array) -> None:
        self._drift(time, unknowns).require_rates()

    def _stretch(self, times: Array, unknowns: Array) -> Stretch:
        x = unknowns[:, : self.size].reshape(len(times), self.system.states, self.system.rows).swapaxes(1, 2)
        return Stretch(times, x, unknowns[:, self.size :].reshape(len(times), self.size, self.ode.width))

    def _to_kernel(self, y: Array) -> Array:
        return np.concatenate([y[: self.size].reshape(self.system.rows, -1).T.ravel(), y[self.size :]])

    def _from_kernel(self, y: Array) -> Array:
        return np.concatenate([y[: self.size].reshape(self.system.states, -1).T.ravel(), y[self.size :]])

    def _account(self, work: float) -> None:
        spend(work)
        if self.ode.settling:  # the times double, and the caller will stop at one of them
            report_progress(self.cursor["next_output"] / len(self.times))
        else:
            report_progress(self.cursor["time"] / (self.times[-1] or 1))

    @property
    def _next_stop(self) -> float:
        return float(self.stepper.stops[self.cursor["segment"] + 1])

    def _stalled(self) -> SolverError:
        return SolverError(
            f"The mean field cannot be followed past time {self.cursor['begin']:.6g}: a rate jumps or has no bound "
            "there, so the steps shrink to nothing. Make the rate continuous in what it watches, as with "
            "min(B, 1) in place of B / B, or use the simulation."
        )
