"""Where a Markov chain can go, and where it ends up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._math.matrices import vecmat

Rates = Float[Array, "modes modes"]


class Limit(NamedTuple):
    probabilities: Float[Array, " modes"]
    visited: Bool[Array, " modes"]  # at any time, so the transient modes too


def balanced(rates: Rates) -> Rates:
    """The diagonal follows from the rest, so that a derivative in one rate keeps a generator."""
    identity = jnp.eye(len(rates), dtype=rates.dtype)
    jumps = rates * (1 - identity)
    return jumps - identity * jumps.sum(1, keepdims=True)


def limit_of(rates: Rates, initial: Float[Array, " modes"]) -> Limit:
    """The limit of (6). Each closed class of modes keeps what the start sends into it."""
    leads_to = _closure(rates)
    mutual = leads_to & leads_to.T
    recurrent = (leads_to == mutual).all(1)
    first_of_class = recurrent & ~jnp.tril(mutual, -1).any(1)
    visited = ((initial > 0)[:, None] & leads_to).any(0)

    exits = lax.stop_gradient(-jnp.diagonal(rates))
    exits = jnp.where(exits > 0, exits, jnp.where(exits.max() > 0, exits.max(), 1))
    absorbed = jnp.linalg.solve(
        jnp.where(
            recurrent[:, None], jnp.eye(len(rates), dtype=rates.dtype), rates / exits[:, None]
        ),
        (recurrent[:, None] & mutual).astype(rates.dtype),
    )
    # One balance equation of each class is redundant, and gives way to the class's total.
    equations = jnp.where(first_of_class[None, :], absorbed, rates / exits[None, :])
    p = jnp.linalg.solve(equations.T, jnp.where(first_of_class, vecmat(initial, absorbed), 0))
    rounding = jnp.where(recurrent & visited & (p > 0), 0, lax.stop_gradient(p))
    return Limit(p - rounding, visited)


def _closure(rates: Rates) -> Bool[Array, "modes modes"]:
    leads_to = (rates > 0) | jnp.eye(len(rates), dtype=bool)
    for _ in range((len(rates) - 1).bit_length()):
        leads_to = (leads_to[:, :, None] & leads_to[None, :, :]).any(1)
    return leads_to
