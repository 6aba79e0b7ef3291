"""A loss and its gradient as one compiled program, for a search that runs on the host.

Reverse mode gives the whole gradient in one pass, but takes two to three times as long as forward
mode to trace and compile. A small problem runs for far less time than it compiles. So it takes one
forward pass for each coordinate. The choice depends on sizes alone, so a call is reproducible.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from cfilt._base.pytrees import allowing_nans, full_precision
from cfilt._solvers.lbfgs import Point, Scalar, Vector

T = TypeVar("T")

# The limits of a small problem, and of one so small that even unoptimized code runs fast enough.
_MOST_COORDINATES, _SMALL, _TINY = 6, 50_000, 4_000


class CompiledLoss:
    """`loss` is a pytree that maps coordinates like `start` to a value and an auxiliary result.

    Its arrays are arguments of the program, so that other values of them compile nothing. `work`
    is the number of measured values times the square of the filter's size, or infinite if unknown.
    """

    def __init__(self, loss: Callable[[Vector], tuple[Scalar, PyTree]], start: Vector, work: float):
        arrays, others = eqx.partition(loss, eqx.is_array)
        leaves = jax.tree.leaves(arrays)
        self._arrays = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]
        static = jax.tree.structure(arrays), *_hashable(others)
        self._axes, self._x_dtype, n = None, start.dtype, len(start)
        if n <= _MOST_COORDINATES and n * work <= _SMALL:
            options: Any = {"xla_backend_optimization_level": 0} if n * work <= _TINY else None
            # A `custom_vjp` has no forward mode. Any other error is raised again in reverse mode.
            with contextlib.suppress(TypeError):
                self._program = _forward.lower(static, self._arrays, start, start).compile(options)
                self._axes = np.eye(n, dtype=start.dtype)
        if self._axes is None:
            self._program = _reverse.lower(static, self._arrays, start).compile()
        value, _, self.aux = self._program.out_info
        self.dtype = value.dtype

    def evaluate(self, x: Vector) -> Point:
        """In NumPy's float64, at `x` as the program rounds it."""
        x = x.astype(self._x_dtype)
        with allowing_nans():  # a search steps back from one
            if self._axes is None:
                value, gradient, aux = self._program(self._arrays, x)
            else:
                each = [self._program(self._arrays, x, axis) for axis in self._axes]
                (value, _, aux), gradient = each[0], [float(slope) for _, slope, _ in each]
        parts: list[Any] = [np.asarray(part, np.float64) for part in (x, value, gradient)]
        return Point._make([*parts, aux])


def _hashable(tree: PyTree) -> tuple[Any, tuple]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(leaves)


def _rebuilt(static: tuple, arrays: list) -> Callable[[Vector], tuple[Scalar, PyTree]]:
    of_arrays, of_others, others = static
    return eqx.combine(jax.tree.unflatten(of_arrays, arrays), jax.tree.unflatten(of_others, others))


def _pruned(function: Callable[[Vector], T], x: Vector) -> Callable[[Vector], T]:
    """The function without its dead code, which JAX would differentiate before dropping it."""
    with full_precision():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    live, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    structure = jax.tree.structure(shapes)
    return lambda x: jax.tree.unflatten(structure, jax.core.eval_jaxpr(live, traced.consts, x))


@functools.partial(jax.jit, static_argnums=0)
def _forward(static: tuple, arrays: list, x: Vector, axis: Vector) -> tuple[Scalar, Scalar, PyTree]:
    return jax.jvp(_pruned(_rebuilt(static, arrays), x), (x,), (axis,), has_aux=True)


@functools.partial(jax.jit, static_argnums=0)
def _reverse(static: tuple, arrays: list, x: Vector) -> tuple[Scalar, Vector, PyTree]:
    (value, aux), gradient = jax.value_and_grad(_pruned(_rebuilt(static, arrays), x), has_aux=True)(
        x
    )
    return value, gradient, aux
