"""The best stationary gain, and its derivative.

Either solver comes close to the minimum, and Newton's method then finishes and certifies it. The
solvers' own steps cannot: they also become small where the gain is running away.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.jump.chain import Limit
from cfilt._design.jump.descent import FULL_STEPS, Rule, descend
from cfilt._design.jump.equations import Gain, System
from cfilt._design.jump.outcome import Outcome, outcome_of
from cfilt._design.jump.point import Point, whitener
from cfilt._design.jump.start import stabilize
from cfilt._design.jump.stationary import cost_noise, point_at, solve, widened
from cfilt._math.matrices import matvec, sandwich, symmetrize, vecmat

_CLOSE = 1e-4  # the step, as a share of the gain, at which Newton's method takes over
_NEWTON_STEPS = 100


class _Shape(NamedTuple):
    """The criterion's curvature, as a multiple of what (33) assumes."""

    least: Float[Array, ""]
    flattest: Float[Array, ""]
    free: Bool[Array, "n m"]


def best_gain(
    system: System, limit: Limit, rule: Rule, start: Gain, bound: Gain, max_steps: Int[Array, ""]
) -> tuple[Gain, Limit, Int[Array, ""]]:
    """The gain, the limit to evaluate it under, and the outcome."""
    point, outcome = _search(*lax.stop_gradient((system, limit, start, bound)), rule, max_steps)
    limit = widened(system, limit, point.gain)
    trusted = jnp.where(outcome == Outcome.CONVERGED.value, 1, jnp.nan).astype(start.dtype)
    gain = _implicit(point.gain, (system, limit, bound), (point.held, point.details.free, trusted))
    return gain, limit, outcome


def _search(
    system: System, limit: Limit, start: Gain, bound: Gain, rule: Rule, max_steps: Int[Array, ""]
) -> tuple[Point, Int[Array, ""]]:
    eps, noise = float(jnp.finfo(start.dtype).eps), cost_noise(start)
    start, started = stabilize(system, limit.visited, start, bound)
    near = descend(
        partial(point_at, system, limit, bound),
        rule,
        start,
        bound,
        done=lambda point: point.share(point.step) < max(_CLOSE, 4 * eps**0.5),
        max_steps=max_steps,
        noise=noise,
    )
    point = descend(
        partial(_newton_point, system, limit, bound),
        FULL_STEPS,
        near.gain,
        bound,
        done=lambda point: (point.share(point.step) < noise) | (point.details.flattest < noise),
        max_steps=jnp.minimum(max_steps, _NEWTON_STEPS),
        noise=noise,
    )
    settled = jnp.isfinite(point.cost) & (point.share(point.step) < eps**0.4)
    converged = settled & (point.details.least >= noise)
    grown = abs(point.gain).max() > 2 * abs(near.gain).max()
    runaway = (point.details.flattest < noise**0.5) & grown
    return point, outcome_of(started=started, converged=converged, runaway=runaway)


def _gradient(system: System, limit: Limit, K: Gain) -> Gain:
    return solve(system, limit, K)[1].gradient


def _newton_point(system: System, limit: Limit, bound: Gain, K: Gain) -> Point:
    """Its step is Newton's, turned downhill where the curvature is negative."""

    def slope(K: Gain) -> tuple[Gain, Point]:
        point = point_at(system, limit, bound, K)
        return point.gradient, point

    hessian, point = jax.jacfwd(slope, has_aux=True)(K)
    T, free = whitener(point.metric, ~point.held.ravel())
    relative = sandwich(T, hessian.reshape(T.shape)) + jnp.diag(~free).astype(K.dtype)
    usable = jnp.isfinite(relative).all()
    curvatures, axes = jnp.linalg.eigh(jnp.where(usable, symmetrize(relative), 0))
    along = vecmat(matvec(T, point.gradient.ravel()), axes)
    lengths = along / jnp.maximum(abs(curvatures), jnp.finfo(K.dtype).eps)
    step = -vecmat(matvec(axes, lengths), T).reshape(K.shape)
    shape = _Shape(curvatures.min(), abs(curvatures).min(), free.reshape(K.shape))
    return point._replace(step=jnp.where(point.held, point.step, step), details=shape)


@jax.custom_jvp
def _implicit(K: Gain, problem: tuple[System, Limit, Gain], marks: tuple[Array, ...]) -> Gain:
    """`K`, moving with the problem so that it stays a minimum."""
    return K


@_implicit.defjvp
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Gain, Gain]:
    K, (_, problem, (held, free, trusted)) = _implicit(*primals), primals
    side = jnp.where(held, jnp.sign(primals[0]), 0)

    def condition(K: Gain, problem: tuple[System, Limit, Gain]) -> Float[Array, " nm"]:
        system, limit, bound = problem
        off_bound = K - side * jnp.where(held, bound, 0)
        return jnp.where(free, _gradient(system, limit, K), off_bound).ravel()

    jacobian = jax.jacfwd(condition)(K, problem).reshape(K.size, K.size)
    _, push = jax.jvp(partial(condition, K), (problem,), (tangents[1],))
    return K, -trusted * jnp.linalg.solve(jacobian, push).reshape(K.shape)
