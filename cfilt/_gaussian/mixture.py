"""Gaussian mixtures for MMAE and the IMM: weights in logs, moment matching, and the mode's chain.

The components lie on the leading axis.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from cfilt._base.control_flow import (
    bounded_fori_loop,
    displacement,
    nondifferentiable,
    with_derivative_of,
)
from cfilt._base.linalg import (
    diagonal,
    independent_components,
    ldl,
    mask_rows_cols,
    matmul,
    matvec,
    outer,
    rounding_level,
    sandwich,
    symmetrize,
)
from cfilt._base.times import add_exactly
from cfilt._gaussian.state import Moments


class Weights(NamedTuple):
    """`factor * exp(log)`.

    The factor holds what may be exactly zero, such as a prior probability. Its logarithm is never
    differentiated, so a zero has its true derivative and gives no NaN.
    """

    factor: Float[Array, "*shape"]
    log: Float[Array, "*shape"]

    def as_log(self) -> Float[Array, "*shape"]:
        return self.log + jnp.log(self.factor)


def normalized(weights: Weights, log_if_zero: Array | float = 0) -> tuple[Array, Weights]:
    """The probabilities, and the sum of the weights. If all are zero, so are the probabilities.

    A sum of zero is scaled by `exp(log_if_zero)`, which matters only to its derivative.
    """
    factor, log = jnp.broadcast_arrays(*weights)
    possible = factor > 0
    fixed = lax.stop_gradient(weights)
    largest = (fixed.log + jnp.log(jnp.where(fixed.factor > 0, fixed.factor, 0))).max(0)
    scale = jnp.where(possible.any(0), largest, lax.stop_gradient(log_if_zero))
    # However well a component of weight zero fits, its derivative must stay finite.
    limit = math.log(jnp.finfo(log.dtype).max) / 4
    excess = log - scale[None]
    terms = factor * jnp.exp(jnp.where(possible, excess, jnp.minimum(excess, limit)))
    total = terms.sum(0)
    return terms / jnp.where(total > 0, total, 1)[None], Weights(total, scale)


def normalized_columns(
    joint: Weights, log_if_zero: Float[Array, " k"]
) -> tuple[Float[Array, "k k"], Weights]:
    """`normalized` for each column of a square. A column of zeros gets a 1 on the diagonal."""
    probabilities, total = normalized(joint, log_if_zero)
    identity = jnp.eye(len(log_if_zero), dtype=log_if_zero.dtype)
    return jnp.where(total.factor[None] > 0, probabilities, identity), total


def average(probabilities: Float[Array, "k *batch"], values: Float[Array, "k *rest"]) -> Array:
    padding = (1,) * (values.ndim - probabilities.ndim)
    return (probabilities.reshape(probabilities.shape + padding) * values).sum(0)


def moment_match(probabilities: Float[Array, "k *batch"], components: Moments) -> Moments:
    """The mixture's mean, and its covariance, which includes the spread of the means."""
    mean = average(probabilities, components.mean)
    deviations = components.mean - mean[None]
    spread = deviations[..., :, None] * deviations[..., None, :]
    return Moments(mean, average(probabilities, components.cov + spread))


class CompensatedLogWeight(NamedTuple):
    """The weight `factor * exp(high + low)`. Differences of long sums thus keep their digits."""

    factor: Float[Array, "*shape"]
    high: Float[Array, "*shape"]
    low: Float[Array, "*shape"]


_Sum = tuple[Array, Array]  # the rounded sum, and its error


def running_totals(terms: Float[Array, " count"]) -> _Sum:
    """The sums of the first 0, 1, ..., `count` terms, and their rounding errors."""

    def add(so_far: _Sum, term: Array) -> tuple[_Sum, _Sum]:
        high, low = so_far
        total, error = add_exactly(high, term)
        return (total, low + lax.stop_gradient(error)), so_far

    zero = jnp.zeros((), terms.dtype)
    return lax.scan(add, (zero, zero), jnp.append(terms, zero))[1]


def probabilities_of(weights: CompensatedLogWeight) -> Float[Array, "k *rest"]:
    return normalized(_relative(weights))[0]


def mixture_log_density(
    weights: CompensatedLogWeight, log_densities: Float[Array, "k *rest"]
) -> Float[Array, "*rest"]:
    prior = _relative(weights)
    joint = prior._replace(log=prior.log + log_densities)
    return normalized(joint)[1].as_log() - normalized(prior)[1].as_log()


def _relative(weights: CompensatedLogWeight) -> Weights:
    factor, high, low = weights
    best = lax.stop_gradient(jnp.where(factor > 0, high, -jnp.inf).max(0, keepdims=True))
    return Weights(factor, (high - best) + low)


# The squared Mahalanobis distance beyond which the peak of a likelihood is implausible.
_FARTHEST_PEAK = 25.0


def smooth_mixture_components(
    components: Moments, mixed: Moments, smoothed: Moments
) -> tuple[Moments, Float[Array, " k"]]:
    """Smooth each component of a mixture that was filtered and smoothed as one Gaussian.

    The smoothed Gaussian divided by the mixed one is the likelihood of the later measurements.
    Its product with a component gives that component's smoothed Gaussian, and its log-likelihood
    up to a common constant. The mixed Gaussian is whitened first, so it may be singular.
    """
    # Whitening a direction that holds only rounding error would turn that into evidence.
    floor = float(jnp.finfo(mixed.cov.dtype).eps) ** (2 / 3) * abs(diagonal(mixed.cov))
    kept = independent_components(*lax.stop_gradient((mixed.cov, floor)))
    factors = ldl(mask_rows_cols(mixed.cov, kept), jnp.zeros_like(floor))
    whiten, D = factors.whitener(), factors.D
    color = matmul(mixed.cov, whiten.T)
    identity = jnp.eye(len(D), dtype=D.dtype)

    def whitened(moments: Moments) -> Moments:
        known = identity * (D == 0)[None, :].astype(D.dtype)
        mean = matvec(whiten, moments.mean - mixed.mean)
        return Moments(mean, sandwich(whiten, moments.cov) + known)

    u, U = whitened(smoothed)
    E = _attainable_cov(u, U)
    N = identity - E

    def update(component: Moments) -> tuple[Moments, Array]:
        # The likelihood is `exp(u' E^-1 z - z' E^-1 N z / 2)`; these forms never invert `E`.
        d, S = whitened(component)
        system = E + matmul(N, S)
        inverse, v = jnp.linalg.inv(system), u - matvec(N, d)
        gain = matmul(S, inverse)
        quadratic = d * (u + v) + v * matvec(gain - inverse, v)
        # As a change to `smoothed`, which keeps the directions that were too narrow to whiten.
        cov = symmetrize(smoothed.cov + sandwich(color, matmul(gain, E) - E))
        moments = Moments(smoothed.mean + matvec(color, d + matvec(gain, v) - u), cov)
        return moments, (quadratic.sum() - jnp.linalg.slogdet(system)[1]) / 2

    return jax.vmap(update)(components)


def _attainable_cov(u: Float[Array, " n"], U: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The part of `U` that a Gaussian likelihood with a nearby peak can leave of a standard prior.

    Merging modes can widen a covariance, which no such likelihood does. Taken at face value, that
    would give all the weight to a wide and improbable component.
    """
    identity, radius = jnp.eye(len(u), dtype=u.dtype), _FARTHEST_PEAK + (u * u).sum()
    ratio = jnp.sqrt(_FARTHEST_PEAK / radius)
    along = outer(u, u) / (radius * (1 + ratio))
    return sandwich(identity - along, _clipped(symmetrize(sandwich(identity + along / ratio, U))))


def _clipped(S: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`S` with its eigenvalues clipped to between the rounding level and one.

    The derivative of `eigh` is NaN at equal eigenvalues. So the derivatives come from the Taylor
    polynomial, whose coefficients are divided differences (the Daleckii-Krein formula).
    """
    values, axes = jnp.linalg.eigh(lax.stop_gradient(S))
    kept = jnp.clip(values, rounding_level(S), 1)

    def quotient(rise: Array, run: Array, if_equal: Array | int) -> Array:
        return jnp.where(run == 0, if_equal, rise / jnp.where(run == 0, 1, run))

    rise, run = (each[:, None] - each[None, :] for each in (kept, values))
    first = quotient(rise, run, (kept == values)[None, :])
    # The eigenvalues ascend, so this divides by the widest gap among each three.
    i, j, k = jnp.indices((len(S),) * 3, jnp.int32)
    low, high = jnp.minimum(jnp.minimum(i, j), k), jnp.maximum(jnp.maximum(i, j), k)
    middle = i + j + k - low - high
    second = quotient(first[high, middle] - first[middle, low], run[high, low], 0)
    change = sandwich(axes.T, displacement(nondifferentiable(S, _THIRD_ORDER, beyond=2)))
    taylor = first * change + (second * change[:, :, None] * change[None, :, :]).sum(1)
    return with_derivative_of(matmul(axes * kept[None, :], axes.T), sandwich(axes, taylor))


_THIRD_ORDER = "The smoother of a Bank with rates has derivatives up to the second order only."
_DEGREES = {4: 9, 8: 15}  # by bytes per number: enough for half a jump on average
_SQUARINGS = (8, 8)


class CTMC(NamedTuple):
    """A continuous-time Markov chain, whose transition matrices come from uniformization.

    That is the series of `exp(t (rates + c I))`, where `c` makes every entry nonnegative. Nothing
    is then subtracted: small probabilities keep their digits, and zeros stay zero. See Jensen,
    "Markoff chains as an aid in the study of Markoff processes".
    """

    unit: Float[Array, ""]  # the duration that `terms` are for
    terms: Float[Array, "degree k k"]

    @staticmethod
    def of(rates: Float[Array, "k k"], longest: Float[Array, ""]) -> "CTMC":
        identity = jnp.eye(len(rates), dtype=rates.dtype)
        jumps = rates * (1 - identity)
        leaving = jumps.sum(1)
        fastest = lax.stop_gradient(leaving.max())
        unit = lax.stop_gradient(jnp.minimum(jnp.where(longest > 0, longest, 1), 0.5 / fastest))
        first = unit * (jumps + identity * (fastest - leaving)[None, :])

        def next_term(term: Array, order: Array) -> tuple[Array, Array]:
            return matmul(term, first) / order, term

        orders = jnp.arange(1, 1 + _DEGREES[rates.dtype.itemsize], dtype=rates.dtype)
        return CTMC(unit, lax.scan(next_term, identity, orders)[1])

    def transition_matrix(self, duration: Float[Array, ""]) -> Float[Array, "k k"]:
        """The probability of going from the row's mode to the column's."""
        ratio = jnp.where(duration < 0, 0, duration) / self.unit
        squarings = jnp.where(ratio > 1, jnp.frexp(lax.stop_gradient(ratio))[1], 0)
        fraction = ratio * jnp.ldexp(jnp.ones_like(ratio), -squarings)
        series = self.terms[-1]
        for term in self.terms[-2::-1]:
            series = term + fraction * series
        return bounded_fori_loop(
            lambda _, half: _stochastic(matmul(half, half)),
            _stochastic(series),
            squarings,
            _SQUARINGS,
        )


class DTMC(NamedTuple):
    """A discrete-time Markov chain, whose transition matrices are powers of that for one step."""

    step: float
    matrix: Float[Array, "k k"]

    def transition_matrix(self, duration: Float[Array, ""]) -> Float[Array, "k k"]:
        count = jnp.clip(jnp.rint(lax.stop_gradient(duration) / self.step), 0, 2**30)
        count, identity = (
            count.astype(jnp.int32),
            jnp.eye(len(self.matrix), dtype=self.matrix.dtype),
        )

        def with_bit(bit: Int[Array, ""], powers: tuple[Array, Array]) -> tuple[Array, Array]:
            so_far, square = powers
            so_far = jnp.where((count >> bit) % 2 == 1, matmul(so_far, square), so_far)
            return so_far, _stochastic(matmul(square, square))

        start = identity, _stochastic(self.matrix)
        return bounded_fori_loop(with_bit, start, 32 - lax.clz(count), _SQUARINGS)[0]


def chain_of(
    rates: ArrayLike | None, transitions: ArrayLike | None, step: float, longest: Float[Array, ""]
) -> CTMC | DTMC:
    """That of a bank, which has one or the other."""
    if transitions is None:
        return CTMC.of(jnp.asarray(rates, longest.dtype), longest)
    return DTMC(step, jnp.asarray(transitions, longest.dtype))


def _stochastic(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return matrix / matrix.sum(1, keepdims=True)
