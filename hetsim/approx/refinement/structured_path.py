"""The refinement over time in O(n), for product rules. `structured.py` gives the equations of B, C and v.

Each step is implicit. It solves for x, then for B and C along x, and then for v. Inside, C is scaled on both sides by
the square roots of the counts, so that its norm weighs every object alike.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import Jacobian, Resolvent, flat
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.collocation import NoConvergenceError, Solve, scheme
from hetsim.approx.integration.fixed_point import SETTLING_JUMPS
from hetsim.approx.moments import Moments, Probes
from hetsim.approx.refinement import low_rank
from hetsim.approx.refinement.low_rank import Equation, LowRank
from hetsim.approx.refinement.structured import block_diagonals, draw_covariance, on_both_sides, shared_source
from hetsim.approx.tolerances import AT_REST, RESOLVED, ROUNDING
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.core.compiled.turning_points import stops
from hetsim.core.spec.schedule import before
from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError
from hetsim.support.progress import report_progress
from hetsim.support.work import CALL


class Accuracy(NamedTuple):
    """The error allowed in a step, as a share of each quantity's size, and the nodes of an implicit step."""

    tolerance: float
    stages: int


FINE = Accuracy(2e-8, 8)
"""Far below the refinement's own error, for n up to some thousands."""
MAX_STEPS = 100_000
"""Between two breaks of a schedule. That many steps take a quarter of an hour on the smallest model."""
HOPELESS = 30
"""An error of this many tolerances in x or in C rejects the step, before the rest of it is computed."""
SAFETY, MOST_SHRINKING, MOST_GROWTH = 0.85, 0.3, 3
"""The next step is a little shorter than its error predicts, and changes gently, since a rejected step is dear."""
PESSIMISM, SHARED_PESSIMISM = 3, 5
"""The error estimates of x and v, and of C, exceed the true errors by more than these factors."""
DROPPED = 1e-3
"""A direction of C is dropped below this share of the tolerance, so that drops do not add up over the steps."""
STILL = 50
"""A change of this many tolerances over a long step is the solver's own noise."""


class _State(NamedTuple):
    """The unknowns at one time: x, v, B and C, and the variances of the observables that follow from them."""

    x: Array
    v: Array
    own: Array
    shared: LowRank
    variances: Array


class _Step(NamedTuple):
    """The state at the end of a step, the moments at its start and its nodes, and its error in tolerances."""

    end: _State
    paths: Moments
    error: float


def segment_work(system: System, accuracy: Accuracy) -> float:
    """About the work of following stiff equations from one break to the next, which takes some dozens of steps."""
    size, fields = system.rows * system.states, len(Terms.of(system).fields)
    # Each field adds two columns to the source of C, and each stage solves with all of them.
    steps = 30 + 5 * max(system.states - 10, 0)  # a wave that passes through many states needs some steps for each
    return steps * accuracy.stages**2 * (8 * CALL + size * (10 + 2 * fields) * (1 + (system.states + fields) / 100))


class StructuredPath:
    """Follows the refinement of a system of product rules.

    Attributes:
        rank: The largest rank that C has needed so far.
    """

    def __init__(self, system: System, accuracy: Accuracy = FINE) -> None:
        self.system, self.terms, self.probes = system, Terms.of(system), Probes.of(system)
        self.tolerance, self.scheme, self.rank = accuracy.tolerance, scheme(accuracy.stages), 0
        self.roots = np.sqrt(system.counts)[:, None, None]
        # A tenth of one object of the largest class still matters, as the seed of an outbreak does.
        self.least_probability = 0.1 / min(system.counts.max(), 1e12)
        reach = Reach.of(system)
        self.spans = reach.spans[reach.kinds]
        self.laws = flat(reach.conserved[reach.kinds] * self.roots)

    def stretches(self, times: Array, at_steps: bool = False) -> Iterator[tuple[Array, Moments]]:
        """Each of `times` with its moments, and with `at_steps` each end of a step too. All have a time axis.

        Raises:
            SolverError: The steps shrink to nothing, or there are too many.
        """
        x = self.system.start()
        own = draw_covariance(x)
        state = _State(x, 0 * x, own, LowRank.zero(self.laws), self.probes.own_products(own, self.system.counts))
        done, last_length = int(times[0] == 0), np.inf
        if done:
            yield times[:1], Moments(state.x[None], state.v[None], state.variances[None])
        for first, last in pairwise(stops(self.system, times[-1])):
            for begin, end, step in self._steps(state, first, last, MOST_GROWTH * last_length):
                reached = int(np.searchsorted(times, end, "right"))
                wanted = np.union1d(times[done:reached], end) if at_steps else times[done:reached]
                for time, weights in zip(wanted, self.scheme.weights((wanted - begin) / (end - begin))):
                    yield np.array([time]), Moments(*(np.tensordot(weights, path, 1)[None] for path in step.paths))
                done, state, last_length = reached, step.end, end - begin
                report_progress(end / times[-1])

    def _steps(self, state: _State, now: float, end: float, longest: float) -> Iterator[tuple[float, float, _Step]]:
        """Each accepted step between two stops, after the times at which it begins and ends.

        The first is no longer than `longest`, so that a pulse is left as carefully as it was entered.
        """
        length = 0.5 / max(Drift(self.terms, state.x, now).jacobian.fastest_rate(), 1e-300)
        length = min(length, longest)
        for _ in range(MAX_STEPS):
            if now >= end:
                return
            is_last = now + 1.1 * length >= end  # a step is stretched a little rather than leave a sliver
            if is_last:
                length = end - now
            step = self._attempt(state, now, np.minimum(now + length * self.scheme.nodes, before(end)), length)
            error = np.inf if step is None else step.error
            if step is not None and error <= 1:
                begin, now, state = now, end if is_last else now + length, step.end
                yield begin, now, step
                if now < end and length > now / 3 and self._has_settled(step, now):
                    at_rest = Moments(*(np.broadcast_to(path[-1], path.shape) for path in step.paths))
                    yield now, end, step._replace(paths=at_rest)
                    return
            length *= min(max(SAFETY * (error + 1e-30) ** (-1 / self.scheme.stages), MOST_SHRINKING), MOST_GROWTH)
            if now + length == now:
                break
        raise SolverError(f"The refinement could not be followed past time {now:g}. Ask for earlier times.")

    def _attempt(self, state: _State, now: float, nodes: Array, length: float) -> _Step | None:
        """One step, or None if it is far too long."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._step(state, now, nodes, length)
        except (NoConvergenceError, np.linalg.LinAlgError):
            return None

    def _step(self, state: _State, now: float, nodes: Array, length: float) -> _Step | None:
        xs = self._mean_field(state.x, now, nodes, length)
        x_error = self._error(xs)
        if x_error > HOPELESS:
            return None
        drifts = [Drift(self.terms, x, time) for x, time in zip(xs[1:], nodes)]
        owns = self._own_covariances(state.own, drifts, length)
        own_size = float(self.system.counts @ abs(block_diagonals(owns[-1])).sum(axis=1)) / self.system.objects

        def allowed(cores: Array) -> float:
            return self.tolerance * (own_size + np.linalg.norm(cores, axis=(1, 2)).max()) + 1e-300

        equations = [self._shared_equation(drift, own) for drift, own in zip(drifts, owns)]
        basis, cores = low_rank.step(state.shared, equations, self.spans, self.scheme, length, allowed)
        shared_error = float(np.linalg.norm(self.scheme.error_estimate(cores))) / allowed(cores) / SHARED_PESSIMISM
        if shared_error > HOPELESS:
            return None

        columns = basis.reshape(*state.x.shape, -1) / self.roots
        vs = self._correction(state.v, drifts, owns, columns, cores[1:], length)
        variances = np.array([state.variances, *self._variances(owns, columns, cores[1:])])
        error = max(x_error, shared_error, self._error(vs, beside=xs))
        shared = LowRank(basis, cores[-1], state.shared.pinned)
        if error <= 1:
            self.rank = max(self.rank, int((abs(np.linalg.eigvalsh(shared.core)) > allowed(cores)).sum()))
            shared = shared.truncated(DROPPED * allowed(cores))
        return _Step(_State(xs[-1], vs[-1], owns[-1], shared, variances[-1]), Moments(xs, vs, variances), error)

    def _mean_field(self, start: Array, now: float, nodes: Array, length: float) -> Array:
        """The path of x' = f(x)."""

        def derivative(node: int, x: Array) -> Array:
            return Drift(self.terms, x, nodes[node]).value

        inverses = self._inverses(Drift(self.terms, start, now).jacobian, length)
        return self.scheme.solve(derivative, inverses, start, length, self._norm_beside(start))

    def _own_covariances(self, start: Array, drifts: list[Drift], length: float) -> list[Array]:
        """B at the nodes, where B' = D B + B D^T + Q_own. Without ties, it is the covariance of one draw from x."""
        if not self.terms.has_ties:
            return [draw_covariance(drift.x) for drift in drifts]
        noises = [drift.own_noise() for drift in drifts]

        def derivative(node: int, own: Array) -> Array:
            half = drifts[node].jacobian.blocks @ own
            return half + half.transpose(0, 2, 1) + noises[node]

        blocks = on_both_sides(drifts[len(drifts) // 2].jacobian.blocks)
        no_fields = np.zeros((*blocks.shape[:2], 0))
        inverses = self._inverses(Jacobian(blocks, no_fields, no_fields), length)
        return list(self.scheme.solve(derivative, inverses, start, length, self._norm_beside(start))[1:])

    def _shared_equation(self, drift: Drift, own: Array) -> Equation:
        """C' = J C + C J^T + R T R^T at one node, scaled by the square roots of the counts."""
        jacobian = drift.jacobian
        factor, middle = shared_source(drift, jacobian, own)
        scaled = Jacobian(jacobian.blocks, jacobian.left * self.roots, jacobian.right / self.roots)
        return Equation(scaled, factor * np.repeat(self.roots[:, 0], self.system.states, axis=0), middle)

    def _correction(
        self, start: Array, drifts: list[Drift], owns: list[Array], columns: Array, cores: Array, length: float
    ) -> Array:
        """The path of v' = J v + H:W / 2, where W = own + columns core columns^T at each node."""
        curvatures, basis = [], flat(columns)
        for drift, own, core in zip(drifts, owns, cores):
            through_others = basis @ (core @ (basis.T @ flat(drift.jacobian.right)))
            with_fields = own @ drift.field_gradients + through_others.reshape(drift.field_gradients.shape)
            variances = block_diagonals(own) + (columns @ core * columns).sum(axis=2) if self.terms.has_ties else None
            curvatures.append(drift.curvature(with_fields, variances))

        def derivative(node: int, v: Array) -> Array:
            return drifts[node].jacobian @ v + curvatures[node]

        inverses = self._inverses(drifts[len(drifts) // 2].jacobian, length)
        return self.scheme.solve(derivative, inverses, start, length, self._norm_beside(abs(start) + abs(drifts[-1].x)))

    def _variances(self, owns: list[Array], columns: Array, cores: Array) -> Iterator[Array]:
        """What the observables need of W = own + columns core columns^T, at each node."""
        totals = flat(columns).T @ flat(self.probes.columns * self.system.counts[:, None, None])
        for own, core in zip(owns, cores):
            yield self.probes.own_products(own, self.system.counts) + self.probes.products(totals, core @ totals)

    def _has_settled(self, step: _Step, now: float) -> bool:
        """Whether nothing moves, long after every object could have. Going on would only pile up rounding errors."""
        x, v, variances = step.paths
        if self.system.schedules or self._norm_beside(x[-1])(np.array([x[-1] - x[0], v[-1] - v[0]])) > STILL:
            return False
        rates = Drift(self.terms, x[-1], now).exit_rates
        has_waited = now * rates[rates > 0].min(initial=np.inf) > SETTLING_JUMPS
        # A conserved sum's variance is zero but for rounding, so it is judged beside that of independent objects.
        independent = abs(self.probes.own_products(step.end.own, self.system.counts))
        is_still = np.allclose(variances[0], variances[-1], AT_REST, RESOLVED * independent)
        return bool(has_waited and is_still)

    def _inverses(self, jacobian: Jacobian, length: float) -> list[Solve]:
        """(μ - J)^-1 for each shift μ of a step of this length."""

        def negated(resolvent: Resolvent) -> Solve:
            return lambda vector: resolvent(-vector)

        return [negated(jacobian.resolvent(shift)) for shift in self.scheme.shifts(length)]

    def _norm_beside(self, values: Array) -> Callable[[Array], float]:
        """A function that gives the largest change to these values, in tolerances."""
        scale = self.tolerance * (abs(values) + self.least_probability) + ROUNDING
        return lambda change: float((abs(change) / scale).max())

    def _error(self, path: Array, beside: Array | None = None) -> float:
        """The error of a path in tolerances, relative to its own size or to that of the path `beside` it."""
        sizes = abs(path) if beside is None else np.maximum(abs(path), abs(beside))
        return self._norm_beside(sizes.max(axis=0))(self.scheme.error_estimate(path)) / PESSIMISM
