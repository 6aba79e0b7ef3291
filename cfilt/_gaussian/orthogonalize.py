"""Orthogonalization of the rows of a matrix, for the square-root form.

Small matrices take modified Gram-Schmidt, which needs no library call, and whose triangle is as
accurate as Householder's (Bjorck and Paige, "Loss and recapture of orthogonality in the modified
Gram-Schmidt algorithm"). Large ones take LAPACK's QR.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from cfilt._base.linalg import (
    LONGEST_SUM,
    Square,
    diagonal,
    dynamic_index,
    dynamic_update,
    inverse_root,
    matmul,
    matvec,
    outer,
    pad_to,
    reciprocal,
    vecmat,
)

LIBRARY_ROWS = 16  # LAPACK is faster from this many rows on
_LANES = 8  # the float32 numbers in a register
_MOST_UNROLLED = 20  # rows, beyond which the time to compile is too long


class Orthogonalized(NamedTuple):
    """Each row, less its parts along those before it. A row that is skipped has no such parts."""

    rows: Float[Array, "n k"]
    squares: Float[Array, " n"]  # their squared lengths; zero for one that is skipped
    products: Square  # of each with the original rows, on and above the diagonal

    def project(
        self, others: Float[ArrayLike, "j length"]
    ) -> tuple[Float[Array, "n j"], Float[Array, "j length"]]:
        """The products of the rows with `others`, and what is left of those."""

        def project_out(rest: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
            row, dual = entry
            products = lax.optimization_barrier(vecmat(row, rest))
            return rest - outer(dual, products), products

        squares = self.squares[:, None]
        rows = jnp.where(squares > 0, self.rows[:, : np.shape(others)[1]], 0)
        duals = rows * reciprocal(squares)
        rest, products = lax.scan(project_out, jnp.transpose(others), (rows, duals))
        return products, rest.T


def shortest_square(dtype: np.dtype) -> float:
    """Below this, the terms of a squared length underflow."""
    return 2.0**16 * float(jnp.finfo(dtype).tiny)


def gram_schmidt(rows: Float[Array, "n k"], tol: Float[Array, " n"], length: int) -> Orthogonalized:
    """Orthogonalize in the first `length` columns. The others follow the same row operations.

    A row is skipped if its squared length does not exceed its `tol`.
    """
    # Both versions work on the transpose, so that each pass takes all of its products in one sum.
    if rows.dtype.itemsize < 8 or len(rows) > _MOST_UNROLLED:
        return _gram_schmidt_in_a_loop(rows.T, tol, length)
    return _gram_schmidt_unrolled(rows.T, tol, length)


def _gram_schmidt_in_a_loop(
    columns: Float[Array, "k n"], tol: Float[Array, " n"], length: int
) -> Orthogonalized:
    """The quicker to compile. In float32 it also runs as fast."""
    n, dtype = len(tol), columns.dtype
    width = n + -n % _LANES
    # LLVM vectorizes a sum but not a small outer product, so the masks have a second row of zeros.
    masks = np.triu(np.ones((n, width), dtype), 1)[:, None] * np.eye(2, 1, dtype=dtype)
    parts = [slice(k, min(k + LONGEST_SUM, length)) for k in range(0, length, LONGEST_SUM)]

    def project_out(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, triangle = carry
        column = lax.dynamic_index_in_dim(columns, j, 1, False, allow_negative_indices=False)
        column = lax.optimization_barrier(column)
        products = functools.reduce(lax.add, (vecmat(column[p], columns[p]) for p in parts))
        pivot = dynamic_index(products, j)
        shares = products * jnp.where(pivot > dynamic_index(tol, j), 1 / pivot, 0)
        copies = (column[:, None, None] * dynamic_index(masks, j)[None]).sum(1)
        return columns - copies * shares[None, :], dynamic_update(triangle, j, products)

    start = pad_to(columns, width), np.zeros((n, width), dtype)
    columns, triangle = lax.fori_loop(0, n, project_out, start)
    return _orthogonalized(columns[:, :n].T, triangle[:, :n] * np.tri(n, dtype=dtype).T, tol)


def _gram_schmidt_unrolled(
    rest: Float[Array, "k n"], tol: Float[Array, " n"], length: int
) -> Orthogonalized:
    """Each pass has one column less than the one before."""
    rows, triangle = [], []
    for j in range(len(tol)):
        rest = lax.optimization_barrier(rest)
        products = (rest[:length] * rest[:length, :1]).sum(0)
        rows.append(rest[:, 0])
        triangle.append(jnp.pad(products, (j, 0)))
        inverse = jnp.where(products[0] > tol[j], 1 / products[0], 0)
        rest = rest[:, 1:] - outer(rest[:, 0], products[1:] * inverse)
    return _orthogonalized(jnp.stack(rows), jnp.stack(triangle), tol)


def _orthogonalized(
    rows: Float[Array, "n k"], products: Square, tol: Float[Array, " n"]
) -> Orthogonalized:
    squares = diagonal(products)
    return Orthogonalized(rows, jnp.where(squares > tol, squares, 0), products)


def gram_schmidt_with_duals(
    rows: Float[Array, "m k"], tol: Float[Array, " m"]
) -> tuple[Float[Array, "m k"], Float[Array, "m m"], Float[Array, "m k"]]:
    """The orthogonal rows, the matrix that produces them, and their dual basis.

    Each dual vector corrects for the parts of earlier rows that rounding has left in its own row.
    One product with the duals is thus as accurate as projecting the rows out one at a time.
    """
    m, k = rows.shape

    def project_out(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, duals = carry
        row = lax.optimization_barrier(dynamic_index(rows, j))
        products = matvec(rows[:, :k], row[:k])
        pivot = dynamic_index(products, j)
        inverse = reciprocal(jnp.where(pivot > dynamic_index(tol, j), pivot, 0))
        dual = lax.optimization_barrier((row[:k] - vecmat(products, duals)) * inverse)
        later = lax.optimization_barrier(jnp.where(j < np.arange(m), products * inverse, 0))
        duals = dynamic_update(duals, j, dual)
        return rows - outer(later, row), duals

    start = jnp.concatenate([rows, np.eye(m, dtype=rows.dtype)], axis=1), jnp.zeros_like(rows)
    rows, duals = lax.fori_loop(0, m, project_out, start)
    return rows[:, :k], rows[:, k:], duals


def triangularize(rows: Float[Array, "n k"]) -> Square:
    """A lower triangular square root of `rows rows'`."""
    if len(rows) >= LIBRARY_ROWS:
        return jnp.linalg.qr(rows.T, mode="r").T
    least = jnp.full(len(rows), shortest_square(rows.dtype), rows.dtype)
    # This is most of a smoother's step, and with so few rows the unrolled loop is the faster.
    _, squares, products = _gram_schmidt_unrolled(rows.T, least, rows.shape[1])
    return products.T * inverse_root(squares)[None, :]


def triangularize_with(
    rows: Float[Array, "n k"], others: Float[Array, "j k"]
) -> tuple[Square, Float[Array, "j n"], Float[Array, "j k"]]:
    """A triangle for many `rows`, the parts of `others` along its basis, and what is left."""
    basis, upper = jnp.linalg.qr(rows.T)
    # LAPACK's signs can alternate from step to step.
    signs = jnp.where(diagonal(upper)[None, :] < 0, -1, 1).astype(rows.dtype)
    parts = matmul(others, basis)
    return upper.T * signs, parts * signs, others - matmul(parts, basis.T)
