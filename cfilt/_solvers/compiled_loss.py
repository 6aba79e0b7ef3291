"""A loss and its gradient as one compiled program, for a search that runs on the host.

Reverse mode gives the whole gradient in one pass, but takes two to three times as long as forward
mode to trace and compile. A small problem runs for far less time than it compiles. So it takes one
forward pass for each coordinate, of a program that is compiled with few optimizations.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from cfilt._solvers.lbfgs import Point, Scalar, Vector

_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 1}


class CompiledLoss:
    """`loss` is a pytree that maps coordinates like `start` to a value and an auxiliary result.

    Its arrays are arguments of the program, so that other values of them compile nothing.
    """

    def __init__(self, loss: Callable[[Vector], tuple[Scalar, PyTree]], start: Vector, small: bool):
        arrays, others = eqx.partition(loss, eqx.is_array)
        self._arrays = jax.device_put(jax.tree.leaves(arrays))
        static = jax.tree.structure(arrays), *_hashable(others)
        self._axes, self._x_dtype = None, start.dtype
        if small:
            try:
                self._program = _forward.lower(static, self._arrays, start, start).compile(
                    _QUICK_TO_COMPILE
                )
                self._axes = np.eye(len(start), dtype=start.dtype)
            except TypeError:  # a `custom_vjp` has no forward mode; any other error comes again
                pass
        if self._axes is None:
            self._program = _reverse.lower(static, self._arrays, start).compile()
        value, _, self.aux = self._program.out_info
        self.dtype = value.dtype

    def evaluate(self, x: Vector) -> Point:
        """In NumPy's float64, at `x` as the program rounds it."""
        x = x.astype(self._x_dtype)
        if self._axes is None:
            value, gradient, aux = self._program(self._arrays, x)
        else:
            values, slopes, auxes = zip(
                *(self._program(self._arrays, x, axis) for axis in self._axes), strict=True
            )
            value, gradient, aux = values[0], [float(slope) for slope in slopes], auxes[0]
        return Point(*(np.asarray(part, np.float64) for part in (x, value, gradient)), aux)


def _hashable(tree: PyTree) -> tuple[Any, tuple]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(leaves)


def _rebuilt(static: tuple, arrays: list) -> Callable[[Vector], tuple[Scalar, PyTree]]:
    of_arrays, of_others, others = static
    return eqx.combine(jax.tree.unflatten(of_arrays, arrays), jax.tree.unflatten(of_others, others))


@functools.partial(jax.jit, static_argnums=0)
def _forward(static: tuple, arrays: list, x: Vector, axis: Vector) -> tuple[Scalar, Scalar, PyTree]:
    return jax.jvp(_rebuilt(static, arrays), (x,), (axis,), has_aux=True)


@functools.partial(jax.jit, static_argnums=0)
def _reverse(static: tuple, arrays: list, x: Vector) -> tuple[Scalar, Vector, PyTree]:
    (value, aux), gradient = jax.value_and_grad(_rebuilt(static, arrays), has_aux=True)(x)
    return value, gradient, aux
