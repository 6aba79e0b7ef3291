"""Angles: a whole turn is no difference between members or sigma points, and no error."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from support.problems import assert_close

TIMES = np.arange(6.0)
DATA = {"compass": cfilt.Series(TIMES, [3.13, -3.13, 3.1, -3.12, -3.1, -3.05])}


def compass(heading, variance, turning=0.0):
    sensors = {"compass": cfilt.DiscreteSensor(1, 0.003, angles=0)}
    dynamics = cfilt.LinearSDE(0, 1e-3, offset=turning)
    return cfilt.Model(dynamics, sensors, cfilt.Gaussian(heading, variance), angles=0)


@pytest.mark.parametrize("rates", [None, pytest.param([[-1, 1], [1, -1]], marks=pytest.mark.slow)])
def test_a_bank_is_the_same_if_a_member_starts_a_turn_away(rates):
    def smoothed(second):
        members = [compass(3.1, 0.01, -0.02), compass(second, 0.01, 0.02)]
        return cfilt.smooth(cfilt.Bank(members, rates=rates), DATA)

    found, expected = smoothed(-3.1), smoothed(2 * np.pi - 3.1)
    assert_close(np.mod(found.mean, 2 * np.pi), expected.mean)
    assert_close(found.cov, expected.cov)
    assert_close(found.log_likelihood, expected.log_likelihood)


@pytest.mark.slow
def test_a_study_does_not_count_whole_turns():
    study = cfilt.monte_carlo(jax.random.key(0), compass(0, 3.0), {"compass": TIMES}, runs=4000)
    np.testing.assert_allclose(study.nees, 1, rtol=0.1)


def test_an_angle_must_be_a_state():
    with pytest.raises(ValueError, match="angles must be states from 0 to 0"):
        cfilt.Model(cfilt.LinearSDE(0, 1), {}, cfilt.Gaussian(0, 1), angles=1)


UNSCENTED = cfilt.Unscented()


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Turning(eqx.Module):
    rate: np.ndarray

    def __call__(self, t, x, u):
        return wrap(x + self.rate)


def wrapped_heading(t, x):
    return wrap(x[0])


@pytest.mark.usefixtures("float32")
def test_a_map_that_only_wraps_changes_nothing():
    dynamics = cfilt.Map(Turning(np.array(0.0)), 0)
    model = cfilt.Model(dynamics, {}, cfilt.Gaussian(3.1, 0.01), t0=0, angles=[0])
    found = cfilt.filter(model, {}, at=[1, 5], method=UNSCENTED)
    assert_close(found.mean[:, 0], [3.1, 3.1], 1e-6)
    assert_close(found.cov[:, 0, 0] ** 0.5, [0.1, 0.1], 1e-6)


@pytest.mark.slow
def test_a_bank_of_maps_that_wrap_is_smoothed_like_a_linear_one():
    """The members cross the cut at different steps, and the first sample is missing."""

    def smoothed(dynamics, method):
        sensors, prior = compass(0, 1).sensors, cfilt.Gaussian(2.9, 0.05)
        members = [cfilt.Model(dynamics(r), sensors, prior, t0=-1, angles=0) for r in (0.05, 0.25)]
        values = wrap(np.where(TIMES > 0, 3 + 0.3 * TIMES, np.nan))
        data = {"compass": cfilt.Series(TIMES, values)}
        return cfilt.smooth(cfilt.Bank(members), data, method=method)

    found = smoothed(lambda rate: cfilt.Map(Turning(np.array(rate)), 1e-3, step=0.5), UNSCENTED)
    expected = smoothed(lambda rate: cfilt.LinearMap(1, 1e-3, offset=rate, step=0.5), None)
    assert_close(wrap(found.mean - expected.mean), np.zeros((6, 1)))
    assert_close(found.cov, expected.cov)
    assert_close(found.log_likelihood, expected.log_likelihood)
    assert_close(found.innovations["compass"].cov, expected.innovations["compass"].cov)


def one_sample(h, mean, cov, method=UNSCENTED, **options):
    sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(h), 0.01, angles=[0])}
    still = cfilt.LinearSDE(np.zeros((len(mean),) * 2), 0)
    model = cfilt.Model(still, sensors, cfilt.Gaussian(mean, cov))
    return cfilt.filter(model, {"y": cfilt.Series([0], [0.5])}, method=method, **options)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("variance", [1, np.pi**2 / 15, 4 * np.pi**2 / 15, 1e6])
def test_a_compass_whose_sigma_points_lie_half_a_turn_away_or_more(variance):
    found = one_sample(wrapped_heading, np.zeros(15), float(variance))
    gain = variance / (variance + 0.01)
    assert_close(found.mean[0, 0], 0.5 * gain, 1e-5)
    assert_close(found.cov[0, 0, 0] ** 0.5, 0.1 * gain**0.5, 1e-5)


def relative_bearing(t, x):
    return wrap(jnp.arctan2(x[1], x[0]) - x[2])


@pytest.mark.parametrize("mean", [[0.1, 0.01, 0], [-0.1, 1e-4, 3], [-5, 0.1, -1], [0.28, 0.01, 0]])
def test_a_bearing_close_to_its_sensor_less_an_uncertain_heading(mean):
    """The reference unwraps the function on a fine grid along each line."""
    mean, cov = np.array(mean, float), np.array([[1, 0, 2], [0, 1, 0.5], [2, 0.5, 9]])
    offsets = 3**0.5 * np.linalg.cholesky(cov).T
    offsets = np.vstack([offsets, -offsets])
    x = mean + np.linspace(0, 1, 100_001)[:, None, None] * offsets
    paths = np.unwrap(np.arctan2(x[..., 1], x[..., 0]) - x[..., 2], axis=0)
    predicted = paths[-1].mean()
    S = paths[-1].var() + 2 * (paths[0, 0] - predicted) ** 2 + 0.01
    cross = (paths[-1] - predicted) @ offsets / 6

    found = one_sample(relative_bearing, mean, cov)
    assert_close(found.mean[0], mean + cross / S * wrap(0.5 - predicted))
    assert_close(found.cov[0], cov - np.outer(cross, cross) / S)


def test_a_sigma_point_straight_through_the_sensor_has_no_branch():
    with pytest.warns(RuntimeWarning, match=r"branch .* Unscented's alpha"):
        one_sample(relative_bearing, np.array([0.1, 0, 0]), np.eye(3))


def swing(t, x, u):
    return jnp.array([x[0] - 0.1 * jnp.sin(x[0]) + np.pi * x[1] ** 2, x[1]])


def test_a_map_that_does_not_wrap_is_given_no_turns():
    """At a variance of 1, a sigma point gains one whole turn that the tangent does not show."""
    for variance in 1.0, 1e2, 1e6, 1e12:
        found, expected = (
            cfilt.filter(
                cfilt.Model(cfilt.Map(swing, 0), {}, cfilt.Gaussian([1, 0], variance), 0, angles=a),
                {},
                at=[1],
                method=UNSCENTED,
            )
            for a in ([0], [])
        )
        assert_close(found.mean, expected.mean)
        assert_close(found.cov, expected.cov)


@pytest.mark.slow
def test_a_continuous_angle_that_turns_more_than_once_within_a_window():
    ends = np.array([8.0, 16, 24])
    data = {"y": cfilt.Series(ends, wrap(ends - 0.8), window=8.0)}

    def model(H, R=0.01, variances=(9, 1e-3), q=1e-3):
        sensors = {"y": cfilt.ContinuousSensor(H, R, angles=0)}
        prior = cfilt.Gaussian([3, 1], np.diag(variances))
        return cfilt.Model(cfilt.LinearSDE([[0, 1], [0, 0]], q), sensors, prior, t0=0)

    nonlinear = cfilt.Nonlinear(wrapped_heading)
    found = cfilt.filter(model(nonlinear), data, at=[4.5, 24], method=UNSCENTED)
    expected = cfilt.filter(model([[1, 0]]), data, at=[4.5, 24])
    assert_close(found.mean, expected.mean, 1e-7)
    assert_close(found.cov, expected.cov, 1e-7)
    with pytest.raises(RuntimeError, match=r"t = 7: .* over half a turn"):
        cfilt.filter(model(nonlinear), data, at=[7.0, 24], method=UNSCENTED)

    exact = model(nonlinear, 0, (0, 0), 0)
    drawn = cfilt.simulate(jax.random.key(0), exact, {"y": np.append(0, ends)})[1]["y"]
    assert_close(np.ravel(drawn.values)[1:], wrap(ends - 1), 1e-7)
