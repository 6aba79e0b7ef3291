"""The Hessian at a point, in factors: the error bars, and whether the point is a minimum.

The coordinates are taken in turn, as in Cholesky's method. Each is probed along the direction in
which the earlier ones follow it at no cost, so a ridge is measured directly and is not left as
the difference of large numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfilt._experiment.fitting import probe
from cfilt._experiment.fitting.landscape import Landscape, Point, dot
from cfilt._math.matrices import matvec, vecmat
from cfilt._math.pytrees import either

_DRAGGED = 0.05  # a flat direction takes with it the coordinates that have this share in it


class Curvature(NamedTuple):
    center: Point
    turn: Int[Array, ""]  # the coordinate that is being probed
    current: probe.Probe
    root: Float[Array, "n n"]  # the covariance is root' root; a flat direction's row is zero
    products: Float[Array, "n n"]  # the Hessian times each row of the root
    basis: Float[Array, "n n"]  # the root, with the flat directions filled in
    undetermined: Bool[Array, " n"]
    sloping: Bool[Array, ""]  # the loss still falls along a direction that has no minimum
    lowest: Float[Array, " n"]  # where to go on from

    @property
    def trial(self) -> Float[Array, " n"]:
        return self.current.trial(self.center)

    @property
    def done(self) -> Bool[Array, ""]:
        return self.turn == len(self.root)

    @property
    def gain(self) -> Float[Array, ""]:
        """By how much the loss can still fall, going by Newton's step."""
        slopes = matvec(self.root, self.center.gradient)
        return jnp.where(self.sloping, jnp.inf, dot(slopes, slopes) / 2)


def begin(center: Point, landscape: Landscape) -> Curvature:
    n, index = len(center.x), jnp.int32(0)
    zeros = jnp.zeros((n, n), center.x.dtype)
    first = _probe_of(index, center, zeros, zeros, landscape)
    flags = jnp.zeros(n, bool)
    return Curvature(center, index, first, zeros, zeros, zeros, flags, flags[0], center.x)


def absorb(state: Curvature, point: Point, landscape: Landscape) -> Curvature:
    current = probe.absorb(state.current, state.center, point, landscape.precision)
    state = state._replace(current=current)
    return either(current.done, _advanced(state, landscape), state)


def _probe_of(
    index: Int[Array, ""],
    center: Point,
    root: Float[Array, "n n"],
    products: Float[Array, "n n"],
    landscape: Landscape,
) -> probe.Probe:
    precision, coupling = landscape.precision, products[:, index]
    direction = jax.nn.one_hot(index, len(root), dtype=root.dtype) - vecmat(coupling, root)
    longest = jnp.minimum(
        jnp.maximum(abs(center.x[index]), 1) / precision.eps**0.5,
        precision.probes[1] / jnp.sqrt(_floor(coupling, landscape)),
    )
    # Right for a log-variance if the loss is about the number of samples.
    step = precision.probes[1] * landscape.scale(center.x)[index] / jnp.sqrt(1 + abs(center.value))
    return probe.begin(direction, step, longest)


def _floor(coupling: Float[Array, " n"], landscape: Landscape) -> Float[Array, ""]:
    """The least curvature that can be told from what the earlier coordinates account for."""
    return landscape.precision.eps ** (2 / 3) * dot(coupling, coupling)


def _advanced(state: Curvature, landscape: Landscape) -> Curvature:
    center, index, found = state.center, state.turn, state.current
    coupling = state.products[:, index]
    # Gram-Schmidt a second time, now that the direction's own product is known.
    overlap = matvec(state.root, found.product)
    direction = found.direction - vecmat(overlap, state.root)
    product = found.product - vecmat(overlap, state.products)
    curvature = dot(direction, product)
    curved = found.parabolic & (curvature > _floor(coupling, landscape))
    root = state.root.at[index].set(jnp.where(curved, direction / jnp.sqrt(curvature), 0))
    products = state.products.at[index].set(jnp.where(curved, product / jnp.sqrt(curvature), 0))

    explained = dot(coupling, coupling)
    shares = found.direction**2 * (state.products**2).sum(0)
    dragged = (shares > _DRAGGED**2 * (explained + found.least)).at[index].set(True)
    span = jnp.minimum(jnp.maximum(landscape.scale(center.x)[index], 1), explained**-0.5)
    slope = span * dot(center.gradient, found.direction)
    escapes = ~curved & found.lowest.finite
    return Curvature(
        center=center,
        turn=index + 1,
        current=_probe_of(jnp.minimum(index + 1, len(root) - 1), center, root, products, landscape),
        root=root,
        products=products,
        basis=state.basis.at[index].set(jnp.where(curved, root[index], span * found.direction)),
        undetermined=state.undetermined | (~curved & dragged),
        sloping=state.sloping
        | escapes
        | (~curved & (slope**2 / 2 > landscape.precision.tolerance)),
        lowest=jnp.where(escapes, found.lowest.x, state.lowest),
    )
