"""Colored noise: covariance functions (kernels), and the shaping filters that realize them.

Each built-in kernel is the output of a small linear SDE. See Hartikainen and Särkkä, "Kalman
filtering and smoothing solutions to temporal Gaussian process regression models".
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float
from typing_extensions import TypeAliasType

from cfilt._base.linalg import symmetrize
from cfilt._base.status import EAGER, Checks
from cfilt._model.coerce import AnyArray, as_floats, as_function, shape_from
from cfilt._model.types import ArrayLike, CovarianceFunction


class ShapingFilter(NamedTuple):
    """A shaping filter. The noise is `C s + white`, with `ds = F s dt + dw` and `Cov s(t0) = P`."""

    F: Float[Array, "k k"]
    Q: Float[Array, "k k"]  # the intensity of `w`
    P: Float[Array, "k k"]
    C: Float[np.ndarray, "m k"]
    white: Float[Array, "m m"]


def stacked(filters: list[ShapingFilter]) -> tuple[Array, Array, Array]:
    """`F`, `Q` and `P` of independent shaping filters, on their joined state."""
    F, Q, P, _, _ = zip(*filters, strict=True)
    return block_diag(*F), block_diag(*Q), block_diag(*P)


class Kernel(eqx.Module):
    """The covariance function of a noise. It stands in place of `Q` or `R`, and adds with `+`."""

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            raise ValueError(
                f"A kernel adds only to a kernel, not to {type(other).__name__}. "
                "For white noise, add colored.White(R)."
            )
        return Sum((*terms_of(self), *terms_of(other)))

    def __radd__(self, other: Any) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else self + other  # for `sum`

    __array_ufunc__ = None  # or NumPy would add a kernel to each entry of an array

    @abc.abstractmethod
    def _check_shape(self, size: int, name: str) -> None: ...

    def _check_values(self, checks: Checks, name: str) -> None:
        """Check the parameters. A function's values are checked where they are computed."""

    def _output(self, size: int) -> Float[np.ndarray, "m k"]:
        """The `C` of the shaping filter, which depends on no parameter. By default it is empty."""
        return np.zeros((size, 0))

    @abc.abstractmethod
    def _shaping(self, size: int, dtype: np.dtype, name: str) -> ShapingFilter: ...


# A kernel, or a plain function of two times, which stands for `Covariance` of it.
KernelLike = TypeAliasType("KernelLike", Kernel | CovarianceFunction)


class Sum(Kernel):
    """The kernel of a sum of independent noises."""

    terms: tuple[Kernel, ...]

    def _check_shape(self, size: int, name: str) -> None:
        for term in self.terms:
            term._check_shape(size, name)

    def _check_values(self, checks: Checks, name: str) -> None:
        for term in self.terms:
            term._check_values(checks, name)

    def _output(self, size: int) -> Float[np.ndarray, "m k"]:
        return np.hstack([term._output(size) for term in self.terms])

    def _shaping(self, size: int, dtype: np.dtype, name: str) -> ShapingFilter:
        filters = [term._shaping(size, dtype, name) for term in self.terms]
        white = sum((other.white for other in filters[1:]), filters[0].white)
        return ShapingFilter(*stacked(filters), self._output(size), white)


def terms_of(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.terms if isinstance(kernel, Sum) else (kernel,)


def describe_kernel(kernel: Kernel) -> str:
    """A kernel's structure in words, with the shapes of its parameters."""
    return " + ".join(
        f"{type(term).__name__}{[np.shape(leaf) for leaf in jax.tree.leaves(term)]}"
        for term in terms_of(kernel)
    )


class White(Kernel):
    """White noise, as a term in a sum of kernels.

    Args:
        intensity: What `Q` or `R` would be without a kernel: a scalar, a diagonal of shape (m,), or
            a matrix of shape (m, m).

    Raises:
        ValueError: If `intensity` does not hold real numbers. Its shape and sign are checked when
            it joins the dynamics or a `Model`.

    Examples:
        >>> import cfilt
        >>> R = cfilt.colored.White(2) + cfilt.colored.Exponential(variance=1, rate=1)
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=R)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [1])}).mean.round(2))
        [[0.25]]

    References:
        The manual's page docs/colored.md.
    """

    intensity: Float[AnyArray, "..."]

    def __init__(self, intensity: ArrayLike):
        self.intensity = as_floats(intensity, "colored.White: intensity")

    def _check_shape(self, size: int, name: str) -> None:
        if (shape := np.shape(self.intensity)) not in ((), (size,), (size, size)):
            raise ValueError(
                f"{name}: White's intensity must be a scalar or have shape ({size},) or "
                f"({size}, {size}), but has shape {shape}."
            )

    def _check_values(self, checks: Checks, name: str) -> None:
        name = f"{name}: White's intensity"
        checks.finite(self.intensity, name)
        if np.ndim(self.intensity) == 2:
            checks.covariance(self.intensity, name)
        else:
            checks.fail_if(lambda _, x: x < 0, self.intensity, message=f"{name} is negative.")

    def _shaping(self, size: int, dtype: np.dtype, name: str) -> ShapingFilter:
        given, none = jnp.asarray(self.intensity, dtype), jnp.zeros((0, 0), dtype)
        white = symmetrize(given) if given.ndim == 2 else jnp.diag(jnp.broadcast_to(given, size))
        return ShapingFilter(none, none, none, self._output(size), white)


class Covariance(Kernel):
    """Any covariance function, stationary or not. Only the direct filter takes one.

    A plain function of two times in place of `Q` or `R` means the same.

    Args:
        function: `function(t, s) = Cov(n(t), n(s))`. It returns shape (m, m), or a scalar for that
            multiple of the identity.

    Raises:
        ValueError: If `function` is not callable.

    Examples:
        >>> import cfilt
        >>> import jax.numpy as jnp
        >>> kernel = cfilt.colored.Covariance(lambda t, s: jnp.exp(-((t - s) ** 2)))
        >>> sensor = cfilt.ContinuousSensor(H=1, R=kernel + cfilt.colored.White(0.1))
        >>> print(kernel.function(1.0, 0.0).round(2))
        0.37

    References:
        Savinov, "Linear optimal filtering under non-white noise".
    """

    function: Callable[..., Any]

    def __init__(self, function: CovarianceFunction):
        if not callable(function):
            raise ValueError("colored.Covariance: function must be a function of two times.")
        self.function = as_function(function)

    def _check_shape(self, size: int, name: str) -> None:
        shape = shape_from(self.function, [(), ()], name, "two times")
        if shape not in ((), (size, size)):
            raise ValueError(
                f"{name}: the covariance function must return a scalar or shape ({size}, {size}), "
                f"but returns shape {shape}."
            )

    def _shaping(self, size: int, dtype: np.dtype, name: str) -> ShapingFilter:
        raise ValueError(
            f"{name} is an arbitrary covariance function, which has no finite shaping filter in "
            "general. Build it from the kernels in cfilt.colored, or filter with "
            "method=cfilt.colored.Direct()."
        )


Parameter = Float[AnyArray, "*components"]


class AbstractGaussMarkov(Kernel):
    """A Gauss-Markov noise. Each independent component is the first state of its own small SDE."""

    _order: eqx.AbstractClassVar[int]

    def __check_init__(self) -> None:
        self._check_values(EAGER, "colored")

    @abc.abstractmethod
    def _system(self, *parameters: Float[Array, ""]) -> tuple[Array, Array, Array]:
        """`F`, `Q` and `P` of one component."""

    def _parameters(self) -> dict[str, AnyArray]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _check_shape(self, size: int, name: str) -> None:
        for field, value in self._parameters().items():
            if np.shape(value) not in ((), (size,)):
                raise ValueError(
                    f"{name}: {type(self).__name__}'s {field} must be a scalar or have shape "
                    f"({size},), one per component, but has shape {np.shape(value)}."
                )

    def _check_values(self, checks: Checks, name: str) -> None:
        for field, value in self._parameters().items():
            hint = " Noise that grows is a colored.RandomWalk, or a state." * (field == "rate")
            checks.nonnegative(value, f"{name}: {type(self).__name__}'s {field}", hint)

    def _output(self, size: int) -> Float[np.ndarray, "m k"]:
        return np.kron(np.eye(size), np.eye(1, self._order))

    def _shaping(self, size: int, dtype: np.dtype, name: str) -> ShapingFilter:
        each = [jnp.broadcast_to(jnp.asarray(p, dtype), size) for p in self._parameters().values()]
        own = jnp.eye(size, dtype=bool)[:, None, :, None]
        F, Q, P = (
            jnp.where(own, blocks[:, :, None, :], 0).reshape(size * self._order, -1)
            for blocks in jax.vmap(self._system)(*each)
        )
        return ShapingFilter(F, Q, P, self._output(size), jnp.zeros((size, size), dtype))


class AbstractMatern(AbstractGaussMarkov):
    """A Matern kernel of half-integer order."""

    variance: Parameter
    rate: Parameter

    # The system of unit variance and unit rate. Its states are derivatives, in those units.
    _unit: ClassVar[tuple[list[list[float]], list[float], list[list[float]]]]

    def __init__(self, variance: ArrayLike, rate: ArrayLike):
        self.variance = as_floats(variance, f"colored.{type(self).__name__}: variance")
        self.rate = as_floats(rate, f"colored.{type(self).__name__}: rate")

    def _system(self, *parameters: Array) -> tuple[Array, Array, Array]:
        variance, rate = parameters
        F, noise, P = (jnp.asarray(part, rate.dtype) for part in self._unit)
        return rate * F, rate * variance * jnp.diag(noise), variance * P


class Exponential(AbstractMatern):
    """A first-order Gauss-Markov, or Ornstein-Uhlenbeck, process: `variance exp(-rate |t - s|)`.

    Args:
        variance: The noise's variance: a scalar, or shape (m,) for one per component.
        rate: The inverse of the correlation time, in the same shapes.

    Raises:
        ValueError: If a parameter is negative or not finite.

    Examples:
        The variance of a constant falls below 1/2, but not to the 1/3 that white noise gives.

        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=cfilt.colored.Exponential(1, rate=1))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0, 1], [1, 1])}).cov[-1].round(2))
        [[0.41]]

    References:
        Hartikainen and Särkkä, "Kalman filtering and smoothing solutions to temporal Gaussian
        process regression models".
    """

    _order: ClassVar[int] = 1
    _unit: ClassVar = ([[-1]], [2], [[1]])


class Matern32(AbstractMatern):
    """The Matern 3/2 kernel: `variance (1 + r) exp(-r)`, with `r = rate |t - s|`.

    Args:
        variance: The noise's variance: a scalar, or shape (m,) for one per component.
        rate: `sqrt(3)` divided by the length scale, in the same shapes.

    Raises:
        ValueError: If a parameter is negative or not finite.

    Examples:
        The variance of a constant falls below 1/2, but not to the 1/3 that white noise gives.

        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=cfilt.colored.Matern32(1, rate=1))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0, 1], [1, 1])}).cov[-1].round(2))
        [[0.46]]

    References:
        Hartikainen and Särkkä, "Kalman filtering and smoothing solutions to temporal Gaussian
        process regression models".
    """

    _order: ClassVar[int] = 2
    _unit: ClassVar = ([[0, 1], [-1, -2]], [0, 4], [[1, 0], [0, 1]])


class Matern52(AbstractMatern):
    """The Matern 5/2 kernel: `variance (1 + r + r^2 / 3) exp(-r)`, with `r = rate |t - s|`.

    Args:
        variance: The noise's variance: a scalar, or shape (m,) for one per component.
        rate: `sqrt(5)` divided by the length scale, in the same shapes.

    Raises:
        ValueError: If a parameter is negative or not finite.

    Examples:
        The variance of a constant falls below 1/2, but not to the 1/3 that white noise gives.

        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=cfilt.colored.Matern52(1, rate=1))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0, 1], [1, 1])}).cov[-1].round(2))
        [[0.48]]

    References:
        Hartikainen and Särkkä, "Kalman filtering and smoothing solutions to temporal Gaussian
        process regression models".
    """

    _order: ClassVar[int] = 3
    _unit: ClassVar = (
        [[0, 1, 0], [0, 0, 1], [-1, -3, -3]],
        [0, 0, 16 / 3],
        [[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]],
    )


class DampedCosine(AbstractGaussMarkov):
    """Narrow-band noise: `variance exp(-rate |t - s|) cos(frequency (t - s))`.

    Args:
        variance: The noise's variance: a scalar, or shape (m,) for one per component.
        rate: The inverse of the correlation time, in the same shapes.
        frequency: In radians per unit of time, in the same shapes.

    Raises:
        ValueError: If a parameter is negative or not finite.

    Examples:
        Two measurements half a period apart cancel an undamped oscillation.

        >>> import cfilt
        >>> R = cfilt.colored.DampedCosine(variance=1, rate=0, frequency=3.14159)
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=R)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0, 1], [3, 1])}).mean[:, 0].round(2))
        [1.5 2. ]

    References:
        Brown and Hwang, "Introduction to Random Signals and Applied Kalman Filtering".
    """

    variance: Parameter
    rate: Parameter
    frequency: Parameter

    _order: ClassVar[int] = 2

    def __init__(self, variance: ArrayLike, rate: ArrayLike, frequency: ArrayLike):
        self.variance = as_floats(variance, "colored.DampedCosine: variance")
        self.rate = as_floats(rate, "colored.DampedCosine: rate")
        self.frequency = as_floats(frequency, "colored.DampedCosine: frequency")

    def _system(self, *parameters: Array) -> tuple[Array, Array, Array]:
        variance, rate, frequency = parameters
        P = variance * jnp.eye(2, dtype=rate.dtype)
        return jnp.array([[-rate, -frequency], [frequency, -rate]]), 2 * rate * P, P


class RandomWalk(AbstractGaussMarkov):
    """A drifting bias, with the covariance `variance + intensity (min(t, s) - t0)`.

    Args:
        intensity: The growth of the variance per unit of time: a scalar, or shape (m,) for one per
            component.
        variance: The variance at `t0`, in the same shapes.

    Raises:
        ValueError: If a parameter is negative or not finite.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=cfilt.colored.RandomWalk(intensity=1))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1), t0=0)
        >>> print(cfilt.filter(model, {"y": cfilt.Series([3], [1])}).mean.round(2))
        [[0.25]]

    References:
        Brown and Hwang, "Introduction to Random Signals and Applied Kalman Filtering".
    """

    intensity: Parameter
    variance: Parameter

    _order: ClassVar[int] = 1

    def __init__(self, intensity: ArrayLike, *, variance: ArrayLike = 0.0):
        self.intensity = as_floats(intensity, "colored.RandomWalk: intensity")
        self.variance = as_floats(variance, "colored.RandomWalk: variance")

    def _system(self, *parameters: Array) -> tuple[Array, Array, Array]:
        intensity, variance = (parameter.reshape(1, 1) for parameter in parameters)
        return jnp.zeros_like(intensity), intensity, variance
