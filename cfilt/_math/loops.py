"""Branches and loops that survive both `vmap` and reverse-mode differentiation."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Int

T = TypeVar("T")


def rarely(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is `needed`.

    Under `vmap` a plain `cond` always runs both branches; this one runs `compute` only when some
    member needs it. Under `grad` it stores nothing for the branch not taken.
    """

    def for_those_in_need() -> T:
        return lax.cond(needed, compute, lambda: otherwise)

    return lax.cond(
        unvmap_any(needed), jax.checkpoint(for_those_in_need, prevent_cse=False), lambda: otherwise
    )


def repeat(
    body: Callable[[Int[Array, ""], T], T], start: T, count: Int[Array, ""], widths: tuple[int, ...]
) -> T:
    """Apply `body(k, value)` for `k` below `count`, which is at most the product of `widths`.

    Reverse mode needs a bounded loop. Nested scans of the given widths skip their idle parts
    whole, so a short loop costs about the sum of the widths and not their product.
    """

    def run(first: Array, value: T, widths: tuple[int, ...]) -> T:
        if not widths:
            return lax.cond(first < count, lambda: body(first, value), lambda: value)
        stride = math.prod(widths[1:])

        def parts() -> T:
            firsts = first + stride * jnp.arange(widths[0], dtype=count.dtype)
            return lax.scan(lambda v, k: (run(k, v, widths[1:]), None), value, firsts)[0]

        busy = unvmap_any(first < count)
        return lax.cond(busy, jax.checkpoint(parts, prevent_cse=False), lambda: value)

    return run(jnp.zeros((), count.dtype), start, widths)
