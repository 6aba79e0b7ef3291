"""Branches, loops, in-place updates and derivative rules that work under `vmap` and `grad`.

JAX's own `while_loop` has no reverse-mode derivative, and under `vmap` its `cond` runs both
branches. The versions here avoid both, and keep a small scan in one native loop on a CPU.

An accelerator waits for the host at each `cond`, and at each turn of a `while` of unknown length.
So where `on_accelerator()` holds, a branch becomes a select, and a map in sequence a `vmap`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any, while_loop
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.pytrees import replace, tree_where
from cfilt._base.times import is_traced

T = TypeVar("T")

_SAVED = "cfilt costly"  # the name of the values that `remat` stores
_LARGE = 2**15  # from this many entries, an array is scaled in place

# `platforms.by_platform` sets it. It is part of the key of every `jit`'s cache.
ACCELERATOR = jax.make_user_context(None)


def on_accelerator() -> bool:
    """Whether the program that is being traced is for a GPU, or for several devices."""
    return bool(ACCELERATOR.value)


def align_batch_axes(result: T, sources: Any = None) -> T:
    """`result`, with its batch axes first, and batched by every `vmap` that batches `sources`.

    JAX batches a function and its `custom_jvp` rule separately, and assumes that their results have
    the same batch axes. So where the rule does not call the function, both must end with this.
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


def closure_converted(function: Callable[..., T], *arguments: PyTree) -> Callable[..., T]:
    """`eqx.filter_closure_convert`, whose static part holds no tracer."""
    converted: Any = eqx.filter_closure_convert(function, *arguments)
    if not hasattr(converted, "jaxpr"):
        return converted
    return replace(converted, jaxpr=without_values(converted.jaxpr))


def without_values(jaxpr: Any) -> Jaxpr:
    """A recent JAX keeps the values of a program's constants in it, and they may be tracers."""
    return jaxpr if jax.__version_info__ < (0, 12, 2) else jaxpr.with_consts(())


def remat(step: Callable[..., T]) -> Callable[..., T]:
    """A scan's step that the backward pass recomputes, which is faster than storing its parts."""
    return jax.checkpoint(step, prevent_cse=False, policy=_is_saved)


def _is_saved(primitive: Any, /, *_: Any, **options: Any) -> bool:
    """The policy of `remat`. JAX's own policy by name fails on an implicit solver's primitives."""
    return primitive.name == "name" and options["name"] == _SAVED


def save_for_backward(value: T) -> T:
    """Mark a small and costly value, which a `remat` step then stores and does not recompute."""
    return jax.tree.map(lambda part: checkpoint_name(part, _SAVED), value)


def fused(compute: Callable[[], T]) -> T:
    """`compute()`, wrapped in a loop.

    On a CPU, XLA compiles a small loop into one kernel, but runs other code operation by operation.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    structure = jax.tree.structure(shapes)
    blank = [jnp.zeros(shape.shape, shape.dtype) for shape in traced.out_avals]

    def iteration(result: list[Array], first: Array) -> tuple[list[Array], None]:
        return lax.cond(first, jaxpr_as_fun(traced), lambda: result), None

    # XLA would unroll a loop of one iteration.
    return jax.tree.unflatten(structure, lax.scan(iteration, blank, jnp.array([True, False]))[0])


def cond_if_any(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is `needed`.

    Under `vmap` a plain `cond` always runs both branches; this one runs `compute` only when some
    member needs it. Under `grad` it stores nothing for the branch not taken.
    """
    if on_accelerator():
        return _select(needed, compute, otherwise)

    def per_member() -> T:
        return lax.cond(needed, compute, lambda: otherwise)

    branch = jax.checkpoint(per_member, prevent_cse=False)
    return lax.cond(unvmap_any(needed), branch, lambda: otherwise)


def switch(choice: Int[Array, ""], branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`. An accelerator computes every branch, and selects one."""
    if not on_accelerator() or len(branches) == 1:
        return lax.switch(choice, branches)
    result = jax.tree.map(jnp.zeros_like, jax.eval_shape(branches[0]))
    for number, branch in enumerate(branches):
        result = _select(choice == number, branch, result)
    return result


def _select(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """Where the result is not `needed` it may be NaN, so its operands then get no derivative."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    operands = [
        lax.select(needed, x, lax.stop_gradient(x))
        if is_traced(x) and eqx.is_inexact_array(x)
        else x
        for x in traced.consts
    ]
    results = jax.core.eval_jaxpr(traced.jaxpr, operands)
    return tree_where(needed, jax.tree.unflatten(jax.tree.structure(shapes), results), otherwise)


def map_entries(function: Callable[[Any], T], entries: PyTree) -> T:
    """Over a leading axis. On a CPU it goes in sequence, since `vmap` breaks up native loops."""
    return jax.vmap(function)(entries) if on_accelerator() else lax.map(function, entries)


def sum_entries(function: Callable[[Any], T], entries: PyTree) -> T:
    """The sum of `map_entries`. A CPU adds large terms one by one, and does not store them."""
    if on_accelerator() or all(leaf.size < _LARGE for leaf in jax.tree.leaves(entries)):
        return jax.tree.map(lambda terms: terms.sum(0), jax.vmap(function)(entries))
    shapes = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], entries))

    def add(total: T, entry: PyTree) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, function(entry)), None

    return lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), entries)[0]


def bounded_fori_loop(
    body: Callable[[Int[Array, ""], T], T], start: T, count: Int[Array, ""], widths: tuple[int, ...]
) -> T:
    """Apply `body(k, value)` for `k` below `count`, which is at most the product of `widths`.

    Reverse mode needs a bounded loop. Nested scans of the given widths skip their idle parts
    whole, so a short loop costs about the sum of the widths and not their product.
    """

    def run(first: Array, value: T, widths: tuple[int, ...]) -> T:
        if not widths:
            # Not a batched `cond`, which JAX cannot transpose if it was differentiated first.
            step = partial(_select, first < count, lambda: body(first, value), value)
            return lax.cond(unvmap_any(first < count), step, lambda: value)
        stride = math.prod(widths[1:])

        def parts() -> T:
            firsts = first + stride * jnp.arange(widths[0], dtype=count.dtype)
            return lax.scan(lambda v, k: (run(k, v, widths[1:]), None), value, firsts)[0]

        busy = unvmap_any(first < count)
        return lax.cond(busy, jax.checkpoint(parts, prevent_cse=False), lambda: value)

    return run(jnp.zeros((), count.dtype), start, widths)


def fori_loop_with_jvp(
    body: Callable[[Int[Array, ""], T], T], start: T, count: Int[Array, ""], widths: tuple[int, ...]
) -> T:
    """A faster `bounded_fori_loop` outside `grad`, if `body` closes over no traced value."""

    @jax.custom_jvp
    def loop(start: T, count: Array) -> T:
        return align_batch_axes(lax.fori_loop(jnp.zeros_like(count), count, body, start))

    @loop.defjvp
    def _(primals: tuple[T, Array], tangents: tuple[T, Array]) -> tuple[T, T]:
        def bounded(start: T) -> T:
            return align_batch_axes(bounded_fori_loop(body, start, primals[1], widths))

        return jax.jvp(bounded, primals[:1], tangents[:1])

    return loop(start, count)


def bounded_while_loop(
    going: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T, most: int
) -> T:
    """`lax.while_loop`, for at most `most` iterations.

    Only derivatives pay for the bounded loop that reverse mode needs.
    """
    explicit = (closure_converted(function, start) for function in (going, body))
    return _while((*explicit, start), most=most)


@eqx.filter_custom_jvp
def _while(arguments: Any, *, most: int) -> Any:
    return align_batch_axes(while_loop(*arguments, max_steps=most, kind="lax"), arguments)


@_while.def_jvp
def _(primals: Any, tangents: Any, *, most: int) -> Any:
    def bounded(arguments: Any) -> Any:
        return align_batch_axes(while_loop(*arguments, max_steps=most, kind="bounded"), arguments)

    return eqx.filter_jvp(bounded, primals, tangents)


def gather_forward(arrays: T, positions: Int[Array, " count"]) -> T:
    """The entries of each array at `positions`, where `positions[k] >= k`."""
    return (_gather if on_accelerator() else _gather_in_place)(arrays, positions)


def _gather(arrays: T, positions: Int[Array, " count"]) -> T:
    return jax.tree.map(lambda a: jnp.take(a, positions, axis=0, mode="clip"), arrays)


@jax.custom_jvp
def _gather_in_place(arrays: T, positions: Int[Array, " count"]) -> T:
    """It does nothing if no entry moves. A plain gather would need a second array."""

    def move_entry(k: Array, arrays: T) -> T:
        update = partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return jax.tree.map(lambda a: update(a, a[positions[k]]), arrays)

    moves = positions != jnp.arange(len(positions), dtype=positions.dtype)
    count = jnp.where(unvmap_any(moves[moves.argmax()]), len(positions), 0)
    return lax.fori_loop(0, count, move_entry, arrays)


@_gather_in_place.defjvp
def _(primals: tuple[T, Array], tangents: tuple[T, Array]) -> tuple[T, T]:
    return _gather_in_place(*primals), _gather(tangents[0], primals[1])


def scale_unless_one(array: Float[Array, "..."], factor: Float[Array, ""]) -> Float[Array, "..."]:
    """`array * factor`, which neither copies nor writes a large array if the factor is 1."""
    is_plain = array.size < _LARGE or on_accelerator()
    return array * factor if is_plain else _scaled_in_place(array, factor)


@jax.custom_jvp
def _scaled_in_place(array: Array, factor: Array) -> Array:
    return lax.fori_loop(0, unvmap_any(factor != 1).astype(int), lambda _, x: x * factor, array)


@_scaled_in_place.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _scaled_in_place(*primals), tangents[0] * primals[1]


def _unary_primitive(name: str, function: Callable[..., Array], jvp: Callable) -> Primitive:
    """An elementwise `function` with its own derivative rule.

    When JAX differentiates a scan in reverse mode, it replaces each `custom_jvp` in the body by
    the plain function, so a second derivative does not see the rule. A primitive keeps its rule.
    """
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda x, **_: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.defvectorized(primitive)
    ad.primitive_jvps[primitive] = jvp
    return primitive


def nondifferentiable(tree: T, message: str, *, beyond: int = 0) -> T:
    """`tree`, whose derivatives of an order above `beyond` raise `ValueError(message)`."""
    guard = partial(_guard.bind, message=message, beyond=beyond)
    return jax.tree.map(lambda x: guard(jnp.asarray(x)) if eqx.is_inexact_array(x) else x, tree)


def _guard_jvp(
    primals: tuple[Array], tangents: tuple[Array], *, message: str, beyond: int
) -> tuple[Array, Array]:
    if not beyond:
        raise ValueError(message)
    return nondifferentiable(primals[0], message, beyond=beyond - 1), tangents[0]


_guard = _unary_primitive("cfilt_nondifferentiable", lambda x, **_: x, _guard_jvp)


def has_derivative(x: Float[Array, "*shape"]) -> Bool[Array, ""]:
    """Whether `x` depends on anything that a derivative is being taken in."""
    return _perturbed.bind(jnp.asarray(x).sum()) > 0


_perturbed = _unary_primitive(
    "cfilt_perturbed",
    jnp.zeros_like,
    lambda primals, _: (jnp.ones_like(*primals), ad.Zero(jax.typeof(*primals).to_tangent_aval())),
)


def displacement(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivatives of `x`. XLA does not compute `x` for it."""
    return _displacement.bind(jnp.asarray(x))


_displacement = _unary_primitive(
    "cfilt_displacement",
    jnp.zeros_like,
    lambda primals, tangents: (displacement(*primals), *tangents),
)


def with_derivative_of(value: T, formula: T) -> T:
    """`value`, with all the derivatives of `formula`, which equals it but for rounding."""
    return jax.tree.map(
        lambda own, other: lax.stop_gradient(own) + displacement(other), value, formula
    )


def with_deferred_derivative(value: T, formula: Callable[..., T], *arguments: PyTree) -> T:
    """`with_derivative_of(value, formula(*arguments))`. `formula` must close over no array.

    It is traced only if something is differentiated, which shortens the first call.
    """
    leaves, structure = jax.tree.flatten((value, arguments))
    values, own = jax.tree.flatten(value)
    results = _deferred.bind(*leaves, formula=_Formula(formula, structure, len(values)))
    return jax.tree.unflatten(own, results)


@dataclasses.dataclass(frozen=True, repr=False)
class _Formula:
    function: Callable[..., PyTree]
    structure: Any  # of the value and the arguments
    results: int  # the number of leaves in the value

    def __repr__(self) -> str:
        return self.function.__name__

    def expand(self, *leaves: Array) -> list[Array]:
        value, arguments = jax.tree.unflatten(self.structure, leaves)
        return jax.tree.leaves(with_derivative_of(value, self.function(*arguments)))


def _deferred_values(*leaves: Any, formula: _Formula) -> Sequence[Any]:
    return leaves[: formula.results]


def jvp_of(function: Callable, primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    """The rule of a primitive that computes `function(primals)`."""
    moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def expand(moved: dict[int, Array]) -> list[Array]:
        return function([moved.get(k, leaf) for k, leaf in enumerate(primals)])

    values, changes = jax.jvp(expand, ({k: primals[k] for k in moving},), (moving,))
    return values, [ad.Zero(jax.typeof(x)) if x.dtype == jax.float0 else x for x in changes]


def _deferred_jvp(primals: Sequence[Array], tangents: Sequence[Any], *, formula: _Formula) -> Any:
    return jvp_of(lambda leaves: formula.expand(*leaves), primals, tangents)


def _deferred_batch(
    batch: Any, leaves: Sequence[Array], axes: Sequence[int | None], *, formula: _Formula
) -> Any:
    if all(axis is None for axis in axes):
        return _deferred.bind(*leaves, formula=formula), [None] * formula.results
    # The formula may use the axis's name, as a bank's members do to mix.
    each = partial(jax.vmap, in_axes=tuple(axes), axis_name=batch.name)
    values = list(each(partial(_deferred_values, formula=formula))(*leaves))
    return with_deferred_derivative(values, each(formula.expand), *leaves), [0] * formula.results


_deferred = Primitive("cfilt_deferred_derivative")
_deferred.multiple_results = True
_deferred.def_impl(_deferred_values)
_deferred.def_abstract_eval(_deferred_values)
mlir.register_lowering(
    _deferred, lambda _, *leaves, formula: _deferred_values(*leaves, formula=formula)
)
ad.primitive_jvps[_deferred] = _deferred_jvp
batching.fancy_primitive_batchers[_deferred] = _deferred_batch
