"""Merging sorted streams of times."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from cfilt._math.matrices import entry
from cfilt._math.times import Times


def merge(
    joined: Times, sizes: Sequence[int], slack: float
) -> tuple[Int[Array, " epochs"], Int[Array, " epochs"]]:
    """The stream of each epoch in time order, and its position in the joined streams.

    Times within `slack` of each other tie, and ties go to the earlier stream. Walking the streams
    takes linear time, and on a CPU is many times faster than a sort.
    """
    words = lax.stop_gradient(jnp.stack(joined.words, axis=1))
    ends = jnp.asarray(np.cumsum(sizes), jnp.int32)
    streams = jnp.arange(len(sizes), dtype=jnp.int32)

    def take_next(cursors: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        def challenge(rival: Array, leader: Array) -> Array:
            held, offered = entry(cursors, leader), entry(cursors, rival)
            lead = Times(tuple(entry(words, held))) - Times(tuple(entry(words, offered)))
            wins = (offered < entry(ends, rival)) & (
                (held >= entry(ends, leader)) | (lead > slack * joined.kind.ticks)
            )
            return jnp.where(wins, rival, leader)

        first = lax.fori_loop(jnp.int32(1), jnp.int32(len(sizes)), challenge, jnp.int32(0))
        return cursors + (streams == first).astype(jnp.int32), (first, entry(cursors, first))

    return lax.scan(take_next, ends - jnp.asarray(sizes, jnp.int32), length=sum(sizes))[1]


def sorting_order(times: Times) -> Int[Array, " count"]:
    unchanged = jnp.arange(len(times), dtype=jnp.int32)
    words = lax.stop_gradient(times.words)
    return lax.cond(
        (times[1:] - times[:-1] >= 0).all(),
        lambda: unchanged,
        lambda: lax.sort((*words, unchanged), num_keys=len(words))[-1],
    )
