"""The built-in kernels. Each parameter is a scalar, or a vector with one value per component."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._model.arrays import AnyArray, as_floats
from cfilt._model.kernels import AbstractMarkov

Parameter = Float[AnyArray, "*components"]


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
