"""The update rule for sensors with a `likelihood`. The others get the Kalman update.

The algebra is in `_gaussian/assumed_density.py`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from cfilt._base.linalg import diagonal, matmul, matvec, outer, pad_to
from cfilt._filter.kalman_filter import KalmanUpdate, UpdateInput, UpdateOutput, UpdateRule
from cfilt._filter.measurement import Measurement, SensorSwitch, by_sample
from cfilt._filter.problem import Problem
from cfilt._filter.scan import InnovationRecord
from cfilt._gaussian.assumed_density import Components, Matched, Site, Tilt, match_moments
from cfilt._gaussian.kalman import Update
from cfilt._gaussian.state import Moments
from cfilt._gaussian.tilted import Scalar, Tilted
from cfilt._model.likelihoods import AbstractLikelihood
from cfilt._model.model import require_proper
from cfilt._model.sensors import SensorCoefficients

T = TypeVar("T")


class LikelihoodSensor(NamedTuple):
    likelihood: AbstractLikelihood
    parameters: PyTree  # by component
    # In place of a missing value. Outside the support, an unused one would make a gradient NaN.
    stand_in: Float[Array, " m"]


class _Component(NamedTuple):
    """It has a likelihood of `z = h' x + known`, plus a Gaussian error of linearization."""

    parameters: PyTree
    y: Float[Array, "*m"]
    known: Float[Array, "*m"]
    R: Float[Array, "*m"]
    error_variance: Float[Array, "*m"]

    def tilted(self, likelihood: AbstractLikelihood, z: Scalar, variance: Scalar) -> Tilted:
        found = likelihood._tilted(
            self.parameters, self.y, z, variance + self.error_variance, self.R
        )
        return found.without(self.error_variance)


class Revision(NamedTuple):
    """What an earlier pass of the smoother has found for an epoch."""

    smoothed: Moments
    sites: Site


class LikelihoodUpdate(UpdateRule):
    """Given a `Revision` as its state, it refines those sites, and updates by them."""

    def __init__(self, problem: Problem):
        self.inner, self.problem = KalmanUpdate(), problem
        self.sensors, self.switch = likelihood_sensors(problem)

    def update(self, given: UpdateInput, rule_state: Revision | None) -> UpdateOutput:
        mask, measurement = given.linearized.projected.mask, given.measurement
        gaussian = None
        if given.prior.sqrt is not None:  # in any case that update restores the factor's shape
            is_gaussian = self.switch.is_other(measurement.source)
            gaussian = self.inner.update(given.with_mask(mask & is_gaussian), None).update

        def as_gaussian() -> Update:
            result = self.inner.update(given, None).update if gaussian is None else gaussian
            return result._replace(sites=Site(*[jnp.zeros_like(result.D)] * 3))

        matched = functools.partial(self._matched, given, gaussian, rule_state)
        return UpdateOutput(self._of_source(measurement, matched, as_gaussian), mask)

    def reported(
        self, measurement: Measurement, innovation: InnovationRecord, expected: Float[Array, " m"]
    ) -> tuple[InnovationRecord, Float[Array, " m"]]:
        def of(sensor: LikelihoodSensor) -> tuple[InnovationRecord, Array]:
            m, width, R = len(sensor.stand_in), len(expected), diagonal(measurement.R)
            is_additive = sensor.likelihood._is_additive
            z = jnp.zeros_like(expected) if is_additive else expected + _offset(measurement)
            arguments = z[:m], (diagonal(innovation.cov) - R)[:m], R[:m]
            found = jax.vmap(sensor.likelihood._predictive)(sensor.parameters, *arguments)
            mean, variance, slope = (pad_to(part, width) for part in found)
            cov = outer(slope, slope) * innovation.cov
            cov = jnp.where(np.eye(width, dtype=bool), variance[None, :], cov)
            residual = (innovation.residual if is_additive else measurement.y) - mean
            return innovation._replace(residual=residual, cov=cov), expected + (mean - z)

        return self._of_source(measurement, of, lambda: (innovation, expected))

    def _matched(
        self,
        given: UpdateInput,
        before: Update | None,
        revision: Revision | None,
        sensor: LikelihoodSensor,
    ) -> Update:
        """`before` is the Kalman update that has taken nothing, in the square-root form."""
        (H, _, _, mask), m = given.linearized.projected, len(sensor.stand_in)
        likelihood, width, H = sensor.likelihood, len(H), H[:m]

        def match(own: _Component, mean: Scalar, variance: Scalar) -> Matched:
            tilted = own.tilted(likelihood, mean + own.known, variance)
            arguments = (
                own.parameters,
                own.y,
                mean + own.known,
                variance + own.error_variance,
                own.R,
            )
            standardized = likelihood._standardized(*lax.stop_gradient(arguments))
            return Matched(tilted, standardized, Site.of(tilted, mean + own.known))

        def refine(own: _Component, site: Site, mean: Scalar, variance: Scalar) -> Site:
            return site.refined(
                mean + own.known, variance, functools.partial(own.tilted, likelihood)
            )

        def apply_site(own: tuple[Site, Scalar], mean: Scalar, variance: Scalar) -> Matched:
            site, known = own
            return Matched(site.tilted(mean + known, variance), jnp.zeros_like(mean), site)

        data = _components(given, sensor)
        tilt: Tilt = match
        components = Components(H, mask[:m], data)
        if revision is not None:
            (mean, cov), sites = revision.smoothed, jax.tree.map(lambda x: x[:m], revision.sites)
            means = matvec(H, given.prior.manifold.coordinates(mean, given.prior.mean))
            variances = jnp.maximum((matmul(H, cov) * H).sum(1), 0)
            sites = jax.vmap(refine)(data, sites, means, variances)
            tilt, components = apply_site, components._replace(data=(sites, data.known))
        prior = given.prior if before is None else before.posterior
        rotation = None if before is None else before.smoother_terms.rotation
        result = match_moments(prior, components, tilt, rotation, self.problem.layout.n_dynamic)
        return _widened(result, width)

    def _of_source(
        self,
        measurement: Measurement,
        function: Callable[[LikelihoodSensor], T],
        gaussian: Callable[[], T],
    ) -> T:
        branches = [functools.partial(function, sensor) for sensor in self.sensors]
        return self.switch(measurement.source, branches, gaussian)


def likelihood_sensors(problem: Problem) -> tuple[list[LikelihoodSensor], SensorSwitch]:
    sensors = [sensor for sensor in problem.sensors if sensor.likelihood is not None]
    return [_prepared(problem, sensor) for sensor in sensors], SensorSwitch(problem, sensors)


def _prepared(problem: Problem, sensor: SensorCoefficients) -> LikelihoodSensor:
    likelihood = sensor.likelihood
    assert likelihood is not None
    _check(problem, sensor, likelihood)
    values = lax.stop_gradient(problem.values(sensor))
    largest = jnp.where(jnp.isnan(values), -jnp.inf, values).max(0)
    stand_in = jnp.where(jnp.isfinite(largest), largest, 1)
    return LikelihoodSensor(
        likelihood, likelihood._by_component(sensor.size, problem.dtype), stand_in
    )


def _components(given: UpdateInput, sensor: LikelihoodSensor) -> _Component:
    (_, total_R, y, mask), measurement = given.linearized.projected, given.measurement
    m, R = len(sensor.stand_in), diagonal(measurement.R)
    is_used, error_variance = mask[:m], jnp.maximum(diagonal(total_R) - R, 0)[:m]
    if sensor.likelihood._is_additive:  # only `y - z` matters
        y, known = jnp.zeros_like(y[:m]), jnp.where(is_used, -y[:m], 0)
    else:
        y = jnp.where(is_used, measurement.y[:m], sensor.stand_in)
        known = (given.linearized.intercept + _offset(measurement))[:m]
    return _Component(sensor.parameters, y, known, jnp.where(is_used, R[:m], 1), error_variance)


def _offset(measurement: Measurement) -> Float[Array, " m"]:
    """Of a likelihood that is not additive, from whose values it has not been subtracted."""
    assert measurement.offset is not None
    return measurement.offset


def _widened(result: Update, width: int) -> Update:
    """Padded to the widest sensor."""

    def rows(part: Array) -> Array:
        return pad_to(part, width, *part.shape[1:])

    H, gain_t, S_inv, S_inv_residual, rotation = result.smoother_terms
    terms = result.smoother_terms._replace(
        H=rows(H),
        gain_t=rows(gain_t),
        S_inv=pad_to(S_inv, width, width),
        S_inv_residual=rows(S_inv_residual),
        rotation=rotation and rotation._replace(gain_t=rows(rotation.gain_t)),
    )
    return result._replace(
        gain_t=rows(result.gain_t),
        smoother_terms=terms,
        standardized=pad_to(result.standardized, width, fill=jnp.nan),
        L_inv=pad_to(result.L_inv, width, width),
        D=rows(result.D),
        sites=jax.tree.map(rows, result.sites),
    )


def _check(problem: Problem, sensor: SensorCoefficients, likelihood: AbstractLikelihood) -> None:
    owner, kind, checks = f"sensor {sensor.name!r}", type(likelihood).__name__, problem.checks
    require_proper(problem.model.prior, f"the likelihood {kind} of {owner}")
    if problem.outlier_directions(sensor) is not None:
        raise ValueError(
            f"{owner}: the likelihood {kind} is not supported with anomaly_directions, which mix "
            "its components. Use an anomalous mask."
        )
    values = problem.values(sensor)
    if (anomalous := problem.outlier_mask(sensor)) is not None:
        values = jnp.where(anomalous, jnp.nan, values)
    likelihood._check_samples(checks, values, owner)
    if likelihood._needs_scale:
        R = by_sample(problem, sensor, sensor.R).reshape(-1, sensor.size, sensor.size)
        added = problem.variances(sensor)
        scales = jax.vmap(diagonal)(R) + (0 if added is None else added)
        checks.fail_if(
            lambda xp, scales, values: (scales <= 0) & ~xp.isnan(values),
            scales,
            values,
            message=f"{owner}: R, with any variance, must be positive for sample {{index}}, since "
            f"it is the squared scale of {kind}.",
        )
