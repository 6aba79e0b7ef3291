"""The particle smoother, by forward filtering and backward sampling, in time linear in the count.

Each path goes back along its particle's ancestors, and at each epoch tries a few others by
Metropolis-Hastings steps. See Bunch and Godsill, "Improved particle approximations to the joint
smoothing distribution using Markov chain Monte Carlo", and Dau and Chopin, "On backward smoothing
algorithms". Where the noise cannot lead from another particle to the path, as without noise, every
step is refused, and the paths merge into their common ancestors.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from cfilt._base.control_flow import nondifferentiable
from cfilt._base.linalg import ldl, matvecs, reciprocal
from cfilt._base.status import COLLAPSED, failure_if
from cfilt._filter.fixed_lag import smooth_windows
from cfilt._filter.particle_dynamics import linear_part_applied
from cfilt._filter.problem import Problem
from cfilt._gaussian.gaussian_sum import (
    GaussianSum,
    Points,
    Weights,
    effective_size,
    for_each,
    gather,
    gather_matrices,
    systematic_resampling,
)
from cfilt._gaussian.manifold import EUCLIDEAN
from cfilt._gaussian.state import Transition

Row = TypeVar("Row")

_PROPOSALS = 3  # at each epoch; one is enough to keep the error bounded over time
_FEWEST = 5  # effective particles; fewer tell nothing of a spread
_ROUNDINGS = 32  # by which a point may miss the support of a singular Gaussian
_NO_DERIVATIVE = (
    "Particle is not supported with grad in smooth and sample_posterior, whose backward pass makes "
    "discrete choices. Its filter and its log_likelihood have gradients, and so does the smoother "
    "of an Ensemble."
)


def collapse_failure(size: Float[Array, ""], count: int) -> Int[Array, ""]:
    return failure_if(size < min(_FEWEST, 1 + (count - 1) / 20), COLLAPSED)


class Filtered(NamedTuple):
    particles: GaussianSum
    log_weights: Weights
    jumps: PyTree


class Forecast(NamedTuple):
    """What the smoother needs of an interval. All but the ancestors are after any resampling."""

    ancestors: Int[Array, " count"]
    start: GaussianSum  # with whatever was drawn for the move
    jumps_at_start: PyTree
    transition: Transition  # of what was not drawn
    end: Filtered


class Paths(NamedTuple):
    """Draws from the smoothing distribution at one epoch."""

    points: Points
    jumps: PyTree
    indices: Int[Array, " paths"]  # of the particles that they were drawn from
    key: PRNGKeyArray

    def effective_size(self, count: int) -> Float[Array, ""]:
        """Paths through one particle count as one."""
        shares = jnp.full(len(self.indices), 1 / len(self.indices), self.points.dtype)
        return effective_size(jax.ops.segment_sum(shares, self.indices, count))


class BackwardSampler:
    def __init__(
        self, problem: Problem, key: PRNGKeyArray, paths: int, stored: tuple[Forecast, Filtered]
    ):
        self.space, self.key, self.paths = problem.manifold.body, key, paths
        self.forecasts, self.filtered = nondifferentiable(stored, _NO_DERIVATIVE)

    def fixed_interval(self, row: Callable[[Paths], Row], last: Filtered) -> Row:
        """`row` of the paths at every epoch."""

        def back(paths: Paths, forecast: Forecast) -> tuple[Paths, Row]:
            return self._step_back(paths, forecast), row(paths)

        start = self._last(nondifferentiable(last, _NO_DERIVATIVE))
        return lax.scan(back, start, self.forecasts, reverse=True)[1]

    def fixed_lag(
        self,
        row: Callable[[Paths], Row],
        epochs: Int[Array, " rows"],
        horizons: Int[Array, " rows"],
    ) -> Row:
        given = self.filtered, self.forecasts, epochs, horizons
        return smooth_windows(self._last, self._step_back, row, *given)

    def _last(self, filtered: Filtered) -> Paths:
        key, for_indices, for_draw = jax.random.split(self.key, 3)
        indices = systematic_resampling(
            for_indices, jax.nn.softmax(filtered.log_weights), self.paths
        )
        points = filtered.particles.taken(indices).drawn(for_draw, self.space).means
        return Paths(points, _taken(filtered.jumps, indices), indices, key)

    def _step_back(self, paths: Paths, forecast: Forecast) -> Paths:
        key, for_choice, for_start, for_noise = jax.random.split(paths.key, 4)
        indices = self._chosen(for_choice, paths, forecast.end)
        start = forecast.start.taken(indices)
        points = start.means
        if start.cov is not None:
            # A draw of the start and the noise is corrected to end on the path (Matheron's rule).
            transition, end = gather_matrices(forecast.transition, indices), forecast.end.particles
            assert end.cov is not None
            zeros = jnp.zeros((self.paths, start.cov.shape[-1]), points.dtype)
            error = GaussianSum(zeros, start.cov).drawn(for_start, EUCLIDEAN).means
            noise = GaussianSum(zeros, transition.Q).drawn(for_noise, EUCLIDEAN).means
            missed = self.space.minus(paths.points, gather(end.means, indices))
            missed -= linear_part_applied(transition, error) + noise
            gain = for_each(
                functools.partial(_smoother_gain, transition),
                transition.A,
                start.cov,
                gather_matrices(end.cov, indices),
            )
            points = self.space.plus(points, error + matvecs(gain, missed))
        jumps = _taken(forecast.jumps_at_start, indices)
        return Paths(points, jumps, gather(forecast.ancestors, indices), key)

    def _chosen(self, key: PRNGKeyArray, paths: Paths, end: Filtered) -> Int[Array, " paths"]:
        """Each path's particle, given where the path is. The proposals follow the weights."""
        (means, cov), count = end.particles, len(end.log_weights)
        for_pool, for_steps = jax.random.split(key)
        pool = systematic_resampling(for_pool, jax.nn.softmax(end.log_weights), count)
        assert cov is not None
        L_inv, D = for_each(lambda P: ldl(P)[:2], cov)
        rank = gather(D, paths.indices) > 0 if D.ndim == 2 else None
        sizes = abs(jax.vmap(self.space.magnitudes)(paths.points))
        rounding = _ROUNDINGS * jnp.finfo(sizes.dtype).eps * sizes

        def log_density(indices: Int[Array, " paths"]) -> tuple[Weights, Bool[Array, " paths"]]:
            """And whether the path is on that particle's support."""
            own, W = gather(means, indices), gather_matrices(L_inv, indices)
            variances = gather(D, indices) if D.ndim == 2 else D[None]
            residuals = matvecs(W, self.space.minus(paths.points, own))
            fits = (variances > 0) | (abs(residuals) <= matvecs(abs(W), rounding))
            fits = fits.all(1) if rank is None else (fits & (rank == (variances > 0))).all(1)
            for theirs, ours in zip(*map(jax.tree.leaves, (end.jumps, paths.jumps)), strict=True):
                fits &= (gather(theirs, indices) == ours).reshape(self.paths, -1).all(1)
            terms = residuals**2 * reciprocal(variances) + jnp.log(
                jnp.where(variances > 0, variances, 1)
            )
            return -terms.sum(1) / 2, fits

        def try_others(
            held: tuple[Array, Array], key: PRNGKeyArray
        ) -> tuple[tuple[Array, Array], None]:
            position, threshold = jax.random.uniform(key, (2, self.paths), means.dtype)
            others = gather(pool, jnp.minimum((position * count).astype(jnp.int32), count - 1))
            density, fits = log_density(others)
            accepted = fits & (jnp.log(threshold) < density - held[1])
            return (
                jnp.where(accepted, others, held[0]),
                jnp.where(accepted, density, held[1]),
            ), None

        first = paths.indices, log_density(paths.indices)[0]
        return lax.scan(try_others, first, jax.random.split(for_steps, _PROPOSALS))[0][0]


def _smoother_gain(
    transition: Transition,
    A: Float[Array, "n k"],
    P: Float[Array, "n n"],
    predicted: Float[Array, "n n"],
) -> Float[Array, "n n"]:
    return ldl(predicted).solve(transition._replace(A=A).AX(P)).T


def _taken(jumps: PyTree, indices: Int[Array, " paths"]) -> PyTree:
    return jax.tree.map(functools.partial(gather, indices=indices), jumps)
