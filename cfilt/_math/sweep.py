"""Conditioning a square root of a covariance, by making rows orthogonal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._math.elimination import entry, inverse_root, reciprocal, rounding_level, square_root
from cfilt._math.matrices import diagonal, matmul, matvec, outer, restrict, vecmat

_LIBRARY_ROWS = 24  # from here on LAPACK's QR is the faster


class Sweep(NamedTuple):
    decorrelate: Float[Array, "m m"]
    pivots: Float[Array, " m"]  # the variances of the decorrelated innovation; zero if skipped
    gain: Float[Array, "m n"]  # transposed, for that innovation
    root: Float[Array, "n n"]


def sweep(
    root: Float[Array, "n k"],
    H: Float[Array, "m n"],
    R: Float[Array, "m m"],
    usable: Bool[Array, " m"],
    floor: Float[Array, " m"],
) -> Sweep:
    """Take from the state's rows their part along each of the innovation's, by Gram-Schmidt."""
    (n, k), m = root.shape, len(H)
    noise = square_root(restrict(R, usable))
    seen = jnp.where(usable[:, None], matmul(H, root), 0)

    def clear(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        samples, states, gain = carry
        row = entry(samples, j)
        along, here = row[: k + m], np.arange(m) == j
        pivot = (along * along).sum()
        weighted = along * reciprocal(jnp.where(pivot > entry(floor, j), pivot, 0))
        later = jnp.where(j < np.arange(m), matvec(samples[:, : k + m], weighted), 0)
        share = matvec(states, weighted)
        gain = jnp.where(here[:, None], share[None, :], gain)
        return samples - outer(later, row), states - outer(share, along), gain

    start = (
        jnp.concatenate([seen, noise, np.eye(m, dtype=H.dtype)], axis=1),
        jnp.pad(root, ((0, 0), (0, m))),
        jnp.zeros((m, n), H.dtype),
    )
    samples, states, gain = lax.fori_loop(0, m, clear, start)
    pivots = (samples[:, : k + m] ** 2).sum(1)

    # What a noiseless reading has settled must be exactly zero, as in the covariance form.
    noiseless = (usable & (diagonal(noise) == 0)).any()
    settled = (states**2).sum(1) <= rounding_level(H) ** 2 * (root**2).sum(1)
    states = jnp.where((noiseless & settled)[:, None], 0, states)
    return Sweep(samples[:, k + m :], jnp.where(pivots > floor, pivots, 0), gain, narrowed(states))


def narrowed(rows: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """A square root of `rows rows'` that has only as many columns as rows."""
    n = len(rows)
    if n >= _LIBRARY_ROWS:
        return jnp.linalg.qr(rows.T, mode="r").T

    def take_column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, upper = carry
        row = lax.dynamic_index_in_dim(rows, j, 1, keepdims=False, allow_negative_indices=False)
        products = jnp.where(j <= np.arange(n), vecmat(row, rows), 0)
        upper = lax.dynamic_update_index_in_dim(upper, products, j, 0, allow_negative_indices=False)
        return rows - outer(row, products * reciprocal(entry(products, j))), upper

    # Transposed, so that each sum runs over all the rows at once.
    upper = lax.fori_loop(0, n, take_column, (rows.T, jnp.zeros((n, n), rows.dtype)))[1]
    return upper.T * inverse_root(diagonal(upper))[None, :]
