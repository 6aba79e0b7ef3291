"""The search for a constant gain, and the derivative of what it finds."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._design.direct.stationary import Gain
from cfilt._experiment.fitting.coordinates import Coordinates
from cfilt._experiment.fitting.minimize import minimize
from cfilt._math.matrices import matvec

Cost = Callable[[Gain], Float[Array, ""]]

# `minimize` expects a log-density. This multiple of log(cost) turns its tolerance into a share of
# the cost that the precision can resolve: 2e-6 in float32 and 5e-10 in float64.
_SHARPNESS = {4: 1e2, 8: 1e3}
_MAX_STEPS = 2000
_PLATEAU = 1e-6  # a rise of the cost by a smaller share counts as none
_VISIBLE = 1e-3


def least(cost: Cost, starts: Float[Array, "starts n m"], sizes: Gain) -> tuple[Gain, Array]:
    """A minimum near the best of `starts`, and whether it is one. `cost` is NaN where it fails."""
    cost = eqx.filter_closure_convert(cost, starts[0])
    numbers, rest = eqx.partition(cost, eqx.is_inexact_array)
    fixed = eqx.combine(lax.stop_gradient(numbers), rest)

    costs = lax.map(fixed, starts)
    best = jnp.where(jnp.isnan(costs), jnp.inf, costs).argmin()
    scale = (abs(starts[best]) / sizes).max()
    unit = sizes * jnp.where(scale > 0, scale, 1)

    def gain_of(x: Array) -> Gain:
        return starts[best] + unit * (x - 1)  # at 1, `Coordinates` takes 1 for a typical move

    def loss(x: Array) -> Array:
        return _SHARPNESS[x.dtype.itemsize] * jnp.log(fixed(gain_of(x)) / costs[best])

    found = minimize(loss, Coordinates(jnp.ones_like(unit)), None, _MAX_STEPS)
    gain = jnp.where(found.point.finite, gain_of(found.point.x.reshape(unit.shape)), starts[best])
    return _at_minimum(cost, gain, unit), found.converged | (costs[best] == 0)


@eqx.filter_custom_jvp
def _at_minimum(cost: Cost, gain: Gain, unit: Gain) -> Gain:
    """`gain`, which moves with whatever `cost` depends on so that its slope stays zero."""
    return gain


@_at_minimum.def_jvp
def _(primals: tuple[Any, Gain, Gain], tangents: tuple[Any, ...]) -> tuple[Gain, Gain]:
    cost, gain, unit = primals

    def slope(cost: Cost, x: Array) -> Array:
        return jax.grad(lambda x: cost(gain + unit * x.reshape(gain.shape)))(x)

    here = jnp.zeros(gain.size, gain.dtype)
    _, tilt = eqx.filter_jvp(lambda cost: slope(cost, here), (cost,), (tangents[0],))
    if tilt is None:
        return gain, jnp.zeros_like(gain)
    hessian = jax.jacfwd(lambda x: slope(cost, x))(here)
    # Equilibrated, since `pinv` would take a gently curved direction for a flat one.
    curvatures = jnp.diagonal(hessian)
    weights = lax.rsqrt(jnp.where(curvatures > 0, curvatures, 1))
    inverse = jnp.linalg.pinv(hessian * weights[:, None] * weights[None, :])
    return gain, -unit * (weights * matvec(inverse, weights * tilt)).reshape(gain.shape)


def probes_around(gain: Gain) -> Float[Array, "probes n m"]:
    """The gain; then with all of it, each row or each column doubled; then with that at zero."""
    n, m = gain.shape
    rows, columns = np.eye(n)[:, :, None] * np.ones(m), np.eye(m)[:, None, :] * np.ones((n, 1))
    parts = np.unique(np.concatenate([np.ones((1, n, m)), rows, columns]), axis=0)
    factors = 1 + np.concatenate([np.zeros((1, n, m)), parts, -parts])
    return gain[None] * factors.astype(gain.dtype)


def has_no_end(costs: Float[Array, " probes"]) -> Bool[Array, ""]:
    """Is some part of the gain needed, yet no worse when doubled? Its best value is infinite."""
    doubled, dropped = jnp.split(costs[1:] / costs[0] - 1, 2)
    return ((doubled < _PLATEAU) & ~(dropped < _VISIBLE)).any()
