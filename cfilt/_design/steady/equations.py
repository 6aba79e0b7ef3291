"""The algebraic Riccati equation, in discrete and in continuous time, for Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cfilt._design.steady.doubling import Square, radius, riccati_limit
from cfilt._math.discretize import Drift, expand
from cfilt._math.elimination import Elimination, eliminate, reciprocal
from cfilt._math.matrices import diagonal, matmul, matvec, sandwich, symmetrize

Gain = Float[Array, "n m"]

# The noise added for a first gain: to a state that has some, and to one that has none.
_SHARE, _WHISPER = 1e-2, 1e-4


class Loop(NamedTuple):
    """One step of the error under a fixed gain."""

    change: Square
    noise: Square
    duration: Float[Array, ""]
    rate: Float[Array, ""]  # of the fastest change in a step, whose rounding can hide a slow decay


class Discrete(NamedTuple):
    """Its unknown is the predicted covariance."""

    change: Square
    Q: Square
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    rate: Float[Array, ""]  # `change` is rounded as a number of this size is

    def surprise(self, P: Square) -> Elimination:
        return eliminate(sandwich(self.H, P) + self.R)

    def gain(self, P: Square) -> Gain:
        return self.surprise(P).solve(matmul(self.H, P)).T

    def filtered(self, P: Square) -> Square:
        return _joseph(P, self.gain(P).T, self.H, self.R)

    def loop(self, gain: Gain) -> Loop:
        ahead = gain + matmul(self.change, gain)
        change, noise = self.change - matmul(ahead, self.H), self.Q + sandwich(ahead, self.R)
        return Loop(change, noise, jnp.ones_like(self.rate), jnp.maximum(radius(change), self.rate))

    def first_gain(self) -> Gain:
        """A stabilizing one, if there is any: the best for a problem with noise everywhere."""
        reached = _passed_on(self.change, diagonal(self.Q))
        spread = diagonal(self.R) + matvec(self.H**2, reached)
        R = self.R + jnp.diag(jnp.where(spread > 0, _SHARE * spread, 1))
        G = matmul(self.H.T, eliminate(R).solve(self.H))
        Q = self.Q + _added_noise(self.change, self.Q, G)
        return self._replace(R=R).gain(riccati_limit(self.change, Q, G))


class Continuous(NamedTuple):
    F: Square
    Q: Square
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    cross: Float[Array, "n m"]  # the intensity that the two noises share

    def surprise(self, P: Square) -> Elimination:
        return eliminate(self.R)

    def gain(self, P: Square) -> Gain:
        return self.surprise(P).solve(matmul(self.H, P) + self.cross.T).T

    def filtered(self, P: Square) -> Square:
        return P

    def loop(self, gain: Gain) -> Loop:
        """Across the longest gap that one Taylor polynomial spans."""
        F, shared = self.F - matmul(gain, self.H), matmul(gain, self.cross.T)
        noise = self.Q + sandwich(gain, self.R) - shared - shared.T
        unit, terms = expand(Drift(F, F[:, :0], noise), jnp.asarray(jnp.inf, F.dtype))
        return Loop(terms.F.sum(0), terms.Q.sum(0), unit, unit * radius(F))

    def first_gain(self) -> Gain:
        """As in discrete time, from a step so short that Euler's rule is exact to rounding."""
        explained = self.gain(jnp.zeros_like(self.Q))
        F, Q = self.F - matmul(explained, self.H), self.Q - matmul(explained, self.cross.T)
        G = matmul(self.H.T, eliminate(self.R).solve(self.H))
        rate = radius(jnp.block([[F, self.Q], [G, F.T]]))
        F, Q, G, whole = (part / jnp.where(rate > 0, rate, 1) for part in (F, Q, G, self.Q))
        Q += _added_noise(F, whole, G)
        step = jnp.finfo(F.dtype).eps
        return self.gain(riccati_limit(step * F, step * Q, step * G))


def _added_noise(change: Square, Q: Square, information: Square) -> Square:
    """Each state's, in its own units: by the noise that reaches it, or else by how it is seen."""
    reached, seen = _passed_on(change, diagonal(Q)), _passed_on(change.T, diagonal(information))
    return jnp.diag(jnp.where(reached > 0, _SHARE * reached, _WHISPER * reciprocal(seen)))


def _passed_on(change: Square, variances: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each zero filled with what reaches it along the shortest paths."""
    return lax.fori_loop(
        1, len(change), lambda _, v: jnp.where(v > 0, v, matvec(change**2, v)), variances
    )


def _joseph(
    P: Float[Array, "n n"],
    gain: Float[Array, "m n"],
    H: Float[Array, "m n"],
    R: Float[Array, "m m"],
) -> Float[Array, "n n"]:
    """The covariance after an update with any gain."""
    half = P - matmul(gain.T, matmul(H, P))
    return symmetrize(half - matmul(matmul(half, H.T) - matmul(gain.T, R), gain))
