"""The backward pass of the Gaussian filter: the fixed-interval and the fixed-lag smoother.

The steps themselves, and the choice between them, are described in `_gaussian/smoother.py`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from cfilt._base.control_flow import (
    cond_if_any,
    remat,
    with_derivative_of,
)
from cfilt._base.linalg import diagonal, matmul
from cfilt._base.status import no_failure
from cfilt._filter.fixed_lag import smooth_windows
from cfilt._filter.measurement import MeasurementData, MeasurementModel
from cfilt._filter.problem import Problem
from cfilt._filter.propagation import Propagation, Propagator
from cfilt._filter.scan import Smoothed
from cfilt._gaussian.information import information_update
from cfilt._gaussian.kalman import SmootherTerms
from cfilt._gaussian.least_squares import OpenDirections
from cfilt._gaussian.manifold import EUCLIDEAN, Manifold, Point
from cfilt._gaussian.smoother import (
    MBFAdjoint,
    WhitenedError,
    mbf_information_update,
    mbf_predict,
    mbf_smooth,
    mbf_update,
    rts_step,
)
from cfilt._gaussian.state import (
    DiffusePart,
    GaussianState,
    Moments,
    leading,
    leading_directions,
)

Row = TypeVar("Row")


class ForwardRecord(NamedTuple):
    """Forward-pass values stored for the smoother, beside each update's `SmootherTerms`."""

    before: GaussianState  # the filtered state at the epoch before
    propagation: Propagation | None  # unless it is cheap to compute again
    # If this step reused a settled covariance: how many steps that took to settle. Otherwise 0.
    settled_after: Int[Array, ""] | None = None


class SmootherInput(NamedTuple):
    record: ForwardRecord
    terms: SmootherTerms
    interval: PyTree
    measurement: MeasurementData


class SmoothedState(NamedTuple):
    gaussian: GaussianState
    undetermined: OpenDirections | None


class _Conditional(NamedTuple):
    """The smoothed state given any diffuse unknowns. Each part is a vector and a matrix."""

    moments: Moments
    adjoint: MBFAdjoint
    whitened: WhitenedError | None  # in the square-root form


class BackwardState(NamedTuple):
    """Under a diffuse prior, the vectors have a row for each unknown and then one for the mean.

    The unknowns are those of the last epoch, and `diffuse.change` starts from them. On a manifold
    the mean is in the coordinates about the filtered mean, where every step is exactly linear.
    """

    given: _Conditional
    failure: Int[Array, ""]
    diffuse: DiffusePart | None = None
    manifold: Manifold = EUCLIDEAN
    origin: Point | None = None

    def state(self) -> SmoothedState:
        mean, cov = self.given.moments
        if (filtered := self.diffuse) is None:
            mean = mean if self.origin is None else self.manifold.point(mean, self.origin)
            return SmoothedState(GaussianState(mean, cov, manifold=self.manifold), None)
        # Smoothing leaves an undetermined direction as it was, but for the rounding that it adds.
        undetermined = filtered.estimate(mean[-1]).open_directions
        state = GaussianState(mean[-1], cov, diffuse=filtered._replace(columns=mean[:-1].T))
        return SmoothedState(state, undetermined)

    def means(self) -> list[Array]:
        return jax.tree.leaves(self.given)[::2]

    def with_means(self, means: list[Array]) -> "BackwardState":
        """The same covariances."""
        leaves, structure = jax.tree.flatten(self.given)
        leaves[::2] = means
        return self._replace(given=jax.tree.unflatten(structure, leaves))


BackwardBody = Callable[[BackwardState, SmootherInput], tuple[BackwardState, Row]]


class GaussianSmoother:
    def __init__(
        self,
        problem: Problem,
        propagator: Propagator,
        measurements: MeasurementModel,
        stored: tuple[ForwardRecord, SmootherTerms],
    ):
        self.problem, self.propagator, self.measurements = problem, propagator, measurements
        self.inputs = SmootherInput(*stored, propagator.intervals, measurements.data)

    def recompute(self, entry: SmootherInput) -> tuple[GaussianState, SmootherTerms, Propagation]:
        """One epoch of the forward pass, with the parts that were not stored."""
        (before, propagation, _), terms = entry.record, entry.terms
        if terms.H is None:
            terms = terms._replace(
                H=self.measurements.at(entry.measurement).linearize().projected.H
            )
        if propagation is None:
            propagation = self.propagator.propagate(entry.interval)
        return before, terms, propagation

    def fixed_interval(self, last: GaussianState) -> Smoothed:
        """The estimate of `x` at every epoch, given all measurements."""
        (moments, undetermined), failures = self.backward(last, self._reported)
        return Smoothed(moments, failures, None, undetermined)

    def whole_path(self, last: GaussianState) -> Smoothed:
        """The augmented state at `t0` and then at every epoch. The prior must be proper."""

        def row_of(carry: BackwardState) -> Smoothed:
            return Smoothed(carry.state().gaussian.moments, carry.failure)

        def body(carry: BackwardState, entry: SmootherInput) -> tuple[BackwardState, Smoothed]:
            return self._step_back(carry, entry), row_of(carry)

        first, rows = self.problem.scan(remat(body), _terminal(last), self.inputs, reverse=True)
        return jax.tree.map(lambda x, later: jnp.concatenate([x[None], later]), row_of(first), rows)

    def backward(
        self, last: GaussianState, keep: Callable[[SmoothedState], Row]
    ) -> tuple[Row, Int[Array, " epochs"]]:
        """What `keep` takes from the smoothed state of every epoch, and any failures."""

        def row_of(carry: BackwardState) -> tuple[Row, Array]:
            return keep(carry.state()), carry.failure

        def body(carry: BackwardState, entry: SmootherInput) -> tuple[BackwardState, PyTree]:
            return self._step_back(carry, entry), row_of(carry)

        return self.scan(remat(body), _terminal(last), row_of)

    def scan(
        self, body: BackwardBody[Row], last: BackwardState, row_of: Callable[[BackwardState], Row]
    ) -> Row:
        """`body` steps back from a state, and gives `row_of` that state as its output."""
        return self.problem.scan(body, last, self.inputs, reverse=True)[1]

    def fixed_lag(
        self, last: GaussianState, epochs: Int[Array, " rows"], horizons: Int[Array, " rows"]
    ) -> Smoothed:
        """The estimate of `x` at each of `epochs`, given the measurements up to its horizon."""
        before = self.inputs.record.before
        filtered = jax.tree.map(lambda x, end: jnp.concatenate([x[1:], end[None]]), before, last)

        def result(carry: BackwardState) -> Smoothed:
            moments, undetermined = self._reported(carry.state())
            return Smoothed(moments, carry.failure, None, undetermined)

        return smooth_windows(
            _terminal, self._step_back, result, filtered, self.inputs, epochs, horizons
        )

    def _step_back(self, carry: BackwardState, entry: SmootherInput) -> BackwardState:
        filtered, terms, propagation = self.recompute(entry)
        if carry.origin is not None:
            flat = propagation.transition.ending_at(carry.origin)._replace(charts=None)
            propagation = propagation._replace(transition=flat)
            given, failure = _step_back(carry.given, filtered.local(), terms, propagation)
            return carry._replace(given=given, failure=failure, origin=filtered.mean)
        if carry.diffuse is None:
            return BackwardState(*_step_back(carry.given, filtered, terms, propagation))

        # The smoothed mean is affine in the diffuse unknowns, so each column is smoothed as a mean.
        part, transition = filtered.diffuse, propagation.transition
        assert part is not None
        to_last = carry.diffuse.change
        weights = to_last[-1]
        columns = matmul(part.columns, to_last[:-1])
        seen = matmul(terms.S_inv, matmul(terms.H, transition.AX(columns)))

        def smooth_column(
            later: _Conditional, column: Array, seen: Array, weight: Array
        ) -> tuple[_Conditional, Array]:
            return _step_back(
                later,
                filtered._replace(mean=weight * filtered.mean + column, diffuse=None),
                terms._replace(S_inv_residual=weight * terms.S_inv_residual - seen),
                propagation._replace(transition=transition._replace(b=weight * transition.b)),
            )

        axes = _column_axes(carry.given)
        smoothed = jax.vmap(smooth_column, (axes, 1, 1, 0), (axes, None))(
            carry.given, columns, seen, weights
        )
        change = matmul(part.change, to_last)
        return BackwardState(
            *smoothed,
            part._replace(columns=columns[:, :-1], unknowns=carry.diffuse.unknowns, change=change),
        )

    def _reported(self, state: SmoothedState) -> tuple[Moments, OpenDirections | None]:
        moments, n = state.gaussian.marginal()[0], self.problem.layout.n_states
        return leading(moments, n), leading_directions(state.undetermined, n)


def step_back_means(
    later: BackwardState, filtered: GaussianState, terms: SmootherTerms, propagation: Propagation
) -> list[Array]:
    """The means of one step back. XLA drops the work on the covariances, which alone need RTS."""
    given, failure = _step_back(later.given, filtered, terms, propagation, with_rts=False)
    return BackwardState(given, failure).means()


def _step_back(
    later: _Conditional,
    filtered: GaussianState,
    terms: SmootherTerms,
    propagation: Propagation,
    with_rts: bool = True,
) -> tuple[_Conditional, Int[Array, ""]]:
    transition, start = propagation.transition, filtered
    at_prediction = mbf_update(later.adjoint, terms)
    adjoint = mbf_predict(at_prediction, transition)
    if propagation.information is not None:
        signal = information_update(filtered, propagation.information)
        start = signal.posterior
        adjoint = mbf_information_update(adjoint, propagation.information, signal)

    def by_rts() -> tuple[Moments, Array]:
        rts = rts_step(start, transition, diagonal(later.moments.cov), at_prediction)
        moments = rts.apply(later.moments)
        return moments, rts.check(later.moments, moments)

    by_mbf, canceled = mbf_smooth(filtered, adjoint)
    moments, failure = by_mbf, no_failure()
    if with_rts:
        moments, failure = cond_if_any(canceled, by_rts, (moments, failure))
    if later.whitened is None:
        return _Conditional(moments, adjoint, None), failure
    # As in the filter, the square roots give the values and the covariances their derivatives.
    whitened = later.whitened.step_back(terms)
    moments = with_derivative_of(whitened.moments(filtered), moments)
    return _Conditional(moments, adjoint, whitened), no_failure()


def _terminal(filtered: GaussianState) -> BackwardState:
    if filtered.manifold != EUCLIDEAN:
        return _terminal(filtered.local())._replace(
            manifold=filtered.manifold, origin=filtered.mean
        )
    whitened = None if filtered.sqrt is None else WhitenedError.filtered(filtered.sqrt.factor)
    given = _Conditional(filtered.moments, MBFAdjoint.zeros_like(filtered.cov), whitened)
    if (part := filtered.diffuse) is None:
        return BackwardState(given, no_failure())
    means = jnp.vstack([part.columns.T, filtered.mean[None]])
    given = jax.vmap(
        lambda mean: given._replace(moments=Moments(mean, filtered.cov)), 0, _column_axes(given)
    )(means)
    return BackwardState(given, no_failure(), part)


def _column_axes(given: _Conditional) -> PyTree:
    """The axes for a `vmap` over means, which share their covariances."""
    leaves, structure = jax.tree.flatten(given)
    return jax.tree.unflatten(structure, [0, None] * (len(leaves) // 2))
