"""Many models as one, whose leaves have a leading axis over the members."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._math.batching import is_batched
from cfilt._math.times import Times, is_traced
from cfilt._model.arrays import AnyArray
from cfilt._model.coefficients import PerSample, shape_of
from cfilt._model.likeness import is_part, parts_of
from cfilt._model.model import Model

Axes = tuple[int | None, ...]  # for each leaf: 0, or None where the members share it


class Choice(eqx.Module):
    """One of several functions, or constants, where members hold different ones."""

    index: Int[AnyArray, ""]
    options: tuple[Any, ...]
    shape: tuple[int, ...] | None = eqx.field(static=True)  # None for functions of the state

    def __call__(self, t: Float[Array, ""], *others: Any) -> Array:
        def value(option: Any) -> Array:
            array = jnp.asarray(option(t, *others) if callable(option) else option, float)
            return array if self.shape is None else _widened(array, self.shape)

        return lax.switch(self.index, [lambda each=each: value(each) for each in self.options])


def is_time_like(place: str, part: Any) -> bool:
    """Does it decide when the epochs are?"""
    return isinstance(part, Times) or (part is not None and place.endswith(".lag"))


def stack(models: Sequence[Model]) -> tuple[Model, Axes]:
    """Models that are alike. Times that are equal in all of them are kept once."""
    members = [parts_of(model) for model in models]
    stacked, axes = [], []
    for place in members[0]:
        parts = _with_defaults(place, [member[place] for member in members])
        shared = is_time_like(place, parts[0]) and all(_same(parts[0], each) for each in parts)
        part = parts[0] if shared else _stacked(place, parts)
        count = len(jax.tree.leaves(part))
        batched = 0 if shared else 1 if isinstance(part, Choice) else count
        stacked.append(part)
        axes += [0] * batched + [None] * (count - batched)
    return jax.tree.unflatten(jax.tree.structure(models[0], is_part), stacked), tuple(axes)


def _with_defaults(place: str, parts: list[Any]) -> list[Any]:
    """What `None` stands for, where another member states a value."""
    given = next((part for part in parts if part is not None), None)
    if given is None or all(part is not None for part in parts):
        return parts
    shape = shape_of(given, place)
    default = np.ones(()) if place.endswith(".L") else np.zeros(shape)
    if isinstance(given, PerSample):
        default = np.zeros_like(given.array, shape=np.shape(given.array))
    elif place.endswith(".L") and shape:
        default = np.eye(shape[0], shape[1])
    default = default.astype(np.float32)  # so that it has no say in the precision
    filler = PerSample(default) if isinstance(given, PerSample) else default
    return [filler if part is None else part for part in parts]


def _same(a: Any, b: Any) -> bool:
    if is_traced((a, b)):
        ours, theirs = jax.tree.leaves(a), jax.tree.leaves(b)
        return list(map(id, ours)) == list(map(id, theirs))
    return bool(a - b == 0) if isinstance(a, Times) else np.array_equal(a, b)


def _stacked(place: str, parts: list[Any]) -> Any:
    if isinstance(parts[0], Times):
        return Times.join(parts)
    if any(callable(part) for part in parts) and len(set(map(_signature, parts))) > 1:
        return _choice(place, parts)
    return jax.tree.map(lambda *leaves: _stacked_arrays(leaves), *parts)


def _signature(part: Any) -> Any:
    leaves, structure = jax.tree.flatten(part)
    return structure, tuple(np.shape(x) if eqx.is_array_like(x) else id(x) for x in leaves)


def _choice(place: str, parts: list[Any]) -> Choice:
    def identity(part: Any) -> Any:
        return jax.tree.structure(part), tuple(map(id, jax.tree.leaves(part)))

    options = {identity(part): part for part in parts}
    index = np.array([list(options).index(identity(part)) for part in parts], np.int32)
    if place.endswith((".drift", ".transition", ".h")):
        return Choice(index, tuple(options.values()), None)
    shape = max((shape_of(option, place) for option in options.values()), key=len)
    return Choice(index, tuple(options.values()), shape)


def _stacked_arrays(leaves: Sequence[Any]) -> Any:
    if not eqx.is_array_like(leaves[0]):
        return leaves[0]
    shape = max((np.shape(leaf) for leaf in leaves), key=len)
    with jax.numpy_dtype_promotion("standard"):
        weak = all(jax.typeof(leaf).weak_type for leaf in leaves)
        if is_traced(leaves) or (weak and not shape):
            with jax.ensure_compile_time_eval():
                return jnp.stack([_widened(jnp.asarray(leaf), shape) for leaf in leaves])
        dtype = jnp.result_type(*leaves)
    return np.stack([_widened(np.asarray(leaf), shape) for leaf in leaves]).astype(dtype)


def _widened(array: Any, shape: tuple[int, ...]) -> Any:
    """A scalar, or one per sample, as the vector or the multiple of the identity it stands for."""
    if len(shape) - array.ndim == 2:
        identity = np.eye(shape[-1], dtype=array.dtype)
        return array[..., None, None] * np.broadcast_to(identity, shape)
    return array.reshape(shape)


def stack_by_vmap(build: Callable[[Any], Model], grid: Any) -> tuple[Model, Axes]:
    """`build` at each point of the grid. Times that do not depend on the point are kept once."""
    seen: dict[str, Any] = {}

    def varied_leaves(point: Any) -> list[Any]:
        model = build(point)
        if not isinstance(model, Model):
            raise ValueError(
                f"build must return a cfilt.Model, but returns {type(model).__name__}."
            )
        leaves, seen["structure"] = jax.tree.flatten(model)
        shared = []
        for place, part in parts_of(model).items():
            fixed = is_time_like(place, part) and not is_batched(part, point)
            shared += [fixed or not eqx.is_array_like(x) for x in jax.tree.leaves(part)]
        seen["shared"] = [x if keep else None for x, keep in zip(leaves, shared, strict=True)]
        return [None if keep else x for x, keep in zip(leaves, shared, strict=True)]

    varied = jax.vmap(varied_leaves)(grid)
    pairs = zip(seen["shared"], map(_on_host, varied), strict=True)
    leaves = [shared if own is None else own for shared, own in pairs]
    axes = tuple(None if own is None else 0 for own in varied)
    return jax.tree.unflatten(seen["structure"], leaves), axes


def _on_host(leaf: Any) -> Any:
    stays = leaf is None or is_traced(leaf) or jax.typeof(leaf).weak_type
    return leaf if stays else np.asarray(leaf)
