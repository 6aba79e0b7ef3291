"""Seeing what a `vmap` batches, and running its members one after another or in groups."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, PyTree

from cfilt._base.compat import take_current_trace
from cfilt._base.control_flow import align_batch_axes, jvp_of, without_values
from cfilt._base.native_loop import native_scan
from cfilt._base.times import is_traced

T = TypeVar("T")


def is_under_vmap() -> bool:
    """A hint, on which no result may depend. It sees through a `jit`, which reuses the answer."""
    with take_current_trace() as trace:
        while trace is not None and not hasattr(trace, "axis_data"):
            trace = getattr(trace, "parent_trace", None)
    return trace is not None


def is_batched(part: Any, beside: Any = None) -> bool:
    """Whether a `vmap` batches `part`. A `vmap` outside the nearest `jit` is not seen.

    With `beside`, the `vmap` that batches it is asked too.
    """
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
    """Whether all the members of a `vmap` have the same masks, and the first member's masks."""
    return jnp.array(True), masks


@in_common.def_vmap
def _across_members(_size: int, batched: Any, masks: T) -> tuple[tuple[Array, T], Any]:
    firsts = jax.tree.map(lambda mask, own: mask[0] if own else mask, masks, batched[0])

    def equal(mask: Array, first: Array) -> Array:
        return (mask == first.reshape((1,) * (mask.ndim - first.ndim) + first.shape)).all()

    same = jax.tree.map(equal, masks, firsts)
    # The recursive call handles an outer `vmap`.
    alike, (firsts, same) = in_common((firsts, jnp.stack(jax.tree.leaves(same)).all()))
    found = alike & same, firsts
    return found, jax.tree.map(lambda _: False, found)


def sequential_vmap_scan(
    body: Callable[..., Any], start: Any, entries: Any, reverse: bool = False
) -> Any:
    """`lax.scan`, which under `vmap` runs one member after another.

    On a CPU each member's scan is then one native loop, which batching would break up.
    """
    scan = partial(native_scan, body, start, entries, reverse=reverse)
    return _with_vmap_rule(scan, jax.custom_batching.sequential_vmap)


def in_groups(compute: Callable[[], T], size: int) -> T:
    """`compute()`, which a `vmap` runs on at most `size` members at a time."""

    def grouped_vmap(function: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
        grouped = jax.custom_batching.custom_vmap(function)

        @grouped.def_vmap
        def _(count: int, is_batched: list[PyTree], arrays: PyTree) -> tuple[T, PyTree]:
            batched, common = eqx.partition(arrays, is_batched[0])
            run = jax.vmap(lambda own: function(eqx.combine(own, common)))
            if count <= size:
                result = run(batched)
            else:
                # The last group is filled with repeats, so that one program serves all.
                groups = math.ceil(count / size)
                members = np.resize(np.arange(count), (groups, math.ceil(count / groups)))
                result = lax.map(lambda k: run(jax.tree.map(lambda x: x[k], batched)), members)
                result = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], result)
            return result, jax.tree.map(lambda _: True, result)

        return grouped

    return _with_vmap_rule(compute, grouped_vmap)


def _with_vmap_rule(compute: Callable[[], T], rule: Callable[[Callable], Callable]) -> T:
    """`compute()`, batched as the decorator `rule` says. Derivatives are batched as usual.

    JAX cannot transpose a `custom_vmap`. Nor would a `custom_jvp` around it do, since that is
    differentiated before it is batched, and JAX cannot transpose a `cond` in that order.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = _mapped.bind(*traced.consts, call=_Mapped(without_values(traced.jaxpr), rule))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Mapped:
    jaxpr: Jaxpr
    rule: Callable[[Callable], Callable]

    def __call__(self, operands: Sequence[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, operands)


def _mapped_batch(operands: Sequence[Array], axes: Sequence[int | None], *, call: _Mapped) -> Any:
    fast, plain = (jax.vmap(f, (list(axes),)) for f in (call.rule(lambda own: call(own)), call))
    results = _unless_differentiated(list(operands), fast=fast, plain=plain)
    return results, [0] * len(results)


@eqx.filter_custom_jvp
def _unless_differentiated(operands: list[Array], *, fast: Callable, plain: Callable) -> Any:
    return align_batch_axes(fast(operands))


@_unless_differentiated.def_jvp
def _(primals: Any, tangents: Any, *, fast: Callable, plain: Callable) -> Any:
    return eqx.filter_jvp(lambda own: align_batch_axes(plain(own), own), primals, tangents)


_mapped = Primitive("cfilt_with_vmap_rule")
_mapped.multiple_results = True
_mapped.def_impl(lambda *operands, call: call(operands))
_mapped.def_effectful_abstract_eval(
    lambda *_, call: ([result.aval for result in call.jaxpr.outvars], call.jaxpr.effects)
)
mlir.register_lowering(_mapped, mlir.lower_fun(_mapped.impl), cacheable=False)
ad.primitive_jvps[_mapped] = lambda primals, tangents, call: jvp_of(call, primals, tangents)
batching.primitive_batchers[_mapped] = _mapped_batch
