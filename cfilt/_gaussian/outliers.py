"""Outliers, which the public names call anomalies: detecting, projecting out and estimating them.

The projection and the estimate are those of Demin and Rozhkova, "Filtering of stochastic signals
from a set of continuous and discrete observations with memory in the presence of anomalous noise".
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.control_flow import cond_if_any
from cfilt._base.linalg import (
    diagonal,
    inverse_root,
    ldl,
    mask_rows_cols,
    matmul,
    matvec,
    outer,
    rounding_level,
    sandwich,
    vecmat,
)
from cfilt._gaussian.kalman import Innovation

_LOG_LARGEST = 8.0  # of a scaled residual; the factor for the largest float is still a normal one


class OutlierFlags(NamedTuple):
    flagged: Bool[Array, " m"]
    log_densities: Float[Array, " m"]  # zero where not flagged
    overflows: Bool[Array, " m"]  # flagged, and so far off that the squared distance is not finite


def detect_outliers(
    innovation: Innovation, mask: Bool[Array, " m"], threshold: Float[Array, ""]
) -> OutlierFlags:
    """Flag the component with the largest Mahalanobis distance given the others, and repeat.

    This is Baarda's data snooping. It ends when every squared distance is within the threshold.

    A flagged value gets a density that follows the Gaussian up to the threshold, and falls with
    the inverse square from there. Shrinking a variance thus lowers the likelihood of what it
    rejects, and no single value, however large, can dominate a fit.
    """
    size = len(mask)
    factors = ldl(mask_rows_cols(innovation.S, mask), innovation.tol)
    S_inv = factors.solve(jnp.eye(size, dtype=innovation.S.dtype))

    def distances(S_inv: Array, residual: Array) -> Array:
        return abs(matvec(S_inv, residual)) * inverse_root(diagonal(S_inv))

    def flag_worst(
        carry: tuple[Array, OutlierFlags], _: None
    ) -> tuple[tuple[Array, OutlierFlags], None]:
        S_inv, (flagged, log_densities, overflows) = carry
        # A fill value may be the largest float, so the distances are in units of `exp(log_unit)`.
        remaining = jnp.where(flagged, 0, residual)
        log_unit = jnp.maximum(jnp.log(lax.stop_gradient(abs(remaining).max())) - _LOG_LARGEST, 0)
        shrink = jnp.exp(-log_unit)
        distance = distances(S_inv, lax.optimization_barrier(remaining * shrink))
        worst = (jnp.arange(size) == distance.argmax()) & (distance > limit * shrink)
        precision = jnp.where(worst, diagonal(S_inv), 1)
        log_distance = jnp.log(jnp.where(worst, distance, 1)) + log_unit
        excess = log_distance - jnp.log(jnp.where(worst, limit, 1))
        log_density = (jnp.log(precision / (2 * math.pi)) - threshold) / 2 - 2 * excess
        column = matvec(S_inv, jnp.where(worst, lax.rsqrt(precision), 0))
        flags = OutlierFlags(
            flagged | worst,
            jnp.where(worst, log_density, log_densities),
            overflows | (worst & (2 * log_distance > math.log(jnp.finfo(S_inv.dtype).max))),
        )
        return (mask_rows_cols(S_inv - outer(column, column), ~flags.flagged), flags), None

    limit, residual = jnp.sqrt(threshold), jnp.where(mask, innovation.residual, 0)
    none = OutlierFlags(jnp.zeros_like(mask), jnp.zeros_like(innovation.tol), jnp.zeros_like(mask))
    alarm = ~(distances(S_inv, residual) <= limit).all()  # an overflow may give NaN
    return cond_if_any(alarm, lambda: lax.scan(flag_worst, (S_inv, none), length=size)[0][1], none)


def without_outlier(
    y: Float[Array, " m"], C: Float[Array, "m r"], present: Bool[Array, " m"]
) -> Float[Array, " m"]:
    """`y - C f`, with an `f` that zeroes one component for each column.

    Equal values cancel exactly here, however large. In an orthonormal basis they would not.
    """
    return matvec(_eliminate_columns(C, present)[0], jnp.where(present, y, 0))


def left_null_space(C: Float[Array, "m r"], present: Bool[Array, " m"]) -> Float[Array, "m m"]:
    """An orthonormal basis of it for the present rows of `C`, as rows, padded with zero rows."""
    rows, _ = _eliminate_columns(C, present)
    return matmul(ldl(matmul(rows, rows.T)).whitener(), rows)


def _eliminate_columns(
    C: Float[Array, "m r"], present: Bool[Array, " m"]
) -> tuple[Float[Array, "m m"], Float[Array, "r m"]]:
    """Rows that span the left null space of `C`, and a left inverse, by Gauss-Jordan elimination.

    Each column pivots on its largest entry, so a component that `C` does not touch is kept exactly
    as it is. The product `C' C` is not formed, since small units would be lost in it.
    """
    (size, count), level = C.shape, rounding_level(C)

    def eliminate(
        carry: tuple[Array, Array], entry: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (rows, inverse), (column, unit) = carry, entry
        reduced = matvec(rows, column)
        nonzero = abs(reduced) > level * matvec(abs(rows), abs(column))
        pivot = (jnp.arange(size) == jnp.where(nonzero, abs(reduced), 0).argmax()) & nonzero
        row = vecmat(jnp.where(pivot, 1 / jnp.where(pivot, reduced, 1), 0), rows)
        inverse = inverse + outer(unit - matvec(inverse, column), row)
        return (jnp.where(pivot[:, None], 0, rows - outer(reduced, row)), inverse), None

    start = mask_rows_cols(jnp.eye(size, dtype=C.dtype), present), jnp.zeros_like(C.T)
    return lax.scan(eliminate, start, (C.T, jnp.eye(count, dtype=C.dtype)))[0]


def estimate_outlier(
    residual: Float[Array, " m"], S: Float[Array, "m m"], clean: Float[Array, "m m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The part of a residual that `clean residual` does not explain, and its error covariance."""
    residual, cross = jnp.where(jnp.isnan(residual), 0, residual), matmul(clean, S)
    regression = ldl(matmul(cross, clean.T)).solve(cross).T
    rest = jnp.eye(len(S), dtype=S.dtype) - matmul(regression, clean)
    return residual - matvec(regression, matvec(clean, residual)), sandwich(rest, S)


def outlier_in_components(
    residual: Float[Array, " m"], S: Float[Array, "m m"], rejected: Bool[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    clean = jnp.diag((~jnp.isnan(residual) & ~rejected).astype(S.dtype))
    outlier, cov = estimate_outlier(residual, S, clean)
    return jnp.where(rejected, outlier, 0), mask_rows_cols(cov, rejected)


def outlier_along_directions(
    residual: Float[Array, " m"],
    S: Float[Array, "m m"],
    clean: Float[Array, "m m"],
    C: Float[Array, "m r"],
) -> tuple[Float[Array, " r"], Float[Array, "r r"]]:
    """The outlier as `C f`. An entry of `f` is NaN if missing values leave it undetermined."""
    outlier, cov = estimate_outlier(residual, S, clean)
    _, inverse = _eliminate_columns(C, ~jnp.isnan(residual))
    error = abs(matmul(inverse, C) - jnp.eye(len(inverse), dtype=C.dtype))
    determined = (error <= rounding_level(C) ** 0.5 * matmul(abs(inverse), abs(C))).all(1)
    known = determined | (C == 0).all(0)
    return (
        jnp.where(known, matvec(inverse, outlier), jnp.nan),
        jnp.where(known[:, None] & known[None, :], sandwich(inverse, cov), jnp.nan),
    )
