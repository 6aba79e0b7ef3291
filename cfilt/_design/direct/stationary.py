"""Constant gains: the error that one settles to, and some from which a search can start."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from cfilt._design.direct.equations import error_loop, noise_rate
from cfilt._design.direct.plant import Instant
from cfilt._design.jump.lyapunov import factor_one
from cfilt._math.magnitudes import deviations, reach, typical_rate
from cfilt._math.matrices import diagonal, matmul, matvec, sandwich

Gain = Float[Array, "n m"]

_DECADES = 8  # by which a start may overrate or underrate the sensors' noise
_ITERATIONS = 40


def settled_covariance(
    now: Instant, shaping: Float[Array, "k k"], gain: Gain
) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """The limit of the error covariance, and whether the error is stable so that it has one."""
    loop = error_loop(now, gain)
    E, (n, k) = loop.N, loop.N.shape
    if k:
        sylvester = jnp.kron(loop.M, jnp.eye(k, dtype=E.dtype))
        sylvester += jnp.kron(jnp.eye(n, dtype=E.dtype), shaping)
        E = jnp.linalg.solve(sylvester, -matmul(loop.N, now.colored).ravel()).reshape(n, k)
    lyapunov = factor_one(loop.M)
    return lyapunov.moments(noise_rate(loop, E)[None])[0], lyapunov.is_stable()


def starting_gains(
    now: Instant, shaping: Float[Array, "k k"], horizon: Float[Array, ""]
) -> tuple[Float[Array, "starts n m"], Gain]:
    """Zero, then Kalman's gains for white noise on every state; and a typical size for each entry.

    Those gains are stable if any is. They range from trusting the sensors little to much.
    """
    n, rate = len(now.F), jnp.maximum(typical_rate(now.F), 1 / horizon)
    rate = jnp.maximum(rate, typical_rate(shaping)) if shaping.size else rate
    duration = 1 / _or_one(rate)
    feeds = jnp.concatenate([now.G, now.D])
    noise = deviations(sandwich(feeds, now.colored) * duration + now.white)
    x = _or_one(matvec(reach(now.F, duration), noise[:n] * jnp.sqrt(duration)))
    seen = _or_one(matvec(abs(now.H), x))
    z = jnp.where(noise[n:] > 0, noise[n:] / jnp.sqrt(duration), seen)

    F, H = now.F * duration * x[None, :] / x[:, None], now.H * x[None, :] / z[:, None]
    trust = 10 ** jnp.arange(-_DECADES, _DECADES + 1, dtype=F.dtype)
    gains = jax.vmap(lambda t: t * matmul(_riccati(F, t * matmul(H.T, H)), H.T))(trust)
    gains = jnp.where(jnp.isfinite(gains), gains, 0) * (x[:, None] / z[None, :] / duration)[None]
    return jnp.insert(gains, 0, 0, axis=0), x[:, None] / seen[None, :] / duration


def _riccati(F: Float[Array, "n n"], J: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The stabilizing solution of `F P + P F' - P J P + I = 0`, by the matrix sign function."""
    n, identity = len(F), jnp.eye(len(F), dtype=F.dtype)

    def newton(_: Array, Z: Array) -> Array:
        Z = Z * jnp.exp(-jnp.linalg.slogdet(Z)[1] / (2 * n))
        return (Z + jnp.linalg.inv(Z)) / 2

    balance = jnp.sqrt(_or_one(diagonal(J).max()))
    hamiltonian = jnp.block([[F.T, -J / balance], [-balance * identity, -F]])
    W = lax.fori_loop(0, _ITERATIONS, newton, hamiltonian) + jnp.eye(2 * n, dtype=F.dtype)
    Q, R = jnp.linalg.qr(W[:, n:])
    return -solve_triangular(R, matmul(Q.T, W[:, :n])) / balance


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)
