"""What a function can find out about the `vmap` around it."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from cfilt._math.times import is_traced

T = TypeVar("T")


def is_batched(part: Any, beside: Any = None) -> bool:
    """Does a `vmap` map `part`, or does the one over `beside`? `jit` hides those outside it."""
    found: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda *_: jnp.zeros(()))

    @probe.def_vmap
    def note(_: int, batched: Any, *__: Any) -> tuple[Array, bool]:
        found.extend(jax.tree.leaves(batched[0]))
        return jnp.zeros(()), False

    if is_traced(part):
        probe(*lax.stop_gradient((part, beside)))
    return any(found)


@jax.custom_batching.custom_vmap
def in_common(masks: T) -> tuple[Bool[Array, ""], T]:
    """Whether all the members of a `vmap` have the same masks, and those of the first."""
    return jnp.array(True), masks


@in_common.def_vmap
def _(_size: int, batched: Any, masks: T) -> tuple[tuple[Array, T], Any]:
    firsts = jax.tree.map(lambda mask, own: mask[0] if own else mask, masks, batched[0])
    same = jax.tree.map(
        lambda mask, first: (
            mask == first.reshape((1,) * (mask.ndim - first.ndim) + first.shape)
        ).all(),
        masks,
        firsts,
    )
    # An outer `vmap` takes its turn here.
    alike, (firsts, same) = in_common((firsts, jnp.stack(jax.tree.leaves(same)).all()))
    found = alike & same, firsts
    return found, jax.tree.map(lambda _: False, found)
