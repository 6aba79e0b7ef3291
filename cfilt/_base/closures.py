"""Turning the traced values that users' functions close over into arguments.

`jax.closure_convert` needs a function's signature, and keeps the types that those values have. Here
the function is copied with other values in its cells, so it can be traced later, with other types.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

T = TypeVar("T")

_DEEPEST = 32  # levels of containers, objects and closures
_JITTED = type(jax.jit(abs))
_ATOMS = (int, float, str, np.ndarray, np.generic, type, ModuleType)


class _Slot(NamedTuple):
    number: int


def lift_closures(tree: T) -> tuple[list[Array], Callable[[Sequence[Array]], T]]:
    """The tracers anywhere inside `tree`, and a function that puts other values in their places."""
    tracers: list[Array] = []

    def take(tracer: Array) -> _Slot:
        tracers.append(tracer)
        return _Slot(len(tracers) - 1)

    template = _Substitution(jax.core.Tracer, take)(tree)
    if not tracers:
        return [], lambda _: tree
    return tracers, lambda values: _Substitution(_Slot, lambda slot: values[slot.number])(template)


class _Substitution:
    """Copies only what holds an object of this `kind`. What was shared stays shared."""

    def __init__(self, kind: type, change: Callable[[Any], Any]):
        self._kind, self._change = kind, change
        self._done: dict[int, tuple[Any, Any]] = {}  # an original is kept so that its id is too

    def __call__(self, node: Any, depth: int = 0) -> Any:
        if isinstance(node, _ATOMS):
            return node
        if id(node) not in self._done and depth < _DEEPEST:
            self._done[id(node)] = node, node  # which ends a cycle
            is_wanted = isinstance(node, self._kind)
            self._done[id(node)] = (
                node,
                self._change(node) if is_wanted else self._copy(node, depth),
            )
        return self._done.get(id(node), (node, node))[1]

    def _copy(self, node: Any, depth: int) -> Any:
        parts, rebuild = _parts_of(node)
        changed = [self(part, depth + 1) for part in parts]
        is_same = all(new is old for new, old in zip(changed, parts, strict=True))
        try:
            return node if is_same else rebuild(changed)
        except TypeError:  # it cannot be copied, and the caller will find its tracer when tracing
            return node


def _parts_of(node: Any) -> tuple[Sequence[Any], Callable[[list[Any]], Any]]:
    """What an object holds, and how to make a copy that holds other things."""
    if isinstance(node, FunctionType):
        parts = node.__closure__, node.__defaults__, node.__kwdefaults__
        return parts, lambda own: _function_like(node, *own)
    if isinstance(node, CellType):
        return [] if node == CellType() else [node.cell_contents], lambda own: CellType(*own)
    if isinstance(node, MethodType):
        return (node.__func__, node.__self__), lambda own: MethodType(*own)
    if isinstance(node, functools.partial):
        held = node.func, node.args, node.keywords
        return held, lambda own: type(node)(own[0], *own[1], **own[2])
    if isinstance(node, list | tuple):
        return node, getattr(node, "_make", type(node))
    if isinstance(node, dict):
        return list(node.values()), lambda own: _dict_like(node, own)
    if isinstance(node, _JITTED):
        return [getattr(node, "__wrapped__", None)], lambda own: own[0]
    if isinstance(node, jax.Array) or not hasattr(node, "__dict__"):
        return [], list
    return [vars(node)], lambda own: _object_like(node, *own)


def _function_like(function: FunctionType, cells: Any, defaults: Any, named: Any) -> FunctionType:
    own = FunctionType(function.__code__, function.__globals__, None, defaults, cells)
    own.__kwdefaults__ = named
    return own


def _dict_like(original: dict, values: list[Any]) -> dict:
    own = copy.copy(original)
    own.update(zip(original, values, strict=True))
    return own


def _object_like(original: T, fields: dict[str, Any]) -> T:
    own = object.__new__(type(original))
    vars(own).update(fields)
    return own
