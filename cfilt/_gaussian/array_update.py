"""The square-root form's measurement update, as an array algorithm.

It triangularizes the array `[[H factor, sqrt(R)], [factor, 0]]`, whose rows stand for the
innovation and the state (Kailath, Sayed and Hassibi, "Linear Estimation", chapter 12). The three
functions that do so differ only in their cost and their rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import cond_if_any
from cfilt._base.linalg import (
    Square,
    diagonal,
    inverse_root,
    mask_rows_cols,
    matmul,
    pad_to,
    psd_cholesky,
    reciprocal,
    rounding_level,
    squared,
)
from cfilt._gaussian.orthogonalize import (
    gram_schmidt,
    gram_schmidt_with_duals,
    shortest_square,
    triangularize_with,
)

# Cholesky's factorization magnifies rounding by the variance inflation factors, the diagonal of the
# inverse of the correlation matrix. It is used only if their mean is at most this.
_MOST_INFLATION = 16
_PROBES = 4  # random vectors, which estimate that mean


class BackwardRotation(NamedTuple):
    """The orthogonal transformation of an epoch, as it acts on the whitened error before it.

    The whitened error of a state is the standard normal `e` in `z = mean + factor e`. The one
    before the epoch is `gain_t' S_inv residual + later e + noise u`, where `e` is the one after the
    epoch and the standard normal `u` is independent of all that follows.
    """

    gain_t: Float[Array, "m width"]
    later: Float[Array, "width width"]
    noise: Float[Array, "width k"]


class SqrtUpdate(NamedTuple):
    """The innovation covariance is `L diag(D) L'`."""

    L_inv: Float[Array, "m m"]
    D: Float[Array, " m"]  # zero for a component that is skipped
    gain_t: Float[Array, "m n"]  # transposed, for the decorrelated innovation
    factor: Float[Array, "n width"]
    rotation: BackwardRotation  # XLA drops it unless a smoother stores it
    cov: Square | None = None  # `factor factor'`, where there is a cheaper way to it


class PreArray(NamedTuple):
    """What the array is made of."""

    factor: Float[Array, "n k"]
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    mask: Bool[Array, " m"]
    tol: Float[Array, " m"]  # a component whose variance does not exceed this is skipped

    def measured_rows(self) -> tuple[Float[Array, "m k+m"], Bool[Array, ""]]:
        """The rows of the innovation, and whether some combination of them is free of noise."""
        R_factor = psd_cholesky(mask_rows_cols(self.R, self.mask))
        H_factor = jnp.where(self.mask[:, None], matmul(self.H, self.factor), 0)
        noiseless = (self.mask & (diagonal(R_factor) == 0)).any()
        return lax.concatenate([H_factor, R_factor], 1), noiseless

    def is_determined(self, posterior: Float[Array, "n j"]) -> Bool[Array, " n"]:
        """Rows of mere rounding. After a noiseless measurement they must be exactly zero."""
        return (posterior**2).sum(1) <= rounding_level(self.H) ** 2 * (self.factor**2).sum(1)


class JointCov(NamedTuple):
    """The covariance of the innovation and the state, which is the array times its transpose."""

    S: Float[Array, "m m"]
    HP: Float[Array, "m n"]
    P: Square
    magnitudes: Float[Array, " m"]  # of the terms that each variance in `S` was summed from


def update_by_gram_schmidt(array: PreArray) -> SqrtUpdate:
    """One pass over all the rows, with no library call. This is for a small state."""
    (n, k), m, dtype = array.factor.shape, len(array.H), array.factor.dtype
    measured, noiseless = array.measured_rows()
    # The identity on the right becomes `L_inv`. A concatenation would compile to slower code.
    columns = lax.dynamic_update_slice(np.eye(k + 2 * m, m + n, -k - m, dtype), measured.T, (0, 0))
    columns = lax.dynamic_update_slice(columns, array.factor.T, (0, m))
    found = gram_schmidt(columns.T, pad_to(array.tol, m + n, fill=shortest_square(dtype)), k + m)
    D, scales = found.squares[:m], inverse_root(found.squares[m:])[None, :]
    gain_t = found.products[:m, m:] * reciprocal(D)[:, None]
    factor = found.products[m:, m:].T * scales
    factor = jnp.where((noiseless & array.is_determined(factor))[:, None], 0, factor)
    parts, noise = found.project(np.eye(n, k + m, dtype=dtype))
    rotation = BackwardRotation(parts[:m], parts[m:].T * scales, noise)
    return SqrtUpdate(found.rows[:m, k + m :], D, gain_t, factor, rotation)


def update_by_qr(array: PreArray, width: int, spare: Int[Array, ""] | None) -> SqrtUpdate:
    """Project the innovation's rows out, and bring the factor back to `width` columns."""
    factor, (m, k) = array.factor, (len(array.H), array.factor.shape[1])
    measured, noiseless = array.measured_rows()
    rows, L_inv, duals = gram_schmidt_with_duals(measured, array.tol)
    D, gain = (rows**2).sum(1), matmul(factor, duals[:, :k].T)
    rest = pad_to(factor, k + m) - matmul(gain, rows)
    posterior = cond_if_any(
        noiseless, lambda: jnp.where(array.is_determined(rest)[:, None], 0, rest), rest
    )
    whitened = np.eye(width, k + m, dtype=D.dtype) - matmul(duals[:, :width].T, rows)
    if spare is None:
        factor, later, noise = triangularize_with(posterior, whitened)
    else:
        factor, later, noise = _drop_spare_columns(posterior, whitened, spare)
    rotation = BackwardRotation(D[:, None] * duals[:, :width], later, noise)
    return SqrtUpdate(L_inv, jnp.where(array.tol < D, D, 0), gain.T, factor, rotation)


def _drop_spare_columns(
    posterior: Float[Array, "n k"], whitened: Float[Array, "width k"], spare: Int[Array, ""]
) -> tuple[Float[Array, "n width"], Float[Array, "width width"], Float[Array, "width added"]]:
    """Drop as many zero columns as the step has added, after a triangularization if need be."""
    (n, k), width = posterior.shape, len(whitened)
    added = k - width

    def triangularized() -> tuple[Array, Array]:
        basis, upper = jnp.linalg.qr(posterior.T, mode="complete")
        factor = jnp.pad(upper[:n].T, ((0, 0), (width - n, 0)))
        return factor, matmul(whitened, jnp.roll(basis, -n, axis=1))

    factor, rotated = cond_if_any(spare < added, triangularized, (posterior[:, added:], whitened))
    return factor, rotated[:, added:], rotated[:, :added]


def update_by_cholesky(array: PreArray, joint: JointCov) -> tuple[SqrtUpdate, Bool[Array, ""]]:
    """The triangle as the Cholesky factor of `joint`, and whether that is accurate.

    This is several times as fast as QR, but squares the condition number.
    """
    (m, n), mask, dtype = joint.HP.shape, array.mask, joint.HP.dtype
    # A masked component becomes one of unit variance that is independent of everything.
    S = jnp.where(mask[:, None] & mask[None, :], joint.S, np.eye(m, dtype=dtype))
    HP = jnp.where(mask[:, None], joint.HP, 0)
    # The barriers keep these plain copies. Only the upper triangle is read.
    blocks = lax.optimization_barrier([[S, HP], [jnp.zeros((n, m), dtype), joint.P]])
    halves = lax.optimization_barrier([lax.concatenate(row, 1) for row in blocks])
    upper = lax.optimization_barrier(lax.concatenate(halves, 0))
    lower = lax.linalg.cholesky(upper.T, symmetrize_input=False)

    def solve(right: Array) -> Array:
        return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)

    # The pivots alone would miss a long chain of dependences. A failed factorization gives NaN.
    sizes = lax.concatenate([jnp.where(mask, joint.magnitudes, 1), diagonal(joint.P)], 0)
    scales = jnp.sqrt(jnp.where(sizes > shortest_square(dtype), sizes, jnp.nan))
    probes = np.random.default_rng(0).normal(size=(_PROBES, m + n)).astype(dtype)
    scaled = lax.optimization_barrier(scales[None, :] * probes)
    solved = solve(lax.optimization_barrier(jnp.vstack([scaled, np.eye(m, m + n, dtype=dtype)])).T)
    is_accurate = (solved[:, :_PROBES] ** 2).sum() <= _MOST_INFLATION * (probes**2).sum()

    roots, whitened_HP = diagonal(lower.T[:m])[:, None], lax.optimization_barrier(lower.T[:m, m:])
    measured, _ = array.measured_rows()
    basis = solve(jnp.vstack([measured, pad_to(array.factor, measured.shape[1])]))
    # The basis is orthonormal only to the square of the condition, so it is projected out twice.
    parts = basis[:, :n].T
    noise = np.eye(n, basis.shape[1], dtype=dtype) - matmul(parts, basis)
    again = matmul(noise, basis.T)
    parts, noise = parts + again, noise - matmul(again, basis)
    result = SqrtUpdate(
        L_inv=roots * solved[:m, _PROBES:],
        D=jnp.where(mask, roots[:, 0] ** 2, 0),
        gain_t=whitened_HP / roots,
        factor=lower[m:, m:],
        rotation=BackwardRotation(roots * parts[:, :m].T, parts[:, m:], noise),
        cov=joint.P - squared(whitened_HP.T),
    )
    return result, is_accurate
