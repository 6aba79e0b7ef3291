"""From what a user passes to arrays. Concrete ones stay in NumPy, where they can be checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cfilt._math.times import Times, is_traced, widest_float

AnyArray = Array | np.ndarray


def as_numbers(value: Any, name: str) -> AnyArray:
    """Real numbers, as they came: a copy, with masked entries as NaN."""
    array: AnyArray
    try:
        if is_traced(value):
            array = jnp.asarray(value)
        elif np.ma.isMaskedArray(value):
            array = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
        else:
            array = np.array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (np.floating, np.integer, np.bool_)):
        found = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise ValueError(f"{name} must hold real numbers, but is {found}.")
    return array


def as_floats(value: Any, name: str) -> AnyArray:
    array = as_numbers(value, name)
    if type(value) in (int, float) and widest_float() == np.float64:
        # A Python number takes its precision from the arrays around it, as it does in JAX.
        with jax.ensure_compile_time_eval():
            return jnp.asarray(float(value))
    if jnp.issubdtype(array.dtype, np.floating):
        return array if array.dtype.itemsize in (4, 8) else array.astype(np.float32)
    return array.astype(float)


def as_scalar(value: Any, name: str) -> AnyArray:
    array = as_floats(value, name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array


def as_times(value: Any, name: str, ndim: int) -> Times:
    if isinstance(value, Times):
        return value
    array = as_numbers(value, name)
    if array.dtype == np.bool_ or array.ndim != ndim:
        wanted = "one time" if ndim == 0 else "a one-dimensional array of times"
        raise ValueError(f"{name} must be {wanted}, but is {array.dtype} of shape {array.shape}.")
    with np.errstate(invalid="ignore", over="ignore"):  # the caller reports what is not finite
        return Times.split(array)


def as_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but is {value!r}.")
    return int(value)


def require_kind(value: Any, kind: Any, name: str, wanted: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {wanted}, but is of type {type(value).__name__}.")
