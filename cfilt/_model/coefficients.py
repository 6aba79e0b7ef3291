"""A matrix or vector of a model: constant, a function of time, or one per sample or step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from typing_extensions import TypeAliasType

from cfilt._base.linalg import symmetrize
from cfilt._base.status import Checks
from cfilt._model.coerce import (
    AnyArray,
    Nonlinear,
    as_floats,
    as_function,
    check_size_limit,
    is_placeholder,
    required_arguments,
    shape_from,
    takes_two_arguments,
)
from cfilt._model.kernels import Covariance, Kernel, KernelLike
from cfilt._model.types import ArrayLike, CoefficientLike, FunctionOfArgs


class PerSample(eqx.Module):
    """In place of a sensor's `H`, `R`, `offset` or `D`: one value for each sample.

    Args:
        array: The values, with the samples on the leading axis: shape (samples, m, n) for `H`,
            (samples, m, m) for `R` and (samples, m) for `offset`. Shape (samples,) gives one scalar
            for each sample. Or else a function that gives one sample's value from its `args`. It
            then follows the samples through sorting, batches and streams.

    Raises:
        ValueError: If `array` does not hold real numbers, or has no leading axis.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=cfilt.PerSample([1, 1e6]))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0, 1], [1, 9])}).mean[:, 0].round(2))
        [0.5 0.5]

        A regression on the `args` of the samples.

        >>> sensors = {"y": cfilt.DiscreteSensor(H=cfilt.PerSample(lambda args: args), R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0, 1], [2, 8], args=[1.0, 2.0])}
        >>> print(cfilt.filter(model, data).mean[:, 0].round(2))
        [1. 3.]

    References:
        The manual's page docs/models.md.
    """

    array: Any  # None in place of a function
    _function: Callable[[Any], Any] | None

    def __init__(self, array: ArrayLike | FunctionOfArgs):
        if callable(array):
            self.array, self._function = None, as_function(array)
            return
        self.array, self._function = as_floats(array, "PerSample: array"), None
        if self.array.ndim == 0:
            raise ValueError("PerSample: array needs a leading axis with one entry per sample.")

    @property
    def _is_unbound(self) -> bool:
        return self._function is not None


class PerStep(eqx.Module):
    """In place of a `LinearMap`'s matrix or offset, or a `Map`'s `Q` or `L`: one for each step.

    Args:
        array: The values, with the steps on the leading axis. Entry `k` leads from step `k` after
            `t0` to the next. Shape (steps,) gives one scalar for each. Surplus entries are ignored.

    Raises:
        ValueError: If `array` does not hold real numbers, or has no entries. A call checks the
            entries that it uses, and that there are enough.

    Examples:
        >>> import cfilt
        >>> dynamics = cfilt.LinearMap(A=cfilt.PerStep([2, 3, 0.5]), Q=1)
        >>> model = cfilt.Model(dynamics, {}, cfilt.Gaussian(1, 1), t0=0)
        >>> print(cfilt.filter(model, {}, at=[1, 3]).mean[:, 0].round(2))
        [2. 3.]

    References:
        The manual's page docs/time-series.md.
    """

    array: Float[AnyArray, "steps ..."]

    def __init__(self, array: ArrayLike):
        self.array = as_floats(array, "PerStep: array")
        if self.array.shape[:1] in ((), (0,)):
            raise ValueError("PerStep: array needs a leading axis with one entry per step.")


class Diagonal(eqx.Module):
    """In place of a constant `Q`, `R` or prior `cov`: the covariance of independent components.

    With such an `R`, the cost of a wide sensor grows only linearly with its components, whichever
    of them are missing.

    Args:
        variances: The diagonal, of shape (k,).

    Raises:
        ValueError: If `variances` is not a vector of real numbers. Its length and its values are
            checked where it is used.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=[[1], [1]], R=cfilt.Diagonal([1, 0.5]))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [[2, 3]])}).mean.round(2))
        [[2.]]

    References:
        Koopman and Durbin, "Fast filtering and smoothing for multivariate state space models".
    """

    variances: Float[AnyArray, " k"]

    def __init__(self, variances: ArrayLike):
        self.variances = as_floats(variances, "Diagonal: variances")
        if self.variances.ndim != 1:
            raise ValueError(
                f"Diagonal: variances must be a vector, but has shape {self.variances.shape}. "
                "For one variance in all components, give the number itself."
            )


Value = AnyArray | Diagonal | PerSample | PerStep | Callable[..., Any]
# A `Q` or an `R`.
NoiseLike = TypeAliasType("NoiseLike", CoefficientLike | Diagonal | KernelLike)


def as_matrix(value: Any) -> Any:
    """The matrix that a `Diagonal` stands for. Anything else is left as it is."""
    if not isinstance(value, Diagonal):
        return value
    return (np if isinstance(value.variances, np.ndarray) else jnp).diag(value.variances)


def as_value(value: Any, name: str) -> Value:
    if isinstance(value, PerSample) or is_placeholder(value):
        return value
    if isinstance(value, PerStep):
        raise ValueError(
            f"{name} cannot be PerStep, which is for the dynamics of a map. Give a sensor a "
            "PerSample, and dynamics in continuous time a function of t."
        )
    if isinstance(value, Kernel):
        raise ValueError(f"{name} cannot be a kernel, which stands only for a noise: Q or R.")
    if isinstance(value, Diagonal):
        raise ValueError(f"{name} cannot be Diagonal, which stands for a covariance. Use np.diag.")
    if isinstance(value, Nonlinear):
        raise ValueError(f"{name} cannot be Nonlinear, which stands only for a sensor's H.")
    if callable(value):
        return as_function(value)
    return as_floats(value, name)


def as_noise(value: Any, name: str) -> Value | Kernel:
    """A `Q` or an `R`, which may also be a kernel, or a covariance function of two times."""
    if callable(value) and takes_two_arguments(value):
        return Covariance(value)
    return value if isinstance(value, Kernel | Diagonal) else as_value(value, name)


def as_optional_value(value: Any, name: str) -> Value | None:
    return None if value is None else as_value(value, name)


def shape_of(value: Value, name: str) -> tuple[int, ...]:
    """The shape at one instant or sample."""
    if isinstance(value, PerSample):
        if value._is_unbound:
            raise ValueError(
                f"{name}: a PerSample function is not supported with this place or call, which has "
                "no samples with args."
            )
        return np.shape(value.array)[1:]
    if isinstance(value, PerStep):
        return np.shape(value.array)[1:]
    if isinstance(value, Diagonal):
        return np.shape(value.variances) * 2
    if callable(value):
        if (count := required_arguments(value)) > 1:
            raise ValueError(f"{name} is a function of {count} arguments. {_signatures(name)}")
        return shape_from(value, [()], name, "the time t")
    return np.shape(value)


def _signatures(name: str) -> str:
    """Which functions may stand at the place that `name` describes."""
    if name.endswith(": L"):
        return (
            "It may be L(t), or L(t, x) if the dynamics are an SDE or a Map, and not linear. A "
            "third parameter must be named u."
        )
    if name.endswith((": F", ": A")):
        return "It may depend only on t. For dynamics that depend on x, use an SDE or a Map."
    if name.endswith("': H"):
        return "It may depend only on t. For a function h(t, x), write cfilt.Nonlinear(h)."
    return "It may depend only on t."


def extent(value: Value, name: str, axis: int) -> int:
    """The number of rows (axis 0) or columns (axis -1), where a scalar has one of each."""
    shape = shape_of(value, name)
    if len(shape) not in (0, 2) or 0 in shape:
        hint = " Write one row as [[a, b]], and one column as [[a], [b]]." * (len(shape) == 1)
        raise ValueError(f"{name} must be a matrix, but has shape {shape}.{hint}")
    size = shape[axis] if shape else 1
    if not is_placeholder(value):  # that of a nonlinear model depends on the method
        check_size_limit(size, name)
    return size


class Coefficient(NamedTuple):
    """A value, with its name for messages and the shape that it must have."""

    name: str
    value: Any  # a `Value`, or for a noise also a `Kernel`
    shape: tuple[int, ...]
    is_covariance: bool = False

    @property
    def varies(self) -> bool:
        return callable(self.value)

    @property
    def per_sample(self) -> bool:
        return isinstance(self.value, PerSample)

    @property
    def per_step(self) -> bool:
        return isinstance(self.value, PerStep)

    @property
    def colored(self) -> bool:
        return isinstance(self.value, Kernel)

    @property
    def is_diagonal(self) -> bool:
        """Whether a covariance is diagonal by its type or shape, whatever its values are."""
        return isinstance(self.value, Diagonal) or math.prod(shape_of(self.value, self.name)) == 1

    @property
    def samples(self) -> Array:
        assert isinstance(self.value, PerSample | PerStep)
        return jnp.asarray(self.value.array)

    def check_shape(self) -> None:
        if self.colored:
            self.value._check_shape(self.shape[0], self.name)
            return
        found = shape_of(self.value, self.name)
        scalar_fits = self.is_covariance or np.prod(self.shape) == 1
        if found != self.shape and not (found == () and scalar_fits):
            each = " for each sample" * self.per_sample + " for each step" * self.per_step
            hint = " For a diagonal, use np.diag or cfilt.Diagonal." * (
                self.is_covariance and len(found) == 1
            )
            raise ValueError(
                f"{self.name} must have shape {self.shape}{each}, but has shape {found}.{hint}"
            )

    def check_values(self, checks: Checks) -> None:
        if is_placeholder(self.value):
            return
        if self.colored:
            self.value._check_values(checks, self.name)
        elif self.per_sample:
            self.check_stack(checks, self.value.array, "of sample {index}")
        elif isinstance(self.value, Diagonal):
            checks.nonnegative(self.value.variances, f"{self.name}: variances[{{index}}]")
        elif not (callable(self.value) or self.per_step):  # these are checked where they are used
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
        """The value in the user's shape and precision, at time `t` if it varies."""
        if self.colored:
            raise ValueError(
                f"{self.name} is a kernel, which is not supported with this call: "
                "it needs white noise."
            )
        if self.per_step:
            raise ValueError(
                f"{self.name} is PerStep, which is not supported with this call: it has no steps."
            )
        array = jnp.asarray(self.value(t) if callable(self.value) else as_matrix(self.value))
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)

    def at(self, t: Float[Array, ""] | None, dtype: np.dtype) -> Array:
        return self.expand(self.raw(t), dtype)

    def variances(self, t: Float[Array, ""] | None, dtype: np.dtype) -> Float[Array, " k"]:
        """Of a covariance that `is_diagonal`."""
        given = self.value.variances if isinstance(self.value, Diagonal) else self.raw(t)
        return jnp.broadcast_to(jnp.asarray(given, dtype).reshape(-1), self.shape[:1])

    def expand(self, array: AnyArray, dtype: np.dtype) -> Array:
        """One value in its full shape. A scalar covariance is that multiple of the identity."""
        array = jnp.asarray(array, dtype)
        if not self.is_covariance:
            return array.reshape(self.shape)
        return array * jnp.eye(self.shape[0], dtype=dtype) if array.ndim == 0 else symmetrize(array)
