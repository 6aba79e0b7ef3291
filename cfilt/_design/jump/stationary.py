"""The stationary criterion (12), from the algebraic equations (31)-(33)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._design.jump.chain import Limit
from cfilt._design.jump.equations import Gain, PerMode, System, Terms, conditional, scaled, terms_of
from cfilt._design.jump.lyapunov import Lyapunov, factor
from cfilt._design.jump.point import Point, make_point


class Steady(NamedTuple):
    cost: Float[Array, ""]
    cov: PerMode
    stable: Bool[Array, ""]


def cost_noise(gain: Gain) -> float:
    """The relative error to allow for in a cost."""
    return float(jnp.finfo(gain.dtype).eps) ** (2 / 3)


def steady_state(system: System, limit: Limit, K: Gain) -> Steady:
    """Differentiable in everything. What is infinite has a derivative of NaN."""
    p = limit.probabilities
    lyapunov = factor(system.closed_loops(K), system.rates, limit.visited)
    stable = lyapunov.is_stable()
    X = lyapunov.moments(scaled(p, system.noise(K))) * jnp.where(stable, 1, jnp.nan)
    cost = jnp.where(stable, system.running_cost(K, p, X), jnp.inf)
    cov = conditional(p, X)
    return Steady(cost, jnp.where(~stable & (p > 0)[:, None, None], jnp.inf, cov), stable)


def widened(system: System, limit: Limit, K: Gain) -> Limit:
    """Count the modes that are never visited too, if that does no harm.

    No value changes, but the derivative in a rate or a probability that is zero needs them.
    """
    fixed, K, everything = lax.stop_gradient((system, K, jnp.ones_like(limit.visited)))
    harmless = lax.cond(
        limit.visited.all(),
        lambda: jnp.bool_(True),
        lambda: factor(fixed.closed_loops(K), fixed.rates, everything).is_stable(),
    )
    return limit._replace(visited=limit.visited | harmless)


def solve(system: System, limit: Limit, K: Gain) -> tuple[Float[Array, ""], Terms, Lyapunov]:
    """The cost and the terms of (33), which mean something only if the gain is stable."""
    p = limit.probabilities
    lyapunov = factor(system.closed_loops(K), system.rates, limit.visited)
    X = lyapunov.moments(scaled(p, system.noise(K)))
    Y = lyapunov.costates(system.price(K))
    return system.running_cost(K, p, X), terms_of(system, K, p, X, Y), lyapunov


@jax.jit
def point_at(system: System, limit: Limit, bound: Gain, K: Gain) -> Point:
    cost, terms, lyapunov = solve(system, limit, K)
    cost = jnp.where(lyapunov.is_stable(), cost, jnp.inf)
    return make_point(K, cost, terms.gradient, terms.metric(system.V), bound)
