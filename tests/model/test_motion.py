"""The ready models of tracking, against their textbook transitions."""

import numpy as np
import pytest

import cfilt
from cfilt import models
from support.problems import assert_close

T = 1.5


def predicted(dynamics, mean):
    return cfilt.filter(cfilt.Model(dynamics, {}, cfilt.Gaussian(mean, 0), t0=0), {}, at=[T])


def test_constant_velocity():
    estimate = predicted(
        models.constant_velocity(cfilt.Diagonal([1, 2, 3]), dimensions=3), np.arange(6)
    )
    assert_close(estimate.mean[0], [3 * T, 1 + 4 * T, 2 + 5 * T, 3, 4, 5])
    assert_close(
        estimate.cov[0], np.kron([[T**3 / 3, T**2 / 2], [T**2 / 2, T]], np.diag([1, 2, 3]))
    )
    assert list(estimate.to_pandas())[:7] == ["x", "y", "z", "vx", "vy", "vz", "x_std"]


def test_constant_acceleration():
    estimate = predicted(models.constant_acceleration(2), [0, 0, 1, 0, 0, 2])
    powers, divisors = 5 - np.add.outer(range(3), range(3)), [[20, 8, 6], [8, 3, 2], [6, 2, 1]]
    assert_close(estimate.mean[0], [T, T**2, 1, 2 * T, 0, 2])
    assert_close(estimate.cov[0], np.kron(T**powers / divisors, 2 * np.eye(2)))


@pytest.mark.slow
def test_coordinated_turn():
    speed, rate = 3, 0.7
    estimate = predicted(models.coordinated_turn(0.2, 0), [0, 0, speed, 0, rate])
    c, s = np.cos(rate * T), np.sin(rate * T)
    assert_close(
        estimate.mean[0],
        [speed * s / rate, speed * (1 - c) / rate, speed * c, speed * s, rate],
        1e-6,
    )
    along = 2 * (rate * T - s) / rate**3
    assert_close(np.diag(estimate.cov[0]), 0.2 * np.array([along, along, T, T, 0]), 1e-6)
    straight = predicted(models.coordinated_turn(0, 0.1), [0, 0, speed, 0, 0])
    assert_close(straight.cov[0, 1, 1], 0.1 * speed**2 * T**5 / 20, 1e-6)
