"""What `filter` and `smooth` return."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.linalg import diagonal, diagonals, matmul
from cfilt._base.pytrees import allowing_nans, replace
from cfilt._base.status import TOO_LARGE, Status, failure_if, unless_not_finite
from cfilt._base.times import Times
from cfilt._gaussian.least_squares import OpenDirections
from cfilt._gaussian.product import Product
from cfilt._gaussian.state import Moments
from cfilt._model.augment import noise_outputs
from cfilt._model.bank import as_grid
from cfilt._model.coefficients import Coefficient
from cfilt._model.coerce import AnyArray
from cfilt._model.dynamics import DynamicsCoefficients
from cfilt._model.kernels import Kernel
from cfilt._model.model import (
    Model,
    linear_part,
    sensor_coefficients,
    shared_noise_coefficients,
    state_size,
)
from cfilt._model.tables import write_table
from cfilt._model.types import ArrayLike, TimesAsGiven

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")


class Innovations(eqx.Module):
    """How one sensor's measurements differed from the filter's predictions, a row per sample.

    The sensor has `m` components. Outliers are called anomalies here.

    Attributes:
        residual: The measurement minus its prediction, of shape (samples, m); NaN where missing.
        cov: The predicted covariance of the residual, of shape (samples, m, m). It is None where
            an `Ensemble` takes more than 256 independent components.
        variances: The diagonal of that covariance, of shape (samples, m).
        standardized: The whitened residual, of shape (samples, m): each component less what those
            before it explain, in standard deviations. It is NaN where one was not used, or added
            nothing. docs/likelihoods.md says what it is for a sensor with a likelihood.
        rejected: The components that were present, but left out as outliers, of shape (samples, m).
        anomaly: The estimate of the outlier `f`, of shape (samples, r): one entry per column of
            `anomaly_directions`, or else one per component, zero unless it was rejected. It is NaN
            where missing values leave it undetermined, and None for a sensor with no mask,
            directions or gate.
        anomaly_cov: The covariance of that estimate's error, of shape (samples, r, r).
        log_likelihood: With `likelihood_terms=True`, the log-density of each sample given those
            before it, of shape (samples,). It is zero for one that is missing.
        gain: With `gain=True`, the Kalman gain, of shape (samples, n, m). It is the derivative of
            the filtered mean in the sample, so a component that was not used has a zero column.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0, 1, 2], [1, 2, 3])})
        >>> print(estimate.innovations["y"].residual[:, 0].round(2))
        [1.  1.5 1.6]

    References:
        Kailath, "An innovations approach to least-squares estimation, part I".
    """

    residual: Float[Array, "samples m"]
    cov: Float[Array, "samples m m"]
    standardized: Float[Array, "samples m"]
    rejected: Bool[Array, "samples m"]
    anomaly: Float[Array, "samples r"] | None
    anomaly_cov: Float[Array, "samples r r"] | None
    log_likelihood: Float[Array, " samples"] | None = None
    gain: Float[Array, "samples n m"] | None = None
    _variances: Float[Array, "samples m"] | None = None

    @property
    def variances(self) -> Float[Array, "samples m"]:
        """The predicted variance of each component of the residual."""
        return variances_of_result(self)

    @property
    def nis(self) -> Float[Array, " samples"]:
        """The normalized innovation squared (NIS), or squared Mahalanobis distance.

        It counts the components that were used, and is NaN if none was. Under a correct model it
        is chi-square, with a degree of freedom per component.
        """
        used = ~jnp.isnan(self.standardized)
        squares = (jnp.where(used, self.standardized, 0) ** 2).sum(-1)
        with allowing_nans():
            return jnp.where(used.any(-1), squares, jnp.nan)


class Tracked(eqx.Module):
    """The running estimate of each `x(tau)` in `track=`. It is NaN in the rows before `tau`.

    Attributes:
        mean: The estimate of `x(tau)` from the measurements up to each row, of shape
            (rows, instants, n).
        cov: The covariance of its error, of shape (rows, instants, n, n).
        cross_cov: The covariance of the errors in `x(t)`, by rows, and in `x(tau)`, by columns, of
            the same shape.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0, 1, 2], [1, 2, 3])}, track=[0])
        >>> print(estimate.tracked.mean[:, 0, 0].round(2))
        [0.5  0.8  0.92]

    References:
        Anderson and Moore, "Optimal Filtering", chapter 7, on fixed-point smoothing.
    """

    _times: Times
    mean: Float[Array, "rows instants n"]
    cov: Float[Array, "rows instants n n"]
    cross_cov: Float[Array, "rows instants n n"]

    @property
    def times(self) -> TimesAsGiven:
        """Each `tau`, in the order given."""
        return self._times.as_given()


class Noise(eqx.Module):
    """The estimate of a colored noise at each row. Its white part has no value to estimate.

    Attributes:
        mean: The estimate, of shape (rows, m).
        cov: The covariance of its error, of shape (rows, m, m).

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=cfilt.colored.Exponential(1, rate=2))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0], [1])}, noise=True)
        >>> print(estimate.noise.sensors["y"].mean.round(2))
        [[0.5]]

    References:
        The manual's page "Colored noise", docs/colored.md.
    """

    mean: Float[Array, "rows m"]
    cov: Float[Array, "rows m m"]


class Noises(eqx.Module):
    """The colored noises of a model.

    Attributes:
        process: The noise `w` that `Q` describes.
        sensors: The noise that `R` describes, by sensor name.
        shared: Each of the model's shared noises.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=cfilt.colored.Exponential(1, rate=2))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0], [1])}, noise=True)
        >>> list(estimate.noise.sensors), estimate.noise.process.mean.shape
        (['y'], (1, 1))

    References:
        The manual's page "Colored noise", docs/colored.md.
    """

    process: Noise
    sensors: dict[str, Noise]
    shared: tuple[Noise, ...]


class Particles(eqx.Module):
    """The weighted particles of a `Particle` filter, or the members of an `Ensemble`, at each row.

    Attributes:
        states: Of shape (rows, count, n).
        weights: Of shape (rows, count). Those of each row sum to one.
        modes: For a `Bank` that switches, the member that each particle is in, of shape
            (rows, count). Otherwise None.

    Examples:
        The probability that the state is positive.

        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0], [1.2])}
        >>> method = cfilt.Particle(jax.random.key(0), 10_000)
        >>> particles = cfilt.filter(model, data, method=method, particles=True).particles
        >>> print((particles.weights * (particles.states[:, :, 0] > 0)).sum().round(1))
        0.8

    References:
        The manual's page "Particles and ensembles", docs/particles.md.
    """

    states: Float[Array, "rows count n"]
    weights: Float[Array, "rows count"]
    modes: Int[Array, "rows count"] | None = None


class Population(NamedTuple):
    """The fields of an `Estimate` that only a filter of samples has."""

    effective_size: Float[Array, "*rows"] | None
    particles: Particles | None


class SensorNoise(NamedTuple):
    """The estimate of all the colored noise in one sensor."""

    mean: Float[Array, "*rows m"]
    cov: Float[Array, "*rows m m"]
    cross_cov: Float[Array, "*rows n m"]  # of the errors in `x` and in the noise


class Joint(NamedTuple):
    """What a predicted measurement depends on, and `mean` and `cov` do not show."""

    moments: Moments | None  # under a diffuse prior, without the undetermined directions
    undetermined: OpenDirections | None
    noises: dict[str, SensorNoise]


class Estimate(eqx.Module):
    """The state over time. For a `Bank`, these are the moments of the mixture of its members.

    Attributes:
        mean: The estimate at each of `times`, of shape (rows, n). On a manifold each row is a
            point, which may have more components.
        cov: The covariance of its error, of shape (rows, n, n). On a manifold that error is
            `minus(x, mean)`. It is None where an `Ensemble` has more than 256 states, and needs no
            matrix of them.
        variances: The diagonal of that covariance, of shape (rows, n).
        log_likelihood: The log-density of all the data, with all constants, a scalar.
        innovations: The filter's `Innovations`, by sensor name.
        tracked: The `Tracked` past states, if `track=` named any.
        status: Whether the call succeeded. If it did not, the numbers here are NaN.
        probabilities: For a `Bank`, the probability of each member given the measurements that
            each row uses, of shape (rows, models).
        members: For a `Bank`, the estimate given each member. Its arrays have a leading axis over
            the members, as from `vmap`.
        noise: The estimates of the colored `Noises`, if `noise=True` asked for them.
        effective_size: With `Particle`, the effective sample size (ESS), of shape (rows,). Copies
            that no noise has separated count as one.
        particles: The weighted `Particles`, if `particles=True` asked for them.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0, 1, 2], [1, 2, 3])})
        >>> print(estimate.times, estimate.cov[:, 0, 0].round(2))
        [0 1 2] [0.5  0.6  0.62]

    References:
        The manual's page "Filtering and smoothing", docs/filtering.md.
    """

    _times: Times
    mean: Float[Array, "rows n"]
    cov: Float[Array, "rows n n"]
    log_likelihood: Float[Array, ""]
    innovations: dict[str, Innovations]
    tracked: Tracked | None
    status: Status
    probabilities: Float[Array, "rows models"] | None = None
    members: "Estimate | None" = None
    noise: Noises | None = None
    _names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _manifold: Product | None = eqx.field(static=True, default=None)
    _joint: Joint | None = None
    _t0: Times | None = None  # for dates, from which a function's `t` counts
    effective_size: Float[Array, " rows"] | None = None
    particles: Particles | None = None
    _variances: Float[Array, "rows n"] | None = None

    @property
    def variances(self) -> Float[Array, "rows n"]:
        """The variance of each component of the error."""
        return variances_of_result(self)

    @property
    def times(self) -> TimesAsGiven:
        """The time of each row, in the kind that the timestamps or `at` were given in."""
        return self._times.as_given()

    def to_pandas(self, names: Sequence[str] | None = None) -> "pandas.DataFrame":
        """A DataFrame by time: each state, then each `<name>_std`, then a bank's `probability_<k>`.

        Args:
            names: One for each state; by default those of the dynamics, or "x0", "x1" and so on.

        Returns:
            A table with one row for each of `times`. On a manifold, the deviations are those of
                the stored components, to first order.

        Raises:
            ValueError: If the estimate is traced or batched, or `names` has the wrong length.
        """
        names = self._names if names is None else names
        return write_table(self.times, self.mean, stored_variances(self), self.probabilities, names)

    def average(
        self, values: ArrayLike | Mapping[str, ArrayLike]
    ) -> Float[Array, "rows ..."] | dict[str, Float[Array, "rows ..."]]:
        """The posterior mean, at each row, of something that has one value per member of a bank.

        Args:
            values: An array with the members on its leading axis, or a dict of such arrays: the
                grid of `Bank.from_grid`, for one.

        Returns:
            The same structure, with a leading axis over the rows in place of the members.

        Raises:
            ValueError: If this is not the estimate of a `Bank`, or the leading axis is wrong.
        """
        if (probabilities := self.probabilities) is None:
            raise ValueError("average needs the estimate of a Bank, but this is one model's.")
        arrays, count = as_grid(values, "average: values")
        if count != probabilities.shape[-1]:
            raise ValueError(
                f"average: values has {count} entries, for {probabilities.shape[-1]} members."
            )
        return jax.tree.map(
            lambda x: jnp.tensordot(probabilities, x, 1, precision="highest"), arrays
        )


def variances_of_result(result: Any) -> Float[Array, "... n"]:
    """It has a `cov`, or else `_variances`."""
    return result._variances if result.cov is None else result.cov.diagonal(0, -2, -1)


def with_variances_apart(result: T) -> T:
    """For a result that was made with only the diagonal as its `cov`."""
    return replace(result, cov=None, _variances=result.cov)  # type: ignore[attr-defined]


def stored_variances(estimate: Estimate) -> Float[Array, "rows point"]:
    """The variances of the components of `mean`, as they are stored."""
    if estimate._manifold is None or estimate.mean.ndim != 2:
        return estimate.variances
    return _stored_variances(estimate._manifold, estimate.mean, estimate.cov)


@jax.jit
def _stored_variances(manifold: Product, means: Array, covs: Array) -> Float[Array, "rows point"]:
    return diagonals(jax.vmap(manifold.stored_cov)(means, covs))


def checked_for_overflow(estimate: Estimate, model: Model) -> Estimate:
    """The estimate, as a failure if it is not finite. A diffuse variance may be infinite."""
    results = estimate.mean, estimate.log_likelihood
    # The variances bound the other entries.
    variances = estimate._variances if estimate.cov is None else jax.vmap(diagonal)(estimate.cov)
    if any(model.prior.diffuse):
        status = unless_not_finite(estimate.status, results, variances)
    else:
        status = unless_not_finite(estimate.status, (results, variances))
    if (manifold := model._manifold) is not None and manifold.body != manifold:
        assert status._warned is not None
        lost = jax.vmap(manifold.cancels)(estimate.mean, estimate.cov).any()
        status = replace(status, _warned=jnp.maximum(status._warned, failure_if(lost, TOO_LARGE)))
    return dataclasses.replace(estimate, status=status)


def without_padding(estimate: Estimate, rows: int, samples: Mapping[str, int]) -> Estimate:
    """The leading `rows`, and the innovations of each sensor's leading `samples`."""
    own = [len(estimate.innovations[name].residual) == count for name, count in samples.items()]
    if len(estimate.mean) == rows and all(own):
        return estimate
    if [device.platform for device in estimate.mean.devices()] != ["cpu"]:
        with allowing_nans():
            return _leading(estimate, rows, samples)
    # JAX would compile a slice for each new length. NumPy's views share the memory.
    device = estimate.mean.sharding if estimate.mean.committed else None
    views = _leading(jax.tree.map(np.asarray, replace(estimate, status=None)), rows, samples)
    return replace(jax.device_put(views, device, may_alias=True), status=estimate.status)


def _leading(estimate: Estimate, rows: int, samples: Mapping[str, int], axis: int = 0) -> Estimate:
    def first(tree: T, count: int) -> T:
        return jax.tree.map(lambda array: array[(*[slice(None)] * axis, slice(count))], tree)

    tracked, members = estimate.tracked, estimate.members
    if tracked is not None:
        parts = {name: getattr(tracked, name) for name in ("mean", "cov", "cross_cov")}
        tracked = replace(tracked, **first(parts, rows))
    by_row = (
        "_times",
        "mean",
        "cov",
        "probabilities",
        "noise",
        "_joint",
        "_variances",
        *Population._fields,
    )
    return replace(
        estimate,
        **first({name: getattr(estimate, name) for name in by_row}, rows),
        innovations={k: first(own, samples.get(k, 0)) for k, own in estimate.innovations.items()},
        tracked=tracked,
        members=None if members is None else _leading(members, rows, samples, axis=1),
    )


def drop_shaping_states(estimate: Estimate, model: Model, *, noise: bool = False) -> Estimate:
    """Leave only the user's states, and with `noise` read the colored noises off the others."""
    if estimate.cov is None:  # such a model has no colored noise
        if noise:
            raise ValueError("noise=True is not supported with an Ensemble of so many states.")
        return dataclasses.replace(estimate, _names=model.dynamics.names)
    n, tracked, members = state_size(model), estimate.tracked, estimate.members
    point_size = n + estimate.mean.shape[-1] - estimate.cov.shape[-1]
    if tracked is not None:
        tracked = dataclasses.replace(
            tracked,
            mean=tracked.mean[..., :point_size],
            cov=tracked.cov[..., :n, :n],
            cross_cov=tracked.cross_cov[..., :n, :n],
        )
    joint = None if members is not None else _without_shaping_states(estimate, model)
    innovations = {
        name: own if own.gain is None else replace(own, gain=own.gain[..., :n, :])
        for name, own in estimate.innovations.items()
    }
    return dataclasses.replace(
        estimate,
        innovations=innovations,
        _joint=joint,
        mean=estimate.mean[..., :point_size],
        cov=estimate.cov[..., :n, :n],
        tracked=tracked,
        members=None if members is None else drop_shaping_states(members, model, noise=noise),
        noise=_noises(estimate, linear_part(model)) if noise else None,
        _names=model.dynamics.names,
        _manifold=model._manifold,
    )


def has_colored_noise(model: Model, name: str) -> bool:
    return isinstance(model.sensors[name].R, Kernel) or any(name in s.sensors for s in model.shared)


def _without_shaping_states(estimate: Estimate, model: Model) -> Joint | None:
    n, joint = state_size(model), estimate._joint or Joint(None, None, {})
    if estimate.cov.shape[-1] == n:
        return estimate._joint
    linear, (mean, cov) = linear_part(model), joint.moments or (estimate.mean, estimate.cov)
    outputs, noises, dtype = noise_outputs(linear), {}, mean.dtype
    for sensor in (s for s in sensor_coefficients(linear) if has_colored_noise(linear, s.name)):
        C = jnp.asarray(outputs.get(sensor.R.name, np.zeros((sensor.size, cov.shape[-1]))), dtype)
        for source in (s for s in shared_noise_coefficients(linear) if sensor.name in s.sensors):
            D = source.sensors[sensor.name].at(None, dtype)
            C += matmul(D, jnp.asarray(outputs[source.noise.name], dtype))
        own = _noise_of(Moments(mean, cov), C, n)
        cross = jnp.einsum("...ij,aj->...ia", cov[..., :n, n:], C[:, n:], precision="highest")
        noises[sensor.name] = SensorNoise(own.mean, own.cov, cross)
    if joint.undetermined is None:
        return joint._replace(noises=noises) if noises else None
    undetermined = joint.undetermined._replace(vectors=joint.undetermined.vectors[..., :n, :])
    return Joint(Moments(mean[..., :n], cov[..., :n, :n]), undetermined, noises)


def _noises(estimate: Estimate, model: Model) -> Noises:
    outputs = noise_outputs(model)

    def read(part: Coefficient) -> Noise:
        C = outputs.get(part.name, np.zeros((part.shape[0], estimate.cov.shape[-1])))
        return _noise_of(Moments(estimate.mean, estimate.cov), C, state_size(model))

    return Noises(
        read(DynamicsCoefficients.of(model.dynamics).Q),
        {sensor.name: read(sensor.R) for sensor in sensor_coefficients(model)},
        tuple(read(source.noise) for source in shared_noise_coefficients(model)),
    )


def _noise_of(state: Moments, C: Float[AnyArray, "m states"], n: int) -> Noise:
    rows, cov = jnp.asarray(C[:, n:], state.mean.dtype), state.cov[..., n:, n:]
    mean = state.mean[..., state.mean.shape[-1] - cov.shape[-1] :]
    return Noise(
        jnp.einsum("ai,...i->...a", rows, mean, precision="highest"),
        jnp.einsum("ai,...ij,bj->...ab", rows, cov, rows, precision="highest"),
    )
