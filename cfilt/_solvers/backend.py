"""Array operations and control flow for a search that runs either compiled or on the host.

Given NumPy's values, each function here uses NumPy and Python's own control flow, and compiles
nothing. Given JAX's, it traces. One search thus serves both.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from cfilt._base import linalg
from cfilt._base.pytrees import tree_where

T = TypeVar("T")


def on_host(*arrays: Any) -> bool:
    return not any(isinstance(array, jax.Array) for array in arrays)


def namespace(*arrays: Any) -> ModuleType:
    return np if on_host(*arrays) else jnp


def select(condition: Bool[Array, ""], chosen: Callable[[], T], otherwise: T) -> T:
    """`chosen()` if the condition holds. Compiled code computes it in any case."""
    if on_host(condition):
        return chosen() if condition else otherwise
    return tree_where(condition, chosen(), otherwise)


def cond(condition: Bool[Array, ""], chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if on_host(condition):
        return chosen() if condition else otherwise()
    return lax.cond(condition, chosen, otherwise)


def while_loop(going: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], state: T) -> T:
    if not on_host(*jax.tree.leaves(state)):
        return lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def scan(
    body: Callable[[Array, tuple], tuple[Array, Array]],
    carry: Array,
    entries: tuple[Array, ...],
    reverse: bool = False,
) -> tuple[Array, PyTree]:
    if not on_host(carry, *entries):
        return lax.scan(body, carry, entries, reverse=reverse)
    outputs, order = [], slice(None, None, -1 if reverse else 1)
    for entry in zip(*(part[order] for part in entries), strict=True):
        carry, output = body(carry, entry)
        outputs.append(output)
    return carry, np.array(outputs[order])


def matvec(a: Float[Array, "i j"], v: Float[Array, " j"]) -> Float[Array, " i"]:
    return a @ v if on_host(a, v) else linalg.matvec(a, v)


def vecmat(v: Float[Array, " i"], a: Float[Array, "i j"]) -> Float[Array, " j"]:
    return v @ a if on_host(a, v) else linalg.vecmat(v, a)


def matmul(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    return a @ b if on_host(a, b) else linalg.matmul(a, b)


def cholesky(a: Float[Array | np.ndarray, "n n"]) -> Float[Array, "n n"]:
    """It is NaN for a matrix that is not positive definite."""
    try:
        return namespace(a).linalg.cholesky((a + a.T) / 2)
    except np.linalg.LinAlgError:
        return namespace(a).full_like(a, np.nan)
