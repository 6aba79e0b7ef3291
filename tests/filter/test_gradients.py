"""Derivatives by value, against finite differences of the dense Gaussian.

Every array of a problem is varied in turn: the model, values, timestamps, windows, inputs and `at`.
"""

import functools

import jax
import numpy as np
import pytest

import cfilt
from oracles import dense
from oracles.dense import Samples
from support.problems import (
    assert_close,
    everything,
    plane,
    run,
    scalar,
    stepped,
    two_channels,
    varying,
    with_dynamics,
    with_samples,
    with_sensor,
)

slow = pytest.mark.slow
DIFFRAX = cfilt.Kalman(integrator=cfilt.Integrator(rtol=1e-11, atol=1e-12))
AT = np.array([4.6, 0.2, 2.1])


def summary(estimate):
    """One number that depends on every entry of an estimate, each with its own weight."""
    total = estimate.log_likelihood
    for part in (estimate.mean, estimate.cov):
        total = total + (part * np.cos(np.arange(part.size)).reshape(part.shape)).sum()
    return total


def score(function, method, point):
    problem, at = point
    if function == "log_likelihood":
        return run(function, problem, method=method)
    return summary(run(function, problem, at=at, method=method))


def dense_score(function, point):
    problem, at = point
    if function == "log_likelihood":
        return dense.log_likelihood(problem)
    return summary(getattr(dense, function)(problem, at))


@functools.cache
def derivative(mode, function, method=None):
    """A function of a point and a direction, compiled once for all the tests that share it."""
    scored = functools.partial(score, function, method)
    if mode == "forward":
        return jax.jit(lambda point, direction: jax.jvp(scored, (point,), (direction,))[1])
    gradient = jax.jit(jax.grad(scored))
    return lambda point, direction: dot(gradient(point), direction)


def dot(left, right):
    return sum(np.vdot(*pair) for pair in zip(*map(jax.tree.leaves, (left, right)), strict=True))


def difference(function, point, direction, h=2e-5):
    """A central difference of fourth order."""

    def moved(k):
        return function(jax.tree.map(lambda x, d: x + k * h * d, point, direction))

    return (8 * (moved(1) - moved(-1)) - (moved(2) - moved(-2))) / (12 * h)


def directions(point):
    """For each array its name, and a random direction that moves it alone."""
    rng = np.random.default_rng(0)
    leaves, structure = jax.tree.flatten_with_path(point)
    for k, (path, leaf) in enumerate(leaves):
        change = rng.normal(size=np.shape(leaf))
        if change.ndim == 2 and np.array_equal(leaf, leaf.T):
            change = change + change.T
        parts = [np.zeros(np.shape(other)) for _, other in leaves]
        parts[k] = change
        yield jax.tree_util.keystr(path), jax.tree.unflatten(structure, parts)


def assert_derivatives(mode, function, point, method=None, fixed=(), h=2e-5):
    """`fixed` names the arrays in which the score has a kink."""
    for name, direction in directions(point):
        if not name.endswith(fixed):
            expected = difference(functools.partial(dense_score, function), point, direction, h)
            actual = derivative(mode, function, method)(point, direction)
            np.testing.assert_allclose(actual, expected, 1e-7, 1e-7, err_msg=name)


def driven(seed):
    """`two_channels` with every kind of array that a problem can hold."""
    rng, problem = np.random.default_rng(seed), two_channels(seed)
    L, B, offset = rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), rng.normal(size=2)
    problem = with_samples(with_dynamics(problem, L=L, B=B, offset=offset), "flow", window=0.45)
    return problem._replace(inputs=Samples(np.array([-1, 1.1, 2.7]), rng.normal(size=3)))


combinations = pytest.mark.parametrize(
    ("mode", "function"),
    [
        ("reverse", "log_likelihood"),
        ("forward", "log_likelihood"),
        pytest.param("reverse", "smooth", marks=slow),
        pytest.param("reverse", "filter", marks=slow),
        pytest.param("forward", "filter", marks=slow),
        pytest.param("forward", "smooth", marks=slow),
    ],
)


@pytest.mark.dense
@combinations
def test_every_array(mode, function):
    assert_derivatives(mode, function, (driven(0), AT))


@pytest.mark.dense
@combinations
def test_intervals_of_zero(mode, function):
    problem = driven(1)
    times = np.array([0.0, *problem.data["flow"].times[[2, 2, 4]]])
    point = with_samples(problem, "fix", times=times), AT
    assert_derivatives(mode, function, point, fixed=("times", "t0"))


@pytest.mark.dense
@combinations
def test_long_intervals(mode, function):
    problem = with_dynamics(driven(2), F=np.array([[-1.0, 2], [-2, -1.5]]))
    problem = with_samples(problem, "fix", times=np.array([1.0, 30, 1e3, 1e6]))
    # A difference in a timestamp of 1e6 would be mostly rounding.
    assert_derivatives(mode, function, (problem, AT), fixed=("['fix'].times",))


@pytest.mark.dense
@combinations
def test_no_drift_and_repeated_eigenvalues(mode, function):
    problem = with_dynamics(driven(3), F=np.zeros((2, 2)), Q=np.eye(2), L=np.eye(2))
    problem = with_sensor(problem, "fix", H=np.eye(2), R=np.eye(2))._replace(cov=np.eye(2))
    assert_derivatives(mode, function, (problem, AT))


@pytest.mark.dense
@combinations
def test_singular_covariances(mode, function):
    problem = with_dynamics(driven(4), Q=np.diag([1.0, 0]))._replace(cov=np.zeros((2, 2)))
    problem = with_sensor(problem, "fix", R=np.ones((2, 2)))
    # Here the oracle's own rounding would swamp a shorter difference.
    assert_derivatives(mode, function, (problem, AT), fixed=(".Q", ".cov", "['fix'].R"), h=2e-4)


def test_a_missing_value_has_a_gradient_of_zero():
    missing = np.array([[1, 0], [0, 0], [1, 1], [0, 1]], bool)
    point = with_samples(driven(0), "fix", values=np.where(missing, np.nan, 1.0)), AT
    still = jax.tree.map(np.zeros_like, point)
    direction = with_samples(still[0], "fix", values=1.0 * missing), still[1]
    assert derivative("reverse", "log_likelihood")(point, direction) == 0


def test_a_timestamp_at_t0_has_its_one_sided_derivative():
    """For the walk, ll = -(log(2 + t) + 1 / (2 + t)) / 2 + a constant."""

    def log_likelihood(times):
        return run("log_likelihood", with_samples(scalar([0], [1]), "y", times=times))

    assert_close(jax.jit(jax.grad(log_likelihood))(np.zeros(1)), [-1 / 8])


@pytest.mark.dense
@slow
def test_many_sensors():
    assert_derivatives("reverse", "log_likelihood", (everything(0), None))


@pytest.mark.dense
@slow
@pytest.mark.parametrize("mode", ["reverse", "forward"])
def test_a_map(mode):
    problem = stepped(0)

    def rebuilt(arrays):
        dynamics, sensors, cov, u = arrays
        moved = problem._replace(sensors=sensors, cov=cov, inputs=problem.inputs._replace(values=u))
        return moved._replace(dynamics=dense.Map(*dynamics, step=problem.dynamics.step))

    arrays = problem.dynamics[:5], problem.sensors, problem.cov, problem.inputs.values
    transform = jax.grad if mode == "reverse" else jax.jacfwd
    gradient = jax.jit(transform(lambda a: summary(run("smooth", rebuilt(a)))))(arrays)
    for _, direction in directions(arrays):
        expected = difference(lambda a: summary(dense.smooth(rebuilt(a))), arrays, direction)
        assert_close(dot(gradient, direction), expected, 1e-7)


@pytest.mark.dense
@slow
@pytest.mark.parametrize(
    ("mode", "function"), [("reverse", "log_likelihood"), ("forward", "smooth")]
)
def test_through_diffrax(mode, function):
    assert_derivatives(mode, function, (driven(0), AT), DIFFRAX)
    tied = with_samples(driven(1), "fix", times=np.array([0.0, 1.5, 1.5, 3]))
    assert_derivatives(mode, function, (tied, AT), DIFFRAX, fixed=("times", "t0"))


@pytest.mark.dense
@slow
def test_parameters_of_a_function_of_time():
    """Along all the arrays at once, since the oracle integrates slowly."""
    point = varying(0), None
    direction = jax.tree.map(lambda *parts: sum(parts), *(own for _, own in directions(point)))
    expected = difference(functools.partial(dense_score, "log_likelihood"), point, direction)
    actual = derivative("reverse", "log_likelihood", DIFFRAX)(point, direction)
    np.testing.assert_allclose(actual, expected, 1e-7, 1e-7)


@pytest.mark.dense
@slow
def test_a_mean_that_rests_at_an_equilibrium():
    """The solver's step control sees no change in the mean, but its derivative does change."""
    problem = plane([[-3, 8], [-8, -3]], np.zeros((2, 2)), np.zeros((2, 2)), [1.0], [1.0])
    point = problem, None
    assert_derivatives("forward", "log_likelihood", point, DIFFRAX, fixed=(".Q", ".cov"))


@slow
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_through_kalman_bucy(transform):
    method = cfilt.KalmanBucy(integrator=DIFFRAX.integrator)
    function = jax.jit(functools.partial(score, "smooth", method))
    point = two_channels(0), AT
    gradient = jax.jit(transform(function))(point)
    for _, direction in directions(point):
        assert_close(dot(gradient, direction), difference(function, point, direction), 1e-5)


@pytest.mark.dense
@slow
def test_the_hessian():
    def problem(p):
        return scalar([0, 1, 40], [1, 2, 0], F=p[0], Q=p[1], R=p[2])

    def first_derivative(p, direction):
        return difference(lambda q: dense.log_likelihood(problem(q)), p, direction, 1e-3)

    p, axes = np.array([-0.7, 1.2, 0.8]), np.eye(3)
    expected = [
        [difference(functools.partial(first_derivative, direction=a), p, b, 1e-3) for a in axes]
        for b in axes
    ]
    hessian = jax.jit(jax.hessian(lambda p: run("log_likelihood", problem(p))))(p)
    assert_close(hessian, expected, 1e-7)
