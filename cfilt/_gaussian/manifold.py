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
    """One that a `GaussianState` carries through a scan must be registered as a static pytree.

    The defaults are those of a vector space, and `Product` has those of curved blocks.
    """

    @property
    def excess(self) -> int:
        """How many more components a point has than a tangent vector."""
        return 0

    @property
    def body(self) -> "Manifold":
        """The space whose tangent vectors are motions, such as a drift or its noise."""
        return self

    @abc.abstractmethod
    def plus(self, x: Point, delta: Tangent) -> Point:
        """`x`, moved by `delta`."""

    @abc.abstractmethod
    def minus(self, x: Point, origin: Point) -> Tangent:
        """The tangent vector that moves `origin` to `x`."""

    def coordinates(self, x: Point, origin: Point) -> Tangent:
        """`x`, in the coordinates of a transition or measurement that is linearized at `origin`.

        Curved blocks are centered on `origin`, as in an error-state filter.
        """
        return x

    def point(self, coordinates: Tangent, origin: Point) -> Point:
        """The inverse of `coordinates`."""
        return coordinates

    def plain(self, x: Point) -> Tangent:
        """The coordinates of `x` about itself, which are zero for curved blocks."""
        return x

    def with_curved(self, plain: Tangent, x: Point) -> Point:
        """The point with these plain components, and the curved blocks of `x`."""
        return plain

    def velocity(self, x: Point, v: Tangent) -> Point:
        """The rate of the stored components of a point whose drift is `v`."""
        return v

    def displacement(self, x: Point, motion: Tangent) -> Point:
        """`body.plus(x, motion) - x`, without the rounding of the plain components."""
        return motion

    def projected(self, x: Point, near: Point) -> Point:
        """`x`, which a solver has left slightly off the manifold, put back on it."""
        return x

    def error_cov(self, mean: Point, Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """The covariance of the error that a random motion of covariance `Q` makes."""
        return Q

    def turn_rate(self, x: Point, v: Tangent) -> Float[Array, ""] | float:
        """The fastest rate of the equation `x' = velocity(x, v)`."""
        return 0.0

    def magnitudes(self, x: Point) -> Tangent:
        """For each tangent component, the size of the stored numbers that it changes."""
        return x


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Euclidean(Manifold):
    """A vector space. Its points are their own coordinates, so nothing need be centered."""

    def plus(self, x: Point, delta: Tangent) -> Point:
        return x + delta

    def minus(self, x: Point, origin: Point) -> Tangent:
        return self.wrap(x - origin)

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

    def coordinates(self, x: Point, origin: Point) -> Tangent:
        return self.unwrap_about(origin, x)

    def unwrap_about(self, reference: Point, x: Point) -> Point:
        difference = lax.stop_gradient(x - jnp.broadcast_to(reference, x.shape))
        return x + (self.wrap(difference) - difference)


def with_angles(angles: Sequence[int], size: int) -> Euclidean:
    """The space of vectors of this size, with angles at the given positions."""
    return Angles(np.isin(np.arange(size), angles)) if angles else EUCLIDEAN
