"""Random numbers, which are most of what a simulation costs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray


def standard_normal(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype
) -> Float[Array, "..."]:
    """By Box and Muller's method, on a CPU several times faster than `jax.random.normal`."""
    count = math.prod(shape)
    # Without the barriers, XLA would compute each number again for each use of it.
    u, v = lax.optimization_barrier(jax.random.uniform(key, ((count + 1) // 2, 2), dtype).T)
    radius, angle = jnp.sqrt(-2 * jnp.log(1 - u)), 2 * math.pi * v
    pairs = lax.optimization_barrier((radius * jnp.cos(angle), radius * jnp.sin(angle)))
    # In this order, more rows leave the earlier ones as they were.
    return jnp.stack(pairs, axis=1).ravel()[:count].reshape(shape)
