"""Calling a short compiled function from Python, where the call costs more than the work.

`jit` pays several microseconds for each NumPy array that it moves to the device, and
`eqx.filter_jit` walks its arguments several times. Here they are walked once, and NumPy's floats
travel as one vector.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from cfilt._base.control_flow import fused
from cfilt._base.pytrees import allowing_nans, full_precision

T = TypeVar("T")

_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
_PACKED, _ARRAY, _STATIC = range(3)


def call_compiled(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` as one kernel. Leaves that are not arrays are static."""
    leaves, structure = jax.tree.flatten(arguments)
    floats, arrays = [], []
    kinds: list[tuple] = []
    for leaf in leaves:
        if isinstance(leaf, np.ndarray) and leaf.dtype in _FLOATS:
            floats.append(leaf)
            kinds.append((_PACKED, leaf.shape, leaf.dtype))
        elif isinstance(leaf, (jax.Array, np.ndarray, np.generic)):
            arrays.append(leaf)
            kinds.append((_ARRAY,))
        else:
            kinds.append((_STATIC, leaf, type(leaf)))
    vector = np.concatenate(floats, axis=None) if floats else None
    with allowing_nans():
        return _call((function, structure, tuple(kinds)), vector, *arrays)


@functools.partial(jax.jit, static_argnums=0)
def _call(
    static: tuple[Callable[..., T], PyTreeDef, tuple], vector: Float[Array, " _"], *arrays: Array
) -> T:
    (function, structure, kinds), others = static, iter(arrays)

    def compute() -> T:
        leaves, used = [], 0
        for kind, *details in kinds:
            if kind == _PACKED:
                shape, dtype = details
                first, used = used, used + math.prod(shape)
                own = vector[first:used].reshape(shape)
                leaves.append(own.astype(jax.dtypes.canonicalize_dtype(dtype)))
            else:
                leaves.append(next(others) if kind == _ARRAY else details[0])
        return function(*jax.tree.unflatten(structure, leaves))

    with full_precision():
        return fused(compute)  # or each slice would be a kernel of its own
