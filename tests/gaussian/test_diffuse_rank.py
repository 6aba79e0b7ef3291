"""The diffuse start where rows are nearly dependent, against generalized least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import cfilt
from support.problems import assert_close

K = np.arange(400)
WIGGLE, ONES, TREND, NO_NOISE = (
    np.sin(K**2),
    np.ones(400),
    np.eye(2) + np.eye(2, k=1),
    np.zeros((2, 2)),
)


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def model_of(A, Q, H, R=1.0):
    H = cfilt.PerSample(jnp.broadcast_to(jnp.asarray(H) * 1.0, (400, len(A)))[:, None])
    prior = cfilt.Gaussian(np.zeros(len(A)), 0, diffuse=True)
    return cfilt.Model(cfilt.LinearMap(A, Q), {"y": cfilt.DiscreteSensor(H, R)}, prior)


def smooth(A, Q, H, y, R=1.0):
    return cfilt.smooth(model_of(A, Q, H, R), {"y": cfilt.Series(K, y)})


def least_squares(A, Q, H, y, R=1.0, columns=slice(None)):
    """The mean and covariance of those `columns` of the initial state, and the likelihood."""
    n, present = len(A), ~np.isnan(y)
    powers = np.array([np.linalg.matrix_power(A, k) for k in K])
    rows, root = np.broadcast_to(H, (400, n)), np.sqrt(Q)
    X = np.einsum("ki,kij->kj", rows, powers)[present][:, columns]
    lags = K[:, None] - K[None, 1:]
    noise = (
        np.einsum("ki,klij->klj", rows, (powers @ root)[np.maximum(lags, 0)])
        * (lags >= 0)[..., None]
    )
    noise = noise.reshape(400, -1)[present]
    lower = np.linalg.cholesky(noise @ noise.T + R * np.eye(present.sum()))
    X, y = (linalg.solve_triangular(lower, part, lower=True) for part in (X, y[present]))
    basis, upper = np.linalg.qr(X)
    rest, inverse = y - basis @ (basis.T @ y), np.linalg.inv(upper)
    logs = np.log(2 * np.pi * np.diag(lower) ** 2).sum() + np.log(np.diag(upper) ** 2).sum()
    return inverse @ basis.T @ y, inverse @ inverse.T, -(logs + rest @ rest) / 2


def assert_least_squares(A, Q, H, y, R=1.0, columns=slice(None), tolerance=1e-7):
    found, (mean, cov, log_likelihood) = (
        smooth(A, Q, H, y, R),
        least_squares(A, Q, H, y, R, columns),
    )
    deviations = np.sqrt(np.diag(cov))
    assert_close((np.asarray(found.mean[0])[columns] - mean) / deviations, 0 * mean, tolerance)
    square = np.outer(deviations, deviations)
    assert_close(np.asarray(found.cov[0])[columns, columns] / square, cov / square, tolerance)
    assert_close(found.log_likelihood, log_likelihood, tolerance)
    return found


def seasonal(harmonics, period, noise=1e-3):
    rotations = [rotation(2 * np.pi * j / period) for j in range(1, harmonics + 1)]
    Q = np.diag([1e-3, 1e-7] + [noise] * 2 * harmonics)
    y = 160 + 0.02 * K + 20 * np.sin(2 * np.pi * K / period) + WIGGLE
    return linalg.block_diag(TREND, *rotations), Q, np.tile([1.0, 0], harmonics + 1), y


SEASONS = [
    (3, 52.18, -507.455927),
    (2, 365.25, -491.052801),
    (1, 1000, -481.652178),
    (6, 12, -530.702703),
]


@pytest.mark.slow
@pytest.mark.parametrize(("harmonics", "period", "expected"), SEASONS)
def test_the_likelihood_of_a_trend_with_a_season(harmonics, period, expected):
    *parts, y = seasonal(harmonics, period)
    found = cfilt.log_likelihood(model_of(*parts), {"y": cfilt.Series(K, y)})
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_long_season_is_smoothed_in_float32(float32):
    assert_least_squares(*seasonal(2, 365.25), tolerance=2e-3)


@pytest.mark.parametrize("spacing", [60, 1])
def test_a_regression_on_unix_seconds(spacing):
    seconds, y = spacing * K, 3 + 0.01 * spacing * K + WIGGLE
    found = smooth(np.eye(2), NO_NOISE, np.stack([ONES, 1.7e9 + seconds], 1), y)
    slope, intercept = np.polyfit(seconds, y, 1)
    squares, rest = 400 * seconds.var(), y - intercept - slope * seconds
    np.testing.assert_allclose(found.mean[-1], [intercept - 1.7e9 * slope, slope], rtol=1e-6)
    np.testing.assert_allclose(found.cov[-1, 1, 1], 1 / squares, rtol=1e-6)
    logs = 400 * np.log(2 * np.pi) + np.log(400 * squares)
    np.testing.assert_allclose(found.log_likelihood, -(logs + rest @ rest) / 2, atol=1e-5)


@pytest.mark.parametrize("noise", [np.eye(2), NO_NOISE, np.diag([1.0, 0]), np.diag([0, 1.0])])
def test_sin_pi_in_the_dynamics_makes_no_state_observable(noise):
    A, y = rotation(np.pi), 5 * (-1.0) ** K + WIGGLE
    found = assert_least_squares(A, noise, [1, 0], y, columns=slice(1))
    assert np.isposinf(found.cov[:, 1, 1]).all()
    assert np.isfinite(found.cov[:, 0, 0]).all()


@pytest.mark.parametrize("noise", [np.eye(2), NO_NOISE])
def test_nor_does_sin_pi_as_a_regressor(noise):
    H = np.stack([np.cos(np.pi * K), np.sin(np.pi * K)], 1)
    found = assert_least_squares(np.eye(2), noise, H, WIGGLE, columns=slice(1))
    assert np.isposinf(found.cov[:, 1, 1]).all()


def test_nor_does_cos_of_half_pi_when_every_other_sample_is_missing():
    y = np.where(K % 2, np.nan, WIGGLE)
    found = assert_least_squares(rotation(np.pi / 2), np.eye(2), [1, 0], y, columns=slice(1))
    assert np.isposinf(found.cov[::2, 1, 1]).all()


@pytest.mark.parametrize(
    ("entry", "variances"),
    [(1e-16, [1, 1e32]), (1e-16, [0, 1e32]), (1, [1, 1e-40]), (1e-20, [0, 0])],
)
def test_an_entry_is_judged_in_the_scales_of_the_states(entry, variances):
    A = np.array([[1, entry], [0, 1]])
    assert_least_squares(
        A, np.diag(np.array(variances, float)), [1, 0], 0.3 * K + WIGGLE, tolerance=1e-5
    )


@pytest.mark.parametrize("unit", [1e-20, 1e-12, 1e18])
def test_a_regressor_may_have_any_unit(unit):
    assert_least_squares(np.eye(2), NO_NOISE, np.stack([ONES, unit * np.cos(K)], 1), WIGGLE)


def test_collinear_regressors_stay_unknown_until_they_part():
    first, y = 0.1 + np.cos(K), np.cos(K) + WIGGLE
    H = np.stack([first, first / 3 + (K == 390)], 1)
    assert_least_squares(np.eye(2), NO_NOISE, H, y)
    found = smooth(np.eye(2), NO_NOISE, H, np.where(K == 390, np.nan, y))
    assert np.isposinf(np.diagonal(found.cov, 0, 1, 2)).all()


def test_a_noiseless_sensor():
    y = np.cumsum(WIGGLE) + 0.3 * K
    found, steps = smooth(TREND, np.diag([1.0, 0]), [1, 0], y, R=0.0), np.diff(y)
    assert_close(found.mean, np.stack([y, ONES * steps.mean()], 1))
    assert_close(found.cov, np.tile(np.diag([0, 1 / 399]), (400, 1, 1)))
    logs = 400 * np.log(2 * np.pi) + np.log(399)
    assert_close(found.log_likelihood, -(logs + 399 * steps.var()) / 2)
    line = smooth(TREND, NO_NOISE, [1, 0], 2 + K / 10, R=0.0)
    assert_close(line.log_likelihood, -np.log(2 * np.pi))
    with pytest.raises(RuntimeError, match=r"sample 2 .* impossible"):
        smooth(TREND, NO_NOISE, [1, 0], y, R=0.0)


def test_an_unstable_state_without_noise():
    """In reverse time it is a regression on powers of a half, and on a constant."""
    basis = np.array([[1.0, 0.6], [-0.3, 1.0]])
    A, H = basis @ np.diag([2.0, 1.0]) @ np.linalg.inv(basis), np.ones(2) @ np.linalg.inv(basis)
    X = np.stack([0.5 ** K[::-1], ONES], 1)
    cov = np.linalg.inv(X.T @ X)
    found = smooth(A, NO_NOISE, H, 3 + WIGGLE)
    assert_close(found.mean, X * (cov @ X.T @ (3 + WIGGLE)) @ basis.T, 1e-7)
    assert_close(found.cov[-1], basis @ cov @ basis.T, 1e-7)


@pytest.mark.slow
class TestFloat32:
    def test_a_state_that_fades_before_it_is_seen_is_still_unknown(self, float32):
        y = np.where(K < 100, np.nan, WIGGLE)
        model = model_of(np.diag([0.5, 0.9]), np.eye(2), [1, 0])
        found = cfilt.filter(model, {"y": cfilt.Series(K, y)})
        assert np.isposinf(found.cov[:100, 0, 0]).all()
        assert_close(np.array([found.mean[100, 0], found.cov[100, 0, 0]]), [y[100], 1], 1e-5)

    def test_its_own_sin_pi_makes_no_state_observable(self, float32):
        model = model_of(rotation(np.float32(np.pi)), np.eye(2), [1, 0])
        found = cfilt.filter(model, {"y": cfilt.Series(K, WIGGLE)})
        assert np.isinf(found.cov[:, [0, 1], [0, 1]]).all(0).tolist() == [False, True]
        assert np.isfinite(found.cov[:, 0, 0]).all()

    @pytest.mark.parametrize("spacing", [60, 1])
    def test_it_cannot_hold_unix_seconds_and_says_so(self, float32, spacing):
        model = model_of(np.eye(2), NO_NOISE, np.stack([ONES, 1.7e9 + spacing * K], 1))
        with pytest.warns(RuntimeWarning, match="regressors.*jax_enable_x64"):
            cfilt.filter(model, {"y": cfilt.Series(K, 0.01 * spacing * K + WIGGLE)})


@pytest.mark.slow
def test_two_derivatives_through_rows_that_determine_nothing_new():
    """The second regressor starts at zero, and moves with the parameter."""
    late, y = 1.0 * (K >= 10), 2 * (K >= 10) + WIGGLE

    def parts(p, xp):
        H = xp.stack([ONES, late + p * np.cos(K)], 1)
        return np.eye(2), (0.1 + p) * np.diag([1.0, 0]), H

    def ours(p):
        found = smooth(*parts(p, jnp), y)
        return jnp.array([found.log_likelihood, found.mean[0, 1], found.cov[0, 1, 1]])

    def theirs(p):
        mean, cov, log_likelihood = least_squares(*parts(p, np), y)
        return np.array([log_likelihood, mean[1], cov[1, 1]])

    first, second = jax.jit(lambda: jax.jvp(jax.jacfwd(ours), (0.0,), (1.0,)))()
    below, middle, above = map(theirs, (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(first, (above - below) / 2e-4, rtol=1e-5)
    np.testing.assert_allclose(second, (above - 2 * middle + below) / 1e-8, rtol=1e-4)


@pytest.mark.parametrize(
    ("A", "Q", "unit"), [(1.0, 0.1, 1.0), (0.9, 0.1, 1e-12), (-1.02, 0.0, 1e12)], ids=str
)
def test_one_state_that_is_first_seen_late(A, Q, unit):
    y = np.where((K > 4) & (K < 20), np.nan, WIGGLE)
    H = np.where(K < 10, 0, unit * (2 + np.cos(K)))[:, None]
    assert_least_squares(np.full((1, 1), A), np.full((1, 1), Q / unit**2), H, y)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-4), (False, 1e-3)])
def test_two_derivatives_of_one_state_through_rows_that_do_not_see_it(x64, tolerance):
    y = 2 + WIGGLE

    def parts(p):
        return np.eye(1), (0.1 + p) * np.eye(1), ((K >= 10) + p * (2 + np.cos(K)))[:, None]

    def ours(p):
        return cfilt.log_likelihood(model_of(*parts(p)), {"y": cfilt.Series(K, y)})

    with jax.enable_x64(x64):
        first, second = jax.jit(lambda: jax.jvp(jax.jacfwd(ours), (0.0,), (1.0,)))()
    below, middle, above = (least_squares(*parts(p), y)[2] for p in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(first, (above - below) / 2e-4, rtol=tolerance)
    np.testing.assert_allclose(second, (above - 2 * middle + below) / 1e-8, rtol=tolerance)
