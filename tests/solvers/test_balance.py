"""Balancing follows a change of units exactly."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cfilt._solvers.balance import balanced_units, solve_balanced

SYSTEMS = {
    "dense": (np.random.default_rng(0).normal(size=(3, 3)), [1, 2, 3], [1, 0.1]),
    "integrators": (np.eye(3, k=1), [0, 0, 1], [1, 1]),
    "states without noise": (np.diag([-1, 0.5, 0]), [1, 0, 0], [0, 1]),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_units_change_as_the_states_outputs_and_time_do(name):
    F, Q, R = (np.array(part, float) for part in SYSTEMS[name])
    H, balance = np.array([[1.0, 0, 0], [1, 1, 1]]), jax.jit(balanced_units)
    x, z, time = np.array([1e-20, 1, 1e30]), np.array([1e10, 1e-5]), 1e7
    plain = balance(F, Q, H, R, 0.0)
    F, H = F * np.outer(x, 1 / x) / time, H * np.outer(z, 1 / x)
    found = balance(F, Q * x**2 / time, H, R * z**2 * time, 0.0)
    assert_allclose(found.states / x, plain.states, 1e-10)
    assert_allclose(found.outputs / z, plain.outputs, 1e-10)
    assert_allclose(found.rate * time, plain.rate, 1e-10)


def test_a_small_entry_in_large_units_is_not_a_pivot():
    M, x = np.array([[1, 0.3], [1e-12, 1]]), np.array([1, 1e14])
    found = jax.jit(solve_balanced)(M * np.outer(x, 1 / x), x[:, None])
    assert_allclose(found[:, 0] / x, np.linalg.solve(M, [1, 1]), 1e-14)
