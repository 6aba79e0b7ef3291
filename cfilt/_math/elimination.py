"""Gaussian elimination of a covariance that may be singular.

`cholesky` is a library call, and NaN on a singular matrix. Here a pivot that is zero up to
rounding is skipped. "Up to rounding" is relative to each row, so units play no part.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cfilt._math.matrices import diagonal, entry, matmul


def rounding_level(like: Array) -> float:
    """The share of a variance below which what is left of it counts as rounding error."""
    return float(jnp.finfo(like.dtype).eps) ** (5 / 6)


def reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`1 / x` where `x` is positive and 0 elsewhere, with a finite gradient."""
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0)


def inverse_root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """As `reciprocal`, for `1 / sqrt(x)`."""
    return jnp.where(x > 0, lax.rsqrt(jnp.where(x > 0, x, 1)), 0)


class Elimination(NamedTuple):
    """`S = L diag(pivots) L'`, with `L` unit lower triangular. A skipped pivot is zero."""

    decorrelate: Float[Array, "m m"]  # the inverse of L
    pivots: Float[Array, " m"]
    upper: Float[Array, "m m"]  # diag(pivots) L', on and above the diagonal

    def whitener(self) -> Float[Array, "m m"]:
        """`W` with `W S W' = I`, but for a zero row at each skipped pivot."""
        return inverse_root(self.pivots)[:, None] * self.decorrelate

    def solve(self, b: Float[Array, "m k"]) -> Float[Array, "m k"]:
        """A solution of `S x = b`, for `b` in the range of `S`."""
        weighted = reciprocal(self.pivots)[:, None] * self.decorrelate
        return matmul(weighted.T, matmul(self.decorrelate, b))


def eliminate(S: Float[Array, "m m"], floor: Float[Array, " m"] | None = None) -> Elimination:
    """Factor `S`, skipping each pivot that does not exceed its `floor`."""
    size = len(S)
    least = rounding_level(S) * abs(diagonal(S)) if floor is None else floor
    rows = _cleared(jnp.concatenate([S, np.eye(size, dtype=S.dtype)], axis=1), least)
    pivots = diagonal(rows)
    return Elimination(rows[:, size:], jnp.where(pivots > least, pivots, 0), rows[:, :size])


def square_root(S: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A lower triangular `C` with `C C' = S`."""
    least = rounding_level(S) * abs(diagonal(S))
    upper = _cleared(S, least)
    pivots = diagonal(upper)
    return (inverse_root(jnp.where(pivots > least, pivots, 0))[:, None] * jnp.triu(upper)).T


def _cleared(rows: Float[Array, "m k"], least: Float[Array, " m"]) -> Float[Array, "m k"]:
    size = len(rows)

    def clear_column(j: Array, rows: Array) -> Array:
        row = entry(rows, j)
        pivot = entry(row, j)
        inverse = reciprocal(jnp.where(pivot > entry(least, j), pivot, 0))
        multipliers = jnp.where(j < np.arange(size), row[:size] * inverse, 0)
        return rows - multipliers[:, None] * row[None, :]

    return lax.fori_loop(0, size - 1, clear_column, rows) if size > 1 else rows
