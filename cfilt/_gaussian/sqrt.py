"""The square-root form of the Kalman filter, which users know as `form="factored"`.

The update is an array algorithm (Kailath, Sayed and Hassibi, "Linear Estimation", chapter 12). It
triangularizes by modified Gram-Schmidt, which needs no library call.

Values come from the square root, but derivatives cannot: a square root has none where its rank
changes. A derivative of the plain covariance would lose the digits that the root has saved. So
derivatives flow through the covariance in a basis that makes it diagonal. XLA drops that part of
the program when no derivative is asked for.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.control_flow import cond_if_any, with_derivative_of
from cfilt._base.linalg import (
    Square,
    diagonal,
    dynamic_index,
    dynamic_update,
    inverse_root,
    mask_rows_cols,
    matmul,
    matvec,
    outer,
    pad_to,
    psd_cholesky,
    reciprocal,
    rounding_level,
    sandwich,
    squared,
    symmetrize,
    vecmat,
)

_LIBRARY_ROWS = 16  # LAPACK's QR is faster from this many rows on


class SqrtCov(NamedTuple):
    """A covariance, as `factor factor'` for values and `basis core basis' + Q` for derivatives."""

    factor: Float[Array, "n k"]
    basis: Square
    core: Square
    Q: Square | None = None  # only between a prediction and its update

    @staticmethod
    def of(cov: Square) -> "SqrtCov":
        return _from_factor(psd_cholesky(lax.stop_gradient(cov)), lambda T: sandwich(T, cov))

    def cov(self) -> Square:
        return with_derivative_of(squared(self.factor), symmetrize(sandwich(self.basis, self.core)))

    def between(self, left: Float[Array, "i n"], right: Float[Array, "j n"]) -> Float[Array, "i j"]:
        """`left P right'`, for its derivatives."""
        product = matmul(matmul(matmul(left, self.basis), self.core), matmul(right, self.basis).T)
        return product if self.Q is None else product + matmul(matmul(left, self.Q), right.T)

    def predict(
        self, AX: Callable[[Array], Array], Q: Square, Q_factor: Float[Array, "k k"]
    ) -> "SqrtCov":
        """`A P A' + Q`, where `AX` multiplies by `A`. The update makes the factor square again."""
        noise = pad_to(Q_factor, len(self.factor), len(Q_factor))
        factor = lax.stop_gradient(jnp.concatenate([AX(self.factor), noise], axis=1))
        return SqrtCov(factor, AX(self.basis), self.core, Q)

    def update(
        self, factor: Square, I_KH: Square, gain_t: Float[Array, "m n"], R: Float[Array, "m m"]
    ) -> "SqrtCov":
        """`(I - K H) P (I - K H)' + K R K'`, given its triangular `factor`."""

        def transformed(T: Square) -> Square:
            kept = matmul(T, I_KH)
            return self.between(kept, kept) + sandwich(matmul(T, gain_t.T), R)

        # A state that the update determines exactly is left with a row of rounding errors.
        before = (self.factor**2).sum(1)
        tol = rounding_level(before) ** 2 * (before + matvec(I_KH**2, before))
        return _from_factor(factor, transformed, lax.stop_gradient(tol))


def _from_factor(
    factor: Square, transformed: Callable[[Square], Square], tol: Array | float = 0.0
) -> SqrtCov:
    """`transformed(T)` is `T P T'`.

    The basis is the factor with a unit diagonal. A column whose pivot is only rounding error is
    replaced by a coordinate axis.
    """
    n, pivots = len(factor), diagonal(factor)
    real = pivots**2 > float(jnp.finfo(factor.dtype).eps) ** (4 / 3) * (factor**2).sum(1) + tol
    below = jnp.tril(factor * jnp.where(real, 1 / jnp.where(real, pivots, 1), 0)[None, :], -1)
    identity = np.eye(n, dtype=factor.dtype)
    inverse = lax.fori_loop(
        0, n - 1, lambda j, X: X - outer(dynamic_index(below.T, j), dynamic_index(X, j)), identity
    )
    core = with_derivative_of(squared(matmul(inverse, factor)), symmetrize(transformed(inverse)))
    return SqrtCov(factor, below + identity, core)


class BackwardRotation(NamedTuple):
    """The orthogonal transformation of an epoch, as it acts on the whitened error before it.

    The whitened error of a state is the standard normal `e` in `z = mean + factor e`. The one
    before the epoch is `gain_t' S_inv residual + later e + noise u`, where `e` is the one after the
    epoch and the standard normal `u` is independent of all that follows.
    """

    gain_t: Float[Array, "m n"]
    later: Square
    noise: Float[Array, "n k"]


class SqrtUpdate(NamedTuple):
    """The innovation covariance is `L diag(D) L'`."""

    L_inv: Float[Array, "m m"]
    D: Float[Array, " m"]  # zero for a component that is skipped
    gain_t: Float[Array, "m n"]  # transposed, for the decorrelated innovation
    factor: Square
    rotation: BackwardRotation  # XLA drops it unless a smoother stores it


def sqrt_update(
    factor: Float[Array, "n k"],
    H: Float[Array, "m n"],
    R: Float[Array, "m m"],
    mask: Bool[Array, " m"],
    tol: Float[Array, " m"],
) -> SqrtUpdate:
    """Orthogonalize the rows of `[[H factor, sqrt(R)], [factor, 0]]`."""
    (n, k), m = factor.shape, len(H)
    R_factor = psd_cholesky(mask_rows_cols(R, mask))
    H_factor = jnp.where(mask[:, None], matmul(H, factor), 0)
    rows, L_inv, duals = _gram_schmidt(jnp.concatenate([H_factor, R_factor], axis=1), tol)
    D, gain = (rows**2).sum(1), matmul(factor, duals[:, :k].T)
    posterior = pad_to(factor, k + m) - matmul(gain, rows)

    # What a noiseless measurement determines must be exactly zero, as in the covariance form.
    noiseless = (mask & (diagonal(R_factor) == 0)).any()

    def with_zeros() -> Array:
        determined = (posterior**2).sum(1) <= rounding_level(H) ** 2 * (factor**2).sum(1)
        return jnp.where(determined[:, None], 0, posterior)

    posterior = cond_if_any(noiseless, with_zeros, posterior)
    whitened = np.eye(n, k + m, dtype=D.dtype) - matmul(duals[:, :n].T, rows)
    factor, later, noise = _triangularize_with(posterior, whitened)
    rotation = BackwardRotation(D[:, None] * duals[:, :n], later, noise)
    return SqrtUpdate(L_inv, jnp.where(tol < D, D, 0), gain.T, factor, rotation)


def _gram_schmidt(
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
    if len(rows) >= _LIBRARY_ROWS:
        return jnp.linalg.qr(rows.T, mode="r").T
    return _orthogonalize(rows)[0]


def _triangularize_with(
    rows: Float[Array, "n k"], others: Float[Array, "j k"]
) -> tuple[Square, Float[Array, "j n"], Float[Array, "j k"]]:
    """`triangularize(rows)`, the parts of `others` along its basis, and what is left of them."""
    if len(rows) >= _LIBRARY_ROWS:
        basis, upper = jnp.linalg.qr(rows.T)
        parts = matmul(others, basis)
        return upper.T, parts, others - matmul(parts, basis.T)

    def project_out(rest: Array, direction: Array) -> tuple[Array, Array]:
        part = lax.optimization_barrier(vecmat(direction, rest))
        return rest - outer(direction, part), part

    lower, directions = _orthogonalize(rows)
    rest, parts = lax.scan(project_out, others.T, directions)
    return lower, parts.T, rest.T


def _orthogonalize(rows: Float[Array, "n k"]) -> tuple[Square, Float[Array, "n k"]]:
    """`rows` as a lower triangle times unit vectors, by modified Gram-Schmidt."""
    # Below this, terms of a squared length underflow, and the vector would not be of unit length.
    least = 2.0**16 * float(jnp.finfo(rows.dtype).tiny)
    # The loop is unrolled so that each pass has fewer rows, and transposed so that it has one sum.
    rest, columns, directions = rows.T, [], []
    for j in range(len(rows)):
        rest = lax.optimization_barrier(rest)
        products = (rest * rest[:, :1]).sum(0)
        columns.append(jnp.pad(products, (j, 0)))
        directions.append(rest[:, 0])
        inverse = reciprocal(jnp.where(products[0] > least, products[0], 0))
        rest = rest[:, 1:] - outer(rest[:, 0], products[1:] * inverse)
    lower = jnp.stack(columns, axis=1)
    scales = inverse_root(jnp.where(diagonal(lower) > least, diagonal(lower), 0))
    return lower * scales[None, :], jnp.stack(directions) * scales[:, None]
