"""The covariance of a linear system with the noise that has driven it, for any kernel.

Every past node counts, so time is quadratic. The nodes are taken in blocks: only one weight per
node and one tile of the kernel are ever stored, and the tiles of the future are skipped.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._math.loops import recomputed
from cfilt._math.matrices import matmul


def sum_over_past(
    kernel: Callable[[Array, Array], list[Array]],
    times: Float[Array, "steps 2"],
    matrices: Float[Array, "steps d d"],
    weights: Float[Array, "steps d k"],
    count: Int[Array, ""],
) -> Float[Array, "steps d k"]:
    """`Cov(y, n)` after each of the first `count` steps of `y = matrix y + weight n(start)`.

    `times` holds each step's start and end, and `kernel` gives the blocks of a diagonal.
    """
    steps, d, k = weights.shape
    width = math.isqrt(steps - 1) + 1
    blocks = -(-steps // width)

    def in_blocks(x: Array) -> Array:
        filled = x[jnp.minimum(jnp.arange(blocks * width), steps - 1)]
        return filled.reshape(blocks, width, *x.shape[1:])

    starts, numbers = in_blocks(times[:, 0]), jnp.arange(blocks)

    def against(t: Array, nodes: Array, weights: Float[Array, "d width k"]) -> Array:
        # A node that is still to come has no weight, but must not ask the kernel for `s > t`.
        values = jax.vmap(lambda s: kernel(t, jnp.where(s < t, s, t)))(nodes)
        parts = jnp.split(weights, np.cumsum([K.shape[1] for K in values[:-1]], dtype=int), axis=2)
        sums = [
            jnp.einsum("djk,jlk->dl", part, K, precision="highest")
            for part, K in zip(parts, values, strict=True)
        ]
        return jnp.concatenate(sums, axis=1)

    def moved(matrix: Array, weights: Array) -> Array:
        return matmul(matrix, weights.reshape(d, -1)).reshape(weights.shape)

    def block(past: Float[Array, "d blocks width k"], entry: tuple) -> tuple[Array, Array]:
        number, ends, matrices, weights = entry

        def step(carry: tuple[Array, Array], entry: tuple) -> tuple[tuple, tuple]:
            place, t, matrix, weight = entry
            since, own = matmul(matrix, carry[0]), moved(matrix, carry[1]).at[:, place].set(weight)
            return (since, own), (since, against(t, starts[number], own))

        def add_tile(total: Array, entry: tuple) -> tuple[Array, None]:
            def tile() -> Array:
                return total + jax.vmap(lambda t: against(t, *entry[1:]))(ends)

            return lax.cond(entry[0] < number, tile, lambda: total), None

        first = jnp.eye(d, dtype=past.dtype), jnp.zeros_like(past[:, 0])
        entries = jnp.arange(width), ends, matrices, weights
        (whole, own), (since, near) = lax.scan(recomputed(step), first, entries)
        tiles = numbers, starts, past.swapaxes(0, 1)
        far, _ = lax.scan(recomputed(add_tile), jnp.zeros_like(near), tiles)
        return moved(whole, past).at[:, number].set(own), near + jax.vmap(matmul)(since, far)

    def if_needed(past: Array, entry: tuple) -> tuple[Array, Array]:
        idle = past, jnp.zeros_like(entry[-1])
        return lax.cond(entry[0] * width < count, lambda: block(past, entry), lambda: idle)

    entries = numbers, *map(in_blocks, (times[:, 1], matrices, weights))
    nothing = jnp.zeros((d, blocks, width, k), weights.dtype)
    return lax.scan(recomputed(if_needed), nothing, entries)[1].reshape(-1, d, k)[:steps]
