"""A Gaussian sum: particles that each stand for a Gaussian, and their weights.

Noise is left undrawn for as long as the Kalman update can deal with it exactly. See Doucet, Godsill
and Andrieu, "On sequential Monte Carlo sampling methods for Bayesian filtering". For the
resampling, see Kitagawa, "Monte Carlo filter and smoother for non-Gaussian nonlinear state space
models".
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cfilt._base.linalg import inverse_root, matmul, matvecs, psd_cholesky, squared, vecmat
from cfilt._base.stats import standard_normal
from cfilt._gaussian.manifold import EUCLIDEAN, Manifold
from cfilt._gaussian.state import Moments

T = TypeVar("T")
Points = Float[Array, "count point"]
Weights = Float[Array, " count"]
Matrices = Float[Array, "*count i j"]  # one for all the particles, or one for each


class GaussianSum(NamedTuple):
    means: Points
    cov: Float[Array, "*count n n"] | None  # None if the particles are points

    def drawn(
        self, key: PRNGKeyArray, space: Manifold, which: Bool[Array, " n"] | None = None
    ) -> "GaussianSum":
        """Each particle, given a draw of some of its components, or by default of all.

        Those must come first, or else be independent of the others.
        """
        if self.cov is None:
            return self
        C = for_each(psd_cholesky, self.cov)
        white = standard_normal(key, (len(self.means), C.shape[-1]), C.dtype)
        if which is None:
            return GaussianSum(space.plus(self.means, matvecs(C, white)), None)
        means = space.plus(self.means, matvecs(C, jnp.where(which[None], white, 0)))
        rest = for_each(lambda C: squared(jnp.where(which[None], 0, C)), C)
        return GaussianSum(means, jnp.where(which.any(), rest, self.cov))

    def taken(self, indices: Int[Array, " taken"]) -> "GaussianSum":
        return GaussianSum(gather(self.means, indices), gather_matrices(self.cov, indices))

    def moments(self, weights: Weights, space: Manifold) -> Moments:
        mean, deviations = mean_and_deviations(self.means, weights, space)
        cov = matmul(deviations.T * weights[None], deviations)
        return Moments(mean, cov if self.cov is None else cov + average(weights, self.cov))


def with_noise(
    key: PRNGKeyArray, points: Points, cov: Float[Array, "..."], space: Manifold
) -> Points:
    """`cov` may be a vector of variances. Nothing is drawn if it is zero."""

    def moved() -> Points:
        if cov.ndim > 1:
            return GaussianSum(points, cov).drawn(key, space).means
        white = standard_normal(key, points.shape, points.dtype)
        return points + (cov * inverse_root(cov))[None] * white

    return lax.cond((cov != 0).any(), moved, lambda: points)


def mean_and_deviations(
    points: Points, weights: Weights, space: Manifold
) -> tuple[Float[Array, " point"], Float[Array, "count n"]]:
    """The mean is found as an offset from one of the points, which keeps its digits."""
    if space == EUCLIDEAN:
        offsets = points - points[:1]
        shift = vecmat(weights, offsets)
        return points[0] + shift, offsets - shift[None]
    mean = points[weights.argmax()]
    for _ in range(2):
        mean = space.plus(mean, vecmat(weights, space.minus(points, mean[None])))
    deviations = space.minus(points, mean[None])
    shift = vecmat(weights, deviations)
    return space.plus(mean, shift), deviations - shift[None]


def for_each(function: Callable[..., T], *matrices: Matrices) -> T:
    """`function` of matrices, which is computed only once if all the particles share them."""
    axes = tuple(0 if matrix.ndim == 3 else None for matrix in matrices)
    return jax.vmap(function, axes)(*matrices) if 0 in axes else function(*matrices)


def average(weights: Weights, matrices: Matrices) -> Float[Array, "i j"]:
    if matrices.ndim == 2:
        return matrices
    return vecmat(weights, matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])


def gather(values: Array, indices: Int[Array, " taken"]) -> Array:
    return values.at[indices].get(mode="promise_in_bounds")


def gather_matrices(matrices: T, indices: Int[Array, " taken"]) -> T:
    return jax.tree.map(lambda own: gather(own, indices) if own.ndim == 3 else own, matrices)


def effective_size(weights: Weights) -> Float[Array, ""]:
    """The effective sample size (ESS) of weights that sum to one."""
    return 1 / (weights**2).sum()


def systematic_resampling(key: PRNGKeyArray, weights: Weights, count: int) -> Int[Array, " count"]:
    """Ancestors in ascending order. They are counted and not searched for, in linear time."""
    weights = lax.stop_gradient(weights)
    totals, offset = jnp.cumsum(weights), jax.random.uniform(key, (), weights.dtype)
    firsts = jnp.ceil(totals[:-1] * (count / totals[-1]) - offset).astype(jnp.int32)
    marks = jnp.zeros(count, jnp.int32).at[firsts].add(np.int32(1), mode="drop")
    ancestors = jnp.cumsum(marks, dtype=jnp.int32)
    # The rounding of the sums could leave a particle of no weight a descendant.
    return jnp.where(gather(weights, ancestors) > 0, ancestors, weights.argmax().astype(jnp.int32))
