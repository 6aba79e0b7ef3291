"""Conditioning a Gaussian on one sample."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._math import failures
from cfilt._math.elimination import Elimination, eliminate, reciprocal, rounding_level
from cfilt._math.failures import failure_if
from cfilt._math.loops import rarely
from cfilt._math.matrices import diagonal, matmul, matvec, restrict, symmetrize, vecmat
from cfilt._math.transition import Moments

# A variance that shrinks below this share of itself has lost digits in the subtraction.
_CANCELED = 1 / 64


class Reading(NamedTuple):
    """`value = H z + e`, with `Cov e = R`. Only the `usable` components say anything."""

    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    value: Float[Array, " m"]
    usable: Bool[Array, " m"]


class Innovation(NamedTuple):
    residual: Float[Array, " m"]
    cov: Float[Array, "m m"]
    cross: Float[Array, "m n"]  # covariance with the state
    floor: Float[Array, " m"]  # the rounding error in each variance


class Update(NamedTuple):
    belief: Moments
    gain: Float[Array, "m n"]  # transposed
    factors: Elimination  # of the innovation's covariance
    decorrelated: Float[Array, " m"]  # the residual, whose variances are now the pivots
    nis: Float[Array, ""]
    log_density: Float[Array, ""]
    failure: Int[Array, ""]


def innovate(belief: Moments, reading: Reading) -> Innovation:
    H, R = reading.H, reading.R
    cross = matmul(H, belief.cov)
    magnitude = matvec(H * H, abs(diagonal(belief.cov))) + diagonal(R)
    return Innovation(
        residual=reading.value - matvec(H, belief.mean),
        cov=matmul(cross, H.T) + R,
        cross=cross,
        floor=lax.stop_gradient(rounding_level(R) * magnitude),
    )


def condition(belief: Moments, reading: Reading, innovation: Innovation) -> Update:
    """Use the usable components. One that is already known exactly adds nothing."""
    factors = eliminate(restrict(innovation.cov, reading.usable), innovation.floor)
    informative = factors.pivots > 0
    residual = jnp.where(reading.usable, innovation.residual, 0)
    decorrelated = matvec(factors.decorrelate, residual)
    gain = factors.solve(innovation.cross)
    mean = belief.mean + vecmat(residual, gain)
    cov = belief.cov - matmul(gain.T, innovation.cross)

    def with_care() -> tuple[Array, Array]:
        refined = _refine(cov, belief.cov, gain, reading)
        return refined, _judge_skipped(reading, innovation, factors, decorrelated)

    canceled = (diagonal(cov) < _CANCELED * diagonal(belief.cov)).any()
    skipped = (reading.usable & ~informative).any()
    cov, failure = rarely(canceled | skipped, with_care, (cov, failures.no_failure()))

    nis = (decorrelated**2 * reciprocal(factors.pivots)).sum()
    log_scale = jnp.log(jnp.where(informative, 2 * math.pi * factors.pivots, 1)).sum()
    log_density = -(nis + log_scale) / 2
    overflow = ~jnp.isfinite(log_density + innovation.floor.sum())
    failure = jnp.maximum(failure, failure_if(overflow, failures.NOT_FINITE))
    posterior = Moments(mean, symmetrize(cov))
    return Update(posterior, gain, factors, decorrelated, nis, log_density, failure)


def _refine(
    cov: Float[Array, "n n"],
    before: Float[Array, "n n"],
    gain: Float[Array, "m n"],
    reading: Reading,
) -> Float[Array, "n n"]:
    """Turn `(I - K H) P` into Joseph's form, which restores the digits that canceled."""
    noise = matmul(gain.T, reading.R)
    cov = cov - matmul(matmul(cov, reading.H.T) - noise, gain)

    # What a noiseless reading has settled must be exactly zero. Left as rounding error, it would
    # pass for a tiny variance at the next such reading, and add to the likelihood.
    noiseless = reading.usable & (eliminate(restrict(reading.R, reading.usable)).pivots == 0)
    level = rounding_level(cov)
    settled = (
        noiseless.any()
        & (diagonal(cov) <= level * diagonal(before))
        & ((noise * gain.T).sum(1) <= level**2 * diagonal(before))
    )
    return cov - lax.stop_gradient(cov - restrict(cov, ~settled))


def _judge_skipped(
    reading: Reading, innovation: Innovation, factors: Elimination, decorrelated: Float[Array, " m"]
) -> Int[Array, ""]:
    """A skipped component must be free of noise, and must agree with what is known."""
    W, level = factors.decorrelate, rounding_level(decorrelated)
    skipped = reading.usable & (factors.pivots == 0)
    noise = (matmul(W, reading.R) * W).sum(1)
    noisy = noise > 4 * level * matvec(W * W, diagonal(reading.R))
    magnitude = jnp.where(reading.usable, abs(reading.value), 0)
    slack = math.sqrt(level) * matvec(abs(W), magnitude) + 8 * jnp.sqrt(innovation.floor)
    return jnp.maximum(
        failure_if((skipped & noisy).any(), failures.PRECISION_LOST),
        failure_if((skipped & (abs(decorrelated) > slack)).any(), failures.IMPOSSIBLE_SAMPLE),
    )
