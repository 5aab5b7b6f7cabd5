"""The equations of the paper at one point: the drift f, its Jacobian J, the noise Q and the curvature H:W / 2.

With H for the Hessian of f, the mean field x, its covariance W and its correction v follow

    x' = f(x)        W' = J W + W J^T + Q        v' = J v + H:W / 2.

`terms.py` explains channels, densities, fields, factors and ties. Below, k and j are rows, c is a channel and y holds
the fields. A row stands for `counts[k]` identical objects. step[c] is the change that channel c makes to an object's
vector of states: -1 at its source and +1 at its target. Under a matrix rule, the other object of a pair is the partner.
The noise and the curvature here serve the structured refinement, which has no matrix rules; `kernels.py` has those too.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from hetsim.approx.equations.jacobian import Jacobian
from hetsim.approx.equations.singular import states_around
from hetsim.approx.equations.terms import Terms
from hetsim.approx.tolerances import STEP_ERROR
from hetsim.core.compiled.formula import Jet, is_rate
from hetsim.support.arrays import Array
from hetsim.support.budget import spend
from hetsim.support.work import FLOP


class Drift:
    """The mean field equations at one point. Each part is computed when it is first used.

    Args:
        terms: The system's rules as polynomials.
        x: The probabilities, (row, state).
        time: The time at which schedules are read.

    Attributes:
        weights: Each row's weight in each channel. Under a matrix rule it is the sum over the row's partners.
        densities: The part of each flow that depends on the object itself, (row, channel).
        rates: The part of each flow that all objects share, (channel,).
    """

    def __init__(self, terms: Terms, x: Array, time: float = 0.0) -> None:
        spend(terms.work)
        self.terms, self.x, self.time = terms, x, time
        self.counts = terms.system.counts.astype(float)
        self.fields = terms.fields_at(x)
        self.variables = terms.variables(self.fields, time)
        self.rates = terms.rates(self.variables)
        self.weights = terms.channel_weights.copy() if terms.partners else terms.channel_weights
        for channel, partner in terms.partners.items():
            self.weights[:, channel] = partner.matrix @ x[:, partner.source]
        self.densities = self.weights * self._power(x[:, terms.sources], terms.powers)

    @cached_property
    def value(self) -> Array:
        """The drift, (row, state):  f[k] = sum over c of density[k, c] rate[c] step[c]."""
        return self.densities @ (self.rates[:, None] * self.terms.steps)

    @cached_property
    def exit_rates(self) -> Array:
        """The rate at which an object in a channel's source state uses that channel, (row, channel)."""
        return self._density_derivatives * self.rates

    # The Jacobian

    @cached_property
    def jacobian(self) -> Jacobian:
        """J = df/dx = D + U V^T + P.

        D holds each object's own generator. U = df/dy and V = dy/dx give the effect through the fields, and P gives
        that through the partners of matrix rules. Under local rules, U V^T is sparse and is held as part of P.
        """
        terms, states = self.terms, self.terms.system.states
        spend(10 * terms.work + terms.gradients.work)
        blocks = self._sum_over_channels(self.exit_rates, np.eye(states)[terms.sources])
        coupling = self._partner_coupling() if terms.is_coupled else None
        if terms.is_local:
            return Jacobian(blocks, blocks[:, :, :0], blocks[:, :, :0], coupling + self._local_coupling())
        left = self._sum_over_channels(self.densities, self.rate_gradients)
        return Jacobian(blocks, left, self.field_gradients * self.counts[:, None, None], coupling)

    @cached_property
    def field_gradients(self) -> Array:
        """dy/dx for the probabilities of one object, (row, state, field)."""
        return self._field_derivatives[:, None, :] * self.terms.field_states

    @cached_property
    def rate_gradients(self) -> Array:
        """d rate / dy, (channel, field), through the factors too."""
        return self._rate_partials @ self._variable_gradients if self.terms.factors else self._rate_partials

    def _local_coupling(self) -> sparse.csr_array:
        """U V^T = (df / d rate) (d rate / dy) (dy / dx), as a product of sparse matrices."""
        terms, gradients = self.terms, self.terms.gradients
        by_fields = sparse.csr_array((gradients.values(self.variables), tuple(gradients.indices)), gradients.shape)
        if terms.factors:
            by_fields = by_fields @ sparse.csr_array(self._variable_gradients)
        through_fields = by_fields @ _by_row_and_state(self._field_derivatives, terms.field_states.T).T
        return _by_row_and_state(self.densities, terms.steps) @ through_fields

    def _partner_coupling(self) -> sparse.csr_array:
        """P[k, j] = sum over c of rate[c] x[k, source] matrix[k, j] step[c] e^T, where e marks the partner's source."""
        terms, states = self.terms, self.terms.system.states
        entries, rows, columns = [], [], []
        for channel, partner in terms.partners.items():
            matrix, step = partner.matrix.tocsr(), terms.steps[channel]  # a second mover has the transpose
            movers = np.repeat(np.arange(len(self.x)), np.diff(matrix.indptr))
            flows = self.rates[channel] * self.x[movers, terms.sources[channel]] * matrix.data
            for state in np.flatnonzero(step):
                entries.append(flows * step[state])
                rows.append(movers * states + state)
                columns.append(matrix.indices * np.int64(states) + partner.source)
        shape = self.x.size, self.x.size
        if not entries:
            return sparse.csr_array(shape)
        return sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), shape)

    # The noise: Q = sum over jumps of rate * step step^T

    def own_noise(self) -> Array:
        """The blocks in which an object's step meets itself:  sum over c of density[k, c] rate[c] step[c] step[c]^T."""
        return self._sum_over_channels(self.densities * self.rates, self.terms.steps)

    def shared_noise(self) -> tuple[Array, Array]:
        """The part of Q from product rules that move several objects at once, as Z N Z^T.

        Returns:
            Z, (row, state, column), whose columns are density[k, c] step[c], and the rates N of pairs of channels.
        """
        first_channels, _ = self.terms.pair_rates.indices
        paired = np.unique(first_channels)
        columns = self.densities[:, None, paired] * self.terms.steps[paired].T
        return columns, self.terms.pair_rates(self.variables)[paired][:, paired]

    # The curvature

    def curvature(self, with_fields: Array, variances: Array | None) -> Array:
        """H:W / 2 = sum over i, j of W[i, j] (d²f / dx_i dx_j) / 2, without forming H or needing most of W.

        This is how far fluctuations with covariance W move the mean of the drift. A flow is a density times a rate,
        so its mean moves by  Cov(density, rate) + density * shift(rate) + shift(density) * rate,  where shift(u)
        is the second-order change in the mean of u.

        Args:
            with_fields: The covariance of one object with the fields, (row, state, field).
            variances: The diagonal of W, (row, state). It is needed only if there are ties.

        Returns:
            The change in the drift, (row, state).
        """
        between_fields = np.tensordot(self.jacobian.right, with_fields, ((0, 1), (0, 1)))
        rate_shifts = self._shifts_by_products(between_fields) + self._shifts_by_formulas(between_fields)
        flows = self._mover_with_rate(with_fields)
        if self.terms.has_ties:
            assert variances is not None
            rate_shifts = rate_shifts + self._shifts_by_tied_fields(variances)
            flows += self._mover_with_itself(variances)
        return (flows + self.densities * rate_shifts) @ self.terms.steps

    def _mover_with_rate(self, with_fields: Array) -> Array:
        """Cov(density, rate) = (d density / dx[k, source]) Cov(x[k, source], y) · (d rate / dy)."""
        covariances = np.einsum("kca,ca->kc", with_fields[:, self.terms.sources], self.rate_gradients)
        return self._density_derivatives * covariances

    def _shifts_by_products(self, between_fields: Array) -> Array:
        """shift(rate) = sum over variables u, w of Cov(u, w) (d² rate / du dw) / 2."""
        between_variables = between_fields
        if self.terms.factors:
            between_variables = self._variable_gradients @ between_fields @ self._variable_gradients.T
        channels, first, second = self.terms.hessians.indices
        products = self.terms.hessians.values(self.variables) * between_variables[first, second]
        return np.bincount(channels, products, len(self.rates)) / 2

    def _shifts_by_formulas(self, between_fields: Array) -> Array:
        """shift(rate) = sum over factors g of (d rate / dg) (d²g / dy²):Cov(y, y) / 2."""
        shifts = np.zeros(len(self.rates))
        for factor, (own, jet) in enumerate(zip(self.terms.factor_fields, self._factor_jets(order=2))):
            shifts += self._rate_partials[:, factor] * (jet.hessian * between_fields[np.ix_(own, own)]).sum() / 2
        return shifts

    def _shifts_by_tied_fields(self, variances: Array) -> Array:
        """shift(rate) = (d rate / dy) · shift(y), where shift(y) = sum over k of (d²y / dx[k]²) Var(x[k]) / 2."""
        terms = self.terms
        second = terms.field_weights * self._power(self.x @ terms.field_states, terms.field_powers, derivative=2)
        return self.rate_gradients @ (self.counts @ (second * (variances @ terms.field_states))) / 2

    def _mover_with_itself(self, variances: Array) -> Array:
        """shift(density) rate = (d² density / dx[k, source]²) Var(x[k, source]) rate / 2, which ties make nonzero."""
        terms = self.terms
        second = self.weights * self._power(self.x[:, terms.sources], terms.powers, derivative=2)
        return second * variances[:, terms.sources] * self.rates / 2

    def require_rates(self) -> None:
        """Check the formulas of the rules that could fire here.

        Raises:
            RateError: A formula is negative or not finite, both at x and in the chain's states nearest to x.
        """
        for number, (factor, own) in enumerate(zip(self.terms.factors, self.terms.factor_fields)):
            if self.variables[number]:  # a faulty value was replaced by 0, so any other value is sound
                continue
            fields = np.maximum(self.fields[own], 0)
            if is_rate(factor.formula(states_around(self.terms.system, number, fields), self.time)).any():
                continue
            objects_affected = self.counts @ self.densities @ abs(self._rate_partials[:, number])
            if abs(objects_affected) > STEP_ERROR:  # fewer are the solver's noise
                raise factor.fault(fields, self.time)

    # The pieces of the chain rule

    @cached_property
    def _rate_partials(self) -> Array:
        """d rate / d variable, (channel, variable)."""
        return self.terms.gradients(self.variables)

    @cached_property
    def _variable_gradients(self) -> Array:
        """d variable / dy, (variable, field). A negative factor counts as 0, and so has no gradient."""
        gradients = np.eye(len(self.variables), len(self.fields), -len(self.terms.factors))
        for gradient, own, jet in zip(gradients, self.terms.factor_fields, self._factor_jets(order=1)):
            np.add.at(gradient, own, jet.gradient * (jet.value >= 0))
        return gradients

    @cached_property
    def _field_derivatives(self) -> Array:
        """dy / d(the probability that an object is in the field's states), (row, field)."""
        terms = self.terms
        return terms.field_weights * self._power(self.x @ terms.field_states, terms.field_powers, derivative=1)

    @cached_property
    def _density_derivatives(self) -> Array:
        """d density[k, c] / dx[k, source[c]]."""
        return self.weights * self._power(self.x[:, self.terms.sources], self.terms.powers, derivative=1)

    def _factor_jets(self, order: int) -> list[Jet]:
        """Each factor's value, with its derivatives up to this order."""
        pairs = zip(self.terms.factors, self.terms.factor_fields)
        return [factor.formula.jet(np.maximum(self.fields[own], 0), self.time, order) for factor, own in pairs]

    def _power(self, base: Array, powers: Array, derivative: int = 0) -> Array | float:
        """base ** powers, or its first or second derivative. Without ties, every power is 1."""
        if not self.terms.has_ties:
            return base if derivative == 0 else float(derivative == 1)
        coefficients = math.prod(powers - lower for lower in range(derivative))
        return coefficients * base ** np.maximum(powers - derivative, 0)

    def _sum_over_channels(self, amounts: Array, right: Array) -> Array:
        """For each row k, the sum over c of amounts[k, c] step[c] right[c]^T, in the order that needs less memory."""
        steps, (rows, states) = self.terms.steps, self.x.shape
        spend(right.size * states * (1 + 2 * FLOP * rows) if rows >= states else right.size * rows)
        if rows < states:
            by_channel = (amounts.T[:, :, None] * right[:, None, :]).reshape(len(steps), rows * right.shape[1])
            by_state = self.terms.structure.step_matrix @ by_channel
            return np.ascontiguousarray(by_state.reshape(states, rows, right.shape[1]).swapaxes(0, 1))
        outer = (steps[:, :, None] * right[:, None, :]).reshape(len(steps), states * right.shape[1])
        return (amounts @ outer).reshape(rows, states, right.shape[1])


def _by_row_and_state(amounts: Array, vectors: Array) -> sparse.csr_array:
    """The sparse matrix whose entry for row k, state s and column c is amounts[k, c] vectors[c, s]."""
    (rows, columns), states = np.nonzero(amounts), vectors.shape[1]
    places = (rows[:, None] * states + np.arange(states)).ravel(), columns.repeat(states)
    entries = (amounts[rows, columns, None] * vectors[columns]).ravel()
    return sparse.csr_array((entries, places), (len(amounts) * states, len(vectors)))
