"""The Kalman filter on a state whose mean has more components than its covariance."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt._filter.kalman_filter import GaussianFilter
from cfilt._gaussian import kalman
from cfilt._gaussian.manifold import Manifold, with_angles
from cfilt._gaussian.smoother import MBFAdjoint, mbf_predict, mbf_smooth, mbf_update, rts_step
from cfilt._gaussian.sqrt import SqrtCov
from cfilt._gaussian.state import GaussianState, Transition
from oracles import dense
from support.problems import assert_close, assert_same

A, Q, P0 = np.array([[1, 1.0], [0, 1]]), np.diag([0.01, 0.02]), np.diag([0.1, 0.2])
H, R, START = np.array([[1.0, 0]]), np.array([[0.05]]), np.array([2.5, 1.0])
HEADINGS = np.array([3.6, 4.4, 5.7, 6.5, 7.6])  # they pass both pi and 2 pi


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class HeadingAndRate(Manifold):
    """A point is (cos, sin, rate), and a tangent vector is (heading, rate)."""

    def plus(self, x, delta):
        turned = (x[0] + 1j * x[1]) * jnp.exp(1j * delta[0])
        return jnp.stack([turned.real, turned.imag, x[2] + delta[1]])

    def minus(self, x, origin):
        turn = jnp.angle((x[0] + 1j * x[1]) * (origin[0] - 1j * origin[1]))
        return jnp.stack([turn, x[2] - origin[2]])

    def coordinates(self, x, origin):
        """Only the heading is centered, so the linear dynamics of the rate hold as they are."""
        return self.minus(x, origin).at[1].set(x[2])


def point(heading, rate):
    return jnp.stack([jnp.cos(heading), jnp.sin(heading), rate], axis=-1)


def error_state_step(state, heading):
    transition = Transition(jnp.asarray(A), jnp.zeros(2), jnp.asarray(Q))
    prior = kalman.predict(state, transition)
    y = state.manifold.minus(point(heading, 0.0), prior.mean)[:1]
    measurement = kalman.LinearMeasurement(jnp.asarray(H), jnp.asarray(R), y, jnp.ones(1, bool))
    result = kalman.update(prior, measurement, kalman.innovation_of(prior, measurement))
    return result.posterior, (state, transition, result)


def step_back(carry, entry):
    (later, adjoint), (filtered, transition, result) = carry, entry
    adjoint = mbf_predict(mbf_update(adjoint, result.smoother_terms), transition)
    by_rts = rts_step(filtered, transition, jnp.diag(later.cov)).apply(later)
    return (by_rts, adjoint), (by_rts, mbf_smooth(filtered, adjoint)[0])


@pytest.mark.dense
@pytest.mark.parametrize("sqrt_form", [False, True])
def test_a_filter_on_the_circle_equals_that_of_the_unwrapped_heading(sqrt_form):
    sqrt = SqrtCov.of(jnp.asarray(P0)) if sqrt_form else None
    start = GaussianState(point(*START), jnp.asarray(P0), sqrt, manifold=HeadingAndRate())
    last, steps = jax.lax.scan(error_state_step, start, HEADINGS)
    end = last.moments, MBFAdjoint.zeros_like(last.cov)
    smoothers = jax.lax.scan(step_back, end, steps, reverse=True)[1]

    data = {"y": dense.Samples(np.arange(1.0, 6), HEADINGS[:, None])}
    problem = dense.Problem(dense.Map(A, Q), {"y": dense.Discrete(H, R)}, START, P0, data, 0.0)
    filtered, smoothed = dense.filter(problem), dense.smooth(problem, np.arange(5.0))
    updates = steps[2]
    assert_close(updates.log_density.sum(), filtered.log_likelihood)
    for found, expected in [(updates.posterior, filtered), *((s, smoothed) for s in smoothers)]:
        assert_close(found.mean, point(*expected.mean.T))
        assert_close(found.cov, expected.cov)


class FilterOnTheCircle(GaussianFilter):
    def initial_state(self):
        state = super().initial_state()
        start = state.gaussian._replace(mean=point(*state.gaussian.mean), manifold=HeadingAndRate())
        return state._replace(gaussian=start)


def on_the_circle(kind):
    class OnTheCircle(kind):
        def _estimator(self, problem):
            return FilterOnTheCircle(**vars(super()._estimator(problem)))

    return OnTheCircle


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cfilt.Extended, {"iterations": 3}),
        pytest.param(cfilt.Unscented, {}, marks=pytest.mark.slow),
    ],
)
def test_a_gated_nonlinear_sensor_on_the_circle_equals_one_of_the_heading(kind, options):
    values = np.array(point(HEADINGS, 0 * HEADINGS)[:, :2])
    values[2, 0] = 30

    def smooth(h, method):
        sensor = cfilt.DiscreteSensor(
            cfilt.Nonlinear(h), [0.02, 0.1] * np.eye(2), gate=cfilt.Gate(1e-6)
        )
        model = cfilt.Model(cfilt.LinearMap(A, Q), {"y": sensor}, cfilt.Gaussian(START, P0), t0=0)
        return cfilt.smooth(model, {"y": cfilt.Series(np.arange(1, 6), values)}, method=method)

    found = smooth(lambda t, x: x[:2], on_the_circle(kind)(**options))
    expected = smooth(lambda t, x: point(*x)[:2], kind(**options))
    assert_same(found, dataclasses.replace(expected, mean=point(*expected.mean.T)))
    assert np.argwhere(found.innovations["y"].rejected).tolist() == [[2, 0]]


def test_only_the_differences_of_angles_wrap():
    space, x, origin = with_angles([0], 2), jnp.array([3.0, 3.0]), jnp.array([-3.0, -3.0])
    assert_close(space.minus(x, origin), [6 - 2 * np.pi, 6])
    assert_close(space.plus(x, x), [6, 6])
    assert_close(space.unwrap_about(origin, x), [3 - 2 * np.pi, 3])
