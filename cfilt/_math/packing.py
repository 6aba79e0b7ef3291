"""A pytree held in one vector per dtype. A jitted call pays for each array that goes in or out."""

import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from cfilt._math.pytrees import pytree, static

T = TypeVar("T")


class _Layout:
    """JAX compares this at every call, so it is quick to find itself equal."""

    def __init__(self, structure: Any, leaves: list[Array]):
        self.structure, self.leaves = structure, tuple((x.shape, x.dtype) for x in leaves)

    def __eq__(self, other: Any) -> bool:
        return self is other or (isinstance(other, _Layout) and vars(self) == vars(other))

    def __hash__(self) -> int:
        return len(self.leaves)

    def __repr__(self) -> str:
        return f"<{len(self.leaves)} arrays>"


@pytree
class Packed(Generic[T]):
    vectors: dict[str, Shaped[Array, " _"]]  # by the name of the dtype
    layout: _Layout = static()

    def unpack(self) -> T:
        leaves, used = [], dict.fromkeys(self.vectors, 0)
        for shape, dtype in self.layout.leaves:
            name = _stored_as(dtype)
            first, used[name] = used[name], used[name] + math.prod(shape)
            leaves.append(self.vectors[name][first : used[name]].reshape(shape).astype(dtype))
        return jax.tree.unflatten(self.layout.structure, leaves)


def pack(tree: T, like: Packed[T] | None = None) -> Packed[T]:
    """With `like`, the two share one layout object if they can."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    parts: dict[str, list[Array]] = {}
    for leaf in leaves:
        parts.setdefault(_stored_as(leaf.dtype), []).append(leaf.reshape(-1))
    vectors = {name: jnp.concatenate(own, dtype=name) for name, own in parts.items()}
    layout = _Layout(structure, leaves)
    return Packed(vectors, like.layout if like and like.layout == layout else layout)


def _stored_as(dtype: np.dtype) -> str:
    return "int32" if dtype == np.bool_ else dtype.name
