"""The square-root form on large states: Cholesky in place of QR, and spare columns for clones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from cfilt._gaussian import kalman
from cfilt._gaussian.sqrt import SqrtCov, _cholesky_and_solve, spare_columns
from cfilt._gaussian.state import GaussianState, Transition
from oracles import dense
from oracles.dense import Discrete, Map, Memory, Problem
from support.problems import assert_close, covariance, random_samples, run, with_dynamics

pytestmark = pytest.mark.slow

FACTORED = cfilt.Kalman("factored")
STATES, SAMPLES, LAG = 16, 30, 14


def dense_model(kind):
    """The plain kind takes Cholesky, the sharp one QR, and the wide one both in turn."""
    rng = np.random.default_rng(0)
    A = 0.95 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0]
    Q, P, R = covariance(rng, STATES), covariance(rng, STATES), covariance(rng, 3)
    P, R = P * (1e6 if kind == "wide" else 1), R * (1e-6 if kind == "sharp" else 1)
    samples = random_samples(rng, SAMPLES, 3)._replace(times=np.arange(1.0, SAMPLES + 1))
    sensors = {"y": Discrete(rng.normal(size=(3, STATES)) / 4, R)}
    return Problem(Map(A, Q), sensors, np.zeros(STATES), P, {"y": samples}, 0.0)


def long_memory(kind):
    """One state and 15 clones. The spare columns run out every fifth epoch."""
    rng, one = np.random.default_rng(0), np.ones((1, 1))
    samples = random_samples(rng, SAMPLES, 1)._replace(times=np.arange(1.0, SAMPLES + 1))
    P, R = one * (1e6 if kind == "wide" else 1), one * (1e-6 if kind == "sharp" else 1)
    memory = {"y": (Memory(-0.5 * one, lag=LAG, start=LAG, capacity=LAG + 1),)}
    problem = Problem(Map(0.9 * one, one), {"y": Discrete(one, R)}, one[0], P, {"y": samples}, 0.0)
    return problem._replace(memory=memory)


def scaled(problem, scales):
    A, Q = problem.dynamics[:2]
    H, R = problem.sensors["y"][:2]
    sensors = {"y": Discrete(scales[2] * H, scales[3] * R)}
    problem = problem._replace(sensors=sensors, cov=scales[4] * problem.cov)
    return with_dynamics(problem, A=scales[0] * A, Q=scales[1] * Q)


def assert_within(found, expected, tolerance):
    """In standard deviations and their products."""
    deviations = np.sqrt(np.diagonal(expected.cov, axis1=1, axis2=2))
    assert abs((found.mean - expected.mean) / deviations).max() < tolerance
    products = deviations[:, :, None] * deviations[:, None]
    assert abs((found.cov - expected.cov) / products).max() < tolerance
    assert_close(found.log_likelihood, expected.log_likelihood, tolerance)


KINDS = ("plain", "sharp", "wide")


def test_only_a_state_of_mostly_clones_has_spare_columns():
    assert spare_columns(LAG + 2, 2) == 8
    assert spare_columns(STATES, STATES + 3) == spare_columns(8, 1) == 0


@pytest.mark.dense
@pytest.mark.parametrize("make", [dense_model, long_memory])
@pytest.mark.parametrize(
    ("function", "x64", "tolerance"),
    [("filter", False, 2e-3), ("smooth", False, 2e-3), ("smooth", True, 1e-7)],
)
def test_it_agrees_with_the_dense_gaussian(make, function, x64, tolerance):
    for kind in KINDS:
        with jax.enable_x64(x64):
            found = jax.device_get(run(function, make(kind), method=FACTORED))
        assert found.status.ok
        np.testing.assert_array_equal(found.cov, found.cov.swapaxes(1, 2))
        assert_within(found, getattr(dense, function)(make(kind)), tolerance)


@pytest.mark.dense
@pytest.mark.parametrize("make", [dense_model, long_memory])
def test_gradients_under_vmap_in_float32(make, float32):
    """The members of the batch take different branches."""
    starts = np.array([[1, 1, 1, 1, 1], [1, 1, 1, 1e-6, 1], [1, 1, 1, 1, 1e6]])

    def score(logs):
        return run("log_likelihood", scaled(make("plain"), jnp.exp(logs)))

    gradients = jax.jit(jax.vmap(jax.grad(score)))(np.log(starts))
    for start, gradient in zip(starts, gradients, strict=True):
        above, below = (
            [dense.log_likelihood(scaled(make("plain"), start * np.exp(h))) for h in steps]
            for steps in (1e-4 * np.eye(5), -1e-4 * np.eye(5))
        )
        assert_close(gradient, np.subtract(above, below) / 2e-4, 1e-3)


@jax.jit
def settle(A, Q, H, R, factor):
    """The last two states of a time-invariant filter, whose prior has this `factor`."""
    zeros, transition = jnp.zeros(len(A)), Transition(A, jnp.zeros(len(A)), Q)
    measurement = kalman.LinearMeasurement(H, R, jnp.zeros(len(H)), jnp.ones(len(H), bool))

    def step(state, _):
        prior = kalman.predict(state, transition)
        innovation = kalman.innovation_of(prior, measurement)
        state = kalman.update(prior, measurement, innovation).posterior
        return state, state.sqrt.factor

    cov = factor @ factor.T
    start = GaussianState(zeros, cov, SqrtCov.of(cov)._replace(factor=factor))
    return jax.lax.scan(step, start, length=200)[1][-2:]


@pytest.mark.parametrize("kind", ["plain", "sharp"])
def test_the_factor_of_a_time_invariant_filter_converges(kind, float32):
    problem = dense_model(kind)
    before, last = settle(*problem.dynamics[:2], *problem.sensors["y"][:2], np.eye(STATES))
    assert_close(before, last, 1e-3)


def test_a_chain_of_dependences_keeps_its_digits_in_float32(float32):
    """No pivot of this factor is small, but its square is singular in float32."""
    factor, zeros = np.eye(STATES) - 2 * np.eye(STATES, k=-1), np.zeros((STATES, STATES))
    for last in settle(np.eye(STATES), zeros, zeros[:3], np.eye(3), 0.3 * factor):
        assert_close(np.linalg.solve(0.3 * factor, last), np.eye(STATES), 1e-2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("size", [19, 33], ids=["in a loop", "by LAPACK"])
def test_cholesky_reads_the_upper_triangle_and_fails_with_nan(size, dtype, tolerance):
    rng, factor = np.random.default_rng(0), jax.jit(_cholesky_and_solve)
    root, right = rng.normal(size=(size, 3 * size)) / size**0.5, rng.normal(size=(size, 5))
    S = root @ root.T
    lower, solved = factor(np.triu(S).astype(dtype), right.astype(dtype))
    np.testing.assert_allclose(lower, np.linalg.cholesky(S), atol=tolerance)
    np.testing.assert_allclose(np.linalg.cholesky(S) @ solved, right, atol=tolerance)
    S[-1, -1] = 0
    assert np.isnan(factor(S.astype(dtype), right.astype(dtype))[1][-1]).all()
