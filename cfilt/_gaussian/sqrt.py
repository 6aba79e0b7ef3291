"""The square-root form of the Kalman filter, which users know as `form="factored"`.

The update triangularizes the array `[[H factor, sqrt(R)], [factor, 0]]`, whose rows stand for the
innovation and the state (Kailath, Sayed and Hassibi, "Linear Estimation", chapter 12). A small
array takes modified Gram-Schmidt, which needs no library call, and whose triangle is as accurate as
Householder's (Björck and Paige, "Loss and recapture of orthogonality in the modified Gram-Schmidt
algorithm"). A large one takes Cholesky's factorization where that is accurate, and QR elsewhere.

That costs the cube of the state's size. A state that consists mostly of clones gains few columns in
a step, so its factor has spare columns, and is triangularized only when they run out. A step then
costs the square of the size, on average.

Values come from the square root, but derivatives cannot: a square root has none where its rank
changes. A derivative of the plain covariance would lose the digits that the root has saved. So
derivatives flow through the covariance in a basis that makes it diagonal.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from cfilt._base.control_flow import cond_if_any, on_accelerator, with_deferred_derivative
from cfilt._base.linalg import (
    LONGEST_SUM,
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
    unit_lower_inverse,
    vecmat,
)
from cfilt._base.native_loop import native_scan

_LIBRARY_ROWS = 16  # LAPACK is faster from this many rows on
_LANES = 8  # the float32 numbers in a register
_MOST_UNROLLED = 20  # rows, beyond which the time to compile is too long
# Cholesky's factorization magnifies rounding by the variance inflation factors, the diagonal of the
# inverse of the correlation matrix. It is used only if their mean is at most this.
_MOST_INFLATION = 16
_PROBES = 4  # random vectors, which estimate that mean
_LEAST_DEFERRED_STEPS = 4  # spare columns pay only if they last for this many steps


def spare_columns(size: int, added: int) -> int:
    """How many a factor should have, if each step adds `added` columns to it."""
    pays = size >= _LIBRARY_ROWS and size // 2 >= _LEAST_DEFERRED_STEPS * added
    return size // 2 if pays and not on_accelerator() else 0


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
        return self.spare is None and len(self.factor) >= _LIBRARY_ROWS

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
    if n < _LIBRARY_ROWS:
        inverse = unit_lower_inverse((basis - identity).T)
    else:
        inverse = _solve_lower(basis, identity)
    core = squared(matmul(inverse, factor))
    return with_deferred_derivative(core, transformed, inverse, *arguments)


def _widen(matrix: Float[Array, "n k"], spare: int) -> Float[Array, "n width"]:
    return jnp.pad(matrix, ((0, 0), (spare, 0)))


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


def sqrt_update(prior: SqrtCov, array: PreArray, joint: JointCov) -> SqrtUpdate:
    """The values of the measurement update, by the fastest algorithm that is accurate."""
    if max(array.H.shape) < _LIBRARY_ROWS:
        return _update_by_gram_schmidt(array)
    if not prior.is_factored_by_cholesky:
        return _update_by_qr(array, len(prior.core), prior.spare)

    # The factor passes through the branch flattened, or XLA would transpose it there and back.
    def by_qr() -> SqrtUpdate:
        result = _update_by_qr(array, len(prior.core), None)
        return result._replace(factor=result.factor.ravel(), cov=squared(result.factor))

    if on_accelerator():  # a select would compute both
        result = by_qr()
    else:
        by_cholesky, is_accurate = _update_by_cholesky(array, joint)
        by_cholesky = by_cholesky._replace(factor=by_cholesky.factor.ravel())
        result = cond_if_any(~is_accurate, by_qr, by_cholesky)
    return result._replace(factor=result.factor.reshape(prior.core.shape))


def _update_by_gram_schmidt(array: PreArray) -> SqrtUpdate:
    """One pass over all the rows, with no library call. This is for a small state."""
    (n, k), m, dtype = array.factor.shape, len(array.H), array.factor.dtype
    measured, noiseless = array.measured_rows()
    # The identity on the right becomes `L_inv`. A concatenation would compile to slower code.
    columns = lax.dynamic_update_slice(np.eye(k + 2 * m, m + n, -k - m, dtype), measured.T, (0, 0))
    columns = lax.dynamic_update_slice(columns, array.factor.T, (0, m))
    found = _gram_schmidt(columns.T, pad_to(array.tol, m + n, fill=_shortest_square(dtype)), k + m)
    D, scales = found.squares[:m], inverse_root(found.squares[m:])[None, :]
    gain_t = found.products[:m, m:] * reciprocal(D)[:, None]
    factor = found.products[m:, m:].T * scales
    factor = jnp.where((noiseless & array.is_determined(factor))[:, None], 0, factor)
    parts, noise = found.project(np.eye(n, k + m, dtype=dtype))
    rotation = BackwardRotation(parts[:m], parts[m:].T * scales, noise)
    return SqrtUpdate(found.rows[:m, k + m :], D, gain_t, factor, rotation)


def _update_by_qr(array: PreArray, width: int, spare: Int[Array, ""] | None) -> SqrtUpdate:
    """Project the innovation's rows out, and bring the factor back to `width` columns."""
    factor, (m, k) = array.factor, (len(array.H), array.factor.shape[1])
    measured, noiseless = array.measured_rows()
    rows, L_inv, duals = _gram_schmidt_with_duals(measured, array.tol)
    D, gain = (rows**2).sum(1), matmul(factor, duals[:, :k].T)
    rest = pad_to(factor, k + m) - matmul(gain, rows)
    posterior = cond_if_any(
        noiseless, lambda: jnp.where(array.is_determined(rest)[:, None], 0, rest), rest
    )
    whitened = np.eye(width, k + m, dtype=D.dtype) - matmul(duals[:, :width].T, rows)
    if spare is None:
        factor, later, noise = _triangularize_with(posterior, whitened)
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


def _update_by_cholesky(array: PreArray, joint: JointCov) -> tuple[SqrtUpdate, Bool[Array, ""]]:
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
    # The pivots alone would miss a long chain of dependences. A failed factorization gives NaN.
    sizes = lax.concatenate([jnp.where(mask, joint.magnitudes, 1), diagonal(joint.P)], 0)
    scales = jnp.sqrt(jnp.where(sizes > _shortest_square(dtype), sizes, jnp.nan))
    probes = np.random.default_rng(0).normal(size=(_PROBES, m + n)).astype(dtype)
    scaled = lax.optimization_barrier(scales[None, :] * probes)
    right = lax.optimization_barrier(jnp.vstack([scaled, np.eye(m, m + n, dtype=dtype)]))
    lower, solved = _cholesky_and_solve(upper, right.T)
    is_accurate = (solved[:, :_PROBES] ** 2).sum() <= _MOST_INFLATION * (probes**2).sum()

    roots, whitened_HP = diagonal(lower.T[:m])[:, None], lax.optimization_barrier(lower.T[:m, m:])
    measured, _ = array.measured_rows()
    basis = _solve_lower(lower, jnp.vstack([measured, pad_to(array.factor, measured.shape[1])]))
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


def _solve_lower(lower: Square, right: Float[ArrayLike, "n k"]) -> Float[Array, "n k"]:
    return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)


def _cholesky_and_solve(
    upper: Square, right: Float[Array, "n k"]
) -> tuple[Square, Float[Array, "n k"]]:
    """The Cholesky factor `C` from an upper triangle, and `C^-1 right`. A failure gives NaN."""
    n, k = right.shape
    if n > LONGEST_SUM:
        lower = lax.linalg.cholesky(upper.T, symmetrize_input=False)
        return lower, _solve_lower(lower, right)

    # At this size LAPACK spends its time in calls. Crout's order writes each row only once.
    rows = jnp.hstack([upper, right, np.zeros((n, -(n + k) % _LANES), upper.dtype)])
    places = np.arange(rows.shape[1], dtype=np.int32)

    def next_row(done: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        j, row = entry
        above = lax.dynamic_index_in_dim(done, j, 1, False, allow_negative_indices=False)
        row -= vecmat(lax.optimization_barrier(above), done)
        row = jnp.where(j <= places, row * lax.rsqrt(dynamic_index(row, j)), 0)
        return dynamic_update(done, j, row), None

    done = native_scan(next_row, jnp.zeros_like(rows), (places[:n], rows), shortest=1)[0]
    return done[:, :n].T, done[:, n : n + k]


class _Orthogonalized(NamedTuple):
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


def _shortest_square(dtype: np.dtype) -> float:
    """Below this, the terms of a squared length underflow."""
    return 2.0**16 * float(jnp.finfo(dtype).tiny)


def _gram_schmidt(
    rows: Float[Array, "n k"], tol: Float[Array, " n"], length: int
) -> _Orthogonalized:
    """Orthogonalize in the first `length` columns. The others follow the same row operations.

    A row is skipped if its squared length does not exceed its `tol`.
    """
    # Both versions work on the transpose, so that each pass takes all of its products in one sum.
    if rows.dtype.itemsize < 8 or len(rows) > _MOST_UNROLLED:
        return _gram_schmidt_in_a_loop(rows.T, tol, length)
    return _gram_schmidt_unrolled(rows.T, tol, length)


def _gram_schmidt_in_a_loop(
    columns: Float[Array, "k n"], tol: Float[Array, " n"], length: int
) -> _Orthogonalized:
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
) -> _Orthogonalized:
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
) -> _Orthogonalized:
    squares = diagonal(products)
    return _Orthogonalized(rows, jnp.where(squares > tol, squares, 0), products)


def _gram_schmidt_with_duals(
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
    least = jnp.full(len(rows), _shortest_square(rows.dtype), rows.dtype)
    # This is most of a smoother's step, and with so few rows the unrolled loop is the faster.
    _, squares, products = _gram_schmidt_unrolled(rows.T, least, rows.shape[1])
    return products.T * inverse_root(squares)[None, :]


def _triangularize_with(
    rows: Float[Array, "n k"], others: Float[Array, "j k"]
) -> tuple[Square, Float[Array, "j n"], Float[Array, "j k"]]:
    """A triangle for many `rows`, the parts of `others` along its basis, and what is left."""
    basis, upper = jnp.linalg.qr(rows.T)
    # LAPACK's signs can alternate from step to step.
    signs = jnp.where(diagonal(upper)[None, :] < 0, -1, 1).astype(rows.dtype)
    parts = matmul(others, basis)
    return upper.T * signs, parts * signs, others - matmul(parts, basis.T)
