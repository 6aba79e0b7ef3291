"""The spaces in which states and measurements lie, each defined by `plus` and `minus`.

A point may have more components than a tangent vector, as a unit quaternion does. Covariances,
gains and Jacobians always act on tangent vectors. See Hertzberg, Wagner, Frese and Schröder,
"Integrating generic sensor fusion algorithms with sound state representations through
encapsulation of manifolds".
"""

import abc
import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

Point = Float[Array, "*batch point"]
Tangent = Float[Array, "*batch n"]


class Manifold(abc.ABC):
    """One that a `GaussianState` carries through a scan must be registered as a static pytree."""

    @abc.abstractmethod
    def plus(self, x: Point, delta: Tangent) -> Point:
        """`x`, moved by `delta`."""

    @abc.abstractmethod
    def minus(self, x: Point, origin: Point) -> Tangent:
        """The tangent vector that moves `origin` to `x`."""

    def coordinates(self, x: Point, origin: Point) -> Tangent:
        """`x`, in the coordinates of a transition or measurement that is linearized at `origin`.

        These are centered on `origin`, as in an error-state filter.
        """
        return self.minus(x, origin)

    def point(self, coordinates: Tangent, origin: Point) -> Point:
        """The inverse of `coordinates`."""
        return self.plus(origin, coordinates - self.coordinates(origin, origin))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Euclidean(Manifold):
    """A vector space. Its points are their own coordinates, so nothing need be centered."""

    def plus(self, x: Point, delta: Tangent) -> Point:
        return x + delta

    def minus(self, x: Point, origin: Point) -> Tangent:
        return self.wrap(x - origin)

    def coordinates(self, x: Point, origin: Point) -> Tangent:
        return x

    def point(self, coordinates: Tangent, origin: Point) -> Point:
        return coordinates

    def wrap(self, x: Tangent) -> Tangent:
        """The shortest vector that is equivalent to `x`."""
        return x

    def unwrap_about(self, reference: Point, x: Point) -> Point:
        """The point that is equivalent to `x` and nearest to `reference`."""
        return x


EUCLIDEAN = Euclidean()


@dataclasses.dataclass(frozen=True, eq=False)
class Angles(Euclidean):
    """Vectors with some components in radians. Only differences wrap, so paths stay continuous."""

    is_angle: Bool[Array | np.ndarray, " n"]

    def wrap(self, x: Tangent) -> Tangent:
        turns = 2 * math.pi * jnp.round(x / (2 * math.pi))
        # A number whose rounding exceeds a turn, such as a fill value, is no angle, and stays.
        resolved = abs(x) < 2 * math.pi / float(jnp.finfo(x.dtype).eps)
        return x - jnp.where(jnp.broadcast_to(self.is_angle, x.shape) & resolved, turns, 0)

    def unwrap_about(self, reference: Point, x: Point) -> Point:
        difference = lax.stop_gradient(x - jnp.broadcast_to(reference, x.shape))
        return x + (self.wrap(difference) - difference)


def with_angles(angles: Sequence[int], size: int) -> Euclidean:
    """The space of vectors of this size, with angles at the given positions."""
    return Angles(np.isin(np.arange(size), angles)) if angles else EUCLIDEAN
