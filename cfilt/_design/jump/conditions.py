"""The conditions (34) and (35) of Theorem 2."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._design.jump.chain import Limit
from cfilt._design.jump.equations import Gain, System, mix
from cfilt._design.jump.lyapunov import factor, factor_one
from cfilt._design.jump.results import Conditions
from cfilt._design.jump.stationary import widened
from cfilt._math.elimination import eliminate, reciprocal
from cfilt._math.matrices import matmul, outer, sandwich

Square = Float[Array, "n n"]


def conditions_of(system: System, limit: Limit, K: Gain) -> Conditions:
    counted = widened(system, limit, K).visited
    lyapunov = factor(system.closed_loops(K), system.rates, counted)
    solved = counted & lyapunov.is_stable()
    Y = lyapunov.costates(system.price(K))
    # M_i grows with beta, so the largest beta decides.
    beta = 1 - float(jnp.finfo(K.dtype).eps) ** 0.5
    M = beta * system.weight + mix(system.rates, Y)
    sizes = system.weight + mix(abs(system.rates), Y)
    return Conditions(
        solved & jax.vmap(lambda Y: (eliminate(Y).pivots > 0).all())(Y),
        solved & jax.vmap(_is_semidefinite)(M, sizes),
        jax.vmap(_is_detectable)(system.weight, system.A),
    )


def _is_semidefinite(M: Square, size: Square) -> Bool[Array, ""]:
    """Up to the rounding of a sum whose terms have this `size`."""
    unit = jnp.sqrt(reciprocal(jnp.diagonal(size)))
    return jnp.linalg.eigvalsh(M * outer(unit, unit))[0] >= -(jnp.finfo(M.dtype).eps ** 0.75)


def _is_detectable(weight: Square, A: Square) -> Bool[Array, ""]:
    """Is `A` stable on the largest invariant subspace that the weight does not see?"""
    identity = jnp.eye(len(A), dtype=A.dtype)
    A = A * reciprocal(abs(A).max())
    decorrelate, pivots, _ = eliminate(weight)
    unseen = jnp.where((pivots == 0)[:, None], decorrelate, 0)
    unseen = unseen * reciprocal(abs(unseen).max(1))[:, None]

    def narrow(_: Array, hidden: Square) -> Square:
        seen = identity - hidden
        return _kernel(jnp.concatenate([seen, matmul(seen, A)]))

    hidden = lax.fori_loop(0, len(A), narrow, identity - _kernel(unseen))
    # The margin keeps the projection's rounding from making a marginal state decay.
    margin = 100 * jnp.finfo(A.dtype).eps * hidden
    return factor_one(sandwich(hidden, A) + margin - (identity - hidden)).is_stable()


def _kernel(rows: Float[Array, "k n"]) -> Square:
    """The projection on the null space of rows whose size is about one."""
    _, values, axes = jnp.linalg.svd(rows, full_matrices=False)
    null = jnp.where((values < jnp.finfo(rows.dtype).eps ** (2 / 3))[:, None], axes, 0)
    return matmul(null.T, null)
