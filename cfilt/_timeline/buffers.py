"""The latest samples of a stream, in arrays of fixed size."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfilt._math.kinds import Kind
from cfilt._math.pytrees import altered
from cfilt._math.times import Times, widest_float
from cfilt._model.series import Series

_BLANK = Series(np.zeros(0), np.zeros(0))


def packed(times: Times) -> Float[Array, "*shape 3"]:
    return jnp.stack(Times.join([times]).words, -1, dtype=widest_float()).reshape(*times.shape, -1)


def unpacked(words: Float[Array, "*shape 3"], kind: Kind) -> Times:
    return Times(tuple(words[..., k] for k in range(words.shape[-1])), kind)


class Buffer(NamedTuple):
    """In order of time. Until it is full, its first rows are padding, stamped `t0`."""

    words: Float[Array, "rows 3"]
    values: Float[Array, "rows m"]
    taken: Int[Array, ""]  # how many samples, in all

    @staticmethod
    def filled(rows: int, t0: Times, value: Float[Array, " m"], count: int) -> "Buffer":
        words, values = (jnp.tile(row[None], (rows, 1)) for row in (packed(t0), value))
        return Buffer(words, values, jnp.int32(count))

    def with_sample(self, t: Times, value: Float[Array, " m"]) -> tuple["Buffer", Int[Array, ""]]:
        """The oldest row makes room. The new one goes after any with the same stamp."""
        place = (unpacked(self.words[1:], t.kind) - t <= 0).sum(dtype=jnp.int32)
        rows = jnp.arange(len(self.words), dtype=jnp.int32)[:, None]

        def inserted(old: Array, new: Array) -> Array:
            moved = jnp.where(rows < place, jnp.roll(old, -1, axis=0), old)
            return jnp.where(rows == place, new[None], moved)

        words, values = inserted(self.words, packed(t)), inserted(self.values, value)
        return Buffer(words, values, self.taken + 1), place

    def covers(self, mark: Times, slack: float) -> Bool[Array, ""]:
        """Does it still hold all from `mark` on, and the one sample before?"""
        return (self.taken <= len(self.words)) | (mark - unpacked(self.words[0], mark.kind) > slack)

    def as_samples(self, kind: Kind, window: Any) -> Series:
        extent = jnp.stack([self.taken - len(self.words), self.taken])
        times = unpacked(self.words, kind)
        return altered(_BLANK, _times=times, values=self.values, window=window, _extent=extent)

    def as_inputs(self, t0: Times) -> Series:
        """What came before the first row no longer matters, so it may as well hold from `t0`."""
        times = Times.join([t0, unpacked(self.words[1:], t0.kind)])
        return altered(_BLANK, _times=times, values=self.values)
