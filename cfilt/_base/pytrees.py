"""Lightweight pytree classes, the `jit` of every program, and the packing of a pytree into vectors.

All cut the host's overhead per call: a jitted call pays for each array that goes in or out.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import Static
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool, Shaped

from cfilt._base.compat import get_opaque_trace_state
from cfilt._base.opaque import flattened, on_any_mesh

T = TypeVar("T")
Vectors = tuple[Shaped[Array, " _"], ...]

_FEW_INTEGERS = 16
_ARRAYS = (np.ndarray, np.generic, jax.Array)


with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or any other transformation.

    The arguments alone do not tell, since a function among them may close over traced values.
    """
    return get_opaque_trace_state() != _UNTRACED


def static(**options: Any) -> Any:
    """A field of a `pytree` that belongs to its structure and is not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can flatten. An `eqx.Module` takes far longer to make and use."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def replace(module: T, **fields: Any) -> T:
    """A copy with some fields replaced. It is not validated again."""
    # `copy.copy` would call `eqx.Module.__new__`, which holds on to a module until its `__init__`.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def tree_where(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def filter_jit(function: Callable[..., T]) -> Callable[..., T]:
    """As `eqx.filter_jit`, for positional arguments. Each of cfilt's programs enters through it."""

    def compute(static: tuple[PyTreeDef, tuple, bool], *arrays: Array) -> tuple[T, Static | None]:
        (structure, constants, is_nested), others = static, iter(arrays)
        leaves = [next(others) if each is None else each[0] for each in constants]
        arguments = jax.tree.unflatten(structure, leaves)
        meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
        may_have_mesh = is_nested or not all(mesh.empty for mesh in meshes)
        with full_precision():
            result = on_any_mesh(function, *arguments) if may_have_mesh else function(*arguments)
        if all(isinstance(leaf, _ARRAYS) for leaf in jax.tree.leaves(result)):
            return result, None
        result, rest = eqx.partition(result, eqx.is_array)
        return result, Static(rest)

    compute.__name__ = function.__name__  # of the program, in JAX's logs and profiles
    compiled = jax.jit(compute, static_argnums=0)

    def call(*arguments: Any) -> T:
        if jax.check_tracer_leaks.value and is_tracing():
            # JAX's caches keep static arguments, and so any tracer that a user's function holds.
            with full_precision(), allowing_nans():
                arrays, flat = flattened(on_any_mesh, (function, *arguments))
                return flat.unflatten(jax.jit(flat)(*arrays))
        leaves, structure = jax.tree.flatten(arguments)
        constants = tuple(None if isinstance(x, _ARRAYS) else (x, type(x)) for x in leaves)
        arrays = [leaf for leaf, each in zip(leaves, constants, strict=True) if each is None]
        with allowing_nans():
            result, rest = compiled((structure, constants, is_tracing()), *arrays)
        return result if rest is None else eqx.combine(result, rest.value)

    return call


def full_precision() -> AbstractContextManager:
    """A GPU would round the factors of a user's `@` to TF32. A user's own setting is kept."""
    is_set = jax.default_matmul_precision.value is not None
    return nullcontext() if is_set else jax.default_matmul_precision("highest")


def allowing_nans() -> AbstractContextManager:
    """NaN marks padding and unused samples, which `jax_debug_nans` would take for faults."""
    return jax.debug_nans(False) if jax.debug_nans.value else nullcontext()


class Packing(Generic[T]):
    """Where the leaves of a pytree lie in its packed vectors, of which there is one per dtype.

    A few integers are stored among the floats, each as two halves that float32 holds exactly.
    JAX compares layouts at every call, so equal ones are one object, which `of` gives.
    """

    def __init__(self, structure: PyTreeDef, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]):
        self.structure, self.leaves = structure, leaves
        floats = [dtype for _, dtype in leaves if dtype.kind == "f"]
        integers = sum(math.prod(shape) for shape, dtype in leaves if dtype.kind != "f")
        host = max(floats, key=lambda dtype: dtype.itemsize, default=None)
        if host is None or integers > _FEW_INTEGERS:
            host = np.dtype(np.int32)
        used: dict[np.dtype, int] = {}
        self._places = []
        for shape, dtype in leaves:
            stored = host if _is_short_integer(dtype) else dtype
            halved = stored.kind == "f" and dtype == np.int32
            first = used.get(stored, 0)
            used[stored] = first + math.prod(shape) * (1 + halved)
            self._places.append((list(used).index(stored), slice(first, used[stored]), halved))
        self._dtypes = list(used)

    @staticmethod
    def of(tree: T) -> "Packing[T]":
        leaves, structure = jax.tree.flatten(tree)
        return _layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is the same object too."""
        return _layout, (self.structure, self.leaves)

    def __repr__(self) -> str:
        return f"<{len(self.leaves)} arrays>"

    def pack(self, tree: T) -> Vectors:
        parts: list[list[Array]] = [[] for _ in self._dtypes]
        for leaf, (vector, _, halved) in zip(jax.tree.leaves(tree), self._places, strict=True):
            flat = leaf.reshape(-1)
            for part in (flat >> 16, flat & 0xFFFF) if halved else (flat,):
                parts[vector].append(part.astype(self._dtypes[vector]))
        # The barrier lets XLA copy each part whole. Otherwise it looks up the part of each entry.
        return tuple(jnp.concatenate(own) for own in lax.optimization_barrier(parts))

    def unpack(self, vectors: Vectors) -> T:
        leaves = []
        for (shape, dtype), (vector, place, halved) in zip(self.leaves, self._places, strict=True):
            flat = vectors[vector][place].astype(dtype)
            if halved:
                flat = (flat[: len(flat) // 2] << 16) | flat[len(flat) // 2 :]
            leaves.append(flat.reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)


@functools.cache
def _layout(structure: PyTreeDef, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> Packing:
    return Packing(structure, leaves)


def _is_short_integer(dtype: np.dtype) -> bool:
    return dtype in (np.bool_, np.int8, np.int32)


@dataclasses.dataclass(eq=False, slots=True)
class Packed(Generic[T]):
    layout: Packing[T]
    vectors: Vectors


jax.tree_util.register_pytree_node(Packed, operator.attrgetter("vectors", "layout"), Packed)


def pack(tree: T) -> Packed[T]:
    arrays = jax.tree.map(jnp.asarray, tree)
    layout = Packing.of(arrays)
    return Packed(layout, layout.pack(arrays))
