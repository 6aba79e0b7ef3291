"""Smoothing where clones make the augmented covariance singular, but only up to rounding."""

import equinox as eqx
import jax
import numpy as np
import pytest

import cfilt
from support.problems import assert_close

pytestmark = pytest.mark.slow

TIMES, LAG, DECAY = 1 + 0.3 * np.arange(20), 0.73, 0.1
GAINS = [0.7, 1.8, 1 / 3, -2.9]


def model_of(g, R=0.01, Q=1.0):
    memory = cfilt.Memory(np.array([[1], [g]]), lag=LAG, capacity=3)
    sensors = {"y": cfilt.DiscreteSensor(np.zeros((2, 1)), R, memory=[memory])}
    return cfilt.Model(cfilt.LinearSDE(-DECAY, Q), sensors, cfilt.Gaussian(0, 1), t0=0)


def data_of(g):
    return {"y": cfilt.Series(TIMES, np.outer(np.sin(TIMES), [1, g]))}


def regression(g, R=0.01, Q=1.0, lag=np.inf):
    """The moments and the log-likelihood so far, by Gaussian process regression on `sin(t)`."""

    def kernel(s, t):
        faded = np.exp(-DECAY * (s[:, None] + t))
        return faded + Q / (2 * DECAY) * (np.exp(-DECAY * abs(s[:, None] - t)) - faded)

    rows = []
    for t in TIMES[:, None]:
        stamps = TIMES[t + lag >= TIMES]
        S = kernel(stamps - LAG, stamps - LAG) + R / (1 + g**2) * np.eye(len(stamps))
        cross, y = kernel(t, stamps - LAG)[0], np.sin(stamps)
        weights, log = (
            np.linalg.solve(S, cross),
            y @ np.linalg.solve(S, y) + np.linalg.slogdet(S)[1],
        )
        rows.append((weights @ y, kernel(t, t)[0, 0] - weights @ cross, -log / 2))
    return np.array(rows).T


def assert_moments(found, mean, variance, tolerance):
    assert_close((np.asarray(found.mean)[:, 0] - mean) / np.sqrt(variance), 0 * mean, tolerance)
    assert_close(np.asarray(found.cov)[:, 0, 0] / variance, np.ones(20), tolerance)


@pytest.mark.parametrize("lag", [np.inf, 1.0])
@pytest.mark.parametrize("g", GAINS)
def test_two_delayed_rows_of_one_state_in_float32(float32, g, lag):
    found = cfilt.smooth(model_of(g), data_of(g), lag=None if np.isinf(lag) else lag)
    assert_moments(found, *regression(g, lag=lag)[:2], 1e-4)


@pytest.mark.parametrize("form", ["factored", "covariance"])
@pytest.mark.parametrize("g", GAINS)
def test_a_sharp_sensor_in_float64(g, form):
    found = cfilt.smooth(model_of(g, 1e-7), data_of(g), method=cfilt.Kalman(form))
    assert_moments(found, *regression(g, 1e-7)[:2], 1e-7)


@pytest.mark.parametrize(("rates", "tolerance"), [(None, 1e-4), (np.zeros((2, 2)), 2e-3)])
@pytest.mark.parametrize("g", GAINS)
def test_a_bank_in_float32(float32, g, rates, tolerance):
    bank = cfilt.Bank([model_of(g, Q=Q) for Q in (0.1, 0.2)], rates=rates)
    means, variances, logs = np.stack([regression(g, Q=Q) for Q in (0.1, 0.2)], 1)
    shares, found = np.exp(logs - np.logaddexp(*logs)), cfilt.smooth(bank, data_of(g))
    mean = (shares * means).sum(0)
    assert_moments(found, mean, (shares * (variances + (means - mean) ** 2)).sum(0), tolerance)
    assert_close(found.probabilities, shares.T, tolerance)


def test_the_derivative_in_float32(float32):
    @jax.jit
    def derivative(model, data):
        def moments(scale):
            scaled = eqx.tree_at(lambda m: m.dynamics.Q, model, scale * model.dynamics.Q)
            found = cfilt.smooth(scaled, data)
            return found.mean[:, 0], found.cov[:, 0, 0]

        return jax.jvp(moments, (1.0,), (1.0,))[1]

    for g in GAINS:
        above, below = (regression(g, Q=1 + h)[:2] for h in (1e-5, -1e-5))
        assert_close(np.array(derivative(model_of(g), data_of(g))), (above - below) / 2e-5, 1e-4)
