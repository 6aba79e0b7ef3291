"""The gaps between epochs, cut further by a uniform grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._math.elimination import reciprocal
from cfilt._math.times import Times


class Held(NamedTuple):
    """What a record holds through each gap."""

    signal: Float[Array, "*gaps m"]  # NaN where there is none
    inputs: Float[Array, "*gaps inputs"]
    opens: Bool[Array, "*gaps m"]  # a span of that component's sensor starts with the gap


class Cells(NamedTuple):
    start: Float[Array, "*cells"]
    elapsed: Float[Array, "*cells"]  # from `t0` to the start
    length: Float[Array, "*cells"]
    late: Bool[Array, "*cells"]  # in the second half of the time
    held: Held | None
    ramp: tuple[Array, Array] | None  # of a gain per time: its value at the start, and its slope


def cut(
    start: Times,
    times: Times,
    steps: int,
    dtype: jnp.dtype,
    held: Held | None,
    gains: Float[Array, "epochs n m"] | None,
) -> tuple[Cells, Int[Array, " epochs+1"]]:
    """The cells, and the one that ends at `start` and at each of `times`.

    A cell's length comes from its own gap, so it keeps its digits late in a long record.
    """
    ends = Times.join([start, times])
    starts = Times.join([start, ends[:-1]])
    gaps, before = (jnp.asarray(x, dtype) for x in (ends - starts, starts - start))
    after = lax.stop_gradient(jnp.asarray(ends - start, dtype))

    grid = after[-1] * jnp.arange(1, steps, dtype=dtype) / steps
    within = jnp.minimum(jnp.searchsorted(after, grid), len(gaps) - 1)
    shares = lax.stop_gradient(jnp.clip((grid - before[within]) * reciprocal(gaps[within]), 0, 1))
    epochs = jnp.arange(len(gaps), dtype=within.dtype)
    places = within + jnp.arange(steps - 1, dtype=within.dtype)
    last = epochs + jnp.searchsorted(within, epochs, side="right")
    count = len(gaps) + steps - 1
    gap = jnp.zeros(count, epochs.dtype).at[last].set(epochs).at[places].set(within)
    until = jnp.ones(count, dtype).at[places].set(shares)
    first = jnp.append(True, gap[1:] != gap[:-1])
    since = jnp.where(first, 0, jnp.roll(until, 1))

    offset, length = since * gaps[gap], (until - since) * gaps[gap]
    elapsed = before[gap] + offset
    if held is not None:
        held = jax.tree.map(lambda x: jnp.concatenate([_blank(x), x])[gap], held)
        held = held._replace(opens=held.opens & first[:, None])
    ramp = None
    if gains is not None:
        left, right = (gains[jnp.maximum(gap - back, 0)] for back in (2, 1))
        slope = (right - left) * reciprocal(gaps)[gap, None, None]
        ramp = left + slope * offset[:, None, None], slope
    late = elapsed + length / 2 > after[-1] / 2
    return Cells(starts.as_instants(start)[gap] + offset, elapsed, length, late, held, ramp), last


def _blank(per_gap: Array) -> Array:
    """An entry for the empty gap that ends at the start."""
    return jnp.zeros((1, *per_gap.shape[1:]), per_gap.dtype)
