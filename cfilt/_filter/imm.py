"""The interacting multiple model (IMM) filter and smoother, for a bank whose mode switches.

See Blom and Bar-Shalom, "The interacting multiple model algorithm for systems with Markovian
switching coefficients". The modes are mixed once for the whole time since the last update that used
a measurement. Every epoch predicts anew from that update, so a query, an input or a missing sample
in between changes no later result. Likewise, each epoch is smoothed in one step from the next
update.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.control_flow import remat
from cfilt._base.linalg import deviations, diagonal
from cfilt._base.pytrees import tree_where
from cfilt._base.status import no_failure
from cfilt._filter.fixed_lag import smooth_windows
from cfilt._filter.kalman_filter import GaussianFilter
from cfilt._filter.measurement import Measurement
from cfilt._filter.mmae import (
    MEMBERS,
    CoupledMember,
    CoupledState,
    MemberPrior,
    all_gather,
    own_slice,
)
from cfilt._filter.propagation import Propagation
from cfilt._filter.scan import ForwardPass, Predicted, Smoothed, Updated
from cfilt._gaussian.information import information_update
from cfilt._gaussian.kalman import check_variances, magnitudes_after_update
from cfilt._gaussian.manifold import Point
from cfilt._gaussian.mixture import (
    Weights,
    chain_of,
    moment_match,
    normalized_columns,
    smooth_mixture_components,
)
from cfilt._gaussian.smoother import rts_step
from cfilt._gaussian.state import (
    GaussianState,
    Moments,
    Transition,
    compose,
    identity_transition,
    leading,
    predict_moments,
    with_charts,
)
from cfilt._model.bank import Bank, switched_by
from cfilt._timeline.events import take

_SPLIT_MARGIN = 8  # the filtered variance overstates the terms by about this much


class Modes(NamedTuple):
    moments: Moments  # given this member's mode
    weights: Weights  # of all modes


class Elapsed(NamedTuple):
    """The time between an update and another epoch."""

    transition: Transition  # if this member's mode holds throughout
    length: Float[Array, ""]


class IMMState(NamedTuple):
    last_update: Modes
    since_update: Elapsed
    weights: Weights  # the latest


class IMMInterval(NamedTuple):
    """What the smoother needs of one interval."""

    start: Modes  # filtered
    propagation: Propagation
    length: Float[Array, ""]


class IMMUpdate(NamedTuple):
    """What the smoother needs of one update."""

    posterior: Moments
    is_informative: Bool[Array, ""]


class _SmootherState(NamedTuple):
    smoothed: Modes
    next_update: Modes  # smoothed
    until_update: Elapsed
    has_next_update: Bool[Array, ""]
    failure: Int[Array, ""]


class IMM(CoupledMember):
    filter: GaussianFilter

    def __init__(self, filter: GaussianFilter, probability: Float[Array, ""], bank: Bank):
        super().__init__(filter, probability)
        problem, dtype = filter.problem, filter.problem.dtype
        averages_angles = any(sensor.continuous and sensor.angles for sensor in problem.sensors)
        if problem.model.angles and (problem.layout.clones or averages_angles):
            raise ValueError(
                f"Bank: {switched_by(bank)} with states that are angles is not supported with "
                "memory, track=, or a continuous sensor of an angle, whose past values could not "
                "be mixed."
            )
        self.manifold, self.space = problem.manifold, problem.state_space
        self.lengths = (problem.timeline.intervals * (problem.clock.step or 1.0)).astype(dtype)
        step = problem.clock.step or 1.0
        self.chain = chain_of(bank.rates, bank.transitions, step, self.lengths.sum())

    def _no_time(self, x: Point) -> Elapsed:
        """At a state near `x`."""
        identity = identity_transition(self.problem.layout.size, x.dtype)
        return Elapsed(with_charts(identity, self.manifold, x, x), jnp.zeros((), x.dtype))

    @property
    def intervals(self) -> tuple[PyTree, Float[Array, " epochs"]]:
        return self.filter.intervals, self.lengths

    def initial_state(self) -> CoupledState[IMMState]:
        state, weights = self.filter.initial_state(), self.initial_weights()
        start = Modes(state.gaussian.moments, weights)
        return CoupledState(state, IMMState(start, self._no_time(state.gaussian.mean), weights))

    def predict(
        self, state: CoupledState[IMMState], interval: tuple[PyTree, Float[Array, ""]]
    ) -> tuple[MemberPrior[IMMState], Predicted]:
        (own_interval, length), (last_update, since, weights) = interval, state.coupling
        gaussian, total = state.filter.gaussian, since.length + length
        mixed, predicted_weights, _ = self._mix(last_update, total)
        start = predict_moments(mixed, since.transition)
        propagation = self.filter.propagator.propagate(own_interval, start)
        transition = propagation.transition.starting_at(start.mean)
        propagation = propagation._replace(transition=transition)
        since = Elapsed(compose(since.transition, transition), total)
        prior, predicted = self.filter.predict_with(
            state.filter._replace(gaussian=gaussian.with_moments(mixed)),
            propagation._replace(transition=since.transition, Q_factor=None),
        )
        coupling = IMMState(last_update, since, predicted_weights)
        stored = IMMInterval(Modes(gaussian.moments, weights), propagation, length)
        return (
            MemberPrior(prior, predicted.log_density, coupling),
            predicted._replace(for_smoother=stored),
        )

    def update(
        self, prior: MemberPrior[IMMState], measurement: Measurement
    ) -> tuple[CoupledState[IMMState], Updated]:
        last_update, since, weights = prior.coupling
        state, weights, updated = self.reweight(prior, weights, measurement)
        if self.problem.uses_sqrt_form:  # but the mixing has rounded the covariance itself
            (H, gain_t, *_), scales = updated.for_smoother, deviations(prior.filter.gaussian.cov)
            magnitudes = magnitudes_after_update(scales, H, gain_t)
            canceled = check_variances(diagonal(state.gaussian.cov), magnitudes)
            updated = updated._replace(failure=jnp.maximum(updated.failure, canceled))
        # Under `KalmanBucy` every interval is informative.
        is_informative = all_gather(updated.used).any() | self.problem.method._uses_kalman_bucy
        renewed = Modes(state.gaussian.moments, weights), self._no_time(state.gaussian.mean)
        last_update, since = tree_where(is_informative, renewed, (last_update, since))
        return (
            CoupledState(state, IMMState(last_update, since, weights)),
            updated._replace(for_smoother=IMMUpdate(state.gaussian.moments, is_informative)),
        )

    def _mix(self, modes: Modes, length: Float[Array, ""]) -> tuple[Moments, Weights, Weights]:
        """The mixing step, given that this member's mode holds `length` later.

        Returns the mixed moments, the predicted weights, and the joint weights of both modes.
        """
        factor, log = modes.weights
        joint = Weights(factor[:, None] * self.chain.transition_matrix(length), log[:, None])
        mixing, predicted = normalized_columns(joint, log)
        everyone = self._about(modes.moments, all_gather(modes.moments))
        mixed = moment_match(mixing[:, lax.axis_index(MEMBERS)], everyone)
        return self._on_manifold(modes.moments, mixed), predicted, joint

    def _about(self, own: Moments, others: Moments) -> Moments:
        """In the coordinates about this member's mean. Angles are unwrapped about it."""
        return others._replace(mean=self.space.coordinates(others.mean, own.mean))

    def _on_manifold(self, own: Moments, others: Moments) -> Moments:
        """The inverse of `_about`."""
        return others._replace(mean=self.space.point(others.mean, own.mean))

    def smooth(
        self,
        forward: ForwardPass,
        stored: tuple[IMMInterval, IMMUpdate],
        epochs: Int[Array, " rows"],
        horizons: Int[Array, " rows"] | None,
    ) -> Smoothed:
        intervals, updates = stored
        entries = intervals, updates.is_informative

        def terminal(last: Modes) -> _SmootherState:
            return _SmootherState(
                last, last, self._no_time(last.moments.mean), jnp.array(False), no_failure()
            )

        def result(state: _SmootherState) -> Smoothed:
            moments, weights = state.smoothed
            return Smoothed(leading(moments, self.problem.layout.n_states), state.failure, weights)

        if horizons is not None:
            filtered = Modes(updates.posterior, forward.records.modes.updated)
            return smooth_windows(
                terminal, self._step_back, result, filtered, entries, epochs, horizons
            )
        last = Modes(forward.last.filter.gaussian.moments, forward.last.coupling.weights)
        body = remat(lambda state, entry: (self._step_back(state, entry), result(state)))
        smoothed = lax.scan(body, terminal(last), entries, reverse=True)[1]
        return jax.tree.map(functools.partial(take, positions=epochs), smoothed)

    def _step_back(
        self, state: _SmootherState, entry: tuple[IMMInterval, Bool[Array, ""]]
    ) -> _SmootherState:
        """An RTS step in each later mode, whose result is then split over the earlier modes."""
        (start, (transition, _, information, _), length), is_informative = entry
        next_update, until = tree_where(
            is_informative,
            (state.smoothed, self._no_time(state.smoothed.moments.mean)),
            (state.next_update, state.until_update),
        )
        dense = transition._replace(A=transition.dense(), keep=None)
        until = Elapsed(compose(dense, until.transition), length + until.length)

        mixed, _, joint = self._mix(start, until.length)
        filtered = GaussianState(*mixed, manifold=self.manifold)
        if information is not None:
            filtered = information_update(filtered, information).posterior
        later = next_update.moments
        given_later_mode = rts_step(filtered, until.transition, diagonal(later.cov)).apply(later)
        own = start.moments
        components = self._about(own, all_gather(own))
        local = (
            m._replace(mean=self.manifold.coordinates(m.mean, own.mean))
            for m in (mixed, given_later_mode)
        )
        pairs, log_likelihoods = smooth_mixture_components(components, *local)
        pairs, log_likelihoods = all_gather((self._on_manifold(own, pairs), log_likelihoods))
        moments, weights = _sum_over_later_mode(
            self._about(own, pairs), log_likelihoods, joint, next_update.weights
        )
        smoothed = Modes(self._on_manifold(own, moments), weights)
        has_next_update = state.has_next_update | is_informative
        smoothed = tree_where(has_next_update, smoothed, start)
        # Splitting a mixture subtracts covariances, which cancels where the smoother gains much.
        variances = diagonal(smoothed.moments.cov), diagonal(start.moments.cov) / _SPLIT_MARGIN
        return _SmootherState(
            smoothed, next_update, until, has_next_update, check_variances(*variances)
        )


def _sum_over_later_mode(
    pairs: Moments, log_likelihoods: Float[Array, "later earlier"], prior: Weights, later: Weights
) -> Modes:
    """`pairs` are smoothed given both modes, and `prior` has their joint weights, transposed."""
    log = prior.log + log_likelihoods.T
    total = normalized_columns(Weights(prior.factor, log), jnp.diagonal(log))[1]
    scale = later.factor / jnp.where(total.factor > 0, total.factor, 1)
    joint = Weights(prior.factor.T * scale[:, None], log.T + (later.log - total.log)[:, None])
    mixing, weights = normalized_columns(joint, later.log)
    own = jax.tree.map(lambda part: part[:, lax.axis_index(MEMBERS)], pairs)
    return Modes(moment_match(own_slice(mixing.T), own), weights)
