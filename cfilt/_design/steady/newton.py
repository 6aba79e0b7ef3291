"""Newton's method on a Riccati equation: find a gain's covariance, then that covariance's gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.steady.doubling import Square, lyapunov_limit, solve_lyapunov
from cfilt._design.steady.equations import Continuous, Discrete, Gain, Loop
from cfilt._math.matrices import diagonal, matmul, symmetrize

_MOST_STEPS = 300
# If rounding the noise can move the slowest decay by this share, it may be all that drives it.
_MOST_DOUBT = 0.01


class Solution(NamedTuple):
    P: Square
    detectable: Bool[Array, ""]  # some gain makes the error decay
    settled: Bool[Array, ""]  # and so does the best


class _Search(NamedTuple):
    P: Square
    gain: Gain
    stable_steps: Int[Array, ""]
    stable: Bool[Array, ""]
    progress: Float[Array, ""]
    doubt: Float[Array, ""]


def solve_riccati(equation: Discrete | Continuous) -> Solution:
    """The stabilizing solution.

    At the solution a step does not depend on the gain, to first order. So one step from a constant
    gain has the right first derivative, and two have the right second and third.
    """
    search = _search(lax.stop_gradient(equation))

    def step(P: Square, _: None) -> tuple[Square, None]:
        loop = equation.loop(equation.gain(P))
        return symmetrize(solve_lyapunov(loop.change, loop.noise, _horizon(loop))), None

    P = lax.scan(step, search.P, length=2)[0]
    settled = search.stable & _converged(search) & (search.doubt < _MOST_DOUBT)
    return Solution(P, search.stable_steps > 0, settled & jnp.isfinite(P).all())


def _search(equation: Discrete | Continuous) -> _Search:
    """A change in `P` is measured by the share by which it moves the error's rates of decay.

    That needs no units. It falls quadratically near a stabilizing solution, and does not fall while
    the gain of a mode without noise is halved again and again.
    """
    eps = jnp.finfo(equation.Q.dtype).eps

    def unfinished(search: _Search) -> Array:
        return search.stable & ~_converged(search) & (search.stable_steps < _MOST_STEPS)

    def step(search: _Search) -> _Search:
        loop, H = equation.loop(search.gain), equation.H
        information = loop.duration * matmul(H.T, equation.surprise(search.P).solve(H))
        rounding = eps * jnp.diag(abs(diagonal(loop.noise)) + loop.duration * diagonal(equation.Q))
        (P, blur, weight), stable = jax.vmap(lyapunov_limit, (0, 0, None))(
            jnp.stack([loop.change, loop.change, loop.change.T]),
            jnp.stack([loop.noise, rounding, information]),
            _horizon(loop),
        )
        P, steps = symmetrize(P), search.stable_steps + stable[0].astype(jnp.int32)
        progress, doubt = abs(((search.P - P) * weight).sum()), abs((blur * weight).sum())
        return _Search(P, equation.gain(P), steps, stable[0], progress, doubt)

    none, zero = jnp.zeros_like(equation.Q), jnp.zeros((), equation.Q.dtype)
    start = _Search(none, equation.first_gain(), jnp.int32(0), jnp.bool_(True), zero, zero)
    return lax.while_loop(unfinished, step, start)


def _converged(search: _Search) -> Bool[Array, ""]:
    """Near enough for two more steps to reach rounding. The first step has nothing to compare."""
    return (search.stable_steps > 1) & (search.progress < jnp.finfo(search.P.dtype).eps ** (1 / 3))


def _horizon(loop: Loop) -> Float[Array, ""]:
    """The number of steps after which rounding alone could have made a mode die out."""
    limits = jnp.finfo(loop.rate.dtype)
    return lax.stop_gradient(1 / (limits.eps * jnp.maximum(loop.rate, limits.eps**2)))
