"""Sampling the dynamics: a draw of the next augmented state, given the last one.

Linear dynamics are drawn from their exact transition. A nonlinear SDE is drawn in short steps by
local linearization: diffrax solves for the moments of the SDE that is linearized about the path.
That is exact for a linear drift, and without noise. See Särkkä and Solin, "Applied Stochastic
Differential Equations", chapter 9.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from cfilt._base.control_flow import bounded_while_loop
from cfilt._base.linalg import diagonal, fastest_rate, matvec, pad_to, psd_cholesky
from cfilt._base.pytrees import replace
from cfilt._base.stats import standard_normal
from cfilt._base.status import (
    INTERVAL_TOO_LONG,
    LAST_WARNING,
    STEP_TOO_LONG,
    failure_if,
    no_failure,
)
from cfilt._filter.nonlinear import AugmentedDrift
from cfilt._filter.problem import Problem
from cfilt._filter.propagation import (
    Augmentation,
    IntervalData,
    TimeInterval,
    check_varying_coefficients,
    linear_propagator,
    stored_on_accelerator,
    time_intervals,
)
from cfilt._gaussian.linearize import linearize_taylor
from cfilt._gaussian.manifold import Point
from cfilt._gaussian.moment_odes import Pieces, Unwrapped, solve_linearized
from cfilt._gaussian.state import Moments, Transition, leading, predict_moments, with_charts

_MAX_STEPS = 2**20
_MIN_STEPS = 4
_LONGEST_STEP = 0.1  # as a fraction of the fastest time constant nearby
_LONGEST_EQUAL_STEP = 0.25  # a longer one gives a warning


class DynamicsSampler(abc.ABC):
    intervals: PyTree  # as in `Propagator`

    @abc.abstractmethod
    def draw_noise(self, key: PRNGKeyArray, count: int) -> Array:
        """The random input for `count` calls of `sample`, which is faster to draw at once."""

    @abc.abstractmethod
    def sample(
        self, interval: PyTree, z: Float[Array, " size"], noise: Array
    ) -> tuple[Float[Array, " size"], Int[Array, ""]]:
        """The state at the end of the interval, and any failure."""


def make_sampler(problem: Problem) -> DynamicsSampler:
    return NonlinearSampler(problem) if problem.has_nonlinear_drift else LinearSampler(problem)


def correlated(cov: Float[Array, "n n"], white: Float[Array, " k"]) -> Float[Array, " n"]:
    """Noise with the covariance `cov`, which is zero outside its leading `k` rows and columns."""
    return pad_to(matvec(psd_cholesky(cov[: len(white), : len(white)]), white), len(cov))


class LinearSampler(DynamicsSampler):
    def __init__(self, problem: Problem):
        self.problem = problem
        self.propagator = stored_on_accelerator(problem, linear_propagator(problem))
        self.intervals = self.propagator.intervals

    def draw_noise(self, key: PRNGKeyArray, count: int) -> Float[Array, "count dynamic"]:
        return standard_normal(key, (count, self.problem.layout.n_dynamic), self.problem.dtype)

    def sample(
        self, interval: PyTree, z: Float[Array, " size"], noise: Float[Array, " dynamic"]
    ) -> tuple[Float[Array, " size"], Int[Array, ""]]:
        transition, failure, *_ = self.propagator.propagate(interval)
        return transition.Av(z) + transition.b + correlated(transition.Q, noise), failure


class _Path(NamedTuple):
    steps: Int[Array, ""]
    elapsed: Float[Array, ""]
    z: Float[Array, " dynamic"]
    angles: Unwrapped
    failure: Int[Array, ""]


class NonlinearSampler(DynamicsSampler):
    def __init__(self, problem: Problem):
        check_varying_coefficients(problem)
        self.problem, self.augmentation = problem, Augmentation(problem)
        self.intervals = IntervalData(time_intervals(problem), self.augmentation.data)

    def draw_noise(self, key: PRNGKeyArray, count: int) -> PRNGKeyArray:
        return jax.random.split(key, count)

    def sample(
        self, interval: IntervalData[TimeInterval], z: Float[Array, " size"], noise: PRNGKeyArray
    ) -> tuple[Float[Array, " size"], Int[Array, ""]]:
        problem, whole = self.problem, interval.dynamics.length
        n, size, dtype = problem.layout.n_states, problem.layout.n_dynamic, problem.dtype
        drift, manifold = AugmentedDrift(problem, interval.dynamics, z), problem.manifold

        def advance(path: _Path) -> _Path:
            length, (mean, cov), angles, failure = _step(problem, drift, path)
            white = jax.random.normal(jax.random.fold_in(noise, path.steps), (size,), dtype)
            elapsed = jnp.where(length >= whole - path.elapsed, whole, path.elapsed + length)
            z, t = manifold.plus(mean, correlated(cov, white)), _time(problem, drift, elapsed)
            return _Path(
                path.steps + 1,
                elapsed,
                z,
                drift.angles_at(t, z[: problem.point_size], angles),
                jnp.maximum(path.failure, failure),
            )

        def is_under_way(path: _Path) -> Bool[Array, ""]:
            return (path.elapsed < whole) & (path.failure == 0)

        zero, first = jnp.zeros((), dtype), pad_to(z[: problem.point_size], size + manifold.excess)
        start = _Path(jnp.int32(0), zero, first, drift.start_angles, no_failure())
        if (count := _equal_steps(problem)) is None:
            end = bounded_while_loop(is_under_way, advance, start, _MAX_STEPS)
        else:
            end = lax.fori_loop(0, count, lambda _, path: advance(path), start)
        unfinished = failure_if(end.elapsed < whole, INTERVAL_TOO_LONG)
        b = manifold.plain(end.z)
        drawn = Transition(jnp.zeros((size, n), dtype), b, jnp.zeros((size, size), dtype))
        transition = self.augmentation.augment(drawn, interval.augmentation)
        failure = jnp.maximum(end.failure, unfinished)
        with_branch = jnp.maximum(failure, drift.branch_failure(b, end.angles))
        failure = jnp.where(failure > LAST_WARNING, failure, with_branch)
        return with_charts(transition, manifold, None, end.z).apply(z), failure


def _equal_steps(problem: Problem) -> int | None:
    """How many steps an SDE is drawn in across each interval, if the integrator's are fixed."""
    steps = problem.integrator.steps if problem.clock.step is None else None
    return None if steps is None else _MIN_STEPS * steps


def _time(problem: Problem, drift: AugmentedDrift, elapsed: Float[Array, ""]) -> Float[Array, ""]:
    start = drift.interval.start
    return start + elapsed.astype(start.dtype) * (problem.clock.step or 1.0)


def _step(
    problem: Problem, drift: AugmentedDrift, path: _Path
) -> tuple[Float[Array, ""], Moments, Unwrapped, Int[Array, ""]]:
    """The length of the next step, the moments and angles at its end, and any failure."""
    n, whole, (_, elapsed, z, angles, _) = problem.layout.n_states, drift.interval.length, path
    t = _time(problem, drift, elapsed)
    if problem.clock.step is not None:
        mean, Q = drift(t, z, angles)
        moments = Moments(mean, problem.manifold.error_cov(mean, Q))
        return jnp.ones_like(elapsed), moments, angles, no_failure()
    longest = jnp.minimum(whole / _MIN_STEPS, problem.integrator.max_step_size or jnp.inf)
    rate = lax.stop_gradient(_local_rate(drift, t, z[: problem.point_size], longest))
    integrator, length = problem.integrator, jnp.minimum(longest, _LONGEST_STEP / rate)
    if (count := _equal_steps(problem)) is not None:
        integrator, length = replace(integrator, steps=1), whole / count
    length = jnp.where(1.01 * length < whole - elapsed, length, whole - elapsed)
    here = Moments(z, jnp.zeros((drift.size, drift.size), z.dtype))
    pieces = Pieces.whole(t, length, drift.interval.inputs)
    transition, angles, failure = solve_linearized(
        integrator, drift, leading(here, n), angles, pieces
    )
    if count is not None:
        too_long = failure_if(rate * length > _LONGEST_EQUAL_STEP, STEP_TOO_LONG)
        failure = jnp.maximum(failure, too_long)
    return length, predict_moments(here, transition), angles, failure


def _local_rate(
    drift: AugmentedDrift, t: Float[Array, ""], point: Point, length: Float[Array, ""]
) -> Float[Array, ""]:
    """How fast the Jacobian acts and the noise changes, at `x` and as far as the noise reaches."""
    manifold = drift.manifold.body
    x, n = manifold.plain(point), len(point) - manifold.excess

    def of_coordinates(x: Array) -> tuple[Array, Array]:
        return drift(t, manifold.point(x, point), drift.start_angles)

    def at(x: Array) -> tuple[Array, Array]:
        _, jacobian, Q, *_ = linearize_taylor(of_coordinates, x)
        return fastest_rate(jacobian[:n]), abs(diagonal(Q)[:n])

    rate, intensity = at(x)
    # A random turn within a step changes the direction of the rest of that step.
    rate = jnp.maximum(rate, 10 * manifold.turn_rate(point, jnp.sqrt(intensity)) ** 2)
    spread = jnp.sqrt(intensity * jnp.minimum(length, 1 / rate))
    rates, others = jax.vmap(at)(jnp.stack([x + spread, x - spread]))
    change = (jnp.sqrt(others) - jnp.sqrt(intensity)[None]) / jnp.where(spread > 0, spread, 1)[None]
    # A Gaussian step is less accurate for an `L` that depends on the state than for such a drift.
    return jnp.fmax(rate, jnp.nanmax(jnp.append(rates, 10 * change**2)))
