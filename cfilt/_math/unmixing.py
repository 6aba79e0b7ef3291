"""What later samples say about each component of a mixture that was filtered as one Gaussian.

The smoothed Gaussian divided by the mixed one is the later samples' likelihood. Multiplying each
component by it gives that component's smoothed Gaussian, and the change in its weight. All is done
in coordinates where the mixed Gaussian is standard, so that it may be singular.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cfilt._math.elimination import eliminate, inverse_root, rounding_level
from cfilt._math.matrices import matmul, matvec, outer, sandwich, symmetrize
from cfilt._math.transition import Moments

# The squared distance, in standard deviations, beyond which a likelihood's peak is not believed.
_FARTHEST_PEAK = 25.0


def unmixed(
    components: Moments, mixed: Moments, smoothed: Moments
) -> tuple[Moments, Float[Array, " k"]]:
    """Each component smoothed, and the log of its likelihood up to a common constant."""
    decorrelate, pivots, upper = eliminate(mixed.cov)
    scale = inverse_root(pivots)
    whiten, color = scale[:, None] * decorrelate, (scale[:, None] * jnp.triu(upper)).T
    identity = jnp.eye(len(pivots), dtype=pivots.dtype)

    def standard(belief: Moments) -> Moments:
        known = identity * (pivots == 0)[None, :].astype(pivots.dtype)
        return Moments(
            matvec(whiten, belief.mean - mixed.mean), sandwich(whiten, belief.cov) + known
        )

    u, U = standard(smoothed)
    E = _explicable(u, U)
    N = identity - E

    def update(component: Moments) -> tuple[Moments, Array]:
        # The likelihood is `exp(u' E^-1 z - z' E^-1 N z / 2)`; these forms never invert `E`.
        d, S = standard(component)
        system = E + matmul(N, S)
        inverse, v = jnp.linalg.inv(system), u - matvec(N, d)
        gain = matmul(S, inverse)
        quadratic = d * (u + v) + v * matvec(gain - inverse, v)
        cov = symmetrize(sandwich(color, matmul(gain, E) + U - E))
        belief = Moments(mixed.mean + matvec(color, d + matvec(gain, v)), cov)
        return belief, (quadratic.sum() - jnp.linalg.slogdet(system)[1]) / 2

    return jax.vmap(update)(components)


def _explicable(u: Float[Array, " n"], U: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The part of `U` that a Gaussian likelihood with a peak nearby could have left.

    Merging modes can widen a covariance, which no such likelihood does. Taken at face value, that
    would hand all the weight to a wide and improbable component.
    """
    identity, reach = jnp.eye(len(u), dtype=u.dtype), _FARTHEST_PEAK + (u * u).sum()
    ratio = jnp.sqrt(_FARTHEST_PEAK / reach)
    along = outer(u, u) / (reach * (1 + ratio))
    return sandwich(identity - along, _clipped(symmetrize(sandwich(identity + along / ratio, U))))


@jax.custom_jvp
def _clipped(S: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`S` with its eigenvalues brought between rounding level and one."""
    values, axes = jnp.linalg.eigh(S)
    return matmul(axes * jnp.clip(values, rounding_level(S), 1)[None, :], axes.T)


@_clipped.defjvp
def _clipped_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By divided differences, since the derivative of `eigh` is NaN at equal eigenvalues."""
    values, axes = jnp.linalg.eigh(lax.stop_gradient(primals[0]))
    kept = jnp.clip(values, rounding_level(values), 1)
    rise, run = (each[:, None] - each[None, :] for each in (kept, values))
    slopes = jnp.where(run == 0, (kept == values)[None, :], rise / jnp.where(run == 0, 1, run))
    return _clipped(*primals), sandwich(axes, slopes * sandwich(axes.T, tangents[0]))
