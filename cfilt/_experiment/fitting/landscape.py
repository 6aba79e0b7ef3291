"""What the searches and the measurement of curvature know of the loss that they work on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Point(NamedTuple):
    """One evaluation of the loss, which is minus a log-density."""

    x: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]

    @staticmethod
    def unknown(x: Float[Array, " n"]) -> "Point":
        return Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x))

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class Precision(NamedTuple):
    """What a dtype can resolve. A loss of `d**2 / 2` is a distance of `d` standard errors."""

    eps: float
    tolerance: float  # the loss that a converged fit may leave to gain
    aim: float  # the loss left at which a search stops, well within the tolerance
    noise: float  # a difference of losses that may be rounding; slopes are trusted below it
    probes: tuple[float, float]  # the range of steps that measure curvature, in standard errors

    def slack(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.maximum(self.noise, 30 * self.eps * abs(value))


SINGLE = Precision(2.0**-23, tolerance=0.02**2 / 2, aim=2e-6, noise=0.05, probes=(0.05, 0.25))
DOUBLE = Precision(2.0**-52, tolerance=0.001**2 / 2, aim=1e-11, noise=1e-6, probes=(0.01, 0.1))


class Landscape(NamedTuple):
    precision: Precision
    scale: Callable[[Float[Array, " n"]], Float[Array, " n"]]  # a typical move of each coordinate


def dot(a: Float[Array, " n"], b: Float[Array, " n"]) -> Float[Array, ""]:
    return (a * b).sum()
