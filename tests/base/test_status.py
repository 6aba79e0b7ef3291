"""A failure that only running shows is raised or carried as a status, never passed as a result."""

import jax
import numpy as np
import pytest

import cfilt
from support.problems import assert_close, run, scalar, with_dynamics, with_samples

FINE = scalar([0, 1, 4], [1, 2, 0])
FAILURES = {
    "impossible sample": scalar([0, 1, 1], [1, 2, 2.5], R=0),
    "overflow": scalar([0, 1, 1e4], [1, 2, 0], F=1),
}
failures = pytest.mark.parametrize("case", FAILURES)
WHILE_RUNNING = jax.errors.JaxRuntimeError

compiled_filter = jax.jit(lambda problem: run("filter", problem))
gradient = jax.jit(
    jax.value_and_grad(lambda problem, throw: run("log_likelihood", problem, throw=throw)),
    static_argnums=1,
)


def assert_all_nan(estimate):
    assert not estimate.status.ok
    for result in (estimate.mean, estimate.cov, estimate.log_likelihood):
        assert np.isnan(result).all()


def test_success():
    status = run("filter", FINE).status
    assert status.ok
    assert status.message == "ok"
    assert_close(compiled_filter(FINE).log_likelihood, -5.2376061858)


@failures
@pytest.mark.parametrize("function", ["filter", "smooth"])
def test_a_plain_call_raises_or_carries_the_same_message(function, case):
    with pytest.raises(RuntimeError) as raised:
        run(function, FAILURES[case])
    estimate = run(function, FAILURES[case], throw=False)
    assert_all_nan(estimate)
    assert estimate.status.message == str(raised.value)


def test_an_impossible_sample_is_named():
    with pytest.raises(RuntimeError, match="'y'"):
        run("filter", FAILURES["impossible sample"])


@failures
def test_the_likelihood_raises_only_on_request(case):
    assert np.isnan(run("log_likelihood", FAILURES[case]))
    with pytest.raises(RuntimeError):
        run("log_likelihood", FAILURES[case], throw=True)


@failures
def test_jit_raises_with_the_message(case):
    message = run("filter", FAILURES[case], throw=False).status.message
    with pytest.raises(WHILE_RUNNING) as raised:
        jax.block_until_ready(compiled_filter(FAILURES[case]))
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("problem", "pattern"),
    [
        (with_samples(FINE, "y", times=np.array([0.0, 4, 1])), "'y'.*order"),
        (with_samples(FINE, "y", values=np.array([0, np.inf, 1])), "'y'.*infinite"),
        (FINE._replace(t0=0.5), "'y'.*t0"),
        (with_dynamics(FINE, Q=-np.ones((1, 1))), "Q.*semidefinite"),
        (FINE._replace(cov=-np.ones((1, 1))), "cov.*semidefinite"),
    ],
)
def test_bad_input_that_jit_hides_raises_when_it_runs(problem, pattern):
    with pytest.raises(WHILE_RUNNING, match=pattern):
        jax.block_until_ready(compiled_filter(problem))


@pytest.mark.parametrize("problem", [*FAILURES.values(), scalar([0, 1, 4], [1, 2, 0], R=-0.1)])
def test_a_failed_likelihood_has_nan_gradients(problem):
    value, gradients = gradient(problem, False)
    assert np.isnan(value)
    for derivative in (
        gradients.dynamics.Q,
        gradients.sensors["y"].R,
        gradients.mean,
        gradients.data["y"].values,
    ):
        assert np.isnan(derivative).all()


def test_a_failure_is_raised_where_only_the_gradient_is_used():
    def score(R):
        return run("log_likelihood", scalar([1], [2], R=R), throw=True)

    derivative = jax.jit(jax.grad(score))
    assert_close(derivative(1.0), 1 / 18)
    with pytest.raises(WHILE_RUNNING, match="semidefinite"):
        jax.block_until_ready(derivative(-0.5))


@pytest.mark.parametrize(
    "kind", [cfilt.Kalman, pytest.param(cfilt.KalmanBucy, marks=pytest.mark.slow)]
)
def test_a_solve_that_runs_out_of_steps(kind):
    problem = scalar([0, 1, 400], [1, 2, 0], F=-30)
    method = kind(integrator=cfilt.Integrator(max_steps=16))
    with pytest.raises(RuntimeError, match="max_steps"):
        run("filter", problem, method=method)
    assert_all_nan(run("filter", problem, method=method, throw=False))


@pytest.mark.slow
def test_a_function_of_time_that_turns_bad():
    with pytest.raises((RuntimeError, ValueError), match="Q"):
        run("filter", with_dynamics(FINE, Q=lambda t: 2 - t))
    with pytest.raises((RuntimeError, ValueError)):
        run("filter", with_dynamics(FINE, F=lambda t: (2 - t) ** 0.5))


def test_a_simulation_that_overflows():
    model = cfilt.Model(
        cfilt.LinearSDE(1, 1), {"y": cfilt.DiscreteSensor(1, 1)}, cfilt.Gaussian(0, 1)
    )
    arguments = jax.random.key(0), model, {"y": [0, 1e4]}
    with pytest.raises(RuntimeError):
        cfilt.simulate(*arguments)
    truth, data = cfilt.simulate(*arguments, throw=False)
    assert np.isnan(truth.states).all()
    assert np.isnan(data["y"].values).all()


def test_a_long_result_and_its_derivative_turn_nan_like_a_short_one():
    values = np.zeros(40_000)

    def means(R):
        return run("filter", scalar(np.arange(40_000), values, R=R), throw=False).mean

    found = jax.vmap(lambda R: jax.jvp(means, (R,), (1.0,)))(np.array([1.0, -1.0]))
    for good, bad in found:
        assert np.isfinite(good).all()
        assert np.isnan(bad).all()
