"""A user's functions of time."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from cfilt._math.times import widest_float


class _PlainFunction(eqx.Module):
    """Holds a function out of sight of `jax.jit`, which refuses one as a leaf."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def as_function(function: Callable[..., Any]) -> Callable[..., Any]:
    return _PlainFunction(function) if jax.tree_util.all_leaves([function]) else function


def needs_two_times(function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters) == 2


def returned_shape(function: Callable[..., Any], times: int, name: str) -> tuple[int, ...]:
    instants = [jax.ShapeDtypeStruct((), widest_float())] * times
    try:
        result = jax.eval_shape(lambda *t: jnp.asarray(function(*t)), *instants)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a function of {'one time' if times == 1 else 'two times'} that JAX "
            "can trace and that returns an array (use jax.numpy, and jnp.where for branches). "
            f"Calling it raised: {error}"
        ) from error
    if jnp.iscomplexobj(result):
        raise ValueError(f"{name} must return real numbers, but returns {result.dtype}.")
    return result.shape
