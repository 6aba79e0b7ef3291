"""Rough sizes and rates, which keep tolerances and tests free of units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from cfilt._math.matrices import diagonal, matmul, matvec

# Shares of a span, spaced so that no period hides them all.
PROBES = (0, 0.381966, 1)


def fastest_rate(F: Float[Array, "n n"]) -> Float[Array, ""]:
    """A bound on how fast `F` acts. Unlike a plain norm, it hardly depends on the state's units."""
    norm = abs(F).max()
    scaled = abs(F) / jnp.where(norm > 0, norm, 1)
    reach = lax.fori_loop(0, 4, lambda _, v: matvec(scaled, v), jnp.ones(len(F), F.dtype))
    # The floor allows for entries that underflowed.
    return norm * jnp.maximum(reach.max(), jnp.finfo(F.dtype).tiny) ** 0.25


def typical_rate(F: Float[Array, "*modes n n"]) -> Float[Array, ""]:
    """The fastest of any mode. A chain of integrators has no rate but its entries."""
    rate, entry = jnp.vectorize(fastest_rate, signature="(n,n)->()")(F).max(), abs(F).max()
    return jnp.where(rate > jnp.finfo(F.dtype).eps * entry, rate, entry)


def deviations(cov: Float[Array, "k k"]) -> Float[Array, " k"]:
    return jnp.sqrt(abs(diagonal(cov))) if cov.size else cov.reshape(0)


def reach(M: Float[Array, "n n"], duration: Float[Array, ""]) -> Float[Array, "n n"]:
    """How far each state can move each other one within `duration`."""
    quarter = jnp.eye(len(M), dtype=M.dtype) + abs(M) * (duration / 4)
    half = matmul(quarter, quarter)
    return matmul(half, half)


def peak_of(
    function: Callable[[Array], PyTree], start: Float[Array, ""], length: Float[Array, ""]
) -> PyTree:
    """The largest magnitudes at a few instants of a span."""
    instants = start + jnp.asarray(PROBES, start.dtype) * length.astype(start.dtype)
    values = lax.stop_gradient(jax.vmap(function)(instants))
    return jax.tree.map(lambda value: abs(value).max(0), values)
