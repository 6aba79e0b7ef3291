"""The propagation of the extended (EKF) and unscented (UKF) Kalman filters.

The drift is linearized about the Gaussian as that moves, by the method's own rule. The result is
an affine transition, which the linear filter and smoother use unchanged. See Särkkä and Solin,
"Applied Stochastic Differential Equations", chapter 10. Nonlinear discrete sensors are linearized
in `measurement.py`.
"""

import copy
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._base.control_flow import cond_if_any, has_derivative
from cfilt._base.linalg import matvec, pad_to
from cfilt._base.status import LAST_WARNING, TURNED_TOO_FAR, failure_if, no_failure
from cfilt._filter.problem import Problem
from cfilt._filter.propagation import (
    AugmentingPropagator,
    Propagation,
    Propagator,
    TimeInterval,
    VaryingMap,
    forced_drift_at,
    inputs_at,
    time_intervals,
)
from cfilt._gaussian.linearize import Affine
from cfilt._gaussian.manifold import Point, Tangent, with_angles
from cfilt._gaussian.moment_odes import Pieces, Unwrapped, empty_transition, solve_linearized
from cfilt._gaussian.product import Product
from cfilt._gaussian.state import Moments, Transition, leading, predict_moments, with_charts
from cfilt._model.augment import Extras
from cfilt._model.coerce import is_placeholder
from cfilt._timeline.events import EventKind, EventSource


class AugmentedDrift:
    """The rate of `x` and of the integrals within one interval, with its noise intensity.

    For a map, it gives their next value. A signal's angles are averaged along a continuous path.
    Nothing but the integral is kept of that path at an epoch, so it resumes on the branch of its
    mean over the window so far. On a manifold, the rate and the noise are in the body frame.
    """

    def __init__(self, problem: Problem, interval: TimeInterval, start: Point):
        self.problem, self.interval, self.manifold = problem, interval, problem.manifold
        self.start, self.size = self.manifold.plain(start), problem.layout.n_dynamic
        self.spaces, means = {}, {}
        outputs = [] if problem.clock.step is None else list(problem.model.angles)
        for name, (age, _, _) in interval.windows.items():
            sensor, place = problem.sensor(name), self._integral_of(name)
            outputs += [place.start + row for row in sensor.angles]
            self.spaces[name] = with_angles(sensor.angles, sensor.size)
            means[name] = jnp.where(age > 0, self.start[place] / jnp.where(age > 0, age, 1), 0)
        self.start_angles = self.angles_at(interval.start, start[: problem.point_size], means)
        self.output_space = with_angles(outputs, problem.layout.n_dynamic)

    def with_inputs(self, u: Float[Array, " inputs"]) -> "AugmentedDrift":
        other = copy.copy(self)
        other.interval = self.interval._replace(inputs=u)
        return other

    def __call__(
        self, t: Float[Array, ""], x: Point, angles: Unwrapped
    ) -> tuple[Float[Array, " dynamic"], Float[Array, "dynamic dynamic"]]:
        problem, size, held = self.problem, self.size, self.interval.inputs
        F, B, Q = forced_drift_at(problem, self.interval, t)
        value = matvec(F, self.manifold.plain(x)) + B[:, 0]
        if problem.nonlinear.dynamics is not None:
            f, noise = problem.nonlinear.dynamics(t, x, inputs_at(problem, held, t))
            Q = Q if noise is None else Q + pad_to(noise, size, size)
            if is_placeholder(problem.dynamics.F.value) and not problem.layout.integrals:
                value = f  # XLA would multiply by all those zeros
            elif problem.clock.step is None:
                value += pad_to(f, size)
            else:
                value = self.manifold.body.plus(pad_to(f, len(x)), value)
        for sensor in problem.nonlinear_signals:
            signal = self._signal(sensor.name, t, x)
            place = self._integral_of(sensor.name)
            if sensor.angles:
                signal = self.spaces[sensor.name].unwrap_about(angles[sensor.name], signal)
            value += jnp.pad(signal, (place.start, size - place.stop))
        return value, Q

    def linearize(self, t: Float[Array, ""], around: Moments, angles: Unwrapped) -> Affine:
        """On a manifold, the value is the mean's drift, and the rest is of the error about it."""
        problem, manifold, mean = self.problem, self.manifold, around.mean
        if isinstance(manifold, Product) and problem.method._uses_sigma_points:
            fit = self._fit_error_rate(manifold, t, around, angles)
        else:
            fit = problem.linearize(lambda x: self(t, x, angles), around, self.output_space)
            if isinstance(manifold, Product):
                fit = fit._replace(jacobian=manifold.error_jacobian(mean, fit.value, fit.jacobian))
        return fit._replace(noise_cov=manifold.error_cov(mean, fit.noise_cov))

    def _fit_error_rate(
        self, manifold: Product, t: Float[Array, ""], around: Moments, angles: Unwrapped
    ) -> Affine:
        """Each sigma point moves along the manifold, and so does the mean."""
        mean, mean_v = around.mean, self(t, around.mean, angles)[0]

        def error_rate(coordinates: Tangent) -> tuple[Array, Array]:
            v, Q = self(t, manifold.point(coordinates, mean), angles)
            return manifold.error_rate(mean, mean_v, coordinates, v), Q

        local = around._replace(mean=manifold.plain(mean))
        fit = self.problem.method._linearize(error_rate, local, self.output_space)
        return fit._replace(value=manifold.mean_motion(mean, mean_v, fit.value))

    def linearize_map(self, t: Float[Array, ""], around: Moments) -> Affine:
        """Its value is the next mean, and the rest is of the errors about both means."""
        manifold, mean = self.manifold, around.mean
        if not isinstance(manifold, Product):
            return self.linearize(t, around, {})
        center = manifold.plus(self(t, mean, {})[0], jnp.zeros(self.size, mean.dtype))

        def next_coordinates(x: Point) -> tuple[Array, Array]:
            x, Q = self(t, x, {})
            return manifold.coordinates(x, center), Q

        fit = self.problem.linearize(next_coordinates, around)
        value = manifold.point(fit.value, center)
        return fit._replace(value=value, noise_cov=manifold.error_cov(value, fit.noise_cov))

    def angles_at(self, t: Float[Array, ""], x: Point, near: Unwrapped) -> Unwrapped:
        return {
            name: self._only_angles(name, space.unwrap_about(near[name], self._signal(name, t, x)))
            for name, space in self.spaces.items()
        }

    def angle_rates(self, t: Float[Array, ""], x: Point, velocity: Point) -> Unwrapped:
        def rate(name: str) -> Float[Array, " m"]:
            signal = functools.partial(self._signal, name)
            return jax.jvp(signal, (t, x), (jnp.ones_like(t), velocity))[1]

        return {name: self._only_angles(name, rate(name)) for name in self.spaces}

    def branch_failure(self, added: Float[Array, " dynamic"], angles: Unwrapped) -> Int[Array, ""]:
        """Whether the next interval would resume on another branch than this one ends on.

        `added` holds what this interval adds to the integrals.
        """
        failure = no_failure()
        for name, (age, goes_on, used) in self.interval.windows.items():
            place, duration = self._integral_of(name), age + self.interval.length
            integral = jnp.where(age > 0, self.start[place], 0) + added[place]
            gap = self._only_angles(name, angles[name] - integral / duration)
            lost = goes_on & (duration > 0) & (used & (abs(gap) > math.pi)).any()
            failure = jnp.maximum(failure, failure_if(lost, TURNED_TOO_FAR))
        return failure

    def fit_failure(self, t: Float[Array, ""], end: Moments, angles: Unwrapped) -> Int[Array, ""]:
        """The solver's own fits cannot report, so the one at the interval's end stands for them."""
        fit, used = self.linearize(t, end, angles), jnp.ones(self.problem.layout.n_dynamic, bool)
        for name, window in self.interval.windows.items():
            used = used.at[self._integral_of(name)].set(window.used)
        return fit.failure(end, fit.noise_cov, used & (self.interval.length > 0))

    def _signal(self, name: str, t: Float[Array, ""], x: Point) -> Float[Array, " m"]:
        u = inputs_at(self.problem, self.interval.inputs, t)
        return self.problem.nonlinear.sensors[name](t, x, Extras(u, self.interval.args.get(name)))

    def _only_angles(self, name: str, signal: Float[Array, " m"]) -> Float[Array, " m"]:
        is_angle = np.isin(np.arange(len(signal)), self.problem.sensor(name).angles)
        return lax.stop_gradient(jnp.where(is_angle & jnp.isfinite(signal), signal, 0))

    def _integral_of(self, sensor: str) -> slice:
        return self.problem.layout.integrals[EventSource(EventKind.MEASUREMENT, sensor)].place


class NonlinearSDE(AugmentingPropagator[TimeInterval]):
    is_costly = True

    def __init__(self, problem: Problem):
        super().__init__(problem, time_intervals(problem))

    def propagate_dynamics(self, interval: TimeInterval, start: Moments | None) -> Propagation:
        assert start is not None
        problem, layout = self.problem, self.problem.layout
        if interval.windows or not any(s._origin.tied for s in problem.data.series.values()):
            return self._solve(interval, start)
        # Most intervals are empty where each row of a table is one of several simultaneous samples.
        none = empty_transition(layout.n_dynamic, layout.n_states, problem.dtype)
        none = with_charts(none, problem.manifold, None, start.mean)
        needed = (interval.length != 0) | has_derivative(interval.length)
        return cond_if_any(
            needed, lambda: self._solve(interval, start), Propagation(none, no_failure())
        )

    def _solve(self, interval: TimeInterval, start: Moments) -> Propagation:
        problem, n = self.problem, self.problem.layout.n_states
        drift, x = AugmentedDrift(problem, interval, start.mean), leading(start, n)
        pieces = interval.pieces or Pieces.whole(interval.start, interval.length, interval.inputs)
        transition, angles, failure = solve_linearized(
            problem.integrator, drift, x, drift.start_angles, pieces
        )
        if angles or problem.method._uses_sigma_points:
            end = lax.stop_gradient(predict_moments(x, transition._replace(keep=None)))
            unfit = drift.branch_failure(problem.manifold.plain(end.mean), angles)
            if problem.method._uses_sigma_points:
                t = interval.start + interval.length.astype(interval.start.dtype)
                unfit = jnp.maximum(unfit, drift.fit_failure(t, leading(end, n), angles))
            failure = jnp.where(failure > LAST_WARNING, failure, jnp.maximum(failure, unfit))
        return Propagation(transition, failure)


class NonlinearMap(VaryingMap):
    is_costly = True

    def one_step(
        self, t: Float[Array, ""], interval: TimeInterval, start: Moments | None, so_far: Transition
    ) -> Propagation:
        assert start is not None
        around = predict_moments(leading(start, self.problem.layout.n_states), so_far)
        fit = AugmentedDrift(self.problem, interval, start.mean).linearize_map(t, around)
        A, Q = fit.jacobian, fit.noise_cov + fit.linearization_error_cov
        manifold = self.problem.manifold
        b = manifold.plain(fit.value) - matvec(A, manifold.plain(around.mean))
        return Propagation(
            with_charts(Transition(A, b, Q), manifold, None, fit.value),
            fit.failure(around, Q, jnp.ones(len(A), bool)),
        )


def nonlinear_propagator(problem: Problem) -> Propagator:
    return NonlinearSDE(problem) if problem.clock.step is None else NonlinearMap(problem)
