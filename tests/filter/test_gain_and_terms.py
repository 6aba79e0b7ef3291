"""The Kalman gain and each sample's term of the likelihood, which a call gives on request."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import cfilt

A, Q = np.array([[1, 0.5], [0, 0.8]]), np.diag([0.1, 0.4])
H, R = np.array([[1.0, 0], [1, 1]]), np.array([[1, 0.3], [0.3, 2]])
Y = np.array([[1, 2], [np.nan, 0.5], [np.nan, np.nan], [3, 2.0]])
PRIOR = cfilt.Gaussian([0, 0], 4)


def by_hand():
    mean, P, gains, terms = np.zeros(2), 4 * np.eye(2), np.zeros((4, 2, 2)), np.zeros(4)
    for k, y in enumerate(Y):
        if (used := ~np.isnan(y)).any():
            S, residual = (H @ P @ H.T + R)[np.ix_(used, used)], (y - H @ mean)[used]
            gains[k][:, used] = K = P @ H[used].T @ np.linalg.inv(S)
            terms[k] = multivariate_normal(cov=S).logpdf(residual)
            mean, P = mean + K @ residual, P - K @ S @ K.T
        mean, P = A @ mean, A @ P @ A.T + Q
    return gains, terms


@pytest.mark.parametrize(("run", "x64"), [(cfilt.filter, False), (cfilt.smooth, True)])
def test_they_are_those_of_the_textbook(run, x64):
    sensors = {"y": cfilt.DiscreteSensor(H, R), "silent": cfilt.DiscreteSensor(H[:1], 1)}
    model, data = (
        cfilt.Model(cfilt.LinearMap(A, Q), sensors, PRIOR),
        {"y": cfilt.Series(range(4), Y)},
    )
    with jax.enable_x64(x64):
        found = run(model, data, gain=True, likelihood_terms=True).innovations
    gains, terms = by_hand()
    assert_allclose(found["y"].gain, gains, atol=1e-12 if x64 else 1e-6)
    assert_allclose(found["y"].log_likelihood, terms, atol=1e-12 if x64 else 1e-5)
    assert found["silent"].gain.shape == (0, 2, 1)


OPTIONS = {
    "diffuse": ({}, {}, cfilt.Gaussian([0, 0], 4, diffuse=True)),
    "gate": ({"gate": cfilt.Gate(0.01)}, {}, PRIOR),
    "directions": ({}, {"anomaly_directions": [[1], [2]]}, PRIOR),
    "color": ({"R": cfilt.colored.Exponential(1.0, 0.5)}, {}, PRIOR),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_the_gain_takes_each_prediction_to_its_update(name):
    of_sensor, of_series, prior = OPTIONS[name]
    sensors = {"y": cfilt.DiscreteSensor(H, **{"R": R, **of_sensor})}
    values = np.array([[1, 2], [2, 30], [1, np.nan], [3, 2.0]])
    model = cfilt.Model(cfilt.LinearMap(A, Q), sensors, prior)
    data = {"y": cfilt.Series(range(4), values, **of_series)}
    estimate = cfilt.filter(model, data, gain=True, likelihood_terms=True)
    own, predicted = estimate.innovations["y"], np.vstack([[0, 0], estimate.mean[:-1] @ A.T])
    moves = np.einsum("knm,km->kn", own.gain, np.nan_to_num(own.residual))
    assert_allclose(predicted + moves, estimate.mean, atol=1e-10)
    assert_allclose(own.log_likelihood.sum(), estimate.log_likelihood)


def test_what_has_neither_is_refused():
    model = cfilt.Model(
        cfilt.LinearSDE(0, 1), {"z": cfilt.ContinuousSensor(1, 1)}, cfilt.Gaussian(0, 1)
    )
    data = {"z": cfilt.Series([0, 1], [0, 1])}
    with pytest.raises(ValueError, match="gain=True is not supported with a Bank"):
        cfilt.filter(cfilt.Bank([model] * 2), data, gain=True)
    with pytest.raises(ValueError, match="likelihood_terms=True is not supported with KalmanBucy"):
        cfilt.filter(model, data, method=cfilt.KalmanBucy(), likelihood_terms=True)
