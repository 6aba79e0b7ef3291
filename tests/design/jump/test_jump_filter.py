"""`jump.filter`: the designed filter, on recorded data."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import cfilt
from cfilt import Series, jump
from oracles.jumping import CYCLE, bank_of, central_difference, finite, planar

pytestmark = pytest.mark.slow

MODES, GAIN = planar(0), np.array([[0.8, -0.3], [0.2, 1.1]])
MODES = MODES._replace(V=MODES.V * np.eye(2))  # two sensors, of one component each
B, DRIFT, BIAS, MEAN = np.random.default_rng(0).normal(size=(4, 3, 2))
BANK = cfilt.Bank(
    [
        cfilt.Model(
            cfilt.LinearSDE(MODES.A[i], MODES.Q[i], B=B[i, :, None], offset=DRIFT[i]),
            {
                name: cfilt.ContinuousSensor(MODES.S[i, [k]], MODES.V[i, k, k], offset=BIAS[i, k])
                for k, name in enumerate("ab")
            },
            cfilt.Gaussian(MEAN[i], i + 1.0),
            t0=0.0,
        )
        for i in range(3)
    ],
    rates=MODES.rates,
)
DATA = {
    "a": Series([0.1, 0.5, 0.8, 1.5, 2.0], [9.0, 0.3, np.nan, -0.7, 1.2]),
    "b": Series([0.5, 0.7, 1.9], [0.4, -1.0, 0.6], window=0.4),
}
WINDOWS = {
    "a": [(0.1, 0.1), (0.1, 0.5), (0.5, 0.8), (0.8, 1.5), (1.5, 2.0)],
    "b": [(0.1, 0.5), (0.5, 0.7), (1.5, 1.9)],
}
# Jumps before the start, within a window, on a timestamp, twice at once, and after the end.
PATH = Series([-2, -1, 0.3, 0.7, 1.2, 1.2, 5], [0, 1, 2, 0, 2, 1, 0])
INPUTS = Series([0, 0.9], [1.0, -2.0])
ROWS = np.sort(np.concatenate([series.times for series in DATA.values()]))


def held(series, t):
    return np.asarray(series.values)[np.searchsorted(series.times, t, "right") - 1]


def signal(name, t):
    pairs = zip(WINDOWS[name], DATA[name].values, strict=True)
    return next((value for (start, end), value in pairs if start < t < end), np.nan)


def integrated(gain, end, uncorrected_from=np.inf):
    """The estimate by SciPy, followed by the signals' integrals since `uncorrected_from`."""
    edges = {0, end, *np.ravel(WINDOWS["a"] + WINDOWS["b"]), *PATH.times, *INPUTS.times}
    edges = sorted(t for t in edges if 0 <= t <= end)
    mean, cov = np.r_[MEAN[1], 0, 0], np.diag([2.0, 2, 0, 0])
    for interval in itertools.pairwise(edges):
        middle = np.mean(interval)
        i, y = int(held(PATH, middle)), np.array([signal(name, middle) for name in "ab"])
        u, uncorrected = held(INPUTS, middle), middle > uncorrected_from

        def rate(t, state, i=i, y=y, u=u, uncorrected=uncorrected):
            A, Q, S, V = (part[i] for part in MODES[:4])
            K, x = gain(t) * ~np.isnan(y) * (not uncorrected), state[:2]
            correction = K @ (np.nan_to_num(y) - BIAS[i] - S @ x)
            F = np.block([[A - K @ S, 0 * A], [uncorrected * S, 0 * A]])
            noise = np.block([[Q + K @ V @ K.T, 0 * A], [0 * A, uncorrected * V]])
            FP = F @ state[4:].reshape(4, 4)
            x_rate = A @ x + B[i] * u + DRIFT[i] + correction
            return np.r_[x_rate, uncorrected * (S @ x + BIAS[i]), (FP + FP.T + noise).ravel()]

        last = solve_ivp(
            rate, interval, np.r_[mean, cov.ravel()], "DOP853", rtol=1e-12, atol=1e-14
        ).y
        mean, cov = last[:4, -1], last[4:, -1].reshape(4, 4)
    return mean, cov


def assert_follows(estimate, gain, times, tolerance):
    assert_allclose(estimate.times, times)
    means, covariances = map(np.array, zip(*(integrated(gain, t) for t in times), strict=True))
    assert_allclose(estimate.mean, means[:, :2], atol=tolerance)
    assert_allclose(estimate.cov, covariances[:, :2, :2], atol=tolerance)


def test_the_filter_follows_an_independent_integration():
    estimate = jump.filter(BANK, GAIN, DATA, modes=PATH, inputs=INPUTS)
    assert_follows(estimate, lambda _: GAIN, ROWS, 1e-10)
    assert np.isnan(estimate.log_likelihood)
    for k, name in enumerate("ab"):
        found = estimate.innovations[name]
        for row, (start, end) in enumerate(WINDOWS[name]):
            if start == end:
                assert np.isnan([found.residual[row, 0], found.nis[row]]).all()
                continue
            mean, cov = integrated(lambda _: GAIN, end, uncorrected_from=start)
            residual = DATA[name].values[row] - mean[2 + k] / (end - start)
            variance = cov[2 + k, 2 + k] / (end - start) ** 2
            assert_allclose(found.residual[row], residual, 1e-9)
            assert_allclose(found.cov[row], variance, 1e-9)
            assert_allclose(found.nis[row], residual**2 / variance, 1e-9)


def test_without_measurements_it_is_a_forecast():
    estimate = jump.filter(BANK, GAIN, {}, modes=PATH, inputs=INPUTS, at=[1.0, 0.2])
    assert_follows(estimate, lambda _: 0 * GAIN, [1.0, 0.2], 1e-10)
    assert estimate.innovations["a"].residual.shape == (0, 1)


def test_a_filter_that_overflows_says_when():
    with pytest.raises(RuntimeError, match=r"At t = 0\.3: .* overflowed"):
        jump.filter(BANK, -1e5 * MODES.S[1].T, DATA, modes=PATH, inputs=INPUTS)


def test_a_gain_that_varies_with_queries_between_and_after_the_measurements():
    at = np.array([1.0, 0.05, 2.5, 0.5])
    estimate = jump.filter(
        BANK, lambda t: GAIN * jnp.cos(t), DATA, modes=PATH, inputs=INPUTS, at=at
    )
    assert_follows(estimate, lambda t: GAIN * np.cos(t), at, 1e-8)


def test_the_gradient_of_the_estimate_in_the_gain():
    def last(gain):
        return jump.filter(BANK, gain, DATA, modes=PATH, inputs=INPUTS).mean[-1].sum()

    expected = central_difference(
        lambda h: integrated(lambda _: GAIN + h * GAIN.T, 2.0)[0][:2].sum()
    )
    assert_allclose((jax.jit(jax.grad(last))(GAIN) * GAIN.T).sum(), expected, 1e-6)


def test_a_simulated_path_tells_the_modes_under_jit_and_vmap():
    """Over many runs, the errors in each mode have the covariance that the moments predict."""
    bank, timestamps, runs = bank_of(CYCLE), {"y": np.linspace(0, 2, 41)}, 4000

    def run(key):
        truth, data = cfilt.simulate(key, bank, timestamps, max_jumps=16)
        return truth, jump.filter(bank, 1.5, data, modes=truth.path)

    truth, estimate = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), runs))
    squares = np.asarray(truth.states - estimate.mean)[:, -1, 0] ** 2
    _, predicted = finite(lambda _: (CYCLE, np.array([[1.5]]), 0, 0), [0, 2], 0)
    for i, D in enumerate(predicted[-1].ravel()):
        own = truth.modes[:, -1] == i
        for sample in (squares[own], estimate.cov[own, -1, 0, 0]):
            assert abs(sample.mean() - D) < 3 * sample.std() / np.sqrt(own.sum()) < 0.25 * D


def test_an_input_that_is_nan_is_named_under_jit():
    def status(values):
        modes, inputs = Series([0.0], [0]), Series([0.0, 1.0], values)
        return jump.filter(BANK, GAIN, DATA, modes=modes, inputs=inputs, throw=False).status

    assert "inputs: the value of sample 1" in jax.jit(status)(np.array([1, np.nan])).message
