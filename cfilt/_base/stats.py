"""Running means and variances, and normal random numbers.

Partial results are combined by the pairwise update of Chan, Golub and LeVeque, "Algorithms for
computing the sample variance: analysis and recommendations", which loses no digits to cancellation.
The random numbers follow Box and Muller, "A note on the generation of random normal deviates".
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32


class Average(NamedTuple):
    """The count, mean and sum of squares of some values, which can be merged in any order."""

    number: Int[Array, "*shape"]
    mean: Float[Array, "*shape"]  # zero where nothing was counted
    squares: Float[Array, "*shape"]  # of the deviations from the mean, summed

    @staticmethod
    def of(values: Float[Array, "runs *shape"], counted: Bool[Array, "runs *shape"]) -> "Average":
        count = counted.sum(0, dtype=jnp.int32)
        mean = jnp.where(counted, values, 0).sum(0) / jnp.maximum(count, 1).astype(values.dtype)
        return Average(count, mean, (jnp.where(counted, values - mean[None], 0) ** 2).sum(0))

    def joined(self, other: "Average") -> "Average":
        count, delta = self.number + other.number, other.mean - self.mean
        weight = other.number.astype(delta.dtype) / jnp.maximum(count, 1).astype(delta.dtype)
        between = delta**2 * weight * self.number.astype(delta.dtype)
        return Average(count, self.mean + weight * delta, self.squares + other.squares + between)

    def across(self, axes: tuple[str, ...]) -> "Average":
        """Joined with those of the other devices, inside a `shard_map` over these axes."""
        count, own = lax.psum(self.number, axes), self.number.astype(self.mean.dtype)
        mean = lax.psum(self.mean * (own / jnp.maximum(count, 1).astype(own.dtype)), axes)
        return Average(count, mean, lax.psum(self.squares + own * (self.mean - mean) ** 2, axes))

    def value(self) -> Float[Array, "*shape"]:
        return jnp.where(self.number > 0, self.mean, jnp.nan)

    def standard_error(self) -> Float[Array, "*shape"]:
        """The standard error of the mean, or NaN for fewer than two values."""
        count = self.number.astype(self.mean.dtype)
        return jnp.where(count > 1, jnp.sqrt(self.squares / (count * (count - 1))), jnp.nan)


class RandomStream(NamedTuple):
    """A key as plain integers, which a state can select, pack and save, and a count of its steps.

    Threefry is a cipher, so keys that differ at all give independent numbers. Adding to the seed is
    thus enough, and saves a loop to compile and to run for each key that `split` would derive.
    """

    seed: UInt32[Array, " 2"]
    steps: UInt32[Array, ""]

    def advanced(self, condition: Bool[Array, ""]) -> "RandomStream":
        return self._replace(steps=self.steps + condition.astype(jnp.uint32))

    def key(self, use: Int[Array, ""] | int) -> PRNGKeyArray:
        """For one use within this step."""
        offsets = jnp.stack([self.steps, jnp.asarray(use).astype(jnp.uint32)])
        return jax.random.wrap_key_data(self.seed + offsets, impl="threefry2x32")


def standard_normal(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype
) -> Float[Array, "..."]:
    """The Box-Muller transform, on a CPU several times faster than `jax.random.normal`."""
    count = math.prod(shape)
    # Without the barriers, XLA would compute each number again for each use of it.
    u, v = lax.optimization_barrier(jax.random.uniform(key, ((count + 1) // 2, 2), dtype).T)
    radius, angle = jnp.sqrt(-2 * jnp.log(1 - u)), 2 * math.pi * v
    pairs = lax.optimization_barrier((radius * jnp.cos(angle), radius * jnp.sin(angle)))
    # In this order, asking for more rows does not change the earlier ones.
    return jnp.stack(pairs, axis=1).ravel()[:count].reshape(shape)
