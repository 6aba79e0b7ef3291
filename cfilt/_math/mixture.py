"""Weights kept in logs, and mixtures of Gaussians. The components lie on the leading axis."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cfilt._math.times import add_exactly
from cfilt._math.transition import Moments


class Weights(NamedTuple):
    """`factor * exp(log)`.

    The factor holds what may be exactly zero, such as a prior probability. Its logarithm is never
    differentiated, so a zero has its true derivative and gives no NaN.
    """

    factor: Float[Array, "*shape"]
    log: Float[Array, "*shape"]

    def as_log(self) -> Float[Array, "*shape"]:
        return self.log + jnp.log(self.factor)


def normalized(weights: Weights, spare: Array | float = 0) -> tuple[Array, Weights]:
    """Each weight's share, and their sum. If all are zero, so are the shares.

    A sum of zero is scaled by `exp(spare)`, which matters only to its derivative.
    """
    factor, log = jnp.broadcast_arrays(*weights)
    possible = factor > 0
    fixed = lax.stop_gradient(weights)
    largest = (fixed.log + jnp.log(jnp.where(fixed.factor > 0, fixed.factor, 0))).max(0)
    scale = jnp.where(possible.any(0), largest, lax.stop_gradient(spare))
    # However well a component of weight zero fits, its derivative must stay finite.
    limit = math.log(jnp.finfo(log.dtype).max) / 4
    excess = log - scale[None]
    terms = factor * jnp.exp(jnp.where(possible, excess, jnp.minimum(excess, limit)))
    total = terms.sum(0)
    return terms / jnp.where(total > 0, total, 1)[None], Weights(total, scale)


def pooled(routes: Weights, spare: Float[Array, " k"]) -> tuple[Float[Array, "k k"], Weights]:
    """`normalized` for each column of a square. A column of zeros takes all from its own row."""
    shares, total = normalized(routes, spare)
    return jnp.where(total.factor[None] > 0, shares, jnp.eye(len(spare), dtype=spare.dtype)), total


def average(shares: Float[Array, "k *batch"], values: Float[Array, "k *rest"]) -> Array:
    return (shares.reshape(shares.shape + (1,) * (values.ndim - shares.ndim)) * values).sum(0)


def merged(shares: Float[Array, "k *batch"], components: Moments) -> Moments:
    """The mixture's mean and covariance, which holds the spread of the means."""
    mean = average(shares, components.mean)
    apart = components.mean - mean[None]
    spread = apart[..., :, None] * apart[..., None, :]
    return Moments(mean, average(shares, components.cov + spread))


class Standing(NamedTuple):
    """The weight `factor * exp(high + low)`. Differences of long sums thus keep their digits."""

    factor: Float[Array, "*shape"]
    high: Float[Array, "*shape"]
    low: Float[Array, "*shape"]


def running_totals(terms: Float[Array, " count"]) -> tuple[Array, Array]:
    """The sums of the first 0, 1, ..., `count` terms, and their rounding errors."""

    def add(sofar: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], tuple]:
        high, low = sofar
        total, error = add_exactly(high, term)
        return (total, low + lax.stop_gradient(error)), sofar

    zero = jnp.zeros((), terms.dtype)
    return lax.scan(add, (zero, zero), jnp.append(terms, zero))[1]


def posterior(standings: Standing) -> Float[Array, "k *rest"]:
    factor, high, low = standings
    best = lax.stop_gradient(jnp.where(factor > 0, high, -jnp.inf).max(0, keepdims=True))
    return normalized(Weights(factor, (high - best) + low))[0]
