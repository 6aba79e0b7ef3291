"""The update by a wide sensor, a few components at a time (sequential processing).

Components with independent noise can be taken one group after another. That costs `m n**2` for `m`
components, where the plain update costs `m**3`. Correlated noise is decorrelated first. Each group
gets the plain update, so both forms keep their accuracy, their checks and their derivatives.

See Bierman, "Factorization Methods for Discrete Sequential Estimation", and Koopman and Durbin,
"Fast filtering and smoothing for multivariate state space models".
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import cond_if_any, has_derivative
from cfilt._base.linalg import any_of, diagonal, dynamic_index, ldl, matmul, pad_to
from cfilt._base.native_loop import native_scan
from cfilt._filter.kalman_filter import Gain, UpdateInput, UpdateOutput, UpdateRule
from cfilt._filter.measurement import MeasurementModel, measurements_of
from cfilt._gaussian import kalman
from cfilt._gaussian.diffuse import diffuse_update
from cfilt._gaussian.kalman import LinearMeasurement, Update
from cfilt._gaussian.state import GaussianState
from cfilt._timeline.events import EventSource

_SMALLEST_GROUP = 4  # otherwise a group has as many components as the state
_FEWEST_GROUPS = 4
NARROWEST = _FEWEST_GROUPS * _SMALLEST_GROUP


class _Decorrelation(NamedTuple):
    """For a constant `H` and `R`: `L_inv y` has independent noise, of the variances `D`."""

    L_inv: Float[Array, "*sources m m"]
    D: Float[Array, "*sources m"]
    H: Float[Array, "*sources m n"]  # of `L_inv y`
    takes_any_mask: Bool[Array, "*sources"]
    is_exact: Bool[Array, "*sources"]

    @staticmethod
    def of(
        H: Float[Array, "m n"], R: Float[Array, "m m"], size: Int[Array, ""]
    ) -> "_Decorrelation":
        """`R` is padded with zeros beyond its `size`."""
        L_inv, D, _ = ldl(R)
        is_fixed = ~has_derivative(R)
        is_diagonal = ~any_of(L_inv != jnp.eye(len(R), dtype=R.dtype))
        # The factors of a singular `R` have no derivative.
        is_exact = is_fixed | ((D > 0).sum() == size)
        return _Decorrelation(L_inv, D, matmul(L_inv, H), is_diagonal & is_fixed, is_exact)

    def holds(self, mask: Bool[Array, " m"]) -> Bool[Array, ""]:
        """Each component is freed of those before it, so they must be there."""
        return self.is_exact & (self.takes_any_mask | ~any_of(mask[1:] & ~mask[:-1]))


@dataclasses.dataclass(frozen=True)
class SequentialUpdate(UpdateRule):
    """It leaves nothing for a smoother."""

    group: int  # the number of components in each
    decorrelations: _Decorrelation | None  # by source, unless every `R` is known to be diagonal

    def update(self, given: UpdateInput, rule_state: None) -> UpdateOutput:
        prior, measurement = given.prior, given.linearized.projected
        H, R, y, mask = measurement
        if (own := self.decorrelations) is None:
            result, gain = self._by_groups(prior, H, diagonal(R), y, mask)
            return UpdateOutput(result, mask, gain=gain)

        if own.D.ndim > 1:
            own = jax.tree.map(lambda each: dynamic_index(each, given.measurement.source), own)
        assert given.measurement.decorrelated is not None
        result, gain = self._by_groups(prior, own.H, own.D, given.measurement.decorrelated, mask)
        holds = own.holds(mask)
        result = cond_if_any(~holds, lambda: _without_gain(_update(prior, measurement)), result)
        return UpdateOutput(result, mask, gain=gain._replace(is_reusable=gain.is_reusable & holds))

    def _by_groups(
        self,
        prior: GaussianState,
        H: Float[Array, "m n"],
        variances: Float[Array, " m"],
        y: Float[Array, " m"],
        mask: Bool[Array, " m"],
    ) -> tuple[Update, Gain]:
        count = math.ceil(len(y) / self.group)

        def grouped(part: Array) -> Array:
            padded = pad_to(part, count * self.group, *part.shape[1:])
            return padded.reshape(count, self.group, *part.shape[1:])

        def take(state: GaussianState, group: tuple[Array, ...]) -> tuple[GaussianState, tuple]:
            H, variances, y, mask = group
            measurement = LinearMeasurement(H, jnp.diag(variances), y, mask)
            done = _update(state, measurement)
            scores = done.standardized, done.log_density, done.failure
            return done.posterior, (scores, Gain.of(measurement, done))

        groups = tuple(map(grouped, (H, variances, y, mask)))
        if prior.sqrt is None:
            posterior, each = native_scan(take, prior, groups)
        else:  # the predicted factor has another shape than an updated one
            state, first = take(prior, tuple(part[0] for part in groups))
            posterior, rest = native_scan(take, state, tuple(part[1:] for part in groups))
            each = jax.tree.map(lambda x, others: jnp.concatenate([x[None], others]), first, rest)
        (standardized, log_densities, failures), gain = each
        scores = standardized.reshape(-1)[: len(y)], log_densities.sum(), failures.max()
        result = Update(posterior, None, None, *scores, None, None)  # type: ignore[arg-type]
        return result, gain._replace(is_reusable=gain.is_reusable.all())


def sequential_if_faster(
    measurements: MeasurementModel,
) -> tuple[MeasurementModel, SequentialUpdate | None]:
    """The rule, if a sensor is wide enough for it, and the measurements with what it needs."""
    problem, data, timeline = measurements.problem, measurements.data, measurements.problem.timeline
    group = max(problem.layout.size, _SMALLEST_GROUP)
    adds_to_R = measurements.h is not None and problem.method._uses_sigma_points
    if problem.width < _FEWEST_GROUPS * group or adds_to_R or data.projection is not None:
        return measurements, None
    if all(sensor.R.is_diagonal for sensor in problem.sensors):
        return measurements, SequentialUpdate(group, None)
    H, R = measurements.H_by_source, measurements.R_by_source
    varies = measurements.h is not None or data.weight is not None or problem.layout.clones
    if H is None or R is None or varies or data.variance is not None:
        return measurements, None

    sizes = {measurements_of(sensor): sensor.size for sensor in problem.sensors}
    if R.ndim == 2:
        table = _Decorrelation.of(H, R, jnp.int32(problem.width))
    else:
        padded = jnp.array([sizes.get(source, 0) for source in timeline.sizes])
        table = jax.vmap(_Decorrelation.of)(H, R, padded)

    def decorrelated(source: EventSource) -> Float[Array, "samples m"]:
        """All at once, as one large product."""
        L_inv = table.L_inv if R.ndim == 2 else table.L_inv[timeline.number(source)]
        return matmul(timeline.select(source, used), L_inv.T)

    used = jnp.where(jax.vmap(measurements.mask)(data), data.y, 0)
    blank = jnp.zeros(problem.width, problem.dtype)
    values = timeline.interleave({source: decorrelated(source) for source in sizes}, blank)
    measurements = dataclasses.replace(measurements, data=data._replace(decorrelated=values))
    return measurements, SequentialUpdate(group, table)


def _update(prior: GaussianState, measurement: LinearMeasurement) -> Update:
    if prior.diffuse is not None:
        return diffuse_update(prior, measurement)
    return kalman.update(prior, measurement, kalman.innovation_of(prior, measurement))


def _without_gain(result: Update) -> Update:
    return result._replace(gain_t=None, smoother_terms=None, L_inv=None, D=None)  # type: ignore[arg-type]
