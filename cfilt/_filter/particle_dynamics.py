"""Moving many particles, or the members of an ensemble, across an interval.

Each move ends in Gaussian noise that is not yet drawn, so that a filter can propose from the Kalman
update, and a smoother has a transition density. For linear dynamics that is all the noise.

A nonlinear SDE is split into short steps of noise, drift and noise (Strang splitting), and diffrax
solves for the drift. The noise is carried to each end of the step by the particles' mean Jacobian,
which makes the scheme exact for a linear drift. See Buckwar, Samson, Tamborrino and Tubikanec, "A
splitting method for SDEs with locally Lipschitz drift".
"""

import abc
import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from cfilt._base.control_flow import bounded_while_loop, remat
from cfilt._base.linalg import (
    diagonal,
    mask_rows_cols,
    matmul,
    matvecs,
    pad_to,
    reciprocal,
    sandwich,
)
from cfilt._base.status import INTERVAL_TOO_LONG, LAST_WARNING, failure_if, no_failure
from cfilt._filter.nonlinear import AugmentedDrift
from cfilt._filter.problem import Problem
from cfilt._filter.propagation import (
    Augmentation,
    IntervalData,
    TimeInterval,
    after_steps,
    check_varying_coefficients,
    inputs_at,
    linear_propagator,
    time_intervals,
)
from cfilt._gaussian.gaussian_sum import Points, for_each, with_noise
from cfilt._gaussian.moment_odes import ANGLE_SCALE, Unwrapped
from cfilt._gaussian.ode import Integrator, integrate
from cfilt._gaussian.state import Moments, Transition

Time = Float[Array, ""]
Noise = Float[Array, "..."]  # a covariance, one for each particle, or only the variances

_MOST_STEPS_OF_A_MAP = 2**20
_LONGEST_STEP = 0.2  # as a fraction of the fastest time constant
_MOST_CHANGE = 0.1  # the relative change of the noise's deviation within a step
_FINEST = 256  # no change of the noise makes the steps shorter than this fraction of the interval
_PROBES = 8  # the particles at which the Jacobian and the time constants are found
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)


class Move(NamedTuple):
    """A particle's covariance `P` becomes `A P A' + Q`, by the transition."""

    means: Points
    transition: Transition  # its `A` and `Q` may have a leading axis over the particles
    failure: Int[Array, ""]
    drawn: Float[Array, " dynamic"] | None = None  # the summed variances of the noise on the way

    def cov(self, before: Float[Array, "*count n n"] | None) -> Float[Array, "*count n n"]:
        A, b, Q, keep, _ = self.transition
        if before is None:
            return Q
        return for_each(lambda A, Q, P: Transition(A, b, Q, keep).APAt(P) + Q, A, Q, before)


class ParticleDynamics(abc.ABC):
    intervals: PyTree  # as in `Propagator`
    must_draw: Bool[np.ndarray, " size"]  # the components that cannot stay Gaussian in a move
    has_own_covs: bool = False  # does `Q` differ between the particles?

    @abc.abstractmethod
    def move(self, key: PRNGKeyArray, interval: PyTree, points: Points) -> Move: ...


def make_particle_dynamics(problem: Problem) -> ParticleDynamics:
    if not problem.has_nonlinear_drift:
        return LinearDynamics(problem)
    return SplitSDE(problem) if problem.clock.step is None else IteratedMap(problem)


def linear_part_applied(transition: Transition, rows: Float[Array, "count n"]) -> Array:
    """`Transition.Av` of each row."""
    A, keep = transition.A, transition.keep
    product = matvecs(A, rows[:, : A.shape[-1]])
    return product if keep is None else product + keep[None] * rows


def variances_in(noise: Noise) -> Float[Array, " n"]:
    """On average over the particles."""
    return noise if noise.ndim == 1 else diagonal(noise if noise.ndim == 2 else noise.mean(0))


class LinearDynamics(ParticleDynamics):
    def __init__(self, problem: Problem):
        self.propagator = linear_propagator(problem)
        self.intervals = self.propagator.intervals
        self.must_draw = np.zeros(problem.layout.size, bool)

    def move(self, key: PRNGKeyArray, interval: PyTree, points: Points) -> Move:
        transition, failure, *_ = self.propagator.propagate(interval)
        means = linear_part_applied(transition, points) + transition.b[None]
        return Move(means, transition, failure)


class _Path(NamedTuple):
    steps: Int[Array, ""]
    elapsed: Float[Array, ""]
    last_length: Float[Array, ""]
    points: Points  # `x`, and what the interval has added to the integrals
    noise: Noise  # still to be drawn
    drawn: Float[Array, " dynamic"]  # as in `Move`
    angles: Unwrapped
    failure: Int[Array, ""]


class NonlinearDynamics(ParticleDynamics):
    """The colored noise of a discrete sensor is linear all the same, and so stays Gaussian."""

    def __init__(self, problem: Problem):
        check_varying_coefficients(problem)
        # Motion and its noise are in the body frame.
        self.problem = dataclasses.replace(problem, manifold=problem.manifold.body)
        self.space, self.augmentation = self.problem.manifold, Augmentation(problem)
        self.has_own_covs, linear = problem.nonlinear.has_noise, problem.sensor_noise_states
        self.must_draw = ~np.pad(linear, (0, problem.layout.size - len(linear)))
        self.linear = linear_propagator(problem) if linear.any() else None
        own = IntervalData(time_intervals(problem), self.augmentation.data)
        self.intervals = own, self.linear and self.linear.intervals

    @abc.abstractmethod
    def _cross(self, key: PRNGKeyArray, interval: TimeInterval, start: _Path) -> _Path:
        """All the steps of an interval."""

    def move(self, key: PRNGKeyArray, interval: PyTree, points: Points) -> Move:
        (times, augmentation), linear = interval
        problem, size, dtype = self.problem, self.problem.layout.n_dynamic, self.problem.dtype
        drift = functools.partial(AugmentedDrift, problem, times)
        x, zero = points[:, : problem.point_size], jnp.zeros((), dtype)
        shape = (size,) if problem.avoids_matrices else (*[len(x)] * self.has_own_covs, size, size)
        own = pad_to(x, size + self.space.excess), jnp.zeros(shape, dtype), jnp.zeros(size, dtype)
        angles = jax.vmap(lambda z: drift(z).start_angles)(points)
        start = _Path(jnp.int32(0), zero, times.length, *own, angles, no_failure())
        end = self._cross(key, times, start)
        unfinished = failure_if(end.elapsed < times.length, INTERVAL_TOO_LONG)
        failure = jnp.maximum(end.failure, unfinished)
        if problem.avoids_matrices:
            return Move(end.points, Transition(zero, zero, end.noise), failure, end.drawn)
        b = self.space.plain(end.points)
        if times.windows:
            lost = jax.vmap(lambda z, *at_end: drift(z).branch_failure(*at_end))
            failure = jnp.maximum(failure, lost(points, b, end.angles).max())

        # Whatever is undrawn at the start is a sensor's noise, or else no time passes.
        A, Q = jnp.eye(size, problem.layout.n_states, dtype=dtype), end.noise
        if self.linear is not None:
            (own_A, _, own_Q, *_), *_ = self.linear.propagate(linear)
            is_linear = jnp.asarray(~self.must_draw[:size])
            A = jnp.where(is_linear[:, None], own_A[:size, : A.shape[1]], A)
            Q = for_each(jnp.add, Q, mask_rows_cols(own_Q[:size, :size], is_linear))
        if augmentation is None:
            return Move(end.points, Transition(A, b[0], Q), failure, end.drawn)
        transition = self.augmentation.augment(Transition(A, b[0], Q), augmentation)
        # The clones and the earlier part of each integral come from the state at the start.
        from_start = transition._replace(A=transition.A.at[:size].set(0))
        means = linear_part_applied(from_start, self.space.plain(points))
        means += pad_to(b, problem.layout.size)
        return Move(self.space.with_curved(means, end.points), transition, failure, end.drawn)

    def _value_and_noise(
        self, drift: AugmentedDrift, t: Time, point: Array, angles: Unwrapped
    ) -> tuple[Array, Noise]:
        problem, interval, x = self.problem, drift.interval, point[: self.problem.point_size]
        if problem.avoids_matrices:
            assert problem.nonlinear.dynamics is not None
            value, _ = problem.nonlinear.dynamics(t, x, inputs_at(problem, interval.inputs, t))
            noise = problem.dynamics.with_entries(interval.entries or {}).Q
            return value, noise.variances(t, problem.dtype)
        value, Q = drift(t, x, angles)
        if self.linear is not None:
            Q = mask_rows_cols(Q, jnp.asarray(self.must_draw[: len(Q)]))
        return value, Q

    def _at_all(
        self, drift: AugmentedDrift, t: Time, points: Points, angles: Unwrapped
    ) -> tuple[Array, Noise]:
        at_one = functools.partial(self._value_and_noise, drift, t)
        return jax.vmap(at_one, out_axes=(0, 0 if self.has_own_covs else None))(points, angles)


class IteratedMap(NonlinearDynamics):
    def _cross(self, key: PRNGKeyArray, interval: TimeInterval, start: _Path) -> _Path:
        def mapped(path: _Path) -> _Path:
            own = after_steps(self.problem, interval, path.steps)
            function = AugmentedDrift(self.problem, own, path.points[0])
            points, Q = self._at_all(function, own.start, path.points, {})
            steps, elapsed = path.steps + 1, path.elapsed + 1
            return path._replace(steps=steps, elapsed=elapsed, points=points, noise=Q)

        def advance(path: _Path) -> _Path:
            own = jax.random.fold_in(key, path.steps)
            points = with_noise(own, path.points, path.noise, self.space)
            return mapped(path._replace(points=points, drawn=path.drawn + variances_in(path.noise)))

        if self.problem.data.known.has_single_steps:
            return lax.cond(interval.length > 0, lambda: mapped(start), lambda: start)
        return bounded_while_loop(
            lambda path: path.elapsed < interval.length, advance, start, _MOST_STEPS_OF_A_MAP
        )


class SplitSDE(NonlinearDynamics):
    def _cross(self, key: PRNGKeyArray, interval: TimeInterval, start: _Path) -> _Path:
        drift = AugmentedDrift(self.problem, interval, start.points[0])
        integrator, advance = self.problem.integrator, functools.partial(self._step, key, drift)
        if integrator.steps is not None:
            step = remat(lambda path, _: (advance(path), None))
            return lax.scan(step, start, None, integrator.steps)[0]._replace(
                elapsed=interval.length
            )

        def is_under_way(path: _Path) -> Bool[Array, ""]:
            return (path.elapsed < interval.length) & (path.failure <= LAST_WARNING)

        return bounded_while_loop(is_under_way, advance, start, integrator.max_steps)

    def _step(self, key: PRNGKeyArray, drift: AugmentedDrift, path: _Path) -> _Path:
        def at(elapsed: Float[Array, ""]) -> Time:
            return drift.interval.start + elapsed.astype(drift.interval.start.dtype)

        chosen = np.arange(_PROBES) * len(path.points) // _PROBES
        probes = jax.tree.map(lambda part: part[chosen], (path.points, path.angles))
        h, end, rate = self._next_step(drift, at(path.elapsed), path, probes)
        J = self._mean_jacobian(drift, at(path.elapsed + h / 2), *probes)

        def half_of_noise(points: Points, side: int) -> Noise:
            t = at(path.elapsed + h / 2 + side * h / 4)
            Q = self._at_all(drift, t, points, path.angles)[1]
            return Q * (h / 2) if J is None else _carried(side * J, Q, h / 2)

        noise = path.noise + half_of_noise(path.points, -1)
        points = with_noise(jax.random.fold_in(key, path.steps), path.points, noise, self.space)
        points, angles, failure = self._flow(drift, at(path.elapsed), h, points, path.angles, rate)
        failure = jnp.maximum(path.failure, failure)
        noises = half_of_noise(points, 1), path.drawn + variances_in(noise)
        return _Path(path.steps + 1, end, h, points, *noises, angles, failure)

    def _flow(
        self,
        drift: AugmentedDrift,
        start: Time,
        length: Float[Array, ""],
        points: Points,
        angles: Unwrapped,
        max_rate: Float[Array, ""],
    ) -> tuple[Points, Unwrapped, Int[Array, ""]]:
        """Along the drift alone. All the particles take the same steps, as one equation."""
        problem, space, size = self.problem, self.space, self.problem.point_size

        def rate_of_one(t: Time, point: Array, angles: Unwrapped) -> tuple[Array, Unwrapped]:
            velocity = space.velocity(point, self._value_and_noise(drift, t, point, angles)[0])
            return velocity, lax.stop_gradient(drift.angle_rates(t, point[:size], velocity[:size]))

        def rate(t: Time, so_far: tuple[Points, Unwrapped]) -> tuple[Points, Unwrapped]:
            return jax.vmap(rate_of_one, (None, 0, 0))(t, points + so_far[0], so_far[1])

        angles = jax.vmap(drift.angles_at, (None, 0, 0))(start, points[:, :size], angles)
        first = jnp.zeros_like(points), angles
        sizes = (abs(points) + length * abs(rate(start, first)[0])).max(0, keepdims=True)
        sizes = space.with_curved(space.plain(sizes), jnp.ones_like(sizes))
        angle_scales = {name: jnp.full_like(own, ANGLE_SCALE) for name, own in angles.items()}
        typical, integrator = (
            (jnp.broadcast_to(sizes, points.shape), angle_scales),
            problem.integrator,
        )
        if integrator.steps is not None:
            integrator = Integrator(integrator.solver, steps=1)
        (moved, angles), failure = integrate(
            integrator, rate, first, start, length, typical, max_rate
        )
        return jax.vmap(space.projected)(points + moved, points), angles, failure

    def _mean_jacobian(
        self, drift: AugmentedDrift, t: Time, points: Points, angles: Unwrapped
    ) -> Float[Array, "dynamic dynamic"] | None:
        problem, n = self.problem, self.problem.layout.n_states
        if problem.avoids_matrices:
            return None

        def jacobian(point: Array, angles: Unwrapped) -> Array:
            here = Moments(point[: problem.point_size], jnp.zeros((n, n), problem.dtype))
            return drift.linearize(t, here, angles).jacobian

        # Any matrix gives a scheme of the same order, so an undefined entry may be left out.
        each = jax.vmap(jacobian)(points, angles)
        return pad_to(jnp.where(jnp.isfinite(each), each, 0).mean(0), problem.layout.n_dynamic)

    def _next_step(
        self, drift: AugmentedDrift, t: Time, path: _Path, probes: tuple[Points, Unwrapped]
    ) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
        """Its length, the time elapsed after it, and the fastest rate.

        The rest of the interval is divided evenly, so a small change of the model moves no step.
        """
        integrator, whole = self.problem.integrator, drift.interval.length
        fewest = integrator.steps or (4 if self.problem.avoids_matrices else 2)
        longest = jnp.minimum(whole / fewest, integrator.max_step_size or jnp.inf)
        longest = jnp.minimum(longest, 2 * path.last_length)
        found = self._rates(drift, *lax.stop_gradient((t, longest, *probes)))
        rate, change, has_noise = lax.stop_gradient(found)
        if integrator.steps is not None:
            return whole / fewest, path.elapsed + whole / fewest, rate
        for_change = jnp.maximum(longest * (_MOST_CHANGE / change) ** 2, whole / _FINEST)
        limit = jnp.fmin(jnp.where(has_noise, _LONGEST_STEP / rate, jnp.inf), for_change)
        rest = whole - path.elapsed
        parts = lax.stop_gradient(jnp.ceil(rest / jnp.fmin(longest, limit) - 0.01).clip(1))
        return rest / parts, jnp.where(parts > 1, path.elapsed + rest / parts, whole), rate

    def _rates(
        self, drift: AugmentedDrift, t: Time, h: Array, points: Points, angles: Unwrapped
    ) -> tuple[Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
        """The fastest rate, the noise's relative change, and whether there is any noise.

        They are taken as far as the noise reaches in a step of `h`.
        """
        problem, space, n = self.problem, self.space, self.problem.layout.n_states
        points = points[:, : problem.point_size]
        signs = jnp.asarray(
            np.random.default_rng(0).choice([-1, 1], (len(points), n)), problem.dtype
        )

        def at(t: Time, point: Array, angles: Unwrapped) -> tuple[Array, Array]:
            value, Q = self._value_and_noise(drift, t, point, angles)
            return value[:n], jnp.sqrt(abs(Q if Q.ndim == 1 else jnp.diagonal(Q)[:n]))

        before = jax.vmap(at, (None, 0, 0))(t, points, angles)[1]
        reached = space.plus(points, signs * before * jnp.sqrt(h))
        after = jax.vmap(at, (None, 0, 0))(t + h.astype(t.dtype), reached, angles)[1]
        after = jnp.where(jnp.isfinite(after), after, before)
        sizes = (jnp.maximum(before, after) ** 2).sum(0)
        change = jnp.sqrt((((after - before) ** 2).sum(0) * reciprocal(sizes)).max())
        scale = abs(space.minus(points, points[:1])).max(0) + jnp.sqrt(h * sizes / len(points))

        def fastest_rate(point: Array, angles: Unwrapped, direction: Array) -> Float[Array, ""]:
            """By the power method, in units of the particles' spread. It forms no Jacobian."""
            origin = jnp.zeros(n, problem.dtype)
            (v, noise), linear = jax.linearize(
                lambda x: at(t, space.plus(point, x), angles), origin
            )
            power = lax.fori_loop(0, 4, lambda _, x: h * linear(x)[0], direction * scale)
            rate = (abs(power) * reciprocal(scale)).max() ** 0.25 * reciprocal(h)
            # A random turn within a step changes the direction of the rest of that step.
            turning = space.turn_rate(point, v) + 10 * space.turn_rate(point, noise) ** 2
            return jnp.fmax(rate, turning)

        return jax.vmap(fastest_rate)(reached, angles, signs).max(), change, (sizes > 0).any()


def _carried(J: Float[Array, "n n"], Q: Noise, duration: Float[Array, ""]) -> Noise:
    """The integral of `exp(J s) Q exp(J s)'` over a short duration, by Gaussian quadrature."""
    identity, dtype = jnp.eye(len(J), dtype=J.dtype), J.dtype

    def exponential(s: Float[Array, ""]) -> Float[Array, "n n"]:
        return functools.reduce(
            lambda E, k: identity + matmul(J * (s / k), E), (4, 3, 2, 1), identity
        )

    each = jax.vmap(exponential)(duration * ((_NODES + 1) / 2).astype(dtype))
    weights = duration * (_NODE_WEIGHTS / 2).astype(dtype)[:, None, None]
    return for_each(lambda Q: (weights * jax.vmap(sandwich, (0, None))(each, Q)).sum(0), Q)
