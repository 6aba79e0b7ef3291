"""The square-root form of the Kalman filter, which users know as `form="factored"`.

Each step adds columns to the factor for the process and the measurement noise, and the update
(`array_update.py`) makes it triangular again. That costs the cube of the state's size. A state that
consists mostly of clones gains few columns in a step, so its factor has spare columns, and is
triangularized only when they run out. A step then costs the square of the size, on average.

Values come from the square root, but derivatives cannot: a square root has none where its rank
changes. A derivative of the plain covariance would lose the digits that the root has saved. So
derivatives flow through the covariance in a basis that makes it diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int, PyTree

from cfilt._base.control_flow import cond_if_any
from cfilt._base.deferred import with_deferred_derivative
from cfilt._base.linalg import (
    Square,
    diagonal,
    dynamic_index,
    matmul,
    matvec,
    outer,
    pad_to,
    psd_cholesky,
    rounding_level,
    sandwich,
    squared,
    symmetrize,
)
from cfilt._gaussian.array_update import (
    JointCov,
    PreArray,
    SqrtUpdate,
    update_by_cholesky,
    update_by_gram_schmidt,
    update_by_qr,
)
from cfilt._gaussian.orthogonalize import LIBRARY_ROWS

_LEAST_DEFERRED_STEPS = 4  # spare columns pay only if they last for this many steps


def spare_columns(size: int, added: int) -> int:
    """How many a factor should have, if each step adds `added` columns to it."""
    pays = size >= LIBRARY_ROWS and size // 2 >= _LEAST_DEFERRED_STEPS * added
    return size // 2 if pays else 0


class SqrtCov(NamedTuple):
    """A covariance, as `factor factor'` for values and `basis core basis' + Q` for derivatives."""

    factor: Float[Array, "n k"]
    basis: Float[Array, "n width"]
    core: Float[Array, "width width"]
    Q: Square | None = None  # only between a prediction and its update
    spare: Int[Array, ""] | None = None  # how many of the leading columns are still zero

    @staticmethod
    def of(cov: Square, spare: int = 0, nonzero: int | None = None) -> "SqrtCov":
        """`cov` is zero outside its leading `nonzero` rows and columns."""
        factor = pad_to(psd_cholesky(lax.stop_gradient(cov[:nonzero, :nonzero])), *cov.shape)
        basis = _basis_of(factor, 0.0)
        core = _core_in(basis, factor, _transformed, cov)
        if not spare:
            return SqrtCov(factor, basis, core)
        factor, basis, core = _widen(factor, spare), _widen(basis, spare), jnp.pad(core, (spare, 0))
        return SqrtCov(factor, basis, core, None, jnp.asarray(spare, jnp.int32))

    @property
    def most_spare(self) -> int:
        """The number of spare columns just after a triangularization."""
        return len(self.core) - len(self.factor)

    @property
    def is_factored_by_cholesky(self) -> bool:
        """Does each update compute the plain covariance too?"""
        return self.spare is None and len(self.factor) >= LIBRARY_ROWS

    def cov(self, value: Square | None, dynamic: int) -> Square:
        """The covariance with its derivatives, given its `value` if that is at hand."""

        def rows(part: slice, value: Array | None = None) -> Float[Array, "rows n"]:
            value = matmul(self.factor[part], self.factor.T) if value is None else value
            arguments = self.basis[part], self.core, self.basis
            return with_deferred_derivative(value, _congruent, *arguments)

        if self.spare is None or not 0 < dynamic < len(self.factor):
            return rows(slice(None), value)
        # A caller that keeps only the leading `dynamic` rows does not pay for those of the clones.
        return jnp.vstack([rows(slice(dynamic)), rows(slice(dynamic, None))])

    def sandwich(self, H: Float[Array, "m n"]) -> Float[Array, "m m"]:
        """`H P H'`."""
        width = len(self.core)
        if self.is_factored_by_cholesky and self.Q is not None:  # shorter sums are faster
            carried, noise = (matmul(H, part) for part in jnp.split(self.factor, [width], axis=1))
            value = squared(carried) + squared(noise)
        else:
            value = squared(matmul(H, self.factor))
        return with_deferred_derivative(value, SqrtCov.between, self, H, H)

    def between(self, left: Float[Array, "i n"], right: Float[Array, "j n"]) -> Float[Array, "i j"]:
        """`left P right'`, for its derivatives."""
        product = matmul(matmul(matmul(left, self.basis), self.core), matmul(right, self.basis).T)
        return product if self.Q is None else product + matmul(matmul(left, self.Q), right.T)

    def with_state(self, left: Float[Array, "i n"]) -> Float[Array, "i n"]:
        """`left P`, for its derivatives."""
        product = matmul(matmul(matmul(left, self.basis), self.core), self.basis.T)
        return product if self.Q is None else product + matmul(left, self.Q)

    def predict(
        self, AX: Callable[[Array], Array], Q: Square, Q_factor: Float[Array, "k k"]
    ) -> "SqrtCov":
        """`A P A' + Q`, where `AX` multiplies by `A`. The update restores the factor's shape."""
        noise = pad_to(Q_factor, len(self.factor), len(Q_factor))
        factor = lax.stop_gradient(lax.concatenate([AX(self.factor), noise], 1))
        return SqrtCov(factor, AX(self.basis), self.core, Q, self.spare)

    def update(
        self,
        factor: Float[Array, "n width"],
        gain_t: Float[Array, "m n"],
        H: Float[Array, "m n"],
        R: Float[Array, "m m"],
    ) -> "SqrtCov":
        """`(I - K H) P (I - K H)' + K R K'`, given the `factor` from `sqrt_update`."""
        n, most = len(factor), self.most_spare

        def new_basis() -> Square:
            # A state that the update determines exactly is left with a row of rounding errors.
            before, I_KH = (self.factor**2).sum(1), lax.stop_gradient(_kept(gain_t, H))
            tol = rounding_level(before) ** 2 * (before + matvec(I_KH**2, before))
            return _basis_of(factor[:, most:], tol)

        def new_core(basis: Square) -> Square:
            return _core_in(basis, factor[:, most:], _joseph, self, gain_t, H, R)

        if self.spare is None:
            basis = new_basis()
            return SqrtCov(factor, basis, new_core(basis))

        # Between triangularizations the basis gains columns for the noises, as the factor does.
        noises, columns, blocks = self.factor.shape[1] - len(self.core), self.basis, [self.core]
        if self.Q is not None:
            columns = jnp.hstack([columns, np.eye(n, noises, dtype=H.dtype)])
            blocks.append(self.Q[:noises, :noises])
        columns = jnp.hstack([columns - matmul(gain_t.T, matmul(H, columns)), gain_t.T])
        added = noises + len(H)
        is_full, core = self.spare < added, block_diag(*blocks, R)[added:, added:]
        # With one branch for both, XLA would compute them even where nothing is differentiated.
        basis = cond_if_any(is_full, lambda: _widen(new_basis(), most), columns[:, added:])
        core = cond_if_any(is_full, lambda: jnp.pad(new_core(basis[:, most:]), (most, 0)), core)
        return SqrtCov(factor, basis, core, None, jnp.where(is_full, most, self.spare - added))


def _congruent(
    left: Float[Array, "i k"], core: Float[Array, "k k"], right: Float[Array, "n k"]
) -> Float[Array, "i n"]:
    product = matmul(matmul(left, core), right.T)
    return symmetrize(product) if len(left) == len(right) else product


def _transformed(T: Square, cov: Square) -> Square:
    return symmetrize(sandwich(T, cov))


def _kept(gain_t: Float[Array, "m n"], H: Float[Array, "m n"]) -> Square:
    """`I - K H`."""
    return np.eye(H.shape[1], dtype=H.dtype) - matmul(gain_t.T, H)


def _joseph(
    T: Square,
    prior: SqrtCov,
    gain_t: Float[Array, "m n"],
    H: Float[Array, "m n"],
    R: Float[Array, "m m"],
) -> Square:
    """`T P T'` for the posterior covariance `P`."""
    kept = matmul(T, _kept(gain_t, H))
    return symmetrize(prior.between(kept, kept) + sandwich(matmul(T, gain_t.T), R))


def _basis_of(factor: Square, tol: Array | float) -> Square:
    """The factor with a unit diagonal, and an axis for a column whose pivot is only rounding."""
    n, pivots = len(factor), diagonal(factor)
    real = pivots**2 > float(jnp.finfo(factor.dtype).eps) ** (4 / 3) * (factor**2).sum(1) + tol
    below = real[None, :] & np.tri(n, k=-1, dtype=bool)
    return jnp.where(below, factor / pivots[None, :], np.eye(n, dtype=factor.dtype))


def _core_in(
    basis: Square, factor: Square, transformed: Callable[..., Square], *arguments: PyTree
) -> Square:
    """The covariance in a basis from `_basis_of`. `transformed(T, *arguments)` is `T P T'`."""
    n, basis = len(basis), lax.stop_gradient(basis)
    identity = np.eye(n, dtype=basis.dtype)
    if n < LIBRARY_ROWS:
        below = (basis - identity).T

        def eliminate(j: Array, X: Array) -> Array:
            return X - outer(dynamic_index(below, j), dynamic_index(X, j))

        inverse = lax.fori_loop(0, n - 1, eliminate, identity)
    else:
        inverse = lax.linalg.triangular_solve(basis, identity, left_side=True, lower=True)
    core = squared(matmul(inverse, factor))
    return with_deferred_derivative(core, transformed, inverse, *arguments)


def _widen(matrix: Float[Array, "n k"], spare: int) -> Float[Array, "n width"]:
    return jnp.pad(matrix, ((0, 0), (spare, 0)))


def sqrt_update(prior: SqrtCov, array: PreArray, joint: JointCov) -> SqrtUpdate:
    """The values of the measurement update, by the fastest algorithm that is accurate."""
    if max(array.H.shape) < LIBRARY_ROWS:
        return update_by_gram_schmidt(array)
    if not prior.is_factored_by_cholesky:
        return update_by_qr(array, len(prior.core), prior.spare)

    # The factor passes through the branch flattened, or XLA would transpose it there and back.
    def by_qr() -> SqrtUpdate:
        result = update_by_qr(array, len(prior.core), None)
        return result._replace(factor=result.factor.ravel(), cov=squared(result.factor))

    by_cholesky, is_accurate = update_by_cholesky(array, joint)
    by_cholesky = by_cholesky._replace(factor=by_cholesky.factor.ravel())
    result = cond_if_any(~is_accurate, by_qr, by_cholesky)
    return result._replace(factor=result.factor.reshape(prior.core.shape))
