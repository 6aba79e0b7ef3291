"""The ways in which a step can fail. A step reports one of these numbers; the larger one wins."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

IMPOSSIBLE_SAMPLE = 1
PRECISION_LOST = 2
NOT_FINITE = 3
GAP_TOO_LONG = 4
SOLVE_FAILED = 5
NEEDS_THE_PAST = 6


def failure_if(failed: Bool[Array, "*shape"] | bool, kind: int) -> Int[Array, "*shape"]:
    return jnp.where(failed, jnp.int8(kind), jnp.int8(0))


def no_failure() -> Int[Array, ""]:
    return jnp.int8(0)
