"""The steady state: once the covariance has settled, a step moves only the mean.

The record is taken in blocks. A block runs the usual step, unless the covariance has settled and
each of its events is like the one that it settled under: the same sensor, interval and missing
components. A gap or a missing value thus starts the covariance again.

A small change per step is no proof of convergence. A covariance under a small gain creeps, and one
that starts at its limit never changes, although its derivative does. Both errors shrink as
`W error W'`, where `W` is the product of the closed-loop matrices `(I - K H) A`. So the test is
that `W`, in the states' own units, is below the square root of the rounding error.

See Anderson and Moore, "Optimal Filtering", chapter 4.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.block_scan import Active, BlockScan, if_active
from cfilt._base.control_flow import (
    cond_if_any,
    has_derivative,
    remat,
)
from cfilt._base.linalg import (
    any_of,
    diagonal,
    inverse_root,
    matmul,
    matvec,
    pad_to,
)
from cfilt._base.native_loop import native_scan
from cfilt._base.pytrees import tree_where
from cfilt._base.status import NOT_FINITE, failure_if
from cfilt._filter.kalman_filter import FilterState, Gain, GaussianFilter, KalmanUpdate, UpdateRule
from cfilt._filter.measurement import Measurement, MeasurementData, MeasurementModel
from cfilt._filter.propagation import LTISDE, LTIMap, Propagator
from cfilt._filter.scan import EventData, InnovationRecord, Predicted, ScanBody, Step, StepOutput
from cfilt._filter.sequential import SequentialUpdate
from cfilt._filter.smoother import (
    BackwardBody,
    BackwardState,
    ForwardRecord,
    GaussianSmoother,
    SmootherInput,
    step_back_means,
)
from cfilt._gaussian import kalman
from cfilt._gaussian.kalman import SmootherTerms
from cfilt._gaussian.state import GaussianState
from cfilt._model.coerce import AnyArray
from cfilt._timeline.events import EventKind

Row = TypeVar("Row")

_SQUARINGS = 6
_BLOCK = 2**_SQUARINGS
_LONG_PRODUCT = 100  # terms
_LARGE_STATE = 16  # storing its covariances for `grad` takes longer than computing them again
# Intervals that differ by less count as equal. Those of `0.1 * arange(n)` differ by rounding.
_JITTER = {4: 2.0**-22, 8: 1e-10}  # by bytes per number


def can_settle(propagator: Propagator, measurements: MeasurementModel, rule: UpdateRule) -> bool:
    """Whether like events give like steps, whatever the mean and the values are."""
    problem, data = measurements.problem, measurements.data
    return (
        isinstance(propagator, LTIMap | LTISDE)
        and isinstance(rule, KalmanUpdate | SequentialUpdate)
        and all(part is None for part in (measurements.h, data.H, data.R, data.variance))
        and data.projection is None
        and not problem.layout.clones
        and not any(problem.model.prior.diffuse)
    )


class SettlingFilter(GaussianFilter):
    def predict(self, state: FilterState, interval: PyTree) -> tuple[FilterState, Predicted]:
        prior, predicted = super().predict(state, interval)
        record = predicted.for_smoother._replace(settled_after=jnp.int32(0))
        return prior, predicted._replace(for_smoother=record)

    def scan(
        self, body: ScanBody[FilterState], state: FilterState, events: EventData
    ) -> tuple[FilterState, StepOutput]:
        problem, timeline = self.problem, self.problem.timeline
        shapes = jax.eval_shape(body.step, state, jax.tree.map(lambda x: x[0], events))
        last = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)._replace(state=state)
        intervals = lax.stop_gradient(timeline.intervals).astype(problem.dtype)
        start = _Forward(last, _Convergence.start(problem.layout.size, np.zeros((), problem.dtype)))
        entries = _Events(events, self._repeats(events.measurements), intervals)
        end, outputs = _ForwardScan(self, body).run(
            start, entries, jax.eval_shape(body.output, last)
        )
        return end.last.state, outputs

    def smoother(self, stored: tuple[ForwardRecord, SmootherTerms]) -> GaussianSmoother:
        return SettlingSmoother(self.problem, self.propagator, self.measurements, stored)

    def _repeats(self, data: MeasurementData) -> Bool[Array, " epochs"]:
        """Where an epoch measures the same components of the same sensor as the one before."""
        timeline, masks = self.problem.timeline, jax.vmap(self.measurements.mask)(data)
        repeats = (masks[1:] == masks[:-1]).all(1)
        if len(timeline.sizes) > 1:
            is_sample = jnp.array([s.kind == EventKind.MEASUREMENT for s in timeline.sizes])
            repeats &= (timeline.source[1:] == timeline.source[:-1]) & is_sample[
                timeline.source[1:]
            ]
        # A derivative in one interval would reach the covariances, which a settled step reuses.
        return jnp.append(False, repeats & ~has_derivative(timeline.intervals))


class _Events(NamedTuple):
    data: EventData
    repeats: Bool[Array, "*epochs"]
    interval: Float[Array, "*epochs"]


class _Convergence(NamedTuple):
    """Of the latest run of like steps."""

    interval: Float[Array, ""]
    steps: Int[Array, ""]
    W: Float[Array, "n n"]
    has_settled: Bool[Array, ""]

    @staticmethod
    def start(n: int, interval: Float[AnyArray, ""]) -> "_Convergence":
        no_steps, identity = jnp.int32(0), np.eye(n, dtype=interval.dtype)
        return _Convergence(
            jnp.asarray(interval), no_steps, jnp.asarray(identity), jnp.array(False)
        )

    def continues(self, block: _Events) -> Bool[Array, ""]:
        jitter = _JITTER[self.interval.dtype.itemsize] * self.interval
        return ~any_of(~block.repeats | (abs(block.interval - self.interval) > jitter))

    def after_block(self, before: Float[Array, "n n"], last: Step[FilterState]) -> "_Convergence":
        """`before` is the covariance at the start of the block, and `last` is its last step."""
        end, transition, gain = last.state.gaussian, last.predicted.transition, last.updated.gain
        assert transition is not None
        A, eps = transition.dense(), float(jnp.finfo(before.dtype).eps)
        correct, no_values = _correction(gain), jnp.zeros(gain.D.size, A.dtype)
        closed_loop = jax.vmap(lambda column: correct(column, no_values)[0], 1, 1)(A)
        over_block = lax.fori_loop(  # but for its first step
            1, _SQUARINGS, lambda _, M: matmul(matmul(M, M), closed_loop), closed_loop
        )
        W, variances = matmul(over_block, self.W), abs(diagonal(end.cov))

        # A state that is measured without noise has the scale of its process noise, if it has any.
        scales = jnp.sqrt(variances + eps**0.5 * diagonal(transition.Q))
        scales = jnp.where(scales > 0, scales, 1)
        remembers = ~(matvec(abs(W), scales) <= eps**0.5 * scales)
        # `W` is from the gains at the ends of the blocks, so the variances must bear it out.
        shrinking = jnp.minimum(matvec(abs(over_block), scales) / scales, 1) ** 2
        moves = ~(abs(variances - diagonal(before)) * shrinking <= eps**0.75 * scales**2)
        has_settled = gain.is_reusable & ~any_of(remembers | moves)
        has_settled |= (self.interval == 0) & ~last.updated.used.any()  # padding changes nothing
        if end.sqrt is not None:
            # The smoother's rotation leads from one factor to the next, which must be the same.
            change = end.sqrt.factor - last.predicted.for_smoother.before.sqrt.factor
            has_settled &= ~any_of(abs(change) > 64 * eps * scales[:, None])
        return _Convergence(self.interval, self.steps + _BLOCK, W, has_settled)


class _Forward(NamedTuple):
    last: Step[FilterState]  # the latest usual step, with the present state
    convergence: _Convergence


class _ForwardScan(BlockScan[_Forward, _Events, StepOutput]):
    size = _BLOCK

    def __init__(self, filter: GaussianFilter, body: ScanBody[FilterState]):
        self.filter, self.body = filter, body
        self.remats = filter.problem.layout.size >= _LARGE_STATE

    def has_shortcut(self, carry: _Forward, block: _Events) -> Bool[Array, ""]:
        return carry.convergence.has_settled & carry.convergence.continues(block)

    def general(
        self, carry: _Forward, block: _Events, active: Active
    ) -> tuple[_Forward, StepOutput]:
        @remat
        def step(state: FilterState, data: EventData, is_active: Active) -> PyTree:
            done = self.body.step(state, data)
            state = if_active(is_active, done.state, state)
            return done._replace(state=state), self.body.output(done)

        last, outputs = native_scan(
            lambda last, entry: step(last.state, *entry), carry.last, (block.data, active)
        )
        # A new run may start with any step, such as the first one or that across a gap.
        afresh = _Convergence.start(self.filter.problem.layout.size, block.interval[-1])
        continues, rest = carry.convergence.continues(block), jax.tree.map(lambda x: x[1:], block)
        is_alike = afresh.continues(rest) & (True if active is None else active[-1])

        def after_block() -> _Convergence:
            steps = lax.stop_gradient((carry.last.state.gaussian.cov, last))
            return tree_where(continues, carry.convergence, afresh).after_block(*steps)

        convergence = cond_if_any(is_alike, after_block, afresh)
        return _Forward(last, convergence), outputs

    def shortcut(
        self, carry: _Forward, block: _Events, active: Active
    ) -> tuple[_Forward, StepOutput]:
        state, data = carry.last.state, block.data.measurements
        first = self.filter.measurements.at(jax.tree.map(lambda x: x[0], data))
        settled = _SettledStep(carry.last, first, carry.convergence.steps)

        def step(mean: Array, entry: tuple[MeasurementData, Active]) -> tuple[Array, _Changes]:
            changes = settled.changes(mean, entry[0])
            return if_active(entry[1], changes.after, mean), changes

        # Outside the loop, what the steps share is written for the whole block at once.
        mean, changes = native_scan(step, state.gaussian.mean, (data, active))
        outputs = jax.vmap(lambda own: self.body.output(settled.step(own)))(changes)
        state = state._replace(gaussian=state.gaussian._replace(mean=mean))
        return carry._replace(last=carry.last._replace(state=state)), outputs


class _Multiplier(NamedTuple):
    """A matrix that multiplies many vectors in turn.

    From `_LONG_PRODUCT` terms on it is stored transposed, since `@` then adds up whole rows.
    """

    stored: Float[Array, "*groups i j"]

    @staticmethod
    def of(matrix: Float[Array, "*groups i j"]) -> "_Multiplier":
        is_long = math.prod(matrix.shape[-2:]) >= _LONG_PRODUCT
        return _Multiplier(lax.optimization_barrier(matrix.mT) if is_long else matrix)

    def times(self, v: Float[Array, " j"]) -> Float[Array, " i"]:
        return v @ self.stored if self.stored.size >= _LONG_PRODUCT else matvec(self.stored, v)


def _correction(gain: Gain) -> Callable[[Array, Array], tuple[Array, Array]]:
    """From a mean and the values to the updated mean and the decorrelated residuals."""
    parts = gain.mask, *map(_Multiplier.of, (gain.H, gain.gain_t.mT, gain.L_inv))

    def take(mean: Float[Array, " n"], group: tuple) -> tuple[Array, Array]:
        mask, H, K, L_inv, y = group
        residual = jnp.where(mask, y - H.times(mean), 0)
        return mean + K.times(residual), L_inv.times(residual)

    def correct(mean: Float[Array, " n"], y: Float[Array, " m"]) -> tuple[Array, Array]:
        groups = *parts, pad_to(y, gain.D.size).reshape(gain.D.shape)
        return take(mean, groups) if gain.D.ndim == 1 else native_scan(take, mean, groups)

    return correct


class _Changes(NamedTuple):
    """All that differs between two settled steps."""

    before: Float[Array, " n"]  # the filtered mean
    after: Float[Array, " n"]
    log_density: Float[Array, ""]
    failure: Int[Array, ""]
    expected: Float[Array, " m"]
    residual: Float[Array, " m"]
    standardized: Float[Array, " m"]
    S_inv_residual: Float[Array, " m"] | None


class _SettledStep:
    """The step `last` again, from another mean and with other values of a like `measurement`."""

    def __init__(
        self, last: Step[FilterState], measurement: Measurement, settled_after: Int[Array, ""]
    ):
        assert last.predicted.transition is not None
        self.last, self.measurement, self.settled_after = last, measurement, settled_after
        self.transition, D = last.predicted.transition, last.updated.gain.D
        self.A = _Multiplier.of(self.transition.dense())
        self.correct = _correction(last.updated.gain)
        self.whitening = inverse_root(D)
        self.log_scale = jnp.log(jnp.where(D > 0, 2 * math.pi * D, 1)).sum()

    def changes(self, mean: Float[Array, " n"], data: MeasurementData) -> _Changes:
        state, _, updated = self.last
        prior_mean = self.A.times(mean) + self.transition.b
        y = data.y if data.decorrelated is None else data.decorrelated
        posterior_mean, decorrelated = self.correct(prior_mean, y)
        whitened = decorrelated * self.whitening
        squares = (whitened**2).sum(-1).sum()
        failure = failure_if(~jnp.isfinite(squares), NOT_FINITE)
        if mean.dtype.itemsize < 8:
            failure = jnp.maximum(failure, self._check_sizes(prior_mean, data))

        expected = matvec(self.measurement.H, prior_mean)
        standardized = jnp.where(updated.used, whitened.reshape(-1)[: len(data.y)], jnp.nan)
        residual, S_inv_residual = data.y - expected, None
        if (terms := updated.for_smoother) is not None:
            masked = jnp.where(updated.used, residual, 0)
            if state.gaussian.sqrt is not None:  # its terms are of the decorrelated measurement
                masked = matvec(lax.stop_gradient(updated.gain.L_inv), masked)
            S_inv_residual = matvec(terms.S_inv, masked)
        scores = -(squares + self.log_scale) / 2, failure
        return _Changes(
            mean, posterior_mean, *scores, expected, residual, standardized, S_inv_residual
        )

    def step(self, own: _Changes) -> Step[FilterState]:
        state, predicted, updated = self.last
        gaussian, terms, S = state.gaussian, updated.for_smoother, updated.innovation.cov
        if terms is not None:
            terms = terms._replace(S_inv_residual=own.S_inv_residual)
        record = ForwardRecord(gaussian._replace(mean=own.before), None, self.settled_after)
        return Step(
            state._replace(gaussian=gaussian._replace(mean=own.after)),
            predicted._replace(for_smoother=record),
            updated._replace(
                log_density=own.log_density,
                failure=own.failure,
                innovation=InnovationRecord(own.residual, S, own.standardized, None),
                expected=own.expected,
                for_smoother=terms,
            ),
        )

    def _check_sizes(self, mean: Float[Array, " n"], data: MeasurementData) -> Int[Array, ""]:
        """The warnings of float32, as in the usual step."""
        variances, S = self.last.updated.prior_variances, self.last.updated.innovation.cov
        assert variances is not None
        prior = GaussianState(mean, jnp.diag(variances))
        measurement = kalman.LinearMeasurement(
            self.measurement.H, S, data.y, self.last.updated.used
        )
        constant = jnp.zeros_like(data.y) if data.offset is None else abs(data.offset)
        return jnp.maximum(
            kalman.check_predicted_mean(prior, self.transition),
            kalman.check_measured_mean(measurement, S, constant, mean, variances),
        )


class SettlingSmoother(GaussianSmoother):
    """Where the filter's covariance has settled, the smoother's does too, at the same rate."""

    def scan(
        self, body: BackwardBody[Row], last: BackwardState, row_of: Callable[[BackwardState], Row]
    ) -> Row:
        scan, filtered = _BackwardScan(self, body, row_of), self.inputs.record.before
        start, row = _Backward(last, jnp.int32(0)), jax.eval_shape(row_of, last)
        donated = filtered.cov if filtered.sqrt is None else filtered.sqrt.factor
        return scan.run(start, self.inputs, row, donated)[1]


class _Backward(NamedTuple):
    state: BackwardState
    steps: Int[Array, ""]  # how many of the latest epochs the filter took as settled


class _BackwardScan(BlockScan[_Backward, SmootherInput, Row]):
    size, reverse = _BLOCK, True

    def __init__(
        self,
        smoother: GaussianSmoother,
        body: BackwardBody[Row],
        row_of: Callable[[BackwardState], Row],
    ):
        self.smoother, self.body, self.row_of = smoother, body, row_of

    def has_shortcut(self, carry: _Backward, block: SmootherInput) -> Bool[Array, ""]:
        # Twice the filter's steps, since the smoothed variances can be much smaller than its own.
        needed = jnp.asarray(block.record.settled_after)
        return ~any_of((needed == 0) | (carry.steps < 2 * needed))

    def general(
        self, carry: _Backward, block: SmootherInput, active: Active
    ) -> tuple[_Backward, Row]:
        def step(state: BackwardState, entry: tuple[SmootherInput, Active]) -> PyTree:
            earlier, row = self.body(state, entry[0])
            return if_active(entry[1], earlier, state), row

        state, rows = native_scan(step, carry.state, (block, active), reverse=True)
        counts = ~any_of(jnp.asarray(block.record.settled_after) == 0) & (
            True if active is None else active[0]
        )
        return _Backward(state, jnp.where(counts, carry.steps + _BLOCK, 0)), rows

    def shortcut(
        self, carry: _Backward, block: SmootherInput, active: Active
    ) -> tuple[_Backward, Row]:
        filtered, terms, propagation = self.smoother.recompute(jax.tree.map(lambda x: x[0], block))

        def step(means: list[Array], entry: tuple[Array, Array, Active]) -> tuple[list, list]:
            later = carry.state.with_means(means)
            own = filtered._replace(mean=entry[0]), terms._replace(S_inv_residual=entry[1])
            earlier = step_back_means(later, *own, propagation)
            return if_active(entry[2], earlier, means), means

        entries = block.record.before.mean, block.terms.S_inv_residual, active
        means, per_epoch = native_scan(step, carry.state.means(), entries, reverse=True)
        rows = jax.vmap(lambda own: self.row_of(carry.state.with_means(own)))(per_epoch)
        return carry._replace(state=carry.state.with_means(means)), rows
