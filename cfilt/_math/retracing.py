"""Explicit Runge-Kutta steps of given lengths, in a loop that is cheap to differentiate."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, Float

from cfilt._math.loops import rarely, recomputed, repeat
from cfilt._math.matrices import entry, vecmat, with_entry

Field = Callable[[Array, Array], Array]
Pair = tuple[Float[Array, " k"], Float[Array, " k"]]

FEW_STEPS = 8  # most gaps take no more steps than this
_NUDGE = 0.05  # in units of each component's typical size


def with_scout(field: Field) -> Callable[[Array, Pair], Pair]:
    """The field of the solution joined by a small change to it, which a nudge keeps moving.

    Where a solution has come to rest, a solver lengthens its steps until they are unstable, and
    a derivative along them explodes. The scout obeys the derivative's equation, so the solver sees
    that happen.
    """

    def joined(time: Array, both: Pair) -> Pair:
        y, scout = both
        nudge = (1 + time) * (_NUDGE * np.cos(np.arange(len(y)))).astype(y.dtype)
        return jax.jvp(lambda y: field(time, y), (y,), (scout - nudge,))

    return joined


def retrace(
    tableau: Any,
    first_ends: Float[Array, " few"],
    all_ends: Callable[[], Float[Array, " steps"]],
    field: Field,
    start: Float[Array, " k"],
) -> Float[Array, " k"]:
    """From time 0 to 1. An end is infinite for a step that was not taken.

    `first_ends` has one more than `FEW_STEPS`, and only if that one was taken are all asked for.
    """
    count = len(np.trim_zeros(tableau.b_sol, "b"))
    rows = [
        np.zeros(count),
        *(np.pad(row, (0, count - len(row))) for row in tableau.a_lower[: count - 1]),
    ]
    a, b, c = (
        jnp.asarray(np.asarray(part, start.dtype)[:count])
        for part in (rows, tableau.b_sol, np.append(0, tableau.c))
    )

    @recomputed
    def step(ends: Array, k: Array, y: Array) -> Array:
        first, last = (jnp.minimum(entry(ends, jnp.maximum(j, 0)), 1) for j in (k - 1, k))
        first = jnp.where(k > 0, first, 0)

        def stage(slopes: Array, own: Any) -> tuple[Array, None]:
            # The gradient is slower where XLA fuses the field with the sums around it.
            weights, fraction, j = own
            trial = lax.optimization_barrier(y + vecmat(weights, slopes))
            slope = lax.optimization_barrier(field(first + fraction * (last - first), trial))
            return with_entry(slopes, j, (last - first) * slope), None

        none = jnp.zeros((count, len(y)), y.dtype)
        return y + vecmat(b, lax.scan(stage, none, (a, c, np.arange(count, dtype=np.int32)))[0])

    def taken(ends: Array) -> Array:
        return unvmap_max(jnp.isfinite(ends).sum(dtype=jnp.int32))

    def early(y: Array, k: Array) -> tuple[Array, None]:
        ends = first_ends.astype(y.dtype)
        return lax.cond(k < at_first, lambda: step(ends, k, y), lambda: y), None

    def the_rest() -> Array:
        ends = all_ends().astype(y.dtype)
        widths = (math.ceil(math.sqrt(len(ends))),) * 2
        return repeat(lambda k, y: step(ends, FEW_STEPS + k, y), y, taken(ends) - FEW_STEPS, widths)

    at_first = taken(first_ends)
    y = lax.scan(early, start, jnp.arange(FEW_STEPS, dtype=jnp.int32))[0]
    return rarely(at_first > FEW_STEPS, the_rest, y)
