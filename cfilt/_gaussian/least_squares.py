"""Recursive least squares from a flat prior, by Givens rotations without square roots.

Each row says that `x delta + c` is Gaussian noise, whose variance may be zero. The rows so far are
kept as a unit triangular system, with one row for each unknown that they determine.

An unknown counts as determined once its column stands out from the rounding error of the others.
Until then, its share of each row is kept as normal equations. So that decision discards nothing:
it changes which variances are reported as infinite, and no result that the data determine.

See Gentleman, "Least squares computations by Givens transformations without square roots".
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import cond_if_any
from cfilt._base.linalg import (
    diagonal,
    inverse_root,
    mask_rows_cols,
    matmul,
    matvec,
    outer,
    reciprocal,
    vecmat,
    zero_if_canceled,
)
from cfilt._base.pytrees import tree_where

T = TypeVar("T")
U = TypeVar("U")


class Row(NamedTuple):
    """`entries (delta, 1)` has a mean of zero, and this variance."""

    entries: Float[Array, "*rows d+1"]
    variance: Float[Array, "*rows"]
    errors: Float[Array, "*rows d"]  # the squared magnitudes that rounding is relative to


class Residual(NamedTuple):
    """A row, less what the rows before it predict."""

    value: Float[Array, "*rows"]
    variance: Float[Array, "*rows"]
    is_first: Bool[Array, "*rows"]  # did it determine an unknown? Then it was not predicted.
    log_density: Float[Array, "*rows"]


class OpenDirections(NamedTuple):
    """How some quantities vary with the combinations of the unknowns that no row has fixed."""

    vectors: Float[Array, "*rows k d"]
    tolerance: Float[Array, "*rows"]  # their relative error

    @property
    def components(self) -> Bool[Array, "*rows k"]:
        """Which of the quantities are undetermined."""
        return (self.vectors != 0).any(-1)

    def of_combinations(self, H: Float[Array, "m k"]) -> "OpenDirections":
        """A sum may be determined although its terms are not."""
        sums, sizes = matmul(H, self.vectors), matmul(abs(H), abs(self.vectors))
        return self._replace(vectors=jnp.where(abs(sums) > 4 * self.tolerance * sizes, sums, 0))


class LinearEstimate(NamedTuple):
    """Linear functions of the unknowns. Their errors are `weights` times those of the rows."""

    mean: Float[Array, " k"]
    cov: Float[Array, "k k"]
    weights: Float[Array, "k d"]
    is_undetermined: Bool[Array, " k"]
    open_directions: OpenDirections


class _Undetermined(NamedTuple):
    """The directions that the triangle leaves open, and the choice of a point among them."""

    normal: Float[Array, "d+1 d+1"]  # the normal equations that wait for a row of the triangle
    errors: Float[Array, " d"]  # as in a `Row`
    basis: Float[Array, "d d"]  # of the null space, with a zero column for each determined unknown
    shortest: Float[Array, " d"]  # the combination of it that gives the shortest `delta`
    log_volume: Float[Array, ""]  # of that basis


class LeastSquares(NamedTuple):
    """All but `scales` and the arguments of the methods refer to `delta / scales`."""

    triangle: Row  # in the order in which the unknowns were determined, and then zeros
    pivots: Int[Array, " d"]  # the unknown of each of those rows, or -1
    undetermined: _Undetermined
    scales: Float[Array, " d"]  # powers of two, which keep squares from underflowing
    steps: Float[Array, ""]  # of the recursion that builds the rows, while any unknown is open

    @staticmethod
    def empty(d: int, dtype: np.dtype) -> "LeastSquares":
        vector, matrix = jnp.zeros(d, dtype), jnp.zeros((d + 1, d + 1), dtype)
        return LeastSquares(
            Row(matrix[:d], vector, matrix[:d, :d]),
            jnp.full(d, -1, jnp.int32),
            _Undetermined(matrix, vector, jnp.eye(d, dtype=dtype), vector, jnp.zeros((), dtype)),
            jnp.ones(d, dtype),
            jnp.zeros((), dtype),
        )

    @property
    def is_complete(self) -> Bool[Array, ""]:
        return self.pivots[-1] >= 0

    @property
    def tolerance(self) -> Float[Array, ""]:
        """The relative error that the rows may have by now, since each step adds to it."""
        eps = float(jnp.finfo(self.scales.dtype).eps)
        return jnp.minimum(eps**0.75 + 4 * eps * self.steps, eps ** (1 / 3))

    def scaled_to(self, sizes: Float[Array, " d"]) -> "LeastSquares":
        """Expect entries of these sizes, for the unknowns that no row has had yet."""
        unseen = (self.triangle.errors == 0).all(0) & (self.undetermined.errors == 0) & (sizes > 0)
        limit = 2.0 ** (jnp.finfo(sizes.dtype).maxexp // 2 - 4)
        scales = 1 / _leading_power_of_two(jnp.clip(sizes, 1 / limit, limit))
        return self._replace(scales=jnp.where(unseen, scales, self.scales))

    def add(
        self,
        X: Float[Array, "m d"],
        constants: Float[Array, " m"],
        variances: Float[Array, " m"],
        errors: Float[Array, "m d"],
        *,
        is_scalar: bool = False,
    ) -> tuple["LeastSquares", Residual]:
        """Add rows with independent noise, in order. `errors` are the magnitudes behind `X`.

        `is_scalar` promises one unknown, whose first entry that is not zero is no rounding error.
        """
        entries, errors = self._scaled(X, constants, errors)
        return _scan(partial(_add_row, is_scalar=is_scalar), self, Row(entries, variances, errors))

    def estimate(
        self, X: Float[Array, "k d"], constants: Float[Array, " k"], errors: Float[Array, "k d"]
    ) -> LinearEstimate:
        """`X delta + constants`. If undetermined, it is taken at the shortest `delta`."""
        entries, errors = self._scaled(X, constants, errors)
        rest, weights = _substitute(self, entries)
        cov = matmul(weights * self.triangle.variance[None, :], weights.T)

        multiples, variances, basis, left = lax.stop_gradient(
            (weights, diagonal(cov), self.undetermined.basis, rest[:, :-1])
        )

        def undetermined() -> Bool[Array, "k d"]:
            # The rows' errors reach the estimate as their noise does, but need not average out.
            total = errors + matmul(multiples**2, self.triangle.errors)
            total += outer(variances, self.undetermined.errors)
            noise = self.tolerance**2 * matmul(total, basis**2)
            return left**2 > noise

        is_open = cond_if_any(~self.is_complete, undetermined, jnp.zeros(X.shape, bool))
        return LinearEstimate(
            rest[:, -1] + matvec(rest[:, :-1], self.undetermined.shortest),
            cov,
            weights,
            is_open.any(1),
            OpenDirections(jnp.where(is_open, left, 0), lax.stop_gradient(self.tolerance)),
        )

    def has_lost_rank(self) -> Bool[Array, ""]:
        """Do the residuals clearly depend on an unknown that cannot be told from rounding error?"""
        normal = lax.stop_gradient(self.undetermined.normal)
        explained = (abs(normal[:-1, -1]) * inverse_root(diagonal(normal)[:-1])).max() ** 2
        return explained > 30 * jnp.maximum(1, (normal[-1, -1] - explained) / (1 + self.steps))

    def condition(self) -> Float[Array, ""]:
        """The largest ratio of a column's length to its distance from the columns before it."""
        on_diagonal = self.pivots[:, None] == np.arange(len(self.pivots))[None, :]
        return jnp.sqrt(jnp.where(on_diagonal, self.triangle.errors, 0).max())

    def standardized(self) -> tuple["LeastSquares", Float[Array, "d+1 d+1"]]:
        """The same knowledge of a complete system, in new unknowns that are standard normals.

        The matrix gives the old `(delta, 1)` from the new.
        """
        d, dtype, variances = len(self.pivots), self.scales.dtype, self.triangle.variance
        units = lax.stop_gradient(jnp.sqrt(jnp.where(variances > 0, variances, 1)))
        rest, weights = _substitute(self, jnp.eye(d, d + 1, dtype=dtype) * self.scales[:, None])
        change = jnp.hstack([weights * units[None, :], rest[:, -1:]])
        triangle = Row(
            jnp.eye(d, d + 1, dtype=dtype), variances / units**2, jnp.eye(d, dtype=dtype)
        )
        fresh = self._replace(
            triangle=triangle, pivots=jnp.arange(d, dtype=jnp.int32), scales=jnp.ones(d, dtype)
        )
        return fresh, jnp.vstack([change, np.eye(1, d + 1, d, dtype=dtype)])

    def _scaled(
        self, X: Float[Array, "k d"], constants: Float[Array, " k"], errors: Float[Array, "k d"]
    ) -> tuple[Float[Array, "k d+1"], Float[Array, "k d"]]:
        entries = jnp.hstack([X * self.scales[None, :], constants[:, None]])
        return entries, lax.stop_gradient(errors * self.scales[None, :]) ** 2


def _scan(body: Callable[[T, Any], tuple[T, U]], carry: T, entries: Any) -> tuple[T, U]:
    """`lax.scan`. One entry needs no loop, whose body JAX would differentiate several times."""
    if len(jax.tree.leaves(entries)[0]) != 1:
        return lax.scan(body, carry, entries)
    carry, output = body(carry, jax.tree.map(lambda part: lax.squeeze(part, [0]), entries))
    return carry, jax.tree.map(lambda part: lax.expand_dims(part, [0]), output)


def _pick(is_chosen: Bool[Array, " k"], values: Float[Array, "k ..."], d: int) -> Array:
    """The entry of one of the `d` unknowns, or zero if none is chosen."""
    if d == 1:  # each reduction is one more kernel to compile
        return jnp.where(is_chosen[0], values[0], 0)
    return jnp.where(lax.expand_dims(is_chosen, range(1, values.ndim)), values, 0).sum(0)


def _leading_power_of_two(x: Float[Array, " d"]) -> Float[Array, " d"]:
    """A positive number without its fraction's bits. `frexp` takes far more operations."""
    bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    return lax.bitcast_convert_type(bits & -(2 ** jnp.finfo(x.dtype).nmant), x.dtype)


def _substitute(
    system: LeastSquares, entries: Float[Array, "k d+1"]
) -> tuple[Float[Array, "k d+1"], Float[Array, "k d"]]:
    """Eliminate the determined unknowns. Returns what is left, and the multiples of the rows."""

    def eliminate(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        multiples = _pick(np.arange(len(rest)) == row[1], rest, len(system.pivots))
        return zero_if_canceled(
            rest - outer(row[0], multiples), abs(lax.stop_gradient(rest))
        ), multiples

    rest, multiples = _scan(eliminate, entries.T, (system.triangle.entries, system.pivots))
    return rest.T, multiples.T


def _add_row(system: LeastSquares, row: Row, is_scalar: bool) -> tuple[LeastSquares, Residual]:
    def rotate(row: Row, stored: tuple[Row, Array]) -> tuple[Row, Row]:
        return _rotate(row, *stored, system.tolerance)

    row, triangle = _scan(rotate, row, (system.triangle, system.pivots))
    system, value, variance = system._replace(triangle=triangle), row.entries[-1], row.variance
    squares = value**2 * reciprocal(variance)
    log_density = -(squares + jnp.log(jnp.where(variance > 0, 2 * math.pi * variance, 1))) / 2
    predicted = system, Residual(value, variance, jnp.array(False), log_density)
    if is_scalar:
        return _extend_scalar(*predicted, row)
    return cond_if_any(~system.is_complete, lambda: _extend(*predicted, row), predicted)


def _rotate(
    row: Row, stored: Row, pivot: Int[Array, ""], tolerance: Float[Array, ""]
) -> tuple[Row, Row]:
    """One Givens rotation. Returns the row without the pivot's unknown, and the new stored row."""
    is_pivot, d = np.arange(len(row.entries)) == pivot, len(row.errors)
    x = _pick(is_pivot, row.entries, d)
    # In a noiseless row, rounding error would pass for an exact constraint.
    noise = tolerance**2 * _pick(is_pivot[:-1], row.errors, d)
    x -= lax.stop_gradient(jnp.where((row.variance == 0) & (x**2 <= noise), x, 0))
    rest = jnp.where(is_pivot, 0, row.entries - x * stored.entries)
    variance = row.variance + x * (x * stored.variance)
    divisor = jnp.where(variance > 0, variance, 1)
    kept, gain = jnp.where(variance > 0, row.variance / divisor, 1), x * stored.variance / divisor
    # The two forms are equal. The first rounds less for a small gain, and the second for a large.
    entries = jnp.where(
        kept > 0.5, stored.entries + gain * rest, kept * stored.entries + gain * row.entries
    )
    x2, kept2, gain2 = lax.stop_gradient((x**2, kept**2, gain**2))
    return (
        Row(rest, variance, row.errors + x2 * stored.errors),
        Row(
            jnp.where(is_pivot, 1, entries),
            kept * stored.variance,
            kept2 * stored.errors + gain2 * row.errors,
        ),
    )


def _extend(system: LeastSquares, predicted: Residual, row: Row) -> tuple[LeastSquares, Residual]:
    """Give the triangle another row if an unknown now stands out, or else let `row` wait.

    `row` has only undetermined unknowns left. All sums here are multiplied by its variance, so that
    they stay finite if that is zero.
    """
    (entries, w, errors), (normal, past_errors, basis, shortest, log_volume) = (
        row,
        system.undetermined,
    )
    d, weight = len(errors), reciprocal(w)
    squares = entries[:-1] ** 2 + w * diagonal(normal)[:-1]
    errors_so_far = lax.stop_gradient(errors + w * past_errors)
    stands_out = squares > system.tolerance**2 * vecmat(errors_so_far, basis**2)
    is_first, pivot = stands_out.any(), jnp.where(stands_out, squares, 0).argmax().astype(jnp.int32)

    # Integrate the pivot's unknown out of the row and the normal equations together.
    is_pivot = np.arange(d + 1) == pivot
    x, column = (
        jnp.where(is_pivot, entries, 0).sum(),
        jnp.where(is_pivot[:, None], normal, 0).sum(0),
    )
    total = jnp.where(is_first, jnp.where(is_pivot[:-1], squares, 0).sum(), 1)
    new = Row((x * entries + w * column) / total, w / total, errors_so_far / total)
    new = new._replace(errors=lax.stop_gradient(new.errors))
    own = jnp.where(is_pivot, column, 0).sum() / total
    change = outer(entries, own * entries - x * column / total) - outer(column, new.entries)
    first_log_density = -(jnp.log(2 * math.pi * total) + change[-1, -1]) / 2
    log_density = jnp.where(is_first, first_log_density, predicted.log_density)

    is_next = is_first & (np.arange(d) == (system.pivots >= 0).sum())
    rows = (
        jnp.where(is_next.reshape(d, *[1] * part.ndim), part[None], old)
        for part, old in zip(new, system.triangle, strict=True)
    )
    system = system._replace(triangle=Row(*rows), pivots=jnp.where(is_next, pivot, system.pivots))
    waiting = normal + weight * outer(entries, entries), past_errors + weight * errors
    normal, past_errors = tree_where(
        is_first, (mask_rows_cols(normal + change, ~is_pivot), past_errors), waiting
    )
    undetermined = _Undetermined(normal, lax.stop_gradient(past_errors), *_null_space(system))
    value = predicted.value + (entries[:-1] * shortest).sum()
    log_density += log_volume - undetermined.log_volume
    return system._replace(undetermined=undetermined), Residual(value, w, is_first, log_density)


def _extend_scalar(
    system: LeastSquares, predicted: Residual, row: Row
) -> tuple[LeastSquares, Residual]:
    """`_extend` for one unknown, cheap enough to need no branch. It leaves a complete system alone.

    A row waits only if its entry is zero. It still counts, since that entry may have a derivative.
    """
    (entries, w, errors), (normal, _, basis, *_) = row, system.undetermined
    x, constant, waiting = entries[0], entries[1], normal[0]  # `x` is zero once it is complete
    is_first = x**2 > 0
    inverse = 1 / jnp.where(is_first, x**2 + w * waiting[0], 1)
    solved = jnp.where(np.array([True, False]), 1, inverse * (x * entries + w * waiting))
    new = Row(solved, inverse * w, lax.stop_gradient(inverse * errors))
    change = inverse * constant * (constant * waiting[0] - x * waiting[1]) - waiting[1] * solved[1]
    log_density = jnp.log(system.scales[0]) + (jnp.log(inverse / (2 * math.pi)) - change) / 2
    normal = jnp.where(
        is_first | system.is_complete, 0, normal + reciprocal(w) * outer(entries, entries)
    )
    system = system._replace(
        triangle=tree_where(is_first, Row(*(part[None] for part in new)), system.triangle),
        pivots=jnp.where(is_first, 0, system.pivots),
        undetermined=system.undetermined._replace(
            normal=normal, basis=jnp.where(is_first, 0, basis)
        ),
    )
    log_density = jnp.where(is_first, log_density, predicted.log_density)
    return system, predicted._replace(is_first=is_first, log_density=log_density)


def _null_space(
    system: LeastSquares,
) -> tuple[Float[Array, "d d"], Float[Array, " d"], Float[Array, ""]]:
    """The last three fields of `_Undetermined`. Lengths are those of `delta` itself.

    The flat prior is the limit of one with equal variances. That makes the estimate the shortest
    `delta` that fits, and divides the likelihood by the volume.
    """
    d, dtype = len(system.pivots), system.scales.dtype
    solutions = _substitute(system, jnp.eye(d, d + 1, dtype=dtype))[0]
    is_open = (system.pivots[:, None] != np.arange(d)[None, :]).all(0)
    # The rows of `vectors` are the basis and then one solution. Each is followed by its multiples
    # of the basis.
    scaled = solutions * system.scales[:, None] / jnp.append(system.scales, 1)[None, :]
    vectors = jnp.hstack([scaled.T, np.eye(d + 1, d, dtype=dtype)])

    def project_out(vectors: Array, is_current: Array) -> tuple[Array, Array]:
        vector = jnp.where(is_current[:, None], vectors, 0).sum(0)
        length = (vector[:d] ** 2).sum()
        unit = vector * inverse_root(length)
        parts = jnp.where(is_current, 0, matvec(vectors[:, :d], unit[:d]))
        return vectors - outer(parts, unit), jnp.log(jnp.where(length > 0, length, 1)) / 2

    vectors, logs = _scan(project_out, vectors, jnp.eye(d, d + 1, dtype=bool))
    log_volume = logs.sum() - jnp.where(is_open, 0, jnp.log(system.scales)).sum()
    return solutions[:, :d], vectors[d, d:] / system.scales, log_volume
