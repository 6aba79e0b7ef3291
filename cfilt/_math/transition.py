"""Moving a Gaussian across a gap."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._math.matrices import matmul, matvec, pad_to, vecmat


class Moments(NamedTuple):
    mean: Float[Array, "*batch n"]
    cov: Float[Array, "*batch n n"]


def leading(belief: Moments, count: int) -> Moments:
    return Moments(belief.mean[:count], belief.cov[:count, :count])


class Transition(NamedTuple):
    """`z' = A z + shift + w`, with `Cov w = noise` and `A = [matrix, 0] + diag(stay)`.

    Only the leading components of `z` drive the others; the rest are kept or cleared by `stay`.
    A move thus costs the square of what is remembered, not its cube.
    """

    matrix: Float[Array, "n driving"]
    shift: Float[Array, " n"]
    noise: Float[Array, "n n"]
    stay: Float[Array, " n"] | None = None

    def times_vector(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        """`A v`."""
        moved = matvec(self.matrix, v[: self.matrix.shape[1]])
        return moved if self.stay is None else moved + self.stay * v

    def times(self, X: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """`A X`."""
        moved = matmul(self.matrix, X[: self.matrix.shape[1]])
        return moved if self.stay is None else moved + self.stay[:, None] * X

    def push(self, P: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """`A P A'`."""
        AP = self.times(P)
        moved = matmul(AP[:, : self.matrix.shape[1]], self.matrix.T)
        return moved if self.stay is None else moved + AP * self.stay[None, :]

    def pull_vector(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        """`A' v`."""
        pulled = pad_to(vecmat(v, self.matrix), len(v))
        return pulled if self.stay is None else pulled + self.stay * v

    def pull(self, X: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """`A' X A`."""
        XA = pad_to(matmul(X, self.matrix), *X.shape)
        if self.stay is None:
            return pad_to(matmul(self.matrix.T, XA), *X.shape)
        XA = XA + X * self.stay[None, :]
        return pad_to(matmul(self.matrix.T, XA), *X.shape) + self.stay[:, None] * XA

    def dense(self) -> Float[Array, "n n"]:
        """`A`."""
        A = pad_to(self.matrix, *self.noise.shape)
        return A if self.stay is None else A + jnp.diag(self.stay)


def move(belief: Moments, transition: Transition) -> Moments:
    return Moments(
        transition.times_vector(belief.mean) + transition.shift,
        transition.push(belief.cov) + transition.noise,
    )


def standstill(n: int, dtype: np.dtype) -> Transition:
    """The transition across no time at all."""
    return Transition(jnp.eye(n, dtype=dtype), jnp.zeros(n, dtype), jnp.zeros((n, n), dtype))


def chain(first: Transition, second: Transition) -> Transition:
    """One transition after another, where both have the same `stay` of zeros and ones."""
    shift, noise = move(Moments(first.shift, first.noise), second)
    return Transition(second.times(first.matrix), shift, noise, first.stay)
