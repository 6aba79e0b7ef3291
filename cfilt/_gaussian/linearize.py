"""Linearizing a function about a Gaussian: by its Jacobian (EKF), or by sigma points (UKF).

See Särkkä and Svensson, "Bayesian Filtering and Smoothing", for both, and for the UKF as a
statistical linear regression.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.linalg import (
    diagonal,
    inverse_root,
    ldl,
    mask_rows_cols,
    matmul,
    matvec,
    outer,
    rounding_level,
    vecmat,
)
from cfilt._base.pytrees import tree_where
from cfilt._base.status import INDEFINITE_FIT, UNKNOWN_BRANCH, failure_if, indefinite, no_failure
from cfilt._gaussian.manifold import Angles, Manifold
from cfilt._gaussian.state import Moments

# It returns its value, and a noise covariance that may depend on the state too.
NoisyFunction = Callable[[Float[Array, " n"]], tuple[Float[Array, " m"], Float[Array, "m m"]]]

_TURN = 2 * math.pi
# For following an angle to a sigma point. Steps are fractions of the way there.
_MISFIT = 0.5  # radians by which a step may depart from its tangents
_HALF_TURN_SLACK = 3e-3  # radians
_SHORTEST_STEP, _LONGEST_STEP_OVER_A_CUT, _MAX_TRIALS = 2.0**-20, 2.0**-3, 1024


class Affine(NamedTuple):
    """`f(x) = value + jacobian (x - mean)`, plus noise. The linearization error counts as noise."""

    value: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    noise_cov: Float[Array, "m m"]
    linearization_error_cov: Float[Array, "m m"]
    unknown_branch: Bool[Array, " m"] | None = None  # if sigma points have angles
    may_be_indefinite: bool = False  # under a negative weight

    def failure(
        self, around: Moments, noise_cov: Float[Array, "m m"], used: Bool[Array, " m"]
    ) -> Int[Array, ""]:
        """Whether the `used` components are unfit, where `noise_cov` is all of their noise."""
        failure = no_failure()
        if self.may_be_indefinite:
            explained = matvec(self.jacobian**2, diagonal(around.cov))
            cov = mask_rows_cols(noise_cov + jnp.diag(rounding_level(noise_cov) * explained), used)
            cov = lax.stop_gradient(cov)
            failure = failure_if(indefinite(jnp, cov) & jnp.isfinite(cov).all(), INDEFINITE_FIT)
        if self.unknown_branch is not None:
            unknown = failure_if((self.unknown_branch & used).any(), UNKNOWN_BRANCH)
            failure = jnp.maximum(failure, unknown)
        return failure


def linearize_taylor(
    function: NoisyFunction,
    mean: Float[Array, " point"],
    directions: Float[Array, "n point"] | None = None,
) -> Affine:
    """The Jacobian has a column for each of the `directions`, which by default are the axes."""

    def derivative(direction: Array) -> tuple[Array, Array, Array]:
        return jax.jvp(function, (mean,), (direction,), has_aux=True)

    axes = jnp.eye(len(mean), dtype=mean.dtype) if directions is None else directions
    value, jacobian, noise = jax.vmap(derivative, out_axes=(None, 1, None))(axes)
    return Affine(value, jacobian, noise, jnp.zeros_like(noise))


def linearize_unscented(
    function: NoisyFunction,
    around: Moments,
    output_space: Manifold,
    *,
    alpha: float,
    beta: float,
    kappa: float,
) -> Affine:
    """Julier's scaled unscented transform, written as a correction to the Taylor expansion.

    The Jacobian thus remains where the covariance is singular, or too narrow for differences.
    """
    (mean, cov), n = around, len(around.cov)
    if n + kappa <= 0:
        raise ValueError(
            f"Unscented: n + kappa must be positive, but kappa is {kappa:g} and the number of "
            f"states n is {n}."
        )
    center, jacobian, noise, *_ = linearize_taylor(function, mean)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    L_inv, D, DLt = ldl(cov)
    scale, spread = inverse_root(D)[:, None], alpha * math.sqrt(n + kappa)
    offsets = spread * scale * jnp.triu(DLt)
    both_ways = jnp.concatenate([offsets, -offsets])
    values, noises = jax.vmap(function)(mean[None] + both_ways)
    if isinstance(output_space, Angles):
        follow = functools.partial(_follow_angles, function, output_space)
        followed, unknown = jax.vmap(follow, (None, None, None, 0))(
            *lax.stop_gradient((mean, center, jacobian, both_ways))
        )
        changes = values - center[None]
        changes = output_space.unwrap_about(
            jnp.where(jnp.isnan(followed), changes, followed), changes
        )
        unknown_branch = (unknown & jnp.isfinite(changes)).any(0)
    else:
        changes, unknown_branch = output_space.minus(values, center[None]), None
    odd = (changes[:n] - changes[n:]) / 2 - matmul(offsets, jacobian.T)
    even = (changes[:n] + changes[n:]) / 2

    magnitudes = abs(center)[None] + matmul(abs(mean)[None] + abs(offsets), abs(jacobian).T)
    rounding = 4 * float(jnp.finfo(mean.dtype).eps) * magnitudes
    odd, even = (x - lax.stop_gradient(jnp.where(abs(x) < rounding, x, 0)) for x in (odd, even))
    bias = vecmat(jnp.full(n, spread**-2, mean.dtype), even)
    return Affine(
        output_space.plus(center, bias),
        jacobian + matmul(odd.T, scale * L_inv) / spread,
        noise + (noises - noise[None]).sum(0) / (2 * spread**2),
        matmul(even.T, even) / spread**2 + (beta - alpha**2) * outer(bias, bias),
        unknown_branch,
        # The first may spoil the noise's mean. The second is from the Cauchy-Schwarz inequality.
        may_be_indefinite=alpha**2 * (n + kappa) < n or n * beta + alpha**2 * kappa < 0,
    )


class _Walk(NamedTuple):
    trials: Int[Array, ""]
    position: Float[Array, ""]
    step: Float[Array, ""]
    value: Float[Array, " m"]
    slope: Float[Array, " m"]
    turns: Float[Array, " m"]  # that the function has wrapped away so far
    unknown: Bool[Array, " m"]


def _follow_angles(
    function: NoisyFunction,
    space: Angles,
    mean: Float[Array, " n"],
    center: Float[Array, " m"],
    jacobian: Float[Array, "m n"],
    offset: Float[Array, " n"],
) -> tuple[Float[Array, " m"], Bool[Array, " m"]]:
    """The continuous change of each angle from `mean` to `mean + offset`, and where it is unknown.

    The shortest difference is wrong for a heading that is known to less than half a turn, and the
    one nearest the tangent is wrong for a bearing close to its sensor. So this unwraps the phase
    along the line, and halves each step until its change agrees with the slopes at both its ends.
    The change is NaN where the walk did not reach the end.
    """
    eps = float(jnp.finfo(mean.dtype).eps)
    rounding = 8 * eps * (abs(center) + matvec(abs(jacobian), abs(mean) + abs(offset)))

    def try_step(walk: _Walk) -> _Walk:
        step = jnp.minimum(walk.step, 1 - walk.position)
        x = mean + (walk.position + step) * offset
        value, slope = lax.stop_gradient(jax.jvp(lambda x: function(x)[0], (x,), (offset,)))
        slope, change = jnp.where(jnp.isfinite(slope), slope, 0), value - walk.value
        gap = step * (slope + walk.slope) / 2 - change
        turns = jnp.where(abs(gap) > rounding, jnp.round(gap / _TURN), 0)
        misfit = jnp.maximum(abs(gap - _TURN * turns), step * abs(slope - walk.slope))
        # A function that does not wrap must not be given a turn by a chance agreement.
        may_wrap = (step <= _LONGEST_STEP_OVER_A_CUT) & (abs(change) < _TURN + _MISFIT)
        smooth = (misfit < _MISFIT + rounding) & ((turns == 0) | may_wrap)
        taken = (smooth | ~jnp.isfinite(change) | ~space.is_angle).all() | (step <= _SHORTEST_STEP)
        # What the shortest step does not resolve is a jump, which goes the shorter way round.
        jump = jnp.where(may_wrap, space.wrap(change), change)
        turns = jnp.where(smooth, turns, jnp.round((jump - change) / _TURN))
        unknown = walk.unknown | ~(smooth | (abs(abs(jump) - math.pi) > _HALF_TURN_SLACK))
        moved = _Walk(
            walk.trials, walk.position + step, 2 * step, value, slope, walk.turns + turns, unknown
        )
        walk = tree_where(taken, moved, walk._replace(step=step / 2))
        return walk._replace(trials=walk.trials + 1)

    zero, none = jnp.zeros((), mean.dtype), jnp.zeros_like(center)
    start = _Walk(jnp.int32(0), zero, zero + 1, center, matvec(jacobian, offset), none, none > 0)
    end = lax.while_loop(
        lambda walk: (walk.position < 1) & (walk.trials < _MAX_TRIALS), try_step, start
    )
    # Out of trials, the plain difference serves for an angle that has wound on with hardly a cut.
    change, finished = end.value - center, end.position >= 1
    winds_on = abs(change) > _TURN * (2 + 100 * abs(end.turns))
    followed = jnp.where(finished, change + _TURN * end.turns, jnp.nan)
    return followed, space.is_angle & jnp.where(finished, end.unknown, ~winds_on)
