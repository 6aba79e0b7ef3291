"""What a function can find out about the `vmap` around it."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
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
        traced = [leaf for leaf in jax.tree.leaves(part) if is_traced(leaf)]
        probe(*lax.stop_gradient((traced, beside)))
    return any(found)


@jax.custom_batching.custom_vmap
def in_common(masks: T) -> tuple[Bool[Array, ""], T]:
    """Whether all the members of a `vmap` have the same masks, and those of the first."""
    return jnp.array(True), masks


@in_common.def_vmap
def _across_members(_size: int, batched: Any, masks: T) -> tuple[tuple[Array, T], Any]:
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


def aligned(result: T, sources: Any = None) -> T:
    """`result`, with each mapped axis first, and mapped by every `vmap` that maps `sources`.

    JAX maps a function and its `custom_jvp` rule apart, and takes it on trust that their results
    are laid out alike. So where the rule does not call the function, both must end with this.
    """
    sources = [leaf for leaf in jax.tree.leaves(sources) if is_traced(leaf)]
    mapped = _true_for_each(lax.stop_gradient(sources)) if sources else None

    def align(leaf: Array) -> Array:  # XLA folds all of this away
        leaf = leaf if mapped is None else lax.select(mapped, leaf, leaf)
        return lax.squeeze(lax.expand_dims(leaf, [0]), [0])

    return jax.tree.map(lambda leaf: align(leaf) if eqx.is_array(leaf) else leaf, result)


@jax.custom_batching.custom_vmap
def _true_for_each(sources: list[Array]) -> Bool[Array, ""]:
    return jnp.array(True)


@_true_for_each.def_vmap
def _for_each_member(size: int, _batched: Any, sources: list[Array]) -> tuple[Array, bool]:
    return jnp.broadcast_to(_true_for_each(sources), size), True


def scan_in_turn(body: Callable[..., Any], start: Any, entries: Any, reverse: bool = False) -> Any:
    """`lax.scan`, which under `vmap` takes one member after another.

    On a CPU each member's scan is then one native loop, which batching would break up. JAX cannot
    transpose that, so derivatives are batched as usual.
    """
    first = jax.tree.map(lambda part: part[0], entries)
    return _in_turn(
        (eqx.filter_closure_convert(body, start, first), start, entries), reverse=reverse
    )


@eqx.filter_custom_jvp
def _in_turn(arguments: Any, *, reverse: bool) -> Any:
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    scan = jax.custom_batching.sequential_vmap(lambda own: _scan(eqx.combine(own, rest), reverse))
    return aligned(scan(arrays))


@_in_turn.def_jvp
def _(primals: Any, tangents: Any, *, reverse: bool) -> Any:
    return eqx.filter_jvp(lambda own: aligned(_scan(own, reverse), own), primals, tangents)


def _scan(arguments: Any, reverse: bool) -> Any:
    body, start, entries = arguments
    return lax.scan(lambda carry, entry: body(carry, entry), start, entries, reverse=reverse)
