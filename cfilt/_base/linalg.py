"""Small matrix products, the LDL factorization, and estimates of scale.

On a CPU, XLA compiles a whole `scan` into one native loop only if its body holds no library call.
`@` and `cholesky` are such calls, so small products are written as broadcast-and-sum, and the
factorization as Gaussian elimination (Golub and Van Loan, "Matrix Computations").

A covariance may be singular, where `cholesky` gives NaN. Here a pivot that is zero up to rounding
is skipped. That test is relative to each row, so it does not depend on units.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from cfilt._base.control_flow import on_accelerator

Square = Float[Array, "n n"]
Gain = Float[Array, "n m"]

# From this many terms XLA hands a sum to a library in any case, and `@` is the faster call.
_LIBRARY_SIZE = 4096
# XLA splits a longer sum into two kernels; for a matrix and a vector `@` then does better.
LONGEST_SUM = 32
_LARGE_MATRIX = 40  # from this many rows, LAPACK factors a matrix much faster
# LLVM vectorizes a product whose rows fill whole registers. From this many terms, padding pays.
_LANES, _PADDED_SIZE = 4, 200
# Fractions of an interval, in the golden ratio so that no periodic function is zero at them all.
PROBES = (0, 0.381966, 1)


# These three do what indexing, `sum` and `where` do, and are quicker to trace and lower.
def _expand(a: Array, axis: int) -> Array:
    return lax.expand_dims(a, [axis]) if isinstance(a, jax.Array) else np.expand_dims(a, axis)


def _sum(a: Array, axis: int) -> Array:
    return lax.reduce_sum(a, [axis]) if isinstance(a, jax.Array) else a.sum(axis)


def _select(condition: Bool[Array, "*shape"], a: Float[Array, "*shape"], otherwise: int) -> Array:
    return lax.select(condition, a, lax.full_like(a, otherwise))


def pad_to_simd_width(length: int) -> int:
    return length + -length % _LANES if length > _LANES else length


def matmul(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    columns = b.shape[1]
    if a.size * columns >= _LIBRARY_SIZE:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    padded = pad_to_simd_width(columns)
    if columns < padded and _PADDED_SIZE <= a.size * padded < _LIBRARY_SIZE:
        wide = matmul(a, lax.optimization_barrier(pad_to(b, padded)))
        return lax.optimization_barrier(wide)[:, :columns]
    return _sum(_expand(a, 2) * _expand(b, 0), 1)


def matvec(a: Float[Array, "i j"], v: Float[Array, " j"]) -> Float[Array, " i"]:
    if len(v) <= LONGEST_SUM and a.size < _LIBRARY_SIZE:
        return _sum(a * _expand(v, 0), 1)
    return jnp.matmul(a, v, precision=lax.Precision.HIGHEST)


def vecmat(v: Float[Array, " i"], a: Float[Array, "i j"]) -> Float[Array, " j"]:
    if len(v) <= LONGEST_SUM and a.size < _LIBRARY_SIZE:
        return _sum(_expand(v, 1) * a, 0)
    return jnp.matmul(v, a, precision=lax.Precision.HIGHEST)


def matvecs(
    a: Float[Array, "*count i j"], rows: Float[Array, "count j"]
) -> Float[Array, "count i"]:
    """The product of each row with one matrix, or with its own."""
    if not 0 < a.shape[-1] <= _LANES:
        subscripts = "cij,cj->ci" if a.ndim == 3 else "ij,cj->ci"
        return jnp.einsum(subscripts, a, rows, precision=lax.Precision.HIGHEST)
    # XLA is slow to reduce over a short last axis.
    a = a if a.ndim == 3 else a[None]
    return functools.reduce(jnp.add, (a[:, :, j] * rows[:, j, None] for j in range(a.shape[2])))


def sandwich(a: Float[Array, "i j"], b: Float[Array, "j j"]) -> Float[Array, "i i"]:
    """`a b a'`."""
    return matmul(matmul(a, b), a.T)


def squared(factor: Float[Array, "i j"]) -> Float[Array, "i i"]:
    """`factor factor'`."""
    return matmul(factor, factor.T)


def outer(u: Float[Array, " i"], v: Float[Array, " j"]) -> Float[Array, "i j"]:
    return _expand(u, 1) * _expand(v, 0)


def diagonal(a: Float[Array, "i j"]) -> Float[Array, " i"]:
    # A strided slice, because the gradient of `jnp.diagonal` is a scatter, which does not fuse.
    rows, columns = a.shape
    return lax.slice(a.reshape(-1), (0,), (rows * columns,), (columns + 1,))


def diagonals(stack: Float[Array, "count n n"]) -> Float[Array, "count n"]:
    return jnp.diagonal(stack, axis1=1, axis2=2)


def symmetrize(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    symmetric = (a + a.mT) / 2
    # XLA would repeat a large transpose for each use of the result.
    return lax.optimization_barrier(symmetric) if a.shape[-1] > LONGEST_SUM else symmetric


def mask_rows_cols(a: Float[Array, "n n"], kept: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """`a` with zeros in the rows and columns that are not kept."""
    return jnp.where(_expand(kept, 1) & _expand(kept, 0), a, 0)


def pad_to(a: Array, *shape: int, fill: float = 0) -> Array:
    """Extend the trailing axes of `a` to `shape`."""
    target = a.shape[: a.ndim - len(shape)] + shape
    if a.shape == target:
        return a
    widths = [(0, want - have, 0) for have, want in zip(a.shape, target, strict=True)]
    return lax.pad(a, jnp.asarray(fill, a.dtype), widths)


def dynamic_index(a: Array, j: Array) -> Array:
    """`a[j]`, without the wrapping of a negative index."""
    return lax.dynamic_index_in_dim(a, j, keepdims=False, allow_negative_indices=False)


def dynamic_update(a: Array, j: Array, value: Array) -> Array:
    """`a` with `value` as its `dynamic_index` at `j`."""
    return lax.dynamic_update_index_in_dim(a, value, j, 0, allow_negative_indices=False)


def any_of(mask: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`mask.any()`, in one kernel. XLA would store a long mask, and reduce it in several passes."""

    def either(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return a[0] | b[0], a[1] | b[1]

    return jnp.logical_or(*lax.reduce((mask, mask), (False, False), either, range(mask.ndim)))


def rounding_level(like: Array) -> float:
    """The fraction of a variance below which a remainder counts as rounding error."""
    return float(jnp.finfo(like.dtype).eps) ** (5 / 6)


def zero_if_canceled(value: Array, magnitude: Array) -> Array:
    """A sum, as exactly zero where it is only the rounding error of terms of that magnitude."""
    canceled = abs(value) <= 8 * float(jnp.finfo(value.dtype).eps) * magnitude
    return value - lax.stop_gradient(jnp.where(canceled, value, 0))


def reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`1 / x` where `x` is positive and 0 elsewhere, with a finite gradient."""
    positive = x > 0
    return _select(positive, 1 / _select(positive, x, 1), 0)


def inverse_root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """As `reciprocal`, for `1 / sqrt(x)`."""
    positive = x > 0
    return _select(positive, lax.rsqrt(_select(positive, x, 1)), 0)


class LDL(NamedTuple):
    """`S = L diag(D) L'`, with `L` unit lower triangular. A skipped pivot is zero in `D`."""

    L_inv: Float[Array, "m m"]  # the inverse of L
    D: Float[Array, " m"]
    DLt: Float[Array, "m m"]  # diag(D) L', on and above the diagonal

    def whitener(self) -> Float[Array, "m m"]:
        """`W` with `W S W' = I`, but for a zero row at each skipped pivot."""
        return inverse_root(self.D)[:, None] * self.L_inv

    def solve(self, b: Float[Array, "m k"]) -> Float[Array, "m k"]:
        """A solution of `S x = b`, for `b` in the range of `S`."""
        weighted = reciprocal(self.D)[:, None] * self.L_inv
        return matmul(weighted.T, matmul(self.L_inv, b))


def ldl(S: Float[Array, "m m"], floor: Float[Array, " m"] | None = None) -> LDL:
    """Factor `S`, skipping each pivot that does not exceed its `floor`."""
    size, identity = len(S), np.eye(len(S), dtype=S.dtype)
    least = rounding_level(S) * abs(diagonal(S)) if floor is None else floor

    def by_elimination() -> LDL:
        rows = _eliminate(jnp.concatenate([S, identity], axis=1), least)
        pivots = diagonal(rows)
        return LDL(rows[:, size:], jnp.where(pivots > least, pivots, 0), rows[:, :size])

    if size < _LARGE_MATRIX or on_accelerator():
        return by_elimination()
    # LAPACK cannot skip a pivot. A masked component is easily set aside, but no other.
    kept = diagonal(S) != 0
    filled = jnp.where(_expand(kept, 1) & _expand(kept, 0), S, identity)

    def by_cholesky() -> LDL:
        C = lax.linalg.cholesky(filled, symmetrize_input=False)
        L_inv = lax.linalg.triangular_solve(
            C / diagonal(C)[None, :], identity, left_side=True, lower=True, unit_diagonal=True
        )
        roots = _select(kept, diagonal(C), 0)
        return LDL(L_inv, roots**2, roots[:, None] * C.T)

    trial = lax.linalg.cholesky(lax.stop_gradient(filled), symmetrize_input=False)
    is_definite = jnp.where(kept, diagonal(trial) ** 2 > least, ~S.any(1)).all()
    return lax.cond(unvmap_all(is_definite), by_cholesky, by_elimination)


@jax.jit  # a program factors several matrices of one size, and traces this only once
def psd_cholesky(S: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A lower triangular `C` with `C C' = S`."""
    places = np.arange(len(S), dtype=np.int32)

    # All the work is inside the loop, which XLA compiles as one kernel.
    def factor_column(j: Array, rest: Array) -> Array:
        row = dynamic_index(rest, j)
        pivot, variance = dynamic_index(row, j), dynamic_index(dynamic_index(S, j), j)
        kept = pivot > rounding_level(S) * abs(variance)
        pivot = _select(kept, pivot, 1)
        column = _select(kept & (j <= places), row * lax.rsqrt(pivot), 0)
        later = _select(kept & (j < places), row, 0)
        rest = rest - outer(later * (1 / pivot), later)
        return lax.dynamic_update_index_in_dim(rest, column, j, 1, allow_negative_indices=False)

    return lax.fori_loop(np.int32(0), np.int32(len(S)), factor_column, S) if len(S) else S


def unit_lower_inverse(below_t: Square) -> Square:
    """The inverse of `I + below_t'`, where `below_t` is strictly upper triangular."""
    n = len(below_t)

    def substitute(j: Array, X: Array) -> Array:
        return X - outer(dynamic_index(below_t, j), dynamic_index(X, j))

    return lax.fori_loop(0, n - 1, substitute, np.eye(n, dtype=below_t.dtype))


def _eliminate(rows: Float[Array, "m k"], least: Float[Array, " m"]) -> Float[Array, "m k"]:
    """Forward elimination without row exchanges, skipping pivots that do not exceed `least`."""
    size = len(rows)

    def clear_column(j: Array, rows: Array) -> Array:
        row = dynamic_index(rows, j)
        pivot = dynamic_index(row, j)
        inverse = reciprocal(_select(pivot > dynamic_index(least, j), pivot, 0))
        multipliers = _select(j < np.arange(size), row[:size] * inverse, 0)
        return rows - outer(multipliers, row)

    return lax.fori_loop(0, size - 1, clear_column, rows) if size > 1 else rows


def solve(A: Square, B: Float[Array, "n k"]) -> tuple[Float[Array, "n k"], Float[Array, ""]]:
    """`A^-1 B` and `log |det A|`, by Gauss-Jordan elimination with partial pivoting.

    LAPACK would do, but its batched calls can deadlock a CPU's pool of two threads.
    """
    places = np.arange(len(A), dtype=np.int32)

    def clear_column(rows: Array, j: Array) -> tuple[Array, Array]:
        sizes = jnp.where(places >= j, abs(dynamic_index(rows.T, j)), -1)
        is_pivot = (places == sizes.argmax())[:, None]
        row = jnp.where(is_pivot, rows, 0).sum(0)
        rows, pivot = jnp.where(is_pivot, dynamic_index(rows, j)[None], rows), dynamic_index(row, j)
        cleared = rows - outer(dynamic_index(rows.T, j), row / pivot)
        return jnp.where((places == j)[:, None], (row / pivot)[None], cleared), pivot

    rows, pivots = lax.scan(clear_column, jnp.hstack([A, B]), jnp.asarray(places))
    return rows[:, len(A) :], jnp.log(abs(pivots)).sum()


def independent_components(
    cov: Float[Array, "n n"], floor: Float[Array, " n"]
) -> Bool[Array, " n"]:
    """Components whose variances given each other exceed `floor`, by pivoted Cholesky."""

    def take_largest(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, kept = carry
        pivot = _largest_over_floor(diagonal(rest), floor, kept)
        row = vecmat(pivot.astype(cov.dtype), rest)
        return rest - outer(row * reciprocal(jnp.where(pivot, row, 0).sum()), row), kept | pivot

    return lax.fori_loop(0, len(cov), take_largest, (cov, jnp.zeros(len(cov), bool)))[1]


def independent_rows(factor: Float[Array, "n k"], floor: Float[Array, " n"]) -> Bool[Array, " n"]:
    """The same for the covariance `factor factor'`, by pivoted Gram-Schmidt."""

    def take_largest(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, kept = carry
        pivot = _largest_over_floor((rest**2).sum(1), floor, kept)
        row = vecmat(pivot.astype(factor.dtype), rest)
        return rest - outer(matvec(rest, row) * reciprocal((row**2).sum()), row), kept | pivot

    return lax.fori_loop(0, len(factor), take_largest, (factor, jnp.zeros(len(factor), bool)))[1]


def _largest_over_floor(
    variances: Float[Array, " n"], floor: Float[Array, " n"], kept: Bool[Array, " n"]
) -> Bool[Array, " n"]:
    eligible = (variances > floor) & ~kept
    ratios = jnp.where(eligible, variances / jnp.where(floor > 0, floor, variances), 0)
    return eligible & (np.arange(len(floor)) == ratios.argmax())


def fastest_rate(F: Float[Array, "n n"]) -> Float[Array, ""]:
    """A bound on the spectral radius of `F`, from the fourth power of `abs(F)`.

    Unlike a plain norm, it hardly depends on the state's units.
    """
    norm = abs(F).max()
    scaled = abs(F) / jnp.where(norm > 0, norm, 1)
    power = lax.fori_loop(0, 4, lambda _, v: matvec(scaled, v), jnp.ones(len(F), F.dtype))
    # The floor allows for entries that underflowed.
    return norm * jnp.maximum(power.max(), jnp.finfo(F.dtype).tiny) ** 0.25


def typical_rate(F: Float[Array, "*modes n n"]) -> Float[Array, ""]:
    """The fastest rate of any mode, or the largest entry if all are zero, as for integrators."""
    rate, entry = jnp.vectorize(fastest_rate, signature="(n,n)->()")(F).max(), abs(F).max()
    return jnp.where(rate > jnp.finfo(F.dtype).eps * entry, rate, entry)


def deviations(cov: Float[Array, "k k"]) -> Float[Array, " k"]:
    """The standard deviations."""
    return jnp.sqrt(abs(diagonal(cov))) if cov.size else cov.reshape(0)


def reach(M: Float[Array, "n n"], duration: Float[Array, ""]) -> Float[Array, "n n"]:
    """An estimate of `expm(abs(M) duration)`: how much each state can change each other one."""
    quarter = jnp.eye(len(M), dtype=M.dtype) + abs(M) * (duration / 4)
    half = matmul(quarter, quarter)
    return matmul(half, half)


def peak_of(
    function: Callable[[Array], PyTree], start: Float[Array, ""], length: Float[Array, ""]
) -> PyTree:
    """The largest magnitudes of a function at the `PROBES` of an interval."""
    instants = start + jnp.asarray(PROBES, start.dtype) * length.astype(start.dtype)
    values = lax.stop_gradient(jax.vmap(function)(instants))
    return jax.tree.map(lambda value: abs(value).max(0), values)
