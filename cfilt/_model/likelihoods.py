"""The densities that a discrete sensor's components may have, in place of a Gaussian's.

Each class checks its parameters, draws measurements, and gives the tilted moments of one component.
"""

import abc
import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, erf, erfinv, ndtr, ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from cfilt._base.status import EAGER, Checks
from cfilt._gaussian.mixture import Weights, normalized
from cfilt._gaussian.tilted import (
    GammaPrior,
    Scalar,
    Tilted,
    by_mixture,
    by_precisions,
    by_quadrature,
    stirling_remainder,
    tail_by_precisions,
)
from cfilt._model.coerce import AnyArray, as_floats, as_function, require_kind, shape_from
from cfilt._model.types import ArrayLike

Samples = Float[Array, "samples m"]
Vector = Float[Array, " m"]

_SUM_TOLERANCE = 1e-5
_NORMAL_SHAPE = 1e4  # from which a negative binomial is taken as normal
_NORMAL_RATE = 1e5  # from which a count is drawn from the normal approximation


class Predictive(NamedTuple):
    """Of a measurement whose `z` is Gaussian. `slope` is that of its regression on `z`."""

    mean: Scalar
    variance: Scalar
    slope: Scalar


class AbstractLikelihood(eqx.Module):
    """A value of `likelihood=`. `own` is one component's entry of `_by_component`."""

    # Is a measurement `z` plus an error that has nothing to do with `z`? Only then is there an `R`.
    _is_additive: ClassVar[bool] = True
    _needs_scale: ClassVar[bool] = False  # must `R` be positive?

    def __check_init__(self) -> None:
        self._check_values(EAGER, type(self).__name__)

    def _check_shape(self, m: int, name: str) -> None:
        """Raise if the parameters do not suit `m` components."""

    def _check_values(self, checks: Checks, name: str) -> None:
        """Of the parameters."""

    def _check_samples(self, checks: Checks, values: Samples, owner: str) -> None:
        """Of the measurements, which are NaN where they are missing."""

    def _by_component(self, m: int, dtype: np.dtype) -> PyTree:
        """What the methods below need of the parameters, with a leading axis of `m`."""

    @abc.abstractmethod
    def _tilted(self, own: PyTree, y: Scalar, z: Scalar, variance: Scalar, R: Scalar) -> Tilted:
        """For a prior of the mean `z` and this `variance`."""

    @abc.abstractmethod
    def _log_densities(self, parameters: PyTree, y: Vector, z: Vector, R: Vector) -> Vector:
        """Of all the components, given `z` exactly. `parameters` are from `_by_component`."""

    def _is_noiseless(self, parameters: PyTree, R: Vector) -> Bool[Array, " m"]:
        """Whether an error can take some one value, and so has no density."""
        return jnp.zeros(len(R), bool)

    def _predictive(self, own: PyTree, z: Scalar, variance: Scalar, R: Scalar) -> Predictive:
        """A scale stands for a standard deviation, which heavy tails may lack."""
        return Predictive(z, variance + R, jnp.ones_like(z))

    def _standardized(
        self, own: PyTree, y: Scalar, z: Scalar, variance: Scalar, R: Scalar
    ) -> Scalar:
        """Pearson's residual. An added error has one that is standard normal, by its quantile."""
        mean, spread, _ = self._predictive(own, z, variance, R)
        return (y - mean) * jax.lax.rsqrt(spread)

    @staticmethod
    def _quantile(probability: float, mean: Samples, variance: Samples) -> Samples:
        """Of a predicted measurement with these moments, taken as Gaussian."""
        return mean + NormalDist().inv_cdf(probability) * jnp.sqrt(variance)

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, z: Samples, R: Samples) -> Samples: ...


def _deviations_at(tail: Scalar, side: Scalar) -> Scalar:
    """The standard normal value that has this probability beyond it, on the side of that sign."""
    return -jnp.sign(side) * ndtri(jnp.clip(tail, jnp.finfo(tail.dtype).tiny, 0.5))


def mixed_quantile_residuals(
    probabilities: Float[Array, "models samples"], residuals: Float[Array, "models samples m"]
) -> Samples:
    """A bank's quantile residuals, from its members': their cumulative probabilities are mixed."""
    weights, residuals = jax.lax.stop_gradient((probabilities[..., None], residuals))
    below, above = (
        jnp.where(weights > 0, weights * ndtr(z), 0).sum(0) for z in (residuals, -residuals)
    )
    return _deviations_at(jnp.minimum(below, above), below - above)


def _largest_residual(scale_squared: Scalar) -> Scalar:
    """The square of a larger one, such as a logger's fill value, could overflow."""
    return float(jnp.finfo(scale_squared.dtype).max) ** (1 / 3) * jnp.sqrt(scale_squared)


def _check_per_component(value: AnyArray, m: int, name: str) -> None:
    if value.shape not in ((), (m,)):
        raise ValueError(f"{name} must be a scalar or have shape ({m},), but has {value.shape}.")


def _check_positive(value: AnyArray, checks: Checks, name: str) -> None:
    message = f"{name} must be positive and finite."
    checks.fail_if(lambda xp, x: ~(xp.isfinite(x) & (x > 0)), value, message=message)


class StudentT(AbstractLikelihood):
    """Errors from Student's t distribution, whose squared scale is the sensor's `R`.

    The further a measurement lies from its prediction, the less it moves the estimate.

    Args:
        dof: The degrees of freedom: a scalar, or of shape (m,). With 1 the errors are Cauchy's, and
            with many they are Gaussian.

    Raises:
        ValueError: If `dof` is not positive and finite.

    Examples:
        >>> import cfilt
        >>> errors = cfilt.likelihoods.StudentT(dof=3)
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1, likelihood=errors)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [100])}).mean.round(2))
        [[0.04]]

    References:
        Meinhold and Singpurwalla, "Robustification of Kalman filter models".
    """

    dof: Float[AnyArray, "*m"]

    _needs_scale: ClassVar[bool] = True

    def __init__(self, dof: ArrayLike):
        self.dof = as_floats(dof, "StudentT: dof")

    def _check_shape(self, m: int, name: str) -> None:
        _check_per_component(self.dof, m, f"{name}: dof")

    def _check_values(self, checks: Checks, name: str) -> None:
        _check_positive(self.dof, checks, f"{name}: dof")

    def _by_component(self, m: int, dtype: np.dtype) -> GammaPrior:
        return jax.vmap(GammaPrior.of)(jnp.broadcast_to(jnp.asarray(self.dof, dtype), m))

    def _tilted(self, own: GammaPrior, y: Scalar, z: Scalar, variance: Scalar, R: Scalar) -> Tilted:
        limit = _largest_residual(R)  # so far out, the density is a power of the residual
        tilted = by_precisions(variance, jnp.clip(y - z, -limit, limit), R, own)
        beyond = jnp.log(jnp.maximum(abs(y - z), limit)) - jnp.log(limit)
        return tilted._replace(log_density=tilted.log_density - (own.dof + 1) * beyond)

    def _log_densities(self, parameters: GammaPrior, y: Vector, z: Vector, R: Vector) -> Vector:
        dof, limit = parameters.dof, _largest_residual(R)
        size = jnp.minimum(abs(y - z), limit)
        beyond = jnp.log(jnp.maximum(abs(y - z), limit)) - jnp.log(limit)
        # By Stirling's formula, since the logarithms of the gamma functions would cancel.
        ratio = stirling_remainder((dof + 1) / 2) - stirling_remainder(dof / 2)
        constant = ratio + ((dof - 1) * jnp.log1p(1 / dof) - 1 - jnp.log(2 * math.pi * R)) / 2
        return constant - (dof + 1) * (jnp.log1p(size**2 / (dof * R)) / 2 + beyond)

    def _standardized(
        self, own: PyTree, y: Scalar, z: Scalar, variance: Scalar, R: Scalar
    ) -> Scalar:
        size = jnp.minimum(abs(y - z), _largest_residual(R))
        return _deviations_at(tail_by_precisions(variance, size, R, own), y - z)

    def _sample(self, key: PRNGKeyArray, z: Samples, R: Samples) -> Samples:
        dof = jnp.broadcast_to(jnp.asarray(self.dof, z.dtype), z.shape)
        return z + jnp.sqrt(R) * jax.random.t(key, dof, z.shape, z.dtype)


class Huber(AbstractLikelihood):
    """Errors that are Gaussian near zero and have exponential tails. `R` is the squared scale.

    The pull of a measurement on the estimate is bounded, but unlike Student's it does not fade.

    Args:
        threshold: Where the tails begin, in units of the scale: a scalar, or of shape (m,). The
            usual choice is 1.345.

    Raises:
        ValueError: If `threshold` is not positive and finite.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1, likelihood=cfilt.likelihoods.Huber(1.5))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [100])}).mean.round(2))
        [[1.5]]

    References:
        Huber, "Robust estimation of a location parameter". Masreliez and Martin, "Robust Bayesian
        estimation for the linear model and robustifying the Kalman filter".
    """

    threshold: Float[AnyArray, "*m"]

    _needs_scale: ClassVar[bool] = True

    def __init__(self, threshold: ArrayLike):
        self.threshold = as_floats(threshold, "Huber: threshold")

    def _check_shape(self, m: int, name: str) -> None:
        _check_per_component(self.threshold, m, f"{name}: threshold")

    def _check_values(self, checks: Checks, name: str) -> None:
        _check_positive(self.threshold, checks, f"{name}: threshold")

    def _by_component(self, m: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """The threshold, and the integrals of the core and of both tails."""
        k = jnp.broadcast_to(jnp.asarray(self.threshold, dtype), m)
        return k, math.sqrt(2 * math.pi) * erf(k / math.sqrt(2)), 2 * jnp.exp(-(k**2) / 2) / k

    def _tilted(self, own: PyTree, y: Scalar, z: Scalar, variance: Scalar, R: Scalar) -> Tilted:
        (k, core, tails), inverse = own, jax.lax.rsqrt(R)
        residual = (y - z) * inverse
        # Far out in a tail, the loss itself would round away what depends on the state.
        excess = jax.lax.stop_gradient(residual - jnp.clip(residual, -k, k))

        def log_likelihood(offset: Scalar) -> Scalar:
            near = residual - excess - offset * inverse
            error = near + excess
            clipped = jnp.clip(error, -k, k)
            is_same_tail = (abs(error) > k) & (error * excess > 0)
            loss = clipped * (error - clipped / 2) - k * abs(excess)
            return -jnp.where(is_same_tail, clipped * (near - clipped / 2), loss)

        tilted = by_quadrature(variance, log_likelihood)
        constant = jnp.log(inverse / (core + tails)) - k * abs(excess)
        return tilted._replace(log_density=tilted.log_density + constant)

    def _log_densities(self, parameters: PyTree, y: Vector, z: Vector, R: Vector) -> Vector:
        (k, core, tails), inverse = parameters, jax.lax.rsqrt(R)
        error = (y - z) * inverse
        clipped = jnp.clip(error, -k, k)
        return jnp.log(inverse / (core + tails)) - clipped * (error - clipped / 2)

    def _standardized(
        self, own: PyTree, y: Scalar, z: Scalar, variance: Scalar, R: Scalar
    ) -> Scalar:
        k, core, tails = own

        def log_tail(offset: Scalar) -> Scalar:
            error = (abs(y - z) - offset) * jax.lax.rsqrt(R)
            inside = jnp.log(tails / 2 + math.sqrt(2 * math.pi) * (ndtr(-abs(error)) - ndtr(-k)))
            beyond = jnp.where(abs(error) < k, inside, k * (k / 2 - abs(error)) - jnp.log(k))
            beyond -= jnp.log(core + tails)
            return jnp.where(error > 0, beyond, jnp.log1p(-jnp.exp(beyond)))

        return _deviations_at(jnp.exp(by_quadrature(variance, log_tail).log_density), y - z)

    def _sample(self, key: PRNGKeyArray, z: Samples, R: Samples) -> Samples:
        k, core, tails = (part[None] for part in self._by_component(z.shape[1], z.dtype))
        for_part, for_core, for_tail = jax.random.split(key, 3)
        uniform = jax.random.uniform(for_core, z.shape, z.dtype, -1 + jnp.finfo(z.dtype).eps, 1)
        inside = math.sqrt(2) * erfinv(uniform * core / math.sqrt(2 * math.pi))
        outside = jnp.sign(uniform) * (k + jax.random.exponential(for_tail, z.shape, z.dtype) / k)
        in_tail = jax.random.bernoulli(for_part, tails / (core + tails), z.shape)
        return z + jnp.sqrt(R) * jnp.where(in_tail, outside, inside)


class Mixture(AbstractLikelihood):
    """Errors that are a draw from a mixture of Gaussians, plus any `N(0, R)` of the sensor's own.

    Means other than zero make it skewed, as multipath does to a range.

    Args:
        weights: The probabilities of the `k` Gaussians, which sum to one. This and the other two
            have shape (k,), or (m, k) for a mixture that differs between the sensor's components.
        means: Their means.
        variances: Their variances.

    Raises:
        ValueError: If the shapes do not agree, a value is not finite, a weight or a variance is
            negative, or the weights do not sum to one.

    Examples:
        A tenth of the measurements are about 50 too large.

        >>> import cfilt
        >>> errors = cfilt.likelihoods.Mixture(weights=[0.9, 0.1], means=[0, 50], variances=[1, 9])
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, likelihood=errors)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [52])}).mean.round(2))
        [[0.2]]

    References:
        Peña and Guttman, "Optimal collapsing of mixture distributions in robust recursive
        estimation".
    """

    weights: Float[AnyArray, "*m k"]
    means: Float[AnyArray, "*m k"]
    variances: Float[AnyArray, "*m k"]

    def __init__(self, weights: ArrayLike, means: ArrayLike, variances: ArrayLike):
        self.weights = as_floats(weights, "Mixture: weights")
        self.means = as_floats(means, "Mixture: means")
        self.variances = as_floats(variances, "Mixture: variances")
        shapes = [part.shape for part in self._parts]
        if len({shape[-1:] for shape in shapes}) > 1 or not all(
            len(s) in (1, 2) and all(s) for s in shapes
        ):
            raise ValueError(
                "Mixture: weights, means and variances must each have shape (k,) or (m, k), with "
                f"one k, but have the shapes {shapes}."
            )

    @property
    def _parts(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        return self.weights, self.means, self.variances

    def _check_shape(self, m: int, name: str) -> None:
        for shape in (part.shape for part in self._parts if part.shape[:-1] not in ((), (m,))):
            raise ValueError(f"{name} has the shape {shape}, but the sensor has {m} components.")

    def _check_values(self, checks: Checks, name: str) -> None:
        checks.nonnegative(self.weights, f"{name}: weights")
        message = f"{name}: weights must sum to one. To fit them, take a softmax of free numbers."
        checks.fail_if(
            lambda _, w: abs(w.sum(-1) - 1) > _SUM_TOLERANCE, self.weights, message=message
        )
        checks.finite(self.means, f"{name}: means")
        checks.nonnegative(self.variances, f"{name}: variances")

    def _by_component(self, m: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
        shape = m, self.weights.shape[-1]
        weights, means, variances = (
            jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in self._parts
        )
        return weights / weights.sum(1, keepdims=True), means, variances

    def _tilted(self, own: PyTree, y: Scalar, z: Scalar, variance: Scalar, R: Scalar) -> Tilted:
        weights, means, variances = own
        return by_mixture(variance, weights, y - z - means, variances + R)

    def _log_densities(self, parameters: PyTree, y: Vector, z: Vector, R: Vector) -> Vector:
        weights, means, variances = parameters
        spread = variances + R[:, None]
        each = -(((y - z)[:, None] - means) ** 2 / spread + jnp.log(2 * math.pi * spread)) / 2
        return normalized(Weights(weights.T, each.T))[1].as_log()

    def _is_noiseless(self, parameters: PyTree, R: Vector) -> Bool[Array, " m"]:
        return parameters[2].min(1) + R == 0

    def _predictive(self, own: PyTree, z: Scalar, variance: Scalar, R: Scalar) -> Predictive:
        weights, means, variances = own
        bias = (weights * means).sum()
        spread = (weights * (variances + (means - bias) ** 2)).sum()
        return Predictive(z + bias, variance + R + spread, jnp.ones_like(z))

    def _standardized(
        self, own: PyTree, y: Scalar, z: Scalar, variance: Scalar, R: Scalar
    ) -> Scalar:
        weights, means, variances = own
        each = (y - z - means) * jax.lax.rsqrt(variance + variances + R)
        below, above = ((weights * ndtr(side * each)).sum() for side in (1, -1))
        return _deviations_at(jnp.minimum(below, above), below - above)

    def _sample(self, key: PRNGKeyArray, z: Samples, R: Samples) -> Samples:
        (weights, *moments), m = self._by_component(z.shape[1], z.dtype), z.shape[1]
        for_choice, for_error = jax.random.split(key)
        logits = jnp.log(jax.lax.stop_gradient(weights))
        chosen = jax.random.categorical(for_choice, logits[None], shape=z.shape)
        means, variances = (part[np.arange(m)[None], chosen] for part in moments)
        return z + means + jnp.sqrt(variances + R) * jax.random.normal(for_error, z.shape, z.dtype)


class Poisson(AbstractLikelihood):
    """Counts, whose rate is `exp(z)`. The sensor has no `R`, and its `offset` is a log exposure.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, likelihood=cfilt.likelihoods.Poisson())}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [1000])}).mean.round(2))
        [[6.9]]

    References:
        West, Harrison and Migon, "Dynamic generalized linear models and Bayesian forecasting".
    """

    _is_additive: ClassVar[bool] = False

    def _check_samples(self, checks: Checks, values: Samples, owner: str) -> None:
        checks.fail_if(
            lambda xp, y: (y < 0) | (xp.floor(y) < y),
            values,
            message=f"{owner}: sample {{index}} must be a count, which is whole and not negative.",
        )

    def _tilted(self, own: None, y: Scalar, z: Scalar, variance: Scalar, R: Scalar) -> Tilted:
        # As a deviance from the best rate, so that the terms of a large count do not cancel.
        best = jnp.maximum(y, 1)
        distance = z - jnp.log(best)
        at_best = jnp.where(y > 0, -stirling_remainder(best), -1)
        tilted = by_quadrature(
            variance, lambda offset: y * (distance + offset) - best * jnp.expm1(distance + offset)
        )
        return tilted._replace(log_density=tilted.log_density + at_best)

    def _log_densities(self, parameters: None, y: Vector, z: Vector, R: Vector) -> Vector:
        best = jnp.maximum(y, 1)
        distance = z - jnp.log(best)
        at_best = jnp.where(y > 0, -stirling_remainder(best), -1)
        return y * distance - best * jnp.expm1(distance) + at_best

    def _predictive(self, own: None, z: Scalar, variance: Scalar, R: Scalar) -> Predictive:
        rate = jnp.exp(z + variance / 2)
        return Predictive(rate, rate + rate**2 * jnp.expm1(variance), rate)

    @staticmethod
    def _quantile(probability: float, mean: Samples, variance: Samples) -> Samples:
        return _count_quantile(probability, *jax.lax.stop_gradient((mean, variance)))

    def _sample(self, key: PRNGKeyArray, z: Samples, R: Samples) -> Samples:
        rates = jnp.exp(jax.lax.stop_gradient(z))
        for_small, for_large = jax.random.split(key)
        # JAX's sampler works in float32, where it goes wrong from a rate of about a million.
        large = jnp.rint(rates + jnp.sqrt(rates) * jax.random.normal(for_large, z.shape, z.dtype))
        small = jax.random.poisson(for_small, jnp.where(rates < _NORMAL_RATE, rates, 1))
        return jnp.where(rates < _NORMAL_RATE, small.astype(z.dtype), large)


@functools.partial(jax.jit, static_argnums=0)
def _count_quantile(probability: float, mean: Samples, variance: Samples) -> Samples:
    """Of the negative binomial with these moments, by bisection."""
    # The variance is taken as at least 1% above the mean, so that float32 resolves the difference.
    shape = mean / jnp.maximum(variance / mean - 1, 1e-2)

    def halve(_: Array, bounds: tuple[Samples, Samples]) -> tuple[Samples, Samples]:
        below, above = bounds
        middle = jnp.ceil((below + above) / 2)
        is_enough = betainc(shape, middle + 1, shape / (shape + mean)) >= probability
        return jnp.where(is_enough, below, middle), jnp.where(is_enough, middle, above)

    cantelli = jnp.ceil(mean + jnp.sqrt(1.01 * variance * probability / (1 - probability)))
    found = jax.lax.fori_loop(0, 40, halve, (-jnp.ones_like(mean), cantelli))[1]
    normal = jnp.rint(AbstractLikelihood._quantile(probability, mean, variance))
    return jnp.where(shape > _NORMAL_SHAPE, normal, abs(found))


class Bernoulli(AbstractLikelihood):
    """Zeros and ones, where the probability of a one is `sigmoid(z)`. The sensor has no `R`.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, likelihood=cfilt.likelihoods.Bernoulli())}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [1])}).mean.round(2))
        [[0.41]]

    References:
        West, Harrison and Migon, "Dynamic generalized linear models and Bayesian forecasting".
    """

    _is_additive: ClassVar[bool] = False

    def _check_samples(self, checks: Checks, values: Samples, owner: str) -> None:
        message = f"{owner}: sample {{index}} must be 0 or 1."
        checks.fail_if(lambda xp, y: (y != 0) & (y != 1) & ~xp.isnan(y), values, message=message)

    def _tilted(self, own: None, y: Scalar, z: Scalar, variance: Scalar, R: Scalar) -> Tilted:
        return by_quadrature(
            variance, lambda offset: jax.nn.log_sigmoid((2 * y - 1) * (z + offset))
        )

    def _log_densities(self, parameters: None, y: Vector, z: Vector, R: Vector) -> Vector:
        return jax.nn.log_sigmoid((2 * y - 1) * z)

    def _predictive(self, own: None, z: Scalar, variance: Scalar, R: Scalar) -> Predictive:
        """By MacKay's probit approximation."""
        flattening = jax.lax.rsqrt(1 + math.pi / 8 * variance)
        p, q = jax.nn.sigmoid(flattening * z), jax.nn.sigmoid(-flattening * z)
        return Predictive(p, p * q, p * q * flattening)

    @staticmethod
    def _quantile(probability: float, mean: Samples, variance: Samples) -> Samples:
        return jnp.where(jnp.isnan(mean), jnp.nan, (1 - mean < probability).astype(mean.dtype))

    def _sample(self, key: PRNGKeyArray, z: Samples, R: Samples) -> Samples:
        return jax.random.bernoulli(key, jax.nn.sigmoid(z)).astype(z.dtype)


class LogDensity(AbstractLikelihood):
    """Any density of a component `y`, given its `z`. The sensor has no `R`, and is not simulated.

    Args:
        f: The log-density `f(y, z)`, with its constants, which acts on each element by itself. It
            may close over parameters of shape (m,). Make it an `eqx.Module` if they are to be
            tuned. It must be continuous in `z`, or a call warns.

    Raises:
        ValueError: If `f` is not callable. Its result is checked when the sensor joins a `Model`.

    Examples:
        Stochastic volatility, where `z` is the logarithm of a variance.

        >>> import cfilt, jax.numpy as jnp
        >>> from jax.scipy.stats import norm
        >>> density = cfilt.likelihoods.LogDensity(lambda y, z: norm.logpdf(y, 0, jnp.exp(z / 2)))
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, likelihood=density)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [0])}).mean.round(2))
        [[-0.5]]

    References:
        Zoeter, Ypma and Heskes, "Improved unscented Kalman smoothing for stock volatility
        estimation".
    """

    f: Callable[..., Any]

    _is_additive: ClassVar[bool] = False

    def __init__(self, f: Callable[[Array, Array], ArrayLike]):
        require_kind(f, Callable, "LogDensity: f", "a function of y and z")
        self.f = as_function(f)

    def _check_shape(self, m: int, name: str) -> None:
        if (shape := shape_from(self.f, [(), ()], f"{name}: f", "y and z")) not in ((), (m,)):
            raise ValueError(
                f"{name}: f must act on each element by itself, but for a scalar y and z it "
                f"returns shape {shape}."
            )

    def _by_component(self, m: int, dtype: np.dtype) -> Array:
        return jnp.arange(m, dtype=jnp.int32)

    def _tilted(self, own: Array, y: Scalar, z: Scalar, variance: Scalar, R: Scalar) -> Tilted:
        def log_likelihood(offset: Scalar) -> Scalar:
            value = jnp.asarray(self.f(y, z + offset), y.dtype)
            return value[own] if value.ndim else value

        return by_quadrature(variance, log_likelihood, guess=y - z)

    def _log_densities(self, parameters: Array, y: Vector, z: Vector, R: Vector) -> Vector:
        return jnp.broadcast_to(jnp.asarray(self.f(y, z), y.dtype), y.shape)

    def _predictive(self, own: Array, z: Scalar, variance: Scalar, R: Scalar) -> Predictive:
        """Nothing is known of the moments."""
        return Predictive(z, jnp.full_like(z, jnp.nan), jnp.full_like(z, jnp.nan))

    def _sample(self, key: PRNGKeyArray, z: Samples, R: Samples) -> Samples:
        raise ValueError(
            "LogDensity is not supported with simulate, which cannot draw from a density alone. "
            "Simulate the states with another sensor, and draw the measurements from those."
        )
