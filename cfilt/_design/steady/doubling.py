"""The limits of two recursions, found by doubling the number of steps that they have taken.

A transition is held as its `change`, `A - I`, in which slow modes keep their digits. Nothing here
depends on the units of the state.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._math.matrices import diagonal, matmul, outer, sandwich, symmetrize

Square = Float[Array, "n n"]
_POWERS = 64


def radius(M: Square) -> Float[Array, ""]:
    """A close bound on the spectral radius of `|M|`. In logarithms, which no units can overflow."""
    logs = jnp.log(abs(lax.stop_gradient(M)))
    reach = lax.fori_loop(
        0, _POWERS, lambda _, v: jax.nn.logsumexp(logs + v[None, :], 1), jnp.zeros(len(M), M.dtype)
    )
    return jnp.exp(reach.max() / _POWERS)


def lyapunov_limit(
    change: Square, noise: Square, horizon: Float[Array, ""]
) -> tuple[Square, Bool[Array, ""]]:
    """The limit of `X <- A X A' + noise`, and whether `A` dies out within `horizon` steps."""
    identity = jnp.eye(len(change), dtype=change.dtype)

    def alive(state: tuple[Array, ...]) -> Array:
        change, _, steps = state
        return (abs(identity + change).max() > 0) & (steps < horizon)

    def double(state: Any) -> Any:
        change, X, steps = state
        return 2 * change + matmul(change, change), X + sandwich(identity + change, X), 2 * steps

    change, X, _ = lax.while_loop(alive, double, (change, noise, jnp.ones_like(horizon)))
    return X, abs(identity + change).max() < jnp.finfo(X.dtype).eps


def solve_lyapunov(change: Square, noise: Square, horizon: Float[Array, ""]) -> Square:
    """As `lyapunov_limit`, with derivatives of any order from the equation that it solves."""
    fixed = lax.stop_gradient(change)

    def loss(X: Square) -> Square:
        moved = matmul(change, X)
        return -moved - matmul(X + moved, change.T)

    return lax.custom_linear_solve(
        loss,
        noise,
        solve=lambda _, b: lyapunov_limit(fixed, b, horizon)[0],
        transpose_solve=lambda _, b: lyapunov_limit(fixed.T, b, horizon)[0],
    )


def riccati_limit(change: Square, noise: Square, information: Square) -> Square:
    """The limit of `P <- A (P^-1 + information)^-1 A' + noise`, if it has one.

    This is `stretches.joined` of a stretch with itself, on `A - I` and in balanced units.
    """
    identity = jnp.eye(len(change), dtype=change.dtype)
    most = 2 * jnp.finfo(change.dtype).nmant + 16

    def alive(state: tuple[Array, ...]) -> Array:
        return (abs(identity + state[0]).max() > 0) & (state[3] < most)

    def double(state: Any) -> Any:
        change, P, G, count = state
        A, scale = identity + change, jnp.sqrt(jnp.where(diagonal(P) > 0, diagonal(P), 1))
        units = outer(scale, scale)
        narrowed = units * jnp.linalg.solve(identity + matmul(P / units, G * units), P / units)
        learned = matmul(matmul(narrowed, G), A)
        return (
            2 * change + matmul(change, change) - matmul(A, learned),
            symmetrize(P + sandwich(A, narrowed)),
            symmetrize(G + matmul(A.T, matmul(G, A - learned))),
            count + 1,
        )

    return lax.while_loop(alive, double, (change, noise, information, jnp.int32(0)))[1]
