"""A user's functions of time, and of the state."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from cfilt._math.times import widest_float
from cfilt._model.arrays import require_kind


class _PlainFunction(eqx.Module):
    """Holds a function out of sight of `jax.jit`, which refuses one as a leaf."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def as_function(function: Callable[..., Any]) -> Callable[..., Any]:
    return _PlainFunction(function) if jax.tree_util.all_leaves([function]) else function


class Nonlinear(eqx.Module):
    """In place of a sensor's `H`: the sensor reads `h(t, x)`, a vector or a scalar.

    Args:
        h: A function that JAX can trace; an `eqx.Module` if it has parameters to tune.
    """

    h: Callable[..., Any]

    def __init__(self, h: Callable[..., Any]):
        require_kind(h, Callable, "Nonlinear: h", "a function of t and x")
        self.h = as_function(h)


def needs_two_times(function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters) == 2


def returned_shape(function: Callable[..., Any], times: int, name: str) -> tuple[int, ...]:
    wanted = "one time" if times == 1 else "two times"
    return shape_from(function, [()] * times, name, wanted)


def shape_from(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...] | None], name: str, wanted: str
) -> tuple[int, ...]:
    """What a function returns for arguments of these shapes."""
    arguments = [None if s is None else jax.ShapeDtypeStruct(s, widest_float()) for s in shapes]
    try:
        with jax.numpy_dtype_promotion("standard"):
            result = jax.eval_shape(lambda *args: jnp.asarray(function(*args)), *arguments)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(
            f"{name} must be a function of {wanted} that JAX can trace and that returns an array "
            f"(use jax.numpy, and jnp.where for branches). Calling it raised: {error}"
        ) from error
    if jnp.iscomplexobj(result):
        raise ValueError(f"{name} must return real numbers, but returns {result.dtype}.")
    return result.shape


def reads_time(function: Callable[..., Any], *others: Any) -> bool:
    """Does a function use its first argument?"""
    program = jax.make_jaxpr(lambda t: function(t, *others))(jnp.zeros((), widest_float())).jaxpr
    used = [*program.outvars, *(var for equation in program.eqns for var in equation.invars)]
    return any(var is program.invars[0] for var in used)
