"""The stationary distribution of stable linear dynamics, from a Lyapunov equation.

Smith's doubling solves the discrete equation, and a Cayley transform turns the continuous one into
that. Both work on `A - I`, so a slow mode keeps its digits. See Smith, "Matrix equation
XA + BX = C".
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import Square, matmul, sandwich, symmetrize, typical_rate
from cfilt._gaussian.state import Moments


def smith_doubling(change: Square, Q: Square, horizon: Array) -> tuple[Square, Bool[Array, ""]]:
    """The limit of `X <- A X A' + Q`, and whether `A` decays to zero within `horizon` steps.

    `change` is `A - I`.
    """
    identity = jnp.eye(len(change), dtype=change.dtype)

    def unfinished(state: tuple[Square, Square, Array]) -> Array:
        return (abs(identity + state[0]).max() > 0) & (state[2] < horizon)

    def double(state: tuple[Square, Square, Array]) -> tuple[Square, Square, Array]:
        change, X, steps = state
        return 2 * change + matmul(change, change), X + sandwich(identity + change, X), 2 * steps

    change, X, _ = lax.while_loop(unfinished, double, (change, Q, jnp.ones_like(horizon)))
    return X, abs(identity + change).max() < jnp.finfo(X.dtype).eps


def solve_lyapunov(change: Square, Q: Square, horizon: Array) -> tuple[Square, Bool[Array, ""]]:
    """`smith_doubling`, with implicit derivatives of any order."""
    fixed = lax.stop_gradient(change)

    def operator(X: Square) -> Square:
        moved = matmul(change, X)
        return -moved - matmul(X + moved, change.T)

    return lax.custom_linear_solve(
        operator,
        Q,
        solve=lambda _, b: smith_doubling(fixed, b, horizon),
        transpose_solve=lambda _, b: smith_doubling(fixed.T, b, horizon),
        has_aux=True,
    )


def stationary_moments(
    F: Square, b: Float[Array, " n"] | None, Q: Square, *, is_map: bool
) -> tuple[Moments, Bool[Array, ""]]:
    """Of `x' = F x + b + w`, and whether they exist. In continuous time `x'` is the derivative."""
    identity = jnp.eye(len(F), dtype=F.dtype)
    change = rates = F - identity if is_map else F
    if not is_map:
        rate = lax.stop_gradient(typical_rate(F))
        h = 1 / jnp.where(rate > 0, rate, 1)
        M = jnp.linalg.inv(identity - h / 2 * F)
        change, Q = h * matmul(M, F), h * sandwich(M, Q)
    # A mode that takes longer to decay cannot be told from one that lasts.
    horizon = jnp.asarray(4 / jnp.finfo(F.dtype).eps, F.dtype)
    cov, decays = solve_lyapunov(change, Q, horizon)
    mean = jnp.zeros(len(F), F.dtype) if b is None else jnp.linalg.solve(rates, -b)
    return Moments(mean, symmetrize(cov)), decays
