"""The factored form of a covariance.

Values come from a square root. But that has no derivative where its rank changes, and a derivative
of the covariance itself would lose the digits that the root has saved. So derivatives flow through
the covariance in a basis that makes it diagonal. XLA drops that part where none is asked for.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cfilt._math.elimination import rounding_level, square_root
from cfilt._math.matrices import (
    diagonal,
    entry,
    matmul,
    matvec,
    outer,
    pad_to,
    sandwich,
    symmetrize,
)
from cfilt._math.transition import Transition

T = TypeVar("T")
Square = Float[Array, "n n"]


@jax.custom_jvp
def valued(value: T, formula: T) -> T:
    """`value`, with the derivatives of `formula`, which equals it but for rounding."""
    # XLA folds the choice away. It makes `vmap` map the result wherever it maps the derivative.
    return jax.tree.map(lambda own, other: lax.select(True, own, other), value, formula)


@valued.defjvp
def _(primals: tuple[T, T], tangents: tuple[T, T]) -> tuple[T, T]:
    return valued(*primals), tangents[1]


def squared(root: Float[Array, "n k"]) -> Float[Array, "n n"]:
    return matmul(root, root.T)


class Root(NamedTuple):
    """The covariance is `factor factor'`, and also `basis core basis' + noise`."""

    factor: Float[Array, "n k"]
    basis: Square
    core: Square
    noise: Square | None = None  # only between a gap and its sample

    @staticmethod
    def of(cov: Square) -> "Root":
        return _rooted(square_root(lax.stop_gradient(cov)), lambda into: sandwich(into, cov))

    def cov(self) -> Square:
        return valued(squared(self.factor), symmetrize(sandwich(self.basis, self.core)))

    def between(self, left: Float[Array, "i n"], right: Float[Array, "j n"]) -> Float[Array, "i j"]:
        """`left P right'`, for its derivatives."""
        found = matmul(matmul(matmul(left, self.basis), self.core), matmul(right, self.basis).T)
        return found if self.noise is None else found + matmul(matmul(left, self.noise), right.T)

    def moved(self, transition: Transition, noise_root: Float[Array, "k k"]) -> "Root":
        fresh = pad_to(noise_root, len(self.factor), len(noise_root))
        factor = lax.stop_gradient(jnp.concatenate([transition.times(self.factor), fresh], axis=1))
        return Root(factor, transition.times(self.basis), self.core, transition.noise)

    def updated(
        self, factor: Square, rest: Square, gain: Float[Array, "m n"], R: Float[Array, "m m"]
    ) -> "Root":
        """`rest P rest' + gain' R gain`, whose triangular `factor` has been found."""

        def in_basis(into: Square) -> Square:
            kept = matmul(into, rest)
            return self.between(kept, kept) + sandwich(matmul(into, gain.T), R)

        # A state that the update settles is left with a row of rounding errors.
        before = (self.factor**2).sum(1)
        least = rounding_level(before) ** 2 * (before + matvec(rest**2, before))
        return _rooted(factor, in_basis, lax.stop_gradient(least))


def _rooted(
    factor: Square, in_basis: Callable[[Square], Square], least: Array | float = 0.0
) -> Root:
    """The basis has the factor's columns, but an axis wherever a pivot is mere rounding."""
    n, pivots = len(factor), diagonal(factor)
    real = pivots**2 > float(jnp.finfo(factor.dtype).eps) ** (4 / 3) * (factor**2).sum(1) + least
    below = jnp.tril(factor * jnp.where(real, 1 / jnp.where(real, pivots, 1), 0)[None, :], -1)
    identity = np.eye(n, dtype=factor.dtype)
    into = lax.fori_loop(0, n - 1, lambda j, X: X - outer(entry(below.T, j), entry(X, j)), identity)
    core = valued(squared(matmul(into, factor)), symmetrize(in_basis(into)))
    return Root(factor, below + identity, core)
