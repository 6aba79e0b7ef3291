"""From what a user passes to arrays. Concrete ones stay in NumPy, where they can be checked."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cfilt._math.times import is_traced, widest_float

AnyArray = Array | np.ndarray


def as_numbers(value: Any, name: str) -> AnyArray:
    """Real numbers, as they came: a copy, with masked entries as NaN."""
    array: AnyArray
    try:
        if is_traced(value):
            array = jnp.asarray(value)
        elif np.ma.isMaskedArray(value):
            array = np.array(value.data)
            if np.ma.is_masked(value):
                array = np.where(value.mask, np.nan, array)
        else:
            array = np.array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if not (array.dtype.kind in "iub" or jnp.issubdtype(array.dtype, np.floating)):
        found = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        hint = " Give a duration as a number, in the model's time_unit." * (
            "timedelta" in found.lower()
        )
        raise ValueError(f"{name} must hold real numbers, but is {found}.{hint}")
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
    """In NumPy unless it is traced, so that it can be compared inside `jit`."""
    array = as_floats(as_numbers(value, name), name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array


def as_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but is {value!r}.")
    return int(value)


def as_limit(value: Any, name: str) -> Any:
    """A count as an array, which `jit` traces, so that another value does not compile again."""
    return np.asarray(min(as_count(value, name), np.iinfo(np.int32).max), np.int32)


def as_rows(value: Any, name: str) -> tuple[int, ...]:
    rows = np.atleast_1d(value)
    if rows.ndim > 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"{name} must list components by number, but is {value!r}.")
    return tuple(sorted(set(rows.tolist())))


def as_probability(value: Any, name: str) -> float:
    if is_traced(value) or not 0 < as_scalar(value, name).item() < 1:
        raise ValueError(f"{name} must be a constant between 0 and 1, but is {value}.")
    return float(value)


def common_precision(*trees: Any) -> np.dtype:
    """The dtype that JAX gives all their floats together, and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(1.0, *filter(eqx.is_inexact_array, jax.tree.leaves(trees)))
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def require_kind(value: Any, kind: Any, name: str, wanted: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {wanted}, but is of type {type(value).__name__}.")
