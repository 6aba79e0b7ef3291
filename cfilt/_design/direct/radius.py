"""Whether a product of transitions grows."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._math.matrices import matmul

_SQUARINGS = 20


def log_radius(
    transitions: Float[Array, "cells n n"], counted: Bool[Array, " cells"]
) -> Float[Array, ""]:
    """The logarithm of the spectral radius of a product, from the norm of a high power of it.

    `eig` does not run on every device.
    """
    identity = jnp.eye(transitions.shape[-1], dtype=transitions.dtype)

    def normalized(matrix: Array) -> tuple[Array, Array]:
        norm = jnp.maximum(abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)
        return matrix / norm, jnp.log(norm)

    factors = jnp.where(counted[:, None, None], lax.stop_gradient(transitions), identity[None])
    product, logs = lax.scan(lambda sofar, T: normalized(matmul(T, sofar)), identity, factors)
    _, more = lax.scan(lambda T, _: normalized(matmul(T, T)), product, length=_SQUARINGS)
    return logs.sum() + (more * 0.5 ** jnp.arange(1, _SQUARINGS + 1, dtype=more.dtype)).sum()
