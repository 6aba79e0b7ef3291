"""`smooth(..., iterations=)`, against batch least squares and against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import cfilt
from support.problems import assert_close

Q, R, P0, START = 0.05, 0.01, 1.0, np.array([0.2, 0.0])
VALUES = np.array([2.61, 2.5, np.nan, 1.6, 1.22, 0.75, 0.41, 0.5])
DATA = {"y": cfilt.Series(np.arange(1, 9), VALUES)}


def swing(x, xp):
    return xp.stack([x[0] + 0.3 * x[1], x[1] - 0.6 * xp.sin(x[0])])


def transition(t, x, u):
    return swing(x, jnp)


def h(t, x):
    return jnp.exp(x[0])


def pendulum(Q=Q, **options):
    sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(h), R, **options)}
    return cfilt.Model(cfilt.Map(transition, Q), sensors, cfilt.Gaussian(START, P0), t0=0)


def by_least_squares(Q=Q):
    """The most probable path, and the covariances of Gauss-Newton there."""

    def residuals(flat):
        path = flat.reshape(-1, 2)
        misses = (np.exp(path[1:, 0]) - VALUES)[~np.isnan(VALUES)] / R**0.5
        jolts = (path[1:] - swing(path[:-1].T, np).T) / Q**0.5
        return np.concatenate([(path[0] - START) / P0**0.5, jolts.ravel(), misses])

    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    found = optimize.least_squares(residuals, np.zeros(18), "cs", **tolerances)
    cov = np.linalg.inv(found.jac.T @ found.jac).reshape(9, 2, 9, 2)
    return found.x.reshape(9, 2)[1:], np.einsum("kikj->kij", cov)[1:]


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_a_map_reaches_the_optimum_of_batch_least_squares(x64):
    with jax.enable_x64(x64):
        once, found = (cfilt.smooth(pendulum(), DATA, iterations=k) for k in (1, 20))
    mean, cov = by_least_squares()
    assert abs(once.mean - mean).max() > 0.1
    assert_close(found.mean, mean, 1e-7 if x64 else 1e-5)
    assert_close(found.cov, cov, 1e-7 if x64 else 1e-5)
    assert_close(found.log_likelihood, once.log_likelihood, 1e-9 if x64 else 1e-5)


@pytest.mark.slow
def test_its_gradient_is_that_of_the_optimum():
    found = jax.jit(jax.grad(lambda Q: cfilt.smooth(pendulum(Q), DATA, iterations=20).mean[2, 1]))(
        Q
    )
    above, below = (by_least_squares(Q + step)[0][2, 1] for step in (1e-4, -1e-4))
    assert_close(found, (above - below) / 2e-4, 1e-4)


@pytest.mark.slow
def test_a_bank_iterates_each_member_and_a_gate_keeps_its_decision():
    spiked = {"y": DATA["y"].with_values(np.nan_to_num(VALUES, nan=1e3))}
    bank = cfilt.Bank([pendulum(scale * Q, gate=cfilt.Gate(1e-30)) for scale in (1, 2)])
    found = cfilt.smooth(bank, spiked, iterations=20)
    np.testing.assert_array_equal(found.innovations["y"].rejected[:, 0], np.isnan(VALUES))
    assert_close(found.members.mean, [by_least_squares(scale * Q)[0] for scale in (1, 2)], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["covariance", "factored"])
def test_later_samples_show_that_the_first_was_an_outlier(form):
    values, z = np.array([4, 0.3, -0.2, 0.1, 0.5, -0.4, 0.2, 0]), np.linspace(-15, 15, 30_001)
    posterior = stats.norm.pdf(z, 0, 3) * stats.t.pdf(values[:, None], 3, z, 0.5).prod(0)
    mean = np.average(z, weights=posterior)
    deviation = np.average((z - mean) ** 2, weights=posterior) ** 0.5

    sensors = {"y": cfilt.DiscreteSensor(1, 0.25, likelihood=cfilt.likelihoods.StudentT(3))}
    model = cfilt.Model(cfilt.LinearMap(1, 0), sensors, cfilt.Gaussian(0, 9))
    data, method = {"y": cfilt.Series(np.arange(8), values)}, cfilt.Kalman(form)
    once, found = (cfilt.smooth(model, data, method=method, iterations=k) for k in (1, 10))
    assert abs(once.mean - mean).min() > 0.1 * deviation
    assert abs(found.mean - mean).max() < 0.02 * deviation
    assert abs(np.sqrt(found.cov) / deviation - 1).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", [cfilt.Extended(), cfilt.Unscented()], ids=["EKF", "UKF"])
def test_iterating_a_linear_sde_with_memory_changes_nothing(method):
    memory = cfilt.Memory(-1, lag=1)
    data = DATA | {"z": cfilt.Series([0, 2.5, 5], [0, 1, 2])}

    def model(dynamics, H):
        sensors = {
            "y": cfilt.DiscreteSensor(H, R, memory=memory),
            "z": cfilt.ContinuousSensor(H, 1),
        }
        return cfilt.Model(dynamics, sensors, cfilt.Gaussian(0, 1), t0=0)

    exact = cfilt.smooth(model(cfilt.LinearSDE(-1, 2), 3), data, iterations=3)
    in_functions = model(cfilt.SDE(lambda t, x, u: -x, 2), cfilt.Nonlinear(lambda t, x: 3 * x))
    found = cfilt.smooth(in_functions, data, method=method, iterations=3)
    assert_close(found.mean, exact.mean, 1e-7)
    assert_close(found.cov, exact.cov, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1.38, 1.4])
def test_iterations_that_have_not_converged_warn(start):
    """Newton's method for `arctan(x) = 0` converges slowly from just below 1.39, and not above."""
    sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: jnp.arctan(x)), 1e-8)}
    model = cfilt.Model(cfilt.LinearMap(1, 0), sensors, cfilt.Gaussian(start, 1e4))
    with pytest.warns(RuntimeWarning, match="iterations have not converged"):
        cfilt.smooth(model, {"y": cfilt.Series([0], [0])}, iterations=3)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pendulum(), {"iterations": 0}, "iterations must be a positive integer"),
        (pendulum(), {"iterations": 2, "lag": 1}, "iterations is not supported with lag"),
        (
            cfilt.Bank([pendulum()] * 2, rates=np.zeros((2, 2))),
            {"iterations": 2},
            "iterations is not supported with a Bank with rates",
        ),
    ],
)
def test_what_cannot_be_iterated_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        cfilt.smooth(model, DATA, **options)
