"""What the solvers know of the criterion at one gain, or at one gain for each of several times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfilt._math.elimination import eliminate, reciprocal
from cfilt._math.matrices import diagonal, matvec, restrict

Gains = Float[Array, "*times n m"]
Metric = Float[Array, "*times nm nm"]

# An entry this close to its bound, and pushed toward it, moves alone. Moved with the others, it
# would cut every step short and never arrive.
_NEAR_BOUND = 1e-3


class Point(NamedTuple):
    gain: Gains
    cost: Float[Array, ""]  # infinite where the gain is not allowed
    gradient: Gains
    metric: Metric
    held: Bool[Array, "*times n m"]  # by the bound
    step: Gains  # to the gain that the equations propose
    details: Any = None

    def share(self, change: Gains) -> Float[Array, ""]:
        """The size of a change against that of the gain, in a measure that has no units."""
        eps = jnp.finfo(self.cost.dtype).eps
        whole = self._energy(self.gain) + eps**0.5 * self.cost
        return jnp.sqrt(abs(self._energy(change)) * reciprocal(whole))

    def curvatures(self) -> Gains:
        return jnp.diagonal(self.metric, axis1=-2, axis2=-1).reshape(self.gain.shape)

    def _energy(self, gain: Gains) -> Float[Array, ""]:
        flat = gain.reshape(self.metric.shape[:-1])
        return (flat[..., :, None] * self.metric * flat[..., None, :]).sum()


def make_point(
    gain: Gains, cost: Float[Array, ""], gradient: Gains, metric: Metric, bound: Gains
) -> Point:
    """The step leads to the gain (15), solved for the entries that the bound leaves free."""
    pressed = (abs(gain) >= (1 - _NEAR_BOUND) * bound) & (gain * gradient < 0)
    held = pressed | (bound == 0)
    size = metric.shape[-1]
    step = jax.vmap(_step)(
        metric.reshape(-1, size, size), gradient.reshape(-1, size), held.reshape(-1, size)
    ).reshape(gain.shape)
    step = jnp.where(held, jnp.clip(gain + step, -bound, bound) - gain, step)
    usable = jnp.isfinite(cost) & jnp.isfinite(step).all() & jnp.isfinite(gradient).all()
    return Point(gain, jnp.where(usable, cost, jnp.inf), gradient, metric, held, step)


def whitener(
    metric: Float[Array, "nm nm"], free: Bool[Array, " nm"]
) -> tuple[Float[Array, "nm nm"], Bool[Array, " nm"]]:
    """`T` with `T metric T' = I` on the free entries that matter, and which those are.

    An entry does not matter if it multiplies an innovation that is zero, or a copy of another.
    """
    factors = eliminate(restrict(metric, free))
    return factors.whitener(), factors.pivots > 0


def _step(
    metric: Float[Array, "nm nm"], gradient: Float[Array, " nm"], held: Bool[Array, " nm"]
) -> Float[Array, " nm"]:
    T, _ = whitener(metric, ~held)
    alone = gradient * reciprocal(diagonal(metric))
    return -jnp.where(held, alone, matvec(T.T, matvec(T, gradient)))
