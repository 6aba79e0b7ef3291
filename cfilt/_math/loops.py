"""Branches and loops that survive both `vmap` and reverse-mode differentiation."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any, while_loop
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Int

from cfilt._math.batching import aligned

T = TypeVar("T")

_COSTLY = "cfilt costly"


def recomputed(step: Callable[..., T]) -> Callable[..., T]:
    """A scan's step, computed again for the gradient: that is faster than storing its parts."""
    return jax.checkpoint(step, prevent_cse=False, policy=_is_stored)


def _is_stored(primitive: Any, /, *_: Any, **options: Any) -> bool:
    """JAX's own policy by name fails on the primitives of an implicit solver."""
    return primitive.name == "name" and options["name"] == _COSTLY


def stored(value: T) -> T:
    """What even a `recomputed` step keeps, since it is small and costly."""
    return jax.tree.map(lambda part: checkpoint_name(part, _COSTLY), value)


def in_one_kernel(compute: Callable[[], T]) -> T:
    """`compute()`. On a CPU, XLA makes one kernel of a small loop, but runs the rest op by op."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    structure = jax.tree.structure(shapes)
    blank = [jnp.zeros(shape.shape, shape.dtype) for shape in traced.out_avals]

    def turn(result: list[Array], first: Array) -> tuple[list[Array], None]:
        return lax.cond(first, jaxpr_as_fun(traced), lambda: result), None

    # XLA would unroll a loop of one turn.
    return jax.tree.unflatten(structure, lax.scan(turn, blank, jnp.array([True, False]))[0])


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


def iterate(
    body: Callable[[Int[Array, ""], T], T], start: T, count: Int[Array, ""], widths: tuple[int, ...]
) -> T:
    """As `repeat`, for a `body` that closes over no traced value. Outside `grad` it is leaner."""

    @jax.custom_jvp
    def loop(start: T, count: Array) -> T:
        return aligned(lax.fori_loop(jnp.zeros_like(count), count, body, start))

    @loop.defjvp
    def _(primals: tuple[T, Array], tangents: tuple[T, Array]) -> tuple[T, T]:
        count = primals[1]
        return jax.jvp(lambda s: aligned(repeat(body, s, count, widths)), primals[:1], tangents[:1])

    return loop(start, count)


def repeat_while(
    going: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T, most: int
) -> T:
    """At most `most` times. Only derivatives pay for the bounded loop that they need."""
    explicit = (eqx.filter_closure_convert(function, start) for function in (going, body))
    return _while((*explicit, start), most=most)


@eqx.filter_custom_jvp
def _while(arguments: Any, *, most: int) -> Any:
    return aligned(while_loop(*arguments, max_steps=most, kind="lax"), arguments)


@_while.def_jvp
def _(primals: Any, tangents: Any, *, most: int) -> Any:
    return eqx.filter_jvp(
        lambda own: aligned(while_loop(*own, max_steps=most, kind="bounded"), own),
        primals,
        tangents,
    )
