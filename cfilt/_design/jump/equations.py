"""The right-hand sides of the paper's equations, at one instant.

They are written for the moments `X_i = p_i D_i`, which mends (13) and needs no division by `p_i`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._math.matrices import matmul, sandwich

Gain = Float[Array, "n m"]
PerMode = Float[Array, "modes n n"]
Probabilities = Float[Array, " modes"]


class System(NamedTuple):
    """The modes and the criterion, in the paper's letters; `weight` is its `R`."""

    A: PerMode
    Q: PerMode
    S: Float[Array, "modes m n"]
    V: Float[Array, "modes m m"]
    rates: Float[Array, "modes modes"]
    alpha: Float[Array, " modes"]
    weight: PerMode

    def closed_loops(self, K: Gain) -> PerMode:
        return self.A - self._corrections(K)

    def noise(self, K: Gain) -> PerMode:
        """What drives the error in each mode."""
        return self.Q + self._passed_noise(K)

    def price(self, K: Gain) -> PerMode:
        """What an error costs in each mode, with the correction that it calls for: (28)."""
        effort = jax.vmap(lambda KS: matmul(KS.T, KS))(self._corrections(K))
        return self.weight + scaled(self.alpha, effort)

    def running_cost(self, K: Gain, p: Probabilities, X: PerMode) -> Float[Array, ""]:
        """The integrand of (11)."""
        passed = jnp.trace(self._passed_noise(K), axis1=1, axis2=2)
        return (self.price(K) * X).sum() + (self.alpha * p * passed).sum()

    def _corrections(self, K: Gain) -> PerMode:
        return jax.vmap(lambda S: matmul(K, S))(self.S)

    def _passed_noise(self, K: Gain) -> PerMode:
        return jax.vmap(lambda V: sandwich(K, V))(self.V)


def scaled(factors: Float[Array, " modes"], matrices: Float[Array, "modes i j"]) -> Array:
    return factors[:, None, None] * matrices


def mix(shares: Float[Array, "modes modes"], matrices: PerMode) -> PerMode:
    """`sum_j shares[i, j] matrices[j]`."""
    return matmul(shares, matrices.reshape(len(matrices), -1)).reshape(matrices.shape)


def spread(closed: PerMode, rates: Float[Array, "modes modes"], X: PerMode) -> PerMode:
    """The unforced rate of the moments. They flow *into* a mode, so the rates are transposed."""
    CX = jax.vmap(matmul)(closed, X)
    return CX + CX.mT + mix(rates.T, X)


def gather(closed: PerMode, rates: Float[Array, "modes modes"], Y: PerMode) -> PerMode:
    """The adjoint of `spread`: the unforced rate of the costates (14), backward in time."""
    return spread(closed.mT, rates.T, Y)


class Terms(NamedTuple):
    """The pieces of (15) and (26). Each is linear in time, so they can be integrated."""

    gradient: Gain  # of the criterion: twice the left side of (26)
    effort: Float[Array, "m m"]  # sum of p alpha (S D S' + V)
    costates: PerMode  # p Y

    def metric(self, V: Float[Array, "modes m m"]) -> Float[Array, "nm nm"]:
        """Twice the matrix that (15) inverts: `K - solve(metric, gradient)` is its gain."""
        identity = jnp.eye(len(self.gradient), dtype=V.dtype)
        return 2 * (jnp.kron(identity, self.effort) + jax.vmap(jnp.kron)(self.costates, V).sum(0))


def terms_of(system: System, K: Gain, p: Probabilities, X: PerMode, Y: PerMode) -> Terms:
    noise = scaled(p, system.V)
    innovations = jax.vmap(sandwich)(system.S, X) + noise
    pulls = jax.vmap(lambda Y, X, S, V: matmul(Y, matmul(K, V) - matmul(X, S.T)))(
        Y, X, system.S, noise
    )
    gradient = 2 * (matmul(K, scaled(system.alpha, innovations).sum(0)) + pulls.sum(0))
    # Without alpha, the metric would be blind to an exact sensor. A floor moves no fixed point.
    floor = jnp.finfo(K.dtype).eps ** 0.5 * abs(jnp.diagonal(Y, axis1=1, axis2=2)).min(1)
    alpha = jnp.where(system.alpha > 0, system.alpha, floor)
    return Terms(gradient, scaled(alpha, innovations).sum(0), scaled(p, Y))


def conditional(p: Probabilities, X: PerMode) -> PerMode:
    """The error covariances `D_i`; NaN for a mode of probability zero."""
    known = p > jnp.finfo(p.dtype).tiny ** 0.5
    return jnp.where(known[:, None, None], X / jnp.where(known, p, 1)[:, None, None], jnp.nan)
