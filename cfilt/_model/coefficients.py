"""A matrix or vector of a model: constant, a function of time, or one per sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._math.matrices import symmetrize
from cfilt._math.times import widest_float
from cfilt._model.arrays import AnyArray, as_floats
from cfilt._model.checks import Checks


class PerSample(eqx.Module):
    """In place of a sensor's `H`, `R` or `offset`: one for each sample, on the leading axis."""

    array: Float[AnyArray, "samples ..."]

    def __init__(self, array: Any):
        self.array = as_floats(array, "PerSample: array")
        if self.array.ndim == 0:
            raise ValueError("PerSample: array needs a leading axis with one entry per sample.")


class _PlainFunction(eqx.Module):
    """Holds a function out of sight of `jax.jit`, which refuses one as a leaf."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


Value = AnyArray | PerSample | Callable[..., Any]


def as_value(value: Any, name: str) -> Value:
    if isinstance(value, PerSample):
        return value
    if callable(value):
        is_leaf = jax.tree_util.all_leaves([value])
        return _PlainFunction(value) if is_leaf else value
    return as_floats(value, name)


def as_optional_value(value: Any, name: str) -> Value | None:
    return None if value is None else as_value(value, name)


def shape_of(value: Value, name: str) -> tuple[int, ...]:
    """The shape at one instant or sample."""
    if isinstance(value, PerSample):
        return np.shape(value.array)[1:]
    if callable(value):
        instant = jax.ShapeDtypeStruct((), widest_float())
        try:
            result = jax.eval_shape(lambda t: jnp.asarray(value(t)), instant)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a function of one time that JAX can trace and that returns an "
                f"array (use jax.numpy, and jnp.where for branches). Calling it raised: {error}"
            ) from error
        if jnp.iscomplexobj(result):
            raise ValueError(f"{name} must return real numbers, but returns {result.dtype}.")
        return result.shape
    return np.shape(value)


def extent(value: Value, name: str, axis: int) -> int:
    """The number of rows (axis 0) or columns (axis -1), where a scalar has one of each."""
    shape = shape_of(value, name)
    if len(shape) not in (0, 2) or 0 in shape:
        hint = " Write one row as [[a, b]], and one column as [[a], [b]]." * (len(shape) == 1)
        raise ValueError(f"{name} must be a matrix, but has shape {shape}.{hint}")
    return shape[axis] if shape else 1


class Coefficient(NamedTuple):
    """A value together with what is expected of it."""

    name: str
    value: Value
    shape: tuple[int, ...]
    is_covariance: bool = False

    @property
    def varies(self) -> bool:
        return callable(self.value)

    @property
    def per_sample(self) -> bool:
        return isinstance(self.value, PerSample)

    @property
    def samples(self) -> Array:
        assert isinstance(self.value, PerSample)
        return jnp.asarray(self.value.array)

    def check_shape(self) -> None:
        found = shape_of(self.value, self.name)
        scalar_fits = self.is_covariance or np.prod(self.shape) == 1
        if found != self.shape and not (found == () and scalar_fits):
            each = " for each sample" * self.per_sample
            hint = " For a diagonal, use np.diag." * (self.is_covariance and len(found) == 1)
            raise ValueError(
                f"{self.name} must have shape {self.shape}{each}, but has shape {found}.{hint}"
            )

    def check_values(self, checks: Checks) -> None:
        if isinstance(self.value, PerSample):
            self.check_stack(checks, self.value.array, "of sample {index}")
        elif not callable(self.value):
            self._check(checks, self.value, self.name, leading=0)

    def check_stack(self, checks: Checks, values: AnyArray, place: str) -> None:
        self._check(checks, values, f"{self.name} {place}", leading=1)

    def _check(self, checks: Checks, values: AnyArray, name: str, leading: int) -> None:
        if not isinstance(values, jax.core.Tracer):
            values = np.asarray(values)
        checks.finite(values, name)
        if self.is_covariance:
            checks.covariance(values[..., None, None] if values.ndim == leading else values, name)

    def raw(self, t: Float[Array, ""] | None) -> Array:
        """As the user gave it, at time `t` if it varies."""
        assert not isinstance(self.value, PerSample)
        array = jnp.asarray(self.value(t) if callable(self.value) else self.value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)

    def at(self, t: Float[Array, ""] | None, dtype: np.dtype) -> Array:
        return self.expand(self.raw(t), dtype)

    def expand(self, array: AnyArray, dtype: np.dtype) -> Array:
        """One value, in its full shape."""
        array = jnp.asarray(array, dtype)
        if not self.is_covariance:
            return array.reshape(self.shape)
        return array * jnp.eye(self.shape[0], dtype=dtype) if array.ndim == 0 else symmetrize(array)
