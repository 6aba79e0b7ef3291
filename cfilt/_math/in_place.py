"""Changes to large results that mostly change nothing, and then cost neither time nor memory."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float, Int

T = TypeVar("T")

_LARGE = 2**15


@jax.custom_jvp
def take_later(arrays: T, positions: Int[Array, " count"]) -> T:
    """The entries of each array at `positions`, where each position is its own or a later one.

    It works in place, and does nothing if no entry moves; a gather would need a second array.
    """

    def move_entry(k: Array, arrays: T) -> T:
        return jax.tree.map(
            lambda a: lax.dynamic_update_index_in_dim(a, a[positions[k]], k, 0), arrays
        )

    moves = positions != jnp.arange(len(positions), dtype=positions.dtype)
    count = jnp.where(unvmap_any(moves[moves.argmax()]), len(positions), 0)
    return lax.fori_loop(0, count, move_entry, arrays)


@take_later.defjvp
def _(primals: tuple[T, Array], tangents: tuple[T, Array]) -> tuple[T, T]:
    arrays, positions = primals
    moved = jax.tree.map(lambda a: jnp.take(a, positions, axis=0, mode="clip"), tangents[0])
    return take_later(arrays, positions), moved


def rarely_scaled(
    array: Float[Array, "*shape"], factor: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """`array * factor`, which leaves a large array untouched where the factor is 1."""
    return array * factor if array.size < _LARGE else _scaled_in_place(array, factor)


@jax.custom_jvp
def _scaled_in_place(array: Array, factor: Array) -> Array:
    return lax.fori_loop(0, unvmap_any(factor != 1).astype(int), lambda _, x: x * factor, array)


@_scaled_in_place.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _scaled_in_place(*primals), tangents[0] * primals[1]
