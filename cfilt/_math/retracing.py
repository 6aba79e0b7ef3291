"""Explicit Runge-Kutta steps of given lengths, in a loop that is cheap to differentiate."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, Float

from cfilt._math.elimination import entry
from cfilt._math.loops import repeat
from cfilt._math.matrices import vecmat

Field = Callable[[Array, Array], Array]

_FEW = 8  # most gaps take no more steps than this


def retrace(
    tableau: Any, ends: Float[Array, " steps"], field: Field, start: Float[Array, " k"]
) -> Float[Array, " k"]:
    """From time 0 to 1. `ends` is infinite for the steps that were not taken."""
    ends = ends.astype(start.dtype)
    count = len(np.trim_zeros(tableau.b_sol, "b"))
    rows = [
        np.zeros(count),
        *(np.pad(row, (0, count - len(row))) for row in tableau.a_lower[: count - 1]),
    ]
    a, b, c = (
        jnp.asarray(np.asarray(part, start.dtype)[:count])
        for part in (rows, tableau.b_sol, np.append(0, tableau.c))
    )

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(k: Array, y: Array) -> Array:
        first, last = (jnp.minimum(entry(ends, jnp.maximum(j, 0)), 1) for j in (k - 1, k))
        first = jnp.where(k > 0, first, 0)

        def stage(slopes: Array, own: Any) -> tuple[Array, None]:
            weights, fraction, here = own
            slope = field(first + fraction * (last - first), y + vecmat(weights, slopes))
            return jnp.where(here[:, None], (last - first) * slope[None], slopes), None

        none = jnp.zeros((count, len(y)), y.dtype)
        return y + vecmat(b, lax.scan(stage, none, (a, c, np.eye(count, dtype=bool)))[0])

    taken = unvmap_max(jnp.isfinite(ends).sum(dtype=jnp.int32))
    return repeat(step, start, taken, (*[math.ceil(math.sqrt(len(ends) / _FEW))] * 2, _FEW))
