"""The built-in kernels. Each parameter is a scalar, or a vector with one value per component."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._model.arrays import AnyArray, as_floats
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.kernels import Kernel, Shaping

Parameter = Float[AnyArray, "*components"]


class AbstractMarkov(Kernel):
    """Independent components, each the first state of a small system of its own."""

    _order: eqx.AbstractClassVar[int]

    def __check_init__(self) -> None:
        self._check_values(AT_ONCE, "colored")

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
            checks.forbid(
                lambda xp, value: ~(xp.isfinite(value) & (value >= 0)),
                value,
                message=f"{name}: {type(self).__name__}'s {field} must be finite and not "
                f"negative.{hint}",
            )

    def _output(self, size: int) -> Float[np.ndarray, "m k"]:
        return np.kron(np.eye(size), np.eye(1, self._order))

    def _shaping(self, size: int, dtype: np.dtype, name: str) -> Shaping:
        each = [jnp.broadcast_to(jnp.asarray(p, dtype), size) for p in self._parameters().values()]
        own = jnp.eye(size, dtype=bool)[:, None, :, None]
        F, Q, P = (
            jnp.where(own, blocks[:, :, None, :], 0).reshape(size * self._order, -1)
            for blocks in jax.vmap(self._system)(*each)
        )
        return Shaping(F, Q, P, self._output(size), jnp.zeros((size, size), dtype))


class AbstractDecaying(AbstractMarkov):
    variance: Parameter
    rate: Parameter

    # The system of unit variance and unit rate. Its states are derivatives, in those units.
    _unit: ClassVar[tuple[list[list[float]], list[float], list[list[float]]]]

    def __init__(self, variance: Any, rate: Any):
        self.variance = as_floats(variance, f"colored.{type(self).__name__}: variance")
        self.rate = as_floats(rate, f"colored.{type(self).__name__}: rate")

    def _system(self, *parameters: Array) -> tuple[Array, Array, Array]:
        variance, rate = parameters
        F, noise, P = (jnp.asarray(part, rate.dtype) for part in self._unit)
        return rate * F, rate * variance * jnp.diag(noise), variance * P


class Exponential(AbstractDecaying):
    """`variance exp(-r)`, with `r = rate |t - s|`: a first-order Gauss-Markov process."""

    _order: ClassVar[int] = 1
    _unit: ClassVar = ([[-1]], [2], [[1]])


class Matern32(AbstractDecaying):
    """`variance (1 + r) exp(-r)`, with `r = rate |t - s|`. The rate is `sqrt(3) / length scale`."""

    _order: ClassVar[int] = 2
    _unit: ClassVar = ([[0, 1], [-1, -2]], [0, 4], [[1, 0], [0, 1]])


class Matern52(AbstractDecaying):
    """`variance (1 + r + r^2 / 3) exp(-r)`, with `r = rate |t - s|`.

    The rate is `sqrt(5) / length scale`.
    """

    _order: ClassVar[int] = 3
    _unit: ClassVar = (
        [[0, 1, 0], [0, 0, 1], [-1, -3, -3]],
        [0, 0, 16 / 3],
        [[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]],
    )


class DampedCosine(AbstractMarkov):
    """`variance exp(-rate |t - s|) cos(frequency (t - s))`; the frequency is in radians."""

    variance: Parameter
    rate: Parameter
    frequency: Parameter

    _order: ClassVar[int] = 2

    def __init__(self, variance: Any, rate: Any, frequency: Any):
        self.variance = as_floats(variance, "colored.DampedCosine: variance")
        self.rate = as_floats(rate, "colored.DampedCosine: rate")
        self.frequency = as_floats(frequency, "colored.DampedCosine: frequency")

    def _system(self, *parameters: Array) -> tuple[Array, Array, Array]:
        variance, rate, frequency = parameters
        P = variance * jnp.eye(2, dtype=rate.dtype)
        return jnp.array([[-rate, -frequency], [frequency, -rate]]), 2 * rate * P, P


class RandomWalk(AbstractMarkov):
    """`variance + intensity (min(t, s) - t0)`: a drift, whose variance at `t0` is `variance`."""

    intensity: Parameter
    variance: Parameter

    _order: ClassVar[int] = 1

    def __init__(self, intensity: Any, *, variance: Any = 0.0):
        self.intensity = as_floats(intensity, "colored.RandomWalk: intensity")
        self.variance = as_floats(variance, "colored.RandomWalk: variance")

    def _system(self, *parameters: Array) -> tuple[Array, Array, Array]:
        intensity, variance = (parameter.reshape(1, 1) for parameter in parameters)
        return jnp.zeros_like(intensity), intensity, variance
