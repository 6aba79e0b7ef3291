"""The best constant gain, against closed forms and SciPy; and the example that compares filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import cfilt
from cfilt import colored
from support.running import DRIVE, figure, needs_recordings, printed_by
from support.scalar_colored import PAPER, SECOND, as_function, grid, scalar, settled

pytestmark = pytest.mark.slow


def least_settled(*parameters):
    """By a complex step, since the cost is too flat for its values to locate the minimum."""
    return optimize.brentq(
        lambda gain: settled(gain + 1e-30j, *parameters).imag,
        max(0, 1e-3 - parameters[0]),
        50,
        xtol=1e-20,
    )


@pytest.mark.parametrize(
    ("parameters", "gain", "variance"),
    [(PAPER, (4.3e-7, 5e-9), (0.00527215, 5e-9)), (SECOND, (0.72330, 5e-6), (2.03114, 5e-6))],
)
def test_the_known_best_gains(parameters, gain, variance):
    best = colored.best_gain(scalar(*parameters))
    assert best.converged
    assert_allclose(best.gain, gain[0], atol=gain[1], rtol=0)
    assert_allclose([best.cost, best.cov[0, 0]], variance[0], atol=variance[1], rtol=0)


@pytest.mark.parametrize("b", [-2.0, 0.0])
def test_a_plant_that_does_not_decay_gets_a_stable_gain(b):
    best = colored.best_gain(scalar(b, *SECOND[1:]))
    assert best.converged
    assert_allclose(best.gain, least_settled(b, *SECOND[1:]), rtol=1e-5)


def test_a_gain_that_should_be_infinite_has_not_converged():
    best = colored.best_gain(scalar(0.1, 0.0, 1.0, 1.0, 1.0, white=(50.0, 0.0)))
    assert not best.converged
    assert_allclose(best.cost, 1, rtol=1e-3)  # the estimate copies the signal, noise and all


@pytest.mark.parametrize("scale", [1e-8, 1e-4, 1e4, 1e8])
def test_a_chain_of_integrators_in_any_units(scale, float32):
    """With unit noises, the variances are 2, 3 and 2."""
    for x, time in [([scale, 1, 1 / scale], 1), ([1, scale, 1], 1), ([1, 1, 1], scale)]:
        x = np.array(x, float)
        F, Q = np.eye(3, k=1) * np.outer(x, 1 / x) / time, np.diag([0, 0, x[2] ** 2 / time])
        sensors = {"z": cfilt.ContinuousSensor(np.eye(1, 3) / x[0], float(time))}
        model = cfilt.Model(cfilt.LinearSDE(F, Q), sensors, cfilt.Gaussian(np.zeros(3), 1.0))
        best = colored.best_gain(model, weight=np.diag(x**-2))
        assert best.converged
        assert_allclose(best.cost, 7, rtol=1e-5)


def test_correlated_white_noise_gives_kalmans_gain_in_any_units():
    F, H = np.eye(3, k=1), np.array([[1.0, 0, 0], [0, 1, 1]])
    G, D = np.array([[0.0], [0.5], [0.2]]), np.array([[0.3], [-0.4]])
    Q, R = np.diag([0, 0.1, 1.0]), np.diag([0.5, 2.0])
    P = linalg.solve_continuous_are(F.T, H.T, Q + G @ G.T, R + D @ D.T, s=G @ D.T)
    expected = (P @ H.T + G @ D.T) @ linalg.inv(R + D @ D.T)

    def best_in(units, H=H):
        S, back = np.diag(units), np.diag(1 / units)
        model = cfilt.Model(
            cfilt.LinearSDE(S @ F @ back, S @ Q @ S),
            {"z": cfilt.ContinuousSensor(H @ back, R)},
            cfilt.Gaussian(np.zeros(3), 1.0),
            shared=colored.Shared(colored.White(1.0), process=S @ G, sensors={"z": D}),
        )
        return colored.best_gain(model, weight=back**2)

    for units in (np.ones(3), np.array([1e4, 1.0, 1e-3])):
        best = best_in(units)
        assert best.converged
        assert_allclose(best.gain / units[:, None], expected, atol=1e-5)
        assert_allclose(best.cost, np.trace(P), rtol=1e-9)
    with pytest.raises(RuntimeError, match="No constant gain"):
        best_in(np.ones(3), H * [0, 1, 1])


def test_the_gain_and_its_cost_have_the_gradients_of_the_minimum():
    def found(Dv):
        best = colored.best_gain(scalar(*SECOND[:3], Dv, SECOND[4]))
        return jnp.stack([best.gain[0, 0], best.cost])

    def expected(Dv):
        gain = least_settled(*SECOND[:3], Dv, SECOND[4])
        return np.array([gain, settled(gain, *SECOND[:3], Dv, SECOND[4])])

    jacobians = jax.jit(jax.vmap(jax.jacrev(found)))(jnp.array([10.0, 3.0]))
    differences = [(expected(Dv + 1e-4) - expected(Dv - 1e-4)) / 2e-4 for Dv in (10.0, 3.0)]
    assert_allclose(jacobians, differences, rtol=1e-5)


def test_the_gain_has_the_second_derivative_of_the_minimum():
    """With white noise of intensity `R` it is the Kalman gain, `sqrt(1 + 3 / R) - 1`."""

    def gain(R):
        sensors = {"y": cfilt.ContinuousSensor(1, R)}
        model = cfilt.Model(cfilt.LinearSDE(-1, 3), sensors, cfilt.Gaussian(0, 1))
        return colored.best_gain(model, throw=False).gain[0, 0]

    assert_allclose(jax.jit(jax.hessian(gain))(1.0), 39 / 32, rtol=1e-5)


def test_over_times_a_function_gets_the_gain_that_scipy_finds():
    parameters, times = (0.3, 1.0, 1.0, 2.0, 3.0), grid(5)
    b, Dw, alpha, Dv, beta = parameters

    def cost(gain):
        """The mean variance, from the joint covariance of the error and both noises."""
        M = np.array([[-b - gain, 1, -gain], [0, -alpha, 0], [0, 0, -beta]])
        limit = linalg.solve_continuous_lyapunov(M, -2 * np.diag([0, Dw * alpha, Dv * beta]))
        excess, rows = np.diag([4, Dw, Dv]) - limit, [linalg.expm(M * t)[0] for t in times]
        return limit[0, 0] + np.mean([row @ excess @ row for row in rows])

    expected = optimize.minimize_scalar(cost, bracket=(0.1, 2), tol=1e-10)
    best = colored.best_gain(scalar(*parameters, kernel=as_function, P0=4.0), times, steps=60)
    assert best.converged
    assert best.cov.shape == (len(times), 1, 1)
    assert_allclose(best.gain, expected.x, rtol=1e-5)
    assert_allclose(best.cost, expected.fun, rtol=1e-7)


def test_a_stationary_gain_refuses_what_does_not_settle():
    with pytest.raises(ValueError, match=r"Q is a function.*Pass times="):
        colored.best_gain(scalar(*SECOND, kernel=as_function))
    with pytest.raises(ValueError, match=r"RandomWalk.*Pass times="):
        colored.best_gain(scalar(*SECOND, kernel=lambda variance, _: colored.RandomWalk(variance)))
    with pytest.raises(ValueError, match="weight must be positive semidefinite"):
        colored.best_gain(scalar(*SECOND), weight=-1)


def claimed_and_real(label, printed):
    line = next(line for line in printed.splitlines() if line.strip().startswith(label))
    return figure("claims", line), figure("real", line)


def test_the_example_shows_which_filters_are_honest(tmp_path):
    printed = printed_by("colored_noise", tmp_path)
    claim, real = claimed_and_real("white-noise filter", printed)
    assert claim < 0.8 * real
    # Three standard errors of a mean over 100 runs; the direct filter's error changes slowly.
    for label, variance, scatter in [
        ("direct filter", 8.44779, 0.17),
        ("tuned gain", 2.03114, 0.06),
        ("optimum", 1.95239, 0.06),
    ]:
        claim, real = claimed_and_real(label, printed)
        assert_allclose(claim, np.sqrt(variance), rtol=0.01)
        assert_allclose(real, claim, rtol=scatter)


@needs_recordings
def test_the_example_on_a_recorded_drive(tmp_path):
    printed = printed_by("colored_noise", tmp_path, "--data", DRIVE)
    assert_allclose(claimed_and_real("filtered, white", printed), [1.650, 2.015], atol=2e-3)
    assert_allclose(claimed_and_real("filtered, colored", printed), [3.407, 1.392], atol=5e-3)
    assert_allclose(claimed_and_real("smoothed, colored", printed), [2.459, 0.943], atol=5e-3)
