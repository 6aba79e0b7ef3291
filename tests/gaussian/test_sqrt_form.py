"""The square-root form: the same answers, and twice the digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from oracles import dense
from oracles.dense import Discrete, Map, Problem, Samples
from support.problems import (
    FUNCTIONS,
    assert_close,
    assert_exact,
    covariance,
    everything,
    plane,
    remembering,
    run,
    scalar,
    two_channels,
    with_dynamics,
    with_sensor,
)

pytestmark = pytest.mark.slow

FACTORED, COVARIANCE = cfilt.Kalman("factored"), cfilt.Kalman("covariance")


def singular(problem):
    rng = np.random.default_rng(1)
    problem = with_sensor(problem, "fix", R=covariance(rng, 3, rank=2))
    problem = with_sensor(problem, "range", R=np.zeros((1, 1)))
    problem = with_dynamics(problem, Q=covariance(rng, 2, rank=1))
    return problem._replace(cov=covariance(rng, 3, rank=1))


@pytest.mark.dense
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [lambda problem: problem, singular], ids=["plain", "singular"])
def test_it_smooths_exactly(change, seed):
    assert_exact("smooth", change(everything(seed)), method=FACTORED)


@pytest.mark.dense
@pytest.mark.parametrize("function", FUNCTIONS)
def test_it_remembers_exactly(function):
    assert_exact(function, remembering(0), method=FACTORED)


@pytest.mark.dense
def test_a_noiseless_measurement_of_what_is_known_adds_nothing():
    once, twice = (scalar([1, 1, 1], [2, y, np.nan], R=0.0, cov=0.3) for y in (np.nan, 2))
    assert_close(run("filter", twice, method=FACTORED).log_likelihood, dense.log_likelihood(once))
    with pytest.raises(RuntimeError, match=r"sample 1 .* impossible"):
        run("filter", scalar([1, 1, 1], [2, 3, np.nan], R=0.0), method=FACTORED)


def test_auto_is_the_sqrt_form_only_in_float32():
    def program(form):
        problem, method = scalar([0, 1], [1, 2]), cfilt.Kalman(form)
        return str(jax.make_jaxpr(lambda: run("log_likelihood", problem, method=method))())

    assert "cfilt_deferred_derivative" not in program("auto")
    with jax.enable_x64(False):
        assert "cfilt_deferred_derivative" in program("auto")
        assert "cfilt_deferred_derivative" not in program("covariance")


@pytest.mark.dense
def test_gradients_where_the_rank_changes():
    """At zero noise a factor has no derivative, and the likelihood has a one-sided one."""

    def problem(scales):
        P, Q, R = (scales[k] * np.array([[1.0, 0.7], [0.7, 0.49]]) for k in range(3))
        base = with_dynamics(two_channels(0), Q=Q + np.diag([0, 0.3]))._replace(cov=P)
        return with_sensor(base, "fix", R=R + np.diag([0, 0.5]))

    gradient = jax.jit(jax.grad(lambda s: run("log_likelihood", problem(s), method=FACTORED)))
    for start in np.zeros(3), np.ones(3):
        for derivative, step in zip(gradient(start), 1e-7 * np.eye(3), strict=True):
            values = [dense.log_likelihood(problem(start + k * step)) for k in range(3)]
            np.testing.assert_allclose(
                derivative, np.dot([-3, 4, -1], values) / 2e-7, rtol=1e-5, atol=1e-6
            )


def test_the_smoother_has_the_second_derivative_of_the_covariance_form():
    def curvature(method):
        def score(scale):
            problem = with_dynamics(two_channels(0), F=scale * two_channels(0).dynamics.F)
            found = run("smooth", problem, method=method)
            return found.mean.sum() + found.cov.sum() + found.log_likelihood

        return jax.jit(jax.jacfwd(jax.jacfwd(score)))(1.0)

    assert_close(curvature(FACTORED), curvature(COVARIANCE), 1e-8)


def nearly_parallel(noise, delta=1677 * 2.0**-23):
    """Bierman's test: in float32 `1 + delta^2` is 1."""
    H, values = np.array([[1, 1], [1, 1 + delta]]), np.array([[1, 1 + delta], [1, 1 - delta]])
    sensors = {"y": Discrete(H, noise * delta**2 * np.eye(2))}
    data = {"y": Samples(np.arange(2.0), values)}
    return Problem(Map(np.eye(2), np.zeros((2, 2))), sensors, np.zeros(2), np.eye(2), data, 0.0)


@pytest.mark.dense
def test_nearly_parallel_sensors_in_float32(float32):
    expected, found = dense.smooth(nearly_parallel(1.0)), run("smooth", nearly_parallel(1.0))
    assert found.mean.dtype == np.float32
    for ours, theirs in zip(
        (found.mean, found.cov, found.log_likelihood), expected[1:], strict=True
    ):
        assert_close(ours, theirs, 3e-3)
    assert not run("smooth", nearly_parallel(1.0), method=COVARIANCE, throw=False).status.ok

    derivative = jax.grad(lambda noise: run("log_likelihood", nearly_parallel(noise)))(1.0)
    above, below = (dense.log_likelihood(nearly_parallel(1 + h)) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(derivative, (above - below) / 2e-4, rtol=3e-3)


@pytest.mark.dense
def test_scales_that_differ_by_1e8_in_float32(float32):
    units = np.array([1e4, 1e-4])
    F, Q, P = np.array([[-0.1, 1], [-1, -0.3]]), np.array([[1, 0.5], [0.5, 2]]), np.eye(2)
    times, values = np.arange(30) / 3, np.sin(np.arange(30))

    def problem(gain, units):
        square = np.outer(units, units)
        base = plane(F, Q, P * square, times, values, H=np.ones((1, 2)) / units)
        return with_dynamics(base, F=gain * F * np.outer(units, 1 / units), Q=Q * square)

    def score(gain):
        found = run("smooth", problem(gain, units))
        return found.log_likelihood, found

    derivative, found = jax.jacfwd(score, has_aux=True)(1.0)
    expected = dense.smooth(problem(1.0, np.ones(2)))
    assert_close(np.asarray(found.mean) / units, expected.mean, 1e-5)
    assert_close(np.asarray(found.cov) / np.outer(units, units), expected.cov, 1e-5)
    above, below = (dense.log_likelihood(problem(1 + h, np.ones(2))) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(derivative, (above - below) / 2e-5, rtol=1e-4)


def test_a_million_steps_in_float32(optimized):
    values = np.random.default_rng(0).normal(size=10**6).astype(np.float32)

    def solve():
        def score(q):
            dynamics = cfilt.LinearMap(
                [[0.96875, 1], [0, 0.5]], q * jnp.diag(jnp.array([0, 0.125]))
            )
            sensors = {"y": cfilt.DiscreteSensor([[1, 0]], 1)}
            model = cfilt.Model(dynamics, sensors, cfilt.Gaussian([0, 0], 1e4))
            found = cfilt.filter(model, data, throw=False)
            return found.log_likelihood, found

        data = {"y": cfilt.Series(np.arange(10**6), values)}
        return jax.device_get(jax.jit(jax.jacfwd(score, has_aux=True))(1.0))

    exact_derivative, exact = solve()
    with jax.enable_x64(False):
        derivative, found = solve()
    assert (found.mean.dtype, exact.mean.dtype) == (np.float32, np.float64)
    assert_close(found.mean, exact.mean, 1e-5)
    assert np.linalg.eigvalsh(found.cov.astype(float)).min() > 0
    np.testing.assert_allclose(found.log_likelihood, exact.log_likelihood, rtol=1e-6)
    np.testing.assert_allclose(derivative, exact_derivative, rtol=1e-5)


def test_an_unknown_form_is_named():
    with pytest.raises(ValueError, match="form must be"):
        cfilt.Kalman("root")


@pytest.mark.dense
def test_the_gradient_in_the_dynamics_under_a_wide_prior_in_float32(float32):
    def problem(decay):
        F = -decay * np.array([[1.0, 0], [0, 2]]) + np.eye(2, k=1)
        base = plane(
            0, np.diag([0.01, 0.001]), 1e7 * np.eye(2), np.arange(30) / 3, np.sin(range(30))
        )
        return with_dynamics(base, F=F)

    above, below = (dense.log_likelihood(problem(0.1 + h)) for h in (1e-5, -1e-5))
    derivative = jax.grad(lambda decay: run("log_likelihood", problem(decay)))(0.1)
    np.testing.assert_allclose(derivative, (above - below) / 2e-5, rtol=2e-3)
