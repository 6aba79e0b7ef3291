"""Finding anomalous components, projecting known anomalies away, and estimating them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._math.conditioning import Innovation
from cfilt._math.elimination import eliminate, inverse_root, reciprocal, rounding_level
from cfilt._math.loops import rarely
from cfilt._math.matrices import diagonal, matmul, matvec, outer, restrict, sandwich, vecmat


class Suspects(NamedTuple):
    flagged: Bool[Array, " m"]
    log_densities: Float[Array, " m"]  # zero where not flagged


def find_suspects(
    innovation: Innovation, usable: Bool[Array, " m"], threshold: Float[Array, ""]
) -> Suspects:
    """Flag the component that the others explain least, until all the rest pass the threshold.

    A flagged value is scored by a density that follows the Gaussian up to the threshold, and
    falls with the inverse square from there. Shrinking a variance thus lowers the score of what
    it rejects, and no single value, however wild, can dominate a fit.
    """
    size = len(usable)
    factors = eliminate(restrict(innovation.cov, usable), innovation.floor)
    precision = factors.solve(jnp.eye(size, dtype=innovation.cov.dtype))

    def deviations(precision: Array, flagged: Array) -> Array:
        """Of each component from its prediction by all others, in standard deviations."""
        weighted = matvec(precision, jnp.where(usable & ~flagged, innovation.residual, 0))
        own = diagonal(precision)
        return abs(weighted) * inverse_root(own)

    def drop_worst(carry: tuple[Array, Suspects], _: None) -> tuple[tuple[Array, Suspects], None]:
        precision, (flagged, log_densities) = carry
        deviation = deviations(precision, flagged)
        worst = (jnp.arange(size) == deviation.argmax()) & (deviation > limit)
        own = jnp.where(worst, diagonal(precision), 1)
        excess = jnp.log(jnp.where(worst, deviation, 1)) - jnp.log(jnp.where(worst, limit, 1))
        score = (jnp.log(own / (2 * math.pi)) - threshold) / 2 - 2 * excess
        column = matvec(precision, jnp.where(worst, lax.rsqrt(own), 0))
        flagged = flagged | worst
        rest = restrict(precision - outer(column, column), ~flagged)
        return (rest, Suspects(flagged, jnp.where(worst, score, log_densities))), None

    limit = jnp.sqrt(threshold)
    none = Suspects(jnp.zeros(size, bool), jnp.zeros_like(innovation.floor))
    alarm = (deviations(precision, none.flagged) > limit).any()
    return rarely(alarm, lambda: lax.scan(drop_worst, (precision, none), length=size)[0][1], none)


def complement(C: Float[Array, "m r"], present: Bool[Array, " m"]) -> Float[Array, "m m"]:
    """Orthonormal rows, and zero rows, that span what the present part of `C` cannot reach.

    Each column is cleared against its largest entry, so a component that `C` does not touch is
    kept exactly as it is.
    """
    size, level = len(C), rounding_level(C)
    start = restrict(jnp.eye(size, dtype=C.dtype), present)

    def clear(rows: Array, column: Array) -> tuple[Array, None]:
        reach = matvec(rows, column)
        real = abs(reach) > level * matvec(abs(rows), abs(column))
        pivot = (jnp.arange(size) == jnp.where(real, abs(reach), 0).argmax()) & real
        row = vecmat(jnp.where(pivot, 1 / jnp.where(pivot, reach, 1), 0), rows)
        return jnp.where(pivot[:, None], 0, rows - outer(reach, row)), None

    rows = lax.scan(clear, start, C.T)[0]
    decorrelate, pivots, _ = eliminate(matmul(rows, rows.T))
    return inverse_root(pivots)[:, None] * matmul(decorrelate, rows)


def estimate_anomaly(
    residual: Float[Array, " m"], cov: Float[Array, "m m"], rows: Float[Array, "m m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """What is left of a residual once its clean part, along `rows`, has explained all it can."""
    cross = matmul(rows, cov)
    explain = matmul(eliminate(matmul(cross, rows.T)).solve(cross).T, rows)
    rest = jnp.eye(len(cov), dtype=cov.dtype) - explain
    return residual - matvec(explain, residual), sandwich(rest, cov)


def coordinates(C: Float[Array, "m r"]) -> tuple[Float[Array, "r m"], Bool[Array, " r"]]:
    """A left inverse of `C`, and which of its coordinates are determined."""
    gram = matmul(C.T, C)
    inverse = eliminate(gram).solve(C.T)
    lengths = jnp.sqrt(lax.stop_gradient(diagonal(gram)))
    error = matmul(inverse, C) - jnp.eye(len(gram), dtype=C.dtype)
    scaled = abs(error) * outer(lengths, reciprocal(lengths))
    return inverse, (lengths > 0) & (scaled < rounding_level(C) ** 0.25).all(1)
