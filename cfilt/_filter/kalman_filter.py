"""The Gaussian filter: the Kalman filter (KF), the EKF, the UKF and the Kalman-Bucy filter.

They differ only in their propagator, and in how a measurement is linearized. An update rule then
conditions on that measurement. Gating and iteration are rules that wrap another.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.linalg import diagonal, matvec, symmetrize
from cfilt._base.status import UNKNOWN_BRANCH, failure_if
from cfilt._filter.measurement import Linearization, Measurement, MeasurementModel
from cfilt._filter.problem import Problem
from cfilt._filter.propagation import Propagation, Propagator
from cfilt._filter.scan import (
    Estimator,
    ForwardPass,
    InnovationRecord,
    Predicted,
    Smoothed,
    Updated,
)
from cfilt._filter.smoother import ForwardRecord, GaussianSmoother
from cfilt._gaussian import kalman
from cfilt._gaussian.diffuse import diffuse_innovation, diffuse_predict, diffuse_update
from cfilt._gaussian.information import information_update
from cfilt._gaussian.kalman import Innovation, LinearMeasurement, SmootherTerms, Update
from cfilt._gaussian.product import Product
from cfilt._gaussian.state import GaussianState, Moments, with_infinite_variances


class UpdateInput(NamedTuple):
    prior: GaussianState
    measurement: Measurement
    linearized: Linearization  # about the prior
    innovation: Innovation  # of `linearized.projected`
    is_diffuse: Bool[Array, " m"] | None = None  # its components of infinite variance

    def with_mask(self, mask: Bool[Array, " m"]) -> "UpdateInput":
        projected = self.linearized.projected._replace(mask=mask)
        return self._replace(linearized=self.linearized._replace(projected=projected))


class Gain(NamedTuple):
    """All that moves the mean in an update, for each group of components if there are groups."""

    H: Float[Array, "*groups m n"]
    mask: Bool[Array, "*groups m"]
    gain_t: Float[Array, "*groups m n"]
    L_inv: Float[Array, "*groups m m"]  # these two are as in an `Update`
    D: Float[Array, "*groups m"]
    # Is it all that other values need? One that is predicted exactly must also be checked.
    is_reusable: Bool[Array, ""]

    @staticmethod
    def of(measurement: LinearMeasurement, result: Update) -> "Gain":
        (H, _, _, mask), D = measurement, result.D
        return Gain(H, mask, result.gain_t, result.L_inv, D, (mask == (D > 0)).all())


class UpdateOutput(NamedTuple):
    update: Update
    used: Bool[Array, " m"]
    rejected: Bool[Array, " m"] | None = None
    rule_state: PyTree = None
    gain: Gain | None = None  # unless it depends on the values


class UpdateRule(abc.ABC):
    def initial_state(self) -> PyTree:
        """What the rule carries from one epoch to the next."""
        return None

    @abc.abstractmethod
    def update(self, given: UpdateInput, rule_state: PyTree) -> UpdateOutput: ...

    def reported(
        self, measurement: Measurement, innovation: InnovationRecord, expected: Float[Array, " m"]
    ) -> tuple[InnovationRecord, Float[Array, " m"]]:
        """The innovation and the predicted measurement, from those that Gaussian noise gives."""
        return innovation, expected


@dataclasses.dataclass(frozen=True)
class WrappingRule(UpdateRule):
    inner: UpdateRule

    def initial_state(self) -> PyTree:
        return self.inner.initial_state()

    def reported(
        self, measurement: Measurement, innovation: InnovationRecord, expected: Float[Array, " m"]
    ) -> tuple[InnovationRecord, Float[Array, " m"]]:
        return self.inner.reported(measurement, innovation, expected)


class KalmanUpdate(UpdateRule):
    def update(self, given: UpdateInput, rule_state: None) -> UpdateOutput:
        prior, measurement = given.prior, given.linearized.projected
        if prior.diffuse is None:
            result = kalman.update(prior, measurement, given.innovation)
        else:
            result = diffuse_update(prior, measurement)
        return UpdateOutput(result, measurement.mask, gain=Gain.of(measurement, result))


def _innovation(
    prior: GaussianState, measurement: LinearMeasurement
) -> tuple[Innovation, Bool[Array, " m"] | None]:
    if prior.diffuse is None:
        return kalman.innovation_of(prior, measurement), None
    return diffuse_innovation(prior, measurement)


class FilterState(NamedTuple):
    gaussian: GaussianState
    rule_state: PyTree


@dataclasses.dataclass(frozen=True)
class GaussianFilter(Estimator[FilterState, FilterState]):
    problem: Problem
    propagator: Propagator
    measurements: MeasurementModel
    rule: UpdateRule

    @property
    def intervals(self) -> PyTree:
        return self.propagator.intervals

    def initial_state(self) -> FilterState:
        return FilterState(self.problem.prior(), self.rule.initial_state())

    def predict(self, state: FilterState, interval: PyTree) -> tuple[FilterState, Predicted]:
        propagation = self.propagator.propagate(interval, state.gaussian.moments)
        return self.predict_with(state, propagation)

    def predict_with(
        self, state: FilterState, propagation: Propagation
    ) -> tuple[FilterState, Predicted]:
        start, log_density = state.gaussian, jnp.zeros((), self.problem.dtype)
        if propagation.information is not None:
            start, _, _, log_density = information_update(start, propagation.information)
        prior = kalman.predict(start, propagation.transition, propagation.Q_factor)
        if prior.diffuse is not None:
            prior = prior._replace(diffuse=diffuse_predict(prior.diffuse, propagation.transition))
        stored = ForwardRecord(state.gaussian, propagation if self.propagator.is_costly else None)
        failure = propagation.failure
        if self.problem.is_single_precision and prior.diffuse is None:
            failure = jnp.maximum(
                failure, kalman.check_predicted_mean(prior, propagation.transition)
            )
        if isinstance(prior.manifold, Product) and self.problem.method._uses_sigma_points:
            spread = self.problem.method._spread(self.problem.layout.n_states)
            wraps = prior.manifold.wraps(*lax.stop_gradient(prior.moments), spread)
            failure = jnp.maximum(failure, failure_if(wraps, UNKNOWN_BRANCH))
        predicted = Predicted(log_density, failure, stored, propagation.transition)
        return state._replace(gaussian=prior), predicted

    def update(self, prior: FilterState, measurement: Measurement) -> tuple[FilterState, Updated]:
        gaussian = prior.gaussian
        around = gaussian.marginal()[0] if gaussian.diffuse else gaussian.moments
        state, updated = self.update_about(prior, measurement, around)
        if self.problem.data.reports_gain:
            gain = self._gain(prior, measurement, around)
            updated = updated._replace(innovation=updated.innovation._replace(gain=gain))
        return state, updated

    def _gain(
        self, prior: FilterState, measurement: Measurement, around: Moments
    ) -> Float[Array, "n m"]:
        """The derivative of the mean in the measurement, which every update rule has."""

        def mean_for(change: Float[Array, " m"]) -> Float[Array, " n"]:
            moved = measurement._replace(y=measurement.y + change)
            if (projection := measurement.projection) is not None:
                moved = moved._replace(projection=projection._replace(y=projection.y + change))
            after = self.update_about(prior, moved, around)[0].gaussian
            mean = after.manifold.coordinates(after.marginal()[0].mean, prior.gaussian.mean)
            return mean[: self.problem.layout.n_states]

        return jax.jacfwd(mean_for)(jnp.zeros_like(measurement.y))

    def update_about(
        self, prior: FilterState, measurement: Measurement, around: Moments
    ) -> tuple[FilterState, Updated]:
        gaussian = prior.gaussian
        raw, projected, intercept, unfit = linearized = measurement.linearize(gaussian, around)
        innovation, is_diffuse = _innovation(gaussian, projected)
        given = UpdateInput(gaussian, measurement, linearized, innovation, is_diffuse)
        result, used, rejected, rule_state, gain = self.rule.update(given, prior.rule_state)

        predicted = gaussian.manifold.coordinates(around.mean, gaussian.mean)
        failure = result.failure if unfit is None else jnp.maximum(result.failure, unfit)
        if self.problem.is_single_precision:
            variances = diagonal(around.cov) if gaussian.diffuse else kalman.variances_of(gaussian)
            is_counted = ~jnp.isnan(result.standardized) if result.sites is None else used
            counted = projected._replace(mask=is_counted)
            constant = abs(intercept) + (
                0 if measurement.offset is None else abs(measurement.offset)
            )
            sizes = kalman.check_measured_mean(
                counted, innovation.S, constant, predicted, variances
            )
            failure = jnp.maximum(failure, sizes)

        # Users see the innovation of the measurement as it was recorded.
        if raw is not projected:
            innovation, is_diffuse = _innovation(gaussian, raw)
        S = symmetrize(innovation.S)
        if is_diffuse is not None:
            S = with_infinite_variances(S, is_diffuse)
        # Where `H` does not depend on the state, the smoother builds it again to save memory.
        terms = result.smoother_terms
        if terms is not None and gaussian.sqrt is None and measurement.h is None:
            terms = terms._replace(H=None)  # type: ignore[arg-type]
        record = InnovationRecord(innovation.residual, S, result.standardized, rejected)
        expected = matvec(raw.H, predicted) + intercept
        return FilterState(result.posterior, rule_state), Updated(
            result.log_density,
            failure,
            *self.rule.reported(measurement, record, expected),
            used=used,
            for_smoother=terms,
            gain=gain,
            prior_variances=kalman.variances_of(gaussian),
            sites=result.sites,
        )

    def posterior(self, state: FilterState) -> GaussianState:
        return state.gaussian

    def smoother(self, stored: tuple[ForwardRecord, SmootherTerms]) -> GaussianSmoother:
        return GaussianSmoother(self.problem, self.propagator, self.measurements, stored)

    def smooth(
        self,
        forward: ForwardPass[FilterState],
        stored: tuple[ForwardRecord, SmootherTerms],
        epochs: Int[Array, " rows"],
        horizons: Int[Array, " rows"] | None,
    ) -> Smoothed:
        smoother, last = self.smoother(stored), forward.last.gaussian
        if horizons is None:
            return self.problem.timeline.at_rows(smoother.fixed_interval(last), epochs)
        return smoother.fixed_lag(last, epochs, horizons)
