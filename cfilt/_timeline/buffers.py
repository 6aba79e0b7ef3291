"""The latest samples of a stream, in arrays of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.pytrees import replace
from cfilt._base.times import (
    Kind,
    Times,
    widest_float,
)
from cfilt._model.coerce import AnyArray
from cfilt._model.series import Series

_BLANK = Series(np.zeros(0), np.zeros(0))


def packed(times: Times) -> Float[Array, "*shape 3"]:
    """Times as one array, with their three words on the last axis."""
    return jnp.stack(Times.join([times]).words, -1, dtype=widest_float()).reshape(*times.shape, -1)


def unpacked(words: Float[Array, "*shape 3"], kind: Kind) -> Times:
    return Times(tuple(words[..., k] for k in range(words.shape[-1])), kind)


class Sample(NamedTuple):
    """One sample of a stream, or several on a leading axis."""

    value: Float[AnyArray, "*rows point"]
    variance: Float[AnyArray, "*rows m"] | None = None
    args: PyTree = None


class Buffer(NamedTuple):
    """The latest samples, in time order. Until it is full, it starts with padding at `t0`."""

    words: Float[Array, "rows 3"]
    samples: Sample
    taken: Int[Array, ""]  # how many samples, in all

    @staticmethod
    def filled(rows: int, t: Times, sample: Sample, taken: Int[Array, ""] | int) -> "Buffer":
        words, samples = jax.tree.map(
            lambda row: jnp.broadcast_to(row, (rows, *row.shape)), (packed(t), sample)
        )
        return Buffer(words, samples, jnp.int32(taken))

    def with_sample(self, t: Times, sample: Sample) -> tuple["Buffer", Int[Array, ""]]:
        """Drop the oldest row, and insert a sample after any with the same timestamp."""
        place = (unpacked(self.words[1:], t.kind) - t <= 0).sum(dtype=jnp.int32)

        def inserted(old: Array, new: Array) -> Array:
            rows = jnp.expand_dims(jnp.arange(len(old), dtype=jnp.int32), range(1, old.ndim))
            moved = jnp.where(rows < place, jnp.roll(old, -1, axis=0), old)
            return jnp.where(rows == place, new[None], moved)

        words, samples = jax.tree.map(inserted, (self.words, self.samples), (packed(t), sample))
        return Buffer(words, samples, self.taken + 1), place

    def blanked(self, where: Bool[Array, ""], but: Int[Array, ""] | int) -> "Buffer":
        """If `where` holds, every value is missing but that in the row `but`."""
        others = jnp.arange(len(self.words), dtype=jnp.int32)[:, None] != but
        values = jnp.where(where & others, jnp.nan, self.samples.value)
        return self._replace(samples=self.samples._replace(value=values))

    def covers(self, mark: Times, slack: float) -> Bool[Array, ""]:
        """Whether it still holds every sample from `mark` on, and the one before."""
        return (self.taken <= len(self.words)) | (mark - unpacked(self.words[0], mark.kind) > slack)

    def as_samples(self, kind: Kind, window: Any) -> Series:
        extent = jnp.stack([self.taken - len(self.words), self.taken])
        times, (values, variance, args) = unpacked(self.words, kind), self.samples
        # The padding is stored as zeros, since `jax_debug_nans` would find NaN in a state.
        is_padding = jnp.arange(len(values), dtype=jnp.int32)[:, None] < len(values) - self.taken
        own = {"values": jnp.where(is_padding, jnp.nan, values), "variance": variance, "args": args}
        return replace(_BLANK, _times=times, **own, _window=window, _extent=extent)

    def as_inputs(self, t0: Times) -> Series:
        """The buffer as inputs. Its first row holds from `t0`, as earlier ones no longer matter."""
        times = Times.join([t0, unpacked(self.words[1:], t0.kind)])
        return replace(_BLANK, _times=times, values=self.samples.value)
